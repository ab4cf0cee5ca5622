"""What a policy pays in each state and on each move. Every kind of contract comes down to this."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxact.models.life.chains import ALIVE, BOTH, FIRST_ALONE, SECOND_ALONE, Chain
from jaxact.models.life.figures import ARROW

# States of their own, which nobody leaves, for a guarantee's payments and its renewal expenses.
GUARANTEED, ADMINISTERED = CERTAIN = -1, -2

# When a payment falls: once at the start of the policy, in each period at its start or its end,
# continuously, on a move, or at the term.
AT_ISSUE, IN_ADVANCE, IN_ARREARS, THROUGHOUT, ON_MOVING, AT_TERM = range(6)
# The level premium is one of 1 a year, with the expenses that are a share of it.
KINDS = ("annuity", "lump_sums", "endowment", "expenses", "premiums", "level", "level_expenses")
Weights = Mapping[str, Any]


class Policies(NamedTuple):
    """Contracts that one program can value, as numbers. None stands for what none of them has.

    Attributes:
        periods: the payments a year; None if they are continuous.
        in_arrears: 1 where the annuity is paid at the end of each period.
        first_alone, second_alone: 1 where the cover goes on while only that life is left.
        widow: the share of the annuity that is paid while only the second life is.
        has_annuity: 0 where there is none, so that no expenses run on for a widow or a guarantee.
        annuity, lump_sums, endowment, premium_rate: an amount, or for `States` a dict of them.
    """

    age: Any
    term: Any
    elapsed: Any
    deferral: Any
    premium_term: Any
    annuity: Any
    lump_sums: Any
    endowment: Any
    premium_rate: Any
    expenses: dict[str, Any]
    periods: Any = None
    in_arrears: Any = None
    escalation: Any = None
    guarantee: Any = None
    second_age: Any = None
    first_alone: Any = None
    second_alone: Any = None
    widow: Any = None
    has_annuity: Any = None


class Payment(NamedTuple):
    """An amount of one of the `KINDS` at time t. `place` is a state, or a move's pair of them."""

    kind: str
    when: int
    place: Any
    amount: Callable[[Array], Array]


class _Portion(NamedTuple):
    """A `share` of an amount, which is a number or a function of time, at one place."""

    place: Any
    share: Any
    amount: Any

    def at(self, t: Array) -> Array:
        return self.share * (self.amount(t) if callable(self.amount) else self.amount)


class _Placed(NamedTuple):
    """Where each amount is paid. Level premiums are paid where `paying`, and expenses `running`."""

    annuity: list[_Portion]
    lump_sums: list[_Portion]
    endowment: list[_Portion]
    premium_rate: list[_Portion]
    paying: dict[int, Any]
    running: dict[int, Any]


def in_force(policies: Policies) -> dict[int, Any]:
    """For lives: 1 in the states in which the death benefit has still to be paid."""
    if policies.second_age is None:
        return {ALIVE: 1.0}
    return {BOTH: 1.0, FIRST_ALONE: policies.first_alone, SECOND_ALONE: policies.second_alone}


def annuity_shares(policies: Policies) -> dict[int, Any]:
    """For lives: the share of the annuity that is paid in each state."""
    shares = in_force(policies)
    return shares if policies.second_age is None else shares | {SECOND_ALONE: policies.widow}


def _has_annuity(policies: Policies) -> Any:
    return True if policies.has_annuity is None else policies.has_annuity > 0


def _running(policies: Policies) -> dict[int, Any]:
    """For lives: 1 in the states in which anything may be paid."""
    holds = in_force(policies)
    return {
        state: 1.0 * ((holds[state] > 0) | ((share > 0) & _has_annuity(policies)))
        for state, share in annuity_shares(policies).items()
    }


def certain_states(policies: Policies) -> dict[int, dict[int, Any]]:
    """Those of `CERTAIN` that are needed, each with the share that it takes from each state.

    It takes them when the annuity begins.
    """
    if policies.guarantee is None:
        return {}
    states = {GUARANTEED: annuity_shares(policies)}
    return states | {ADMINISTERED: _running(policies)} if "renewal" in policies.expenses else states


def _parts(shares: Mapping[Any, Any], amount: Any) -> list[_Portion]:
    return (
        []
        if amount is None
        else [_Portion(place, share, amount) for place, share in shares.items()]
    )


def _cover_of_lives(policies: Policies, chain: Chain) -> _Placed:
    """The death benefit is paid on leaving the states `in_force`, within a period by any route."""
    holds, shares = in_force(policies), annuity_shares(policies)
    routes = chain.moves if policies.periods is None else chain.reachable
    ends = {(i, j): holds[i] - holds.get(j, 0.0) for i, j in routes if i != j}
    return _Placed(
        annuity=_parts(shares, policies.annuity),
        lump_sums=_parts(ends, policies.lump_sums),
        endowment=_parts(holds, policies.endowment),
        premium_rate=_parts(holds, policies.premium_rate),
        paying=holds,
        running=_running(policies),
    )


def _cover_of_states(policies: Policies, chain: Chain) -> _Placed:
    """Level premiums are paid in the first state, and expenses in any that can be left."""

    def by_state(amounts: Mapping[str, Any] | None) -> list[_Portion]:
        named = (amounts or {}).items()
        return [_Portion(chain.names.index(name), 1.0, amount) for name, amount in named]

    lump_sums = [
        _Portion((i, j), 1.0, amount)
        for name, amount in (policies.lump_sums or {}).items()
        for i, j in chain.moves
        if name in (chain.names[j], chain.names[i] + ARROW + chain.names[j])
    ]
    return _Placed(
        annuity=by_state(policies.annuity),
        lump_sums=lump_sums,
        endowment=by_state(policies.endowment),
        premium_rate=by_state(policies.premium_rate),
        paying={0: 1.0},
        running={origin: 1.0 for origin, _ in chain.moves},
    )


