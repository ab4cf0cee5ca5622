"""Reading tables of policies."""

import difflib
import functools
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

import numpy as np

from jaxact.data.tables import vocabulary
from jaxact.data.tables.repeated_rows import repeated_rows
from jaxact.data.tables.source import Kind, ReadOptions, read_table
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import is_plain_total, is_sheet_error, label, simplify
from jaxact.errors import DataWarning, InputError, warn

_CONTROLS = ("sum_at_risk", "sum_insured", "death_benefit", "annuity", "endowment", "lump_sums")
SHARES = ("escalation", "share", "initial_share", "renewal_share")  # which may be written with %
_SIGNED = ("sum_at_risk", "escalation")
_PER_CENT = re.compile(r"%|\bper ?cent|\bpct\b", re.IGNORECASE)
_HIGHEST_ESCALATION = 0.15
_ROLES_NAMED = 8
_is_word_for_total = functools.lru_cache(1000)(is_plain_total)


def _are_totals(cells: np.ndarray) -> list[bool]:
    """A policy's number is passed over at a glance, as there may be millions."""
    return [
        isinstance(cell, str)
        and cell[:1].isalpha()
        and not cell[-1].isdigit()
        and _is_word_for_total(cell)
        for cell in cells.tolist()
    ]


def _without_totals(table: Table) -> Table:
    """Less the rows whose first filled cell is a word for a total."""
    is_total, rows = np.zeros(len(table), bool), np.arange(len(table))
    for cells in table.cells:
        first = cells[rows]
        is_total[rows] = _are_totals(first)
        rows = rows[first == ""]
    return table.without(is_total, "totals")


def warn_of_unused(table: Table, roles: Iterable[str], columns: Mapping[str, int]) -> None:
    """Any column that is no mere identifier might have changed the value."""
    absent = [role for role in roles if role not in columns]
    headings = {heading: role for role in absent for heading in vocabulary.usual_headings(role)}
    for column in table.others(columns.values()):
        heading = table.header[column]
        close = difflib.get_close_matches(simplify(heading), headings, n=1, cutoff=0.8)
        if vocabulary.has_role([heading], "sex"):
            if len(set(map(simplify, table.labels(column)))) == 1:
                continue
            cause = "the policies differ in sex, but all get the same mortality"
            cause += f". Value each apart, with `where` on {heading!r}"
            cause += ", or give mortality.male and mortality.female" * ("frequency" in roles)
        elif close:
            cause = f"the column {heading!r} is not used; did you mean {headings[close[0]]!r}?"
        elif vocabulary.is_identifier(heading) or (table.cells[column] == "").all():
            continue
        else:
            cause = f"the column {heading!r} is not used, and the value allows nothing for it"
            likely = ", ".join(absent[:_ROLES_NAMED]) + " or another term" * (
                len(absent) > _ROLES_NAMED
            )
            cause += f". If it is one of {likely}, say which with `columns`" * bool(absent)
        warn(f"{table.source}: {cause}", DataWarning)


def columns_of(table: Table, roles: Iterable[str], given: Container[str]) -> dict[str, int]:
    """By role. A heading that may mean something else is put on record, or passed over.

    A role that is `given` elsewhere goes only to a heading that leaves no doubt.
    """
    columns = table.find(*roles)
    for role, column in list(columns.items()):
        heading = table.header[column]
        if role in table.mapped or vocabulary.fit_of(heading, role) != vocabulary.WEAK:
            continue
        if role == "count" and len(table.labels(column)) == len(table):
            del columns[role]
            warn(
                f"{table.source}: {heading!r} is taken as each policy's own number. If it is the "
                "count of policies, say so with `columns`",
                DataWarning,
            )
        elif role in given:
            del columns[role]
        else:
            table.record.assume(f"{heading} is the {simplify(role)}", "`columns`")
    return columns


