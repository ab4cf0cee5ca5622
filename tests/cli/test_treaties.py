"""Tails, treaties and several years on the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxact as ja
from jaxact.models.base import with_fields
from jaxact.studies.aggregate import PRICES, price_interval

slow = pytest.mark.slow
FIRE = np.asarray(ja.read_losses("fire-claims").amounts)
COUNT = 'levels = []\nfrequency = { family = "poisson", mean = 3 }\n'


def images(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8").count("<img")


def test_a_tail_above_a_threshold_with_its_tests(jaxact):
    found = jaxact("losses fit fire-claims --family pareto --threshold 400 --test --json").json
    tail = FIRE[FIRE > 400]
    hill = 1 / np.log(tail / 400).mean()
    assert found["parameters"] == {"shape": pytest.approx(hill), "minimum": 400}
    distance, squares = found["goodness_of_fit"]
    assert distance["statistic"] == pytest.approx(stats.kstest(tail / 400, "pareto", [hill])[0])
    theirs = stats.goodness_of_fit(
        stats.expon, np.log(tail / 400), known_params={"loc": 0}, n_mc_samples=1999, random_state=0
    )
    assert squares["statistic"] == pytest.approx(theirs.statistic)
    assert squares["p_value"] == pytest.approx(theirs.pvalue, abs=0.06)
    binomial = stats.binom(999, squares["p_value"])
    assert squares["p_value_error"] == pytest.approx(binomial.std() / 999)
    refusal = jaxact("losses fit fire-claims --family lognormal-gpd --threshold 9000", 2).stderr
    assert "too few claims above the threshold 9000" in refusal


@slow
def test_the_table_by_threshold_has_plain_means_and_single_fits():
    table = ja.tail_table(FIRE, [300, 600]).set_index("threshold")
    for threshold, row in table.iterrows():
        tail = FIRE[threshold < FIRE]
        shape, _, scale = stats.genpareto.fit(tail - threshold, floc=0)
        expected = [
            len(tail),
            tail.mean() - threshold,
            np.log(tail / threshold).mean(),
            shape,
            scale,
        ]
        found = row[["claims", "mean_excess", "hill", "shape", "scale"]]
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@slow
def test_the_ranking_of_all_and_its_report(jaxact):
    found = jaxact("losses fit fire-claims --family all --truncation 30 --json --out o").json
    assert {row["family"] for row in found["ranking"]} >= {"pareto", "gpd", "burr", "lognormal-gpd"}
    assert images("o") == 3
    assert {"hill", "shape"} <= set(pd.read_csv("o/thresholds.csv"))


def test_bands_and_a_table_of_frequencies(jaxact):
    Path("b.csv").write_text("from,to,claims\n0,1,63\n1,2,24\n2,3,8\n3,,5\n")
    flags = "--lower from --column to --weights claims --family exponential --test --json"
    found = jaxact(f"losses fit b.csv {flags}").json
    # Bands of one width make the count of whole bands geometric.
    passed = (24 + 2 * 8 + 3 * 5) / (95 + 24 + 2 * 8 + 3 * 5)
    assert (found["parameters"]["rate"], found["observations"]) == (
        pytest.approx(-np.log(passed)),
        100,
    )
    expected = -100 * np.diff(passed ** np.arange(4.0), append=0)
    theirs = stats.chisquare([63, 24, 13], [*expected[:2], expected[2:].sum()], ddof=1)
    assert found["goodness_of_fit"][0]["p_value"] == pytest.approx(theirs.pvalue)
    Path("f.csv").write_text("claims,policies\n0,70\n1,20\n2,10\n")
    flags = "--column claims --weights policies --family binomial --size 2 --json"
    assert jaxact(f"losses fit f.csv {flags}").json["parameters"] == {
        "prob": pytest.approx(0.2),
        "size": 2,
    }


def test_a_truncated_size_is_counted_as_the_file_says(jaxact):
    size = 'severity = { family = "exponential", mean = 5, truncation = 2 }\n'
    Path("m.toml").write_text(COUNT + size)
    run = jaxact("aggregate m.toml --json")
    assert (run.json["mean"], 'counted = "recorded"' in run.stderr) == (pytest.approx(15), True)
    for counted, mean in (("recorded", 21), ("ground-up", 15)):
        Path("m.toml").write_text(f'{COUNT}{size}counted = "{counted}"')
        run = jaxact("aggregate m.toml --json")
        assert (run.json["mean"], run.stderr) == (pytest.approx(mean), "")
    modified = 'frequency = { family = "poisson", mean = 3, p0 = 0.5 }\nlevels = []\n'
    Path("m.toml").write_text(modified + 'severity = { family = "gamma", mean = 2, sd = 1 }')
    assert jaxact("aggregate m.toml --json").json["mean"] == pytest.approx(3 / -np.expm1(-3))


def test_a_treaty_on_fitted_claims_has_an_interval(jaxact):
    Path("m.toml").write_text(
        'levels = []\nfrequency = { family = "poisson", file = "fire-claims", date = "date" }\n'
        'severity = { family = "exponential", file = "fire-claims", threshold = 400 }\n'
        "treaty = { attachment = 1000, share = 0.5 }"
    )
    found = jaxact("aggregate m.toml --json").json["treaty"]
    count, scale = np.sum(FIRE > 400), np.mean(FIRE[FIRE > 400] - 400)
    premium = 0.5 * count / 12 * scale * np.exp(-600 / scale)
    assert found["premium"] == found["ceded"]["mean"] == pytest.approx(premium)
    spread = 1.645 * np.sqrt((1 + (1 + 600 / scale) ** 2) / count)
    ends = [found[end]["premium"] for end in ("lower", "upper")]
    np.testing.assert_allclose(
        np.log(ends), np.log(premium) + np.array([-spread, spread]), atol=0.06
    )


def test_an_end_of_a_prices_interval_has_its_error_and_counts_failed_draws_as_beyond():
    levels = (np.arange(1000) + 0.5) / 1000
    draws, errors = stats.norm.ppf(levels)[:, None], np.full((1000, 1), 0.05)
    ends = price_interval(dict.fromkeys(PRICES, draws), dict.fromkeys(PRICES, errors)).ends
    of_rank = np.sqrt(0.05 * 0.95 / 1000) / stats.norm.pdf(1.645)
    np.testing.assert_allclose(ends["upper"]["premium"], 1.645, atol=0.01)
    np.testing.assert_allclose(ends["lower_error"]["premium"], np.hypot(of_rank, 0.05), rtol=0.03)
    draws[-20:] = np.nan
    with pytest.warns(ja.FitWarning, match="20 of 1,000 draws"):
        found = price_interval(dict.fromkeys(PRICES, draws), dict.fromkeys(PRICES, errors))
    assert found.ends["upper"]["premium"][0] == ends["upper"]["premium"][0]
    assert found.ends["lower"]["premium"][0] == pytest.approx(stats.norm.ppf(0.03), abs=0.01)


@slow
def test_a_price_that_is_nan_is_a_failure(jaxact, monkeypatch):
    def spoilt(*arguments, **options):
        found = ja.reinsure(*arguments, **options)
        return with_fields(found, price=with_fields(found.price, premium=np.array([np.nan])))

    monkeypatch.setattr("jaxact.studies.aggregate.reinsure", spoilt)
    size = 'severity = { family = "exponential", mean = 5 }\n'
    Path("m.toml").write_text(COUNT + size + "treaty = { attachment = 10, share = 0.5 }")
    assert jaxact("aggregate m.toml --json", 3).json["status"] == "not_converged"


@slow
def test_a_layer_below_the_threshold_is_doubted(jaxact):
    size = 'severity = { family = "exponential", mean = 5, truncation = 2, counted = "recorded" }\n'
    for cover in ("treaty = { attachment = 1 }", "layer = { attachment = 1 }"):
        Path("m.toml").write_text(COUNT + size + cover)
        assert "attaches below 2" in jaxact("aggregate m.toml").stderr


@slow
@pytest.mark.usefixtures("optimised")
def test_the_examples_and_their_reports(jaxact):
    treaty = jaxact("aggregate fire-treaty --json --out t").json["treaty"]
    assert treaty["ceded"]["var"][-1] == pytest.approx(240)
    assert treaty["net"]["mean"] + treaty["expected_ceded"] == pytest.approx(
        treaty["gross"]["mean"]
    )
    company = jaxact("alm five-years --json --out c").json
    assert np.shape(company["by_year"]["capital"]) == (5, 8)
    assert np.all(np.diff(company["by_year"]["insolvency_probability"]) > 0)
    assert company["diversification"]["var"]["benefit"] > 0
    assert (images("t"), images("c")) == (2, 4)


SIZE = 'severity = { family = "pareto", shape = 3, minimum = 1 }\n'
COMPANY = """premium_earned = 9
expenses = 1
capital = 5
[[lines]]
name = "a"
frequency = { family = "poisson", mean = 3 }
severity = { family = "fixed", amount = 1 }
[[lines]]
name = "b"
frequency = { family = "fixed", count = 2 }
severity = { family = "fixed", amount = 1 }
"""


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("aggregate", "treaty = { limit = 5, reinstatements = [-1.0] }", "must not be negative"),
        ("aggregate", "treaty = { atachment = 5 }", "did you mean 'attachment'"),
        ("aggregate", "treaty = {}", "has no terms"),
        ("aggregate", "treaty = { choose = { share = [0, 1] } }", "need the table [optimise]"),
        ("aggregate", 'method = "panjer"\ntreaty = { share = 0.5 }', "method for a treaty"),
        ("alm", 'dependence = { copula = "gaussian", correlation = [[1, 2], [2, 1]] }', "-1 to 1"),
        ("alm", 'dependence = { copula = "gaussian", correlation = "high" }', "must be a number"),
        ("alm", 'dependence = { copula = "common-factor", factor_sd = 0.1 }', "leave out 'b'"),
        ("alm", "inflation = 0.02", "needs the key 'years'"),
        ("alm", 'assets = [{ name = "gilt", value = 1, duration = 3 }]', "from [interest]"),
        ("alm", "interest = { speed = 0.1, volatility = 0.01 }", "takes a yield_curve"),
        ("alm", "run_off = { reserve = 9, cash_flows = [2, 2] }", "add up to 4"),
    ],
)
def test_bad_files(jaxact, command, text, cause):
    Path("m.toml").write_text(text + "\n" + (COMPANY if command == "alm" else COUNT + SIZE))
    assert cause in jaxact(f"{command} m.toml", 2).stderr
