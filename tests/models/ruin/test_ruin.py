import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxact as ja


def exponential(loading):
    return ja.RiskProcess(ja.Exponential(1.0), loading=loading)


def assert_agree(simulated, exact):
    np.testing.assert_array_less(abs(simulated.probability - exact), 4 * simulated.error)


@pytest.mark.slow
def test_every_reference_value(reference):
    values = reference("risk")
    light = {
        "exp": ja.Exponential(1),
        "mixexp": ja.ExponentialMixture([0.5, 0.5], [3, 7]),
        "mixexp_b": ja.ExponentialMixture([0.9, 0.1], [2, 0.2]),
        "erlang": ja.Gamma(3, 3),
        "gamma": ja.Gamma(1.3, 0.383),
        "invgauss": ja.InverseGaussian(3.385, 3.994),
    }
    for name, severity in light.items():
        entry = values["ruin_light"][name]
        process = ja.RiskProcess(severity, entry["lam"], premium_rate=entry["c"])
        np.testing.assert_allclose(process.adjustment_coefficient, entry["R"], rtol=1e-10)
        for method in (None, "numerical") if "psi" in entry else ():
            np.testing.assert_allclose(
                ja.ruin(process, values["ruin_light"]["u"], method=method).probability,
                entry["psi"],
                rtol=1e-8,
            )
    for row in values["ruin_heavy"]["rows"]:
        process = ja.RiskProcess(
            {"lomax": ja.Lomax, "lognormal": ja.Lognormal}[row["dist"]](*row["params"]),
            loading=row["theta"],
        )
        np.testing.assert_allclose(ja.ruin(process, row["u"]).probability, row["psi"], rtol=1e-6)
        assert np.isnan(process.adjustment_coefficient)
    for row in values["ruin_finite"]["rows"]:
        process = ja.RiskProcess(
            ja.Exponential(row["claim_rate"]), row["lam"], premium_rate=row["c"]
        )
        np.testing.assert_allclose(
            ja.ruin(process, row["u"], horizon=row["T"]).probability, row["psi"], rtol=1e-6
        )


def test_claims_of_size_one():
    process = ja.RiskProcess(ja.Fixed(1), premium_rate=2)
    np.testing.assert_allclose(process.adjustment_coefficient, 1.2564312, atol=5e-8)
    closed, numerical = (
        ja.ruin(process, [0, 1, 2, 5, 9.9, 30], method=method).probability
        for method in ("closed-form", "numerical")
    )
    np.testing.assert_allclose(closed[:4], [0.5, 0.17563936, 0.05303940, 0.00123573], atol=5e-9)
    np.testing.assert_allclose(numerical, closed, rtol=1e-6)
    # With a premium of 1.5 a date, ruin needs two claims by the first date or four by the second.
    counts = stats.poisson(0.75)
    survives = counts.pmf(0) * counts.cdf(3) + counts.pmf(1) * counts.cdf(2)
    np.testing.assert_allclose(
        ja.ruin(process, 0, horizon=1.5, dates=2).probability, 1 - survives, rtol=1e-7
    )


def test_mixtures_lie_below_lundberg_and_tend_to_cramer():
    rng = np.random.default_rng(0)
    for _ in range(10):
        process = ja.RiskProcess(
            ja.ExponentialMixture(rng.dirichlet([1, 1]), rng.lognormal(0, 1, 2)),
            rng.uniform(1, 9),
            loading=rng.uniform(0.01, 2),
        )
        capital = np.array([0, 0.1, 1, 5, 30]) / process.adjustment_coefficient
        closed, numerical = (
            ja.ruin(process, capital, method=method).probability for method in (None, "numerical")
        )
        np.testing.assert_allclose(numerical, closed, rtol=1e-6)
        np.testing.assert_allclose(
            [closed[0], closed[-1]],
            [1 / (1 + process.loading), process.cramer_approximation(capital)[-1]],
            rtol=1e-6,
        )
        assert np.all(closed < process.lundberg_bound(capital))


