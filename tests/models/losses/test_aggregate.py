import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxact as ja

FIRE = (0.787, 0.717)


def gamma_series(counts, shape, rate):
    """The exact distribution function and stop-loss premium of a compound gamma."""
    n = np.arange(1, 400)

    def cdf(x):
        return counts.pmf(0) + counts.pmf(n) @ stats.gamma(n * shape, scale=1 / rate).cdf(x)

    def stop_loss(x):
        tails = [stats.gamma(n * shape + extra, scale=1 / rate).sf(x) for extra in (0, 1)]
        return counts.pmf(n) @ (n * shape / rate * tails[1] - x * tails[0])

    return cdf, stop_loss


def test_every_reference_value(reference):
    cases = {
        "poisson_ln": (ja.Poisson(197), ja.Lognormal(*FIRE)),
        "negbin_ln": (ja.NegativeBinomial(200, 50), ja.Lognormal(*FIRE)),
        "poisson_ln_heavy": (ja.Poisson(100), ja.Lognormal(0, 2)),
        "poisson_large": (ja.Poisson(1000), ja.Lognormal(*FIRE)),
    }
    for name, parts in cases.items():
        entry = reference("risk")["compound"][name]["continuous"]
        result = ja.aggregate(ja.AggregateClaims(*parts), at=entry["x"], levels=entry["p"])
        for ours, theirs in (
            ("cdf", "cdf"),
            ("stop_loss", "stop_loss"),
            ("var", "VaR"),
            ("tvar", "TVaR"),
        ):
            np.testing.assert_allclose(
                getattr(result, ours), entry[theirs], rtol=1e-6, err_msg=f"{name} {ours}"
            )


@pytest.mark.parametrize("method", ["fft", "panjer", "convolution", "simulation"])
def test_exact_methods_match_the_gamma_series(key, method):
    """Two groups whose counts add up to one negative binomial."""
    claims = sum(
        ja.AggregateClaims(ja.NegativeBinomial(2 * shape, shape), ja.Exponential(0.5))
        for shape in (0.5, 1.0)
    )
    cdf, stop_loss = gamma_series(stats.nbinom(1.5, 1 / 3), 1, 0.5)
    options = {"key": key} if method == "simulation" else {"nodes": 4096}
    result = ja.aggregate(claims, at=[-1, 0, 3, 40], levels=[0.1, 0.99], method=method, **options)
    var = optimize.brentq(lambda x: cdf(x) - 0.99, 1, 100)
    expected = {
        "cdf": [0, cdf(0), cdf(3), cdf(40)],
        "stop_loss": [7, 6, stop_loss(3), stop_loss(40)],
        "var": [0, var],
        "tvar": [6 / 0.9, var + stop_loss(var) / 0.01],
    }
    for name, truth in expected.items():
        slack = 4 * result.errors[name] if method == "simulation" else 1e-5 * np.abs(truth)
        assert np.all(np.abs(getattr(result, name) - np.array(truth)) <= slack), name


def test_sverdrups_example_and_the_approximations():
    claims = ja.AggregateClaims(ja.Poisson(0.5), ja.Gamma(2, 0.5))
    np.testing.assert_allclose(
        1 - ja.aggregate(claims, at=7, method="edgeworth").cdf, 0.0589464, atol=5e-8
    )
    with pytest.warns(ja.FitWarning, match="skewness is 2.31"):
        ja.aggregate(claims, at=7, method="normal-power")

    claims, x = ja.AggregateClaims(ja.Poisson(200), ja.Gamma(2, 0.5)), np.linspace(500, 1500, 2001)
    exact = np.array([gamma_series(stats.poisson(200), 2, 0.5)[0](point) for point in x[::100]])
    errors = []
    for method, order in (
        ("normal", 1),
        ("gram-charlier", 1),
        ("normal-power", 1),
        ("edgeworth", 1),
        ("edgeworth", 1.5),
    ):
        result = ja.aggregate(claims, at=x, levels=0.99, method=method, order=order)
        errors.append(np.abs(result.cdf[::100] - exact).max())
        np.testing.assert_allclose(
            result.stop_loss[800], integrate.simpson(1 - result.cdf[800:], x=x[800:]), rtol=1e-6
        )
        np.testing.assert_allclose(np.interp(result.var, x, result.cdf), 0.99, atol=1e-6)
        np.testing.assert_allclose(
            result.tvar, result.var + np.interp(result.var, x, result.stop_loss) / 0.01, rtol=1e-5
        )
    # An expansion to order r is off by about the skewness to the power 2r + 1. Gram-Charlier lacks
    # a term of order 1.
    np.testing.assert_array_less(errors, 0.1 * float(claims.skewness) ** np.array([1, 2, 2, 3, 4]))
    assert errors == sorted(errors, reverse=True)


