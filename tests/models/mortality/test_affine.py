import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp, trapezoid
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal, norm

import jaxact as ja

OU, FELLER = (
    ja.OrnsteinUhlenbeck(mu0=0.01, a=0.09, sigma=5e-4),
    ja.Feller(mu0=0.01, a=0.09, sigma=0.01),
)
HULL_WHITE = ja.HullWhite(mu0=0.01, A=0.006, B=0.1, b=0.5, sigma=0.002)
AGES = np.arange(30.0, 91)
flagged = pytest.mark.filterwarnings("ignore::jaxact.FitWarning")


def riccati(model, horizon):
    """Survival from the differential equations."""
    p = {name: float(value) for name, value in model.parameters.items()}
    slope, variance = p.get("a", -p.get("b", 0)), p["sigma"] ** 2
    h0, h1 = (0, variance) if isinstance(model, ja.Feller) else (variance, 0)

    def slopes(s, y):
        level = p.get("A", 0) * np.exp(p.get("B", 0) * (horizon - s))
        return [level * y[1] + h0 * y[1] ** 2 / 2, -1 + slope * y[1] + h1 * y[1] ** 2 / 2]

    A, B = solve_ivp(slopes, (0, horizon), [0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    return np.exp(A + B * p["mu0"])


def test_survival_values():
    found = [model.survival(np.array([10.0, 30.0])) for model in (OU, FELLER, HULL_WHITE)]
    expected = [
        [0.8503634553524, 0.2170574950571],
        [0.8506516967132, 0.2341106970443],
        [0.8421711935971, 0.1483267464672],
    ]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("model", [OU, FELLER, HULL_WHITE])
def test_closed_forms_and_gradients_hold_at_their_limits(model):
    slopes = [0.0, 1e-9, 1e-3, 0.00499, 0.00501, -0.05]
    cases = [{"a": a} for a in slopes]
    if model is HULL_WHITE:
        cases = [{"b": abs(b), "B": B} for b in slopes for B in (0.0, -abs(b), 1e-3 - abs(b), 0.1)]
    gradient = jax.jit(jax.grad(lambda model: model.survival(20.0)))
    for case in cases:
        for sigma in (0.0, model.sigma):
            here = model.replace(sigma=sigma, **case)
            assert here.survival(20.0) == pytest.approx(riccati(here, 20), rel=1e-11)
        for name, value in case.items():
            up, down = (
                here.replace(**{name: value + step}).survival(20.0) for step in (1e-6, -1e-6)
            )
            assert getattr(gradient(here), name) == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


def test_a_gaussian_intensity_reports_where_it_fails():
    spread = 5e-4 * np.sqrt(np.expm1(0.18 * 40) / 0.18)
    assert OU.negative_probability(40.0) == pytest.approx(
        norm.cdf(-0.01 * np.exp(3.6) / spread), rel=1e-9
    )
    share = 0.01 * 0.09**2 / 5e-4**2
    assert OU.turning_age() == pytest.approx(
        np.log(1 + share + np.sqrt(share**2 + 2 * share)) / 0.09, rel=1e-9
    )
    assert FELLER.negative_probability(40.0) == 0


@pytest.mark.parametrize(
    ("model", "scheme"), [(OU, "euler"), (FELLER, "exact"), (HULL_WHITE, "exact")]
)
def test_simulation_agrees_with_the_closed_form(model, scheme, key):
    found = ja.simulate_survival(model, 20, key=key, scheme=scheme)
    assert (
        abs(found.estimate - model.survival(20.0))
        < 3.5 * found.standard_error + found.discretisation_error
    )
    assert found.standard_error < 1e-3


def test_each_variance_reduction_gains_and_keeps_the_mean(key):
    plain = ja.simulate_survival(OU, 20, key=key).standard_error
    for reduction, least in (("antithetic", 30), ("stratified", 1.5), ("control", 30)):
        found = ja.simulate_survival(OU, 20, key=key, variance_reduction=reduction)
        assert (plain / found.standard_error) ** 2 > least
        assert abs(found.estimate - OU.survival(20.0)) < 3.5 * found.standard_error
    paths = ja.simulate_intensity(OU, 20, key=key, paths=4000, steps_per_year=1)
    assert paths[:, -1].std() == pytest.approx(5e-4 * np.sqrt(np.expm1(3.6) / 0.18), rel=0.04)


def curve(model, exposure):
    rates = -np.diff(np.log(model.survival(np.arange(62.0))))
    return ja.MortalityData(exposure * rates, np.full(61, exposure), AGES)


@pytest.mark.parametrize(
    "truth", [ja.Feller(0.001, 0.09, 0.003), ja.HullWhite(0.002, 2e-4, 0.09, 0.2, 0.004)]
)
@pytest.mark.slow
def test_parameters_are_recovered_and_sigma_is_covered_or_flagged(truth, key):
    datasets = [
        truth.replace(age=30).simulate(k, curve(truth, e))
        for e in (1e4, 1e9)
        for k in jax.random.split(key, 300)
    ]
    fits = ja.fit_batch(type(truth), datasets)
    assert np.all(fits.ok)
    assert set(fits.status[300:]) == {"converged"}
    for name, value in truth.parameters.items():
        assert np.mean(fits.model.parameters[name][300:]) == pytest.approx(float(value), rel=0.01)
    if isinstance(truth, ja.Feller):
        sigma = ja.propagate(lambda model: model.sigma, fits)
        held = (sigma.lower < truth.sigma) & (truth.sigma < sigma.upper)
        assert (
            np.mean(held | (fits.status == "on_boundary")) > 0.87
        )  # 2.5 standard errors below 0.9


@flagged
def test_least_squares_criteria(one_year):
    seen = np.exp(-np.cumsum(np.ravel(one_year.deaths / one_year.exposure)))

    def errors(p):
        return ja.OrnsteinUhlenbeck(p[0], p[1], 0.0).survival(np.arange(1.0, 62)) - seen

    best = least_squares(errors, [5e-4, 0.1], x_scale=[1e-4, 0.01], xtol=1e-14, ftol=1e-14).x
    model = ja.fit(ja.OrnsteinUhlenbeck, one_year, criterion="survival").model
    np.testing.assert_allclose([model.mu0, model.a, model.sigma], [*best, 0], rtol=1e-5)
    paths = ja.fit(
        ja.OrnsteinUhlenbeck,
        curve(ja.OrnsteinUhlenbeck(0.001, 0.09, 0), 1e5),
        criterion="paths",
        paths=8,
    )
    np.testing.assert_allclose(
        [paths.model.mu0, paths.model.a], [0.001, 12 * np.expm1(0.09 / 12)], rtol=1e-4
    )


@flagged
def test_the_filter_is_the_joint_normal_density(small):
    model = ja.HullWhiteTrend.start(small)
    t, row = np.arange(12.0), 3
    mu0, B, b, sigma = (float(getattr(model, name)[row]) for name in ("mu0", "B", "b", "sigma"))
    mean, exposure = mu0 * np.exp(B * t), np.asarray(small.exposure[row])
    covariance = (
        sigma**2 / (2 * b) * (np.exp(-b * abs(t - t[:, None])) - np.exp(-b * (t + t[:, None])))
    )
    law = multivariate_normal(
        mean * exposure, covariance * np.outer(exposure, exposure) + np.diag(mean * exposure)
    )
    assert model.log_likelihood(small)[row].sum() == pytest.approx(
        law.logpdf(small.deaths[row]), rel=1e-10
    )


@flagged
def test_over_time_sigma_is_separated_from_poisson_noise(key):
    data = ja.MortalityData(
        np.full((40, 60), 1e3), np.full((40, 60), 1e5), np.arange(40), np.arange(60)
    )
    truth = ja.FellerTrend.start(data).replace(
        mu0=np.full(40, 0.01), a=np.full(40, -0.01), sigma=np.full(40, 0.002)
    )
    model = ja.fit(ja.FellerTrend, truth.simulate(key, data)).model
    assert np.sqrt(np.mean(model.sigma**2)) == pytest.approx(0.002, rel=0.12)
    assert np.mean(model.a) == pytest.approx(-0.01, abs=0.002)
    assert model.correlation < 0.1


@flagged
@pytest.mark.slow
@pytest.mark.parametrize("model", [ja.OrnsteinUhlenbeck, ja.HullWhite, ja.HullWhiteTrend, ja.APC])
def test_nuts_agrees_with_the_fit(model, one_year, small, key):
    data = one_year if model in (ja.OrnsteinUhlenbeck, ja.HullWhite) else small
    if model is ja.HullWhite:
        # The Danish curve fits b = 0 and b = 1 alike, and short chains then agree only by luck.
        # A curve that starts well above its trend shows how fast it reverts.
        truth = ja.HullWhite(mu0=0.004, A=1e-4, B=0.1, b=0.2, sigma=0.0, age=30.0)
        data = truth.simulate(key, data.replace(exposure=20 * data.exposure))
    posterior = ja.sample(model, data, key=key, draws=400, chains=2, warmup=400)
    assert posterior.status == "converged"
    rate = ja.propagate(lambda m: m.rates(data)[-5, -1], posterior, level=0.99)
    assert rate.lower < ja.fit(model, data).model.rates(data)[-5, -1] < rate.upper


@pytest.mark.slow
@pytest.mark.parametrize("model", [ja.OrnsteinUhlenbeck, ja.Feller, ja.HullWhite])
def test_sweden_has_no_spikes(shared, model):
    """No year's parameters would fit another year better than that year's own."""
    path = shared / "data/mortality/sweden_hmd.csv"
    datasets = [
        ja.read_mortality(path, sex=sex, ages=(30, 100), years=(1985, 2020))
        for sex in ("female", "male")
    ]
    fits = ja.fit_batch(model, datasets)
    assert np.all(fits.ok)
    for member, data in enumerate(datasets):
        rates, deaths, exposure = map(
            np.asarray, (fits[member].model.rates(data), data.deaths, data.exposure)
        )
        level = deaths.sum(0)[:, None] / (exposure.T @ rates)
        crossed = deaths.T @ np.log(rates) + deaths.sum(0)[:, None] * np.log(level)
        assert np.all(np.diagonal(crossed) >= crossed.max(1) - 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{"a": (0, 1)}, {"sigma": (-1, 0.1)}])
def test_a_bound_that_is_not_active_changes_no_fit_near_a_sigma_of_zero(one_year, bounds):
    """In σ itself the likelihood is level at zero, whichever way the optimum lies."""
    truth = ja.OrnsteinUhlenbeck(mu0=4.4e-4, a=0.1, sigma=0.0, age=30)
    curves = [truth.simulate(jax.random.key(seed), one_year) for seed in range(8)]
    free = ja.fit_batch(ja.OrnsteinUhlenbeck, curves)
    bounded = ja.fit_batch(ja.OrnsteinUhlenbeck, curves, bounds=bounds)
    assert bounded.ok.all()
    assert 0 < np.count_nonzero(free.model.sigma) < len(curves)
    np.testing.assert_allclose(bounded.loglik, free.loglik, rtol=1e-9)
    most = float(free.model.sigma.max()) / 2
    held = ja.fit_batch(ja.OrnsteinUhlenbeck, curves, bounds={"sigma": (None, most)})
    np.testing.assert_allclose(held.model.sigma, np.minimum(free.model.sigma, most), rtol=1e-5)


@pytest.mark.slow
def test_a_life_table_ends_where_survival_turns_up():
    t = np.linspace(0, float(OU.turning_age()), 2001)
    assert OU.life_expectancy(0.0) == pytest.approx(trapezoid(OU.survival(t), t), abs=0.01)
    assert np.all(OU.life_table().q[73:] > 1 - 1e-12)
    noisy = OU.replace(sigma=2e-3, age=60.0)
    for model, age in ((noisy, 65.0), (OU, 71.0)):
        with pytest.warns(ja.FitWarning, match="turns up at age"):
            assert np.isnan(model.life_expectancy(age))
    with pytest.warns(ja.FitWarning, match="turns up at age 101"):
        table = noisy.life_table()
    assert table.survival[30] == pytest.approx(riccati(noisy, 30))
    assert np.isnan(table.q[42:]).all()

    def expectancies(sigma):
        return ja.OrnsteinUhlenbeck(0.01, 0.09, sigma).life_expectancy(np.array([0.0, 71.0]))

    with pytest.warns(ja.FitWarning, match="turns up"):
        both = expectancies(np.array([5e-4, 2e-3]))
    np.testing.assert_allclose(both, [[OU.life_expectancy(0.0), np.nan], [np.nan, np.nan]])
    slope = jax.grad(lambda a: OU.replace(a=a).life_expectancy(0.0))(0.09)
    up, down = (OU.replace(a=0.09 + step).life_expectancy(0.0) for step in (1e-6, -1e-6))
    assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


@pytest.mark.filterwarnings("error")
def test_paths_without_their_criterion_get_a_warning(one_year):
    with pytest.raises(ja.FitWarning, match="paths has no effect without criterion='paths'"):
        ja.fit(ja.OrnsteinUhlenbeck, one_year, paths=8)
