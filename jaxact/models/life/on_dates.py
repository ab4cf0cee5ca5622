"""Lives that are paid on dates: the mean, the variance and the cash flows in one pass forwards.

With X(t) and Y(t) equal to 1 while each life is alive, the discounted payment on a date is
g X + h Y + f X Y. As the lives are independent, with probabilities p and r of being alive, two such
indicators on dates s ≤ t have the covariances

                X(s)                    Y(s)                    X(s) Y(s)
    X(t)        p(t) (1 - p(s))         0                       p(t) (1 - p(s)) r(s)
    Y(t)        0                       r(t) (1 - r(s))         r(t) (1 - r(s)) p(s)
    X(t) Y(t)   p(t) r(t) (1 - p(s))    p(t) r(t) (1 - r(s))    p(t) r(t) (1 - p(s) r(s))

Each is the later indicator's mean times a factor of the earlier date alone. So one running sum of
those factors for each indicator gives the covariance of a payment with all that went before.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.life import flows
from jaxact.models.life import payments as pay
from jaxact.models.life.book import Book, Knots, knots_of
from jaxact.models.life.chains import ALIVE, BOTH, FIRST_ALONE, SECOND_ALONE
from jaxact.models.life.flows import Flows, YearsFlows
from jaxact.models.life.markov import at_term
from jaxact.models.life.payments import CERTAIN, Weights
from jaxact.models.life.steps import ByState, PolicyYear, TimeStep, added, times


class _Survivors(NamedTuple):
    """On a date: the discount to the valuation, and each life's probability of being alive."""

    discount: Array
    alive: list[Array]

    def after(self, step: TimeStep) -> "_Survivors":
        pairs = zip(self.alive, step.low, strict=True)
        return _Survivors(
            self.discount * step.discount, [p * jnp.exp(-hazard) for p, hazard in pairs]
        )

    def coefficients(self, amounts: ByState) -> list[Any]:
        """g, h and f, of amounts by state."""
        if len(self.alive) == 1:
            return [amounts.get(ALIVE, 0.0)]
        both, g, h = (amounts.get(state, 0.0) for state in (BOTH, FIRST_ALONE, SECOND_ALONE))
        return [g, h, both - g - h]

    def means(self, coefficients: list[Any]) -> list[Array]:
        """Of g X, h Y and f X Y."""
        both = [self.alive[0] * second for second in self.alive[1:]]
        return [size * p for size, p in zip(coefficients, self.alive + both, strict=True)]

    def mean(self, amounts: ByState) -> Any:
        return sum(self.means(self.coefficients(amounts))) if amounts else 0.0

    def factors(self, coefficients: list[Any]) -> list[Array]:
        """The payment's covariance with each later indicator, over that one's mean."""
        if len(self.alive) == 1:
            return [coefficients[0] * (1 - self.alive[0])]
        (g, h, f), (p, r) = coefficients, self.alive
        return [
            (1 - p) * (g + f * r),
            (1 - r) * (h + f * p),
            g * (1 - p) + h * (1 - r) + f * (1 - p * r),
        ]


class _Moments(NamedTuple):
    """Of the present value of the payments so far, with the sums of their `factors`."""

    mean: Array
    variance: Array
    factors: list[Array]

    def with_payment(self, lives: _Survivors, amounts: ByState) -> "_Moments":
        """Of discounted amounts by state: Var(S + P) = Var S + 2 Cov(S, P) + Cov(P, P)."""
        if not amounts:
            return self
        coefficients = lives.coefficients(amounts)
        means, own = lives.means(coefficients), lives.factors(coefficients)
        terms = list(zip(means, self.factors, own, strict=True))
        return _Moments(
            self.mean + sum(means),
            self.variance + sum(mean * (2 * earlier + own) for mean, earlier, own in terms),
            [earlier + own for _, earlier, own in terms],
        )


def _by_state(book: Book, paid_at_end: dict[Any, Array]) -> tuple[ByState, ByState]:
    """A step's last payments, by the state at its start and by that at its end.

    A death benefit is as if paid to all who were covered, and taken back from those who still are.
    """
    dead = len(book.chain.names) - 1
    by_move = {place: amount for place, amount in paid_at_end.items() if isinstance(place, tuple)}
    covered = {origin: amount for (origin, target), amount in by_move.items() if target == dead}
    by_state = {place: amount for place, amount in paid_at_end.items() if place not in by_move}
    return covered, added(by_state, times(-1, covered))


