"""A study's folder, from which an interrupted run resumes.

    settings.json           {"format": 1, "study": ..., "seed": ..., "settings": {...}}
    replicates/N.json       {"format": 1, "replicates": {"N": {"rows": [...]} or {"error": ...}}}
    table.csv, .md, .tex    written when the run ends

The number of replicates is not a setting, so a finished run can be extended.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tsexposure.errors import DataError, OptionError
from tsexposure.io.output import write_text
from tsexposure.parallel.replicates import Replicated

FORMAT = 1
TABLES = ("table.csv", "table.md", "table.tex")


class Folder:
    def __init__(self, path: Path, study: str, seed: int, settings: Mapping[str, Any]) -> None:
        self.path = path
        self._parts = path / "replicates"
        self._manifest = json.loads(
            json.dumps({"format": FORMAT, "study": study, "seed": seed, "settings": settings})
        )

    def load(self) -> dict[int, Replicated]:
        """Claim the folder, or check that it is this run's, and return what it holds."""
        manifest = self.path / "settings.json"
        if manifest.exists():
            self._check(_read(manifest))
        elif any((self.path / name).exists() for name in (*TABLES, "replicates")):
            raise OptionError(
                f"{self.path} holds files that a run would overwrite, and no settings.json that "
                "says they are its own. Choose another folder."
            )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if not manifest.exists():
                write_text(manifest, json.dumps(self._manifest, indent=1) + "\n")
            self._parts.mkdir(exist_ok=True)
        except OSError as problem:
            raise OptionError(f"Cannot use {self.path} as a folder: {problem.strerror}.") from None
        return {
            int(index): outcome
            for part in sorted(self._parts.glob("[0-9]*.json"))
            for index, outcome in _read(part, "replicates")["replicates"].items()
        }

    def _check(self, found: dict[str, Any]) -> None:
        def flat(manifest: dict[str, Any]) -> dict[str, Any]:
            return {name: manifest.get(name) for name in ("study", "seed")} | manifest.get(
                "settings", {}
            )

        theirs, ours = flat(found), flat(self._manifest)
        for name in ours | theirs:
            if theirs.get(name) != ours.get(name):
                there, here = (each.get(name, "the default") for each in (theirs, ours))
                raise OptionError(
                    f"{self.path} holds a run with other settings ({name} is {there}, "
                    f"not {here}). Repeat its settings to resume it, or choose another folder."
                )

    def save(self, outcomes: Mapping[int, Replicated]) -> None:
        text = json.dumps({"format": FORMAT, "replicates": outcomes})
        write_text(self._parts / f"{min(outcomes):07}.json", text + "\n")


def stored_settings(path: Path) -> dict[str, Any] | None:
    """Return the settings of the run that the folder holds, if any."""
    manifest = path / "settings.json"
    return _read(manifest)["settings"] if manifest.exists() else None


def _read(path: Path, key: str = "settings") -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version, _ = content["format"], content[key].keys()
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        remedy = (
            "Delete it, and its replicates will be rerun"
            if key == "replicates"
            else "Choose another folder"
        )
        raise DataError(f"{path} is damaged, or is not a study's file. {remedy}.") from None
    if version != FORMAT:
        raise DataError(
            f"{path} has format {version}; this release reads {FORMAT}. Upgrade tsexposure."
        )
    return content
