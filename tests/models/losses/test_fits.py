import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxact as ja

SIZE_FAMILIES = {
    "lognormal": ja.Lognormal,
    "lomax": ja.Lomax,
    "invgauss": ja.InverseGaussian,
    "gamma": ja.Gamma,
    "weibull": ja.Weibull,
}


@pytest.mark.slow
def test_every_reference_severity_fit_in_two_currency_units(reference, shared):
    amounts = np.asarray(
        ja.read_losses(shared / "data" / "losses" / "danish_fire.csv", "Loss").amounts
    )
    entries = reference("risk")["severity_fits"]
    for name in entries.keys() - {"definition"}:
        entry, family = entries[name], SIZE_FAMILIES[name.split("_")[0]]
        figures = jax.jit(
            lambda data, family=family: (
                fit := ja.fit(family, data),
                ja.propagate(lambda model: model.parameters, fit),
            )
        )
        for unit in (1.0, 1e6):
            fit, found = figures(
                ja.Losses(unit * amounts, truncation=unit if "trunc" in name else None)
            )
            assert fit.status == "converged"
            np.testing.assert_allclose(
                fit.loglik + len(amounts) * np.log(unit), entry["loglik"], rtol=1e-10
            )
            for parameter, value in entry["params"].items():
                factor = unit ** {
                    "scale": 1,
                    "mean": 1,
                    "rate": -1,
                    "shape": name == "invgauss",
                }.get(parameter, 0)
                expected = [
                    value * factor + np.log(unit) * (parameter == "meanlog"),
                    entry["se"][parameter] * factor,
                ]
                np.testing.assert_allclose(
                    [found.estimate[parameter], found.standard_error[parameter]],
                    expected,
                    rtol=1e-7,
                )


@pytest.mark.slow
def test_every_reference_count_fit_whose_data_is_here(reference, shared):
    folder = shared / "data" / "losses"
    years = np.loadtxt(folder / "danish_fire.csv", "U4", delimiter=",", skiprows=1, usecols=0)
    samples = {
        "mass_insurance": ja.read_counts(
            folder / "mass_insurance.csv", "Claims", exposure="Holders"
        ),
        "danish_annual": np.unique(years, return_counts=True)[1],
    }
    for name, data in samples.items():
        entry, fit, poisson = (
            reference("risk")["negbin_exposure_fits"][name],
            ja.fit(ja.NegativeBinomial, data),
            ja.fit(ja.Poisson, data),
        )
        found = ja.propagate(
            lambda model: {"alpha0": model.shape, "beta": model.shape / model.mean}, fit
        )
        for ours, theirs in (
            (found.estimate, entry["params"]),
            (found.standard_error, entry["se"]),
        ):
            np.testing.assert_allclose(list(ours.values()), list(theirs.values()), rtol=1e-7)
        np.testing.assert_allclose(
            [fit.loglik, poisson.loglik, poisson.model.mean],
            [entry[k] for k in ("loglik", "poisson_loglik", "poisson_rate")],
        )


