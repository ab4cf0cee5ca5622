"""Dates and calendar periods as people write them."""

import contextlib
import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.tables.record import Record
from jaxact.data.tables.words import simplify
from jaxact.errors import InputError

MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}

# How they begin in English, the Nordic languages, German, Dutch, French and Spanish.
_MONTH_NAMES = (
    *("jan|ene|tammi", "feb|fev|helmi", "mar(?!ras)|mrz|mrt|maa", "apr|avr|abr|huhti"),
    *("may|maj|mai|mei|touko", "jun|juin|kesa", "jul|juil|heina", "aug|aou|ago|elo"),
    *("sep|syys", "oct|okt|loka", "nov|marras", "dec|dez|des|dic|joulu"),
)
_TIME = re.compile(r"[ T:]\d\d?:\d\d.*")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d?)\2(\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|(?<![-])\d\d)")
_NAMED = re.compile(r"(?:(\d\d?) ?)?([a-z]{3,}) ?(?:(\d\d?) )?(\d{4}|\d\d)")
_NAMED_MONTH = re.compile(r"([a-z]{3,}) ?(\d{4}|\d\d)|(\d{4}) ?([a-z]{3,})")
_PART = re.compile(
    r"(?P<year>\d{4}|\d\d)\W?(?P<kind>[qkhm])(?P<part>\d\d?)"
    r"|(?P<kind2>[qkh])(?P<part2>\d)\W?(?P<year2>\d{4}|\d\d)"
)
_MONTHS_IN_PART = {"q": 3, "k": 3, "h": 6, "m": 1}
_MONTH = re.compile(
    r"(?P<year>[12]\d{3})[-/]?(?P<month>\d\d)|(?P<month2>\d\d?)[-/](?P<year2>\d{4})"
)
_SPLIT_YEAR = re.compile(r"(?:[a-z]{2,3} ?)?(\d{4}|\d\d(?=/)) ?[-/–] ?(\d\d|\d{4})")
_NUMBER = re.compile(r"(?:[^\W\d]\D*)?(\d{1,4})(?:[.,]0+)?(?:\s*[^\W\d]+\.?)?")
_YEARS_BACK = re.compile(r"n(?: ?[-–−] ?(\d\d?))?", re.IGNORECASE)  # Solvency II's N-5
_DOTTED_MONTH = re.compile(r"(?:19|20)\d\d\.(0[1-9]|1[0-2]?)")
_DAY_COUNT = re.compile(r"[1-7]\d{4}")
EARLIEST_YEAR = 1800  # a smaller number is a plain one
_LATEST_ORIGIN = 100  # the position of N, which keeps that of N-99 positive
_LAST_CENTURY_FROM = 70  # of a year in two digits
_SPREADSHEET_DAY_ZERO = datetime.date(1899, 12, 30)
_DAYS_SHORT_PER_MONTH = 3  # data may end so many days early for each month in a period
NEARLY_AT_CLOSE = 3  # days before a period's end at which a valuation still stands for it
_HOLIDAYS = 10  # days with no business at the turn of a period
_SURPRISING = 5.0  # so many days of business should have fallen in a gap


class Period(NamedTuple):
    """A place in time: a month counted from year 0, or a plain number.

    `months` is the length of the period that the label names: 0 for a date, and None for a plain
    number.
    """

    position: int
    months: int | None


def day_comes_first(texts: Iterable[str], day_first: bool | None, record: Record) -> bool:
    """Whether 03/04/2020 is in April, judged from all the dates of a file."""
    matches = (_YEAR_LAST.fullmatch(_TIME.sub("", text)) for text in sorted(set(texts)))
    dates = [(match[0], int(match[1]), match[2], int(match[3])) for match in matches if match]
    if day_first is not None:
        if not dates:
            record.assume("no date here can be read in two ways, so their order is of no effect")
        return day_first
    for text, first, _, second in dates:
        if max(first, second) > 12:
            part, other = ("day", "month") if first > 12 else ("month", "day")
            record.assume(f"the {part} comes first, as {text} shows", f"--{other}-first", "dates")
            return first > 12
    doubtful = [text for text, first, mark, second in dates if mark != "." and first != second]
    if doubtful:
        raise InputError(
            f"{record.file}: the date {doubtful[0]!r} can be read in two ways; "
            "say which with --day-first or --month-first"
        )
    if dates:
        record.assume(f"the day comes first in {dates[0][0]}", "--month-first", "dates")
    return True


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (1900 if year >= _LAST_CENTURY_FROM else 2000)


