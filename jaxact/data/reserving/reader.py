"""Reading triangles, the triangles of the collective reserving model, and premiums."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from jaxact.data.reserving import columns, doubts, exchange, layouts
from jaxact.data.reserving.basis import basis_of
from jaxact.data.reserving.columns import CLAIMS, PREMIUMS, TriangleOptions
from jaxact.data.reserving.premiums import premiums_in
from jaxact.data.reserving.segments import (
    By,
    attempted,
    latest_total,
    names_of,
    read_parts,
    segment_source,
    totals_among,
    usable,
)
from jaxact.data.reserving.triangle import Claims, Triangle
from jaxact.data.tables import periods
from jaxact.data.tables.record import readings
from jaxact.data.tables.source import Columns, ReadOptions, Where, open_one_of
from jaxact.data.tables.stacked import advising
from jaxact.data.tables.table import Table
from jaxact.errors import DataWarning, InputError, about, warn
from jaxact.reading import with_reading

_COUNT_ROLES = ("counts", "payments")


def _is_column(name: Any, table: Table) -> bool:
    return isinstance(name, str) and bool(table.named(name)) and not Path(name).is_file()


def open_files(
    sources: Mapping[str, Any], column: str | None, options: ReadOptions
) -> dict[str, Table]:
    """The tables of "amount" and of any "counts", "payments" and "premium" that have a source.

    The premiums' may be a column of the first.
    """
    tables: dict[str, Table] = {}
    for role, source in sources.items():
        if role == "premium" and _is_column(source, tables["amount"]):
            own = open_one_of(sources["amount"], PREMIUMS, options)
            tables[role] = own.with_roles(premium=own.column(source))
        elif source is not None:
            kind = PREMIUMS if role == "premium" else CLAIMS
            tables[role] = open_one_of(source, kind, options, use_sheet=role == "amount")
    options.require_met(list(tables.values()), CLAIMS.roles)
    if column is not None:
        paid = tables["amount"]
        if paid.mapped.get("amount", paid.column(column)) != paid.column(column):
            raise InputError("--column and --map name different columns of amounts")
        tables["amount"] = paid.with_roles(amount=paid.column(column))
    return tables


def _require_counts(table: Table, parts: Mapping[str, Mapping[str, Any]]) -> None:
    if "counts" not in parts:
        raise InputError(
            f"{table.source}: there are no claim counts; give them with --counts, or name their "
            f"column with {table.map_advice('counts')}, or list transactions with the columns "
            "claim and report date"
        )
    for role, segments in parts.items():
        unmatched = set(segments) ^ set(parts["amount"])
        if unmatched:
            raise InputError(
                f"the triangles do not match: the segment {min(unmatched)!r} "
                f"is in only one of paid and {role}"
            )


def _ends_within_an_origin(triangle: Triangle) -> bool:
    """As where years of accidents develop by quarters, and the valuation is in September."""
    elapsed = np.asarray(triangle.elapsed)
    return len(elapsed) > 1 and elapsed[-1] + 1 < np.median(-np.diff(elapsed))


def _warn_if_complete(source: str, triangles: Sequence[Triangle]) -> None:
    is_full = [not np.isnan(np.asarray(triangle.cumulative)[:, -1]).any() for triangle in triangles]
    if all(is_full) and min(triangles[0].cumulative.shape) > 1:
        warn(
            f"{source}: every origin is fully developed, so nothing is left to reserve. "
            "Cut the square back to a date with --valuation",
            DataWarning,
        )


def _note_year_end(table: Table, triangles: Sequence[Triangle], year_end: int | None) -> None:
    """Name the financial year, or say that the origins are not of it."""
    if year_end is None or year_end == 12:
        return
    month = columns.MONTH_NAMES[year_end - 1]
    unplaced = [triangle.origins[0] for triangle in triangles if triangle.year_end is None]
    if unplaced:
        warn(
            f"{table.source}: origins such as {unplaced[0]} are read by the calendar, and so are "
            f"the years of a price index or a diagonal. For years that end in {month}, write each "
            "origin as its first day within such a year",
            DataWarning,
        )
    elif triangles and periods.are_split_years(triangles[0].origins):
        table.record.assume(f"the financial year ends in {month}", "--year-end")
    else:
        note = f"the financial year ends in {month}, and is named by the year in which it ends"
        table.record.assume(note, "--year-end")


def read_segments(
    tables: Mapping[str, Table], by: By, options: TriangleOptions, with_counts: bool = False
) -> dict[str, Any]:
    """By segment a `Triangle`, or `Claims`, or the error of one that cannot be read."""
    paid = tables["amount"]
    own_files = [role for role in _COUNT_ROLES if role in tables]
    beside = [role for role in _COUNT_ROLES if role not in tables] if with_counts else []
    with advising(paid.record.tables):
        parts = read_parts(paid, ("amount", *beside), names_of(by), options)
    for role in own_files:
        with advising(tables[role].record.tables):
            parts |= read_parts(tables[role], (role,), names_of(by), options)
    if with_counts:
        _require_counts(paid, parts)
    basis = basis_of(paid, options.basis)
    triangles: dict[str, dict[str, Triangle]] = {}

    def build(name: str, _: Any) -> Triangle | Claims:
        own = {role: segments[name] for role, segments in parts.items()}
        for part in own.values():
            if isinstance(part, InputError):
                raise part
        width = max(part.width for part in own.values())
        built = triangles[name] = {role: part.build(width) for role, part in own.items()}
        built |= {role: one._described(options.last_months, "paid") for role, one in built.items()}
        built["amount"] = built["amount"]._described(None, basis)
        if not with_counts:
            return built["amount"]
        with about(segment_source(paid.source, name)):
            return Claims(built["amount"], built["counts"], built.get("payments"))

    results = attempted(build, parts["amount"])
    latest = {name: latest_total(triangles[name]["amount"]) for name in usable(results)}
    for name in totals_among(paid.source, latest):
        part = parts["amount"][name]
        paid.record.leave_out("a segment of totals", part.table.row_numbers[part.rows])
        del results[name]
    total_of = "each origin's last value" if options.squares else "the latest diagonal"
    for name, result in results.items():
        if isinstance(result, InputError):
            warn(f"segment {name} cannot be read, and is left out. {result}", DataWarning)
            paid.record.assume(f"segment {name} is left out, as it cannot be read")
            continue
        for role in ("amount", *own_files):
            total = latest_total(triangles[name][role])
            tables[role].record.add_total(total_of, total, name)
    _note_year_end(paid, [triangles[name]["amount"] for name in usable(results)], options.year_end)
    if not options.squares:  # whose last diagonals are short, and often empty
        amounts = {
            segment_source(paid.source, name): triangles[name]["amount"] for name in usable(results)
        }
        doubts.warn_of_empty_diagonals(amounts)
        _warn_if_complete(paid.source, list(amounts.values()))
        if any(map(_ends_within_an_origin, amounts.values())):
            paid.record.assume(
                "the last origin has not run its whole period. It is reserved for all of it, with "
                "the accidents yet to happen, so give it a whole period's premium"
            )
    record = readings(table.record for table in tables.values())
    for result in usable(results).values():
        with_reading(result, record)
    return results


def read_incurred(table: Table, by: By, options: TriangleOptions) -> dict[str, Triangle]:
    """The incurred triangles that stand beside paid ones."""
    options = dataclasses.replace(options, basis="incurred")
    with about("incurred"):
        return usable(read_segments({"amount": table}, by, options))


def _read_table(
    source: Any, column: str | None, by: By, reading: ReadOptions, options: TriangleOptions
) -> dict[str, Triangle]:
    return usable(read_segments(open_files({"amount": source}, column, reading), by, options))


def _read_chainladder(
    source: Any, column: str | None, by: By, reading: ReadOptions, options: TriangleOptions
) -> dict[str, Triangle]:
    exchange.require_claims(source)
    year_end = exchange.year_end_of(source, options.year_end)
    cumulative = source.is_cumulative if options.cumulative is None else options.cumulative
    options = dataclasses.replace(options, cumulative=cumulative, year_end=year_end)
    found = _read_table(exchange.long_table(source, year_end), column, by, reading, options)
    return {k: exchange.with_financial_names(one, source, year_end) for k, one in found.items()}


@overload
def read_triangle(source: Any, *, by: None = ..., **options: Any) -> Triangle: ...


@overload
def read_triangle(
    source: Any, *, by: str | Sequence[str], **options: Any
) -> dict[str, Triangle]: ...


def read_triangle(  # type: ignore[misc]
    source: Any,
    *,
    cumulative: bool | None = None,
    column: str | None = None,
    by: By = None,
    period: str | None = None,
    valuation: Any = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
    sum: bool = False,
    year_end: int | None = None,
    ragged: bool = False,
    last_months: float | None = None,
    basis: str | None = None,
) -> Triangle | dict[str, Triangle]:
    """Read a `Triangle` from a long or wide table or from single claims; with `by`, a dict.

    Its `reading` says how the file was read.

    Args:
        source: a path, a table, a triangle of the package chainladder, or an example:
            "taylor-ashe", "vnj-motor" or "three-lines".
        cumulative: whether the values are. It is needed where neither the heading nor the values
            show it.
        column: the column of values, if there are several.
        by: the column or columns that name the segments. One that cannot be read is left out, with
            a warning.
        period: "year" (the default), "half-year", "quarter" or "month": the period to sum
            transactions over, or the development period of a triangle whose labels are plain
            numbers.
        valuation: the date after which values are left out; by default the last in the file.
        decimal: "." or ",", for a file whose numbers leave it in doubt.
        day_first: whether 03/04/2020 is in April, for a file whose dates leave it in doubt.
        sheet: the sheet to read, for a workbook with several tables.
        columns: headings by role, such as `{"origin": "SY", "development": "AWJ"}`.
        where: by heading, the value or the list of values of the rows to keep.
        sum: add up the rows of one cell, which are otherwise refused.
        year_end: the last month of the financial year, from 1 to 12. A triangle of the package
            chainladder brings its own.
        ragged: each origin ends where its values end, and not at one diagonal.
        last_months: the months that the last diagonal covers, if it is short and the labels do not
            show it: 9 for September after year-ends.
        basis: "paid" or "incurred", if the headings leave it in doubt.

    >>> read_triangle("taylor-ashe").latest[-1].item()
    344014.0
    """
    options = TriangleOptions(
        *(cumulative, period, valuation, day_first, sum, year_end, ragged),
        last_months=last_months,
        basis=basis,
    )
    reading = ReadOptions(columns, where, decimal, sheet)
    read = _read_chainladder if exchange.is_chainladder(source) else _read_table
    found = read(source, column, by, reading, options)
    return found if by else found[""]


@overload
def read_claims(paid: Any, *, by: None = ..., **options: Any) -> Claims: ...


@overload
def read_claims(paid: Any, *, by: str | Sequence[str], **options: Any) -> dict[str, Claims]: ...


def read_claims(  # type: ignore[misc]
    paid: Any,
    *,
    counts: Any = None,
    payments: Any = None,
    cumulative: bool | None = None,
    column: str | None = None,
    by: By = None,
    period: str | None = None,
    valuation: Any = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
    sum: bool = False,
    year_end: int | None = None,
    ragged: bool = False,
    last_months: float | None = None,
) -> Claims | dict[str, Claims]:
    """Read the `Claims` of the collective reserving model; with `by`, a dict of them.

    `counts` and `payments` are files of the claims reported and of the number of payments. Neither
    is needed if `paid` has a column for it, or is a list of transactions with claim numbers and
    report dates. `column` and `sheet` apply to `paid`; the other options, which `read_triangle`
    describes, to every file.
    """
    options = TriangleOptions(
        cumulative, period, valuation, day_first, sum, year_end, ragged, last_months=last_months
    )
    sources = {"amount": paid, "counts": counts, "payments": payments}
    tables = open_files(sources, column, ReadOptions(columns, where, decimal, sheet))
    found = usable(read_segments(tables, by, options, with_counts=True))
    return found if by else found[""]


def _square_premiums(table: Table, by: By) -> tuple[Table, dict[str, dict[str, float]] | None]:
    """The table with any one column of premiums set aside, and those premiums."""
    origin = layouts.origin_column(table)
    premium = columns.premium_column(table, [origin])
    if premium is None:
        return table, None
    table = table.with_roles(origin=origin, premium=premium)
    return table, premiums_in(table, by)


def read_squares(
    source: Any,
    *,
    cumulative: bool | None = None,
    column: str | None = None,
    by: By = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
    sum: bool = False,
    valuation: Any = None,
    year_end: int | None = None,
    day_first: bool | None = None,
) -> tuple[dict[str, Triangle], dict[str, dict[str, float]] | None]:
    """Read fully developed squares by name for `reserve_backtest`, and any column of premiums.

    By default the columns to the left of the origin name the squares. The options are those of
    `read_triangle`.
    """
    options = TriangleOptions(cumulative, None, valuation, day_first, sum, year_end, squares=True)
    tables = open_files({"amount": source}, column, ReadOptions(columns, where, decimal, sheet))
    table = tables["amount"]
    if by is None:
        origin = layouts.origin_column(table)
        with_roles = [*table.candidates("premium"), *table.candidates("development")]
        by = [table.header[c] for c in table.others(with_roles) if c < origin]
    table, premiums = _square_premiums(table, by)
    return usable(read_segments({"amount": table}, by, options)), premiums
