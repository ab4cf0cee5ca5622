"""The calendar period of each cell of a triangle, from its labels.

Time is in months. Origins that are plain numbers name the calendar periods in which they begin.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxact.data.tables import periods
from jaxact.errors import InputError
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.tracing import is_traced

_MID_MONTH = 15  # a later day names the period that it ends, and an earlier the one that it begins


class Spans(NamedTuple):
    """Periods, by the month in which each starts and their common length."""

    starts: np.ndarray
    months: int
    are_plain: bool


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
        return Spans(starts * plain_months, plain_months, True)
    length = max(months, periods.grain(starts.tolist()))
    if months == 0 and periods.date(labels[0], day_first).day > _MID_MONTH:
        starts = starts - length + 1
    return Spans(starts, length, False)


def origin_spans(triangle: RunOff) -> Spans:
    """The slope of the triangle's edge shows how long a plain origin is."""
    months, steps = 12 // triangle.periods_per_year, 1
    if not is_traced(triangle.elapsed) and len(triangle.origins) > 1:
        steps = max(int(np.median(-np.diff(np.asarray(triangle.elapsed)))), 1)
    return spans_of(triangle.origins, min(steps * months, 12))


def closing_months(triangle: RunOff, columns: int) -> np.ndarray:
    """The month with which each cell's period ends, by origin and development."""
    months, labels = 12 // triangle.periods_per_year, triangle.developments
    first_age = months
    if all(map(str.isdigit, labels)) and months > 1:
        ages = list(map(int, labels))
        if ages[0] > 0 and {b - a for a, b in itertools.pairwise(ages)} == {months}:
            first_age = ages[0]
    ages_at_close = first_age + months * np.arange(columns)
    return origin_spans(triangle).starts[:, None] + ages_at_close[None, :] - 1


def in_period(triangle: RunOff, label: str) -> np.ndarray:
    """The cells that close within a calendar period, or whose period holds a date."""
    origins, closes = origin_spans(triangle), closing_months(triangle, len(triangle.developments))
    try:
        position, months = _reader(triangle.origins)[0](label)
    except ValueError as error:
        raise InputError(f"the diagonal {error}") from None
    if origins.are_plain != (months is None):
        return np.zeros(closes.shape, bool)
    if months is None:
        position, months = position * origins.months, origins.months
    months = months or 12 // triangle.periods_per_year
    return (position <= closes) & (closes < position + months)


def name_of_month(month: int, months: int, origins: Spans) -> str:
    """The calendar period of that length, named as the origins are."""
    if origins.are_plain:
        return str(month // origins.months)
    return periods.period_label(month, months)
