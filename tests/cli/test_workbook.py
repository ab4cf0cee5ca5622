import html
import re
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import jaxact as ja
from jaxact.data.examples import path as example
from jaxact.report import workbook
from jaxact.report.document import Summary, TextTable, number


def test_a_workbook_has_numbers_as_numbers_and_users_text_as_text(jaxact):
    table = pd.read_csv(example("taylor-ashe"))
    names = ["=1+1", "007"]
    pd.concat([table.assign(line=name) for name in names]).to_csv("paid.csv", index=False)
    found = jaxact("reserve fit paid.csv --by line --json --out out/result.xlsx").json
    assert [path.name for path in Path("out").iterdir()] == ["result.xlsx"]
    book = openpyxl.load_workbook("out/result.xlsx")
    assert book.sheetnames[:3] == ["Summary", "Reading", "By origin"]
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value in names} == {"s"}
    assert not any(cell.data_type == "f" for cell in cells)
    row = next(row for row in book["Summary"].iter_rows() if row[0].value == "007")
    assert row[2].value == pytest.approx(found["segments"]["007"]["reserve"], rel=1e-15)
    assert row[2].number_format == "#,##0"
    by_origin = pd.read_excel(
        "out/result.xlsx", "By origin", engine="openpyxl", dtype={"segment": str}
    )
    totals = by_origin[by_origin["origin"] == "total"]
    assert totals["reserve"].sum() == pytest.approx(found["reserve"])
    assert "paid.csv" in book["Reading"]["B3"].value


def test_a_workbook_never_replaces_its_data(jaxact):
    pd.read_csv(example("taylor-ashe")).to_excel("paid.xlsx", index=False)
    before = Path("paid.xlsx").read_bytes()
    assert "would replace the data" in jaxact("reserve fit paid.xlsx --out paid.xlsx", 2).stderr
    assert Path("paid.xlsx").read_bytes() == before
    Path("old.xlsx").mkdir()
    assert "there is a folder" in jaxact("reserve fit paid.xlsx --out old.xlsx", 2).stderr


def test_a_long_table_goes_on_in_the_next_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 2)
    frame = pd.DataFrame({"x": [1.5, float("nan"), float("inf")]})
    workbook.write(tmp_path / "a.xlsx", Summary("Title", {}, []), {"rows": frame}, [], [], {})
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert [book["Rows"]["A2"].value, book["Rows 2"]["A2"].value] == [1.5, "infinite"]


def test_no_figure_is_rounded_away_or_left_as_text(tmp_path):
    frame = pd.DataFrame({"value": [2.5e6, 0.9996, 3e-7, 12.0]})
    summary = Summary("Title", {}, [TextTable("Effects", ["", "x"], [["a", number(1.5, "+.3f")]])])
    workbook.write(tmp_path / "a.xlsx", summary, {"rows": frame}, [], [], {})
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    forms = [cell.number_format for cell in book["Rows"]["A"][1:]]
    assert forms == ["#,##0", "#,##0.0000", "0.000E+00", "#,##0"]
    assert book["Summary"]["B"][-1].value == 1.5


@pytest.mark.slow
def test_a_book_on_one_basis_shows_one_premium_for_each_policy(jaxact):
    jaxact("life pensions --out book.xlsx")
    sheet = openpyxl.load_workbook("book.xlsx")["Premiums"]
    spans = [each for each in sheet.column_dimensions.values() if each.hidden]
    hidden = {column for each in spans for column in range(each.min, each.max + 1)}
    shown = [cell.value for cell in sheet[1] if cell.column not in hidden]
    assert shown[-3:] == ["premium_zero_point", "policy_value_zero_point", "standard_deviation"]
    assert len(hidden) == 12


@pytest.mark.slow
def test_reserves_from_python_have_the_warnings_and_the_reading_of_the_command(jaxact):
    rows = [
        f"{line},{2010 + origin},{age + 1},{(90 + 7 * origin + origin * age**2) * (age + first)}"
        for line, first in (("fire", 1), ("motor", 0))
        for origin in range(5)
        for age in range(5 - origin)
    ]
    Path("paid.csv").write_text("\n".join(["line,origin,development,paid", *rows]))
    command = "reserve fit paid.csv --by line --cumulative --model chain-ladder --correlation 0.5"
    told = jaxact(f"{command} --json --out command").json["warnings"]
    jaxact(f"{command} --out command.xlsx")
    with pytest.warns(ja.FitWarning, match="segment motor: there is no factor"):
        reserves = ja.chain_ladder(ja.read_triangle("paid.csv", by="line", cumulative=True))
    results = {"one": reserves["motor"], "dict": reserves, "total": ja.total_reserve(reserves, 0.5)}
    for name, result in results.items():
        ja.write_report(result, name)
        ja.write_report(result, f"{name}.xlsx")

    assert told
    for name in ("command", *results):
        page = html.unescape(Path(name, "report.html").read_text())
        assert re.findall('class="warning"><strong>Warning:</strong> (.*)</p>', page) == told
        assert page.count("What was read") == page.count("paid.csv, 30 rows") == 1
        book = openpyxl.load_workbook(f"{name}.xlsx")
        first_cells = [row[0] for row in book["Summary"].values]
        assert all(f"Warning: {text}" in first_cells for text in told)
        assert [row[1] for row in book["Reading"].values].count("paid.csv, 30 rows") == 1
