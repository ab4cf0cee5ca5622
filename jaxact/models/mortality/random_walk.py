"""The random walk with drift that carries a period index into the future."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.numerics import samplers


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
