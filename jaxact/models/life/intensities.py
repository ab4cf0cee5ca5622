"""The force of one transition within one policy year.

A force is a law or an affine model, a table's `Cells`, a number, a `Yearly` or a function of age.
`in_year` gives each the same form, as functions of the time since the policy's start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.life.contract import Yearly
from jaxact.models.life.figures import DATE_ROUNDING
from jaxact.models.mortality.basis import Basis
from jaxact.models.mortality.cells import CERTAIN_DEATH, Cells

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_AT_ONCE = 1e11  # the force after which nobody lives to the next payment
_NEARLY = 0.99  # of the force of certain death, which leaves room for rounding
_MOST_Q = 1 - 1e-13  # which keeps the logarithm of those who survive finite


class Clock(NamedTuple):
    """Where one life stands. Times are years since the start of the policy.

    Attributes:
        age: at the start.
        year: the whole years before this policy year.
        begin, end: the part of the policy that is valued.
        now: the date of the valuation.
    """

    age: Array
    year: Array
    begin: Array
    end: Array
    now: Array


class Tabled(eqx.Module):
    """A table's rates, and how deaths fall within a year of age.

    With `uniform` deaths, a share 1 - s q survives the first s of the year. Otherwise the force is
    constant; and where payments fall `on_dates`, a q of 1 then lets nobody reach the next one.
    """

    cells: Cells
    uniform: bool = eqx.field(static=True)
    on_dates: bool = eqx.field(static=True)


class YearsForce(NamedTuple):
    """The force at a time; and its `integral` over a step, from the `level` at each end.

    One step's end is the next one's start, so that each level is worked out once.
    """

    force: Callable[[Array], Array]
    level: Callable[[Array], Array]
    integral: Callable[[Array, Array], Array]


class _Stretch(NamedTuple):
    """A part of the policy year that lies in one cell, with the birthday before it."""

    first: Array
    last: Array
    birthday: Array
    force: Array


def birthday_in_year(age: Array) -> Array:
    """How far into each policy year the birthday falls, from 0 to below 1."""
    return jnp.ceil(age) - age


def new_year_in_year(cells: Cells, now: Array) -> Array:
    """How far into each policy year a calendar year begins."""
    return birthday_in_year(cells.year % 1 - now)


def cells_in_year(cells: Cells, clock: Clock) -> list[tuple[Array, ...]]:
    """The parts of the policy year: their ends, their whole age and their years ahead."""
    birthday = birthday_in_year(clock.age)
    age = jnp.ceil(clock.age) + clock.year - 1
    zero, one = jnp.zeros(()), jnp.ones(())
    if not cells.by_year:
        return [(zero, birthday, age, zero), (birthday, one, age + 1, zero)]
    new_year = new_year_in_year(cells, clock.now)
    ahead = jnp.ceil(cells.year % 1 - clock.now) + clock.year - 1
    birthday_first = birthday <= new_year
    earlier = jnp.where(birthday_first, birthday, new_year)
    later = jnp.where(birthday_first, new_year, birthday)
    return [
        (zero, earlier, age, ahead),
        (earlier, later, age + birthday_first, ahead + ~birthday_first),
        (later, one, age + 1, ahead + 1),
    ]


def is_valued(first: Array, last: Array, clock: Clock) -> Array:
    """Whether a part of the policy year overlaps the part of the policy that is valued."""
    start = jnp.maximum(clock.year + first, clock.begin)
    return jnp.minimum(clock.year + last, clock.end) - start > DATE_ROUNDING


def _pieces(table: Tabled, clock: Clock) -> tuple[list[_Stretch], Array]:
    """The year's pieces, and NaN if the table lacks a rate that is needed, or else 0."""
    pieces: list[_Stretch] = []
    lacking = jnp.zeros((), bool)
    for first, last, age, ahead in reversed(cells_in_year(table.cells, clock)):
        force, known = table.cells.at(age, clock.year, ahead)
        lacking |= ~known & is_valued(first, last, clock)
        if pieces:  # an unused piece still enters the derivative in age
            force = jnp.where(known, force, pieces[0].force)
        pieces.insert(0, _Stretch(first, last, age - clock.age - clock.year, force))
    return pieces, jnp.where(lacking, jnp.nan, 0.0)


