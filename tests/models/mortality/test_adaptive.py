import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxact as ja
from jaxact.workflows.mortality.life_tables import (
    cohort_life_expectancy,
    padded_life_expectancy,
)


@pytest.mark.slow
def test_it_follows_a_change_of_pace_that_lee_carter_misses(small, key):
    years = np.arange(45)
    rates = np.exp(
        np.linspace(-4, -3, 10)[:, None] - 0.002 * years - 0.025 * np.maximum(years - 22, 0)
    )
    deaths = np.random.default_rng(0).poisson(1e5 * rates).astype(float)
    deaths[3, 20] = np.nan
    data = ja.MortalityData(deaths, 1e5 + 0 * deaths, small.ages, years)
    ours, theirs = (
        ja.backtest(model, data, 12, key=key) for model in (ja.AdaptiveTrend, ja.LeeCarter)
    )
    assert ours.coverage > 0.9 > 0.6 > theirs.coverage
    assert ours.log_error < theirs.log_error / 2
    assert ours.interval_score < theirs.interval_score


@pytest.mark.slow
def test_its_gradient_and_its_own_simulations(small, key):
    @jax.jit
    def rate(deaths):
        return (
            ja.fit(ja.AdaptiveTrend, small.replace(deaths=deaths)).model.project(5).hazard(75, 2017)
        )

    move = 0.01 * np.random.default_rng(0).normal(size=small.deaths.shape)
    difference = float(rate(small.deaths + move) - rate(small.deaths - move)) / 2
    assert np.sum(jax.grad(rate)(small.deaths) * move) == pytest.approx(difference, rel=1e-4)
    fit = ja.fit(ja.AdaptiveTrend, small)
    refits = ja.bootstrap(fit, key=key, replicates=50).draws
    assert np.median(refits.shock_sd) == pytest.approx(float(fit.model.shock_sd), rel=0.4)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_nine_populations(shared, key):
    study = runpy.run_path(str(Path(__file__).parents[3] / "experiments/mortality_backtests.py"))
    folder = shared / "data/mortality"
    everyone = [ja.read_mortality(folder / "ew_male_hmd.csv", ages=(55, 89))] + [
        study["read"](folder, country, sex).select(ages=(55, 89), years=(1961, 2019))
        for country in ("swe", "nor", "isl", "bel")
        for sex in ("female", "male")
    ]
    tests = [
        ja.backtest(ja.AdaptiveTrend, data, int(data.years[-1]) - 1999, key=key)
        for data in everyone
    ]
    coverage = [test.coverage for test in tests]
    assert 0.85 < np.mean(coverage) < 0.95
    assert min(coverage) > 0.7
    assert np.mean([test.log_error for test in tests]) < 0.166


def improving(small):
    """Deaths with no noise, at rates that fall by exactly 2% a year."""
    ages, years = np.asarray(small.ages), np.asarray(small.years)
    rates = np.exp(-10 + 0.09 * ages)[:, None] * 0.98 ** (years - years[0])[None]
    return small.replace(deaths=1e6 * rates, exposure=np.full(rates.shape, 1e6)), rates


def test_missing_cells_are_not_data(small):
    data, rates = improving(small)
    gaps = data.replace(deaths=data.deaths.at[-4:, -2:].set(np.nan))
    fit, whole = ja.fit(ja.AdaptiveTrend, gaps), ja.fit(ja.AdaptiveTrend, data)
    ahead = fit.model.project(5).rates()[:, -1]
    np.testing.assert_allclose(ahead, rates[:, -1] * 0.98**5, rtol=0.01)
    assert fit.n_observations == 120 - 8

    def error(fit):
        return ja.propagate(lambda model: model.rates()[-1, -1], fit).standard_error

    assert error(fit) > 1.2 * error(whole)


