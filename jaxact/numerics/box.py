"""Newton steps for unknowns with lower and upper bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxact.numerics.linalg import Cholesky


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

    def newton_move(
        self, x: Array, gradient: Array, hessian: Array, damping: Array, *, bounded: bool = True
    ) -> tuple[Array, Array, Array, Array]:
        """The move downhill, its decrement, whether the Hessian is regular, and whether a bound is pressed."""
        on_bound = self.pressed(x, gradient, hessian)
        fixed = self.held | on_bound
        factor = Cholesky.of(hessian, fixed, damping)
        move = -factor.solve(gradient)
        decrement = -gradient @ move
        if bounded:
            # Unknowns that would cross a bound stop on it, and the others make the best of that.
            stopped = jnp.clip(x + move, self.lower, self.upper)
            crossing = ((x + move < self.lower) | (x + move > self.upper)) & ~fixed
            forced = jnp.where(crossing, stopped - x, 0.0)
            move = forced - Cholesky.of(hessian, fixed | crossing, damping).solve(gradient + hessian @ forced)
        return move, decrement, factor.regular, jnp.any(on_bound)
