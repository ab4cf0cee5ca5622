"""Treaties, against gemact, closed forms and years that are settled claim by claim in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxact as ja
from jaxact.models.losses import readings
from jaxact.report.losses.treaties import risk_in_words
from jaxact.workflows.losses import grids, term_search

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
YEARS = 1_000_000
LEVELS = np.array([0.6, 0.99])


def fire(shape=0.3, count=4.0):
    return ja.AggregateClaims(ja.Poisson(count), ja.GeneralisedPareto(shape, 7.0, 10.0))


@functools.cache
def fire_claims():
    random = np.random.default_rng(0)
    counts = random.poisson(4.0, YEARS)
    sizes = stats.genpareto.rvs(0.3, 10, 7, counts.sum(), random_state=random)
    return np.repeat(np.arange(YEARS), counts), sizes


def settled(terms, year, sizes):
    """Each year's gross claims, and what each treaty pays."""

    def totals(amounts):
        return np.bincount(year, amounts, YEARS)

    left, net, subject, ceded = sizes, totals(sizes), sizes, []
    for one in terms:
        limit, share = one.get("limit", np.inf), one.get("share", 1.0)
        subject = subject if one.get("tower") else left
        part = np.clip(subject - one.get("attachment", 0.0), 0, limit)
        total = totals(part) if {"attachment", "limit"} & one.keys() else net
        cover = one.get("aggregate_limit", np.inf)
        if "reinstatements" in one:
            cover = limit * (len(one["reinstatements"]) + 1)
        ceded.append(share * np.clip(total - one.get("aggregate_deductible", 0.0), 0, cover))
        left, net = left - share * part, net - ceded[-1]
    return totals(sizes), np.array(ceded)


def assert_agrees(found, gross, ceded, at):
    np.testing.assert_array_less(
        abs(found.price.expected_ceded - ceded.mean(1)),
        4.5 * (ceded.std(1) / YEARS**0.5 + found.price.errors["expected_ceded"]),
    )
    for side, totals in (("gross", gross), ("ceded", ceded.sum(0)), ("net", gross - ceded.sum(0))):
        result = getattr(found, side)
        noise = 4.5 * (1 / YEARS + (result.method == "simulation") / 100_000) ** 0.5
        assert abs(found.mean[side] - totals.mean()) < noise * totals.std()
        np.testing.assert_allclose(found.sd[side], totals.std(), rtol=0.05)
        for x, cdf, premium in zip(at, result.cdf, result.stop_loss, strict=True):
            is_within, excess = totals <= x + 1e-9, np.maximum(totals - x, 0)
            assert abs(cdf - is_within.mean()) <= noise * is_within.std() + 1e-6, side
            assert abs(premium - excess.mean()) <= noise * excess.std() + 1e-6, side
        for level, var, tvar in zip(LEVELS, result.var, result.tvar, strict=True):
            margin = noise * np.sqrt(level * (1 - level))
            low, middle, high = np.quantile(totals, [level - margin, level, level + margin])
            assert low * (1 - 5e-4) - 1e-9 <= var <= high * (1 + 5e-4) + 1e-9, side
            beyond = np.maximum(totals - middle, 0) / (1 - level)
            assert abs(tvar - middle - beyond.mean()) <= noise * beyond.std() + 1e-4 * tvar, side


LAYER = {"attachment": 20.0, "limit": 15.0}
STOP_LOSS = {"aggregate_deductible": 70.0, "aggregate_limit": 40.0, "share": 0.9}
TOWER = {"attachment": 35.0, "limit": 30.0, "tower": True}
PROGRAMMES = {
    "reinstated": ([{**LAYER, "reinstatements": [1.0]}], "fft", "fft"),
    "quota share and deductible": (
        [{"share": 0.2}, {"attachment": 12.0, "aggregate_deductible": 8.0, "share": 0.8}],
        "fft",
        "fft",
    ),
    "tower and inuring": ([LAYER, TOWER, {"attachment": 15.0, "tower": False}], "fft", "fft"),
    "quota share and stop-loss": ([{"share": 0.25}, STOP_LOSS], "fft", "fft"),
    "layer and stop-loss": (
        [{**LAYER, "reinstatements": [1.0]}, {"share": 0.1}, STOP_LOSS],
        "simulation",
        "fft",
    ),
    "reinstated tower": (
        [{**LAYER, "reinstatements": [1.0]}, {**TOWER, "reinstatements": []}, STOP_LOSS],
        "simulation",
        "simulation",
    ),
}


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[slow] + [exhaustive] * ("quota" in name)) for name in PROGRAMMES],
)
def test_a_programme_agrees_with_claim_by_claim_simulation(name, key):
    terms, of_ceded, of_net = PROGRAMMES[name]
    at = [0.0, 15.0, 70.0]
    found = ja.reinsure(fire(), [ja.Treaty(**one) for one in terms], at=at, levels=LEVELS, key=key)
    assert (found.ceded.method, found.net.method) == (of_ceded, of_net)
    assert_agrees(found, *settled(terms, *fire_claims()), at)


