"""Why a standard error is far from the quasi-Poisson one that R's glm would give."""

from __future__ import annotations

import numpy as np

from tsexposure.core.arrays import Array
from tsexposure.core.covariance import Covariance
from tsexposure.core.lagged import on_calendar
from tsexposure.io.cells.dates import day_label
from tsexposure.series.estimation import Estimate

FAR_FROM_GLM = 1.5  # as a ratio, either way
_EPISODE = 14  # days
_NAMES = {"weave": "WEAVE", "weave-smooth": "WEAVE", "newey-west": "Newey-West"}


def unlike_glm_note(solved: Estimate, covariance: Covariance) -> list[str]:
    """Return a note, if due, on the standard error of the first pollutant's effect in the first
    group, summed over its lags."""
    if covariance.kind == "model":
        return []
    fit, contrast = solved.fit, _first_effect(solved)
    by_model = contrast @ fit.unscaled_cov(fit.exposure_block) @ contrast * fit.scale
    own = contrast @ covariance.of_exposure @ contrast
    if not min(own, by_model) > 0 or 1 / FAR_FROM_GLM**2 < own / by_model < FAR_FROM_GLM**2:
        return []
    name = _NAMES.get(covariance.kind, covariance.kind)
    usual, peer = "quasi-Poisson", "glm"
    if solved.settings.negative_binomial:
        usual, peer = "negative binomial", "glm.nb"
    peer = "gam" if fit.problem.penalty else peer
    opening = (
        f"The {name} standard error is {np.sqrt(own / by_model):.2g} times the {usual} one, "
        f"which R's {peer} would give."
    )
    if own < by_model:
        return [
            f"{opening} So small a one is usually chance, or a trend that is too flexible. Quote "
            'the wider interval, or that of cov_type="spectral" (--cov-type spectral).'
        ]
    if covariance.kind == "spectral":
        return [f"{opening} {_AUTOCORRELATED}"]
    pulls = fit.gradient @ (fit.bread(fit.exposure_block) @ contrast) * fit.scores
    return [f"{opening} {_cause(solved, pulls, own, by_model)}"]


_AUTOCORRELATED = (
    "The residuals are autocorrelated, which glm ignores. Keep the wider interval, and try a "
    "more flexible trend or a term for epidemics."
)


def _first_effect(solved: Estimate) -> Array:
    term, level = solved.exposure.terms[0], solved.exposure.ambient.each[0]
    by_value = np.ones(1)
    if term.curved:
        by_value = np.diff(term.functions(np.nanquantile(level.mean, [0.25, 0.75])))[:, 0]
    contrast = np.zeros(len(solved.fit.beta))
    contrast[term.places[0]] = np.outer(by_value, term.basis.sum(axis=0))
    return contrast


def _cause(solved: Estimate, pulls: Array, own: float, by_model: float) -> str:
    """Return the likeliest cause in words. ``pulls`` are what each day adds to the effect, and the
    others are its two variances."""
    by_day = on_calendar(pulls, solved.days)
    runs = np.convolve(by_day, np.ones(_EPISODE))[: len(by_day)]
    last = int(np.abs(runs).argmax())
    if runs[last] ** 2 > (own - by_model) / 2:
        first = max(last - _EPISODE + 1, 0)
        peak = first + int(np.abs(by_day[first : last + 1]).argmax())
        table = solved.rows.table
        day = day_label(table.days[0] + solved.days[0] + peak, table.dated)
        return (
            f"Much of the gap comes from the days around {day}, when the exposure was unusual and "
            "the model missed the counts, as in a heat wave. Keep the wider interval, and see "
            "whether the estimate stands with a term for that episode."
        )
    if pulls @ pulls > np.sqrt(own * by_model):
        return (
            "The residuals are largest on the days with unusual exposure, which glm ignores. "
            "Keep the wider interval, and look for a missing confounder or a curved response."
        )
    return _AUTOCORRELATED