def test_the_bare_fit_has_intervals_that_hold_and_counts_its_state(small):
    data, rates = improving(small)
    deaths = np.random.default_rng(0).poisson(2e4 * rates)
    fit = ja.fit(ja.AdaptiveTrend, data.replace(deaths=deaths, exposure=data.exposure / 50))
    found = ja.propagate(lambda model: model.rates(), fit)
    assert np.mean((found.lower < rates) & (rates < found.upper)) > 0.8
    own_errors = np.sqrt(rates / 2e4)  # which a filter betters once it has seen some years
    assert np.all(found.standard_error[:, -1] < 0.7 * own_errors[:, -1])
    assert 5 + 10 < fit.n_parameters < 60  # at least a level for each age
    np.testing.assert_allclose(fit.aic, 2 * fit.n_parameters - 2 * fit.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [np.s_[:, -1], np.s_[:, 5], np.s_[4:, -3:]], ids=str)
def test_a_tiny_weight_on_many_cells_is_a_gap(small, cells):
    def parameters(weight):
        weights = np.ones(small.deaths.shape)
        weights[cells] = weight
        fit = ja.fit(ja.AdaptiveTrend, small.weighted(weights))
        return np.array(list(fit.model.parameters.values()))

    np.testing.assert_allclose(parameters(1e-7), parameters(0.0), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("years", [12, pytest.param(53, marks=pytest.mark.exhaustive)])
def test_padding_changes_no_forecast_or_life_table(small, key, years):
    """Five ages are fewer than close a life table, and 53 years more than the window."""
    ages = np.arange(70, 75)
    rates = np.exp(-10 + 0.09 * ages)[:, None] * 0.98 ** np.arange(years)[None]
    deaths = np.random.default_rng(0).poisson(1e5 * rates)
    fit = ja.fit(
        ja.AdaptiveTrend, ja.MortalityData(deaths, 1e5 + 0 * rates, ages, np.arange(years))
    )
    own_size = jax.jit(lambda data: ja.fit(ja.AdaptiveTrend, data).model)(fit.data)
    for ours, theirs in zip(*map(jax.tree.leaves, (fit.model, own_size)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)

    future = ja.forecast(fit, 6, key=key)
    np.testing.assert_allclose(future.model.rates(), fit.model.project(6).rates(), rtol=1e-12)
    keys = jax.random.split(key, 4000)
    paths = jax.jit(jax.vmap(lambda key: fit.model.project(6, key).log_rates[:, -1]))(keys)
    spread = np.std(np.asarray(future.draws.log_rates)[..., -1], 0)
    np.testing.assert_allclose(spread, np.std(paths, 0), rtol=0.08)

    def expectancies(model):
        return model.life_expectancy(70, model.years), model.life_expectancy(70, cohort=years - 70)

    period, cohort = ja.propagate(expectancies, future).upper
    ours = padded_life_expectancy(future, ages[:1], [0, 5, years + 5], 0.9).upper[:, 0]
    np.testing.assert_allclose(ours, period[[0, 5, -1]], rtol=1e-12)
    np.testing.assert_allclose(cohort_life_expectancy(future, ages[:1]).upper, cohort, rtol=1e-12)


@pytest.mark.slow
def test_populations_of_unequal_size_are_fitted_regressed_and_pooled_as_alone(small, key):
    both = [small, small.select(ages=(72, 79), years=(2003, 2012))]
    alone = [ja.fit(ja.AdaptiveTrend, data) for data in both]
    batch = ja.fit_batch(ja.AdaptiveTrend, both)
    np.testing.assert_allclose(batch[1].model.log_rates, alone[1].model.log_rates, rtol=1e-7)

    frame = {"part": ["a", "b"]}
    apart = ja.regress(
        ja.AdaptiveTrend, both, frame, **dict.fromkeys(batch.model.parameters, "part")
    )
    assert apart.loglik == pytest.approx(alone[0].loglik + alone[1].loglik)
    assert apart.n_parameters == pytest.approx(alone[0].n_parameters + alone[1].n_parameters)
    assert np.isnan(apart.model.at(frame).state).all()
    with pytest.raises(ja.InputError, match="a regression has no one population"):
        ja.forecast(apart, 5, key=key)

    pooled = ja.pool(ja.AdaptiveTrend, both, key=key, method="laplace", draws=100)
    np.testing.assert_allclose(pooled[1].model.log_rates, alone[1].model.log_rates, atol=0.02)