@slow
@pytest.mark.usefixtures("optimised")
def test_a_net_var_at_zero_and_on_the_attachment_and_a_layer_out_of_reach():
    """The programs are those of the programme "reinstated"."""
    treaty, at = ja.Treaty(20.0, 200.0, reinstatements=[1.0]), [0.0, 15.0, 1e7]
    claims = fire(count=0.01)
    found = ja.reinsure(claims, treaty, at=at, levels=[0.9, 0.999])
    assert found.net.var[0] == 0
    assert abs(found.net.var[1] - 20) <= found.net.errors["var"][1] < 0.005
    np.testing.assert_allclose(found.net.tvar[0], 10 * found.mean["net"], rtol=1e-5)
    one_small = 0.01 * stats.genpareto.cdf(15, 0.3, 10, 7)
    np.testing.assert_allclose(
        found.net.cdf, np.exp(-0.01) * np.array([1, 1 + one_small, np.exp(0.01)]), atol=1e-7
    )
    bounded = ja.reinsure(fire(shape=-0.9), treaty, at=at, levels=LEVELS)
    np.testing.assert_allclose([bounded.sd["ceded"], *bounded.ceded.tvar], 0, atol=1e-9)
    np.testing.assert_allclose(bounded.net.var, bounded.gross.var, rtol=1e-5)


def test_a_simulated_programme_is_the_same_years_settled_in_numpy(key):
    terms, at = PROGRAMMES["reinstated tower"][0], [15.0]
    treaties = [ja.Treaty(**one) for one in terms]
    found = ja.reinsure(fire(), treaties, at=at, levels=LEVELS, key=key, method="simulation")
    assert_agrees(found, *settled(terms, *fire_claims()), at)
    assert len(found.to_frame()) == 3 * 8
    with pytest.raises(ja.InputError, match="needs a key"):
        ja.price_treaty(fire(), treaties)


@pytest.mark.parametrize(
    ("attachment", "limit", "deductible", "rates", "premium"),
    [
        (20.0, 30.0, 0.0, [1.0, 0.5], 21.024121830),
        (50.0, 50.0, 10.0, [1.0], 10.310069628),
        (200.0, 300.0, 0.0, [0.8], 5.403151946),
    ],
)
def test_premiums_are_gemacts(attachment, limit, deductible, rates, premium):
    """From gemact 1.3.0 with 2^16 nodes, by experiments/benchmarks/treaties_gemact.py."""
    claims = ja.AggregateClaims(ja.Poisson(9.9), ja.GeneralisedPareto(0.497, 6.975, 10.0))
    treaty = ja.Treaty(attachment, limit, aggregate_deductible=deductible, reinstatements=rates)
    np.testing.assert_allclose(ja.price_treaty(claims, treaty).premium, premium, rtol=1e-7)


