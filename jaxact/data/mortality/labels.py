"""Ages and years as files write them, and what a title or a heading says of the values."""

import re

import numpy as np

from jaxact.data.tables.table import Table
from jaxact.data.tables.words import simplify
from jaxact.errors import DataWarning, warn

OLDEST = 150
_AGE = re.compile(
    r"(?:ages? |aged |from |alder |de |von |[xy]|y_?ge)?(\d{1,3}(?:[.,]\d+)?)"
    r"(?:\s*(?:[-–—]|tot?|till?|bis(?: unter)?|à|a|t)\s*(\d{1,3}))?\s*(\+|[-–]w?(?!\w))?(\D*)"
)
_INTERVAL = re.compile(r"\[(\d{1,3}) ?[,;] ?(\d{1,3}|inf)[)\[]")
_BELOW = re.compile(r"(?:<|under|unter|less than|below|moins de?|y_lt)\s*(\d{1,3})\D*")
_FROM = re.compile(r"(?:>=|≥|y_ge)\s*(\d{1,3})\D*")
_OPEN = re.compile(
    r"\b(over|older|above|more|plus|up|aldre|eldre|eldri|derover|mer|mehr|alter|ouder|mas)\b"
)
_OPEN_ENDED = re.compile(r"y_open|open[- ]ended.*")
_PART_OF_YEAR = re.compile(r"\b(month|day|week|manad|dag|veck)")
_UNKNOWN = {"unk", "unknown", "not stated", "ns", "okand", "uppgift saknas", "uoppgitt", "uoplyst"}
_YEAR = re.compile(r"(\d{1,4})(?:[.,]0+)?([+-]?)(?: \(.*\))?|(\d{4})-\d\d-\d\d(?: 00:00:00)?")
_YEARS = re.compile(r"(\d{4}) ?(?:[-–]|to) ?(\d{4})")
_YEAR_HEADING = re.compile(r"\D*(\d{4})(?: (?:01 01|12 31|07 01)(?: 00 00 00)?)?")
_CENSUS = {  # the first match counts
    "start": r"population size \w*\s*\d ?year|population size.*last modified|demo pjan"
    r"|jahresbeginn|jahresanfang|vuoden alussa|arets (borjan|begyndelse)|\bprimo\b"
    r"|\b1 ?(st|er)? (de )?(jan|tammik|enero)|\bjan\w* 1(st)?\b|\b0?1 0?1\b"
    r"|\b(start|beginning) of (the )?year",
    "middle": r"\bmid ?year|jahresmitte|\b1 ?(er)? (de )?jui?l"
    r"|\b(1 ?(st)? jul|30 ?(th)? jun|jul\w* 1\b|jun\w* 30\b)",
    "end": r"\b31 ?(st)? (de[csz]|12\b)|\bdec\w* 31\b|\byear end\b|\bend of (the )?year",
}


def is_unknown(text: str) -> bool:
    return simplify(text.partition(":")[0]) in _UNKNOWN


def age_group(text: str) -> tuple[float, float]:
    """The lower end and the width of an age. Eurostat's open class has NaN for its lower end.

    >>> age_group("1 to 4"), age_group("< 1 year"), age_group("Y_GE85")
    ((1.0, 4.0), (0.0, 1.0), (85.0, inf))
    """
    plain = text.strip().lower().partition(":")[0]  # a code may stand before its label
    interval = _INTERVAL.fullmatch(plain)
    if interval and float(interval[2]) > float(interval[1]):
        return float(interval[1]), float(interval[2]) - float(interval[1])
    below, onwards, match = _BELOW.fullmatch(plain), _FROM.fullmatch(plain), _AGE.fullmatch(plain)
    is_in_years = not _PART_OF_YEAR.search(simplify(plain))
    if _OPEN_ENDED.fullmatch(plain):
        return np.nan, np.inf
    if below and is_in_years and int(below[1]):
        return 0.0, float(below[1])
    if onwards and is_in_years:
        return float(onwards[1]), np.inf
    if match and is_in_years:
        first, last, plus, rest = match.groups()
        age = float(first.replace(",", "."))
        if plus or "+" in rest or _OPEN.search(simplify(rest)):
            width = np.inf
        else:
            width = float(last) - age + 1 if last else 1.0
        if age <= OLDEST and width >= 1:
            return age, width
    raise ValueError(
        f"{text!r} is not an age from 0 to {OLDEST}, a group such as 1-4, "
        "or an open group such as 110+"
    )


