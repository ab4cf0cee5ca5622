"""Deaths and exposure from records of lives."""

import datetime as dt
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jaxact as ja

START, END = dt.date(2015, 3, 10), dt.date(2020, 2, 29)
HEADER = "birth,entry,exit,cause\n"


def random_records(count=300):
    random = np.random.default_rng(0)

    def day(first, days):
        return first + dt.timedelta(int(random.integers(days)))

    edges = [START, END, END + dt.timedelta(1), dt.date(2017, 1, 1), dt.date(2017, 3, 1)]
    rows = []
    for number in range(count):
        birth = dt.date(1948, 2, 29) if number % 5 == 0 else day(dt.date(1947, 1, 1), 1500)
        entry = day(dt.date(2012, 1, 1), 3300)
        leaves = max(entry, edges[number % 7] if number % 7 < 5 else day(entry, 2000))
        cause = random.choice(["death", "lapse", ""])
        rows.append((birth, entry, leaves if cause else None, cause, int(random.integers(1, 9))))
    return pd.DataFrame(rows, columns=["birth", "entry", "exit", "cause", "pension"])


def day_by_day(records, weights):
    def cell(birth, day):
        return day.year - birth.year - ((day.month, day.day) < (birth.month, birth.day)), day.year

    deaths, days = Counter(), Counter()
    for (birth, entry, leaves, cause, _), weight in zip(records.values, weights, strict=True):
        day = max(entry, START)
        while day <= END and (leaves is None or day < leaves):
            days[cell(birth, day)] += weight
            day += dt.timedelta(1)
        if cause == "death" and START <= leaves <= END:
            deaths[cell(birth, leaves)] += weight
    return deaths, days


def cells(data, grid):
    return {
        (int(age), int(year)): float(grid[row, column])
        for row, age in enumerate(data.ages)
        for column, year in enumerate(data.years)
        if grid[row, column]
    }


@pytest.mark.filterwarnings("ignore:.*nobody dies")
@pytest.mark.parametrize("amounts", [None, "pension"])
def test_a_count_day_by_day(amounts):
    records = random_records()
    data = ja.read_experience(records, START, END, amounts=amounts)
    deaths, days = day_by_day(records, records["pension"] if amounts else [1] * len(records))
    unit = sum(deaths.values()) / float(data.deaths.sum())
    assert (unit == 1) == (amounts is None)
    days.update({cell: deaths[cell] / 2 for cell in deaths if not days[cell]})
    assert cells(data, np.asarray(data.deaths) * unit) == pytest.approx(dict(deaths), rel=1e-12)
    found = cells(data, np.asarray(data.exposure) * unit * 365.25)
    assert found == pytest.approx(dict(+days), rel=1e-12)


def simulated(random, count, amounts=1.0):
    """From Gompertz's law 3e-5 exp(0.1 x), for 2010 to 2019."""
    age = random.uniform(55, 90, count)
    years = np.log1p(random.exponential(size=count) * 0.1 / 3e-5 / np.exp(0.1 * age)) / 0.1
    entry = np.datetime64("2008-01-01") + random.integers(3000, size=count)
    return pd.DataFrame(
        {
            "date of birth": entry - np.round(age * 365.25).astype(int),
            "entry date": entry,
            "date of death": entry + np.round(years * 365.25).astype(int),
            "pension": amounts,
        }
    )


def test_simulated_records_give_back_their_law():
    data = ja.read_experience(simulated(np.random.default_rng(1), 60_000), 2010, 2019)
    pooled = ja.MortalityData(data.deaths.sum(1), data.exposure.sum(1), data.ages, 2015)
    law = ja.fit(ja.Gompertz, pooled).model.shift(-0.5)  # from age last birthday to exact age
    np.testing.assert_allclose([law.hazard(80.0), law.gamma], [3e-5 * np.exp(8), 0.1], rtol=0.02)
    found = ja.actual_over_expected(data, ja.Gompertz(3e-5, 0.1), level=0.99)
    assert found.lower < 1 < found.upper


