"""Averages, exclusions, tails, inflation and a short diagonal in the chain ladder."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxact as ja
from jaxact.workflows.reserving.exhibits import sensitivity

PEER = json.loads(Path(__file__).with_name("peer_figures.json").read_text())
QUICK = ("volume", "simple", "latest, drop high", "exclude diagonal", "exponential tail")
UPPER = np.add.outer(np.arange(10), np.arange(10)) < 10
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def dated(taylor_ashe):
    labels = {"origins": range(2001, 2011), "developments": range(12, 132, 12)}
    return ja.Triangle(cumulative=taylor_ashe.cumulative, **labels)


def ultimates(result):
    return result.triangle.latest + result.by_origin


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[] if name in QUICK else slow) for name in PEER["ladders"]]
)
def test_selections_agree_with_chainladder_python(dated, case):
    theirs = PEER["ladders"][case]
    ours = ja.chain_ladder(dated, last_sigma="log-linear", **theirs["options"])
    np.testing.assert_allclose(ultimates(ours), theirs["ultimates"], rtol=1e-9)
    if case != "drop high and low":  # there a lone ratio takes the oldest origin's volume
        found = ours.estimation_errors[:-1]
        np.testing.assert_allclose(found, theirs["estimation errors"], rtol=1e-9)
    if "drop" not in case:  # there its process error loses future cells
        np.testing.assert_allclose(ours.errors, theirs["errors"], rtol=1e-9)
    np.testing.assert_allclose(np.sum(ours.run_off_errors**2), ours.standard_error**2, rtol=1e-9)
    np.testing.assert_allclose(ours.cash_flow.sum(), ours.reserve, rtol=1e-12)


def slow_ladder(grid, alpha, latest, high, low, curve):
    """The reserve and its error by Mack's recursion, with a fitted tail as a last link."""
    n, grid = len(grid), np.array(grid)
    links = []
    for j in range(n - 1):
        rows = sorted(list(range(n - 1 - j))[-latest:], key=lambda i: grid[i, j + 1] / grid[i, j])
        rows = rows[low : len(rows) - high] if len(rows) > low + high else rows
        ratios, weights = grid[rows, j + 1] / grid[rows, j], grid[rows, j] ** alpha
        factor = weights @ ratios / weights.sum()
        if len(rows) > 1:
            variance = weights @ (ratios - factor) ** 2 / (len(rows) - 1)
        else:
            variance = min(links[-1][1] ** 2 / links[-2][1], links[-2][1], links[-1][1])
        links.append((factor, variance, variance / weights.sum()))
    factors, variances, errors = np.array(links).T
    numbers, scale = np.arange(1, n), np.log if curve == "inverse-power" else np.asarray
    line = np.polyfit(scale(numbers), np.log(factors - 1), 1)
    tail = np.prod(1 + np.exp(np.polyval(line, scale(np.arange(n, n + 100)))))
    slope, intercept = np.polyfit(numbers, np.log(factors - 1), 1)
    place = (np.log(tail - 1) - intercept) / slope
    trends = [np.polyfit(numbers, np.log(values), 1) for values in (variances, errors)]
    links.append((tail, *(np.exp(np.polyval(trend, place)) for trend in trends)))

    values, square = grid[np.arange(n), n - 1 - np.arange(n)], 0.0
    paid = values.sum()
    for j, (factor, variance, error) in enumerate(links):
        moving = values[n - 1 - j :]
        square = square * factor**2 + variance * np.sum(moving ** (2 - alpha))
        square += error * moving.sum() ** 2
        moving *= factor
    return values.sum() - paid, np.sqrt(square)


def random_triangle(seed, size=8):
    random = np.random.default_rng(seed)
    increments = random.gamma(20, 5, (size, size)) * 0.6 ** np.arange(size)
    is_past = np.add.outer(np.arange(size), np.arange(size)) < size
    return ja.Triangle(incremental=np.where(is_past, increments, np.nan))


