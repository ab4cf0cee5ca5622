"""What every distribution of the number of claims offers."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import Model, as_float, parameter, with_fields
from jaxact.models.losses.samples import Counts, Losses
from jaxact.models.parts import Estimation, Layout
from jaxact.models.validation import require_positive
from jaxact.numerics import samplers
from jaxact.numerics.padding import pad
from jaxact.numerics.special import poisson_constant, poisson_kernel


def claim_rate(data: Counts) -> Array:
    """Claims per unit of exposure. Half a claim stands in for none, so that it is positive."""
    counts, exposure = data._values()
    return jnp.maximum(jnp.sum(counts), 0.5) / jnp.sum(exposure)


class CountLayout(Layout):
    pads_every_axis: ClassVar[bool] = True
    independent_rows: ClassVar[bool] = True

    def accept(self, model: type, data: Any) -> Counts:
        if isinstance(data, Losses):
            raise InputError(f"{model.__name__} is fitted to Counts, not to claim sizes")
        return data if isinstance(data, Counts) else Counts(data)

    def observed(self, model: Any, data: Counts) -> Array:
        return data.observed

    def pad(self, data: Counts, shapes: Any) -> Counts:
        return jax.tree.map(lambda values, shape: pad(values, shape, 0.0), data, shapes)


class CountEstimation(Estimation):
    def moments(self, model: "Frequency", data: Counts) -> tuple[Array, Array]:
        _, exposure = data._values()
        return model.mean * exposure, model.variance * exposure


class Frequency(Model, layout=CountLayout(), estimation=CountEstimation()):
    """A Poisson count whose mean may be mixed over a gamma.

    Its parameters are for one unit of exposure.
    """

    mean: Array = parameter(constraints.positive)

    _mixed: ClassVar[bool] = False  # whether the Poisson mean is itself random

    def __check_init__(self) -> None:
        require_positive(self, **self.parameters)

    def scaled(self, exposure: ArrayLike) -> Self:
        """The count of `exposure` units."""
        require_positive(self, exposure=exposure)
        scaled = {name: value * as_float(exposure) for name, value in self.parameters.items()}
        return self.replace(**scaled)

    def probability(self, count: ArrayLike) -> Array:
        """P(N = count)."""
        return jnp.exp(self._log_probability(as_float(count), jnp.ones(())))

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent counts, as floats."""
        seed = samplers.seed_of(key)
        shape = np.broadcast_shapes(shape, *map(np.shape, self.parameters.values()))
        positions = jnp.arange(np.prod(shape, dtype=int)).reshape(shape)
        return self._draw(seed, positions, jnp.ones(()))

    @property
    def variance(self) -> Array:
        return self.mean + self._contagion * self.mean**2

    @staticmethod
    def response(data: Counts) -> Array:
        return data.counts

    def log_likelihood(self, data: Counts) -> Array:
        counts, exposure = data._values()
        positive_exposure = jnp.where(data.observed, exposure, 1.0)
        return jnp.where(data.observed, self._log_probability(counts, positive_exposure), 0.0)

    def simulate(self, key: Array, data: Counts) -> Counts:
        _, exposure = data._values()
        counts = self._draw(samplers.seed_of(key), jnp.arange(len(data.counts)), exposure)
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
        """The Poisson mean at each position, drawn if it is random."""
        return jnp.broadcast_to(self.mean * exposure, positions.shape)

    def _draw(self, seed: Array, positions: Array, exposure: Array) -> Array:
        intensity = self._intensity(samplers.substream(seed, 0), positions, exposure)
        levels = samplers.uniform_at(seed, positions)
        return samplers.poisson_quantile(levels, lax.stop_gradient(intensity))
