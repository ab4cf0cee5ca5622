"""What a user gives for each term of a contract, in the form in which it is kept."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxact.errors import InputError, require_choice
from jaxact.models.base import as_float
from jaxact.models.life.labels import Labels
from jaxact.numerics.tracing import array_library, is_traced

AMOUNTS = ("annuity", "death_benefit", "premium_rate")
EXPENSES = ("initial", "renewal", "claim", "initial_share", "renewal_share")
ARROW = " -> "  # between the states of a move
DATE_ROUNDING = 1e-9  # in years
_MONTH_ROUNDING = 1e-6  # likewise


def states_in(move: str) -> tuple[str, ...]:
    """The two of "active -> dead", however it is spaced. A state's own name gives that one."""
    return tuple(state.strip() for state in move.split(ARROW.strip()))


def is_paid(amount: Any) -> bool:
    """Whether a figure, or any in a dict of them, may be other than zero for some policy."""
    parts = jax.tree.leaves(amount, callable)
    return any(callable(part) or is_traced(part) or bool(np.any(part)) for part in parts)


def pays(amount: Any) -> Any:
    """For each policy, whether a figure, or any in a dict of them, is above 0 or is a function."""
    found: Any = np.False_
    for part in jax.tree.leaves(amount, callable):
        found = found | (callable(part) or part > 0)
    return found


def is_array(value: Any) -> bool:
    return hasattr(value, "shape") and not callable(value)


def is_given(value: Any) -> Any:
    if value is None or is_traced(value):
        return np.bool_(value is not None)
    return ~np.isnan(value)


def as_figure(name: str, value: Any) -> Any:
    # NumPy stays concrete inside jit, where the term then still sets the number of steps.
    try:
        return as_float(value) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be a number or an array, not {value!r:.60}") from None


def on_its_month(years: Any) -> Any:
    """5.166667 is 62 months, at which a payment is still due. The derivative stays as it is."""
    library = array_library(years)
    with np.errstate(invalid="ignore"):
        gap = library.round(12 * years) / 12 - years
    gap = library.where(abs(gap) < _MONTH_ROUNDING, gap, 0.0)
    return library.asarray(years + (jax.lax.stop_gradient(gap) if is_traced(gap) else gap))


def as_optional(name: str, value: Any) -> Any:
    return None if value is None else as_figure(name, value)


def as_amounts(name: str, value: Any) -> Any:
    """A function of time as it is, numbers as an array, and a dict with its moves as text."""
    if isinstance(value, Mapping):
        keys = [ARROW.join(key) if isinstance(key, tuple) else str(key) for key in value]
        keys = [re.sub(r"\s*->\s*", ARROW, key) for key in keys]
        return dict(zip(keys, (as_amounts(name, part) for part in value.values()), strict=True))
    return value if callable(value) and name != "endowment" else as_figure(name, value)


def as_expenses(expenses: Any) -> dict[str, Any]:
    if not isinstance(expenses, Mapping):
        raise InputError(f"expenses must be a dict of any of {', '.join(EXPENSES)}")
    for name in expenses:
        require_choice("expense", name, EXPENSES)
    return {name: as_figure(f"{name} expense", value) for name, value in expenses.items()}


def as_labels(name: str, given: Any, rename: Callable[[Any], Any] | None = None) -> Labels | None:
    if given is None:
        return None
    labels = Labels.of(name, given)
    return labels if rename is None else labels.renamed(rename)
