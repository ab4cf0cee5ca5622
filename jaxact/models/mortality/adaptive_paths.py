"""The steps of which a future of `AdaptiveTrend` is made."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxact.models.mortality.adaptive_filter import PERSISTENCE
from jaxact.numerics import samplers

# The years of age by which a departure moves each year: with its cohorts, and more as the filter
# sees it late.
_AGEING = 1.5
# Shocks are too rare for one population to measure. These are judgements, from 1950 to 2024.
_FADING, _FADING_RANGE = 0.6, 0.3  # the share of a shock that is left a year later, and ±
_WAVES = 0.6  # the relative standard deviation of what is still to come of the present shock
_SHOCKS_A_YEAR, _MEAN_SHOCK = 1 / 50, 0.08


class Noise(NamedTuple):
    """What a path adds to the central projection.

    Attributes:
        level: the error in the present level.
        lasting: each step's change in the level.
        passing: what moves the log rates of one step alone.
    """

    level: Float[Array, " age"]
    lasting: Float[Array, "step age"]
    passing: Float[Array, "step age"]


def trend_changes(
    ages: Array, departure: Array, long_run: Array, steps: Array, turning: Array | None = None
) -> Float[Array, "step age"]:
    """The level's change in each step: the long run, and a departure that ages, fades and turns."""
    if turning is None:
        turning = jnp.zeros((len(steps), len(ages)))

    def advance(departure: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        step, turn = year
        aged = jnp.interp(jnp.maximum(ages - _AGEING * step, ages[0]), ages, departure)
        return PERSISTENCE**step * aged + jnp.sqrt(step) * turn, step * (aged + long_run)

    _, changes = lax.scan(advance, departure, (steps, turning))
    return changes


def shock_path(present: Array, steps: Array, key: Array | None) -> Float[Array, "step age"]:
    """What shocks add to the log rates: the `present` one as it fades, and with a key, new ones.

    A new shock has an exponential size, which is the same at all ages.
    """
    if key is None:
        return jnp.outer(_FADING ** jnp.cumsum(steps), present)
    uniforms = samplers.uniform(key, (len(steps) + 2,))
    fading = _FADING + _FADING_RANGE * (2 * uniforms[0] - 1)
    waves = 1 + _WAVES * samplers.normal_quantile(uniforms[1])
    # Given that u is below the probability p of a shock, -log(u/p) is exponential.
    sizes = _MEAN_SHOCK * jnp.log(jnp.maximum(_SHOCKS_A_YEAR * steps / uniforms[2:], 1.0))

    def advance(excess: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        step, size = year
        excess = fading**step * excess + size
        return excess, excess

    _, new = lax.scan(advance, jnp.zeros(()), (steps, sizes))
    return jnp.outer(waves * fading ** jnp.cumsum(steps), present) + new[:, None]


def path_keys(key: Array | None) -> tuple[Array | None, Array | None]:
    """For a path's noise and for its shocks."""
    return (None, None) if key is None else (key, jax.random.fold_in(key, 1))
