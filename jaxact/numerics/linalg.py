"""Symmetric positive definite systems with some unknowns fixed, whatever the units of the unknowns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# With a unit diagonal, a squared pivot is the share of a parameter's information that the others leave it.
_LEAST_PIVOT = 1e-11


class Cholesky(NamedTuple):
    """The factor of a matrix scaled to unit diagonal. It holds NaN if the matrix is not positive definite."""

    lower: Array
    scale: Array
    fixed: Array

    @classmethod
    def of(cls, matrix: Array, fixed: Array, damping: Array | float = 0.0) -> "Cholesky":
        """Factor `matrix` without its `fixed` rows and columns, adding `damping` to the scaled diagonal."""
        diagonal = jnp.abs(jnp.diagonal(matrix))
        scale = lax.rsqrt(jnp.where(fixed | (diagonal == 0), 1.0, diagonal))
        identity = jnp.eye(len(fixed))
        scaled = jnp.where(fixed[:, None] | fixed[None, :], identity, matrix * jnp.outer(scale, scale))
        return cls(lax.linalg.cholesky(scaled + damping * identity), scale, fixed)

    @property
    def regular(self) -> Array:
        """Whether the matrix is positive definite by more than rounding."""
        return jnp.all(jnp.diagonal(self.lower) ** 2 > _LEAST_PIVOT)

    def solve(self, vector: Array) -> Array:
        """The solution, with zero for the fixed unknowns."""
        column = jnp.where(self.fixed, 0.0, vector * self.scale)[:, None]
        half = lax.linalg.triangular_solve(self.lower, column, left_side=True, lower=True)
        return self._back(half)[:, 0]

    def inverse_root(self) -> Array:
        """R with R Rᵀ the inverse, and zero rows and columns for the fixed unknowns."""
        return self._back(jnp.diag(jnp.where(self.fixed, 0.0, 1.0)))

    def _back(self, columns: Array) -> Array:
        solved = lax.linalg.triangular_solve(
            self.lower, columns, left_side=True, lower=True, transpose_a=True
        )
        return self.scale[:, None] * solved


def apply_to_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """`vmap` over the rows, 16 at a time when there are many, to bound memory."""
    if len(rows) <= 32:
        return jax.vmap(function)(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % 16), (0, 0)))
    return lax.map(function, padded, batch_size=16)[: len(rows)]


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of a scalar function of a vector."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(function), x)
    return value, gradient, apply_to_rows(lambda row: linear(row)[1], jnp.eye(len(x)))
