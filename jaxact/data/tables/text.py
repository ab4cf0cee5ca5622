"""Delimited text as a `Sheet`: a small file row by row, and a large one by columns."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jaxact.data.tables.sheet import WORTH_PANDAS, Row, Sheet, require_size
from jaxact.errors import InputError

DELIMITERS = (",", ";", "\t", "|", " ")
_EUROSTAT = re.compile(r"[\w,]+\\(TIME_PERIOD|time)\t")
_EUROSTAT_FLAGS = re.compile(r"(?<=[\d:]) +[a-z@]*(?=\t|$)", re.MULTILINE | re.IGNORECASE)
_TYPICAL_ROWS = 200
_PIECE = 100_000  # characters


def _count(text: str, mark: str) -> int:
    """Faster than `str.count`, in pieces that stay in the processor's cache."""
    pieces = (text[start : start + _PIECE] for start in range(0, len(text), _PIECE))
    codes = (np.frombuffer(piece.encode(errors="replace"), np.uint8) for piece in pieces)
    return int(sum(np.count_nonzero(each == ord(mark)) for each in codes))


def normalised(name: str, text: str) -> str:
    """With one kind of line end. Eurostat's TSV gets a column for each code, and no flags."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{name}: the file is empty")
    marks = [mark for mark in DELIMITERS if mark != " " and mark in text]
    require_size(name, _count(text, "\n"), max((_count(text, mark) for mark in marks), default=0))
    if _EUROSTAT.match(text):
        text = _EUROSTAT_FLAGS.sub("", re.sub(r"\\\w+", "", text, count=1)).replace(",", "\t")
    return text


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))


def rows(name: str, text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterable[str] = _lines(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(
            f"{name}, row {reader.line_num}: {error}; look for an unclosed quotation mark"
        ) from None


def sheet(name: str, text: str, delimiter: str) -> Sheet:
    late_line = next(itertools.islice(re.finditer("\n", text), WORTH_PANDAS - 1, None), None)
    found = None
    if delimiter != " " and late_line is not None:
        from jaxact.data.tables.large_text import by_columns

        head = itertools.islice(rows(name, text, delimiter), _TYPICAL_ROWS)
        found = by_columns(name, text, delimiter, head)
    return found or Sheet.of_rows(name, rows(name, text, delimiter))
