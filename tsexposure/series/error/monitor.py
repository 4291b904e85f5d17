"""What is assumed about a monitor's error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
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
from tsexposure.io.cells.dates import day_label, day_numbers, day_values
from tsexposure.present.storage import DAILY_FORMAT, check_format
from tsexposure.series.error.held_out import HeldOutError
from tsexposure.series.error.scales import SCALES, UNNAMED, Unnamed, pack_scale, unpack_scale
from tsexposure.series.error.sites import SiteReadings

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
        Unless it is named, a calibrated fit is additive, and any other is on the log scale. A
        ``variance`` that is given without a scale is one of logs.
    calibrate
        Whether to free the estimate from the assumption that the true level is normal on that
        scale. By default one straight line has Sheppard and Damian's estimate, which the
        calibration only checks. Curves, modifiers and several pollutants are calibrated.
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
    measured
        The sites' readings, which ``combine_monitors(...).error()`` puts here. They give the
        variance on either scale, and an interval that allows for the choice of sites.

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
    scale: choices.Scale = field(default=UNNAMED, hash=False)
    calibrate: bool | None = None
    measured: SiteReadings | None = field(default=None, repr=False, hash=False)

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
        object.__setattr__(self, "scale", UNNAMED if self.scale is None else self.scale)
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
        if not isinstance(self.measured, SiteReadings | None):
            raise OptionError("measured= is not given by hand; use combine_monitors(...).error().")
        vars(self).update(_after_replacing(self))
        if self.calibrate is not None:
            vars(self).update(_for_fit(self, calibrated=self.calibrate))

    @property
    def corrects(self) -> bool:
        """Whether there is any error to correct for."""
        return bool(self.fraction or self.variance)

    def __eq__(self, other: object) -> bool:
        """Return whether they were given alike, whatever scales two fits have chosen for them."""
        if not isinstance(other, MonitorError):
            return NotImplemented
        unnamed = isinstance(self.scale, Unnamed) and isinstance(other.scale, Unnamed)
        names = (each.name for each in fields(self) if not (unnamed and each.name == "scale"))
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def __getstate__(self) -> dict[str, Any]:
        measured = self.measured and self.measured.pack()
        return vars(self) | {
            "format": DAILY_FORMAT,
            "scale": pack_scale(self.scale),
            "measured": measured,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored_arguments(state))


AnyError = MonitorError | HeldOutError


def stored_arguments(state: dict[str, Any]) -> dict[str, Any]:
    """Return a stored error's arguments. Before format 6, every scale was as good as named."""
    if "format" not in state:
        return {"scale": "log"} | state
    check_format(state, DAILY_FORMAT)
    measured = state["measured"] and SiteReadings(**state["measured"])
    arguments = {name: value for name, value in state.items() if name != "format"}
    return arguments | {"scale": unpack_scale(state["scale"]), "measured": measured}


def measured_error(readings: SiteReadings, scale: str, **options: Any) -> MonitorError:
    """Return the error that these sites measure on this scale. ``options`` replace any of it."""
    check_choice("scale", scale, SCALES)
    series = readings.on(readings.scale)
    sites = pd.Series(series.counts, day_values(series.calendar, readings.dated))
    given: dict[str, Any] = {"scale": scale, "sites": sites, "measured": readings} | options
    return MonitorError(**_measures(readings, scale) | given)


def _measures(readings: SiteReadings, scale: str) -> dict[str, Any]:
    variance, autocorrelation = readings.on(scale).disagreement
    usable = float(np.clip(np.nan_to_num(autocorrelation), -0.99, 0.99))
    return {"variance": variance, "autocorrelation": usable}


def is_measured(error: MonitorError) -> bool:
    """Return whether the variance is the sites' own, and not one that the user put in its place."""
    own = error.measured and _measures(error.measured, error.scale)["variance"]
    return bool(own and error.variance and np.isclose(own, error.variance, rtol=1e-9, atol=0))


