"""The ecological propensity score's first two steps (Wang and others): from a survey to a score."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from tsexposure.bayes import densities
from tsexposure.bayes.results import faults, hyperparameters
from tsexposure.bayes.sampler import Sampling, sample
from tsexposure.core.arrays import Array

_DRAWS = 100
_PRIOR_SD = 2.5


def confounder_draws(data: dict, settings: Sampling) -> tuple[Array, list[str]]:
    """Return about 100 draws of the surveyed areas' confounders (draws, areas, confounders), and
    warnings."""
    survey = data["survey"]
    if np.all(survey.get("known", False)):
        link = survey["link"] + survey["origin"]
        level = np.where(
            survey.get("binary", False),
            expit(link),
            np.where(survey.get("count", False), np.exp(link), link),
        )
        return ((level - survey["centre"]) / survey["scale"]).T[None], []
    draws = sample(densities.small_areas, data, settings)
    levels = draws["levels"].reshape(-1, *draws["levels"].shape[2:]).astype(float)
    chosen = levels[:: max(1, len(levels) // _DRAWS)].transpose(0, 2, 1)
    return chosen, faults(
        hyperparameters(draws), draws["diverging"], None, " for the survey's confounders"
    )


def propensity_score(exposed: Array, design: Array, confounders: Array) -> Array:
    """Return the mean over draws of M' theta, from the logistic regression of exposure on C and M.

    The draws are fixed by now, so the exposure cannot feed back into them. ``design`` is
    standardised already, with its intercept.
    """
    spread = confounders.std(axis=1, keepdims=True)
    standard = (confounders - confounders.mean(axis=1, keepdims=True)) / np.where(
        spread > 0, spread, 1
    )
    columns = np.concatenate(
        [np.broadcast_to(design, (len(standard), *design.shape)), standard], axis=2
    )
    across = columns.transpose(0, 2, 1)
    theta = np.zeros((len(columns), columns.shape[2], 1))
    prior = np.eye(columns.shape[2]) / _PRIOR_SD**2
    for _ in range(200):
        risk = expit(columns @ theta)
        information = across @ (columns * risk * (1 - risk)) + prior
        step = np.linalg.solve(information, across @ (exposed[:, None] - risk) - prior @ theta)
        theta += step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
        if np.abs(step).max() < 1e-9:
            break
    score = (standard @ theta[:, design.shape[1] :])[:, :, 0].mean(axis=0)
    return (score - score.mean()) / (score.std() or 1)
