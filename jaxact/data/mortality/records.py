"""Records of lives: dates of birth, entry and exit, checked row by row."""

import datetime
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.mortality import causes
from jaxact.data.mortality.exposure import DAYS_IN_YEAR, NEVER, Lives
from jaxact.data.tables import numbers, periods, vocabulary
from jaxact.data.tables.repeated_rows import repeated_rows
from jaxact.data.tables.source import Kind
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import label, simplify
from jaxact.errors import DataWarning, InputError, warn
from jaxact.models.mortality.cells import LAST_AGE

DATES = ("birth", "entry", "exit", "death_date")
RECORDS = Kind(
    ("birth", "entry", "exit", "cause", "death_date", "sex", "count"),
    lambda cells: vocabulary.has_role(cells, "birth") and sum(map(bool, cells)) > 1,
    "the dates of birth, entry and exit",
)
_EPOCH = datetime.date(1970, 1, 1)
_ISO_LENGTH = len("2020-03-31")
_NO_DATE = re.compile(
    r"|-+|nat|none|0+|0000-00-00|00\W00\W0000|9{8}|0?[01]\W0?0\W1900|0?0\W0?1\W1900", re.IGNORECASE
)
_DAY_COUNT = re.compile(r"(\d{1,5})([.,]\d+)?")
_UNREADABLE = NEVER - 1
_SPREADSHEET_ZERO = -25569  # its day 0. As an exit, a day up to 1 January 1900 is an empty cell
_SHORT_YEAR = re.compile(r"\d\d?\W?(\d\d?|[^\W\d]+)\W?\d\d")
# As yyyymmdd these would be in the month 19 or 20. A spreadsheet drops a leading zero.
_YEAR_LAST_DIGITS = re.compile(r"(\d\d?)(\d\d)((?:19|20)\d\d)")
_YEAR_FIRST_DIGITS = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])\d\d")
_MONTH_DIGITS = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])")
_MONTH_WITH_YEAR = re.compile(r"\d{4}\W(\d\d|[^\W\d]+)|(\d\d?\W|[^\W\d]+\W*)\d{4}")
_MID_MONTH = 15
_RARE_AGE = 115
_ROWS_NAMED = 5


def day_number(day: datetime.date) -> int:
    return (day - _EPOCH).days


def date_of(day: Any) -> datetime.date:
    return _EPOCH + datetime.timedelta(int(day))


def _day(text: str, spelled: dict[str, str], day_first: bool, counts_days: bool) -> tuple[int, int]:
    """The day, and the same a century earlier if its year has only two digits.

    `spelled` has the cells that are read as another text.
    """
    text = spelled.get(text, text)
    if len(text) == _ISO_LENGTH and text[4] == text[7] == "-":
        try:  # the usual kind, many times faster
            day = day_number(datetime.date.fromisoformat(text))
            return day, day
        except ValueError:
            pass
    if _NO_DATE.fullmatch(text) or numbers.is_missing(text):
        return NEVER, NEVER
    count = _DAY_COUNT.fullmatch(text) if counts_days else None
    if count:
        return _SPREADSHEET_ZERO + int(count[1]), _SPREADSHEET_ZERO + int(count[1])
    try:
        date = periods.date(text, day_first)
    except ValueError:
        return _UNREADABLE, _UNREADABLE
    is_short = _SHORT_YEAR.fullmatch(text) and not text.isdigit() and date.year > 2000
    return day_number(date), day_number(date.replace(year=date.year - 100) if is_short else date)


def _with_separators(table: Table, column: int) -> dict[str, str]:
    """The cells such as 31032020, each as 31/03/2020; none if the column also has 20200331."""
    digits = [text for text in table.labels(column) if text.isdigit()]
    if any(map(_YEAR_FIRST_DIGITS.fullmatch, digits)):
        return {}
    matches = filter(None, map(_YEAR_LAST_DIGITS.fullmatch, digits))
    spelled = {match[0]: "/".join(match.groups()) for match in matches}
    if spelled:
        table.record.assume(f"the dates of {table.header[column]} end in a year of four digits")
    return spelled


