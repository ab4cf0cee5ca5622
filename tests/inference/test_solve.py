"""Statuses, bounds and solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import optimize

import jaxact as ja
from jaxact.inference import jaxopt_solvers
from jaxact.inference.solve import Method

pytestmark = pytest.mark.stack


class Product(ja.Model):
    a: jax.Array = ja.parameter()
    b: jax.Array = ja.parameter()

    def distribution(self, data):
        return dist.Normal(self.a * self.b, 1.0)

    @classmethod
    def start(cls, data):
        return cls(1.0, 2.0)


class Rate(ja.Model):
    rate: jax.Array = ja.parameter(constraints.positive)

    def distribution(self, data):
        return dist.Poisson(self.rate)

    @classmethod
    def start(cls, data):
        return cls(1.0)


class NonNegativeRegression(ja.Model):
    slopes: jax.Array = ja.parameter(constraints.nonnegative)

    @staticmethod
    def response(data):
        return data["y"]

    def distribution(self, data):
        return dist.Normal(data["x"] @ self.slopes, 1.0)

    @classmethod
    def start(cls, data):
        return cls(jnp.ones(data["x"].shape[1]))


def regression(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, 6)) + 3 * rng.normal(size=(30, 1))
    return {"x": x, "y": x @ rng.normal(size=6) + rng.normal(size=30)}


def test_a_ridge_is_never_called_converged():
    rng = np.random.default_rng(0)
    datasets = rng.normal(size=(200, 20)) + rng.uniform(1, 30, (200, 1))
    assert set(ja.fit_batch(Product, datasets).status) == {"not_identified"}
    # A negative mean lies beyond the saddle at the origin, which must not pass for an optimum
    # either.
    assert not ja.fit_batch(Product, -datasets).ok.any()


def test_an_optimum_at_infinity_is_on_the_boundary():
    with pytest.warns(ja.FitWarning, match="edge of its range"):
        fit = ja.fit(Rate, np.zeros(5, int))
    assert fit.status == "on_boundary"
    assert fit.model.rate < 1e-8
    np.testing.assert_allclose(
        ja.fit(Rate, np.array([0, 0, 0, 0, 10**9])).model.rate, 2e8, rtol=1e-10
    )


def test_running_out_of_iterations_is_reported(one_year, key):
    with pytest.warns(ja.FitWarning, match="max_iterations"):
        fit = ja.fit(ja.Makeham, one_year, max_iterations=1)
    assert fit.status == "not_converged"
    with pytest.raises(ja.FitError, match="not converged"):
        ja.bootstrap(fit, key=key)


def test_closed_bounds_match_non_negative_least_squares():
    datasets = [regression(seed) for seed in range(200)]
    fits = ja.fit_batch(NonNegativeRegression, datasets)
    exact = np.array([optimize.nnls(data["x"], data["y"])[0] for data in datasets])
    np.testing.assert_allclose(fits.model.slopes, exact, atol=1e-10)
    np.testing.assert_array_equal(fits.status == "on_boundary", (exact == 0).any(1))
    assert fits.ok.all()


def test_the_gradient_respects_the_active_bounds():
    data = regression(0)
    free = optimize.nnls(data["x"], data["y"])[0] > 0
    assert 0 < free.sum() < 6
    jacobian = jax.jit(
        jax.jacfwd(lambda y: ja.fit(NonNegativeRegression, data | {"y": y}).model.slopes)
    )(data["y"])
    np.testing.assert_allclose(jacobian[free], np.linalg.pinv(data["x"][:, free]), atol=1e-10)
    assert not jacobian[~free].any()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["newton", "lbfgsb", "lbfgs"])
def test_makeham_with_alpha_bounded_at_zero_is_gompertz(denmark, solver):
    data = denmark.select(years=1974)
    data = data.replace(deaths=data.exposure * ja.Makeham(-3e-4, 8e-5, 0.09).rates(data))
    with pytest.warns(ja.FitWarning, match="on a boundary"):
        fit = ja.fit(
            ja.Makeham, data, solver=solver, bounds={"alpha": (0, None), "beta": (None, 1.0)}
        )
    assert fit.model.alpha == 0
    np.testing.assert_allclose(fit.model.beta, ja.fit(ja.Gompertz, data).model.beta, rtol=1e-8)


@pytest.mark.parametrize("solver", ["lbfgs", "lbfgsb", "levenberg-marquardt"])
@pytest.mark.parametrize("model", [ja.Makeham, pytest.param(ja.LeeCarter, marks=pytest.mark.slow)])
def test_jaxopt_reaches_the_optimum_without_newtons_help(one_year, small, model, solver):
    data, method = one_year if model is ja.Makeham else small, Method(model)

    @jax.jit
    def search(data):
        start = model.start(data)
        start = start.replace(**{name: value * 1.01 for name, value in start.parameters.items()})
        chart = method.chart(start, data, box=solver == "lbfgsb")
        x, _ = jaxopt_solvers.search(
            solver,
            lambda x: method.loss(chart, x, data),
            lambda x: chart.model(x).residuals(data),
            chart,
            500,
        )
        return chart.model(x).log_likelihood(data).sum()

    np.testing.assert_allclose(search(data), ja.fit(model, data).loglik, rtol=1e-9)


@pytest.mark.parametrize(
    "criterion", ["likelihood", pytest.param("cramer-wold", marks=pytest.mark.slow)]
)
def test_makeham_gradients_match_finite_differences(one_year, criterion):
    """Also in a cell with no deaths, for the likelihood, where the difference is one-sided."""

    @jax.jit
    def expectancy(deaths):
        return ja.fit(
            ja.Makeham, one_year.replace(deaths=deaths), criterion=criterion
        ).model.life_expectancy(50.0)

    deaths = one_year.deaths.at[2].set(0.0) if criterion == "likelihood" else one_year.deaths
    gradient = jax.jit(jax.grad(expectancy))(deaths)
    for age in (2, 30, 60):
        values = [expectancy(deaths.at[age].add(step)) for step in (0, 0.01, 0.02)]
        np.testing.assert_allclose(gradient[age, 0], np.dot([-150, 200, -50], values), rtol=1e-5)


def test_a_status_has_no_name_under_jit():
    with pytest.raises(TypeError, match="status_code"):
        jax.jit(lambda data: ja.fit(Rate, data).status)(np.zeros(5, int))
