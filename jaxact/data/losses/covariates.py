"""The columns that a formula names, for the rows that a reader has kept."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxact.data.tables import numbers
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import identity

_MISSING = frozenset({"", ".", "..", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null"})
_SHARE_OF_NUMBERS = 0.5  # of the distinct cells; with more, a word among them is no level
_FEW_CODES = 30  # whole numbers with no more distinct values may well name levels


def _is_missing(text: str) -> bool:
    """A spreadsheet's errors, such as #N/A, are no levels."""
    return text in _MISSING or (text.startswith("#") and text.endswith(("!", "?", "N/A")))


def _is_band(text: str) -> bool:
    return bool(
        re.fullmatch(r"(?i)(<|>|<=|>=|≤|≥|under|over) ?\d+|\d+ ?(\+|[-–] ?\d+|[a-z ]+)", text)
    )


def _levels(table: Table, column: int) -> np.ndarray:
    """Spellings that differ only in case or a final full stop are one level, as for segments."""
    first: dict[str, str] = {}

    def level(text: str) -> str | None:
        if _is_missing(text):
            return None
        spelling = first.setdefault(identity(text), text)
        if spelling != text:
            table.record.assume(f"in {table.header[column]}, {text!r} is the level {spelling!r}")
        return spelling

    return table.parse(column, level)


def _values(table: Table, column: int, is_bare: bool) -> np.ndarray:
    """Numbers, or levels. Bands such as "5+" among numbers are levels; a stray word is an error."""
    heading = table.header[column]
    as_levels = f"C({heading})" if heading.isidentifier() else f"C(`{heading}`)"
    texts = [text for text in table.labels(column) if not _is_missing(text)]
    words = [text for text in texts if not numbers.is_number(text)]
    if words and is_bare and len(words) < _SHARE_OF_NUMBERS * len(texts):
        is_stray = table.parse(column, lambda text: text in words and not _is_band(text), bool)
        if is_stray.any():
            cell = table.cells[column][np.argmax(is_stray)]
            cause = f"{cell!r} is no number, as the rest of {heading!r} is"
            raise table.error(np.argmax(is_stray), f"{cause}. Mend it, or write {as_levels}")
        table.record.assume(f"{heading} has a level for each value, as {words[0]!r} is no number")
    if words:
        return _levels(table, column)
    values = table.numbers([column])[:, 0]
    distinct = len(np.unique(values[~np.isnan(values)]))
    if not is_bare and distinct < len(texts) <= _FEW_CODES:
        table.record.assume(f"in {heading}, codes that are equal as numbers are one value")
    if is_bare and 2 < distinct <= _FEW_CODES and not np.any(np.nan_to_num(values) % 1):
        table.record.assume(f"{heading} is a number, with one slope", f"{as_levels} for levels")
    return values


def take_covariates(table: Table, names: Sequence[str]) -> None:
    """Before the reader runs, so that it does not call them unused."""
    table.record.take_also("covariates", *(table.header[table.column(name)] for name in names))


def covariates_of(table: Table, names: Sequence[str], bare: Sequence[str]) -> Any:
    """A DataFrame by the file's row numbers. `bare` names those that are terms as they stand."""
    import pandas as pd

    table = table.keep(~table.record.is_left_out(table.row_numbers))
    columns = {name: _values(table, table.column(name), name in bare) for name in names}
    return pd.DataFrame(columns, table.row_numbers)