def _mid_months(table: Table, column: int) -> dict[str, str]:
    """The births that are only a month, such as 1950-03, each as the middle of that month.

    Six digits could be a date with a short year, unless every such cell is a year and a month.
    """
    texts = table.labels(column)
    months = [text for text in texts if _MONTH_WITH_YEAR.fullmatch(text)]
    digits = [text for text in texts if text.isdigit() and not _NO_DATE.fullmatch(text)]
    if all(map(_MONTH_DIGITS.fullmatch, digits)):
        months += digits
    found = {text: periods.period(text) for text in filter(periods.is_period, months)}
    spelled = {
        text: periods.first_day(period.position).replace(day=_MID_MONTH).isoformat()
        for text, period in found.items()
        if period.months == 1
    }
    if spelled:
        note = (
            f"a birth with no day, such as {min(spelled)}, is in mid-month: on the {_MID_MONTH}th"
        )
        table.record.assume(f"{note}, or at an earlier entry in that month", "write the day")
    return spelled


def _born_by_entry(birth: np.ndarray, entry: np.ndarray, lacks_day: np.ndarray) -> np.ndarray:
    """A birth that was put in mid-month is no later than an entry in the same month."""
    enters_earlier = lacks_day & (entry < birth) & (entry > birth - _MID_MONTH)
    return np.where(enters_earlier, entry, birth)


def _dates(
    table: Table, columns: dict[str, int], day_first: bool | None, faults: "_Faults"
) -> dict[str, np.ndarray]:
    """By role. A year in two digits goes back a century where it would else be impossible."""
    roles = [role for role in DATES if role in columns]
    mid_months = _mid_months(table, columns["birth"])
    spelled = {role: _with_separators(table, columns[role]) for role in roles}
    spelled["birth"] |= mid_months
    cells = (
        spelled[role].get(text, text) for role in roles for text in table.labels(columns[role])
    )
    texts = (text for text in cells if text[4:5] != "-")
    filled = (text for text in texts if not _NO_DATE.fullmatch(text))
    is_day_first = periods.day_comes_first(filled, day_first, table.record)
    entries = table.labels(columns["entry"])[:_ROWS_NAMED]
    counts_days = any(periods.is_day_count(re.split("[.,]", text)[0]) for text in entries)
    latest: Any = day_number(datetime.date.today())
    dates = {}
    for role in reversed(roles):
        read = partial(_day, spelled=spelled[role], day_first=is_day_first, counts_days=counts_days)
        day, earlier = table.parse(columns[role], read, np.int32).T
        is_unreadable = day == _UNREADABLE
        cell = label(table.cells[columns[role]][np.argmax(is_unreadable)])
        faults.find(
            is_unreadable, f"the {simplify(role)}{{}} is no date such as 2020-03-31", repr(cell)
        )
        if role in ("exit", "death_date") and np.any(day <= _SPREADSHEET_ZERO + 2):
            table.record.assume(f"the {simplify(role)} 1900-01-01 stands for none")
            day = np.where(day <= _SPREADSHEET_ZERO + 2, NEVER, day)
        if role in ("entry", "birth") and np.any((day > latest) & (earlier < day)):
            note = f"a year of {role} in two digits is of the last century where it must be"
            table.record.assume(note, "write four")
            day = np.where(day > latest, earlier, day)
        dates[role] = np.ascontiguousarray(day)
        latest = np.minimum(day, latest) if role == "entry" else latest
    if mid_months:
        lacks_day = table.parse(columns["birth"], lambda text: text in mid_months, bool)
        dates["birth"] = _born_by_entry(dates["birth"], dates["entry"], lacks_day)
    return dates


