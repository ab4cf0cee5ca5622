"""Rows among the losses that sum them up, and have no word such as "total" to say so."""

import re

import numpy as np

from jaxact.data.tables import periods
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import label, quoted
from jaxact.errors import DataWarning, warn

_SUMMARY_WITHIN = 30  # rows from the end
_MOST_UNLABELLED = 0.34  # the share of rows that may lack a label, where the others have one
_ROUNDED = 1e-3  # by how much a sum of unrounded amounts may differ from that of the cells
_LEAST_TERMS = 2


def without_summary(table: Table) -> Table:
    """Less a few last rows with a word for a label, where all others have a number or a date."""
    labels = list(map(label, table.cells[0][-_SUMMARY_WITHIN:]))
    is_word = [
        bool(re.search(r"[^\W\d]{4}", text)) and not periods.is_period(text) for text in labels
    ]
    count = sum(is_word)
    if len(table.header) < 2 or not 0 < count < len(labels) / 2 or not all(is_word[-count:]):
        return table
    first = len(table) - count
    is_apart = table.row_numbers[first] > table.row_numbers[first - 1] + 1
    if not is_apart or table.spent:
        return table
    warn(
        f"{table.source}, row {table.row_numbers[first]}: {quoted(labels[-count:])} stand apart "
        "below the table, and are left out",
        DataWarning,
    )
    return table.without(np.arange(len(table)) >= first, "statistics below the table")


def _unlabelled(table: Table, amounts: int) -> np.ndarray:
    """The rows with nothing in some column that most rows fill."""
    blanks = [cells == "" for column, cells in enumerate(table.cells) if column != amounts]
    rare = [blank for blank in blanks if blank.mean() <= _MOST_UNLABELLED]
    return np.any([np.zeros(len(table), bool), *rare], 0)


def sums_among(table: Table, column: int, amounts: np.ndarray) -> np.ndarray:
    """The unlabelled rows that are the sum of all before them, or of those since the last sum.

    So are unlabelled rows that follow such a row at the foot, as a mean does. They draw a warning.
    """
    unlabelled = _unlabelled(table, column)
    before = np.cumsum(np.nan_to_num(amounts)) - np.nan_to_num(amounts)
    is_sum = np.zeros(len(table), bool)
    in_sums, since, first = 0.0, 0.0, 0
    for row in np.flatnonzero(unlabelled & (amounts > 0)).tolist():
        total = before[row] - in_sums
        candidates = [total] * (row >= _LEAST_TERMS) + [total - since] * (
            row - first >= _LEAST_TERMS
        )
        if any(abs(amounts[row] - each) <= _ROUNDED * each for each in candidates):
            is_sum[row] = True
            in_sums, since, first = in_sums + amounts[row], total, row + 1
    if not is_sum.any():
        return is_sum
    if unlabelled[first:].all():
        is_sum[first:] = True
    warn(
        f"{table.source}, row {table.row_numbers[np.argmax(is_sum)]}: it is the sum of the others "
        f"above it, so {is_sum.sum()} row(s) with no label are left out",
        DataWarning,
    )
    return is_sum
