"""Forecasts that learn from other populations."""

import jax
import numpy as np
import pytest

import jaxact as ja
from jaxact.data.mortality.related import in_age_groups
from jaxact.models.mortality.random_walk import reverting_path
from jaxact.workflows.mortality.references import aligned

AGES, YEARS = np.arange(70, 80), np.arange(2006, 2022)


def population(pace=-0.02, lives=1e6, level=0.0, seed=0, years=YEARS, ages=AGES):
    rates = np.exp(level - 10 + 0.09 * ages[:, None] + pace * (years - YEARS[0]))
    deaths = np.random.default_rng(seed).poisson(lives * rates).astype(float)
    return ja.MortalityData(deaths, np.full(rates.shape, lives), ages, years)


def log_paths(future, year=-1):
    return np.log(jax.vmap(lambda path: path.rates())(future.draws))[:, 5, year]


def test_a_reference_is_put_on_the_datas_ages_and_cut_at_its_last_year():
    data = ja.MortalityData(
        np.ones((3, 12)), np.full((3, 12), 30), [70, 73, 76], YEARS[:12], [3] * 3
    )
    fine = population(ages=np.arange(60, 90))
    (found,) = aligned([fine], data).values()
    np.testing.assert_allclose(found.deaths, fine.deaths[10:19, :12].reshape(3, 3, 12).sum(1))
    (early,) = aligned({"a": fine.select(years=(2006, 2012))}, data).values()
    assert (early.years[-1], bool(early.observed[:, -1].any())) == (2017, False)

    with pytest.raises(ja.InputError, match=r"no age group 76\+"):
        in_age_groups(fine, ja.MortalityData([1, 1], [1, 1], [73, 76], 2006, [3, np.inf]))
    gap = fine.replace(deaths=fine.deaths.at[11, 0].set(np.nan))
    assert list(in_age_groups(gap, data).observed[:, 0]) == [False, True, True]


def test_references_that_cannot_be_used(key):
    data = population()
    for reference, cause in (
        ([population(seed=1, ages=AGES[:-1])], "reference 1: it has no age group 79"),
        ({"old": population(seed=1, years=YEARS - 50)}, "reference old: it needs data in 5"),
        ("sweden.csv", "a list or a dict"),
        ([data.replace(deaths=data.exposure, exposure=data.deaths)], "times the data's"),
        ([3], "must be MortalityData"),
    ):
        with pytest.raises(ja.InputError, match=cause):
            aligned(reference, data)
    with pytest.warns(ja.DataWarning, match="reference 1 repeats another"):
        assert list(aligned([data, population(seed=1)], data)) == ["2"]
    with pytest.raises(ja.InputError, match=r"cannot learn .* use li-lee or adaptive-trend"):
        ja.backtest(ja.LeeCarter, data, 3, key=key, reference=[population(seed=1)])
    with pytest.raises(ja.InputError, match="Li-Lee needs other populations"):
        ja.fit(ja.LiLee, data)


@pytest.mark.slow
def test_a_thin_population_takes_the_trend_of_its_reference_and_keeps_its_level(key):
    thin, large = population(-0.055, 30.0, level=-0.3), population(-0.055, seed=1)
    fit = ja.fit(ja.AdaptiveTrend, thin)
    with pytest.warns(ja.DataWarning, match="unreliable"):
        alone, helped = (ja.forecast(fit, 10, key=key, reference=r) for r in (None, [large]))
    theirs = ja.forecast(ja.fit(ja.AdaptiveTrend, large), 10, key=key)

    def change(future):
        return np.log(future.median[:, -1] / future.median[:, 0]).mean()

    assert change(alone) - change(theirs) > 0.08
    assert change(helped) == pytest.approx(change(theirs), abs=0.03)
    np.testing.assert_allclose(helped.median[:, 0], alone.median[:, 0], rtol=0.03)
    assert helped.references == (("1", "2006-2021"),)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
@pytest.mark.parametrize("model", [ja.AdaptiveTrend, ja.LiLee])
def test_related_forecasts_do_not_drift_apart_and_their_paths_are_joint(model, key):
    common = np.exp(np.cumsum(np.random.default_rng(5).normal(0, 0.015, len(YEARS))))
    slow, fast = (population(pace, seed=n) for n, pace in enumerate((-0.012, -0.03)))
    slow, fast = (data.replace(exposure=data.exposure * common[None]) for data in (slow, fast))

    def forecast(data, other):
        own = ja.with_common_trend(data, other) if model is ja.LiLee else data
        return ja.forecast(ja.fit(model, own), 80, key=key, paths=500, reference=[other])

    first, second = forecast(slow, fast), forecast(fast, slow)
    gap = np.log(first.median / second.median).mean(0)
    assert gap[-1] - gap[-21] < 0.01  # at their past paces it would grow by 0.36
    assert 0.4 < np.corrcoef(log_paths(first), log_paths(second))[0, 1] < 0.99