@pytest.mark.slow
def test_truncated_and_censored_gamma_matches_a_direct_search(key):
    rng = np.random.default_rng(0)
    amounts, deductible = rng.gamma(2.5, 2.0, 900), rng.choice([0.0, 1.0, 3.0], 900)
    amounts, deductible = amounts[amounts > deductible], deductible[amounts > deductible]

    def loss(p):
        law = stats.gamma(p[0], scale=1 / p[1])
        return -np.sum(
            np.where(amounts >= 9, law.logsf(9), law.logpdf(amounts)) - law.logsf(deductible)
        )

    fit = ja.fit(ja.Gamma, ja.Losses(amounts, truncation=deductible, limit=9))
    best = optimize.minimize(
        loss, [2, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12}
    )
    table = fit.summary()
    np.testing.assert_allclose([*table["estimate"], -fit.loglik], [*best.x, best.fun], rtol=1e-6)
    steps = 1e-3 * np.eye(2)
    hessian = [
        [
            (
                loss(best.x + a + b)
                - loss(best.x + a - b)
                - loss(best.x - a + b)
                + loss(best.x - a - b)
            )
            / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(
        table["standard_error"], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3
    )

    fit = ja.fit(ja.Exponential, fit.data)
    redrawn = fit.model.simulate(key, fit.data).amounts
    assert np.all((redrawn > deductible) & (redrawn <= 9))
    np.testing.assert_allclose(
        ja.bootstrap(fit, key=key).draws.rate.mean(), fit.model.rate, rtol=0.005
    )


def test_ranking_finds_the_mixture_and_zeros_are_counted():
    rng = np.random.default_rng(1)
    with pytest.warns(ja.DataWarning, match="2 claim.* of zero"):
        data = ja.Losses(
            np.concatenate([[0, 0], rng.exponential(1, 3000), rng.exponential(30, 1000)])
        )
    table = ja.rank_families(data, [ja.Exponential, ja.ExponentialMixture])
    assert (list(table.index), data.zeros, len(data.amounts)) == (
        ["exponential-mixture", "exponential"],
        2,
        4000,
    )
    model = table["fit"].iloc[0].model
    np.testing.assert_allclose([*model.weights, *model.rates], [0.75, 0.25, 1, 1 / 30], rtol=0.08)
    np.testing.assert_allclose(
        table.loc["exponential", "aic"], 2 + 8000 * (np.log(data.amounts.mean()) + 1)
    )


def test_count_distributions_against_scipy(key):
    counts = np.array([0.0, 1, 7, 30])
    for shape in (0.3, 999.0, 1001.0, 1e6):
        expected = stats.nbinom(shape, shape / (shape + 6)).pmf(counts)
        np.testing.assert_allclose(
            jax.jit(lambda n: n.probability(counts))(ja.NegativeBinomial(6, shape)),
            expected,
            rtol=1e-8,
        )
    draws = np.asarray(
        jax.jit(lambda n: n.sample(key, 100_000))(ja.NegativeBinomial(3, 1).scaled(2))
    )
    np.testing.assert_allclose([draws.mean(), draws.var()], [6, 24], rtol=0.03)
    np.testing.assert_allclose(ja.Poisson.from_intensity(lambda t: 3 * t**2, 2.0).mean, 8)


def test_statuses():
    with pytest.warns(ja.FitWarning, match="Use the Poisson family"):
        assert ja.fit(ja.NegativeBinomial, [5, 5, 6, 5]).status == "on_boundary"
    with pytest.warns(ja.FitWarning, match="too few points"):
        assert ja.fit(ja.Lognormal, [3.0, 3.0, 3.0]).status == "not_identified"


LEVELS = (np.arange(300) + 0.5) / 300
LIGHT = stats.weibull_min.ppf(LEVELS, 2.0, scale=1000)
POWER = 1000 * np.exp(stats.gamma.ppf(LEVELS, 0.8, scale=0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "limit"),
    [
        (ja.Lomax, "exponential"),
        (ja.ExponentialMixture, "exponential"),
        (ja.Lomax, "pareto"),
        (ja.Loglogistic, "pareto"),
        (ja.Burr, "pareto"),
        (ja.Lognormal, "pareto"),
        (ja.Weibull, "pareto"),
    ],
)
def test_a_fit_at_a_limit_names_the_family_whose_likelihood_it_has(family, limit):
    if limit == "exponential":
        losses, best = ja.Losses(LIGHT), stats.expon.logpdf(LIGHT, scale=LIGHT.mean())
    else:
        losses = ja.Losses(POWER, truncation=1000.0)
        best = stats.pareto.logpdf(POWER, 1 / np.log(POWER / 1000).mean(), scale=1000)
    with pytest.warns(ja.FitWarning, match=f"means nothing. Fit the family {limit} in its place"):
        found = ja.fit(family, losses)
    assert found.loglik == pytest.approx(best.sum(), abs=0.5)


@pytest.mark.slow
def test_a_limit_is_told_from_a_maximum_and_from_a_users_bound():
    with pytest.warns(ja.FitWarning, match="limit at a shape of zero"):
        assert ja.fit(ja.Gamma, ja.Losses(POWER, truncation=1000.0)).status != "converged"
    for family, data in ((ja.Lomax, LIGHT), (ja.NegativeBinomial, [5, 5, 6, 5])):
        with pytest.warns(ja.FitWarning, match="a parameter is at the edge of its range"):
            ja.fit(family, data, bounds={"shape": (None, 5.0)})
