"""From a path, a DataFrame or an example to a `Table`, with the options that all readers share."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxact import frames
from jaxact.data import examples, files
from jaxact.data.tables import (
    numbers,
    parquet_folder,
    stacked,
    text,
    unit_row,
    vocabulary,
    workbook,
)
from jaxact.data.tables.record import FRAME, Record
from jaxact.data.tables.sheet import COMMENTED_OUT, Row, Sheet
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import identity, label, quoted, squeezed
from jaxact.errors import DataWarning, InputError, listed, require_choice, warn

_HEADER_WITHIN = 60
Columns = Mapping[str, str] | None
Where = Mapping[str, Any] | None


class Kind(NamedTuple):
    """What one reader looks for in a file.

    Attributes:
        roles: those that `--map` may give a column.
        is_header: whether a row's cells are the header. What stands above it is the title.
        expected: the header in words, for the error when there is none.
        ragged: whether a row may stop short, as the rows of a triangle do.
        stacked: whether titled tables may stand one below another. `where` then chooses one.
        unheaded: whether a file of numbers alone is a table, whose columns are named 1, 2 and on.
        last_of_titles: whether `is_header` passes a title too, so that the last such row counts.
        rewrite: turns a text of a special format into a delimited one, and leaves any other.
        reshape: likewise for a table, given the cells of the row above its header.
    """

    roles: tuple[str, ...]
    is_header: Callable[[list[str]], bool]
    expected: str
    ragged: bool = False
    stacked: bool = False
    unheaded: bool = False
    last_of_titles: bool = False
    rewrite: Callable[[str, str], str] = lambda _, content: content
    reshape: Callable[[Table, list[str]], Table] = lambda table, _: table


@dataclasses.dataclass
class ReadOptions:
    """The options of one call. Each applies to those of its files that it can, and must to one."""

    columns: Columns = None
    where: Where = None
    decimal: str | None = None
    sheet: str | None = None
    _met: set[tuple[str, str]] = dataclasses.field(default_factory=set)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, numbers.MARKS)
        for name, given in (("columns", self.columns), ("where", self.where)):
            if given is not None and not isinstance(given, Mapping):
                raise InputError(f"{name} must be a dict, not {given!r}")

    def require_met(self, tables: Sequence[Table], roles: Sequence[str]) -> None:
        """Refuse an option that no file had a use for."""
        for role, heading in (self.columns or {}).items():
            if ("map", role) not in self._met:
                require_choice("role", _role_named(role, roles) or role, roles)
                tables[0].column(heading)
                raise InputError(f"{tables[0].source}: it can have no column of the role {role!r}")
        for heading in self.where or {}:
            if ("where", heading) not in self._met:
                tables[0].column(heading)
        if self.sheet is not None and ("sheet", "") not in self._met:
            raise InputError(f"{tables[0].source}: it is no workbook, so --sheet does not apply")


def _role_named(name: str, roles: Sequence[str]) -> str | None:
    """The role that a user means: "accident date" is the origin."""
    fits = {role: vocabulary.fit_of(name, role) for role in roles}
    known = [(fit, role) for role, fit in fits.items() if fit is not None]
    return min(known)[1] if known else None


class _Found(NamedTuple):
    """Where the header is. Its number is one short of the first row if the table has none."""

    number: int
    header: list[Any]
    above: list[list[str]]
    fits_next_row: bool


def _as_mapped(cells: list[str], kind: Kind, options: ReadOptions) -> list[str]:
    """The cells with its role's name for each heading that the user has mapped."""
    roles = {
        squeezed(heading): _role_named(role, kind.roles) or role
        for role, heading in (options.columns or {}).items()
    }
    return [roles.get(squeezed(cell), cell) if cell else cell for cell in cells] if roles else cells


def _is_title(cells: list[str], following: list[str]) -> bool:
    """Whether words stand above a row with no digit, which is then no row of data."""
    if unit_row.are_units(following) or any(map(numbers.is_missing, following)):
        return False
    has_no_value = not re.search(r"\d|#", "".join(following)) and any(len(c) > 3 for c in following)
    return has_no_value and sum(map(bool, cells)) <= sum(map(bool, following))


