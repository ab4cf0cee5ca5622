"""Long and wide tables of triangles, each brought to one list of cells."""

import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxact.data.reserving import columns, doubts
from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.tables import numbers, periods, vocabulary
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import is_sheet_error, is_total, label, quoted, simplify
from jaxact.errors import InputError

VALUE, EMPTY, DASH, UNKNOWN, ERROR = range(5)  # what a cell holds
PLAIN = -1  # the length in months of a period that is labelled by a plain number

_PRIOR = re.compile(
    r"\b(prior|earlier|older|before|previous|pre|tidigare|tidligere|aldre|fore|fruher\w*|vorjahre?"
    r"|alter|anterieur\w*|anteriores)\b|^pre ?\d"
)
_FACTORS = re.compile(
    r"\b(averages?|avg|weighted|wtd|selected|selections?|\w*fa[ck]tor\w*|[lc]dfs?|link|ratios?|mean"
    r"|median|tail|ata|age to age|to ult\w*|simple|geometric|volume|medel\w*|viktat|vald\w*|valgt"
    r"|gewichtet\w*|mittel\w*|gewahlt\w*|moyenne|cadence|coefficients?)\b"
)
_OWN_PERIOD = ("n", "current year", "same year", "samma ar", "samme ar", "end of accident year")
_FACTOR_RANGE = (0.5, 50.0)
_QUARTER = re.compile(r"(\d{4})[-/.]?0([1-4])")
_UNITS = {"half-year": r"half year", "quarter": r"quarter|qtr|kvartal|quartal", "month": r"month"}
_LATER = re.compile(r"(\w+) years? later")  # as annual reports name the developments
_NUMERALS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")


class Axis(NamedTuple):
    """For each cell its label, and the label's `periods.Period`."""

    labels: np.ndarray
    position: np.ndarray
    months: np.ndarray

    def at(self, entries: np.ndarray) -> "Axis":
        return Axis(*(part[entries] for part in self))


@dataclasses.dataclass(frozen=True)
class TriangleCells:
    """Parallel arrays with an entry per cell.

    Attributes:
        content: `VALUE`, or why the value is NaN.
        heading: that of the values in a long table, and "" in a wide one.
        day_first: how the file writes its dates.
        period: the length of a development period, if its heading names it.
    """

    table: Table
    origin: Axis
    development: Axis
    value: np.ndarray
    content: np.ndarray
    row: np.ndarray
    heading: str
    day_first: bool
    period: str | None = None

    @property
    def is_long(self) -> bool:
        return bool(self.heading)

    def place(self, entry: int) -> str:
        return f"origin {self.origin.labels[entry]}, development {self.development.labels[entry]}"


def _axis(labels: np.ndarray, distinct: list[str], parse: Callable, *how: bool | int) -> Axis:
    """`parse` maps a function over the labels."""
    read = periods.period_reader(distinct, *how)  # type: ignore[arg-type]

    def place(text: str) -> tuple[int, int]:
        position, months = read(text)
        return position, PLAIN if months is None else months

    return Axis(labels, *parse(place).T)


def _unit_in(heading: str) -> str | None:
    """The period shorter than a year that a heading names."""
    words = simplify(heading)
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, words)), None)


def _column_axis(table: Table, column: int, day_first: bool, year_end: int) -> Axis:
    quarters = [_QUARTER.fullmatch(text) for text in table.labels(column)]
    are_quarters = _unit_in(table.header[column]) == "quarter" and all(quarters)
    if are_quarters:
        table.record.assume(f"{table.labels(column)[0]} is a quarter, as its heading says")

    def parse(place: Callable) -> np.ndarray:
        if are_quarters:
            return table.parse(column, lambda text: place(_QUARTER.sub(r"\1Q\2", text)), int)
        return table.parse(column, place, int)

    return _axis(table.parse(column, str), table.labels(column), parse, day_first, year_end)


def _heading_axis(headings: list[str], day_first: bool, year_end: int) -> Axis:
    def parse(place: Callable) -> np.ndarray:
        return np.array(list(map(place, headings)))

    return _axis(np.array(headings, object), headings, parse, day_first, year_end)


def _as_period(heading: str) -> str:
    """A wide table's heading, with N+2, 2+ and 13-24 as plain numbers."""
    words = simplify(heading)
    if re.sub(r"^at |the ", "", words) in _OWN_PERIOD:
        return "0"
    later = _LATER.fullmatch(words)
    if later:
        return str(_NUMERALS.index(later[1])) if later[1] in _NUMERALS else later[1]
    span = re.fullmatch(r"\d{1,3} ?[-–] ?(\d{1,3})", heading)
    onwards = re.fullmatch(r"(\d{1,3}) ?(\+|& ?\+|(and|&|och|og|und) \w+)", heading)
    match = span or onwards or re.fullmatch(r"[Nn] ?\+ ?(\d+)", heading)
    return match[1] if match else heading


