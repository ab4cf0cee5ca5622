"""Pooling against quadrature, its two limits, and simulated thin segments."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxact as ja
from jaxact.inference.pooling import normal_model

STUDY = Path(__file__).parents[2] / "experiments/pooling_study.py"
KEY = jax.random.key(0)
EXPOSURES = np.geomspace(2, 200, 12)
COUNTS = np.array([0, 0, 3, 1, 4, 2, 12, 7, 25, 13, 52, 49])


def counts_of(counts, exposures=EXPOSURES):
    pairs = enumerate(zip(counts, exposures, strict=True))
    return {f"s{number}": ja.Counts([count], [size]) for number, (count, size) in pairs}


@pytest.fixture(scope="module")
def pooled():
    return ja.pool(ja.Poisson, counts_of(COUNTS), key=KEY, priors={"mean": dist.LogNormal(-1, 2)})


CENTRES = np.linspace(-3, 1, 161)[None]
CENTRE_PRIOR = stats.norm.pdf(CENTRES, -1, 2)


def by_quadrature(centre=CENTRES, prior=CENTRE_PRIOR):
    """Each segment's mean and standard deviation of its log rate, and those of a new one."""
    common = COUNTS.sum() / EXPOSURES.sum()
    unit = (max(common * np.quantile(EXPOSURES, 0.5, method="lower"), 4) + 4) ** -0.5
    z = np.linspace(-5, 5, 81)[:, None]
    skew = normal_model._SKEW
    spread = unit * np.exp(
        normal_model._LOG_SPREAD + normal_model._LOG_SPREAD_SD * np.expm1(skew * z) / skew
    )
    x = np.linspace(-8, 3, 1101)
    population = stats.norm.pdf(x, centre[..., None], spread[..., None])
    likelihoods = stats.poisson.pmf(COUNTS, np.exp(x)[:, None] * EXPOSURES)
    evidence = population @ likelihoods
    weights = stats.norm.pdf(z) * prior * np.prod(evidence, -1)
    weights /= weights.sum()
    first, second = (
        np.tensordot(weights, population @ (x[:, None] ** k * likelihoods) / evidence, 2)
        for k in (1, 2)
    )
    new_mean = np.sum(weights * centre)
    new_sd = np.sqrt(np.sum(weights * (spread**2 + centre**2)) - new_mean**2)
    return first, np.sqrt(second - first**2), new_mean, new_sd


@pytest.mark.stack
def test_the_posterior_is_that_of_quadrature(pooled):
    means, sds, new_mean, new_sd = by_quadrature()
    draws = np.log([np.asarray(own.draws.mean) for own in pooled.values()])
    assert pooled.status == "converged"
    np.testing.assert_array_less(np.abs(draws.mean(1) - means), 0.06 * sds)
    np.testing.assert_allclose(draws.std(1), sds, rtol=0.07)
    new = np.log(np.asarray(pooled.new(KEY).draws.mean))
    assert (new.mean(), new.std()) == pytest.approx((new_mean, new_sd), rel=0.07)


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_an_approximation_is_near_quadrature_or_says_so(method, tmp_path):
    options = {"key": KEY, "method": method, "priors": {"mean": dist.LogNormal(-1, 2)}}
    pooled = ja.pool(ja.Poisson, counts_of(COUNTS), **options)
    means, sds, _, _ = by_quadrature()
    draws = np.log([np.asarray(own.draws.mean) for own in pooled.values()])
    np.testing.assert_array_less(np.abs(draws.mean(1) - means), 0.1 * sds)
    np.testing.assert_allclose(draws.std(1), sds, rtol=0.1)
    ja.save(pooled, tmp_path / "pooled.nc")
    own = ja.load(tmp_path / "pooled.nc")["s0"]
    assert (own.method, own.status) == (method, "converged")
    assert own.summary().estimate["mean"] == pytest.approx(np.exp(np.median(draws[0])))

    # Beside rates that far apart, a segment with no claim has a posterior with one steep side.
    with pytest.warns(ja.FitWarning, match="misfit .*use NUTS"):
        ja.pool(ja.Poisson, counts_of([0, 5000] * 6, np.full(12, 10.0)), **options)


