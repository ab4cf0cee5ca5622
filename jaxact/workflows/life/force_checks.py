"""Forces that are negative, that cross, or that are too large for the steps.

Each check refuses concrete forces. Of traced ones it says whether they pass.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxact.errors import InputError, about
from jaxact.models.life import basis
from jaxact.models.life.chains import Chain
from jaxact.models.life.contract import ARROW, Yearly
from jaxact.models.life.intensities import Tabled
from jaxact.models.life.payments import Policies
from jaxact.models.life.steps import Book
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.models.mortality.cells import AGES, CERTAIN_DEATH, Cells
from jaxact.numerics.tracing import array_library, is_traced, on_host
from jaxact.workflows.life.lacking import SECOND

_MOST_HAZARD = 3.0  # of one move in one step, up to which the sums within it hold nine digits
_NEARLY_NOBODY = 12.0  # a cumulative hazard, which leaves 6 in a million
_POLICY_YEARS = np.arange(LAST_AGE)


class _Life(NamedTuple):
    """For each policy: the age at its start, and the first and the last age that are valued."""

    start: Any
    first: Any
    last: Any

    def passes(self, ages: Any) -> Any:
        """As age x policy year: whether the policies' starts and terms allow the two together."""
        library = array_library(self, ages)
        years = _POLICY_YEARS[None]
        starts = ages[:, None] - years
        is_start = (starts >= library.min(self.start)) & (starts < library.max(self.start) + 1)
        has_begun = library.min(self.first - self.start) < years + 1
        return is_start & has_begun & (library.max(self.last - self.start) > years)


def _life(book: Book, source: int, from_start: bool) -> _Life:
    """Past the last age, a force is not checked."""
    start = book.age_for(source)
    first = start if from_start else start + book.begin
    library = array_library(first, book.policies.term)
    last = library.maximum(library.minimum(start + book.policies.term, LAST_AGE), first)
    return _Life(start, first, last)


def _rates(force: Any, ages: Any) -> Any:
    """Any force as age x policy year, where a length of one stands for all."""
    if isinstance(force, Tabled):  # in the year of the valuation
        cells = on_host(force.cells.force)
        library = array_library(cells, ages)
        durations = np.minimum(_POLICY_YEARS, cells.shape[1] - 1).astype(int)
        rows = library.minimum(ages, len(cells) - 1).astype(int)
        return library.asarray(cells)[rows[:, None], durations[None], cells.shape[2] // 2]
    if isinstance(force, Basis):
        return basis.hazard(force, ages)[:, None]
    if isinstance(force, Yearly):
        amounts = on_host(force.amounts)
        return amounts[np.minimum(_POLICY_YEARS, len(amounts) - 1).astype(int)][None]
    try:
        rates = jax.vmap(force)(jnp.asarray(ages)) if callable(force) else force
    except jax.errors.JAXTypeError:
        raise InputError(
            "write a force's function with jax.numpy, not with NumPy or math, and with jnp.where "
            "in place of if"
        ) from None
    return on_host(rates).reshape(-1, 1)


def may_be_steep(chain: Chain, policies: Policies) -> bool:
    """Whether lives may reach an age at which their table's force is large, as where q is 1."""
    ages = (policies.age, policies.second_age)
    for forces in filter(None, (chain.low, chain.high)):
        for force, age in zip(forces, ages, strict=False):
            if not isinstance(force, Tabled):
                continue
            if is_traced(force, age, policies.elapsed, policies.term):
                return True
            oldest = np.max(age + (0.0 if policies.elapsed is None else policies.elapsed))
            rates = _rates(force, np.arange(np.floor(oldest), np.max(age + policies.term)))[:, -1]
            if np.any((rates > _MOST_HAZARD) & (np.cumsum(rates) - rates < _NEARLY_NOBODY)):
                return True
    return False


def _require_ordered_cells(low: Cells, high: Cells, life: _Life) -> Any:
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


def _require_ordered_bases(low: Basis, high: Basis, life: _Life) -> Any:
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


def _require_ordered(low: Any, high: Any, life: _Life) -> Any:
    """Of two forces of which at most one is a mortality basis."""
    ages = basis.sampled_ages(life.first, life.last)
    below, above = _rates(low, ages), _rates(high, ages)
    wrong = life.passes(ages) & basis.is_above(below, above)
    if isinstance(high, Tabled):  # which is zero where it has no rate
        wrong &= above > 0
    cause = "the bases cross: the low force, {:g}, is above the high one, {:g}, at age {:.1f}"
    return basis.refuse_ages(wrong, cause, below, above, ages[:, None])


def _is_occupied(chain: Chain, state: int, life: _Life, ages: Any) -> Any:
    """As age x policy year: until moves of no return, such as death, have left nearly nobody."""
    leaving = np.zeros((len(ages), 1))
    for (origin, target), force in zip(chain.moves, chain.low, strict=True):
        if origin == state and (target, origin) not in chain.reachable and _is_by_age(force):
            leaving = leaving + _rates(force, ages)
    library = array_library(leaving, life)
    leaving = library.where(ages[:, None] > library.max(life.first), leaving, 0.0)
    return (library.cumsum(leaving, 0) - leaving) * (ages[1] - ages[0]) < _NEARLY_NOBODY


def _is_by_age(force: Any) -> bool:
    return not (isinstance(force, Yearly) or hasattr(force, "dtype"))


def _require_short_steps(force: Any, book: Book, move: int, life: _Life) -> Any:
    """Refuse a force so large that a step would hide what happens within it."""
    ages = basis.sampled_ages(life.first, life.last)
    rates, counts = _rates(force, ages), life.passes(ages)
    origin, target = book.chain.moves[move]
    if _is_by_age(force):  # a law grows without end
        counts = counts & _is_occupied(book.chain, origin, life, ages)
    library = array_library(rates, counts)
    largest = library.nanmax(library.where(counts, rates, 0.0))
    needed = library.ceil(largest / _MOST_HAZARD)
    cause = "a force of {:g} a year needs steps_per_year = {:g} or more"
    passes = basis.refuse_ages(needed > book.steps, cause, largest, needed)
    if isinstance(force, Tabled) and (target, origin) in book.chain.reachable:
        cause = "a table's force stops at {:g} a year; give this one as a number or a function"
        passes &= basis.refuse_ages(largest >= CERTAIN_DEATH, cause, largest)
    return passes


def _require_source(book: Book, source: int, given: tuple[Any, Any], from_start: bool) -> Any:
    """One life, or one move. A table's ages are checked cell by cell, as policies are valued."""
    chain, life = book.chain, _life(book, source, from_start)
    forces = [each[source] for each in (chain.low, chain.high) if each]
    whose = SECOND * (chain.lives == 2 and source == 1)
    passes = np.True_
    for force in forces:
        if isinstance(force, Basis):
            passes &= basis.require_basis(force, life.first, life.last, whose)
        if chain.lives and isinstance(force, Tabled) and not is_traced(force, life):
            year_before = np.maximum(np.max(life.first, keepdims=True).ravel() - 1, 0)
            basis.warn_if_past_the_end(year_before, _rates(force, year_before)[:, -1], whose)
        if not chain.lives:
            passes &= _require_short_steps(force, book, source, life)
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
