"""Dependence, interest and several years, against closed forms and simulations in NumPy."""

import contextlib

import jax
import numpy as np
import pytest
from scipy import stats

import jaxact as ja
from jaxact.numerics import percentiles, samplers
from jaxact.workflows.alm.scenarios import FirstYear

slow = pytest.mark.slow
SMALL = {"scenarios": 200_000, "nodes": 2**13}
BUDGET = {"premium_earned": 100.0, "expenses": 10.0, "capital": 40.0, "reinsurance_loading": 0.3}
MARKET = {"log_mean": [0.05, 0.02], "log_sd": [0.15, 0.05], "correlation": [[1, 0.3], [0.3, 1]]}
CURVE = ([1, 5, 20], [0.02, 0.03, 0.035])


def company(**options):
    lines = {
        "fire": ja.Line(ja.Poisson(10.0), ja.Exponential(0.25)),
        "motor": ja.Line(ja.Poisson(40.0), ja.Exponential(1.0)),
    }
    return ja.Company(lines, {"shares": 50, "land": 90}, ja.Market(**MARKET), **BUDGET | options)


def compound_cdf(x, counts, scale):
    n = np.arange(1, 400)
    return counts.pmf(0) + stats.gamma.cdf(np.asarray(x)[..., None], n, scale=scale) @ counts.pmf(n)


def student_joint_tail(correlation, freedom, level):
    point = stats.t.ppf(level, freedom)
    law = stats.multivariate_t(shape=[[1, correlation], [correlation, 1]], df=freedom, seed=0)
    return law.cdf([point, point], maxpts=200_000)


@pytest.mark.parametrize("copula", ["gaussian", "t", "gumbel"])
def test_a_copula_reaches_its_rank_correlation_and_its_joint_tail(copula, key):
    freedom = {"degrees_of_freedom": 3} if copula == "t" else {}
    dependence = ja.Dependence(copula, rank_correlation=0.5, **freedom)._among(["a", "b", "c"])
    count = 400_000
    scores = np.asarray(
        jax.jit(type(dependence)._scores)(dependence, samplers.seed_of(key), np.arange(count))
    )
    assert min(stats.kstest(row, "norm").pvalue for row in scores) > 0.001
    stated = {
        name: np.ravel(value)[-1 if copula == "gumbel" else 1]
        for name, value in dependence.measures().items()
    }
    assert stats.spearmanr(scores[0], scores[2]).statistic == pytest.approx(0.5, abs=0.004)
    assert stats.kendalltau(*scores[:2]).statistic == pytest.approx(
        stated["kendall_tau"], abs=0.003
    )
    if copula == "gumbel":
        both = 2 * 0.01 - 1 + 0.99 ** (2 ** (1 / stated["theta"]))
        assert stated["tail_dependence"] == pytest.approx(both / 0.01, abs=0.005)
    else:
        both = student_joint_tail(
            stated["correlation"], freedom.get("degrees_of_freedom", 1e9), 0.01
        )
    seen = np.mean(np.all(scores[:2] > stats.norm.ppf(0.99), 0))
    assert abs(seen - both) < 4 * np.sqrt(both / count)


def test_other_measures_of_strength():
    np.testing.assert_allclose(ja.Dependence("gumbel", kendall_tau=0.5).parameter, 2)
    np.testing.assert_allclose(ja.Dependence("gumbel", tail_dependence=2 - 2**0.5).parameter, 2)
    student = ja.Dependence("t", correlation=0.5, degrees_of_freedom=4)
    assert student.measures()["tail_dependence"] == pytest.approx(2 * stats.t.sf((5 / 3) ** 0.5, 5))


@pytest.fixture(scope="module")
def joined():
    members = ["fire", "motor", "shares"]
    return company(dependence=ja.Dependence("t", members, kendall_tau=0.4, degrees_of_freedom=4))


def test_the_lines_and_assets_keep_their_own_laws(joined, key):
    year = FirstYear.of(joined, key, *SMALL.values())
    for claims, (mean, scale) in zip(year.claims, ((10, 4), (40, 1)), strict=True):
        points = np.quantile(claims, [0.01, 0.5, 0.995])
        found = compound_cdf(points, stats.poisson(mean), scale)
        np.testing.assert_array_less(abs(found - [0.01, 0.5, 0.995]), [9e-4, 5e-3, 7e-4])
    logs = np.log1p(year.returns)
    assert stats.kstest(logs[1], stats.norm(0.02, 0.05).cdf).pvalue > 0.001
    assert np.corrcoef(logs)[0, 1] == pytest.approx(0.3, abs=0.008)
    assert stats.kendalltau(year.claims[0], -logs[0]).statistic == pytest.approx(0.4, abs=0.005)


