"""Simulation studies, run through the same estimators as real data."""

from tsexposure.studies._convolution import convolution
from tsexposure.studies._hybrid import hybrid
from tsexposure.studies._kriging import kriging
from tsexposure.studies._non_rare import non_rare
from tsexposure.studies._propensity import propensity
from tsexposure.studies._real_error import real_error
from tsexposure.studies._real_series import real_series
from tsexposure.studies._seattle import seattle
from tsexposure.studies.study import Study

__all__ = [
    "Study",
    "convolution",
    "hybrid",
    "kriging",
    "non_rare",
    "propensity",
    "real_error",
    "real_series",
    "seattle",
]
