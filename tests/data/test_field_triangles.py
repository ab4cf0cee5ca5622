"""One triangle, in the shapes and spellings that actuaries keep it in."""

import io
import warnings
import zipfile

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxact as ja
from jaxact.data.tables import text

PAID = [[1200, 2100, 2500, 2600], [1300, 2350, 2700], [1500, 2500], [1650]]
YEARS = [2020, 2021, 2022, 2023]
CUMULATIVE = np.array([row + [np.nan] * (4 - len(row)) for row in PAID], float)
CELLS = [
    (year, lag, total, total - ([0, *row][lag]))
    for year, row in zip(YEARS, PAID, strict=True)
    for lag, total in enumerate(row)
]


def long(header, row):
    """`row` is filled in for each cell: y is its origin, c its calendar year, j its lag."""
    lines = [
        row.format(
            y=y, j=j, c=y + j, m=12 * j + 12, total=total, step=step, before=y - 1, half=total / 2
        )
        for y, j, total, step in CELLS
    ]
    return "\n".join([header, *lines]) + "\n"


def wide(origins=YEARS, cell=str, future="", mark=","):
    rows = [
        [str(origin), *map(cell, row), *[future] * (4 - len(row))]
        for origin, row in zip(origins, PAID, strict=True)
    ]
    return "".join(mark.join(row) + "\n" for row in [["origin", "12", "24", "36", "48"], *rows])


def transposed(corner, origins=YEARS):
    rows = zip(*(line.split(",") for line in wide(origins).splitlines()), strict=True)
    return "".join(",".join(row) + "\n" for row in rows).replace("origin", corner)


def assert_right(triangle, factor=1):
    np.testing.assert_allclose(triangle.cumulative, factor * CUMULATIVE, rtol=1e-14)


SNAPSHOTS = long(
    "claim,loss date,as of,paid", "a{y},{y}-03-15,{c}-12-31,{half}\nb{y},{y}-08-02,{c}-12-31,{half}"
)
FILES = {
    "premium beside incurred": (
        long("AY,CY,Earned Premium,Incurred Loss", "{y},{c},9000,{total}"),
        {},
    ),
    "premium beside an unknown word": (long("AY,lag,Beitrag,XYZ", "{y},{j},9000,{total}"), {}),
    "paid before incurred": (long("AY,lag,Incurred,CumPaidLoss", "{y},{j},9000,{total}"), {}),
    "German": (long("Schadenjahr;Abwicklungsjahr;Zahlungen", "{y};{j};{total}"), {}),
    "snake case": (long("policy_year,dev_months,paid_to_date", "{y},{m},{total}"), {}),
    "a date and a lag": (long("AccYr,DevYear,DevLag,Paid", "{y},{c},{j},{total}"), {}),
    "own headings": (
        long("A,B,C,D", "{y},{j},{total},7"),
        {"columns": {"accident year": "A", "development": "b", "amount": "C"}},
    ),
    "rows to add up": (long("origin,lag,paid", "{y},{j},{half}\n{y},{j},{half}"), {"sum": True}),
    "rows to add up beside their total": (
        long("lob,origin,lag,paid", "a,{y},{j},{half}\nb,{y},{j},{half}\nTotalt,{y},{j},{total}"),
        {"sum": True},
    ),
    "claims beside recoveries": (
        long("AY,lag,Recoveries paid,Gross claims", "{y},{j},7,{total}"),
        {},
    ),
    "with expenses": (
        long("AY,lag,Paid inc. ALAE,Premium", "{y},{j},{total},9"),
        {"cumulative": None},
    ),
    "francs": (wide(cell=lambda x: f"CHF {x:,}.-".replace(",", "'")), {}),
    "N and onwards": (wide().replace("12,24,36,48", "N,N+1,N+2,3+"), {}),
    "spans of months": (wide().replace("12,24,36,48", "0-12,13-24,25-36,37-48"), {}),
    "two centuries": (wide(["98", "99", "00", "01"]), {}),
    "one segment": (
        long("lob,origin,lag,paid", "x,{y},{j},{total}\ny,{y},{j},1"),
        {"where": {"LOB": "X"}},
    ),
    "running totals": (
        long("claim,accident date,transaction date,paid", "{y},{y}-03-15,{c}-12-30,{total}"),
        {},
    ),
    "snapshots": (SNAPSHOTS, {}),
    "snapshots without claims": (SNAPSHOTS.replace("claim", "note"), {}),
    "snapshots in June": (
        long("claim,loss date,valuation date,paid", "{y},{before}-09-15,{c}-06-30,{total}"),
        {},
    ),
    "financial years": (
        long("accident date,payment date,amount", "{before}-10-15,{c}-03-31,{step}"),
        {"year_end": 3, "cumulative": False},
    ),
    "pounds": (wide(cell=lambda x: f'"£{x:,}"'), {}),
    "euros": (wide(cell=lambda x: f"{x:,} €".replace(",", "."), mark=";"), {}),
    "kronor": (wide(cell=lambda x: f"{x:,},000 kr".replace(",", " ", 1), mark=";"), {}),
    "dashes": (wide(future="–"), {}),
    "#N/A for the future": (wide(future="#N/A"), {}),
    "split years": (wide([f"{year}-{year % 100 + 1}" for year in YEARS]), {}),
    "split years that look like months": (wide(["2008/09", "2009/10", "2010/11", "2011/12"]), {}),
    "prior years": (wide().replace("2020,", "2019 & prior,5,6,7,8\n2020,"), {}),
    "factors below": (wide() + "Last 3 years avg,1.7,1.1,1.0,\n2020,1.75,1.19,1.04,\n", {}),
    "unnamed factors below": (wide() + "Meins,1.75,1.19,1.04,\n", {}),
    "origins across": (transposed("Development month"), {}),
    "origins across, under no heading": (transposed(""), {}),
    "numbered origins across": (transposed("age", [1, 2, 3, 4]), {"columns": {"dev": "age"}}),
    "an annual report": (
        transposed("Accident year")
        .replace("\n12,", "\nAt end of accident year,")
        .replace("\n24,", "\nOne year later,")
        .replace("\n36,", "\nTwo years later,")
        .replace("\n48,", "\n3 years later,"),
        {},
    ),
    "a square cut back": (wide(future="9999"), {"valuation": 2023}),
}


