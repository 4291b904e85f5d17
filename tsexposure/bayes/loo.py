"""Comparing Bayesian fits by how well they predict an area that is left out."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tsexposure.areas.rows import identifiers
from tsexposure.bayes.results import BayesResults, unreliable
from tsexposure.errors import DataError, OptionError, listing


def compare(fits: Mapping[str, BayesResults]) -> pd.DataFrame:
    """Rank fits of the same counts by leave-one-out, the best first.

    Parameters
    ----------
    fits
        Results by name, such as ``{"spatial": first, "independent": second}``.

    Returns
    -------
    One row a ``model``: its expected log predictive density ``elpd``, with its ``se``; its
    ``difference`` from the best, with its ``difference_se``; and the number of areas where the
    estimate is ``unreliable``. A difference under twice its SE is no evidence for either model.
    """
    if not (isinstance(fits, Mapping) and fits) or not all(
        isinstance(each, BayesResults) for each in fits.values()
    ):
        raise OptionError("Give Bayesian results by name, as in {'spatial': a, 'independent': b}.")
    found = {name: fit.loo() for name, fit in fits.items()}
    counts = {name: _counts(fit) for name, fit in fits.items()}
    first = next(iter(fits))
    for name, fit in fits.items():
        differ = counts[first].sub(counts[name]).ne(0)
        if differ.any():
            raise DataError(
                f"{first!r} and {name!r} were not fitted to the same counts; see areas "
                f"{listing(differ.index[differ])}. Fit both to the same rows."
            )
        if fit.description.strata != fits[first].description.strata:
            raise DataError(f"{first!r} and {name!r} predict counts in different strata.")
    by_area = {
        name: pd.Series(found[name]["loo_i"].to_numpy(), counts[name].index) for name in fits
    }
    ranked = sorted(fits, key=lambda name: -found[name]["elpd_loo"])
    rows = []
    for name in ranked:
        gaps = by_area[name] - by_area[ranked[0]]
        rows.append(
            {
                "model": name,
                "elpd": found[name]["elpd_loo"],
                "se": found[name]["se"],
                "difference": gaps.sum(),
                "difference_se": np.sqrt(len(gaps)) * gaps.std(ddof=0),
                "unreliable": int(unreliable(found[name]).sum()),
            }
        )
    return pd.DataFrame(rows)


def _counts(fit: BayesResults) -> pd.Series:
    """Return the counts by the area's name, since two tables may list the areas in different
    orders."""
    table = fit.areas()
    return pd.Series(table["count"].to_numpy(), identifiers(table[fit.area], "the results")[1])
