import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints

import jaxact as ja
from jaxact.inference import chunks, padding

pytestmark = pytest.mark.stack


class Rows(ja.Layout):
    independent_rows = True


class Line(ja.Model, layout=Rows()):
    slope: jax.Array = ja.parameter()
    spread: jax.Array = ja.parameter(constraints.positive)

    @classmethod
    def start(cls, data):
        return cls(0.0, jnp.std(data["y"]) + 1)

    def log_likelihood(self, data):
        return dist.Normal(self.slope * data["x"], self.spread).log_prob(data["y"])


def test_unequal_samples_share_one_program_and_a_failure_spoils_no_other(key, monkeypatch):
    random = np.random.default_rng(0)
    samples = [random.lognormal(1, 0.5, size) for size in (30, 1, 55, 80, 41)]
    shapes = set()
    run = chunks.run_batch
    monkeypatch.setattr(
        chunks,
        "run_batch",
        lambda *job, **how: shapes.add(job[2][0].amounts.shape) or run(*job, **how),
    )
    fits = ja.fit_batch(ja.Lognormal, samples)
    assert shapes == {(5, 80)}
    monkeypatch.undo()
    assert fits.ok.tolist() == [True, False, True, True, True]
    assert "member 1" in fits.message
    good = [np.log(sample) for sample in samples if len(sample) > 1]
    np.testing.assert_allclose(fits.model.sdlog[fits.ok], [logs.std() for logs in good], rtol=1e-9)
    draws = ja.bootstrap(fits, key=key, replicates=2000)
    assert draws[1] is None
    for found, logs in zip(filter(None, draws), good, strict=True):
        assert np.std(found.draws.meanlog) == pytest.approx(
            logs.std() / np.sqrt(len(logs)), rel=0.06
        )


def test_a_model_of_ones_own_is_masked_too(key):
    random = np.random.default_rng(0)
    datasets = [
        {"x": (x := random.normal(size=n)), "y": 2 * x + random.normal(size=n)} for n in (40, 200)
    ]
    fits = ja.fit_batch(Line, datasets)
    errors = ja.propagate(lambda line: line.slope, fits).standard_error
    assert len(fits._groups) == 1
    for fit, data, error, draws in zip(
        fits, datasets, errors, ja.bootstrap(fits, key=key), strict=True
    ):
        (slope,), (squares,), *_ = np.linalg.lstsq(data["x"][:, None], data["y"], rcond=None)
        count = len(data["x"])
        np.testing.assert_allclose(
            [fit.model.slope, fit.loglik],
            [slope, -count / 2 * np.log(2 * np.pi * np.e * squares / count)],
        )
        assert np.std(draws.draws.slope) == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("model", [ja.Gompertz, ja.LeeCarter])
def test_mortality_of_unequal_ages_and_years(model, small, denmark, key):
    datasets = [
        small,
        denmark.select(ages=(60, 75), years=(1990, 1995)),
        denmark.select(ages=(80, 84)),
    ]
    fits, alone = ja.fit_batch(model, datasets), ja.fit(model, small)
    assert (len(fits._groups), set(fits.status)) == (1, {"converged"})
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, strict=True),
        (fits[0].model, fits[0].loglik),
        (alone.model, alone.loglik),
    )
    if model is ja.LeeCarter:
        assert ja.bootstrap(fits, key=key, replicates=20)[1].draws.kt.shape == (20, 6)


def test_a_memory_limit_changes_no_result():
    samples = np.random.default_rng(0).exponential(2, (300, 2000))
    np.testing.assert_allclose(
        ja.fit_batch(ja.Exponential, samples, memory_limit=5e5).model.rate, 1 / samples.mean(1)
    )
    with pytest.raises(ja.InputError, match="one member a thread needs"):
        ja.fit_batch(ja.Exponential, samples, memory_limit=1000)


def test_batched_posteriors_are_the_conjugate_ones(key):
    counts = np.random.default_rng(0).poisson([[1], [5], [20]], (3, 6))
    posteriors = ja.sample_batch(
        ja.Poisson, counts, key=key, priors={"mean": dist.Gamma(2.0, 1.0)}, draws=2000
    )
    for posterior, total in zip(posteriors, counts.sum(1), strict=True):
        assert posterior.status == "converged"
        np.testing.assert_allclose(
            [posterior.draws.mean.mean(), posterior.draws.mean.std()],
            [(2 + total) / 7, np.sqrt(2 + total) / 7],
            rtol=0.07,
        )


