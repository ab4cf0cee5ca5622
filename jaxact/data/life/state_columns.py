"""Columns of amounts by state or by move, such as `annuity.disabled` and `lump_sums.dead`."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import WEAK, fit_of, without_units
from jaxact.data.tables.words import squeezed
from jaxact.errors import InputError
from jaxact.models.life.figures import ARROW, states_in

_NAMES = {
    "annuity": ("annuity",),
    "endowment": ("endowment",),
    "premium_rate": ("premium rate", "premium"),
    "lump_sums": ("lump sums", "lump sum"),
}
_BACKWARDS = re.compile("[<←⇐]")
_NEARLY = 0.9  # the share of its letters that a misspelt heading has right


def roles_by_spelling(transitions: Iterable[str]) -> dict[str, str]:
    """The amount and its place may stand in either order, with any marks between them."""
    moves = list(map(states_in, transitions))
    states = {state: state for move in moves for state in move}
    entered = {move[-1]: move[-1] for move in moves}
    entered |= {word.join(move): ARROW.join(move) for move in moves for word in (" ", " to ")}
    return {
        squeezed(spelling): f"{amount}.{place}"
        for amount, names in _NAMES.items()
        for words, place in (entered if amount == "lump_sums" else states).items()
        for name in names
        for spelling in (f"{name} {words}", f"{words} {name}")
    }


def role_of(heading: str, roles: Mapping[str, str]) -> str | None:
    """None unless it is one of the `roles`. An arrow that points back is not taken for a move."""
    if _BACKWARDS.search(heading):
        return None
    return roles.get(squeezed(heading)) or roles.get(squeezed(without_units(heading)))


def refuse_near_misses(source: str, headings: Iterable[str], roles: Mapping[str, str]) -> None:
    """Of headings that have no role, as the value would lack an amount that is plainly meant."""
    for heading in headings:
        close = difflib.get_close_matches(squeezed(heading), roles, 1, _NEARLY)
        amount, dot, _ = heading.partition(".")
        if roles and (close or (dot and amount in _NAMES)):
            amount = roles[close[0]].partition(".")[0] if close else amount
            known = dict.fromkeys(role for role in roles.values() if role.startswith(amount))
            raise InputError(
                f"{source}: {heading!r} names no state or move of the transitions. Write one of "
                f"{', '.join(known)}"
            )


def find(table: Table, roles: Mapping[str, str], named: Mapping[str, str]) -> dict[str, int]:
    """Each role's column: the one that the user has `named` for it, or else by its heading."""
    chosen = {role: table.column(heading) for role, heading in named.items()}
    found: dict[str, int] = {}
    for column in table.others(chosen.values()):
        role = role_of(table.header[column], roles)
        if role in found:
            both = f"{table.header[found[role]]!r} and {table.header[column]!r}"
            raise InputError(f"{table.source}: the columns {both} both give the {role}")
        if role is not None and role not in chosen:
            found[role] = column
    return found | chosen


def is_other_status(table: Table, transitions: Iterable[str]) -> bool:
    """Whether a column that may be the state, such as "status", holds none of the model's."""
    column = table.find("state").get("state")
    if column is None or "state" in table.mapped or fit_of(table.header[column], "state") != WEAK:
        return False
    states = {squeezed(state) for move in transitions for state in states_in(move)}
    return states.isdisjoint(map(squeezed, table.labels(column)))


def require_states(table: Table, columns: Mapping[str, int], arguments: Mapping[str, Any]) -> None:
    """Refuse a column of amounts that names no state. Premiums are else paid in the first."""
    for amount in _NAMES.keys() & columns.keys():
        given = arguments[amount] if isinstance(arguments[amount], dict) else {}
        has_others = given or any(role.startswith(f"{amount}.") for role in columns)
        if amount != "premium_rate" or has_others:
            role, heading = f"{amount}.{next(iter(given), 'STATE')}", table.header[columns[amount]]
            raise InputError(
                f"{table.source}: the column {heading!r} names no state in which it is paid. Head "
                f'it {role!r}, or add columns = {{ "{role}" = "{heading}" }} to the model file'
            )


def joined(
    arguments: Mapping[str, Any], by_role: Mapping[str, np.ndarray], transitions: Iterable[str]
) -> dict[str, Any]:
    """The amounts that have columns, with those of the model file for the other states."""
    amounts: dict[str, Any] = {}
    for role, values in by_role.items():
        amount, place = role.split(".", 1)
        given = amounts.get(amount, arguments[amount]) or {}
        if not isinstance(given, dict):
            if amount != "premium_rate":
                raise InputError(f"with transitions, the {amount} is a table by state")
            given = {states_in(next(iter(transitions)))[0]: given}
        others = {key: each for key, each in given.items() if squeezed(key) != squeezed(place)}
        amounts[amount] = others | {place: values}
    return amounts


def note_sums_that_add_up(table: Table, lump_sums: Collection[str]) -> None:
    """Of a move's own lump sum and that of the state which it enters."""
    for move in map(states_in, lump_sums):
        if len(move) == 2 and move[-1] in lump_sums:
            table.record.assume(f"the lump sums of {ARROW.join(move)} and of {move[-1]} add up")
