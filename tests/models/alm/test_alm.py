import jax
import numpy as np
import pytest
from scipy import stats

import jaxact as ja

SMALL = {"scenarios": 100_000, "nodes": 2**13}
CORRELATION = np.array([[1, 0.5, 0], [0.5, 1, 0.1], [0, 0.1, 1]])
MEAN, SD = np.array([0.07, 0.05, 0.02]), np.array([0.2, 0.12, 0.02])


@pytest.fixture(scope="module")
def company():
    lines = {
        "fire": ja.Line(ja.NegativeBinomial(20, 10), ja.Lomax(1.5, 1.0), 15.0),
        "motor": ja.Line(ja.NegativeBinomial(40, 30), ja.Lomax(3.0, 2.0), 10.0),
    }
    budget = {"premium_earned": 85, "expenses": 10, "capital": 90, "reinsurance_loading": 0.5}
    return ja.Company(
        lines,
        {"shares": 80, "property": 40, "bonds": 180},
        ja.Market(MEAN, SD, CORRELATION),
        **budget,
    )


@pytest.fixture(scope="module")
def parts(company):
    """Each line's claims and each asset's loss, drawn claim by claim in NumPy."""
    random, count = np.random.default_rng(0), 400_000
    columns = []
    for mean, shape, tail, scale, retention in ((20, 10, 1.5, 1, 15), (40, 30, 3, 2, 10)):
        counts = random.negative_binomial(shape, shape / (shape + mean), count)
        sizes = np.minimum(scale * random.pareto(tail, counts.sum()), retention)
        columns.append(np.bincount(np.repeat(np.arange(count), counts), sizes, count))
    returns = np.expm1(random.multivariate_normal(MEAN, CORRELATION * np.outer(SD, SD), count))
    return np.column_stack([*columns, -returns * np.asarray(company.values)])


def test_the_result_and_its_shares_agree_with_plain_simulation(company, parts, key):
    results, found = 75 - parts.sum(1), ja.alm(company, key=key, levels=0.02, **SMALL)
    tail = results < found.result
    assert tail.mean() == pytest.approx(0.02, abs=8e-4)
    assert found.tail_mean == pytest.approx(results[tail].mean(), rel=0.015)
    assert np.mean(75 - parts[:, :2].sum(1) < found.technical_result) == pytest.approx(
        0.02, abs=7e-4
    )
    assert found.insolvency_probability == pytest.approx(np.mean(results < -90), rel=0.25)
    assert np.mean(ja.simulate_result(company, key=key, **SMALL) < found.result) == pytest.approx(
        0.02, abs=0.0015
    )

    shares = ja.risk_shares(company, key=key, level=0.02, **SMALL)
    totals = [results.std(), found.expected_result + found.var, found.expected_result + found.tvar]
    assert np.all(
        np.abs(shares[["sd", "var", "tvar"]].sum() / np.array(totals) - 1) < [5e-3, 1e-3, 1e-3]
    )
    near = np.abs(results - found.result) < 2
    for name, rows in (("var", near), ("tvar", tail)):
        np.testing.assert_allclose(shares[name], parts[rows].mean(0) - parts.mean(0), atol=0.8)


def test_standard_errors_are_the_spread_between_seeds(company):
    runs = [ja.alm(company, key=jax.random.key(seed), levels=0.02, **SMALL) for seed in range(60)]
    for name in ("result", "tail_mean", "insolvency_probability"):
        assert np.std([getattr(run, name) for run in runs]) == pytest.approx(
            float(runs[0].errors[name]), rel=0.3
        )


@pytest.mark.slow
def test_gradients_in_weights_and_retentions(company, key):
    @jax.jit
    def risk(x):
        weights = jax.numpy.append(x[:2], 1 - x[:2].sum())
        found = ja.alm(
            company.replace(weights=weights, retentions=x[2:]), key=key, levels=0.005, **SMALL
        )
        return jax.numpy.stack([found.var, found.tvar])

    x = np.array([0.3, 0.2, 15.0, 10.0])
    differences = [
        (risk(x + step) - risk(x - step)) / (2 * step.sum()) for step in np.diag(1e-4 * x)
    ]
    np.testing.assert_allclose(jax.jit(jax.jacrev(risk))(x).T, differences, rtol=2e-3)


def test_approximations_have_their_closed_forms(company, key):
    normal, power = (
        ja.alm(company, key=key, levels=0.02, method=m, **SMALL) for m in ("normal", "normal-power")
    )
    z, claims = stats.norm.ppf(0.98), normal.claims
    assert normal.result == pytest.approx(
        float(normal.expected_result - z * np.hypot(claims["sd"], normal.investment["sd"]))
    )
    quantile = claims["mean"] + claims["sd"] * (z + claims["skewness"] * (z * z - 1) / 6)
    assert power.technical_result == pytest.approx(75 - float(quantile), rel=1e-4)
    assert power.result == pytest.approx(
        float(ja.alm(company, key=key, levels=0.02, **SMALL).result), rel=0.05
    )


