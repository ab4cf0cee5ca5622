"""Numbers as people write them. The decimal mark is worked out from the values, never guessed."""

import contextlib
import io
import math
import re
from collections import Counter
from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.tables.sheet import WORTH_PANDAS
from jaxact.data.tables.words import is_sheet_error

NO_STORED_VALUE = "#FORMULA!"  # stands for a workbook's formula that was never calculated
MARKS = (".", ",")
PER_SIGN = {"%": 100, "‰": 1000}

_EXACT_DIGITS = 15
_MISSING = {
    *("", ".", "..", "...", "…", ":", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"),
    *("suppressed", "missing", "not applicable"),
}
_DASHES = {"-", "–", "—", "−", "--"}
_SPACERS = " '\u00a0\u202f\u2009\u2019"
CURRENCY = (
    r"(?:US|AU?|CA?|NZ|HK|R)?\$|[€£¥₹]|kr\.?|:-|Fr\.|zł|Kč"
    r"|SEK|NOK|DKK|ISK|EUR|USD|GBP|CHF|CAD|AUD|NZD|JPY|CNY|INR|ZAR|PLN|CZK|BRL"
)
_PRICED = re.compile(rf"([-+−(]?)\s*(?:({CURRENCY})\s*(.+?)|(.+?)\s*({CURRENCY}))\s*(\)?)")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """One number has one kind of thousands separator: 1 027,692 has a decimal comma."""
    in_thousands = rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?:[{_SPACERS}]\d{{3}})+)"
    in_lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"  # 12,34,567
    whole = rf"(?:\d+|{in_thousands}|{in_lakhs})"
    unsigned = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?{unsigned}(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("", "", "," + _SPACERS),
    ",": str.maketrans(",", ".", "." + _SPACERS),
}


class NumberError(ValueError):
    """`cell` is no number. The message continues a sentence that begins with it."""

    def __init__(self, cell: Any, message: str) -> None:
        super().__init__(message)
        self.cell = cell


class Priced(float):
    """A workbook's number with the currency that its cell's format shows."""

    currency = ""


def _bare(text: str) -> tuple[str, str]:
    """A number with a plain minus, also for an accountant's brackets; and its currency."""
    if text[:1].isdigit() and text[-1:].isdigit():
        return text, ""
    currency = ""
    priced = _PRICED.fullmatch(text)
    if priced:
        sign, before, first, second, after, bracket = priced.groups()
        text, currency = f"{sign}{first or second}{bracket}", before or after
    text = re.sub(r"(?<=\d)[.,][-–]{1,2}$", "", text).replace("\u2212", "-")  # 100.- has no cents
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1].strip()}"
    elif text.endswith("-") and text[:1].isdigit():
        text = f"-{text[:-1]}"
    return text, currency


def _marks_of(text: str) -> list[str]:
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def is_number(text: str) -> bool:
    return bool(_marks_of(_bare(text)[0]))


def is_missing(text: str) -> bool:
    """Whether a cell says that it has no value, as NA does."""
    return bool(text) and text.lower() in _MISSING


def is_dash(cell: Any) -> bool:
    """Accountants and statistics offices write a dash for nothing."""
    return isinstance(cell, str) and _bare(cell)[0] in _DASHES


def _is_numeric_type(cell: Any) -> bool:
    """Whether a cell is a real number, a `Decimal` included, and no truth value."""
    if isinstance(cell, bool | np.bool_):
        return False
    return isinstance(cell, Real) or hasattr(cell, "as_integer_ratio")


class Evidence(NamedTuple):
    """The decimal `mark` that `cell` shows. With no mark, `cell` is one in doubt, if any is."""

    mark: str | None = None
    cell: str | None = None


