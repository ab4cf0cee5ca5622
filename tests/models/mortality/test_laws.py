from itertools import pairwise

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special

import jaxact as ja

LAWS = [
    (2.2e-4, 2.7e-6, 0.117),
    (-1e-4, 5e-5, 0.09),
    (0.02, 1e-9, 0.1),
    (0.01, 0.3, -0.8),
    (0.01, 0.02, 0.0),
]


def columns(data):
    return np.asarray(data.deaths)[:, 0], np.asarray(data.exposure)[:, 0], np.asarray(data.ages)


@pytest.mark.parametrize(("alpha", "beta", "gamma"), LAWS)
def test_survival_and_life_expectancy_match_quadrature(alpha, beta, gamma):
    law, age = ja.Makeham(alpha, beta, gamma), 0.0 if gamma < 0 else 40.0

    def survival(t):
        return np.exp(
            -integrate.quad(lambda x: alpha + beta * np.exp(gamma * x), age, age + t, epsabs=1e-14)[
                0
            ]
        )

    np.testing.assert_allclose(law.survival(12.5, age), survival(12.5), rtol=1e-12)
    ends = [0, 5, 50, 200, 4000] if gamma <= 0 else [0, 50, 100, 200]
    expected = sum(integrate.quad(survival, a, b, epsabs=1e-12)[0] for a, b in pairwise(ends))
    np.testing.assert_allclose(law.life_expectancy(age), expected, rtol=1e-9)


def test_a_law_that_never_kills_everyone_has_infinite_life_expectancy():
    assert ja.Gompertz(0.1, -0.5).life_expectancy(0) == np.inf


def test_the_life_table_of_a_law_integrates_its_hazard():
    law = ja.Makeham(*LAWS[0])
    table = law.life_table()
    np.testing.assert_allclose(table.q[65], 1 - law.survival(1.0, 65.0), rtol=1e-12)
    np.testing.assert_allclose(table.survival[80], law.survival(80.0), rtol=1e-12)
    np.testing.assert_allclose(table.life_expectancy(65), law.life_expectancy(65), atol=0.01)
    np.testing.assert_allclose(law.shift(-0.5).hazard(65.5), law.hazard(65.0), rtol=1e-13)
    np.testing.assert_allclose(law.hazard(65.0), law.alpha + law.beta * law.c**65, rtol=1e-13)


def criterion_value(name, deaths, exposure, rates):
    if name == "likelihood":
        return np.sum(special.kl_div(deaths, exposure * rates))
    return np.sum(
        (deaths - exposure * rates) ** 2 / (exposure * rates if name == "pearson" else exposure)
    )


@pytest.mark.parametrize("criterion", ["likelihood", "pearson", "least-squares"])
@pytest.mark.parametrize("law", [ja.Makeham, pytest.param(ja.Gompertz, marks=pytest.mark.slow)])
def test_each_criterion_matches_a_derivative_free_search(one_year, law, criterion):
    fit = ja.fit(law, one_year, criterion=criterion)
    deaths, exposure, x = columns(one_year)

    def value(p):
        rates = (p[2] / 1000 if law is ja.Makeham else 0) + np.exp(p[0] + p[1] * (x - 70))
        return criterion_value(criterion, deaths, exposure, rates) if rates.min() > 0 else np.inf

    start = [-3.5, 0.1, 0.3][: len(fit.model.parameters)]
    best = optimize.minimize(
        value, start, method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12}
    )
    assert fit.status == "converged"
    assert (
        criterion_value(criterion, deaths, exposure, np.asarray(fit.model.hazard(x)))
        <= best.fun + 1e-10
    )
    np.testing.assert_allclose(fit.model.gamma, best.x[1], rtol=1e-6)


