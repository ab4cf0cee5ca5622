"""VaR and TVaR where VaR lies on an atom, against sums over the counts of claims."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxact as ja


def measures(claims, level):
    result = ja.aggregate(claims, levels=level)
    return jnp.stack([result.var, result.tvar])


def differences(function, p, share=1e-5):
    steps = np.diag(share * np.abs(p))
    return np.transpose([(function(p + s) - function(p - s)) / (2 * s.sum()) for s in steps])


def assert_gradient(function, p, reference=None, rtol=1e-4):
    """As elasticities, so that one tolerance serves every parameter."""
    scale = p[None, :] / np.asarray(function(p))[-1]
    expected = differences(reference or function, p)
    found = jax.jacrev(function)(p)
    np.testing.assert_allclose(found * scale, expected * scale, rtol=rtol, atol=1e-6)
    return found


def limited(p, level=0.995):
    return measures(ja.AggregateClaims(ja.Poisson(p[0]), ja.Lomax(1.5, p[1]).limited(p[2])), level)


@pytest.mark.slow
def test_var_on_a_limit_and_on_twice_the_limit():
    p = np.array([0.05, 2e7, 1e7])
    np.testing.assert_allclose(limited(p)[0], 1e7, rtol=1e-12)
    np.testing.assert_allclose(assert_gradient(limited, p)[:, 2], [1, 1.057], atol=5e-4)
    p = np.array([0.2, 2e7, 1e7])
    np.testing.assert_allclose(limited(p)[0], 2e7, rtol=1e-12)
    np.testing.assert_allclose(assert_gradient(limited, p)[0], [0, 0, 2], atol=1e-6)


@pytest.mark.slow
def test_a_seldom_reached_layer_has_a_var_of_zero():
    def layer(p):
        size = ja.Lomax(2.5, p[1]).layer(p[2], p[3])
        return measures(ja.AggregateClaims(ja.Poisson(p[0]), size), 0.995)

    def exact(p):
        count, scale, attachment, limit = p
        above = scale / 1.5 * (1 + np.array([attachment, attachment + limit]) / scale) ** -1.5
        return np.array([0, count * (above[0] - above[1]) / 0.005])

    p = np.array([100.0, 1e5, 1e7, 2e7])
    np.testing.assert_allclose(layer(p), exact(p), rtol=1e-9)
    assert_gradient(layer, p, exact)


@pytest.mark.slow
@pytest.mark.parametrize("second", [5e6, 4.321e6])
def test_var_on_the_second_of_two_limits(second):
    def lines(p):
        large = ja.AggregateClaims(ja.Poisson(0.004), ja.Lomax(1.5, 2e7).limited(p[0]))
        small = ja.AggregateClaims(ja.Poisson(p[2]), ja.Lomax(1.5, 2e7).limited(p[1]))
        return measures(large + small, 0.99)

    p = np.array([1e7, second, 0.05])
    np.testing.assert_allclose(lines(p)[0], second, rtol=1e-12)
    np.testing.assert_allclose(assert_gradient(lines, p)[0], [0, 1, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("amounts", [(100.0, 730.0), (100.0, 100 * np.pi), (-100.0, 730.0)])
def test_var_on_the_atoms_of_a_table(amounts):
    def table(p):
        size = ja.Empirical(p[1:3], jnp.array([1.0, p[3]]), signed=amounts[0] < 0)
        return measures(ja.AggregateClaims(ja.Poisson(p[0]), size), 0.995)

    def exact(p):
        """The counts of the two amounts are independent and Poisson."""
        n = np.arange(30)
        first, second = (stats.poisson(p[0] * w / (1 + p[3])).pmf(n) for w in (1, p[3]))
        totals, masses = np.add.outer(p[1] * n, p[2] * n).ravel(), np.outer(first, second).ravel()
        order = np.argsort(totals)
        var = totals[order][np.searchsorted(np.cumsum(masses[order]), 0.995)]
        return np.array([var, var + masses @ np.maximum(totals - var, 0) / 0.005])

    p = np.array([1.5, *amounts, 0.4])
    np.testing.assert_allclose(table(p), exact(p), rtol=1e-7)
    assert_gradient(table, p, exact)


@pytest.mark.slow
def test_fixed_claims_are_exact_when_traced_and_fine_steps_follow_their_slope():
    def figures(p):
        claims = ja.AggregateClaims(ja.Poisson(p[0]), ja.Fixed(p[1], signed=False))
        result = ja.aggregate(claims, levels=0.995)
        return result.var, result.var

    slopes, var = jax.jit(jax.vmap(jax.grad(figures, has_aux=True)))(np.array([[9, 7], [1e6, 7]]))
    counts = stats.poisson([9, 1e6]).ppf(0.995)
    np.testing.assert_allclose(var, 7 * counts, rtol=1e-12)
    np.testing.assert_allclose(slopes[:, 1], counts, rtol=1e-6)
    np.testing.assert_allclose(slopes[:, 0], [0, 7 * (1 + 2.576 / 2000)], rtol=3e-3, atol=1e-9)


def test_a_claim_quantile_moves_with_its_atom():
    def quantiles(p):
        parts = [ja.Exponential(1.0).limited(p[0]), ja.Fixed(p[1], signed=False)]
        return ja.Mixture(parts, jnp.array([1.0, p[2]])).quantile(np.array([0.1, 0.6, 0.99, 1.0]))

    p = np.array([2.0, 1.0, 1.0])
    np.testing.assert_allclose(quantiles(p), [-np.log(0.8), 1, 2, 2], rtol=1e-12)
    expected = [[0, 0, 0.125], [0, 1, 0], [1, 0, 0], [1, 0, 0]]
    np.testing.assert_allclose(jax.jit(jax.jacrev(quantiles))(p), expected, atol=1e-12)


@pytest.mark.slow
def test_a_traced_figure_on_too_coarse_a_lattice_is_nan_and_so_is_its_gradient():
    def var(mean):
        claims = ja.AggregateClaims(ja.Poisson(mean), ja.Exponential(1.0))
        return ja.aggregate(claims, levels=0.995, nodes=256).var

    with pytest.warns(ja.FitWarning, match="too coarse"):
        var(1e5)
    assert np.isnan(jax.jit(jax.value_and_grad(var))(1e5)).all()
