"""Tweedie's density against the Poisson sum of gammas that defines it."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxact as ja


def slow_density(y, exposure, mean, dispersion, power):
    claims = exposure * mean ** (2 - power) / (dispersion * (2 - power))
    if y == 0:
        return -claims
    n = np.arange(1, 40_000)
    size = stats.gamma(
        n * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1)
    )
    return special.logsumexp(stats.poisson.logpmf(n, claims) + size.logpdf(y))


def test_the_density_from_no_claim_to_thousands():
    exposure = np.geomspace(0.01, 1000, 24)
    amounts = (
        3 * exposure * np.random.default_rng(0).lognormal(0, 0.5, 24) * (np.arange(24) % 6 > 0)
    )
    density = jax.jit(ja.Tweedie.log_likelihood)
    for power in (1.03, 1.3, 1.6, 1.95):
        found = density(ja.Tweedie(3.0, 2.0, power), ja.Totals(amounts, exposure))
        expected = [
            slow_density(*pair, 3.0, 2.0, power) for pair in zip(amounts, exposure, strict=True)
        ]
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "dispersion", "power"), [(300, 150, 1.6), (2e-3, 0.05, 1.2)])
def test_a_fit_recovers_its_own_simulation(mean, dispersion, power):
    truth = ja.Tweedie(mean, dispersion, power)
    exposure = np.random.default_rng(0).uniform(0.2, 1, 3000)
    data = truth.simulate(jax.random.key(0), ja.Totals(0 * exposure, exposure))
    no_claim = np.exp(-float(truth.frequency) * exposure).mean()
    assert np.mean(data.amounts == 0) == pytest.approx(no_claim, abs=0.02)
    fit = ja.fit(ja.Tweedie, data)
    table = fit.summary()
    assert np.all(np.abs(table.estimate - [mean, dispersion, power]) < 3 * table.standard_error)
    assert fit.model.mean == pytest.approx(float(data.amounts.sum()) / exposure.sum(), rel=1e-9)


def test_claim_sizes_have_lost_their_zeros():
    with pytest.raises(ja.InputError, match="Totals, which keep their zeros"):
        ja.fit(ja.Tweedie, ja.Losses([1.0, 2.0]))
