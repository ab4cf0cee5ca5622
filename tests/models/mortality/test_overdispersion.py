"""Deaths that vary more than Poisson's: the warning, and the two other distributions."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxact as ja
from jaxact.inference.overdispersion import PearsonTest, caution, overdispersion

REJECTED = "rejects the Poisson"


def with_deaths(data, shape_of, seed=0):
    """Gamma-mixed Poisson deaths around the Gompertz fit."""
    means = np.asarray(ja.fit(ja.Gompertz, data).model.rates(data) * data.exposure)
    rng, shape = np.random.default_rng(seed), shape_of(means)
    return data.replace(deaths=rng.poisson(rng.gamma(shape, means / shape)))


def pearson(fit):
    means = fit.model.rates(fit.data) * fit.data.exposure
    return np.sum((fit.data.deaths - means) ** 2 / means) / (means.size - fit.n_parameters)


@pytest.fixture(scope="module")
def noisy(one_year):
    return with_deaths(one_year, lambda means: means / 8)


def test_a_fit_warns_when_the_data_rejects_the_poisson(noisy):
    with pytest.warns(ja.FitWarning, match=f"{REJECTED}.*quasi-poisson"):
        fit = ja.fit(ja.Gompertz, noisy)
    np.testing.assert_allclose(fit.overdispersion, pearson(fit), rtol=1e-10)


def test_poisson_deaths_seldom_raise_the_warning(one_year):
    means = np.asarray(ja.fit(ja.Gompertz, one_year).model.rates(one_year) * one_year.exposure)
    rng = np.random.default_rng(0)
    for share in (1.0, 0.003):  # a country, and a portfolio with a few deaths at each age
        exposure = share * one_year.exposure
        samples = [
            one_year.replace(deaths=rng.poisson(share * means), exposure=exposure)
            for _ in range(100)
        ]
        assert np.sum(ja.fit_batch(ja.Gompertz, samples).overdispersion > 1) <= 1


@pytest.mark.parametrize(
    ("scores", "count", "expected"),
    [
        ([3.6], 1, "Poisson distribution:"),
        ([3.9], 60, None),
        ([4.6], 60, "in 1 of 60 fits"),
        ([4.6], 1000, None),
        ([3.9] * 15, 60, "in 15 of 60 fits"),
    ],
)
def test_the_warning_for_many_fits_allows_for_their_number(scores, count, expected):
    every = np.append(scores, np.zeros(count - len(scores)))
    adjusted = stats.false_discovery_control(stats.norm.sf(every))
    assert (adjusted.min() < stats.norm.sf(3.5)) == bool(expected)
    tests = [PearsonTest(np.where(every > 3.5, 2.0, 1.0), every)]
    message = caution(ja.Gompertz(beta=1e-5, gamma=0.1), tests)
    assert expected in message if expected else not message


@pytest.mark.slow
def test_batches_of_thin_poisson_segments_seldom_warn():
    model, ages = ja.Gompertz(beta=2e-5, gamma=0.1), np.arange(40, 91)
    data = ja.MortalityData(np.ones(51), np.full(51, 100.0), ages, 2020)
    means = np.asarray(model.rates(data) * data.exposure)
    deaths = np.random.default_rng(0).poisson(means, (1000 * 60, *means.shape)).astype(float)
    test = jax.jit(jax.vmap(lambda own: overdispersion(data.replace(deaths=own), model)))
    ratios, scores = (np.reshape(each, (1000, 60)) for each in test(deaths))
    assert np.mean(np.any(ratios > 1, 1)) > 0.03
    batches = zip(ratios, scores, strict=True)
    assert np.mean([bool(caution(model, [PearsonTest(*batch)])) for batch in batches]) < 0.01


def test_quasi_poisson_scales_the_errors_by_pearsons_statistic(noisy):
    poisson, quasi = ja.fit(ja.Gompertz, noisy), ja.fit(ja.Gompertz, noisy, deaths="quasi-poisson")
    np.testing.assert_allclose(quasi.model.dispersion, pearson(poisson), rtol=1e-8)
    ours, theirs = (ja.propagate(lambda law: law.gamma, fit) for fit in (quasi, poisson))
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-9)
    widening = np.sqrt(pearson(poisson))
    np.testing.assert_allclose(ours.standard_error, widening * theirs.standard_error, rtol=1e-6)


def test_the_negative_binomial_fit_is_scipys(one_year):
    data = with_deaths(one_year, lambda means: 30.0)
    deaths, exposure = np.ravel(data.deaths), np.ravel(data.exposure)

    def loss(x):
        means, shape = (
            exposure * np.exp(x[0] + x[1] * (np.asarray(data.ages) - 60) / 10),
            np.exp(x[2]),
        )
        return -stats.nbinom.logpmf(deaths, shape, shape / (shape + means)).sum()

    best = optimize.minimize(loss, [-4.5, 1.0, 3.0], method="Nelder-Mead", tol=1e-11)
    fit = ja.fit(ja.Gompertz, data, deaths="negative-binomial")
    assert (fit.status, fit.n_parameters) == ("converged", 3)
    np.testing.assert_allclose(fit.loglik, -best.fun, rtol=1e-10)
    np.testing.assert_allclose(fit.model.contagion, np.exp(-best.x[2]), rtol=1e-5)
    np.testing.assert_allclose(fit.model.gamma, best.x[1] / 10, rtol=1e-6)


def test_an_unknown_distribution_of_deaths_is_refused(one_year):
    with pytest.raises(ja.InputError, match="quasi-poisson"):
        ja.fit(ja.Gompertz, one_year, deaths="normal")


@pytest.mark.slow
@pytest.mark.parametrize("deaths", ["quasi-poisson", "negative-binomial"])
def test_every_engine_gives_the_wider_error(deaths, small, key):
    means = np.asarray(ja.fit(ja.LeeCarter, small).model.rates() * small.exposure)
    rng, shape = np.random.default_rng(0), np.median(means) / 3
    data = small.replace(deaths=rng.poisson(rng.gamma(shape, means / shape)))
    fit = ja.fit(ja.LeeCarter, data, deaths=deaths)
    settings = {"key": key, "deaths": deaths, "chains": 2}

    def error(source):
        return np.mean(ja.propagate(lambda model: model.ax, source).standard_error)

    assert 1.6 < error(fit) / error(ja.fit(ja.LeeCarter, data)) < 2.4
    for draws in (
        ja.laplace(fit, key=key),
        ja.bootstrap(fit, key=key, replicates=300),
        ja.sample(ja.LeeCarter, data, **settings),
        ja.sample(ja.LeeCarter, data, method="svi", **settings),
    ):
        assert 0.9 < error(draws) / error(fit) < 1.25, draws.method


@pytest.mark.slow
def test_english_men(shared):
    data = ja.read_mortality(shared / "data/mortality/ew_male_hmd.csv", ages=(55, 89))
    with pytest.warns(ja.FitWarning, match=REJECTED):
        fit = ja.fit(ja.LeeCarter, data)
    by_stmomo = 11534.1397816 / (1785 - 119)
    assert fit.deviance / (fit.n_observations - fit.n_parameters) == pytest.approx(by_stmomo)
    quasi = ja.fit(ja.LeeCarter, data, deaths="quasi-poisson")
    ours, theirs = (jax.device_get(one.summary()["standard_error"]) for one in (quasi, fit))
    np.testing.assert_allclose(ours / theirs, np.sqrt(pearson(fit)), rtol=1e-6)