@slow
def test_prices_in_closed_form():
    """Every claim is a total loss to the layer, so the count alone decides."""
    n = np.arange(200)
    p = stats.nbinom.pmf(n, 2, 2 / 3.5)
    claims = ja.AggregateClaims(ja.NegativeBinomial(1.5, 2.0), ja.Pareto(0.8, 30.0))
    treaty = ja.Treaty(10, 20, aggregate_deductible=30, reinstatements=[1.2, 0.5], share=0.4)
    used = [p @ np.clip(n - 1.5 - k, 0, 1) for k in range(3)]
    found = ja.price_treaty(claims, treaty)
    np.testing.assert_allclose(found.expected_ceded, 8 * sum(used), rtol=1e-8)
    np.testing.assert_allclose(found.premium * (1 + 1.2 * used[0] + 0.5 * used[1]), 8 * sum(used))
    assert found.expected_net == np.inf
    unreachable = ja.price_treaty(fire(), ja.Treaty(20, 15, aggregate_limit=1e12)).expected_ceded
    np.testing.assert_allclose(unreachable, 4 * fire().groups[0][1].layer(20, 15).mean, rtol=1e-9)
    large = ja.AggregateClaims(ja.Poisson(1e5), ja.Exponential(1.0))
    counts = np.arange(97_000, 103_000)
    excess = counts * stats.gamma.sf(100_500, counts + 1) - 100_500 * stats.gamma.sf(
        100_500, counts
    )
    stop_loss = ja.price_treaty(large, ja.Treaty(aggregate_deductible=100_500)).premium
    np.testing.assert_allclose(stop_loss, stats.poisson.pmf(counts, 1e5) @ excess, rtol=1e-5)


@slow
@exhaustive
@pytest.mark.usefixtures("optimised")
def test_a_rare_catastrophe_beside_many_small_claims():
    """The gross claims are a normal's within rounding, and one or two events of 500 each."""
    small = ja.AggregateClaims(ja.Poisson(2e4), ja.Gamma(4.0, 4.0))
    claims = small + ja.AggregateClaims(ja.Poisson(0.3), ja.Fixed(5000.0))
    found = ja.reinsure(claims, ja.Treaty(500.0, 4500.0, reinstatements=[]), levels=LEVELS)
    counts, events = np.arange(19_000, 21_000), np.arange(8)

    def cdf(x):
        kept = 500 * events + 4500 * np.maximum(events - 1, 0)
        given = stats.gamma.cdf(x - kept[:, None], 4 * counts, scale=0.25)
        return stats.poisson.pmf(events, 0.3) @ given @ stats.poisson.pmf(counts, 2e4)

    np.testing.assert_allclose([cdf(var) for var in found.net.var], LEVELS, atol=2e-5)


@slow
@pytest.mark.usefixtures("optimised")
def test_the_optimiser_finds_the_terms_of_a_search_by_hand():
    def tvar_and_cost(attachment, share):
        treaty = ja.Treaty(attachment, 200.0, share=share)
        net = ja.reinsure(fire(), treaty, levels=0.99)
        return float(net.net.tvar), 0.4 * float(net.price.expected_ceded)

    bounds = {"attachment": (12, 80), "share": (0.5, 1)}
    options = {"bounds": bounds, "loading": 0.4, "measure": "tvar", "level": 0.99}
    best = ja.optimise_programme(fire(), ja.Treaty(20.0, 200.0), 220.0, **options)
    (treaty,) = best.treaties
    assert (best.status, best.binding) == ("converged", True)
    assert 219.9 < best.risk <= 220
    np.testing.assert_allclose(
        tvar_and_cost(treaty.attachment, treaty.share), [best.risk, best.cost]
    )
    others = [tvar_and_cost(a, s) for a in (20.0, 30.0, 40.0, 50.0) for s in (0.7, 0.85, 1.0)]
    assert best.cost < min(cost for tvar, cost in others if tvar <= 220)
    with pytest.raises(ja.FitError, match="no programme meets the limit"):
        ja.optimise_programme(fire(), ja.Treaty(20.0, 200.0), 50.0, **options)


@slow
def test_a_simulated_programme_has_the_gradient_of_its_differences(key):
    def figures(terms):
        tower = [
            ja.Treaty(terms[0], 15.0, reinstatements=[1.0]),
            ja.Treaty(40.0, terms[1], reinstatements=[], share=terms[2], tower=True),
        ]
        net = ja.reinsure(fire(), tower, levels=0.99, key=key, method="simulation").net
        return jnp.stack([net.var, net.tvar])

    point, steps = np.array([20.0, 30.0, 0.8]), 1e-5 * np.eye(3)
    slopes = np.transpose([(figures(point + h) - figures(point - h)) / 2e-5 for h in steps])
    np.testing.assert_allclose(jax.jacrev(figures)(point), slopes, rtol=2e-3)


