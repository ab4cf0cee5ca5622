"""Reading a yield curve, a price index and a correlation matrix."""

import re
from typing import Any

import numpy as np

from jaxact.data.reserving.diagonals import name_of_month, spans_of
from jaxact.data.tables.source import Kind, ReadOptions, read_table
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import quoted, simplify
from jaxact.errors import InputError

_TERM = r"terms?|maturit\w*|tenor|duration|years?|months?|time|t|loptid|laufzeit"
_RATE = r"\w*rates?|spot|yields?|zero|interest|\w*ranta|\w*zins\w*|taux"
_PERIOD = r"years?|period|calendar|date|quarter|month|ar|jahr|annee"
_INDEX = r"index|indeks|indice|cpi|kpi|hicp|level"
_INFLATION = r"inflation|rates?|change|growth"
_NOT_SPOT = re.compile(r"\b(forward|fwd|par|discount factors?|continuous\w*)\b")
_PER_CENT = re.compile(r"%|\b(per ?cent|pct|procent|prozent)\b", re.IGNORECASE)
_TERM_LABEL = re.compile(r"(\d+(?:[.,]\d+)?) ?(y|yrs?|years?|m|mos?|months?)?", re.IGNORECASE)
_HIGHEST_SPOT, _HIGHEST_INFLATION = 0.3, 1.0  # above which a rate with no % is taken for a slip


def _has_two(cells: list[str]) -> bool:
    """Not a row of another delimiter that is split at its decimal commas."""
    return sum(map(bool, cells)) > 1 and not any(";" in cell or "\t" in cell for cell in cells)


def _has_headings(cells: list[str]) -> bool:
    return _has_two(cells) and not any(cell[:1].isdigit() for cell in cells)


_CURVE = Kind(
    ("term", "rate"), _has_headings, "a term and a rate", unheaded=True, last_of_titles=True
)
_PRICES = Kind(("period", "index"), _has_headings, "a period and an index", unheaded=True)
_MATRIX = Kind((), _has_two, "the names of the segments", ragged=True)


def _two_columns(table: Table, first: str, second: str, wanted: str) -> tuple[int, int]:
    """By their headings, or else in that order if the table has no others."""

    def headed(pattern: str, columns: list[int]) -> list[int]:
        return [c for c in columns if re.search(rf"\b({pattern})\b", simplify(table.header[c]))]

    columns = table.others([])
    values = headed(second, columns)
    keys = headed(first, [column for column in columns if column not in values])
    if len(keys) == len(values) == 1:
        return keys[0], values[0]
    if len(columns) != 2:
        raise InputError(
            f"{table.source}: cannot tell which columns hold {wanted} among "
            f"{quoted(table.header, 30)}; keep only those two"
        )
    is_reversed = values == columns[:1] or keys == columns[1:]
    return (columns[1], columns[0]) if is_reversed else (columns[0], columns[1])


def _values(table: Table, column: int) -> tuple[np.ndarray, bool]:
    """A column with no gap, as shares if it says that it is in per cent; and whether it does."""
    table = table.without_sign([column])
    per = table.per or (100 if _PER_CENT.search(table.described(table.header[column])) else None)
    values = table.numbers([column])[:, 0]
    table.refuse(np.isnan(values), f"there is no value under {table.header[column]!r}")
    return values / (per or 1), per is not None


def _require_shares(table: Table, column: int, rates: np.ndarray, highest: float) -> None:
    cause = f"the rate is {highest:.0%} or more. If it is in per cent, put % in its heading"
    table.refuse(np.abs(rates) >= highest, f"{cause}, {table.header[column]!r}")


def _require_distinct(table: Table, keys: list[Any], what: str) -> None:
    table.refuse(np.array([key in keys[:row] for row, key in enumerate(keys)]), f"{what} repeats")


