"""Reading a mortality basis, and refusing one that cannot value a contract."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import DataWarning, InputError, warn
from jaxact.models.life.labels import refuse
from jaxact.models.mortality.base import MortalityModel
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.models.mortality.cells import CERTAIN_DEATH
from jaxact.numerics.tracing import array_library, is_traced, on_host
from jaxact.programs import Effort, is_staged, program

AGE_ROUNDING = 1e-9  # by which a contract may pass the ends of its basis
_RATE_ROUNDING = 1e-12  # the share by which the low basis may pass the high one
_SAMPLES = 1000  # the ages at which a basis is checked
_NOBODY_LEFT = 25  # the cumulative hazard after which a basis is not checked


def with_hazard(basis: Any, age: Array) -> tuple[Array, Array]:
    """The integrated force of mortality, and the force of mortality."""
    return jax.jvp(basis._integrated_hazard, (age,), (jnp.ones_like(age),))


def covers(basis: Any, first: Any, last: Any) -> Array:
    """Whether a basis has every age from `first` to `last`."""
    start, end = basis._age_span
    return (first >= start - AGE_ROUNDING) & (last <= end + AGE_ROUNDING)


def require_one_basis(basis: Any) -> None:
    """Refuse what is no basis, or is an array of them."""
    kind = type(basis).__name__
    if isinstance(basis, MortalityModel) and not isinstance(basis, Basis):
        raise InputError(
            f"{kind} changes over time: pass its .life_table(cohort=...) or (year=...), or for "
            "lives of many ages its .generational_table(year)"
        )
    if not isinstance(basis, Basis):
        raise InputError(f"a mortality basis is a law, an affine model or a LifeTable, not {kind}")
    if not basis._is_single:
        raise InputError(
            "a mortality basis must be one table or one set of parameters; use vmap for several"
        )


def require_ages(basis: Any, first: Any, last: Any, whose: str = "") -> None:
    """Refuse the first policy whose ages, from `first` to `last`, lie outside a basis."""
    start, end = map(float, basis._age_span)
    first, last = np.broadcast_arrays(first, last)
    refuse(
        first < start - AGE_ROUNDING,
        f"{whose}age {{:g}} is before the start of the mortality table, at {start:g}",
        first,
    )
    is_past = last > end + AGE_ROUNDING
    is_for_life = last.flat[np.argmax(is_past)] >= LAST_AGE
    reach = "for life" if is_for_life else f"to {whose}age {{:g}}"
    refuse(
        is_past,
        f"the term runs {reach}, past the end of {whose or 'the '}mortality table at {end:g}. "
        "Shorten the term, or extend the table",
        last,
    )


def refuse_ages(wrong: Any, cause: str, *values: Any) -> Any:
    """Raise `cause`, with the `values` at the first place that is `wrong`.

    Traced values cannot be refused, and the result then says whether they are all right.
    """
    if is_traced(wrong, values):
        return ~jnp.any(wrong)
    wrong, *values = np.broadcast_arrays(wrong, *values)  # type: ignore[assignment]
    if wrong.any():
        raise InputError(cause.format(*(value[wrong][0] for value in values)))
    return np.True_


def has_passed(is_allowed: Any) -> bool:
    """Whether a result of `refuse_ages` is known to be true, so that nothing need be marked."""
    return not is_traced(is_allowed) and bool(is_allowed)


def warn_if_past_the_end(year_before: Any, rates: Any, whose: str) -> None:
    """`rates` are those at the `year_before` the oldest life's age."""
    if rates[0] >= CERTAIN_DEATH:
        warn(
            f"{whose}age {year_before[0] + 1:g} is past the end of the mortality table, where q is "
            "1. Such a life is taken to die at once",
            DataWarning,
        )


def require_basis(basis: Any, first: Any, last: Any, whose: str = "") -> Any:
    """Refuse what is no single basis, does not cover the ages `first` to `last`, or is negative.

    The result is that of `refuse_ages`.
    """
    require_one_basis(basis)
    is_concrete = not (is_traced(basis, first, last) or is_staged())
    if is_concrete:
        require_ages(basis, first, last, whose)
        if basis._jumps_at_birthdays:
            year_before = np.full(_SAMPLES, np.max(first) - 1)
            warn_if_past_the_end(year_before, hazard(basis, year_before), whose)
    ages = sampled_ages(first, last)
    rates = hazard(basis, ages)
    wrong = (rates < 0) & reached(ages, rates)
    if is_concrete:
        wrong |= np.isnan(rates)
    cause = "the force of mortality is {:.3g} at age {:.1f}, and must not be negative"
    return refuse_ages(wrong, cause, rates, ages)


def is_above(low: Any, high: Any) -> Any:
    """Whether a force passes another by more than rounding."""
    return low > high * (1 + _RATE_ROUNDING)


def require_ordered(low: Any, high: Any, first: Any, last: Any) -> Any:
    """Refuse bases that cross at an age that anybody reaches, as `refuse_ages` does."""
    ages = sampled_ages(first, last)
    below, above = hazard(low, ages), hazard(high, ages)
    alive = reached(ages, below) | (ages <= array_library(first).max(first))
    cause = (
        "the mortality bases cross: at age {:.1f} the low one, {:.4g}, "
        "is above the high one, {:.4g}"
    )
    return refuse_ages(is_above(below, above) & alive, cause, ages, below, above)


@program(effort=Effort.LEAST)
def _hazard(basis: Any, ages: Array) -> Array:
    return with_hazard(basis, ages)[1]


def hazard(basis: Any, ages: Any) -> Any:
    """The force of mortality, as NumPy's array unless it is traced."""
    return on_host(_hazard(basis, ages))


def sampled_ages(first: Any, last: Any) -> Any:
    """Evenly spaced ages, from the least of `first` to the greatest of `last`."""
    library = array_library(first, last)
    start, end = library.nanmin(first), library.nanmax(last)
    return start + (end - start) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES


def reached(ages: Any, rates: Any) -> Any:
    """Which of the sampled ages, along the first axis, anybody lives to."""
    library = array_library(ages, rates)
    return library.nancumsum(rates, 0) * (ages[1] - ages[0]) < _NOBODY_LEFT