def is_age(text: str) -> bool:
    try:
        age_group(text)
    except ValueError:
        return False
    return True


def _from_first_ages(
    table: Table, age: np.ndarray, width: np.ndarray, given: bool | None
) -> np.ndarray:
    """The widths, if plain numbers with gaps are the first ages of groups."""
    ages, places = np.unique(age, return_inverse=True)
    steps = np.diff(ages)
    if given is False or len(ages) < 3 or (steps == 1).all() or (width[age < ages[-1]] != 1).any():
        return width
    is_abridged = ages[:3].tolist() == [0, 1, 5] and np.isin(steps[2:], (5, 10)).all()
    listed = f"{ages[0]:g}, {ages[1]:g}, {ages[2]:g} and on"
    if not (given or is_abridged):
        if np.isin(steps, (5, 10)).all():
            warn(
                f"{table.source}: the ages {listed} are read as single years. If each begins a "
                "group, give --age-groups",
                DataWarning,
            )
        return width
    last = np.inf if is_abridged or np.isinf(width).any() else steps[-1]
    if not given:
        note = f"the ages {listed} begin groups, the last of them open"
        table.record.assume(note, "--single-ages")
    return np.append(steps, last)[places]


def age_groups(
    table: Table, age: np.ndarray, width: np.ndarray, grouped: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Lower ends and widths, settled by all the labels together."""
    is_closed = np.isfinite(width)
    age = np.where(np.isnan(age), np.max((age + width)[is_closed], initial=0), age)
    starts, last_ages = np.unique(age), np.unique((age + width - 1)[is_closed & (width > 1)])
    if len(last_ages) > 1 and np.isin(last_ages[:-1], starts).all() and (width > 1).mean() > 0.5:
        table.record.assume("an interval of age ends where the next begins: 40-41 is one year")
        width = np.where(width > 1, width - 1, width)
    return age, _from_first_ages(table, age, width, grouped)


def years_of(table: Table, column: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's year, its span in years, and the HMD's "-" or "+" at a change of territory."""
    texts = table.labels(column)
    are_periods = sum(bool(_YEARS.fullmatch(text)) for text in texts) > len(texts) / 2

    def year(text: str) -> tuple[int, int, str]:
        period = _YEARS.fullmatch(text) if are_periods else None
        if period:
            first, last = sorted(map(int, period.groups()))
            return (first + last) // 2, last - first + 1, ""
        match = _YEAR.fullmatch(text)
        if not match:
            raise ValueError(f"{text!r} is not a single calendar year")
        return int(match[1] or match[3]), 1, match[2] or ""

    if are_periods:
        table.record.assume(
            f"a period such as {texts[0]} stands at its middle year", topic="periods"
        )
    years, spans, borders = table.parse(column, year).T
    return years.astype(int), spans.astype(int), borders.astype(str)


def year_in_heading(heading: str) -> int | None:
    match = _YEAR_HEADING.fullmatch(simplify(heading))
    return int(match[1]) if match else None


def year_in_title(title: str) -> int | None:
    """The one year that a title names, or the middle of its one period."""
    periods = set(_YEARS.findall(title))
    years = [*periods.pop()] if len(periods) == 1 else []
    named = set(re.findall(r"\b(?:1[89]|20)\d\d\b", title))
    if len(named - set(years)) != (0 if years else 1):
        return None
    return sum(map(int, named)) // len(named)


def span_in_title(title: str) -> int:
    """The years of the one period that a title names, and otherwise 1."""
    periods = set(_YEARS.findall(title))
    if len(periods) != 1 or year_in_title(title) is None:
        return 1
    first, last = sorted(map(int, periods.pop()))
    return last - first + 1


def census_in(text: str) -> str | None:
    words = simplify(text)
    return next((when for when, pattern in _CENSUS.items() if re.search(pattern, words)), None)
