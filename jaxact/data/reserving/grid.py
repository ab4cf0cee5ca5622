"""From a list of cells to a regular grid. The labels must show the lengths of the periods."""

from typing import NamedTuple

import numpy as np

from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.reserving.diagonals import MID_MONTH
from jaxact.data.reserving.layouts import DASH, ERROR, PLAIN, TriangleCells
from jaxact.data.reserving.placement import NO_ENTRY, Placement
from jaxact.data.reserving.triangle import last_known
from jaxact.data.tables import numbers, periods
from jaxact.data.tables.words import label, quoted
from jaxact.errors import DataWarning, InputError, warn

MAX_PERIODS = 1200
_STEPS_IN_AN_ORIGIN = (2, 3, 4, 6, 12)
_PERIOD_NAMES = {months: name for name, months in periods.MONTHS.items()}


class _Located(NamedTuple):
    """The cells that count, as parallel arrays, and what their labels say of the periods.

    Attributes:
        entries: each cell's place in the `TriangleCells`.
        origin_months: the length of an origin period; None if origins are plain numbers.
        dated: whether the developments are dates, so that `lag` is in months.
    """

    entries: np.ndarray
    origin: np.ndarray
    lag: np.ndarray
    origin_months: int | None
    dated: bool


def _label_months(cells: TriangleCells, name: str, entries: np.ndarray) -> int | None:
    """The length in months that the labels of the origins or the developments name."""
    axis = getattr(cells, name).at(entries)
    differs = axis.months != axis.months[0]
    if differs.any():
        other = np.argmax(differs)
        cause = f"the {name} is not written as the first one is: {axis.labels[other]!r}"
        raise cells.table.error(cells.row[entries[other]], f"{cause} beside {axis.labels[0]!r}")
    return None if axis.months[0] == PLAIN else int(axis.months[0])


def _locate(cells: TriangleCells, entries: np.ndarray, source: str) -> _Located:
    """Each cell's origin and lag, less the cells before their origin and origins with no value."""
    origin_months = _label_months(cells, "origin", entries)
    development_months = _label_months(cells, "development", entries)
    origin, lag = cells.origin.position[entries], cells.development.position[entries]
    value = cells.value[entries]
    if development_months is not None:
        if origin_months is None:
            raise InputError(
                f"{source}: the developments are dates, "
                "so the origins must be years, periods or dates too. If the origins run across, "
                "name the first column with --map development=HEADING"
            )
        lag = lag - origin + max(development_months - 1, 0)
        early = (lag < 0) & (np.nan_to_num(value) != 0)
        if early.any():
            entry = entries[np.argmax(early)]
            cause = f"the development date lies before its origin: {cells.place(entry)}"
            raise cells.table.error(cells.row[entry], cause)
    if np.isnan(value[lag >= 0]).all():
        place = f" under {cells.heading!r}" * cells.is_long
        hint = ". A heading with a comma needs quotes" * (
            cells.is_long and cells.table.delimiter == ","
        )
        raise InputError(f"{source}: the triangle has no values{place}{hint}")
    is_marked = np.isin(cells.content[entries], (DASH, ERROR)) & (lag == lag[lag >= 0].min())
    is_filled = (lag >= 0) & (~np.isnan(value) | is_marked | cells.is_long)
    empty = ~np.isin(origin, origin[is_filled])
    if empty.any():
        name = cells.origin.labels[entries[np.argmax(empty)]]
        unused = quoted(cells.table.record.reading().unused)
        hint = f". If a development is among {unused}, head it with its number" * bool(unused)
        warn(f"{source}: origin {name} has no values, and is left out{hint}", DataWarning)
        rows = np.setdiff1d(cells.row[entries[empty]], cells.row[entries[~empty]])
        cells.table.record.leave_out("no values", cells.table.row_numbers[rows])
    kept = ~empty & (lag >= lag[is_filled].min())
    if origin_months is not None:
        origin_months = max(origin_months, periods.grain(np.unique(origin[kept]).tolist()))
    dated = development_months is not None
    return _Located(entries[kept], origin[kept], lag[kept], origin_months, dated)


def _development_step(located: _Located, sparse: bool) -> int:
    """The distance between the lags of neighbouring columns."""
    lags = np.unique(located.lag).tolist()
    if len(lags) == 1:
        return 1
    if sparse and not located.dated and len(lags) == 2 and lags[0] < 2:
        return 1  # lags such as 1 and 4, with the ones between absent
    return periods.grain(lags)


def _duplicate_error(cells: TriangleCells, earlier: int, later: int) -> InputError:
    """It names any column of labels that tells the two rows apart."""
    table = cells.table
    first, second = cells.row[earlier], cells.row[later]
    cause = f"duplicate cell: {cells.place(later)} is also in row {table.row_numbers[first]}"
    for column in table.others([]):
        one, other = (label(table.cells[column][row]) for row in (first, second))
        heading = table.header[column]
        if (
            one != other
            and heading != cells.heading
            and (column == 0 or not numbers.is_number(one))
        ):
            options = f'--by "{heading}", --where "{heading}={one}" or --sum'
            return table.error(second, f"{cause}. They differ in {heading!r}: use {options}")
    return table.error(second, f"{cause}. For several segments, use --by; to add rows up, --sum")