def test_finite_time_ruin_matches_the_trigonometric_integral():
    capital, horizon, load = 3.3, 7.7, 1 / 1.15

    def term(angle):
        root, time = np.sqrt(load), horizon / load
        size = load * np.exp(
            2 * root * time * np.cos(angle)
            - (1 + load) * time
            + capital * (root * np.cos(angle) - 1)
        )
        phase = capital * root * np.sin(angle)
        return (
            size
            * (np.cos(phase) - np.cos(phase + 2 * angle))
            / (1 + load - 2 * root * np.cos(angle))
        )

    expected = load * np.exp(-(1 - load) * capital) - integrate.quad(term, 0, np.pi)[0] / np.pi
    np.testing.assert_allclose(
        ja.ruin(exponential(0.15), capital, horizon=horizon).probability, expected, rtol=1e-6
    )


def test_inverting_for_capital_loading_and_retention():
    capitals = [ja.required_capital(exponential(loading), 0.005) for loading in (1, 0.5, 0.1, 0.01)]
    np.testing.assert_allclose(capitals, [9.2103, 14.6786, 57.2331, 534.1251], atol=5e-5)
    assert ja.required_capital(exponential(1.0), 0.6) == 0
    np.testing.assert_allclose(
        ja.required_loading(exponential(1.0), 0.005, capitals[2]), 0.1, rtol=1e-9
    )
    process = ja.RiskProcess(ja.Lomax(2.5, 1.5), loading=0.2)
    retention = ja.required_retention(process, 0.005, 40, reinsurance_loading=0.4)
    at, above = (
        ja.ruin(process.reinsured(factor * retention, 0.4), 40).probability for factor in (1, 1.05)
    )
    np.testing.assert_allclose(at, 0.005, rtol=1e-6)
    assert above > at
    assert ja.required_retention(process, 0.5, 40, reinsurance_loading=0.4) == np.inf
    with pytest.raises(ja.InputError, match="no retention meets"):
        ja.required_retention(process, 0.005, 3, reinsurance_loading=0.4)


def test_a_required_capital_on_too_coarse_a_grid_is_flagged():
    process = ja.RiskProcess(ja.Exponential(1.0), 1000.0, loading=0.05)
    with pytest.warns(ja.FitWarning, match="too coarse"):
        ja.required_capital(process, 0.005, horizon=1.0, nodes=256)


@pytest.mark.parametrize(
    "meaning",
    [
        pytest.param({}, marks=pytest.mark.slow),
        pytest.param({"horizon": 8.0, "nodes": 1024}, marks=pytest.mark.slow),
        {"horizon": 8.0, "dates": 4, "nodes": 4096},
    ],
    ids=str,
)
def test_gradients_match_finite_differences(meaning):
    @jax.jit
    def figures(p):
        process = ja.RiskProcess(ja.Lomax(p[0], p[1]).limited(p[2]), loading=p[3])
        capital = [] if meaning else [ja.required_capital(process, 0.01)]
        return jnp.stack([ja.ruin(process, 9.0, **meaning).probability, *capital])

    p = np.array([2.0, 1.5, 6.3, 0.2])
    differences = [
        (figures(p + step) - figures(p - step)) / (2 * step.sum()) for step in np.diag(2e-3 * p)
    ]
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(figures))(p).T, differences, rtol=1e-3 if meaning else 1e-4
    )


@pytest.mark.slow
def test_simulation_agrees_for_each_meaning(key):
    process, found = ja.RiskProcess(ja.Lomax(2.5, 1.5), 2.0, loading=0.1), []
    for dates in (1, 5, None):
        found.append(ja.ruin(process, [0.0, 4.0], horizon=5, dates=dates).probability)
        paths = ja.simulate_ruin(
            process, [0.0, 4.0], key=key, horizon=5, dates=dates, paths=100_000
        )
        assert_agree(paths, found[-1])
        assert np.nanmax(paths.time) <= 5
    assert np.all(np.diff(found, axis=0) > 0)
    assert_agree(
        ja.simulate_ruin(process, [5.0, 300.0], key=key), ja.ruin(process, [5.0, 300.0]).probability
    )


