import jax
import numpy as np
import pytest
from scipy import special

import jaxact as ja


def goodman(deaths, exposure, sweeps=3000):
    """The slow obvious fit: one Newton step on each of a, k and b in turn."""
    a, b = np.log(deaths.sum(1) / exposure.sum(1)), np.full(len(deaths), 1 / len(deaths))
    k = np.zeros(deaths.shape[1])
    for _ in range(sweeps):
        mean = exposure * np.exp(a[:, None] + np.outer(b, k))
        k = k + b @ (deaths - mean) / (b**2 @ mean)
        mean = exposure * np.exp(a[:, None] + np.outer(b, k))
        b = b + (deaths - mean) @ k / (mean @ k**2)
        a = np.log(deaths.sum(1) / (exposure * np.exp(np.outer(b, k))).sum(1))
    return a + b * k.mean(), b / b.sum(), (k - k.mean()) * b.sum()


def assert_terms(model, terms):
    for ours, theirs in zip((model.ax, model.bx, model.kt), terms, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_denmark_matches_stmomo(denmark):
    fit = ja.fit(ja.LeeCarter, denmark)
    assert fit.status == "converged"
    np.testing.assert_allclose(
        [fit.loglik, fit.deviance], [-10498.0432826197, 3145.46505275146], rtol=1e-8
    )
    np.testing.assert_allclose(
        [fit.model.drift, fit.model.sigma], [-0.914458821276107, 1.5000887350835], rtol=1e-6
    )
    assert (fit.n_parameters, fit.n_observations) == (159, 2379)
    np.testing.assert_allclose(
        [fit.aic, fit.bic], -2 * fit.loglik + 159 * np.array([2, np.log(2379)])
    )


@pytest.mark.parametrize("seed", range(6))
def test_awkward_but_valid_cells_match_the_slow_fit(small, seed):
    """Zero and fractional deaths, deaths above exposure, zero exposure and missing cells."""
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(2, 40, small.deaths.shape)
    rates = np.exp(
        np.linspace(-2, 0.5, 10)[:, None]
        + np.outer(rng.uniform(0, 0.2, 10), np.linspace(5, -5, 12))
    )
    deaths = rng.poisson(2 * exposure * rates) / 2
    gaps = rng.random(deaths.shape)
    fit = ja.fit(
        ja.LeeCarter,
        small.replace(
            deaths=np.where(gaps < 0.05, np.nan, deaths),
            exposure=np.where(gaps > 0.95, 0, exposure),
        ),
    )
    deaths, exposure = (
        np.where((gaps < 0.05) | (gaps > 0.95), 0, grid) for grid in (deaths, exposure)
    )
    assert_terms(fit.model, goodman(deaths, exposure))
    mean = exposure * np.asarray(fit.model.rates())
    np.testing.assert_allclose(fit.deviance, 2 * special.kl_div(deaths, mean).sum(), rtol=1e-10)
    np.testing.assert_allclose(
        fit.loglik,
        np.sum(special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1)),
        rtol=1e-10,
    )


def test_the_structured_step_and_the_dense_one_agree(small):
    dense = ja.fit(ja.LeeCarter, small, bounds={"ax": (-50, None)}).model
    assert_terms(ja.fit(ja.LeeCarter, small).model, (dense.ax, dense.bx, dense.kt))


def test_a_poor_start_is_damped_into_the_same_optimum(small):
    best = ja.fit(ja.LeeCarter, small).model
    start = best.replace(ax=best.ax + 3, bx=np.linspace(-0.1, 0.3, 10), kt=np.cos(np.arange(12.0)))
    assert_terms(ja.fit(ja.LeeCarter, small, start=start).model, (best.ax, best.bx, best.kt))


def test_svd_is_the_original_method(small):
    logs = np.log(np.asarray(small.deaths) / np.asarray(small.exposure))
    left, singular, right = np.linalg.svd(logs - logs.mean(1, keepdims=True))
    scale = left[:, 0].sum()
    fit = ja.fit(ja.LeeCarter, small, criterion="svd")
    assert_terms(fit.model, (logs.mean(1), left[:, 0] / scale, singular[0] * right[0] * scale))

    exact = np.array(small.exposure * fit.model.rates())
    exact[3, 4] = exact[0, 0] = np.nan
    refit = ja.fit(ja.LeeCarter, small.replace(deaths=exact), criterion="svd").model
    assert_terms(refit, (fit.model.ax, fit.model.bx, fit.model.kt))


