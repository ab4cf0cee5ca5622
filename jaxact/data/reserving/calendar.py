"""The periods over which single claims are summed, from the first accident to the valuation."""

import datetime
from typing import NamedTuple

import numpy as np

from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.reserving.grid import MAX_PERIODS
from jaxact.data.reserving.off_grid import warn_of_short_diagonal
from jaxact.data.tables import periods
from jaxact.data.tables.table import Table
from jaxact.errors import DataWarning, InputError, warn

NEVER = np.datetime64(datetime.date.max)  # the payment date of a claim with no payment
_STRAY_ROWS = 3  # so few after an empty period may be slips of the pen
_LEAST_LABELS = 3  # distinct dates, from which it is no chance that all are a month's first
_STRAY_GAP = np.timedelta64(20 * 365, "D")


class Dates(NamedTuple):
    """Each row's days. `reported` is the accident's date if the file has no other."""

    accident: np.ndarray
    reported: np.ndarray
    paid: np.ndarray
    day_first: bool


class Calendar(NamedTuple):
    """Periods of `months` each, with their names and last days, and the valuation on `end`.

    `last_months` is the length of the last period, if the valuation cuts it short.
    """

    names: list[str]
    closes: list[datetime.date]
    months: int
    end: datetime.date
    year_end: int
    last_months: float | None = None

    def period_of(self, days: np.ndarray) -> np.ndarray:
        """Each day's period, from 0. A day after the valuation is one past the last period."""
        first, end = days.min(), np.datetime64(self.end)
        every_day = np.arange(min(first, end), end + 1)
        by_day = np.searchsorted(np.array(self.closes, "datetime64[D]"), every_day)
        offsets = days.view(np.int64) - every_day[0].astype(int)
        return np.append(by_day, len(self.closes)).take(offsets, mode="clip")


def _year_end(table: Table, dates: Dates, is_snapshot: bool, options: TriangleOptions) -> int:
    """Yearly snapshots show when the year ends."""
    months = {day.month for day in np.unique(dates.paid).tolist()} if is_snapshot else set()
    if options.year_end is None and len(months) == 1 and months != {12}:
        table.record.assume(f"the year ends in month {min(months)}, as the dates do", "--year-end")
        return min(months)
    return options.year_end or 12


def _short_months(
    table: Table,
    days: np.ndarray,
    end: datetime.date,
    close: datetime.date,
    is_given: bool,
    months: int,
) -> float | None:
    """The months that the last period has run, with a warning, if the data stops well before."""
    gap = (close - end).days
    if gap <= periods.NEARLY_AT_CLOSE:
        return None
    if not is_given and not periods.stops_short(np.unique(days), gap, months):
        return None
    extent = f"the data ends on {end}, before its period ends on {close}"
    warn_of_short_diagonal(table.source, extent)
    month = periods.month_of(end)
    whole_months = months - 1 - (periods.month_of(close) - month)
    return whole_months + end.day / periods.last_day(month).day


def _warn_of_stray_date(table: Table, calendar: Calendar, latest: np.ndarray) -> None:
    size = len(calendar.closes)
    rows = np.bincount(calendar.period_of(latest), minlength=size)
    if size > 2 and rows[size - 2] == 0 and rows[size - 1] <= _STRAY_ROWS:
        warn(
            f"{table.source}, row {table.row_numbers[np.argmax(latest)]}: the date {calendar.end} "
            "lies far beyond the others, and sets the valuation. Correct it, or give --valuation",
            DataWarning,
        )


def _warn_of_early_accident(table: Table, accident: np.ndarray) -> None:
    """Such as the 1900-01-01 that some systems write for an unknown date."""
    first = accident.min()
    following = np.where(accident > first, accident, NEVER).min()
    if following != NEVER and following - first > _STRAY_GAP:
        warn(
            f"{table.source}, row {table.row_numbers[np.argmin(accident)]}: the accident date "
            f"{first} lies far before the others, and sets the first origin",
            DataWarning,
        )