def test_eulers_shares_add_up_and_are_the_slopes(joined, key):
    result, shares = (
        ja.alm(joined, key=key, levels=0.01, **SMALL),
        ja.risk_shares(joined, key=key, level=0.01, **SMALL),
    )
    at_risk = result.expected_result + np.array([result.var, result.tvar])
    np.testing.assert_allclose(shares[["var", "tvar"]].sum(), at_risk, rtol=1e-10)
    more = ja.Company(
        dict(zip(joined.line_names, joined.lines, strict=True)),
        {"shares": 50, "land": 90.001},
        ja.Market(**MARKET),
        dependence=joined.dependence,
        **BUDGET,
    )
    other = ja.alm(more, key=key, levels=0.01, **SMALL)
    slopes = 9e4 * (other.expected_result + np.array([other.var, other.tvar]) - at_risk)
    np.testing.assert_allclose(shares.loc[("asset", "land"), ["var", "tvar"]], slopes, rtol=0.02)
    assert shares.tvar_alone.sum() > shares.tvar.sum()
    fire = shares.loc["line", "fire"]
    assert compound_cdf(fire.var_alone + 40, stats.poisson(10), 4) == pytest.approx(0.99, abs=1e-3)


@slow
@pytest.mark.exhaustive
def test_the_errors_of_eulers_shares_are_their_spread_between_seeds(joined):
    options = SMALL | {"level": 0.02, "scenarios": 20_000}
    found = [ja.risk_shares(joined, key=seed, **options) for seed in range(100)]
    for name in ("sd", "var", "tvar"):
        spread = np.std([each[name] for each in found], 0, ddof=1)
        stated = np.mean([each[f"{name}_error"] for each in found], 0)
        np.testing.assert_allclose(stated, spread, rtol=0.25)


@slow
def test_the_errors_of_simulated_moments_are_their_spread_between_seeds(joined):
    options = SMALL | {"levels": 0.02, "scenarios": 20_000}
    found = [ja.alm(joined, key=seed, **options) for seed in range(80)]
    for part, name in (("claims", "sd"), ("claims", "skewness"), ("investment", "sd")):
        spread = np.std([getattr(each, part)[name] for each in found], ddof=1)
        stated = np.mean([each.errors[f"{part}_{name}"] for each in found])
        assert stated == pytest.approx(spread, rel=0.25)


@slow
def test_a_common_factor_makes_the_counts_negative_binomial(key):
    lines = {
        name: ja.Line(ja.Poisson(mean), ja.Exponential(1.0))
        for name, mean in (("a", 30), ("b", 50))
    }
    dependence = ja.Dependence("common-factor", factor_sd=0.25)
    levels = np.array([0.005, 0.1, 0.5, 0.9])
    found = ja.alm(ja.Company(lines, {}, dependence=dependence, **BUDGET), key=key, levels=levels)
    cdf = compound_cdf(90 - found.result, stats.nbinom(16, 16 / 96), 1)
    np.testing.assert_array_less(abs(1 - cdf - levels), 4 * np.sqrt(levels * (1 - levels) / 1e6))
    np.testing.assert_allclose(found.claims["mean"], 80, rtol=1e-5)


def test_simulated_discount_factors_have_the_closed_forms_price(key):
    terms = np.arange(1, 11)
    a, b, sigma, r = 0.2, 0.04, 0.02, 0.01
    sensitivity = -np.expm1(-a * terms) / a
    exponent = (b - sigma**2 / (2 * a**2)) * (sensitivity - terms) - (sigma * sensitivity) ** 2 / (
        4 * a
    )
    curve = ja.YieldCurve(*CURVE)
    for model, prices in (
        (
            ja.ShortRate.vasicek(speed=a, volatility=sigma, rate=r, mean=b),
            np.exp(exponent - sensitivity * r),
        ),
        (ja.ShortRate(curve, speed=0.0, volatility=sigma), curve.discount(terms)),
    ):
        np.testing.assert_allclose(model.bond_price(terms), prices, rtol=1e-12)
        deviation, discount = map(np.asarray, model.sample(key, 10, 200_000))
        assert np.all(np.abs(discount.mean(1) - prices) < 4 * stats.sem(discount, 1))
        later = discount[3] * model.bond_price(10.0, 4.0, deviation[3])
        assert abs(later.mean() - prices[-1]) < 4 * stats.sem(later)
    own = ja.YieldCurve(terms, (sensitivity * r - exponent) / terms, "continuous")
    np.testing.assert_allclose(
        ja.ShortRate.vasicek(own, speed=a, volatility=sigma)._vasicek, [r, b]
    )