@pytest.mark.slow
def test_tilted_paths_over_sets_of_parameters(key):
    loadings, capitals = np.array([1.0, 0.1]), np.array([9.21034037, 57.23307906])
    paths = jax.jit(
        jax.vmap(lambda loading, u: ja.simulate_ruin(exponential(loading), u, key=key, paths=4000))
    )(loadings, capitals)
    assert_agree(paths, 0.005)
    assert paths.error[1] < 0.002 * 0.005
    # Given ruin, the deficit is exponential with mean 1, and the mean time is (1 + u/(1 + θ))/θ.
    np.testing.assert_allclose(np.average(paths.deficit, 1, paths.weight), 1, rtol=0.05)
    np.testing.assert_allclose(
        np.average(paths.time, 1, paths.weight),
        (1 + capitals / (1 + loadings)) / loadings,
        rtol=0.05,
    )
    limited = ja.RiskProcess(ja.Lomax(1.2, 1).limited(10.0), loading=0.3)
    assert_agree(ja.simulate_ruin(limited, 60.0, key=key), ja.ruin(limited, 60.0).probability)


def test_negative_claims_and_a_negative_premium(key):
    """Annuities: the surplus falls steadily and deaths release reserve, so ultimate ruin is exactly
    exp(-Ru).
    """
    process = ja.RiskProcess(ja.Empirical([-2.0, -3.0]), premium_rate=-2.1)
    np.testing.assert_allclose(
        ja.simulate_ruin(process, 6.0, key=key, paths=100).probability,
        process.lundberg_bound(6.0),
        rtol=1e-9,
    )
    simulated = ja.simulate_ruin(process, 3.05, key=key, horizon=6, dates=3, paths=100_000)
    assert_agree(simulated, ja.ruin(process, 3.05, horizon=6, dates=3).probability)


def test_cumulants_and_characteristic_function_of_the_surplus():
    process, tau = exponential(0.2), np.array([0.1, -0.7])
    np.testing.assert_allclose(process.cumulants(5.0, 3.0), [5.6, 6, -18, 72])
    expected = np.exp(1j * tau * 8.6 + 3 * (1 / (1 + 1j * tau) - 1))
    np.testing.assert_allclose(process.characteristic_function(tau, 5.0, 3.0), expected, rtol=1e-5)


def test_certain_ruin_and_bad_input():
    with pytest.warns(ja.FitWarning, match="ruin is certain"):
        assert ja.ruin(exponential(0.0), 1e6).probability == 1
    with pytest.raises(ja.InputError, match="mean claim is infinite"):
        ja.RiskProcess(ja.Lomax(0.9, 1), loading=0.1)
    for options, cause in (
        ({"capital": -1}, "capital"),
        ({"dates": 4}, "needs a horizon"),
        ({"horizon": 1, "nodes": 2**16}, "limit"),
    ):
        with pytest.raises(ja.InputError, match=cause):
            ja.ruin(exponential(0.1), **{"capital": 1} | options)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_manuals_path_from_the_danish_fire_losses_to_a_posterior_interval(shared, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "risk.md").read_text(encoding="utf-8")
    code, names = re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0], {}
    monkeypatch.chdir(shared / "data" / "losses")
    exec(code, names)
    point = names["probability"](ja.Lomax(1.6357886394970598, 0.5244654775508125))
    assert len(code.splitlines()) <= 10
    assert 0 < names["result"].lower < point < names["result"].upper < 1
    np.testing.assert_allclose(names["result"].estimate, point, rtol=0.1)
