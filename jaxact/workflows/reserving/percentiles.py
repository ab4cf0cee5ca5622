"""Percentiles of outstanding payments, from two moments or from draws."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxact.errors import InputError

_SECTIONS = 10  # into which the draws are cut for a Monte Carlo error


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


def monte_carlo_error(figure: Callable[[np.ndarray], Any], draws: np.ndarray) -> float:
    """The standard error of a figure, from its spread over sections of the draws.

    The sections are consecutive, so that the autocorrelation of a chain counts.
    """
    figures = [figure(section) for section in np.array_split(draws, min(_SECTIONS, len(draws)))]
    return float(np.std(figures, ddof=1) / np.sqrt(len(figures)))


def error_of_quantile(draws: np.ndarray, probability: float) -> float:
    return monte_carlo_error(lambda section: np.quantile(section, probability), draws)


def error_of_deviation(draws: np.ndarray) -> float:
    """That of their standard deviation s, which is that of their variance over 2s."""
    deviation = float(np.std(draws))
    of_variance = monte_carlo_error(np.mean, (draws - np.mean(draws)) ** 2)
    return of_variance / (2 * deviation) if deviation else 0.0
