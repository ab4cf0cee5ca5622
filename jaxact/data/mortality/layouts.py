"""The layouts of mortality files, each brought to one list of cells.

Tidy files have a column per quantity. Others have a column per sex, year or age, and the title or
the file's place in the call names the quantity.
"""

import dataclasses
import re
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.mortality import labels
from jaxact.data.mortality.cells import MortalityCells, checked
from jaxact.data.tables import numbers, vocabulary
from jaxact.data.tables.source import Kind
from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import SEXES, sex_name
from jaxact.data.tables.words import is_total, label, simplify, squeezed
from jaxact.errors import DataWarning, InputError, warn

_KEYS = ("age", "year", "sex")
_QUANTITIES = ("deaths", "exposure", "population", "rate")
_TITLES = {  # the first match counts
    "q": r"\b(probabilit\w* of (death|dying)|death probabilit\w*|qx|dodsrisk\w*"
    r"|sterbewahrsch\w*)\b",
    "rate": r"\b(death rates?|mortality rates?|dodstal|demo mlifetable)\b",
    "deaths": r"\b(deaths|doda|dode|dodsfall|danir|kuolleet|gestorbene|sterbefalle|demo magec)\b",
    "exposure": r"\b(exposures?|mean population|average population|medelfolkmangd(en)?"
    r"|middelfolke\w+|keskivakiluku)\b",
    "population": r"\b(population|folkmangd(en)?|folkemengde|folketal|befolkning(en)?|mannfjoldi"
    r"|vaesto|bevolkerung|demo pjan\w*)\b",
}
_UNNAMED = ""  # a quantity that neither a heading nor the title names
_HIGHEST_RATE = 2.0
_LEAST_MATRIX = 2  # columns of years or ages in a matrix whose rows have no heading
_FIRST_YEAR = 1600


def _year_columns(header: list[str]) -> dict[int, int]:
    years = {column: labels.year_in_heading(heading) for column, heading in enumerate(header)}
    return {column: year for column, year in years.items() if year and year >= _FIRST_YEAR}