class AboutItsMean(Line, layout=ja.Layout()):
    def log_likelihood(self, data):
        return super().log_likelihood({"x": data["x"] - jnp.mean(data["x"]), "y": data["y"]})


class WithSetting(Line):
    origin: float = 0.0


class SpreadInClosedForm(ja.Estimation):
    closed_form = ("spread",)

    def complete(self, model, data):
        return model.replace(spread=jnp.sqrt(jnp.mean((data["y"] - model.slope * data["x"]) ** 2)))


class Completed(Line, estimation=SpreadInClosedForm()):
    pass


def lines(*sizes):
    random = np.random.default_rng(0)
    return [{"x": (x := np.arange(1.0, n + 1)), "y": 2 * x + random.normal(size=n)} for n in sizes]


@pytest.mark.parametrize("model", [AboutItsMean, WithSetting, Completed])
def test_what_could_see_the_padding_gets_none(model):
    assert [group.weights for group in padding.groups(model, lines(5, 9), masked=True)] == [
        None
    ] * 2


def test_many_sizes_without_a_promise_of_independent_rows_warn():
    with pytest.warns(ja.FitWarning, match="each of 20 sizes"):
        padding.warn_of_many_shapes(AboutItsMean, lines(*range(3, 23)))


@pytest.mark.slow
def test_a_likelihood_that_reads_other_rows_gets_its_own_fit():
    datasets = lines(5, 30)
    for fit, data in zip(ja.fit_batch(AboutItsMean, datasets), datasets, strict=True):
        np.testing.assert_allclose(fit.model.slope, np.polyfit(data["x"], data["y"], 1)[0])
    with pytest.raises(ja.InputError, match="must be of one size"):
        ja.regress(AboutItsMean, datasets, {"kind": ["a", "b"]}, slope="kind")


@pytest.mark.slow
def test_a_closed_form_is_resampled_or_refused(key):
    class Unpromised(Completed, layout=ja.Layout()):
        pass

    (data,) = lines(200)
    fit = ja.fit(Completed, data)
    squares = (data["y"] - fit.model.slope * data["x"]) ** 2
    variances = ja.bootstrap(fit, key=key).draws.spread ** 2
    np.testing.assert_allclose(np.std(variances), np.std(squares) / np.sqrt(200), rtol=0.1)
    with pytest.raises(ja.InputError, match="spread in closed form"):
        ja.bootstrap(ja.fit(Unpromised, data), key=key)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_member_that_passes_a_derived_bound_spoils_no_other(key):
    (quiet,) = lines(200)
    residuals = quiet["y"] - 2 * quiet["x"]
    noisy = quiet | {"y": 2 * quiet["x"] + residuals * 1.98 / np.sqrt(np.mean(residuals**2))}
    bounds = {"spread": (None, 2.0)}
    fits = ja.fit_batch(Completed, [quiet, noisy], bounds=bounds)
    assert fits.ok.all()
    assert [draws is None for draws in ja.bootstrap(fits, key=key, replicates=50)] == [False, True]
    found = ja.sample_batch(Completed, [quiet, noisy], key=key, bounds=bounds, method="svi")
    assert [posterior.status for posterior in found] == ["converged", "not_converged"]


@pytest.mark.slow
def test_a_memory_limit_holds_under_jit():
    samples = np.random.default_rng(0).exponential(2, (40, 500))

    def rates(limit):
        return jax.jit(lambda x: ja.fit_batch(ja.Exponential, x, memory_limit=limit).model.rate)

    limited, free = (rates(limit).lower(samples).compile() for limit in (2e5, None))
    np.testing.assert_allclose(limited(samples), 1 / samples.mean(1))
    used = [program.memory_analysis().temp_size_in_bytes for program in (limited, free)]
    assert used[0] < min(2e5, used[1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("engine", "settings"),
    [
        (ja.sample, {"steps": 100}),
        (ja.sample, {"method": "svi", "warmup": 100}),
        (ja.sample_batch, {"method": "svi", "target_accept": 0.9}),
        (ja.pool, {"method": "laplace", "warmup": 100}),
    ],
)
def test_a_setting_of_another_method_warns(engine, settings, key):
    with pytest.raises(ja.FitWarning, match="has no effect"):
        engine(ja.Poisson, [[1, 2], [3, 4]], key=key, **settings)
