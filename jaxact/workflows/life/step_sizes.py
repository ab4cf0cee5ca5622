"""How many steps a year a book takes, and forces that are too large for them."""

import math
from typing import Any

import jax
import numpy as np

from jaxact.models.life import basis
from jaxact.models.life.book import Book
from jaxact.models.life.chains import Chain
from jaxact.models.life.intensities import Tabled, is_constant_in_cells
from jaxact.models.life.interest import YieldCurve
from jaxact.models.life.payments import Policies
from jaxact.models.mortality.cells import AGES, CERTAIN_DEATH
from jaxact.numerics.tracing import array_library, is_traced
from jaxact.workflows.life.sampled import (
    AgesOfLife,
    at_once_from,
    is_by_age,
    rates_at,
)

_STEPS_FOR_ONE, _STEPS_FOR_MANY = 12, 2
_MOST_HAZARD = 3.0  # of one move in one step, up to which the sums within it hold nine digits
_SMALL_HAZARD = 1.5  # of all moves in one step, up to which they hold twelve
_NEARLY_NOBODY = 12.0  # a cumulative hazard, which leaves 6 in a million
_BEFORE_BIRTHDAY = 1 / 24 / 3.0 ** np.arange(8)  # years


def _may_be_steep(chain: Chain, policies: Policies) -> bool:
    """Whether lives may reach an age at which their table's force is large, as where q is 1."""
    ages = (policies.age, policies.second_age)
    for forces in filter(None, (chain.low, chain.high)):
        for force, age in zip(forces, ages, strict=False):
            if not isinstance(force, Tabled):
                continue
            if is_traced(force, age, policies.elapsed, policies.term):
                return True
            oldest = np.max(age + (0.0 if policies.elapsed is None else policies.elapsed))
            rates = rates_at(force, np.arange(np.floor(oldest), np.max(age + policies.term)))[:, -1]
            if np.any((rates > _MOST_HAZARD) & (np.cumsum(rates) - rates < _NEARLY_NOBODY)):
                return True
    return False


def _for_constant_forces(chain: Chain, policies: Policies, curve: YieldCurve) -> int | None:
    """The steps in a year that `States` need if nothing changes within one, and else None."""
    has_functions = any(map(callable, jax.tree.leaves(policies, callable)))
    if chain.high or has_functions or is_traced(chain, curve.maturities):
        return None
    if np.any(np.asarray(curve.maturities) % 1):
        return None
    total = 0.0
    for force in chain.low:
        if is_constant_in_cells(force):
            rates = np.asarray(force.cells.force)
        elif is_by_age(force):
            return None
        else:
            rates = rates_at(force, AGES)
        total += np.max(rates, where=rates < at_once_from(force, policies), initial=0.0)
    return math.ceil(total / _SMALL_HAZARD)


def in_a_year(
    policies: Policies, chain: Chain, curve: YieldCurve, asked: int | None, is_one: bool
) -> int:
    """Every date of payment is the end of a step."""
    periods = 1 if policies.periods is None else int(np.max(policies.periods))
    if chain.lives and policies.periods is not None:
        return periods
    usual = _STEPS_FOR_ONE
    if not is_one and chain.lives and not _may_be_steep(chain, policies):
        usual = _STEPS_FOR_MANY
    elif not is_one and not chain.lives:
        needed = _for_constant_forces(chain, policies, curve)
        usual = usual if needed is None else int(np.clip(needed, _STEPS_FOR_MANY, usual))
    return periods * math.ceil((asked or usual) / periods)


def with_short_steps(book: Book, jumps: Any) -> Any:
    """The times after a birthday at which steps end: the `jumps`, and any just before the next.

    Under uniform deaths a q of 1 has the force 1 / (1 - s), which has no bound. That is exact for
    those who were in its state from the start, but needs ever shorter steps for those who enter it.
    """
    chain, (age, term) = book.chain, (book.policies.age, book.policies.term)
    if chain.lives:
        return jumps
    entered = {target for _, target in chain.moves}

    def is_steep(force: Tabled) -> bool:
        if is_traced(force, age, term):
            return True
        return bool(np.any(rates_at(force, np.arange(np.max(age + term))) > _MOST_HAZARD))

    if not any(
        isinstance(force, Tabled) and force.uniform and origin in entered and is_steep(force)
        for forces in filter(None, (chain.low, chain.high))
        for (origin, _), force in zip(chain.moves, forces, strict=True)
    ):
        return jumps
    ends = 1 - _BEFORE_BIRTHDAY
    return ends if jumps is None else array_library(jumps).append(jumps, ends)


def _is_occupied(chain: Chain, state: int, life: AgesOfLife, ages: Any) -> Any:
    """As age x policy year: until moves of no return, such as death, have left nearly nobody."""
    leaving = np.zeros((len(ages), 1))
    for (origin, target), force in zip(chain.moves, chain.low, strict=True):
        if origin == state and (target, origin) not in chain.reachable and is_by_age(force):
            leaving = leaving + rates_at(force, ages)
    library = array_library(leaving, life)
    leaving = library.where(ages[:, None] > library.max(life.first), leaving, 0.0)
    leaving = library.minimum(leaving, _NEARLY_NOBODY / (ages[1] - ages[0]) * 2)  # and not infinite
    return (library.cumsum(leaving, 0) - leaving) * (ages[1] - ages[0]) < _NEARLY_NOBODY


def require_short_steps(force: Any, book: Book, move: int, life: AgesOfLife) -> Any:
    """Refuse a force so large that a step would hide what happens within it."""
    ages = basis.sampled_ages(life.first, life.last)
    rates, counts = rates_at(force, ages), life.passes(ages)
    origin, target = book.chain.moves[move]
    if is_by_age(force):  # a law grows without end
        counts = counts & _is_occupied(book.chain, origin, life, ages)
    library = array_library(rates, counts)
    rates = library.where(counts, rates, 0.0)
    largest = library.nanmax(library.where(rates < at_once_from(force, book.policies), rates, 0.0))
    needed = library.ceil(largest / _MOST_HAZARD)
    cause = "a force of {:g} a year needs steps_per_year = {:g} or more"
    passes = basis.refuse_ages(needed > book.steps, cause, largest, needed)
    if (target, origin) in book.chain.reachable:
        highest = library.nanmax(rates)
        if isinstance(force, Tabled):
            cause = "a table's force stops at {:g} a year; give this one as a number or a function"
            passes &= basis.refuse_ages(highest >= CERTAIN_DEATH, cause, highest)
        cause = "a move that can be undone cannot have an infinite force"
        passes &= basis.refuse_ages(highest == np.inf, cause)
    return passes
