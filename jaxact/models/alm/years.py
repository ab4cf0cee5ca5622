"""A company's years, path by path: its lines, its assets and the rate of interest, drawn together.

Premiums, expenses and claims are paid at the year's end, as in the model of one year. A path's
figures depend on the key and on its number alone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.alm.company import INTEREST, Company
from jaxact.models.alm.interest import prices
from jaxact.models.alm.line import Line
from jaxact.models.alm.marginals import Marginals
from jaxact.models.base import with_fields
from jaxact.numerics import samplers
from jaxact.numerics.linalg import semidefinite_factor
from jaxact.numerics.special import ratio, root

_LASTING_STREAM = 1000  # past any year's


class CompanyYear(NamedTuple):
    """What happens in a year, whatever the assets that are held. The last axis is that of paths.

    Attributes:
        claims: each line's, undiscounted. A run-off's is what it costs beyond its reserve.
        interest: what the reserves cost by the unwinding of their discount and the change in rates,
            less the discount on the year's new claims.
        paid: the claims that are paid.
        returns, payouts: for 1 in each asset, its return and the cash that it pays.
    """

    claims: Array
    interest: Array
    paid: Array
    returns: Array
    payouts: Array


class _Carried(NamedTuple):
    """What a year hands on to the next.

    Attributes:
        deviation: the short rate's.
        unpaid, unpaid_value: the new claims that fall due in 1, 2, ... years, and their value.
        run_off: the factor by which the run-off has moved the opening reserve's payments.
        lasting: scores for the error of the parameters, which stays from year to year.
    """

    deviation: Array
    unpaid: Array
    unpaid_value: Array
    run_off: Array
    lasting: Array | None


def _asset_factor(company: Company) -> tuple[Array, Array]:
    mean, covariance = company.market._normal(company.periods)
    return mean, semidefinite_factor(covariance)


def _scores(company: Company, seed: Array, paths: Array) -> Array:
    """Normal scores: a row for each line, then for each asset, and last for interest or a factor.

    The assets' are independent of each other. The copula sets their component along the direction
    in which the joined portfolio loses, which leaves their joint law as it was.
    """
    lines, assets = len(company.lines), len(company.values)
    dependence = company.dependence
    extras = (company.short_rate is not None) + (
        dependence is not None and dependence._is_on_counts
    )
    if dependence is None or dependence._is_on_counts:
        return samplers.normal_rows(seed, paths, lines + assets + extras)
    members = dependence.members or ()
    row_of = {INTEREST: lines + assets} | {name: row for row, name in enumerate(company.line_names)}
    # The portfolio, if it is a member, has its score in one more row.
    joined_rows = [row_of.get(name, lines + assets + extras) for name in members]
    other_rows = [row for row in range(lines + assets + extras) if row not in joined_rows]
    joined = dependence._scores(samplers.substream(seed, 0), paths)
    drawn = lax.optimization_barrier([joined, samplers.normal_rows(seed, paths, len(other_rows))])
    scores = jnp.concatenate(drawn)[np.argsort(joined_rows + other_rows)]
    if company.joined_weights is None:
        return scores
    direction = -company.joined_weights @ _asset_factor(company)[1]
    direction = ratio(direction, root(direction @ direction))
    move = jnp.outer(direction, scores[-1] - direction @ scores[lines : lines + assets])
    return scores[:-1].at[lines : lines + assets].add(move)


def _lasting_shares(company: Company, marginals: Marginals) -> Array | None:
    """For each line and asset, the share of its variance that lasts; None if none does."""
    observations = company.market.observations
    if observations is None and all(line.draws is None for line in company.lines):
        return None
    of_market = 0.0 if observations is None else company.periods / (observations + company.periods)
    return jnp.append(marginals.lasting, jnp.full(len(company.values), of_market))


def _with_lasting(
    scores: Array, lasting: Array, shares: Array, is_first: Array
) -> tuple[Array, Array]:
    """Scores whose years have the correlation `shares`. The first year's stay as they are."""
    kept, fresh = root(shares)[:, None], root(1 - shares)[:, None]
    own = scores[: len(shares)]
    lasting = jnp.where(is_first, kept * own + fresh * lasting, lasting)
    own = jnp.where(is_first, own, kept * lasting + fresh * own)
    return jnp.concatenate([own, scores[len(shares) :]]), lasting


