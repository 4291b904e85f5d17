"""A fitted Bayesian model."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsexposure.areas.summary import AreaFit, Description
from tsexposure.bayes.outcome import Areas
from tsexposure.bayes.sampler import arviz, mixing
from tsexposure.bayes.summary import MEANINGS, parameter_table
from tsexposure.core.arrays import Array
from tsexposure.errors import OptionError, TsExposureWarning, check_number, listing, plural
from tsexposure.present.effects import Effect, increment, interquartile_range, with_limits
from tsexposure.present.storage import Stored, stored_as
from tsexposure.present.summary import Summary, summary_text

_MOST_RHAT, _LEAST_ESS, _LEAST_EFFECT_ESS = 1.01, 100, 400


def faults(
    draws: Mapping[str, Array], diverging: Array, effect: str | None, stage: str = ""
) -> list[str]:
    """Return what is wrong with a run, as a warning; nothing if it is sound."""
    found = {name: mixing(values) for name, values in draws.items()}
    apart = [f"{name} ({rhat:.3f})" for name, (rhat, _) in found.items() if not rhat <= _MOST_RHAT]
    few = [
        f"{name} ({ess:.0f})"
        for name, (_, ess) in found.items()
        if not ess >= (_LEAST_EFFECT_ESS if name == effect else _LEAST_ESS)
    ]
    problems = []
    if apart:
        problems.append(f"R-hat is over {_MOST_RHAT} for {listing(apart)}")
    if few:
        problems.append(f"the effective sample size is small for {listing(few)}")
    if diverging.any():
        problems.append(f"{plural(int(diverging.sum()), 'draw')} diverged")
    if not problems:
        return []
    remedy = "more draws= (--draws)"
    if diverging.any():
        remedy = "a target_accept= (--target-accept) nearer 1"
    return [f"The run{stage} is not reliable: {'; '.join(problems)}. Try {remedy}."]


def hyperparameters(draws: Mapping[str, Array]) -> dict[str, Array]:
    """Return each variance and smoothing parameter, one at a time."""
    found: dict[str, Array] = {}
    for name, values in draws.items():
        if name in (*MEANINGS, "bend") or name.endswith("_sd"):
            flat = values.reshape(*values.shape[:2], -1)
            labels = (
                [f"{name}[{index}]" for index in range(flat.shape[2])]
                if values.ndim > 2
                else [MEANINGS.get(name, name)]
            )
            found |= dict(zip(labels, np.moveaxis(flat, 2, 0), strict=True))
    return found


class BayesResults(AreaFit, Stored):
    """A posterior. ``params`` and ``bse`` are its means and SDs, and intervals are its quantiles.

    Attributes
    ----------
    draws
        Each parameter's draws, chains by draws.
    divergences, warnings
        A run with any divergence, an R-hat over 1.01 or too few effective draws has a warning.
    """

    _STORED_AS = stored_as(
        _names="_names",
        _params="_params",
        _cov="_cov",
        _facts="_facts",
        _title="_title",
        _curve="_curve",
        _was_cut="_was_cut",
        _diverging="_diverging",
        _log_risk="_log_risk",
        _area="_area",
        _areas="_areas",
        _design="_design",
        _link="_link",
        _log_likelihood="_log_likelihood",
    )

    # Of a result that was stored without them.
    _was_cut = False
    _link = "log"
    _log_likelihood: Array | None = None

    def __init__(
        self,
        title: str,
        facts: dict[str, str],
        areas: Areas,
        coefficients: dict[str, Array],
        draws: dict[str, Array],
        *,
        cautions: list[str],
        columns: Mapping[str, Array] | None = None,
        curve: pd.DataFrame | None = None,
    ) -> None:
        flat = np.array([each.ravel() for each in coefficients.values()])
        self.draws = coefficients | hyperparameters(draws)
        self.warnings = faults(self.draws, draws["diverging"], areas.exposure) + cautions
        self.warnings += areas.rows.table.doubts.values()
        notes = dict.fromkeys([*areas.rows.table.notes, *self.warnings])
        super().__init__(list(coefficients), flat.mean(axis=1), notes)
        self._cov = np.cov(flat)
        self.exposure, self.nobs = areas.exposure, len(areas.smr)
        self.divergences = int(draws["diverging"].sum())
        chains, length = draws["diverging"].shape
        run = f"{plural(chains, 'chain')} of {length:,} draws; "
        run += plural(self.divergences, "divergence")
        self._facts = facts | {"Areas used": f"{self.nobs:,}", "Sampling": run}
        self._title, self._curve, self._was_cut = title, curve, areas.was_cut
        self._diverging = draws["diverging"]
        self._log_risk = draws["log_risk"] + np.float32(areas.overall)
        self._link = areas.link
        self._log_likelihood = draws["log_likelihood"] + areas.constant.astype(np.float32)
        rows = areas.rows
        self._area = str(rows.area)
        self._areas = pd.DataFrame(
            {self._area: rows.table.raw(self._area)[rows.kept], "smr": areas.smr, **(columns or {})}
        ).assign(count=areas.counts, expected=areas.expected)
        self._design = pd.DataFrame(areas.columns[:, 1:], columns=areas.names[1:])

    @property
    def description(self) -> Description:
        facts = self._facts  # its keys are part of the stored format
        return Description(
            title=self._title,
            formula=facts["Formula"],
            exposure=facts["Exposure"],
            used=facts["Areas used"],
            surveyed_confounders=facts.get("Surveyed confounders"),
            area_effects=facts["Area effects"],
            strata=facts.get("Strata") or None,
            link=self._link if self._link != "log" else None,
            sampling=facts["Sampling"],
        )

    @property
    def area(self) -> str:
        """The column that names the areas."""
        return self._area

    @property
    def design(self) -> pd.DataFrame:
        """The fitted areas' confounders and exposure."""
        return self._design.copy()

    @property
    def score_curve(self) -> pd.DataFrame | None:
        """The ``score``'s part in the log relative risk, under ``method="score"``: its ``mean`` and
        its 95% band from ``lower`` to ``upper``."""
        return None if self._curve is None else self._curve.copy()

    def _warned(self) -> BayesResults:
        for text in self.warnings:
            warnings.warn(text, TsExposureWarning, stacklevel=3)
        return self

    def _limits(self, level: float) -> tuple[pd.Series, pd.Series]:
        tail = (1 - check_number("level", level, above=0, below=1)) / 2
        low, high = np.array(
            [np.quantile(self.draws[name], [tail, 1 - tail]) for name in self._names]
        ).T
        return self._named(low), self._named(high)

    @property
    def pvalues(self) -> pd.Series:
        """The p-values, which are twice the posterior probability of the other sign."""
        above = np.array([np.mean(self.draws[name] > 0) for name in self._names])
        return self._named(2 * np.minimum(above, 1 - above))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The ``mean``, ``sd``, ``r_hat`` and ``ess`` for every parameter."""
        rows = {n: (float(v.mean()), float(v.std()), *mixing(v)) for n, v in self.draws.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "r_hat", "ess"])

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return one row a coefficient, with its ``r_hat`` and ``ess``."""
        return super().tidy(level=level).join(self.diagnostics[["r_hat", "ess"]], on="term")

    def effect(self, per: float | str = 1, *, level: float = 0.95) -> Effect:
        """Return the relative risk, or odds ratio, for ``per`` more units, with its credible
        interval.

        ``per="iqr"`` is the interquartile range of the areas' exposures.
        """
        name = self.exposure
        if self._was_cut and per != 1:
            raise OptionError(f"The exposure is {name}, yes or no, so per= (--per) does not apply.")
        per = increment(per, lambda: interquartile_range(self._design[name].to_numpy()))
        measure = "Relative risk" if self._link == "log" else "Odds ratio"
        effect = Effect.wald(
            self.params[name], self.bse[name], per=per, exposure=name, level=level, measure=measure
        )
        low, high = self._limits(level)
        return with_limits(effect, low[name], high[name], "credible interval")

    def areas(self, *, threshold: float = 1, level: float = 0.95) -> pd.DataFrame:
        """Return each area's ``relative_risk`` against its expected count, and the probability of
        its ``exceedance`` of ``threshold``."""
        tail = (1 - check_number("level", level, above=0, below=1)) / 2
        risk = np.exp(self._log_risk.reshape(-1, self.nobs).astype(float))
        lower, upper = np.quantile(risk, [tail, 1 - tail], axis=0)
        exceedance = np.mean(risk > check_number("threshold", threshold, above=0), axis=0)
        return self._areas.assign(
            relative_risk=risk.mean(axis=0), lower=lower, upper=upper, exceedance=exceedance
        )

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ's InferenceData or, from its version 1, as a DataTree. Each area's
        ``log_likelihood`` has its own effect integrated out."""
        likelihood = self._log_likelihood
        groups = {
            "posterior": self.draws | {"relative_risk": np.exp(self._log_risk)},
            "sample_stats": {"diverging": self._diverging},
        } | ({} if likelihood is None else {"log_likelihood": {"count": likelihood.astype(float)}})
        places = {
            "coords": {"area": self._areas[self._area].to_numpy()},
            "dims": {"relative_risk": ["area"], "count": ["area"]},
        }
        if arviz().__version__.startswith("0."):
            return arviz().from_dict(**groups, **places)
        return arviz().from_dict(groups, **places)

    def loo(self) -> Any:
        """Return how well each area's count is predicted from the others': ArviZ's ``loo``, with
        its ``elpd_loo``, ``se`` and each area's ``pareto_k``. ``bayes.compare`` ranks several
        fits."""
        if self._log_likelihood is None:
            raise OptionError("This result was stored without its likelihood. Fit the model again.")
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", UserWarning)  # ours names the areas
            found = arviz().loo(self.idata, pointwise=True)
        if not isinstance(found, pd.Series):  # version 1 has other names for these
            found.elpd_loo, found.p_loo, found.loo_i = found.elpd, found.p, found.elpd_i
        unsure = unreliable(found)
        if unsure.any():
            warnings.warn(
                f"Leave-one-out is unreliable in {unsure.sum():,} of {self.nobs:,} areas, which "
                f"each sway the fit (Pareto k over {found['good_k']:.2g}): "
                f"{listing(self._areas[self._area][unsure])}. It may flatter this model.",
                TsExposureWarning,
                stacklevel=2,
            )
        return found

    def summary(self, per: float | str = 1) -> Summary:
        """Return the effect for ``per`` more units, the posterior, and any doubts about the run."""
        blocks = [
            *(f"WARNING: {text}" for text in self.warnings),
            str(self.effect(per)),
            parameter_table(self.diagnostics, self.draws, self._names, self.exposure),
        ]
        notes = [note for note in self.notes if note not in self.warnings]
        return summary_text(self._title, self.description.facts(), blocks, notes)

    def __repr__(self) -> str:
        caution = "; SEE .warnings" if self.warnings else ""
        return f"<BayesResults: {self.effect()}{caution}>"


def unreliable(loo: Any) -> Array:
    """Return which areas have a Pareto k over ArviZ's limit, which is lower for fewer draws."""
    return ~(loo["pareto_k"].to_numpy() <= loo["good_k"])
