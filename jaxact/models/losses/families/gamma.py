"""The gamma distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from jaxact.models.base import parameter
from jaxact.models.losses.continuous import (
    AT_LIMIT,
    Limit,
    LossDiagnosis,
    PositiveFamily,
    finite_below,
    heavy_limit,
    log_prior,
    typical,
    upper_gamma,
)
from jaxact.models.losses.samples import Losses
from jaxact.models.parts import CONVERGED, ON_BOUNDARY
from jaxact.numerics import samplers
from jaxact.numerics.special import positive_log

_LEAST_TAIL = 1e-280  # below it, the incomplete gamma function is near underflow
_LEAST_DRAW = 1e-290  # a small shape would otherwise give claims of exactly zero
_ZERO_SHAPE = 1e-8


class GammaDiagnosis(LossDiagnosis):
    def of_estimate(self, model: "Gamma", data: Losses) -> Array:
        """Above a truncation the likelihood levels off at a shape of zero, as if at a maximum."""
        return jnp.where(model.shape < _ZERO_SHAPE, ON_BOUNDARY, CONVERGED)


class Gamma(PositiveFamily, diagnosis=GammaDiagnosis()):
    """The gamma distribution, with mean shape/rate.

    f(x) = rate^shape x^(shape - 1) exp(-rate x)/Γ(shape), and E exp(rX) = (1 - r/rate)^-shape for r
    below the rate.

    Source: Klugman, Panjer and Willmot (2012); Minka (2002) for the starting values.
    """

    shape: Array = parameter(constraints.positive)
    rate: Array = parameter(constraints.positive)

    _scale_parameter: ClassVar[str | None] = "rate"
    _is_glm: ClassVar[bool] = True

    @classmethod
    def start(cls, data: Losses) -> Self:
        """Minka's approximation to the estimate, from the gap between log mean and mean log."""
        mean = data._mean(data._sizes())
        gap = jnp.maximum(jnp.log(mean / typical(data)), 1e-12)
        shape = (3 - gap + jnp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        return cls(shape, shape / mean)

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(1.0, 3.0), "rate": log_prior(1 / typical(data))}

    def _limit(self, truncation: float) -> Limit | None:
        is_reached = truncation > 0 and self.shape < 1 / AT_LIMIT
        return heavy_limit("limit at a shape of zero", "shape and the mean") if is_reached else None

    def _log_density(self, x: Array) -> Array:
        return (
            self.shape * jnp.log(self.rate)
            - lax.lgamma(self.shape)
            + (self.shape - 1) * positive_log(x)
            - self.rate * x
        )

    def _log_tail(self, x: Array) -> Array:
        """S(x) = Q(shape, rate x).

        Where Q underflows, the first term of its continued fraction takes over:
        S(x) ≈ x f(x)/(rate x + 1 - shape).
        """
        tail = upper_gamma(self.shape, self.rate * x)
        far = self._log_density(x) + jnp.log(x / jnp.maximum(self.rate * x + 1 - self.shape, 1.0))
        usable = tail > _LEAST_TAIL
        return jnp.where(usable, jnp.log(jnp.where(usable, tail, 1.0)), far)

    def _excess(self, x: Array) -> Array:
        """(E X - x) S(x) + x f(x)/rate."""
        from_survival = (self._moment(1) - x) * upper_gamma(self.shape, self.rate * x)
        return from_survival + x * jnp.exp(self._log_density(x)) / self.rate

    def _moment(self, order: int) -> Array:
        return jnp.prod((self.shape + jnp.arange(order)) / self.rate)

    def _mgf_excess(self, r: Array) -> Array:
        def excess(r: Array) -> Array:
            return jnp.expm1(-self.shape * jnp.log1p(-r / self.rate))

        return finite_below(r, self.rate, excess)

    def _draw(self, seed: Array, positions: Array) -> Array:
        return jnp.maximum(samplers.gamma_at(seed, positions, self.shape), _LEAST_DRAW) / self.rate

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        return self.replace(rate=self.rate - r)

    @classmethod
    def _of_variation(cls, ratio: Array) -> Self:
        return cls(ratio**-2, jnp.ones(()))

    def _with_mean(self, mean: Array) -> Self:
        return self.replace(rate=self.shape / mean)
