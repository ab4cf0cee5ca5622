from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxact as ja
from jaxact.report.losses.fit_plots import product_limit

pytestmark = pytest.mark.stack
POISSON = 'frequency = { family = "poisson", mean = 2 }\n'
EXPONENTIAL = 'severity = { family = "exponential", rate = 1 }\n'


def images(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8").count("<img")


@pytest.mark.parametrize("from_report", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_from_a_loss_fit_to_ruin_with_an_interval(jaxact, from_report):
    command = "losses fit simulated-claims --column amount --family exponential --json"
    fit = jaxact(command + " --out fit" * from_report).json
    if from_report:
        assert images("fit") == 3
    else:
        Path("fit").mkdir()
        ja.save(ja.fit(ja.Exponential, ja.read_losses("simulated-claims")), "fit/fit.json")
    rate = 1 / float(ja.read_losses("simulated-claims").amounts.mean())
    np.testing.assert_allclose(
        [fit["parameters"]["rate"], fit["standard_errors"]["rate"]], [rate, rate / 20]
    )
    Path("m.toml").write_text(
        'loading = 0.25\ncapital = 2e5\nseverity = { fit = "fit/fit.json" }\ntarget = { '
        "probability = 0.008 }"
    )
    result = jaxact("ruin m.toml --json --out ruin").json
    exponent, spread = 0.2 * rate * 2e5, stats.norm.ppf(0.95) / 20
    expected = 0.8 * np.exp(-exponent * np.array([1, 1 + spread, 1 - spread]))
    np.testing.assert_allclose(
        np.ravel([result[name] for name in ("probability", "lower", "upper")]), expected
    )
    np.testing.assert_allclose(
        [result["adjustment_coefficient"], *result["target"]["value"]],
        [0.2 * rate, 5 * np.log(100) / rate],
    )
    assert images("ruin") == 2
    answer = f"0.008 needs a capital of {result['target']['value'][0]:,.0f} (90% interval"
    assert answer in Path("ruin/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_censoring_and_counts_from_a_file(jaxact):
    Path("c.csv").write_text(
        "Paid;Open;Floor;N;Years\n2,5;no;1;3;1\n0;no;;9;2\n6;yes;;1;3\n4,5;no;2;11;2\n"
        "Total;;;24;8\n"
    )
    result = jaxact(
        "losses fit c.csv --column paid --family exponential --censored open --truncation floor "
        "--json"
    ).json
    assert (result["parameters"]["rate"], result["zeros"]) == (pytest.approx(2 / 10), 1)
    result = jaxact(
        "losses fit c.csv --column n --exposure years --family counts --json --out o"
    ).json
    assert (result["parameters"]["mean"], len(result["ranking"]), images("o")) == (
        pytest.approx(3),
        2,
        1,
    )
    assert (
        "row 2: 2.5 is below the truncation"
        in jaxact("losses fit c.csv --column paid --truncation 3", 2).stderr
    )
    assert (
        "row 2: 2.5 is not a number of claims"
        in jaxact("losses fit c.csv --column paid --family poisson", 2).stderr
    )


def test_the_tail_plots_points_allow_for_truncation_and_censoring():
    data = ja.Losses([1.0, 2.0, 3.0, 4.0], truncation=[0, 0, 0, 2.5], limit=[9, 2, 9, 9])
    np.testing.assert_allclose(product_limit(data)[2], [5 / 6, 1 / 2, 1 / 6])


def test_aggregate_with_its_report(jaxact, monkeypatch):
    monkeypatch.setattr("jaxact.report.losses.aggregate_plots._POINTS", 8)  # each is a lattice
    result = jaxact("aggregate fire-portfolio --json --out o").json
    np.testing.assert_allclose(
        [result["mean"], result["cdf"][1], result["var"][1], result["tvar"][2]],
        [559.614542, 0.78637918, 699.939136, 747.427335],
        rtol=1e-7,
    )
    assert images("o") == 1
    assert "liability" in jaxact("aggregate two-lines --method normal-power").stdout


def test_ruin_of_groups_with_cover_by_both_methods(jaxact):
    text = """
        premium_rate = 2
        capital = [0]
        horizon = 1
        definition = "end-of-period"
        retention = 1
        groups = [
            { claim_rate = 0.4, severity = { family = "fixed", amount = 5 } },
            { claim_rate = 0.6, severity = { family = "empirical", amounts = [5, 6] }, layer = { attachment = 4 } },
        ]
    """
    for method in ("", 'method = "simulation"'):
        Path("m.toml").write_text(text + method)
        result = jaxact("ruin m.toml --json").json
        assert (
            abs(result["probability"][0] - stats.poisson(1).sf(2)) <= 4 * result["error"][0] + 1e-8
        )


def test_a_heavy_tail_has_no_adjustment_coefficient(jaxact):
    result = jaxact("ruin heavy-tailed-ruin --json").json
    np.testing.assert_allclose(
        result["probability"],
        [0.6271279495928072, 0.16485914089398154, 0.01134433713064555],
        rtol=1e-6,
    )
    assert result["adjustment_coefficient"] is None


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        (
            "aggregate",
            POISSON + EXPONENTIAL + "levls = [0.9]",
            "unknown key 'levls'; did you mean 'levels'?",
        ),
        (
            "aggregate",
            POISSON + EXPONENTIAL.replace("rate", "rat"),
            "unknown key 'severity.rat'; did you mean 'rate'?",
        ),
        (
            "aggregate",
            "[[groups]]\nlayer = { limt = 1 }",
            "unknown key 'groups.1.layer.limt'; did you mean 'limit'?",
        ),
        (
            "aggregate",
            POISSON + EXPONENTIAL.replace("1", "-1"),
            "rate of Exponential must be positive",
        ),
        ("aggregate", POISSON + EXPONENTIAL.replace("1", '"1"'), "severity.rate must be a number"),
        (
            "aggregate",
            POISSON + 'severity = { family = "gamma", rate = 1 }',
            "'severity.shape' is missing",
        ),
        (
            "aggregate",
            POISSON + EXPONENTIAL + "retention = -3",
            "retention = -3: input should be greater than 0",
        ),
        (
            "aggregate",
            POISSON + EXPONENTIAL + "nodes = 1_073_741_824",
            "past this method's limit of 16,777,216",
        ),
        ("aggregate", POISSON + EXPONENTIAL + "at = [1,", "not valid TOML"),
        ("aggregate", EXPONENTIAL, "'frequency' is missing"),
        (
            "ruin",
            'loading = 0.1\ncapital = 1\nseverity = { family = "lomax", shape = 1, scale = 1 }',
            "mean claim is infinite",
        ),
        ("ruin", "capital = 1\n" + EXPONENTIAL, "either the loading or the premium_rate"),
        (
            "ruin",
            "loading = 0.1\ncapital = 1\ndates = 4\n" + EXPONENTIAL,
            "needs the key 'horizon'",
        ),
    ],
)
def test_bad_model_files(jaxact, command, text, cause):
    Path("m.toml").write_text(text)
    result = jaxact(f"{command} m.toml", 2)
    assert result.stderr.startswith("error: m.toml: ")
    assert cause in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)


