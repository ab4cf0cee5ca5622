"""A policy year in steps, each with its discount, its forces and the payments at its ends.

Where lives are paid on dates, a step is the period from one date to the next, and is exact.
Otherwise steps also end wherever a force may jump.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life import chains, intensities
from jaxact.models.life import payments as pay
from jaxact.models.life.book import Book, Knots
from jaxact.models.life.chains import Matrix
from jaxact.models.life.figures import DATE_ROUNDING
from jaxact.models.life.payments import Weights

ByState = dict[int, Array]
INSIDE = 1e-11  # years: an amount that jumps at the end of a step is read just before it


class TimeStep(NamedTuple):
    """From `start` to `end`, as far as that lies in the part of the policy that is valued.

    Attributes:
        opens, closes: whether payments in advance fall at the start, and in arrears at the end.
        discount: from the end to the start.
        low, high: each of the chain's forces, integrated.
    """

    start: Array
    end: Array
    opens: Array
    closes: Array
    discount: Array
    low: tuple[Array, ...]
    high: tuple[Array, ...]


class _Knot(NamedTuple):
    """The end of a step: its `date`, that `time` held within what is valued, and the levels."""

    date: Array
    is_date: Array
    time: Array
    levels: Any


def expected(reach: Matrix, amounts: dict[Any, Array], states: Sequence[int]) -> ByState:
    """From each of `states`, the mean of amounts by the state reached or by the pair of states."""
    means = {}
    for state in states:
        terms = [
            probability * amounts[key]
            for (origin, target), probability in reach.items()
            for key in (target, (origin, target))
            if origin == state and key in amounts
        ]
        if terms:
            means[state] = sum(terms[1:], terms[0])
    return means


def added(*summands: dict[Any, Array]) -> dict[Any, Array]:
    """Sums by place."""
    sums: dict[Any, Array] = {}
    for summand in summands:
        for place, value in summand.items():
            sums[place] = sums[place] + value if place in sums else value
    return sums


def times(factor: Any, values: dict[Any, Array]) -> dict[Any, Array]:
    return {place: factor * value for place, value in values.items()}


class PolicyYear:
    """The `count`-th policy year of a book's valuation.

    `on_high` says for each move, or in an exact book for each life, whether it takes the high
    basis. Without it the low basis serves.
    """

    def __init__(self, book: Book, count: Array) -> None:
        self.book, self.count = book, count
        self.number = jnp.floor(book.begin + DATE_ROUNDING) + count
        self.payments = pay.payments_in(book.policies, book.chain, self.number)
        self._low = self._in_year(book.chain.low)
        self._high = self._in_year(book.chain.high or ())

    def _in_year(self, forces: Sequence[Any]) -> list[intensities.YearsForce]:
        book, policies = self.book, self.book.policies
        return [
            intensities.in_year(
                force,
                intensities.Clock(
                    book.age_for(source), self.number, book.begin, policies.term, book.now
                ),
            )
            for source, force in enumerate(forces)
        ]

    def due(self, when: int, t: Array, weights: Weights) -> dict[Any, Array]:
        return pay.due(self.payments, when, t, weights)

    def at_risk(self, t: Array, reserves: dict[Any, Array], weights: Weights) -> list[Array]:
        """R(i, j) = b(i, j) + V(j) - V(i) for each move."""
        lump_sums = self.due(pay.ON_MOVING, t, weights)
        return [
            lump_sums.get((i, j), 0.0) + reserves.get(j, 0.0) - reserves[i]
            for i, j in self.book.chain.moves
        ]

    @property
    def vests(self) -> Array:
        """Whether the annuity begins now, or had begun when the valuation did."""
        deferral = self.book.policies.deferral
        return (self.number == deferral) | ((self.number > deferral) & (self.count == 0))

    def _levels(self, t: Array) -> list[Array]:
        """Of the interest, the low forces and the high ones."""
        growth = self.book.curve._growth(t - self.book.begin)
        return [growth, *(force.level(t) for force in (*self._low, *self._high))]

    def _changes(self, earlier: list[Array], later: list[Array], counts: Any) -> tuple[Any, ...]:
        """A step's discount and integrated forces, from the levels at its ends."""
        ends = zip((*self._low, *self._high), earlier[1:], later[1:], strict=True)
        hazards = tuple(jnp.where(counts, force.integral(a, b), 0.0) for force, a, b in ends)
        discount = jnp.where(counts, jnp.exp(earlier[0] - later[0]), 1.0)
        return discount, hazards[: len(self._low)], hazards[len(self._low) :]

    def _knot(self, share: Array, is_date: Array) -> _Knot:
        date = self.number + share
        time = jnp.where(date < self.book.begin, self.book.begin, date)
        if not self.book.is_exact:  # `minimum` would halve the derivative in a term on a knot
            term = self.book.policies.term
            time = jnp.where(time < term, time, term)
        return _Knot(date, is_date, time, self._levels(time))

    def _step(self, first: _Knot, last: _Knot) -> TimeStep:
        begin, term = self.book.begin, self.book.policies.term
        opens = first.is_date & (first.date > begin - DATE_ROUNDING)
        opens &= (first.date < term - DATE_ROUNDING) & (first.date < self.number + 1)
        closes = last.is_date & (last.date > begin + DATE_ROUNDING)
        closes &= last.date < term + DATE_ROUNDING
        if self.book.is_exact:
            closes &= last.date > first.date
        counts = closes if self.book.is_exact else first.date < term
        changes = self._changes(first.levels, last.levels, counts)
        return TimeStep(first.time, last.time, opens, closes, *changes)

    def through_steps(
        self, knots: Knots, take: Callable[[Any, TimeStep], Any], start: Any, reverse: bool = False
    ) -> tuple[Any, Any]:
        """`lax.scan` of `take` over the year's steps."""

        def advance(carried: Any, knot: Any) -> tuple[Any, Any]:
            (state, reached), following = carried, self._knot(*knot)
            step = self._step(following, reached) if reverse else self._step(reached, following)
            state, shown = take(state, step)
            return (state, following), shown

        edge, others = (-1, slice(-1)) if reverse else (0, slice(1, None))
        outset = self._knot(knots.shares[edge], knots.are_dates[edge])
        ahead = knots.shares[others], knots.are_dates[others]
        (state, _), shown = lax.scan(advance, (start, outset), ahead, reverse=reverse)
        return state, shown

    def between(self, start: Array, end: Array) -> TimeStep:
        """A part of a step, with no payments at its ends."""
        changes = self._changes(self._levels(start), self._levels(end), end >= start)
        return TimeStep(start, end, jnp.array(False), jnp.array(False), *changes)

    def cut(self, times: Array) -> TimeStep:
        """Likewise the parts between all these times, along the first axis."""
        levels = jax.vmap(self._levels)(times)
        earlier, later = ([level[ends] for level in levels] for ends in (slice(-1), slice(1, None)))
        changes = jax.vmap(self._changes, (0, 0, None))(earlier, later, True)
        never = jnp.zeros(len(times) - 1, bool)
        return TimeStep(times[:-1], times[1:], never, never, *changes)

    def _by_move(self, low: Sequence[Array], high: Sequence[Array], on_high: Any) -> list[Array]:
        sources = self.book.chain.sources
        if on_high is None:
            return [low[source] for source in sources]
        pairs = zip(on_high, sources, strict=True)
        return [jnp.where(is_high, high[source], low[source]) for is_high, source in pairs]

    def forces(self, t: Array, on_high: Any = None) -> list[Array]:
        """The force of each move."""
        low, high = ([each.force(t) for each in basis] for basis in (self._low, self._high))
        return self._by_move(low, high, on_high)

    def hazards(self, step: TimeStep, on_high: Any = None) -> list[Array]:
        """The integrated force of each move."""
        return self._by_move(step.low, step.high, on_high)

    def _are_infinite(self, t: Array) -> list[Array]:
        """For each move. The two bases are infinite at the same ages."""
        age = self.book.policies.age + t
        return [intensities.is_infinite(force, age) for force in self.book.chain.low]

    def _is_real(self, step: TimeStep) -> Array:
        """Not where only rounding puts a step, and so its moves, before a date or the term."""
        policies, length = self.book.policies, step.end - step.start
        periods = 1.0 if policies.periods is None else policies.periods
        next_date = jnp.minimum(jnp.ceil((step.end - INSIDE) * periods) / periods, policies.term)
        return (length > INSIDE) & (next_date - step.start > DATE_ROUNDING)

    def at_once(self, step: TimeStep, on_high: Any = None) -> chains.AtOnce | None:
        """The moves of `States` that a step sees made at once, or None if it can have no such.

        They are those of an infinite force; and with payments on dates, of a table's q of 1.
        """
        chain, length = self.book.chain, step.end - step.start
        high = chain.high or chain.low
        on_dates = self.book.policies.periods is not None
        may_close = on_dates and any(map(intensities.is_constant_in_cells, (*chain.low, *high)))
        if chain.lives or not (may_close or any(map(intensities.is_function, chain.low))):
            return None

        is_real = self._is_real(step)

        def are_certain(forces: Sequence[Any], hazards: Sequence[Array]) -> list[Array]:
            pairs = zip(forces, hazards, strict=True)
            return [on_dates & is_real & intensities.is_certain(*pair, length) for pair in pairs]

        by_basis = are_certain(chain.low, step.low), are_certain(high, step.high or step.low)
        infinite = [is_real & each for each in self._are_infinite(step.start + length / 2)]
        return chains.AtOnce.of(chain, infinite, self._by_move(*by_basis, on_high))

    def at_will(self, step: TimeStep) -> dict[int, Array]:
        """For moves that the high basis alone may have made at once: whether it does in a step."""
        chain, on_low = self.book.chain, self.at_once(step)
        if on_low is None or self.book.policies.periods is None:
            return {}
        ways = zip(chain.moves, chain.high or (), step.high, strict=True)
        return {
            move: intensities.is_certain(force, hazard, step.end - step.start)
            & self._is_real(step)
            & (on_low.settled[origin, origin] > 0.5)
            for move, ((origin, _), force, hazard) in enumerate(ways)
            if intensities.is_constant_in_cells(force)
        }

    def paid_at_start(self, step: TimeStep, weights: Weights) -> ByState:
        """A move whose force is infinite from that date is made before them."""
        chain, amounts = self.book.chain, self.due(pay.IN_ADVANCE, step.start, weights)
        if amounts and any(map(intensities.is_function, chain.low)):
            infinite = self._are_infinite(step.start + DATE_ROUNDING)
            settled = chains.AtOnce.of(chain, infinite, [False] * len(infinite)).settled
            reach = {pair: settled[pair] for pair in chain.reachable}
            amounts = expected(reach, amounts, self.book.states)
        return times(step.opens, amounts)

    def paid_at_end(self, step: TimeStep, weights: Weights) -> dict[Any, Array]:
        """By state; and in an exact book, the death benefit by the states at the start and end."""
        amounts = self.due(pay.IN_ARREARS, step.end - INSIDE, weights)
        if self.book.is_exact:
            amounts |= self.due(pay.ON_MOVING, step.end - INSIDE, weights)
        return times(step.closes, amounts)

    def paid_at_issue(self, weights: Weights) -> ByState:
        is_issue = (self.count == 0) & (self.book.begin < DATE_ROUNDING)
        return times(is_issue, self.due(pay.AT_ISSUE, self.number, weights))
