"""A report as one workbook: the summary, what was read, and a sheet for each table."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xlsxwriter

from jaxact import __version__
from jaxact.data import files
from jaxact.reading import Reading
from jaxact.report.document import Summary, TextTable

_MOST_ROWS = 2**20 - 1  # below a sheet's header
_LONGEST_NAME = 27  # of a sheet, with room for a number
_PRINTED = re.compile(r"[-+]?[\d,]*\d(?:\.(\d+))?(e[-+]\d+)?(%)?")
_LABEL_WIDTH, _FIGURE_WIDTH, _WIDEST = 30, 15, 50  # in characters
_PROSE_COLUMNS = 6  # across which a sentence runs
_LINE_HEIGHT = 15  # points
_WHOLE_FROM, _EXPONENT_BELOW = 1e4, 1e-4
# Number formats, each with the least size of which it shows three digits.
_SHOWS_FROM = {"#,##0": 100, "#,##0.0000": 0.01, "0.000000": _EXPONENT_BELOW, "0.000E+00": 0}
_STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 14},
    "heading": {"bold": True, "font_size": 12},
    "answer": {"bold": True, "text_wrap": True, "valign": "top"},
    "warning": {"bg_color": "#FFF6E0", "text_wrap": True, "valign": "top"},
    "prose": {"text_wrap": True, "valign": "top"},
    "label": {"font_color": "#55616E", "valign": "top"},
    "first header": {"bold": True, "bottom": 1, "bg_color": "#E6E9EC"},
    "header": {"bold": True, "bottom": 1, "bg_color": "#E6E9EC", "align": "right"},
    "right": {"align": "right"},
    "plain": {},
}


class _Writer:
    """Text is always written as text, so that nothing of a user's is run as a formula."""

    def __init__(self, path: Path) -> None:
        self.book = xlsxwriter.Workbook(path, {"constant_memory": True, "use_zip64": True})
        self.book.set_properties({"comments": f"Made with jaxact {__version__}"})
        self._formats = {name: self.book.add_format(style) for name, style in _STYLES.items()}
        self.sheet: Any = None
        self.row = 0

    def begin(self, name: str) -> None:
        self.sheet, self.row = self.book.add_worksheet(name), 0
        self.sheet.fit_to_pages(1, 0)

    def begin_page(self, name: str) -> None:
        self.begin(name)
        self.sheet.hide_gridlines(2)
        self.sheet.set_column(0, 0, _LABEL_WIDTH)
        self.sheet.set_column(1, 40, _FIGURE_WIDTH)

    def number_format(self, form: str) -> Any:
        if form not in self._formats:
            self._formats[form] = self.book.add_format({"num_format": form})
        return self._formats[form]

    def text(self, column: int, text: str, style: str = "plain") -> None:
        self.sheet.write_string(self.row, column, text, self._formats[style])

    def line(self, text: str, style: str) -> None:
        self.text(0, text, style)
        self.row += 1

    def prose(self, column: int, text: str, style: str) -> None:
        width = _PROSE_COLUMNS * _FIGURE_WIDTH + _LABEL_WIDTH * (column == 0)
        self.sheet.set_row(self.row, _LINE_HEIGHT * math.ceil((len(text) + 1) / width))
        self.sheet.merge_range(self.row, column, self.row, _PROSE_COLUMNS, "", self._formats[style])
        self.text(column, text, style)
        self.row += 1

    def figure(self, column: int, printed: str) -> None:
        """A number that shows as it is printed, with all its digits if it still has them."""
        match = _PRINTED.fullmatch(printed)
        if match is None:
            self.text(column, printed, "right")
            return
        decimals, exponent, per_cent = match.groups("")
        value = float(printed.replace(",", "").rstrip("%")) / (100 if per_cent else 1)
        form = ("#,##0" if "," in printed else "0") + ("." + "0" * len(decimals)) * bool(decimals)
        form += "E+00" * bool(exponent) + per_cent
        if printed.startswith("+"):
            form = f"+{form};-{form}"
        exact = getattr(printed, "value", value)
        self.sheet.write_number(self.row, column, exact, self.number_format(form))

    def fact(self, label: str, text: str) -> None:
        self.text(0, label, "label")
        if hasattr(text, "value"):
            self.figure(1, text)
            self.row += 1
        else:
            self.prose(1, text, "prose")

    def table(self, table: TextTable) -> None:
        self.row += 1
        self.line(table.title, "heading")
        for column, heading in enumerate(table.header):
            self.text(column, heading, "header" if column else "first header")
        for cells in table.rows:
            self.row += 1
            for column, cell in enumerate(cells):
                is_label = column == 0 and not hasattr(cell, "value")
                (self.text if is_label else self.figure)(column, cell)
        self.row += 1


