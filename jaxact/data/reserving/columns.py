"""Which columns of a file of claims hold what, and whether its values are cumulative."""

import dataclasses
import re
from typing import Any

from jaxact.data.tables import periods, vocabulary
from jaxact.data.tables.source import Kind
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import quoted, simplify
from jaxact.errors import DataWarning, InputError, require_choice, require_count, warn

_CUMULATIVE = (
    r"(cum|cumul\w*|cumpaid\w*|kumul\w*|a[ck]kumul\w*|acumul\w*|(?<!year )(?<!data )to date"
    r"|itd|ltd|so far|running total|hittills|hittil|hidtil|bisher|a date)"
)
_INCREMENTAL = (
    r"(incr|increm\w*|inkrem\w*|movement|(un|de)cumul\w*|unkumul\w*"
    r"|in period|in (the|each) (period|year|quarter|month)|in (year|quarter|month)$)"
)
_NOT = r"(non|not|ej|icke|ikke|nicht|niet|no|sin)"
_NO = r"(no|false|nej|nei|nein)$"  # as in "Cumulative: No"
_OTHER_COUNTS = re.compile(r"\b(closed|open|settled|paid|unpaid|nil|reopened)\b")
# Words that say no more than that a column holds claims. Any other may make it a part of them.
_PLAIN_WORDS = re.compile(r"\b(claims?|loss(es)?|amounts?|cum\w*|incr\w*|paid|incur\w*|reported)\b")
MONTH_NAMES = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
BASES = ("paid", "incurred")
_AMOUNTS = ("paid", "amount", "value", "incurred")  # the meanings that serve, from the best


@dataclasses.dataclass(frozen=True)
class TriangleOptions:
    """What `read_triangle` takes beside the options of all readers. `squares` have no future."""

    cumulative: bool | None = None
    period: str | None = None
    valuation: Any = None
    day_first: bool | None = None
    sum: bool = False
    year_end: int | None = None
    ragged: bool = False
    squares: bool = False
    last_months: float | None = None
    basis: str | None = None

    def __post_init__(self) -> None:
        if self.basis is not None:
            require_choice("basis", self.basis, BASES)
        if self.period is not None:
            require_choice("period", self.period, periods.MONTHS)
        if self.year_end is not None:
            require_count("the month of the year's end", self.year_end, 1, 12)


