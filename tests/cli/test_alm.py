from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxact as ja

pytestmark = pytest.mark.stack
BUDGET = (
    "premium_earned = 900\nexpenses = 100\ncapital = 500\nscenarios = 50000\nnodes = 8192\n"
    "periods = 260\n"
)
RAW = """invested = 1000
prices = {{ file = '{folder}/eu_stock_markets.csv' }}
assets = [
  {{ name = "DAX", weight = 0.3 }}, {{ name = "FTSE", weight = 0.2 }},
  {{ name = "cash", weight = 0.5, log_mean = 0.0001, log_sd = 0.0 }},
]
[[lines]]
name = "fire"
retention = 30
frequency = {{ family = "negative-binomial", file = '{folder}/danish_fire.csv', date = "Date" }}
severity = {{ family = "lognormal", file = '{folder}/danish_fire.csv', column = "Loss" }}
[[lines]]
name = "motor"
retention = 30
exposure = 2000
frequency.family = "negative-binomial"
frequency.file = '{folder}/mass_insurance.csv'
frequency.column = "Claims"
frequency.exposure = "Holders"
severity = {{ family = "lognormal", meanlog = -1, sdlog = 1 }}
"""
PLAIN = """assets = [{ name = "<b>$shares$", value = 100, log_mean = 0.0002, log_sd = 0.01 }]
lines = [
{ name = "all", frequency = { family = "poisson", mean = 700 }, severity = { family = "exponential", rate = 1 } }
]
"""


@pytest.fixture
def raw_files(tmp_path):
    random = np.random.default_rng(0)
    prices = np.exp(np.cumsum(random.normal(3e-4, 0.01, (500, 2)), 0))
    pd.DataFrame(
        prices, pd.date_range("2020-01-01", periods=500, name="date"), ["DAX", "FTSE"]
    ).to_csv(tmp_path / "eu_stock_markets.csv")
    dates = [
        f"{year}-06-01"
        for year in range(2010, 2018)
        for _ in range(random.negative_binomial(50, 0.2))
    ]
    pd.DataFrame({"Date": dates, "Loss": random.lognormal(0.8, 0.7, len(dates))}).to_csv(
        tmp_path / "danish_fire.csv", index=False
    )
    pd.DataFrame({"Holders": 100, "Claims": random.negative_binomial(9, 0.4, 50)}).to_csv(
        tmp_path / "mass_insurance.csv", index=False
    )
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_from_raw_files_with_parameter_uncertainty(jaxact, raw_files, request, real):
    folder = request.getfixturevalue("shared") / "data/losses" if real else raw_files
    Path("c.toml").write_text(BUDGET + RAW.format(folder=folder))
    uncertain = jaxact("alm c.toml --json").json
    logs = np.log(pd.read_csv(folder / "danish_fire.csv")["Loss"])
    years = pd.read_csv(folder / "danish_fire.csv")["Date"].str[:4].nunique()
    assert uncertain["shares"][0]["expected"] == pytest.approx(
        len(logs) / years * np.exp(logs.mean() + logs.var() / 2), rel=0.01
    )
    Path("c.toml").write_text(
        "parameter_uncertainty = false\n" + BUDGET + RAW.format(folder=folder)
    )
    known = ja.read_company("c.toml")
    total = sum(
        ja.AggregateClaims(line.frequency, line.severity.limited(30)) for line in known.lines
    )
    assert 1.02 < uncertain["claims"]["sd"] / total.sd < 1.2
    assert uncertain["investment"]["sd"] > 1.02 * known._investment(known.values)[1]


def test_report_with_a_catastrophe_a_run_off_and_an_optimum(jaxact):
    more = """catastrophe = { return_period = 20, severity = { family = "exponential", rate = 0.01 } }
run_off = { reserve = 1000, standard_error = 50 }
optimise = { limit = 900 }
"""
    Path("c.toml").write_text(BUDGET + PLAIN + more)
    result = jaxact("alm c.toml --json --out o").json
    assert result["claims"]["mean"] == pytest.approx(705)
    assert result["claims"]["sd"] == pytest.approx(np.sqrt(1400 + 1000 + 2500))
    np.testing.assert_allclose(result["solvency_ratio"], (500 + np.array(result["result"])) / 900)
    shares = pd.read_csv("o/shares.csv")
    assert shares["var"].sum() == pytest.approx(
        result["expected_result"] - result["result"][0], rel=1e-3
    )
    assert "&lt;b&gt;$shares$" in Path("o/report.html").read_text()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_allocation_named_current_leaves_the_companys_own_figures(jaxact):
    more = """returns = "additive"
risk_free_rate = 0.1
invested = 5
allocations = [{ name = "current", weights = [0, 1] }]
"""
    cash = '}, { name = "cash", value = 0, log_mean = 0.0, log_sd = 0.0 }]'
    Path("c.toml").write_text(BUDGET + more + PLAIN.replace("}]", cash, 1))
    run = jaxact("alm c.toml --json")
    rows = {row["allocation"]: row for row in run.json["allocations"]}
    assert rows["current"]["var"] == pytest.approx(-run.json["result"][0])
    assert rows["current (2)"]["expected_result"] == pytest.approx(900 - 100 - 700)
    assert rows["risk-free"]["expected_result"] == pytest.approx(100 + 0.1 * 100)
    assert "invested has no effect" in run.stderr


def test_a_run_off_does_not_take_the_place_of_a_line():
    lines = {"run-off": ja.Line(ja.Poisson(1.0), ja.Exponential(1.0))}
    with pytest.raises(ja.InputError, match="rename"):
        ja.Company(lines, {}, premium_earned=1, expenses=0, capital=1, run_off=(5, 1))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            PLAIN + "allocations = [{ name = 'a', weights = [0.8] }]",
            "allocation 'a': the weights must add up to 1",
        ),
        (PLAIN + "correlation = [[1, 0], [0, 1]]", "is 2 x 2, but 1 assets"),
        (
            PLAIN.replace('"exponential", rate = 1', '"lomax", shape = 1.5, scale = 1'),
            "'all' have an infinite variance",
        ),
        (
            PLAIN.replace(
                '"<b>$shares$", value = 100, log_mean = 0.0002, log_sd = 0.01', '"a", value = 1'
            )
            + "prices.file = 'p.csv'",
            "p.csv, row 3: the price of 'a' is 0",
        ),
    ],
)
def test_bad_files(jaxact, text, cause):
    Path("p.csv").write_text("day,a\n1,5\n2,0\n")
    Path("c.toml").write_text(BUDGET + text)
    assert cause in jaxact("alm c.toml", 2).stderr


def test_prices_run_oldest_first_and_claims_are_indexed(raw_files):
    path = raw_files / "eu_stock_markets.csv"
    np.testing.assert_allclose(
        ja.read_prices(pd.read_csv(path)[::-1], ["dax"]), ja.read_prices(path, ["DAX"])
    )
    claims = pd.DataFrame({"when": ["31/12/2018", "20200105"], "paid": [100, 100]})
    np.testing.assert_allclose(
        ja.read_losses(claims, "paid", index=("when", 0.1, 2020)).amounts, [121, 100]
    )
