"""The notes that readers take on a file, from which its `Reading` is made."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

import numpy as np

from jaxact.reading import Reading, Readings

FRAME = "the DataFrame"  # in the place of a file's name
_OPEN: ContextVar[tuple[list["Record"], ...]] = ContextVar("records", default=())


class Record:
    """The notes on one file. A note that is taken twice, as for two segments, counts once."""

    def __init__(self, file: str, sheet: str | None, header: list[str], rows: int) -> None:
        self.file, self.sheet, self.header, self.rows = file, sheet, header, rows
        self.tables: list[str] = []  # their names, if several stand one below another
        self.has_mixed_currencies = False
        self._columns: dict[str, tuple[str, ...]] = {}
        self._assumed: dict[str, str] = {}
        self._left_out: dict[str, np.ndarray] = {}
        self._totals: dict[object, float] = {}
        self._total_of: str | None = None
        for records in _OPEN.get():
            records.append(self)

    def take(self, role: str, *headings: str) -> None:
        """Several headings are the columns of a wide table."""
        self._columns[role] = headings

    def take_also(self, role: str, *headings: str) -> None:
        if headings:
            self._columns[role] = tuple(dict.fromkeys((*self._columns.get(role, ()), *headings)))

    def has(self, role: str) -> bool:
        return role in self._columns

    def assume(self, inference: str, option: str = "", topic: str = "") -> None:
        """`option` is what overrules it. Only the first note on a `topic` is kept."""
        note = f"{inference} (else {option})" if option else inference
        self._assumed.setdefault(topic or note, note)

    def leave_out(self, reason: str, row_numbers: Iterable[int]) -> None:
        numbers = np.union1d(self._left_out.get(reason, []), np.asarray(row_numbers))
        if numbers.size:
            self._left_out[reason] = numbers

    def is_left_out(self, row_numbers: np.ndarray) -> np.ndarray:
        return np.isin(row_numbers, np.concatenate([[], *self._left_out.values()]))

    def add_total(self, what: str, value: float, part: object = None) -> None:
        """The parts of a file add up."""
        self._total_of = what
        self._totals[part] = float(value)

    def reading(self) -> Reading:
        used = {heading for headings in self._columns.values() for heading in headings}
        return Reading(
            file=self.file,
            sheet=self.sheet,
            rows=self.rows,
            columns={role: _in_words(headings) for role, headings in self._columns.items()},
            unused=[heading for heading in self.header if heading and heading not in used],
            assumed=list(self._assumed.values()),
            left_out={reason: len(numbers) for reason, numbers in self._left_out.items()},
            total=sum(self._totals.values()) if self._totals else None,
            total_of=self._total_of,
        )


def _in_words(headings: tuple[str, ...]) -> str:
    if len(headings) > 3:
        return f"{headings[0]} to {headings[-1]}"
    return ", ".join(heading or "(no heading)" for heading in headings)


def _merged(first: Reading, second: Reading) -> Reading | None:
    """One entry for a file that was read twice, unless the two readings are at odds."""
    same_table = (first.file, first.sheet, first.rows) == (second.file, second.sheet, second.rows)
    same_roles = {**first.columns, **second.columns} == {**second.columns, **first.columns}
    totals = {first.total, second.total} - {None}
    if not (same_table and same_roles and len(totals) < 2):
        return None
    return dataclasses.replace(
        second if first.total is None else first,
        columns={**first.columns, **second.columns},
        unused=[heading for heading in first.unused if heading in second.unused],
        assumed=list(dict.fromkeys([*first.assumed, *second.assumed])),
        left_out={**first.left_out, **second.left_out},
    )


def readings(records: Iterable[Record]) -> Readings:
    found = Readings()
    for reading in (record.reading() for record in records):
        for position, earlier in enumerate(found):
            merged = _merged(earlier, reading)
            if merged:
                found[position] = merged
                break
        else:
            found.append(reading)
    return Readings(_with_columns_of_all(reading, found) for reading in found)


def _with_columns_of_all(reading: Reading, every: Iterable[Reading]) -> Reading:
    """A column is not unused if another reading of the same table took it."""
    same = [other for other in every if (other.file, other.sheet) == (reading.file, reading.sheet)]
    unused = [name for name in reading.unused if all(name in other.unused for other in same)]
    return reading if reading.file == FRAME else dataclasses.replace(reading, unused=unused)


@contextlib.contextmanager
def recording() -> Iterator[list[Record]]:
    """Collect the record of every table that is opened in the block."""
    records: list[Record] = []
    token = _OPEN.set((*_OPEN.get(), records))
    try:
        yield records
    finally:
        _OPEN.reset(token)
