"""The triangles of every segment in a file. A segment that cannot be read spoils no other."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.reserving import columns, placement, transactions
from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.reserving.grid import lay_out
from jaxact.data.reserving.layouts import read_cells
from jaxact.data.reserving.off_grid import moved_onto_grid, warn_of_short_diagonal
from jaxact.data.reserving.placement import Placement
from jaxact.data.reserving.triangle import Triangle
from jaxact.data.reserving.twins import Twins
from jaxact.data.tables import periods
from jaxact.data.tables.coding import grouped
from jaxact.data.tables.table import Table, is_sum_of_others
from jaxact.data.tables.words import is_plain_total, is_total, label, quoted
from jaxact.errors import DataWarning, InputError, warn

By = str | Sequence[str] | None
_KINDS = {True: "cumulative", False: "incremental"}
_ADDS_UP = 1e-4  # the rounding that a segment of totals may have


class Part(NamedTuple):
    """A triangle but for its width, which the other triangles of its segment may increase."""

    width: int
    build: Callable[[int], Triangle]
    table: Table
    rows: np.ndarray


def names_of(by: By) -> list[str]:
    if by is None:
        return []
    return [by] if isinstance(by, str) else list(by)


def segment_source(source: str, segment: str) -> str:
    return f"{source}, segment {segment}" if segment else source


def attempted(job: Callable[[str, Any], Any], segments: Mapping[str, Any]) -> dict[str, Any]:
    """`job(name, segment)` for each, with the `InputError` in the place of any that has one."""
    results = {}
    for name, segment in segments.items():
        try:
            results[name] = segment if isinstance(segment, InputError) else job(name, segment)
        except InputError as error:
            results[name] = error
    if all(isinstance(result, InputError) for result in results.values()):
        raise next(iter(results.values()))
    return results


def usable(segments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: one for name, one in segments.items() if not isinstance(one, InputError)}


def _is_cumulative(layouts: list[Placement], given: bool | None) -> bool:
    """By the option, the file's words, or the look of the values."""
    cells = layouts[0].cells
    table = cells.table
    said, seems = columns.declared(cells.heading, table.title), placement.looks_cumulative(layouts)
    if said is None and columns.hints_at_increments(cells.heading):
        said, seems = (None, None) if seems else (False, seems)
    kind = next((kind for kind in (given, said, seems) if kind is not None), None)
    if kind is None:
        raise InputError(
            f"{table.source}: the values could be cumulative or incremental; "
            "say which with --cumulative or --incremental"
        )
    if given is None:
        why = "as they look" if said is None else "as the file says"
        what = cells.heading or "the values"
        table.record.assume(f"{what}: {_KINDS[kind]}, {why}", f"--{_KINDS[not kind]}")
    if (not kind) in (said, seems):
        warn(
            f"{table.source}: the values are read as {_KINDS[kind]}, "
            f"but they look {_KINDS[not kind]}",
            DataWarning,
        )
    return kind


def _valuations(
    layouts: Mapping[str, Placement], cumulative: bool, options: TriangleOptions, missing: int
) -> dict[str, int]:
    """Each segment's valuation. That of a short diagonal is put `missing` months later.

    A long table has no row for an increment of zero, so there a quiet segment runs on to the file's
    end, and the file to a `--valuation` that is later still.
    """
    own = {name: layout.last_month for name, layout in layouts.items()}
    first = next(iter(layouts.values()))
    table = first.cells.table
    common = max(own.values())
    if options.valuation is not None:
        given = placement.valuation_month(first, options)
        common = max(given, common) if given >= common - missing else given
    elif options.squares or options.ragged:
        return own
    elif first.is_dated and options.last_months is None:
        note = f"the valuation is on {periods.last_day(common - missing)}, at the latest diagonal"
        table.record.assume(note, "--valuation")
    behind = [name for name in own if own[name] + layouts[name].months <= common]
    runs_on = first.cells.is_long and not cumulative and not options.ragged
    if behind:
        subject = f"segment(s) {quoted(behind, 4)}" if behind != [""] else "the values"
        if runs_on:
            outcome = (
                "Nothing is taken to be paid since. If they were valued earlier, give --ragged"
            )
        else:
            outcome = "Their reserve is that of their own last date"
        latest = "the valuation" if options.valuation else "the latest diagonal of the others"
        warn(f"{table.source}: {subject} end before {latest}. {outcome}", DataWarning)
    return {name: common if runs_on else min(month, common) for name, month in own.items()}