def _find_header(head: list[Row], kind: Kind, options: ReadOptions) -> _Found | None:
    filled = [(number, cells) for number, cells in head if any(cell != "" for cell in cells)]
    labels = [list(map(label, cells)) for _, cells in filled]
    if kind.unheaded and labels and all(numbers.is_number(cell) for cell in labels[0] if cell):
        return _Found(filled[0][0] - 1, [str(n + 1) for n in range(len(labels[0]))], [], False)
    for position, (number, cells) in enumerate(filled):
        if kind.is_header(_as_mapped(labels[position], kind, options)):
            following = labels[position + 1 : position + 2]
            if kind.last_of_titles and any(_is_title(labels[position], row) for row in following):
                continue
            fits = any(len(row) == len(cells) for row in following)
            return _Found(number, cells, labels[:position], fits)
    return None


def _no_header(name: str, heads: list[list[Row]], kind: Kind, options: ReadOptions) -> InputError:
    """It lists the first of the fullest rows, which is most likely the header."""
    rows = [[label(cell) for cell in cells if cell != ""] for head in heads for _, cells in head]
    worded = [row for row in rows if not any(map(numbers.is_number, row[:1]))] or rows or [[]]
    likely = max(worded, key=len)
    for role, heading in (options.columns or {}).items():
        require_choice("role", _role_named(role, kind.roles) or role, kind.roles)
        if squeezed(heading) not in map(squeezed, likely):
            cause = f"there is no column {heading!r}; the columns are {quoted(likely, 30)}"
            return InputError(f"{name}: {cause}")
    message = f"{name}: found no header with {kind.expected}"
    if likely:
        message += f". The table begins {','.join(likely)[:300]!r}"
    lacking = [role for role in kind.roles[:3] if not vocabulary.has_role(likely, role)]
    if lacking:
        flags = " ".join(f"--map {role}=HEADING" for role in lacking)
        message += f". Name its columns, as in {flags}"
    return InputError(message)


class _Opened(NamedTuple):
    sheet: Sheet
    found: _Found
    sheet_name: str | None = None
    delimiter: str | None = None


def _open_workbook(name: str, content: bytes, kind: Kind, options: ReadOptions) -> _Opened:
    """The one sheet that has the header."""
    book = workbook.Workbook(name, content)
    options._met.add(("sheet", ""))
    heads = {
        sheet: list(enumerate(book.rows(sheet, _HEADER_WITHIN), 1))
        for sheet in book.names(options.sheet)
    }
    searched = {sheet: _find_header(head, kind, options) for sheet, head in heads.items()}
    tables = {sheet: found for sheet, found in searched.items() if found}
    if not tables:
        raise _no_header(name, list(heads.values()), kind, options)
    if len(tables) > 1:
        sheets = quoted(map(repr, tables))
        raise InputError(f"{name}: the sheets {sheets} all hold a table; choose one with --sheet")
    sheet_name, found = tables.popitem()
    sheet = book.sheet(sheet_name, found.number)
    if found.fits_next_row:
        found = found._replace(header=sheet.row(found.number - 1))  # with its merged cells
    return _Opened(sheet, found, sheet_name)


def _open_text(name: str, content: str, kind: Kind, options: ReadOptions) -> _Opened:
    """Under the delimiter whose header suits the next row, and has the most cells."""
    content = kind.rewrite(name, text.normalised(name, content))
    heads: list[list[Row]] = []
    tables: dict[str, _Found] = {}
    widest = {}
    for delimiter in text.DELIMITERS:
        if delimiter == " " and tables:
            break
        head = list(itertools.islice(text.rows(name, content, delimiter), _HEADER_WITHIN))
        if delimiter != " " or not any(len(cells) > 1 for other in heads for _, cells in other):
            heads.append(head)
        found = _find_header(head, kind, options)
        if found and delimiter == " " and len(found.header) > 1:
            is_split = any(len(cells) > 1 for number, cells in head if number > found.number)
            found = found if is_split or head[-1][0] == found.number else None  # words of a heading
        if found:
            tables[delimiter] = found
            widest[delimiter] = max(len(cells) for number, cells in head if number >= found.number)
    if not tables:
        raise _no_header(name, heads, kind, options)

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        found = tables[delimiter]
        splits_numbers = delimiter == options.decimal and not found.fits_next_row
        splits_numbers |= delimiter == "," and len(found.header) == 1 < widest[delimiter]
        return not splits_numbers, found.fits_next_row and len(found.header) > 1, len(found.header)

    delimiter = max(tables, key=merit)
    return _Opened(text.sheet(name, content, delimiter), tables[delimiter], delimiter=delimiter)


