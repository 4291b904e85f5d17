"""The values that an option may take, as types that an editor can offer and mypy can check."""

from typing import Literal

CovType = Literal[
    "weave", "weave-smooth", "newey-west", "spectral", "sandwich", "model", "month", "series"
]
Strata = Literal["month-weekday", "month", "year"] | str  # or a column's name
CountFamily = Literal["quasi-poisson", "poisson", "negative-binomial"]
Smoothing = Literal["reml", "gcv"]
Missing = Literal["drop", "impute"]
Scale = Literal["log", "additive"]
Correlation = Literal["ar", "banded"]
Expansion = Literal["centred", "raw"]
Side = Literal["above", "below", "both"]
Pooling = Literal["reml", "ml", "fixed"]
TrueCurve = Literal["linear", "concave", "threshold"]

Link = Literal["log", "logit"]
AreaCovType = Literal["model", "unscaled", "sandwich", "leverage"]
Interval = Literal["wald", "profile", "bootstrap"]
SampleMethod = Literal[
    "leave-one-out",
    "prior-instrument",
    "corrected",
    "corrected-poisson",
    "uncorrected",
    "uncorrected-constant",
]
SurveyMethod = Literal["joint", "score"]
Family = Literal["binary", "count", "continuous", "categorical"]

DateOrder = Literal["dmy", "mdy", "ymd"]
Decimal = Literal[".", ","]
Statistic = Literal["mean", "max-1h", "max-8h", "max-8h-eu", "max-8h-us"]
DateMarks = Literal["start", "end", "day"]
Assignment = Literal["kriging", "nearest", "idw", "mean"]
