from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxact as ja
from jaxact.models.base import with_fields
from jaxact.studies import mortality_request

DENMARK = "denmark --sex male --ages 30-90"
SMALL = "denmark --sex male --ages 70-79 --years 2001-2012"


def test_lee_carter_fit(jaxact):
    result = jaxact(f"mortality fit {DENMARK} --model lee-carter --json").json
    assert (result["format_version"], result["status"]) == (1, "converged")
    np.testing.assert_allclose(
        [result["loglik"], result["deviance"]], [-10498.0432826197, 3145.46505275146], rtol=1e-8
    )
    assert {name: len(values) for name, values in result["parameters"].items()} == {
        "ax": 61,
        "bx": 61,
        "kt": 39,
    }
    assert "-10,498.04" in jaxact(f"mortality fit {DENMARK} --model lee-carter").stdout


@pytest.mark.parametrize(
    "engine", ["laplace", "bootstrap", pytest.param("nuts", marks=pytest.mark.slow), "svi"]
)
def test_every_kind_of_uncertainty(jaxact, one_year, engine):
    result = jaxact(
        f"mortality fit {DENMARK} --years 2012 --model makeham --uncertainty {engine} --json"
    ).json
    expected = ja.fit(ja.Makeham, one_year).summary().loc["gamma"]
    assert result["uncertainty"]["method"] == engine
    np.testing.assert_allclose(result["parameters"]["gamma"], expected["estimate"])
    np.testing.assert_allclose(
        result["standard_errors"]["gamma"], expected["standard_error"], rtol=0.1
    )


@pytest.mark.slow
def test_a_law_for_several_years_with_its_report(jaxact):
    result = jaxact(
        f"mortality fit {DENMARK} --years 2010-2012 --model gompertz --criterion pearson --json "
        "--out o"
    ).json
    assert result["parameters"]["alpha"] == [0, 0, 0]
    np.testing.assert_allclose(sum(result["by_year"]["loglik"]), result["loglik"])
    assert Path("o/report.html").read_text(encoding="utf-8").count("<img") == 4
    cells = pd.read_csv("o/fitted.csv").query("year == 2011")
    np.testing.assert_allclose(
        cells["fitted_rate"],
        result["parameters"]["beta"][1] * np.exp(result["parameters"]["gamma"][1] * cells["age"]),
    )


@pytest.mark.slow
def test_forecast_from_data_and_from_the_saved_fit(jaxact):
    result = jaxact(
        f"mortality forecast {SMALL} --model lee-carter --horizon 15 --seed 3 --json --out o"
    ).json
    ax, bx, kt = (np.array(result["parameters"][name]) for name in ("ax", "bx", "kt"))
    assert (result["ages"][0], result["years"]) == (70, list(range(2013, 2028)))
    np.testing.assert_allclose(
        result["median"],
        np.exp(ax[:, None] + np.outer(bx, kt[-1] + result["drift"] * np.arange(1, 16))),
    )
    assert np.all(
        np.less(result["lower"], result["median"]) & np.less(result["median"], result["upper"])
    )
    assert (
        jaxact("mortality forecast o/fit.json --horizon 15 --seed 3 --json").json["upper"]
        == result["upper"]
    )
    assert (
        jaxact("mortality forecast o/fit.json --horizon 15 --seed 4 --json").json["upper"]
        != result["upper"]
    )
    assert (
        "--ages does not apply"
        in jaxact("mortality forecast o/fit.json --horizon 5 --ages 70-72", 2).stderr
    )


@pytest.mark.slow
def test_forecast_from_a_saved_posterior(jaxact):
    jaxact(f"mortality fit {SMALL} --model lee-carter --uncertainty nuts --out o")
    result = jaxact("mortality forecast o/posterior.nc --horizon 15 --json").json
    assert result["uncertainty"]["r_hat"] < 1.01
    assert np.all(
        np.less(result["lower"], result["median"]) & np.less(result["median"], result["upper"])
    )


