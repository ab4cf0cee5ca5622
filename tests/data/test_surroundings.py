"""Units, titles, sums and formats around the values, and large files against small ones."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt

import jaxact as ja
from jaxact.data.tables import text
from jaxact.data.tables.sheet import WORTH_PANDAS, Sheet

AGES = np.arange(30, 56)
Q = 5e-4 + 3e-5 * 1.1**AGES
PAID = "2021,100,150,160\n2022,110,170,\n2023,120,,\n"
INCURRED = "2021,180,170,165\n2022,190,185,\n2023,200,,\n"


def rows_of(values, form="{:.12g}"):
    return "".join(
        f"{age},{form.format(value)}\n" for age, value in zip(AGES, values, strict=False)
    )


@pytest.mark.parametrize(
    ("units", "per"), [("years,%", 100), (",per 1000", 1000), ("x,x 1000", 1000), ("(yrs),", 1)]
)
def test_a_row_of_units(write, units, per):
    table = ja.read_life_table(write(f"age,qx\n{units}\n{rows_of(per * Q)}"))
    np.testing.assert_allclose(table.q, Q, rtol=1e-9)
    assert table.reading[0].left_out == {"a row of units": 1}


def test_units_of_exposures_and_of_developments(write):
    with pytest.warns(ja.DataWarning, match="it says 'thousands'"):
        ja.read_mortality(write("age,deaths,exposure\nyears,,thousands\n60,1,90\n61,2,80\n"))
    file = write("origin,development,paid\n,quarters,kEUR\n1,1,5\n1,2,7\n2,1,6\n")
    assert ja.read_triangle(file, cumulative=True).periods_per_year == 4


def test_a_row_of_missing_values_is_no_row_of_units(write):
    with pytest.raises(ja.InputError, match="row 2"):
        ja.read_life_table(write(f"age,qx\nNA,-\n{rows_of(Q)}"))


@pytest.mark.parametrize(
    "content",
    [
        f"Incurred\norigin,1,2,3\n{INCURRED}\nCumulative paid\norigin,1,2,3\n{PAID}",
        f"Incurred,1,2,3\n{INCURRED}\nCumulative paid,1,2,3\n{PAID}",
    ],
)
def test_one_triangle_below_another(write, content):
    with pytest.raises(ja.InputError, match='--where "table=Incurred"'):
        ja.read_triangle(write(content), cumulative=True)
    paid = ja.read_triangle(write(content), where={"table": "cumulative paid"})
    assert paid.latest.tolist() == [160, 170, 120]
    incurred = ja.read_triangle(write(content), where={"table": 1}, cumulative=True)
    assert incurred.latest.tolist() == [165, 185, 200]


def test_each_of_several_triangles_has_its_own_header_and_title(write):
    long_title = "Gross undiscounted best estimate of the claims provisions"
    file = write(
        f"Motor\nCumulative\norigin,1,2,3\n{PAID}Note: as above\n\n"
        f"{long_title}\nIncremental\norigin,0,1,2,3\n2020,4,3,2,1\n2021,9,5,1\n2022,8,2\n2023,7\n"
    )
    assert ja.read_triangle(file, where={"table": "Motor"}).latest.tolist() == [160, 170, 120]
    later = ja.read_triangle(file, where={"table": long_title})
    assert later.latest.tolist() == [10, 15, 10, 7]
    with pytest.raises(ja.InputError, match="holds the tables 'Cumulative', 'Incremental'"):
        ja.read_triangle(file)
    with pytest.raises(ja.InputError, match="is not a number, a year"):  # and at once
        ja.read_triangle(write(f"origin,1,2,3\n{long_title},100,200,300\n{PAID}"))


def test_a_template_of_solvency_ii(write):
    content = (
        "Gross Claims Paid (non-cumulative)\nYear,,0,1,2 & +,In current year\n"
        ",,C0010,C0020,C0030,C0170\nPrior,R0100,,,1.5,1.5\nN-2,R0230,10.5,5.5,1.25,1.25\n"
        "N-1,R0240,11.5,6.5,,6.5\nN,R0250,12.5,,,12.5\nTotal,R0260,,,,21.75\n"
    )
    triangle = ja.read_triangle(write(content))
    assert list(triangle.origins) == ["N-2", "N-1", "N"]
    assert triangle.latest.tolist() == [17.25, 18, 12.5]


def test_a_sum_with_no_label(write):
    ledger = "accident date,payment date,amount\n2022-01-05,2022-03-01,10\n"
    ledger += "2022-02-05,2023-03-01,20\n2023-01-05,2023-12-31,40\n"
    assert ja.read_triangle(write(f"{ledger},,70\n")).latest.tolist() == [30, 40]
    with pytest.raises(ja.InputError, match="row 5"):
        ja.read_triangle(write(f"{ledger},,71\n"))
    assert len(ja.read_losses(write("id,amount\n1,10\n2,20\n3,40\n4,70\n")).amounts) == 4


@pytest.mark.parametrize(
    "form", ["{0}{1},,60001\n", "{0},,10000\n{1},,50000\n,,60000\n", "{0}{1},20,60000\n,,3000\n"]
)
def test_sums_among_losses(write, form):
    blocks = ["".join(f"C{n},fire,{amount}\n" for n in range(10)) for amount in (1000, 5000)]
    with pytest.warns(ja.DataWarning, match="the sum of the others"):
        losses = ja.read_losses(write("id,line,loss\n" + form.format(*blocks)))
    assert (len(losses.amounts), losses.amounts.sum()) == (20, 60000)


@pytest.mark.parametrize("units", ["no.,yyyy-mm-dd,EUR", ",,USD 000", ",,(000)"])
def test_units_above_losses(write, units):
    file = write(f"claim,date,loss\n{units}\nC1,2020-01-15,5\nC2,2020-02-15,7\n")
    assert ja.read_losses(file).amounts.tolist() == [5, 7]


def test_october_stored_as_a_number(write):
    file = write("origin,1,2,3\n2021.09,1,2,3\n2021.1,1,2,\n2021.11,1,,\n")
    triangle = ja.read_triangle(file, cumulative=True)
    assert (triangle.periods_per_year, triangle.latest.tolist()) == (12, [3, 2, 1])


@pytest.mark.parametrize("month", ["Dec 2023", "Dec-23", "2023-12"])
def test_a_payment_dated_by_its_month_is_at_the_months_end(write, month):
    file = write(f"accident date,payment date,amount\n2023-12-20,{month},10\n")
    assert ja.read_triangle(file).latest.tolist() == [10]


def test_per_cent_that_closes_with_a_plain_one(write):
    table = ja.read_life_table(write(f"age,qx\n{rows_of(100 * Q, '{:.12g}%')}56,1\n"))
    assert table.reading[0].total == pytest.approx(Q.sum() + 1)


def test_implausible_mortality_however_it_is_given(write):
    with pytest.warns(ja.DataWarning, match="Check that they are per 100"):
        ja.read_life_table(write(f"age,qx\n{rows_of(1e4 * Q)}"), per=100)
    with pytest.warns(ja.DataWarning, match="survivors of deaths alone"):
        ja.read_life_table(write(f"age,lx\n{rows_of(1e5 * np.cumprod(1 - 100 * Q))}"))


def xlsx(path, currencies):
    book = openpyxl.Workbook()
    book.active.append(["amount"])
    for row, currency in enumerate(currencies, 2):
        book.active.cell(row, 1, 10.5 * row).number_format = f"#,##0.00 [${currency}-407]"
    book.save(path)


def xls(path, currencies):
    book = xlwt.Workbook()
    sheet = book.add_sheet("claims")
    sheet.write(0, 0, "amount")
    for row, currency in enumerate(currencies, 2):
        sheet.write(row - 1, 0, 10.5 * row, xlwt.easyxf(num_format_str=f'"{currency}" 0.00'))
    book.save(str(path))


def ods(path, currencies):
    cells = ['office:value-type="string"><text:p>amount</text:p>'] + [
        f'office:value-type="currency" office:currency="{currency}" office:value="{10.5 * row}">'
        for row, currency in enumerate(currencies, 2)
    ]
    rows = "".join(
        f"<table:table-row><table:table-cell {cell}</table:table-cell></table:table-row>"
        for cell in cells
    )
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="claims">{rows}'
            "</table:table></office:document-content>",
        )


@pytest.mark.parametrize("save", [xlsx, xls, ods])
def test_currencies_that_only_formats_show(tmp_path, save):
    path = tmp_path / f"claims.{save.__name__}"
    save(path, ["EUR", "€", "EUR"])
    assert ja.read_losses(path).amounts.tolist() == [21, 31.5, 42]
    save(path, ["EUR", "USD", "EUR"])
    with pytest.warns(ja.DataWarning, match="formats show the currencies EUR, USD"):
        ja.read_losses(path)


@pytest.mark.stack
@pytest.mark.parametrize("late", ["x", "a cell far longer than any in the first rows", " å "])
def test_a_large_text_has_the_cells_that_a_reader_by_rows_finds(late):
    random = np.random.default_rng(0)
    words = ["", "1", "12345678", "123456789", "12345678 0123", "12345678 0124", '"a,b"', "#"]
    cells = random.choice(np.array(words, object), (WORTH_PANDAS, 3))
    cells[-5, 1] = late
    lines = io.StringIO()
    np.savetxt(lines, cells, "%s", ",")
    content = f"title\n{lines.getvalue()}"
    large = text.sheet("file", content, ",")
    small = Sheet.of_rows("file", text.rows("file", content, ","))
    np.testing.assert_array_equal(large.columns, small.columns)
    for column, keys in zip(large.columns, large.keys, strict=True):
        assert len(set(zip(column, keys, strict=True))) == len(set(column)) == len(set(keys))