def _summary(writer: _Writer, summary: Summary, warnings: Sequence[str]) -> None:
    writer.begin_page("Summary")
    writer.line(summary.title, "title")
    writer.prose(0, summary.answer, "answer")
    for warning in warnings:
        writer.prose(0, f"Warning: {warning}", "warning")
    writer.row += 1
    for label, text in summary.facts.items():
        writer.fact(label, text)
    for table in summary.tables:
        writer.table(table)


def _reading(writer: _Writer, read: Sequence[Reading]) -> None:
    writer.begin_page("Reading")
    writer.line("What was read", "title")
    if not read:
        writer.line("No table of data was read.", "plain")
    for reading in read:
        writer.row += 1
        for label, text in reading.lines().items():
            for number, line in enumerate(text.split("\n")):
                writer.fact("" if number else label, line)


def _format_of(values: np.ndarray) -> str:
    """Whole numbers may be years or labels, and so get no separator."""
    if values.dtype.kind != "f":
        return "General"
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if sizes.size and sizes.max() >= _WHOLE_FROM:
        return "#,##0"
    if not np.any(sizes % 1):
        return "0"
    if np.median(sizes) < _EXPONENT_BELOW:
        return "0.000E+00"
    return "0.000000" if np.median(sizes) < 1 else "#,##0.0000"


def _legible(value: float, form: str) -> str:
    """The column's format, unless that rounds the value away, as a probability among amounts."""
    if abs(value) >= _SHOWS_FROM.get(form, 0) or value % 1 == 0:
        return form
    return next(finer for finer, least in _SHOWS_FROM.items() if abs(value) >= least)


def _cell(writer: _Writer, column: int, value: Any, form: str) -> None:
    """What is not a number leaves its cell empty."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool):
        writer.sheet.write_boolean(writer.row, column, value)
    elif isinstance(value, int | float):
        if math.isfinite(value):
            shown = writer.number_format(_legible(value, form))
            writer.sheet.write_number(writer.row, column, value, shown)
        elif math.isinf(value):
            writer.text(column, "infinite" if value > 0 else "minus infinite", "right")
    elif value is not None and str(value) not in ("", "<NA>"):
        writer.text(column, str(value))


def _frame(writer: _Writer, name: str, frame: Any) -> None:
    """The headings in the frame's `attrs["hidden"]` are of columns that a reader does not need."""
    writer.begin(name)
    columns = [frame.iloc[:, place].to_numpy() for place in range(frame.shape[1])]
    forms = [_format_of(values) for values in columns]
    for place, (heading, values) in enumerate(zip(frame.columns, columns, strict=True)):
        is_figure = values.dtype.kind in "fiu"
        longest = (
            _FIGURE_WIDTH - 3 if is_figure else max(map(len, map(str, values[:100])), default=0)
        )
        width = min(max(len(str(heading)), longest) + 3, _WIDEST)
        is_hidden = heading in frame.attrs.get("hidden", ())
        writer.sheet.set_column(place, place, width, None, {"hidden": is_hidden})
        writer.text(place, str(heading), "header" if is_figure else "first header")
    writer.sheet.freeze_panes(1, 0)
    writer.sheet.repeat_rows(0)
    for row in zip(*(values.tolist() for values in columns), strict=True):
        writer.row += 1
        for place, value in enumerate(row):
            _cell(writer, place, value, forms[place])


def _sheet_name(file: str) -> str:
    return Path(file).stem.replace("_", " ").capitalize()[:_LONGEST_NAME]


def write(
    path: Path,
    summary: Summary,
    frames: Mapping[str, Any],
    warnings: Sequence[str],
    read: Sequence[Reading],
    texts: Mapping[str, str],
) -> None:
    """A table that is too long for one sheet goes on in the next."""
    with files.atomic(path) as temporary:
        writer = _Writer(temporary)
        _summary(writer, summary, warnings)
        _reading(writer, read)
        for name, frame in frames.items():
            for part, first in enumerate(range(0, max(len(frame), 1), _MOST_ROWS), 1):
                title = _sheet_name(name) + f" {part}" * (part > 1)
                _frame(writer, title, frame.iloc[first : first + _MOST_ROWS])
        for name, text in texts.items():
            writer.begin(_sheet_name(name))
            for line in text.splitlines():
                writer.line(line, "plain")
        try:
            writer.book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None
