"""A segment's link ratios, tests and comparisons, as short tables."""

from typing import Any

import numpy as np

from jaxact.report.document import TextTable, number, thinned
from jaxact.studies.reserving_review import Review
from jaxact.workflows.reserving.result import Reserve

_ROWS, _LINKS, _CELLS = 25, 15, 8
_UNUSUAL = 0.05  # a p-value
_CHANGE = 0.1  # of a cell's amount


def _link_ratios(review: Review) -> TextTable:
    """A large triangle shows its first links for its latest origins."""
    table, used = review.link_ratios, review.used
    origins, links = used.shape
    columns = [*range(min(links, _LINKS)), links]
    values = table.to_numpy()

    def cell(row: int, column: int) -> str:
        if np.isnan(values[row, column]):
            return ""
        text = format(values[row, column], ".4f")
        return f"({text})" if row < origins and not used[row, column] else text

    shown = [row for row in range(len(table)) if row >= origins - _ROWS]
    rows = [[table.index[row], *(cell(row, column) for column in columns)] for row in shown]
    title = "Link ratios"
    if any(text.startswith("(") for row in rows for text in row[1:]):
        title += ", in brackets if left out"
    if links > _LINKS or origins > _ROWS:
        title += " (all are in link_ratios.csv of --out)"
    header = ["origin", *table.columns[columns]]
    return TextTable(title, header, [row for row in rows if any(row[1:])])


def _tests(review: Review) -> TextTable:
    def row(name: str, test: Any) -> list[str]:
        if np.isnan(test.p_value):
            return [name, "-", "-", "-", "too few ratios"]
        finding = "a sign of them" if test.p_value < _UNUSUAL else "no clear sign"
        extent = f"{test.lower:.3g} to {test.upper:.3g}"
        return [name, f"{test.statistic:.4g}", extent, f"{test.p_value:.3f}", finding]

    rows = [row(name, test) for name, test in review.mack_tests.iterrows()]
    return TextTable(
        "Mack's tests", ["test", "statistic", "Mack's range", "p-value", "finding"], rows
    )


def _by_origin(title: str, table: Any, form: str) -> TextTable:
    shown = [*thinned(len(table) - 1, _ROWS), len(table) - 1]
    rows = [[table.index[row], *(number(v, form) for v in table.iloc[row])] for row in shown]
    return TextTable(title, ["origin", *table.columns], rows)


def _moving_cells(result: Reserve, gradient: np.ndarray, form: str) -> TextTable:
    triangle = result.triangle
    amounts = np.diff(np.asarray(triangle.cumulative), axis=1, prepend=0.0)
    effects = _CHANGE * amounts * gradient
    order = np.argsort(-np.abs(np.nan_to_num(effects)), axis=None, stable=True)[:_CELLS]
    rows = [
        [
            triangle._cell(row, column),
            number(amounts[row, column], form),
            number(gradient[row, column], "+.3f"),
            number(effects[row, column], f"+{form}"),
        ]
        for row, column in zip(*np.unravel_index(order, effects.shape), strict=True)
        if np.isfinite(effects[row, column])
    ]
    header = ["cell", "increment", "for each unit more", f"for {_CHANGE:.0%} more"]
    return TextTable("The cells that move the reserve most", header, rows)


def exhibit_tables(result: Reserve, review: Review, form: str) -> list[TextTable]:
    tables = [_link_ratios(review), _tests(review)]
    if len(review.actual_versus_expected) > 1:
        table = review.actual_versus_expected.rename(columns={"standard_error": "s.e."})
        tables.append(_by_origin("Actual against expected on the latest diagonal", table, form))
    if review.ultimates is not None and review.ultimates.shape[1] > 1:
        tables.append(_by_origin("Ultimates by method", review.ultimates, form))
    if review.sensitivity is not None:
        tables.append(_moving_cells(result, review.sensitivity, form))
    return tables
