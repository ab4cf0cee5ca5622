"""Workbooks and DataFrames as sheets.

Calamine reads an error cell or an uncalculated formula as an empty one, so those are looked for
apart, in each format's own terms.
"""

import contextlib
import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from jaxact import limits
from jaxact.data.tables import currency_formats
from jaxact.data.tables.numbers import NO_STORED_VALUE, Priced
from jaxact.data.tables.sheet import Sheet, as_column, require_size, stripped
from jaxact.data.tables.words import is_sheet_error
from jaxact.errors import InputError, about

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ANY_ERROR = "#ERROR!"
_XLSX_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>', re.S)
_XLSX_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_XLSX_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_XLSX_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)"')


class _Marks(NamedTuple):
    """What a sheet's values do not show, by (row, column) from 0.

    Attributes:
        faults: the text of each error cell, or `NO_STORED_VALUE`.
        merged: the rows that each merged cell spans.
        currencies: that which a cell's format shows.
    """

    faults: dict[tuple[int, int], str]
    merged: dict[tuple[int, int], int]
    currencies: dict[tuple[int, int], str]


def _column_number(letters: bytes) -> int:
    """A is 1, and AB is 28."""
    digits = [letter - ord("A") + 1 for letter in reversed(letters)]
    return sum(digit * 26**place for place, digit in enumerate(digits))


def _require_small(name: str, archive: zipfile.ZipFile) -> None:
    """A small archive can unpack to any size, and one far cell makes a sheet of billions."""
    with about(name):
        unpacked = sum(part.file_size for part in archive.infolist())
        limits.require_within(
            unpacked, limits.FILE_BYTES, "bytes unpacked", "save the table as CSV"
        )
    for part in archive.namelist():
        if part.startswith("xl/worksheets/") and part.endswith(".xml"):
            filled = re.findall(rb'<c r="([A-Z]{1,3})(\d+)"[^>]*[^/]>', archive.read(part))
            if filled:
                rows = int(filled[-1][1])
                columns = max(map(_column_number, {letters for letters, _ in filled}))
                require_size(name, rows, rows * columns)


def _attribute(element: ElementTree.Element, name: str, default: str = "") -> str:
    """Whatever its namespace."""
    own = (value for key, value in element.attrib.items() if key.rpartition("}")[2] == name)
    return next(own, default)


def _xlsx_marks(archive: zipfile.ZipFile, sheet: str) -> _Marks:
    book = archive.read("xl/workbook.xml")
    entries = ElementTree.fromstring(book).iterfind(".//{*}sheet")
    link = next(_attribute(entry, "id") for entry in entries if entry.get("name") == sheet)
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(entry.get("Target", "") for entry in links if entry.get("Id") == link)
    xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")

    faults, results = {}, {}
    has_any = b't="e"' in xml or _XLSX_FORMULA.search(xml)
    for letters, row, attributes, inside in _XLSX_CELL.findall(xml) if has_any else ():
        place = (int(row) - 1, _column_number(letters) - 1)
        value = _XLSX_VALUE.search(inside)
        if b't="e"' in attributes:
            text = value[1].decode() if value else ""
            faults[place] = text if is_sheet_error(text) else _ANY_ERROR
        elif _XLSX_FORMULA.search(inside):
            if value:
                results[place] = value[1]
            elif b't="str"' not in attributes:  # which is a formula that gives ""
                faults[place] = NO_STORED_VALUE
    # Some programs store 0 for every formula, and leave the calculation to Excel.
    if b'fullCalcOnLoad="1"' in book and set(results.values()) == {b"0"}:
        faults |= dict.fromkeys(results, NO_STORED_VALUE)
    merged = {
        (int(first) - 1, _column_number(letters) - 1): int(last) - int(first) + 1
        for letters, first, last in _XLSX_MERGE.findall(xml)
    }
    currencies = {
        (row - 1, _column_number(letters) - 1): currency
        for letters, row, currency in currency_formats.in_xlsx(archive, xml)
    }
    return _Marks(faults, merged, currencies)


def _repeated(elements: Any, axis: str) -> Iterator[tuple[int, ElementTree.Element]]:
    """OpenDocument's rows or cells with their positions. One may stand for many."""
    position = 0
    for element in elements:
        yield position, element
        position += int(_attribute(element, f"number-{axis}-repeated", "1"))


def _ods_marks(archive: zipfile.ZipFile, sheet: str) -> _Marks:
    tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table")
    table = next(table for table in tables if _attribute(table, "name") == sheet)
    marks = _Marks({}, {}, {})
    for row, cells in _repeated(table.iterfind(".//{*}table-row"), "rows"):
        for column, cell in _repeated(cells, "columns"):
            kinds = [value for key, value in cell.attrib.items() if key.endswith("}value-type")]
            text = "".join(cell.itertext()).strip()
            if "error" in kinds or is_sheet_error(text):
                marks.faults[row, column] = text if is_sheet_error(text) else _ANY_ERROR
            elif _attribute(cell, "formula") and not kinds and not len(cell):
                marks.faults[row, column] = NO_STORED_VALUE
            if _attribute(cell, "number-rows-spanned"):
                marks.merged[row, column] = int(_attribute(cell, "number-rows-spanned"))
            if _attribute(cell, "currency"):
                marks.currencies[row, column] = _attribute(cell, "currency")
    return marks