@pytest.mark.parametrize(
    ("average", "alpha", "curve"),
    [
        ("regression", 2, "inverse-power"),
        pytest.param("simple", 0, "exponential", marks=slow),
        pytest.param("volume", 1, "inverse-power", marks=slow),
    ],
)
def test_errors_follow_macks_recursion(average, alpha, curve):
    for seed, (latest, high, low) in enumerate([(9, 1, 0), (5, 1, 1), (4, 0, 2), (6, 2, 1)]):
        triangle = random_triangle(seed, 8 + seed)
        chosen = {"latest": latest, "drop_high": high, "drop_low": low}
        result = ja.chain_ladder(triangle, average=average, tail=curve, **chosen)
        expected = slow_ladder(triangle.cumulative, alpha, latest, high, low, curve)
        np.testing.assert_allclose([result.reserve, result.standard_error], expected, rtol=1e-10)


def test_the_table_of_link_ratios_and_the_median(dated):
    table = ja.link_ratios(dated, average="median", exclude_diagonal=2010, select={108: 1.01})
    ratios = np.asarray(dated.cumulative[:, 1:] / dated.cumulative[:, :-1])
    np.testing.assert_allclose(table.iloc[:10, :9], ratios)
    np.testing.assert_allclose(table.loc["simple"][:9], np.nanmean(ratios, 0))
    np.testing.assert_allclose(table.loc["median"][:9], np.nanmedian(ratios, 0))
    earlier = [np.median(ratios[: 8 - j, j]) for j in range(8)]
    np.testing.assert_allclose(table.loc["selected"], [*earlier, 1.01, 1])
    assert table.loc["to ultimate", "12-24"] == pytest.approx(np.prod(earlier) * 1.01)


def test_macks_tests_agree_with_chainladder_python_and_find_a_calendar_effect(dated):
    found, theirs = ja.mack_tests(dated), PEER["others"]
    calendar = found.loc["calendar effects", ["statistic", "expected", "variance"]]
    np.testing.assert_allclose(calendar.astype(float), theirs["calendar test"], rtol=1e-12)
    factors = found.loc["correlated factors", ["statistic", "variance"]]
    np.testing.assert_allclose(factors.astype(float), theirs["correlation test"], rtol=1e-12)
    assert not found.loc["calendar effects", "outside"]
    every_other = 1 + np.add.outer(np.arange(10), np.arange(10)) % 2 * 2
    shaken = ja.Triangle(incremental=np.asarray(dated.incremental) * every_other)
    assert ja.mack_tests(shaken).loc["calendar effects", "p_value"] < 0.001


@slow
def test_expected_is_last_years_forecast(dated):
    grid = np.asarray(dated.cumulative)
    before = ja.chain_ladder(ja.Triangle(cumulative=np.where(UPPER[1:, :-1], grid[:9, :9], np.nan)))
    found = ja.actual_versus_expected(dated)
    assert found.index.tolist() == [*map(str, range(2002, 2010)), "total"]
    assert found.loc["total", "expected"] == pytest.approx(float(before.cash_flow[0]))
    assert found.loc["2009", "actual"] == grid[8, 1] - grid[8, 0]


@pytest.mark.parametrize(
    ("origins", "per_year", "period", "diagonals"),
    [
        (range(1, 7), 1, 4, [3]),
        (["2019/20", "2020/21", "2021/22", "2022/23", "2023/24", "2024/25"], 1, "2022/23", [3]),
        ([f"{year}-12-31" for year in range(2015, 2021)], 1, 2017, [2]),
        ([f"{year}-07-01" for year in range(2015, 2021)], 1, "2017-06-30", [1]),
        (["2019Q3", "2019Q4", "2020Q1", "2020Q2", "2020Q3", "2020Q4"], 4, "2020Q2", [3]),
        (["2019Q3", "2019Q4", "2020Q1", "2020Q2", "2020Q3", "2020Q4"], 4, 2019, [1]),
    ],
)
def test_a_diagonal_is_named_as_the_origins_are(origins, per_year, period, diagonals):
    values = random_triangle(0, 6).cumulative
    triangle = ja.Triangle(cumulative=values, origins=origins, periods_per_year=per_year)
    links = [(triangle.origins[i], d - i) for d in diagonals for i in range(d)]
    by_cell = ja.chain_ladder(triangle, exclude=links)
    assert ja.chain_ladder(triangle, exclude_diagonal=period).reserve == by_cell.reserve


