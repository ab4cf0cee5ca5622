"""Distributions of the number of claims."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import CONVERGED, NOT_IDENTIFIED, Model, as_float, parameter, with_fields
from jaxact.models.losses.parametric import log_prior
from jaxact.models.losses.samples import Counts, Losses
from jaxact.models.losses.severity import require_positive
from jaxact.numerics import samplers
from jaxact.numerics.special import log_factorial, poisson_constant, poisson_kernel, ratio

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _rate(data: Counts) -> Array:
    counts, exposure = data._values()
    return jnp.maximum(jnp.sum(counts), 0.5) / jnp.sum(exposure)


class Frequency(Model):
    """A Poisson count whose mean may be mixed over a gamma. Its parameters are for one unit of exposure."""

    mean: Array = parameter(constraints.positive)

    _masks_padding: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_positive(self, **self.parameters)

    def scaled(self, exposure: ArrayLike) -> Self:
        """The count of `exposure` units."""
        require_positive(self, exposure=exposure)
        return self.replace(**{name: value * as_float(exposure) for name, value in self.parameters.items()})

    def probability(self, count: ArrayLike) -> Array:
        """P(N = count)."""
        return jnp.exp(self._log_probability(as_float(count), jnp.ones(())))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent counts, as floats."""
        return self._draw(samplers.seed_of(key), jnp.arange(np.prod(shape, dtype=int)).reshape(shape), jnp.ones(()))

    @property
    def variance(self) -> Array:
        return self.mean + self._contagion * self.mean**2

    @staticmethod
    def response(data: Counts) -> Array:
        return data.counts

    def log_likelihood(self, data: Counts) -> Array:
        counts, exposure = data._values()
        return jnp.where(data.observed, self._log_probability(counts, jnp.where(data.observed, exposure, 1.0)), 0.0)

    def simulate(self, key: Array, data: Counts) -> Counts:
        counts = self._draw(samplers.seed_of(key), jnp.arange(len(data.counts)), data._values()[1])
        return with_fields(data, counts=jnp.where(data.observed, counts, data.counts))

    @property
    def _contagion(self) -> Array:
        """The variance of the mixing variable, whose mean is 1."""
        return jnp.zeros(())

    def _log_generating(self, excess: Array) -> Array:
        """log E z^N, given z - 1."""
        return self.mean * excess

    def _log_probability(self, count: Array, exposure: Array) -> Array:
        return poisson_kernel(count, self.mean * exposure) + poisson_constant(count)

    def _intensity(self, seed: Array, positions: Array, exposure: Array) -> Array:
        return jnp.broadcast_to(self.mean * exposure, positions.shape)

    def _draw(self, seed: Array, positions: Array, exposure: Array) -> Array:
        intensity = lax.stop_gradient(self._intensity(samplers.substream(seed, 0), positions, exposure))
        return samplers.poisson_quantile(samplers.uniform_at(seed, positions), intensity)

    @classmethod
    def _prepare(cls, data: Any) -> Counts:
        if isinstance(data, Losses):
            raise InputError(f"{cls.__name__} is fitted to Counts, not to claim sizes")
        return data if isinstance(data, Counts) else Counts(data)

    def _observed(self, data: Counts) -> Array:
        return data.observed


class Poisson(Frequency):
    """The Poisson distribution."""

    @classmethod
    def from_intensity(cls, intensity: Callable[[Array], Array], period: ArrayLike) -> Self:
        """The claims from time 0 to `period` at a varying `intensity(t)`: the mean is the operational time."""
        half = as_float(period) / 720
        times = half * (2 * np.arange(360)[:, None] + 1 + _NODES[None, :])
        return cls(half * jnp.sum(jax.vmap(jax.vmap(intensity))(times) @ _WEIGHTS))

    @classmethod
    def start(cls, data: Counts) -> Self:
        return cls(_rate(data))

    @classmethod
    def priors(cls, data: Counts) -> dict[str, dist.Distribution]:
        return {"mean": log_prior(_rate(data))}


class NegativeBinomial(Frequency):
    """The negative binomial distribution, with variance mean + mean²/shape.

    For an exposure w, the Poisson mean is gamma with shape `shape` x w and rate `shape`/`mean`.
    """

    shape: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Counts) -> Self:
        """The shape from Pearson's dispersion, which estimates 1 + mean/shape."""
        counts, exposure = data._values()
        mean = _rate(data)
        dispersion = jnp.sum(ratio((counts - mean * exposure) ** 2, mean * exposure)) / jnp.sum(data.observed)
        return cls(mean, mean / jnp.clip(dispersion - 1, 0.05, 1e6))

    @classmethod
    def priors(cls, data: Counts) -> dict[str, dist.Distribution]:
        return {"mean": log_prior(_rate(data)), "shape": log_prior(_rate(data), 4.0)}

    @property
    def _contagion(self) -> Array:
        return 1 / self.shape

    def _log_generating(self, excess: Array) -> Array:
        return -self.shape * jnp.log1p(-self.mean / self.shape * excess)

    def _log_probability(self, count: Array, exposure: Array) -> Array:
        """As Poisson's times a factor that tends to 1, so that a huge shape loses no digits."""
        size, mean = self.shape * exposure, self.mean * exposure
        large = size > 1e3
        big, small = jnp.where(large, size, 1e3), jnp.where(large, 1.0, size)
        # log Γ(size + count) - log Γ(size) - count log(size), directly or by Stirling's series.
        direct = log_factorial(small + count) - log_factorial(small) - jnp.log1p(count / small) - count * jnp.log(small)
        series = (big + count - 0.5) * jnp.log1p(count / big) - count - count / (12 * big * (big + count))
        series += (big**-3 - (big + count) ** -3) / 360
        factor = jnp.where(large, series, direct) + mean - (size + count) * jnp.log1p(mean / size)
        return super()._log_probability(count, exposure) + factor

    def _intensity(self, seed: Array, positions: Array, exposure: Array) -> Array:
        return samplers.gamma_at(seed, positions, self.shape * exposure) * self.mean / self.shape

    def _check(self, data: Counts) -> Array:
        return jnp.where((jnp.sum(data.observed) > 1) & jnp.any(data._values()[0] > 0), CONVERGED, NOT_IDENTIFIED)

    def _explain(self, data: Counts) -> str | None:
        if self._check(data) == CONVERGED:
            return "the counts vary no more than Poisson's, so the shape goes to infinity. Use the Poisson family"
        return "too few points: it needs two or more counts, and a claim"


FREQUENCIES: dict[str, Any] = {"poisson": Poisson, "negative-binomial": NegativeBinomial}
