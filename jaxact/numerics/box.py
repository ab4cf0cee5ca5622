"""Newton steps for unknowns with lower and upper bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxact.numerics.linalg import solve_scaled


class Box(NamedTuple):
    """The bounds on each unknown, and the mask of those that must not move."""

    lower: Array
    upper: Array
    held: Array

    def pressed(self, x: Array, gradient: Array, hessian: Array) -> Array:
        """The unknowns that lie on a bound and would move past it, both by more than rounding."""
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
        room = jnp.where(gradient > 0, x - self.lower, self.upper - x)
        return (room * jnp.maximum(scale, jnp.abs(gradient)) < 1e-10) & (jnp.abs(gradient) > 1e-10 * scale) & ~self.held

    def newton_move(self, x: Array, gradient: Array, hessian: Array, damping: Array) -> tuple[Array, ...]:
        """The move downhill, its decrement, whether the Hessian is regular, and whether a bound is pressed.

        If unknowns would cross a bound, the first to get there stays on it and the others make the best of
        that, until none crosses. The quadratic model falls all the way, as in any primal active-set method.
        """
        on_bound = self.pressed(x, gradient, hessian)

        def solve(state: Any) -> Any:
            _, first, fixed, move, decrement, regular = state
            rest, now_regular = solve_scaled(hessian, -(gradient + hessian @ move), fixed, damping)
            room = jnp.where(rest < 0, self.lower, self.upper) - x
            share = jnp.where(rest == 0, jnp.inf, jnp.maximum((room - move) / rest, 0.0))
            blocked = (share == jnp.min(share)) & (share < 1)
            move = jnp.where(blocked, room, move + jnp.minimum(jnp.min(share), 1.0) * rest)
            decrement, regular = jnp.where(first, -gradient @ rest, decrement), jnp.where(first, now_regular, regular)
            return jnp.any(blocked), False, fixed | blocked, move, decrement, regular

        start = (True, True, self.held | on_bound, jnp.zeros_like(x), jnp.array(0.0), jnp.array(True))
        *_, move, decrement, regular = lax.while_loop(lambda state: state[0], solve, start)
        return move, decrement, regular, jnp.any(on_bound)
