"""`--formula`, `--fix` and `--pool`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxact as ja
from jaxact.models.base import with_fields

TARIFF = "losses fit book.csv --column claims --exposure years --family poisson"


@pytest.fixture
def book(jaxact):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"area": rng.choice(["a", "b", "c"], 300), "years": rng.uniform(1, 3, 300)}
    )
    frame["claims"] = rng.poisson(frame.years * frame.area.map({"a": 0.3, "b": 0.6, "c": 0.4}))
    frame["paid"] = rng.gamma(2.0 * frame.claims, 500)
    frame.to_csv("book.csv", index=False)
    return frame


def by_area(frame, column):
    sums = frame.groupby("area").sum()
    return sums[column] / sums.years


def test_a_tariff_with_its_report(jaxact, book):
    text = Path("book.csv").read_text().replace("\nb,", "\nB,", 1)
    Path("book.csv").write_text(f"{text}c,1,,0\nTotal,,{book.claims.sum()},\n")
    found = jaxact(f"{TARIFF} --formula \"C(area, 'c')\" --json --out out").json
    rates = by_area(book, "claims")
    assert list(found["coefficients"].values()) == pytest.approx(
        np.log([rates.c, rates.b / rates.c, rates.a / rates.c])
    )
    relativity = found["relativities"]["C(area, 'c')[T.a]"]
    error = np.sqrt(np.sum(1 / book.groupby("area").claims.sum()[["a", "c"]]))
    assert relativity["upper"] == pytest.approx(rates.a / rates.c * np.exp(1.6448536 * error))
    assert found["reading"][0]["columns"]["covariates"] == "area"
    assert "Relativities of the mean" in Path("out/report.html").read_text()
    assert ja.load("out/fit.json").model.at({"area": "a"}).mean == pytest.approx(rates.a)


@pytest.mark.slow
def test_totals_keep_their_zeros_and_sizes_drop_those_rows(jaxact, book):
    line = "losses fit book.csv --column paid --formula area --json"
    found = jaxact(f"{line} --family tweedie --exposure years --fix power=1.4").json
    assert np.exp(found["coefficients"]["Intercept"]) == pytest.approx(by_area(book, "paid").a)
    assert (found["parameters"]["power"], found["standard_errors"]["power"]) == (1.4, 0)
    found = jaxact(f"{line} --family gamma --formula 'shape ~ area' --uncertainty bootstrap").json
    mean = book.query("paid > 0 and area == 'a'").paid.mean()
    assert np.exp(found["coefficients"]["mean: Intercept"]) == pytest.approx(mean)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--formula zone", "no column 'zone'"),
        ("--formula 'I(open(area))'", "which a formula cannot"),
        ("--formula 'area + claims'", "the column to fit"),
        ("--formula area --by area", "does not go with --by"),
        ("--errors pearson", "only with --formula"),
        ("--pool", "--pool needs --by"),
        ("--by area --vary mean", "only with --pool"),
        ("--by area --pool --uncertainty bootstrap", "Use nuts, laplace or svi"),
        ("--fix mean=x", "NAME=NUMBER"),
    ],
)
def test_bad_flags(jaxact, book, flags, cause):
    assert cause in jaxact(f"{TARIFF} {flags}", 2).stderr


def test_a_missing_covariate_is_named_by_its_row(jaxact, book):
    book.assign(area=book.area.mask(book.index == 4, "NA")).to_csv("book.csv", index=False)
    assert "'area' is missing in row 6" in jaxact(f"{TARIFF} --formula area", 2).stderr
    ages = pd.Series(20 + 10 * (book.index % 5), dtype=object).mask(book.index == 4, "unknown")
    book.assign(age=ages).to_csv("book.csv", index=False)
    assert "row 6: 'unknown' is no number" in jaxact(f"{TARIFF} --formula age", 2).stderr


@pytest.mark.slow
def test_pooled_counts(jaxact, book):
    found = jaxact(f"{TARIFF} --by area --pool --json --out out").json
    rates = by_area(book, "claims")
    own = found["segments"]["b"]
    assert own["alone"]["mean"] == pytest.approx(rates.b)
    assert found["population"]["centre"]["mean"] < own["parameters"]["mean"] < rates.b
    assert list(ja.load("out/pooled.nc")) == list(found["segments"])
    assert "credibility" in jaxact(f"{TARIFF} --by area --pool").stdout
    quick = jaxact(f"{TARIFF} --by area --pool --uncertainty laplace --json --out quick").json
    assert quick["uncertainty"]["method"] == "laplace"
    assert quick["segments"]["b"]["parameters"] == pytest.approx(own["parameters"], rel=0.01)


@pytest.mark.slow
def test_pooled_laws(jaxact):
    line = (
        "mortality fit denmark --model gompertz --ages 60-90 --years 2012 --fix gamma=0.11 --json"
    )
    alone = jaxact(f"{line} --sex male").json["parameters"]
    own = jaxact(f"{line} --by sex --pool").json["segments"]["male"]
    assert own["alone"] == pytest.approx({"beta": alone["beta"], "gamma": 0.11})
    assert own["parameters"]["beta"] == pytest.approx(alone["beta"], rel=2e-3)


@pytest.mark.slow
def test_pooled_reserves(jaxact):
    rng, rows = np.random.default_rng(0), []
    for company, size in zip("abcd", (400, 100, 30, 8), strict=True):
        for origin in range(6):
            counts = rng.poisson(size * np.array([0.7, 0.3, 0, 0, 0, 0])) + np.eye(6)[0]
            paid = 20 * rng.poisson(np.convolve(counts, [50, 30, 20])[:6] / 20)
            rows += [
                (company, origin + 2015, lag, paid[lag], counts[lag]) for lag in range(6 - origin)
            ]
    table = pd.DataFrame(rows, columns=["company", "origin", "development", "paid", "counts"])
    table.drop(columns="counts").to_csv("paid.csv", index=False)
    table.drop(columns="paid").to_csv("counts.csv", index=False)
    line = "reserve fit paid.csv --incremental --by company"
    assert "use --model crm" in jaxact(f"{line} --pool", 2).stderr
    line += " --counts counts.csv --model crm --delay 2 --json"
    alone, pooled = (jaxact(f"{line} {more}").json["segments"] for more in ("", "--pool --out out"))
    assert pooled["d"]["reserve_alone"] == pytest.approx(alone["d"]["reserve"])
    assert pooled["a"]["reserve"] == pytest.approx(alone["a"]["reserve"], rel=0.02)
    assert pooled["a"]["standard_error"] == pytest.approx(alone["a"]["standard_error"], rel=0.15)
    assert pooled["d"]["psi"] == pytest.approx([50, 30, 20], rel=0.15)
    assert "alone" in Path("out/reserves.csv").read_text()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_posterior_stands_where_the_likelihood_alone_fails(jaxact, monkeypatch):
    def undetermined(*arguments):
        """Far along a ridge, rounding decides between this status and a boundary."""
        code = np.array(ja.Status.NOT_IDENTIFIED.code)
        return with_fields(ja.fit(*arguments), status_code=code)

    monkeypatch.setattr("jaxact.studies.losses.fit", undetermined)
    light_tailed = np.exp(8 + np.linspace(-1.5, 1.5, 25))
    pd.DataFrame({"amount": light_tailed}).to_csv("thin.csv", index=False)
    line = "losses fit thin.csv --family lomax"
    assert "exponential limit" in jaxact(f"{line} --json", 3).stdout
    found = jaxact(f"{line} --uncertainty nuts --json --out out").json
    assert found["status"] == "converged"
    assert "the likelihood alone does not identify" in str(found["warnings"])
    assert found["uncertainty"]["lower"]["shape"] < found["parameters"]["shape"]
    assert Path("out/posterior.nc").exists()
    assert not Path("out/fit.json").exists()
