"""The test of whether counts vary more than a Poisson model says.

Pearson's χ² = Σ(y - m)²/m has about the mean n - p and the variance Σ(2 + 1/m) if they do not.
"""

import dataclasses
from typing import Any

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


def overdispersion(data: Any, model: Model) -> Array:
    """χ² over its degrees of freedom, where the data rejects the Poisson; otherwise 1."""
    means = parts_of(model).diagnosis.poisson_means(model, data)
    if means is None or no_sampling_error(data):
        return jnp.ones(())
    counts, seen = model.response(data), observed(model, data)
    means = jnp.broadcast_to(means, counts.shape)
    used = seen & (means >= _LEAST_MEAN)
    means = jnp.where(used, means, 1.0)
    freedom = jnp.sum(used) * (1 - ParameterCount()(data, model) / jnp.sum(seen))
    dispersion = jnp.sum(jnp.where(used, (counts - means) ** 2 / means, 0.0)) / freedom
    variance = jnp.sum(used * (2 + 1 / means)) / jnp.sum(used) / freedom
    z = (jnp.cbrt(dispersion) - 1 + variance / 9) / jnp.sqrt(variance / 9)
    return jnp.where((z > _SIGNIFICANT) & (dispersion > NOTABLE), dispersion, 1.0)


def caution(model: Model, dispersions: Any) -> str:
    """The warning for the concrete `overdispersion` of one or more fits; empty if there is none."""
    dispersions = np.ravel(dispersions)
    rejected = dispersions[dispersions > 1]
    if not rejected.size:
        return ""
    typical = np.median(rejected)
    where = f" in {rejected.size} of {dispersions.size} fits" if dispersions.size > 1 else ""
    return (
        f"{REJECTED}{where}: it varies {typical:.1f} times as much "
        f"around the {type(model).__name__} fit, so standard errors are {np.sqrt(typical):.1f} "
        f"times too small. {parts_of(model).diagnosis.overdispersion_remedy}"
    )
