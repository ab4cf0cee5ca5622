"""The currencies that a workbook's cells show by their formats alone, by (row, column) from 0."""

import re
import zipfile
from collections.abc import Iterable
from typing import Any
from xml.etree import ElementTree

from jaxact.data.tables.numbers import CURRENCY, Priced

_LOCALE = re.compile(r"\[\$([^\]-]*)-?([^\]]*)\]")  # [$€-407] shows €, and [$-409] nothing
_BY_LOCALE = {
    "kr": {"41D": "SEK", "414": "NOK", "814": "NOK", "406": "DKK", "40F": "ISK"},
    "$": {"409": "USD", "1009": "CAD", "C0C": "CAD", "C09": "AUD", "1409": "NZD"},
}
_MAY_MEAN = {
    "€": {"EUR"},
    "£": {"GBP"},
    "¥": {"JPY", "CNY"},
    "US$": {"USD"},
    **{sign: set(codes.values()) for sign, codes in _BY_LOCALE.items()},
}
_CURRENCY = re.compile(CURRENCY)
_XLSX_STYLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"[^>]*? s="(\d+)"')


def currency_in(code: str) -> str:
    """The currency of a number format, or ""."""

    def named(match: re.Match[str]) -> str:
        return _BY_LOCALE.get(match[1].rstrip("."), {}).get(match[2].upper(), match[1])

    found = _CURRENCY.search(re.sub(r'[_*].|["\\]', "", _LOCALE.sub(named, code)))
    return found[0].rstrip(".") if found else ""


def clashing(cells: Iterable[Any]) -> list[str]:
    """The currencies that some cells show, unless all may be one."""
    shown = sorted({cell.currency for cell in cells if type(cell) is Priced and cell})
    meanings = [_MAY_MEAN.get(currency, {currency}) for currency in shown]
    return [] if not shown or set.intersection(*meanings) else shown


def in_xlsx(archive: zipfile.ZipFile, xml: bytes) -> list[tuple[bytes, int, str]]:
    """The column's letters, the row and the currency of each such cell, if there are several."""
    if "xl/styles.xml" not in archive.namelist():
        return []
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    by_format = {
        entry.get("numFmtId"): currency_in(entry.get("formatCode", ""))
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    by_style = {
        str(number).encode(): by_format[style.get("numFmtId")]
        for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if by_format.get(style.get("numFmtId"))
    }
    if len(set(by_style.values())) < 2:
        return []
    cells = _XLSX_STYLED.findall(xml)
    return [
        (letters, int(row), by_style[style]) for letters, row, style in cells if style in by_style
    ]


def in_xls(book: Any, sheet: Any) -> dict[tuple[int, int], str]:
    codes = {key: entry.format_str or "" for key, entry in book.format_map.items()}
    by_style = [currency_in(codes.get(style.format_key, "")) for style in book.xf_list]
    if len(set(by_style) - {""}) < 2:
        return {}
    return {
        (row, column): by_style[sheet.cell_xf_index(row, column)]
        for row in range(sheet.nrows)
        for column in range(sheet.row_len(row))
    }
