"""Refusing a model's concrete parameters where they are out of range."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxact.errors import InputError
from jaxact.numerics.tracing import is_traced

_ROUNDING = 1e-9
_ROWS_TO_BLAME = 3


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
