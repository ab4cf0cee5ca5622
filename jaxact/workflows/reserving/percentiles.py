"""Percentiles of outstanding payments, from two moments or from draws."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxact.errors import InputError

_SECTIONS = 10  # into which the draws are cut for the error of a percentile


def checked_levels(probability: Any) -> np.ndarray:
    probability = np.asarray(probability, float)
    if not np.all((probability > 0) & (probability < 1)):
        raise InputError(f"a probability must lie between 0 and 1, not {probability}")
    return probability


def normal_scores(probability: Any) -> np.ndarray:
    levels = checked_levels(probability)
    return np.reshape(list(map(NormalDist().inv_cdf, levels.ravel().tolist())), levels.shape)


def with_moments(mean: float, sd: float, z: np.ndarray) -> np.ndarray:
    """The lognormal's percentile at a normal score; the normal's if the mean is not above 0."""
    if not mean > 0:
        return mean + z * sd
    log_sd = np.sqrt(np.log1p((sd / mean) ** 2))
    return mean * np.exp(log_sd * z - log_sd**2 / 2)


def error_of_quantile(draws: np.ndarray, probability: float) -> float:
    sections = np.array_split(draws, min(_SECTIONS, len(draws)))
    quantiles = [np.quantile(section, probability) for section in sections]
    return float(np.std(quantiles, ddof=1) / np.sqrt(len(quantiles)))