def columns_of(table: Table) -> dict[str, int]:
    """By role. A column of dates that is headed "died" gives the date of death."""
    columns = table.find(*DATES, "cause", "count")
    is_found = "count" in columns and "count" not in table.mapped
    if is_found and vocabulary.fit_of(table.header[columns["count"]], "count") == vocabulary.WEAK:
        del columns["count"]  # "number" is more often the life's own
    if "cause" in columns and "death_date" not in columns:
        filled = [text for text in table.labels(columns["cause"])[:9] if len(text) > 5]
        are_dates = all(periods.is_period(t) or _YEAR_LAST_DIGITS.fullmatch(t) for t in filled)
        if filled and are_dates and all(t[-1].isdigit() for t in filled):
            columns["death_date"] = columns.pop("cause")
    if "entry" not in columns:
        raise table.lacks("entry")
    if "death_date" not in columns:
        for role in ("exit", "cause"):
            if role not in columns:
                raise table.lacks(role, ", or give a column 'date of death'")
    return columns


class _Faults:
    """Rows that cannot be right: an error that names them, or with `skip` a warning."""

    def __init__(self, table: Table, skip: bool) -> None:
        self._table, self._skip = table, skip
        self.wrong = np.zeros(len(table), bool)

    def find(self, wrong: np.ndarray, cause: str, *dates: np.ndarray | str) -> None:
        """`cause` has braces for the first such row's `dates`."""
        rows = np.flatnonzero(wrong & ~self.wrong)
        if not rows.size:
            return
        table = self._table
        own = (each if isinstance(each, str) else date_of(each[rows[0]]) for each in dates)
        message = cause.format(*(f", {each}," for each in own)).rstrip(",")
        if rows.size > 1:
            others = ", ".join(map(str, table.row_numbers[rows[1:_ROWS_NAMED]]))
            more = f" and {rows.size - _ROWS_NAMED:,} more" * (rows.size > _ROWS_NAMED)
            message += f"; likewise in row{'s' * (rows.size > 2)} {others}{more}"
        if not self._skip:
            raise table.error(rows[0], f"{message}. To leave out such rows, add --skip-invalid")
        warn(f"{table.error(rows[0], message)}. Such rows are left out", DataWarning)
        table.record.leave_out(cause.replace("{}", ""), table.row_numbers[rows])
        self.wrong |= wrong


def _exits(
    table: Table, dates: dict[str, np.ndarray], kinds: np.ndarray | None, faults: _Faults
) -> tuple[np.ndarray, np.ndarray]:
    """When each life leaves, and whether by death."""
    never = np.full(len(table), NEVER, np.int32)
    left, dead_on = dates.get("exit", never), dates.get("death_date", never)
    died = (dead_on <= left) & (dead_on < NEVER)
    is_later = ~died & (dead_on < NEVER)
    if kinds is not None:
        cause = "the exit{} is by death, but the date of death is later{}"
        faults.find(is_later & (kinds == causes.DEATH), cause, left, dead_on)
    if np.any(is_later & ~faults.wrong):
        table.record.assume("a death after the date of exit is not counted")
    leaves = np.minimum(left, dead_on)
    if kinds is not None:
        died |= kinds == causes.DEATH
        is_undated = (leaves == NEVER) & np.isin(kinds, (causes.DEATH, causes.LEFT))
        faults.find(is_undated, "there is a cause of exit, but no date")
    return leaves, died


def _weights(table: Table, column: int | None, name: str, faults: _Faults) -> np.ndarray | None:
    if column is None:
        return None
    values = table.numbers([column])[:, 0]
    faults.find(np.isnan(values), f"the {name} is missing")
    faults.find(values < 0, f"the {name} is negative")
    return values


def _warn_of_repeats(table: Table, taken: dict[str, int]) -> None:
    """Of a life's own number that stands twice with the same entry."""
    for column, repeats in repeated_rows(table, taken.values(), [taken["entry"]]):
        if repeats.size:
            name = f"{table.header[column]} {label(table.cells[column][repeats[0]])}"
            cause = f"{name} comes again, with the same entry. {repeats.size:,} such row(s)"
            warn(f"{table.error(repeats[0], cause)} count as lives of their own", DataWarning)


