"""Values by origin and development as a file gives them, and the `Triangle` that they make."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.reserving.layouts import DASH, EMPTY, ERROR, TriangleCells
from jaxact.data.reserving.triangle import Triangle, last_known
from jaxact.data.tables import periods
from jaxact.errors import DataWarning, InputError, about, warn

NO_ENTRY = -1
_LEAST_LINKS = 6
_STEEP_FALL = 0.8  # a link ratio below this
_NEARLY_LEVEL = 1.1  # and one below this
_LEAST_DIAGONAL = 3  # cells, from which a diagonal that is mostly empty is suspect


class Placement(NamedTuple):
    """A grid with NaN where the file gives no value.

    Attributes:
        entries: each cell's place in `cells`, or `NO_ENTRY`.
        parts: the number of values that were added up in each cell.
        start: the calendar period of each origin's first development, from 0.
        first_end: the month in which calendar period 0 ends. Plain origins count as years.
        is_dated: whether the origins have a place in the calendar.
        months: the length of a development period.
        year_end: the financial year's last month, if the origins follow it.
    """

    source: str
    cells: TriangleCells
    values: np.ndarray
    entries: np.ndarray
    parts: np.ndarray
    origins: list[str]
    first_development: int
    development_step: int
    start: np.ndarray
    first_end: int
    is_dated: bool
    months: int
    year_end: int | None

    @property
    def calendar(self) -> np.ndarray:
        return self.start[:, None] + np.arange(self.values.shape[1])[None, :]

    @property
    def last_month(self) -> int:
        """The end of the latest diagonal that has a value."""
        return self.first_end + self.months * self.calendar[~np.isnan(self.values)].max()

    @property
    def width(self) -> int:
        return int(last_known(self.values).max()) + 1

    def widened(self, columns: int) -> "Placement":
        padding = ((0, 0), (0, max(columns - self.values.shape[1], 0)))
        values = np.pad(self.values, padding, constant_values=np.nan)
        entries = np.pad(self.entries, padding, constant_values=NO_ENTRY)
        return self._replace(values=values, entries=entries)

    def holds(self, content: int) -> np.ndarray:
        """A cell that has no row is empty."""
        return (
            np.where(self.entries == NO_ENTRY, EMPTY, self.cells.content[self.entries]) == content
        )

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Name the first such cell by the file's own labels, if it has a row."""
        if not wrong.any():
            return
        row, column = np.argwhere(wrong)[0]
        entry = self.entries[row, column]
        if entry != NO_ENTRY:
            number = self.cells.table.row_numbers[self.cells.row[entry]]
            cell = f"{self.source}, row {number}: the cell at {self.cells.place(entry)}"
        else:
            label = self.first_development + self.development_step * column
            cell = f"{self.source}: the cell at origin {self.origins[row]}, development {label}"
            if self.is_dated:
                end = self.first_end + self.months * self.calendar[row, column]
                cell += f" (to {periods.last_day(end)})"
        raise InputError(f"{cell} {cause}")


def looks_cumulative(layouts: Sequence[Placement]) -> bool | None:
    """True if values hardly ever fall and level off, False if they often fall steeply, or None."""
    before = np.concatenate([layout.values[:, :-1].ravel() for layout in layouts])
    after = np.concatenate([layout.values[:, 1:].ravel() for layout in layouts])
    linked = (before > 0) & ~np.isnan(after)
    if linked.sum() < _LEAST_LINKS:
        return None
    growth = after[linked] / before[linked]
    share_of_steep_falls = np.mean(growth < _STEEP_FALL)
    if share_of_steep_falls >= 1 / 3:
        return False
    hardly_fall = np.mean(growth < 1) <= 0.1 and share_of_steep_falls <= 0.01
    # Increments that rise for a few periods do not also stay within a tenth of each other.
    level_off = np.mean(growth < _NEARLY_LEVEL) >= 0.15
    return True if hardly_fall and level_off else None


def _filled_future(layout: Placement, is_zeros: bool) -> np.ndarray:
    """The cells past the last that is not zero, or that does not repeat the one before it."""
    values, calendar = layout.values, layout.calendar
    tells = (values if is_zeros else np.diff(values, prepend=0.0)) != 0
    diagonal = max(layout.start[-1], calendar[tells].max(initial=0))
    # A true square may stand still at its end, but not from the youngest origin's first year on.
    steps = np.diff(layout.start).min(initial=len(calendar[0]))
    return (calendar > diagonal) & (is_zeros or diagonal < layout.start[-1] + steps)


def without_filler(
    layouts: Mapping[str, Placement], cumulative: bool | None
) -> dict[str, Placement]:
    """The full squares without their future, if all fill it with zeros or the latest values."""
    full = {name: one for name, one in layouts.items() if not np.isnan(one.values).any()}
    full = {name: one for name, one in full.items() if min(one.values.shape) > 1}
    for filler in ("zeros", "repeated values")[: 1 + (cumulative is not False)]:
        futures = {name: _filled_future(one, filler == "zeros") for name, one in full.items()}
        if full and all(future.any() for future in futures.values()):
            table = next(iter(full.values())).cells.table
            message = f"the {filler} below the latest diagonal are taken as future cells"
            warn(f"{table.source}: {message}", DataWarning)
            table.record.assume(message, "--valuation")
            return {
                name: one._replace(values=np.where(futures[name], np.nan, one.values))
                for name, one in full.items()
            }
    return {}


