"""What the two Bayesian reserves share: the triangle's checks, the sampling and the result."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.data.reserving.triangle import Triangle
from jaxact.errors import DataWarning, InputError, SegmentError, warn
from jaxact.inference.posterior import Posterior, sample, status_of_data
from jaxact.inference.sample_batch import sample_batch
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.workflows.reserving.premiums import premiums_of
from jaxact.workflows.reserving.result import Reserve, simulated_errors

PATHS_PER_DRAW, DRAWS_AT_ONCE = 4, 50
_DRAWS_ALONE, _DRAWS_IN_BATCH = 1000, 500
_MOST_DEVELOPMENTS = 120
_SIZE_STEP = 4  # a lone triangle is padded to a multiple of this, to share its programs


def checked(triangle: Triangle, premium: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The cumulative values, each origin's elapsed developments, and the premiums if usable."""
    if not isinstance(triangle, Triangle):
        raise InputError(f"expected a Triangle or a dict of them, not {type(triangle).__name__}")
    triangle._require_whole_diagonal()
    if not 2 <= len(triangle.developments) <= _MOST_DEVELOPMENTS:
        raise SegmentError(
            f"the Bayesian model takes 2 to {_MOST_DEVELOPMENTS} developments, not "
            f"{len(triangle.developments)}"
        )
    cumulative = np.asarray(triangle.cumulative)
    left_out = np.sum(cumulative <= 0)
    if left_out:
        warn(
            f"{left_out} cumulative value(s) are not positive, and the lognormal model leaves them "
            "out",
            DataWarning,
        )
    premiums = None if premium is None else np.asarray(premiums_of(triangle, premium))
    if premiums is not None and not np.any(premiums > 0):
        warn("the premiums are all zero, and are not used", DataWarning)
        premiums = None
    return cumulative, np.asarray(triangle.elapsed), premiums


def padded_shape(shape: Sequence[int]) -> tuple[int, int]:
    origins, developments = (_SIZE_STEP * math.ceil(size / _SIZE_STEP) for size in shape)
    return origins, developments


def posteriors(
    model: Any, datasets: list[Any], is_batch: bool, draws: int | None, **options: Any
) -> list[Posterior]:
    """A lone triangle gets four chains and warnings; a batch gets two chains each, and none."""
    if is_batch:
        return sample_batch(model, datasets, draws=draws or _DRAWS_IN_BATCH, **options)
    return [sample(model, datasets[0], draws=draws or _DRAWS_ALONE, **options)]


def sampled_reserve(
    method: str,
    triangle: Triangle,
    posterior: Posterior,
    outcomes: np.ndarray,
    future: np.ndarray,
    error_of_mean: float,
    **details: Any,
) -> Reserve:
    """From the outstanding payments as paths x origins, their mean by cell, and its error."""
    if int(status_of_data(posterior.model, posterior.data)) == NOT_IDENTIFIED:
        outcomes, future, error_of_mean = outcomes * np.nan, future * np.nan, np.nan
    speedup = np.asarray(posterior.draws.gamma).mean()
    details = {"settlement_speedup": speedup, "error_of_mean": error_of_mean} | details
    details |= posterior.diagnostics
    arrays: list[Array] = jax.device_put(
        [posterior.status.code, future, simulated_errors(outcomes), outcomes]
    )
    code, expected, errors, draws = arrays
    return Reserve(method, triangle, code, expected, errors, draws, details)
