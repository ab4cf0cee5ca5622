"""Each policy's mortality bases or `States`, as a chain, and what may be wrong with them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.tables.vocabulary import same_label
from jaxact.data.tables.words import quoted
from jaxact.errors import InputError, about, spans
from jaxact.models.life import basis, intensities
from jaxact.models.life.chains import Chain
from jaxact.models.life.contract import ARROW, Contract, Yearly
from jaxact.models.life.intensities import Clock, Tabled
from jaxact.models.life.labels import Labels, refuse
from jaxact.models.life.payments import Policies
from jaxact.models.life.states import States
from jaxact.models.life.steps import Book
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.models.mortality.cells import Cells
from jaxact.numerics.tracing import is_traced
from jaxact.programs import is_staged
from jaxact.workflows.life.policies import as_pytree

_SECOND = "the second life's "
_MOST_HAZARD = 3.0  # of one move in one step, up to which the sums within it hold nine digits
_RATE_ROUNDING = 1e-12
Pair = tuple[Any, Any]  # a low basis, and a high one or None


class Choice(NamedTuple):
    """Pairs of bases, and each policy's place among them."""

    pairs: list[Pair]
    codes: np.ndarray

    @property
    def states(self) -> States | None:
        """The first, if the bases are such."""
        given = [each for pair in self.pairs for each in pair if each is not None]
        if not any(isinstance(each, States) for each in given):
            return None
        shapes = {(getattr(each, "names", None), getattr(each, "moves", None)) for each in given}
        if len(shapes) > 1:
            raise InputError("all the bases must be States with the same moves, in the same order")
        return given[0]


def _choice(name: str, labels: Labels | None, low: Any, high: Any, needed: Any) -> Choice:
    """`needed` says which policies have this life."""
    named = [each for each in (low, high) if isinstance(each, Mapping)]
    if not named:
        return Choice([(low, high)], np.zeros((), int))
    by_label = [{same_label(key): value for key, value in each.items()} for each in named]
    names = list(by_label[0])
    if not names or len(names) < len(named[0]) or by_label[-1].keys() != by_label[0].keys():
        raise InputError("the low and the high bases need the same labels, each of them once")
    choices = quoted(named[0])
    labels = labels or Labels.of(name, "")
    known = labels.numbers(lambda label: same_label(label) in names) > 0
    is_empty = labels.numbers(lambda label: label in (None, "")) > 0
    refuse(needed & is_empty, f"the bases are by label, so give the {name}: one of {choices}")
    texts = np.array(list(map(str, labels.names)), object)[labels.codes]
    cause = f"the {name} {{!r}} has no basis; there is one for " + choices.replace(
        "{", "{{"
    ).replace("}", "}}")
    refuse(needed & ~known, cause, texts)
    places = labels.numbers(
        lambda label: names.index(same_label(label)) if same_label(label) in names else 0
    )
    lows = by_label[0] if isinstance(low, Mapping) else dict.fromkeys(names, low)
    highs = by_label[-1] if isinstance(high, Mapping) else dict.fromkeys(names, high)
    return Choice([(lows[key], highs[key]) for key in names], (places * needed).astype(int))


def choices(contract: Contract, low: Any, high: Any, second: Any) -> tuple[Choice, Choice]:
    """Of the first life and of the second, whose bases are the first's unless `second` is given."""
    on_two_lives = contract._on_two_lives
    if second is None:
        second = (low, high)
    elif not on_two_lives.any():
        raise InputError("second_mortality applies to a second life, and there is none")
    second_low, second_high = second if isinstance(second, tuple) else (second, None)
    for name, bases in (("sex", (low, high)), ("second_sex", (second_low, second_high))):
        labels = getattr(contract, name)
        has_several = labels is not None and len({same_label(n) for n in labels.names if n}) > 1
        if has_several and not any(isinstance(each, Mapping) for each in bases):
            raise InputError(
                f"the policies differ in {name}, so give a dict of bases by its labels"
            )
    return (
        _choice("sex", contract.sex, low, high, np.True_),
        _choice("second_sex", contract.second_sex, second_low, second_high, on_two_lives),
    )


def _force(given: Any, first: Any, last: Any, whose: str, uniform: bool, on_dates: bool) -> Any:
    """A table's ages are checked cell by cell, as the policies are valued."""
    if isinstance(given, Basis) and given._jumps_at_birthdays:
        basis.require_one_basis(given)
        ages = getattr(given, "ages", np.zeros(()))
        if not is_traced(ages) and np.any(np.asarray(ages) % 1):
            raise InputError("this contract needs a table whose rates change at whole ages only")
        return Tabled(given._cells(), uniform, on_dates)
    basis.require_basis(given, first, last, whose)
    return given


