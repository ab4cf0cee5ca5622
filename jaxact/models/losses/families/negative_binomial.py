"""The negative binomial distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.models.base import as_float, parameter
from jaxact.models.losses.continuous import AT_LIMIT, log_prior
from jaxact.models.losses.frequency import Frequency, claim_rate
from jaxact.models.losses.samples import Counts
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis
from jaxact.models.validation import mark_outside, require, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.special import log_factorial, ratio

_STIRLING_FROM = 1e3


def _log_rising_ratio(size: Array, count: Array) -> Array:
    """log Γ(size + count) - log Γ(size) - count log(size), which tends to zero for a large size.

    There the difference would lose its digits, and Stirling's series gives it.
    """
    is_large = size > _STIRLING_FROM
    large = jnp.where(is_large, size, _STIRLING_FROM)
    small = jnp.where(is_large, 1.0, size)
    log_rising = log_factorial(small + count) - log_factorial(small) - jnp.log1p(count / small)
    direct = log_rising - count * jnp.log(small)
    series = (large + count - 0.5) * jnp.log1p(count / large) - count
    series -= count / (12 * large * (large + count))
    series += (large**-3 - (large + count) ** -3) / 360
    return jnp.where(is_large, series, direct)


class DispersionDiagnosis(Diagnosis):
    def of_data(self, model: "NegativeBinomial", data: Counts) -> Array:
        counts, _ = data._values()
        enough = (jnp.sum(data.observed) > 1) & jnp.any(counts > 0)
        return jnp.where(enough, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "NegativeBinomial", data: Counts) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return self.ridge(model, data)
        return "too few points: it needs two or more counts, and a claim"

    def ridge(self, model: "NegativeBinomial", data: Counts) -> str | None:
        if not model.shape > AT_LIMIT * model.mean:
            return None
        return (
            "the counts vary no more than Poisson's, so the shape goes to infinity, and its "
            "estimate means nothing. Use the Poisson family"
        )


class NegativeBinomial(Frequency, diagnosis=DispersionDiagnosis()):
    """The negative binomial distribution, with variance mean + mean²/shape.

    P(N = n) = Γ(shape + n)/(Γ(shape) n!) p^shape (1 - p)^n, with p = shape/(shape + mean).
    For an exposure w, the Poisson mean is gamma with shape `shape` x w and rate `shape`/`mean`.

    Source: Klugman, Panjer and Willmot (2012).
    """

    mean: Array = parameter(constraints.positive)
    shape: Array = parameter(constraints.positive)

    _is_poisson: ClassVar[bool] = True
    _mixed: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_positive(self, **self.parameters)
        mark_outside(self, *self.parameters)

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike) -> Self:
        require_positive(cls, mean=mean, sd=sd)
        extra = as_float(sd) ** 2 - as_float(mean)
        require(cls, "variance less the mean", extra, lambda x: x > 0, "positive")
        return cls(as_float(mean), as_float(mean) ** 2 / extra)

    @classmethod
    def start(cls, data: Counts) -> Self:
        """The shape from Pearson's dispersion, which estimates 1 + mean/shape."""
        counts, exposure = data._values()
        mean = claim_rate(data)
        expected = mean * exposure
        dispersion = jnp.sum(ratio((counts - expected) ** 2, expected)) / jnp.sum(data.observed)
        return cls(mean, mean / jnp.clip(dispersion - 1, 0.05, 1e6))

    @classmethod
    def priors(cls, data: Counts) -> dict[str, dist.Distribution]:
        return {"mean": log_prior(claim_rate(data)), "shape": log_prior(claim_rate(data), 4.0)}

    @property
    def _contagion(self) -> Array:
        return 1 / self.shape

    def _log_generating(self, excess: Array) -> Array:
        return -self.shape * jnp.log1p(-self.mean / self.shape * excess)

    def _log_probability(self, count: Array, exposure: Array) -> Array:
        """As Poisson's times a factor that tends to 1, so that a huge shape loses no digits.

        For this exposure's shape s and mean m, and a count n, the factor is
        Γ(s + n)/(Γ(s) s^n) exp(m) (1 + m/s)^-(s + n).
        """
        size = self.shape * exposure
        mean = self.mean * exposure
        log_factor = _log_rising_ratio(size, count) + mean - (size + count) * jnp.log1p(mean / size)
        return super()._log_probability(count, exposure) + log_factor

    def _intensity(self, seed: Array, positions: Array, exposure: Array) -> Array:
        size = lax.stop_gradient(self.shape * exposure)  # a count has no slope
        return samplers.gamma_at(seed, positions, size) * self.mean / self.shape
