"""Local polynomial interpolation on a regular grid."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def lagrange_weights(position: Array, points: int) -> Array:
    """The weights on values at 0, 1, ... that give their polynomial at `position`.

    Along a new first axis, weight i is the product over j ≠ i of (position - j)/(i - j).
    """

    def weight(i: int) -> Array | int:
        return math.prod((position - j) / (i - j) for j in range(points) if j != i)

    return jnp.stack([weight(i) for i in range(points)])


def cubic(position: Array) -> tuple[Array, Array]:
    """The first of four nodes around a position, none below zero, and their weights."""
    first = jnp.maximum(jnp.floor(lax.stop_gradient(position)).astype(int) - 1, 0)
    return first, lagrange_weights(position - first, 4)


def on_even_grid(x: Array, grid: np.ndarray) -> tuple[Array, Array]:
    """The node at or below each x, held within the grid, and the fraction of a step past it."""
    position = (jnp.clip(x, grid[0], grid[-1]) - grid[0]) * (1 / (grid[1] - grid[0]))
    node = jnp.clip(position.astype(jnp.int32), 0, len(grid) - 2)
    return node, position - node