def _xls_marks(content: bytes, name: str) -> _Marks:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, on_demand=True, logfile=io.StringIO()
    )
    sheet = book.sheet_by_name(name)
    faults = {
        (row, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), _ANY_ERROR)
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }
    merged = {(first, column): end - first for first, end, column, _ in sheet.merged_cells}
    return _Marks(faults, merged, currency_formats.in_xls(book, sheet))


class Workbook:
    """An xlsx, xls or ods file, whose sheets are read when they are asked for."""

    def __init__(self, name: str, content: bytes) -> None:
        from python_calamine import CalamineWorkbook

        self.name, self.content = name, content
        with self._unreadable():
            self.archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(ZIP) else None
            if self.archive:
                _require_small(name, self.archive)
            self.book = CalamineWorkbook.from_filelike(io.BytesIO(content))

    @contextlib.contextmanager
    def _unreadable(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each library has kinds of its own
            raise InputError(
                f"{self.name}: cannot read the spreadsheet ({error}). "
                "If it is an archive, unpack it"
            ) from None

    def names(self, chosen: str | None) -> list[str]:
        if chosen is None:
            return list(self.book.sheet_names)
        if chosen not in self.book.sheet_names:
            present = ", ".join(map(repr, self.book.sheet_names))
            raise InputError(f"{self.name}: no sheet {chosen!r}; it has {present}")
        return [chosen]

    def _cells(self, sheet: str) -> Any:
        """Merged cells are among the `_Marks`. Later versions of calamine want to be told so."""
        try:
            return self.book.get_sheet_by_name(sheet, load_merged_cells=False)
        except TypeError:
            return self.book.get_sheet_by_name(sheet)

    def rows(self, sheet: str, count: int | None = None) -> list[list[Any]]:
        with self._unreadable():
            cells = self._cells(sheet)
            if cells.height == 0:
                return []
            return list(map(stripped, cells.to_python(skip_empty_area=False, nrows=count)))

    def _marks(self, sheet: str) -> _Marks:
        if self.archive is None:
            return _xls_marks(self.content, sheet)
        if "xl/workbook.xml" in self.archive.namelist():
            return _xlsx_marks(self.archive, sheet)
        if "content.xml" in self.archive.namelist():
            return _ods_marks(self.archive, sheet)
        return _Marks({}, {}, {})

    def sheet(self, sheet: str, header_number: int) -> Sheet:
        """With its faults in place, and a merged cell's value in each of its rows of data."""
        rows = self.rows(sheet)
        with self._unreadable():
            marks = self._marks(sheet)
        for (row, column), text in marks.faults.items():
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = text
        for (row, column), currency in marks.currencies.items():
            is_filled = row < len(rows) and column < len(rows[row])
            if currency and is_filled and type(rows[row][column]) in (int, float):
                rows[row][column] = Priced(rows[row][column])
                rows[row][column].currency = currency
        for (first, column), count in marks.merged.items():
            end = first + count if first >= header_number else min(first + count, header_number)
            for cells in rows[first + 1 : end]:
                if column < min(len(cells), len(rows[first])):
                    cells[column] = rows[first][column]
        return Sheet.of_rows(self.name, enumerate(rows, 1))


def _is_word(heading: Any) -> bool:
    """Whether a heading is a word, unlike the labels 12 and "dev3"."""
    return isinstance(heading, str) and heading[:1].isalpha() and not heading[-1].isdigit()


def frame_sheet(frame: Any) -> Sheet:
    """A DataFrame, with its headings as row 0."""
    import pandas as pd

    # An unnamed index counts only where the headings are labels too, as in a wide triangle.
    labelled = any(frame.index.names) or not any(map(_is_word, frame.columns))
    if not labelled and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame, labelled = frame.rename_axis(""), True  # dates, under no heading
    frame = frame.reset_index(drop=not labelled, allow_duplicates=True)
    columns = []
    for heading, values in frame.items():
        if values.dtype.kind == "f":
            cells = values.astype(object).where(values.notna(), "").to_numpy()
        else:
            try:
                codes, distinct = pd.factorize(values)  # a missing value has the code -1
            except (TypeError, NotImplementedError):  # the cells are lists or records
                codes, distinct = pd.factorize(values.map(str, na_action="ignore"))
            cells = as_column([*stripped(distinct.tolist()), ""], len(distinct) + 1)[codes]
        columns.append(np.concatenate([as_column(stripped([heading]), 1), cells]))
    return Sheet(columns, np.full(len(frame) + 1, len(columns)), np.arange(len(frame) + 1))