def valuation_month(layout: Placement, options: TriangleOptions) -> int:
    """The last whole month by `--valuation`."""
    if not layout.is_dated:
        raise InputError(
            f"{layout.source}: --valuation needs origins that are years, periods or dates, "
            f"and these are {layout.origins[0]} to {layout.origins[-1]}"
        )
    if periods.are_split_years(layout.origins) and options.year_end is None:
        raise InputError(
            f"{layout.source}: to place {layout.origins[0]} in the calendar, give --year-end"
        )
    day = periods.valuation_date(options.valuation, layout.cells.day_first, options.year_end or 12)
    month = periods.month_of(day)
    return month if (periods.last_day(month) - day).days <= periods.NEARLY_AT_CLOSE else month - 1


def _zeros_filled(layout: Placement, past: np.ndarray, cumulative: bool) -> np.ndarray:
    """A dash in the past is zero, and so is an empty increment."""
    record = layout.cells.table.record
    dashes, empty = layout.holds(DASH) & past, layout.holds(EMPTY) & past & (not cumulative)
    if dashes.any():
        record.assume("a dash is zero in the past, and empty in the future", "write NA")
    if empty.any():
        record.assume("an increment that is empty or has no row is zero", "write NA")
    return np.where(dashes | empty, 0.0, layout.values)


def _require_diagonal(layout: Placement, values: np.ndarray, latest: np.ndarray) -> None:
    """Refuse a latest diagonal with a gap. A wide table's must not be mostly empty increments."""
    advice = "If each origin ends where its values end, give --ragged"
    is_empty = latest & layout.holds(EMPTY)
    if not layout.cells.is_long and is_empty.sum() > max(latest.sum() / 2, _LEAST_DIAGONAL - 1):
        layout.refuse(is_empty, f"has no value, like most of the latest diagonal. {advice}")
    layout.refuse(
        latest & np.isnan(values), f"is on the latest diagonal, and has no value. {advice}"
    )


def triangle_of(
    layout: Placement, cumulative: bool, last_month: int, ragged: bool, width: int
) -> Triangle:
    """Cut at the end of `last_month`. A long incremental table is filled out to `width`."""
    diagonal = (last_month - layout.first_end) // layout.months
    if diagonal < 0:
        day = periods.last_day(last_month)
        raise InputError(f"{layout.source}: no value is as early as the valuation on {day}")
    if cumulative:
        fewer = (np.diff(layout.parts, prepend=0) < 0) & (layout.parts > 0)
        cause = "adds up fewer rows than the one before it, so a cumulative amount would be lost"
        layout.refuse(fewer, f"{cause}. Fill in the missing rows, or split the file with --by")
    is_sparse = layout.cells.is_long and not cumulative
    width = min(max(width, layout.width) if is_sparse else layout.width, diagonal + 1)
    layout = layout.widened(width)
    later = (layout.calendar > diagonal) & ~np.isnan(layout.values)
    if later.any():
        note = f"the values after {periods.last_day(last_month)} are cut away"
        layout.cells.table.record.assume(note, "another --valuation")
        layout = layout._replace(values=np.where(later, np.nan, layout.values))
    elapsed = last_known(layout.values) if ragged else diagonal - layout.start
    if ragged and layout.cells.table.delimiter == " " and (np.diff(elapsed) > 0).any():
        warn(
            f"{layout.source}: an origin is shorter than a later one. Spaces do not show an empty "
            "cell, so its values start at the first development; write NA for an empty one",
            DataWarning,
        )
    elapsed = np.where(layout.start <= diagonal, elapsed, -1)

    column = np.arange(layout.values.shape[1])[None, :]
    past = column <= elapsed[:, None]
    has_begun = np.maximum.accumulate(~np.isnan(layout.values), 1) | (column == elapsed[:, None])
    layout.refuse(past & has_begun & layout.holds(ERROR), "is #N/A, a spreadsheet's error cell")
    past &= column < width
    values = _zeros_filled(layout, past, cumulative)
    if not cumulative:
        layout.refuse(past & np.isnan(values), "has no value. Write 0 if nothing was paid")
    _require_diagonal(layout, values, past & (column == np.minimum(elapsed, width - 1)[:, None]))

    if (past & np.isnan(values)).any():
        note = "an early cumulative value that is missing is unknown, and gives no link ratio"
        layout.cells.table.record.assume(note, "write 0")

    count, width = int(np.sum(elapsed >= 0)), min(width, elapsed.max() + 1)
    values = values[:count, :width]
    with about(layout.source):
        return Triangle(
            cumulative=values if cumulative else None,
            incremental=None if cumulative else values,
            origins=layout.origins[:count],
            developments=(
                layout.first_development + layout.development_step * column[0, :width]
            ).tolist(),
            periods_per_year=12 // layout.months,
            elapsed=elapsed[:count].tolist(),
            year_end=layout.year_end,
        )
