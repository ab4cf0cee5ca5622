"""The three prudent methods, from a contract's values on a low and a high basis."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life.thiele import Values

METHODS = ("zero_point", "highest", "split")
NAMES = (*METHODS, "low", "high")  # the methods, and each basis alone
ZERO_POINTS_KEPT = 4  # the first, of each policy in a portfolio
_NEWTON_STEPS = 8


def reserves(
    low: Values, high: Values, zero_point: Array, levels: dict[str, Any]
) -> dict[str, Array]:
    """Each method's reserve, given its level premium."""
    on_low = low.reserve(levels["highest"])
    on_high = high.reserve(levels["highest"])
    split = high._replace(survival=low.survival)
    return {
        "zero_point": zero_point,
        "highest": jnp.maximum(on_low, on_high),
        "split": split.reserve(levels["split"]),
        "low": low.reserve(levels["low"]),
        "high": high.reserve(levels["high"]),
    }


def level_premiums(
    low: Values, high: Values, zero_point: Callable[[Array], Array] | None
) -> dict[str, Array]:
    """Each method's level premium: the one that makes its reserve zero at the start.

    On one basis it is the single premium over the value of 1 a year. The zero points move with the
    premium, so that method's is found by Newton's steps from the highest, on its reserve as a
    function of the premium. With one basis there is no such function.
    """
    singles = reserves(low, high, low.unit, dict.fromkeys(NAMES, 0.0))
    levels = {name: singles[name] / high.unit for name in ("split", "high")}
    levels["low"] = singles["low"] / low.unit
    levels["zero_point"] = levels["highest"] = jnp.maximum(levels["low"], levels["high"])
    if zero_point is not None:

        def newton(rate: Array, _: None) -> tuple[Array, None]:
            value, slope = jax.jvp(zero_point, (rate,), (jnp.ones_like(rate),))
            return rate - value / lax.stop_gradient(slope), None

        levels["zero_point"], _ = lax.scan(newton, levels["highest"], length=_NEWTON_STEPS)
    return {name: levels[name] for name in NAMES}
