"""Whether a triangle holds payments or incurred claims, and where the incurred one is."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from jaxact.data import examples
from jaxact.data.reserving.columns import CLAIMS
from jaxact.data.tables import vocabulary
from jaxact.data.tables.source import ReadOptions, open_one_of
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import quoted, simplify
from jaxact.errors import InputError

_INCURRED = re.compile(r"\bincur")


def basis_of(table: Table, given: str | None) -> str:
    """As given, or by the heading of the amounts, the rows chosen, or the table's names."""
    if given is not None:
        return given
    columns = table.record.reading().columns
    heading = columns.get("amount", "")
    chosen = [table.column(name) for role, name in columns.items() if role.startswith("where ")]
    labels = [" ".join(table.labels(column)) for column in chosen]
    for text in (heading, *labels, table.title, table.record.sheet or "", Path(table.source).stem):
        meaning = vocabulary.meaning_of(text)
        if meaning == "paid":
            break
        if _INCURRED.search(simplify(text)) or (text == heading and meaning == "incurred"):
            note = f"{text.splitlines()[0]}: incurred claims, so their projection is IBNR"
            table.record.assume(note, "--basis paid")
            return "incurred"
    return "paid"


def open_incurred(paid: Table, source: Any, incurred: Any, options: ReadOptions) -> Table:
    """`incurred` is a column of `paid`, a file, HEADING=VALUE for other rows, or a sheet."""
    options = dataclasses.replace(options, columns=dict(options.columns or {}))
    if isinstance(incurred, str) and paid.named(incurred):
        column = paid.column(incurred)
        return open_one_of(source, CLAIMS, options).with_roles(amount=column)
    is_path = isinstance(incurred, str) and Path(incurred).exists()
    is_sheet = is_path and Path(incurred).is_dir() and paid.record.sheet is not None
    if not isinstance(incurred, str) or (is_path and not is_sheet) or examples.is_example(incurred):
        return _at_incurred(open_one_of(incurred, CLAIMS, options, use_sheet=False))
    heading, sign, value = incurred.partition("=")
    if sign:
        where = {**(options.where or {}), heading.strip(): value.strip()}
        chosen = dataclasses.replace(options, where=where)
        table = open_one_of(source, CLAIMS, chosen)
        chosen.require_met([table], CLAIMS.roles)
        return dataclasses.replace(table, mapped=paid.mapped)
    if paid.record.sheet is not None:
        return _at_incurred(
            open_one_of(source, CLAIMS, dataclasses.replace(options, sheet=incurred))
        )
    raise InputError(
        f"--incurred {incurred} is no file, and no column of {paid.source}; "
        f"the columns are {quoted(paid.header, 30)}"
    )


def _at_incurred(table: Table) -> Table:
    """A table that has a column of payments too is read at its one incurred column."""
    named = [c for c in table.others([]) if _INCURRED.search(simplify(table.header[c]))]
    return table.with_roles(amount=named[0]) if len(named) == 1 else table