def _risen(policies: Policies, years: Array) -> Any:
    """(1 + escalation)^years."""
    if policies.escalation is None:
        return 1.0
    return jnp.exp(jnp.maximum(years, 0) * jnp.log1p(policies.escalation))


def _paid(kind: str, when: int, part: _Portion, factor: Any = 1.0) -> Payment:
    return Payment(kind, when, part.place, lambda t: factor * part.at(t))


def _is_certain(policies: Policies, year: Array) -> Array:
    """Whether a policy year is one of the guarantee's."""
    return (year >= policies.deferral) & (year < policies.deferral + policies.guarantee)


def _annuities(policies: Policies, cover: _Placed, year: Array) -> Iterator[Payment]:
    """Under a guarantee, the annuity's first years are paid in the state `GUARANTEED` alone."""
    years_paid = year - policies.deferral
    size = (years_paid >= 0) * _risen(policies, years_paid)
    sized = [(part, size) for part in cover.annuity]
    if policies.guarantee is not None and sized:
        is_certain = _is_certain(policies, year)
        sized = [(part, size * ~is_certain) for part in cover.annuity]
        sized.append((_Portion(GUARANTEED, 1.0, policies.annuity), size * is_certain))
    for part, factor in sized:
        if policies.periods is None:
            yield _paid("annuity", THROUGHOUT, part, factor)
        elif policies.in_arrears is None:
            yield _paid("annuity", IN_ADVANCE, part, factor / policies.periods)
        else:
            instalment = factor / policies.periods
            yield _paid("annuity", IN_ADVANCE, part, instalment * (1 - policies.in_arrears))
            yield _paid("annuity", IN_ARREARS, part, instalment * policies.in_arrears)


def _one_claim(parts: list[_Portion], place: Any) -> _Portion:
    """1 if anything is paid at a place, however many sums add up there."""
    return _Portion(place, 1.0, lambda t: sum(p.at(t) for p in parts if p.place == place) > 0)


def _claims(policies: Policies, cover: _Placed, year: Array) -> Iterator[Payment]:
    """Lump sums and endowments, with the expense of each claim that is for more than nothing."""
    claims = (
        ("lump_sums", ON_MOVING, cover.lump_sums, _risen(policies, year)),
        ("endowment", AT_TERM, cover.endowment, 1.0),
    )
    for kind, when, parts, factor in claims:
        for part in parts:
            yield _paid(kind, when, part, factor)
        if "claim" in policies.expenses:
            for place in dict.fromkeys(part.place for part in parts):
                yield _paid("expenses", when, _one_claim(parts, place), policies.expenses["claim"])


def _premiums(policies: Policies, cover: _Placed, year: Array) -> Iterator[Payment]:
    """Premiums, and the expenses that fall on the same dates."""
    when = THROUGHOUT if policies.periods is None else IN_ADVANCE
    instalment = 1.0 if policies.periods is None else 1 / policies.periods
    due = instalment * (year < policies.premium_term)
    expenses = policies.expenses
    spent = expenses.get("renewal_share", 0.0) + expenses.get("initial_share", 0.0) * (year == 0)
    streams = (
        ("premiums", "expenses", cover.premium_rate),
        ("level", "level_expenses", _parts(cover.paying, 1.0)),
    )
    for kind, kind_of_expenses, parts in streams:
        for part in parts:
            yield _paid(kind, when, part, due)
            if expenses.keys() & {"renewal_share", "initial_share"}:
                yield _paid(kind_of_expenses, when, part, due * spent)
    is_certain = jnp.array(False) if policies.guarantee is None else _is_certain(policies, year)
    is_certain &= _has_annuity(policies)
    for part in _parts(cover.running, expenses.get("renewal")):
        yield _paid("expenses", when, part, instalment * ~is_certain)
    if ADMINISTERED in certain_states(policies):
        part = _Portion(ADMINISTERED, 1.0, expenses["renewal"])
        yield _paid("expenses", when, part, instalment * is_certain)
    for part in _parts(cover.running, expenses.get("initial")):
        yield _paid("expenses", AT_ISSUE, part)


def payments_in(policies: Policies, chain: Chain, year: Array) -> list[Payment]:
    """All the payments of the policy year that begins `year` whole years after the start."""
    cover = (_cover_of_lives if chain.lives else _cover_of_states)(policies, chain)
    streams = (_annuities, _claims, _premiums)
    return [payment for stream in streams for payment in stream(policies, cover, year)]


def due(payments: list[Payment], when: int, t: Array, weights: Weights) -> dict[Any, Array]:
    """By place, the sum at time t of the payments of the kinds that have a weight."""
    sums: dict[Any, Array] = {}
    for payment in payments:
        if payment.when == when and payment.kind in weights:
            amount = weights[payment.kind] * payment.amount(t)
            sums[payment.place] = sums[payment.place] + amount if payment.place in sums else amount
    return sums


def net_outgo(level: Any = None) -> dict[str, Any]:
    """The weights of benefits and expenses less premiums, with any `level` premium."""
    weights = dict.fromkeys(("annuity", "lump_sums", "endowment", "expenses"), 1.0)
    weights["premiums"] = -1.0
    return weights if level is None else weights | {"level": -level, "level_expenses": level}
