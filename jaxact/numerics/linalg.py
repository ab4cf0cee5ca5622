"""Symmetric positive definite systems with some unknowns fixed, whatever the unknowns' units.

On the CPU no LAPACK routine may be called on a batch of matrices. Such a call hands its batch to
XLA's thread pool and blocks a thread of that pool while it waits, so as many calls at once as there
are cores hang the process. `one_at_a_time` turns a `vmap` of a routine into a loop there.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxact.numerics.special import ratio, root

# With a unit diagonal, a squared pivot is the share of a parameter's information that the others
# leave it.
LEAST_PIVOT = 1e-11
_ZERO_PIVOT = 1e-12  # of a semidefinite matrix, relative to its diagonal
_SMALL = 16  # up to this size, elimination over a whole batch beats a call to LAPACK per matrix
_ROWS_AT_ONCE = 16


def _by_platform(looped: Callable[..., Any], batched: Callable[..., Any]) -> Callable[..., Any]:
    """One function in two forms. Each level of `vmap` maps both, and the compiler keeps one."""

    @custom_vmap
    def chosen(*arguments: Any) -> Any:
        if looped is batched:
            return looped(*arguments)
        return lax.platform_dependent(*arguments, cpu=looped, default=batched)

    @chosen.def_vmap
    def over_members(_: int, is_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = tuple(jax.tree.map(lambda has_members: 0 if has_members else None, is_batched))
        in_turn = jax.vmap(sequential_vmap(looped), axes)
        results = _by_platform(in_turn, jax.vmap(batched, axes))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return chosen


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, a loop over the members on the CPU, and one batched call on other devices."""
    return _by_platform(function, function)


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
    """The matrix scaled to a diagonal of 1 + `damping`, and the scales: zero where fixed."""
    diagonal = jnp.abs(jnp.diagonal(matrix))
    divisor = jnp.where(fixed | (diagonal == 0), 1.0, diagonal)
    scale = jnp.where(fixed, 0.0, lax.rsqrt(divisor))
    scaled = jnp.where(fixed[:, None] | fixed[None, :], 0.0, matrix * jnp.outer(scale, scale))
    return scaled + jnp.diag(fixed + damping), scale


class Cholesky(NamedTuple):
    """A factorised matrix.

    Attributes:
        root: R with R Rᵀ the inverse, and zero rows and columns for the fixed unknowns. It holds
            NaN if the matrix is not positive definite.
        regular: whether the matrix is positive definite by more than rounding.
    """

    root: Array
    regular: Array

    @classmethod
    def of(cls, matrix: Array, fixed: Array) -> "Cholesky":
        """Factorise `matrix` without its `fixed` rows and columns."""
        scaled, scale = _unit_diagonal(matrix, fixed, 0.0)
        inverse = _inverse_factor(scaled)
        regular = jnp.all(jnp.diagonal(inverse) ** 2 < 1 / LEAST_PIVOT)
        return cls(scale[:, None] * inverse.T, regular)

    def solve(self, vector: Array) -> Array:
        """The solution, with zero for the fixed unknowns."""
        return self.root @ (vector @ self.root)


@one_at_a_time
def _lapack_solve(matrix: Array, vector: Array) -> tuple[Array, Array]:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    solve = partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    forward = solve(vector[:, None])
    return solve(forward, transpose_a=True)[:, 0], jnp.diagonal(lower) ** 2


