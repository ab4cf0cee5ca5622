from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxact as ja

pytestmark = pytest.mark.stack
LAW = 'model = "makeham"\nalpha = 0.00022\nbeta = 2.7e-6\ngamma = 0.1169\n'


@pytest.mark.slow
def test_the_examples(jaxact):
    life = jaxact("life life --json --out a").json
    assert [life["premium"]["zero_point"], *life["zero_points"]] == pytest.approx(
        [14.51587174, 19.0213028], rel=1e-8
    )
    cover = jaxact("stop-loss stop-loss --json --out b").json
    figures = [
        cover["net_premium"],
        cover["premium"],
        *list(cover["by_method"]["edgeworth"].values())[:2],
    ]
    assert figures == pytest.approx([6042.1054, 7552.6317, 6277.3022, 7846.6277], rel=1e-7)
    assert np.all(np.diff([row["premium"] for row in cover["sensitivity"]]) > 0)


def test_policies_on_a_table(jaxact):
    Path("q.csv").write_text("Ålder;qx\n60;0,1\n61;0,2\n62;1\n")
    Path("p.csv").write_text(
        "id,Age,term,annuity,death benefit,count\n=a,60,,1,,2\nb,61,1,,5,1\nTotal,,,1,5,3\n"
    )
    Path("c.toml").write_text(
        'interest = 0\nyearly = true\npolicies = "p.csv"\nmortality.table = "q.csv"\n'
    )
    assert jaxact("life c.toml --json --out o").json["premium"]["zero_point"] == pytest.approx(
        2 * (1 + 0.9 + 0.72) + 1
    )
    assert pd.read_csv("o/premiums.csv")["id"].tolist() == ["'=a", "b"]
    Path("q.csv").write_text("age,q\n60,0.1\n61,0.2\n")
    assert "past the end of the mortality table at 62" in jaxact("life c.toml", 2).stderr
    Path("q.csv").write_text("age,q\n60,0.1\n61,12\n")
    assert "row 3: q is 12" in jaxact("life c.toml", 2).stderr


@pytest.mark.slow
def test_a_saved_fit_gives_both_bases(jaxact, one_year):
    ja.save(fit := ja.fit(ja.Makeham, one_year), "fit.json")
    Path("c.toml").write_text(
        'age = 65\nannuity = 1\ninterest = 0.02\nmortality = { fit = "fit.json", interval = 0.9 }\n'
    )
    premium = jaxact("life c.toml --json").json["premium"]
    central = ja.present_value(ja.Contract(65, annuity=1), fit.model.shift(-0.5), interest=0.02)
    assert premium["high"] < central < premium["zero_point"] < 1.01 * central


def test_funds_from_a_tariff(jaxact):
    """With a constant force of mortality there is no reserve, and the net premium is the risk
    premium.
    """
    Path("p.csv").write_text("issue age,age,sum insured,count\n30,50,100,1000\n")
    tariff = (
        '[tariff]\ninterest = 0.3\nloading = 0.1\nmortality = { model = "gompertz", beta = 0.01, '
        "gamma = 0 }\n"
    )
    Path("c.toml").write_text(
        'policies = "p.csv"\ninterest = 0\nloading = 0.2\nsafety_fund = 50\n[mortality]\n'
        f"{LAW}{tariff}"
    )
    assert jaxact("stop-loss c.toml --method edgeworth --json").json["available"] == pytest.approx(
        50 + 1100, rel=1e-8
    )


BOOK = 'policies = "p.csv"\ninterest = 0\nfrequency = 1\nterm = 3\n'