def _require_ordered(low: Any, high: Any, first: Any, last: Any) -> None:
    if is_traced(low, high, first, last) or is_staged():
        return
    if isinstance(low, Basis) and isinstance(high, Basis):
        start = max(np.min(first), float(low._age_span[0]), float(high._age_span[0]))
        end = min(np.max(last), float(low._age_span[1]), float(high._age_span[1]))
        if start < end:
            basis.require_ordered(low, high, start, end)
        if not (low._by_age_alone or high._by_age_alone):
            _require_ordered_cells(low._cells(), high._cells(), np.min(first), np.max(last))
    elif (
        not (callable(low) or callable(high))
        and not isinstance(low, Basis)
        and not isinstance(high, Basis)
        and low > high
    ):
        raise InputError(
            f"the bases cross: the low force, {low:g}, is above the high one, {high:g}"
        )


def _require_ordered_cells(low: Cells, high: Cells, first: float, last: float) -> None:
    """In every duration, in the year of the valuation and all later ones."""
    if low.force.shape == high.force.shape:
        ages, years = slice(int(first), math.ceil(last)), slice(low.force.shape[2] // 2, None)
        below, above, both = (
            np.asarray(grid)[ages, :, years]
            for grid in (low.force, high.force, np.asarray(low.known) & np.asarray(high.known))
        )
        wrong = np.argwhere(both & (below > above * (1 + _RATE_ROUNDING)))
        if wrong.size:
            raise InputError(
                f"the mortality bases cross at age {int(first) + wrong[0, 0]}, in a select or a "
                "future year: the low one is above the high one"
            )


def _ages(policies: Policies, age: Any) -> tuple[Any, Any]:
    """From the valuation to the term. Past the last age, a life's basis is not checked."""
    first = age if policies.elapsed is None else age + policies.elapsed
    last = age + policies.term
    return first, last if is_traced(first, last) else np.maximum(np.minimum(last, LAST_AGE), first)


def _chain_of_states(low: States, high: States | None, policies: Policies, uniform: bool) -> Chain:
    ages = _ages(policies, policies.age)

    def forces(states: States) -> tuple[Any, ...]:
        return tuple(
            _force(force, *ages, "", uniform, False)
            if isinstance(force, Basis) or not (callable(force) or hasattr(force, "dtype"))
            else as_pytree(force)
            for force in states.forces
        )

    chain = Chain(
        forces(low),
        forces(high) if high else None,
        low.names,
        low.moves,
        tuple(range(len(low.moves))),
        0,
    )
    for (i, j), *pair in zip(low.moves, low.forces, high.forces if high else (), strict=False):
        with about(low.names[i] + ARROW + low.names[j]):
            _require_ordered(pair[0], pair[1], *ages)
    return chain


def _chain_of_lives(pairs: list[Pair], policies: Policies, uniform: bool) -> Chain:
    on_dates = policies.periods is not None
    lows, highs = [], []
    lives = zip(pairs, (policies.age, policies.second_age), ("", _SECOND), strict=False)
    for (low, high), age, whose in lives:
        ages = _ages(policies, age)
        lows.append(_force(low, *ages, whose, uniform, on_dates))
        highs.append(lows[-1] if high is None else _force(high, *ages, whose, uniform, on_dates))
        if high is not None:
            _require_ordered(low, high, *ages)
    has_two_bases = any(high is not None for _, high in pairs)
    return Chain.of_lives(tuple(lows), tuple(highs) if has_two_bases else None)


def chain_of(pairs: list[Pair], policies: Policies, uniform: bool) -> Chain:
    """From each life's pair of bases, or from one pair of `States`."""
    if isinstance(pairs[0][0], States):
        chain = _chain_of_states(*pairs[0], policies, uniform)
    else:
        chain = _chain_of_lives(pairs, policies, uniform)
    if uniform and not any(isinstance(f, Tabled) for f in (*chain.low, *(chain.high or ()))):
        raise InputError(
            'fractional = "uniform" applies to a table, and a law has its own force at every age. '
            "For uniform deaths, pass the law's .life_table()"
        )
    return chain


def _largest_constant(chain: Chain) -> Any:
    forces = [f.amounts if isinstance(f, Yearly) else f for f in (*chain.low, *(chain.high or ()))]
    numbers = [force for force in forces if hasattr(force, "dtype")]
    library = jnp if is_traced(numbers) else np
    return library.max(library.hstack([0.0, *map(library.ravel, numbers)]))


def require_short_steps(chain: Chain, steps: int) -> None:
    """Refuse a force so large that a step would hide what happens within it."""
    largest = _largest_constant(chain)
    if not is_traced(largest) and largest > _MOST_HAZARD * steps:
        raise InputError(
            f"a force of {largest:g} a year needs steps_per_year = "
            f"{math.ceil(largest / _MOST_HAZARD)} or more"
        )


def is_sound(book: Book) -> Array:
    """What a plain call refuses, for traced values: ages before a model's own, and long steps."""
    sound = jnp.broadcast_to(_largest_constant(book.chain) <= _MOST_HAZARD * book.steps, book.shape)
    for forces in filter(None, (book.chain.low, book.chain.high)):
        for source, force in enumerate(forces):
            if isinstance(force, Basis):
                sound &= basis.covers(force, book.age_for(source) + book.begin, 0.0)
            elif _is_function(force):
                sound &= ~_is_ever_negative(force, book)
    return sound


def _is_function(force: Any) -> bool:
    return callable(force) and not isinstance(force, Yearly)


def _is_ever_negative(force: Any, book: Book) -> Array:
    """For each policy, at the ages from its valuation to its term, which are tried by quarters."""
    ages = (np.arange(4 * LAST_AGE) + 0.5) / 4
    so_far = jnp.append(0, jnp.cumsum(jax.vmap(force)(ages) < 0))
    first, last = (
        so_far[jnp.searchsorted(ages, book.policies.age + time)]
        for time in (book.begin, book.policies.term)
    )
    return last > first


def _lacking_cell(cells: Cells, clock: Clock, whose: str) -> str | None:
    """In words, the first rate that a life needs and a table lacks."""
    years = np.arange(math.floor(clock.begin), math.ceil(clock.end), 1.0)
    clock = clock._replace(year=jnp.asarray(years))
    lacking = []
    for piece, (first, last, reached, later) in enumerate(intensities.cells_in_year(cells, clock)):
        wrong = intensities.is_valued(first, last, clock) & ~cells.at(reached, clock.year, later)[1]
        if wrong.any():
            row = np.argmax(wrong)
            lacking.append((years[row], piece, int(reached[row]), int((later + 0 * reached)[row])))
    if not lacking:
        return None
    duration, _, age, ahead = min(lacking)
    known = np.asarray(cells.known)
    if duration < known.shape[1] - 1:
        select_ages = np.flatnonzero(known[:, 0].any(-1))
        return (
            f"{whose or 'the '}select age {age - duration:g} is outside the table, which has no "
            f"q[{age - duration:g}]+{duration:g}; its select ages are {spans(select_ages)}"
        )
    ages = np.flatnonzero(known[:, -1].any(-1))
    if not ages.size:
        return f"{whose or 'the '}mortality table has no rates for the years of the policy"
    if age < ages[0]:
        return f"{whose}age {age} is before the start of the mortality table, at {ages[0]}"
    if age > ages[-1]:
        return (
            f"the term runs past the end of {whose or 'the '}mortality table at {ages[-1] + 1}. "
            "Shorten the term, or extend the table"
        )
    year = math.floor(cells.year) + ahead
    return (
        f"there is no rate for {whose}age {age} in {year}. The mortality must be known, or "
        "forecast, until the youngest life reaches the model's last age"
    )


def what_is_lacking(book: Book) -> str:
    """Why a book of one policy has no value."""
    policies = book.policies
    now: Any = 0.0 if policies.elapsed is None else policies.elapsed
    beginnings: list[Any] = [book.begin, 0.0]
    for begin in beginnings:  # a level premium is set at the start
        for forces in filter(None, (book.chain.low, book.chain.high)):
            for source, force in enumerate(forces):
                if _is_function(force) and _is_ever_negative(force, book):
                    move = ARROW.join(book.chain.names[state] for state in book.chain.moves[source])
                    return f"the force of {move} is negative at some age within the term"
                if isinstance(force, Tabled):
                    is_second = book.chain.lives == 2 and source == 1
                    clock = Clock(book.age_for(source), begin, begin, policies.term, now)
                    cause = _lacking_cell(force.cells, clock, _SECOND * is_second)
                    if cause:
                        return cause
    return "its value is not a number: check that each amount and force is finite to the term"
