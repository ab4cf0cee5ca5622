"""Local polynomial interpolation on a regular grid."""

import math

import jax.numpy as jnp
from jax import Array


def lagrange_weights(position: Array, points: int) -> Array:
    """The weights on values at 0, 1, ..., `points` - 1 that give their polynomial at a scalar `position`."""
    return jnp.stack([math.prod((position - j) / (i - j) for j in range(points) if j != i) for i in range(points)])
