"""Running a study, and its result as a table, text, Markdown and LaTeX."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tsexposure.errors import TsExposureError, check_whole, plural
from tsexposure.io.formats.source import PathLike
from tsexposure.io.output import csv_text, write_text
from tsexposure.parallel.replicates import Replicate, run_replicates
from tsexposure.present.summary import Block, Summarised, Summary, summary_text
from tsexposure.present.tables import latex_table, markdown_table
from tsexposure.studies.folder import TABLES, Folder


@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarised):
    """A simulation study's result.

    Attributes
    ----------
    table
        One tidy row for each scenario and method, unscaled.
    estimates
        One row for each fit of each replicate.
    failures
        The fits and replicates that gave no estimate, with the ``error``.
    exact
        The paper's tables that need no simulation, by title.
    """

    title: str
    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame
    notes: list[str]
    exact: dict[str, pd.DataFrame]
    _shown: pd.DataFrame

    @property
    def shown(self) -> pd.DataFrame:
        """The table as a reader sees it, all text."""
        return self._shown.copy()

    def summary(self) -> Summary:
        """Return the table as a reader sees it, with its notes."""
        blocks: list[Block] = [self._shown]
        for title, each in self.exact.items():
            blocks += [f"{title}:", each.map("{:.6g}".format)]
        return summary_text(self.title, {}, blocks, self.notes)

    def to_markdown(self) -> str:
        """Return the same as Markdown."""
        notes = [f"- {note}" for note in self.notes]
        return "\n".join([f"**{self.title}**", "", markdown_table(self._shown), "", *notes, ""])

    def to_latex(self) -> str:
        """Return the table as LaTeX, with the notes as comments."""
        comments = [f"% {text}" for text in (self.title, *self.notes)]
        return "\n".join([*comments, latex_table(self._shown), ""])

    def __repr__(self) -> str:
        return str(self.summary())


@dataclass(frozen=True)
class StudyPlan:
    """What a study runs, and how it reads the estimates."""

    name: str
    title: str
    settings: Mapping[str, Any]
    replicate: Replicate
    tabulate: Callable[[pd.DataFrame, int], pd.DataFrame]  # successful fits, replicates asked for
    show: Callable[[pd.DataFrame], pd.DataFrame]
    notes: list[str]
    batch: int = 10
    exact: dict[str, pd.DataFrame] = field(default_factory=dict)


def attempt(labels: Mapping[str, Any], fit: Callable[[], Mapping[str, Any]]) -> dict[str, Any]:
    """Return one fit's row. A refusal is recorded, and the replicate's other fits stand."""
    try:
        return {**labels, **fit()}
    except TsExposureError as problem:
        return {**labels, "error": str(problem)}


def run_study(
    plan: StudyPlan,
    replicates: int,
    seed: int,
    jobs: int,
    scheduler: str | None,
    out: PathLike | None,
    progress: bool | None,
) -> Study:
    seed = check_whole("seed", seed)
    folder = None if out is None else Folder(Path(out), plan.name, seed, plan.settings)
    outcomes = run_replicates(
        plan.replicate, replicates, seed=seed, jobs=jobs, scheduler=scheduler,
        store=folder, progress=progress, batch=plan.batch,
    )  # fmt: skip
    rows = pd.DataFrame(
        {"replicate": index, "error": None, **row}
        for index, outcome in enumerate(outcomes)
        for row in outcome.get("rows", [outcome])
    )
    failed = rows["error"].notna()
    if failed.all():
        raise TsExposureError(f"Every fit failed. The first said: {rows['error'].iloc[0]}")
    failures = (
        rows[failed].dropna(axis=1, how="all" if failed.any() else "any").reset_index(drop=True)
    )
    failures = failures.reindex(
        columns=list(dict.fromkeys(["replicate", *failures.columns, "error"]))
    )
    estimates = rows[~failed].drop(columns="error").reset_index(drop=True)
    table = plan.tabulate(estimates, len(outcomes))
    notes = [f"Simulated data: {plural(len(outcomes), 'replicate')}, seed {seed}.", *plan.notes]
    if failed.any():
        notes.append(
            f"{plural(len(failures), 'failure')}: counted in the table and left out of its other "
            f"columns. The first said: {failures['error'].iloc[0]}"
        )
    study = Study(plan.title, table, estimates, failures, notes, plan.exact, plan.show(table))
    if folder:
        for name, text in zip(
            TABLES, (csv_text(table), study.to_markdown(), study.to_latex()), strict=True
        ):
            write_text(folder.path / name, text)
    return study
