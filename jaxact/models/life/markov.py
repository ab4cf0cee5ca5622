"""Thiele's equation for any Markov chain, with the variance and the zero-point method.

In state i, with payments at the rate b(i), lump sums b(i, j) and forces μ(i, j), the reserve has

    V'(i) = r V(i) - b(i) - Σ μ(i, j) R(i, j),   R(i, j) = b(i, j) + V(j) - V(i).

R is the sum at risk of a move. Over a step, V(i) at the start is the value of the step's payments
plus v Σ P(i, j) V(j) at the end. The variance of the present value is Hattendorff's
∫ v² Σ P(i, j) μ(j, k) R(j, k)² dt. The zero-point method gives each move its high force while its
sum at risk is positive, and its low one while that is negative.

Source: Hoem (1969); Cramér (1938).
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life import payments as pay
from jaxact.models.life.book import Book, Knots, knots_of
from jaxact.models.life.contract import DATE_ROUNDING
from jaxact.models.life.methods import ZERO_POINTS_KEPT
from jaxact.models.life.passage import ByMove, Node, Passage
from jaxact.models.life.payments import CERTAIN, Weights
from jaxact.models.life.steps import INSIDE, ByState, PolicyYear, TimeStep, added, expected, times
from jaxact.numerics.special import ratio

_ROUNDING = 1e-10  # of the reserves: a sum at risk below it has no sign
_KEPT_FOR_ONE = 130  # the first zero points of a single contract


class Reserves(NamedTuple):
    """At one time: by state, the reserve and, if asked for, the variance of the present value.

    The zero-point method adds the sign of each move's sum at risk just after that time, and the
    first times after it at which any changes sign, followed by NaN.
    """

    reserves: ByState
    variances: ByState | None = None
    signs: list[Array] | None = None
    zero_points: Array | None = None


class Path(NamedTuple):
    """At the start of each step: the time, the reserves by state, and each move's sum at risk."""

    times: Array
    reserves: ByState
    at_risk: list[Array]


def _back(
    year: PolicyYear, step: TimeStep, later: dict[Any, Array], weights: Weights, on_high: Any = None
) -> ByState:
    """The reserves just after a step's start, from what is due and reserved at its end."""
    return Passage(year, step, on_high).reserves(later, weights)


def _at_risk(
    year: PolicyYear, t: Array, reserves: dict[Any, Array], weights: Weights
) -> list[Array]:
    """R(i, j) = b(i, j) + V(j) - V(i) for each move."""
    lump_sums = year.due(pay.ON_MOVING, t, weights)
    return [
        lump_sums.get((i, j), 0.0) + reserves.get(j, 0.0) - reserves[i]
        for i, j in year.book.chain.moves
    ]


def _with_variances(
    year: PolicyYear, step: TimeStep, later: dict[Any, Array], variances: ByState, weights: Weights
) -> Reserves:
    """The variance is what is left at the end of a step, plus what arises within it."""
    states, passage = year.book.states, Passage(year, step, weights=weights)
    reserves, reach = passage.reserves(later, weights), passage.reach
    squared_discount = step.discount**2
    if year.book.is_exact:
        means = expected(reach, later, states)
        squares = {
            (i, j): (later.get((i, j), 0.0) + later.get(j, 0.0) - means[i]) ** 2
            for i, j in reach
            if i in states and i not in CERTAIN
        }
        return Reserves(
            reserves, times(squared_discount, expected(reach, variances | squares, states))
        )

    def squares_at_risk(t: Array, reserves: ByState) -> ByMove:
        at_risk = _at_risk(year, t, reserves, weights)
        return {move: risk**2 for move, risk in zip(year.book.chain.moves, at_risk, strict=True)}

    def hattendorff(node: Node, reserves: ByState) -> ByState:
        rates = passage.on_moving(node.forces, squares_at_risk(node.time, reserves))
        return times(node.discount**2, expected(node.reach, rates, states))

    left = times(squared_discount, expected(reach, variances, states))
    within = passage.integral(hattendorff, passage.reserves_at_nodes(later))
    at_once = passage.at_once
    first = at_once.sums(squares_at_risk(step.start + INSIDE, reserves)) if at_once else {}
    return Reserves(reserves, added(left, within, first))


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
    reserves = [_back(year, step, later, weights, on_high) for on_high in choices]
    largest = {state: jnp.stack([each[state] for each in reserves]).max(0) for state in reserves[0]}
    signs = _signs(_at_risk(year, step.end - INSIDE, later, weights), later, step.closes)
    return _Switched(largest, signs, [])


def _switching(year: PolicyYear, step: TimeStep, later: ByState, weights: Weights) -> _Switched:
    """The signs at the end choose the bases. If one differs at the start, the step is redone.

    It is then cut where the line through each sum at risk is zero. As R is near zero there, the
    reserve's error is of the fourth order in the step, and the cut does not enter its gradient.
    """
    start, end = step.start, step.end
    last = _at_risk(year, end - INSIDE, later, weights)
    tried = _signs(last, later, end - start > DATE_ROUNDING)
    trial = _back(year, step, later, weights, [sign > 0 for sign in tried])
    first = _at_risk(year, start + INSIDE, trial, weights)
    start_signs = _signs(first, trial, end - start > DATE_ROUNDING)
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
        at_risk = _at_risk(year, earlier, reserves, weights)
        pairs = zip(cuts, at_risk, at_cuts, strict=True)
        return (reserves, [jnp.where(cut == earlier, new, old) for cut, new, old in pairs]), None

    def redo() -> tuple[ByState, list[Array]]:
        inner = [jnp.where(cross, cut, start) for cross, cut in zip(crossed, cuts, strict=True)]
        knots = jnp.sort(jnp.stack(jnp.broadcast_arrays(start, *inner, end)), 0)
        found, _ = lax.scan(piece, (later, last), (knots[:-1], knots[1:]), reverse=True)
        return found

    any_change = jnp.any(jnp.stack([*crossed, *is_wrong]))
    reserves, at_cuts = lax.cond(any_change, redo, lambda: (trial, last))
    first = _at_risk(year, start + INSIDE, reserves, weights)
    crossings = [
        jnp.where(cross, _root((start, cut, end), values), jnp.nan)
        for cross, cut, *values in zip(crossed, cuts, first, at_cuts, last, strict=True)
    ]
    return _Switched(reserves, signs, crossings)


