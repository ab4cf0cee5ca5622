"""Expected cash flows: the probabilities of the states, carried forwards, times the payments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life import payments as pay
from jaxact.models.life.book import Book, Knots, knots_of
from jaxact.models.life.contract import DATE_ROUNDING
from jaxact.models.life.markov import at_term
from jaxact.models.life.passage import Passage
from jaxact.models.life.payments import CERTAIN, Weights
from jaxact.models.life.steps import ByState, PolicyYear, TimeStep, expected

FLOWS = ("annuity", "lump_sums", "endowment", "expenses", "premiums")
_NOBODY = 1e-16  # the share of the policies that is still in force when the projection stops
Flows = dict[str, Array]


def _weights(level: Any) -> dict[str, Weights]:
    """What each of the `FLOWS` is made of."""
    weights: dict[str, Any] = {name: {name: 1.0} for name in FLOWS}
    if level is not None:
        weights["premiums"]["level"] = weights["expenses"]["level_expenses"] = level
    return weights


def _mean(occupied: ByState, amounts: ByState) -> Any:
    return sum(occupied[state] * amount for state, amount in amounts.items())


def _year_forward(
    year: PolicyYear, knots: Knots, occupied: ByState, weights: dict[str, Weights]
) -> tuple[ByState, tuple[Flows, Flows]]:
    """The policies in each state at the year's end, and its flows.

    A policy year straddles two years from the valuation. The second of the flows is the part that
    falls in the earlier one.
    """
    book = year.book
    anniversary = book.begin + year.count
    for state, shares in pay.certain_states(book.policies).items():
        begun = _mean(occupied, shares)
        occupied = occupied | {state: jnp.where(year.vests, begun, occupied[state])}

    def step_forward(carried: Any, step: TimeStep) -> tuple[Any, None]:
        occupied, flows, earlier = carried
        passage = Passage(year, step)
        reach = passage.reach
        starts_earlier = step.start < anniversary - DATE_ROUNDING
        ends_earlier = step.end < anniversary + DATE_ROUNDING
        for name in flows:
            at_start = _mean(occupied, year.paid_at_start(step, weights[name]))
            at_start += _mean(occupied, passage.paid(weights[name], False))
            at_end = _mean(
                occupied, expected(reach, year.paid_at_end(step, weights[name]), book.states)
            )
            flows[name] += at_start + at_end
            if name in earlier:
                earlier[name] += starts_earlier * at_start + ends_earlier * at_end
        backwards = {(j, i): probability for (i, j), probability in reach.items()}
        return (expected(backwards, occupied, book.states), flows, earlier), None

    zero = jnp.zeros(book.shape)
    kinds = {payment.kind for payment in year.payments if payment.when != pay.AT_TERM}
    paid = [name for name in FLOWS if kinds & weights[name].keys()]
    flows = {name: zero + _mean(occupied, year.paid_at_issue(weights[name])) for name in paid}
    earlier = {} if book.policies.elapsed is None else dict.fromkeys(paid, zero)
    (occupied, *sums), _ = year.through_steps(knots, step_forward, (occupied, flows, earlier))
    flows, earlier = ({name: jnp.sum(part.get(name, 0.0)) for name in FLOWS} for part in sums)
    return occupied, (flows, earlier)


def project(book: Book, counts: Array, level: Any = None) -> Flows:
    """The `FLOWS` of all policies in each year from the valuation, with `counts` of each policy.

    A payment in advance on an anniversary of the valuation belongs to the year that then begins.
    Any other belongs to the year that then ends.
    """
    knots, weights = knots_of(book), _weights(level)
    counts = jnp.broadcast_to(counts, book.shape)
    own = 0 if book.state is None else book.state
    occupied = {state: counts * (state == own) for state in book.states}

    @jax.checkpoint
    def run(occupied: ByState, count: Array) -> Any:
        return _year_forward(PolicyYear(book, count), knots, occupied, weights)

    def skip(occupied: ByState, _count: Array) -> Any:
        return occupied, (dict.fromkeys(FLOWS, jnp.zeros(())),) * 2

    def run_or_skip(occupied: ByState, count: Array) -> Any:
        has_term_left = jnp.floor(book.begin) + count < book.policies.term
        left = sum(share for state, share in occupied.items() if state not in CERTAIN)
        has_nobody = jnp.abs(left) < _NOBODY * jnp.abs(counts)  # a stand-in's may be negative
        if book.policies.guarantee is not None:
            has_nobody &= book.begin + count > book.policies.deferral + book.policies.guarantee + 1
        return lax.cond(jnp.any(has_term_left & ~has_nobody), run, skip, occupied, count)

    occupied, (flows, earlier) = lax.scan(run_or_skip, occupied, jnp.arange(float(book.years)))
    last_year = jnp.ceil(book.policies.term - book.begin - DATE_ROUNDING).astype(int) - 1
    last_year = jnp.broadcast_to(jnp.maximum(last_year, 0), book.shape)
    by_year = {}
    for name in FLOWS:
        moved = flows[name] - earlier[name] + jnp.append(earlier[name][1:], 0.0)
        by_year[name] = moved.at[last_year].add(_mean(occupied, at_term(book, weights[name])))
    return by_year
