"""The time series that carry period indexes and cohort effects into the future."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.numerics import samplers
from jaxact.numerics.special import ratio, root

_MOST_MEMORY = 0.995  # of an AR(1) that must return to zero
_LABEL_DIGITS, _LABELS = 1e3, 2**31


def own_key(key: Array, log_rates: Array) -> Array:
    """A key apart from those of the other populations that share `key`, told by their rates."""
    label = jnp.round(_LABEL_DIGITS * jnp.linalg.norm(log_rates) ** 2) % _LABELS
    return jax.random.fold_in(key, label.astype(jnp.uint32))


class RandomWalk(NamedTuple):
    """k(t + 1) = k(t) + drift + σ ε, estimated from `steps` increments that cover `span` years."""

    drift: Array
    sigma: Array
    steps: int
    span: Array

    @classmethod
    def estimate(cls, index: Float[Array, " year"], years: Float[Array, " year"]) -> "RandomWalk":
        """The mean and standard deviation of the yearly increments. A gap is one longer step."""
        gaps = jnp.diff(years)
        span = years[-1] - years[0]
        drift = (index[-1] - index[0]) / span
        variance = jnp.sum((jnp.diff(index) - drift * gaps) ** 2 / gaps) / (len(gaps) - 1)
        return cls(drift, jnp.sqrt(variance), len(gaps), span)

    def mean(self, horizon: int) -> Float[Array, " horizon"]:
        """The expected change after 1 to `horizon` years."""
        return self.drift * jnp.arange(1.0, horizon + 1)

    def simulate(self, key: Array, horizon: int) -> Float[Array, " horizon"]:
        """One path of changes, with σ and the drift from their posterior under Jeffreys' prior.

        The change after h years is then Student's t, with scale σ √(h + h²/span).
        """
        sigma_key, normal_key = jax.random.split(key)
        half_freedom = (self.steps - 1) / 2
        sigma = self.sigma * jnp.sqrt(half_freedom / samplers.gamma(sigma_key, half_freedom))
        noise = sigma * jax.random.normal(normal_key, (horizon + 1,))
        drift = self.drift + noise[0] / jnp.sqrt(self.span)
        return jnp.cumsum(drift + noise[1:])


def reverting_path(index: Array, years: Array, horizon: int, key: Array | None) -> Array:
    """The next values of k(t + 1) = memory k(t) + σ ε, fitted by least squares.

    Only pairs of years at the data's usual distance count. A path draws its own memory.
    """
    gaps = jnp.diff(years)
    usual = jnp.min(gaps)
    before, after = (jnp.where(gaps == usual, part, 0.0) for part in (index[:-1], index[1:]))
    memory = ratio(before @ after, before @ before)
    freedom = jnp.maximum(jnp.sum(gaps == usual) - 1, 1)
    sigma = root(jnp.sum((after - memory * before) ** 2) / freedom)
    noise = jnp.zeros(horizon + 1) if key is None else jax.random.normal(key, (horizon + 1,))
    memory += noise[0] * ratio(sigma, root(before @ before))
    memory = jnp.clip(memory, 1e-6, _MOST_MEMORY) ** (1 / usual)

    def advance(value: Array, shock: Array) -> tuple[Array, Array]:
        value = memory * value + sigma / jnp.sqrt(usual) * shock
        return value, value

    return jax.lax.scan(advance, index[-1], noise[1:])[1]


def joint_walk(
    indexes: Float[Array, "index year"], years: Array, horizon: int, key: Array | None
) -> Array:
    """The changes after 1 to `horizon` years of several correlated `RandomWalk`s."""
    drift = jax.vmap(lambda index: RandomWalk.estimate(index, years).drift)(indexes)[:, None]
    if key is None:
        return drift * jnp.arange(1.0, horizon + 1)[None]
    scale_key, normal_key = jax.random.split(key)
    gaps = jnp.diff(years)[None]
    # Normal mixtures of the residuals have the residuals' covariance, even where it is singular.
    residuals = (jnp.diff(indexes) - drift * gaps) / jnp.sqrt(gaps)
    noise = residuals @ jax.random.normal(normal_key, (gaps.size, horizon + 1))
    chi_square = 2 * samplers.gamma(scale_key, (gaps.size - 1) / 2)
    noise /= jnp.sqrt(chi_square)
    drift += noise[:, :1] / jnp.sqrt(years[-1] - years[0])
    return jnp.cumsum(drift + noise[:, 1:], 1)


def continue_cohorts(effects: Array, known: Array, more: int, key: Array | None) -> Array:
    """Cohort effects with `more` appended, and those after the first `known` one filled in.

    They follow an ARIMA(1,1,0) with drift: Δg(c) = drift + memory (Δg(c - 1) - drift) + σ ε.
    """
    changes = jnp.diff(effects)
    paired = known[1:] & known[:-1]
    count = jnp.maximum(jnp.sum(paired), 2)
    drift = jnp.sum(jnp.where(paired, changes, 0.0)) / count
    centred = jnp.where(paired, changes - drift, 0.0)
    memory = ratio(centred[1:] @ centred[:-1], centred @ centred)
    sigma = root(centred @ centred * (1 - memory**2) / (count - 1))

    shape = (len(effects) + more + 1,)
    noise = jnp.zeros(shape) if key is None else jax.random.normal(key, shape)
    drift += noise[0] * sigma / ((1 - memory) * jnp.sqrt(count))
    before_first_known = jnp.cumsum(known) == 0
    keep = jnp.pad(known | before_first_known, (0, more))

    def advance(
        last: tuple[Array, Array], cohort: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        level, change = last
        given, kept, shock = cohort
        value = jnp.where(kept, given, level + drift + memory * (change - drift) + sigma * shock)
        return (value, value - level), value

    cohorts = (jnp.pad(effects, (0, more)), keep, noise[1:])
    _, continued = jax.lax.scan(advance, (effects[0], drift), cohorts)
    return continued