def test_cumulants_of_a_mixed_poisson():
    claims = ja.AggregateClaims(ja.NegativeBinomial(3.0, 2.0), ja.Gamma(2.0, 0.5))
    derivative, expected = lambda r: -2 * jnp.log(1 - 1.5 * ((1 - 2 * r) ** -2 - 1)), []
    for _ in range(5):
        expected.append(derivative := jax.grad(derivative))
    np.testing.assert_allclose(
        claims.cumulants(5), jax.jit(lambda: jnp.stack([f(0.0) for f in expected]))(), rtol=1e-12
    )


@pytest.mark.slow
def test_a_million_claims_match_edgeworth():
    claims = ja.AggregateClaims(ja.Poisson(1e6), ja.Lognormal(*FIRE))
    options = {"at": [2.83e6, 2.84e6, 2.85e6], "levels": [0.5, 0.995, 0.999]}
    ours, series = (
        ja.aggregate(claims, **options),
        ja.aggregate(claims, method="edgeworth", order=1.5, **options),
    )
    np.testing.assert_allclose(ours.cdf, series.cdf, rtol=1e-5)
    np.testing.assert_allclose([ours.var, ours.tvar], [series.var, series.tvar], rtol=1e-7)


def test_lattice_claims_of_both_signs_are_exact():
    claims = ja.AggregateClaims(ja.Poisson(3), ja.Fixed(0.7)) + ja.AggregateClaims(
        ja.Poisson(5), ja.Fixed(-0.7)
    )
    result, law = (
        ja.aggregate(claims, at=[-2.1, 0, 0.3, 1.4], levels=[0.05, 0.9]),
        stats.skellam(3, 5),
    )
    np.testing.assert_allclose(result.cdf, law.cdf([-3, 0, 0, 2]), rtol=1e-8)
    np.testing.assert_allclose(result.var, 0.7 * law.ppf([0.05, 0.9]))


@pytest.mark.slow
def test_a_layer_keeps_its_atoms_and_negative_claims_mix_with_it(key):
    layer = ja.AggregateClaims(ja.Poisson(4), ja.Lomax(0.8, 1).layer(5.0, 10.0))
    for claims in (
        layer,
        layer + ja.AggregateClaims(ja.NegativeBinomial(2, 3), ja.Empirical([-2.5, -1.3])),
    ):
        options = {"at": [9.0, 10.0, 20.0], "levels": 0.97}
        exact, drawn = (
            ja.aggregate(claims, nodes=2**16, **options),
            ja.aggregate(claims, method="simulation", key=key, **options),
        )
        for name in ("cdf", "stop_loss", "tvar"):
            np.testing.assert_array_less(
                abs(getattr(exact, name) - getattr(drawn, name)), 4 * drawn.errors[name]
            )


def test_an_infinite_mean_leaves_var_finite(key):
    claims = ja.AggregateClaims(ja.Poisson(5), ja.Lomax(0.8, 1))
    result = ja.aggregate(claims, levels=[0.5, 0.999])
    totals = np.asarray(ja.simulate_aggregate(claims, key=key, paths=400_000))
    np.testing.assert_allclose(
        [np.mean(totals > var) for var in result.var], [0.5, 0.001], rtol=0.15
    )
    assert np.isinf(result.tvar).all()
    with pytest.raises(ja.InputError, match="needs the mean, which is infinite"):
        ja.aggregate(claims, levels=0.9, method="normal")


@pytest.mark.slow
def test_gradients_of_var_and_tvar_match_finite_differences():
    @jax.jit
    def measures(p):
        result = ja.aggregate(
            ja.AggregateClaims(ja.Poisson(p[0]), ja.Lognormal(p[1], p[2]).limited(p[3])),
            levels=0.995,
        )
        return jnp.stack([result.var, result.tvar])

    p = np.array([60.0, 0.5, 1.3, 25.0])
    differences = [
        (measures(p + step) - measures(p - step)) / (2 * step.sum()) for step in np.diag(1e-3 * p)
    ]
    np.testing.assert_allclose(jax.jit(jax.jacrev(measures))(p).T, differences, rtol=1e-4)


def test_simulation_is_the_same_under_vmap_and_for_any_number_of_paths(key):
    def totals(mean, paths):
        return ja.simulate_aggregate(
            ja.AggregateClaims(ja.Poisson(mean), ja.Lomax(0.8, 1)), key=key, paths=paths
        )

    np.testing.assert_allclose(
        jax.jit(jax.vmap(lambda mean: totals(mean, 1500)))(np.array([2.0, 5.0]))[1],
        totals(5, 3000)[:1500],
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nodes": 2**30}, "past this method's limit"),
        ({"nodes": 1000}, "power of two"),
        ({"levels": 99.5}, "between 0 and 1"),
        ({"method": "simulation"}, "key"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ja.InputError, match=cause):
        ja.aggregate(
            ja.AggregateClaims(ja.Poisson(1), ja.Exponential(1)), **{"levels": 0.9} | options
        )
