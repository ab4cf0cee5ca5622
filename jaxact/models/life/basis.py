"""Reading a mortality basis, and refusing one that cannot value a contract."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import InputError
from jaxact.models.life.labels import refuse
from jaxact.models.mortality.base import MortalityModel
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.numerics.tracing import is_traced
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


def require_basis(basis: Any, first: Any, last: Any, whose: str = "") -> None:
    """Refuse what is no single basis, or does not cover the ages from `first` to `last`."""
    require_one_basis(basis)
    if is_traced(basis, first, last) or is_staged():
        return
    require_ages(basis, first, last, whose)
    ages, rates = _sampled(basis, np.min(first), np.max(last))
    wrong = np.isnan(rates) | ((rates < 0) & _reached(ages, rates))
    if wrong.any():
        raise InputError(
            f"the force of mortality is {rates[wrong][0]:.3g} at age {ages[wrong][0]:.1f}, "
            "and must not be negative"
        )


def require_ordered(low: Any, high: Any, first: Any, last: Any) -> None:
    """Refuse bases that cross at an age that anybody reaches."""
    if is_traced(low, high, first, last) or is_staged():
        return
    ages, below = _sampled(low, np.min(first), np.max(last))
    _, above = _sampled(high, np.min(first), np.max(last))
    alive = _reached(ages, below) | (ages <= np.max(first))
    wrong = (below > above * (1 + _RATE_ROUNDING)) & alive
    if wrong.any():
        at = np.argmax(wrong)
        raise InputError(
            f"the mortality bases cross: at age {ages[at]:.1f} the low one, {below[at]:.4g}, "
            f"is above the high one, {above[at]:.4g}"
        )


@program(effort=Effort.LEAST)
def _hazard(basis: Any, ages: Array) -> Array:
    return with_hazard(basis, ages)[1]


def _sampled(basis: Any, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced ages, and the force of mortality at each."""
    ages = first + (last - first) * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    return ages, np.asarray(_hazard(basis, ages))


def _reached(ages: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Which of the sampled ages anybody lives to."""
    return np.cumsum(rates) * (ages[1] - ages[0]) < _NOBODY_LEFT
