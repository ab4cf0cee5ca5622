"""A model of one's own gets every engine. The normal model has a closed form for each of them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

import jaxact as ja

pytestmark = pytest.mark.stack


class Normal(ja.Model):
    mean: jax.Array = ja.parameter()
    sd: jax.Array = ja.parameter(constraints.positive)

    def distribution(self, data):
        return dist.Normal(self.mean, self.sd)

    @classmethod
    def start(cls, data):
        return cls(jnp.median(data), jnp.ptp(data))

    @classmethod
    def priors(cls, data):
        return {"sd": dist.LogNormal(0.0, 1000.0)}  # all but Jeffreys' 1/sd


class LikelihoodOnly(ja.Model):
    rate: jax.Array = ja.parameter(constraints.positive)

    def log_likelihood(self, data):
        return jnp.log(self.rate) - self.rate * data["wait"]

    @classmethod
    def start(cls, data):
        return cls(1.0)


N = 60
DATA = np.random.default_rng(0).normal(5e6, 2e5, N)
MEAN, SD = DATA.mean(), DATA.std()


@pytest.fixture(scope="module")
def posterior():
    return ja.sample(Normal, DATA, key=jax.random.key(1))


@pytest.mark.parametrize(
    "solver",
    [
        "newton",
        "lbfgs",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("lbfgsb", "levenberg-marquardt")),
    ],
)
def test_every_solver_and_its_gradient(solver):
    def fitted(data):
        fit = ja.fit(Normal, data, solver=solver)
        return fit.model.sd, fit

    gradient, fit = jax.jit(jax.grad(fitted, has_aux=True))(DATA)
    assert fit.status == ja.Status.CONVERGED
    np.testing.assert_allclose([fit.model.mean, fit.model.sd], [MEAN, SD], rtol=1e-10)
    np.testing.assert_allclose(fit.loglik, stats.norm(MEAN, SD).logpdf(DATA).sum(), rtol=1e-12)
    np.testing.assert_allclose(gradient, (DATA - MEAN) / (N * SD), rtol=1e-8)


def test_second_derivatives_pass_through_a_fit():
    hessian = jax.jit(jax.hessian(lambda data: ja.fit(Normal, data).model.sd ** 2))(
        jnp.array([1.0, 2.0, 4.0])
    )
    np.testing.assert_allclose(hessian, 2 / 3 * (np.eye(3) - 1 / 3), rtol=1e-8)


def test_delta_method_and_laplace_draws(key):
    fit = ja.fit(Normal, DATA)
    np.testing.assert_allclose(fit.summary()["standard_error"], SD / np.sqrt([N, 2 * N]), rtol=1e-9)
    result = ja.propagate(lambda model: {"top": model.mean + 2 * model.sd}, fit, level=0.95)
    error = SD * np.sqrt(3 / N)
    np.testing.assert_allclose(
        [result.lower["top"], result.upper["top"]], stats.norm(MEAN + 2 * SD, error).interval(0.95)
    )
    draws = ja.laplace(fit, key=key, draws=5000).draws
    assert (
        stats.kstest(np.log(draws.sd), stats.norm(np.log(SD), (2 * N) ** -0.5).cdf).pvalue > 0.001
    )


def test_propagate_sees_a_changed_variable():
    fit, factor = ja.fit(Normal, DATA), [1.0]

    def scaled(model):
        return factor[0] * model.mean

    before, factor[0] = ja.propagate(scaled, fit).estimate, 2.0
    np.testing.assert_allclose(ja.propagate(scaled, fit).estimate, 2 * before)


def test_bootstrap_has_the_sampling_distribution_whatever_the_chunks(key):
    fit = ja.fit(Normal, DATA)
    result = ja.bootstrap(fit, key=key, replicates=4000)
    assert stats.kstest(N * (result.draws.sd / SD) ** 2, stats.chi2(N - 1).cdf).pvalue > 0.001
    np.testing.assert_allclose(
        ja.bootstrap(fit, key=key, replicates=50, chunk_size=7).draws.sd,
        result.draws.sd[:50],
        rtol=1e-12,
    )
    row = result.summary().loc["mean"]
    exact = stats.norm(MEAN, SD / np.sqrt(N))
    expected_error = np.sqrt(0.05 * 0.95 / 4000) / exact.pdf(exact.ppf(0.05))
    assert 0.5 < row["monte_carlo_error"] / expected_error < 2
    assert abs(row["lower"] - exact.ppf(0.05)) < 4 * expected_error


def test_a_bare_likelihood_is_bootstrapped_by_resampling(key):
    waits = np.random.default_rng(1).uniform(1, 2, 200)  # far less spread than the model assumes
    draws = ja.bootstrap(ja.fit(LikelihoodOnly, {"wait": waits}), key=key, replicates=2000)
    result = ja.propagate(lambda model: 1 / model.rate, draws)
    np.testing.assert_allclose(result.standard_error, waits.std() / np.sqrt(200), rtol=0.06)
    with pytest.raises(ja.InputError, match="distribution"):
        draws.predictive(key)


def test_nuts_has_the_exact_posterior(posterior):
    assert posterior.status == "converged"
    assert posterior.diagnostics["r_hat"] < 1.01
    assert posterior.diagnostics["divergences"] == 0
    assert (
        stats.kstest(
            posterior.draws.mean[::4], stats.t(N - 1, MEAN, SD / np.sqrt(N - 1)).cdf
        ).pvalue
        > 0.001
    )
    assert (
        stats.kstest(N * (SD / posterior.draws.sd[::4]) ** 2, stats.chi2(N - 1).cdf).pvalue > 0.001
    )
    assert posterior.summary()["ess_bulk"].min() == posterior.diagnostics["ess_bulk"]


def test_svi_finds_the_best_normal_not_laplaces(key):
    """For log sd, the mode is log SD, and the best normal is centred 1/(N - 1) above it."""
    result = ja.sample(Normal, DATA, key=key, method="svi", draws=20_000)
    assert result.status == "converged"
    np.testing.assert_allclose(np.log(result.draws.sd).mean() - np.log(SD), 1 / (N - 1), atol=0.002)
    np.testing.assert_allclose(result.draws.mean.std(), SD / np.sqrt(N - 1), rtol=0.02)


def test_posterior_predictive_is_students_t(posterior, key):
    draws = posterior.predictive(key, 4000)
    assert draws.shape == (4000, N)
    assert (
        stats.kstest(draws[:, 0], stats.t(N - 1, MEAN, SD * np.sqrt((N + 1) / (N - 1))).cdf).pvalue
        > 0.001
    )


def test_arviz_output(posterior, key):
    data = posterior.to_arviz(predictive_key=key)
    assert data["posterior"]["sd"].shape == data["sample_stats"]["diverging"].shape == (4, 2000)
    assert data["posterior_predictive"]["y"].shape == (4, 2000, N)
    expected = stats.norm(posterior.draws.mean[2001], posterior.draws.sd[2001]).logpdf(DATA)
    np.testing.assert_allclose(data["log_likelihood"]["y"][1, 1], expected)
    np.testing.assert_array_equal(data["observed_data"]["y"], DATA)


def test_a_bounded_prior_bounds_the_draws_and_loo_matches_exact_refits(posterior, key):
    wrong = ja.sample(
        Normal,
        DATA,
        key=key,
        priors={"sd": dist.Uniform(3 * SD, 4 * SD)},
        chains=2,
        target_accept=0.95,
    )
    assert 3 * SD < wrong.draws.sd.min() < wrong.draws.sd.max() < 4 * SD
    table = ja.compare({"wide": wrong, "right": posterior})
    rests = [np.delete(DATA, index) for index in range(N)]
    exact = sum(
        stats.t(N - 2, r.mean(), r.std(ddof=1) * np.sqrt(N / (N - 1))).logpdf(y)
        for y, r in zip(DATA, rests, strict=True)
    )
    assert list(table.index) == ["right", "wide"]
    np.testing.assert_allclose(table.loc["right", "elpd"], exact, atol=0.1)
    assert table.loc["wide", "difference"] < -4 * table.loc["wide", "difference_error"]
    with pytest.raises(ja.InputError, match="other data"):
        ja.compare({"a": posterior, "b": ja.sample(Normal, DATA + 1, key=key)})


def test_poor_chains_are_reported(key):
    with pytest.warns(ja.FitWarning, match=r"R-hat.*effective sample size.*diverged"):
        result = ja.sample(Normal, DATA, key=key, draws=30, warmup=3, target_accept=0.05)
    assert result.status == "not_converged"


def test_batches_have_a_status_per_member():
    datasets = np.random.default_rng(2).normal(size=(300, N))
    datasets[7, 0] = np.nan
    fits = ja.fit_batch(Normal, list(datasets), progress=True)
    assert np.flatnonzero(fits.status != "converged").tolist() == [7]
    assert fits.message.startswith("member 7:")
    assert "299 converged" in repr(fits)
    np.testing.assert_allclose(fits.model.sd[fits.ok], np.delete(datasets, 7, 0).std(1), rtol=1e-10)
    np.testing.assert_allclose(fits[8].model.mean, datasets[8].mean(), rtol=1e-9)
    errors = fits.summary()["standard_error"]
    np.testing.assert_allclose(errors[(9, "mean")], datasets[9].std() / np.sqrt(N), rtol=1e-9)
    assert errors[7].isna().all()

    gradient = jax.jit(jax.grad(lambda data: ja.fit_batch(Normal, data).model.mean.sum()))(
        datasets[:3]
    )
    np.testing.assert_allclose(gradient, 1 / N, rtol=1e-9)


def test_a_saved_fit_needs_its_class(tmp_path):
    ja.save(ja.fit(LikelihoodOnly, {"wait": [1.0, 3.0]}), tmp_path / "fit.json")
    with pytest.raises(ja.InputError, match=r"classes=\[LikelihoodOnly\]"):
        ja.load(tmp_path / "fit.json")
    np.testing.assert_allclose(
        ja.load(tmp_path / "fit.json", classes=[LikelihoodOnly]).model.rate, 0.5
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ja.fit(Normal(0, 1), DATA), "model class"),
        (lambda: ja.fit(Normal, DATA, solver="adam"), "unknown solver"),
        (lambda: ja.fit(Normal, DATA, criterion="svd"), "unknown Normal criterion"),
        (lambda: ja.fit(Normal, DATA, bounds={"mu": (0, 1)}), "choose from mean, sd"),
        (lambda: ja.fit(Normal, DATA, bounds={"sd": (2, 1)}), "not below"),
        (lambda: ja.fit(Normal, DATA, bounds={"sd": (None, -1)}), "cannot be at or below 0"),
        (lambda: ja.fit(Normal, DATA, bounds={"sd": (None, 0)}), "cannot be at or below 0"),
        (lambda: ja.fit(Normal, DATA, bounds={"mean": (np.inf, None)}), "no value of mean"),
        (lambda: ja.fit(ja.Binomial, [0, 1], bounds={"prob": (2, 3)}), "at or above 1"),
        (lambda: ja.sample(Normal, DATA, key=0, bounds={"sd": (-2, -1)}), "no value of sd"),
        (
            lambda: ja.sample(Normal, DATA, key=0, priors={"mean": dist.Normal(np.zeros(3))}),
            r"has the shape \(3,\), but mean is one number",
        ),
        (lambda: ja.fit(Normal, ["a"]), "arrays of numbers"),
        (lambda: ja.fit(ja.Makeham, DATA), "MortalityData"),
        (lambda: ja.fit_batch(Normal, []), "at least one"),
        (
            lambda: ja.sample(Normal, DATA, key=None, priors={"mu": dist.Normal()}),
            "unknown Normal parameter",
        ),
        (lambda: ja.bootstrap(ja.fit(Normal, DATA), key=None, replicates=0), "replicates"),
        (lambda: ja.propagate(abs, ja.fit(Normal, DATA), level=90), "level"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(ja.InputError, match=cause):
        call()


INDEX = {"level": 1.0}


def test_a_change_in_what_a_model_reads_from_outside_is_seen(monkeypatch):
    spread, calls, cleared = np.ones(1), [], []

    class Indexed(ja.Model):
        centre: jax.Array = ja.parameter()

        def distribution(self, data):
            calls.append(1)
            return dist.Normal(self.centre * INDEX["level"], spread[0])

        @classmethod
        def start(cls, data):
            return cls(0.0)

    data = np.array([1.0, 2.0, 6.0])
    clear_caches = jax.clear_caches
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(clear_caches()))
    assert [ja.fit(Indexed, data).model.centre for _ in range(2)] == pytest.approx([3, 3])
    monkeypatch.setitem(globals(), "centre", 5.0)  # only the name of an attribute that it reads
    ja.fit(Indexed, data)
    assert not cleared
    monkeypatch.setitem(INDEX, "level", 2.0)
    assert ja.fit(Indexed, data).model.centre == pytest.approx(1.5)
    spread[0] = 4.0
    error = ja.fit(Indexed, data).summary().loc["centre", "standard_error"]
    assert error == pytest.approx(4 / 2 / np.sqrt(3))