@pytest.mark.parametrize("report", ["", pytest.param("--out o", marks=pytest.mark.slow)])
def test_the_default_forecaster_and_its_report(jaxact, report):
    result = jaxact(f"mortality forecast {SMALL} --horizon 10 --json {report}").json
    assert (result["model"], result["status"]) == ("adaptive-trend", "converged")
    assert np.all(
        np.less(result["lower"], result["median"]) & np.less(result["median"], result["upper"])
    )
    assert (
        result["life_expectancy"]["standard_error"][11][0] > 0.02
    )  # the last fitted year is uncertain too
    assert -0.05 < np.mean(np.diff(np.log(result["median"]))) < -0.01


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ("2000,60,male,-1,9", "", "in.csv, row 2: negative deaths"),
        ("2000,60,male,1,9\n2000,60,male,2,9", "", "in.csv, row 3: duplicate cell"),
        ("2000,60,male,1,9", "--ages 1-5", "the selection is empty"),
        ("2000,60,male,1,9", "--ages 9-5", "runs backwards"),
        ("2000,60,male,1,9", "--years soon", "--years takes a range"),
        ("2000,60,male,1,9\n2000,60,female,2,9", "", "choose one with --sex"),
        ("2000,60,male,1,9", "--criterion svd", "unknown Makeham criterion"),
        ("2000,60,male,1,9", "--out in.csv/report", "cannot write"),
        ("2000,60,male,\x1b[2J,9", "", r"'\x1b[2J'"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(jaxact, rows, options, cause):
    Path("in.csv").write_text(f"year,age,sex,deaths,exposure\n{rows}\n")
    result = jaxact(f"mortality fit in.csv --model makeham --json {options}", 2)
    assert cause in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)


def test_too_few_points_is_status_3_and_writes_nothing(jaxact):
    result = jaxact(
        "mortality fit denmark --sex male --ages 60-61 --years 2012 --model makeham --json --out o",
        3,
    )
    assert (result.json["status"], result.json["parameters"]["beta"]) == ("not_identified", None)
    assert "too few points" in result.stderr
    assert not Path("o").exists()


def test_a_large_open_group_is_pointed_out(jaxact):
    rows = "".join(
        f"2000,{age},{deaths},1000\n"
        for age, deaths in (("80", 50), ("81", 56), ("82", 61), ("83+", 150))
    )
    Path("in.csv").write_text(f"year,age,deaths,exposure\n{rows}")
    assert "open group 83+ has 47%" in jaxact("mortality fit in.csv --model gompertz").stderr


def test_backtest_reports_its_coverage(jaxact, small):
    line = "mortality backtest denmark --sex male --ages 70-79 --years 1997-2012 --model lee-carter"
    result = jaxact(f"{line} --holdout 4 --json --out o").json
    seen = np.asarray(small.deaths / small.exposure)[:, -4:]
    assert result["years"] == [2009, 2010, 2011, 2012]
    assert result["coverage90"] == np.mean(
        (np.array(result["lower"]) <= seen) & (seen <= np.array(result["upper"]))
    )
    errors = pd.read_csv("o/forecast.csv")["monte_carlo_error"]  # of the rates with no noise
    assert not np.allclose(np.ravel(result["monte_carlo_error"], "F"), errors, atol=0)
    assert "--holdout" in jaxact(line, 2).stderr


