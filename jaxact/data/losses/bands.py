"""Claims that are grouped in bands of size, with a row for each band."""

import numpy as np

from jaxact.data.tables.table import Table
from jaxact.errors import InputError, about
from jaxact.models.losses.samples import Losses

_NO_END = ("", "-", "+", "inf", "infinity", "∞", "more", "over", "and over", "or more", "unlimited")


def read_bands(
    table: Table, upper: int, lower: str, weights: str | None, truncation: float | str | None
) -> Losses:
    """From the column of the bands' `upper` ends, and those of their lower ends and counts."""
    if weights is None or isinstance(truncation, str):
        raise InputError(
            "bands need their counts as the weights, and take one number as their truncation"
        )
    columns = {"lower": table.column(lower), "weights": table.column(weights)}
    table.take(columns)
    starts = table.numbers([columns["lower"]])[:, 0]
    counts = table.numbers([columns["weights"]], dash_is_zero=True)[:, 0]
    is_open = table.parse(upper, lambda text: text.casefold() in _NO_END, bool)
    ends = np.full(len(table), np.inf)
    if not is_open.all():
        ends[~is_open] = table.keep(~is_open).numbers([upper])[:, 0]
    table.refuse(np.isnan(starts + counts + ends), "a band needs its lower end and its count")
    table.refuse(counts < 0, "the count is negative")
    table.refuse(~((starts >= 0) & (starts < ends)), "the lower end must be from 0 to the upper")
    table.record.assume("a band holds the claims above its lower end, up to and with its upper")
    table.record.add_total("the claims", counts.sum(), table.row_numbers[0])
    with about(table.source):
        return Losses.grouped(starts, ends, counts, truncation=truncation)
