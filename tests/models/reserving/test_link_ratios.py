import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxact as ja
from jaxact.models.reserving.link_data import ObservedLinks, nearest_peers
from jaxact.models.reserving.link_ratios import LinkRatios
from jaxact.workflows.reserving import link_ratios
from jaxact.workflows.reserving.backtest import _place
from jaxact.workflows.reserving.sampled import checked

SHORT, LONG = [60, 25, 10, 3, 1.5, 0.5], [10, 20, 25, 20, 15, 10]
UPPER = np.add.outer(range(6), range(6)) < 6


def square(pattern, seed, shape=20.0):
    return np.cumsum(np.random.default_rng(seed).gamma(shape, np.array(pattern) / shape, (6, 6)), 1)


def development(cumulative, premium=None):
    return ObservedLinks(np.where(UPPER, cumulative, np.nan), 5 - np.arange(6), 1, premium)


def joint_normal(model, data):
    """The mean and covariance of all links and log ultimates, written out term by term."""
    origins, count = data.values.shape
    speeds = np.exp(-model.gamma * data.position)
    of_delta = np.pad(np.kron(speeds[:, None], np.eye(count)), [(0, 0), (0, 5)])
    of_links = np.hstack([of_delta, data.calendar.reshape(-1, 7)])
    level = data.level_terms * np.array([1] + 4 * [model.tau])
    design = np.vstack([of_links, np.pad(level, [(0, 0), (count, 7)])])
    variances = np.outer(1 / data.weights, model.scale * model.steps * data.usual_variances) + 1e-8
    noise = np.append(variances, 0.7 * model.tau**2 + data.slack)
    covariance = design @ np.linalg.inv(data.prior_precision) @ design.T + np.diag(noise)

    # What is seen: the links, and each log ultimate less the links to come.
    to_come = np.kron(np.eye(origins), np.ones(count)) * data.is_future.ravel()
    seen = np.vstack(
        [np.eye(len(noise))[np.flatnonzero(data.seen)], np.hstack([-to_come, np.eye(origins)])]
    )
    values = np.append(data.values[data.seen > 0], np.log(data.latest) - data.volumes)
    return design @ data.prior_mean, covariance, seen, values


def model_of(gamma, scale, tau, count=5):
    return LinkRatios(*map(np.asarray, (gamma, scale, np.linspace(0.7, 1.4, 8)[:count], tau)))


@pytest.fixture(scope="module")
def links():
    peers = [development(square(LONG, seed)).pattern for seed in range(1, 10)]
    return development(square(LONG, 0), np.linspace(90, 140, 6)), peers


def test_the_evidence_is_the_joint_normal_density_with_any_padding(links):
    own, peers = links

    def slowly(model):
        mean, covariance, seen, values = joint_normal(model, own.links(peers))
        return stats.multivariate_normal(seen @ mean, seen @ covariance @ seen.T).logpdf(values)

    first, second = (0.03, 0.05, 0.1), (-0.02, 0.2, 0.3)
    expected = slowly(model_of(*first)) - slowly(model_of(*second))
    evidence = jax.jit(lambda model, data: model.log_likelihood(data).sum())
    data = own.links(peers, (8, 8))
    found = evidence(model_of(*first, 8), data) - evidence(model_of(*second, 8), data)
    assert found == pytest.approx(expected, rel=1e-7)


def test_the_futures_have_the_conditional_normal_distribution(links, key):
    data, model = links[0].links(links[1]), model_of(0.03, 0.1, 0.15)
    mean, covariance, seen, values = joint_normal(model, data)
    gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T)
    mean, covariance = mean + gain @ (values - seen @ mean), covariance - gain @ seen @ covariance
    payments = jax.jit(LinkRatios.futures, static_argnums=3)(model, key, data, 20_000)
    log_ultimates = np.log(data.latest + np.sum(np.asarray(payments), 2)) - data.volumes
    np.testing.assert_allclose(log_ultimates.mean(0), mean[-6:], atol=0.003)
    np.testing.assert_allclose(np.cov(log_ultimates.T), covariance[-6:, -6:], rtol=0.05, atol=2e-4)


def test_peers_are_the_like_triangles_of_the_same_valuation():
    patterns = [development(square(kind, n)).pattern for kind in (SHORT, LONG) for n in range(41)]
    peers = nearest_peers(patterns, 1)
    assert {id(peer) for peer in peers[0]} == {id(other) for other in patterns[1:41]}
    assert not any(nearest_peers(patterns[:8], 1))

    def triangle(seed, first):
        cumulative = np.where(UPPER, square(LONG, seed), np.nan)
        return ja.Triangle(cumulative=cumulative, origins=range(first, first + 6))

    triangles = {str(seed): triangle(seed, 2000 + (seed == 0)) for seed in range(10)}
    parts = {name: checked(own, None) for name, own in triangles.items()}
    for pool, expected in ((True, [0] + [8] * 9), (False, [0] * 10)):
        assert [own.peers for own in link_ratios.datasets(triangles, parts, True, pool)] == expected


