"""The exponential distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.models.base import parameter
from jaxact.models.losses.continuous import PositiveFamily, finite_below, log_prior, typical
from jaxact.models.losses.samples import Losses
from jaxact.models.validation import require
from jaxact.numerics.special import positive_log
from jaxact.numerics.tracing import nan_outside, nan_with

_ROUNDING = 1e-9


class Exponential(PositiveFamily):
    """S(x) = exp(-rate x).

    E X^k = k!/rate^k, and E exp(rX) = rate/(rate - r) for r below the rate.

    Source: Johnson, Kotz and Balakrishnan (1995), chapter 19.
    """

    rate: Array = parameter(constraints.positive)

    _scale_parameter: ClassVar[str | None] = "rate"
    _is_glm: ClassVar[bool] = True

    @classmethod
    def start(cls, data: Losses) -> Self:
        return cls(1 / data._mean(data._sizes()))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"rate": log_prior(1 / typical(data))}

    def _log_density(self, x: Array) -> Array:
        return jnp.log(self.rate) - self.rate * x

    def _log_tail(self, x: Array) -> Array:
        return -self.rate * x

    def _excess(self, x: Array) -> Array:
        return jnp.exp(-self.rate * x) / self.rate

    def _moment(self, order: int) -> Array:
        return math.factorial(order) / self.rate**order

    def _mgf_excess(self, r: Array) -> Array:
        return finite_below(r, self.rate, lambda r: r / (self.rate - r))

    def _inverse_survival(self, level: Array) -> Array:
        return jnp.where(level > 0, -positive_log(level) / self.rate, jnp.inf)

    def _exponentials(self) -> tuple[Array, Array]:
        return jnp.ones(1), self.rate[None]

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        return self.replace(rate=self.rate - r)

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike | None = None) -> Self:
        """The mean alone is enough."""
        return super().from_moments(mean, mean if sd is None else sd)

    @classmethod
    def _of_variation(cls, ratio: Array) -> Self:
        require(cls, "sd over the mean", ratio, lambda x: abs(x - 1) < _ROUNDING, "1")
        return nan_with(nan_outside(ratio, 1 - _ROUNDING, 1 + _ROUNDING), cls(jnp.ones(())))

    def _with_mean(self, mean: Array) -> Self:
        return self.replace(rate=1 / mean)
