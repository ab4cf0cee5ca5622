"""Thiele's equation for any Markov chain, with the variance.

In state i, with payments at the rate b(i), lump sums b(i, j) and forces μ(i, j), the reserve has

    V'(i) = r V(i) - b(i) - Σ μ(i, j) R(i, j),   R(i, j) = b(i, j) + V(j) - V(i).

R is the sum at risk of a move. Over a step, V(i) at the start is the value of the step's payments
plus v Σ P(i, j) V(j) at the end. The variance of the present value is Hattendorff's
∫ v² Σ P(i, j) μ(j, k) R(j, k)² dt.

Source: Hoem (1969).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life import payments as pay
from jaxact.models.life import zero_points
from jaxact.models.life.book import Book, Knots, knots_of
from jaxact.models.life.passage import ByMove, Node, Passage
from jaxact.models.life.payments import Weights
from jaxact.models.life.steps import INSIDE, ByState, PolicyYear, TimeStep, added, expected, times
from jaxact.models.life.zero_points import Signs


class Reserves(NamedTuple):
    """At one time: by state, the reserve and, if asked for, the variance of the present value.

    The zero-point method adds its `signs`.
    """

    reserves: ByState
    variances: ByState | None = None
    signs: Signs | None = None


class Path(NamedTuple):
    """At the start of each step: the time, the reserves by state, and each move's sum at risk."""

    times: Array
    reserves: ByState
    at_risk: list[Array]


def _with_variances(
    year: PolicyYear, step: TimeStep, later: dict[Any, Array], variances: ByState, weights: Weights
) -> Reserves:
    """The variance is what is left at the end of a step, plus what arises within it."""
    states, passage = year.book.states, Passage(year, step, weights=weights)
    reserves, reach = passage.reserves(later, weights), passage.reach
    squared_discount = step.discount**2

    def squares_at_risk(t: Array, reserves: ByState) -> ByMove:
        at_risk = year.at_risk(t, reserves, weights)
        return {move: risk**2 for move, risk in zip(year.book.chain.moves, at_risk, strict=True)}

    def hattendorff(node: Node, reserves: ByState) -> ByState:
        rates = passage.on_moving(node.forces, squares_at_risk(node.time, reserves))
        return times(node.discount**2, expected(node.reach, rates, states))

    left = times(squared_discount, expected(reach, variances, states))
    within = passage.integral(hattendorff, passage.reserves_at_nodes(later))
    at_once = passage.at_once
    first = at_once.sums(squares_at_risk(step.start + INSIDE, reserves)) if at_once else {}
    return Reserves(reserves, added(left, within, first))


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
            reserves, signs = zero_points.step_back(year, step, later, solution.signs, weights)
            solution = Reserves(reserves, signs=signs)
        elif solution.variances is not None:
            solution = _with_variances(year, step, later, solution.variances, weights)
        else:
            solution = Reserves(Passage(year, step).reserves(later, weights))
        reserves = added(solution.reserves, year.paid_at_start(step, weights))
        path = None
        if with_path:
            shown = _with_guarantee(book, reserves, year.number >= book.policies.deferral)
            time = jnp.minimum(step.start, book.policies.term)
            read_at = jnp.minimum(time + INSIDE, book.policies.term - INSIDE)
            path = Path(time, shown, year.at_risk(read_at, reserves, weights))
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

    Without `switching`, the chain's low basis serves throughout. Lives that are paid on dates have
    their `variance` from `on_dates`, and not from here.
    """
    knots = knots_of(book)
    zero = jnp.zeros(book.shape)
    last = Reserves(at_term(book, weights))
    if variance:
        last = last._replace(variances=dict.fromkeys(book.states, zero))
    if switching:
        last = last._replace(signs=Signs.at_term(book))

    @jax.checkpoint  # so that a gradient keeps each year's reserves, and not each step's
    def run(solution: Reserves, count: Array) -> tuple[Reserves, Path | None]:
        return _year_back(PolicyYear(book, count), knots, solution, weights, with_path)

    def run_or_skip(solution: Reserves, count: Array) -> tuple[Reserves, Path | None]:
        is_in_force = jnp.any(jnp.floor(book.begin) + count < book.policies.term)
        return lax.cond(is_in_force, run, lambda same, _: (same, None), solution, count)

    counts = jnp.arange(float(book.years))
    solution, path = lax.scan(run if with_path else run_or_skip, last, counts, reverse=True)
    return solution, jax.tree.map(jnp.ravel, path)