def test_a_book_on_two_lives_by_label(jaxact):
    Path("q.csv").write_text("age,q\n" + "".join(f"{age},0.1\n" for age in range(55, 70)))
    Path("p.csv").write_text(
        "id,Attained age,elapsed,annuity,escalation,lives,spouse age,sex,spouse sex\n"
        "a,60,0,100,10%,,,M,\nb,61,1,100,,Reversionary,60,F,M\n"
    )
    bases = 'mortality.male.table = "q.csv"\nmortality.female = { table = "q.csv", factor = 0.5 }'
    Path("c.toml").write_text(f"{BOOK}share = 0.6\n{bases}")
    found = jaxact("life c.toml --json --out o").json
    first, second = [100, 99, 98.01], [100, 100 * (0.95 + 0.6 * 0.05 * 0.9), 0]
    assert found["policy_values"] == pytest.approx([sum(first), sum(second)])
    assert found["cash_flows"]["annuity"] == pytest.approx(np.add(first, second))
    assert found["warnings"] == []
    assert "the ages are those at the valuation" in str(found["reading"])
    spreads = pd.read_csv("o/premiums.csv")["standard_deviation"]
    assert found["standard_deviation"] == pytest.approx(np.hypot(*spreads))
    assert pd.read_csv("o/cash_flows.csv")["net"].sum() == pytest.approx(found["premium"]["low"])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("age,lives,second_age\n60,joint,60\n61,joint,\n", "the second life has no age"),
        ("age,frequency\n60,monthly\n61,weekly\n", "the frequency must be"),
        ("age,elapsed\n60,0\n62,0\n", "the select age 62 is outside the table"),
    ],
)
def test_an_error_names_the_row(jaxact, rows, cause):
    Path("q.csv").write_text("x,q[x],qx+1\n60,0.01,0.02\n61,0.01,0.03\n62,,0.04\n63,,0.05\n")
    Path("p.csv").write_text(rows)
    Path("c.toml").write_text(f'{BOOK}annuity = 1\nmortality.table = "q.csv"')
    assert f"p.csv, row 3: {cause}" in jaxact("life c.toml", 2).stderr


@pytest.mark.slow
def test_any_label_chooses_the_basis_and_a_scale_improves_it(jaxact):
    Path("q.csv").write_text("age,q\n60,0.1\n61,0.2\n62,0.3\n")
    Path("p.csv").write_text("age,habit\n60,smoker\n60,other\n")
    scale = "improvement = 0.1, base_year = 2024, valuation_year = 2025"
    bases = f'smoker.table = "q.csv"\nother = {{ table = "q.csv", {scale} }}'
    Path("c.toml").write_text(f"{BOOK}annuity = 1\n[mortality]\n{bases}")
    found = jaxact("life c.toml --json").json["by_policy"]["low"]
    assert found == pytest.approx([1.9 + 0.9 * 0.8, 1.91 + 0.91 * (1 - 0.2 * 0.81)])


@pytest.mark.slow
def test_the_examples_of_pensions_and_states(jaxact):
    states = jaxact("life disability --json --out a").json
    assert states["by_state"]["active"][0] == pytest.approx(0, abs=1e-6)
    assert states["cash_flows"]["premiums"][0] == pytest.approx(states["premium"]["low"], rel=0.01)
    assert "Expected cash flows" in jaxact("life pensions --out b").stdout


@pytest.mark.slow
def test_a_saved_fit_gives_each_life_its_cohort(jaxact):
    data = ja.read_mortality("denmark", sex="female", ages=(65, 89), years=(1995, 2012))
    ja.save(fit := ja.fit(ja.LeeCarter, data), "fit.json")
    basis = 'mortality = { fit = "fit.json", valuation_year = 2015, interval = 0.9 }'
    Path("c.toml").write_text(f"age = 70\ninterest = 0.02\nannuity = 1\nfrequency = 12\n{basis}")
    premium = jaxact("life c.toml --json --out o").json["premium"]
    table = fit.model.project(30).generational_table(2015)
    central = ja.present_value(ja.Contract(70, annuity=1, frequency=12), table, interest=0.02)
    assert premium["high"] < central < premium["low"] < 1.1 * central


def test_an_experience_study(jaxact):
    Path("q.csv").write_text("age,q\n" + "".join(f"{age},0.05\n" for age in range(60, 110)))
    study = "mortality experience pensioners --start 2005 --end 2012-12-31 --json"
    found = jaxact(f"{study} --table q.csv --by sex --out o").json
    records = pd.read_csv(ja.__path__[0] + "/data/examples/pensioners.csv")
    dead = records[(records["cause"] == "death") & (records["exit"] >= "2005")]
    assert found["deaths"] == len(dead)
    women = found["segments"]["F"]
    expected = -np.log(0.95) * women["exposure"]
    assert women["actual_over_expected"]["ratio"] == pytest.approx(women["deaths"] / expected)
    again = ja.read_mortality("o/experience.csv", sex="female")
    assert again.exposure.sum() == pytest.approx(women["exposure"])
    assert jaxact(f"{study} --amounts pension").json["deaths"] == dead["pension"].sum()
    assert "By age" in jaxact(study.removesuffix(" --json")).stdout


