"""Parameters that are out of range: concrete ones are refused, and traced ones become NaN."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import InputError
from jaxact.numerics.linalg import semidefinite_factor
from jaxact.numerics.tracing import is_traced, nan_outside, nan_unless

_ROUNDING = 1e-9
_ROWS_TO_BLAME = 3
_FACTOR_ROUNDING = 1e-5  # of a correlation that is rebuilt from a nearly singular factor


def require(owner: Any, name: str, value: Any, test: Callable[[Any], Any], wanted: str) -> None:
    """Refuse a concrete parameter that fails a test. Its `owner` is an object or a class."""
    if not is_traced(value) and not np.all(test(np.asarray(value))):
        cls = owner if isinstance(owner, type) else type(owner)
        raise InputError(f"the {name} of {cls.__name__} must be {wanted}, not {np.asarray(value)}")


def require_amount(owner: Any, **values: Any) -> None:
    for name, value in values.items():
        require(owner, name, value, lambda x: (x >= 0) & np.isfinite(x), "zero or more")


def require_positive(owner: Any, **values: Any) -> None:
    for name, value in values.items():
        require(owner, name, value, lambda x: (x > 0) & np.isfinite(x), "positive")


def mark(module: Any, name: str, is_valid: Callable[[Any], Any]) -> None:
    """While a traced module is being built, make a field NaN where it fails a test."""
    value = getattr(module, name)
    if value is not None and is_traced(module):
        object.__setattr__(module, name, nan_unless(is_valid(value), value))


def mark_outside(module: Any, *names: str, least: float = 0.0, most: float = np.inf) -> None:
    """Likewise traced fields that are out of range. Its ends stay, as they may be true limits."""
    for name in names:
        value = nan_outside(getattr(module, name), least, most + _ROUNDING)
        object.__setattr__(module, name, value)


def is_correlation(matrix: Array) -> Array:
    """The test of `require_correlation`, for a traced matrix: whether a factor rebuilds it.

    Rounding can leave an eigenvalue just below zero, and then only a matrix with a slightly larger
    diagonal has an accurate factor.
    """
    matrix = lax.stop_gradient(matrix)

    def is_rebuilt_from(source: Array) -> Array:
        factor = semidefinite_factor(source)
        return jnp.all(jnp.abs(factor @ factor.T - matrix) < _FACTOR_ROUNDING)

    lifted = (matrix + matrix.T) / 2 + 2 * _ROUNDING * jnp.eye(len(matrix))
    has_unit_diagonal = jnp.all(jnp.abs(jnp.diagonal(matrix) - 1) < _FACTOR_ROUNDING)
    return has_unit_diagonal & (is_rebuilt_from(matrix) | is_rebuilt_from(lifted))


def require_correlation(correlation: Any, count: int, of: str) -> None:
    """Refuse what is no correlation matrix for `count` things, which `of` names."""
    try:
        matrix = np.asarray(correlation, float)
    except ValueError:
        raise InputError(
            f"the correlation matrix must be {count} x {count}, but its rows differ in length"
        ) from None
    if matrix.shape != (count, count):
        size = " x ".join(map(str, matrix.shape))
        raise InputError(
            f"the correlation matrix is {size}, but {count} {of} need one of size {count} x {count}"
        )
    for wrong, cause in (
        (~(np.abs(matrix) <= 1 + _ROUNDING), "has a value outside -1 to 1"),
        (np.diag(np.abs(np.diagonal(matrix) - 1) > _ROUNDING), "does not have 1 on its diagonal"),
        (np.abs(matrix - matrix.T) > _ROUNDING, "is not symmetric"),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0] + 1
            raise InputError(f"the correlation matrix {cause}: see row {row}, column {column}")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING:
        heaviest = np.argsort(-np.abs(vectors[:, 0]))[:_ROWS_TO_BLAME]
        rows = ", ".join(map(str, np.sort(heaviest) + 1))
        raise InputError(
            "the correlation matrix is not positive semi-definite: its least eigenvalue is "
            f"{values[0]:.3g}, so some portfolio would have a negative variance. The conflict is "
            f"mostly between rows {rows}"
        )