def evidence_in(cells: Iterable[Any]) -> Evidence:
    """From the first telling value. 1,234 tells nothing; 1,23 and 1,234.5 do.

    Failing those, so does $1,234, as a sum of money does not have three decimals.
    """
    doubtful, priced = None, Evidence()
    for cell in cells:
        if not isinstance(cell, str) or not ("," in cell or "." in cell):
            continue
        text, currency = _bare(cell)
        marks = _marks_of(text)
        if len(marks) == 1:
            return Evidence(marks[0], cell)
        if marks and ("," in text or "." in text):
            if currency and not priced.mark:
                priced = Evidence("." if "," in text else ",", cell)
            if doubtful is None or ("," in text and "," not in doubtful):
                doubtful = cell
    return priced if priced.mark else Evidence(None, doubtful)


def _floats(lines: bytes, count: int) -> np.ndarray:
    """One from each line. pandas is quicker, and rounds rightly up to 15 digits."""
    if count >= WORTH_PANDAS:
        import pandas as pd

        ends = np.flatnonzero(np.frombuffer(lines, np.uint8) == ord("\n"))
        if np.diff(ends).max() <= _EXACT_DIGITS + 1:
            return pd.read_csv(io.BytesIO(lines), header=None, dtype=float).to_numpy(copy=True)[
                :, 0
            ]
    return np.array(list(map(float, lines.split())))


def _plain(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """All at once, if every cell is empty, a plain number or one that a spreadsheet has typed."""
    try:
        text = "\n".join(cells)
    except TypeError:
        return cells.astype(float) if set(map(type, cells)) <= {float, int, Priced} else None
    if not text.isascii() or text.encode().translate(None, f"0123456789-\n{mark}".encode()):
        return None
    lines = f"\n{text}\n".replace(mark, ".")
    if "\n\n" in lines:
        lines = lines.replace("\n\n", "\nnan\n").replace("\n\n", "\nnan\n")
    with contextlib.suppress(ValueError):
        values = _floats(lines.encode(), len(cells))
        return values if len(values) == len(cells) else None
    return None


def _one(cell: Any, mark: str) -> tuple[float, str]:
    """A cell's value and currency."""
    if not isinstance(cell, str):
        if not _is_numeric_type(cell):
            raise NumberError(cell, "is not a number")
        return float(cell), ""
    text, currency = _bare(cell)
    if _PATTERNS[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark])), currency
    if text in _DASHES or cell.lower() in _MISSING:
        return math.nan, ""
    if cell == NO_STORED_VALUE:
        raise NumberError(
            cell, "is a formula with no stored value; open the workbook, let it calculate, and save"
        )
    if is_sheet_error(cell):
        raise NumberError(cell, "is a spreadsheet's error cell, and not a number")
    if _marks_of(text):
        raise NumberError(cell, f"does not use the decimal mark {mark!r}")
    raise NumberError(cell, "is not a number")


def _require_one_currency(found: dict[Any, tuple[float, str]]) -> None:
    """A sign such as $ may head only some rows. A word on only a few may set those apart."""
    currencies = Counter(currency for value, currency in found.values() if value and value == value)
    usual, _ = max(currencies.items(), key=lambda pair: (pair[1], pair[0]), default=("", 0))
    signs = [currency for currency in currencies if currency and not currency[0].isalpha()]
    usual = usual or next(iter(signs), "")
    for cell, (value, currency) in found.items():
        if value and currency not in ("", usual):
            raise NumberError(cell, "is not in the currency of the other values")


def parse(cells: np.ndarray, mark: str) -> np.ndarray:
    """Finite floats, with NaN for a missing value or a dash.

    >>> parse(np.array(["1 234,5", "2.000", "."], object), ",").tolist()
    [1234.5, 2000.0, nan]
    """
    values = _plain(cells, mark)
    if values is None:
        truth = next((cell for cell in cells if isinstance(cell, bool)), None)
        if truth is not None:  # which a dict would take for 0 or 1
            raise NumberError(truth, "is not a number")
        found = {cell: _one(cell, mark) for cell in dict.fromkeys(cells)}
        _require_one_currency(found)
        values = np.array([found[cell][0] for cell in cells], float)
    if np.isinf(values).any():
        raise NumberError(cells[np.argmax(np.isinf(values))], "is not finite")
    return values
