"""A large delimited text, parsed by columns with pandas.

Most of a parser's time goes to making a Python string of each cell. Here cells stay bytes of a
fixed width until their repeats are known, so that each distinct one becomes a string once.
"""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxact.data.tables.sheet import Row, Sheet, as_column, require_size

_NEWLINE, _QUOTE = ord("\n"), ord('"')
_WORD = 4  # bytes, by which a fixed width grows
_SPARE = 3  # bytes beyond the longest cell that was seen
_LABELS = 16_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
_WIDEST = 32  # bytes; a wider column takes less memory as strings


def _widths(content: bytes, delimiter: str) -> np.ndarray | None:
    """The cells in each line, or None if a quotation runs past the end of a line."""
    codes = np.frombuffer(content, np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    breaks = np.flatnonzero(codes == ord(delimiter))
    if b'"' in content:
        quotes = np.flatnonzero(codes == _QUOTE)
        if (np.searchsorted(quotes, ends) % 2).any():
            return None
        breaks = breaks[np.searchsorted(quotes, breaks) % 2 == 0]
    if len(breaks) and len(breaks) % len(ends) == 0:
        by_line = breaks.reshape(len(ends), -1)
        if (by_line[:, -1] < ends).all() and (by_line[1:, 0] > ends[:-1]).all():
            return np.full(len(ends), by_line.shape[1] + 1)  # as in most files, with no search
    return np.diff(np.searchsorted(breaks, ends), prepend=0) + 1


def _likely_types(head: Iterable[Row], count: int) -> dict[int, Any]:
    """For each column, a fixed width that holds its first cells with room to spare."""
    longest = np.zeros(count, int)
    for _, cells in head:
        lengths = [len(cell.encode(errors="replace")) for cell in cells[:count]]
        longest[: len(lengths)] = np.maximum(longest[: len(lengths)], lengths)
    widths = np.maximum(-(-(longest + _SPARE) // _WORD), 2) * _WORD
    return dict(enumerate(f"S{width}" if width <= _WIDEST else object for width in widths))


def _parsed(content: bytes, delimiter: str, types: dict[int, Any]) -> list[np.ndarray]:
    """The columns. Where a cell fills its width it may have been cut, so text is parsed instead."""
    frame = pd.read_csv(
        io.BytesIO(content),
        sep=delimiter,
        header=None,
        names=list(types),
        dtype=types,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError("a line has more cells than were counted")
    columns = [np.ascontiguousarray(frame.pop(key), kind) for key, kind in types.items()]
    cut = [
        key
        for key, cells in enumerate(columns)
        if cells.dtype != object
        and cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any()
    ]
    if not cut:
        return columns
    del columns
    return _parsed(content, delimiter, types | dict.fromkeys(cut, object))


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a hash table that starts small, and so stays in the processor's cache for labels."""
    return pd.factorize(values, size_hint=_LABELS)


def _all_differ(words: np.ndarray) -> bool:
    """True only if they do, as policies' numbers may. Sorting digests is quicker than numbering."""
    for rows in (words[:_LABELS], words):
        digests = np.zeros(len(rows), np.uint64)
        for word in rows.T:
            digests = digests * _MIXER + word
        digests.sort()
        if np.any(digests[1:] == digests[:-1]):
            return False
    return True


def _as_text(cells: np.ndarray) -> list[str]:
    """Cells are padded with zeros, and the last byte of each is one. It becomes the separator."""
    padded = cells.view(np.uint8).reshape(len(cells), -1).copy()
    padded[:, -1] = _NEWLINE
    lines = padded.tobytes()[:-1].translate(None, b"\0")
    return lines.decode(errors="replace").split("\n")


def _distinct_bytes(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each cell's place among the distinct ones, and those as text.

    The first eight bytes are one integer. Each later word is joined to the code so far.
    """
    words = cells.view(np.uint32).reshape(len(cells), -1)
    if _all_differ(words):
        return np.arange(len(cells)), _as_text(cells)
    codes, found = _numbered(words[:, :2].view(np.int64)[:, 0].copy())
    count = len(found)
    for word in map(np.copy, words.T[2:]):
        filled = np.count_nonzero(word)
        if filled > len(cells) / 2:
            codes, found = _numbered(codes << 32 | word)
            count = len(found)
        elif filled:  # often the header alone
            rows = np.flatnonzero(word)
            finer, found = _numbered(codes[rows] << 32 | word[rows])
            codes[rows] = count + finer
            count += len(found)
    example = np.zeros(count, int)
    example[codes] = np.arange(len(cells))
    return codes, _as_text(cells[example])


def _coded(cells: np.ndarray, is_padded: bool) -> tuple[np.ndarray, np.ndarray]:
    """A code that equal cells share and no others have, and the stripped text of each code."""
    codes, texts = pd.factorize(cells) if cells.dtype == object else _distinct_bytes(cells)
    if not is_padded:
        return codes, as_column(texts, len(texts))
    merged, stripped = pd.factorize(as_column(map(str.strip, texts), len(texts)))
    return merged[codes], stripped


def _has_padding(text: str, delimiter: str) -> bool:
    """Whether any cell may have white space around it that the parser leaves."""
    if not text.isascii() or (delimiter != "\t" and "\t" in text) or text.endswith(" "):
        return True
    spaced = text[: text.rfind(" ") + 2]  # often the header alone
    return any(pair in spaced for pair in (f" {delimiter}", " \n", ' "', '" '))


def by_columns(name: str, text: str, delimiter: str, head: Iterable[Row]) -> Sheet | None:
    """None if pandas' rows would not be the file's lines, which errors name."""
    content = text.encode(errors="replace") + b"\n" * (not text.endswith("\n"))
    widths = _widths(content, delimiter)
    if widths is None:
        return None
    require_size(name, len(widths), len(widths) * widths.max())
    try:
        parsed = _parsed(content, delimiter, _likely_types(head, widths.max()))
    except ValueError:
        return None
    if len(parsed[0]) != len(widths):
        return None
    del content
    is_padded = _has_padding(text, delimiter)
    columns, keys = [], []
    while parsed:
        codes, texts = _coded(parsed.pop(0), is_padded)
        columns.append(texts[codes])
        keys.append(codes.astype(np.int32))
    return Sheet(columns, widths, np.arange(1, len(widths) + 1), keys)
