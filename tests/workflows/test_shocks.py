import warnings

import numpy as np
import pytest

import jaxact as ja
from jaxact.workflows.mortality.setting import setting_of
from jaxact.workflows.mortality.shocks import found_shocks, warn_of_early_jumps

AGES, YEARS = np.arange(70, 80), np.arange(2006, 2022)


def trend(years):
    return np.outer(np.exp(-10 + 0.09 * AGES), 0.98 ** (years - YEARS[0]))


def population(factors, lives=1e6, seed=0):
    """Rates that fall by 2% a year, times `factors` in the last years."""
    rates = trend(YEARS)
    rates[:, len(YEARS) - len(factors) :] *= factors
    deaths = np.random.default_rng(seed).poisson(lives * rates).astype(float)
    return ja.MortalityData(deaths, np.full(rates.shape, lives), AGES, YEARS)


@pytest.mark.parametrize(
    ("factors", "years", "excess", "kind"),
    [
        ([1.2], (2021,), 1.2, "passing"),
        ([1.1, 1.15, 1.0], (2019, 2020), 1.15, "passing"),
        ([0.7], (2021,), 0.7, "passing"),
        ([1.2] * 3, (2019, 2020, 2021), 1.2, "passing"),
        ([1.2] * 5, (2017, 2018, 2019, 2020), 1.2, "lasting"),
    ],
)
def test_a_shock_is_found_with_its_years_and_size(factors, years, excess, kind):
    (shock,) = found_shocks(population(factors))
    assert (shock.years, shock.kind) == (years, kind)
    assert 1 + shock.excess == pytest.approx(excess, rel=0.01)


@pytest.mark.parametrize(
    ("factors", "words"), [([1.2, 1.2, 1, 1], "rise sharply in 2018"), ([1.2] + [1] * 5, "fall")]
)
def test_a_jump_in_the_first_years_of_short_data_gets_a_warning(factors, words):
    with pytest.warns(ja.DataWarning, match=f"{words}.* --shock-years"):
        warn_of_early_jumps(population(factors).select(years=(2016, 2021)))
    warn_of_early_jumps(population([]).select(years=(2016, 2021)))


def test_noise_missing_cells_and_a_slow_turn_are_no_shock():
    assert sum(bool(found_shocks(population([], 100.0, seed))) for seed in range(100)) <= 5
    data = population([])
    assert not found_shocks(data.replace(deaths=data.deaths.at[5:, -1].set(np.nan)))
    assert not found_shocks(data.replace(deaths=data.deaths.at[:, -3].set(np.nan)))
    assert not found_shocks(population(1.02 ** np.arange(1, 7)))


@pytest.mark.parametrize(
    ("factors", "lasting"),
    [
        ([1.2], 1),
        ([1.2, 1.25, 1.1], 1),
        ([0.6], 1),
        ([0.93], 1),
        ([1.2, 0.94], 1),
        ([1.25] * 6, 1.25),
        ([1.2] * 4 + [1] * 3, 1),
        ([1.15, 1.15, 1.12, 1.1, 1], 1),
    ],
)
def test_the_long_run_ignores_a_shock_and_follows_a_break(factors, lasting):
    rates = ja.fit(ja.AdaptiveTrend, population(factors)).model.project(20).rates()
    np.testing.assert_allclose(rates[:, -1:], lasting * trend(np.array([2041])), rtol=0.05)
    np.testing.assert_allclose(rates[:, -21:-20], factors[-1] * trend(YEARS[-1:]), rtol=0.02)


def test_a_forecast_names_the_shock_and_lets_it_fade(key):
    fit = ja.fit(ja.AdaptiveTrend, population([1.2]))
    with pytest.warns(ja.DataWarning, match="of 2021 lie 20% above .* a shock that fades"):
        future = ja.forecast(fit, 6, key=key)
    assert future.shocks[0].years == (2021,)
    usual = trend(future.years)
    assert np.all(future.lower[:, 0] < 1.05 * usual[:, 0])
    assert np.all(future.upper[:, 0] > 1.2 * usual[:, 0])
    np.testing.assert_allclose(future.median[:, -1], usual[:, -1], rtol=0.03)


def forecaster(model, usual=False):
    return pytest.param(model, id=model.__name__, marks=() if usual else pytest.mark.slow)


