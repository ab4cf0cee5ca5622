"""Incurred claims, Munich, the methods on premiums, and totals."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxact as ja

PEER = json.loads(Path(__file__).with_name("peer_figures.json").read_text())
UPPER = np.add.outer(np.arange(10), np.arange(10)) < 10


@pytest.fixture(scope="module")
def paid():
    return ja.read_triangle("three-lines", by="line")


@pytest.fixture(scope="module")
def incurred():
    return ja.read_triangle("three-lines", by="line", column="incurred")


def ultimates(result):
    return result.triangle.latest + result.by_origin


def test_incurred_adds_the_case_reserve_and_ibnr(paid, incurred):
    both = ja.chain_ladder(paid["motor"], incurred=incurred["motor"], tail=1.02, incurred_tail=1)
    alone = ja.chain_ladder(incurred["motor"])
    assert both.reserve == ja.chain_ladder(paid["motor"], tail=1.02).reserve
    assert both.case_reserve == np.sum(incurred["motor"].latest - paid["motor"].latest)
    assert both.ibnr.reserve == alone.reserve
    assert both.unpaid == pytest.approx(float(ultimates(alone).sum() - paid["motor"].latest.sum()))
    assert both.summary().loc["total", "unpaid"] == pytest.approx(float(both.unpaid))
    assert "IBNR" in repr(alone)
    with pytest.warns(ja.DataWarning, match="not discounted"):
        assert np.isnan(alone.present_value(0.03))
    with pytest.raises(ja.InputError, match="not to incurred claims"):
        ja.chain_ladder(incurred["motor"], inflation=0.03)


def test_paid_above_incurred_is_named_and_spoils_no_other_segment(paid, incurred):
    dented = np.array(incurred["motor"].cumulative)
    dented[2, 3] = 1.0
    given = {
        "motor": incurred["motor"].replace(cumulative=dented),
        "liability": incurred["liability"].replace(cumulative=incurred["liability"].cumulative / 2),
    }
    with pytest.warns((ja.DataWarning, ja.FitWarning)) as caught:
        found = ja.chain_ladder(paid, incurred=given)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "segment motor: paid is above incurred at origin 2017, development 48" in messages
    assert "segment liability: paid is above incurred on the latest diagonal" in messages
    assert "segment property: there is no incurred triangle" in messages
    assert [one.status for one in found.values()] == ["converged", *["not_identified"] * 2]


def test_munich_agrees_with_chainladder_python(paid, incurred):
    result = ja.munich(paid["liability"], incurred["liability"])
    np.testing.assert_allclose(ultimates(result), PEER["munich"]["paid"], rtol=1e-9)
    np.testing.assert_allclose(ultimates(result.ibnr), PEER["munich"]["incurred"], rtol=1e-9)
    with pytest.raises(TypeError, match="no argument 'average'"):
        ja.munich(paid, incurred, average="simple")


@pytest.mark.slow
def test_munich_is_the_chain_ladder_if_the_ratio_says_nothing(paid):
    motor = paid["motor"]
    in_step = motor.replace(cumulative=motor.cumulative * np.linspace(2, 1, 10)[None, :])
    result, plain = (f(motor, incurred=in_step, tail=1.03) for f in (ja.munich, ja.chain_ladder))
    np.testing.assert_allclose([result.reserve, result.unpaid], [plain.reserve, plain.unpaid])


def test_the_methods_on_premiums_agree_with_chainladder_python(taylor_ashe):
    given = (taylor_ashe, PEER["premium"])
    for name, result in {
        "Bornhuetter-Ferguson": ja.bornhuetter_ferguson(*given, 0.7),
        "Benktander": ja.benktander(*given, 0.7),
        "Benktander, 5 iterations": ja.benktander(*given, 0.7, iterations=5),
        "Cape Cod": ja.cape_cod(*given),
        "Cape Cod, trend": ja.cape_cod(*given, trend=0.03),
    }.items():
        np.testing.assert_allclose(ultimates(result), PEER["others"][name], rtol=1e-9)
    by_origin = dict(zip(range(1, 11), 0.7 * 1.02 ** np.arange(-9.0, 1), strict=True))
    trended, listed = ja.benktander(*given, 0.7, trend=0.02), ja.benktander(*given, by_origin)
    np.testing.assert_allclose(trended.errors, listed.errors)


def test_a_given_error_of_the_loss_ratio_scales_the_reserve(taylor_ashe):
    exact, vague = (
        ja.bornhuetter_ferguson(taylor_ashe, PEER["premium"], 0.7, loss_ratio_error=error)
        for error in (0.0, 0.07)
    )
    added = vague.standard_error**2 - exact.standard_error**2
    assert added == pytest.approx(float(0.1 * exact.reserve) ** 2)


@pytest.mark.slow
def test_many_iterations_give_the_poisson_models_reserve_and_error(taylor_ashe):
    ladder = ja.reserve(ja.fit(ja.OverdispersedPoisson, taylor_ashe))
    result = ja.benktander(taylor_ashe, ultimates(ladder), 1.0, iterations=1000)
    np.testing.assert_allclose(result.by_origin, ladder.by_origin, rtol=1e-7, atol=1e-3)
    np.testing.assert_allclose(result.errors, ladder.errors, rtol=1e-6, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bornhuetter_ferguson", "benktander", "cape_cod"])
def test_the_prediction_error_on_premiums_is_that_of_simulated_squares(taylor_ashe, method):
    random, count, premium = np.random.default_rng(0), 4000, 1e5 * 1.04 ** np.arange(10)
    levels = 1 + 0.1 * random.normal(size=(count, 1)) + 0.1 * random.normal(size=(count, 10))
    pattern = 0.7 ** np.arange(10) / np.sum(0.7 ** np.arange(10))
    squares = 50 * random.gamma((0.7 * premium * levels)[:, :, None] * pattern / 50)
    arguments = (premium,) if method == "cape_cod" else (premium, 0.7)

    def figures(square):
        result = getattr(ja, method)(taylor_ashe.replace(incremental=square), *arguments)
        return result.reserve, result.standard_error

    reserves, errors = jax.jit(jax.vmap(figures))(squares)
    misses = reserves - np.sum(squares * ~UPPER, (1, 2))
    assert np.mean(errors**2) ** 0.5 == pytest.approx(float(np.mean(misses**2)) ** 0.5, rel=0.05)


def test_the_total_agrees_with_simulated_lognormals(paid):
    reserves = ja.chain_ladder(paid)
    matrix = np.array([[1, 0.5, -0.2], [0.5, 1, 0.25], [-0.2, 0.25, 1]])
    named = pd.DataFrame(matrix, list(paid), list(paid)).iloc[::-1, [1, 0, 2]]
    total = ja.total_reserve(reserves, named)
    means, errors = np.array([[one.reserve, one.standard_error] for one in reserves.values()]).T
    spread = np.sqrt(np.log1p((errors / means) ** 2))
    scores = np.random.default_rng(1).multivariate_normal(np.zeros(3), matrix, 400_000)
    lines = means * np.exp(spread * scores - spread**2 / 2)
    sums = lines.sum(1)
    assert total.standard_error == pytest.approx(sums.std(), rel=0.01)
    expected = np.quantile(sums, [0.75, 0.995]) - means.sum()
    np.testing.assert_allclose(total.risk_adjustment([0.75, 0.995]), expected, rtol=0.01)
    np.testing.assert_allclose(total.shares, np.cov(lines.T).sum(1) / sums.var(), atol=0.005)
    assert len(total.to_frame()) == 4
    assert "<table" in total._repr_html_()

    together = sum(one.quantile(0.95) for one in reserves.values())
    assert ja.total_reserve(reserves, 1).quantile(0.95) == pytest.approx(together, rel=1e-3)


@pytest.mark.parametrize(
    ("correlation", "words"),
    [
        (-0.6, "from -0.5 to 1"),
        (25, "from -0.5 to 1"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "not positive semi-definite"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "not symmetric"),
        (np.eye(2), "3 segments need"),
        ({"motor": {"motor": 1}}, "lacks the segment.* liability, property"),
        (None, "needs a correlation"),
    ],
)
def test_what_is_no_correlation_matrix_is_refused(paid, correlation, words):
    with pytest.raises(ja.InputError, match=words):
        ja.total_reserve(ja.chain_ladder(paid), correlation)


@pytest.mark.slow
def test_the_same_cells_show_the_dependence_and_keep_each_error(key):
    random, size = np.random.default_rng(0), 24
    is_past = np.add.outer(np.arange(size), np.arange(size)) < size
    means = 1e4 * np.ones((size, 1)) * 0.9 ** np.arange(size)
    first, other = random.normal(size=(2, size, size))
    noises = {"a": first, "twin": first, "near": 0.6 * first + 0.8 * other}
    triangles = {
        name: ja.Triangle(incremental=np.where(is_past, means + 5 * noise * means**0.5, np.nan))
        for name, noise in noises.items()
    }
    joint = ja.odp_bootstrap(triangles, key=key, replicates=4000, same_cells=True)
    total = ja.total_reserve(joint)
    true = np.corrcoef(first[is_past], noises["near"][is_past])[0, 1]
    np.testing.assert_allclose(total.correlation[0], [1, 1, true], atol=0.05)
    assert total.standard_error == pytest.approx(np.std(total.draws, ddof=1))
    alone = ja.odp_bootstrap(triangles["near"], key=key, replicates=4000)
    assert joint["near"].standard_error == pytest.approx(float(alone.standard_error), rel=0.05)


@pytest.mark.slow
def test_a_report_repeats_munichs_warning_and_both_readings(tmp_path):
    rng = np.random.default_rng(1)
    rows, columns = np.nonzero(UPPER)
    paid = np.cumsum(rng.gamma(4.0, 250.0, (10, 10)) * 0.6 ** np.arange(10), 1)
    incurred = paid * (1 + rng.gamma(1.0, 0.5, (10, 10)))
    cells = {"origin": 2010 + rows, "development": columns + 1}
    file = tmp_path / "claims.csv"
    pd.DataFrame(cells | {"paid": paid[UPPER], "incurred": incurred[UPPER]}).to_csv(
        file, index=False
    )
    pair = [ja.read_triangle(file, column=name, cumulative=True) for name in ("paid", "incurred")]
    with pytest.warns(ja.FitWarning, match="does not suit"):
        found = ja.munich(*pair)
    totals = [np.fliplr(values).trace() for values in (paid, incurred)]
    assert [each.total for each in found.reading] == pytest.approx(totals)
    page = ja.write_report(found, tmp_path / "report").read_text()
    assert "It does not suit this data" in page
    assert "amount = incurred" in page
    assert "Not used" not in page


@pytest.mark.slow
def test_a_backtest_gives_the_coverage_of_the_reserves_own_interval():
    increments = np.random.default_rng(4).gamma(1.5, 1 / 1.5, (20, 7, 7)) * 0.4 ** np.arange(7)
    squares = {str(k): ja.Triangle(incremental=each) for k, each in enumerate(increments)}
    found = ja.reserve_backtest(squares, key=0, model="chain-ladder")
    variance = np.log1p((found.standard_errors / found.reserves) ** 2)
    own = stats.lognorm(np.sqrt(variance), scale=found.reserves * np.exp(-variance / 2))
    assert found.reserve_coverage == np.mean(abs(own.cdf(found.outcomes) - 0.5) <= 0.45) == 0.8
    assert found.coverage == 0.9