def read_yield_curve(source: Any) -> dict[float, float]:
    """Effective yearly spot rates by their term in years."""
    table = read_table(source, _CURVE, ReadOptions())
    term, rate = _two_columns(table, _TERM, _RATE, "the term and the spot rate")
    if _NOT_SPOT.search(simplify(table.header[rate])):
        raise InputError(
            f"{table.source}: a yield curve holds effective yearly spot rates, "
            f"and not {table.header[rate]!r}"
        )
    table.take({"term": term, "rate": rate})
    in_months = "month" in simplify(table.described(table.header[term]))

    def years(text: str) -> float:
        match = _TERM_LABEL.fullmatch(text)
        if not match:
            raise ValueError(f"{text!r} is not a term such as 5, 5Y or 6M")
        are_months = match[2].lower().startswith("m") if match[2] else in_months
        return float(match[1].replace(",", ".")) / (12 if are_months else 1)

    terms = table.parse(term, years, float)
    table.refuse(terms > 200, "the term is over 200 years; give years from the valuation")
    _require_distinct(table, terms.tolist(), "the term")
    rates, is_marked = _values(table, rate)
    if not is_marked:
        _require_shares(table, rate, rates, _HIGHEST_SPOT)
    unit = "months" if in_months else "years"
    table.record.assume(f"effective yearly spot rates, for terms in {unit}")
    return dict(zip(terms.tolist(), rates.tolist(), strict=True))


def read_price_index(source: Any) -> dict[str, float]:
    """A price index by calendar period. Each period's rate of inflation is chained to one."""
    table = read_table(source, _PRICES, ReadOptions())
    period, column = _two_columns(table, _PERIOD, f"{_INDEX}|{_INFLATION}", "the period and index")
    labels = table.parse(period, str).tolist()
    _require_distinct(table, labels, "the period")
    values, is_marked = _values(table, column)
    words = simplify(table.header[column])
    says_index = bool(re.search(rf"\b({_INDEX})\b", words))
    are_rates = is_marked or (not says_index and np.abs(np.median(values)) < _HIGHEST_INFLATION / 2)
    table.take({"period": period, "inflation" if are_rates else "index": column})
    if not are_rates:
        table.refuse(values <= 0, "a price index must be positive. For rates, put % in the heading")
        return dict(zip(labels, values.tolist(), strict=True))
    if not is_marked:
        _require_shares(table, column, values, _HIGHEST_INFLATION)
    table.record.assume("each rate is the rise in prices since the period before", "give an index")
    order = spans_of(tuple(labels), 1).starts.argsort()
    labels = np.array(labels)[order].tolist()
    return _base_period(labels) | dict(zip(labels, np.cumprod(1 + values[order]), strict=True))


def _base_period(labels: list[str]) -> dict[str, float]:
    """The period before the first, at a level of 1, if it can be named as the others are."""
    spans = spans_of(tuple(labels), 1)
    start = int(spans.starts[0]) - spans.months
    name = name_of_month(start, spans.months, spans)
    try:
        longer = spans_of((name, *labels), 1)
    except InputError:
        return {}
    return {name: 1.0} if longer.starts.tolist() == [start, *spans.starts] else {}


def read_correlation(source: Any) -> dict[str, dict[str, float]]:
    """A matrix whose rows and columns are headed by names. One half of it may be empty."""
    table = read_table(source, _MATRIX, ReadOptions())
    has_row_names = len(table.header) != len(table)
    columns = list(range(has_row_names, len(table.header)))
    names = [table.header[column] for column in columns]
    rows = table.parse(0, str).tolist() if has_row_names else names
    if sorted(rows) != sorted(names) or len(set(names)) < len(names):
        raise InputError(
            f"{table.source}: a correlation matrix has the same names down and across, each once; "
            f"these are {quoted(rows)} and {quoted(names)}"
        )
    table.record.take("correlation", *filter(None, table.header))
    signless = table.without_sign(columns)
    values = signless.numbers(columns)[list(map(rows.index, names))] / (signless.per or 1)
    values = np.where(np.isnan(values), values.T, values)
    return {
        name: dict(zip(names, row, strict=True)) for name, row in zip(names, values, strict=True)
    }
