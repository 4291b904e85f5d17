"""Bayesian small-area regression: spatial effects, and confounders from a survey."""

from tsexposure.errors import import_extra

import_extra("numpyro", "bayes", "tsexposure.bayes")

from tsexposure.bayes.loo import compare  # noqa: E402
from tsexposure.bayes.propensity import PropensityModel  # noqa: E402
from tsexposure.bayes.results import BayesResults  # noqa: E402
from tsexposure.bayes.spatial import SpatialModel  # noqa: E402

__all__ = ["BayesResults", "PropensityModel", "SpatialModel", "compare"]
