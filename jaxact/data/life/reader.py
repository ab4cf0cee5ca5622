"""Reading life tables."""

import re
from typing import Any

import numpy as np

from jaxact.data.life import select_columns
from jaxact.data.life.actuarial_tables import UNREAD_SELECT, as_life_table
from jaxact.data.mortality import labels, units
from jaxact.data.mortality.layouts import reshaped, without_totals
from jaxact.data.tables import numbers, vocabulary
from jaxact.data.tables.record import readings
from jaxact.data.tables.source import Columns, Kind, ReadOptions, Where, read_table
from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import SEXES, sex_in, sex_name
from jaxact.data.tables.words import label, quoted, simplify, squeezed
from jaxact.errors import DataWarning, InputError, about, warn, warn_of_no_effect
from jaxact.models.mortality.life_table import LifeTable
from jaxact.models.mortality.select_table import SelectTable
from jaxact.reading import with_reading

CLOSING_JUMP = 0.3  # a last q of 1 after one below this only closes the table
_VALUES = ("q", "survivors", "rate")  # from the best
_LIFE_TABLE = Kind(
    ("age", *_VALUES, "year", "sex", "issue_age"),
    lambda cells: vocabulary.has_role(cells, "age", "issue_age") and sum(map(bool, cells)) > 1,
    "a column 'age'",
    rewrite=as_life_table,
    reshape=reshaped,
)


def _sex_of(heading: str, table: Table) -> str | None:
    """From "Males" or "qx_m"; and qx is for men where qy stands beside it."""
    spelling = squeezed(heading)
    if spelling in ("qx", "qy", "lx", "ly") and table.named(f"{spelling[0]}y"):
        return "male" if spelling[1] == "x" else "female"
    codes = [simplify(each).rpartition(" ")[2] for each in (heading, *table.header)]
    if "h" in codes and codes[0] in ("h", "m"):  # hombres and mujeres
        return "male" if codes[0] == "h" else "female"
    last_word = sex_name(codes[0])
    return sex_in(heading) or (last_word if last_word in SEXES else None)


def _warn_of_doubtful_values(table: Table, column: int, q: np.ndarray) -> None:
    heading = table.header[column]
    first = label(table.cells[column][0])
    if "[" in heading and "+" not in heading:
        doubt = f"{heading} seems to hold select rates. Name the ultimate ones with `column`"
    elif heading in ("Lx", "nLx") and not re.sub(r"\D", "", first).endswith("000"):
        doubt = "Lx is read as the survivors, but may be the years lived"
    elif np.median(q) > 0.9:
        doubt = f"a q of {np.median(q):.3g} is not plausible. Is it the chance of survival?"
    else:
        return
    warn(f"{table.source}: {doubt}", DataWarning)


def of_sex(
    table: Table, sex: str | None, heading: str | None, roles: tuple[str, ...]
) -> tuple[Table, int | None]:
    """The rows of one sex, and the column of values if the user's `heading` or the sex names it.

    `roles` are those that the values may have. A column that is mapped to one is the user's too.
    """
    named = None if heading is None else table.column(heading)
    if sex is None:
        return table, named
    wanted = sex_name(sex)
    column = table.find("sex").get("sex")
    by_column = [c for c, each in enumerate(table.header) if _sex_of(each, table) == wanted]
    if column is not None:
        table = table.filled_down([column])
        others = table.parse(column, sex_name) != wanted
        if others.all():
            present = quoted(table.labels(column))
            raise InputError(f"{table.source}: there is no sex {sex!r}; the file has {present}")
        table.take({"sex": column})
        return table.without(others, "another sex").spending([column]), named
    is_chosen = named is not None or any(role in table.mapped for role in roles)
    if by_column and is_chosen:
        return table, named
    if len(by_column) == 1:
        return table, by_column[0]
    titled = sex_in(table.title)
    if by_column or titled not in (None, wanted):
        cause = f"its title says {titled}" if titled else "name one column with `column`"
        raise InputError(f"{table.source}: cannot choose the sex {sex!r}: {cause}")
    if titled is None:
        table.record.assume(f"the file names no sex, and is taken as {wanted}")
    return table, named


def require_of_sex(table: Table, column: int, sex: str | None) -> None:
    """Refuse values that are headed with the other sex. Warn if `sex` did not choose them."""
    if sex is None:
        return
    wanted, heading = sex_name(sex), table.header[column]
    sexes = [_sex_of(each, table) for each in table.header]
    own = sexes[column]
    is_death_rate = squeezed(heading) == "m" and "female" not in sexes
    if own == wanted or is_death_rate:
        return
    if {own, wanted} == {"female", "male"}:
        raise InputError(
            f"{table.source}: the sex {sex!r} was asked for, but the column {heading!r} is {own}"
        )
    if own is not None or wanted in sexes:
        cause = f"the column {heading!r} is read, though it is not headed {wanted}"
        warn_of_no_effect(f"{table.source}: `sex`", f"on the choice of column: {cause}")


