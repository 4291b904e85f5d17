"""What is assumed about a monitor's error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tsexposure import choices
from tsexposure.errors import (
    ErrorFractionError,
    OptionError,
    as_list,
    check_choice,
    check_number,
    check_whole,
)
from tsexposure.io.cells.dates import day_label, day_numbers
from tsexposure.series.error.scales import SCALES

ADDITIVE_WORDS = 'scale="additive" in MonitorError (--error-scale additive)'
CALIBRATE_WORDS = "calibrate=True in MonitorError (--calibrate)"
ALL_DISAGREEMENT = (
    "An error measured from monitors takes all of their disagreement as error, and the sites as "
    "typical of the city. That is right on average, but may fall short or go too far."
)


@dataclass(frozen=True)
class MonitorError:
    """The error in a daily reading W of the true ambient level A.

        log W_t = Z_t alpha + signal_t + error_t        E[W | A] = A

    With ``scale="additive"``, W itself stands in place of log W.

    Parameters
    ----------
    fraction
        The error's share of var(signal + error): sigma_e^2 in Sheppard and Damian's model.
        0 means no correction.
    variance
        Instead of ``fraction``, the variance of one monitor's error, on its ``scale``.
    scale
        ``"log"`` for error in proportion to the level, as in the paper. ``"additive"`` for error
        that is added to it; zero, negative and detrended readings are then ordinary data.
    calibrate
        Whether to free the estimate from the assumption that the true level is normal on that
        scale. By default it is Sheppard and Damian's estimate, and the calibration only checks it.
    sites
        With ``variance``, how many monitors each day's reading is the mean of, on that scale:
        a column's name, or a Series indexed by date.
    autocorrelation
        The lag-1 correlation of an AR(1) error.
    predictors
        Terms that predict the exposure, added to the health model's confounders to make Z.
    formula
        Terms that replace Z. The correction is consistent only if they span the confounders.
    correlation, order
        The signal's first ``order`` autocorrelations are estimated. The rest follow an
        autoregression (``"ar"``) or are zero (``"banded"``).
    moments, expansion
        The length of the polynomial that stands for E[exp(beta A)], and whether it is expanded
        about the conditional mean (``"centred"``) or about zero (``"raw"``). The additive scale
        needs no polynomial.

    Examples
    --------
    >>> import tsexposure as tx
    >>> data = tx.simulate_series(1000, baseline=40, correlation="ar", seed=1)
    >>> model = tx.DailyCountModel("asthma ~ ns(date, per_year=4)", data, exposure="pm10")
    >>> error = tx.MonitorError(0.2, scale="additive")
    >>> print(model.with_error(error).fit().effect())
    Relative risk 1.0431 (95% CI 1.0344 to 1.0518) per 10 units of pm10, lag 0
    """

    fraction: float | None = None
    _: KW_ONLY
    variance: float | None = None
    sites: Any = field(default=None, repr=False, hash=False)
    autocorrelation: float = 0
    predictors: str | Sequence[str] | None = None
    formula: str | None = None
    correlation: choices.Correlation = "ar"
    order: int = 3
    moments: int = 6
    expansion: choices.Expansion = "centred"
    scale: choices.Scale = "log"
    calibrate: bool | None = None

    def __post_init__(self) -> None:
        if (self.fraction is None) == (self.variance is None):
            raise OptionError(
                "Give MonitorError either an error fraction, as in MonitorError(0.1), or "
                "variance=, but not both."
            )
        if self.variance is None:
            check_number("The error fraction", self.fraction, at_least=0, below=1)
        else:
            check_number("variance", self.variance, at_least=0)
        check_number("autocorrelation", self.autocorrelation, above=-1, below=1)
        check_choice("scale", self.scale, SCALES)
        if not isinstance(self.calibrate, bool | np.bool_ | None):
            raise OptionError(f"calibrate must be True, False or None; found {self.calibrate!r}.")
        check_choice("correlation", self.correlation, ("ar", "banded"))
        check_choice("expansion", self.expansion, ("centred", "raw"))
        object.__setattr__(self, "order", check_whole("order", self.order, 0, 30))
        object.__setattr__(self, "moments", check_whole("moments", self.moments, 1, 20))
        if self.autocorrelation and self.correlation == "banded":
            raise OptionError("An autocorrelated error needs correlation='ar', not 'banded'.")
        if self.predictors is not None and self.formula is not None:
            raise OptionError(
                "predictors= adds to the confounders and formula= replaces them; give one only."
            )
        if self.predictors is not None and not isinstance(self.predictors, str):
            object.__setattr__(self, "predictors", tuple(as_list(self.predictors)))
            if not all(isinstance(each, str) for each in self.predictors):
                raise OptionError(f"predictors must be columns or terms; found {self.predictors}.")
        if self.sites is not None:
            if self.variance is None:
                raise OptionError("sites= divides one monitor's variance, so it needs variance=.")
            if not isinstance(self.sites, str):
                object.__setattr__(self, "sites", _by_day(pd.Series(self.sites)))

    @property
    def corrects(self) -> bool:
        """Whether there is any error to correct for."""
        return bool(self.fraction or self.variance)


def changed_error(error: MonitorError | None, change: MonitorError | float) -> MonitorError:
    """Return another error. A number changes the fraction, and keeps the other settings."""
    if isinstance(change, MonitorError):
        return change
    return replace(error or MonitorError(0), fraction=change, variance=None, sites=None)


def ruled_out(
    sizes: Mapping[str, tuple[MonitorError, float]], multiple: float, reason: str
) -> ErrorFractionError:
    """Return the refusal of the pollutants' errors, each with its fraction, of which the readings
    can hold only a ``multiple``."""
    given, largest = [], []
    for name, (error, fraction) in sizes.items():
        whose = f" for {name}" if len(sizes) > 1 else ""
        most = f"{np.floor(1000 * multiple * fraction) / 1000:g}"
        if error.variance:
            given.append(f"variance of {error.variance:.3g}{whose}")
            largest.append(
                f"{_rounded_down(multiple * error.variance)}, a fraction of {most}{whose}"
            )
        elif error.fraction:
            given.append(f"fraction of {fraction:.3g}{whose}")
            largest.append(most + whose)
    remedy = (
        "Try a smaller one or, if the error persists from day to day, give its autocorrelation= "
        "(--error-autocorrelation)."
    )
    if not multiple:
        remedy = "Try a lower order=."
    elif any(error.correlation == "banded" for error, _ in sizes.values()):
        remedy = "Try a smaller one, or correlation='ar'."
    elif len(given) > 1:
        remedy = (
            f"That is {np.floor(100 * multiple) / 100:g} times these errors. Try smaller ones or, "
            "if they go together, give error_correlation= (--error-correlation)."
        )
    return ErrorFractionError(
        f"The readings rule out an error {' with a '.join(given)}: {reason}. The largest that they "
        f"allow is {' with '.join(largest)}. {remedy}",
        multiple * max(fraction for _, fraction in sizes.values()),
    )


def _rounded_down(value: float) -> str:
    """Return the value, rounded down to three figures."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 2) if value else 1
    return f"{np.floor(value / unit) * unit:.3g}"


def _by_day(sites: pd.Series) -> dict[str, float]:
    """Return a plain mapping from each day's label, so that the value compares and pickles
    simply."""
    index = pd.Series(sites.index, name="the index of sites")
    if index.dtype.kind == "O":
        index = index.astype(str).str.removeprefix("day ")
    days, dated = day_numbers(index, [])
    counts = sites.to_numpy(dtype=float, na_value=np.nan).tolist()
    return {day_label(day, dated): count for day, count in zip(days, counts, strict=True)}