@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
@pytest.mark.parametrize(
    "model",
    [
        forecaster(ja.LeeCarter, usual=True),
        *map(forecaster, (ja.AdaptiveTrend, ja.Gompertz, ja.APC, ja.HullWhiteRandomTrend)),
    ],
)
def test_named_years_are_left_out_and_the_forecast_starts_after_them(model, key):
    fit = ja.fit(model, population([1.3, 1.2]))
    draws = {"key": key, "paths": 200}
    future = ja.forecast(fit, 4, shock_years=(2020, 2021), **draws)
    assert list(future.years) == [2022, 2023, 2024, 2025]
    assert [(shock.years, shock.kind) for shock in future.shocks] == [((2020, 2021), "named")]
    earlier = ja.forecast(ja.fit(model, fit.data.select(years=(2006, 2019))), 6, **draws)
    for name in ("median", "lower", "upper"):
        np.testing.assert_allclose(getattr(future, name), getattr(earlier, name)[:, 2:], rtol=1e-9)
    assert future.drift == earlier.drift
    np.testing.assert_allclose(ja.life_table(future, year=2025)["rate"], future.median[:, -1])


def test_named_years_inside_the_data():
    data = population([1.3, 1.2, 1.0, 1.0])
    gap = setting_of(ja.LeeCarter, data, shock_years=(2018, 2019))
    assert (gap.skipped, list(gap.data.years[-3:])) == (0, [2017, 2020, 2021])
    levelled = setting_of(ja.APC, data, shock_years=(2018, 2019)).data
    np.testing.assert_allclose(levelled.deaths / levelled.exposure, trend(YEARS), rtol=0.03)
    np.testing.assert_array_equal(levelled.deaths, data.deaths)


def test_shock_years_that_cannot_be_used(key):
    fit = ja.fit(ja.LeeCarter, population([]))
    for years, cause in (((2021, 2020), "first, last"), ("x", "first, last"), ((0, 3000), "leave")):
        with pytest.raises(ja.InputError, match=cause):
            ja.forecast(fit, 4, key=key, shock_years=years)
    with pytest.raises(ja.InputError, match="forecast the fit in their place"):
        ja.forecast(ja.Draws(fit.model, fit.model, fit.data, ""), 4, key=key, shock_years=2021)
    with pytest.warns(ja.DataWarning, match="no shock year is among those that are fitted"):
        assert setting_of(ja.LeeCarter, fit.data, shock_years=2030).data is fit.data


def test_the_pandemic_in_britain(shared):
    data = ja.read_mortality(shared / "data/mortality/world/gbr.csv", sex="male", ages=(55, 89))
    assert found_shocks(data)[-1].years == (2020, 2021, 2022)
    assert not found_shocks(data.select(years=(1990, 2019)))


@pytest.mark.slow
def test_america_in_2020_and_russia_after_1991(shared):
    def projected(country, last, year):
        file = shared / f"data/mortality/world/{country}.csv"
        data = ja.read_mortality(file, sex="male", ages=(20, 95), years=(1965, last))
        return ja.fit(ja.AdaptiveTrend, data).model.project(30).hazard(data.ages, year), data

    for country in ("usa", "ltu"):
        later, earlier = (projected(country, last, 2040)[0] for last in (2020, 2019))
        np.testing.assert_allclose(later, earlier, rtol=0.05)
    rates, data = projected("rus", 1999, 2002)
    seen = np.log(data.deaths / data.exposure)
    assert np.mean(np.log(rates) - seen[:, 1991 - 1965]) > 0.8 * np.mean(seen[:, -1] - seen[:, -9])


@pytest.mark.slow
def test_dus_says_nothing_of_a_shock_that_it_was_told_of(key):
    data, settings = population([1.3]), {"ages": (70, 79), "years": (2010, 2021), "until": 2025}
    with pytest.warns(ja.DataWarning, match="of 2021 lie .* --shock-years 2021"):
        ja.dus(data, data, key=key, **settings)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ja.DataWarning)
        ja.dus(data, data, key=key, shock_year=2021, **settings)
        future = ja.dus(data, data, key=key, shock_years=2021, **settings).population
    assert list(future.years) == [2022, 2023, 2024, 2025]
    np.testing.assert_allclose(future.median[:10], trend(future.years), rtol=0.02)