def _value_column(table: Table, named: int | None) -> tuple[str, int]:
    """What the values are, and where. A named column holds q unless its heading says otherwise."""
    if named is not None:
        fitting = (role for role in _VALUES if vocabulary.has_role([table.header[named]], role))
        return next(fitting, "survivors" if squeezed(table.header[named]) == "ly" else "q"), named
    for role in sorted(_VALUES, key=lambda role: role not in table.mapped):
        found = table.find(role)
        if found:
            return role, found[role]
    by_sex = any(sex_name(heading) in SEXES for heading in table.header)
    choice = "choose with `sex`, or name" if by_sex else "name"
    raise InputError(
        f"{table.source}: there is no column 'q'; {choice} one of {quoted(table.header, 30)} "
        "with `column`"
    )


def repeated_age(
    table: Table, earlier: int, later: int, age: float, taken: list[int]
) -> InputError:
    """It names a column that tells the rows apart, such as the year."""
    keys = [*table.find("year", "sex").values(), *table.named("table")]
    for column in dict.fromkeys([*keys, *table.others(taken)]):
        one, other = (label(table.cells[column][row]) for row in (earlier, later))
        if one != other and (column in keys or not numbers.is_number(one)):
            heading, present = table.header[column], quoted(table.labels(column), 6)
            choice = f'choose one with where = {{ "{heading}" = "{other}" }}'
            return table.error(
                later, f"age {age:g} comes twice, as {heading} is {present}; {choice}"
            )
    return table.error(later, f"age {age:g} comes twice")


def _in_order(table: Table, column: int, taken: list[int]) -> tuple[Table, np.ndarray, bool]:
    """The rows by age, their ages, and whether the last is an open group."""
    ages, widths = table.parse(column, labels.age_group, float).T
    ages, widths = labels.age_groups(table, ages, widths, False)
    order = np.argsort(ages, kind="stable")
    table, ages, widths = table.keep(order), ages[order], widths[order]
    steps = np.diff(ages)
    if (steps == 0).any():
        first = int(np.argmax(steps == 0))
        raise repeated_age(table, first, first + 1, ages[first], taken)
    grouped = np.append(widths[:-1] != 1, 1 < widths[-1] < np.inf) | (ages % 1 != 0)
    if grouped.any():
        text = label(table.cells[column][np.argmax(grouped)])
        raise table.error(np.argmax(grouped), f"{text!r} is not a single year of age")
    if (steps != 1).any():
        first = int(np.argmax(steps != 1))
        raise table.error(first + 1, f"the ages jump from {ages[first]:g} to {ages[first + 1]:g}")
    return table, ages, bool(np.isinf(widths[-1]))


def _years_ahead(table: Table, age: int, values: int) -> int:
    """In a select table the ultimate q(x + 2) stands in the row of age x."""
    ahead = re.search(r"x ?\+ ?(\d+)", table.header[values])
    if not ahead or "+" in table.header[age]:
        return 0
    note = f"{table.header[values]} is for the age {ahead[1]} years above its row's"
    table.record.assume(note, "head it qx")
    return int(ahead[1])


def _from_survivors(table: Table, survivors: np.ndarray) -> np.ndarray:
    """q(x) = 1 - l(x + 1)/l(x), at each age that has a next and someone alive."""
    table.refuse(survivors < 0, "the number of survivors is negative")
    table.refuse(np.diff(survivors, prepend=np.inf) > 0, "the number of survivors rises")
    alive = survivors[:-1] > 0
    if not alive.any():
        raise InputError(f"{table.source}: a table of survivors needs two ages or more")
    table.record.assume("q(x) = 1 - l(x + 1)/l(x), so the last age has none")
    return 1 - survivors[1:][alive] / survivors[:-1][alive]


def _closed_with_sign(table: Table, column: int) -> Table:
    """A table in % or ‰ may close with a plain 1, for certain death."""
    *earlier, last = map(label, table.cells[column])
    sign = earlier[-1][-1:] if earlier else ""
    if sign not in numbers.PER_SIGN or last in earlier or not re.fullmatch(r"1([.,]0+)?", last):
        return table
    certain = f"{numbers.PER_SIGN[sign]}{sign}"
    table.record.assume(f"the closing {last} is {certain}", f"write 1{sign}")
    return table.rewritten(column, lambda text: certain if text == last else text)