def _is_header(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    has_origin = vocabulary.has_role(filled, "origin")
    if has_origin and vocabulary.has_role(filled, "development", "payment_date"):
        return len(filled) > 2
    # Wide: a heading for the origins, which may be empty, and then developments that count upwards.
    numbered = [index for index, cell in enumerate(cells) if re.search(r"\d", cell)]
    first = numbered[0] if numbered else 0
    digits = [tuple(map(int, re.findall(r"\d{1,9}", cells[index]))) for index in numbered]
    named = vocabulary.has_role(cells[:first], "origin")
    return first > 0 and len(digits) > 1 and (named or digits == sorted(set(digits)))


ROLES = (
    *("origin", "development", "amount", "counts", "payments", "premium"),
    *("payment_date", "report_date", "claim"),
)
CLAIMS = Kind(
    ROLES,
    _is_header,
    "an origin column and either a development column, a column per development or a payment date",
    ragged=True,
    stacked=True,
)
PREMIUMS = Kind(
    ("origin", "premium"),
    lambda cells: vocabulary.has_role(cells, "origin") and sum(map(bool, cells)) > 1,
    "origin and premium",
    ragged=True,
)


def declared(heading: str, title: str = "") -> bool | None:
    """Whether a heading, or else the title, calls the values cumulative; None if neither tells."""
    for text, words in ((heading, simplify(heading)), (title, simplify(title).replace(" ltd", ""))):
        words = re.sub(rf"\b{_NOT} ?{_CUMULATIVE}\b", "incremental", words)
        is_answer = re.search(r"[:=?;,\t]", text)  # without a mark, "Cum No" is a count
        if is_answer and re.search(rf"\b({_CUMULATIVE}|{_INCREMENTAL}) {_NO}", words):
            return not re.search(rf"\b{_CUMULATIVE} {_NO}", words)
        cumulative, incremental = (
            bool(re.search(rf"\b{kind}\b", words)) for kind in (_CUMULATIVE, _INCREMENTAL)
        )
        if cumulative != incremental:
            return cumulative
    return None


def hints_at_increments(heading: str) -> bool:
    """ "Inc" may be incremental, but beside "loss" or "claims" it is incurred."""
    is_inc = re.search(r"\binc\b(?! ([au]lae|exp|cost|fee|vat))", simplify(heading))
    return bool(is_inc) and vocabulary.meaning_of(heading) != "incurred"


def _plainest(table: Table, columns: list[int], cumulative: bool | None) -> list[int]:
    """Those that say least beside their meaning: "Paid" before "Paid ALAE"."""

    def detail(column: int) -> tuple[int, bool, bool]:
        heading = table.header[column]
        kind = declared(heading)
        is_other_kind = None not in (kind, cumulative) and kind != cumulative
        qualifiers = _PLAIN_WORDS.sub("", simplify(heading)).split()
        return min(len(qualifiers), 1), is_other_kind, kind not in (None, cumulative)

    return [column for column in columns if detail(column) == min(map(detail, columns))]


def _by_meaning(table: Table, others: list[int]) -> dict[str | None, list[int]]:
    found: dict[str | None, list[int]] = {}
    for column in others:
        heading = table.header[column]
        is_number_of_claim = len(others) > 1 and vocabulary.has_role([heading], "claim")
        meaning = "label" if is_number_of_claim else vocabulary.meaning_of(heading)
        found.setdefault(meaning, []).append(column)
    return found


def _one_of(table: Table, found: list[int], others: list[int], what: str, role: str) -> int:
    if len(found) == 1:
        return found[0]
    choices = quoted((table.header[column] for column in found or others), 30)
    option = "--column" if role == "amount" else table.map_advice(role)
    if found:
        cause = f"cannot tell which column holds the {what}; name one of {choices} with {option}"
    else:
        headings = quoted(table.header, 30)
        cause = f"no heading suggests the {what}; the columns are {headings}. Name one with "
        cause += f"--column or {table.map_advice(role)}" if role == "amount" else option
    raise InputError(f"{table.source}: {cause}")


def amount_column(table: Table, others: list[int], cumulative: bool | None) -> int:
    """The one named, or the best by its heading, or the only one whose heading suggests nothing."""
    if "amount" in table.mapped:
        return table.mapped["amount"]
    meanings = _by_meaning(table, others)
    best = next((meanings[name] for name in (*_AMOUNTS, None) if name in meanings), [])
    if not best and len(others) == 1 and not meanings.keys() & {"premium", "exposure", "ratio"}:
        best = others  # the chain ladder serves for counts and expenses too
    column = _one_of(table, _plainest(table, best, cumulative), others, "amounts", "amount")
    heading = table.header[column]
    if vocabulary.meaning_of(heading) == "reserve":
        warn(
            f"{table.source}: {heading} is projected as if it were paid, as there is no other "
            "column of amounts. If that is meant, name it with --column",
            DataWarning,
        )
    elif vocabulary.meaning_of(heading) not in _AMOUNTS:
        table.record.assume(f"{heading} holds the amounts, as no other column can", "--column")
    return column


def count_column(table: Table, others: list[int], role: str, is_own_file: bool) -> int | None:
    """The column of `counts` or `payments`. A file of their own needs no telling heading."""
    if role in table.mapped:
        return table.mapped[role]
    meanings = _by_meaning(table, others)
    found = meanings.get(role, [])
    if role == "counts":
        words = {column: simplify(table.header[column]) for column in others}
        found = [column for column in found if not _OTHER_COUNTS.search(words[column])]
        found = found or [c for c in others if words[c] in ("reported", "reported claims")]
    if not is_own_file and len(found) != 1:
        return None
    found = found or meanings.get("value", []) or meanings.get(None, [])
    if not found and len(others) == 1 and not meanings.keys() & {"paid", "amount", "premium"}:
        found = others
    return _one_of(table, found, others, role, role)


def premium_column(table: Table, taken: list[int]) -> int | None:
    """The one that the vocabulary knows, or the only one with a word for premium in its heading."""
    named = table.find("premium").get("premium")
    worded = _by_meaning(table, table.others(taken)).get("premium", [])
    return worded[0] if named is None and len(worded) == 1 else named
