"""What a reserving method cannot use is refused, is NaN under `jit`, or fails its segment alone."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxact as ja
from jaxact.models.base import with_fields
from jaxact.models.reserving.settlement import SettlementRate
from jaxact.models.validation import is_correlation
from jaxact.workflows.reserving import settlement_rate

MATRIX = np.array([[1, 0.8, -0.2], [0.8, 1, 0.1], [-0.2, 0.1, 1]])
PREMIUM = np.full(10, 7e6)
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def reserves():
    return ja.chain_ladder(ja.read_triangle("three-lines", by="line"))


def total_error(reserves, correlation):
    return ja.total_reserve(reserves, correlation).standard_error


@slow
def test_under_jit_a_matrix_keeps_to_its_segments(reserves):
    errors = np.array([own.standard_error for own in reserves.values()])
    expected = pytest.approx(np.sqrt(errors @ MATRIX @ errors))
    named = pd.DataFrame(MATRIX, list(reserves), list(reserves))
    assert jax.jit(lambda matrix: total_error(reserves, matrix))(MATRIX) == expected
    assert jax.jit(lambda own: total_error(own, named))(reserves) == expected
    assert jax.jit(lambda own: total_error(own, np.eye(3)))(reserves) == pytest.approx(
        np.linalg.norm(errors)
    )
    in_order = np.array([reserves[name].standard_error for name in sorted(reserves)])
    for given in (reserves, dict(sorted(reserves.items()))):
        with pytest.warns(ja.DataWarning, match="order liability, motor, property.*Name its rows"):
            found = jax.jit(lambda own: total_error(own, MATRIX))(given)
        assert found == pytest.approx(np.sqrt(in_order @ MATRIX @ in_order))

    def scaled(scales):
        found = {
            k: with_fields(reserves[k], errors=v * reserves[k].errors) for k, v in scales.items()
        }
        return total_error(found, MATRIX)

    with pytest.warns(ja.DataWarning, match="order liability, motor, property"):
        jax.eval_shape(scaled, dict.fromkeys(reserves, 1.0))


def test_a_traced_correlation_is_judged_as_by_its_eigenvalues():
    random = np.random.default_rng(0)
    factors = random.normal(size=(300, 4, 2))
    factors[:, 1] = factors[:, 0] + 10 ** random.uniform(-9, -3, (300, 1)) * factors[:, 1]
    factors /= np.linalg.norm(factors, axis=-1, keepdims=True)
    singular = factors @ factors.transpose(0, 2, 1)
    noise = random.normal(size=singular.shape) * (1 - np.eye(4))
    rounded, wrong = singular + 2e-10 * noise, singular + 0.01 * (noise + noise.transpose(0, 2, 1))
    least = np.linalg.eigvalsh(wrong)[:, 0]
    accepts = jax.jit(jax.vmap(is_correlation))
    assert np.all(accepts(singular))
    assert np.all(accepts(rounded))
    is_clear = abs(least) > 1e-4
    np.testing.assert_array_equal(np.asarray(accepts(wrong))[is_clear], least[is_clear] > 0)


@slow
def test_a_traced_correlation_that_is_none_gives_nan(reserves):
    error = jax.jit(jax.vmap(lambda given: total_error(reserves, given)))
    assert np.isnan(error(np.array([-0.6, 1.5, -0.5, 1]))).tolist() == [True, True, False, False]
    matrices = np.array([np.triu(MATRIX), MATRIX / 2, np.sign(MATRIX), MATRIX])
    assert np.isnan(error(matrices)).tolist() == [True, True, True, False]
    with pytest.raises(ja.InputError, match="3 segments need"):
        error(np.ones((2, 3)))


def on_premiums(triangle, **changes):
    return ja.bornhuetter_ferguson(triangle, **{"premium": PREMIUM, "loss_ratio": 0.7} | changes)


@slow
@pytest.mark.parametrize(
    ("method", "options", "good", "bad"),
    [
        (ja.chain_ladder, lambda x: {"tail": x}, 1.05, [-1, 0]),
        (ja.chain_ladder, lambda x: {"select": {9: x}}, 1.05, [-1, np.nan]),
        (on_premiums, lambda x: {"premium": PREMIUM * x ** np.eye(10, dtype=int)[0]}, 1, [-1]),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                (ja.chain_ladder, lambda x: {"select": {9: x}, "tail": "exponential"}, 1.01, [0]),
                (ja.chain_ladder, lambda x: {"inflation": x}, 0.03, [-1, -2]),
                (ja.chain_ladder, lambda x: {"future_inflation": x}, 0.03, [-1, -2]),
                (on_premiums, lambda x: {"loss_ratio": x}, 0.7, [-1]),
                (on_premiums, lambda x: {"loss_ratio_error": x}, 0.1, [-1]),
                (on_premiums, lambda x: {"trend": x}, 0.02, [-2]),
            ]
        ),
    ],
)
def test_a_traced_option_that_is_invalid_gives_nan(taylor_ashe, method, options, good, bad):
    def figures(value):
        result = method(taylor_ashe, **options(value))
        errors = [result.details[k][-1] for k in result.details if k.endswith("s_errors")]
        one_year = result.details.get("one_year_standard_error", result.standard_error)
        return result.reserve, result.standard_error, one_year, *errors

    compiled = jax.jit(figures)
    np.testing.assert_allclose(compiled(float(good)), figures(float(good)))
    for value in map(float, bad):
        assert np.isnan(compiled(value)).all()
        with pytest.raises(ja.InputError):
            figures(value)


def test_a_method_that_cannot_complete_a_short_diagonal_refuses_it(motor):
    short = ja.read_claims("vnj-motor", last_months=3)
    short_counts = ja.Claims(motor.paid, with_fields(motor.counts, last_months=3.0))
    for call in (
        lambda: ja.fit(ja.OverdispersedPoisson, short.paid),
        lambda: ja.fit(ja.CollectiveReserving, short),
        lambda: ja.sample(ja.CollectiveReserving, short_counts, key=0),
        lambda: ja.bayes_reserve(short.paid, key=0),
        lambda: ja.bayes_reserve({"a": short.paid, "b": short.paid}, key=0, model="csr"),
    ):
        with pytest.raises(ja.InputError, match=r"covers 3 months.*--valuation.*--last-months 12"):
            call()


@slow
def test_a_saved_fit_with_a_short_diagonal_opens_and_gives_no_reserve(taylor_ashe, tmp_path):
    fit = ja.fit(ja.OverdispersedPoisson, taylor_ashe)
    ja.save(with_fields(fit, data=with_fields(taylor_ashe, last_months=3.0)), tmp_path / "fit.json")
    loaded = ja.load(tmp_path / "fit.json")
    for call in (lambda: ja.reserve(loaded), lambda: loaded.model.outstanding(loaded.data)):
        with pytest.raises(ja.InputError, match="covers 3 months"):
            call()


@slow
def test_paid_and_incurred_need_one_valuation(taylor_ashe):
    def valued(months, scale=1):
        return ja.Triangle(
            cumulative=scale * np.asarray(taylor_ashe.cumulative), last_months=months
        )

    for paid in (valued(None), valued(9)):
        with pytest.raises(ja.InputError, match="that of incurred 3"):
            ja.chain_ladder(paid, incurred=valued(3, 2))
    near = ja.chain_ladder(valued(8.9), incurred=valued(9, 2))
    assert near.ibnr.reserve == pytest.approx(2 * float(ja.chain_ladder(valued(9)).reserve))
    with pytest.warns(ja.DataWarning, match="taken to cover 9 months too"):
        assert ja.chain_ladder(valued(9), incurred=valued(None, 2)).unpaid > 0


@slow
def test_a_segment_that_cannot_be_fitted_spoils_no_other(taylor_ashe):
    segments = {"new": ja.Triangle(cumulative=[[1.0]]), "old": taylor_ashe}
    for method in (ja.chain_ladder, lambda given: ja.odp_bootstrap(given, key=0, replicates=100)):
        with pytest.warns(ja.FitWarning, match="segment new: too few points"):
            found = method(segments)
        assert found["new"].status == "not_identified"
        assert found["old"].reserve == pytest.approx(18_680_855.61)


@slow
def test_the_segments_of_a_bootstrap_are_independent(taylor_ashe):
    twins = dict.fromkeys("ab", taylor_ashe)
    found = ja.odp_bootstrap(twins, key=0)
    assert abs(np.corrcoef([own.draws.sum(1) for own in found.values()])[0, 1]) < 0.04
    keyed = ja.odp_bootstrap(twins, key={"a": jax.random.key(1), "b": jax.random.key(2)})
    np.testing.assert_array_equal(keyed["b"].draws, ja.odp_bootstrap(taylor_ashe, key=2).draws)


@slow
def test_a_premium_of_zero_concerns_its_own_origin_alone():
    cumulative = np.array([[50, 80, 100], [100, 160, np.nan], [0, 0, np.nan], [0, np.nan, np.nan]])
    elapsed = np.array([3, 1, 1, 0])
    parts = {"": (cumulative, elapsed, np.array([200.0, 0.0, 0.0, 600.0]))}
    (data,) = settlement_rate.datasets({}, parts, True, False)
    np.testing.assert_allclose(np.exp(data.levels)[[0, 1, 3]], [100, 160, 300])
    model = SettlementRate(0.0, np.full(3, 0.01))
    outstanding, expected = jax.jit(SettlementRate.outcome)(model, jax.random.key(0), data)
    assert (outstanding != 0).tolist() == expected.any(1).tolist() == [False, True, False, True]


def squares():
    random = np.random.default_rng(0)
    increments = random.gamma(40, 1 / 40, (3, 6, 6)) * [400, 300, 150, 80, 40, 10]
    return {
        name: ja.Triangle(incremental=own, elapsed=range(10, 4, -1))
        for name, own in zip("abc", increments, strict=True)
    }


@slow
@pytest.mark.exhaustive
def test_a_negative_premium_costs_a_backtest_one_square():
    premium = {"a": [-1.0] * 6, "b": [1500.0] * 6, "c": [1500.0] * 6}
    with pytest.warns(ja.FitWarning, match="a first: the premium of origin 1 is negative"):
        found = ja.reserve_backtest(squares(), key=0, premium=premium)
    assert np.isnan(found.percentiles).tolist() == [True, False, False]
    np.testing.assert_allclose(found.reserves[1:], found.outcomes[1:], rtol=0.35)


@slow
def test_a_backtest_warns_of_options_that_it_cannot_use():
    for option in ({"premium": dict.fromkeys("abc", PREMIUM[:6])}, {"draws": 100}):
        with pytest.warns(ja.DataWarning, match="no effect"):
            ja.reserve_backtest(squares(), key=0, model="chain-ladder", **option)


@slow
def test_standardised_residuals_are_plotted_as_they_are(taylor_ashe):
    residuals = np.where(np.isnan(taylor_ashe.cumulative), np.nan, 3.0)
    result = with_fields(
        ja.chain_ladder(taylor_ashe), method="csr", details={"residuals": residuals}
    )
    grid, dots = Figure().subplots(1, 2)
    result.plot("residuals", ax=[grid, dots])
    assert set(dots.lines[-1].get_ydata()) == {3.0}
