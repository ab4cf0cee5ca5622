"""Triangles to and from the package chainladder."""

from typing import Any

import numpy as np

from jaxact.data.tables import periods
from jaxact.errors import InputError
from jaxact.frames import package_of
from jaxact.models.reserving.base import RunOff

_FIRST_YEAR = 2001
_MONTHS_OF_GRAIN = {"Y": 12, "S": 6, "Q": 3, "M": 1}


def is_chainladder(source: Any) -> bool:
    return package_of(source) == "chainladder"


def long_table(triangle: Any) -> Any:
    """A row for each cell up to the valuation, with its origin and its date.

    That package stores a zero as a gap. So a gap is a zero here, unless it is a cumulative value
    on a diagonal that is empty throughout, as where early valuations were not kept.
    """
    import pandas as pd

    is_fitted = triangle.is_pattern or triangle.is_ultimate
    by_lag = triangle if is_fitted else triangle.val_to_dev().set_backend("numpy")
    if is_fitted or by_lag.is_full:
        raise InputError("expected a chainladder triangle of claims so far, not one that is fitted")
    members, _, origins, lags = by_lag.shape
    is_calendar = by_lag.origin.freqstr in ("Y-DEC", "A-DEC", "Q-DEC", "M")
    names = by_lag.origin.astype(str) if is_calendar else by_lag.origin.to_timestamp().date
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


def _first_months(triangle: RunOff, first_year: int | None) -> np.ndarray:
    """Of each origin, counted from year 0."""
    try:
        read = periods.period_reader(triangle.origins, True, 12)
        found = list(map(read, triangle.origins))
    except ValueError:
        found = []
    if found and all(each.months is not None for each in found):
        if first_year is not None:
            raise InputError(
                "first_year is for origins that are plain numbers, and these are dates"
            )
        return np.array([each.position for each in found])
    elapsed = np.asarray(triangle.elapsed)
    return (
        12 * (first_year or _FIRST_YEAR) + (elapsed[0] - elapsed) * 12 // triangle.periods_per_year
    )


def _first_age(triangle: RunOff, months: int) -> int:
    """In months: one period, unless the developments are ages such as 3, 15 and 27."""
    ages = [int(name) for name in triangle.developments if name.isdigit()]
    are_ages = len(ages) == len(triangle.developments) > 1 and set(np.diff(ages)) == {months}
    return ages[0] if are_ages and months > 1 and ages[0] > 0 else months


def as_chainladder(triangle: RunOff, first_year: int | None) -> Any:
    import pandas as pd

    try:
        import chainladder
    except ImportError:
        raise InputError("this needs the package chainladder; install that") from None
    months = 12 / triangle.periods_per_year
    if months not in _MONTHS_OF_GRAIN.values():
        raise InputError("chainladder needs developments in years, half-years, quarters or months")
    if triangle.last_months is not None:
        raise InputError(
            "the latest diagonal is incomplete, and chainladder would take the periods between the "
            "diagonals as gaps. Read the claims with a shorter period, or an earlier valuation"
        )
    values, first_months = np.asarray(triangle.cumulative), _first_months(triangle, first_year)
    rows, columns = np.nonzero(~np.isnan(values))
    last_months = first_months[rows] + _first_age(triangle, int(months)) + columns * int(months) - 1
    heading = triangle.basis or "paid"
    cells = {
        "origin": pd.to_datetime(list(map(periods.first_day, first_months[rows]))),
        "valuation": pd.to_datetime(list(map(periods.last_day, last_months))),
        heading: values[rows, columns],
    }
    keys = {"origin": "origin", "development": "valuation", "columns": [heading]}
    return chainladder.Triangle(pd.DataFrame(cells), cumulative=True, **keys)
