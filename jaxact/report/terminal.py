"""A summary as plain text."""

import textwrap
from collections.abc import Sequence

from jaxact.reading import Reading
from jaxact.report.document import Summary, TextTable

_WIDTH = 100  # characters


def _spelt_out(character: str) -> str:
    if character.isprintable():
        return character
    return " " if character.isspace() else ascii(character)[1:-1]


def printable(text: str) -> str:
    """Text that cannot drive the terminal: control characters from a user's file are spelt out."""
    return "".join(map(_spelt_out, text))


def _lines(table: TextTable) -> list[str]:
    rows = [table.header, *table.rows]
    label_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for label, *cells in rows:
        aligned = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append("  ".join([label.ljust(label_width), *aligned]))
    header, *body = lines
    return ["", table.title, header, "-" * len(header), *body]


def render(summary: Summary, read: Sequence[Reading] = ()) -> str:
    width = max(map(len, summary.facts), default=0)
    lines = [line for reading in read for line in (*str(reading).split("\n"), "")]
    lines += [summary.title, ""]
    lines += [*textwrap.wrap(summary.answer, _WIDTH), ""] if summary.answer else []
    lines += [f"{name.ljust(width)}  {value}" for name, value in summary.facts.items()]
    lines += [line for table in summary.tables for line in _lines(table)]
    return "\n".join(printable(line).rstrip() for line in lines)