def _warn_of_other_exits(table: Table, taken: dict[str, int]) -> None:
    for column in table.others(taken.values()):
        heading = table.header[column]
        if causes.is_about_leaving(heading) and "exit" not in taken:
            remedy = f"If lives leave by it, name it with {table.map_advice('exit', column)}"
        elif causes.is_about_leaving(heading) and "date" in simplify(heading):
            remedy = "Lives leave only at their exit"
        else:
            continue
        warn(f"{table.source}: the column {heading!r} is not used. {remedy}", DataWarning)


class StudyPeriod(NamedTuple):
    """The first and the last day of a study."""

    start: int
    end: int

    def __str__(self) -> str:
        return f"{date_of(self.start)} to {date_of(self.end)}"


def _warn_of_doubts(table: Table, lives: Lives, window: StudyPeriod, unsaid: np.ndarray) -> None:
    oldest = (np.minimum(lives.exit, window.end) - lives.birth) / DAYS_IN_YEAR
    is_rare = (oldest >= _RARE_AGE) & (lives.exit > window.start)
    if is_rare.any():
        cause = f"{is_rare.sum():,} of the lives pass age {_RARE_AGE}, this one among them"
        warn(
            f"{table.error(np.argmax(is_rare), cause)}. Is a death or a birth missing?", DataWarning
        )
    is_in_study = (lives.exit >= window.start) & (lives.exit <= window.end)
    is_for_nothing = lives.died & is_in_study & (lives.amount is not None and lives.amount == 0)
    if is_for_nothing.any():
        cause = f"{is_for_nothing.sum():,} death(s) have an amount of 0, this one among them"
        remedy = "If it was cleared at death, mortality by amounts is too light"
        warn(f"{table.error(np.argmax(is_for_nothing), cause)}. {remedy}", DataWarning)
    is_unexplained = unsaid & ~lives.died & (lives.exit >= window.start) & (lives.exit < window.end)
    if is_unexplained.any():
        count = f"{is_unexplained.sum():,} exit(s)"
        cause = f"{count} with no cause, or marked as in force, this one among them"
        warn(f"{table.error(np.argmax(is_unexplained), cause)}, are taken as no death", DataWarning)


def lives_of(
    table: Table,
    window: StudyPeriod,
    amounts: str | None,
    death: Any,
    skip: bool,
    day_first: bool | None,
) -> tuple[Table, Lives]:
    """The rows that can be right, and their lives."""
    columns = columns_of(table)
    if death is not None and "cause" not in columns:
        raise table.lacks("cause", ", to which --death applies")
    if amounts is not None:
        columns["amount"] = table.column(amounts)
    table.take(columns)
    _warn_of_repeats(table, columns)
    _warn_of_other_exits(table, columns)
    faults = _Faults(table, skip)
    dates = _dates(table, columns, day_first, faults)
    birth, entry = dates["birth"], dates["entry"]
    kinds = causes.causes_of(table, columns["cause"], death) if "cause" in columns else None
    faults.find(birth == NEVER, "the date of birth is missing")
    faults.find(entry == NEVER, "the date of entry is missing")
    leaves, died = _exits(table, dates, kinds, faults)
    faults.find(entry < birth, "the entry{} is before the birth{}", entry, birth)
    faults.find(leaves < entry, "the exit{} is before the entry{}", leaves, entry)
    is_too_old = np.minimum(leaves, window.end) - birth > LAST_AGE * DAYS_IN_YEAR
    faults.find(is_too_old, f"a life with the birth{{}} passes age {LAST_AGE:g}", birth)
    weights = [_weights(table, columns.get(role), role, faults) for role in ("count", "amount")]
    lives = Lives(birth, entry, leaves, died, *weights)
    # Where deaths alone have a label, an empty cause is just any other.
    unsaid = np.zeros(len(table), bool)
    if kinds is not None:
        unsaid = (kinds == causes.IN_FORCE) | (kinds == causes.UNSAID) & np.any(
            kinds == causes.LEFT
        )
    if faults.wrong.any():
        right = ~faults.wrong
        table, lives, unsaid = table.keep(right), lives.rows(right), unsaid[right]
    if not len(table):
        raise InputError(f"{table.source}: no record is left")
    _warn_of_doubts(table, lives, window, unsaid)
    return table, lives
