"""Deaths and central exposure by age last birthday and calendar year, counted in days."""

from typing import Any, NamedTuple

import numpy as np

DAYS_IN_YEAR = 365.25
NEVER = np.iinfo(np.int32).max  # the exit of a life that is still observed
_DAYS_TO_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30], dtype=np.int32)
_HALF_A_DAY = 0.5


class Lives(NamedTuple):
    """Dates are days since 1970. A life is exposed from its `entry` to the day before its `exit`.

    `number` is the lives that each record stands for, and `amount` the money on each of them.
    """

    birth: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    died: np.ndarray
    number: np.ndarray | None = None
    amount: np.ndarray | None = None

    def rows(self, chosen: np.ndarray) -> "Lives":
        return Lives(*(None if column is None else column[chosen] for column in self))  # type: ignore[arg-type]


class Tally(NamedTuple):
    """Arrays of ages x years. The last three are None without amounts.

    Attributes:
        death_amounts, exposed_amounts: the deaths and the exposure, weighted by amount.
        exposed_squares: the exposure weighted by the squared amount, which gives the variance.
    """

    ages: np.ndarray
    years: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray
    death_amounts: np.ndarray | None = None
    exposed_amounts: np.ndarray | None = None
    exposed_squares: np.ndarray | None = None

    def cells(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Tally":
        grids = (None if grid is None else grid[rows][:, columns] for grid in self[2:])
        return Tally(self.ages[rows], self.years[columns], *grids)  # type: ignore[arg-type]


def year_of(days: np.ndarray | int) -> Any:
    return np.asarray(days).astype("M8[D]").astype("M8[Y]").astype(np.int32) + 1970


def _new_year(year: int) -> int:
    return int(np.datetime64(f"{year:04d}-01-01").astype(int))


class _Birthdays:
    """Those born on 29 February grow older on 1 March in other years."""

    def __init__(self, birth: np.ndarray) -> None:
        days = birth.astype("M8[D]")
        months = days.astype("M8[M]")
        years, month = np.divmod(months.astype(np.int32), 12)
        self.year = years + 1970
        self._in_common_year = _DAYS_TO_MONTH[month] + (days - months).astype(np.int32)
        self._in_leap_year = self._in_common_year + (month >= 2)

    def within(self, year: int) -> np.ndarray:
        is_leap = _new_year(year + 1) - _new_year(year) == 366
        return _new_year(year) + (self._in_leap_year if is_leap else self._in_common_year)


def is_observed(lives: Lives, start: int, end: int) -> np.ndarray:
    """Whether each life has a day of exposure, or its death, from `start` to `end` inclusive."""
    has_days = np.minimum(lives.exit, end + 1) > np.maximum(lives.entry, start)
    return has_days | (lives.died & (lives.exit >= start) & (lives.exit <= end))


def tally(lives: Lives, start: int, end: int) -> Tally:
    """Of lives that are all observed, from `start` to `end`, both days included.

    A death belongs to the age and the year of its date. A cell that has a death but no exposure,
    as when its only life dies on a birthday, gets half a day for each death.
    """
    birthdays = _Birthdays(lives.birth)
    entry, stop = np.maximum(lives.entry, start), np.minimum(lives.exit, end + 1)
    years = np.arange(year_of(entry.min()), year_of(min(stop.max(), end)) + 1)
    ages = np.arange(years[-1] - birthdays.year.min() + 1)
    weights = [np.ones(len(entry)) if lives.number is None else lives.number]
    if lives.amount is not None:
        weights += [weights[0] * lives.amount, weights[0] * lives.amount**2]
    days, deaths = np.zeros((2, len(weights), len(ages), len(years)))
    dead = np.flatnonzero(lives.died & (lives.exit <= end))
    year_of_death = year_of(lives.exit[dead])

    for column, year in enumerate(years):
        birthday, age_reached = birthdays.within(year), np.maximum(year - birthdays.year, 0)
        first, last = np.maximum(entry, _new_year(year)), np.minimum(stop, _new_year(year + 1))
        before = np.maximum(np.minimum(last, birthday) - first, 0)
        after = np.maximum(last - np.maximum(first, birthday), 0)
        dying = dead[year_of_death == year]
        age_at_death = age_reached[dying] - (lives.exit[dying] < birthday[dying])
        for kind, weight in enumerate(weights):
            days[kind, :-1, column] = np.bincount(age_reached, weight * before, len(ages))[1:]
            days[kind, :, column] += np.bincount(age_reached, weight * after, len(ages))
            deaths[kind, :, column] = np.bincount(age_at_death, weight[dying], len(ages))

    exposure = np.where(days > 0, days, _HALF_A_DAY * deaths) / DAYS_IN_YEAR
    by_amount = () if lives.amount is None else (deaths[1], exposure[1], exposure[2])
    return trimmed(Tally(ages, years, deaths[0], exposure[0], *by_amount))


def trimmed(found: Tally) -> Tally:
    """From the first to the last age, and year, that has any exposure."""
    rows, columns = np.nonzero(found.exposure)
    return found.cells(slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))


def amount_per_death(found: Tally) -> float:
    """The unit of money in which deaths by amount vary as Poisson counts do.

    Their variance is Σ μ E a², and their mean Σ μ E a, over the lives with exposure E and amount a.
    The unit is the ratio of the two, with μ each age's crude rate by lives.
    """
    assert found.exposed_amounts is not None
    assert found.exposed_squares is not None
    exposure = found.exposure.sum(1)
    crude = np.divide(found.deaths.sum(1), exposure, out=0 * exposure, where=exposure > 0)
    rates = crude if crude @ found.exposed_amounts.sum(1) > 0 else np.ones_like(crude)
    return float(rates @ found.exposed_squares.sum(1) / (rates @ found.exposed_amounts.sum(1)))