def _probabilities(
    table: Table, role: str, column: int, ages: np.ndarray, per: float | None
) -> np.ndarray:
    if role != "survivors":
        table = _closed_with_sign(table, column).without_sign([column])
    values = table.numbers([column])[:, 0]
    table.refuse(np.isnan(values), f"{'q' if role == 'q' else table.header[column]} is missing")
    if role == "survivors":
        if per is not None:
            raise InputError(f"{table.source}: `per` applies to q or rates, and not to survivors")
        q = _from_survivors(table, values)
        advice = f"Check that {table.header[column]} holds the survivors of deaths alone"
        units.warn_if_high(table, ages[: len(q)], q, advice)
        return q
    values = units.per_person(table, table.header[column], ages, values, per)
    highest = 1 if role == "q" else np.where(np.arange(len(values)) < len(values) / 2, 1, np.inf)
    outside = (values < 0) | (values > highest)
    if outside.any():
        row = np.argmax(outside)
        cause = f"{role} is {values[row]:g}, and must lie from 0 to 1"
        raise table.error(row, f"{cause}; for values per mille, give per = 1000")
    if role == "rate":
        table.record.assume("the death rate is constant within each age: q = 1 - exp(-rate)")
        return -np.expm1(-values)
    return values


def _by_age(
    table: Table, role: str, values: int, ahead: int | None, per: float | None
) -> LifeTable:
    """`ahead` is the years by which a value's age lies above its row's, if that is known."""
    keys = table.find("age")
    if not keys:
        raise table.lacks("age")
    table = without_totals(table, keys)
    table.take(keys | {role: values})
    table, ages, is_open = _in_order(table, keys["age"], [keys["age"], values])
    ages = ages + (_years_ahead(table, keys["age"], values) if ahead is None else ahead)
    q = _probabilities(table, role, values, ages, per)
    _warn_of_doubtful_values(table, values, q)
    table.record.add_total("the sum of q", q.sum())
    only_closes = is_open and len(q) > 2 and q[-1] == 1 and q[-2] < CLOSING_JUMP
    with about(table.source):
        if only_closes:
            note = f"the q of 1 at {ages[-1]:g}+ only closes the table: Gompertz's law continues it"
            table.record.assume(note, f"write {ages[-1]:g} for certain death in that year")
            return LifeTable.from_q(ages[:-1], q[:-1]).extended()
        return LifeTable.from_q(ages[: len(q)], q)


def _select_and_ultimate(
    table: Table, columns: select_columns.SelectColumns, select: bool, per: float | None
) -> LifeTable:
    role = "survivors" if columns.are_survivors else "q"
    select_columns.put_on_record(table, columns)
    rows = select_columns.ultimate_part(table, columns)
    ultimate = _by_age(rows, role, columns.ultimate, columns.ahead, per)
    if not select:
        return ultimate
    ages, q = select_columns.select_rates(table, columns, per)
    years = len(columns.years)
    note = f"select rates hold for a policy's first {years} year{'s' * (years > 1)}"
    table.record.assume(note, "select = false")
    return SelectTable(ultimate, ages, q)


def read_life_table(
    source: Any,
    column: str | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
    per: float | None = None,
    sex: str | None = None,
    select: bool | None = None,
) -> LifeTable:
    """Read yearly probabilities of death by age: from q(x), or else from l(x) or the death rates.

    The file may also be the Society of Actuaries' XTbML or CSV. One with select and ultimate rates
    gives a `SelectTable`. Its `reading` says how it was read.

    Args:
        column: the column of values, if its heading is none of the usual ones.
        decimal, sheet, columns: as for `read_mortality`.
        where: the rows to keep, such as `{"year": 2020}`, or `{"table": 2}` in XTbML.
        per: what q is per, such as 1000.
        sex: the one to read from a file with both. A `column` of the other sex is refused.
        select: False for the ultimate rates alone, or True to refuse a file with no select ones.
    """
    table = read_table(source, _LIFE_TABLE, ReadOptions(columns, where, decimal, sheet))
    table, named = of_sex(table, sex, column, _VALUES)
    select_part = select_columns.found_in(table)
    if select_part and (named is None or (select and named == select_part.ultimate)):
        found = _select_and_ultimate(table, select_part, select is not False, per)
    elif select:
        raise InputError(
            f"{table.source}: found no select rates, which have headings such as q[x], q[x]+1 and "
            "qx+2"
        )
    else:
        role, values = _value_column(table, named)
        require_of_sex(table, values, sex)
        found = _by_age(table, role, values, None, per)
        if select_part:
            table.record.assume(
                "the column that is named serves every policy year", "select = true"
            )
        elif table.title.endswith(UNREAD_SELECT) and select is None:
            cause = "only its ultimate rates are read, and not the select"
            warn(f"{table.source}: {cause}", DataWarning)
    return with_reading(found, readings([table.record]))
