"""Signs that rows were read rightly and still give a wrong triangle. Each draws a warning."""

import re
from collections.abc import Mapping

import numpy as np

from jaxact.data.reserving.triangle import Triangle
from jaxact.data.tables import vocabulary
from jaxact.data.tables.coding import coded
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import label, quoted, simplify
from jaxact.errors import DataWarning, warn

_SAMPLE = 20_000  # rows, by which a large file is judged
_MOST_KINDS = 30  # a column with more labels does not say what kind its rows are
_CURRENCY = re.compile(r"\b(currency|ccy|valuta|wahrung|devise|moneda)\b")
_NOT_PAID = re.compile(r"res|rsv|void\w*|cancel\w*|revers\w*|storn\w*|annul\w*|makuler\w*")
_RECEIVED = re.compile(r"(recover|salvage|subrogation|regress|refund)\w*")
_SIDES = ({"d", "c"}, {"dr", "cr"}, {"debit", "credit"}, {"s", "h"}, {"soll", "haben"}, {"d", "k"})
_LEAST_REPEATS, _LEAST_SHARE_OF_REPEATS = 3, 0.01
_UNLIKELY = 0.005


def _warn_of_labels(table: Table, column: int) -> None:
    warn(
        f"{table.source}: rows whose {table.header[column]} is {quoted(table.labels(column), 5)} "
        "are added up. Choose among them with --where, or split them with --by",
        DataWarning,
    )


def warn_of_currencies(table: Table, others: list[int]) -> None:
    for column in others:
        if _CURRENCY.search(simplify(table.header[column])) and len(table.labels(column)) > 1:
            _warn_of_labels(table, column)


def warn_of_kinds(table: Table, others: list[int], amounts: np.ndarray) -> None:
    """Before rows are added up: of reserves or void rows, or of receipts that have no minus."""
    for column in others:
        if len(set(table.cells[column][:_SAMPLE])) > _MOST_KINDS:
            continue
        kinds = set(map(simplify, table.labels(column)[:_SAMPLE]))
        not_paid = [
            _NOT_PAID.fullmatch(kind) or vocabulary.meaning_of(kind) == "reserve" for kind in kinds
        ]
        has_receipts = kinds in _SIDES or any(map(_RECEIVED.match, kinds))
        if len(kinds) > 1 and (any(not_paid) or (has_receipts and not (amounts < 0).any())):
            _warn_of_labels(table, column)


def warn_of_repeats(
    table: Table, claim: int, accident: np.ndarray, paid: np.ndarray, amounts: np.ndarray
) -> None:
    """Extracts that overlap list payments twice. A large file is judged by some accident dates."""
    stride = 1 + len(table) // _SAMPLE
    rows = np.flatnonzero((accident.view(np.int64) % stride == 0) & (amounts != 0))
    _, claims = coded(table.cells[claim][rows])
    keys = np.column_stack([claims, paid[rows].view(np.int64), amounts[rows]])
    order = np.lexsort(keys.T)
    repeats = rows[order[1:][(keys[order[1:]] == keys[order[:-1]]).all(1)]]
    if len(repeats) >= max(_LEAST_REPEATS, _LEAST_SHARE_OF_REPEATS * len(rows)):
        warn(
            f"{table.source}: {len(repeats) / len(rows):.0%} of the payments repeat another's "
            f"claim, date and amount, as row {table.row_numbers[repeats.min()]} does. All are "
            "counted; if extracts overlap, remove the repeats",
            DataWarning,
        )


def _empty_diagonals(triangle: Triangle) -> str | None:
    """In words, the suspect calendar periods with no payment, if there are any.

    They are suspect if the shares of zeros in the rest of each column make them unlikely.
    """
    steps = np.diff(np.asarray(triangle.cumulative), prepend=0.0)
    is_known = ~np.isnan(steps) & np.nan_to_num(steps).any(1, keepdims=True)
    rows, columns = np.nonzero(is_known)
    periods_ago = np.asarray(triangle.elapsed)[rows] - columns
    if not len(rows) or periods_ago.min() < 0:
        return None
    is_zero = steps[is_known] == 0
    is_empty = np.bincount(periods_ago, ~is_zero) == 0
    if not is_empty.any():
        return None
    inside = is_empty[periods_ago]
    zeros, cells = (np.bincount(columns, part & ~inside) for part in (is_zero, True))
    log_chance = np.log((zeros + 0.5) / (cells + 1))[columns]
    run = np.cumsum(~is_empty)[periods_ago]  # neighbouring empty periods share a number
    is_suspect = inside & (np.bincount(run, log_chance * inside) < np.log(_UNLIKELY))[run]
    if not is_suspect.any():
        return None
    first = np.argmax(is_suspect)
    return (
        f"{len(set(periods_ago[is_suspect]))} whole calendar period(s), from that of origin "
        f"{label(triangle.origins[rows[first]])}, development "
        f"{triangle.developments[columns[first]]}"
    )


def warn_of_empty_diagonals(by_source: Mapping[str, Triangle]) -> None:
    """Once for all segments. A ledger that begins later than its accidents has such diagonals."""
    found = [(source, _empty_diagonals(triangle)) for source, triangle in by_source.items()]
    found = [(source, periods) for source, periods in found if periods]
    if found:
        source, periods = found[0]
        more = f"; likewise in {len(found) - 1} more segment(s)" * (len(found) > 1)
        warn(
            f"{source}: nothing is paid in {periods}{more}. If the file lacks those payments, the "
            "reserve is wrong: add them, or leave out the origins that they belong to",
            DataWarning,
        )