def open_policies(source: Any, roles: Iterable[str], options: ReadOptions) -> Table:
    """Less its totals."""
    names = dict.fromkeys(("age", *roles, "sex"))
    ages = [role for role in ("age", "issue_age") if role in names]
    kind = Kind(tuple(names), lambda cells: vocabulary.has_role(cells, *ages), "a column 'age'")
    return _without_totals(read_table(source, kind, options))


def _per_by_heading(table: Table, role: str, column: int, values: np.ndarray) -> int:
    """100 where the heading says per cent. A spreadsheet stores 3% as 0.03 under such a heading."""
    heading = table.described(table.header[column])
    largest = np.nanmax(np.abs(values), initial=0)
    if not _PER_CENT.search(heading) or not largest:
        return 1
    if largest <= (_HIGHEST_ESCALATION if role == "escalation" else 1):
        raise InputError(
            f"{table.source}: the heading {heading!r} says per cent, but {largest:g} may be a "
            "share. Write % in the cells, or take it out of the heading"
        )
    table.record.assume(f"{heading} is in per cent, as it says")
    return 100


def _warn_of_missing(table: Table, role: str, column: int, found: np.ndarray) -> None:
    """A word such as N/A may stand for an amount that is not known, where an empty cell is none."""
    is_word = table.marked([column], found, lambda cell: any(map(str.isalpha, label(cell))))
    rows = np.flatnonzero(is_word)
    if rows.size:
        word = table.cells[column][rows[0]]
        cause = f"the {simplify(role)} is {word!r}. {rows.size:,} such cell(s) are taken as 0"
        warn(str(table.error(rows[0], cause)), DataWarning)


def warn_of_repeats(table: Table, taken: Iterable[int]) -> None:
    """Of a row that repeats an earlier one in every cell, the policy's own number included."""
    _, repeats = next(repeated_rows(table, taken, range(len(table.cells))), (None, np.zeros(0)))
    if repeats.size:
        cause = f"the row repeats an earlier one. {repeats.size:,} such row(s)"
        warn(f"{table.error(repeats[0], cause)} count as policies of their own", DataWarning)


def _figures(table: Table, role: str, column: int, default: float | None) -> np.ndarray:
    if role in SHARES:
        table = table.without_sign([column])
    found = table.numbers([column])
    per = table.per or (_per_by_heading(table, role, column, found) if role in SHARES else 1)
    is_error = table.marked([column], found, is_sheet_error)[:, 0]
    table.refuse(is_error, f"the {simplify(role)} is #N/A, a spreadsheet's error cell")
    values = found[:, 0] / per
    if default is None:
        table.refuse(np.isnan(values), f"the {simplify(role)} is missing")
    else:
        if role.partition(".")[0] in _CONTROLS:  # the rest is a state
            _warn_of_missing(table, role, column, found)
        values[np.isnan(values)] = default
    if role not in _SIGNED:
        table.refuse(values < 0, f"the {simplify(role)} is negative")
    return values


def figures_of(
    table: Table, columns: Mapping[str, int], roles: Mapping[str, float | None]
) -> dict[str, np.ndarray]:
    """The columns that hold `roles`, which give the value of an empty cell, if any."""
    values = {
        role: _figures(table, role, column, roles[role])
        for role, column in columns.items()
        if role in roles
    }
    controls = [role for name in _CONTROLS for role in values if role.partition(".")[0] == name]
    for role in reversed(controls):
        total = np.sum(values[role] * values.get("count", 1))
        table.record.add_total(f"the {simplify(role)} of all policies", total)
    return values


def read_policies(
    source: Any,
    roles: Mapping[str, float | None],
    options: ReadOptions | None = None,
    given: Container[str] = (),
) -> tuple[dict[str, np.ndarray], Table]:
    """A file that has only numbers, by role."""
    table = open_policies(source, roles, options or ReadOptions())
    columns = columns_of(table, dict.fromkeys(("age", *roles)), given)
    table.take(columns)
    warn_of_unused(table, roles, columns)
    warn_of_repeats(table, columns.values())
    if "age" not in columns:
        raise table.lacks("age")
    return figures_of(table, columns, {"age": None, **roles}), table
