"""Deaths over several years take the exposure of all those years."""

import numpy as np
import pandas as pd
import pytest

import jaxact as ja

PERIODS = ["2001-2004", "2005-2009"]


def table(name, years, values):
    rows = [
        (year, age, value) for year, value in zip(years, values, strict=True) for age in (60, 61)
    ]
    return pd.DataFrame(rows, columns=["year", "age", name])


DEATHS = table("deaths", PERIODS, [80, 100])


def test_yearly_exposures_are_summed_over_a_period():
    years = np.arange(2000, 2010)
    data = ja.read_mortality(DEATHS, exposure=table("exposure", years, years - 1000))
    np.testing.assert_array_equal(data.exposure[0], [4010, 5035])
    np.testing.assert_array_equal(data.years, [2002, 2007])


@pytest.mark.parametrize(
    ("census", "expected"), [("middle", [4010, 5035]), ("start", [4012, 5037.5])]
)
def test_yearly_populations_are_summed_over_a_period(census, expected):
    years = np.arange(2000, 2011)
    population = table("population", years, years - 1000)
    data = ja.read_mortality(DEATHS, population=population, census=census)
    np.testing.assert_array_equal(data.exposure[0], expected)


def test_a_period_with_a_year_missing_has_no_exposure():
    years = np.arange(2001, 2009)
    with pytest.raises(ja.InputError, match="gives no exposure"):
        ja.read_mortality(DEATHS[2:], exposure=table("exposure", years, years))


def test_periods_that_cannot_be_added_up_are_refused():
    years = np.arange(2001, 2010)
    with pytest.raises(ja.InputError, match="years 2001-2004 do not make up 2001"):
        ja.read_mortality(
            table("deaths", years, years), exposure=table("exposure", PERIODS, [9e4, 9e4])
        )
    with pytest.raises(ja.InputError, match="years 2001 do not make up 2001-2004"):
        ja.read_mortality(DEATHS, exposure=table("rate", years, years / 1e5))


def test_a_title_of_several_years_beside_one_year_gets_a_warning(tmp_path):
    (tmp_path / "d.csv").write_text("Deaths 2000-2004\n\nage,deaths\n60,50\n61,60\n")
    with pytest.warns(ja.DataWarning, match=r"is of 5 year\(s\) and .* of 1"):
        ja.read_mortality(tmp_path / "d.csv", exposure=table("exposure", [2002], [1000]))