def _across(table: Table) -> list[int]:
    """The columns that a period heads. "Reserve 2023" is none."""
    return [
        column
        for column in table.others([])
        if periods.is_period(_as_period(table.header[column]))
        and vocabulary.meaning_of(table.header[column]) not in ("reserve", "premium", "exposure")
    ]


def origin_column(table: Table) -> int:
    """Unheaded origins stand just before the developments of a wide table."""
    found = table.find("origin").get("origin")
    if found is not None:
        return found
    across = _across(table)
    lags = table.candidates("development")
    if across and lags:
        advice = table.map_advice("development", lags[0])
        raise table.lacks("origin", f", or if the origins run across, give {advice}")
    if not across or across[0] == 0:
        raise table.lacks("origin")
    return across[0] - 1


def _developments_down(table: Table) -> int | None:
    """The column of developments, if the origins run across.

    They do if the user has named that column, or if plain lags stand beside years or dates.
    """
    across, named = _across(table), table.candidates("development")
    before = across[0] - 1 if across else -1
    if before >= 0 and any(_LATER.fullmatch(simplify(text)) for text in table.labels(before)):
        return before
    if table.candidates("origin") or not across or len(named) > 1:
        return None
    if "development" in table.mapped:
        return named[0]
    column = named[0] if named else before
    if column < 0 or len(across) < 2:
        return None
    lags = list(filter(periods.is_period, table.labels(column)))
    origins = [_as_period(table.header[each]) for each in across]
    if not lags or not all(map(periods.is_plain, lags)) or any(map(periods.is_plain, origins)):
        return None
    table.record.assume("the origins run across, and the developments down", "--map origin=HEADING")
    return column


def _holds_factors(table: Table, row: int, across: list[int]) -> bool:
    texts = [label(table.cells[column][row]) for column in across]
    values = [text.replace(",", ".") for text in texts if numbers.is_number(text)]
    low, high = _FACTOR_RANGE
    is_factor = [
        bool(re.fullmatch(r"\d\d?\.\d+", text)) and low < float(text) < high for text in values
    ]
    return sum(is_factor) > len(values) / 2


def _without_factors(table: Table, origin: int, across: list[int]) -> Table:
    """Less the rows of factors below a wide triangle, and whatever follows them."""
    for row, cell in enumerate(map(label, table.cells[origin])):
        words = " ".join(simplify(column[row]) for column in table.cells[: across[0]])
        is_other = not periods.may_be_origin(cell) and _holds_factors(table, row, across)
        if row and not table.spent and (_FACTORS.search(words) or is_other):
            return table.without(np.arange(len(table)) >= row, "factors below the triangle")
    is_factor = table.parse(origin, lambda text: bool(_FACTORS.search(simplify(text))), bool)
    return table.without(is_factor, "factors below the triangle")


def _is_prior(text: str) -> bool:
    span = re.fullmatch(r"(\d{4}) ?[-–] ?(\d{4})", text)
    if span:
        return int(span[2]) > int(span[1]) + 1
    return text.startswith(("<", "≤", "-1", "-2")) or bool(_PRIOR.search(simplify(text)))


def _only_origins(table: Table, keys: list[int]) -> Table:
    """Less the rows of totals and of prior years."""
    totals = np.any([table.parse(column, is_total, bool) for column in keys], 0)
    for column in table.spent:  # a pivot table's "Motor Total"
        totals |= table.parse(column, is_total, bool) & (table.cells[keys[0]] == "")
    table = table.without(totals, "totals")
    table = table.without(
        table.parse(keys[0], _is_prior, bool), "prior years, which get no reserve"
    )
    if not len(table):
        raise InputError(f"{table.source}: no row has an origin of its own")
    return table


def _content(table: Table, value_columns: list[int], values: np.ndarray) -> np.ndarray:
    tests = {EMPTY: lambda cell: cell == "", DASH: numbers.is_dash, ERROR: is_sheet_error}
    marks = [table.marked(value_columns, values, test) for test in tests.values()]
    return np.select([*marks, np.isnan(values)], [*tests, UNKNOWN], VALUE).ravel()


