"""The zero-point method for any Markov chain, one step at a time.

Each move takes its high force while its sum at risk is positive, and its low one while that is
negative.

Source: Cramér (1938).
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life.book import Book
from jaxact.models.life.figures import DATE_ROUNDING
from jaxact.models.life.methods import ZERO_POINTS_KEPT
from jaxact.models.life.passage import Passage
from jaxact.models.life.payments import Weights
from jaxact.models.life.steps import INSIDE, ByState, PolicyYear, TimeStep
from jaxact.numerics.special import ratio

_ROUNDING = 1e-10  # of the reserves: a sum at risk below it has no sign
_KEPT_FOR_ONE = 130  # the first zero points of a single contract


class Signs(NamedTuple):
    """Of each move's sum at risk just after a time.

    `zero_points` are the first later times at which any changes sign, followed by NaN.
    """

    by_move: list[Array]
    zero_points: Array

    @classmethod
    def at_term(cls, book: Book) -> "Signs":
        kept = ZERO_POINTS_KEPT if book.shape else _KEPT_FOR_ONE
        no_signs = [jnp.zeros(book.shape)] * len(book.chain.moves)
        return cls(no_signs, jnp.full((kept, *book.shape), jnp.nan))


def _back(
    year: PolicyYear, step: TimeStep, later: dict[Any, Array], weights: Weights, on_high: Any
) -> ByState:
    return Passage(year, step, on_high).reserves(later, weights)


def _signs(at_risk: list[Array], reserves: dict[Any, Array], counts: Array) -> list[Array]:
    tiny = _ROUNDING * sum(map(jnp.abs, reserves.values()))
    return [jnp.where(counts & (jnp.abs(risk) > tiny), jnp.sign(risk), 0.0) for risk in at_risk]


def _noted(zero_points: Array, time: Array, is_new: Array) -> Array:
    """With an earlier zero point put first, unless another move has just had the same."""
    is_new &= ~(jnp.abs(zero_points[0] - time) < DATE_ROUNDING)
    first = jnp.broadcast_to(time, zero_points.shape[1:])[None]
    is_new = jnp.broadcast_to(is_new, zero_points.shape[1:])[None]
    return jnp.where(is_new, jnp.concatenate([first, zero_points[:-1]]), zero_points)


class _Switched(NamedTuple):
    """A step by the zero-point method: by move, the sign at its end and any zero point inside."""

    reserves: ByState
    end_signs: list[Array]
    crossings: list[Array]


def _dearest(
    year: PolicyYear, step: TimeStep, later: dict[Any, Array], weights: Weights
) -> _Switched:
    """Between two dates each life keeps one basis: the one that needs the larger reserve."""
    choices = itertools.product((False, True), repeat=year.book.chain.lives)
    largest, *others = (_back(year, step, later, weights, on_high) for on_high in choices)
    for reserves in others:  # the derivative of `max` tests for equality, which rounding can fail
        largest = jax.tree.map(lambda a, b: jnp.where(b > a, b, a), largest, reserves)
    signs = _signs(year.at_risk(step.end - INSIDE, later, weights), later, step.closes)
    return _Switched(largest, signs, [])


def _switching(year: PolicyYear, step: TimeStep, later: ByState, weights: Weights) -> _Switched:
    """The signs at the end choose the bases. If one differs at the start, the step is redone.

    It is then cut where the line through each sum at risk is zero. As R is near zero there, the
    reserve's error is of the fourth order in the step, and the cut does not enter its gradient.
    """
    start, end = step.start, step.end
    last = year.at_risk(end - INSIDE, later, weights)
    tried = _signs(last, later, end > start)
    trial = _back(year, step, later, weights, [sign > 0 for sign in tried])
    first = year.at_risk(start + INSIDE, trial, weights)
    is_long = end - start > DATE_ROUNDING  # a shorter step has a basis, but no zero point
    start_signs = _signs(first, trial, is_long)
    signs = [jnp.where(a == 0, b, a) for a, b in zip(tried, start_signs, strict=True)]
    crossed = [a * b < 0 for a, b in zip(signs, start_signs, strict=True)]
    is_wrong = [(a > 0) != (b > 0) for a, b in zip(tried, signs, strict=True)]
    cuts = [
        lax.stop_gradient(start + (end - start) * jnp.where(cross, ratio(a, a - b), 0.0))
        for cross, a, b in zip(crossed, first, last, strict=True)
    ]

    def piece(carried: Any, ends: Any) -> tuple[Any, None]:
        (reserves, at_cuts), (earlier, later_end) = carried, ends
        middle = (earlier + later_end) / 2
        on_high = [(middle > cut) == (sign > 0) for cut, sign in zip(cuts, signs, strict=True)]
        reserves = _back(year, year.between(earlier, later_end), reserves, weights, on_high)
        at_risk = year.at_risk(earlier, reserves, weights)
        pairs = zip(cuts, at_risk, at_cuts, strict=True)
        return (reserves, [jnp.where(cut == earlier, new, old) for cut, new, old in pairs]), None

    def redo() -> tuple[ByState, list[Array]]:
        inner = [jnp.where(cross, cut, start) for cross, cut in zip(crossed, cuts, strict=True)]
        knots = jnp.sort(jnp.stack(jnp.broadcast_arrays(start, *inner, end)), 0)
        found, _ = lax.scan(piece, (later, last), (knots[:-1], knots[1:]), reverse=True)
        return found

    any_change = jnp.any(jnp.stack([*crossed, *is_wrong]))
    reserves, at_cuts = lax.cond(any_change, redo, lambda: (trial, last))
    first = year.at_risk(start + INSIDE, reserves, weights)
    crossings = [
        jnp.where(cross, _root((start, cut, end), values), jnp.nan)
        for cross, cut, *values in zip(crossed, cuts, first, at_cuts, last, strict=True)
    ]
    return _Switched(reserves, [is_long * sign for sign in signs], crossings)


def _root(times: tuple[Array, ...], values: list[Array]) -> Array:
    """Newton's step from the middle time, with the slope of the parabola through the three."""
    (start, cut, end), (first, middle, last) = times, values
    before, after = ratio(middle - first, cut - start), ratio(last - middle, end - cut)
    slope = ratio(before * (end - cut) + after * (cut - start), end - start)
    return jnp.clip(cut - ratio(middle, slope), start, end)


