"""Regression against slow, obvious versions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxact as ja
from jaxact.inference.covariates import rows

COUNT = 400
FORMULA = "region + age"


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "region": rng.choice(["north", "east", "south"], COUNT),
            "age": rng.uniform(20, 70, COUNT),
            "policies": rng.uniform(0.5, 3, COUNT),
        }
    )
    mean = np.exp(columns(frame) @ [0.4, 0.3, -0.4, -0.01])
    claims = rng.poisson(mean * frame.policies)
    return frame.assign(claims=claims, amount=rng.gamma(2.0, 500 * mean))


def columns(frame):
    dummies = [frame.region == level for level in ("north", "south")]
    return np.column_stack([np.ones(len(frame)), *dummies, frame.age]).astype(float)


def tariff(frame, formula=FORMULA, **options):
    counts = ja.Counts(frame.claims, frame.policies)
    return ja.regress(ja.Poisson, counts, frame, mean=formula, **options)


def scoring(x, y, weights, power):
    """The textbook's iteration for a GLM with a logarithmic link, and XᵀWX."""
    beta = np.linalg.lstsq(x, np.full(len(y), np.log(y.mean())))[0]
    for _ in range(100):
        mean = np.exp(x @ beta)
        w = weights * mean ** (2 - power)
        information = x.T @ (w[:, None] * x)
        beta += np.linalg.solve(information, x.T @ (w * (y / mean - 1)))
    dispersion = np.sum(weights * (y - mean) ** 2 / mean**power) / (len(y) - len(beta))
    return beta, np.sqrt(np.diag(np.linalg.inv(information))), dispersion


