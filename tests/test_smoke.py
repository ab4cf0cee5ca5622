"""One pass through every dependency. CI also runs it on the lowest versions that are allowed."""

import json
import os
import subprocess
import sys

import matplotlib
import numpy as np
import openpyxl
import pytest
from typer.testing import CliRunner

import jaxact as ja
from jaxact.cli.main import app

pytestmark = pytest.mark.stack
CLAIMS = np.random.default_rng(0).exponential(50.0, 200)


def run(*arguments):
    result = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def record(*arguments):
    return json.loads(next(line for line in run(*arguments, "--json").splitlines() if "{" in line))


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_a_fit_and_its_error(solver):
    row = ja.fit(ja.Exponential, CLAIMS, solver=solver).summary().loc["rate"]
    expected = [1 / CLAIMS.mean(), 1 / CLAIMS.mean() / np.sqrt(200)]
    np.testing.assert_allclose(row[["estimate", "standard_error"]], expected, rtol=1e-8)


def test_a_formula():
    covariates = {"half": ["a", "b"] * 100, "x": np.arange(200.0)}
    fit = ja.regress(ja.Exponential, CLAIMS, covariates, mean="half + bs(x, df=3)")
    assert np.mean(CLAIMS / np.asarray(fit.model.at(covariates).mean)) == pytest.approx(1)


def test_a_posterior_through_arviz_and_a_file(key, tmp_path):
    posterior = ja.sample(ja.Exponential, CLAIMS, key=key, chains=2, draws=1000, progress=True)
    ja.save(posterior, tmp_path / "posterior.nc")
    loaded = ja.load(tmp_path / "posterior.nc")
    np.testing.assert_allclose(loaded.draws.rate.mean(), 1 / CLAIMS.mean(), rtol=0.01)
    assert 0.5 < ja.compare({"only": loaded})["effective_parameters"].item() < 1.5


def test_arviz_loads_where_it_cannot_stamp_the_date(tmp_path):
    # The same error as when another process has just moved the stamp into place.
    (tmp_path / "arviz" / "daily_warning.tmp").mkdir(parents=True)
    code = "import os, jaxact.inference.arviz_adapter; print(os.environ['XDG_CACHE_HOME'])"
    folders = {"XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | folders)
    assert printed.decode().strip() == str(tmp_path)


def test_a_workbook_to_a_report(tmp_path):
    book = openpyxl.Workbook()
    for value in ["amount", *CLAIMS]:
        book.active.append([value])
    book.save(tmp_path / "claims.xlsx")
    found = record(
        "losses", "fit", tmp_path / "claims.xlsx", "--family", "exponential", "--out", tmp_path
    )
    np.testing.assert_allclose(found["parameters"]["rate"], 1 / CLAIMS.mean())
    assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_model_file(tmp_path):
    lines = ['severity = { family = "exponential", rate = 1 }', "loading = 0.25", "capital = 10"]
    (tmp_path / "ruin.toml").write_text("\n".join(lines))
    found = record("ruin", tmp_path / "ruin.toml")
    np.testing.assert_allclose(found["probability"], [0.8 * np.exp(-2)])


def test_a_triangle_and_a_table_of_deaths():
    assert "18,680,856" in run("reserve", "fit", "taylor-ashe")
    selection = ("--sex", "male", "--ages", "70-79", "--years", "2001-2012")
    found = record("mortality", "fit", "denmark", *selection, "--model", "lee-carter")
    assert found["status"] == "converged"
    np.testing.assert_allclose(sum(found["parameters"]["bx"]), 1.0)


def test_help():
    assert "lee-carter" in run("mortality", "fit", "--help")