def test_an_age_with_almost_no_deaths_is_held_and_named(small):
    deaths = small.deaths.at[-2:].set(0.0).at[-2, 0].set(2.0)
    with pytest.warns(ja.FitWarning, match="fewer than two years at ages 78-79"):
        fit = ja.fit(ja.LeeCarter, small.replace(deaths=deaths))
    assert fit.status == "on_boundary"
    np.testing.assert_allclose(
        (small.exposure * fit.model.rates()).sum(1)[-2:], [2.0, 0.5], rtol=1e-9
    )
    a, b, k = goodman(np.asarray(deaths[:-2]), np.asarray(small.exposure[:-2]))
    assert_terms(fit.model, (np.append(a, fit.model.ax[-2:]), np.append(b, [0, 0]), k))


def test_a_year_without_deaths_has_no_finite_optimum(small):
    with pytest.warns(ja.FitWarning):
        assert (
            ja.fit(ja.LeeCarter, small.replace(deaths=small.deaths.at[:, 5].set(0))).status
            != "converged"
        )


def test_too_few_points_and_empty_years(small):
    with pytest.warns(ja.FitWarning, match="too few points"):
        assert ja.fit(ja.LeeCarter, small.select(years=2012)).status == "not_identified"
    with pytest.warns(ja.FitWarning, match=r"no observed cell for year 2003.*select"):
        assert (
            ja.fit(ja.LeeCarter, small.replace(deaths=small.deaths.at[:, 2].set(np.nan))).status
            == "not_identified"
        )


def test_rates_that_never_change_leave_b_undetermined(small):
    with pytest.warns(ja.FitWarning):
        assert not ja.fit(ja.LeeCarter, small.replace(deaths=small.exposure * 0.02)).ok


def test_gradient_of_fitted_life_expectancy_matches_finite_differences(denmark):
    def expectancy(deaths):
        return ja.fit(ja.LeeCarter, denmark.replace(deaths=deaths)).model.life_expectancy(65, 2012)

    deaths = denmark.deaths.at[3, 3].set(np.nan)
    gradient = jax.jit(jax.grad(expectancy))(deaths)
    assert gradient[3, 3] == 0
    for cell in [(0, 0), (40, 38), (60, 20), (35, 37)]:
        difference = (
            expectancy(deaths.at[cell].add(0.05)) - expectancy(deaths.at[cell].add(-0.05))
        ) / 0.1
        np.testing.assert_allclose(gradient[cell], difference, rtol=1e-5)


def test_hazard_and_cohort_table_read_the_right_cells(small):
    model = ja.fit(ja.LeeCarter, small).model
    rates = np.asarray(model.rates())
    np.testing.assert_allclose(model.hazard(72.9, 2005), rates[2, 4])
    assert np.isnan(model.hazard(np.array([69, 80, 75]), np.array([2005, 2005, 2013]))).all()
    np.testing.assert_allclose(model.life_table(cohort=1932).rates, np.diagonal(rates, 1))
    late = model.life_table(cohort=1929)
    assert np.isnan(late.life_expectancy(71))
    assert np.isnan(model.life_expectancy(75, cohort=1940))
    np.testing.assert_allclose(late.rates[2:], np.diagonal(rates, -2))
    assert 0 < late.life_expectancy(72) < 20


@pytest.mark.slow
def test_rates_are_those_of_the_datas_own_ages_and_years(key):
    model = ja.LeeCarter([-4, -3], [0.5, 0.5], [1, 0, -1], [60, 61], [2000, 2001, 2002])
    later = ja.MortalityData(np.ones((2, 3)), np.ones((2, 3)), [61, 62], [2001, 2002, 2003])
    expected = np.exp([[-3, -3.5, np.nan], [np.nan] * 3])
    np.testing.assert_allclose(model.rates(later), expected)
    np.testing.assert_allclose(jax.jit(type(model).rates)(model, later), expected)
    assert np.isnan(model.rates(ja.MortalityData([1], [1], [60], 2000, widths=5))).all()
    found = model.log_likelihood(later), model.residuals(later), model.simulate(key, later).deaths
    assert np.isnan(found).all()
    with pytest.raises(ja.InputError, match="must have the ages and years"):
        model.log_likelihood(later.select(years=2001))
