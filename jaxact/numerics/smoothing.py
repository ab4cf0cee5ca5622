"""Smoothers of short series, in NumPy."""

from collections.abc import Callable

import numpy as np


def moving_average(values: np.ndarray, window: int) -> np.ndarray:
    """The centred mean along the last axis. The window narrows at the ends, so that a line stays a line."""
    index = np.arange(values.shape[-1])
    reach = np.minimum(window // 2, np.minimum(index, index[::-1]))
    weights = np.abs(index[:, None] - index) <= reach
    return values @ (weights / weights.sum(0))


def _roughness(knots: np.ndarray) -> np.ndarray:
    """K with fᵀKf = ∫f''² for the natural cubic spline through the values f."""
    gaps = np.diff(knots)
    second = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    band = np.diag((gaps[:-1] + gaps[1:]) / 3) + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    return second.T @ np.linalg.solve(band, second)


def spline_smoother(knots: np.ndarray, weights: np.ndarray, penalty: float) -> np.ndarray:
    """The matrix that takes y to the f with the least Σ w (y - f)² + penalty ∫f''²."""
    return np.linalg.solve(np.diag(weights) + penalty * _roughness(knots), np.diag(weights))


def cross_validated_penalty(knots: np.ndarray, weights: np.ndarray, series: np.ndarray, least: float = 0.1) -> float:
    """The penalty with the least generalised cross-validation score, multiplied over the rows of `series`."""
    scale = np.sqrt(weights)
    stiffness, vectors = np.linalg.eigh(_roughness(knots) / np.outer(scale, scale))
    penalties = np.geomspace(least, 1e7, 161)
    removed = 1 - 1 / (1 + np.outer(penalties, np.maximum(stiffness, 0)))
    errors = removed**2 @ (((series * scale) @ vectors) ** 2).T
    scores = np.log(errors + 1e-300).mean(1) - 2 * np.log(removed.sum(1))
    return float(penalties[np.argmin(scores)])


def natural_spline(knots: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The matrix that takes values at the knots to their natural cubic spline at `at`, linear beyond the ends."""
    from scipy.interpolate import CubicSpline

    spline, inside = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), np.clip(at, knots[0], knots[-1])
    return spline(inside) + (at - inside)[:, None] * spline(inside, 1)


def logistic_curve(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The weighted least-squares curve p + q/(1 + exp(-(x - centre)/width)).

    The centre stays within one span of the data, and the width from a fiftieth of the span to the whole.
    """
    from scipy.optimize import least_squares
    from scipy.special import expit

    scale, span = np.sqrt(weights) / max(np.std(y), 1e-300), x[-1] - x[0]

    def fitted(shape: np.ndarray, at: np.ndarray) -> np.ndarray:
        here, there = (
            np.stack([np.ones_like(v), expit(((v - x[0]) / span - shape[0]) / shape[1])], 1) for v in (x, at)
        )
        return there @ np.linalg.lstsq(here * scale[:, None], y * scale, rcond=None)[0]

    def errors(shape: np.ndarray) -> np.ndarray:
        return (fitted(shape, x) - y) * scale

    grid = [np.array([centre, width]) for centre in np.linspace(-0.5, 1.5, 11) for width in (0.05, 0.15, 0.5)]
    best = least_squares(errors, min(grid, key=lambda s: np.sum(errors(s) ** 2)), bounds=([-1, 0.02], [2, 1])).x
    return lambda at: fitted(best, at)