def test_the_summary_and_a_saved_file(pooled, tmp_path):
    table = pooled.summary().xs("mean", level="parameter")
    np.testing.assert_allclose(table.alone, COUNTS / EXPOSURES, atol=1e-8)
    assert table.credibility[::2].is_monotonic_increasing
    assert 0 < table.credibility.min() < 0.15 < 0.7 < table.credibility.max() < 1
    found = ja.propagate(lambda model: model.mean, pooled["s0"])
    assert found.estimate == pytest.approx(table.pooled["s0"])

    ja.save(pooled, tmp_path / "pooled.nc")
    loaded = ja.load(tmp_path / "pooled.nc")
    pd.testing.assert_frame_equal(loaded.summary(), pooled.summary())
    pd.testing.assert_frame_equal(loaded.population(), pooled.population())
    np.testing.assert_array_equal(loaded.new(KEY).draws.mean, pooled.new(KEY).draws.mean)
    assert (loaded.status, loaded.diagnostics) == (pooled.status, pooled.diagnostics)


def test_plenty_of_data_gives_the_separate_fits():
    rates, exposures = np.geomspace(0.01, 1, 12), np.full(12, 1e6)
    options = {"key": KEY, "priors": {"mean": dist.LogNormal(-1, 2)}}
    table = ja.pool(ja.Poisson, counts_of(np.round(rates * 1e6), exposures), **options).summary()
    np.testing.assert_allclose(table.pooled, table.alone, rtol=1e-3)
    np.testing.assert_allclose(table.standard_error, np.sqrt(rates / 1e6), rtol=0.08)
    assert table.credibility.min() > 0.999


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_thousand_segments_with_no_spread_give_the_common_fit():
    rng = np.random.default_rng(0)
    exposures = rng.uniform(5, 100, 1000)
    counts = rng.poisson(0.1 * exposures)
    table = ja.pool(ja.Poisson, counts_of(counts, exposures), key=KEY, chains=2).summary()
    common = counts.sum() / exposures.sum()
    assert np.std(table.pooled - common) < 0.1 * np.std(table.alone)
    assert table.pooled.mean() == pytest.approx(common, rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the pooled .* may be unreliable")
@pytest.mark.parametrize(("place", "repeats"), [(0, 3), (1, 3), (2, 2), (3, 1)])
@pytest.mark.usefixtures("optimised")
def test_thin_segments_gain_a_third_and_keep_their_intervals(place, repeats):
    study = runpy.run_path(str(STUDY))
    case = list(study["CASES"].values())[place]
    trials = [
        study["trial"](case, seed, draws=300, chains=2, warmup=200) for seed in range(repeats)
    ]
    alone, together, held, converged = study["scores"](trials)
    assert together < 2 / 3 * alone
    assert converged == 1
    assert abs(held - 0.9) < 0.05 + 0.1 / np.sqrt(repeats)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the pooled .* may be unreliable")
def test_laws_of_several_years_with_one_parameter_that_varies(denmark):
    rng, years = np.random.default_rng(0), denmark.select(years=(2006, 2012))

    def thinned(share, ages):
        own = years.select(ages=ages)
        deaths = rng.binomial(np.asarray(own.deaths, int), share)
        return own.replace(deaths=deaths, exposure=share * own.exposure)

    segments = {
        "a": thinned(0.1, (30, 90)),
        "b": thinned(0.3, (45, 90)),
        "c": thinned(1e-9, (30, 80)),
    }
    pooled = ja.pool(ja.Makeham, segments, key=KEY, vary="beta", draws=200)
    np.testing.assert_array_equal(pooled["a"].draws.alpha, pooled["b"].draws.alpha)
    assert pooled.summary().loc[("c", "beta[2012]"), "credibility"] < 0.01
    national = ja.life_table(ja.fit(ja.Makeham, years.select(ages=(30, 80)))).loc[65, "q"]
    assert ja.life_table(pooled["c"]).loc[65, "q"] == pytest.approx(national, rel=0.15)
    future = ja.forecast(pooled["b"], 5, key=KEY)
    assert np.all(future.lower < future.upper)
    with pytest.raises(ja.InputError, match="do not have the same years"):
        ja.pool(ja.Makeham, segments | {"d": denmark}, key=KEY)


@pytest.mark.parametrize(
    ("segments", "options", "cause"),
    [
        ({"a": [1, 2]}, {}, "two or more"),
        ({"a": [1, 2], "b": []}, {}, "segment 'b': it has no data"),
        ({"a": [1, 2], "b": [-1]}, {}, "segment 'b': the value -1"),
        ({"a": [1, 2], "b": [1, 3]}, {"vary": ["rate"]}, "unknown parameter to vary 'rate'"),
        ({"a": [1, 2], "b": [1, 3]}, {"fixed": {"mean": 1}}, "each parameter is fixed"),
        ({"a": [1, 2], "b": [1, 3]}, {"method": "bootstrap"}, "gives a posterior"),
        (
            {"a": [1, 2], "b": [1, 3]},
            {"priors": {"mean": dist.LogNormal(np.zeros(2), 1)}},
            "mean is one number",
        ),
    ],
)
def test_bad_input(segments, options, cause):
    with pytest.raises(ja.InputError, match=cause):
        ja.pool(ja.Poisson, segments, key=KEY, **options)


@pytest.mark.parametrize("likelihood", [True, False])
def test_an_embedded_model_has_the_density_of_its_priors_and_data(likelihood):
    counts = ja.Counts([3, 5], [10.0, 20.0])
    site = ja.embed(
        ja.Poisson, counts, priors={"mean": dist.Gamma(2.0, 4.0)}, likelihood=likelihood
    )

    @jax.jit
    def at(z):
        density, trace = numpyro.infer.util.log_density(lambda: site("own"), (), {}, {"own": z})
        return density, trace["own.mean"]["value"]

    densities, means = map(np.array, zip(*(at(jnp.array([z])) for z in (-1, 0, 2.0)), strict=True))
    law = stats.gamma(2 + 8 * likelihood, scale=1 / (4 + 30 * likelihood))
    np.testing.assert_allclose(np.diff(densities), np.diff(law.logpdf(means) + np.log(means)))
    np.testing.assert_allclose(np.diff(np.log(means)), np.array([1, 2]) / np.sqrt(10), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the pooled .* may be unreliable")
@pytest.mark.usefixtures("optimised")
def test_segments_of_very_unequal_size_or_spread():
    def pool(means, sizes, seed):
        rng = np.random.default_rng(seed)
        claims = [rng.lognormal(mean, 1, size) for mean, size in zip(means, sizes, strict=True)]
        return ja.pool(ja.Lognormal, claims, key=KEY, draws=150, chains=2, warmup=100)

    held = []
    for seed in range(12):
        means = np.random.default_rng(100 + seed).normal(8, 0.5, 6)
        table = pool(means, [2000, 5, 5, 5, 5, 5], seed).summary().xs("meanlog", level=1)
        held += list((table.lower < means) & (means < table.upper))
    assert 0.8 < np.mean(held) < 0.97
    spreads = pool(np.arange(2, 18, 3), [2000] * 6, 0).population().spread
    assert 4 < spreads.meanlog < 8
    assert spreads.sdlog < 0.04


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the pooled .* may be unreliable")
def test_nearly_empty_schemes_of_other_ages():
    rng, schemes = np.random.default_rng(1), []
    designs = [(30, 90, 0.3), (50, 80, 30), (60, 100, 300), (20, 60, 3000), (70, 95, 100)]
    for first, last, lives in designs * 2:
        ages = np.arange(first, last)
        rates = 5e-4 + 3e-5 * rng.lognormal(0, 0.3) * np.exp(0.095 * ages)
        schemes.append(ja.MortalityData(rng.poisson(lives * rates), 0 * ages + lives, ages, 2020))
    pooled = ja.pool(ja.Makeham, schemes, key=KEY, draws=300)
    gamma = pooled.population().loc["gamma"]
    assert pooled.status == "converged"
    assert gamma.centre_lower < 0.095 < gamma.centre_upper < 0.11


@pytest.mark.slow
def test_a_segment_with_no_claims_is_a_new_one():
    rng = np.random.default_rng(0)
    claims = [[], *(rng.wald(mean, 3000, 40) for mean in (800, 900, 1000, 1100, 1300))]
    pooled = ja.pool(ja.InverseGaussian, claims, key=KEY, method="svi", vary="mean")
    own, new = (np.log(np.asarray(each.draws.mean)) for each in (pooled[0], pooled.new(KEY)))
    np.testing.assert_allclose(*np.quantile([own, new], [0.1, 0.5, 0.9], 1).T, atol=0.04)
    empty = pooled.summary().loc[(0, "mean")]
    assert np.isnan(empty.alone)
    assert empty.credibility < 1e-3


QUICK = {"key": KEY, "method": "laplace", "draws": 500}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_each_segment_keeps_its_own_minimum():
    rng = np.random.default_rng(0)
    claims = [least * (1 + rng.pareto(2.0, size)) for least, size in ((1, 90), (10, 80), (100, 99))]
    pooled = ja.pool(ja.Pareto, [*claims, []], vary="shape", **QUICK)
    for place, own in enumerate(claims):
        hill = 1 / np.mean(np.log(own / own.min()))
        assert pooled[place].model.minimum == own.min()
        assert np.median(pooled[place].draws.shape) == pytest.approx(hill, rel=0.15)
    assert pooled[3].model.minimum == pooled.new(KEY).model.minimum == claims[2].min()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_affine_model_runs_from_the_youngest_age_of_all(denmark):
    segments = [denmark.select(ages=(first, 80), years=2012) for first in (50, 60)]
    pooled = ja.pool(ja.Feller, segments, vary="mu0", fixed={"sigma": 1e-4}, **QUICK)
    assert [own.model.age for own in pooled.values()] == [50, 50]
    np.testing.assert_allclose(pooled[1].model.mu0, pooled[0].model.mu0, rtol=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("ends", [(0.15, 0.25), (0.3, 0.6)])
def test_a_bounded_prior_holds_the_centre_alone(ends, tmp_path):
    pooled = ja.pool(ja.Poisson, counts_of(COUNTS), key=KEY, priors={"mean": dist.Uniform(*ends)})
    edges = np.linspace(*np.log(ends), 162)
    centre = (edges[1:] + edges[:-1])[None] / 2
    means, sds, new_mean, new_sd = by_quadrature(centre, np.exp(centre))
    draws = np.log([np.asarray(own.draws.mean) for own in pooled.values()])
    assert pooled.status == "converged"
    np.testing.assert_array_less(np.abs(draws.mean(1) - means), 0.06 * sds)
    np.testing.assert_allclose(draws.std(1), sds, rtol=0.07)
    population = pooled.population(0.999).loc["mean"]
    assert ends[0] < population.centre_lower < population.centre_upper < ends[1]
    ja.save(pooled, tmp_path / "pooled.nc")
    new = np.log(np.asarray(ja.load(tmp_path / "pooled.nc").new(KEY).draws.mean))
    assert (new.mean(), new.std()) == pytest.approx((new_mean, new_sd), rel=0.07)


def test_the_tables_have_their_monte_carlo_errors(pooled):
    error = pooled.summary().monte_carlo_error["s11", "mean"]
    assert error == pytest.approx(pooled["s11"].summary().monte_carlo_error["mean"])
    # A normal's 95% quantile, from n independent draws, has an error of 2.11 sd/√n.
    population = pooled.population().loc["mean"]
    sd = (population.centre_upper - population.centre_lower) / (2 * 1.645)
    assert 0.5 < population.centre_monte_carlo_error / (2.11 * sd / np.sqrt(4000)) < 3