def _is_header(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    years, ages = len(_year_columns(cells)), sum(map(labels.is_age, filled))
    if vocabulary.has_role(filled, "age"):
        by_sex = any(sex_name(cell) in SEXES for cell in filled)
        has_values = vocabulary.has_role(filled, "year", "q", "survivors", *_QUANTITIES)
        return bool(years) or by_sex or has_values
    if years >= _LEAST_MATRIX and not any(
        map(numbers.is_number, set(filled) - set(cells[-years:]))
    ):
        return True
    has_rows = not cells[0] or vocabulary.has_role(filled, "year")
    return has_rows and ages > _LEAST_MATRIX and not any(map(numbers.is_number, cells[:1]))


def reshaped(table: Table, above: list[str]) -> Table:
    """In one block, and with the sexes' codes made plain: beside H, an M is for mujeres."""
    table = _unstacked(table, above)

    def spelt_out(cells: Any) -> dict[str, str]:
        codes = {label(cell).upper() for cell in cells}
        words = {"H": "male"} if "H" in codes and codes & {"M", "F"} else {}
        if words and "M" in codes:
            words["M"] = "female"
        if words:
            table.record.assume(", ".join(f"{code} is {sex}" for code, sex in words.items()))
        return words

    words = spelt_out(table.header)
    header = [words.get(heading.upper(), heading) for heading in table.header]
    cells = list(table.cells)
    for column in table.candidates("sex"):
        words = spelt_out(table.labels(column))
        if words:
            cells[column] = table.parse(column, lambda code, own=words: own.get(code.upper(), code))  # type: ignore[misc]
    return dataclasses.replace(table, header=header, cells=cells)


def _unstacked(table: Table, above: list[str]) -> Table:
    """One table below another, where they stand side by side with a sex above each."""
    starts = [column for column, cell in enumerate(above) if sex_name(cell) in SEXES]
    headings = [column for column, heading in enumerate(table.header) if heading]
    if len(starts) < 2:
        return table
    shared = [column for column in headings if column < starts[0]]  # as one column of ages is
    if any(table.header.count(table.header[column]) > 1 for column in shared):
        shared = []
    own = headings[len(shared) :]
    if not own or len(own) % len(starts):
        return table
    blocks = np.array([[*shared, *block] for block in np.reshape(own, (len(starts), -1))])
    header = [table.header[column] for column in blocks[0]]
    if any([table.header[column] for column in block] != header for block in blocks):
        return table
    sexes = np.repeat(np.array([above[column] for column in starts], object), len(table))
    cells = [np.concatenate([table.cells[column] for column in same]) for same in blocks.T]
    stacked = dataclasses.replace(
        table,
        header=[*header, "sex"],
        cells=[*cells, sexes],
        row_numbers=np.tile(table.row_numbers, len(starts)),
    )
    table.record.header = header
    return stacked.keep(np.any([column != "" for column in cells], 0))


MORTALITY = Kind(
    ("age", "deaths", "exposure", "year", "sex", "population", "rate", "q", "survivors"),
    _is_header,
    "an age column, or a column per year or per age",
    reshape=reshaped,
)


def without_totals(table: Table, keys: dict[str, int]) -> Table:
    """Less the rows of totals, and those of unknown age."""
    table = table.filled_down(column for column in keys.values())
    totals = np.zeros(len(table), bool)
    for role in keys.keys() & {"age", "year"}:
        totals |= table.parse(keys[role], lambda text: is_total(text.partition(":")[0]), bool)
        totals |= (table.cells[keys[role]] == "") & table.parse(0, is_total, bool)
    table = table.without(totals, "totals")
    if "age" in keys and len(table):
        unknown = table.parse(keys["age"], labels.is_unknown, bool)
        if unknown.any():
            warn(f"{table.source}: {unknown.sum()} row(s) of unknown age are left out", DataWarning)
        table = table.without(unknown, "unknown age")
    if not len(table):
        raise InputError(f"{table.source}: no row has a single age or age group")
    return table


def context(table: Table) -> str:
    """The title, with the name of a Eurostat data set from the file's name or its first cell."""
    hints = (PurePath(table.source).name, label(table.cells[0][0]))
    names = [name for hint in hints for name in re.findall(r"(?i)demo_[a-z]+", hint)]
    days = re.findall(r"-(01-01|12-31)\b", table.header[-1])  # of a column for each census
    return " ".join([table.title, *names[-1:], *("-".join(day.split("-")[::-1]) for day in days)])


class _Columns(NamedTuple):
    """The columns of each quantity, and the key that their headings give, if any."""

    of_quantity: dict[str, list[int]]
    key: str = ""


def _tidy_columns(table: Table, keys: dict[str, int]) -> dict[str, int]:
    """By quantity. A life table's dx are no deaths, and its q serve where it has no rates."""
    named = table.with_roles(**keys).find(*_QUANTITIES, "q", "survivors")
    is_ex = "exposure" in named and squeezed(table.header[named["exposure"]]) == "ex"
    if is_ex and named.keys() & {"q", "survivors", "rate"} and "exposure" not in table.mapped:
        del named["exposure"]  # a life expectancy
    at_risk = named.keys() & {"exposure", "population"}
    is_life_table = "survivors" in named or "q" in named or "life table" in simplify(table.title)
    is_dx = "deaths" in named and squeezed(table.header[named["deaths"]]) in ("d", "dx")
    if is_life_table and is_dx and not at_risk and "deaths" not in table.mapped:
        heading = table.header[named.pop("deaths")]
        note = f"this is a life table: its {heading} are no deaths, and only its rates are read"
        table.record.assume(note, table.map_advice("deaths", table.column(heading)))
    named.pop("survivors", None)
    if named.keys() >= {"q", "rate"} and "rate" not in table.mapped:
        initials = table.header[named["q"]][0] + table.header[named["rate"]][0]
        if initials == "qM":  # a commutation function
            del named["rate"]
    if "q" in named and ("rate" in named or ("deaths" in named and at_risk)):
        del named["rate" if "q" in table.mapped and "rate" in named else "q"]
    return named


def _value_columns(table: Table, keys: dict[str, int], role: str) -> _Columns:
    title = simplify(context(table))
    titled = next(
        (name for name, pattern in _TITLES.items() if re.search(pattern, title)), _UNNAMED
    )
    others = table.others(keys.values())
    years = {c: year for c, year in _year_columns(table.header).items() if c in others}
    if "age" not in keys:
        return _Columns({titled: [c for c in others if labels.is_age(table.header[c])]}, "age")
    if "year" not in keys and years:
        if len(set(years.values())) < len(years):
            raise InputError(
                f"{table.source}: a year heads more than one column; keep one quantity in each file"
            )
        return _Columns({titled: list(years)}, "year")
    named = _tidy_columns(table, keys)
    if named:
        return _Columns({quantity: [column] for quantity, column in named.items()})
    sexes = [column for column in others if sex_name(table.header[column]) in SEXES]
    if sexes and "sex" not in keys:
        return _Columns({titled: sexes}, "sex")
    meanings = {column: vocabulary.meaning_of(table.header[column]) for column in others}
    values = [column for column in others if meanings[column] == "value"]
    values = values or [column for column in others if meanings[column] in (None, "counts")]
    if len(values) != 1:
        raise table.lacks(role)
    return _Columns({titled: values})


def _key_columns(table: Table) -> dict[str, int]:
    """A matrix's rows may have no heading."""
    keys = table.find(*_KEYS)
    years = _year_columns(table.header)
    if "age" not in keys and len(years) >= _LEAST_MATRIX and min(years):
        keys["age"] = min(years) - 1
        if keys["age"] in (keys.get("sex"), keys.get("year")):
            raise table.lacks("age")
    elif "age" not in keys:
        if sum(map(labels.is_age, table.header)) <= _LEAST_MATRIX:
            raise table.lacks("age")
        keys.setdefault("year", 0)
    return keys


def _sex(text: str) -> str:
    name = sex_name(text)
    if not name:
        raise ValueError("the sex is missing")
    return name


def _keys_by_cell(
    table: Table, keys: dict[str, int], layout: _Columns, group: list[int]
) -> dict[str, np.ndarray]:
    """Each cell's sex, age, width, year, span and border, from its row or its column's heading."""
    count = len(table)
    by_row = {
        "sex": table.parse(keys["sex"], _sex, str) if "sex" in keys else np.full(count, ""),
        "year": np.zeros(count, int),
        "span": np.ones(count, int),
        "border": np.full(count, ""),
    }
    if "year" in keys:
        by_row["year"], by_row["span"], by_row["border"] = labels.years_of(table, keys["year"])
    if "age" in keys:
        by_row["age"], by_row["width"] = table.parse(keys["age"], labels.age_group, float).T
    found = {name: np.tile(values, len(group)) for name, values in by_row.items()}
    headings = [table.header[column] for column in group]
    if layout.key == "age":
        groups = np.repeat(list(map(labels.age_group, headings)), count, 0)
        found["age"], found["width"] = groups.T
    elif layout.key:
        read = sex_name if layout.key == "sex" else labels.year_in_heading
        found[layout.key] = np.repeat(list(map(read, headings)), count)  # type: ignore[arg-type]
    return found


def _open_class_settled(keys: dict[str, np.ndarray], value: np.ndarray) -> np.ndarray:
    """Eurostat's open class takes in the last single ages where those are missing."""
    is_open = np.isnan(keys["age"])
    if not is_open.any():
        return value
    lacks_last = (keys["age"] == np.nanmax(keys["age"])) & np.isnan(value)
    series = np.char.add(keys["year"].astype(str), keys["sex"])
    return np.where(is_open & np.isin(series, series[lacks_last]), np.nan, value)


def _unnamed_quantity(table: Table, group: list[int], role: str) -> str:
    """Rates if the values are small fractions, and else what the file's place in the call says."""
    bare = table.without_sign(group)
    values = bare.numbers(group, dash_is_zero=True) / (bare.per or 1)
    values = values[values > 0]
    are_rates = (
        values.size and np.quantile(values, 0.9) < _HIGHEST_RATE and np.mean(values < 1) > 0.5
    )
    quantity, why = ("rate", "their size") if are_rates else (role, "the file's place in the call")
    name = "death rates" if quantity == "rate" else quantity
    table.record.assume(f"the values are the {name}, by {why}", "say what they are in a title")
    return quantity


def read_cells(
    table: Table, role: str, wanted: tuple[tuple[str, ...], ...], add_up: bool, grouped: bool | None
) -> dict[str, MortalityCells]:
    """The first quantity of each `wanted` group that the file has, or else all that it has.

    One that neither a heading nor the title names is `role`.
    """
    keys = _key_columns(table)
    table = without_totals(table, keys)
    layout = _value_columns(table, keys, role)
    if add_up:
        values = [column for group in layout.of_quantity.values() for column in group]
        table = table.for_adding_up(table.others([*keys.values(), *values]), values[0])
    table.take(keys)
    if _UNNAMED in layout.of_quantity:
        group = layout.of_quantity.pop(_UNNAMED)
        layout.of_quantity[_unnamed_quantity(table, group, role)] = group
    chosen: list[str] = []
    for names in wanted:
        chosen += [name for name in names if name in layout.of_quantity and name not in chosen][:1]

    found = {}
    for quantity in chosen or layout.of_quantity:
        group = layout.of_quantity[quantity]
        headings = [table.header[column] for column in group]
        if layout.key != "sex":  # else the sex that is chosen decides
            table.record.take(quantity, *headings)
        by_cell = _keys_by_cell(table, keys, layout, group)
        own = table.without_sign(group) if quantity in ("rate", "q") else table
        value = _open_class_settled(by_cell, own.numbers(group, dash_is_zero=True).ravel("F"))
        by_cell["age"], by_cell["width"] = labels.age_groups(
            table, by_cell["age"], by_cell["width"], grouped
        )
        has_years = "year" in keys or layout.key == "year"
        rows = np.tile(np.arange(len(table)), len(group))
        heading = "" if layout.key else headings[0]
        cells = MortalityCells(own, quantity, heading, has_years, value=value, row=rows, **by_cell)
        found[quantity] = checked(cells, add_up)
    return found