def _content(source: Any) -> bytes:
    """The bytes of a file or of a bundled example."""
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise InputError(
            f"expected a path, an example's name or a DataFrame, not {type(source).__name__}"
        )
    if examples.is_example(source):
        return files.read_bytes(examples.path(str(source)))
    if not Path(source).exists():
        names = ", ".join(examples.CREDITS)
        raise InputError(f"{source!s}: no such file. The bundled examples are: {names}")
    return files.read_bytes(source)


def _open_frame(name: str, frame: Any, kind: Kind, options: ReadOptions) -> _Opened:
    sheet = workbook.frame_sheet(frame)
    head = sheet.head(_HEADER_WITHIN)
    found = _find_header(head, kind._replace(unheaded=False), options)
    if found is None:
        raise _no_header(name, [head], kind, options)
    return _Opened(sheet, found)


def _open(name: str, source: Any, kind: Kind, options: ReadOptions) -> _Opened:
    if frames.is_table(source):
        return _open_frame(name, frames.as_pandas(source), kind, options)
    if parquet_folder.is_folder(source):
        return _open_frame(name, parquet_folder.read(Path(source)), kind, options)
    content = _content(source)
    if content.startswith(frames.PARQUET) and b"\0" in content:
        return _open_frame(name, frames.from_parquet(name, content), kind, options)
    if content.startswith((workbook.ZIP, workbook.OLD_EXCEL)):
        return _open_workbook(name, content, kind, options)
    decoded = files.decode(content, name)
    del content  # a large file is held once
    return _open_text(name, decoded, kind, options)


def _require_widths(name: str, body: Sheet, width: int, ragged: bool, delimiter: Any) -> None:
    too_long = np.any([column != "" for column in body.columns[width:]], 0)
    if np.any(too_long):
        row = np.argmax(too_long)
        cause = f"{body.widths[row]} cells under a header of {width}"
        if delimiter == ",":
            cause += "; a decimal comma in a comma-separated file needs quotes"
        raise InputError(f"{name}, row {body.numbers[row]}: {cause}")
    if not ragged and (body.widths < width).any():
        row = np.argmax(body.widths < width)
        cause = f"only {body.widths[row]} cells under a header of {width}"
        raise InputError(f"{name}, row {body.numbers[row]}: {cause}")


def _table(name: str, opened: _Opened, kind: Kind, decimal: str | None) -> Table:
    sheet, found, sheet_name, delimiter = opened
    first_below = int(np.searchsorted(sheet.numbers, found.number, side="right"))
    below = sheet.keep(slice(first_below, None))
    has_header = found.number in sheet.numbers
    body, skipped = below.body(found.header if has_header else [None])
    if not len(body.numbers):
        raise InputError(f"{name}: there are no rows below the header")
    if len(skipped[COMMENTED_OUT]):
        warn(
            f"{name}, {listed('row', skipped[COMMENTED_OUT])}: left out as a comment, though it "
            "looks like data. If the # is part of a label, remove it",
            DataWarning,
        )
    units = unit_row.units_in(body) if has_header else []
    if units:
        skipped["a row of units"], body = body.numbers[:1], body.keep(slice(1, None))
    header = list(map(label, found.header))
    is_numbered = all(re.search(r"\d", heading) for heading in header) and len(header) > 1
    if is_numbered and (body.widths == len(header) + 1).all():
        header.insert(0, "")  # R writes no heading over the rows' names
    while header[-1] == "":
        header.pop()
    _require_widths(name, body, len(header), kind.ragged, delimiter)
    empty = np.full(len(body.numbers), "", object)
    cells = [*body.columns, *[empty] * len(header)][: len(header)]
    keys = body.keys[: len(header)]

    record = Record(name, sheet_name, header, len(body.numbers) + sum(map(len, skipped.values())))
    for reason, row_numbers in skipped.items():
        record.leave_out(reason, row_numbers)
    title = "\n".join((delimiter or " ").join(filter(None, row)) for row in found.above)
    table = Table(name, title, header, cells, body.numbers, record, cells, delimiter, decimal)
    by_heading = dict(itertools.zip_longest(header, units, fillvalue="")) if units else {}
    table = dataclasses.replace(table, units=by_heading, keys=keys)
    return kind.reshape(table, found.above[-1] if found.above else [])


