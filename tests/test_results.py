"""Every result converts to pandas and shows in a notebook, and every size has a limit."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxact as ja
from jaxact import limits


def test_results_convert_and_show(one_year, taylor_ashe, key):
    fit, claims = (
        ja.fit(ja.Gompertz, one_year),
        ja.AggregateClaims(ja.Poisson(2.0), ja.Exponential(1.0)),
    )
    estimate = ja.propagate(lambda law: {"<i>": law.hazard(np.array([60.0, 70.0]))}, fit)
    results = [
        (one_year, 61),
        (fit, 2),
        (ja.laplace(fit, key=key), 2),
        (estimate, 2),
        (ja.chain_ladder(taylor_ashe), 11),
        (ja.aggregate(claims, at=1.0, method="normal"), 2),
        (ja.ruin(ja.RiskProcess(ja.Exponential(1.0), loading=0.2), [1.0, 2.0, 3.0]), 3),
    ]
    for result, rows in results:
        assert isinstance(frame := result.to_frame(), pd.DataFrame)
        assert len(frame) == rows
        assert "<table" in result._repr_html_()
    assert "&lt;i&gt;[1]" in estimate._repr_html_()


def test_a_table_past_its_limits_is_refused(tmp_path):
    (path := tmp_path / "long.csv").write_bytes(b"x\n" + b"1\n" * limits.TABLE_ROWS)
    with pytest.raises(ja.InputError, match="5,000,001 rows is past the limit"):
        ja.read_losses(path)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(path := tmp_path / "far.xlsx")
    with pytest.raises(ja.InputError, match="cells is past the limit"):
        ja.read_losses(path)


def test_a_workbook_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 10**6)
    (path := tmp_path / "big.xlsx").write_bytes(packed.getvalue())
    monkeypatch.setattr(limits, "FILE_BYTES", 10**5)
    with pytest.raises(ja.InputError, match="bytes unpacked is past the limit"):
        ja.read_losses(path)


def test_grids_and_simulations_past_their_limits_are_refused(one_year, key):
    scattered = pd.DataFrame(
        {"year": np.arange(2000), "age": np.arange(2000) % 110, "deaths": 1, "exposure": 9}
    )
    with pytest.raises(ja.InputError, match="220,000 cells of ages x years"):
        ja.read_mortality(scattered)
    for engine, option in ((ja.laplace, "draws"), (ja.bootstrap, "replicates")):
        with pytest.raises(ja.InputError, match="past the limit"):
            engine(ja.fit(ja.Gompertz, one_year), key=key, **{option: 10**9})


def test_results_print_their_figures():
    one, none = np.ones(2), np.full((2, 4), np.nan)
    premiums = dict.fromkeys(("zero_point", "highest", "split"), 1500 * one)
    assert "2 policies: zero_point 3,000" in repr(ja.Valuation(premiums, none, None, None, None))
    found = ja.credibility(np.array([[1.0, 2, 3], [7, 8, 9]]))
    assert repr(found).startswith("Credibility\n")
    assert f"{float(found.premiums[0]):.6f}" in repr(found)