@pytest.mark.parametrize("kind", FILES)
def test_one_triangle(write, kind):
    content, options = FILES[kind]
    triangle = ja.read_triangle(write(content), **{"cumulative": True} | options)
    assert_right(triangle)
    assert triangle.periods_per_year == 1
    assert triangle.reading[0].total == 2600 + 2700 + 2500 + 1650


@pytest.mark.parametrize(
    ("origins", "periods"),
    [
        (["Nov-23", "Dez 23", "2024 Jan", "févr. 2024"], 12),
        (["2023.10", "2023.11", "2023.12", "01.2024"], 12),
        (["20223", "4Q22", "Kv1 2023", "2023Q2*"], 4),
    ],
)
def test_months_and_quarters_by_name(write, origins, periods):
    content = wide(origins).replace("12,24,36,48", "1,2,3,4")
    assert ja.read_triangle(write(content), cumulative=True).periods_per_year == periods


def test_headings_that_say_what_the_amounts_are(write):
    dated = "{y},{y}-03-15,{c}-12-31,"
    assert_right(
        ja.read_triangle(write(long("claim,loss date,paid date,PaidToDate", dated + "{total}")))
    )
    assert_right(ja.read_triangle(write(long("AY,lag,Paid (non-cumulative)", "{y},{j},{step}"))))