def _last_date(
    table: Table, days: np.ndarray, months: int, shift: int, is_snapshot: bool
) -> datetime.date:
    """Payment dates that all begin a month, a quarter or a year stand for the whole of it."""
    last = days.max().item()
    distinct = np.unique(days).tolist() if last.day == 1 and not is_snapshot else []
    if len(distinct) >= _LEAST_LABELS and all(day.day == 1 for day in distinct):
        starts = list(map(periods.month_of, distinct))
        length = min(periods.grain([-shift, *starts]), months)
        end = periods.last_day(starts[-1] + length - 1)
        note = f"each date stands for the {length} month(s) that it begins"
        table.record.assume(f"{note}, so the valuation is on {end}", "--valuation")
        return end
    table.record.assume(f"the valuation is on {last}, the file's last date", "--valuation")
    return last


def calendar_of(
    table: Table, dates: Dates, is_snapshot: bool, options: TriangleOptions
) -> Calendar:
    """As the options say, and else by year up to the file's last date."""
    months = periods.MONTHS[options.period or "year"]
    year_end = _year_end(table, dates, is_snapshot, options)
    shift = -year_end % months  # which makes the financial periods begin at multiples of `months`
    if options.period is None and year_end == 12:
        table.record.assume("the claims are summed by year", "--period, --year-end")
    elif options.period is None:
        table.record.assume("the claims are summed by financial year", "--period")
    latest = np.where(dates.paid == NEVER, dates.reported, dates.paid)
    if options.valuation:
        end = periods.valuation_date(options.valuation, dates.day_first, year_end)
    else:
        end = _last_date(table, latest, months, shift, is_snapshot)
    _warn_of_early_accident(table, dates.accident)
    start = (periods.month_of(dates.accident.min().item()) + shift) // months
    size = (periods.month_of(end) + shift) // months - start + 1
    if not 1 <= size <= MAX_PERIODS:
        raise InputError(
            f"{table.source}: from the first accident to the valuation on {end} "
            f"must be 1 to {MAX_PERIODS:,} periods"
        )
    closes = [periods.last_day((start + n + 1) * months - shift - 1) for n in range(size)]
    first_name = (start * months - shift) + (-year_end % 12)
    names = [periods.period_label(first_name + n * months, months) for n in range(size)]
    calendar = Calendar(names, closes, months, end, year_end)

    table.record.leave_out("after the valuation", table.row_numbers[latest > np.datetime64(end)])
    is_exact = bool(options.valuation) or is_snapshot
    last_months = options.last_months
    if last_months is None:
        last_months = _short_months(table, latest, end, closes[-1], is_exact, months)
    if not is_exact:
        _warn_of_stray_date(table, calendar, latest)
    return calendar._replace(last_months=last_months)


def without_snapshot(table: Table, valuations: np.ndarray, calendar: Calendar) -> np.ndarray:
    """The periods with no snapshot at their end. The totals are then unknown."""
    days = np.unique(valuations)
    ends = np.array([*calendar.closes[:-1], calendar.end], "datetime64[D]")
    days_early = (ends[:, None] - days[None, :]).astype(int)
    unseen = ~((days_early >= 0) & (days_early <= periods.NEARLY_AT_CLOSE)).any(1)
    has_link = len(ends) == 1 or (~unseen[1:] & ~unseen[:-1]).any()
    if unseen[-1] or not has_link:
        raise InputError(
            f"{table.source}: a triangle needs a snapshot at the end of its periods, and there is "
            f"none on {ends[unseen][-1]}. The last is on {days[-1]}. Choose --period, "
            "--year-end and --valuation to suit the dates"
        )
    if unseen.any():
        table.record.assume(
            f"the totals are unknown at {unseen.sum()} period ends with no snapshot"
        )
    return unseen