def _of_table(table: Tabled, clock: Clock) -> Callable[[Array], Array]:
    pieces, flaw = _pieces(table, clock)
    if table.uniform:
        rates = [jnp.minimum(-jnp.expm1(-piece.force), _MOST_Q) for piece in pieces]
    elif table.on_dates:
        rates = [jnp.where(piece.force < CERTAIN_DEATH, piece.force, _AT_ONCE) for piece in pieces]
    else:
        rates = [piece.force for piece in pieces]

    def cumulative(t: Array) -> Array:
        since = t - clock.year
        total = flaw
        for piece, rate in zip(pieces, rates, strict=True):
            # `clip` would halve the derivative where a time falls on the end of a piece.
            until = jnp.where(since > piece.last, piece.last, since)
            if piece is not pieces[0]:
                until = jnp.where(since > piece.first, until, piece.first)
            if table.uniform:
                alive_first = 1 - rate * jnp.minimum(piece.first - piece.birthday, 1 + 1e-14)
                alive_until = alive_first - rate * (until - piece.first)
                total += jnp.log(alive_first / alive_until)
            elif table.on_dates:  # a payment on the birthday itself is made, whatever its rounding
                is_past = (rate < _AT_ONCE) | (until - piece.first > DATE_ROUNDING)
                total += jnp.where(is_past, rate * (until - piece.first), 0.0)
            else:
                total += rate * (until - piece.first)
        return total

    return cumulative


def is_constant_in_cells(intensity: Any) -> bool:
    return isinstance(intensity, Tabled) and not intensity.uniform


def is_certain(intensity: Any, hazard: Array, length: Array) -> Array:
    """Whether a step of this `length`, with this integrated force, lies where a table's q is 1."""
    if not is_constant_in_cells(intensity):
        return jnp.array(False)
    return hazard > _NEARLY * CERTAIN_DEATH * length


def is_function(intensity: Any) -> bool:
    return callable(intensity) and not isinstance(intensity, Yearly)


def is_infinite(intensity: Any, age: Array) -> Array:
    """Whether a function says that a move is made at once at this age."""
    if not is_function(intensity):
        return jnp.array(False)
    return intensity(age) + jnp.zeros_like(age) == jnp.inf


def _of_function(function: Callable[[Array], Array], clock: Clock) -> YearsForce:
    """By a Gauss-Legendre sum over each step, within which the function does not jump.

    An infinite force counts as none here, as its move is made at once.
    """

    def force(t: Array) -> Array:
        value = function(clock.age + t) + jnp.zeros_like(clock.age + t)
        return jnp.where(value == jnp.inf, 0.0, value)

    def integral(start: Array, end: Array) -> Array:
        times = (start + (end - start) * (1 + node) / 2 for node in _NODES)
        mean = sum(weight / 2 * force(t) for weight, t in zip(_WEIGHTS, times, strict=True))
        return (end - start) * mean

    return YearsForce(force, lambda t: t, integral)


def _cumulative(intensity: Any, clock: Clock) -> Callable[[Array], Array]:
    """The integral of a force up to a time, from any origin."""
    if isinstance(intensity, Tabled):
        return _of_table(intensity, clock)
    if isinstance(intensity, Basis):
        return lambda t: intensity._integrated_hazard(clock.age + t)
    if isinstance(intensity, Yearly):
        return lambda t: intensity(clock.year) * (t - clock.year)
    return lambda t: intensity * (t - clock.year)


def in_year(intensity: Any, clock: Clock) -> YearsForce:
    """A force in the clock's policy year."""
    if is_function(intensity):
        return _of_function(intensity, clock)
    cumulative = _cumulative(intensity, clock)
    return YearsForce(
        force=lambda t: jax.jvp(cumulative, (t,), (jnp.ones_like(t),))[1],
        level=cumulative,
        integral=lambda earlier, later: later - earlier,
    )


def jumps_in_year(intensity: Any, age: Array, now: Array) -> dict[str, Array]:
    """How far into each policy year a force may jump."""
    if not (is_function(intensity) or isinstance(intensity, Tabled)):
        return {}
    jumps = {"birthday": birthday_in_year(age)}
    if isinstance(intensity, Tabled) and intensity.cells.by_year:
        jumps["new year"] = new_year_in_year(intensity.cells, now)
    return jumps