def _with_moves_at_will(
    year: PolicyYear, step: TimeStep, later: ByState, weights: Weights
) -> _Switched:
    """`_switching`, where only the high basis may have a move made at once.

    Its sum at risk is then never above zero, as the move is made whenever that costs more. So
    V(i) = max(V(i), b(i, j) + V(j)) at both ends. The dearest moment is often just before a date.
    """
    at_will, moves = year.at_will(step), year.book.chain.moves
    if not at_will:
        return _switching(year, step, later, weights)

    def dearer(t: Array, reserves: ByState) -> ByState:
        for _ in {moves[move][0] for move in at_will}:  # one such move may lead to another
            for move, is_free in at_will.items():
                gain, origin = year.at_risk(t, reserves, weights)[move], moves[move][0]
                gain = jnp.where(is_free & (gain > 0), gain, 0.0)
                reserves = reserves | {origin: reserves[origin] + gain}
        return reserves

    last = step.end - INSIDE
    reserves, signs, crossings = _switching(year, step, dearer(last, later), weights)
    signs_if_kept = _signs(year.at_risk(last, later, weights), later, jnp.array(True))
    for move, is_free in at_will.items():
        is_made_at_end = is_free & (signs_if_kept[move] > 0) & (signs[move] < 0)
        signs[move] = jnp.where(is_made_at_end, 1.0, signs[move])
        crossings[move] = jnp.where(is_made_at_end, step.end, crossings[move])
    return _Switched(dearer(step.start + INSIDE, reserves), signs, crossings)


def step_back(
    year: PolicyYear, step: TimeStep, later: dict[Any, Array], signs: Signs, weights: Weights
) -> tuple[ByState, Signs]:
    """The reserves just after a step's start, and the signs from then on."""
    found = (_dearest if year.book.is_exact else _with_moves_at_will)(year, step, later, weights)
    zero_points, by_move = signs.zero_points, []
    for sign, following in zip(found.end_signs, signs.by_move, strict=True):
        zero_points = _noted(zero_points, step.end, sign * following < 0)
        by_move.append(jnp.where(sign == 0, following, sign))
    for move, crossing in enumerate(found.crossings):
        zero_points = _noted(zero_points, crossing, ~jnp.isnan(crossing))
        by_move[move] = jnp.where(jnp.isnan(crossing), by_move[move], -by_move[move])
    return found.reserves, Signs(by_move, zero_points)