@slow
def test_a_diagonal_of_plain_years_by_quarter_is_the_same_under_jit():
    values = np.cumsum(np.random.default_rng(0).gamma(5, 1, (3, 12)), 1)
    triangle = ja.Triangle(cumulative=[values[0], values[1, :8], values[2, :4]], periods_per_year=4)
    second_year = [(1, j) for j in range(4, 8)] + [(2, j) for j in range(1, 4)]
    expected = ja.chain_ladder(triangle, exclude=second_year).reserve
    reserve = lambda own: ja.chain_ladder(own, exclude_diagonal=2).reserve  # noqa: E731
    np.testing.assert_allclose([reserve(triangle), jax.jit(reserve)(triangle)], expected)


@slow
@pytest.mark.parametrize("per_year", [5, 52])
def test_periods_that_are_no_whole_months(per_year):
    values = random_triangle(0, 6).cumulative
    triangle = ja.Triangle(cumulative=values, periods_per_year=per_year)
    expected = ja.chain_ladder(triangle).cash_flow * 1.1 ** (np.arange(1, 6) / per_year)
    for given in (0.1, {n: 1.1 ** (n / per_year) for n in range(1, 12)}):
        found = ja.chain_ladder(triangle, future_inflation=given)
        np.testing.assert_allclose(found.cash_flow, expected)
    by_cell = ja.chain_ladder(triangle, exclude=[(1, 2), (2, 1)])
    assert ja.chain_ladder(triangle, exclude_diagonal=3).reserve == by_cell.reserve
    dated = ja.Triangle(cumulative=values, periods_per_year=per_year, origins=range(2001, 2007))
    with pytest.raises(ja.InputError, match="no whole number of months"):
        ja.chain_ladder(dated, exclude_diagonal=2003)


@slow
def test_dates_beside_financial_years_are_of_the_calendar():
    values = random_triangle(0, 6).cumulative
    named = ja.Triangle(cumulative=values, origins=range(2001, 2007), year_end=6)
    dated = ja.Triangle(cumulative=values, origins=[f"{y}-07-01" for y in range(2000, 2006)])
    index = {f"{2000 + n // 4}Q{n % 4 + 1}": 1.001 ** (n * n) for n in range(40)}
    for options in ({"exclude_diagonal": "2003-09-30"}, {"inflation": index}):
        ours, theirs = (ja.chain_ladder(one, **options).reserve for one in (named, dated))
        assert ours == pytest.approx(float(theirs), rel=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"exclude_diagonal": 2030}, "no link ratio ends in the period 2030"),
        ({"exclude_diagonal": "2005Q2"}, "no link ratio ends in the period 2005Q2"),
        ({"exclude": (2003, 12)}, "list of pairs"),
        ({"average": "mean"}, "unknown average"),
        ({"latest": 0}, "latest must be a whole number"),
        ({"tail": "weibull"}, "unknown tail"),
        ({"inflation": {2005: 100, 2006: 103}}, "no level for the period 2001"),
        ({"inflation": dict.fromkeys(range(2001, 2011), 1.0)}, "2011; give the future inflation"),
        ({"incurred_tail": 1.1}, "only beside an incurred"),
    ],
)
def test_a_bad_selection_is_named(dated, options, words):
    with pytest.raises(ja.InputError, match=words):
        ja.chain_ladder(dated, **options)


def test_a_curve_that_is_far_from_done_gets_a_warning(dated):
    slowly = {12 * number: 1 + 0.1 * 0.99**number for number in range(1, 10)}
    with pytest.warns(ja.FitWarning, match="decays so slowly"):
        result = ja.chain_ladder(dated, select=slowly, tail="exponential", last_sigma="log-linear")
    np.testing.assert_allclose(result.tail_factors, 1 + 0.1 * 0.99 ** np.arange(10, 110))