def _root(times: tuple[Array, ...], values: list[Array]) -> Array:
    """Newton's step from the middle time, with the slope of the parabola through the three."""
    (start, cut, end), (first, middle, last) = times, values
    before, after = ratio(middle - first, cut - start), ratio(last - middle, end - cut)
    slope = ratio(before * (end - cut) + after * (cut - start), end - start)
    return jnp.clip(cut - ratio(middle, slope), start, end)


def _zero_point_step(
    year: PolicyYear, step: TimeStep, later: dict[Any, Array], solution: Reserves, weights: Weights
) -> Reserves:
    assert solution.signs is not None
    assert solution.zero_points is not None
    found = (_dearest if year.book.is_exact else _switching)(year, step, later, weights)
    zero_points, signs = solution.zero_points, []
    for sign, following in zip(found.end_signs, solution.signs, strict=True):
        zero_points = _noted(zero_points, step.end, sign * following < 0)
        signs.append(jnp.where(sign == 0, following, sign))
    for move, crossing in enumerate(found.crossings):
        zero_points = _noted(zero_points, crossing, ~jnp.isnan(crossing))
        signs[move] = jnp.where(jnp.isnan(crossing), signs[move], -signs[move])
    return Reserves(found.reserves, None, signs, zero_points)


def _with_guarantee(book: Book, reserves: ByState, counts: Array) -> ByState:
    """With the payments that are certain, for each state's share of them."""
    certain = pay.certain_states(book.policies).items()
    return added(reserves, *(times(counts * reserves[state], shares) for state, shares in certain))


def _year_back(
    year: PolicyYear, knots: Knots, solution: Reserves, weights: Weights, with_path: bool
) -> tuple[Reserves, Path | None]:
    book = year.book

    def step_back(solution: Reserves, step: TimeStep) -> tuple[Reserves, Path | None]:
        later = added(solution.reserves, year.paid_at_end(step, weights))
        if solution.signs is not None:
            solution = _zero_point_step(year, step, later, solution, weights)
        elif solution.variances is not None:
            solution = _with_variances(year, step, later, solution.variances, weights)
        else:
            solution = Reserves(_back(year, step, later, weights))
        reserves = added(solution.reserves, year.paid_at_start(step, weights))
        path = None
        if with_path:
            shown = _with_guarantee(book, reserves, year.number >= book.policies.deferral)
            time = jnp.minimum(step.start, book.policies.term)
            read_at = jnp.minimum(time + INSIDE, book.policies.term - INSIDE)
            path = Path(time, shown, _at_risk(year, read_at, reserves, weights))
        return solution._replace(reserves=reserves), path

    solution, path = year.through_steps(knots, step_back, solution, reverse=True)
    reserves = _with_guarantee(book, solution.reserves, year.vests)
    return solution._replace(reserves=added(reserves, year.paid_at_issue(weights))), path


def at_term(book: Book, weights: Weights) -> ByState:
    """The endowments, with their expenses."""
    due = PolicyYear(book, jnp.zeros(())).due(pay.AT_TERM, book.policies.term, weights)
    return {state: jnp.zeros(book.shape) + due.get(state, 0.0) for state in book.states}


def solve(
    book: Book,
    weights: Weights,
    *,
    switching: bool = False,
    variance: bool = False,
    with_path: bool = False,
) -> tuple[Reserves, Path | None]:
    """The solution at the book's `begin`, for the payments that have `weights`, and its path.

    Without `switching`, the chain's low basis serves throughout.
    """
    knots = knots_of(book)
    zero = jnp.zeros(book.shape)
    last = Reserves(at_term(book, weights))
    if variance:
        last = last._replace(variances=dict.fromkeys(book.states, zero))
    if switching:
        kept = ZERO_POINTS_KEPT if book.shape else _KEPT_FOR_ONE
        no_zero_points = jnp.full((kept, *book.shape), jnp.nan)
        last = last._replace(signs=[zero] * len(book.chain.moves), zero_points=no_zero_points)

    @jax.checkpoint  # so that a gradient keeps each year's reserves, and not each step's
    def run(solution: Reserves, count: Array) -> tuple[Reserves, Path | None]:
        return _year_back(PolicyYear(book, count), knots, solution, weights, with_path)

    def run_or_skip(solution: Reserves, count: Array) -> tuple[Reserves, Path | None]:
        is_in_force = jnp.any(jnp.floor(book.begin) + count < book.policies.term)
        return lax.cond(is_in_force, run, lambda same, _: (same, None), solution, count)

    counts = jnp.arange(float(book.years))
    solution, path = lax.scan(run if with_path else run_or_skip, last, counts, reverse=True)
    return solution, jax.tree.map(jnp.ravel, path)