@pytest.mark.slow
def test_a_back_test_sees_nothing_of_its_references_later_years(key):
    data, other = population(), population(seed=1)
    changed = other.replace(deaths=other.deaths.at[:, -4:].multiply(3.0))
    first, second = (
        ja.backtest(ja.AdaptiveTrend, data, 4, key=key, reference=[one]) for one in (other, changed)
    )
    np.testing.assert_array_equal(first.upper, second.upper)
    with pytest.raises(ja.InputError, match="has seen the years to be held out"):
        ja.backtest(ja.LiLee, ja.with_common_trend(data, other), 4, key=key)


@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
def test_li_lee_is_two_lee_carter_fits():
    women = ja.read_mortality("denmark", sex="female", ages=(70, 79), years=(2001, 2012))
    men = ja.read_mortality("denmark", sex="male", ages=(70, 79), years=(2001, 2012))
    both = men.replace(deaths=men.deaths + women.deaths, exposure=men.exposure + women.exposure)
    group = ja.fit(ja.LeeCarter, both).model
    offset = np.exp(np.outer(group.bx, group.kt))
    own = ja.fit(ja.LeeCarter, men.replace(exposure=men.exposure * offset))
    found = ja.fit(ja.LiLee, ja.with_common_trend(men, [women]))
    np.testing.assert_allclose(found.model.rates(), own.model.rates() * offset, rtol=1e-6)
    assert found.model.drift == pytest.approx(float(group.drift))


def test_the_common_trend_does_not_jump_when_a_population_joins():
    late = population(level=0.7, seed=1, years=YEARS[8:])
    with pytest.warns(ja.DataWarning, match="no reference has years 2006"):
        data = ja.with_common_trend(population(), late)
    steps = np.diff(data.common_kt) * np.mean(data.common_bx)
    np.testing.assert_allclose(steps, -0.02, atol=0.005)


def test_a_shock_in_a_reference_of_li_lee_is_named():
    other = population(seed=1)
    incomplete = other.replace(deaths=other.deaths.at[:, -1].divide(2))
    with pytest.warns(ja.DataWarning, match="reference b: the death rates of 2021 lie 50% below"):
        ja.with_common_trend(population(), {"b": incomplete})


@pytest.mark.slow
def test_a_reference_that_knows_nothing_changes_nothing(key):
    fit = ja.fit(ja.AdaptiveTrend, population())
    alone, helped = (
        ja.forecast(fit, 10, key=key, reference=r) for r in (None, [population(lives=5.0, seed=1)])
    )
    np.testing.assert_allclose(helped.median, alone.median, rtol=0.01)
    widths = [np.log(one.upper / one.lower).mean() for one in (helped, alone)]
    assert widths[0] == pytest.approx(widths[1], rel=0.04)


def test_a_reverting_index_has_the_memory_of_its_past():
    index = 0.8 ** np.arange(8.0)
    years = np.array([0, 1, 2, 3, 9, 10, 11, 12.0])
    path = reverting_path(index * np.where(years > 3, 5, 1), years, 3, None)
    np.testing.assert_allclose(path, 5 * 0.8 ** np.arange(8, 11))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*on a boundary:jaxact.FitWarning")
def test_hull_white_with_a_random_trend_holds_a_random_walk(key):
    random, years = np.random.default_rng(0), np.arange(1980, 2020)
    data = population(years=years)
    data = data.replace(exposure=data.exposure * np.exp(random.normal(0, 0.02, 40).cumsum())[None])
    fixed, wandering = (ja.fit(m, data) for m in (ja.HullWhiteTrend, ja.HullWhiteRandomTrend))
    assert wandering.model.trend_sd == pytest.approx(0.02, rel=0.25)
    with pytest.warns(ja.FitWarning, match="far too narrow .* hull-white-random-trend"):
        narrow = ja.forecast(ja.laplace(fixed, key=key), 40, key=key)
    wide = ja.forecast(ja.laplace(wandering, key=key), 40, key=key)
    np.testing.assert_allclose(wide.median, narrow.median)
    added = log_paths(wide).var() - log_paths(narrow).var()
    assert added == pytest.approx(float(wandering.model.trend_sd**2 * (40 + 40**2 / 39)), rel=0.2)