@pytest.mark.slow
def test_backtest_over_age_and_its_report(jaxact):
    assert (
        "80%"
        in jaxact(
            f"mortality backtest {DENMARK} --years 2012 --model gompertz --over age --out a"
        ).stdout
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", ["apc --clip 1", "feller", "gompertz --smoother logistic"])
def test_other_forecasters_report_and_reload(jaxact, options):
    line = (
        "mortality forecast denmark --sex male --ages 70-79 --years 2001-2012 --horizon 12 "
        "--draws 50"
    )
    result = jaxact(f"{line} --model {options} --json --out o").json
    assert np.all(np.array(result["lower"]) < np.array(result["upper"]))
    cohort = result["cohort_life_expectancy"]
    assert cohort["ages"] == [70]
    assert 10 < cohort["lower"][0] < cohort["upper"][0] < 35
    assert jaxact("mortality fit o/fit.json --json").json["parameters"] == result["parameters"]


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_dus_with_an_affine_forecast(jaxact, denmark):
    recent = denmark.select(years=(2008, 2012))
    recent.replace(deaths=0.7 * recent.deaths).to_frame().to_csv("insured.csv", index=False)
    line = (
        "mortality dus denmark --sex male --insured insured.csv --ages 70-79 --top-age 95 "
        "--until 2020"
    )
    result = jaxact(f"{line} --model ornstein-uhlenbeck --json --out o").json
    np.testing.assert_allclose(result["ratio"][:15], 0.7)
    assert result["makeham"]["year"] == list(range(2013, 2021))


def test_overdispersed_deaths(jaxact):
    line = f"mortality fit {DENMARK} --years 2012 --model gompertz --json"
    poisson, quasi = jaxact(line).json, jaxact(f"{line} --deaths quasi-poisson").json
    assert "rejects the Poisson" in poisson["warnings"][0]
    assert (quasi["warnings"], quasi["overdispersion"]) == ([], 1)
    np.testing.assert_allclose(quasi["parameters"]["dispersion"], poisson["overdispersion"])
    np.testing.assert_allclose(
        quasi["standard_errors"]["gamma"],
        poisson["standard_errors"]["gamma"] * np.sqrt(poisson["overdispersion"]),
        rtol=1e-6,
    )
    refused = jaxact(f"mortality forecast {SMALL} --horizon 5 --deaths quasi-poisson", status=2)
    assert "deaths" in refused.stderr


@pytest.mark.slow
def test_references_and_shock_years(jaxact):
    data = "denmark --sex male --ages 70-79 --years 1990-2012"
    women = "--reference denmark --reference-sex female"
    result = jaxact(f"mortality forecast {data} --horizon 3 {women} --shock-years 2011-2012 --json")
    assert result.json["years"] == [2013, 2014, 2015]
    assert (result.json["shocks"], result.json["fitted_years"][-1]) == ([2011, 2012], 2010)
    assert result.json["references"] == {"denmark": "1990-2010"}
    assert len(result.json["reading"]) == 2

    fitted = jaxact(f"mortality fit {data} --model li-lee {women} --json --out o").json
    assert len(fitted["parameters"]["common_kt"]) == 23
    again = jaxact("mortality forecast o/fit.json --horizon 3 --draws 50 --json --out p").json
    assert again["drift"] == pytest.approx(np.mean(np.diff(fitted["parameters"]["common_kt"])))


def test_references_that_are_refused(jaxact):
    data = "denmark --sex male --ages 70-79"
    for command, cause in (
        (f"forecast {data} --horizon 3 --model li-lee", "needs other populations"),
        (f"forecast {data} --horizon 3 --model cbd --reference denmark", "cannot learn from"),
        (f"forecast {data} --horizon 3 --reference denmark", "no reference population other"),
        (f"forecast {data} --horizon 3 --reference-sex female", "need --reference"),
        (f"forecast {data} --horizon 3 --shock-years soon", "--shock-years takes a range"),
        (f"fit {data} --model adaptive-trend --reference denmark", "when it forecasts"),
        (f"backtest {data} --model makeham --over age --shock-years 2000", "with --holdout"),
    ):
        assert cause in jaxact(f"mortality {command}", 2).stderr


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {"fixed": {"gamma": 0.09}},
        pytest.param({"criterion": "pearson"}, marks=pytest.mark.exhaustive),
    ],
)
def test_saved_draws_keep_how_they_were_fitted(jaxact, one_year, key, settings):
    fit = ja.fit(ja.Gompertz, one_year, **settings)
    ja.save(ja.laplace(fit, key=key), "draws.nc")
    result = jaxact("mortality fit draws.nc --uncertainty laplace --json").json
    assert result["criterion"] == fit.criterion
    for name, row in fit.summary().iterrows():
        assert result["parameters"][name] == pytest.approx(row["estimate"])
        assert result["standard_errors"][name] == pytest.approx(row["standard_error"])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
