"""A row of units below the header."""

import re

from jaxact.data.tables import numbers
from jaxact.data.tables.sheet import Sheet
from jaxact.data.tables.words import label, simplify

_UNIT_WORD = (
    r"in|i|en|per|pr|je|of|1?0{2,}s?|cent|mille|promille|percent|pct|pro[czs]ent|thousands?"
    r"|millions?|[kmt]|mn|bn|years?|yrs?|ar|jahre?|ans|months?|quarters?|days?|persons?|number"
    r"|no|nr|x|x10{2,}|count|antal|date|text|units?|(dd?|mm?|yy)+"
    r"|c0\d{3}"  # the column codes of Solvency II's templates
)
_UNIT = re.compile(rf"(({_UNIT_WORD}|[kmt]?({numbers.CURRENCY.lower()}))\b ?)*")


def _is_unit(text: str) -> bool:
    is_value = numbers.is_number(text) and not re.fullmatch(r"\D*000\D*", text)
    is_sign = bool(simplify(text) or re.search("[%‰$€£¥]", text))
    return not text or (is_sign and not is_value and bool(_UNIT.fullmatch(simplify(text))))


def are_units(cells: list[str]) -> bool:
    return all(map(_is_unit, cells))


def units_in(body: Sheet) -> list[str]:
    """The cells of the first row, if all of them are units and more rows follow."""
    cells = list(map(label, body.row(0)))
    return cells if len(body.numbers) > 1 and are_units(cells) else []
