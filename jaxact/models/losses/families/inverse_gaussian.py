"""The inverse Gaussian distribution."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.models.base import as_float, parameter
from jaxact.models.losses.continuous import (
    AT_LIMIT,
    HALF_LOG_TAU,
    Limit,
    PositiveFamily,
    as_quantiles,
    finite_below,
    heavy_limit,
    log_prior,
    typical,
    variation,
)
from jaxact.models.losses.samples import Losses
from jaxact.numerics import samplers


def _log_normal_tail(z: Array) -> Array:
    """log Φ(-z).

    JAX's default series, from z = 20 on, has too few terms for the difference of two close values.
    """
    return log_ndtr(-z, series_order=8)


class InverseGaussian(PositiveFamily):
    """The inverse Gaussian distribution, with variance mean³/shape.

    f(x) = √(shape/(2πx³)) exp(-shape (x/mean - 1)²/(2x)).

    Source: Giner and Smyth (2016); Michael, Schucany and Haas (1976) for sampling.
    """

    mean: Array = parameter(constraints.positive)  # type: ignore[assignment]
    shape: Array = parameter(constraints.positive)

    _is_glm: ClassVar[bool] = True

    @classmethod
    def start(cls, data: Losses) -> Self:
        """The estimate for complete data: mean/shape is the average of mean/x, less 1."""
        mean = data._mean(data._sizes())
        dispersion = jnp.maximum(data._mean(mean / data._sizes()) - 1, 1e-12)
        return cls(mean, mean / dispersion)

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike) -> Self:
        """The variance is mean³/shape."""
        return cls(as_float(mean), as_float(mean) / variation(cls, mean, sd) ** 2)

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"mean": log_prior(typical(data)), "shape": log_prior(typical(data))}

    def _limit(self, truncation: float) -> Limit | None:
        is_reached = self.mean > AT_LIMIT * self.shape
        return heavy_limit("most skewed limit", "mean and shape") if is_reached else None

    def _log_density(self, x: Array) -> Array:
        log_factor = jnp.log(self.shape) / 2 - 1.5 * jnp.log(x) - HALF_LOG_TAU
        return log_factor - self.shape * (x / self.mean - 1) ** 2 / (2 * x)

    def _terms(self, x: Array) -> tuple[Array, Array]:
        """The logarithms of the two terms whose difference is S(x).

        With q = √(shape/x), they are Φ(-q(x/mean - 1)) and exp(2 shape/mean) Φ(-q(x/mean + 1)).
        """
        q = jnp.sqrt(self.shape / x)
        first = _log_normal_tail(q * (x / self.mean - 1))
        second = 2 * self.shape / self.mean + _log_normal_tail(q * (x / self.mean + 1))
        return first, second

    def _log_tail(self, x: Array) -> Array:
        first, second = self._terms(x)
        log_ratio = jnp.minimum(second - first, -1e-100)  # negative, whatever the rounding
        return first + jnp.log(-jnp.expm1(log_ratio))

    def _excess(self, x: Array) -> Array:
        first, second = self._terms(x)
        return (self.mean - x) * jnp.exp(first) + (self.mean + x) * jnp.exp(second)

    def _moment(self, order: int) -> Array:
        """mean^order Σ (n + i)!/(i! (n - i)!) (mean/(2 shape))^i, for i up to n = order - 1."""
        n = order - 1
        coefficients = [
            math.factorial(n + i) / (math.factorial(i) * math.factorial(n - i))
            for i in range(order)
        ]
        highest_first = jnp.array(coefficients[::-1])
        return self.mean**order * jnp.polyval(highest_first, self.mean / (2 * self.shape))

    def _mgf_excess(self, r: Array) -> Array:
        """log E exp(rX) = (shape/mean)(1 - √(1 - r/bound)), written without the cancellation."""
        bound = self.shape / (2 * self.mean**2)

        def excess(r: Array) -> Array:
            return jnp.expm1(2 * self.mean * r / (1 + jnp.sqrt(1 - r / bound)))

        return finite_below(r, bound, excess)

    def _draw(self, seed: Array, positions: Array) -> Array:
        """The method of Michael, Schucany and Haas.

        shape (X/mean - 1)²/X is the square of a standard normal. Given that, X/mean is one of two
        roots, `large` and its reciprocal, and is the large one with probability 1/(1 + large).
        """
        normal = samplers.normal_quantile(samplers.uniform_at(seed, positions))
        y = normal**2 * self.mean / (2 * self.shape)
        large = 1 + y + jnp.sqrt(y * (y + 2))
        uniform = samplers.uniform_at(samplers.substream(seed, 0), positions)
        draws = self.mean * jnp.where(uniform * (1 + large) < 1, large, 1 / large)
        return as_quantiles(self, draws)

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        return self.replace(mean=self.mean / jnp.sqrt(1 - 2 * r * self.mean**2 / self.shape))