def _patterns(company: Company) -> Array:
    """The share of each line's claims that is paid 0, 1, ... years late. A run-off has none."""
    patterns = [jnp.ones(1) if line.payments is None else line.payments for line in company.lines]
    longest = max(map(len, patterns))
    matrix = jnp.stack([jnp.pad(pattern, (0, longest - len(pattern))) for pattern in patterns])
    return matrix.at[-1].set(0.0) if company._has_run_off else matrix


def _returns(company: Company, scores: Array, start: Array, before: Array, after: Array) -> Any:
    mean, factor = _asset_factor(company)
    moves = mean[:, None] + factor @ scores
    returns = moves if company.market.additive else jnp.exp(moves) - 1
    payouts = jnp.zeros_like(returns)
    for name, bond in company.bonds.items():
        own, payout = bond._return(company.short_rate, start, before, after)
        row = company.asset_names.index(name)
        returns, payouts = returns.at[row].set(own), payouts.at[row].set(payout)
    return returns, payouts


def _opening_reserve(
    company: Company, outcome: Array, start: Array, carried: _Carried, after: Array
) -> tuple[Array, Array, Array, Array]:
    """Its run-off result, its cost in interest, its payments, and its factor for the next year.

    `outcome` is the year's draw of the run-off over its mean. It scales all that is still unpaid.
    """
    flows = company.reserve_payments
    if flows is None:  # the reserve then stays as it is, and its one result is settled at once
        result = (start == 0) * company.reserve * (outcome - 1)
        return result, jnp.zeros_like(result), result, carried.run_off
    year = flows._in_year(company.short_rate, start, carried.deviation, after)
    factor = carried.run_off * outcome
    result = (factor - carried.run_off) * (flows.cash_flows @ (flows.times > start))
    cost = factor * (year.end + year.paid) - carried.run_off * year.start
    return result, cost - result, factor * year.paid, factor


def _year(
    company: Company,
    marginals: Marginals,
    seed: Array,
    paths: Array,
    number: Array,
    price_level: Array,
    carried: _Carried,
) -> tuple[CompanyYear, _Carried]:
    """The year with this `number`, from 0."""
    lines, assets, rate = len(company.lines), len(company.values), company.short_rate
    scores, lasting = _scores(company, samplers.substream(seed, number), paths), carried.lasting
    if lasting is not None:
        shares: Any = _lasting_shares(company, marginals)
        scores, lasting = _with_lasting(scores, lasting, shares, number == 0)
    scores = lax.optimization_barrier(scores)  # or XLA draws them again for each use
    start, before = 1.0 * number, carried.deviation
    after = before if rate is None else rate._a_year_on(before, scores[lines + assets])
    totals = lax.optimization_barrier(marginals.at(scores[:lines], scores[-1]))

    claims = price_level * totals
    due = _patterns(company).T @ claims + jnp.pad(carried.unpaid, ((0, 1), (0, 0)))
    paid, unpaid = due[0], due[1:]
    discounts = prices(rate, start + 2 + jnp.arange(len(unpaid)), start + 1, after)
    unpaid_value = jnp.sum(unpaid * discounts, 0)
    interest = (
        unpaid_value - jnp.sum(unpaid, 0) - (carried.unpaid_value - jnp.sum(carried.unpaid, 0))
    )

    outcome = totals[-1] / company.reserve if company._has_run_off else jnp.ones(len(paths))
    result, unwinding, old_paid, run_off = _opening_reserve(company, outcome, start, carried, after)
    claims = claims.at[-1].set(result) if company._has_run_off else claims
    returns = _returns(company, scores[lines : lines + assets], start, before, after)
    year = CompanyYear(claims, interest + unwinding, paid + old_paid, *returns)
    return year, _Carried(after, unpaid, unpaid_value, run_off, lasting)


def _opening(company: Company, paths: Array, lasting: Array | None) -> _Carried:
    zeros = jnp.zeros(len(paths))
    unpaid = jnp.zeros((_patterns(company).shape[1] - 1, len(paths)))
    return _Carried(zeros, unpaid, zeros, zeros + 1, lasting)


def first_year(
    company: Company, marginals: Marginals, key: Array, paths: Array
) -> tuple[Array, ...]:
    """The `claims`, `interest` and `returns` of the numbered paths."""
    seed, opening = samplers.seed_of(key), _opening(company, paths, None)
    year, _ = _year(company, marginals, seed, paths, jnp.array(0), jnp.ones(()), opening)
    return year.claims, year.interest, year.returns


