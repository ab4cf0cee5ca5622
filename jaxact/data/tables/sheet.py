"""A file's cells before anything is known of them, and the cutting away of what is no data."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxact import limits
from jaxact.data.tables.words import is_sheet_error, is_total, label
from jaxact.errors import about

Row = tuple[int, list[Any]]  # the number that an editor shows, and the cells
WORTH_PANDAS = 50_000  # rows; with fewer, loading pandas costs more than it saves
_END_OF_DATA = "---"  # CDC WONDER's line above its notes
COMMENTED_OUT = "rows of data with a # before them"


def require_size(name: str, rows: int, cells: int) -> None:
    with about(name):
        limits.require_within(rows, limits.TABLE_ROWS, "rows", "sum or split the data first")
        limits.require_within(
            cells, limits.TABLE_CELLS, "cells", "keep only the columns that are needed"
        )


def as_column(cells: Iterable[Any], count: int) -> np.ndarray:
    return np.fromiter(cells, object, count)


def stripped(cells: Iterable[Any]) -> list[Any]:
    return [cell.strip() if isinstance(cell, str) else cell for cell in cells]


class Sheet(NamedTuple):
    """Columns of one length, with "" for an empty cell. `widths` counts the cells of each row.

    A large text has `keys`: for each column, an integer that equal cells share and no others have.
    """

    columns: list[np.ndarray]
    widths: np.ndarray
    numbers: np.ndarray
    keys: Sequence[np.ndarray] = ()

    @classmethod
    def of_rows(cls, name: str, numbered: Iterable[Row]) -> "Sheet":
        numbered = list(numbered)
        rows = [cells for _, cells in numbered]
        widths = np.array(list(map(len, rows)), int)
        require_size(name, len(rows), len(rows) * widths.max(initial=0))
        columns = [
            as_column(cells, len(rows)) for cells in itertools.zip_longest(*rows, fillvalue="")
        ]
        return cls(columns, widths, np.array([number for number, _ in numbered], int))

    def row(self, position: int) -> list[Any]:
        return [column[position] for column in self.columns[: self.widths[position]]]

    def head(self, count: int) -> list[Row]:
        positions = range(min(count, len(self.numbers)))
        return [(int(self.numbers[position]), self.row(position)) for position in positions]

    def keep(self, rows: Any) -> "Sheet":
        columns = [column[rows] for column in self.columns]
        keys = [key[rows] for key in self.keys]
        return Sheet(columns, self.widths[rows], self.numbers[rows], keys)

    def _by_cell(self, column: int, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of a column's cells. With keys it sees each distinct one once."""
        if not self.keys or not len(self.numbers):
            return test(self.columns[column])
        keys = self.keys[column]
        example = np.zeros(keys.max() + 1, np.int32)
        example[keys] = np.arange(len(keys), dtype=np.int32)
        return test(self.columns[column][example])[keys]

    def _equal_to(self, cells: Sequence[Any], initials: np.ndarray) -> np.ndarray:
        """The mask of the rows that hold these cells and no more.

        `initials`, the first character of each row, rules most of them out at little cost.
        """
        rows = np.flatnonzero(initials == str(next(iter(cells), ""))[:1])
        if cells and not isinstance(cells[0], str):  # 1 equals 1.0, and True
            rows = np.arange(len(self.numbers))
        for column, cell in zip(
            self.columns, itertools.chain(cells, itertools.repeat("")), strict=False
        ):
            rows = rows[column[rows] == cell]
        mask = np.zeros(len(self.numbers), bool)
        mask[rows] = True
        return mask

    def body(self, header: list[Any]) -> tuple["Sheet", dict[str, np.ndarray]]:
        """The rows of data, and by reason the numbers of the others that are not blank."""
        if not self.columns:
            return self.keep(slice(0)), {}
        first = self.columns[0]
        initials = self._by_cell(0, lambda cells: cells.astype("U1"))
        blank, repeated = self._equal_to([], initials), self._equal_to(header, initials)
        comments = np.zeros(len(first), bool)
        marked = np.flatnonzero(initials == "#")
        comments[marked] = [_is_comment(label(first[position])) for position in marked]
        width = sum(cell != "" for cell in header)
        like_data = np.zeros(len(first), bool)
        rows = map(self.row, np.flatnonzero(comments).tolist())
        like_data[comments] = [_is_like_data(row, width) for row in rows]
        if like_data.any() and not self._has_plain_rows(~(blank | repeated) & (initials != "#")):
            # Every label begins with a #, so only a second one marks a comment.
            comments[like_data] = [label(cell).count("#") > 1 for cell in first[like_data]]
        kept = ~(blank | repeated | comments)

        end = int(np.argmax(np.append(self._equal_to([_END_OF_DATA], initials), True)))
        while end and (not kept[end - 1] or _is_note(self.row(end - 1))):
            end -= 1
        notes = kept & (np.arange(len(kept)) >= end)
        skipped = {
            "repeats of the header": self.numbers[repeated],
            "comments and notes": self.numbers[(comments & ~like_data) | notes],
            COMMENTED_OUT: self.numbers[comments & like_data],
        }
        kept &= ~notes
        return self if kept.all() else self.keep(kept), skipped

    def _has_plain_rows(self, unmarked: np.ndarray) -> bool:
        """Whether any of these rows is one of data, and no note or total."""
        rows = map(self.row, np.flatnonzero(unmarked).tolist())
        return any(not _is_note(row) and not is_total(label(row[0])) for row in rows)


def _is_comment(first: str) -> bool:
    """Of a first cell with a #: not if it is a spreadsheet's error or a label like #12."""
    return not first[1:2].isdigit() and not is_sheet_error(first)


def _is_like_data(row: list[Any], width: int) -> bool:
    """Of a comment: whether it has figures, and a label like # 12 or a cell in every column."""
    first, *others = (label(cell) for cell in row if cell != "")
    is_prose = first == "#"  # where spaces part the cells, only the first word can tell
    if is_prose and others:
        first = f"# {others.pop(0)}"
    is_numbered = bool(re.fullmatch(r"#\s*\S*\d\S*", first))
    has_figures = any(re.match(r"\W{0,3}\d", cell) for cell in others)
    is_full = len(others) + 1 >= width
    if is_numbered:
        return has_figures or is_full
    return has_figures and is_full and not is_prose


def _is_note(row: list[Any]) -> bool:
    """Whether a row at the foot is prose: it has no digit, or is one cell that opens in words."""
    if any(map(is_sheet_error, row)):
        return False
    filled = [label(cell) for cell in row if cell != ""]
    if not re.search(r"\d", "".join(filled)):
        return True
    return len(filled) == 1 and bool(re.match(r"\D{5,}\s", filled[0]))
