"""One quantity as a list of cells, in which each cell is made to stand once."""

import dataclasses
import re

import numpy as np

from jaxact.data.mortality.mortality_data import age_label
from jaxact.data.tables import numbers
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import label, simplify
from jaxact.errors import DataWarning, InputError, warn

_SEASON = re.compile(r"month|week|quarter|manad|vecka|kvartal|monat|woche|mois|semaine")
_CAUSE = re.compile(r"cause|icd|mechanism|intent|diagnos|orsak|arsak|arsag|ursache")


@dataclasses.dataclass(frozen=True)
class MortalityCells:
    """One quantity from one file, as parallel arrays with an entry per cell.

    Attributes:
        heading: that of the values, or "" where several columns hold them.
        sex: "" where the file has none.
        span: the years of a period, of which `year` is the middle one.
        border: the HMD's "-" and "+" for a count before and after a change of territory.
    """

    table: Table
    quantity: str
    heading: str
    has_years: bool
    sex: np.ndarray
    age: np.ndarray
    width: np.ndarray
    year: np.ndarray
    span: np.ndarray
    border: np.ndarray
    value: np.ndarray
    row: np.ndarray

    def describe(self, index: int) -> str:
        year = f" in {self.year[index]}" if self.has_years else ""
        sex = f", {self.sex[index]}" if self.sex[index] else ""
        return f"age {age_label(self.age[index], self.width[index])}{year}{sex}"

    def at(self, entries: np.ndarray) -> "MortalityCells":
        arrays = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return dataclasses.replace(self, **{name: part[entries] for name, part in arrays.items()})


def checked(cells: MortalityCells, add_up: bool) -> MortalityCells:
    """Refuse negative values, and add up or refuse duplicate cells."""
    negative = np.flatnonzero(cells.value < 0)
    if negative.size:
        first = negative[np.argmin(cells.row[negative])]
        cause = f"negative {cells.quantity} ({cells.value[first]:g}) at {cells.describe(first)}"
        raise cells.table.error(cells.row[first], cause)
    keys = (cells.value, cells.border, cells.width, cells.age, cells.year, cells.sex)
    order = np.lexsort(keys if add_up else keys[1:])
    repeats = np.all([key[order][1:] == key[order][:-1] for key in keys[1:]], 0)
    if not repeats.any():
        return cells
    if not add_up or cells.quantity in ("rate", "q"):
        raise _duplicate_error(cells, *order[np.argmax(repeats) :][:2])
    cells = cells.at(order)
    starts = np.flatnonzero(np.append(True, ~repeats))
    value = cells.value
    if cells.quantity != "deaths":
        value = _at_risk_once(cells, np.append(False, repeats))
    return dataclasses.replace(cells.at(starts), value=np.add.reduceat(value, starts))


def _at_risk_once(cells: MortalityCells, repeats: np.ndarray) -> np.ndarray:
    """Deaths by cause repeat the population at risk in each row."""
    table = cells.table
    is_copy = repeats & (cells.value == np.roll(cells.value, 1))
    causes = [heading for heading in table.header if _CAUSE.search(simplify(heading))]
    if causes and is_copy.any():
        table.record.assume(
            f"the {cells.quantity} is repeated for each {causes[0]}, and counts once"
        )
        return np.where(is_copy, 0.0, cells.value)
    parts_of_year = [heading for heading in table.header if _SEASON.fullmatch(simplify(heading))]
    if parts_of_year and cells.quantity == "population":
        warn(
            f"{table.source}: the populations of each {parts_of_year[0]} are added up, which "
            "counts a person many times. Give the years lived as the exposure",
            DataWarning,
        )
    elif is_copy.sum() == repeats.sum():
        warn(
            f"{table.source}: the {cells.quantity} is the same in all rows of a cell, and is added "
            "up. If the rows are causes of death, head their column 'cause'",
            DataWarning,
        )
    return cells.value


def _duplicate_error(cells: MortalityCells, earlier: int, later: int) -> InputError:
    """It names any column of labels that tells the two rows apart, such as a region."""
    table = cells.table
    first, second = cells.row[earlier], cells.row[later]
    cause = f"duplicate cell: {cells.describe(later)} is also in row {table.row_numbers[first]}"
    adding = "" if cells.quantity in ("rate", "q") else ", or add the rows up with --sum"
    for heading, column in zip(table.header, table.cells, strict=True):
        one, other = label(column[first]), label(column[second])
        if heading and one != other and not numbers.is_number(one):
            choice = f'choose one with --where "{heading}={one or other}"'
            return table.error(second, f"{cause}. They differ in {heading!r}: {choice}{adding}")
    return table.error(second, f"{cause}. Choose rows with --where{adding}")
