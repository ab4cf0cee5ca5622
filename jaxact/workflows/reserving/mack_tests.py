"""Mack's two tests of the chain ladder's assumptions."""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxact.models.reserving.base import RunOff
from jaxact.workflows.reserving.selections import require_triangle

if TYPE_CHECKING:
    import pandas as pd

# Mack's own ranges: two standard deviations, and for the second test only the central half.
_CALENDAR_REACH = 2.0
_CORRELATION_REACH = NormalDist().inv_cdf(0.75)
_DIGITS = 12  # link ratios that agree to so many are tied


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 1. Tied values share the mean of their ranks."""
    below = np.sum(values[None, :] < values[:, None], 1)
    equal = np.sum(values[None, :] == values[:, None], 1)
    return below + (equal + 1) / 2


def _calendar_effect(ratios: np.ndarray, diagonal: np.ndarray) -> tuple[float, float, float]:
    """Z = Σ min(S, L), with its mean and variance if the diagonals do not differ.

    A diagonal has S ratios below their development's median and L above. With n = S + L and
    c = n (n - 1 choose ⌊(n - 1)/2⌋)/2^n, min(S, L) has the mean e = n/2 - c and the variance
    n (n - 1)/4 - (n - 1) c + e - e².
    """
    has_any = ~np.isnan(ratios).all(0)
    sides = np.sign(ratios[:, has_any] - np.nanmedian(ratios[:, has_any], 0))
    statistic = mean = variance = 0.0
    for period in np.unique(diagonal):
        own = sides[diagonal[:, has_any] == period]
        small, large = int(np.sum(own < 0)), int(np.sum(own > 0))
        n = small + large
        if n > 1:
            c = n * math.comb(n - 1, (n - 1) // 2) / 2**n
            e = n / 2 - c
            statistic += min(small, large)
            mean += e
            variance += n * (n - 1) / 4 - (n - 1) * c + e - e**2
    return statistic, mean, variance


def _factor_correlation(ratios: np.ndarray) -> tuple[float, float, float]:
    """T, with its mean and variance if an origin's successive ratios are uncorrelated.

    T is the mean of Spearman's correlations between neighbouring developments. One from n pairs has
    the variance 1/(n - 1), and so the weight n - 1. One whose ratios are all tied has none.
    """
    total = weight = 0.0
    for earlier, later in zip(ratios.T[:-1], ratios.T[1:], strict=True):
        both = ~np.isnan(earlier) & ~np.isnan(later)
        if len(set(earlier[both])) > 1 and len(set(later[both])) > 1:
            pairs = int(both.sum())
            total += (pairs - 1) * np.corrcoef(_ranks(earlier[both]), _ranks(later[both]))[0, 1]
            weight += pairs - 1
    return (total / weight, 0.0, 1 / weight) if weight else (np.nan, 0.0, 0.0)


def _row(statistic: float, mean: float, variance: float, reach: float) -> dict[str, float | bool]:
    sd = math.sqrt(variance) if variance > 0 else np.nan
    return {
        "statistic": statistic,
        "expected": mean,
        "variance": variance,
        "lower": mean - reach * sd,
        "upper": mean + reach * sd,
        "p_value": math.erfc(abs(statistic - mean) / sd / math.sqrt(2)),
        "outside": bool(abs(statistic - mean) > reach * sd),
    }


def mack_tests(triangle: RunOff) -> "pd.DataFrame":
    """Mack's tests for calendar effects and for correlated factors, on all whole link ratios.

    Each row has the statistic, its mean and variance if the chain ladder's assumption holds, Mack's
    range and whether the statistic is `outside` it, and a two-sided p-value by the normal
    approximation. His range for calendar effects is two standard deviations. That for correlation
    holds only 50%, so half of all sound triangles lie outside it: read its p-value.

    Source: Mack (1994).

    >>> from jaxact import read_triangle
    >>> mack_tests(read_triangle("taylor-ashe"))["statistic"].round(4).tolist()
    [12.0, -0.1636]
    """
    import pandas as pd

    require_triangle(triangle)
    values, elapsed = np.asarray(triangle.cumulative), np.asarray(triangle.elapsed)
    ratios = np.round(values[:, 1:] / np.where(values == 0, np.nan, values)[:, :-1], _DIGITS)
    diagonal = np.arange(1, values.shape[1])[None, :] - elapsed[:, None]
    if triangle.last_months is not None:
        ratios[diagonal == 0] = np.nan
    rows = {
        "calendar effects": _row(*_calendar_effect(ratios, diagonal), _CALENDAR_REACH),
        "correlated factors": _row(*_factor_correlation(ratios), _CORRELATION_REACH),
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("test")