@pytest.mark.parametrize(
    ("more", "warning"),
    [
        ("2023-01-01,2032-12-31,10,SEK,Payment", "row 12: the date 2032-12-31 lies far beyond"),
        ("2023-01-01,2023-12-31,10,EUR,Payment", "Currency is SEK, EUR are added up"),
        ("2023-01-01,2023-12-31,10,SEK,Reserve change", "Type is Payment, Reserve change"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*nothing is paid in 8 whole calendar")
def test_transactions_that_may_not_belong(write, more, warning):
    content = long(
        "loss date,paid date,amount,Currency,Type", "{y}-03-15,{c}-12-31,{step},SEK,Payment"
    )
    with pytest.warns(ja.DataWarning, match=warning):
        ja.read_triangle(write(content + more))


def test_the_record(write):
    content = long("Year;Lag;Paid;Premium", "{y};{j};{total},0;9") + "Total;;9450;\nSource: us\n"
    (reading,) = ja.read_triangle(write(content)).reading
    assert (reading.rows, reading.unused, reading.total) == (12, ["Premium"], 9450)
    assert reading.columns == {"origin": "Year", "development": "Lag", "amount": "Paid"}
    assert reading.left_out == {"comments and notes": 1, "totals": 1}
    for option in ("--incremental", "--decimal .", "--period", "--valuation"):
        assert f"(else {option})" in str(reading)
    plain = ja.Triangle(cumulative=PAID, origins=YEARS, developments=range(4))
    assert plain.reading == []
    assert jax.tree.structure(ja.read_triangle(write(content))) == jax.tree.structure(plain)


def test_empty_increments_are_zero_but_an_empty_diagonal_is_asked_about(write):
    path = write("origin,1,2,3\n2020,5,,1\n2021,4,2,\n2022,3,,\n")
    assert ja.read_triangle(path, cumulative=False).latest.tolist() == [6, 6, 3]
    with pytest.raises(ja.InputError, match=r"row 3: .*origin 2021, development 48.*--ragged"):
        ja.read_triangle(write(wide() + "2024,1700,,,\n"), cumulative=True)
    with pytest.raises(ja.InputError, match=r"most of the latest diagonal.*--ragged"):
        ja.read_triangle(write("AY,1,2,3,4\n1,9,3,2,1\n2,8,4,1\n3,9,2\n4,7\n5,8"), cumulative=False)
    ragged = ja.read_triangle(write(wide() + "2024,1700,,,\n"), cumulative=True, ragged=True)
    assert ragged.elapsed.tolist() == [3, 2, 1, 0, 0]


def test_a_carried_future_is_cut_but_a_true_square_that_stands_still_is_not(write):
    frame = pd.DataFrame(CUMULATIVE, YEARS, [12, 24, 36, 48]).ffill(axis=1)
    with pytest.warns(ja.DataWarning, match="repeated values.*future"):
        assert_right(ja.read_triangle(frame, cumulative=True))
    frame.iloc[3, 1:] = 2000
    with pytest.warns(ja.DataWarning, match="fully developed.*--valuation"):
        assert ja.read_triangle(frame, cumulative=True).latest[-1] == 2000


def test_segments_of_totals_blanks_and_faults(write):
    rows = ["Fire,{y},{j},{total}", "Total loss,{y},{j},{half}", ",{y},{j},7", "Gesamt,{y},{j},9"]
    content = (
        long("lob,origin,lag,cumulative paid", "\n".join(rows)) + "Bad,2020,0,1\nBad,2020,0,2\n"
    )
    with pytest.warns(ja.DataWarning) as caught:
        found = ja.read_triangle(write(content), by="lob")
    assert list(found) == ["Fire", "Total loss", "(blank)"]
    assert_right(found["Fire"])
    assert "have no lob" in str(caught[0].message)
    assert "segment Bad cannot be read" in str(caught[1].message)
    assert found["Fire"].reading[0].left_out == {"a segment of totals": 10}


def test_segments_by_two_columns_stay_apart(write):
    content = long("a,b,origin,lag,paid", "1,12,{y},{j},{total}\n11,2,{y},{j},{half}")
    found = ja.read_triangle(write(content), by=["a", "b"], cumulative=True)
    assert list(found) == ["1, 12", "11, 2"]
    assert_right(found["11, 2"], 0.5)


def test_a_segment_that_is_the_sum_of_the_others_is_named(write):
    rows = "a,{y},{j},{half}\nb,{y},{j},{half}\nBook,{y},{j},{total}"
    path = write(long("lob,origin,lag,cumulative paid", rows))
    for options in ({"by": "lob"}, {"sum": True}):
        with pytest.warns(ja.DataWarning, match="Book is the sum of the others"):
            ja.read_triangle(path, **options)


def test_a_last_segment_that_sounds_like_a_total_keeps_its_rows(write):
    blocks = [
        long("", f"{name},{{y}},{{j}},{cell}")
        for name, cell in (("21st", "7"), ("All Nation", "{total}"))
    ]
    found = ja.read_triangle(write("firm,origin,lag,cumulative paid" + "".join(blocks)), by="firm")
    assert_right(found["All Nation"])


def test_a_pivot_tables_labels_and_a_quiet_segment(write):
    lines = wide().splitlines()
    blocks = [f"{name * (row == 1)},{lines[row]}" for name in "AB" for row in range(1, 5)]
    found = ja.read_triangle(
        write("\n".join([f"lob,{lines[0]}", *blocks])), by="lob", cumulative=True
    )
    assert_right(found["B"])

    quiet = "".join(f"B,{y},{j},{step}\n" for y, j, _, step in CELLS if y + j < 2023)
    path = write(long("lob,origin,lag,incremental paid", "A,{y},{j},{step}") + quiet)
    with pytest.warns(ja.DataWarning, match="B end before.*--ragged"):
        assert ja.read_triangle(path, by="lob")["B"].elapsed.tolist() == [3, 2, 1]
    assert ja.read_triangle(path, by="lob", ragged=True)["B"].elapsed.tolist() == [2, 1, 0]


def test_snapshots_that_begin_late_leave_the_early_cells_unknown(write):
    lines = [line for line in SNAPSHOTS.splitlines() if "2020-12-31" not in line]
    found = np.asarray(ja.read_triangle(write("\n".join(lines))).cumulative)
    assert np.isnan(found[0, 0])
    np.testing.assert_array_equal(found.ravel()[1:], CUMULATIVE.ravel()[1:])


def test_books_that_close_early(write):
    days = pd.date_range("2021-01-01", "2023-11-30", freq="5D")
    frame = pd.DataFrame({"accident date": days, "payment date": days, "amount": 1.0})
    with pytest.warns(ja.DataWarning, match="incomplete"):
        ja.read_triangle(frame)
    assert ja.read_triangle(frame, year_end=11).origins == ("2021", "2022", "2023")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (long("origin,lag,Earned Premium", "{y},{j},9"), {}, "no heading suggests the amounts"),
        (long("A,B,C", "{y},{j},{total}"), {}, "begins 'A,B,C'.*--map origin=HEADING"),
        (long("origin,lag,Inc", "{y},{j},{total}"), {"cumulative": None}, "--cumulative"),
        (long("AY,dev year,lag,paid", "{y},{c},1,1"), {}, "row 3: the columns .* disagree"),
        (long("lob,AY,CY,paid", "a,{y},{c},1\nb,{y},{c},1"), {}, "development 2020.*lob=a"),
        (wide().replace("2600", "#N/A"), {}, "row 2: .*development 48 is #N/A"),
        (wide().replace("1200", "$1200").replace("1300", "€1300"), {}, "row 3: .*currency"),
        (long("origin,lag,paid", "{y},{j},{total}") + "2020,0,5", {"sum": True}, "fewer rows"),
        (wide(), {"column": "12"}, "--column does not apply"),
        (wide(), {"sheet": "a"}, "no workbook"),
        (wide(), {"where": {"lob": "a"}}, "no column 'lob'"),
        (wide(), {"where": {"origin": 1999}}, "no row has origin '1999'; there are 2020"),
        (wide(), {"columns": {"colour": "origin"}}, "unknown role 'colour'"),
        (wide(), {"columns": {"origin": "AY"}}, "no column 'AY'"),
        (wide([1, 2, 3, 4]), {"valuation": 2023}, "needs origins that are years"),
        (wide(), {"valuation": "2019-12-31"}, "no value is as early"),
        (SNAPSHOTS, {"period": "quarter"}, "needs a snapshot"),
        (long("accident date,payment date,paid", "{y}-01-01,{c}-12-31,1"), {}, "no column 'claim'"),
    ],
)
def test_what_cannot_be_read_names_the_remedy(write, content, options, cause):
    with pytest.raises(ja.InputError, match=cause):
        ja.read_triangle(write(content), **{"cumulative": True} | options)


def xlsx(rows, merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merged:
        book.active.merge_cells("A2:A5")
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def xls(rows, merged):
    book = xlwt.Workbook()
    sheet = book.add_sheet("paid")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if cell == "#REF!":
                sheet.row(i).set_cell_error(j, cell)
            elif cell is not None:
                sheet.write(i, j, cell)
    if merged:
        sheet.merge(1, 4, 0, 0)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def ods(rows, merged):
    def cell(value):
        if value is None:
            return "<table:covered-table-cell/>"
        if value == "#REF!":
            kinds = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
        elif isinstance(value, str):
            kinds = 'office:value-type="string"'
            kinds += ' table:number-rows-spanned="4"' * (merged and value == "Fire")
        else:
            kinds = f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {kinds}><text:p>{value}</text:p></table:table-cell>"

    spaces = [
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "calcext")
    ]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {' '.join(spaces)}><office:body><office:spreadsheet>"
            f'<table:table table:name="paid">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return buffer.getvalue()


@pytest.mark.parametrize("workbook", [xlsx, xls, ods])
def test_merged_cells_and_error_cells(workbook, tmp_path):
    def read(corner):
        rows = [[None, year, *row] for year, row in zip(YEARS, PAID, strict=True)]
        rows[0][0], rows[0][-1] = "Fire", corner
        (tmp_path / "book").write_bytes(workbook([["lob", "origin", 12, 24, 36, 48], *rows], True))
        return ja.read_triangle(tmp_path / "book", by="lob", cumulative=True)["Fire"]

    assert_right(read(2600))
    assert not any("repeats the one above" in note for note in read(2600).reading[0].assumed)
    with pytest.raises(ja.InputError, match=r"row 2: '#REF!' in column '48'"):
        read("#REF!")
    if workbook is xlsx:
        with pytest.raises(ja.InputError, match="formula with no stored value"):
            read("=E2+100")


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content,
        lambda content: "Paid, by day\n\n" + content.replace(",", " , ") + "\n# checked\nBy us",
        lambda content: content.replace(",", ";").replace(".5", ",5").replace("a20", '"a;"20'),
        lambda content: content.replace("b2021", '"b\n2021"'),
        lambda content: content.replace("2022-12-31,750.0", "2022-12-31,x"),
        lambda content: content.replace("2022-12-31,750.0", "2022-12-31,750,0"),
    ],
)
def test_a_large_file_is_read_as_a_small_one(write, monkeypatch, change):
    path = write(change(SNAPSHOTS.replace("650.0", "650.5")))

    def outcome():
        try:
            found = ja.read_triangle(path)
        except ja.InputError as error:
            return str(error)
        return np.nan_to_num(found.cumulative).tolist(), found.reading

    by_rows = outcome()
    for module in ("text", "coding", "numbers"):
        monkeypatch.setattr(f"{text.__package__}.{module}.WORTH_PANDAS", 1)
    assert outcome() == by_rows


