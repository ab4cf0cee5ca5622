"""A quantity as ages x years, and the exposure that follows from a population."""

from typing import NamedTuple

import numpy as np

from jaxact import limits
from jaxact.data.mortality import labels
from jaxact.data.mortality.cells import MortalityCells
from jaxact.data.mortality.layouts import context
from jaxact.data.mortality.mortality_data import age_label
from jaxact.data.tables.vocabulary import SEXES
from jaxact.errors import DataWarning, InputError, about, warn

CENSUS = {"start": "on 1 January", "middle": "in mid-year", "end": "on 31 December"}
_RADIX = 100_000


class AgeYearValues(NamedTuple):
    """A column may be a period, of `spans` years around its own."""

    source: str
    values: np.ndarray
    ages: np.ndarray
    widths: np.ndarray
    years: np.ndarray
    spans: np.ndarray

    @property
    def first_years(self) -> np.ndarray:
        return self.years - (self.spans - 1) // 2

    def period(self, column: int) -> str:
        first, span = self.first_years[column], self.spans[column]
        return f"{first:g}" if span == 1 else f"{first:g}-{first + span - 1:g}"

    def year_by_year(self) -> "AgeYearValues":
        """With each single year of its periods, and no values."""
        years = np.unique(
            np.concatenate(list(map(np.arange, self.first_years, self.first_years + self.spans)))
        )
        values = np.full((len(self.ages), len(years)), np.nan)
        return self._replace(values=values, years=years, spans=np.ones(len(years), int))

    def in_periods(self, other: "AgeYearValues", *, additive: bool = True) -> "AgeYearValues":
        """In another grid's periods, summing shorter ones; NaN in those that it lacks a part of."""
        if self.spans.max() == other.spans.max() == 1:
            return self.in_years(other.years)
        values = np.full((len(self.ages), len(other.years)), np.nan)
        starts, ends = self.first_years, self.first_years + self.spans
        for column, (first, span) in enumerate(zip(other.first_years, other.spans, strict=True)):
            touching = (starts < first + span) & (ends > first)
            inside = (starts >= first) & (ends <= first + span)
            is_same = inside & (self.spans == span)
            wrong = touching & ~(inside if additive else is_same)
            if is_same.any():
                values[:, column] = self.values[:, np.argmax(is_same)]
            elif wrong.any():
                raise InputError(
                    f"{self.source}: its years {self.period(int(np.argmax(wrong)))} do not make up "
                    f"{other.period(column)} of {other.source}. Give files of the same periods"
                )
            elif self.spans[inside].sum() == span:
                values[:, column] = self.values[:, inside].sum(1)
        return self._replace(values=values, years=other.years, spans=other.spans)

    def in_years(self, years: np.ndarray) -> "AgeYearValues":
        """The grid on other years, with NaN in those that it lacks."""
        columns = np.minimum(np.searchsorted(self.years, years), len(self.years) - 1)
        values = np.where(self.years[columns] == years, self.values[:, columns], np.nan)
        return self._replace(values=values, years=years, spans=np.ones(len(years), int))

    def in_groups(self, other: "AgeYearValues", *, additive: bool = True) -> np.ndarray:
        """The values in another grid's age groups, summing finer ones; NaN where there are none."""
        result = np.full((len(other.ages), len(self.years)), np.nan)
        ends = self.ages + self.widths
        for row, (age, width) in enumerate(zip(other.ages, other.widths, strict=True)):
            touching = (self.ages < age + width) & (ends > age)
            if not touching.any():
                continue
            first, last = self.ages[touching][0], ends[touching][-1]
            whole = first == age and self.widths[touching].sum() == last - first
            # A last age that one file marks as open may stand unmarked in the other.
            same_end = last == age + width or (touching[-1] and np.isinf(width))
            single = touching.sum() == 1
            same_end |= np.isinf(last) and single and row == len(other.ages) - 1
            if not (whole and same_end and (additive or single)):
                labels = map(age_label, self.ages[touching][:3], self.widths[touching][:3])
                raise InputError(
                    f"{self.source}: its age groups ({', '.join(labels)}) do not make up "
                    f"the group {age_label(age, width)} of {other.source}"
                )
            result[row] = self.values[touching].sum(0)
        return result


