"""The calendar period of each cell of a triangle, from its labels.

Time is in months. Origins that are plain numbers name the calendar periods in which they begin.
Where a period is no whole number of months, as a week, such origins count time in periods instead.
The months of a financial year are counted as it is named, so that its first is a January.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.tables import periods
from jaxact.errors import InputError, SegmentError
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.tracing import array_library, on_host

MID_MONTH = 15  # a later day names the period that it ends, and an earlier the one that it begins


class Spans(NamedTuple):
    """Periods, by the month in which each starts and their common length.

    `named_months` is the length that a label itself names, as in a `Period`.
    """

    starts: np.ndarray
    months: int
    named_months: int | None

    @property
    def are_plain(self) -> bool:
        return self.named_months is None


@functools.lru_cache
def _reader(labels: tuple[str, ...]) -> tuple[Callable[[str], periods.Period], bool]:
    """A reader under which the labels differ, and whether it has the day first."""
    for day_first in (True, False):
        read = periods.period_reader(labels, day_first, 12)
        try:
            found = list(map(read, labels))
        except ValueError:
            continue
        if len(set(found)) == len(found) and len({period.months for period in found}) == 1:
            return read, day_first
    raise InputError(
        f"{labels[0]} to {labels[-1]} are not distinct years, periods, dates or numbers of one "
        "kind, so they have no place in the calendar"
    )


@functools.lru_cache
def spans_of(labels: tuple[str, ...], plain_months: int) -> Spans:
    """A plain number counts periods of `plain_months`."""
    read, day_first = _reader(labels)
    starts, months = np.array([read(text).position for text in labels]), read(labels[0]).months
    if months is None:
        return Spans(starts * plain_months, plain_months, None)
    length = max(months, periods.grain(starts.tolist()))
    if months == 0 and periods.date(labels[0], day_first).day > MID_MONTH:
        starts = starts - length + 1
    return Spans(starts, length, months)


def period_months(triangle: RunOff) -> int:
    """The length of a development period."""
    months, rest = divmod(12, triangle.periods_per_year)
    if not rest:
        return months
    if not spans_of(triangle.origins, 1).are_plain:
        raise SegmentError(
            f"with {triangle.periods_per_year} periods a year, a period is no whole number of "
            "months, and has no place in the calendar. To name one, number the origins 1, 2, 3"
        )
    return 1


def steps_per_origin(triangle: RunOff) -> Any:
    """The development periods in a plain origin, up to a year's: the slope of the edge."""
    if len(triangle.origins) == 1 or triangle.periods_per_year == 1:
        return 1
    elapsed = on_host(triangle.elapsed)
    library = array_library(elapsed)
    slope = library.median(-library.diff(elapsed)).astype(int)
    return library.clip(slope, 1, triangle.periods_per_year)


def origin_spans(triangle: RunOff, steps: int | None = None) -> Spans:
    """`steps` stands in for `steps_per_origin`."""
    steps = steps or int(steps_per_origin(triangle))
    return spans_of(triangle.origins, steps * period_months(triangle))


def months_ahead(triangle: RunOff, named_months: int | None) -> int:
    """How far the origins' names run ahead of labels of that length: 6 if 2020 begins in July 2019.

    Years, and periods of the origins' own kind, are financial too. Others are of the calendar.
    """
    own = spans_of(triangle.origins, 1).named_months
    if triangle.year_end is not None and own == 0 and named_months == 12:
        return triangle.year_end - 12  # dates are of the calendar, and so run behind such years
    if triangle.year_end is None or not own or named_months in (own, 12):
        return 0
    is_named_by_its_start = periods.are_split_years(triangle.origins)
    return -triangle.year_end if is_named_by_its_start else 12 - triangle.year_end


def closing_ages(triangle: RunOff, columns: int) -> np.ndarray:
    """An origin's age at each development: whole periods, unless they are such as 3, 15 and 27."""
    months, labels = period_months(triangle), triangle.developments
    first_age = months
    if all(map(str.isdigit, labels)) and months > 1:
        ages = list(map(int, labels))
        if ages[0] > 0 and {b - a for a, b in itertools.pairwise(ages)} == {months}:
            first_age = ages[0]
    return first_age + months * np.arange(columns)


def closing_months(triangle: RunOff, columns: int, steps: int | None = None) -> np.ndarray:
    """The month with which each cell's period ends, by origin and development."""
    starts = origin_spans(triangle, steps).starts
    return starts[:, None] + closing_ages(triangle, columns)[None, :] - 1


def in_period(triangle: RunOff, label: str, steps: int) -> np.ndarray:
    """The cells that close within a calendar period, or whose period holds a date."""
    origins = origin_spans(triangle, steps)
    closes = closing_months(triangle, len(triangle.developments), steps)
    try:
        position, months = _reader(triangle.origins)[0](label)
    except ValueError as error:
        raise InputError(f"the diagonal {error}") from None
    if origins.are_plain != (months is None):
        return np.zeros(closes.shape, bool)
    position += months_ahead(triangle, months)
    if months is None:
        position, months = position * origins.months, origins.months
    months = months or period_months(triangle)
    return (position <= closes) & (closes < position + months)


def name_of_month(month: int, months: int, origins: Spans) -> str:
    """The calendar period of that length, named as the origins are."""
    if origins.are_plain:
        return str(month // origins.months)
    return periods.period_label(month, months)