def test_per_cent_in_a_heading_and_months_that_were_rounded(jaxact):
    Path("q.csv").write_text("age,q\n" + "".join(f"{age},0\n" for age in range(55, 70)))
    Path("c.toml").write_text(
        BOOK.replace("= 1\n", "= 12\n") + 'annuity = 12\nmortality.table = "q.csv"'
    )
    Path("p.csv").write_text("age,elapsed,escalation (%)\n60,2.17,10\n60,2.916667,0.25\n")
    assert jaxact("life c.toml --json").json["policy_values"] == pytest.approx([12.1, 1.0025**2])
    Path("p.csv").write_text("age,escalation (%)\n60,0.03\n")
    assert "says per cent, but 0.03 may be a share" in jaxact("life c.toml", 2).stderr


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("age now,annuity\n60,100\n61,N/A\n62,\n", "row 3: the annuity is 'N/A'. 1 such cell(s)"),
        ("id,age,annuity\n1,60,5\n1,60,7\n2,61,5\n1,60,5\n", "row 5: the row repeats an earlier"),
        ("age,annuity,deferral\n45,100,65\n", "an annuity begins at age 110"),
        ("age,annuity\n0,100\n70,100\n", "an age of 0 is taken to be a newborn's (row 2)"),
        ("age,term,endowment\n40,20,100\n45,,100\n", "age 130. Give the term (row 3)"),
    ],
)
def test_slips_in_a_file_of_policies(jaxact, rows, warning):
    Path("p.csv").write_text(rows)
    law = 'mortality = { model = "gompertz", beta = 1e-5, gamma = 0.1 }'
    Path("c.toml").write_text(f'policies = "p.csv"\n{law}')  # with no interest, nothing is valued
    assert warning in jaxact("life c.toml", 2).stderr


IN_STATES = """policies = "p.csv"
term = 10
force_of_interest = 0.03
{}
[transitions]
"active -> disabled" = 0.02
"active -> dead" = 0.01
"""


@pytest.mark.slow
def test_each_policy_has_its_own_amounts_by_state(jaxact):
    rows = "40,active,0,1000,50\n50,disabled,300,1000,50\n45,active,,200,\n"
    Path("p.csv").write_text(
        f"age,status,Benefit,Lump sum active to dead (EUR),active_premium\n{rows}"
    )
    keys = 'lump_sums = { disabled = 7 }\ncolumns = { annuity.disabled = "Benefit" }'
    Path("c.toml").write_text(IN_STATES.format(keys))
    found = jaxact("life c.toml --json --out a").json["by_policy"]["low"]
    active, certain = (-np.expm1(-10 * force) / force for force in (0.06, 0.03))
    expected = [(10 + 0.14 - 50) * active, 300 * certain, (2 + 0.14) * active]
    assert found == pytest.approx(expected, rel=1e-10)
    assert pd.read_csv("a/premiums.csv")["Benefit"][1] == 300


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("age,annuity\n40,1\n", "names no state in which it is paid. Head it 'annuity.disabled'"),
        ("age,annuity.disabled,Disabled annuity\n40,1,2\n", "both give the annuity.disabled"),
        ("age,annuity_disabled\n40,1\n41,-1\n", "row 3: the annuity disabled is negative"),
        ("age,status,annuity_disabled\n40,in force,-1\n", "the column 'status' is not used"),
        ("age,annuity_disbled\n40,1\n", "Write one of annuity.active, annuity.disabled"),
        ("age,lump_sums.disabled -> dead\n40,1\n", "names no state or move"),
        ("age,lump sum active <- dead\n40,1\n", "names no state or move"),
    ],
)
def test_slips_in_amounts_by_state(jaxact, rows, cause):
    Path("p.csv").write_text(rows)
    Path("c.toml").write_text(IN_STATES.format("annuity = { disabled = 1 }"))
    assert cause in jaxact("life c.toml", 2).stderr


@pytest.mark.slow
def test_cash_flows_in_force_are_on_the_basis_with_the_larger_reserve(jaxact):
    """The high basis has the larger premium, but its quicker recovery makes a claim cheaper."""
    terms = 'age = 40\nterm = 20\nelapsed = 5\nstate = "sick"\npremium = "level"\ninterest = 0.03'
    moves = '"well -> sick" = {low = 0.005, high = 0.02}\n"sick -> well" = {low = 0.2, high = 0.4}'
    Path("c.toml").write_text(f"{terms}\nannuity.sick = 1\n[transitions]\n{moves}")
    found = jaxact("life c.toml --json").json
    assert found["premium"]["high"] > found["premium"]["low"]
    assert found["policy_value"]["low"] > found["policy_value"]["high"]
    assert found["cash_flows_basis"] == "low"