def _with_roles(table: Table, kind: Kind, options: ReadOptions) -> Table:
    mapped: dict[str, int] = {}
    for name, heading in (options.columns or {}).items():
        role = _role_named(name, kind.roles)
        if role and table.named(str(heading)):
            column = table.column(heading)
            if column in mapped.values() or role in mapped:
                raise InputError(f"{table.source}: --map {name}={heading} clashes with another")
            mapped[role] = column
            options._met.add(("map", name))
    return table.with_roles(**mapped)


def _chosen_rows(table: Table, kind: Kind, options: ReadOptions) -> Table:
    """The rows that `where` keeps. It names a column by its heading, or by its role."""
    for name, values in (options.where or {}).items():
        role = _role_named(name, kind.roles)
        by_role = table.find(role).get(role) if role and not table.named(name) else None
        if by_role is None and not table.named(name):
            continue
        column = table.column(name) if by_role is None else by_role
        options._met.add(("where", name))
        values = list(values) if isinstance(values, list | tuple | set) else [values]
        same = vocabulary.sex_name if role == "sex" else _plain_label
        table = table.filled_down([column])
        present = table.parse(column, same)
        for value in values:
            if not (present == same(label(value))).any():
                raise InputError(
                    f"{table.source}: no row has {table.header[column]} {label(value)!r}; "
                    f"there are {quoted(table.labels(column))}"
                )
        wanted = np.any([present == same(label(value)) for value in values], 0)
        reason = f"{table.header[column]} is not {' or '.join(map(label, values))}"
        table = table.without(~wanted, reason).spending([column])
        table.record.take(f"where {name}", table.header[column])
    return table


def _plain_label(text: str) -> str:
    """So that 2020 finds 2020.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", identity(text))


def _one_of_stack(
    name: str, opened: _Opened, options: ReadOptions
) -> tuple[_Opened, ReadOptions, list[str]]:
    """The table that `where` chooses and the other options; or else the names to choose among."""
    sheet, found = opened.sheet, opened.found
    position = int(np.searchsorted(sheet.numbers, found.number))
    blocks = stacked.blocks_of(sheet, position)
    where = dict(options.where or {})
    heading = next((key for key in where if squeezed(key) == stacked.HEADING), None)
    if not blocks or heading is None or stacked.HEADING in map(squeezed, found.header):
        return opened, options, list(blocks)
    rows, block = stacked.chosen(name, sheet, blocks, where.pop(heading))
    options._met.add(("where", heading))
    above = [[line] for line in block.lines]
    found = _Found(int(rows.numbers[0]), rows.row(0), above, found.fits_next_row)
    return opened._replace(sheet=rows, found=found), dataclasses.replace(options, where=where), []


def open_one_of(source: Any, kind: Kind, options: ReadOptions, use_sheet: bool = True) -> Table:
    """One of several files. Call `options.require_met` when all are open."""
    if isinstance(source, Table):
        return source
    name = FRAME if frames.is_table(source) else str(source)
    own = options if use_sheet else dataclasses.replace(options, sheet=None)
    opened = _open(name, source, kind, own)
    opened, options, tables = (
        _one_of_stack(name, opened, options) if kind.stacked else (opened, options, [])
    )
    with stacked.advising(tables):
        table = _table(name, opened, kind, options.decimal)
        table.record.tables = tables
        return _chosen_rows(_with_roles(table, kind, options), kind, options)


def read_table(source: Any, kind: Kind, options: ReadOptions) -> Table:
    """The one file of a call."""
    table = open_one_of(source, kind, options)
    options.require_met([table], kind.roles)
    return table