@pytest.mark.stack
def test_a_poisson_tariff(book, tmp_path):
    fit = tariff(book)
    beta, errors, _ = scoring(columns(book), book.claims / book.policies, book.policies.values, 1)
    table = fit.summary()
    labels = ["Intercept", "region[T.north]", "region[T.south]", "age"]
    assert list(table.index) == [f"mean[{label}]" for label in labels]
    np.testing.assert_allclose(table[["estimate", "standard_error"]].T, [beta, errors], rtol=1e-9)
    means = np.exp(columns(book) @ beta)
    assert fit.loglik == pytest.approx(
        stats.poisson.logpmf(book.claims, means * book.policies).sum()
    )
    assert (fit.status, fit.n_parameters, fit.n_observations) == ("converged", 4, COUNT)

    ja.save(fit, tmp_path / "fit.json")
    for same in (fit, ja.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(same.model.at(book[:3]).mean, means[:3], rtol=1e-9)
    one = {"region": "east", "age": 0}
    found = ja.propagate(lambda model: jnp.log(model.at(one).mean[0]), fit)
    assert found.standard_error == pytest.approx(errors[0])


def test_a_severity_with_pearsons_errors(book):
    fit = ja.regress(ja.Gamma, book.amount, book, mean=FORMULA, errors="pearson")
    beta, errors, dispersion = scoring(columns(book), book.amount.values, 1.0, 2)
    found = fit.summary()[["estimate", "standard_error"]][:4].T
    np.testing.assert_allclose(found, [beta, errors * np.sqrt(dispersion)], rtol=1e-8)
    by_row = fit.model.at(book[:5])
    np.testing.assert_allclose(by_row.mean, np.exp(columns(book[:5]) @ beta), rtol=1e-8)
    with pytest.raises(ja.InputError, match="not errors='pearson'"):
        ja.sample(fit, key=jax.random.key(0))


@pytest.mark.slow
def test_a_family_with_arrays_of_parameters_is_one_distribution_a_row():
    shapes, rates, at = np.array([1.5, 3.0]), np.array([0.5, 2.0]), np.array([0.2, 0.4])
    both = ja.Gamma(shapes, rates)
    for figure in (
        lambda size, x: size.quantile(x),
        lambda size, x: size.limited_moment(limit=x, order=2),
        lambda size, x: size.stop_loss(x),
        lambda size, x: size.mgf(x),
        lambda size, x: size.layer(1.0, 2.0).moment(order=2),
    ):
        apart = [figure(ja.Gamma(a, b), x) for a, b, x in zip(shapes, rates, at, strict=True)]
        np.testing.assert_allclose(figure(both, at), apart, rtol=1e-10)
    assert both.sample(jax.random.key(0)).shape == (2,)
    with pytest.raises(ja.InputError, match="one distribution"):
        ja.aggregate(ja.AggregateClaims(ja.Poisson(1.0), both), levels=0.9)


@pytest.mark.slow
def test_censored_and_truncated_claims_with_two_formulas(book):
    frame = book[book.amount > 200]
    y, x = np.minimum(frame.amount, 2000).values, columns(frame)
    data = ja.Losses(y, truncation=200, limit=2000)
    fit = ja.regress(ja.Lognormal, data, frame, meanlog=FORMULA, sdlog="region")

    def loss(theta):
        law = stats.lognorm(np.exp(x[:, :3] @ theta[4:]), scale=np.exp(x @ theta[:4]))
        return -np.sum(np.where(y < 2000, law.logpdf(y), law.logsf(y)) - law.logsf(200))

    ours = np.concatenate([fit.model.meanlog, fit.model.sdlog])
    assert fit.loglik == pytest.approx(-loss(ours), rel=1e-12)
    assert optimize.minimize(loss, ours, method="Nelder-Mead").fun > loss(ours) - 1e-9
    step = np.diag(1e-4 * np.array([1, 1, 1, 0.02, 1, 1, 1]))
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [
        [
            sum(s * t * loss(ours + s * a + t * b) for s, t in signs) / (4 * a.sum() * b.sum())
            for b in step
        ]
        for a in step
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(fit.summary().standard_error, errors, rtol=1e-4)


@pytest.mark.slow
def test_makeham_by_sex_and_smoking():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"sex": list("ffmm"), "smoker": [False, True] * 2}, list("abcd"))
    data = {}
    for (name, row), last in zip(frame.iterrows(), (90, 85, 90, 80), strict=True):
        ages = np.arange(30, last)
        level = 2e-5 * 1.6 ** (row.sex == "m") * 2.0**row.smoker
        exposure = np.full((len(ages), 1), 2e5)
        deaths = rng.poisson(exposure * (5e-4 + level * np.exp(0.1 * ages))[:, None])
        data[name] = ja.MortalityData(deaths, exposure, ages, [2020])
    fit = ja.regress(ja.Makeham, data, frame, beta="sex + smoker")
    table = fit.summary()
    truth = [np.log(2e-5), np.log(1.6), np.log(2.0), 5e-4, 0.1]
    assert np.all(np.abs(table.estimate - truth) < 3 * table.standard_error)
    laws = fit.model.at(frame)
    apart = [jax.tree.map(lambda leaf, row=row: leaf[row], laws) for row in range(4)]
    pairs = zip(apart, data.values(), strict=True)
    assert fit.loglik == pytest.approx(sum(law.log_likelihood(own).sum() for law, own in pairs))


def makeham_by_three_covariates(seed, lives):
    rng, ages = np.random.default_rng(seed), np.arange(50.0, 90)
    frame = pd.DataFrame({"male": [0, 1] * 6, "smoker": [0, 0, 1, 1] * 3})
    frame["x"] = rng.normal(size=12)
    levels = 2e-5 * np.exp(frame.values @ [0.4, 0.6, 0.1])
    exposure = np.outer(lives * rng.uniform(0.1, 1, 12), np.ones(40))
    deaths = rng.poisson(exposure * np.outer(levels, np.exp(0.1 * ages)))
    data = [ja.MortalityData(*own, ages, 2020) for own in zip(deaths, exposure, strict=True)]
    return ja.regress(ja.Makeham, data, frame, beta="male + smoker + x"), frame


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* on a boundary")
def test_makehams_constant_sticks_neither_where_the_rows_bounds_tie_nor_on_the_bound():
    for seed in range(8):
        table = makeham_by_three_covariates(seed, 5000)[0].summary()
        truth = [np.log(2e-5), 0.4, 0.6, 0.1, 0.0, 0.1]
        np.testing.assert_array_less(np.abs(table.estimate - truth), 3.5 * table.standard_error)
    thin = [makeham_by_three_covariates(seed, 8) for seed in range(12)]
    assert {fit.status for fit, _ in thin} == {"converged", "on_boundary"}
    for fit, frame in thin:
        least_rate = fit.model.at(frame).hazard(50.0).min()
        assert (abs(least_rate) < 1e-12) == (fit.status == "on_boundary")