def _from_grid(
    table: Table, role: str, by: list[int], options: TriangleOptions, is_own_file: bool
) -> dict[str, Any]:
    cells = read_cells(table, role, options, is_own_file)
    if cells is None:
        return {}
    cells, short = moved_onto_grid(cells)
    names, codes = cells.table.segment_codes(by)
    segments, twins = grouped(names, codes[cells.row]), Twins(cells)

    def placed(name: str, entries: np.ndarray) -> Placement:
        source = segment_source(table.source, name)
        return twins.layout(source, entries, partial(lay_out, cells, entries, source, options))

    layouts = attempted(placed, segments)
    if not options.squares and options.valuation is None:
        layouts |= placement.without_filler(usable(layouts), options.cumulative)
    cumulative = _is_cumulative(list(usable(layouts).values()), options.cumulative)
    valuations = _valuations(usable(layouts), cumulative, options, short.missing if short else 0)
    file_end = max(layout.last_month for layout in usable(layouts).values())
    if short and file_end in valuations.values():
        extent = f"the last valuation is {short.months} months after the one before it"
        warn_of_short_diagonal(table.source, extent)

    def part(name: str, layout: Placement) -> Part:
        def build(width: int) -> Triangle:
            month = valuations[name]
            anew = partial(placement.triangle_of, layout, cumulative, month, options.ragged, width)
            triangle = twins.triangle(layout, cumulative, (month, width), anew)
            return triangle._described(
                short.months if short and month == file_end else None, "paid"
            )

        return Part(layout.width, build, cells.table, cells.row[segments[name]])

    return attempted(part, layouts)


def _from_transactions(
    table: Table, when: str, roles: tuple[str, ...], by: list[int], options: TriangleOptions
) -> dict[str, dict[str, Any]]:
    accident = table.cells[table.candidates("origin")[0]][-1]
    if not periods.is_period(label(accident)):  # with a date, it is a claim of the kind "total"
        table = table.without_total()
    names, codes = table.segment_codes(by)
    found = transactions.read_transactions(table, when, codes, options)
    parts: dict[str, dict[str, Any]] = {}
    for name, rows in grouped(names, codes).items():
        for role, triangle in found.triangles(rows, roles).items():
            part = Part(len(triangle.developments), lambda _, own=triangle: own, table, rows)  # type: ignore[misc]
            parts.setdefault(role, {})[name] = part
    return parts


def read_parts(
    table: Table, roles: tuple[str, ...], by: list[str], options: TriangleOptions
) -> dict[str, dict[str, Any]]:
    """By role and segment, a `Part` or an error. Any role but the first may be absent."""
    columns_by = [table.column(name) for name in by]
    table = table.spending(columns_by)
    when = transactions.date_role(table)
    if when is None:
        parts = {
            role: _from_grid(table, role, columns_by, options, role == roles[0]) for role in roles
        }
        return {role: segments for role, segments in parts.items() if segments}
    if not table.candidates("origin"):
        raise table.lacks("origin")
    parts = _from_transactions(table, when, roles, columns_by, options)
    if roles[0] not in parts:
        raise InputError(
            f"{table.source}: counting claims needs the columns claim and report date"
            if roles[0] == "counts"
            else f"{table.source}: snapshots do not show the number of payments"
        )
    return parts


def latest_total(triangle: Triangle) -> float:
    values = np.asarray(triangle.cumulative)
    column = np.minimum(np.asarray(triangle.elapsed), values.shape[1] - 1)
    return float(values[np.arange(len(values)), column].sum())


def totals_among(source: str, latest: Mapping[str, float]) -> list[str]:
    """The segments that are totals of others. A "total loss" is one only if it adds up."""
    worded = [name for name in latest if any(map(is_total, name.split(", ")))]
    rest = {name: total for name, total in latest.items() if name not in worded}
    if not rest:
        return []
    for name in itertools.compress(rest, is_sum_of_others(np.array(list(rest.values())))):
        warn(
            f"{source}: segment {name} is the sum of the others. If it is their total, it is "
            "counted twice: choose the segments with --where",
            DataWarning,
        )

    def adds_up(name: str) -> bool:
        parts = [other for other in rest if name.startswith(other.split(", ")[0])] or rest
        return abs(latest[name] - sum(rest[other] for other in parts)) <= _ADDS_UP * abs(
            latest[name]
        )

    return [name for name in worded if any(map(is_plain_total, name.split(", "))) or adds_up(name)]
