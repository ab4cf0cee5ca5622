"""Rows that come again under a life's or a policy's own number."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import is_own_number


def repeated_rows(
    table: Table, taken: Iterable[int], compared: Sequence[int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Each column of own numbers that has some twice, with the rows that repeat an earlier one.

    A repeat has the same number, and the same cells in the `compared` columns. A column that is
    `taken` has another role, and one with fewer labels than half its rows is of groups.
    """
    for column in table.others(taken):
        if not is_own_number(table.header[column]):
            continue
        names, codes = table.coded(column)
        if not len(table) / 2 <= len(names) < len(table):
            continue
        rows = np.flatnonzero((np.bincount(codes)[codes] > 1) & (table.cells[column] != ""))
        cells = np.column_stack([table.coded(each)[1][rows] for each in (column, *compared)])
        _, firsts = np.unique(cells, return_index=True, axis=0)
        yield column, np.delete(rows, firsts)