def test_a_factor_that_multiplies_only_zeros_is_not_needed(taylor_ashe):
    late = np.asarray(taylor_ashe.cumulative) * (np.arange(10) > 0)[None, :]
    triangle = ja.Triangle(
        cumulative=late, origins=taylor_ashe.origins, developments=taylor_ashe.developments
    )
    with pytest.warns(ja.FitWarning, match="no reserve to such an origin"):
        found = ja.chain_ladder(triangle)
    whole = ja.chain_ladder(taylor_ashe)
    assert found.reserve == pytest.approx(whole.reserve - whole.by_origin[-1])
    with pytest.warns(ja.FitWarning, match="not identified"):
        assert ja.cape_cod(triangle, np.full(10, 6e6)).status == "not_identified"


def test_a_bad_square_spoils_no_other(key, taylor_ashe):
    square = ja.Triangle(cumulative=pd.DataFrame(taylor_ashe.cumulative).ffill(axis=1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ja.reserve_backtest({"a": taylor_ashe, "b": square}, key=key, model="chain-ladder")
    assert (found.names, found.outcomes.tolist()) == (["b"], [0])
    assert "square a" in str(caught[0].message)


def test_an_axis_in_doubt_is_asked_about(write):
    with pytest.raises(ja.InputError, match="origins run across, give --map development=lag"):
        ja.read_triangle(write(transposed("lag", [1, 2, 3, 4])))
    (reading,) = ja.read_triangle(write(transposed("lag")), day_first=True).reading
    assert "the origins run across" in reading.assumed[0]
    assert "their order is of no effect" in reading.assumed[1]


def test_an_empty_column_of_values_is_named(write):
    with pytest.raises(ja.InputError, match="no values under 'paid'"):
        ja.read_triangle(write(long("origin,lag,paid", "{y},{j},")))


@pytest.mark.parametrize(
    "origins", [["2020", "2021"], ["2019-07-01", "2020-07-01"], ["2020-06-30", "2021-06-30"]]
)
@pytest.mark.parametrize("years", [(2020, 2021), ("2019/20", "2020/21")])
def test_a_yearly_index_is_financial_however_the_origins_are_written(origins, years):
    wide = pd.DataFrame({"origin": origins, 12: [100, 200], 24: [155, None]})
    triangle = ja.read_triangle(wide, year_end=6, cumulative=True)
    assert "the financial year ends in June" in str(triangle.reading)
    index = dict(zip(years, (100, 110), strict=True))
    with pytest.warns(ja.FitWarning, match="too few points"):
        found = ja.chain_ladder(triangle, inflation=index, future_inflation=0.0)
    assert found.reserve == pytest.approx(200 * 55 / 110)


@pytest.mark.parametrize("origins", [["2020Q1", "2020Q2"], ["2019-04-01", "2020-04-01"]])
def test_origins_that_do_not_follow_the_year_end_are_warned_of(origins):
    wide = pd.DataFrame({"origin": origins, 1: [100, 200], 2: [155, None]})
    with pytest.warns(ja.DataWarning, match="read by the calendar"):
        assert ja.read_triangle(wide, year_end=6, cumulative=True).year_end is None


def test_the_control_total_of_squares_says_what_it_is():
    wide = pd.DataFrame({"origin": [2020, 2021], 12: [100, 200], 24: [155, 290]})
    (square,) = ja.read_squares(wide, cumulative=True)[0].values()
    assert "445, each origin's last value" in str(square.reading)