@pytest.mark.slow
def test_quasi_poisson_deaths_are_the_textbooks_glm():
    rng, ages = np.random.default_rng(0), np.arange(50.0, 90)
    x = np.column_stack([np.ones(80), np.repeat([0, 1], 40), np.tile(ages, 2)])
    deaths = 4 * rng.poisson(1e4 * np.exp(x @ [-10, 0.4, 0.09]) / 4)
    data = [ja.MortalityData(own, np.full(40, 1e4), ages, 2020) for own in deaths.reshape(2, 40)]
    fit = ja.regress(ja.Gompertz, data, {"sex": ["f", "m"]}, beta="sex", deaths="quasi-poisson")
    beta, errors, dispersion = scoring(x, deaths / 1e4, 1e4, 1)
    expected = [beta, errors * np.sqrt(dispersion)]
    np.testing.assert_allclose(fit.summary()[["estimate", "standard_error"]].T, expected, rtol=1e-7)
    np.testing.assert_allclose(fit.model.at({"sex": ["m"]}).dispersion, dispersion, rtol=1e-7)
    for source in (ja.bootstrap, ja.sample):
        draws = source(fit, key=jax.random.key(0)).draws
        assert np.std(draws.gamma) == pytest.approx(expected[1][2], rel=0.1)
        assert np.std(draws.dispersion) == pytest.approx(dispersion * np.sqrt(2 / 77), rel=0.2)


class Line(ja.Model):
    centre: jax.Array = ja.parameter()
    spread: jax.Array = ja.parameter(dist.constraints.positive)

    def distribution(self, data):
        return dist.Normal(self.centre, self.spread)

    @classmethod
    def start(cls, data):
        return cls(jnp.mean(data), jnp.std(data))


class Centred(Line):
    def log_likelihood(self, data):
        return super().log_likelihood(data - jnp.mean(data))


def test_a_users_model_in_chunks_and_its_gradient(book, monkeypatch):
    monkeypatch.setattr(rows, "_CHUNK", 150)
    y, x = np.log(book.amount.values), columns(book)
    slope, gradient = jax.value_and_grad(
        lambda y: ja.regress(Line, y, book, centre=FORMULA).model.centre[3]
    )(y)
    np.testing.assert_allclose(gradient, np.linalg.pinv(x)[3], atol=1e-12)
    assert slope == pytest.approx(np.linalg.pinv(x)[3] @ y)


@pytest.mark.slow
def test_a_likelihood_that_reads_other_rows_is_refused(book):
    with pytest.warns(ja.FitWarning, match="reads other rows"):
        assert not ja.regress(Centred, book.amount, book, centre="age").ok


@pytest.mark.parametrize("level", ["south", "east"])
def test_a_level_with_no_claims_is_named(book, level):
    with pytest.warns(ja.FitWarning, match=rf"no claims .* 'region\[{level}\]'"):
        fit = tariff(book.assign(claims=book.claims.where(book.region != level, 0)))
    assert fit.status != "converged"


@pytest.mark.slow
def test_doubtful_pairings_warn(book):
    with pytest.warns(ja.DataWarning, match="counts twice"):
        tariff(book, f"{FORMULA} + offset(log(policies))", errors="pearson")
    with pytest.warns(ja.DataWarning, match="paired by position"):
        ja.regress(ja.Gamma, book.amount, book[::-1], mean=FORMULA, errors="pearson")