def _month_named(word: str) -> int:
    """From 1, or 0 if the word is no month."""
    if re.match(r"maturity|market|margin|dev|des[ac]", word):
        return 0
    named = (n for n, names in enumerate(_MONTH_NAMES, 1) if re.match(names, word))
    return next(named, 0)


def date(text: str, day_first: bool = True) -> datetime.date:
    """A date as 2020-03-31, 20200331, 31/03/2020, 31 Mar 2020 or a spreadsheet's count of days.

    Any time is ignored.
    """
    plain = _TIME.sub("", text.strip()).lower()
    try:
        match = _YEAR_FIRST.fullmatch(plain)
        if match:
            year, separator, month, day = match.groups()
            if separator or len(plain) == len("yyyymmdd"):
                return datetime.date(int(year), int(month), int(day))
        match = _YEAR_LAST.fullmatch(plain)
        if match:
            first, _, second, year = match.groups()
            day, month = (first, second) if day_first else (second, first)
            return datetime.date(_full_year(year), int(month), int(day))
        if _DAY_COUNT.fullmatch(plain):
            return _SPREADSHEET_DAY_ZERO + datetime.timedelta(int(plain))
        match = _NAMED.fullmatch(simplify(plain))
        if match and (match[1] or match[3] or len(match[4]) > 2):
            day_before, name, day_after, year = match.groups()
            day_number = int(day_before or day_after or 1)
            return datetime.date(_full_year(year), _month_named(name), day_number)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a date such as 2020-03-31")


def _first_of_split_year(text: str) -> int | None:
    """2019 for 2019/20 or 2019-2020."""
    match = _SPLIT_YEAR.fullmatch(text.strip().lower())
    is_next = match and str(_full_year(match[1]) + 1).endswith(match[2])
    return _full_year(match[1]) if match and is_next else None


def period(text: str, day_first: bool = True) -> Period:
    """A year, half-year, quarter, month, date or number.

    >>> period("2020Q2"), period("AY 2020")
    (Period(position=24243, months=3), Period(position=24240, months=12))
    >>> period("dev3"), period("May-20")
    (Period(position=3, months=None), Period(position=24244, months=1))
    """
    plain = text.strip().lower().rstrip("*").replace("kv", "q")
    plain = re.sub(r"^([1-4])q ?(\d\d|\d{4})$", r"q\1 \2", plain)  # 3Q22
    plain = re.sub(r"^((?:19|20)\d\d)\.(0[1-9]|1[0-2])$", r"\1-\2", plain)  # 2022.10
    plain = re.sub(r"^(0[1-9]|1[0-2])\.((?:19|20)\d\d)$", r"\2-\1", plain)  # 10.2022
    plain = re.sub(r"^((?:19|20)\d\d)([1-4])$", r"\1q\2", plain)  # 20223
    part, month = _PART.fullmatch(plain), _MONTH.fullmatch(plain)
    named = _NAMED_MONTH.fullmatch(simplify(plain))
    if part:
        months = _MONTHS_IN_PART[part["kind"] or part["kind2"]]
        offset = (int(part["part"] or part["part2"]) - 1) * months
        if 0 <= offset < 12:
            return Period(12 * _full_year(part["year"] or part["year2"]) + offset, months)
    elif month and 1 <= int(month["month"] or month["month2"]) <= 12:
        year = int(month["year"] or month["year2"])
        return Period(12 * year + int(month["month"] or month["month2"]) - 1, 1)
    elif named and _month_named(named[1] or named[4]):
        year = _full_year(named[2] or named[3])
        return Period(12 * year + _month_named(named[1] or named[4]) - 1, 1)
    else:
        with contextlib.suppress(ValueError):
            return Period(month_of(date(text, day_first)), 0)
        match = _NUMBER.fullmatch(plain)
        number = int(match[1]) if match else _first_of_split_year(plain)
        if number is not None:
            return Period(12 * number, 12) if number >= EARLIEST_YEAR else Period(number, None)
    raise ValueError(
        f"{text!r} is not a number, a year, a period such as 2020Q1 or 2020-03, or a date"
    )


def are_split_years(texts: Sequence[str]) -> bool:
    """Whether labels are such as 2019/20. Alone, 2010/11 is a month."""
    return len(texts) > 1 and all(map(_first_of_split_year, texts))


def october_restorer(texts: Iterable[str]) -> Callable[[str], str]:
    """Among months such as 2021.09, a spreadsheet stores October's 2021.10 as 2021.1."""
    dotted = [_DOTTED_MONTH.fullmatch(text) for text in texts if text]
    are_months = all(dotted) and any(match and len(match[1]) == 2 for match in dotted)
    return lambda text: f"{text}0" if are_months and text.endswith(".1") else text