FLOWS = [40.0, 30.0, 20.0, 10.0, 5.0]


def bond_book(bonds, values, **options):
    """With claims that are known, so that only interest is uncertain."""
    rate = ja.ShortRate(ja.YieldCurve(*CURVE), speed=0.1, volatility=0.015)
    lines = {"known": ja.Line(ja.Binomial(1, 1.0), ja.Fixed(90.0))}
    reserve = float(ja.Bond(FLOWS).value(rate))
    assets = {name: share * reserve for name, share in zip(bonds, values, strict=True)}
    return ja.Company(
        lines, assets, short_rate=rate, bonds=bonds, reserve_payments=FLOWS, **BUDGET | options
    )


@slow
def test_a_matched_book_has_no_interest_risk_and_the_optimiser_finds_one(key):
    matched = bond_book({"match": ja.Bond(FLOWS)}, [1.0])
    found = ja.alm(matched, key=key, **SMALL)
    np.testing.assert_allclose(
        np.array([*found.result, found.interest["sd"], found.interest["duration_gap"]]),
        0,
        atol=1e-9,
    )
    held = ja.roll_forward(matched, 6, key=key, rebalance=False, paths=5000, nodes=2**13)
    np.testing.assert_allclose(held.capital, 40, atol=1e-8)

    book = bond_book({"short": ja.Bond(duration=1), "long": ja.Bond(duration=6)}, [1.0, 0.0])
    gap = ja.alm(book, key=key, **SMALL).interest
    times, prices = np.arange(1, 6), np.asarray(book.short_rate.bond_price(np.arange(1, 6)))
    exposure = (FLOWS * prices / prices[0]) @ (-np.expm1(-0.1 * (times - 1)) / 0.1)
    assert gap["sd"] == pytest.approx(exposure * 0.015 * np.sqrt(-np.expm1(-0.2) / 0.2), rel=0.01)
    safest = ja.efficient_frontier(book, key=key, points=2, nodes=2**13).iloc[0]
    assert safest["long"] == pytest.approx(
        exposure * prices[0] / float(gap["reserve"]) / 3.9347, abs=0.01
    )
    assert abs(safest["risk"]) < 0.02 * gap["sd"]


@slow
def test_one_year_is_the_exact_result(key):
    levels = [0.005, 0.25, 0.5, 0.95]
    plain = company(capital=20.0, run_off=(50.0, 5.0))
    exact = ja.alm(plain, key=key, levels=levels, **SMALL)
    rolled = ja.roll_forward(plain, 1, key=key, levels=levels, paths=400_000, nodes=2**13)
    assert np.all(np.abs(rolled.capital[0] - exact.capital) < 4 * rolled.errors["capital"][0])
    gap = rolled.insolvency_probability[0] - exact.insolvency_probability
    assert abs(gap) < 4 * rolled.errors["insolvency_probability"][0]


@pytest.mark.parametrize("size", [ja.Exponential(1.0), pytest.param(ja.Fixed(1.0), marks=slow)])
def test_one_line_and_no_assets_is_ruin_on_accounting_dates(size, key):
    budget = {"premium_earned": 6.0, "expenses": 0.0, "capital": 3.0}
    insurer = ja.Company({"all": ja.Line(ja.Poisson(5.0), size)}, {}, **budget)
    rolled = ja.roll_forward(insurer, 4, key=key, paths=400_000, nodes=2**13)
    process = ja.RiskProcess(size, 5.0, premium_rate=6.0)
    expected = ja.ruin(process, 3.0, horizon=4, dates=4).probability
    gap = rolled.insolvency_probability[-1] - expected
    assert abs(gap) < 4 * rolled.errors["insolvency_probability"][-1]


