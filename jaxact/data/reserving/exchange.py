"""Triangles to and from the package chainladder."""

from typing import Any

import numpy as np

from jaxact.data.reserving import diagonals
from jaxact.data.reserving.columns import MONTH_NAMES
from jaxact.data.tables import periods
from jaxact.errors import DataWarning, InputError, warn
from jaxact.frames import package_of
from jaxact.models.base import with_fields
from jaxact.models.reserving.base import RunOff
from jaxact.reading import with_reading

_FIRST_YEAR = 2001
_MONTHS_OF_GRAIN = {"Y": 12, "S": 6, "Q": 3, "M": 1}
_CLOSES = [name[:3].upper() for name in MONTH_NAMES]
_NEARLY_WHOLE = 0.1  # of a month, by which a valuation may miss a month's end


def is_chainladder(source: Any) -> bool:
    return package_of(source) == "chainladder"


def require_claims(triangle: Any) -> None:
    if triangle.is_pattern or triangle.is_ultimate or triangle.val_to_dev().is_full:
        raise InputError("expected a chainladder triangle of claims so far, not one that is fitted")


def _possible_year_ends(triangle: Any) -> list[int]:
    """The months in which its origins end."""
    start = periods.month_of(triangle.origin[0].start_time.date())
    months = _MONTHS_OF_GRAIN[triangle.origin_grain]
    return [month for month in range(1, 13) if (start - month) % months == 0]


def year_end_of(triangle: Any, given: int | None) -> int:
    """The one given, or else the triangle's own. A year must end where an origin does."""
    possible = _possible_year_ends(triangle)
    if given is None:
        own = _CLOSES.index(triangle.origin_close) + 1
        return own if own in possible else possible[-1]
    if given not in possible:
        raise InputError(
            f"year_end is {given}, but the chainladder triangle's origins end in "
            f"{', '.join(MONTH_NAMES[month - 1] for month in possible)}. Leave year_end out"
        )
    return given


def _origin_name(first_month: int, months: int, year_end: int) -> str:
    return periods.period_label(first_month + -year_end % 12, months)


def with_financial_names(ours: Any, theirs: Any, year_end: int) -> Any:
    """The parts of a financial year are read as dates, and then named as those of single claims."""
    months = _MONTHS_OF_GRAIN[theirs.origin_grain]
    if year_end == 12 or months == 12:
        return ours
    starts = (periods.period(origin).position for origin in ours.origins)
    names = tuple(_origin_name(start, months, year_end) for start in starts)
    return with_reading(with_fields(ours, origins=names, year_end=year_end), ours.reading)


def long_table(triangle: Any, year_end: int) -> Any:
    """A row for each cell up to the valuation, with its origin and its date.

    That package stores a zero as a gap. So a gap is a zero here, unless it is a cumulative value
    on a diagonal that is empty throughout, as where early valuations were not kept.
    """
    import pandas as pd

    by_lag = triangle.val_to_dev().set_backend("numpy")
    members, _, origins, lags = by_lag.shape
    names, months = by_lag.origin.to_timestamp().date, _MONTHS_OF_GRAIN[by_lag.origin_grain]
    if year_end == 12 or months == 12:
        names = [_origin_name(periods.month_of(day), months, year_end) for day in names]
    last_days = by_lag.valuation.date
    is_past = last_days <= by_lag.valuation_date.date()
    values = np.moveaxis(by_lag.values, (1, 2), (3, 2)).reshape(members, origins * lags, -1)
    if by_lag.is_cumulative:
        has_value = ~np.isnan(values).all((0, 2))
        is_past &= np.isin(last_days, last_days[has_value])
    labels = by_lag.index.loc[by_lag.index.index.repeat(is_past.sum())].reset_index(drop=True)
    dates = {"origin": np.tile(names, lags), "valuation": last_days}
    parts = [
        pd.DataFrame({name: np.tile(days[is_past], members) for name, days in dates.items()}),
        pd.DataFrame(np.nan_to_num(values[:, is_past]).reshape(-1, values.shape[-1])),
    ]
    parts[1].columns = list(map(str, by_lag.columns))
    return pd.concat([labels, *parts] if members > 1 else parts, axis=1)


def _are_dated(triangle: RunOff) -> bool:
    try:
        return not diagonals.origin_spans(triangle).are_plain
    except InputError:  # such as letters
        return False


def _first_months(triangle: RunOff, first_year: int | None) -> np.ndarray:
    """Of each origin in the calendar, counted from year 0."""
    if not _are_dated(triangle):
        elapsed = np.asarray(triangle.elapsed)
        first = 12 * (first_year or _FIRST_YEAR) + (triangle.year_end or 12) - 12
        return first + (elapsed[0] - elapsed) * diagonals.period_months(triangle)
    if first_year is not None:
        raise InputError("first_year is for origins that are plain numbers, and these are dates")
    if triangle.year_end is None and periods.are_split_years(triangle.origins):
        warn(
            f"the origin {triangle.origins[0]} is taken as the calendar year in which it begins. "
            "For the true dates, read or build the triangle with year_end",
            DataWarning,
        )
    return diagonals.origin_spans(triangle).starts - diagonals.months_ahead(triangle, 0)


def _missing_months(triangle: RunOff) -> int:
    """From the valuation to the end of its period."""
    if triangle.last_months is None:
        return 0
    months = round(triangle.last_months)
    if months == 0 or abs(triangle.last_months - months) > _NEARLY_WHOLE:
        raise InputError(
            f"the latest diagonal covers {triangle.last_months:.3g} months, and chainladder values "
            "at a month's end. Read the claims with such a valuation"
        )
    missing = diagonals.period_months(triangle) - months
    if missing:
        warn(
            "the latest diagonal is incomplete, so chainladder holds the triangle on a finer grid "
            "with gaps, from which its own methods find no factors. For those, read the claims "
            "with a shorter period, or an earlier valuation",
            DataWarning,
        )
    return missing


def as_chainladder(triangle: RunOff, first_year: int | None) -> Any:
    import pandas as pd

    try:
        import chainladder
    except ImportError:
        raise InputError("this needs the package chainladder; install that") from None
    if 12 / triangle.periods_per_year not in _MONTHS_OF_GRAIN.values():
        raise InputError("chainladder needs developments in years, half-years, quarters or months")
    values, first_months = np.asarray(triangle.cumulative), _first_months(triangle, first_year)
    rows, columns = np.nonzero(~np.isnan(values))
    is_latest = columns == np.asarray(triangle.elapsed)[rows]
    ages = diagonals.closing_ages(triangle, values.shape[1])[columns]
    last_months = first_months[rows] + ages - is_latest * _missing_months(triangle) - 1
    heading = triangle.basis or "paid"
    cells = {
        "origin": pd.to_datetime(list(map(periods.first_day, first_months[rows]))),
        "valuation": pd.to_datetime(list(map(periods.last_day, last_months))),
        heading: values[rows, columns],
    }
    keys = {"origin": "origin", "development": "valuation", "columns": [heading]}
    theirs = chainladder.Triangle(pd.DataFrame(cells), cumulative=True, trailing=True, **keys)
    if triangle.year_end and triangle.year_end in _possible_year_ends(theirs):
        theirs.origin_close = _CLOSES[triangle.year_end - 1]  # which quarters' dates do not show
    return theirs
