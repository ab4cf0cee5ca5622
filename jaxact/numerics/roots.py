"""Roots of increasing functions of a positive variable, with implicit gradients."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS = 200
_LOG_RANGE = 700.0


def positive_root(
    function: Callable[[Array], Array], guess: Array, tolerance: float = 1e-14, stride: float = 0.5
) -> Array:
    """The x > 0 at which an increasing, elementwise function changes sign; NaN if it never does.

    The search is in log x, from `guess` outwards in strides that double, and then by the Illinois method.
    The function may be infinite or NaN above its root. Where it jumps over zero, the result is the jump.
    """

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        def advance(state: Any) -> Any:
            count, t, low, at_low, high, at_high, was_above, _ = state
            value = f(jnp.exp(t))
            above = ~(value < 0)
            # Halving the value at an end that has stayed twice keeps the secant from creeping.
            at_low = jnp.where(above, jnp.where(was_above, at_low / 2, at_low), value)
            at_high = jnp.where(above, value, jnp.where(was_above, at_high, at_high / 2))
            low, high = jnp.where(above, low, t), jnp.where(above, t, high)
            secant = low - at_low * (high - low) / (at_high - at_low)
            inside = jnp.where((secant > low) & (secant < high) & (count % 4 < 3), secant, (low + high) / 2)
            outward = jnp.clip(t + jnp.where(above, -stride, stride) * 2.0**count, -_LOG_RANGE, _LOG_RANGE)
            bracketed = jnp.isfinite(high - low)
            done = (value == 0) | (high - low < tolerance * jnp.maximum(1, jnp.abs(t))) | (~bracketed & (outward == t))
            done |= ~jnp.isfinite(t)
            return (
                count + 1,
                jnp.where(done, t, jnp.where(bracketed, inside, outward)),
                low,
                at_low,
                high,
                at_high,
                above,
                done,
            )

        t = jnp.log(start)
        wide, no = jnp.full_like(t, jnp.inf), jnp.zeros(t.shape, bool)
        first = (jnp.array(0), t, -wide, -wide, wide, wide, no, no)
        _, t, low, _, high, at_high, *_ = lax.while_loop(
            lambda s: (s[0] < _MOST_STEPS) & ~jnp.all(s[-1]), advance, first
        )
        return jnp.where(jnp.isfinite(high - low) | (at_high == 0), jnp.exp(t), jnp.nan)

    guess = lax.stop_gradient(jnp.asarray(guess, float))
    return lax.custom_root(function, guess, solve, lambda slope, y: y / slope(jnp.ones_like(y)))