def test_a_segment_that_cannot_take_a_selection_spoils_no_other(dated):
    def steady(*factors):
        values = 100 * np.cumprod([1, *factors])
        return ja.Triangle(cumulative=[values[: len(values) - i] for i in range(len(values))])

    segments = {
        "good": dated,
        "done": steady(1.5, 1, 1),
        "rising": steady(1.1, 1.2, 1.3),
        "x": dated,
    }
    with pytest.warns((ja.FitWarning, ja.DataWarning)) as caught:
        found = ja.chain_ladder(
            segments, tail="exponential", exclude=[(2003, 12)], select={"x": {7: 1.1}}
        )
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "exclude names no cell of segment(s) done, rising" in messages
    assert "segment done: the exponential tail cannot be fitted: fewer than two" in messages
    assert "segment rising: the exponential tail cannot be fitted: the factors above" in messages
    assert "segment x: unknown development to link from '7'" in messages
    assert [one.status for one in found.values()] == ["converged", *["not_identified"] * 3]
    alone = ja.chain_ladder(dated, tail="exponential", exclude=[(2003, 12)])
    assert found["good"].reserve == pytest.approx(float(alone.reserve), rel=1e-12)
    with pytest.raises(ja.InputError, match="names no cell of any segment"):
        ja.chain_ladder(segments, exclude=[(1999, 12)])


@slow
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
def test_a_large_batch_is_its_triangles_one_by_one():
    triangles = {str(seed): random_triangle(seed, 7 + seed % 3) for seed in range(510)}
    batch = ja.chain_ladder(triangles, latest=4, tail="exponential")
    for name in ("0", "1", "509"):
        alone = ja.chain_ladder(triangles[name], latest=4, tail="exponential")
        for figure in ("future", "errors", "run_off_errors", "one_year_errors", "residuals"):
            ours, theirs = getattr(batch[name], figure), getattr(alone, figure)
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def test_inflation_is_taken_out_and_put_back(dated):
    """The error is checked by moving each future link's noise, and each factor, by a little."""
    calendar = np.add.outer(np.arange(10), np.arange(10)) - 9
    index = dict(zip(range(2001, 2011), np.cumprod(np.linspace(1.01, 1.09, 10)), strict=True))
    past = np.array([index[min(2010 + k, 2010)] / index[2010] for k in calendar.flat])
    prices = np.where(UPPER, past.reshape(10, 10), 1.04**calendar)
    nominal = dated.replace(incremental=dated.incremental * prices)
    real = ja.chain_ladder(dated)
    found = ja.chain_ladder(nominal, inflation=index, future_inflation=0.04)
    np.testing.assert_allclose(found.cash_flow, real.cash_flow * 1.04 ** np.arange(1, 10))

    def paid(noise, change):
        values = np.array(dated.cumulative)
        for j in range(9):
            rows = ~UPPER[:, j + 1]
            step = real.sigma[j] * np.sqrt(values[rows, j]) * noise[rows, j]
            values[rows, j + 1] = values[rows, j] * (real.factors[j] + change[j]) + step
        return np.sum((np.diff(values, prepend=0) * prices)[~UPPER])

    real = jax.device_get(real)
    none, tiny = (np.zeros((10, 9)), np.zeros(9)), 1e-6
    moves = [(tiny * one.reshape(10, 9), none[1]) for one in np.eye(90)]
    moves += [(none[0], tiny * one * real.factor_errors) for one in np.eye(9)]
    slopes = [(paid(*move) - paid(*none)) / tiny for move in moves]
    assert found.standard_error == pytest.approx(np.linalg.norm(slopes), rel=1e-5)