@pytest.mark.parametrize(
    ("command", "text", "option"),
    [
        ("aggregate", POISSON + 'method = "normal"\nnodes = 256', "nodes"),
        ("aggregate", POISSON + "levels = []\norder = 1.5", "order"),
        ("aggregate", POISSON + "levels = []\npaths = 500", "paths"),
        ("ruin", "loading = 0.1\ncapital = 1\npaths = 500", "paths"),
        ("ruin", 'loading = 0.1\ncapital = 1\nmethod = "closed-form"\nnodes = 256', "nodes"),
    ],
)
@pytest.mark.slow
def test_a_key_of_another_method_draws_a_warning(jaxact, command, text, option):
    Path("m.toml").write_text(EXPONENTIAL + text)
    assert f"warning: {option} has no effect" in jaxact(f"{command} m.toml").stderr


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "--formula 1", "--by g"])
def test_draws_without_an_engine_that_draws(jaxact, more):
    Path("c.csv").write_text("y,g\n1,a\n2,a\n3,b\n6,b\n")
    run = jaxact(f"losses fit c.csv --column y --family exponential --draws 50 {more}")
    assert "--draws has no effect" in run.stderr
    assert ("With no covariates, the mean is 3 " in run.stdout) == ("formula" in more)


@pytest.mark.slow
def test_a_safety_fund_beside_the_available_funds(jaxact):
    Path("p.csv").write_text("age,sum_at_risk,count\n50,1,100\n")
    Path("m.toml").write_text(
        'policies = "p.csv"\ninterest = 0\nloading = 0.2\navailable = 9\nsafety_fund = 5\n'
        'mortality = { model = "gompertz", beta = 0.01, gamma = 0 }'
    )
    run = jaxact("stop-loss m.toml --json")
    assert (run.json["available"], "safety_fund has no effect" in run.stderr) == (9, True)


@pytest.mark.slow
def test_the_answer_for_a_fit_at_a_limit_quotes_no_parameter(jaxact):
    sizes = 1000 * np.exp(np.random.default_rng(0).gamma(0.5, 0.5, 300))
    np.savetxt("claims.csv", sizes, header="loss", comments="")
    run = jaxact("losses fit claims.csv --column loss --family lomax --truncation 1000")
    assert "is lomax, but it has gone to its Pareto limit" in run.stdout
    assert "Fit the family pareto in its place" in run.stderr