@pytest.mark.parametrize("criterion", ["cramer-wold", "cramer-wold-moments"])
@pytest.mark.parametrize("law", [ja.Makeham, ja.Gompertz])
def test_cramer_and_wold_match_their_recipe(one_year, law, criterion):
    deaths, exposure, x = columns(one_year)

    def rates(gamma):
        terms = np.stack([np.exp(gamma * (x - 90)), np.ones_like(x)], 1)[
            :, : 1 + (law is ja.Makeham)
        ]
        design = exposure[:, None] * terms
        if criterion == "cramer-wold":
            return terms @ np.linalg.lstsq(design / np.sqrt(deaths)[:, None], np.sqrt(deaths))[0]
        count = terms.shape[1]
        left = np.array([design.sum(0), design.cumsum(0).sum(0)])[:count]
        return terms @ np.linalg.solve(left, [deaths.sum(), deaths.cumsum().sum()][:count])

    best = optimize.minimize_scalar(
        lambda g: criterion_value("pearson", deaths, exposure, rates(g)), (0.1, 0.101), tol=1e-12
    )
    fit = ja.fit(law, one_year, criterion=criterion)
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.model.hazard(x), rates(best.x), rtol=1e-5)


def test_exact_deaths_give_back_the_law_whatever_it_is(one_year):
    rng = np.random.default_rng(3)
    for _ in range(25):
        gamma = rng.uniform(0.04, 0.16)
        beta = rng.uniform(0.05, 0.4) * np.exp(-90 * gamma)
        truth = ja.Makeham(rng.uniform(-0.9, 20) * beta * np.exp(30 * gamma), beta, gamma)
        exposure = np.asarray(one_year.exposure) * 10 ** rng.uniform(-2, 4)
        fit = ja.fit(
            ja.Makeham, one_year.replace(deaths=exposure * truth.rates(one_year), exposure=exposure)
        )
        np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(truth), rtol=1e-7)


def test_several_years_give_one_fit_each(denmark, one_year):
    fits = ja.fit(ja.Makeham, denmark)
    assert list(fits.status) == ["converged"] * 39
    np.testing.assert_allclose(
        fits.model.beta[-1], ja.fit(ja.Makeham, one_year).model.beta, rtol=1e-9
    )
    np.testing.assert_allclose(fits.loglik, fits.model.log_likelihood(denmark).sum(0), rtol=1e-12)
    assert fits.model.hazard(np.array([60, 70])).shape == (2, 39)


def test_a_failed_year_is_named_and_spoils_no_other(denmark):
    with pytest.warns(ja.FitWarning, match="not identified for year 1976: too few points"):
        fits = ja.fit(ja.Makeham, denmark.replace(deaths=denmark.deaths.at[:, 2].set(0)))
    assert np.flatnonzero(~fits.ok).tolist() == [2]
    errors = fits.summary()["standard_error"]
    assert list(errors.index[errors.isna()]) == ["alpha[1976]", "beta[1976]", "gamma[1976]"]


def test_alpha_stops_where_the_youngest_rate_is_zero(one_year):
    deaths, exposure, x = columns(one_year)
    deaths = np.maximum(np.round(exposure * (1e-4 * np.exp(0.08 * x) - 2e-3)), 0)
    with pytest.warns(ja.FitWarning, match="on a boundary"):
        fit = ja.fit(ja.Makeham, one_year.replace(deaths=deaths))

    def on_the_bound(p):
        return criterion_value(
            "likelihood", deaths, exposure, np.exp(p[0]) * (np.exp(p[1] * x) - np.exp(p[1] * x[0]))
        )

    best = optimize.minimize(
        on_the_bound, [-9, 0.08], method="Nelder-Mead", options={"xatol": 1e-10}
    )
    assert abs(fit.model.hazard(30.0)) < 1e-15
    np.testing.assert_allclose(fit.deviance, 2 * best.fun, rtol=1e-9)


def test_an_age_group_stands_at_the_mean_of_its_ages():
    truth, ages = ja.Gompertz(3e-5, 0.1), np.arange(30, 90, 5)
    data = ja.MortalityData(1e4 * truth.hazard(ages + 2), np.full(12, 1e4), ages, widths=5)
    np.testing.assert_allclose(ja.fit(ja.Gompertz, data).model.beta, 3e-5, rtol=1e-9)


def test_too_few_points(one_year):
    with pytest.warns(ja.FitWarning, match="too few points"):
        fit = ja.fit(ja.Makeham, one_year.select(ages=(60, 61)))
    assert fit.status == "not_identified"
    with pytest.raises(ja.FitError, match="too few points"):
        fit.summary()
