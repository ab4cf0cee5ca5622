"""What every distribution of the number of claims offers."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.errors import InputError
from jaxact.models.base import Model, as_float, with_fields
from jaxact.models.losses.samples import Counts, Losses
from jaxact.models.parts import Estimation, Layout
from jaxact.models.validation import require_positive
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.padding import pad
from jaxact.numerics.special import poisson_constant, poisson_kernel
from jaxact.numerics.tracing import jumping_with, nan_outside, nan_unless
from jaxact.registry import COUNT_FAMILIES

_REACH = 9.0  # in standard deviations: fewer claims than that below the mean are never drawn
_FAR_TAIL = 1e-18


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
    """The distribution of the number of claims N. Its parameters are for one unit of exposure.

    The methods here are those of a Poisson count whose mean may be mixed over a gamma.
    """

    mean: eqx.AbstractVar[Array]

    _is_poisson: ClassVar[bool] = False  # whether it is, given any random mean
    _mixed: ClassVar[bool] = False  # whether that mean is random
    _settings: ClassVar[tuple[str, ...]] = ()  # the fields that no engine moves

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike) -> Self:
        """The member of the family that has this mean and standard deviation."""
        raise InputError(f"{cls.__name__} cannot be given by a mean and an sd; give its parameters")

    def zero_modified(self, p0: ArrayLike) -> "Frequency":
        """The count that is zero with the probability `p0`, and else this one given a claim."""
        name = COUNT_FAMILIES.name_of(type(self))
        return COUNT_FAMILIES[f"zero-modified-{name}"]._of(self, p0)

    def scaled(self, exposure: ArrayLike) -> Self:
        """The count of `exposure` units."""
        require_positive(self, exposure=exposure)
        units = nan_outside(as_float(exposure))
        scaled = {name: value * units for name, value in self.parameters.items()}
        return self.replace(**scaled)

    def probability(self, count: ArrayLike) -> Array:
        """P(N = count), which is zero for what is no count."""
        count = as_float(count)
        is_impossible = (count < 0) | (count % 1 > 0) | jnp.isinf(count)
        log_probability = self._log_probability(jnp.where(is_impossible, 0.0, count), jnp.ones(()))
        return jnp.where(is_impossible, 0.0, jnp.exp(log_probability))

    @takes_seed
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent counts, as floats. They move by jumps, so their derivative is NaN."""
        seed = samplers.seed_of(key)
        shape = np.broadcast_shapes(shape, *map(np.shape, self.parameters.values()))
        positions = jnp.arange(np.prod(shape, dtype=int)).reshape(shape)
        counts = jumping_with(self, self._draw(seed, positions, jnp.ones(())))
        return nan_unless(~jnp.isnan(jnp.broadcast_to(self.mean, shape)), counts)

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

    @takes_seed
    def simulate(self, key: Array, data: Counts) -> Counts:
        _, exposure = data._values()
        counts = self._draw(samplers.seed_of(key), jnp.arange(len(data.counts)), exposure)
        return with_fields(data, counts=jnp.where(data.observed, counts, data.counts))

    @property
    def _contagion(self) -> Array:
        """The c in Var N = E N + c (E N)²: the variance of a mixing variable whose mean is 1."""
        return jnp.zeros(())

    @property
    def _widest_contagion(self) -> Array:
        """A c for which the total's tails are bounded as for a mixed Poisson count."""
        return jnp.maximum(self._contagion, 0.0)

    @property
    def _base(self) -> "Frequency":
        """The count before any change of its probability of zero."""
        return self

    def _total_cumulants(self, moments: list[Array]) -> list[Array]:
        """The cumulants of the total of N claims, from the moments of one.

        Its cumulant function is K = -log(1 - cG)/c, where G is that for a Poisson count with the
        same mean. So K' = G' + cGK', and Leibniz's rule gives each cumulant from those before it.
        """
        poisson = [self.mean * moment for moment in moments]
        cumulants: list[Array] = []
        for n, own in enumerate(poisson):
            mixed = sum(math.comb(n, j + 1) * poisson[j] * cumulants[n - 1 - j] for j in range(n))
            cumulants.append(own + self._contagion * mixed)
        return cumulants

    def _by_recursion(self, recursion: Callable[["Frequency"], Array]) -> Array:
        """The total's probabilities, from Panjer's recursion for a count of his class."""
        return recursion(self)

    def _require_recursion(self) -> None:
        """Refuse a concrete count for which that recursion is unstable."""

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

    def _by_inversion(self, seed: Array, positions: Array, exposure: Array) -> Array:
        """Draws from the probabilities, taken off a uniform one count at a time."""
        count = lax.stop_gradient(self)
        mean, variance = count._base.mean * exposure, count._base.variance * exposure
        first = jnp.floor(jnp.maximum(mean - _REACH * jnp.sqrt(jnp.maximum(variance, 0.0)), 1.0))

        def probability(n: Array) -> Array:
            return jnp.exp(count._log_probability(n, exposure))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            n, left, drawn = state
            here = probability(n)
            is_spent = (n > mean) & ~(here > _FAR_TAIL)  # rounding may leave a little of a uniform
            return n + 1, jnp.where(is_spent, 0.0, left - here), jnp.where(left > 0, n, drawn)

        left = samplers.uniform_at(seed, positions) - probability(jnp.zeros(()))
        start = (first, left, jnp.zeros(left.shape))
        return lax.while_loop(lambda state: jnp.any(state[1] > 0), advance, start)[2]
