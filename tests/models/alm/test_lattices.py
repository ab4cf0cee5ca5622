"""Claims of very different sizes: 100,000 motor claims beside a rare catastrophe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxact as ja

YEARS = 2_000_000
INCOME = 2.3e8
LEVELS = np.array([0.005, 0.05, 0.5])
FEW = {"scenarios": 200_000}


def insurer(lines, invested=2e7, **options):
    market = ja.Market([0.06, 0.02], [0.18, 0.01], np.eye(2))
    assets = {"shares": invested, "bonds": invested}
    budget = {"premium_earned": 2.5e8, "expenses": 2e7, "capital": 1e8, "reinsurance_loading": 0.3}
    return ja.Company(lines, assets, market, **budget, **options)


def book(count=1e5, rate=1e-3, storms=0.02, scale=2e8, retention=5e9, invested=2e7):
    lines = {
        "motor": ja.Line(ja.Poisson(count), ja.Gamma(2.0, rate)),
        "storm": ja.Line(ja.Poisson(storms), ja.Lomax(1.5, scale), retention),
    }
    return insurer(lines, invested)


def yearly_totals(counts, sizes):
    return np.bincount(np.repeat(np.arange(len(counts)), counts), sizes, len(counts))


def simulated_losses(retention=5e9):
    """Each line's claims and each asset's loss, in NumPy. A sum of gamma claims is gamma."""
    random = np.random.default_rng(0)
    motor = random.gamma(2 * random.poisson(1e5, YEARS), 1e3)
    storms = random.poisson(0.02, YEARS)
    storm = yearly_totals(storms, np.minimum(2e8 * random.pareto(1.5, storms.sum()), retention))
    returns = np.expm1(random.normal([0.06, 0.02], [0.18, 0.01], (YEARS, 2)))
    return np.column_stack([motor, storm, -2e7 * returns])


def assert_are_quantiles(quantiles, draws, levels=LEVELS, scenarios=np.inf):
    """Within four standard errors, of the draws and of the scenarios behind the quantiles."""
    below = np.mean(draws[:, None] < np.atleast_1d(quantiles)[None, :], 0)
    error = np.sqrt(levels * (1 - levels) * (1 / len(draws) + 1 / scenarios))
    np.testing.assert_array_less(np.abs(below - levels), 4 * error)


@pytest.mark.slow
def test_the_result_agrees_with_simulation(key):
    losses = simulated_losses()
    results = INCOME - losses.sum(1)
    found = ja.alm(book(), key=key, levels=LEVELS, **FEW)
    assert_are_quantiles(found.technical_result, INCOME - losses[:, :2].sum(1))
    assert_are_quantiles(found.result, results, **FEW)
    assert found.insolvency_probability == pytest.approx(np.mean(results < -1e8), rel=0.03)


@pytest.mark.slow
def test_the_shares_of_the_risk_agree_with_simulation(key):
    """At 5% the quantile lies among the years with no storm, which one lattice cannot resolve."""
    losses = simulated_losses()
    shares = ja.risk_shares(book(), key=key, level=0.05, **FEW)
    worst_first = losses[np.argsort(-losses.sum(1))] - losses.mean(0)
    tail = YEARS // 20
    at_quantile = worst_first[tail - 10_000 : tail + 10_000].mean(0)
    np.testing.assert_allclose(shares["var"], at_quantile, rtol=0.03, atol=5e3)
    np.testing.assert_allclose(shares["tvar"], worst_first[:tail].mean(0), rtol=0.03, atol=3e3)


@pytest.mark.parametrize(
    "job",
    [
        ja.alm,
        ja.simulate_result,
        ja.risk_shares,
        ja.efficient_frontier,
        lambda company, **options: ja.optimise_allocation(company, 1e9, **options),
    ],
)
def test_every_job_warns_of_nodes_that_are_too_few(job, key):
    with pytest.raises(ja.FitWarning, match="131,072 nodes is too coarse"):
        job(book(count=100, rate=0.1, retention=1e10), key=key, nodes=2**17, **FEW)


@pytest.mark.slow
def test_a_plain_call_takes_more_nodes_and_a_traced_one_is_as_good_or_nan(key):
    def technical(count, rate, storms, retention):
        company = book(count, rate, storms, retention=retention)
        return ja.alm(company, key=key, levels=LEVELS, **FEW).technical_result

    # These need one lattice, nested ones, and nested ones with more nodes.
    books = np.array([[100, 1e-6, 2.0, 1e8], [1e5, 1e-3, 0.02, 5e9], [100, 0.1, 0.02, 1e10]])
    plain = np.array([technical(*row) for row in books])
    traced = jax.jit(jax.vmap(technical))(*books.T)
    np.testing.assert_allclose(traced[:2], plain[:2], rtol=1e-9)
    assert np.isnan(traced[2]).all()

    random = np.random.default_rng(0)
    storms = random.poisson(0.02, YEARS)
    claims = yearly_totals(storms, 2e8 * random.pareto(1.5, storms.sum()))
    claims += random.gamma(2 * random.poisson(100, YEARS), 10)
    assert_are_quantiles(plain[2], INCOME - claims)


@pytest.mark.slow
def test_gradients_where_a_retention_puts_an_atom_in_the_claims(key):
    def figures(logs, invested):
        found = ja.alm(book(*jnp.exp(logs), invested), key=key, levels=LEVELS[:2], **FEW)
        return jnp.concatenate([-found.technical_result, found.var, found.tvar])

    def slopes_of(logs, invested):
        return jax.jacrev(figures)(logs, invested).T

    logs = np.log([1e5, 1e-3, 0.02, 2e8, 2e8])
    differences = [
        (figures(logs + h, 2e7) - figures(logs - h, 2e7)) / 2e-3 for h in np.eye(5) / 1e3
    ]
    np.testing.assert_allclose(slopes_of(logs, 2e7), differences, rtol=5e-3, atol=2e3)

    # With storms alone VaR is the retention M, and TVaR is M + E max(S - M, 0)/0.005. The slope of
    # S is the number K of storms that reach M, so that of TVaR is 1 + E max(K - 1, 0)/0.005.
    by_retention = slopes_of(np.log([1e-6, 1e-3, 0.05, 2e7, 1e7]), 1.0)[4] / 1e7
    at_limit = 0.05 * 1.5**-1.5
    repeats = at_limit + np.expm1(-at_limit)
    random = np.random.default_rng(0)
    storms = 2e7 * random.pareto(1.5, (YEARS, 2))
    # Two smaller storms may pass M together too, and then lose what M gains.
    is_pair = (storms.max(1) < 1e7) & (storms.sum(1) > 1e7)
    pairs = np.exp(-0.05) * 0.05**2 / 2 * is_pair.mean()
    expected = [1, 1, 1 + (repeats - pairs) / 0.005]
    np.testing.assert_allclose(by_retention[::2], expected, rtol=2e-3)


@pytest.mark.slow
def test_a_whole_book_with_a_heavy_tail_and_a_run_off(key):
    lines = {
        "motor": ja.Line(ja.NegativeBinomial(1e5, 5000), ja.Exponential(1e-3)),
        "liability": ja.Line(ja.Poisson(10), ja.Lomax(2.2, 1e5)),
        "storm": ja.Line(ja.Poisson(0.02), ja.Lognormal(19.0, 1.5), 2e10),
    }
    company = insurer(lines, run_off=(3e8, 3e6))
    random = np.random.default_rng(1)
    claims = random.gamma(random.negative_binomial(5000, 5000 / 105_000, YEARS), 1e3)
    counts = random.poisson(10, YEARS)
    claims += yearly_totals(counts, 1e5 * random.pareto(2.2, counts.sum()))
    counts = random.poisson(0.02, YEARS)
    claims += yearly_totals(counts, np.minimum(random.lognormal(19, 1.5, counts.sum()), 2e10))
    log_variance = np.log1p(0.01**2)
    claims += 3e8 * np.expm1(random.normal(-log_variance / 2, np.sqrt(log_variance), YEARS))
    found = ja.alm(company, key=key, levels=LEVELS, **FEW)
    assert_are_quantiles(found.technical_result, INCOME - claims)
    assert_are_quantiles(found.result, ja.simulate_result(company, key=key, **FEW))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_optimisers_risks_are_those_of_simulation(key):
    losses = simulated_losses()
    claims, returns = losses[:, :2].sum(1), -2 * losses[:, 2:]
    frontier = ja.efficient_frontier(book(), key=key, level=0.05, points=4)
    assert set(frontier["status"]) == {"converged"}
    for _, row in frontier.iterrows():
        results = INCOME - claims + returns @ np.array([row["shares"], row["bonds"]])
        assert_are_quantiles(-row["risk"], results, 0.05, **FEW)

    # At 0.5% the loss is one storm at the retention, less the rest of the result. Near the
    # company's own retention of 5e9, though, a lower one only costs premium.
    best = ja.optimise_allocation(book(), 1e8, key=key, retentions=(1e7, 5e9), **FEW)
    assert (best.status, best.binding) == ("converged", True)
    claims = simulated_losses(best.retentions["storm"])[:, :2].sum(1)
    income = best.company.premium_earned - 2e7
    results = income - claims + returns @ np.array(list(best.weights.values()))
    assert_are_quantiles(-1e8 + 2 * best.risk_error, np.asarray(results), 0.005, **FEW)
