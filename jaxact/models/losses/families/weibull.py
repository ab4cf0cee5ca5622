"""The Weibull distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from jaxact.models.base import parameter
from jaxact.models.losses.continuous import (
    Limit,
    PositiveFamily,
    log_prior,
    log_spread,
    pareto_limit,
    shape_of_variation,
    typical,
    upper_gamma,
)
from jaxact.models.losses.samples import Losses

# Bounds on the cumulative hazard (x/scale)^shape, which keep values and gradients finite.
_MOST_LOG_HAZARD = 300.0
_LEAST_HAZARD, _MOST_HAZARD = 1e-30, 1e4

_POWER_BELOW = 0.05  # the shape at which a truncated tail is all but a power


class Weibull(PositiveFamily):
    """S(x) = exp(-(x/scale)^shape).

    E X^k = scale^k Γ(1 + k/shape). The tail is heavy for a shape below 1.

    Source: Johnson, Kotz and Balakrishnan (1995), chapter 21.
    """

    shape: Array = parameter(constraints.positive)
    scale: Array = parameter(constraints.positive)

    _scale_parameter: ClassVar[str | None] = "scale"

    @classmethod
    def start(cls, data: Losses) -> Self:
        """The shape from the spread of the logarithms, and the best scale for it.

        log X has standard deviation π/(shape √6), and scale^shape is the mean of X^shape.
        """
        shape = math.pi / math.sqrt(6) / log_spread(data)
        centre = typical(data)
        return cls(shape, centre * data._mean((data._sizes() / centre) ** shape) ** (1 / shape))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(1.0, 2.0), "scale": log_prior(typical(data))}

    def _limit(self, truncation: float) -> Limit | None:
        is_power = truncation > 0 and self.shape < _POWER_BELOW
        return pareto_limit("shape and scale") if is_power else None

    def _log_density(self, x: Array) -> Array:
        log_force = jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(x / self.scale)
        return log_force + self._log_tail(x)

    def _log_tail(self, x: Array) -> Array:
        return -jnp.exp(jnp.minimum(self.shape * jnp.log(x / self.scale), _MOST_LOG_HAZARD))

    def _excess(self, x: Array) -> Array:
        """E X Q(1/shape, (x/scale)^shape), or E X - x where nearly every claim exceeds x."""
        hazard = -self._log_tail(x)
        bounded = jnp.clip(hazard, _LEAST_HAZARD, _MOST_HAZARD)
        excess = self._moment(1) * upper_gamma(1 / self.shape, bounded)
        return jnp.where(hazard > _LEAST_HAZARD, excess, self._moment(1) - x)

    def _moment(self, order: int) -> Array:
        return self.scale**order * jnp.exp(lax.lgamma(1 + order / self.shape))

    def _mgf_excess(self, r: Array) -> Array:
        exists = (r <= 0) | (self.shape > 1) | ((self.shape == 1) & (r * self.scale < 1))
        r = jnp.where(exists, r, 0.0)
        reach = self._reach(growth=jnp.maximum(r, 0))
        return jnp.where(exists, self._expect(lambda x: jnp.expm1(r * x), None, reach), jnp.inf)

    def _inverse_survival(self, level: Array) -> Array:
        return self.scale * (-jnp.log(level)) ** (1 / self.shape)

    @classmethod
    def _of_variation(cls, ratio: Array) -> Self:
        return cls(shape_of_variation(lambda shape: cls(shape, jnp.ones(())), ratio), jnp.ones(()))

    def _with_mean(self, mean: Array) -> Self:
        return self.replace(scale=mean * jnp.exp(-lax.lgamma(1 + 1 / self.shape)))