def moved_to(error: MonitorError, scale: str) -> dict[str, Any]:
    """Return the arguments that change on another scale. A fraction stays what it is, and so does
    an autocorrelation that the user gave."""
    if error.measured is None or not is_measured(error):
        return {"scale": scale}
    old, new = _measures(error.measured, error.scale), _measures(error.measured, scale)
    if not np.isclose(error.autocorrelation, old["autocorrelation"]):
        del new["autocorrelation"]
    return {"scale": scale} | new


def _after_replacing(error: MonitorError) -> dict[str, Any]:
    """Return what must change where a copy of an error was given a new variance or scale, so that
    the two agree. A variance without a scale is one of logs."""
    if error.variance is None or is_measured(error):
        return {}
    if error.measured and not isinstance(error.scale, Unnamed):
        other = _measures(error.measured, "additive" if error.scale == "log" else "log")
        if np.isclose(other["variance"], error.variance, rtol=1e-9, atol=0):
            return {"variance": _measures(error.measured, error.scale)["variance"]}
    return {"scale": UNNAMED} if isinstance(error.scale, Unnamed) else {}


def _for_fit(error: MonitorError, *, calibrated: bool) -> dict[str, Any]:
    # Real sites' error is nearer additive than proportional. The paper's estimator hardly minds,
    # but a calibration on the log scale can overshoot by half.
    scale = Unnamed("additive" if calibrated else "log")
    named = not isinstance(error.scale, Unnamed)
    given_variance = error.variance is not None and not is_measured(error)
    return {} if named or scale == error.scale or given_variance else moved_to(error, scale)


def for_fit(error: MonitorError, *, calibrated: bool) -> MonitorError:
    """Return the error on the scale that suits this fit, unless its own was named."""
    changes = _for_fit(error, calibrated=calibrated) if error.calibrate is None else {}
    return replace(error, **changes) if changes else error


def changed_error(error: AnyError | None, change: AnyError | float) -> AnyError:
    """Return another error. A number changes the fraction, and keeps the other settings."""
    return change if isinstance(change, AnyError) else with_fraction(error, change)


def with_fraction(error: AnyError | None, fraction: float) -> MonitorError:
    own = error if isinstance(error, MonitorError) else MonitorError(0)
    return replace(own, fraction=fraction, variance=None, sites=None, measured=None)


def check_for_many_series(error: MonitorError, *, straight: bool) -> None:
    """Refuse what the correction of many series cannot use. It has no model of the readings."""
    opening = "With series=, an error is added to the readings"
    if error.sites is not None:
        variance = (
            (replace(error, **moved_to(error, "additive")).variance or 0) if error.measured else 0
        )
        sites = np.mean(1 / np.array(list(error.sites.values()))) if variance else 0
        size = f"{variance * sites:.3g}" if variance else "..."
        raise OptionError(
            f"{opening}, and has one size on all days. In place of the sites' error, give "
            f'MonitorError(variance={size}, scale="additive") (--error-variance), with its '
            "autocorrelation=."
        )
    if error.variance is not None and isinstance(error.scale, Unnamed):
        raise OptionError(
            f"{opening}, but a variance= without a scale is one of logs. Give it in the readings' "
            f"units squared, with {ADDITIVE_WORDS}; or give an error fraction."
        )
    if error.scale == "log" or error.calibrate is False:
        raise OptionError(
            f"{opening}, and the fit is calibrated. Leave out scale= (--error-scale) and "
            "calibrate=; the additive correction holds also for error in proportion to the level."
        )
    if error.predictors or error.formula is not None:
        raise OptionError(f"{opening}, which are not modelled; leave out predictors= and formula=.")
    if not straight:
        raise OptionError(
            "With series=, an assumed error corrects a straight line only. Error also bends a "
            "curve, by an amount that needs a model of each series' readings. Fit the shape "
            "without an error, or fit large series one by one with tx.fit_many (--by)."
        )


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
    if any(error.correlation == "banded" for error, _ in sizes.values()):
        remedy = f"Try a {'smaller one' if multiple else 'lower order='}, or correlation='ar'."
    elif not multiple:
        remedy = "Try a lower order=."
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
