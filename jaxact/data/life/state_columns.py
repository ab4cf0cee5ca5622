"""Columns of amounts by state or by move, such as `annuity.disabled` and `lump_sums.dead`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxact.data.tables.table import Table
from jaxact.data.tables.words import squeezed
from jaxact.errors import InputError
from jaxact.models.life.figures import ARROW

_NAMES = {
    "annuity": ("annuity",),
    "endowment": ("endowment",),
    "premium_rate": ("premium rate", "premium"),
    "lump_sums": ("lump sums", "lump sum"),
}


def _moves(transitions: Iterable[str]) -> list[list[str]]:
    return [[state.strip() for state in move.split(ARROW.strip())] for move in transitions]


def roles_by_spelling(transitions: Iterable[str]) -> dict[str, str]:
    """The amount and its place may stand in either order, with any marks between them."""
    moves = _moves(transitions)
    states = [state for move in moves for state in move]
    entered = [move[-1] for move in moves] + [ARROW.join(move) for move in moves]
    return {
        squeezed(spelling): f"{amount}.{place}"
        for amount, names in _NAMES.items()
        for place in (entered if amount == "lump_sums" else states)
        for name in names
        for spelling in (f"{name} {place}", f"{place} {name}")
    }


def find(table: Table, roles: Mapping[str, str], named: Mapping[str, str]) -> dict[str, int]:
    """Each role's column: the one that the user has `named` for it, or else by its heading."""
    chosen = {roles[squeezed(role)]: table.column(heading) for role, heading in named.items()}
    found: dict[str, int] = {}
    for column in table.others(chosen.values()):
        role = roles.get(squeezed(table.header[column]))
        if role in found:
            both = f"{table.header[found[role]]!r} and {table.header[column]!r}"
            raise InputError(f"{table.source}: the columns {both} both give the {role}")
        if role is not None and role not in chosen:
            found[role] = column
    return found | chosen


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
            given = {_moves(transitions)[0][0]: given}
        others = {key: each for key, each in given.items() if squeezed(key) != squeezed(place)}
        amounts[amount] = others | {place: values}
    return amounts