def period_reader(texts: Sequence[str], day_first: bool, year_end: int) -> Callable[[str], Period]:
    """For the labels of one axis. A financial year is named by the year in which it ends."""
    split = are_split_years(texts)
    two_centuries = {"99", "00"} <= set(texts) and all(len(text) == 2 for text in texts)
    years_back = {text: _YEARS_BACK.fullmatch(text) for text in texts}
    counts_back = len(texts) > 1 and all(years_back.values())
    with_october = october_restorer(texts)

    def read(text: str) -> Period:
        match = years_back.get(text)
        if counts_back and match:
            return Period(_LATEST_ORIGIN - int(match[1] or 0), None)
        text = with_october(text)
        if two_centuries and text.isdigit():
            text = str(_full_year(text))
        if split:
            return Period(12 * int(_first_of_split_year(text) or 0) + year_end % 12, 12)
        found = period(text, day_first)
        return Period(found.position + year_end - 12, 12) if found.months == 12 else found

    return read


def is_period(text: str) -> bool:
    for day_first in (True, False):
        try:
            period(text, day_first)
        except ValueError:
            continue
        return True
    return False


def may_be_origin(text: str) -> bool:
    """A period, or a label that is one beside others of its kind."""
    return is_period(text) or bool(_YEARS_BACK.fullmatch(text) or _DOTTED_MONTH.fullmatch(text))


def is_plain(text: str) -> bool:
    """Whether a label is a number such as a lag, and no place in the calendar."""
    try:
        return period(text).months is None
    except ValueError:
        return False


def first_day(month: int) -> datetime.date:
    year, month_of_year = divmod(month, 12)
    return datetime.date(year, month_of_year + 1, 1)


def last_day(month: int) -> datetime.date:
    return first_day(month + 1) - datetime.timedelta(1)


def day_in(text: str, day_first: bool, last: bool) -> datetime.date:
    """A date, or the first or `last` day of a month such as 2020-03."""
    with contextlib.suppress(ValueError):
        if _ISO_DATE.fullmatch(text):  # the usual kind, many times faster
            return datetime.date.fromisoformat(text)
        found = date(text, day_first)
        if found.day > 1:  # `date` takes Mar 2020 for its first day
            return found
    if not is_period(text) or period(text, day_first).months != 1:
        return date(text, day_first)
    return (last_day if last else first_day)(period(text).position)


def is_day_count(text: str) -> bool:
    return bool(_DAY_COUNT.fullmatch(text))


def valuation_date(valuation: Any, day_first: bool, year_end: int) -> datetime.date:
    """The date given, or the last day of a period such as 2024 or 2024Q2."""
    text = str(valuation)
    try:
        found = period_reader([text], day_first, year_end)(text)
        return (
            last_day(found.position + found.months - 1) if found.months else date(text, day_first)
        )
    except ValueError:
        raise InputError(f"--valuation: {text!r} is not a date such as 2020-03-31") from None


def is_surprising_gap(days: np.ndarray, gap: int) -> bool:
    """Whether data with business on these distinct `days` should have had some in `gap` days."""
    pace = len(days) / max(int((days.max() - days.min()).astype(int)), 1)
    return gap > _HOLIDAYS and pace * gap >= _SURPRISING


def stops_short(days: np.ndarray, gap: int, months: int) -> bool:
    """Whether such data misses too much, if it ends `gap` days before a period of `months`."""
    return is_surprising_gap(days, gap) or gap > _DAYS_SHORT_PER_MONTH * months


def month_of(day: datetime.date) -> int:
    return 12 * day.year + day.month - 1


def period_label(month: int, months: int) -> str:
    """The name of the calendar period of length `months` that holds a month."""
    year, month_of_year = divmod(month, 12)
    part = month_of_year // months + 1
    labels = {12: f"{year}", 6: f"{year}H{part}", 3: f"{year}Q{part}", 1: f"{year}-{part:02d}"}
    return labels[months]


def grain(positions: Iterable[int]) -> int:
    """The longest of 12, 6, 3 and 1 that divides every distance between the positions."""
    values = list(positions)
    distances = [value - values[0] for value in values]
    return next(step for step in MONTHS.values() if all(gap % step == 0 for gap in distances))


def year_of(text: str) -> int:
    """The four-digit year in a date of any spelling, or the year of a spreadsheet's day count."""
    for day_first in (True, False):
        with contextlib.suppress(ValueError):
            return date(text, day_first).year
    found = re.search(r"(?<![\d])(1[89]|20|21)\d\d(?:(?!\d)|(?=\d{4}$))", text)
    if not found:
        raise ValueError(f"{text!r} is not a date with a year of four digits")
    return int(found[0])