def test_intervals_by_amount_hold():
    random, law = np.random.default_rng(2), ja.Gompertz(3e-5, 0.1)
    records = simulated(random, 100_000, random.lognormal(9, 0.8, 100_000))
    records["scheme"] = np.arange(100_000) % 200
    parts = ja.read_experience(records, 2010, 2019, amounts="pension", by="scheme")
    ratios = [ja.actual_over_expected(data, law) for data in parts.values()]
    assert 0.85 < np.mean([each.lower < 1 < each.upper for each in ratios]) < 0.96


def test_actual_over_expected_has_the_exact_poisson_interval():
    data = ja.MortalityData(
        [[3, 0], [9, 5], [1, 1]], np.full((3, 2), 100), [64, 65, 66], [2019, 2020]
    )
    table = ja.LifeTable([64, 65], [0.02, 0.05])
    with pytest.warns(ja.DataWarning, match="no rate.* for age 66"):
        found = ja.actual_over_expected(data, table, by="age")
    assert found.labels == ["64", "65"]
    np.testing.assert_allclose(found.ratio, [3 / 4, 14 / 10])
    np.testing.assert_allclose(found.lower, chi2.ppf(0.05, [6, 28]) / 2 / [4, 10])
    np.testing.assert_allclose(found.upper, chi2.ppf(0.95, [8, 30]) / 2 / [4, 10])
    improved = ja.ImprovementScale([0], [0.1]).project(table, base_year=2019, year=2025)
    by_year = ja.actual_over_expected(data.select(ages=64), improved, by="year")
    np.testing.assert_allclose(by_year.expected, [2, -100 * np.log1p(0.9 * np.expm1(-0.02))])
    assert by_year.lower[1] == 0


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Födelsedatum;Startdatum;Slutdatum;Orsak\n19450615;20100101;20160615;Död\n", {}),
        ("DOB,Date of Entry,Date of Exit,Status\n15/06/45,01/01/10,15/06/16,Deceased\n", {}),
        ("born,joined,died\n1945-06-15,2010-01-01,2016-06-15\n", {}),
        ("birth,entry,exit,dead\n06/15/1945,01/01/2010,06/15/2016,1\n", {}),
        (HEADER + "15061945,01012010,15062016,death\n", {}),
        ("born,joined,died\n6151945,1012010,6152016\n", {}),
        *[
            (f"{HEADER}{month},2010-01-01,2016-06-15,death\n", {})
            for month in ("1945-06", "06/1945", "194506", "Jun 1945")
        ],
        (HEADER + "16603,40179,42536,7\n", {"death": 7}),
        (
            "b,e,x,c\n15 Jun 1945,1 Jan 2010,15 Jun 2016,D\n",
            {"columns": {"birth": "b", "entry": "e", "exit": "x", "cause": "c"}},
        ),
    ],
)
def test_files_as_people_write_them(write, text, options):
    data = ja.read_experience(write(text), 2016, "2016-12-31", **options)
    assert cells(data, data.deaths) == {(71, 2016): 1}
    assert cells(data, data.exposure * 365.25) == pytest.approx({(70, 2016): 166, (71, 2016): 0.5})


GOOD = "1950-01-01,2010-01-01,2016-06-15,death\n"


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (
            "1950-01-01,2016-01-01,2015-06-15,lapse",
            "exit, 2015-06-15, is before the entry, 2016-01-01",
        ),
        ("2017-01-01,2016-01-01,,", "entry, 2016-01-01, is before the birth"),
        (",2016-01-01,,", "birth is missing"),
        ("1950-01-01,2016-01-01,,death", "a cause of exit, but no date"),
        ("1950-02-30,2016-01-01,,", "birth, '1950-02-30', is no date"),
        ("1850-01-01,2016-01-01,,", "passes age 130"),
    ],
)
def test_a_wrong_record_is_named_or_left_out(write, row, cause):
    path = write(HEADER + GOOD + row + "\n")
    with pytest.raises(ja.InputError, match=f"row 3: .*{cause}"):
        ja.read_experience(path, 2015, 2020)
    with pytest.warns(ja.DataWarning, match=f"row 3: .*{cause}"):
        data = ja.read_experience(path, 2015, 2020, skip_invalid=True)
    assert (data.deaths.sum(), sum(data.reading[0].left_out.values())) == (1, 1)


