"""The time series that carry period indexes and cohort effects into the future."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.numerics import samplers
from jaxact.numerics.special import ratio, root


class RandomWalk(NamedTuple):
    """k(t + 1) = k(t) + drift + σ ε, estimated from `steps` increments that cover `span` years."""

    drift: Array
    sigma: Array
    steps: int
    span: Array

    @classmethod
    def estimate(cls, index: Float[Array, " year"], years: Float[Array, " year"]) -> "RandomWalk":
        """The mean and standard deviation of the yearly increments. A gap counts as one longer step."""
        gaps, span = jnp.diff(years), years[-1] - years[0]
        drift = (index[-1] - index[0]) / span
        variance = jnp.sum((jnp.diff(index) - drift * gaps) ** 2 / gaps) / (len(gaps) - 1)
        return cls(drift, jnp.sqrt(variance), len(gaps), span)

    def mean(self, horizon: int) -> Float[Array, " horizon"]:
        """The expected change after 1 to `horizon` years."""
        return self.drift * jnp.arange(1.0, horizon + 1)

    def simulate(self, key: Array, horizon: int) -> Float[Array, " horizon"]:
        """One path of changes, with σ and the drift drawn from their posterior under Jeffreys' prior.

        The change after h years is then Student's t, with scale σ √(h + h²/span).
        """
        sigma_key, normal_key = jax.random.split(key)
        half = (self.steps - 1) / 2
        sigma = self.sigma * jnp.sqrt(half / samplers.gamma(sigma_key, half))
        noise = sigma * jax.random.normal(normal_key, (horizon + 1,))
        return jnp.cumsum(self.drift + noise[0] / jnp.sqrt(self.span) + noise[1:])


def joint_walk(indexes: Float[Array, "index year"], years: Array, horizon: int, key: Array | None) -> Array:
    """The changes of several indexes after 1 to `horizon` years: `RandomWalk`, with their own correlations."""
    walk = jax.vmap(lambda index: RandomWalk.estimate(index, years)[:2])(indexes)
    drift, gaps = walk[0][:, None], jnp.diff(years)[None]
    if key is None:
        return drift * jnp.arange(1.0, horizon + 1)[None]
    scale_key, normal_key = jax.random.split(key)
    # Normal mixtures of the residuals have the residuals' covariance, even where it is singular.
    residuals = (jnp.diff(indexes) - drift * gaps) / jnp.sqrt(gaps)
    noise = residuals @ jax.random.normal(normal_key, (gaps.size, horizon + 1))
    noise /= jnp.sqrt(2 * samplers.gamma(scale_key, (gaps.size - 1) / 2))
    return jnp.cumsum(drift + noise[:, :1] / jnp.sqrt(years[-1] - years[0]) + noise[:, 1:], 1)


def continue_cohorts(effects: Array, known: Array, more: int, key: Array | None) -> Array:
    """Cohort effects with `more` appended, and the unknown ones filled in, by an ARIMA(1,1,0) with drift."""
    changes, paired = jnp.diff(effects), known[1:] & known[:-1]
    count = jnp.maximum(jnp.sum(paired), 2)
    drift = jnp.sum(jnp.where(paired, changes, 0.0)) / count
    centred = jnp.where(paired, changes - drift, 0.0)
    memory = ratio(centred[1:] @ centred[:-1], centred @ centred)
    sigma = root(centred @ centred * (1 - memory**2) / (count - 1))
    noise = jnp.zeros(len(effects) + more + 1) if key is None else jax.random.normal(key, (len(effects) + more + 1,))
    drift += noise[0] * sigma / ((1 - memory) * jnp.sqrt(count))
    keep = jnp.pad(known | (jnp.cumsum(known) == 0), (0, more))

    def advance(last: tuple[Array, Array], now: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        level, change = last
        value = jnp.where(now[1], now[0], level + drift + memory * (change - drift) + sigma * now[2])
        return (value, value - level), value

    return jax.lax.scan(advance, (effects[0], drift), (jnp.pad(effects, (0, more)), keep, noise[1:]))[1]