def test_a_layer_after_another_is_doubted_unless_its_place_is_said():
    with pytest.warns(ja.DataWarning, match="give it tower = true"):
        ja.Line(*fire().groups[0], treaties=[ja.Treaty(10, 10), ja.Treaty(20, 20)])
    downwards = ja.Line(*fire().groups[0], treaties=[ja.Treaty(20, 20), ja.Treaty(10, 10)])
    assert len(downwards.treaties) == 2


def priced(*treaties, claims=None):
    return ja.price_treaty(claims or fire(), list(treaties))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: ja.Treaty(1, 2, reinstatements=[1, -0.5]),
            "not be negative, but number 2 is -0.5",
        ),
        (lambda: ja.Treaty(1, reinstatements=[1]), "need the limit"),
        (lambda: ja.Treaty(1, 2, reinstatements=2), "a list of"),
        (lambda: ja.Treaty(1, 2, reinstatements=[1], aggregate_limit=5), "2 times the limit"),
        (lambda: ja.Treaty(share=30), "share of Treaty must be from 0 to 1"),
        (lambda: ja.Treaty(-1), "attachment"),
        (lambda: priced(ja.Treaty(aggregate_limit=9), ja.Treaty(5)), "Put the stop-loss after"),
        (lambda: priced(ja.Treaty(10, 10), ja.Treaty(15, 9, tower=True)), "200% of a claim"),
        (lambda: priced(ja.Treaty(15, 9, tower=True)), "no layer comes just before"),
        (
            lambda: priced(ja.Treaty(1), claims=ja.AggregateClaims(ja.Poisson(1), ja.Fixed(-1.0))),
            "negative claims",
        ),
    ],
)
def test_bad_terms(make, cause):
    with pytest.raises(ja.InputError, match=cause):
        make()


@slow
def test_a_simulated_standard_deviation_has_the_error_that_its_cumulants_give():
    """The variance of a sample's variance is (κ4 + 2 κ2²)/n, and here κj = 4 j!."""
    claims = ja.AggregateClaims(ja.Poisson(4.0), ja.Exponential(1.0))
    found = ja.reinsure(claims, ja.Treaty(share=0.25), method="simulation", key=0)
    error = np.sqrt((96 + 2 * 8**2) / 100_000) / (2 * np.sqrt(8))
    expected = {"gross": error, "ceded": 0.25 * error, "net": 0.75 * error}
    assert found.sd_error == pytest.approx(expected, rel=0.05)
    rows = found.to_frame().query("figure == 'sd'")
    assert list(rows.error) == pytest.approx(list(expected.values()), rel=0.05)


def gamma_book(shape):
    """Poisson(100) claims of mean 100; their stop-loss premium, survival and VaR at 99.5%."""
    counts, scale = np.arange(1, 400), 100 / shape
    weights = stats.poisson.pmf(counts, 100)

    def survival(x):
        return weights @ stats.gamma.sf(x, shape * counts, scale=scale)

    def premium(x):
        above = 100 * counts * stats.gamma.sf(x, shape * counts + 1, scale=scale)
        return weights @ above - x * survival(x)

    size = ja.Exponential(0.01) if shape == 1 else ja.Gamma(shape, 1 / scale)
    claims = ja.AggregateClaims(ja.Poisson(100.0), size)
    return claims, premium, survival, optimize.brentq(lambda x: survival(x) - 0.005, 1e4, 3e4)


@slow
@pytest.mark.usefixtures("optimised")
def test_a_stop_loss_that_needs_a_fine_lattice_is_the_gamma_series():
    for shape in (0.5, 2.0):
        claims, premium, *_ = gamma_book(shape)
        found = ja.price_treaty(claims, ja.Treaty(aggregate_deductible=12_000.0))
        np.testing.assert_allclose(found.premium, premium(12_000), rtol=1e-5)


@slow
@pytest.mark.usefixtures("optimised")
def test_a_fine_lattice_at_next_to_no_amount_does_not_overflow():
    """The total is above such an amount unless there is no claim."""
    plan, amounts = readings.Plan("fft", 2**17), np.array([0.0, 1e-9, 1e-6])
    limited_means = jax.jit(lambda claims, x: readings.limited_means(claims, plan, x, False))
    for count in (2.0, 100.0):
        claims = ja.AggregateClaims(ja.Poisson(count), ja.Gamma(2.0, 0.02))
        found = [limited_means(claims, x)[0] for x in amounts]
        np.testing.assert_allclose(found, -np.expm1(-count) * amounts, rtol=1e-3)