@pytest.mark.parametrize(
    ("measure", "limit"),
    [
        ("var", 75.0),
        pytest.param("tvar", 90.0, marks=pytest.mark.slow),
        pytest.param("insolvency", 0.002, marks=pytest.mark.slow),
    ],
)
def test_the_optimum_meets_its_limit_and_beats_a_random_search(company, key, measure, limit):
    best = ja.optimise_allocation(
        company, limit, key=key, measure=measure, bounds={"bonds": (0.1, 1)}, **SMALL
    )
    assert (best.binding, best.status) == (True, "converged")
    assert limit - 7 * best.risk_error < best.risk < limit + 2 * best.risk_error
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 1000) * 0.9 + [0, 0, 0.1]
    # Those that expect 0.5 less than the optimum could not be the rival, and need no trial.
    gains = (weights - list(best.weights.values())) @ (300 * np.expm1(MEAN + SD**2 / 2))
    weights = weights[gains > -0.5]
    tried = ja.alm(company, key=jax.random.key(5), levels=0.005, weights=weights, **SMALL)
    risks = getattr(tried, "insolvency_probability" if measure == "insolvency" else measure)
    rival = np.max(tried.expected_result[risks < limit - 5 * best.risk_error])
    assert rival < best.expected_result < rival + 0.5


def test_the_frontier_rises_and_impossible_limits_are_refused(company, key):
    frontier = ja.efficient_frontier(company, key=key, points=8, **SMALL)
    assert set(frontier["status"]) == {"converged"}
    assert np.all(np.diff(frontier["expected_result"]) > 0)
    assert np.all(np.diff(frontier["expected_result"], 2) < 0)
    assert frontier["shares"].iloc[-1] == 1
    with pytest.raises(ja.FitError, match="no allocation meets the limit"):
        ja.optimise_allocation(company, 1.0, key=key, **SMALL)


@pytest.mark.slow
def test_optimised_retentions_beat_their_neighbours(company, key):
    best = ja.optimise_allocation(company, 75.0, key=key, retentions=(1.0, 100.0), **SMALL)
    for factors in ([1.5, 1], [1, 1.5], [0.6, 1], [1, 0.6]):
        other = company.replace(
            retentions=np.clip(best.company.retentions * np.array(factors), 1, 100)
        )
        assert (
            ja.optimise_allocation(other, 75.0, key=key, **SMALL).expected_result
            < best.expected_result + 0.005
        )


def test_market_moments_and_estimates(key):
    for options in ({}, {"additive": True}, {"observations": 20}):
        market = ja.Market(MEAN, SD, CORRELATION, **options)
        draws, (mean, covariance) = market.sample(key, 400_000, 2.0), market.moments(2.0)
        np.testing.assert_allclose(draws.mean(1), mean, atol=2e-3)
        np.testing.assert_allclose(np.cov(draws), covariance, rtol=0.02, atol=1e-4)
    prices = np.exp(
        np.cumsum(np.log1p(ja.Market(MEAN / 50, SD / 7, CORRELATION).sample(key, 20_000, 1.0)), 1)
    ).T
    np.testing.assert_allclose(ja.Market.from_prices(prices).correlation, CORRELATION, atol=0.02)
    twins = ja.Market([0, 0], [0.1, 0.1], np.ones((2, 2))).sample(key, 100, 1.0)
    np.testing.assert_allclose(*twins)


def test_bad_input_names_its_cause(company):
    for call, cause in (
        (lambda: company.replace(weights=[0.5, 0.3, 0.1]), "add up to 1, not to 0.9"),
        (lambda: ja.Market(MEAN, SD, np.eye(2)), "is 2 x 2, but 3 assets"),
        (lambda: ja.Market(MEAN, SD, 1.9 * np.eye(3) - 0.9), "not positive semi-definite"),
        (lambda: ja.Market.from_prices([1, 2, 0, 2, 3, 4]), "above zero"),
    ):
        with pytest.raises(ja.InputError, match=cause):
            call()


@pytest.mark.slow
def test_the_reference_company(reference, key):
    expected = reference("alm")
    found = ja.alm(ja.read_company("company"), key=key, levels=expected["levels"])
    for name in ("claims", "investment"):
        assert {k: float(v) for k, v in getattr(found, name).items()} == pytest.approx(
            expected[name], rel=1e-6
        )
    np.testing.assert_allclose(found.technical_result, expected["technical_result"], atol=0.1e6)
    # The reference has 20 million joint draws, and is rounded to 0.1 million.
    assert np.all(
        np.abs(found.result - np.array(expected["result"])) < 3.5 * found.errors["result"] + 0.05e6
    )


@pytest.mark.slow
def test_the_errors_of_the_shares_are_their_spread_between_seeds(company):
    found = [ja.risk_shares(company, key=seed, level=0.02, **SMALL) for seed in range(80)]
    for name in ("sd", "var", "tvar"):
        spread = np.std([each[name] for each in found], 0, ddof=1)
        stated = np.mean([each[f"{name}_error"] for each in found], 0)
        np.testing.assert_allclose(stated, spread, rtol=0.25, atol=1e-12)
