"""Symmetric positive definite systems with some unknowns fixed, whatever the units of the unknowns.

No LAPACK routine may be called on a batch of matrices. On the CPU such a call hands its batch to XLA's
thread pool and blocks a thread of that pool while it waits, so as many calls at once as there are cores
hang the process. `one_at_a_time` turns a `vmap` of a routine into a loop.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap as one_at_a_time

from jaxact.numerics.special import ratio

# With a unit diagonal, a squared pivot is the share of a parameter's information that the others leave it.
_LEAST_PIVOT = 1e-11
_SMALL = 16  # up to this size, plain elimination over a whole batch beats a call to LAPACK per matrix


@one_at_a_time
def _lapack_inverse_factor(matrix: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(lower, jnp.eye(len(matrix)), left_side=True, lower=True)


@jax.custom_jvp
def _inverse_factor(matrix: Array) -> Array:
    """L⁻¹ for the Cholesky factor L."""
    return _lapack_inverse_factor(matrix)


@_inverse_factor.defjvp
def _inverse_factor_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse_factor(*primals)
    inner = inverse @ tangents[0] @ inverse.T
    return inverse, -(jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2) @ inverse


def _unit_diagonal(matrix: Array, fixed: Array, damping: Array | float) -> tuple[Array, Array]:
    """The matrix scaled to a diagonal of 1 + `damping`, and the scales. Fixed unknowns have a scale of zero."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.where(fixed, 0.0, lax.rsqrt(jnp.where(fixed | (diagonal == 0), 1.0, diagonal)))
    scaled = jnp.where(fixed[:, None] | fixed[None, :], 0.0, matrix * jnp.outer(scale, scale))
    return scaled + jnp.diag(fixed + damping), scale


class Cholesky(NamedTuple):
    """A factorised matrix.

    Attributes:
        root: R with R Rᵀ the inverse, and zero rows and columns for the fixed unknowns. It holds NaN if the
            matrix is not positive definite.
        regular: whether the matrix is positive definite by more than rounding.
    """

    root: Array
    regular: Array

    @classmethod
    def of(cls, matrix: Array, fixed: Array) -> "Cholesky":
        """Factorise `matrix` without its `fixed` rows and columns."""
        scaled, scale = _unit_diagonal(matrix, fixed, 0.0)
        inverse = _inverse_factor(scaled)
        return cls(scale[:, None] * inverse.T, jnp.all(jnp.diagonal(inverse) ** 2 < 1 / _LEAST_PIVOT))

    def solve(self, vector: Array) -> Array:
        """The solution, with zero for the fixed unknowns."""
        return self.root @ (vector @ self.root)


@one_at_a_time
def _lapack_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    solve = partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    return solve(solve(vector[:, None]), transpose_a=True)[:, 0], jnp.diagonal(lower) ** 2


def _eliminate(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination, which leaves the squared pivots of the Cholesky factor on the diagonal."""
    both, rows = jnp.hstack([matrix, vector[:, None]]), jnp.arange(len(matrix))

    def eliminate(step: Array, both: Array) -> Array:
        return both - jnp.outer(jnp.where(rows == step, 0.0, both[:, step] / both[step, step]), both[step])

    both = lax.fori_loop(0, len(matrix), eliminate, both)
    pivots = jnp.diagonal(both)
    return jnp.where(jnp.all(pivots > 0), both[:, -1] / pivots, jnp.nan), pivots


def solve_once(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Solve a system whose diagonal is of order 1, and say if it is regular.

    For one solve this is much cheaper than `Cholesky`, but it has no reverse-mode derivative. The solution
    is NaN if the matrix is not positive definite.
    """
    solution, pivots = (_eliminate if len(matrix) <= _SMALL else _lapack_solve)(matrix, vector)
    return solution, jnp.all(pivots > _LEAST_PIVOT)


def solve_scaled(matrix: Array, vector: Array, fixed: Array, damping: Array) -> tuple[Array, Array]:
    """`solve_once` in any units, with the diagonal times 1 + `damping` and zero for the fixed unknowns."""
    scaled, scale = _unit_diagonal(matrix, fixed, damping)
    solution, regular = solve_once(scaled, jnp.where(fixed, 0.0, scale * vector))
    return scale * solution, regular


def regress(columns: Sequence[Array], values: Array, weights: Array | float = 1.0) -> list[Array]:
    """Weighted least-squares coefficients along the last axis, by Gram-Schmidt: for a few columns, under any `vmap`."""

    def share(column: Array, target: Array) -> Array:
        return ratio(jnp.sum(weights * column * target, -1), jnp.sum(weights * column * column, -1))

    if not columns:
        return []
    first, *others = columns
    shares = [share(first, column) for column in (*others, values)]
    *others, values = (column - s[..., None] * first for column, s in zip((*others, values), shares, strict=True))
    rest = regress(others, values, weights)
    return [shares[-1] - sum(s * c for s, c in zip(shares, rest, strict=False)), *rest]


def apply_to_rows(function: Callable[[Array], Any], rows: Array) -> Any:
    """`vmap` over the rows, 16 at a time when there are many, to bound memory."""
    if len(rows) <= 32:
        return jax.vmap(function)(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % 16), (0, 0)))
    return jax.tree.map(lambda leaf: leaf[: len(rows)], lax.map(function, padded, batch_size=16))


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of a scalar function of a vector."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(function), x)
    return value, gradient, apply_to_rows(lambda row: linear(row)[1], jnp.eye(len(x)))
