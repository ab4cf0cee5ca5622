"""Expected cash flows: the probabilities of the states, carried forwards, times the payments."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life import payments as pay
from jaxact.models.life.book import Book, knots_of
from jaxact.models.life.figures import DATE_ROUNDING
from jaxact.models.life.markov import at_term
from jaxact.models.life.passage import Passage
from jaxact.models.life.payments import CERTAIN, Weights
from jaxact.models.life.steps import ByState, PolicyYear, TimeStep, expected

FLOWS = ("annuity", "lump_sums", "endowment", "expenses", "premiums")
_NOBODY = 1e-16  # the probability of being in force at which the projection stops
Flows = dict[str, Array]
Mean = Callable[[ByState], Any]  # of amounts by state, for each policy


def weights_by_kind(level: Any) -> dict[str, Weights]:
    """What each of the `FLOWS` is made of."""
    weights: dict[str, Any] = {name: {name: 1.0} for name in FLOWS}
    if level is not None:
        weights["premiums"]["level"] = weights["expenses"]["level_expenses"] = level
    return weights


class YearsFlows(NamedTuple):
    """Of one policy year, by kind: the `whole`, and the part that falls `earlier`.

    A policy year straddles two years from the valuation. A payment in advance on an anniversary of
    the valuation belongs to the year that then begins, and any other to the year that then ends.
    """

    whole: Flows
    earlier: Flows

    @classmethod
    def at_start(cls, year: PolicyYear, kinds: dict[str, Weights], mean: Mean) -> "YearsFlows":
        """With any expenses at issue. It has only the kinds that are paid before the term."""
        zero = jnp.zeros(year.book.shape)
        before_term = {payment.kind for payment in year.payments if payment.when != pay.AT_TERM}
        paid = [name for name in FLOWS if before_term & kinds[name].keys()]
        whole = {name: zero + mean(year.paid_at_issue(kinds[name])) for name in paid}
        return cls(whole, {} if year.book.policies.elapsed is None else dict.fromkeys(paid, zero))

    def with_step(
        self, year: PolicyYear, step: TimeStep, paid: Callable[[str], tuple[Any, Any, Any]]
    ) -> "YearsFlows":
        """`paid` gives a kind's payments at the step's start, within it, and at its end."""
        anniversary = year.book.begin + year.count
        starts_earlier = step.start < anniversary - DATE_ROUNDING
        lies_earlier = (step.start + step.end) / 2 < anniversary
        ends_earlier = step.end < anniversary + DATE_ROUNDING
        whole, earlier = dict(self.whole), dict(self.earlier)
        for name in whole:
            first, within, last = paid(name)
            whole[name] += first + within + last
            if name in earlier:
                earlier[name] += (
                    starts_earlier * first + lies_earlier * within + ends_earlier * last
                )
        return YearsFlows(whole, earlier)


def may_be_guaranteed(book: Book, count: Array) -> Array:
    """For each policy, whether its guarantee has not ended before the `count`-th policy year."""
    if book.policies.guarantee is None:
        return jnp.array(False)
    return jnp.floor(book.begin) + count < book.policies.deferral + book.policies.guarantee


def through_years(
    book: Book,
    counts: Array,
    take: Callable[[Any, PolicyYear], tuple[Any, YearsFlows]],
    start: Any,
    has_nobody: Callable[[Any], Any],
) -> tuple[Any, YearsFlows]:
    """`lax.scan` of `take` over the policy years, with the flows of `counts` of each policy.

    It stops when every policy is past its term, or `has_nobody` and no guarantee left.
    """

    @jax.checkpoint
    def run(carried: Any, count: Array) -> tuple[Any, YearsFlows]:
        carried, by_policy = take(carried, PolicyYear(book, count))
        totals = (
            {name: jnp.sum(counts * part.get(name, 0.0)) for name in FLOWS} for part in by_policy
        )
        return carried, YearsFlows(*totals)

    def skip(carried: Any, _count: Array) -> tuple[Any, YearsFlows]:
        return carried, YearsFlows(*[dict.fromkeys(FLOWS, jnp.zeros(()))] * 2)

    def run_or_skip(carried: Any, count: Array) -> tuple[Any, YearsFlows]:
        has_term_left = jnp.floor(book.begin) + count < book.policies.term
        is_over = has_nobody(carried) & ~may_be_guaranteed(book, count)
        return lax.cond(jnp.any(has_term_left & ~is_over), run, skip, carried, count)

    return lax.scan(run_or_skip, start, jnp.arange(float(book.years)))


def from_valuation(
    book: Book, counts: Array, totals: YearsFlows, kinds: dict[str, Weights], mean_at_term: Mean
) -> Flows:
    """The totals by policy year as those by year from the valuation, with the endowments."""
    last_year = jnp.ceil(book.policies.term - book.begin - DATE_ROUNDING).astype(int) - 1
    last_year = jnp.broadcast_to(jnp.maximum(last_year, 0), book.shape)
    by_year = {}
    for name in FLOWS:
        earlier = totals.earlier[name]
        moved = totals.whole[name] - earlier + jnp.append(earlier[1:], 0.0)
        by_year[name] = moved.at[last_year].add(counts * mean_at_term(at_term(book, kinds[name])))
    return by_year


def mean_over(occupied: ByState, amounts: ByState) -> Any:
    """With these probabilities of the states. Any other state has none."""
    return sum(occupied[state] * amounts[state] for state in occupied if state in amounts)


def project(book: Book, counts: Array, level: Any = None) -> Flows:
    """The `FLOWS` of all policies in each year from the valuation, with `counts` of each policy.

    Lives that are paid on dates have theirs from `on_dates`.
    """
    knots, kinds = knots_of(book), weights_by_kind(level)

    def year_forward(occupied: ByState, year: PolicyYear) -> tuple[ByState, YearsFlows]:
        for state, shares in pay.certain_states(book.policies).items():
            begun = mean_over(occupied, shares)
            occupied = occupied | {state: jnp.where(year.vests, begun, occupied[state])}

        def step_forward(carried: tuple[ByState, YearsFlows], step: TimeStep) -> tuple[Any, None]:
            (occupied, flows), passage = carried, Passage(year, step)
            backwards = {(j, i): probability for (i, j), probability in passage.reach.items()}
            later = expected(backwards, occupied, book.states)

            def paid(name: str) -> tuple[Any, Any, Any]:
                first = mean_over(occupied, year.paid_at_start(step, kinds[name]))
                first += mean_over(occupied, passage.paid_at_once(kinds[name]))
                within = mean_over(occupied, passage.paid(kinds[name], False))
                return first, within, mean_over(later, year.paid_at_end(step, kinds[name]))

            return (later, flows.with_step(year, step, paid)), None

        flows = YearsFlows.at_start(year, kinds, functools.partial(mean_over, occupied))
        return year.through_steps(knots, step_forward, (occupied, flows))[0]

    def has_nobody(occupied: ByState) -> Any:
        return sum(share for state, share in occupied.items() if state not in CERTAIN) < _NOBODY

    own = 0 if book.state is None else book.state
    occupied = {state: jnp.zeros(book.shape) + (state == own) for state in book.states}
    occupied, totals = through_years(book, counts, year_forward, occupied, has_nobody)
    return from_valuation(book, counts, totals, kinds, functools.partial(mean_over, occupied))
