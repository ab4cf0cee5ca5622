"""The lognormal distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import log_ndtr
from numpyro.distributions import constraints

from jaxact.models.base import parameter
from jaxact.models.losses.continuous import (
    HALF_LOG_TAU,
    JUST_ABOVE_ZERO,
    Family,
    Limit,
    finite_below,
    log_prior,
    log_spread,
    pareto_limit,
    typical,
)
from jaxact.models.losses.samples import Losses
from jaxact.models.validation import mark_outside, require, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.special import positive_log

_POWER_FROM = 10.0  # standard deviations, beyond which the tail is all but a power


class Lognormal(Family):
    """log X is normal, with mean `meanlog` and standard deviation `sdlog`.

    S(x) = Φ(-(log x - meanlog)/sdlog), and E X^k = exp(k meanlog + (k sdlog)²/2).

    Source: Johnson, Kotz and Balakrishnan (1995), chapter 14.

    >>> round(float(Lognormal(meanlog=0.787, sdlog=0.717).limited_moment(10.0, order=2)), 6)
    11.869167
    """

    meanlog: Array = parameter()
    sdlog: Array = parameter(constraints.positive)

    _scale_parameter: ClassVar[str | None] = "meanlog"

    def __check_init__(self) -> None:
        require(self, "meanlog", self.meanlog, np.isfinite, "finite")
        require_positive(self, sdlog=self.sdlog)
        mark_outside(self, "sdlog")

    @classmethod
    def start(cls, data: Losses) -> Self:
        return cls(jnp.log(typical(data)), log_spread(data))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"meanlog": dist.Normal(jnp.log(typical(data)), 10.0), "sdlog": log_prior(1.0, 2.0)}

    def _score(self, x: Array) -> Array:
        return (positive_log(x) - self.meanlog) / self.sdlog

    def _limit(self, truncation: float) -> Limit | None:
        is_power = truncation > jnp.exp(self.meanlog + _POWER_FROM * self.sdlog)
        return pareto_limit("meanlog and sdlog") if is_power else None

    def _log_density(self, x: Array) -> Array:
        return -(self._score(x) ** 2) / 2 - positive_log(x) - jnp.log(self.sdlog) - HALF_LOG_TAU

    def _log_tail(self, x: Array) -> Array:
        return log_ndtr(-self._score(x))

    def _excess(self, x: Array) -> Array:
        """E X Φ(sdlog - score) - x Φ(-score), with Φ(-t) = erfc(t/√2)/2."""
        z = self._score(x) / math.sqrt(2)
        return (self._moment(1) * lax.erfc(z - self.sdlog / math.sqrt(2)) - x * lax.erfc(z)) / 2

    def _moment(self, order: int) -> Array:
        return jnp.exp(order * self.meanlog + (order * self.sdlog) ** 2 / 2)

    def _mgf_excess(self, r: Array) -> Array:
        return finite_below(r, jnp.array(JUST_ABOVE_ZERO), super()._mgf_excess)

    def _inverse_survival(self, level: Array) -> Array:
        size = jnp.exp(self.meanlog - self.sdlog * samplers.normal_quantile(level))
        size = jnp.where(level > 0, size, jnp.inf)
        return jnp.where(level >= 1, 0.0, size)

    @property
    def _scale(self) -> Array:
        return jnp.exp(self.meanlog)

    @classmethod
    def _of_variation(cls, ratio: Array) -> Self:
        return cls(jnp.zeros(()), jnp.sqrt(jnp.log1p(ratio**2)))

    def _with_mean(self, mean: Array) -> Self:
        return self.replace(meanlog=jnp.log(mean) - self.sdlog**2 / 2)
