"""The families for tails, weights and bands in fits, and the counts of a fixed or modified kind."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxact as ja

slow = pytest.mark.slow
BODY = stats.lognorm(0.9, scale=np.exp(0.5))
TAIL = stats.genpareto(0.2, loc=6, scale=3)


class SplicedLaw(stats.rv_continuous):
    def _sf(self, x):
        body = (BODY.sf(np.maximum(x, 0.5)) - BODY.sf(6)) / (BODY.sf(0.5) - BODY.sf(6))
        return np.where(x < 6, 0.1 + 0.9 * body, 0.1 * TAIL.sf(x))

    def _cdf(self, x):
        return 1 - self._sf(x)

    def _pdf(self, x):
        body = (x >= 0.5) * BODY.pdf(x) / (BODY.sf(0.5) - BODY.sf(6))
        return np.where(x <= 6, 0.9 * body, 0.1 * TAIL.pdf(x))


def spliced():
    tail = {"tail_shape": 0.2, "tail_scale": 3.0, "tail_share": 0.1}
    return ja.spliced(ja.Lognormal)(0.5, 0.9, **tail, threshold=6.0, minimum=0.5)


LAWS = {
    "gpd": (lambda: ja.GeneralisedPareto(0.2, 3.0, 6.0), TAIL),
    "gpd-exponential": (lambda: ja.GeneralisedPareto(0.0, 3.0, 6.0), stats.expon(6, 3)),
    "gpd-bounded": (lambda: ja.GeneralisedPareto(-0.4, 3.0, 6.0), stats.genpareto(-0.4, 6, 3)),
    "burr": (lambda: ja.Burr(1.3, 3.0, 4.0), stats.burr12(3.0, 1.3, scale=4)),
    "pareto": (lambda: ja.Pareto(3.5, 2.0), stats.pareto(3.5, scale=2)),
    "loglogistic": (lambda: ja.Loglogistic(4.0, 3.0), stats.burr12(4.0, 1.0, scale=3)),
    "spliced": (spliced, SplicedLaw(a=0)),
    "recorded": (lambda: ja.Lomax(3.5, 2.0).above(0.5), stats.lomax(3.5, loc=0.5, scale=2.5)),
}
X, LEVELS = np.array([0.01, 1.0, 7.0, 12.0, 40.0]), np.array([1e-4, 0.3, 0.999])


def integral(function, lower, upper):
    edges = [lower, *(x for x in (0.5, 2, 6, 13.5) if lower < x < upper), upper]
    pairs = itertools.pairwise(edges)
    return sum(integrate.quad(function, *pair, epsabs=1e-15, epsrel=1e-12)[0] for pair in pairs)


@jax.jit
def everything(size, key):
    moments = size.mean, size.moment(3), size.limited_moment(9.0, 2), size.layer(7.0).moment(2)
    curves = size.density(X), size.survival(X), size.cdf(size.quantile(LEVELS))
    others = size.stop_loss(np.array([1.0, 7.0])), size.layer(1.0, 8.0).mean, size.mgf(-0.3)
    others += (size._areas(jnp.append(X, jnp.inf)),)
    return (*curves, jnp.stack(moments), *others), size.sample(key, 20_000)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name[:3] == "gpd" else slow) for name in LAWS]
)
def test_every_family_against_scipy(key, name):
    make, law = LAWS[name]
    ours, draws = everything(make(), key)
    moments = [
        integral(law.sf, 0, np.inf),
        integral(lambda x: 3 * x**2 * law.sf(x), 0, np.inf),
        integral(lambda x: 2 * x * law.sf(x), 0, 9),
        integral(lambda x: 2 * (x - 7) * law.sf(x), 7, np.inf),
    ]
    expected = (
        *(law.pdf(X), law.sf(X), LEVELS, moments),
        [integral(law.sf, x, np.inf) for x in (1, 7)],
        integral(law.sf, 1, 9),
        1 - 0.3 * integral(lambda x: np.exp(-0.3 * x) * law.sf(x), 0, np.inf),
        [integral(law.sf, *pair) for pair in itertools.pairwise([*X, np.inf])],
    )
    for value, truth in zip(ours, expected, strict=True):
        np.testing.assert_allclose(value, truth, rtol=1e-8)
    assert stats.kstest(draws, law.cdf).pvalue > 0.001


@slow
def test_limited_moments_are_actuars():
    """From levpareto1, levburr, levllogis and levpareto2 in actuar 3.3."""
    for size, order, value in (
        (ja.Pareto(1.2, 10.0), 1, 19.86292191198847),
        (ja.Pareto(1.2, 10.0), 2, 452.05617132017301),
        (ja.Burr(0.4, 3.2, 2.0), 1, 5.48164467603991),
        (ja.Burr(0.4, 3.2, 2.0), 2, 69.50578741819018),
        (ja.Loglogistic(0.8, 2.0), 1, 6.70692678879905),
        (ja.Loglogistic(2.5, 2.0), 2, 12.97295670717427),
        (ja.GeneralisedPareto(0.5, 7.0, 10.0), 1, 18.23529411764706),
        (ja.GeneralisedPareto(0.4, 5.6, 10.0), 2, 325.97798777872475),
    ):
        np.testing.assert_allclose(size.limited_moment(30.0, order), value, rtol=1e-10)


@slow
def test_areas_and_their_gradients_with_and_without_a_mean():
    def layer(p):
        return jnp.sum(ja.Burr(*p[:3])._areas(jnp.array([0.0, 1.0, 50.0])) * jnp.array([1, 3]))

    ours = jax.jit(jax.value_and_grad(layer))
    for point in ([0.2, 2.0, 3.0], [0.5, 2.0, 3.0], [40.0, 0.7, 900.0], [0.03, 50.0, 1.0]):

        def theirs(p):
            law = stats.burr12(p[1], p[0], scale=p[2])
            return integral(law.sf, 0, 1) + 3 * integral(law.sf, 1, 50)

        steps = 1e-5 * np.diag(point)
        slopes = [(theirs(point + h) - theirs(point - h)) / (2 * h.sum()) for h in steps]
        value, gradient = ours(np.array(point))
        np.testing.assert_allclose(value, theirs(point), rtol=1e-9)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-8)
    assert ja.Burr(0.5, 2.0, 3.0).stop_loss(9.0) == ja.Pareto(1.0, 2.0).stop_loss(9.0) == np.inf
    assert ja.GeneralisedPareto(0.5, 1.0).moment(2) == ja.Pareto(2.0, 1.0).mgf(1e-9) == np.inf


@pytest.mark.parametrize(
    "family",
    [
        ja.Gamma,
        ja.GeneralisedPareto,
        *(
            pytest.param(family, marks=slow)
            for family in (
                *(ja.Lognormal, ja.Weibull, ja.Lomax, ja.InverseGaussian),
                *(ja.Pareto, ja.Loglogistic, ja.Burr),
            )
        ),
    ],
)
def test_a_family_by_its_mean_and_sd(family):
    size = family.from_moments(5.0, 8.0, **({"shape1": 2.0} if family is ja.Burr else {}))
    np.testing.assert_allclose([size.moment(1), size.moment(2)], [5, 25 + 64], rtol=1e-9)


@slow
def test_the_danish_fire_losses_above_three_thresholds(shared):
    losses = ja.read_losses(shared / "data" / "losses" / "danish_fire.csv", "Loss")
    amounts = np.asarray(losses.amounts)
    # McNeil (1997) gives 0.497 and 6.98 above 10, and 0.684 and 9.63 above 20.
    for threshold, published in ((1.0, None), (10.0, (0.497, 6.98)), (20.0, (0.684, 9.63))):
        excess = amounts[amounts > threshold] - threshold
        best = optimize.minimize(
            lambda p, excess=excess: -stats.genpareto.logpdf(excess, p[0], scale=p[1]).sum(),
            [0.5, excess.mean() / 2],
            method="Nelder-Mead",
            options={"xatol": 1e-10, "fatol": 1e-13},
        )
        fit = ja.fit(ja.GeneralisedPareto, losses.above(threshold))
        assert (fit.status, fit.model.threshold) == ("converged", threshold)
        np.testing.assert_allclose([fit.model.shape, fit.model.scale], best.x, rtol=1e-6)
        np.testing.assert_allclose(fit.loglik, -best.fun, rtol=1e-11)
        np.testing.assert_allclose(best.x, published or best.x, rtol=2e-3)
        hill = 1 / np.log1p(excess / threshold).mean()
        np.testing.assert_allclose(ja.fit(ja.Pareto, losses.above(threshold)).model.shape, hill)
    whole = ja.fit(ja.spliced(ja.Lognormal), ja.Losses(amounts, truncation=1.0), threshold=20.0)
    np.testing.assert_allclose(
        [whole.model.tail_shape, whole.model.tail_scale, whole.model.tail_share],
        [*best.x, 36 / 2167],
        rtol=1e-6,
    )
    np.testing.assert_allclose(whole.model.survival(np.array([1.0, 20.0])), [1, 36 / 2167])


@pytest.mark.parametrize("shape", [-0.35, 0.0, 1.4])
def test_a_tail_of_any_sign_is_scipys(shape):
    excess = stats.genpareto.rvs(shape, scale=3e6, size=400, random_state=1)
    fit = ja.fit(ja.GeneralisedPareto, ja.Losses(1e7 + excess).above(1e7))
    theirs = stats.genpareto.fit(excess / 1e6, floc=0)
    assert fit.status == "converged"
    np.testing.assert_allclose([fit.model.shape, fit.model.scale / 1e6], theirs[::2], atol=3e-4)


def test_weights_are_repeated_claims_and_bands_have_their_probabilities(key):
    rng = np.random.default_rng(0)
    amounts, weights = rng.lognormal(1, 1, 40), rng.integers(0, 5, 40)
    weighted = ja.fit(ja.Lognormal, ja.Losses(amounts, weights=weights))
    logs = np.log(np.repeat(amounts, weights))
    np.testing.assert_allclose([*weighted.model.parameters.values()], [logs.mean(), logs.std()])
    np.testing.assert_allclose(weighted.summary().standard_error.iloc[0], stats.sem(logs, ddof=0))
    assert weighted.n_observations == weights.sum()

    # Data set C of Klugman, Panjer and Willmot (2012), who find a mean of 29,721.
    edges = np.array([0, 7500, 17_500, 32_500, 67_500, 125_000, 300_000, np.inf])
    bands = ja.Losses.grouped(edges[:-1], edges[1:], [99, 42, 29, 28, 17, 9, 3])
    fit = ja.fit(ja.Exponential, bands)
    np.testing.assert_allclose([1 / fit.model.rate, fit.loglik], [29_721, -406.03], rtol=2e-5)
    np.testing.assert_array_equal(bands.above(32_500).weights, [28, 17, 9, 3])
    with pytest.raises(ja.InputError, match="a band that the threshold splits"):
        bands.above(10_000)
    with pytest.warns(ja.DataWarning, match="first band begins at 7500"):
        ja.Losses.grouped(edges[1:-1], edges[2:], np.ones(6))
    assert ja.Counts([0, 1, 2], weights=[5, 0, 2]).counts.tolist() == [0, 0, 0, 0, 0, 2, 2]


@slow
def test_the_bootstrap_of_weighted_claims_has_the_error_of_them_all(key):
    losses = ja.Losses(np.random.default_rng(0).exponential(1, 200), weights=np.full(200, 25.0))
    draws = ja.bootstrap(ja.fit(ja.Exponential, losses), key=key, replicates=400).draws
    assert np.std(np.log(draws.rate)) == pytest.approx(5000**-0.5, rel=0.2)


# The first probabilities are those of dzmpois, dzmnbinom and dzmbinom in actuar 3.3.
COUNTS = {
    "binomial": (lambda: ja.Binomial(12, 0.3), stats.binom.pmf(range(4), 12, 0.3)),
    "fixed": (lambda: ja.Binomial(3, 1.0), [0, 0, 0, 1]),
    "poisson": (
        lambda: ja.Poisson(2.0).zero_modified(0.3),
        [0.3, 0.219124699849532, 0.219124699849532, 0.146083133233021],
    ),
    "negative-binomial": (
        lambda: ja.NegativeBinomial(2.0, 1.5).zero_modified(0.05),
        [0.05, 0.317556198321073, 0.226825855943624, 0.151217237295749],
    ),
    "zero-truncated": (
        lambda: ja.Binomial(6, 0.3).zero_modified(0.0),
        [0, 0.342863554299820, 0.367353808178378, 0.209916461816216],
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "fixed" else slow) for n in COUNTS]
)
def test_counts_and_their_totals_of_gamma_claims(name, key):
    make, first = COUNTS[name]
    count, n = make(), np.arange(200)
    p = np.asarray(count.probability(n))
    np.testing.assert_allclose(p[:4], first, rtol=1e-12, atol=1e-200)
    np.testing.assert_allclose(
        [count.mean, count.variance], [p @ n, p @ n**2 - (p @ n) ** 2], atol=1e-9
    )
    drawn = np.bincount(np.asarray(count.sample(key, 40_000), int), minlength=200) / 40_000
    assert np.all(np.abs(drawn - p) <= 5 * np.sqrt(p / 40_000) + 1e-4)

    def cdf(x):
        return p[0] + p[1:] @ stats.gamma.cdf(x, 2 * n[1:])

    claims = ja.AggregateClaims(count, ja.Gamma(2.0, 1.0))
    m1, m2, m3 = (p @ np.prod([2 * n + j for j in range(k)], 0) for k in (1, 2, 3))
    np.testing.assert_allclose(claims.cumulants(3), [m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3])
    found = ja.aggregate(claims, at=[0.0, 5.0], levels=0.99)
    np.testing.assert_allclose([*found.cdf, cdf(found.var)], [p[0], cdf(5), 0.99], atol=1e-8)
    if name == "fixed":
        with pytest.raises(ja.InputError, match="unstable"):
            ja.aggregate(claims, at=5.0, method="panjer")
    elif name != "binomial":
        for method in ("panjer", "convolution"):
            np.testing.assert_allclose(
                ja.aggregate(claims, at=5.0, method=method).cdf, cdf(5), 1e-6
            )


@slow
def test_a_lattice_reaches_a_rare_year_without_claims_and_holds_a_steady_total():
    rare = ja.AggregateClaims(ja.Poisson(5000.0).zero_modified(1e-3), ja.Exponential(1.0))
    np.testing.assert_allclose(ja.aggregate(rare, at=[100.0, 7000.0]).cdf, [1e-3, 1], atol=1e-8)
    steady = ja.AggregateClaims(ja.Binomial(1, 1.0), ja.Gamma(1e4, 1.0))
    var = ja.aggregate(steady, levels=0.99).var
    np.testing.assert_allclose(var, stats.gamma.ppf(0.99, 1e4), rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ja.Losses(np.arange(1.0, 20)).above(16), "too few claims above the threshold 16"),
        (lambda: ja.Losses([1, 2], weights=[1, -1]), "-1 at position 1 is not a weight"),
        (lambda: ja.Losses.grouped([0, 5], [5, 4], [1, 1]), "not below its band's upper end"),
        (lambda: ja.Counts([1, 2], weights=[1, 0.5]), "not a whole number"),
        (lambda: ja.Pareto(2.0, 0.0), "minimum of Pareto"),
        (lambda: ja.GeneralisedPareto(-0.5, 1.0).above(3.0), "no claim above"),
        (lambda: ja.Lomax.from_moments(5.0, 4.0), "sd over the mean of Lomax must be above 1"),
        (lambda: ja.Binomial(2.5, 0.1), "size of Binomial must be a whole number"),
        (lambda: ja.Poisson(1.0).zero_modified(1.0), "p0"),
        (lambda: ja.Poisson(1.0).zero_modified(0.5).scaled(2.0), "takes no exposure"),
        (lambda: ja.spliced(ja.Poisson), "body of a spliced family"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(ja.InputError, match=cause):
        make()
