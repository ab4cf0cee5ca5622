"""The columns of a select table, in the layouts in which such tables are printed.

    x      q[x]   q[x]+1     qx+2        a row follows one life, selected at x
    x      q[x]   q[x-1]+1   qx          a row holds the rates of one attained age
    age    1      2          ultimate    either, as an issue age or an attained age

Survivors l[x] may stand in the place of q[x].
"""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.mortality import labels, units
from jaxact.data.tables import vocabulary
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import simplify
from jaxact.errors import InputError

_SELECT = re.compile(r"(?:1000)?([ql])\[x(?:-(\d+))?\](?:\+(\d+))?(?:%|‰)?")
_AHEAD = re.compile(r"(?:1000)?[ql]x\+(\d+)(?:%|‰)?")
_POLICY_YEAR = re.compile(r"(?:(?:duration|dur|policy year|year|select) ?)?(\d\d?)")
_ULTIMATE = re.compile(r"(q )?ult(imate)?\b.*|(durations?|dur) ?\d+ (and over|plus)")


class SelectColumns(NamedTuple):
    """Where a table's parts stand.

    Attributes:
        years: a column for each year of the select period.
        age, ultimate_age: the ages of the select rates' rows, and of the ultimate ones'.
        ahead: the years by which the ultimate rate's age lies above its `ultimate_age`.
        by_attained_age: whether the select rates of a row are those of lives who are now its age.
            None if the file does not show it.
    """

    years: list[int]
    ultimate: int
    age: int
    ultimate_age: int
    ahead: int
    by_attained_age: bool | None
    are_survivors: bool


def _notation(heading: str) -> str:
    return re.sub(r"[\s_{}()]", "", heading.lower().replace("−", "-"))


def _by_policy_year(header: list[str]) -> dict[int, int]:
    """Columns by the whole years since selection, from headings that count from 0 or from 1."""
    matches = {c: _POLICY_YEAR.fullmatch(simplify(text)) for c, text in enumerate(header)}
    counts = {int(match[1]): c for c, match in matches.items() if match and "+" not in header[c]}
    first = min(min(counts, default=0), 1)
    return {count - first: column for count, column in counts.items()}


def _is_named_ultimate(heading: str) -> bool:
    return bool(_ULTIMATE.fullmatch(simplify(heading.replace("+", " plus"))))


def _ultimate_column(table: Table, others: list[int], letter: str) -> int | None:
    """Of q, or with the `letter` l of survivors."""
    role = "survivors" if letter == "l" else "q"
    if role in table.mapped:
        return table.mapped[role]
    tests = (
        lambda heading: _AHEAD.fullmatch(_notation(heading)) and letter in heading.lower(),
        _is_named_ultimate,
        lambda heading: vocabulary.has_role([heading], role),
    )
    for test in tests:
        found = [column for column in others if test(table.header[column])]
        if found:
            return found[0]
    return None


def found_in(table: Table) -> SelectColumns | None:
    """None unless the table has both select and ultimate rates."""
    matches = {c: _SELECT.fullmatch(_notation(text)) for c, text in enumerate(table.header)}
    named = {column: match for column, match in matches.items() if match}
    letter = "q" if not named or any(match[1] == "q" for match in named.values()) else "l"
    named = {column: match for column, match in named.items() if match[1] == letter}
    years = {int(match[3] or 0): column for column, match in named.items()}
    is_numbered = not years
    years = years or _by_policy_year(table.header)
    others = table.others(years.values())
    ultimate = _ultimate_column(table, others, letter)
    if not years or ultimate is None:
        return None
    heading = table.header[ultimate]
    is_named_ultimate = _is_named_ultimate(heading)
    if is_numbered and not is_named_ultimate:
        return None
    lacking = sorted(set(range(max(years))) - years.keys())
    if lacking:
        raise InputError(
            f"{table.source}: the select rates have no column {letter}[x]+{lacking[0]}"
        )

    ages = table.find("issue_age", "age")
    age, ultimate_age = next(iter(ages.values())), ages.get("age", ages.get("issue_age", 0))
    in_order = [years[t] for t in range(len(years))]
    by_attained_age: bool | None = any(int(match[2] or 0) for match in named.values())
    if is_numbered and "issue_age" not in ages:
        by_attained_age = _is_by_attained_age(table, age, in_order)
    stated = _AHEAD.fullmatch(_notation(heading))
    ahead = int(stated[1]) if stated else len(years) * is_named_ultimate
    if len(ages) == 2 or by_attained_age:
        ahead = 0
    return SelectColumns(
        in_order, ultimate, age, ultimate_age, ahead, by_attained_age, letter == "l"
    )


