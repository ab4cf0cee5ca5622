"""A quarter's reserving on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxact as ja
from jaxact.data import examples

LINES = "reserve fit three-lines --by line"
MOTOR = "reserve fit three-lines --where line=motor"
SELECTIONS = """
exclude_diagonal = 2020
tail = 1.01

[segments.motor]
exclude = ["2021:12"]
select = { 108 = 1.002 }

[segments.liability]
tail = 1.05
"""


def rows():
    return pd.read_csv(examples.path("three-lines"))


def test_a_file_of_selections_goes_by_segment_and_under_the_flags(jaxact):
    Path("s.toml").write_text(SELECTIONS)
    found = jaxact(f"{LINES} --selections s.toml --exclude 2016:24 --json").json["segments"]
    paid = ja.read_triangle("three-lines", by="line")
    shared = {"exclude_diagonal": 2020, "exclude": [(2016, 24)]}
    expected = {
        "motor": {"exclude": [(2016, 24), (2021, 12)], "select": {108: 1.002}, "tail": 1.01},
        "liability": {"tail": 1.05},
        "property": {"tail": 1.01},
    }
    in_python = ja.chain_ladder(paid, selections="s.toml", exclude=[(2016, 24)])
    for name, own in expected.items():
        reserve = float(ja.chain_ladder(paid[name], **shared | own).reserve)
        assert found[name]["reserve"] == pytest.approx(reserve, rel=1e-12)
        assert in_python[name].reserve == pytest.approx(reserve, rel=1e-12)
    flagged = jaxact(f"{LINES} --selections s.toml --tail 1.2 --json").json["segments"]
    assert {own["tail"] for own in flagged.values()} == {1.2}


def test_a_segments_bad_selection_fails_that_segment_alone(jaxact):
    Path("s.toml").write_text(
        'trend = 0.1\n[segments.motor]\nexclude = "1999:12"\n[segments.marine]\nlatest = 2\n'
    )
    run = jaxact(f"{LINES} --selections s.toml --json", status=3)
    for words in (
        "segment motor: unknown origin '1999'",
        "marine, which the data lacks",
        "of trend",
    ):
        assert words in run.stderr
    assert [own["reserve"] is None for own in run.json["segments"].values()] == [True, False, False]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lastest = 3", "did you mean 'latest'"),
        ("[segments.motor]\ntale = 1.1", "segments.motor.tale"),
        ("exclude = ['2019']", "ORIGIN:DEVELOPMENT"),
        ("tail = true", "a number or the name of a curve"),
    ],
)
def test_a_bad_file_of_selections_is_named(jaxact, text, words):
    Path("s.toml").write_text(text)
    assert words in jaxact(f"{LINES} --selections s.toml", status=2).stderr


@pytest.mark.slow
def test_the_report_has_the_exhibits_and_a_file_that_repeats_the_run(jaxact):
    Path("s.toml").write_text(SELECTIONS.replace("tail = 1.01", 'tail = "exponential"'))
    line = f"{LINES} --where line=motor --where line=liability --model benktander --json"
    line += " --premium premium --incurred incurred --correlation 0.5"
    ratios = ",".join(["0.7"] * 9 + ["0.8"])
    first = jaxact(f"{line} --selections s.toml --loss-ratio {ratios} --out o --exhibits").json
    again = jaxact(f"{line} --selections o/selections_used.toml").json
    assert again["reserve"] == first["reserve"]
    assert again["standard_error"] == first["standard_error"]
    page = Path("o/report.html").read_text(encoding="utf-8")
    for title in ("Link ratios", "Actual against", "Ultimates by", "cells that move", "Munich"):
        assert title in page
    motor = first["segments"]["motor"]
    assert motor["ultimates"]["total"]["Benktander"] == pytest.approx(
        sum(motor["by_origin"]["ultimate"])
    )
    # A payment of the youngest origin counts with the share that is yet to be paid.
    unpaid = 1 - 1 / motor["link_ratios"]["to ultimate"]["12-24"]
    assert motor["sensitivity"][-1][0] == pytest.approx(unpaid)
    assert len(pd.read_csv("o/total.csv")) == 3


def test_incurred_is_a_column_a_file_a_sheet_or_other_rows(jaxact):
    motor = rows().query("line == 'motor'")
    wide = {
        c: motor.pivot(index="origin", columns="development", values=c)
        for c in ("paid", "incurred")
    }
    with pd.ExcelWriter("book.xlsx") as book:
        for name, table in wide.items():
            table.to_excel(book, sheet_name=name.title())
            table.to_csv(f"{name}.csv")
    motor.melt(["origin", "development"], list(wide), "kind").to_csv("long.csv", index=False)
    expected = jaxact(f"{MOTOR} --incurred incurred --json").json
    assert expected["unpaid"] == pytest.approx(expected["case_reserve"] + expected["ibnr"])
    assert not any("incurred" in reading["unused"] for reading in expected["reading"])
    for paid, incurred in {
        "paid.csv": "incurred.csv",
        "book.xlsx --sheet Paid": "Incurred",
        "long.csv --where kind=paid": "kind=incurred",
    }.items():
        found = jaxact(f"reserve fit {paid} --incurred {incurred} --json").json
        assert (found["reserve"], found["unpaid"]) == (expected["reserve"], expected["unpaid"])
    for alone in ("incurred.csv", "book.xlsx --sheet Incurred", "long.csv --where kind=incurred"):
        found = jaxact(f"reserve fit {alone} --interest 0.03 --json").json
        assert (found["basis"], found["ibnr"]) == ("incurred", expected["ibnr"])
        assert found["discounted_reserve"] is None
    assert "IBNR  " in jaxact("reserve fit incurred.csv").stdout
    assert jaxact("reserve fit incurred.csv --basis paid --json").json["basis"] == "paid"


def test_the_total_with_levels_and_a_yield_curve(jaxact):
    Path("c.csv").write_text(
        ";property;motor;liability\nproperty;1\nmotor;0,2;1\nliability;0;0,5;1\n"
    )
    Path("y.csv").write_text("Maturity;Spot rate (%)\n6M;2,0\n10Y;2,0\n")
    found = jaxact(f"{LINES} --correlation c.csv --levels 0.75,0.9 --yield-curve y.csv --json").json
    errors = np.array([own["standard_error"] for own in found["segments"].values()])
    matrix = np.array([[1, 0.5, 0.2], [0.5, 1, 0], [0.2, 0, 1]])
    assert found["standard_error"] == pytest.approx(np.sqrt(errors @ matrix @ errors))
    assert found["percentiles"]["levels"] == [0.75, 0.9]
    assert found["risk_adjustment"][0] == pytest.approx(0.674 * found["standard_error"], rel=0.03)
    assert sum(found["shares"].values()) == pytest.approx(1)
    discounted = np.dot(found["cash_flow"], 1.02 ** -np.arange(0.5, 9))
    assert found["discounted_reserve"] == pytest.approx(discounted)
    assert "share of s.e." in jaxact(f"{LINES} --correlation 0.25").stdout

    refused = jaxact(f"{LINES} --correlation=-0.9 --json", status=2)
    assert "from -0.5 to 1" in refused.stderr
    assert refused.json["segments"]["motor"]["reserve"] == found["segments"]["motor"]["reserve"]


@pytest.mark.slow
def test_a_price_index_may_be_given_as_rates(jaxact):
    years, rates = np.arange(2015, 2025), np.linspace(0.01, 0.1, 10)
    pd.DataFrame({"year": years, "CPI": 100 * np.cumprod(1 + rates)}).to_csv("i.csv", index=False)
    as_rates = pd.DataFrame({"year": years, "inflation %": 100 * rates})[::-1]
    as_rates.to_csv("r.csv", index=False, sep=";", decimal=",")
    by_index, by_rates = (
        jaxact(f"{MOTOR} --inflation {file} --future-inflation 2% --json").json["reserve"]
        for file in ("i.csv", "r.csv")
    )
    assert by_index == pytest.approx(by_rates)
    assert by_index < 0.95 * jaxact(f"{MOTOR} --json").json["reserve"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{MOTOR} --correlation 0.5", "give --by"),
        (f"{LINES} --same-cells", "needs --uncertainty bootstrap"),
        (f"{MOTOR} --model munich", "needs --incurred"),
        (f"{MOTOR} --model munich --incurred incurred --levels 0.9", "needs a prediction error"),
        (f"{MOTOR} --model bayes --latest 3", "--latest does not apply"),
        (f"{MOTOR} --model cape-cod --premium premium --inflation 0.02", "does not apply"),
        (f"{MOTOR} --levels 75", "between 0 and 1"),
        (f"{MOTOR} --incurred reported", "no file, and no column"),
        (f"{MOTOR} --column incurred --basis paid --incurred paid", "paid is above incurred"),
        (f"{MOTOR} --yield-curve y.csv", "put % in its heading"),
        (f"{MOTOR} --last-months 13", "up to 12 months"),
    ],
)
def test_flags_that_do_not_go_together(jaxact, line, words):
    Path("y.csv").write_text("term,rate\n1,2.5\n2,2.7\n")
    assert words in jaxact(line, status=2).stderr


def test_blank_premiums_and_a_key_that_cannot_apply_spare_the_other_segments(jaxact):
    table = rows()
    table.loc[table.line == "motor", "premium"] = np.nan
    table.to_csv("t.csv", index=False)
    run = jaxact("reserve fit t.csv --by line --model cape-cod --premium premium --json", 3)
    assert "segment motor: there is no premium for origin" in run.stderr
    assert run.json["segments"]["property"]["status"] == "converged"
    Path("s.toml").write_text("[segments.motor]\nincurred_tail = 1.01\ninflation = 0.03")
    assert "no use of incurred_tail" in jaxact(f"{LINES} --selections s.toml").stderr
    run = jaxact(f"{LINES} --selections s.toml --incurred incurred --json", 3)
    assert "segment motor: inflation applies to payments alone" in run.stderr
    assert run.json["segments"]["property"]["status"] == "converged"


def test_future_rates_need_no_base_and_slips_of_unit_are_named(jaxact):
    last = int(rows().iloc[:, 1].max())
    Path("f.csv").write_text(f"year,inflation %\n{last + 1},4\n{last + 2},4")
    by_file, by_rate = (
        jaxact(f"{MOTOR} --future-inflation {given} --json").json for given in ("f.csv", 0.04)
    )
    assert by_file["reserve"] == pytest.approx(by_rate["reserve"], rel=1e-12)
    assert "to add 5.0% write 1.05" in jaxact(f"{MOTOR} --tail 0.05").stderr
    assert "for 105% write 1.05" in jaxact(f"{MOTOR} --tail 105").stderr
    motor = ja.read_triangle("three-lines", by="line")["motor"]
    premium = np.array([*ja.read_premiums("three-lines", by="line")["motor"].values()])
    with pytest.warns(ja.DataWarning, match="in the same unit"):
        ja.bornhuetter_ferguson(motor, premium / 1000, 0.7)
    with pytest.warns(ja.DataWarning, match="for 5% write 0.05"):
        ja.bornhuetter_ferguson(motor, premium, 0.7, loss_ratio_error=5)


def test_an_error_that_rests_on_increments_near_zero_is_doubted():
    noise = np.random.default_rng(0).normal(size=(10, 10)) * 0.01
    noise[:, 4:] -= [noise[: 10 - j, j].mean() for j in range(4, 10)]
    steps = 2e4 * (np.array([0.88, 0.08, 0.03, 0.01, *[1e-4] * 6]) + noise)
    known = np.add.outer(range(10), range(10)) < 10
    incurred = ja.Triangle(cumulative=np.where(known, steps.cumsum(1), np.nan), basis="incurred")
    with pytest.warns(ja.FitWarning, match="times too large"):
        ja.bornhuetter_ferguson(incurred, np.full(10, 3e4), 0.7)


@pytest.mark.slow
def test_what_a_run_leaves_out_or_leaves_behind_is_said(jaxact):
    beside = "--premium premium --loss-ratio 0.7 --inflation 0.03 --exhibits"
    assert "Cape Cod, as it takes no inflation" in jaxact(f"{MOTOR} {beside}").stderr
    cells = [(2020 + i, 3 * j, 100 * j**0.5) for i in range(3) for j in range(1, 12 - 4 * i)]
    pd.DataFrame(cells, columns=["origin", "development", "paid"]).to_csv("q.csv", index=False)
    Path("o").mkdir()
    Path("o/total.csv").write_text("reserve\n1")
    Path("o/report.html").write_text('<a href="total.csv">total.csv</a>')
    run = jaxact("reserve fit q.csv --cumulative --out o")
    assert "accidents yet to happen" in " ".join(run.stdout.split())
    assert "an earlier run's total.csv" in run.stderr
