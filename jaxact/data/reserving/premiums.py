"""Reading premiums and expected loss ratios by origin."""

import re
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from jaxact.data.reserving import columns, layouts
from jaxact.data.reserving.columns import PREMIUMS
from jaxact.data.reserving.segments import By, names_of
from jaxact.data.tables.coding import grouped
from jaxact.data.tables.source import Columns, ReadOptions, Where, read_table
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import is_total, quoted, simplify
from jaxact.errors import InputError

BySegmentAndOrigin = dict[str, dict[str, float]]
_LOSS_RATIO = re.compile(r"\b(loss ?ratio|[ie]*u?lr|a ?priori|skadeprocent|schadenquote)\b")


def _by_origin(table: Table, segments: list[int], column: int, role: str) -> BySegmentAndOrigin:
    """A column that has one value for each origin of a segment, however many its rows."""
    origin = layouts.origin_column(table)
    table = table.filled_down([origin])
    table = table.without(table.parse(origin, is_total, bool), "totals")
    table.take({"origin": origin, role: column})
    table = table.without_sign([column])
    origins, values = table.parse(origin, str), table.numbers([column])[:, 0] / (table.per or 1)
    result: BySegmentAndOrigin = {}
    for name, rows in grouped(*table.segment_codes(segments)).items():
        own = result.setdefault(name, {})
        for row, label, value in zip(rows, origins[rows], values[rows].tolist(), strict=True):
            # An origin with only blanks is left out, and so fails in its own segment alone.
            if not np.isnan(value) and own.setdefault(label, value) != value:
                raise table.error(row, f"the {role} of origin {label} differs from an earlier row")
    return result


def premiums_in(table: Table, by: By = None, with_total: bool = False) -> BySegmentAndOrigin:
    table = table.without_total()
    segments = [table.column(name) for name in names_of(by)]
    premium = columns.premium_column(table, [layouts.origin_column(table), *segments])
    if premium is None:
        raise table.lacks("premium")
    result = _by_origin(table, segments, premium, "premium")
    if with_total:
        total = np.sum([value for premiums in result.values() for value in premiums.values()])
        table.record.add_total("the premiums", total)
    return result


def loss_ratios_in(table: Table, by: By, heading: str | None) -> BySegmentAndOrigin:
    """From the column with that heading, or else from the one that is headed as a loss ratio."""
    table = table.without_total()
    segments = [table.column(name) for name in names_of(by)]
    others = table.others([layouts.origin_column(table), *segments])
    found = [c for c in others if _LOSS_RATIO.search(simplify(table.header[c]))] or others
    if heading is None and len(found) != 1:
        raise InputError(
            f"{table.source}: cannot tell which column holds the loss ratio among "
            f"{quoted(table.header, 30)}; head it 'loss ratio'"
        )
    column = found[0] if heading is None else table.column(heading)
    ratios = _by_origin(table, segments, column, "loss ratio")
    if "%" in table.header[column] and table.without_sign([column]).per is None:
        return {name: {key: r / 100 for key, r in own.items()} for name, own in ratios.items()}
    return ratios


@overload
def read_premiums(source: Any, *, by: None = ..., **options: Any) -> dict[str, float]: ...


@overload
def read_premiums(
    source: Any, *, by: str | Sequence[str], **options: Any
) -> BySegmentAndOrigin: ...


def read_premiums(  # type: ignore[misc]
    source: Any,
    *,
    by: By = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
) -> dict[str, float] | BySegmentAndOrigin:
    """Read premiums by origin; with `by`, a dict of them by segment.

    The table has the columns origin and premium, and may be that of the triangle. The options are
    those of `read_triangle`.

    >>> len(read_premiums("three-lines", by="line")["motor"])
    10
    """
    table = read_table(source, PREMIUMS, ReadOptions(columns, where, decimal, sheet))
    found = premiums_in(table, by)
    return found if by else found[""]