def test_doubts(write):
    with pytest.warns(ja.DataWarning, match="cause claim is taken as no death"):
        ja.read_experience(write(HEADER + GOOD + GOOD.replace("death", "claim")), 2015, 2020)
    with pytest.raises(ja.InputError, match="has 1, 2; say which of them mean death"):
        ja.read_experience(
            write(HEADER + GOOD.replace("death", "1") + GOOD.replace("death", "2")), 2015, 2020
        )
    with pytest.warns(ja.DataWarning, match="nobody dies from 2012-12-31 to 2014-12-31"):
        ja.read_experience("pensioners", 2005, 2014)
    with pytest.raises(ja.InputError, match="ends before it starts"):
        ja.read_experience("pensioners", 2012, 2005)


@pytest.mark.parametrize(
    ("text", "options", "doubt"),
    [
        (HEADER + GOOD + GOOD.replace("death", "In force"), {}, "marked as in force"),
        (
            "birth,entry,date of death,Lapse date\n1950-01-01,2010-01-01,2016-06-15,\n",
            {},
            "'Lapse date' is not used",
        ),
        (
            f"{HEADER[:-1]},sum\n{GOOD[:-1]},0\n{GOOD[:-1]},5\n",
            {"amounts": "sum"},
            "an amount of 0",
        ),
    ],
)
def test_records_that_may_hide_deaths_or_exits(write, text, options, doubt):
    with pytest.warns(ja.DataWarning, match=doubt):
        ja.read_experience(write(text), 2015, 2020, **options)


def test_a_life_that_stands_twice_is_counted_and_named(write):
    rows = [f"{number},1950-01-01,2016-01-01,2017-12-31,death" for number in (*range(1, 30), 7)]
    path = write("id," + HEADER + "\n".join(rows))
    with pytest.warns(ja.DataWarning, match="id 7 comes again, with the same entry. 1 such row"):
        data = ja.read_experience(path, start="2017-01-01", end="2017-12-31")
    assert np.nansum(data.deaths) == 30


def test_deaths_by_word_code_and_date(write):
    rows = [GOOD.replace("death", cause) for cause in ("death", "D", "X")]
    assert (
        ja.read_experience(write(HEADER + "".join(rows)), 2015, 2020, death="X").deaths.sum() == 2
    )
    with pytest.raises(ja.InputError, match=r"row 2: .*the date of death is later, 2017-01-01"):
        ja.read_experience(
            write(f"{HEADER[:-1]},date of death\n{GOOD[:-1]},2017-01-01\n"), 2015, 2020
        )
    sexes = f"{HEADER[:-1]},sex\n{GOOD[:-1]},M\n1950-01-01,2010-01-01,1900-01-01,,Male\n"
    assert list(ja.read_experience(write(sexes), 2015, 2020, by="sex")) == ["M"]


def test_dates_with_no_separator_or_no_day_are_read_only_where_that_is_plain(write):
    infant = ja.read_experience(write(HEADER + "2016-06,2016-06-03,2016-06-13,death\n"), 2016, 2016)
    assert cells(infant, infant.exposure * 365.25) == pytest.approx({(0, 2016): 10})
    assert "mid-month" in str(infant.reading)
    for rows, cause in (
        ("01021950,01032010,01042016,death", "can be read in two ways"),
        ("19500101,20100101,,\n20101932,20100101,,", "'20101932', is no date"),
        ("200112,2010-01-01,,\n150645,2010-01-01,,", "'200112', is no date"),
        ("1950-13,2010-01-01,,", "'1950-13', is no date"),
        ("1950-03,2010-01,,", "entry, '2010-01', is no date"),
    ):
        with pytest.raises(ja.InputError, match=cause):
            ja.read_experience(write(f"{HEADER}{rows}\n"), 2015, 2020)
