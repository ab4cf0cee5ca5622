"""Tweedie's distribution of a policy's total claims."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import Model, parameter, with_fields
from jaxact.models.losses.continuous import log_prior
from jaxact.models.losses.samples import Counts, Losses, Totals
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis, Estimation, Layout
from jaxact.models.validation import mark_outside, require, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.padding import pad
from jaxact.numerics.special import log_factorial

_TERMS = 64
_TERMS_PER_DEVIATION = 4.5  # so that the terms reach seven standard deviations each way
_START_POWER = 1.5
_LEAST_DRAW = 1e-290  # a small shape would otherwise give totals of exactly zero


def _log_series(log_z: Array, shape: Array) -> Array:
    """log Σ z^n/(n! Γ(n shape)) over n ≥ 1.

    The terms form a bell with its top at n = (z/shape^shape)^(1/(1 + shape)), and the variance
    n/(1 + shape). Where that is wide, a sum with a longer stride gives the same to rounding.
    """
    top = lax.stop_gradient(jnp.exp((log_z - shape * jnp.log(shape)) / (1 + shape)))
    stride = lax.stop_gradient(jnp.maximum(jnp.sqrt(top / (1 + shape)) / _TERMS_PER_DEVIATION, 1.0))
    first = jnp.maximum(jnp.round(top - stride * _TERMS / 2), 1.0)
    n = first[..., None] + jnp.tensordot(stride, np.arange(_TERMS), 0)
    shapes = n * shape[..., None]
    log_terms = n * log_z[..., None] - log_factorial(n) - log_factorial(shapes) + jnp.log(shapes)
    return jax.nn.logsumexp(log_terms, -1) + jnp.log(stride)


class TotalLayout(Layout):
    pads_every_axis: ClassVar[bool] = True
    independent_rows: ClassVar[bool] = True

    def accept(self, model: type, data: Any) -> Totals:
        if isinstance(data, Losses | Counts):
            raise InputError(
                f"{model.__name__} is fitted to Totals, which keep their zeros, not to "
                f"{type(data).__name__}"
            )
        return data if isinstance(data, Totals) else Totals(data)

    def observed(self, model: Any, data: Totals) -> Array:
        return data.observed

    def pad(self, data: Totals, shapes: Any) -> Totals:
        return jax.tree.map(lambda values, shape: pad(values, shape, 0.0), data, shapes)


class TotalDiagnosis(Diagnosis):
    def of_data(self, model: "Tweedie", data: Totals) -> Array:
        amounts, _ = data._values()
        return jnp.where(jnp.sum(amounts > 0) >= len(model.parameters), CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "Tweedie", data: Totals) -> str | None:
        if self.of_data(model, data) != CONVERGED:
            return "too few points: it needs three totals above zero"
        return (
            "the power runs to an end of its range, 1 for counts or 2 for claim sizes with no "
            "zeros. Use the Poisson or the gamma family, or fix the power"
        )


class TotalEstimation(Estimation):
    def moments(self, model: "Tweedie", data: Totals) -> tuple[Array, Array]:
        _, exposure = data._values()
        return model.mean * exposure, model.variance * exposure


class Tweedie(
    Model, layout=TotalLayout(), diagnosis=TotalDiagnosis(), estimation=TotalEstimation()
):
    """A Poisson sum of gamma claims, whose variance is `dispersion` x `mean`^`power`.

    The `mean` μ is the pure premium for a unit of exposure. With the dispersion φ, the power p
    between 1 and 2, and the exposure w, the number of claims has the mean λ = w μ^(2-p)/(φ(2 - p)).
    A claim has the shape a = (2 - p)/(p - 1) and the scale s = φ(p - 1) μ^(p-1). So the total is 0
    with probability exp(-λ), and has the density exp(-λ - y/s)/y Σ (λ(y/s)^a)^n/(n! Γ(na)) above.

    Source: Dunn and Smyth (2005).

    >>> round(float(Tweedie(mean=2.0, dispersion=3.0, power=1.5).variance), 4)
    8.4853
    """

    mean: Array = parameter(constraints.positive)
    dispersion: Array = parameter(constraints.positive)
    power: Array = parameter(constraints.interval(1.0, 2.0))

    def __check_init__(self) -> None:
        require_positive(self, mean=self.mean, dispersion=self.dispersion)
        require(self, "power", self.power, lambda p: (p > 1) & (p < 2), "between 1 and 2")
        mark_outside(self, "mean", "dispersion")
        mark_outside(self, "power", least=1.0, most=2.0)

    @property
    def variance(self) -> Array:
        """For a unit of exposure."""
        return self.dispersion * self.mean**self.power

    @property
    def frequency(self) -> Array:
        """λ: the mean number of claims for a unit of exposure."""
        return self.mean ** (2 - self.power) / (self.dispersion * (2 - self.power))

    @classmethod
    def start(cls, data: Totals) -> Self:
        """The dispersion at which the mean deviance is 1, which a few large totals sway little."""
        amounts, exposure = data._values()
        mean = jnp.where(jnp.any(amounts > 0), jnp.sum(amounts), 1.0) / jnp.sum(exposure)
        # At a power of 1.5 the deviance is 4w(√(y/w) - √μ)²/√μ.
        deviance = (
            4 * jnp.sum((jnp.sqrt(amounts) - jnp.sqrt(mean * exposure)) ** 2) / jnp.sqrt(mean)
        )
        informative = jnp.maximum(jnp.sum(amounts > 0), 1)
        return cls(
            mean,
            jnp.maximum(deviance / informative, 1e-12 * jnp.sqrt(mean)),
            jnp.array(_START_POWER),
        )

    @classmethod
    def priors(cls, data: Totals) -> dict[str, dist.Distribution]:
        start = cls.start(data)
        return {
            "mean": log_prior(start.mean),
            "dispersion": log_prior(start.dispersion, 10.0),
            "power": dist.Uniform(1.0, 2.0),
        }

    @staticmethod
    def response(data: Totals) -> Array:
        return data.amounts

    def log_likelihood(self, data: Totals) -> Array:
        amounts, exposure = data._values()
        is_positive = amounts > 0
        y = jnp.where(is_positive, amounts, self.dispersion)
        # z = λ(y/s)^a, in which the mean cancels.
        log_z = (
            jnp.log(jnp.where(is_positive, exposure, self.dispersion))
            - jnp.log(self.dispersion * (2 - self.power))
            + self._shape * jnp.log(y / (self.dispersion * (self.power - 1)))
        )
        series = _log_series(log_z, jnp.broadcast_to(self._shape, log_z.shape))
        above_zero = jnp.where(is_positive, series - jnp.log(y), 0.0)
        return above_zero - self.frequency * exposure - amounts / self._scale

    @takes_seed
    def simulate(self, key: Array, data: Totals) -> Totals:
        count_key, size_key = jax.random.split(key)
        _, exposure = data._values()
        counts = samplers.poisson(count_key, self.frequency * exposure)
        drawn = self._scale * samplers.gamma(size_key, counts * self._shape)
        drawn = jnp.where(counts > 0, jnp.maximum(drawn, _LEAST_DRAW), 0.0)
        return with_fields(data, amounts=jnp.where(data.observed, drawn, data.amounts))

    @property
    def _shape(self) -> Array:
        return (2 - self.power) / (self.power - 1)

    @property
    def _scale(self) -> Array:
        return self.dispersion * (self.power - 1) * self.mean ** (self.power - 1)