def _guaranteed(book: Book, knots: Knots, weights: Weights) -> ByState:
    """By state when the annuity begins, the present value of the payments that are then certain."""
    certain = pay.certain_states(book.policies)

    def add_year(carried: Any, count: Array) -> Any:
        year = PolicyYear(book, count)

        def add_step(carried: Any, step: TimeStep) -> tuple[Any, None]:
            discount, values = carried
            first, last = year.paid_at_start(step, weights), year.paid_at_end(step, weights)
            paid = times(discount, added(first, times(step.discount, last)))
            values = {state: values[state] + paid.get(state, 0.0) for state in certain}
            return (discount * step.discount, values), None

        return year.through_steps(knots, add_step, carried)[0]

    def add_or_skip(carried: Any, count: Array) -> tuple[Any, None]:
        goes_on = jnp.any(flows.may_be_guaranteed(book, count))
        return lax.cond(goes_on, add_year, lambda same, _: same, carried, count), None

    zero = jnp.zeros(book.shape)
    nothing = zero + 1, dict.fromkeys(certain, zero)
    (_, values), _ = lax.scan(add_or_skip, nothing, jnp.arange(float(book.years)))
    return added(*(times(values[state], shares) for state, shares in certain.items()))


class _SoFar(NamedTuple):
    """On a date.

    Attributes:
        due: by state, what the last step pays on it. That is not yet among the `moments`, so that
            a death benefit that is taken back cancels the next step's before any rounding.
        vested: the mean share that each of the certain states has taken.
    """

    lives: _Survivors
    moments: _Moments
    due: ByState
    vested: ByState

    def mean(self, amounts: ByState) -> Any:
        return self.lives.mean(amounts) + flows.mean_over(self.vested, amounts)

    def with_payment(self, amounts: ByState) -> "_SoFar":
        discounted = times(self.lives.discount, amounts)
        return self._replace(moments=self.moments.with_payment(self.lives, discounted))


def _at_valuation(book: Book) -> _SoFar:
    zero, count = jnp.zeros(book.shape), book.chain.lives
    payments = PolicyYear(book, jnp.zeros(())).payments
    pays_at_end = any(payment.when in (pay.IN_ARREARS, pay.ON_MOVING) for payment in payments)
    return _SoFar(
        _Survivors(zero + 1, [zero + 1] * count),
        _Moments(zero, zero, [zero] * (2**count - 1)),
        due={state: zero for state in book.states if pays_at_end and state not in CERTAIN},
        vested=dict.fromkeys(pay.certain_states(book.policies), zero),
    )


def solve(book: Book, counts: Array, level: Any = None) -> tuple[Array, Array, Flows]:
    """Each policy's mean and variance, and the flows of `counts` of each by year."""
    knots, outgo, kinds = knots_of(book), pay.net_outgo(level), flows.weights_by_kind(level)
    certain = pay.certain_states(book.policies)
    guaranteed = _guaranteed(book, knots, outgo) if certain else {}

    def year_forward(now: _SoFar, year: PolicyYear) -> tuple[_SoFar, YearsFlows]:
        def step_forward(carried: tuple[_SoFar, YearsFlows], step: TimeStep) -> tuple[Any, None]:
            now, sums = carried
            covered, last = _by_state(book, year.paid_at_end(step, outgo))
            first = added(now.due, times(step.discount, covered), year.paid_at_start(step, outgo))
            later = now.with_payment(first)._replace(
                lives=now.lives.after(step),
                due={state: jnp.zeros(book.shape) + last.get(state, 0.0) for state in now.due},
            )

            def paid(name: str) -> tuple[Any, Any, Any]:
                covered, last = _by_state(book, year.paid_at_end(step, kinds[name]))
                at_end = now.mean(covered) + later.mean(last)
                return now.mean(year.paid_at_start(step, kinds[name])), 0.0, at_end

            return (later, sums.with_step(year, step, paid)), None

        vested = {
            state: jnp.where(year.vests, now.lives.mean(shares), now.vested[state])
            for state, shares in certain.items()
        }
        moments = now.moments.with_payment(now.lives, times(year.vests, guaranteed))
        now = now._replace(moments=moments, vested=vested).with_payment(year.paid_at_issue(outgo))
        sums = YearsFlows.at_start(year, kinds, now.mean)
        return year.through_steps(knots, step_forward, (now, sums))[0]

    def has_nobody(now: _SoFar) -> Any:
        """Nobody at all, so that a table that is too short is still found out."""
        return sum(now.lives.alive) == 0

    end, totals = flows.through_years(book, counts, year_forward, _at_valuation(book), has_nobody)
    mean, variance, _ = end.with_payment(added(end.due, at_term(book, outgo))).moments
    by_year = flows.from_valuation(book, counts, totals, kinds, end.lives.mean)
    return mean, jnp.maximum(variance, 0), by_year
