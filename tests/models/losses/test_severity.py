import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxact as ja

SIZE_FAMILIES = {
    "exponential": (lambda: ja.Exponential(0.4), stats.expon(scale=2.5)),
    "gamma": (lambda: ja.Gamma(0.6, 0.3), stats.gamma(0.6, scale=1 / 0.3)),
    "weibull": (lambda: ja.Weibull(1.7, 3.0), stats.weibull_min(1.7, scale=3)),
    "lognormal": (lambda: ja.Lognormal(0.5, 0.9), stats.lognorm(0.9, scale=np.exp(0.5))),
    "lomax": (lambda: ja.Lomax(3.5, 6.0), stats.lomax(3.5, scale=6)),
    "inverse-gaussian": (lambda: ja.InverseGaussian(3.0, 4.0), stats.invgauss(0.75, scale=4)),
    "mixture": (lambda: ja.ExponentialMixture([0.3, 0.7], [0.4, 0.4]), stats.expon(scale=2.5)),
}
X, LEVELS = np.array([0.01, 1.0, 7.0, 40.0]), np.array([1e-4, 0.3, 0.999])


def integral(function, lower, upper):
    return integrate.quad(function, lower, upper, epsabs=0, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize("name", SIZE_FAMILIES)
def test_every_family_against_scipy(key, name):
    @jax.jit
    def everything(size):
        functions = (
            size.density(X),
            size.survival(X),
            size.quantile(LEVELS),
            jnp.stack([size.mean, size.moment(3)]),
        )
        return (
            *functions,
            size.limited_moment(5.0, 2),
            size.stop_loss(7.0),
            size.mgf(-0.3),
        ), size.sample(key, 20_000)

    make, law = SIZE_FAMILIES[name]
    ours, draws = everything(make())
    expected = (
        *(law.pdf(X), law.sf(X), law.ppf(LEVELS), [law.mean(), law.moment(3)]),
        integral(lambda x: 2 * x * law.sf(x), 0, 5),
        integral(law.sf, 7, np.inf),
        1 - 0.3 * integral(lambda x: np.exp(-0.3 * x) * law.sf(x), 0, np.inf),
    )
    for value, truth in zip(ours, expected, strict=True):
        np.testing.assert_allclose(value, truth, rtol=1e-9)
    assert stats.kstest(draws, law.cdf).pvalue > 0.001


def test_every_reference_limited_moment(reference):
    families = {
        "lognormal": ja.Lognormal,
        "lomax": ja.Lomax,
        "invgauss": ja.InverseGaussian,
        "gamma": ja.Gamma,
    }
    for row in reference("risk")["limited_moments"]["rows"]:
        value = families[row["dist"]](*row["params"]).limited_moment(
            float(row["limit"]), row["order"]
        )
        np.testing.assert_allclose(value, row["value"], rtol=1e-9, err_msg=str(row))


def test_lomax_limited_moments_and_gradients_at_integer_shapes_and_below_one():
    ours = jax.jit(jax.value_and_grad(lambda p: ja.Lomax(p[0], p[1]).limited_moment(p[2], 2)))
    for shape in (0.5, 1.0, 2.0, 3.0):
        value, gradient = ours(np.array([shape, 2.0, 1000.0]))
        slopes = (lambda x: 1, lambda x: -np.log1p(x / 2), lambda x, a=shape: a * x / (2 * (2 + x)))
        expected = [
            integral(lambda x, f=f, a=shape: 2 * x * f(x) * (1 + x / 2) ** -a, 0, 1000)
            for f in slopes
        ]
        np.testing.assert_allclose([value, *gradient], [*expected, 2000 * 501**-shape], rtol=1e-9)


def test_what_does_not_exist_is_infinite():
    assert (
        ja.Lomax(2, 1).moment(2)
        == ja.Lomax(1, 1).stop_loss(5.0)
        == ja.Lomax(1.5, 1).layer(3.0).moment(2)
        == np.inf
    )
    assert (
        ja.Lognormal(0, 1).mgf(1e-9)
        == ja.Gamma(2, 1).mgf(1.0)
        == ja.Weibull(0.9, 1).mgf(0.01)
        == np.inf
    )


def test_layers_and_mixtures(key):
    law, size = stats.lognorm(0.9, scale=np.exp(0.5)), ja.Lognormal(0.5, 0.9)
    both = ja.Mixture(
        [size.layer(2.0, 6.0).limited(5.0), ja.Empirical([-1, 4, 4], [1, 1, 2])], [3, 1]
    )

    def expect(g):
        return (
            0.75
            * (
                integral(lambda y: g(y) * law.pdf(2 + y), 0, 5)
                + g(5) * law.sf(7)
                + g(0) * law.cdf(2)
            )
            + g(-1) / 16
            + 3 * g(4) / 16
        )

    ours = jax.jit(
        lambda: jnp.stack(
            [
                both.moment(2),
                both.mgf(0.7),
                both.stop_loss(1.0),
                both.survival(0.0),
                size.layer(2.0).moment(2),
            ]
        )
    )()
    expected = [
        expect(lambda y: y**2),
        expect(lambda y: np.exp(0.7 * y)),
        expect(lambda y: max(y - 1, 0)),
        expect(lambda y: 1.0 * (y > 0)),
    ]
    np.testing.assert_allclose(
        ours, [*expected, integral(lambda y: 2 * y * law.sf(2 + y), 0, np.inf)], rtol=1e-8
    )
    np.testing.assert_allclose(
        both.quantile(np.array([0.05, 0.3, 0.85, 0.999])), [-1, 0, 4, 5], rtol=1e-12
    )
    draws = np.asarray(both.sample(key, 100_000))
    assert abs(draws.mean() - expect(lambda y: y)) < 4 * draws.std() / np.sqrt(len(draws))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ja.Gamma(-1, 1), "shape of Gamma must be positive"),
        (lambda: ja.Lognormal(np.nan, 1), "meanlog"),
        (lambda: ja.ExponentialMixture([0.5, 0.6], [1, 2]), "add up to 1"),
        (lambda: ja.Exponential(1).limited(-2), "limit"),
        (lambda: ja.Empirical([1, 2], [1]), "one weight for each"),
        (lambda: ja.Poisson(0), "mean of Poisson"),
        (lambda: ja.Losses([1, -2]), "-2 at position 1"),
        (lambda: ja.Losses([1, 2], truncation=1.5), "below its truncation"),
        (lambda: ja.Counts([1.5]), "whole number"),
    ],
)
def test_bad_parameters(make, cause):
    with pytest.raises(ja.InputError, match=cause):
        make()


def test_the_layer_is_found_beside_its_base_class_too():
    from jaxact.models.losses.severity import Between, Layer

    size = ja.Exponential(1.0)
    assert type(size.limited(1.0)) is Layer is ja.Layer
    assert type(size._above(1.0)) is Between


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        (ja.Gamma, lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
        (ja.InverseGaussian, lambda mean, shape: stats.invgauss(mean / shape, scale=shape)),
    ],
)
def test_a_draw_has_the_slope_of_its_quantile(key, family, theirs):
    def draws(parameters):
        return family(*parameters).sample(key, 20)

    point = np.array([0.7, 2.0])
    levels = theirs(*point).cdf(draws(point))
    rises = [
        theirs(*(point + step)).ppf(levels) - theirs(*(point - step)).ppf(levels)
        for step in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(jax.jacrev(draws)(point).T, np.array(rises) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_draws_that_move_by_jumps_have_no_slope(key):
    def of_table(weight):
        return ja.Empirical([1.0, 2.0], jnp.array([weight, 1.0])).sample(key, 4).sum()

    assert np.isnan(jax.grad(of_table)(1.0))
    assert np.isnan(jax.grad(lambda mean: ja.Poisson(mean).sample(key, 4).sum())(1.0))
