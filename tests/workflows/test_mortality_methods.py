import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import jaxact as ja
from jaxact.numerics import smoothing
from jaxact.workflows.mortality.insured_ratio import log_ratio_draws


def test_the_spline_is_scipys_and_linear_beyond_its_ends():
    random = np.random.default_rng(0)
    x, w = np.cumsum(random.uniform(0.5, 2, 40)), random.uniform(0.5, 2, 40)
    y = np.sin(x / 6) + random.normal(0, 0.1, 40)
    penalty = smoothing.cross_validated_penalty(x, w, y[None])
    theirs = make_smoothing_spline(x, y, w, penalty)
    ours = (
        smoothing.natural_spline(x, np.array([9.3, x[-1] + 5]))
        @ smoothing.spline_smoother(x, w, penalty)
        @ y
    )
    np.testing.assert_allclose(ours, [theirs(9.3), theirs(x[-1]) + 5 * theirs(x[-1], 1)], rtol=1e-8)
    assert np.std(theirs(x) - np.sin(x / 6)) < 0.05
    logistic = 2 - 3 / (1 + np.exp(-(x - 30) / 6))
    np.testing.assert_allclose(
        smoothing.logistic_curve(x, logistic, w)(np.array([500.0])), -1, atol=1e-5
    )


@pytest.mark.parametrize("by_cohort", [False, True])
@pytest.mark.slow
def test_makeham_through_time_continues_a_linear_trend(by_cohort, key):
    def rates(x, t):
        time = t - 2000 - (x - 60) * by_cohort
        return 5e-4 - 2e-6 * time + np.exp(-10.5 - 0.03 * time + (0.1 + 2e-4 * time) * x)

    x, t = np.arange(30.0, 91)[:, None], np.arange(1960.0, 2030)
    data = ja.MortalityData(1e6 * rates(x, t[:60]), np.full((61, 60), 1e6), x, t[:60])
    fit = ja.fit(ja.Makeham, data.by_cohort() if by_cohort else data)
    np.testing.assert_allclose(ja.makeham_trend(fit, horizon=10).rates(), rates(x, t), rtol=1e-4)
    if not by_cohort:
        future = ja.forecast(fit, 10, key=key)
        assert np.all((future.lower < rates(x, t[60:])) & (rates(x, t[60:]) < future.upper))


def test_a_backtest_holds_its_level_where_the_model_is_true(small, key):
    random, inside = np.random.default_rng(1), []
    for _ in range(12):
        rates = np.exp(np.linspace(-4, -3, 10)[:, None] + np.cumsum(random.normal(-0.02, 0.01, 16)))
        data = ja.MortalityData(
            random.poisson(2e4 * rates), np.full((10, 16), 2e4), small.ages, np.arange(16)
        )
        test = ja.backtest(ja.LeeCarter, data, 4, key=key)
        inside.append(np.mean((test.lower <= test.observed) & (test.observed <= test.upper)))
    assert test.coverage == inside[-1]
    assert 0.85 < np.mean(inside) < 0.97
    assert test.years.tolist() == [12, 13, 14, 15]
    assert len(test.to_frame()) == 40
    with pytest.raises(ja.InputError, match="leaves fewer than 3"):
        ja.backtest(ja.LeeCarter, data, 14, key=key)


def test_a_backtest_over_age_scores_the_ages_left_out(one_year):
    row = ja.backtest_ages(ja.Gompertz, one_year, [0.6]).iloc[0]
    rates = ja.fit(ja.Gompertz, one_year.select(ages=(30, row["last_age"]))).model.hazard(
        one_year.ages
    )
    misses = np.exp(-np.cumsum(rates)) - np.exp(-np.cumsum(one_year.deaths / one_year.exposure))
    assert row["error"] == pytest.approx(np.sqrt(np.mean(misses[37:] ** 2)), rel=1e-7)


def portfolio(population, share):
    recent = population.select(years=(2003, 2012))
    ratio = 0.5 + 0.005 * (np.asarray(recent.ages) - 30)
    deaths = np.random.default_rng(0).poisson(share * ratio[:, None] * np.asarray(recent.deaths))
    return recent.replace(deaths=deaths, exposure=share * recent.exposure), ratio