@slow
@pytest.mark.parametrize("rebalance", [True, False])
def test_payments_inflation_and_dividends_agree_with_a_ledger(rebalance, key):
    pattern, count, random = np.array([0.5, 0.3, 0.2]), 400_000, np.random.default_rng(0)
    lines = {"motor": ja.Line(ja.Poisson(80.0), ja.Exponential(1.0), payments=pattern)}
    insurer = ja.Company(
        lines, {"shares": 60, "land": 140}, ja.Market(**MARKET), reserve_payments=[30, 20], **BUDGET
    )
    policy = {
        "inflation": 0.05,
        "premium_growth": 0.03,
        "dividend_share": 0.3,
        "capital_ceiling": 70.0,
    }
    levels = [0.01, 0.25]
    ours = ja.roll_forward(
        insurer, 4, key=key, levels=levels, rebalance=rebalance, nodes=2**13, **policy
    )

    weights, sds = np.array([0.3, 0.7]), np.array(MARKET["log_sd"])
    holdings, due = (
        np.tile(200 * weights, (count, 1)),
        np.tile([30.0, 20, 0, 0, 0, 0, 0], (count, 1)),
    )
    capital, lowest = np.full(count, 40.0), np.inf
    for year in range(4):
        covariance = np.array(MARKET["correlation"]) * np.outer(sds, sds)
        holdings = holdings * np.exp(
            random.multivariate_normal(MARKET["log_mean"], covariance, count)
        )
        claims = 1.05**year * random.gamma(random.poisson(80, count))
        due[:, year : year + 3] += claims[:, None] * pattern
        cash = 100 * 1.03**year - 10 * 1.05**year - due[:, year]
        before = holdings.sum(1) + cash - due[:, year + 1 :].sum(1) - 110  # other liabilities
        dividend = np.maximum(0.3 * np.minimum(before - capital, before).clip(0), before - 70)
        capital, cash, total = before - dividend, cash - dividend, holdings.sum(1)
        if rebalance:
            holdings = np.outer(total + cash, weights)
        else:
            holdings += (
                np.where(cash[:, None] > 0, weights, holdings / total[:, None]) * cash[:, None]
            )
        lowest = np.minimum(lowest, capital)
        assert np.all(
            abs(ours.capital[year] - np.quantile(capital, levels))
            < 5 * ours.errors["capital"][year]
        )
        np.testing.assert_allclose(ours.expected_dividend[year], dividend.mean(), rtol=0.02)
    assert (
        abs(ours.insolvency_probability[-1] - np.mean(lowest < 0))
        < 5 * ours.errors["insolvency_probability"][-1]
    )
    np.testing.assert_allclose(ours.solvency_ratio[-1], ours.capital[-1] / (100 * 1.03**3))


@slow
def test_the_error_of_the_parameters_lasts_from_year_to_year(key):
    means = 400 * (1 + 0.05 * stats.norm.ppf((np.arange(200) + 0.5) / 200))
    draws = (ja.Poisson(means), ja.Exponential(np.ones(200)))
    lines = {"all": ja.Line(ja.Poisson(400.0), ja.Exponential(1.0), draws=draws)}
    rolled = ja.roll_forward(ja.Company(lines, {}, **BUDGET), 5, key=key, nodes=2**12)
    years = np.arange(1, 6)
    sds = rolled.errors["expected_capital"] * 100_000**0.5
    np.testing.assert_allclose(sds, np.sqrt(800 * years + means.var() * years**2), rtol=0.01)


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("kind", ["layer", "reinstated", "tower"])
def test_a_line_under_treaties_has_the_net_claims_of_reinsure(kind, key):
    claims = ja.AggregateClaims(ja.Poisson(4.0), ja.GeneralisedPareto(0.3, 7.0, 10.0))
    first = ja.Treaty(20.0, 15.0, reinstatements=[1.0])
    treaties = {
        "layer": [ja.Treaty(share=0.2), ja.Treaty(20.0, 50.0, share=0.9)],
        "reinstated": [first, ja.Treaty(aggregate_deductible=120.0, aggregate_limit=30.0)],
        "tower": [first, ja.Treaty(35.0, 30.0, reinstatements=[], tower=True)],
    }[kind]
    insurer = ja.Company({"fire": ja.Line(*claims.groups[0], treaties=treaties)}, {}, **BUDGET)
    levels = np.array([0.005, 0.3])
    net = ja.reinsure(claims, treaties, levels=1 - levels, key=key, paths=10**6)
    with (
        pytest.warns(ja.FitWarning, match="simulated years")
        if kind == "tower"
        else contextlib.nullcontext()
    ):
        found = ja.alm(insurer, key=key, levels=levels, scenarios=1000)
    close = {"rtol": 0.02 if kind == "tower" else 1e-3}
    np.testing.assert_allclose(
        [found.var + 90, found.tvar + 90], [net.net.var, net.net.tvar], **close
    )
    np.testing.assert_allclose(
        [found.claims["mean"], found.claims["sd"]], [net.mean["net"], net.sd["net"]], **close
    )


