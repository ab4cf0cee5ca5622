"""A short last diagonal as files show it, and segments of one shape."""

import numpy as np
import pandas as pd
import pytest

import jaxact as ja


def valuations():
    rows = [
        (origin, year, 12 * (year - origin + 1) - 3 * (year == 2024))
        for origin in range(2020, 2025)
        for year in range(origin, 2025)
    ]
    table = pd.DataFrame(rows, columns=["origin", "year", "age"])
    table["date"] = [f"{y}-09-30" if y == 2024 else f"{y}-12-31" for y in table.pop("year")]
    return table.assign(paid=100 * np.sqrt(table["age"]))


@pytest.mark.parametrize("development", ["age", "date"])
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_september_diagonal_is_found(development, is_wide):
    table = valuations()[["origin", development, "paid"]]
    if is_wide:
        table = table.pivot(index="origin", columns=development, values="paid").reset_index()
    else:
        table = table.rename(columns={development: "development"})
    for valuation in (None, "2024-09-30"):
        with pytest.warns(ja.DataWarning, match="9 months after the one before it"):
            found = ja.read_triangle(table, cumulative=True, valuation=valuation)
        assert (found.last_months, found.developments) == (9, ("12", "24", "36", "48", "60"))
        np.testing.assert_allclose(found.latest, 100 * np.sqrt([57, 45, 33, 21, 9]))
    earlier = ja.read_triangle(table, cumulative=True, valuation="2024-06-30")
    assert (earlier.last_months, len(earlier.origins)) == (None, 4)


def test_transactions_give_the_months_of_their_last_period():
    days = pd.date_range("2021-01-01", "2024-09-30", freq="D").astype(str)
    table = pd.DataFrame({"accident date": days, "payment date": days, "amount": 1.0})
    with pytest.warns(ja.DataWarning, match="incomplete"):
        assert ja.read_triangle(table).last_months == 9
    assert ja.read_triangle(table, last_months=12).last_months is None
    assert ja.read_triangle(table, period="quarter").last_months is None


@pytest.mark.parametrize("cumulative", [True, False])
@pytest.mark.parametrize("valuation", [None, 2022])
def test_segments_of_one_shape_are_read_as_each_is_alone(cumulative, valuation):
    random = np.random.default_rng(0)
    cells = [
        (y, lag) for y in range(2019, 2024) for lag in range(1, 2025 - y) if (y, lag) != (2019, 2)
    ]
    cells = [cells[place] for place in random.permutation(len(cells))]
    rows = [(name, *cell, cell[1] + random.uniform()) for cell in cells for name in "abc"]
    table = pd.DataFrame(rows, columns=["line", "origin", "development", "paid"])
    options = {"cumulative": cumulative, "valuation": valuation}
    for name, own in ja.read_triangle(table, by="line", **options).items():
        alone = ja.read_triangle(table, where={"line": name}, **options)
        np.testing.assert_array_equal(own.cumulative, alone.cumulative)
        np.testing.assert_array_equal(own.elapsed, alone.elapsed)