def outline(company: Company) -> Company:
    """Without its lines' distributions, which `Marginals` stand for. Companies that differ only in
    those then share a compiled program.
    """

    def bare(line: Line) -> Line:
        flags = {
            name: None if getattr(line, name) is None else () for name in ("frequency", "draws")
        }
        return with_fields(line, severity=None, retention=None, treaties=(), **flags)

    return with_fields(company, lines=tuple(map(bare, company.lines)))


class Policy(NamedTuple):
    """How a company is run. See `roll_forward`."""

    inflation: Array
    premium_growth: Array
    dividend_share: Array
    capital_ceiling: Array | None


def _dividend(policy: Policy, capital: Array, result: Array) -> Array:
    """From the `capital` after the year's result, which it never takes below zero."""
    dividend = policy.dividend_share * jnp.maximum(jnp.minimum(result, capital), 0.0)
    if policy.capital_ceiling is None:
        return dividend
    return jnp.maximum(dividend, capital - policy.capital_ceiling)


def _rebalanced(assets: Array, weights: Array, year: CompanyYear) -> tuple[Array, Any]:
    """The return on assets as strategies x paths, and the next assets given new cash."""
    earned = jnp.maximum(assets, 0.0) * (weights @ year.returns)
    return earned, lambda cash: assets + earned + cash


def _held(holdings: Array, weights: Array, year: CompanyYear) -> tuple[Array, Any]:
    """Likewise for holdings as strategies x assets x paths, that only new cash changes.

    Cash that comes in is invested at the weights. What goes out is taken from all in proportion.
    """
    live = holdings * (jnp.sum(holdings, 1, keepdims=True) > 0)
    gains, payouts = live * year.returns[None], live * year.payouts[None]
    grown = holdings + gains - payouts

    def with_cash(cash: Array) -> Array:
        cash = (cash + jnp.sum(payouts, 1))[:, None]
        total = jnp.sum(grown, 1, keepdims=True)
        is_sale = (cash < 0) & (total + cash > 0)
        afresh = jnp.where(jnp.minimum(total, total + cash) > 0, grown, weights[:, :, None] * total)
        return jnp.where(
            is_sale, grown * ratio(total + cash, total), afresh + weights[:, :, None] * cash
        )

    return jnp.sum(gains, 1), with_cash


def capitals(
    years: int,
    rebalance: bool,
    company: Company,
    marginals: Marginals,
    policy: Policy,
    weights: Array,
    key: Array,
    count: Array,
    paths: Array,
) -> tuple[Array, Array]:
    """The capital at each year's end, as years x strategies x paths; and the dividends' sum.

    `weights` are strategies x assets. Only the paths with a number below `count` add to the sum.
    """
    seed, invested = samplers.seed_of(key), jnp.sum(company.values)

    def advance(state: Any, number: Array) -> tuple[Any, Any]:
        carried, assets, capital = state
        price_level = (1 + policy.inflation) ** number
        year, carried = _year(company, marginals, seed, paths, number, price_level, carried)
        premium = company.premium_earned * (1 + policy.premium_growth) ** number
        income = premium - price_level * company.expenses
        costs, year = lax.optimization_barrier((jnp.sum(year.claims, 0) + year.interest, year))
        earned, with_cash = (_rebalanced if rebalance else _held)(assets, weights, year)
        result = earned + (income - costs)[None, :]
        dividend = _dividend(policy, capital + result, result)
        capital += result - dividend
        assets = with_cash((income - year.paid)[None, :] - dividend)
        return (carried, assets, capital), (capital, dividend @ (1.0 * (paths < count)[:, None]))

    lasting = None
    if years > 1 and _lasting_shares(company, marginals) is not None:
        rows = len(company.lines) + len(company.values)
        lasting = samplers.normal_rows(samplers.substream(seed, _LASTING_STREAM), paths, rows)
    ones = jnp.ones((len(weights), len(paths)))
    assets = invested * (ones if rebalance else weights[:, :, None] * ones[:, None])
    opening = (_opening(company, paths, lasting), assets, company.capital * ones)
    return lax.scan(advance, opening, jnp.arange(years))[1]
