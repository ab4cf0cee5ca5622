"""Derivatives in an age or a time at which two ends of steps coincide.

At an age of 45.5 each birthday falls on the end of a month, and the step between the two has no
length. But its length has a derivative, and which forces and basis hold in it is then left to
rounding. So a derivative is taken about a hundredth of a second away, where that step is real.

All the shifts are below `DATE_ROUNDING`, so that the same payments fall due. They differ, so that
no two ends move together, and the ages' are the largest, so that each of a life's birthdays is on
the same side of the valuation and the term. An input that is not differentiated is not shifted.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.base import with_fields
from jaxact.models.life.chains import Chain
from jaxact.models.life.contract import Contract
from jaxact.models.life.figures import DATE_ROUNDING
from jaxact.models.life.intensities import Tabled, is_constant_in_cells, is_function
from jaxact.models.life.payments import Policies
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.life.sampled import LATEST_PENSION, MONTHS, at_once_from, rates_at

# In years: towards an older life, a later valuation and a shorter term.
_SHIFTS = {"age": 4.9e-10, "second_age": 3.7e-10, "elapsed": 2.3e-10, "term": -1.3e-10}


@jax.custom_jvp
def _shifted_if_differentiated(years: Array, _shift: Array) -> Array:
    return years


@_shifted_if_differentiated.defjvp
def _shifted(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0] + primals[1], tangents[0]


def _untied(name: str, years: Any, is_reversed: Any = False) -> Any:
    if not is_traced(years):
        return years
    shift = jnp.where(is_reversed, -_SHIFTS[name], _SHIFTS[name])
    return _shifted_if_differentiated(*jnp.broadcast_arrays(years, shift))


def _has_no_older(force: Any, age: Array, term: Array) -> Any:
    """Whether a basis lacks a rate that a slightly older life would need."""
    end = age + term + DATE_ROUNDING
    if isinstance(force, Basis):
        return (end > force._age_span[1]) & (end < LAST_AGE)
    if not isinstance(force, Tabled):
        return np.False_
    known = jnp.any(force.cells.known, 2)
    next_select, last = (
        jnp.minimum(each, LAST_AGE).astype(int) for each in (age + 1 + DATE_ROUNDING, end)
    )
    return ~known[next_select, 0] | (~known[last, -1] & (end < LAST_AGE))


def _meets_a_move_at_once(force: Any, policies: Policies) -> Any:
    """In `States`. For an older life the move would come before a payment that it must follow."""
    if not (is_function(force) or is_constant_in_cells(force)):
        return np.False_
    ages = MONTHS + 1 / 24
    is_at_once = jnp.any(rates_at(force, ages) >= at_once_from(force, policies), 1)
    is_at_once &= is_function(force) | (ages < LATEST_PENSION)
    return jnp.min(jnp.where(is_at_once, MONTHS, jnp.inf)) < policies.age + policies.term + 1


def untied_policies(policies: Policies, chain: Chain) -> Policies:
    """An age goes down instead where it cannot go up."""
    times = {name: _untied(name, getattr(policies, name)) for name in ("elapsed", "term")}
    for life, name in enumerate(("age", "second_age")):
        age = getattr(policies, name)
        if not is_traced(age):
            continue
        forces = [
            force
            for basis in filter(None, (chain.low, chain.high))
            for force in ([basis[life]] if chain.lives else basis)
        ]
        bars = [_has_no_older(force, age, policies.term) for force in forces]
        bars += [_meets_a_move_at_once(force, policies) for force in forces if not chain.lives]
        times[name] = _untied(name, age, functools.reduce(jnp.logical_or, bars))
    return policies._replace(**times)


def untied_contract(contract: Contract, low: Basis, high: Basis) -> Contract:
    """Likewise for a plain one, whose steps end at birthdays only on a table."""
    age, term = contract.age, contract.term
    if not (low._jumps_at_birthdays or high._jumps_at_birthdays):
        return contract
    is_reversed = _has_no_older(low, age, term) | _has_no_older(high, age, term)
    return with_fields(contract, age=_untied("age", age, is_reversed), term=_untied("term", term))
