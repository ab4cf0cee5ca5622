"""Tables that stand one below another in a sheet, each under a title and a header of its own."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.tables.sheet import Sheet
from jaxact.data.tables.words import identity, label, quoted
from jaxact.errors import InputError

HEADING = "table"  # by which `where` chooses one
_SAME_HEADINGS = 3  # after the first, that make a row a header


class Block(NamedTuple):
    """One table: the lines of its title, and the positions of its first line and its header."""

    lines: list[str]
    top: int
    header: int


def _line(row: list[Any]) -> str | None:
    """The words of a row that has nothing else; "" for a blank row."""
    filled = [label(cell) for cell in row if cell != ""]
    is_prose = len(filled) == 1 and re.search(r"[^\W\d]{3}", filled[0])
    return "".join(filled) if is_prose or not filled else None


def _is_header(row: list[Any], header: list[Any]) -> bool:
    later = slice(1, 1 + _SAME_HEADINGS)
    if not row or _line(row[:1]) is None or sum(cell != "" for cell in row) < 3:
        return False
    return row[0] == header[0] != "" or row[later] == header[later]


def _block_at(sheet: Sheet, header: int) -> Block:
    """Its title is the nearest run of lines above the header."""
    lines: list[str] = []
    top = header
    for position in reversed(range(header)):
        line = _line(sheet.row(position))
        if line is None or (lines and not line):
            break
        if line:
            lines, top = [line, *lines], position
    return Block(lines, top, header)


def blocks_of(sheet: Sheet, header: int) -> dict[str, Block]:
    """By name, from the header at this position on. None, unless some differ in their titles.

    A name is the last line of the title that no other table has, or else the header's first cell.
    """
    first = sheet.row(header)
    if len(first) < 3 or sheet.keys:  # a large text is one table
        return {}
    is_like = (sheet.columns[0] == first[0]) | (sheet.columns[2] == first[2])
    later = [
        p
        for p in np.flatnonzero(is_like).tolist()
        if p > header and _is_header(sheet.row(p), first)
    ]
    blocks = [_block_at(sheet, position) for position in (header, *later)]
    blocks = [one._replace(lines=[label(sheet.row(one.header)[0]), *one.lines]) for one in blocks]
    if all(set(block.lines) <= set(blocks[0].lines) for block in blocks):
        return {}  # pages of one table
    counts = Counter(line for block in blocks for line in set(block.lines))
    named = {}
    for number, block in enumerate(blocks, 1):
        own = [line for line in block.lines if line and counts[line] == 1]
        named[own[-1] if own else str(number)] = block
    return named


def chosen(source: str, sheet: Sheet, blocks: dict[str, Block], wanted: Any) -> tuple[Sheet, Block]:
    """The rows of the table with a line of its title, or its number, `wanted`."""
    values = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
    every = list(blocks.values())
    places = [
        place
        for place, block in enumerate(every)
        if identity(values[0]) in map(identity, [*block.lines, place + 1])
    ]
    if len(values) != 1 or len(places) != 1:
        raise InputError(f"{source}: choose one of the tables {quoted(map(repr, blocks))}")
    (place,) = places
    end = every[place + 1].top if place + 1 < len(every) else None
    return sheet.keep(slice(every[place].header, end)), every[place]


@contextlib.contextmanager
def advising(names: Sequence[str]) -> Iterator[None]:
    """Add the choice of a table to an error."""
    try:
        yield
    except InputError as error:
        if not names:
            raise
        raise InputError(
            f"{error}. The file holds the tables {quoted(map(repr, names))}: choose one, as with "
            f'--where "{HEADING}={names[0]}"'
        ) from None