def cheapest_stop_loss(claims, limit, deductibles, limits, **options):
    treaty = ja.Treaty(aggregate_deductible=11_000.0, aggregate_limit=4000.0)
    bounds = {"aggregate_deductible": deductibles, "aggregate_limit": limits}
    return ja.optimise_programme(claims, treaty, limit, bounds=bounds, loading=0.4, **options)


@slow
@pytest.mark.usefixtures("optimised")
def test_the_cheapest_stop_loss_covers_from_the_limit_to_the_gross_var():
    claims, premium, _, var = gamma_book(1.0)
    for limit, *bounds in ((12_000, (8000, 20_000), (100, 10_000)), (13_000, (0, 1e5), (1, 1e6))):
        best = cheapest_stop_loss(claims, limit, *bounds)
        (treaty,) = best.treaties
        assert (best.status, len(best)) == ("converged", 6)
        assert risk_in_words(best).startswith("a net VaR at 99.5% of")
        assert best.risk <= limit
        found = [treaty.aggregate_deductible, treaty.aggregate_limit, best.cost]
        expected = [limit, var - limit, 0.4 * (premium(limit) - premium(var))]
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@slow
@pytest.mark.usefixtures("optimised")
def test_the_cheapest_stop_loss_under_a_tvar_covers_all_above_the_limit():
    claims, premium, *_ = gamma_book(1.0)
    best = cheapest_stop_loss(claims, 13_000, (0, 1e5), (1, 1e6), measure="tvar")
    assert best.status == "converged"
    found = [best.treaties[0].aggregate_deductible, best.cost]
    np.testing.assert_allclose(found, [13_000, 0.4 * premium(13_000)], rtol=1e-3)


@slow
@pytest.mark.usefixtures("optimised")
def test_a_search_stops_at_the_first_figure_that_is_nan(monkeypatch):
    nothing = np.full((1, 2), np.nan)
    monkeypatch.setattr(term_search, "lattice_figures", lambda *_: (None, (nothing, nothing)))
    cause = "the net VaR is NaN with the aggregate_deductible of treaty 1 at 8,000"
    with pytest.raises(ja.FitError, match=cause):
        cheapest_stop_loss(gamma_book(1.0)[0], 12_000, (8000, 20_000), (100, 10_000))


def test_a_grid_that_gives_nan_says_so():
    def overflowing(plan, inputs, x):
        return grids.graded(x * np.nan, x * np.nan, 0.0, x)

    ladder = grids.GridSizes((8,), (8,), 1e-5).ladder(lambda nodes: readings.Plan("fft", nodes))
    with pytest.warns(ja.FitWarning, match="the grid of 256 nodes gives NaN"):
        grids.refine(overflowing, (ladder,), 0, (), jnp.ones(()))


def test_reinsured_is_still_made_from_its_first_six_fields():
    assert ja.Reinsured(None, None, None, None, {}, {}).sd_error == {}


def test_a_programme_made_by_hand_claims_no_measure():
    figures = ([ja.Treaty(**LAYER)], 3.0, 200.0, 0.1, True, ja.Status.CONVERGED)
    assert risk_in_words(ja.Programme(*figures)) == "a risk of 200"


@slow
@exhaustive
@pytest.mark.usefixtures("optimised")
def test_a_stop_loss_is_not_left_idle_after_a_quota_share_that_could_do_alone():
    claims, premium, _, var = gamma_book(1.0)
    treaties = [ja.Treaty(share=0.1), ja.Treaty(aggregate_deductible=11_000, aggregate_limit=4000)]
    of_stop_loss = {"aggregate_deductible": (5000, 30_000), "aggregate_limit": (10, 30_000)}
    bounds = [{"share": (0, 0.6)}, of_stop_loss]
    best = ja.optimise_programme(claims, treaties, 11_000, bounds=bounds, loading=[0.15, 0.9])
    least = min(
        0.15 * (1 - kept) * 10_000 + 0.9 * kept * (premium(11_000 / kept) - premium(var))
        for kept in np.linspace(0.8, 1, 201)
    )
    assert (best.status, best.cost) == ("converged", pytest.approx(least, rel=1e-3))
