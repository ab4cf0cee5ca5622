from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.stack


def test_chain_ladder_with_its_report(jaxact):
    result = jaxact(
        "reserve fit taylor-ashe --model chain-ladder --interest 0.03 --json --out o"
    ).json
    figures = [result[name] for name in ("reserve", "standard_error", "one_year_standard_error")]
    np.testing.assert_allclose(
        figures, [18680855.6119243, 2447094.86083466, 1778967.66335758], rtol=1e-10
    )
    np.testing.assert_allclose(
        result["discounted_reserve"], np.dot(result["cash_flow"], 1.03 ** -np.arange(0.5, 9))
    )
    np.testing.assert_allclose(
        pd.read_csv("o/cash_flow.csv")["discounted"].sum(), result["discounted_reserve"]
    )
    assert Path("o/report.html").read_text(encoding="utf-8").count("<img") == 6
    assert "2,447,095" in jaxact("reserve fit taylor-ashe").stdout


def test_odp_is_seeded_and_takes_selections(jaxact):
    line = "reserve fit taylor-ashe --model odp --exclude 4:1 --select 9=1.05 --json --seed"
    first, again, other = (jaxact(f"{line} {seed}").json for seed in (1, 1, 2))
    assert first["standard_error"] == again["standard_error"] != other["standard_error"]
    assert first["factors"][-1] == 1.05
    near_normal = first["standard_error"] / np.sqrt(2 * 10_000)
    assert 0.5 < first["monte_carlo_errors"]["standard_error"] / near_normal < 2


def test_draws_beside_a_formula_get_a_warning(jaxact):
    assert "needs --uncertainty bootstrap" in jaxact("reserve fit taylor-ashe --draws 100").stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_last_sigma_reaches_the_bootstraps_tail(jaxact):
    """The oldest origin has only the tail to come, so the rule moves its variance as in Mack's."""
    line = "reserve fit taylor-ashe --tail exponential --json --last-sigma"
    by_formula, drawn = (
        [jaxact(f"{line} {rule} {engine}").json for rule in ("mack", "log-linear")]
        for engine in ("", "--uncertainty bootstrap")
    )
    paid = drawn[0]["by_origin"]["paid"][0]
    seen = np.diff([found["by_origin"]["standard_error"][0] ** 2 for found in drawn])
    expected = np.diff([(paid * found["tail_error"]) ** 2 for found in by_formula])
    np.testing.assert_allclose(seen, expected, rtol=0.1)


def test_crm_with_its_report(jaxact):
    result = jaxact("reserve fit vnj-motor --model crm --json --out o").json
    assert (result["status"], len(result["psi"]), len(result["cash_flow"])) == (
        "on_boundary",
        10,
        18,
    )
    np.testing.assert_allclose(
        [result["rbns"], result["ibnr"], result["reserve"]], [3253063.786, 287601.321, 3540665.108]
    )
    assert {"fit.json", "psi.csv", "by_origin.csv", "report.html"} <= {
        path.name for path in Path("o").iterdir()
    }
    assert (
        jaxact("reserve fit vnj-motor --model crm --uncertainty bootstrap --json").json[
            "uncertainty"
        ]["draws"]
        == 10_000
    )


def test_segments_with_premiums_and_one_that_fails(jaxact):
    rows = {"=evil()": "1,50,80,100\n2,60,96\n3,30", "new": "1,0,80,100\n2,0,96\n3,30"}
    Path("t.csv").write_text(
        "line,origin,1,2,3\n"
        + "".join(f"{name},{row}\n" for name, text in rows.items() for row in text.split())
    )
    Path("p.csv").write_text(
        "line,origin,premium\n"
        + "".join(f"{name},{i},{100 * i}\n" for name in rows for i in (1, 2, 3))
    )
    result = jaxact(
        "reserve fit t.csv --cumulative --by line --model bornhuetter-ferguson "
        "--premium p.csv --loss-ratio 0.7 --json --out o",
        3,
    )
    assert (result.json["status"], result.json["reserve"]) == ("not_identified", None)
    assert result.json["segments"]["=evil()"]["reserve"] == pytest.approx(133)
    assert "segment new:" in result.stderr
    assert set(pd.read_csv("o/by_origin.csv")["segment"]) == {"'=evil()"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("taylor-ashe --model crm", "--counts"),
        ("taylor-ashe --model mack", "unknown model"),
        ("taylor-ashe --delay 3", "--delay does not apply"),
        ("taylor-ashe --uncertainty nuts", "offers laplace and bootstrap"),
        ("taylor-ashe --model cape-cod", "needs --premium"),
        ("vnj-motor --model crm --last-months 9", "needs a whole last diagonal"),
        ("three-lines --by line --model bayes --last-months 9", "needs a whole last diagonal"),
        ("taylor-ashe --select 3", "DEVELOPMENT=FACTOR"),
        ("taylor-ashe --interest nan", "--interest"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(jaxact, line, cause):
    result = jaxact(f"reserve fit {line}", 2)
    assert cause in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)


@pytest.mark.slow
def test_bayes_and_its_backtest(jaxact):
    random, lines = (
        np.random.default_rng(0),
        ["group,origin,premium," + ",".join(f"d{j}" for j in range(1, 7))],
    )
    for group in range(9):
        for origin in range(2000, 2006):
            paid = np.cumsum(random.gamma(40, 1 / 40, 6) * [400, 300, 150, 80, 40, 10])
            lines.append(f"g{group},{origin},1500," + ",".join(f"{value:.0f}" for value in paid))
    Path("squares.csv").write_text("\n".join(lines))
    bayes, mack = (
        jaxact(f"reserve backtest squares.csv --model {m} --json --out o").json
        for m in ("bayes", "chain-ladder")
    )
    np.testing.assert_allclose(bayes["reserves"], mack["reserves"], rtol=0.35)
    assert (
        bayes["coverage90"] == np.mean(np.abs(np.array(bayes["percentiles"]) - 0.5) <= 0.45) >= 0.75
    )
    assert bayes["peers"] == [8] * 9
    assert bayes["crps"] == pytest.approx(np.mean(np.divide(bayes["scores"], bayes["outcomes"])))
    assert "never pools" in jaxact("reserve backtest squares.csv --model csr --alone", 2).stderr
    assert "needs the last development" in jaxact("reserve backtest taylor-ashe", 2).stderr


@pytest.mark.slow
def test_a_bayesian_reserve(jaxact):
    result = jaxact("reserve fit taylor-ashe --model bayes --json --out o").json
    assert result["reserve"] == pytest.approx(sum(result["cash_flow"]))
    assert result["reserve"] == pytest.approx(result["uncertainty"]["mean"], rel=0.02)
    assert abs(result["reserve"] - 18_680_856) < 1.5 * result["standard_error"]