def test_the_ranked_probability_score_is_the_integral_of_its_definition(taylor_ashe):
    mack, outcome = ja.chain_ladder(taylor_ashe), 21e6
    paid = float(np.sum(taylor_ashe.latest))
    mean = paid + float(mack.reserve)
    sd = np.sqrt(np.log1p((float(mack.standard_error) / mean) ** 2))
    law = stats.lognorm(sd, -paid, mean * np.exp(-(sd**2) / 2))
    below, _ = integrate.quad(lambda x: law.cdf(x) ** 2, 0, outcome)
    above, _ = integrate.quad(lambda x: law.sf(x) ** 2, outcome, 5e7)
    assert _place(mack, outcome) == pytest.approx((law.cdf(outcome), below + above), rel=1e-6)
    draws = law.ppf((np.arange(5000) + 0.5) / 5000)[:, None]
    drawn = ja.Reserve("", taylor_ashe, mack.status_code, mack.future, mack.errors, draws, {})
    assert _place(drawn, outcome) == pytest.approx((law.cdf(outcome), below + above), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning", "ignore::jaxact.DataWarning")
def test_pooling_helps_noisy_triangles_and_spares_an_unlike_one(key):
    squares = {str(n): ja.Triangle(cumulative=square(SHORT, n, 3.0)) for n in range(40)}
    squares["long"] = ja.Triangle(cumulative=square(LONG, 0, 50.0))
    pooled, alone = (
        ja.reserve_backtest(squares, key=key, draws=100, pool=pool) for pool in (True, False)
    )
    assert pooled.typical_crps < 0.97 * alone.typical_crps
    assert pooled.coverage >= 0.85
    assert list(pooled.peers[-2:]) == [40, 0]
    assert pooled.reserves[-1] == pytest.approx(pooled.outcomes[-1], rel=0.2)

    # An old origin that has paid nothing has little left to pay, and the unit does not matter.
    empty = np.where(UPPER, square(SHORT, 0), np.nan) * (np.arange(6) != 1)[:, None]
    both = {str(unit): ja.Triangle(cumulative=unit * empty) for unit in (1.0, 1e6)}
    small, large = ja.bayes_reserve(both, key=key, draws=100).values()
    assert 0 < small.by_origin[1] < 2
    assert large.reserve / 1e6 == pytest.approx(float(small.reserve), rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxact.DataWarning")
def test_a_volume_that_changes_or_a_premium_that_is_wrong_spoils_no_reserve(key):
    steady, flat = square(LONG, 0, 200.0), np.full(6, 120.0)
    last = np.arange(6) == 5
    cases = {
        "jump": (np.where(last, 5, 1), None),
        "growth": (1.4 ** np.arange(6), None),
        "wrong unit": (np.ones(6), np.where(last, 0.12, flat)),
        "no premium, yet paid": (np.ones(6), ~last * flat),
        "run-off": (~last, ~last * flat),
    }
    for name, (volumes, premium) in cases.items():
        cumulative = volumes[:, None] * steady
        triangle = ja.Triangle(cumulative=np.where(UPPER, cumulative, np.nan))
        given = None if premium is None else {name: premium}
        found = ja.bayes_reserve({name: triangle}, key=key, premium=given, draws=100)[name]
        own = np.asarray(ja.chain_ladder(triangle).by_origin)
        assert float(found.reserve) == pytest.approx(own.sum(), rel=0.1), name
        assert float(found.by_origin[-1]) == pytest.approx(own[-1], rel=0.15), name


def test_a_reserve_that_rests_on_the_other_origins_is_named():
    cumulative = np.where(UPPER, square(LONG, 0), np.nan)
    triangle = ja.Triangle(cumulative=cumulative, origins=range(2000, 2006))
    own, data = np.array(ja.chain_ladder(triangle).by_origin), development(cumulative).links([])
    link_ratios._warn_of_the_level(triangle, data, own)
    with pytest.warns(ja.DataWarning, match="origin 2005 gets an ultimate .* Give premiums"):
        link_ratios._warn_of_the_level(triangle, data, own * np.append(np.ones(5), 0.5))
    cumulative[5, 0] = 0
    with pytest.warns(ja.DataWarning, match="nothing is paid for origin 2005"):
        link_ratios._warn_of_the_level(triangle, development(cumulative).links([]), own)
