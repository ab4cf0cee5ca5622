"""Reading improvement scales."""

import re
from typing import Any

import numpy as np

from jaxact.data.life.actuarial_tables import as_scale
from jaxact.data.life.reader import of_sex, repeated_age, require_of_sex
from jaxact.data.mortality import labels, units
from jaxact.data.mortality.layouts import reshaped
from jaxact.data.tables import vocabulary
from jaxact.data.tables.record import readings
from jaxact.data.tables.source import Columns, Kind, ReadOptions, Where, read_table
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import quoted
from jaxact.errors import InputError, about
from jaxact.models.mortality.generational import ImprovementScale
from jaxact.reading import with_reading

_YEAR = re.compile(r"(?:[xy]|year ?)?((?:19|2[01])\d\d)(?:\.0)? ?\+?", re.IGNORECASE)
_SCALE = Kind(
    ("age", "improvement", "year", "sex"),
    lambda cells: vocabulary.has_role(cells, "age") and sum(map(bool, cells)) > 1,
    "a column 'age'",
    rewrite=as_scale,
    reshape=reshaped,
)


def _year(text: str) -> int:
    match = _YEAR.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a calendar year")
    return int(match[1])


def _value_column(table: Table, keys: dict[str, int]) -> int:
    """The one with a usual heading, or else the only one left."""
    others = [c for c in table.others(keys.values()) if c not in table.named("table")]
    found = table.find("improvement").get("improvement")
    if found is None and len(others) != 1:
        raise InputError(
            f"{table.source}: there is no column 'improvement'; choose with `sex`, or name one of "
            f"{quoted(table.header, 30)} with `column`"
        )
    return others[0] if found is None else found


def _rates(table: Table, columns: list[int], per: float | None) -> np.ndarray:
    """As shares, where the cells, the user or the heading say that they are per cent."""
    table = table.without_sign(columns)
    rates = table.numbers(columns)
    table.refuse(np.isnan(rates).any(1), "a rate of improvement is missing")
    no_ages = np.full(rates.shape, np.nan)  # by which a rate of mortality would be judged
    return units.per_person(table, table.header[columns[0]], no_ages, rates, per)


def _grid(
    table: Table, ages: np.ndarray, years: np.ndarray, rates: np.ndarray, taken: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct ages and years, and the rates by both. `years` has the shape of `rates`."""
    all_ages, rows = np.unique(ages, return_inverse=True)
    all_years, columns = np.unique(years, return_inverse=True)
    cells = rows[:, None] * len(all_years) + columns.reshape(years.shape)
    order = np.argsort(cells[:, 0], kind="stable")
    repeats = np.flatnonzero(np.diff(cells[order, 0]) == 0)
    if repeats.size:
        earlier, later = order[repeats[0] : repeats[0] + 2]
        raise repeated_age(table, earlier, later, ages[later], taken)
    grid = np.full((len(all_ages), len(all_years)), np.nan)
    grid.flat[cells] = rates
    if np.isnan(grid).any():
        row, column = np.argwhere(np.isnan(grid))[0]
        cell = f"age {all_ages[row]:g} in {all_years[column]:g}"
        raise InputError(f"{table.source}: there is no rate of improvement for {cell}")
    return all_ages, all_years, grid


def read_improvement(
    source: Any,
    column: str | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
    per: float | None = None,
    sex: str | None = None,
) -> ImprovementScale:
    """Read the share by which q falls each year: by age, or by age and calendar year.

    The years may stand in a column or run across. The file may also be the Society of Actuaries'
    XTbML or CSV. The arguments are those of `read_life_table`; `per` is 100 for per cent.
    """
    table = read_table(source, _SCALE, ReadOptions(columns, where, decimal, sheet))
    table, named = of_sex(table, sex, column, ("improvement",))
    keys = table.find("age", "year")
    across = [c for c, heading in enumerate(table.header) if _YEAR.fullmatch(heading)]
    if named is None and across and "year" not in keys:
        values = across
        years = np.tile([_year(table.header[c]) for c in across], (len(table), 1))
    else:
        values = [_value_column(table, keys) if named is None else named]
        require_of_sex(table, values[0], sex)
        years = table.parse(keys["year"], _year, int) if "year" in keys else np.zeros(len(table))
        years = years[:, None]
    table.take(keys)
    table.record.take("improvement", *(table.header[c] for c in values))
    # A first row such as "<20" serves those ages, and the first row serves all younger ones anyway.
    ages = table.parse(
        keys["age"], lambda text: labels.age_group(re.sub("^(≤|<=)", "", text))[0], float
    )
    taken = [*keys.values(), *values]
    ages, years, rates = _grid(table, ages, years, _rates(table, values, per), taken)
    table.record.add_total("the sum of the rates of improvement", rates.sum())
    table.record.assume(
        f"the rates at ages {ages[0]:g} and {ages[-1]:g} serve all younger and older ones"
    )
    if years.any():
        table.record.assume(
            f"a year's rate takes q from the year before to that year, and {years[-1]:g}'s goes on"
        )
    with about(table.source):
        found = (
            ImprovementScale(ages, rates, years)
            if years.any()
            else ImprovementScale(ages, rates[:, 0])
        )
    return with_reading(found, readings([table.record]))