def test_an_aliased_column_is_named(book):
    with pytest.warns(ja.FitWarning, match="cannot tell 'age' from"):
        fit = tariff(book.assign(age=2.0 * (book.region == "south")))
    assert fit.status == "not_identified"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_a_posterior_says_that_an_aliased_column_rests_on_its_prior(book, method, key):
    with pytest.warns(ja.FitWarning, match="not identified"):
        fit = tariff(book.assign(age=2.0 * (book.region == "south")))
    with pytest.warns(ja.FitWarning, match="rests on the priors: in the formula.*tell 'age' from"):
        posterior = ja.sample(fit, key=key, method=method, draws=500)
    assert posterior.status == "not_identified"
    # The data still gives the south's rate, which is its claims over its policies.
    south = book[book.region == "south"]
    log_rates = np.asarray(posterior.draws.mean) @ [1, 0, 1, 2]
    expected = np.log(south.claims.sum() / south.policies.sum()), south.claims.sum() ** -0.5
    assert (log_rates.mean(), log_rates.std()) == pytest.approx(expected, abs=0.015)


@pytest.mark.slow
def test_claims_that_vary_more_than_the_family_says_give_a_warning(book):
    heavy = np.random.default_rng(0).lognormal(0, 1.2, 20 * COUNT)
    with pytest.warns(ja.FitWarning, match="times too small. errors='pearson'"):
        ja.regress(ja.Gamma, heavy, pd.concat([book] * 20), mean=FORMULA)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda b: tariff(b, "regoin"), "no column 'regoin' \\(is it 'region'"),
        (lambda b: tariff(b.assign(age=b.age.mask(b.index == 7))), "'age' is missing in row 7"),
        (lambda b: tariff(b.assign(region=b.region.mask(b.index > 3, ""))), "'region' is missing"),
        (lambda b: tariff(b).model.at({"region": "west", "age": 3}), "level 'west' in row 0"),
        (lambda b: tariff(b).model.at({"region": "east"}), "no column 'age'"),
        (lambda b: tariff(b).model.at({"region": "east", "age": "old"}), "fitted as a number"),
        (lambda b: ja.regress(ja.Gamma, b.amount[1:], b, mean="age"), "399 rows, but"),
        (lambda b: tariff(b, fixed={"mean": 2}), "only at a list of all its coefficients"),
        (lambda b: ja.fit(ja.Tweedie, b.amount, fixed={"power": 2}), "must lie inside"),
        (lambda b: ja.regress(ja.Gamma, b.amount, b), "give a formula for one of"),
        (lambda b: ja.regress(ja.Gamma, b.amount, b, scale="age"), "unknown Gamma parameter"),
        (lambda b: ja.regress(ja.Gamma, b.amount, b, mean="age", rate="age"), "not both"),
        (lambda b: ja.regress(ja.Weibull, b.amount, b, mean="age", errors="pearson"), "of a GLM"),
    ],
)
def test_bad_input(book, call, cause):
    with pytest.raises(ja.InputError, match=cause):
        call(book)


@pytest.mark.slow
def test_pearsons_errors_with_no_link_are_those_of_least_squares(book):
    class Moments(ja.Estimation):
        def moments(self, model, data):
            return model.mean + 0 * data, model.spread**2 + 0 * data

    class Gaussian(ja.Model, estimation=Moments()):
        mean: jax.Array = ja.parameter()
        spread: jax.Array = ja.parameter(dist.constraints.positive)

        def distribution(self, data):
            return dist.Normal(self.mean, self.spread)

        @classmethod
        def start(cls, data):
            return cls(jnp.mean(data), jnp.std(data))

    y, x = np.log(book.amount.values), columns(book)
    fit = ja.regress(Gaussian, y, book, mean=FORMULA, errors="pearson")
    (squares,) = np.linalg.lstsq(x, y, rcond=None)[1]
    expected = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (COUNT - 4))
    np.testing.assert_allclose(fit.summary().standard_error[:4], expected, rtol=1e-7)


@pytest.mark.slow
def test_data_sets_with_unlike_settings_warn():
    claims = [least * np.array([1.0, 1.2, 2.0, 3.0]) for least in (1, 10)]
    with pytest.warns(ja.FitWarning, match="own minimum runs from 1 to 10"):
        ja.regress(ja.Pareto, claims, {"kind": ["a", "b"]}, shape="kind")