def grid_of(cells: MortalityCells, sex: str | None, skip_border: str = "-") -> AgeYearValues:
    """One sex as ages x years. `total` is summed if the file does not have it."""
    source = cells.table.source
    present = np.unique(cells.sex).tolist()
    parts = present if present == [""] else [str(sex)]
    has_both = {"female", "male"} <= set(present) and cells.quantity not in ("rate", "q")
    if sex == "total" and has_both and sex not in present:
        parts = [name for name in present if name in ("female", "male") or labels.is_unknown(name)]
        cells.table.record.assume(f"the total is the sum of {' and '.join(parts)}")
    if parts[0] not in present:
        raise InputError(
            f"{source}: the selection is empty: there is no sex {sex!r}; "
            f"the file has {', '.join(present)}"
        )
    strays = [
        name for name in present if name not in (*SEXES, *parts) and not labels.is_unknown(name)
    ]
    if strays and sex in SEXES:
        row = cells.table.row_numbers[cells.row[np.argmax(cells.sex == strays[0])]]
        warn(
            f"{source}, row {row}: the sex {strays[0]!r} is not known, and is left out", DataWarning
        )
    chosen = np.flatnonzero(np.isin(cells.sex, parts) & (cells.border != skip_border))
    ages, first, rows = np.unique(cells.age[chosen], return_index=True, return_inverse=True)
    years, columns = np.unique(cells.year[chosen], return_inverse=True)
    widths = cells.width[chosen][first]
    reaches_next = np.append(ages[:-1] + widths[:-1] > ages[1:], False)
    overlaps = (cells.width[chosen] != widths[rows]) | reaches_next[rows]
    if overlaps.any():
        index = chosen[np.argmax(overlaps)]
        cause = f"{cells.describe(index)} overlaps another age group"
        raise cells.table.error(cells.row[index], cause)
    size = len(ages) * len(years)
    with about(source):
        limits.require_within(
            size, limits.MORTALITY_CELLS, "cells of ages x years", "check both columns"
        )
    values = np.full((len(parts), len(ages), len(years)), np.nan)
    values[np.searchsorted(parts, cells.sex[chosen]), rows, columns] = cells.value[chosen]
    unknown = [number for number, name in enumerate(parts) if labels.is_unknown(name)]
    if len(parts) > 1:
        values[unknown] = np.nan_to_num(values[unknown])  # which has rows only where it has lives
    spans = np.ones(len(years), int)
    spans[columns] = cells.span[chosen]
    return AgeYearValues(source, values.sum(0), ages, widths, years.astype(float), spans)


def _census(cells: MortalityCells, given: str | None) -> str:
    """When in the year the population is counted."""
    if given:
        return given
    table = cells.table
    said = labels.census_in(cells.heading) or labels.census_in(context(table))
    if not said and {"Notes", "Crude Rate"} <= set(table.header):  # CDC WONDER
        said = "middle"
    why = "as the file shows" if said else "by default"
    table.record.assume(f"the population is counted {CENSUS[said or 'end']}, {why}", "--census")
    return said or "end"


def from_population(
    cells: MortalityCells,
    sex: str | None,
    deaths: AgeYearValues,
    age_reached: bool,
    census: str | None,
) -> np.ndarray:
    """The years lived in each cell of the deaths. Those of a period are the sum of its years'."""
    census = _census(cells, census)
    if cells.span.max() > 1:
        cells.table.record.assume("the population of a period is the sum of its years'")
        if census == "middle" and not age_reached:
            return grid_of(cells, sex).in_periods(deaths).in_groups(deaths)
    years = deaths.year_by_year()
    by_year = years._replace(values=_years_lived(cells, sex, years, age_reached, census))
    return by_year.in_periods(deaths).values


def _years_lived(
    cells: MortalityCells, sex: str | None, deaths: AgeYearValues, age_reached: bool, census: str
) -> np.ndarray:
    """The population in mid-year, or the mean of those at the start and at the end of each year."""
    if census == "middle":
        if age_reached:
            raise InputError("--age-reached needs the population at the turn of the year")
        return grid_of(cells, sex).in_years(deaths.years).in_groups(deaths)
    offset = 1 if census == "start" else 0
    opening = grid_of(cells, sex, "-").in_years(deaths.years - 1 + offset)
    closing = grid_of(cells, sex, "+").in_years(deaths.years + offset)
    if age_reached:
        if (opening.widths[:-1] != 1).any() or (np.diff(opening.ages) != 1).any():
            raise InputError(
                f"{opening.source}: deaths by age reached need the population at every single age"
            )
        # Those who reach x were x - 1 when the year began; those who reach 0 were not yet born.
        younger = np.full_like(opening.values[:1], 0.0 if opening.ages[0] == 0 else np.nan)
        aged = np.concatenate([younger, opening.values[:-1]])
        aged[-1] += opening.values[-1] if np.isinf(opening.widths[-1]) else 0.0
        opening = opening._replace(values=aged)
    return (opening.in_groups(deaths) + closing.in_groups(deaths)) / 2


def stationary_exposure(rates: AgeYearValues) -> np.ndarray:
    """The years lived at each age in a life table of 100,000, by which rates alone are weighed.

    With l alive at the start of n years, they are l (1 - exp(-nμ))/μ, and l/μ in an open group.
    """
    known = np.maximum(np.nan_to_num(rates.values), 1e-12)
    hazard = known * rates.widths[:, None]
    before = np.cumsum(np.vstack([np.zeros_like(hazard[:1]), hazard[:-1]]), 0)
    lived = _RADIX * np.exp(-np.minimum(before, 30.0)) * -np.expm1(-hazard) / known
    return np.where(np.isnan(rates.values) | (lived > 1e9), np.nan, lived)