def test_dus_recovers_a_ratio_and_follows_its_steps(denmark, key):
    insured, ratio = portfolio(denmark, 20.0)
    result = ja.dus(denmark, insured, key=key, shock_year=2012, until=2020, slower_from=2017)
    np.testing.assert_allclose(result.ratio[2:58], ratio[2:58], atol=0.015)
    assert result.ratio[-1] == 1
    assert result.forecast.ages[-1] == 100
    assert result.forecast.years[-1] == 2020
    np.testing.assert_allclose(
        result.forecast.median, result.ratio[:, None] * result.population.median, rtol=1e-12
    )
    model = result.population.model
    steps = np.diff(model.kt)
    np.testing.assert_allclose(
        steps, steps[0] * np.where(model.years[1:] > 2017, 0.5, 1), rtol=1e-9
    )
    np.testing.assert_allclose(
        np.take(model.bx, [20, 65, 70]), [result.fit.model.bx[18:23].mean(), model.bx[60] / 2, 0]
    )
    assert np.all(result.makeham.ok)
    assert result.makeham.model.hazard(80.0)[0] == pytest.approx(
        result.forecast.median[50, 0], rel=0.05
    )


@pytest.mark.slow
def test_dus_on_a_thin_portfolio_with_empty_ages(denmark, key):
    insured, ratio = portfolio(denmark, 0.004)
    lives = np.asarray((insured.ages < 60) | (insured.ages > 63))[:, None]
    result = ja.dus(
        denmark,
        insured.replace(deaths=insured.deaths * lives, exposure=insured.exposure * lives),
        key=key,
    )
    steps = np.diff(result.population.model.kt)
    assert result.forecast.years[-1] == 2070
    np.testing.assert_allclose(steps[-6:] / steps[0], [1] + [0.5] * 5, rtol=1e-9)  # from 2065
    assert np.any((result.deaths == 0) & (result.expected > 0))
    assert np.mean(np.abs(result.ratio[25:58] - ratio[25:58])) < 0.08
    with pytest.raises(ja.InputError, match="odd number"):
        ja.dus(denmark, insured, key=key, b_window=4)


@pytest.mark.slow
def test_the_smooth_ratio_holds_its_level_over_many_portfolios(key):
    ages, random, held = np.arange(101), np.random.default_rng(0), []
    expected, truth = (
        np.where(ages % 10, 0.01 * 1.09**ages, 0) * (ages < 90),
        -0.6 + 0.2 * np.sin(ages / 20),
    )
    for _ in range(60):
        draws = log_ratio_draws(random.poisson(expected * np.exp(truth)), expected, key, 400)
        held.append(np.abs(np.mean(draws < truth, 0) - 0.5)[40:90] < 0.45)
    assert 0.83 < np.mean(held) < 0.98


@pytest.mark.parametrize(
    ("settings", "unused"),
    [
        ({"model": ja.CBD, "b_window": 5, "slower_by": 1}, "b_window, slower_by have"),
        ({"model": ja.Feller, "ages": (70, 75)}, "the last of the ages has"),
        ({"ratio": "bayes", "cap": 1.0}, "cap has"),
        ({"shock_window": 3}, "shock_window has"),
    ],
)
def test_dus_warns_of_a_setting_for_a_step_that_it_does_not_take(small, settings, unused):
    with pytest.raises(ja.DataWarning, match=f"^{unused} no effect"):  # warnings are errors here
        ja.dus(small, small, key=0, **settings)


def test_a_smoother_is_for_a_law(small):
    with pytest.raises(ja.DataWarning, match="'wavy' has no effect on LeeCarter"):
        ja.forecast(ja.fit(ja.LeeCarter, small), 4, key=0, smoother="wavy")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_backtests_monte_carlo_error_is_that_of_its_own_interval(small):
    tests = [ja.backtest(ja.LeeCarter, small, 2, key=seed) for seed in range(12)]
    spread = np.std([test.upper for test in tests], 0, ddof=1)
    stated = np.mean([test.monte_carlo_error for test in tests], 0)
    assert 0.7 < np.mean(stated / spread) < 1.5