def _agreed_development(table: Table, origin: Axis, axes: dict[int, Axis]) -> int:
    """One of several columns, such as a calendar year and a lag. They must tell the same."""

    def lag(axis: Axis) -> np.ndarray:
        return axis.position - np.where(axis.months == PLAIN, 0, origin.position)

    chosen = max(axes, key=lambda column: axes[column].months[0] != PLAIN)
    _, first_rows, groups = np.unique(lag(axes[chosen]), return_index=True, return_inverse=True)
    for column, axis in axes.items():
        by_group = lag(axis)[first_rows]
        wrong = lag(axis) != by_group[groups]
        wrong[first_rows[1:]] |= np.diff(by_group) <= 0
        both = f"{table.header[chosen]!r} and {table.header[column]!r}"
        advice = table.map_advice("development", chosen)
        table.refuse(wrong, f"the columns {both} disagree on the development; choose with {advice}")
    return chosen


def _long_cells(
    table: Table, role: str, options: TriangleOptions, is_own_file: bool
) -> TriangleCells | None:
    origins = origin_column(table)
    candidates = [column for column in table.candidates("development") if column != origins]
    table = _only_origins(table.filled_down([origins]), [origins, *candidates])
    others = table.others([origins, *candidates])
    if role == "amount":
        values: int | None = columns.amount_column(table, others, options.cumulative)
    else:
        values = columns.count_column(table, others, role, is_own_file)
    if values is None:
        return None
    others = [column for column in others if column != values]
    doubts.warn_of_currencies(table, others if options.sum or not table.spent else [])
    if options.sum:
        table = table.for_adding_up(others, values)
        doubts.warn_of_kinds(table, others, table.numbers([values]))

    labels = [text for column in (origins, *candidates) for text in table.labels(column)]
    how = (periods.day_comes_first(labels, options.day_first, table.record), options.year_end or 12)
    origin = _column_axis(table, origins, *how)
    axes = {column: _column_axis(table, column, *how) for column in candidates}
    chosen = _agreed_development(table, origin, axes)
    table.take({"origin": origins, "development": chosen, role: values})

    def place(row: int) -> str:
        return f"origin {origin.labels[row]}, development {axes[chosen].labels[row]}"

    found = table.numbers([values], place)
    content = _content(table, [values], found)
    rows = np.arange(len(table))
    heading = table.header[values]
    period = _unit_in(table.described(table.header[chosen]))
    return TriangleCells(
        table, origin, axes[chosen], found[:, 0], content, rows, heading, how[0], period
    )


def _wide_cells(
    table: Table, role: str, options: TriangleOptions, down: int, axes: tuple[str, str]
) -> TriangleCells:
    """The column `down` labels the rows. `axes` names what runs down, and what runs across."""
    across = [column for column in _across(table) if column != down]
    if not across:
        raise table.lacks("development", ", or give each development a column")
    if role in table.mapped:
        raise InputError(
            f"{table.source}: its values stand under the {axes[1]}s "
            f"{quoted(table.header[column] for column in across)}, so --column does not apply"
        )
    table = _only_origins(_without_factors(table, down, across), [down])
    if axes[0] == "development":
        table = table.rewritten(down, _as_period)
    headings = [table.header[column] for column in across]
    if options.sum:
        table = table.for_adding_up(table.others([down, *across]), across[0])
    as_periods = list(map(_as_period, headings))
    labels = [*table.labels(down), *as_periods]
    how = (periods.day_comes_first(labels, options.day_first, table.record), options.year_end or 12)
    by_row = _column_axis(table, down, *how)
    by_column = _heading_axis(as_periods, *how)._replace(labels=np.array(headings, object))
    table.take({axes[0]: down})
    table.record.take(role, *headings)

    found = table.numbers(across, lambda row: f"{axes[0]} {by_row.labels[row]}")
    rows, places = np.divmod(np.arange(found.size), len(across))
    by_name = {axes[0]: by_row.at(rows), axes[1]: by_column.at(places)}
    content = _content(table, across, found)
    lags = table.header[down] if axes[0] == "development" else headings[0]
    period = _unit_in(table.units.get(lags, ""))
    return TriangleCells(
        table,
        by_name["origin"],
        by_name["development"],
        found.ravel(),
        content,
        rows,
        "",
        how[0],
        period,
    )


def read_cells(
    table: Table, role: str, options: TriangleOptions, is_own_file: bool
) -> TriangleCells | None:
    """The cells of `role`. In the file of the amounts, None if no heading tells of that role."""
    table = table.without_total()
    developments = _developments_down(table)
    if developments is None and table.candidates("development"):
        return _long_cells(table, role, options, is_own_file)
    if not is_own_file:
        return None
    if developments is None:
        return _wide_cells(table, role, options, origin_column(table), ("origin", "development"))
    return _wide_cells(table, role, options, developments, ("development", "origin"))