@slow
def test_a_count_that_may_be_zero_or_is_fixed(key):
    lines = {
        "rarely none": ja.Line(ja.Poisson(2000.0).zero_modified(0.002), ja.Exponential(1.0)),
        "one": ja.Line(ja.Binomial(1, 1.0), ja.Gamma(1e4, 1.0)),
    }
    found = ja.alm(ja.Company(lines, {}, **BUDGET), key=key, levels=[0.999, 0.501], scenarios=1000)
    np.testing.assert_allclose(90 - found.result, [1e4, 1.2e4], rtol=1e-4)


def test_percentiles_and_their_errors_hold_over_many_samples():
    samples = np.sort(np.random.default_rng(0).normal(size=(2000, 4000)))
    levels = np.array([0.02, 0.5])
    values, errors = percentiles.percentiles(samples, levels)
    np.testing.assert_allclose(values.mean(0), stats.norm.ppf(levels), atol=0.005)
    np.testing.assert_allclose(errors.mean(0), values.std(0), rtol=0.08)
    means, errors = np.transpose(
        [percentiles.means_below(row, levels) for row in samples], (1, 0, 2)
    )
    np.testing.assert_allclose(
        means.mean(0), -stats.norm.pdf(stats.norm.ppf(levels)) / levels, atol=0.005
    )
    np.testing.assert_allclose(errors.mean(0), means.std(0), rtol=0.08)


def test_a_percentile_does_not_reach_across_a_gap():
    random = np.random.default_rng(0)
    draws = random.normal(size=100_000)
    draws[:455] = -1e5
    (value,), _ = percentiles.percentiles(np.sort(draws), np.array([0.005]))
    assert value == pytest.approx(np.quantile(draws, 0.005), abs=0.1)
    traced, _ = jax.jit(percentiles.percentiles)(np.sort(draws), np.array([0.005]))
    np.testing.assert_allclose(traced, value)


def test_a_portfolio_without_risk_cannot_be_joined():
    line = {"all": ja.Line(ja.Poisson(1.0), ja.Exponential(1.0))}
    market, held = ja.Market([0.05, 0.01], [0.2, 0.0]), {"shares": 0, "cash": 9}
    dependence = ja.Dependence("gaussian", ["all", "assets"], correlation=0.9)
    with pytest.raises(ja.InputError, match="'assets' has no market risk"):
        ja.Company(line, held, market, dependence=dependence, **BUDGET)


def joined_by(*arguments, **options):
    return company(dependence=ja.Dependence(*arguments, **options))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: joined_by("gaussian", correlation=[[1, 0.2], [0.3, 1]]), "not symmetric"),
        (
            lambda: joined_by("gaussian", correlation=np.eye(3)),
            "fire, motor: the correlation matrix is 3 x 3",
        ),
        (
            lambda: joined_by("gaussian", ["fire", "motor", "assets"], correlation=-0.6),
            "not positive semi-definite",
        ),
        (lambda: joined_by("gaussian", rank_correlation=30), "must be from -1 to 1"),
        (lambda: joined_by("gumbel", kendall_tau=-0.2), "must be from 0 to"),
        (lambda: joined_by("t", correlation=0.2), "degrees_of_freedom"),
        (lambda: joined_by("gumbel", correlation=0.2), "exactly one of theta"),
        (lambda: joined_by("gumbel", ["fire", "marine"], theta=2), "unknown member 'marine'"),
        (lambda: joined_by("gumbel", ["shares", "land"], theta=2), "keep their own correlations"),
        (lambda: company(bonds={"land": ja.Bond(duration=3)}), "need a rate of interest"),
        (
            lambda: company(
                run_off=(9, 1), short_rate=ja.ShortRate(0.02, speed=0.1, volatility=0.01)
            ),
            "needs its cash flows",
        ),
        (lambda: ja.Line(ja.Poisson(1), ja.Fixed(1), payments=[50, 50]), "add up to 1"),
        (lambda: ja.roll_forward(company(), 0, key=None), "years must be"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(ja.InputError, match=cause):
        make()
