"""Draws and intervals that would be wrong must be right, or say so."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

import jaxact as ja
from jaxact.inference.convergence import convergence
from jaxact.numerics.projection import into_box


class Waits(ja.Model):
    mean: jax.Array = ja.parameter(dist.constraints.positive)

    def distribution(self, data):
        return dist.Exponential(1 / self.mean)

    @classmethod
    def start(cls, data):
        return cls(mean=jnp.ones(()))


def draws_of(values):
    return ja.Draws(Waits(jnp.asarray(values)), Waits(jnp.ones(())), jnp.ones(5), "bootstrap")


def test_whole_number_data_does_not_bias_a_bootstrap(key):
    fit = ja.fit(Waits, np.random.default_rng(0).integers(1, 4, 200))
    means = ja.bootstrap(fit, key=key, replicates=400).draws.mean
    np.testing.assert_allclose(np.mean(means), fit.model.mean, rtol=0.015)


@pytest.mark.stack
@pytest.mark.parametrize(
    "law",
    [
        dist.Poisson(1e9),
        dist.NegativeBinomial2(1e9, 1e9),
        dist.Poisson(1e9).expand([20_000]).to_event(1),
        dist.ZeroInflatedPoisson(0.0, 1e9),
    ],
)
def test_a_users_counts_have_the_right_variance_at_any_size(law, key):
    class Counted(Waits):
        def distribution(self, data):
            return law

    counts = Counted(1.0).simulate(key, jnp.zeros(20_000, int))
    np.testing.assert_allclose(np.var(np.asarray(counts)), np.mean(law.variance), rtol=0.04)
    assert 0.45 < np.mean(counts % 2) < 0.55  # float32 has only multiples of 64 here


def test_draws_that_give_nan_are_reported():
    draws = draws_of(np.linspace(0.5, 1.5, 1000))
    with pytest.warns(ja.FitWarning, match="NaN for 20.00% of the draws, so it has no interval"):
        found = ja.propagate(lambda model: jnp.log(model.mean - 0.7), draws)
    assert np.isnan([found.lower, found.upper, found.standard_error]).all()
    with pytest.warns(ja.FitWarning, match="NaN for 0.20% of the draws, which are left out"):
        found = ja.propagate(lambda model: jnp.log(model.mean - 0.502), draws)
    assert found.upper == pytest.approx(np.log(1.45 - 0.502), abs=0.001)


def test_a_failed_posterior_warns_wherever_it_is_used(key):
    plain = draws_of(np.linspace(0.5, 1.5, 1000))
    failed = ja.Posterior(
        plain.draws, plain.model, plain.data, "nuts", {}, 2, ja.Status.NOT_CONVERGED, ()
    )
    with pytest.warns(ja.FitWarning, match="posterior that is not converged"):
        ja.propagate(lambda model: model.mean, failed)
    with pytest.warns(ja.FitWarning, match="posterior that is not converged"):
        failed.predictive(key)


@pytest.mark.stack
@pytest.mark.parametrize("length", [9, 250, 1001])
def test_r_hat_and_the_sample_sizes_are_arvizs(length):
    from jaxact.inference.arviz_adapter import az, xr

    noise = np.random.default_rng(0).normal(size=(4, length, 5))
    spreads = np.array([[1.0], [1.0], [1.0], [0.2]])
    kinds = [
        noise[..., 0] * spreads,
        lfilter([1], [1, -0.9], noise[..., 1]),
        lfilter([1], [1, 0.5], noise[..., 2]),
        np.round(2 * noise[..., 3]),
        noise[..., 4] + spreads,
    ]
    draws = np.stack(kinds, -1)
    ours, table = convergence(draws), xr.Dataset({"x": (["chain", "draw", "kind"], draws)})
    assert length < 100 or ours["r_hat"][0] > 1.1  # chains that differ only in spread
    theirs = {
        "r_hat": az.rhat(table),
        "ess_bulk": az.ess(table, method="bulk"),
        "ess_tail": az.ess(table, method="tail", prob=(0.05, 0.95)),
    }
    for name, found in theirs.items():
        np.testing.assert_allclose(ours[name], found["x"], rtol=1e-9, err_msg=name)


def test_a_users_class_is_not_swapped_for_its_built_in_namesake(tmp_path):
    class Exponential(Waits):
        pass

    ja.save(ja.fit(Exponential, np.random.default_rng(0).integers(1, 4, 200)), tmp_path / "a.json")
    assert type(ja.load(tmp_path / "a.json", classes=[Exponential]).model) is Exponential
    with pytest.raises(ja.InputError, match=r"classes=\[Exponential\]"):
        ja.load(tmp_path / "a.json")

    # Format 1 has no mark of whose a class is.
    text = (tmp_path / "a.json").read_text().replace('"own": true, ', "")
    (tmp_path / "a.json").write_text(text.replace('"format_version": 2', '"format_version": 1'))
    assert type(ja.load(tmp_path / "a.json", classes=[Exponential]).model) is Exponential
    with pytest.raises(ja.InputError, match=r"classes=\[Exponential\]"):
        ja.load(tmp_path / "a.json")


def test_a_normal_approximation_on_a_bound_warns(key):
    waits = np.random.default_rng(0).integers(1, 4, 200)
    with pytest.warns(ja.FitWarning, match="boundary"):
        fit = ja.fit(Waits, waits, bounds={"mean": (None, 1.9)})
    with pytest.warns(ja.FitWarning, match="mean is on its bound of 1.9"):
        assert ja.propagate(lambda model: model.mean, fit).standard_error == 0
    with pytest.warns(ja.FitWarning, match="taken as known"):
        ja.laplace(fit, key=key, draws=10)


def line_with(rule):
    class Line(ja.Model):
        level: jax.Array = ja.parameter()
        slope: jax.Array = ja.parameter(rule)

        def log_likelihood(self, data):
            return -((data["y"] - self.level - self.slope * data["x"]) ** 2) / 2

        @classmethod
        def start(cls, data):
            return cls(level=1.0, slope=0.1)

    x = np.linspace(40, 60, 200)
    return ja.fit(Line, {"x": x, "y": 10 + 0.006 * x})  # half a standard error above zero


def test_a_draw_on_a_bound_takes_the_other_parameters_along(key):
    draws = ja.laplace(line_with(dist.constraints.nonnegative), key=key, draws=4000)
    found = ja.propagate(lambda model: (model.level + 50 * model.slope, model.slope < 1e-9), draws)
    assert found.standard_error[0] == pytest.approx(200**-0.5, rel=0.04)  # that of the mean of y
    assert found.standard_error[1] == pytest.approx((0.31 * 0.69) ** 0.5, rel=0.02)


@pytest.mark.slow
def test_lopsided_draws_warn(key):
    with pytest.warns(ja.FitWarning, match="so little of slope"):
        ja.laplace(line_with(dist.constraints.positive), key=key)


def test_the_nearest_point_in_a_box_is_that_of_bounded_least_squares():
    random = np.random.default_rng(0)
    root = random.normal(size=(6, 9)) * np.geomspace(1e-3, 1e3, 6)[:, None]
    deviations = np.linalg.norm(root, axis=1)
    lower, upper = -0.3 * deviations, np.where(np.arange(6) % 2, np.inf, deviations)
    points = random.normal(size=(20, 9)) @ root.T
    whitening = np.linalg.inv(np.linalg.cholesky(root @ root.T))
    expected = [lsq_linear(whitening, whitening @ x, (lower, upper), "bvls").x for x in points]
    found = jax.jit(into_box)(points, root @ root.T, lower, upper)
    np.testing.assert_allclose(found / deviations[None], expected / deviations[None], atol=1e-4)


def test_the_delta_method_warns_of_a_step_and_not_of_a_constant():
    waits = np.random.default_rng(0).integers(1, 4, 200)
    fit = ja.fit(Waits, waits)
    found = ja.propagate(lambda model: jnp.exp(-jnp.arange(3) / model.mean), fit)
    assert found.standard_error[0] == 0
    for source in (fit, ja.fit_batch(Waits, [waits, waits[:150]])):
        with pytest.warns(ja.FitWarning, match="no width, and is wrong"):
            ja.propagate(lambda model: jnp.ceil(5 * model.mean), source)


def test_a_bound_on_what_is_no_parameter(one_year):
    with pytest.raises(ja.InputError, match="dispersion takes no bound"):
        ja.fit(ja.Makeham, one_year, deaths="quasi-poisson", bounds={"dispersion": (1, 2)})
    with pytest.raises(ja.InputError) as caught:
        ja.fit(ja.Makeham, one_year, bounds={"delta": (1, 2)})
    assert "gamma" in str(caught.value)
    assert "contagion" not in str(caught.value)