def _fill(
    cells: TriangleCells, located: _Located, rows: np.ndarray, columns: np.ndarray, add_up: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The grid of values, and that of the entries that they come from."""
    shape = (rows.max() + 1, columns.max() + 1)
    place = np.ravel_multi_index((rows, columns), shape)
    distinct, first, groups = np.unique(place, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[groups] != np.arange(len(place)))
    if repeats.size and not add_up:
        earlier, later = located.entries[[first[groups[repeats[0]]], repeats[0]]]
        raise _duplicate_error(cells, earlier, later)
    value, content = cells.value[located.entries], cells.content[located.entries]
    sums = np.bincount(groups, np.nan_to_num(value))
    # A sum is unknown if it has no value, or a part that is neither a value, empty nor a dash.
    is_unknown = (np.bincount(groups, ~np.isnan(value)) == 0) | (
        np.bincount(groups, content > DASH) > 0
    )
    values, entries = np.full(shape, np.nan), np.full(shape, NO_ENTRY)
    values.flat[distinct] = np.where(is_unknown, np.nan, sums)
    order = np.argsort(content, kind="stable")  # so that the worst part speaks for a sum
    entries.flat[place[order]] = located.entries[order]
    with_value = ~np.isnan(values.flat[place]) & ~np.isnan(value)
    entries.flat[place[with_value]] = located.entries[with_value]
    return values, entries


def _steps_per_origin(index: np.ndarray, last: np.ndarray) -> int:
    """The development periods in an origin period: the slope of the triangle's edge, or else 1."""
    inside = last < last.max()
    slopes = set((-np.diff(last[inside]) / np.diff(index[inside])).tolist())
    if len(slopes) > 1:
        return 1
    slope = slopes.pop() if slopes else float(last[0] - last[-1]) / max(index[-1] - index[0], 1)
    return int(slope) if slope in _STEPS_IN_AN_ORIGIN else 1


def _period_lengths(
    source: str,
    located: _Located,
    step: int,
    index: np.ndarray,
    values: np.ndarray,
    period: str | None,
) -> tuple[int, int]:
    """The development periods in an origin period, and the months in a development period."""
    origin_months = located.origin_months
    months = step if step > 1 or located.dated else None
    if months and origin_months:
        if origin_months % months:
            raise InputError(
                f"{source}: the developments are {months} months apart, "
                f"more than the origins' {origin_months}"
            )
        steps = origin_months // months
    else:
        steps = _steps_per_origin(index, last_known(values))
    if months is None and origin_months:
        months = max(origin_months // steps, 1)

    if period is None:
        return steps, months or max(12 // steps, 1)
    if months not in (None, periods.MONTHS[period]):
        raise InputError(
            f"{source}: --period is {period}, "
            f"but the file's development periods last {months} month(s)"
        )
    return steps, periods.MONTHS[period]


def _first_development(located: _Located, step: int) -> int:
    """The first column's label. From dates it is the origin's age in months by then."""
    first = int(located.lag.min())
    if not located.dated:
        return first
    return step if first == 0 else first + 1


def _first_end(
    cells: TriangleCells, located: _Located, step: int, lengths: tuple[int, int], year_end: int
) -> int:
    """The month in which the first origin's first column ends."""
    steps, months = lengths
    origin, lag = int(located.origin.min()), int(located.lag.min())
    if located.dated:
        return origin + lag
    if located.origin_months is None:
        origin *= steps * months
    elif cells.origin.months[located.entries[0]] < located.origin_months:
        origin -= (origin - year_end) % located.origin_months  # a date may be its period's last
    counts_from_zero = cells.development.position.min() == 0
    return origin + (lag // step + counts_from_zero) * months + lag % step - 1


def _year_end(cells: TriangleCells, located: _Located, given: int | None) -> int | None:
    """As given, unless the origins are the calendar's quarters or months, or dates off its grid."""
    first = located.entries[0]
    if given is None or located.origin_months is None or cells.origin.months[first] == 12:
        return given
    if cells.origin.months[first] != 0:
        return None
    day = periods.date(cells.origin.labels[first], cells.day_first)
    boundary = periods.month_of(day) + (day.day > MID_MONTH)
    return None if (boundary - given) % located.origin_months else given


def lay_out(
    cells: TriangleCells, entries: np.ndarray, source: str, options: TriangleOptions
) -> Placement:
    """Put some of the cells on a regular grid."""
    located = _locate(cells, entries, source)
    step = _development_step(located, cells.is_long)
    positions, first, rows = np.unique(located.origin, return_index=True, return_inverse=True)
    index = (positions - positions[0]) // (located.origin_months or 1)
    columns = (located.lag - located.lag.min()) // step
    if max(index[-1], columns.max()) >= MAX_PERIODS:
        raise InputError(
            f"{source}: the triangle spans more than the limit of {MAX_PERIODS:,} periods"
        )
    values, placed = _fill(cells, located, rows, columns, options.sum)
    parts = np.zeros(values.shape, int)
    np.add.at(parts, (rows, columns), ~np.isnan(cells.value[located.entries]))
    are_plain = step == 1 and located.origin_months is None
    period = options.period or (cells.period if are_plain else None)
    steps, months = _period_lengths(source, located, step, index, values, period)
    if step == 1 and not located.dated and options.period is None:
        name = _PERIOD_NAMES.get(months, f"{months} months")
        cells.table.record.assume(f"a development period is one {name}", "--period")
    return Placement(
        source=source,
        cells=cells,
        values=values,
        entries=placed,
        parts=parts,
        origins=cells.origin.labels[located.entries[first]].tolist(),
        first_development=_first_development(located, step),
        development_step=step,
        start=steps * index,
        first_end=_first_end(cells, located, step, (steps, months), options.year_end or 12),
        is_dated=located.origin_months is not None,
        months=months,
        year_end=_year_end(cells, located, options.year_end),
    )
