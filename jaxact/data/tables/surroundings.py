"""Rows among the data that only describe it: a row of units, and the titles of stacked tables."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.tables import numbers
from jaxact.data.tables.sheet import Sheet, as_column
from jaxact.data.tables.words import label, simplify

BLOCK = "table"  # the heading of the column that names each row's table
_UNIT_WORD = (
    r"in|i|en|per|pr|je|of|1?0{2,}s?|cent|mille|promille|percent|pct|pro[czs]ent|thousands?"
    r"|millions?|[kmt]|mn|bn|years?|yrs?|ar|jahre?|ans|months?|quarters?|days?|persons?|number"
    r"|count|antal|date|text|units?|(dd?|mm?|yy)+"
    r"|c0\d{3}"  # the column codes of Solvency II's templates
)
_UNIT = re.compile(rf"(({_UNIT_WORD}|[kmt]?({numbers.CURRENCY.lower()}))\b ?)*")


def _is_unit(text: str) -> bool:
    is_value = numbers.is_number(text) and not re.fullmatch(r"'?000", text)
    is_sign = bool(simplify(text) or re.search("[%‰$€£¥]", text))
    return not text or (is_sign and not is_value and bool(_UNIT.fullmatch(simplify(text))))


def units_in(body: Sheet) -> list[str]:
    """The cells of the first row, if all of them are units and more rows follow."""
    cells = list(map(label, body.row(0)))
    return cells if len(body.numbers) > 1 and all(map(_is_unit, cells)) else []


def _title_in(row: list[Any]) -> str | None:
    filled = [label(cell) for cell in row if cell != ""]
    return filled[0] if len(filled) == 1 and re.search(r"[^\W\d]{3}", filled[0]) else None


def _later_titles(below: Sheet, header: list[Any]) -> dict[int, str]:
    """By position, the titles of the tables below the first.

    One stands above a repeat of the header, or in the place of the header's first cell.
    """
    titles: dict[int, str] = {}
    if len(header) < 3 or len(below.columns) < len(header):
        return titles
    for position in np.flatnonzero(below.holds(1, header[1])).tolist():
        row = [column[position] for column in below.columns[: len(header)]]
        if row[1:] != header[1:]:
            continue
        if row[0] != header[0]:
            place, title = position, _title_in(row[:1])
        else:
            earlier = range(position - 1, max(position - 3, 0), -1)
            place = next((each for each in earlier if any(below.row(each))), position)
            title = _title_in(below.row(place))
        if title:
            titles[place] = title
    return titles


class Blocks(NamedTuple):
    """Tables one below another: the `titles` of all, and the row numbers of all but the first."""

    titles: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, below: Sheet, header: list[Any], above: list[list[str]]) -> "Blocks | None":
        later = _later_titles(below, header)
        if not later:
            return None
        is_in_header = below.row(min(later))[1:2] == header[1:2]
        first = _title_in(header[:1] if is_in_header else next(reversed(above), []))
        titles = as_column([first or "first", *later.values()], len(later) + 1)
        return cls(titles, below.numbers[list(later)])