def _is_by_attained_age(table: Table, age: int, years: list[int]) -> bool | None:
    """Of columns by policy year. At the first attained age, nobody has been selected for long."""
    first_row = [table.cells[column][0] != "" for column in years]
    is_staggered = first_row[0] and not any(first_row[1:]) and len(years) > 1
    return True if "attained" in simplify(table.header[age]) or is_staggered else None


def put_on_record(table: Table, columns: SelectColumns) -> None:
    """Refuse a layout that may be of either kind."""
    first, ultimate = table.header[columns.years[0]], table.header[columns.ultimate]
    if columns.by_attained_age is None:
        raise InputError(
            f"{table.source}: a row of select rates may follow one life, or hold those of one age. "
            f"Say which by heading {table.header[columns.age]!r} as 'issue age' or 'attained age'"
        )
    if columns.ahead:
        note = f"{ultimate} is for the age {columns.ahead} years above its row's"
        table.record.assume(note, "add a column 'attained age'")
    if "[" not in first:
        kind = "an attained age" if columns.by_attained_age else "an age at selection"
        table.record.assume(
            f"each row is for {kind}, and {first} is the first year after selection"
        )


def ultimate_part(table: Table, columns: SelectColumns) -> Table:
    """The rows that have an ultimate rate, as a table by age alone."""
    role = "survivors" if columns.are_survivors else "q"
    roles = {"age": columns.ultimate_age, role: columns.ultimate}
    rows = table.keep(table.cells[columns.ultimate] != "")
    if not len(rows):
        raise InputError(f"{table.source}: the column {table.header[columns.ultimate]!r} is empty")
    return dataclasses.replace(rows, mapped=roles).spending(columns.years)


def _by_select_age(ages: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From rows by attained age: q[x]+t stands in the row of age x + t."""
    rows = {age: row for row, age in enumerate(ages)}
    padded = np.vstack([values, np.full(values.shape[1], np.nan)])
    years = np.arange(values.shape[1])
    moved = np.array([padded[[rows.get(age + t, -1) for t in years], years] for age in ages])
    has_rate = ~np.isnan(moved[:, 0])
    return ages[has_rate], moved[has_rate]


def _from_survivors(
    table: Table, columns: SelectColumns, ages: np.ndarray, survivors: np.ndarray
) -> np.ndarray:
    """q[x]+t = 1 - l[x]+t+1 / l[x]+t, where the last year leads to the ultimate l."""
    ultimate = ultimate_part(table, columns)
    ultimate_ages = ultimate.parse(columns.ultimate_age, labels.age_group, float)[:, 0]
    pairs = zip(ultimate_ages + columns.ahead, ultimate.numbers([columns.ultimate]), strict=True)
    alive = dict(pairs)
    last = np.array([alive.get(age + len(columns.years), [np.nan]) for age in ages])
    with np.errstate(invalid="ignore", divide="ignore"):
        return 1 - np.hstack([survivors[:, 1:], last]) / survivors


def select_rates(
    table: Table, columns: SelectColumns, per: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The select ages, and a row of q for each, with NaN where the table has none."""
    table.record.take("select rates", *(table.header[column] for column in columns.years))
    table.record.take_also("age", table.header[columns.age])
    rows = table.keep(np.any([table.cells[column] != "" for column in columns.years], 0))
    if not len(rows):
        raise InputError(f"{table.source}: the columns of select rates are empty")
    ages, widths = rows.parse(columns.age, labels.age_group, float).T
    rows.refuse((widths != 1) | (ages % 1 != 0), "a select age must be a single year of age")
    order = np.argsort(ages, kind="stable")
    rows, ages = rows.keep(order).without_sign(columns.years), ages[order]
    rows.refuse(np.diff(ages, prepend=-1) == 0, "the select age comes twice")
    values = rows.numbers(columns.years)
    if not columns.are_survivors:
        heading = rows.header[columns.ultimate]
        attained = ages[:, None] + np.arange(values.shape[1]) * (not columns.by_attained_age)
        values = units.per_person(rows, heading, attained, values, per)
        is_outside: Any = ((values < 0) | (values > 1)).any(1)
        rows.refuse(is_outside, "a select q must lie from 0 to 1")
    if columns.by_attained_age:
        ages, values = _by_select_age(ages, values)
    if columns.are_survivors:
        values = _from_survivors(table, columns, ages, values)
        if np.any(values < 0):
            age = ages[np.argmax((values < 0).any(1))]
            raise InputError(f"{table.source}: the survivors of select age {age:g} rise")
    return ages, values