@slow
def test_steady_inflation_changes_no_reserve_and_a_yearly_index_serves_quarters():
    quarters = [f"{2020 + n // 4}Q{n % 4 + 1}" for n in range(8)]
    pattern = np.outer(1.02 ** np.arange(8), 0.7 ** np.arange(8))
    increments = np.where(UPPER[2:, :8], pattern, np.nan)
    triangle = ja.Triangle(incremental=increments, origins=quarters, periods_per_year=4)
    plain = ja.chain_ladder(triangle).reserve
    for inflation in (0.06, {2020: 100, 2021: 106, 2022: 112.36}):
        assert ja.chain_ladder(triangle, inflation=inflation).reserve == pytest.approx(float(plain))


def september(rate, months):
    """Uniform accidents with exponential delays; and what those so far have yet to pay."""

    def paid(age, exposed=1.0):
        since = np.array([age, max(age - exposed, 0)])
        return 1e4 * -np.diff(since - (1 - np.exp(-rate * since)) / rate)[0]

    share = months / 12
    rows = [[*map(paid, range(1, 10 - i)), paid(9 - i + share)] for i in range(10)]
    ultimate = 9 * paid(10) + paid(10, share)
    return ja.Triangle(cumulative=rows, last_months=months), ultimate - sum(r[-1] for r in rows)


@pytest.mark.parametrize(("months", "accuracy"), [(9, 0.01), pytest.param(3, 0.03, marks=slow)])
def test_a_short_diagonal_is_reserved_for_the_accidents_so_far(months, accuracy):
    for rate in (0.4, 1.0, 2.5):
        triangle, outstanding = september(rate, months)
        result = ja.chain_ladder(triangle)
        assert result.reserve == pytest.approx(outstanding, rel=accuracy)
    rest = 1 - months / 12
    times = np.append(rest / 2, rest + np.arange(9) + 0.5)
    assert result.present_value(0.05) == pytest.approx(np.dot(result.cash_flow, 1.05**-times))


def test_a_yield_curve_is_interpolated_and_level_outside(taylor_ashe):
    result = ja.chain_ladder(taylor_ashe)
    rates = np.array([0.01, 0.015, 0.025, *[0.03] * 6])
    expected = np.dot(result.cash_flow, (1 + rates) ** -np.arange(0.5, 9))
    assert result.present_value(yield_curve={3: 0.03, 1: 0.01}) == pytest.approx(expected)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"average": "median", "latest": 5, "tail": "exponential", "inflation": 0.03},
        {"average": "simple", "drop_high": 1, "tail": "inverse-power", "exclude_diagonal": 2005},
    ],
)
def test_the_gradient_in_every_cell_is_the_finite_difference(dated, options):
    short = ja.Triangle(cumulative=dated.cumulative, origins=dated.origins, last_months=9)
    for triangle in (dated, short):
        found = sensitivity(lambda one: ja.chain_ladder(one, **options), triangle)
        increments = np.asarray(triangle.incremental)
        for cell in map(tuple, np.argwhere(UPPER)):
            step = np.zeros((10, 10))
            step[cell] = 1.0
            up, down = (triangle.replace(incremental=increments + s * step) for s in (1, -1))
            change = (
                ja.chain_ladder(up, **options).reserve - ja.chain_ladder(down, **options).reserve
            )
            assert found[cell] == pytest.approx(float(change) / 2, rel=1e-5, abs=1e-6)


@slow
@pytest.mark.parametrize(
    "options",
    [{"average": "simple"}, {"latest": 4, "tail": "exponential", "future_inflation": 0.05}],
)
def test_the_bootstrap_is_centred_on_the_selected_reserve(options, key):
    triangle = ja.read_triangle("three-lines", where={"line": "liability"})
    formula, drawn = (
        ja.chain_ladder(triangle, **options),
        ja.odp_bootstrap(triangle, key=key, **options),
    )
    assert drawn.reserve == formula.reserve
    assert np.mean(drawn.draws.sum(1)) == pytest.approx(float(formula.reserve), rel=0.005)
    assert drawn.standard_error == pytest.approx(float(formula.standard_error), rel=0.3)
