"""The test of whether counts vary more than a Poisson model says.

Pearson's χ² = Σ(y - m)²/m has about the mean n - p and the variance Σ(2 + 1/m) if they do not.
Its third cumulant is then Σ(8 + 22/m + 1/m²).
"""

import dataclasses
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.base import Model, free_parameters, no_sampling_error, observed, parts_of

REJECTED = "the data rejects the Poisson distribution"
_LEAST_MEAN = 0.5  # of a cell that counts: one claim in a thinner cell would swamp the sum
_SIGNIFICANT = 3.5  # standard deviations of the cube root of χ², which is nearly normal
NOTABLE = 1.25  # below this, a 90% interval still holds 86% of the time


@dataclasses.dataclass(frozen=True)
class ParameterCount:
    """Of a model with some parameters `fixed`. Unlike a closure, it can be a program's argument."""

    fixed: tuple[str, ...] = ()

    def __call__(self, data: Any, model: Model) -> Array:
        hidden = parts_of(model).estimation.hidden_parameters(model, data)
        return free_parameters(model, data, self.fixed) + hidden


class PearsonTest(NamedTuple):
    """The outcome of the test, for one fit or for many.

    Attributes:
        ratio: χ² over its degrees of freedom, where the data rejects the Poisson; otherwise 1.
        score: χ² as a standard normal. It allows for the skewness that thin cells add, which
            matters as far out in the tail as the worst of many fits lies.
    """

    ratio: Any
    score: Any

    def where(self, ok: Any) -> "PearsonTest":
        """On the host, with no rejection by a fit that is not `ok`."""
        return self._replace(ratio=np.where(ok, self.ratio, 1.0))


def _normal_score(ratio: Array, variance: Array) -> Array:
    """Of a gamma variable with the mean 1, by Wilson and Hilferty's cube root."""
    return (jnp.cbrt(ratio) - 1 + variance / 9) / jnp.sqrt(variance / 9)


def overdispersion(data: Any, model: Model) -> PearsonTest:
    means = parts_of(model).diagnosis.poisson_means(model, data)
    if means is None or no_sampling_error(data):
        return PearsonTest(jnp.ones(()), jnp.zeros(()))
    counts, seen = model.response(data), observed(model, data)
    means = jnp.broadcast_to(means, counts.shape)
    used = seen & (means >= _LEAST_MEAN)
    means = jnp.where(used, means, 1.0)
    freedom = jnp.sum(used) * (1 - ParameterCount()(data, model) / jnp.sum(seen))
    dispersion = jnp.sum(jnp.where(used, (counts - means) ** 2 / means, 0.0)) / freedom
    variance = jnp.sum(used * (2 + 1 / means)) / jnp.sum(used) / freedom
    is_rejected = (_normal_score(dispersion, variance) > _SIGNIFICANT) & (dispersion > NOTABLE)

    third = jnp.sum(used * (8 + 22 / means + 1 / means**2)) / jnp.sum(used) / freedom**2
    stretch = third / (2 * variance**2)  # to the gamma variable of the same skewness
    score = _normal_score(1 + stretch * (dispersion - 1), stretch**2 * variance)
    return PearsonTest(jnp.where(is_rejected, dispersion, 1.0), score)


def _is_beyond_chance(scores: np.ndarray, count: int) -> bool:
    """Whether some of `count` fits reject with these scores, at the level of one fit's test.

    By Simes's rule the k-th least p-value must be under k/count of that level. So one plain
    rejection is enough, and so are many slight ones.
    """
    normal = NormalDist()
    chances = np.sort([normal.cdf(-score) for score in scores])
    ranks = np.arange(1, len(chances) + 1)
    return bool(np.any(chances <= normal.cdf(-_SIGNIFICANT) * ranks / count))


def caution(model: Model, tests: Sequence[PearsonTest]) -> str:
    """The warning for the concrete tests of one or more fits; empty if there is none."""
    if not tests:
        return ""
    dispersions = np.concatenate([np.ravel(test.ratio) for test in tests])
    scores = np.concatenate([np.ravel(test.score) for test in tests])
    rejected = dispersions[dispersions > 1]
    if not rejected.size:
        return ""
    if dispersions.size > 1 and not _is_beyond_chance(scores[dispersions > 1], dispersions.size):
        return ""
    typical = np.median(rejected)
    where = f" in {rejected.size} of {dispersions.size} fits" if dispersions.size > 1 else ""
    return (
        f"{REJECTED}{where}: it varies {typical:.1f} times as much "
        f"around the {type(model).__name__} fit, so standard errors are {np.sqrt(typical):.1f} "
        f"times too small. {parts_of(model).diagnosis.overdispersion_remedy}"
    )
