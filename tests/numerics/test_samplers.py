import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxact.numerics import samplers

pytestmark = pytest.mark.stack
quantile = jax.jit(samplers.poisson_quantile)


@pytest.mark.parametrize("mean", [1e-3, 0.7, 6.0, 19.99, 20.0, 33.3, 250.0, 1e4])
def test_poisson_quantile_steps_where_the_distribution_function_does(mean):
    counts = np.round(np.linspace(*stats.poisson.ppf([1e-6, 1 - 1e-6], mean), 200))
    steps = stats.poisson.cdf(counts, mean)
    counts, steps = counts[steps < 1 - 1e-8], steps[steps < 1 - 1e-8]
    counts, steps, means = np.resize(counts, 200), np.resize(steps, 200), jnp.full(200, mean)
    np.testing.assert_array_equal(quantile(steps - 1e-8, means), counts)
    np.testing.assert_array_equal(quantile(steps + 1e-8, means), counts + 1)


def test_poisson_quantile_never_falls_even_in_the_far_tails():
    u = np.concatenate([np.logspace(-16, -1, 100), 1 - np.logspace(-1, -15, 100)])
    for mean in (0.0, 3.0, 20.0, 25.0):
        counts = quantile(u, jnp.full(200, mean))
        assert np.all(np.diff(counts) >= 0)
        assert counts[0] >= 0
        assert counts[-1] <= stats.poisson.isf(1e-15, mean) + 2 if mean else counts[-1] == 0


@pytest.mark.parametrize("mean", [0.3, 12.0, 1e6, 1e12])
def test_poisson_mean_and_variance(key, mean):
    draws = np.asarray(jax.jit(samplers.poisson, static_argnums=2)(key, mean, (200_000,)))
    assert abs(draws.mean() - mean) < 4 * np.sqrt(mean / len(draws))
    assert abs(draws.var() / mean - 1) < 4 * np.sqrt((2 + 1 / mean) / len(draws))


@pytest.mark.parametrize("shape", [0.05, 0.9, 1.0, 7.5, 1e7])
def test_gamma_distribution(key, shape):
    draws = jax.jit(samplers.gamma, static_argnums=2)(key, shape, (100_000,))
    assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 0.001


def test_invalid_parameters_give_nan_and_do_not_hang(key):
    values = jnp.array([0.0, -1.0, jnp.nan])
    for sampler in (samplers.poisson, samplers.gamma):
        np.testing.assert_array_equal(jax.jit(sampler)(key, values), [0.0, np.nan, np.nan])


def test_rows_of_normals_are_normal_and_independent(key):
    draw = jax.jit(samplers.normal_rows, static_argnums=2)
    rows = np.asarray(draw(samplers.seed_of(key), np.arange(400_000), 5))
    assert min(stats.kstest(row, "norm").pvalue for row in rows) > 0.001
    np.testing.assert_allclose(np.corrcoef([*rows, *rows**2]), np.eye(10), atol=0.008)
    assert abs(np.sum(np.abs(rows) > 4) - 127) < 45
    np.testing.assert_allclose(draw(samplers.seed_of(key), np.arange(7, 9), 5), rows[:, 7:9])