def test_a_saved_posterior_keeps_its_fixed_values(jaxact, one_year, key):
    posterior = ja.sample(ja.Gompertz, one_year, fixed={"gamma": 0.09}, key=key, method="svi")
    level = one_year.deaths.sum() / (np.exp(0.09 * one_year.ages) @ one_year.exposure[:, 0])
    as_in_older_files = with_fields(posterior, _fitting=None)
    for saved in (posterior, as_in_older_files):
        ja.save(saved, "fixed.nc")
        result = jaxact("mortality fit fixed.nc --draws 50 --json").json
        found = [result["parameters"][name] for name in ("beta", "gamma")]
        assert found == pytest.approx([float(level), 0.09])
        assert "--draws has no effect on saved draws" in str(result["warnings"])


@pytest.mark.slow
def test_a_sex_chooses_among_segments_and_idle_flags_are_pointed_out(jaxact):
    rows = "".join(
        f"{sex},{region},{age},{deaths * 2 ** (age - 60)},1000\n"
        for sex, deaths in (("F", 10), ("M", 20))
        for region in "ab"
        for age in (60, 61, 62)
    )
    Path("in.csv").write_text(f"gender,region,age,deaths,exposure\n{rows}")
    line = "mortality fit in.csv --model gompertz --json --by gender --by region"
    result = jaxact(f"{line} --sex male --draws 50").json
    assert list(result["segments"]) == ["M, a", "M, b"]
    found = result["segments"]["M, a"]["parameters"]
    assert found["beta"] * np.exp(60 * found["gamma"]) == pytest.approx(0.02)
    assert "--draws has no effect with --by" in str(result["warnings"])
    assert "no segment has the sex" in jaxact(f"{line} --sex total", 2).stderr
    line = f"{DENMARK} --years 2012 --model gompertz --json"
    assert list(jaxact(f"mortality fit {line} --by sex").json["segments"]) == ["male"]
    assert "--draws has no effect" in jaxact(f"mortality fit {line} --draws 50").stderr
    idle = "--uncertainty nuts --smoother logistic"
    result = jaxact(f"mortality backtest {line} --over age {idle}")
    assert "--uncertainty, --smoother have no effect" in result.stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_posterior_stands_for_a_fit_that_is_not_identified(jaxact, monkeypatch):
    def undetermined(fitter):
        def fit(*arguments):
            found = fitter(*arguments)
            code = np.full_like(found.status_code, ja.Status.NOT_IDENTIFIED.code)
            return with_fields(found, status_code=code)

        return fit

    request = mortality_request.MortalityRequest
    monkeypatch.setattr(request, "fit", undetermined(request.fit))
    monkeypatch.setattr(mortality_request, "refitted", undetermined(mortality_request.refitted))
    line = "mortality fit denmark --sex male --ages 60-90 --years 2012 --model gompertz"
    jaxact(line, 3)
    found = jaxact(f"{line} --uncertainty nuts --draws 500 --json --out out").json
    again = jaxact("mortality fit out/posterior.nc --json").json
    for each in (found, again):
        assert each["status"] == "converged"
        assert "the likelihood alone does not identify" in str(each["warnings"])
    assert again["parameters"] == found["parameters"]
    assert not Path("out/fit.json").exists()


@pytest.mark.slow
def test_a_backtest_differs_from_pythons_only_by_monte_carlo_error(jaxact):
    command = jaxact(f"mortality backtest {SMALL} --model lee-carter --holdout 2 --json").json
    data = ja.read_mortality("denmark", sex="male", ages=(70, 79), years=(2001, 2012))
    python = ja.backtest(ja.LeeCarter, data, 2, key=0)
    np.testing.assert_allclose(command["loglik"], python.fit.loglik, rtol=1e-10)
    gaps = [np.array(command[end]) - getattr(python, end) for end in ("lower", "upper")]
    in_errors = np.array(gaps) / (np.sqrt(2) * python.monte_carlo_error)
    assert np.sqrt(np.mean(in_errors**2)) < 1.5
