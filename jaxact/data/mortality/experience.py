"""An experience study: from records of lives to deaths and exposures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.mortality import exposure, records
from jaxact.data.mortality.exposure import Lives, Tally
from jaxact.data.mortality.mortality_data import MortalityData, Range, within
from jaxact.data.mortality.records import StudyPeriod, date_of, day_number
from jaxact.data.tables import periods
from jaxact.data.tables.record import readings
from jaxact.data.tables.source import Columns, ReadOptions, Where, read_table
from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import same_label, sex_name
from jaxact.data.tables.words import label, quoted
from jaxact.errors import DataWarning, InputError, about, warn
from jaxact.reading import with_reading

_MOST_SEGMENTS = 1000
_TELLING_DEATHS = 20  # in the window, from which a stretch without any is telling


class Counted(NamedTuple):
    """A `Tally` for each segment, or for the one named "", with its number of records."""

    table: Table
    window: StudyPeriod
    tallies: dict[str, Tally]
    records: dict[str, int]


def _day_of(name: str, given: Any, day_first: bool | None) -> int:
    """A date, or the first day of a `start` such as 2015 or 2015Q2, or the last of such an end."""
    text = label(given)
    try:
        orders = (True, False) if day_first is None else (day_first,)
        readable = [order for order in orders if _is_period(text, order)] or orders
        found = periods.period(text, readable[0])
        if found.months is None:
            raise ValueError(text)
        if found.months:
            last = periods.last_day(found.position + found.months - 1)
            return day_number(periods.first_day(found.position) if name == "start" else last)
        days = {day_number(periods.date(text, order)) for order in readable}
    except ValueError:
        raise InputError(
            f"the {name} {text!r} is not a date such as 2020-03-31, or a year"
        ) from None
    if len(days) > 1 and "." not in text:
        raise InputError(f"the {name} {text!r} can be read in two ways; write it as 2020-03-31")
    return day_number(periods.date(text, readable[0]))


def _is_period(text: str, day_first: bool) -> bool:
    try:
        periods.period(text, day_first)
    except ValueError:
        return False
    return True


def _window(start: Any, end: Any, day_first: bool | None) -> StudyPeriod:
    window = StudyPeriod(_day_of("start", start, day_first), _day_of("end", end, day_first))
    if window.end < window.start:
        raise InputError(f"the study ends before it starts: {window}")
    return window


def _of_sex(table: Table, sex: str | None, by: Sequence[str]) -> Table:
    column = table.find("sex").get("sex")
    if column is None:
        if sex is not None:
            raise table.lacks("sex")
        return table
    sexes = table.parse(column, sex_name)
    if sex is None or sex_name(sex) == "total":
        if (
            column not in map(table.column, by)
            and len(set(map(sex_name, table.labels(column)))) > 1
        ):
            table.record.assume("the sexes are counted together", "--sex, or --by")
        return table
    others = sexes != sex_name(sex)
    if others.all():
        present = quoted(table.labels(column))
        raise InputError(f"{table.source}: there is no sex {sex!r}; the file has {present}")
    table.take({"sex": column})
    return table.without(others, "another sex")


def _with_one_name_for_each_sex(table: Table, by: list[int]) -> Table:
    for column in set(by) & set(table.candidates("sex")):
        spellings = {same_label(text): text for text in reversed(table.labels(column))}
        table = table.rewritten(column, lambda text, first=spellings: first[same_label(text)])  # type: ignore[misc]
    return table


def _warn_of_quiet_ends(table: Table, lives: Lives, window: StudyPeriod) -> None:
    """Lives that are exposed when no death could be on file make mortality look too light."""
    days = np.unique(lives.exit[lives.died & (lives.exit <= window.end)])
    if not days.size:
        warn(f"{table.source}: there is no death from {window}", DataWarning)
    if days.size < _TELLING_DEATHS:
        return
    ends = (
        (window.start, days[0] - 1, "the file leaves out those who died earlier, start"),
        (days[-1] + 1, window.end, "the file was drawn up by then, end"),
    )
    for first, last, remedy in ends:
        exposed = np.minimum(lives.exit, last + 1) - np.maximum(lives.entry, first)
        in_all = np.minimum(lives.exit, window.end + 1) - np.maximum(lives.entry, window.start)
        expected = lives.died.sum() * np.maximum(exposed, 0).sum() / in_all.sum()
        if expected > _TELLING_DEATHS and periods.is_surprising_gap(days, int(last - first + 1)):
            warn(
                f"{table.source}: nobody dies from {date_of(first)} to {date_of(last)}, though "
                f"lives are exposed. If {remedy} the study there",
                DataWarning,
            )


def _tally(lives: Lives, window: StudyPeriod, ages: Range) -> Tally:
    found = exposure.tally(lives, *window)
    found = found.cells(within("ages", found.ages, ages), slice(None))
    totals = found.exposure if found.exposed_amounts is None else found.exposed_amounts
    if not totals.any():
        raise InputError("the selection is empty: nothing is exposed in it")
    return exposure.trimmed(found)


def count_records(
    source: Any,
    options: ReadOptions,
    *,
    start: Any,
    end: Any,
    amounts: str | None,
    by: Sequence[str],
    sex: str | None,
    ages: Range,
    death: Any,
    skip_invalid: bool,
    day_first: bool | None,
) -> Counted:
    window = _window(start, end, day_first)
    table = _of_sex(read_table(source, records.RECORDS, options).without_total(False), sex, by)
    table, lives = records.lives_of(table, window, amounts, death, skip_invalid, day_first)
    columns = [table.column(name) for name in by]
    names, codes = _with_one_name_for_each_sex(table, columns).segment_codes(columns)
    if len(names) > _MOST_SEGMENTS:
        raise InputError(f"{table.source}: {len(names):,} segments is past the limit of 1,000")
    is_observed = exposure.is_observed(lives, *window) & (lives.number is None or lives.number > 0)
    if not is_observed.any():
        raise InputError(f"{table.source}: no life is exposed from {window}")
    table.record.leave_out("no day in the study", table.row_numbers[~is_observed])
    table.record.assume(
        f"the study runs from {window}, both included; a life is exposed from its entry to the day "
        "before its exit; a year is 365.25 days"
    )
    lives, codes = lives.rows(is_observed), codes[is_observed]
    _warn_of_quiet_ends(table, lives, window)
    tallies, sizes = {}, {}
    for code in np.unique(codes):
        rows, name = np.flatnonzero(codes == code), names[code]
        with about(f"{table.source}, {name}" if name else table.source):
            tallies[name], sizes[name] = _tally(lives.rows(rows), window, ages), len(rows)
        table.record.add_total("the deaths in the study", tallies[name].deaths.sum(), name)
    if amounts is not None:
        units = quoted([f"{exposure.amount_per_death(each):.6g}" for each in tallies.values()], 4)
        table.record.assume(
            f"fits take amounts in units of {units}, in which deaths have a Poisson variance"
        )
    return Counted(table, window, tallies, sizes)


def as_data(found: Tally) -> MortalityData:
    """By amounts, if the tally has them."""
    if found.death_amounts is None or found.exposed_amounts is None:
        return MortalityData(found.deaths, found.exposure, found.ages, found.years)
    unit = exposure.amount_per_death(found)
    grids = found.death_amounts / unit, found.exposed_amounts / unit
    return MortalityData(*grids, found.ages, found.years)


def read_experience(
    source: Any,
    start: Any,
    end: Any,
    *,
    amounts: str | None = None,
    by: str | Sequence[str] | None = None,
    sex: str | None = None,
    ages: Range = None,
    death: Any = None,
    skip_invalid: bool = False,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
) -> MortalityData | dict[str, MortalityData]:
    """Count deaths and central exposure, by age last birthday and year, from records of lives.

    A record has the dates of `birth`, `entry` and `exit`, and the `cause` of exit or a date of
    death. The exit is empty while the life is in force. The result is `MortalityData`, or with `by`
    a dict of it by segment. Its `reading` says how the file was read.

    Args:
        source: a path, a DataFrame or "pensioners".
        start, end: the first and the last day of the study. A year stands for the whole of it.
        amounts: the heading of an amount by which to weigh each life. Deaths and exposure are then
            in the unit of money that gives the deaths a Poisson variance, so that intervals hold.
        by: the heading, or headings, of the columns that name segments.
        death: the cause, or a list of them, that means death, if it is none of the usual words.
        skip_invalid: leave out records that cannot be right, with a warning in place of an error.
        day_first: how to read 03/04/2020, if the file leaves it in doubt.
        sex, ages, decimal, sheet, columns, where: as for `read_mortality`.

    >>> read_experience("pensioners", 2005, 2012, sex="female")
    MortalityData(ages 62-104, years 2005-2012, 658 deaths)
    """
    counted = count_records(
        source,
        ReadOptions(columns, where, decimal, sheet),
        start=start,
        end=end,
        amounts=amounts,
        by=[by] if isinstance(by, str) else list(by or ()),
        sex=sex,
        ages=ages,
        death=death,
        skip_invalid=skip_invalid,
        day_first=day_first,
    )
    read = readings([counted.table.record])
    found = {name: with_reading(as_data(each), read) for name, each in counted.tallies.items()}
    return found if by else found[""]
