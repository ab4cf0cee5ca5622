"""Ruin within a horizon with thousands of claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxact as ja
from jaxact.models.ruin import finite
from jaxact.registry import SIZE_FAMILIES


def book(count, severity=None, loading=0.05):
    return ja.RiskProcess(severity or ja.Exponential(1.0), count, loading=loading)


def closed_form(count, capital, loading=0.05):
    """For exponential claims of mean 1: a contour integral around the unit circle."""
    load, time = 1 / (1 + loading), count * (1 + loading)
    root = np.sqrt(load)

    def term(angle):
        exponent = (2 * root * np.cos(angle) - 1 - load) * time
        size = load * np.exp(exponent + capital * (root * np.cos(angle) - 1))
        phase = capital * root * np.sin(angle)
        waves = np.cos(phase) - np.cos(phase + 2 * angle)
        return size * waves / (1 + load - 2 * root * np.cos(angle))

    reach = min(np.pi, 12 / np.sqrt(time))
    later = integrate.quad(term, 0, reach, epsabs=1e-13, limit=200)[0] / np.pi
    return min(load * np.exp(-(1 - load) * capital), 1.0) - later


def by_density(count, capital, loading):
    """The same for any loading, from the density of the time of ruin in Bessel functions."""
    premium = count * (1 + loading)

    def density(t):
        funds = capital + premium * t
        z = 2 * np.sqrt(count * t * funds)
        bessels = capital * special.ive(0, z) + premium * t * 2 / z * special.ive(1, z)
        return count * np.exp(z - count * t - funds) * bessels / funds

    return integrate.quad(density, 0, 1, points=np.linspace(0, 1, 101)[1:-1], limit=500)[0]


@pytest.mark.parametrize(
    ("count", "capital", "loading"),
    [(5000, 100, 0.05), (150, 0, 0.05), (1e5, 100, 0.05), (1e5, 300, 0.002), (1e6, 150, 0.01)],
)
def test_exponential_claims_match_the_closed_form(count, capital, loading):
    found = ja.ruin(book(count, loading=loading), capital, horizon=1.0)
    expected = closed_form(count, capital, loading)
    np.testing.assert_allclose(found.probability, expected, rtol=1e-6)
    assert abs(found.probability - expected) < found.error + 1e-9 < 1e-4 * expected


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_capital_past_the_finest_grid_is_not_called_certain_ruin():
    assert by_density(1e6, 2e5, -0.2) == pytest.approx(0.5, abs=0.01)
    with pytest.warns(ja.FitWarning, match="too coarse"):
        ja.ruin(book(1e6, loading=-0.2), 2e5, horizon=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "capital", "loading"), [(1e5, 9500, -0.1), (300, 100, -0.3)])
@pytest.mark.usefixtures("optimised")
def test_a_book_that_loses_money(count, capital, loading):
    found = ja.ruin(book(count, loading=loading), capital, horizon=1.0)
    np.testing.assert_allclose(found.probability, by_density(count, capital, loading), rtol=1e-4)


@pytest.mark.slow
def test_a_capital_that_needs_several_grids():
    found = ja.required_capital(book(1e4, loading=-0.05), 0.005, horizon=1)
    assert by_density(1e4, float(found), -0.05) == pytest.approx(0.005, rel=1e-4)


@pytest.mark.slow
def test_propagate_gives_the_probability_and_its_standard_error():
    claims = stats.expon.ppf((np.arange(40_000) + 0.5) / 40_000)
    fit = ja.fit(ja.Exponential, claims / claims.mean())
    found = ja.propagate(lambda x: ja.ruin(book(5000, x), 100, horizon=1).probability, fit)
    slope = (closed_form(5000, 100.01) - closed_form(5000, 99.99)) / 2e-4
    np.testing.assert_allclose(found.estimate, 0.00789, atol=5e-7)
    np.testing.assert_allclose(found.standard_error, -slope / 200, rtol=1e-4)


@pytest.mark.slow
def test_a_compiled_capital_for_small_and_large_books():
    counts = np.array([50.0, 2e4])
    found = jax.jit(jax.vmap(lambda n: ja.required_capital(book(n), 0.005, horizon=1)))(counts)
    expected = [optimize.brentq(lambda u, n=n: closed_form(n, u) - 0.005, 1, 200) for n in counts]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose(found[1], 110.2, atol=0.05)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    "name", [*map(SIZE_FAMILIES.name_of, SIZE_FAMILIES.ranked(everything=True))]
)
def test_every_family_agrees_with_seals_formula_and_holds_for_100_000_claims(name):
    size = jax.jit(SIZE_FAMILIES[name].start)(ja.read_losses("simulated-claims"))
    if np.isinf(size.mean):
        size = SIZE_FAMILIES[name].start(ja.read_losses("simulated-claims").above(60_000))
    process, capital = book(150, size), 30 * size.mean
    seal, _ = jax.jit(finite.any_time, static_argnums=3)(process, capital, 1.0, 2**13)
    np.testing.assert_allclose(ja.ruin(process, capital, horizon=1).probability, seal, rtol=1e-5)
    found = ja.ruin(book(1e5, size), 3 * capital, horizon=1)
    assert 0 < found.error < 1e-4 * found.probability


@pytest.mark.slow
@pytest.mark.parametrize(
    ("severity", "premium", "capital"),
    [
        (ja.Lomax(1.5, 0.5), 1.1, 500),
        (ja.Lomax(0.9, 0.1), 2.0, 2000),
        (ja.Lomax(1.2, 1.0).limited(50.0), 2.7, 400),
        (ja.Fixed(1.0), 1.01, 50),
    ],
    ids=["infinite variance", "infinite mean", "limited", "fixed"],
)
def test_heavy_tails_and_atoms_agree_with_simulation(key, severity, premium, capital):
    process = ja.RiskProcess(severity, 2000, premium_rate=2000 * premium)
    paths = ja.simulate_ruin(process, capital, horizon=1, key=key, paths=20_000)
    found = ja.ruin(process, capital, horizon=1)
    assert found.error < 1e-3 * found.probability
    assert abs(found.probability - paths.probability) < 4 * paths.error


@pytest.mark.slow
def test_accounting_dates_with_100_000_claims():
    """On two dates, solvency is one integral over the claims of the first half year."""
    count, capital, premium = 5e4, 400.0, 5e4 * 1.005

    def cdf(x):
        return stats.ncx2.sf(2 * count, 2, 2 * x)

    x = np.linspace(count - 3000, capital + premium, 2001)
    density = (cdf(x + 0.05) - cdf(x - 0.05)) / 0.1
    solvent = integrate.simpson(density * cdf(capital + 2 * premium - x), x=x)
    found = ja.ruin(book(2 * count, loading=0.005), capital, horizon=1, dates=2)
    np.testing.assert_allclose(found.probability, 1 - solvent, rtol=1e-5)


def test_what_a_plain_call_refuses_is_nan_with_a_nan_gradient():
    def probability(capital):
        return ja.ruin(book(1.0), capital).probability

    def coefficient(loading):
        return book(1.0, loading=loading).adjustment_coefficient

    for figure in (probability, coefficient):
        assert np.isnan(jax.jit(jax.value_and_grad(figure))(jnp.array(-0.5))).all()