def _eliminate(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination, which leaves Cholesky's squared pivots on the diagonal."""
    rows = jnp.arange(len(matrix))

    def clear_column(step: Array, augmented: Array) -> Array:
        multiples = jnp.where(rows == step, 0.0, augmented[:, step] / augmented[step, step])
        return augmented - jnp.outer(multiples, augmented[step])

    reduced = lax.fori_loop(0, len(matrix), clear_column, jnp.hstack([matrix, vector[:, None]]))
    pivots = jnp.diagonal(reduced)
    return jnp.where(jnp.all(pivots > 0), reduced[:, -1] / pivots, jnp.nan), pivots


def solve_once(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """Solve a system whose diagonal is of order 1, and say if it is regular.

    For one solve this is much cheaper than `Cholesky`, but it has no reverse-mode derivative. The
    solution is NaN if the matrix is not positive definite.
    """
    solve = _eliminate if len(matrix) <= _SMALL else _lapack_solve
    solution, pivots = solve(matrix, vector)
    return solution, jnp.all(pivots > LEAST_PIVOT)


def solve_scaled(matrix: Array, vector: Array, fixed: Array, damping: Array) -> tuple[Array, Array]:
    """`solve_once` in any units, with the diagonal times 1 + `damping`. Fixed unknowns get zero."""
    scaled, scale = _unit_diagonal(matrix, fixed, damping)
    solution, regular = solve_once(scaled, jnp.where(fixed, 0.0, scale * vector))
    return scale * solution, regular


def semidefinite_factor(matrix: Array) -> Array:
    """Cholesky's factor of a small matrix, under any `vmap`, with zero columns where singular."""

    def column(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        pivot = jnp.where(pivot > _ZERO_PIVOT * matrix[index, index], pivot, 0.0)
        found = ratio(rest[index], root(pivot))
        return rest - jnp.outer(found, found), found

    return lax.scan(column, matrix, jnp.arange(len(matrix)))[1].T


@jax.custom_jvp
def inverse_and_log_determinant(matrix: Array) -> tuple[Array, Array]:
    """Of a positive definite matrix."""
    if len(matrix) > _SMALL:
        factor = _lapack_inverse_factor(matrix)
        return factor.T @ factor, -2 * jnp.sum(jnp.log(jnp.diagonal(factor)))

    def sweep(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        here = jnp.arange(len(matrix)) == index
        edge = jnp.where(here, -1.0, rest[index])
        others = jnp.where(here[:, None] | here[None], 0.0, rest)
        return others - jnp.outer(edge, edge) / pivot, pivot

    swept, pivots = lax.scan(sweep, matrix, jnp.arange(len(matrix)))
    return -swept, jnp.sum(jnp.log(pivots))


@inverse_and_log_determinant.defjvp
def _inverse_tangent(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹, and d log det A = tr(A⁻¹ dA)."""
    (change,) = tangents
    inverse, log_determinant = inverse_and_log_determinant(*primals)
    return (inverse, log_determinant), (-inverse @ change @ inverse, jnp.sum(inverse * change))


@jax.custom_jvp
def symmetric_eigen(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors. The derivative needs distinct eigenvalues."""
    return one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(matrix)


@symmetric_eigen.defjvp
def _eigen_tangent(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """With T = Vᵀ dA V, dλⱼ = Tⱼⱼ and dvⱼ = Σ vᵢ Tᵢⱼ/(λⱼ - λᵢ) over i ≠ j."""
    values, vectors = symmetric_eigen(*primals)
    turned = vectors.T @ tangents[0] @ vectors
    inverse_gaps = ratio(1.0, values[None] - values[:, None])
    return (values, vectors), (jnp.diagonal(turned), vectors @ (inverse_gaps * turned))


def regress(columns: Sequence[Array], values: Array, weights: Array | float = 1.0) -> list[Array]:
    """Weighted least-squares coefficients along the last axis, for a few columns, under any `vmap`.

    By Gram-Schmidt: the first column is taken out of the others and of the values, and what remains
    is regressed likewise.
    """
    if not columns:
        return []
    first, *others = columns

    def slope_on_first(target: Array) -> Array:
        return ratio(jnp.sum(weights * first * target, -1), jnp.sum(weights * first * first, -1))

    def without_first(target: Array, slope: Array) -> Array:
        return target - slope[..., None] * first

    slopes = [slope_on_first(column) for column in others]
    value_slope = slope_on_first(values)
    remainders = list(map(without_first, others, slopes))
    rest = regress(remainders, without_first(values, value_slope), weights)
    explained = sum(slope * coefficient for slope, coefficient in zip(slopes, rest, strict=True))
    return [value_slope - explained, *rest]


def apply_to_rows(function: Callable[[Array], Any], rows: Array) -> Any:
    """`vmap` over the rows, 16 at a time when there are many, to bound memory."""
    if len(rows) <= 2 * _ROWS_AT_ONCE:
        return jax.vmap(function)(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % _ROWS_AT_ONCE), (0, 0)))
    results = lax.map(function, padded, batch_size=_ROWS_AT_ONCE)
    return jax.tree.map(lambda leaf: leaf[: len(rows)], results)


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of a scalar function of a vector."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(function), x)
    return value, gradient, apply_to_rows(lambda row: linear(row)[1], jnp.eye(len(x)))
