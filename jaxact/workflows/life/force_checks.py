"""Forces that are negative, that cross, or that may not do what their user means.

Each check refuses concrete forces. Of traced ones it says whether they pass.
"""

import functools
from typing import Any

import numpy as np

from jaxact.errors import DataWarning, about, warn
from jaxact.models.life import basis
from jaxact.models.life.book import Book
from jaxact.models.life.figures import ARROW, DATE_ROUNDING
from jaxact.models.life.intensities import Tabled, is_function
from jaxact.models.mortality.basis import Basis
from jaxact.models.mortality.cells import AGES, CERTAIN_DEATH, Cells
from jaxact.numerics.tracing import array_library, is_traced, on_host
from jaxact.workflows.life.lacking import SECOND
from jaxact.workflows.life.sampled import (
    LATEST_PENSION,
    MONTHS,
    AgesOfLife,
    ages_of_life,
    at_once_from,
    rates_at,
)
from jaxact.workflows.life.step_sizes import require_short_steps


def _require_ordered_cells(low: Cells, high: Cells, life: AgesOfLife) -> Any:
    """In every duration, in the year of the valuation and all later ones."""
    if low.force.shape != high.force.shape:
        return np.True_
    years = slice(low.force.shape[2] // 2, None)
    grids = on_host((low.force, high.force, low.known, high.known))
    below, above, low_known, high_known = (grid[:, :, years] for grid in grids)
    library, ages = array_library(life), AGES[:, None, None]
    is_valued = (ages + 1 > library.min(life.first)) & (ages < library.max(life.last))
    wrong = is_valued & low_known & high_known & basis.is_above(below, above)
    cause = (
        "the mortality bases cross at age {:g}, in a select or a future year: the low one is above "
        "the high one"
    )
    return basis.refuse_ages(wrong, cause, ages)


def _require_ordered_bases(low: Basis, high: Basis, life: AgesOfLife) -> Any:
    """At the ages that both have."""
    starts, ends = zip(*on_host((low._age_span, high._age_span)), strict=True)
    library = array_library(life, starts, ends)
    start = functools.reduce(library.maximum, starts, library.min(life.first))
    end = functools.reduce(library.minimum, ends, library.max(life.last))
    if library is np and start >= end:
        return np.True_
    are_ordered = basis.require_ordered(low, high, start, end)
    if low._by_age_alone or high._by_age_alone:
        return are_ordered
    return are_ordered & _require_ordered_cells(low._cells(), high._cells(), life)


def _require_ordered(low: Any, high: Any, life: AgesOfLife) -> Any:
    """Of two forces of which at most one is a mortality basis."""
    ages = basis.sampled_ages(life.first, life.last)
    below, above = rates_at(low, ages), rates_at(high, ages)
    wrong = life.passes(ages) & basis.is_above(below, above)
    if isinstance(high, Tabled):  # which is zero where it has no rate
        wrong &= above > 0
    cause = "the bases cross: the low force, {:g}, is above the high one, {:g}, at age {:.1f}"
    passes = basis.refuse_ages(wrong, cause, below, above, ages[:, None])
    wrong = life.passes(ages) & (above == np.inf) & (below < np.inf)
    cause = "the high force is infinite at age {:.1f}, and the low one must then be so too"
    return passes & basis.refuse_ages(wrong, cause, ages[:, None])


def _warn_of_a_move_on_a_date(force: Any, book: Book, move: int, life: AgesOfLife) -> None:
    """Of a table that sends all into a pension at one age, on whose birthday a payment is due."""
    policies, name = book.policies, book.chain.names[book.chain.moves[move][1]]
    if at_once_from(force, policies) == np.inf or name not in (policies.annuity or {}):
        return
    if is_traced(force, life):
        return
    rates = rates_at(force, AGES[:LATEST_PENSION])[:, -1]
    age = np.argmax(rates >= CERTAIN_DEATH)
    periods = (age - life.start) * policies.periods
    is_due = (np.abs(periods - np.round(periods)) < DATE_ROUNDING) & (life.first <= age)
    if rates[age] >= CERTAIN_DEATH and np.any(is_due & (age < life.last)):
        warn(
            f"those who move to {name!r} by the q of 1 at age {age} do so just after the payments "
            "that are due on that birthday. For a move before them, give the force as a function "
            f"that is infinite from then, such as lambda age: jnp.where(age < {age}, 0.0, jnp.inf)",
            DataWarning,
        )


def _warn_of_a_move_at_the_term(force: Any, book: Book, move: int) -> None:
    """Of a lump sum that is missed, as the term ends at the age from which all make its move."""
    policies = book.policies
    origin, target = (book.chain.names[state] for state in book.chain.moves[move])
    if not is_function(force) or not {target, origin + ARROW + target} & {
        *(policies.lump_sums or ())
    }:
        return
    if is_traced(policies.age, policies.term):
        return
    ends = np.unique(policies.age + policies.term)
    before, after = (rates_at(force, ends + side * DATE_ROUNDING)[:, 0] for side in (-1, 1))
    if not is_traced(after) and np.any((after == np.inf) & (before < np.inf)):
        age = ends[np.argmax((after == np.inf) & (before < np.inf))]
        warn(
            f"the term ends at age {age:g}, just before all move to {target!r}, so that move's "
            f"lump sum is not paid then. Give it also as an endowment in {origin!r}",
            DataWarning,
        )


def _require_a_span_of_ages(force: Any, life: AgesOfLife) -> Any:
    """A force that is infinite at one age alone, as with `age == 65`, would move nobody."""
    if not is_function(force):
        return np.True_
    around = np.add.outer([-DATE_ROUNDING, 0, DATE_ROUNDING], MONTHS)
    before, at, after = rates_at(force, around.ravel()).reshape(3, -1)
    library = array_library(life)
    is_valued = (library.min(life.first) <= MONTHS) & (library.max(life.last) >= MONTHS)
    cause = "the force is infinite at age {:g} alone. Make it so from then on, with age >= {:g}"
    is_point = (at == np.inf) & (before < np.inf) & (after < np.inf)
    return basis.refuse_ages(is_point & is_valued, cause, MONTHS, MONTHS)


def _require_source(book: Book, source: int, given: tuple[Any, Any], from_start: bool) -> Any:
    """One life, or one move. A table's ages are checked cell by cell, as policies are valued."""
    chain, life = book.chain, ages_of_life(book, source, from_start)
    forces = [each[source] for each in (chain.low, chain.high) if each]
    whose = SECOND * (chain.lives == 2 and source == 1)
    passes = np.True_
    for force in forces:
        if isinstance(force, Basis):
            passes &= basis.require_basis(force, life.first, life.last, whose)
        if chain.lives and isinstance(force, Tabled) and not is_traced(force, life):
            year_before = np.maximum(np.max(life.first, keepdims=True).ravel() - 1, 0)
            basis.warn_if_past_the_end(year_before, rates_at(force, year_before)[:, -1], whose)
        if not chain.lives:
            passes &= require_short_steps(force, book, source, life)
            passes &= _require_a_span_of_ages(force, life)
            _warn_of_a_move_on_a_date(force, book, source, life)
            _warn_of_a_move_at_the_term(force, book, source)
    if all(isinstance(each, Basis) for each in given):
        return passes & _require_ordered_bases(*given, life)
    return passes if given[1] is None else passes & _require_ordered(forces[0], forces[1], life)


def require_forces(book: Book, pairs: list[tuple[Any, Any]], from_start: bool) -> Any:
    """`pairs` are the low and high bases from which the book's chain was made.

    A level premium is set `from_start`, so that the years before the valuation count too.
    """
    chain, passes = book.chain, np.True_
    if chain.lives:
        for source, pair in enumerate(pairs):
            passes &= _require_source(book, source, pair, from_start)
        return passes
    low, high = pairs[0]
    for source, (origin, target) in enumerate(chain.moves):
        pair = low.forces[source], high and high.forces[source]
        with about(chain.names[origin] + ARROW + chain.names[target]):
            passes &= _require_source(book, source, pair, from_start)
    return passes
