"""A contract's terms, from a model file and from a file of policies, as `Contract` takes them."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.life import policies, state_columns
from jaxact.data.life.model_file import LifeFile
from jaxact.data.tables import numbers
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import same_label
from jaxact.data.tables.words import quoted, simplify
from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.models.life.contract import Yearly
from jaxact.models.life.figures import AMOUNTS
from jaxact.models.life.labels import Labels
from jaxact.models.mortality.cells import LAST_AGE

_EXPENSE_COLUMNS = {
    "initial_expense": "initial",
    "renewal_expense": "renewal",
    "claim_expense": "claim",
    "initial_share": "initial_share",
    "renewal_share": "renewal_share",
}
# The columns of numbers, with what an empty cell stands for.
_FIGURES: dict[str, float | None] = {
    "age": None,
    **dict.fromkeys((*AMOUNTS, "endowment", "deferral"), 0.0),
    "term": np.inf,
    "premium_term": LAST_AGE,
    "count": None,
    **dict.fromkeys(("escalation", "guarantee", *_EXPENSE_COLUMNS), 0.0),
    **dict.fromkeys(("second_age", "share"), np.nan),
    "elapsed": None,
}
_WORDS = ("frequency", "timing", "fractional", "lives", "state")
_LABELS = {
    "sex": "by",
    "second_sex": "second_by",
}  # with the key that names another column for each
_AT_VALUATION = re.compile(r"\b(current|attained|present|now|today|valuation)\b")


class Terms(NamedTuple):
    """`Contract`'s arguments. `table` and `counts` are those of a file of policies."""

    arguments: dict[str, Any]
    table: Table | None
    counts: np.ndarray
    figure_columns: tuple[int, ...] = ()  # those of plain numbers


def _by_year(given: Any) -> Any:
    """A list of amounts is by policy year."""
    if isinstance(given, Mapping):
        return {state: _by_year(amounts) for state, amounts in given.items()}
    if isinstance(given, list):
        return Yearly(as_float(given)) if len(given) > 1 else sum(given)
    return given


def of_model_file(file: LifeFile) -> Terms:
    names = [name for name in _FIGURES if name != "count" and name not in _EXPENSE_COLUMNS]
    arguments = {name: _by_year(getattr(file, name)) for name in (*names, "lump_sums")}
    arguments |= {name: getattr(file, name) for name in (*_WORDS, *_LABELS, "yearly")}
    arguments["expenses"] = file.expenses and file.expenses.model_dump(exclude_none=True)
    return Terms(arguments, None, np.ones(()))


def _word_roles(table: Table, file: LifeFile) -> list[str]:
    """A column "lives" that holds numbers is a count, and a "state" may be a place."""
    column = table.find("lives").get("lives")
    is_count = column is not None and any(map(numbers.is_number, table.labels(column)[:3]))
    left_out = {
        "lives": is_count and "lives" not in table.mapped,
        "state": not file.transitions or state_columns.is_other_status(table, file.transitions),
    }
    return [role for role in _WORDS if not left_out.get(role)]


def _label_column(
    table: Table, role: str, file: LifeFile, names: Collection[str], taken: Collection[int]
) -> int | None:
    """The one that is named, or that has the role, or else the only one that holds such labels."""
    heading = getattr(file, _LABELS[role])
    if heading is not None:
        return table.column(heading)
    known = {"", *map(same_label, names)}

    def fits(column: int) -> bool:
        labels = table.coded(column)[0]
        return len(labels) <= 10 * len(known) and {""} != set(map(same_label, labels)) <= known

    found = table.find(role).get(role)
    if role != "sex" or role in table.mapped or (found is not None and fits(found)):
        return found
    others = [column for column in table.others(taken) if fits(column)]
    if len(others) != 1 or (found is not None and known & {"male", "female"}):
        return found
    table.record.assume(f"{table.header[others[0]]} chooses among {quoted(names)}", "`by`")
    return others[0]


def _age_column(table: Table, has_elapsed: bool) -> int:
    """The age at issue goes before another only where the years since then are given."""
    ages = table.find("age", "issue_age")
    if not ages:
        raise table.lacks("age")
    is_first = has_elapsed and "age" not in table.mapped
    return (
        ages["issue_age"]
        if "issue_age" in ages and (is_first or "age" not in ages)
        else ages["age"]
    )


def _at_the_start(table: Table, heading: str, arguments: dict[str, Any]) -> None:
    """Take the years in force off ages whose `heading` says that they are today's."""
    if not _AT_VALUATION.search(simplify(heading)):
        note = "ages, terms and amounts are those at each policy's start"
        table.record.assume(note, "head the age 'attained age'")
        return
    note = "the ages are those at the valuation; terms and amounts are those at each policy's start"
    table.record.assume(note, "head the age 'issue age'")
    for name in ("age", "second_age"):
        if arguments[name] is not None:
            arguments[name] = np.round(arguments[name] - arguments["elapsed"], 10)


def _in_whole_months(table: Table, years: np.ndarray) -> np.ndarray:
    """If all are months that were rounded. Else a payment that is due would count as made."""
    exact = np.round(12 * years) / 12
    is_rounded = np.any([np.isclose(np.round(exact, n), years, 0, 1e-12) for n in range(2, 16)], 0)
    if not is_rounded.all() or np.allclose(exact, years, 0, 1e-12):
        return years
    table.record.assume("the years in force are whole months that were rounded")
    return exact


def _labels(table: Table, column: int, default: Any) -> Labels:
    """An empty cell takes the model file's word."""
    names = [text or default for text in table.labels(column)]
    return Labels(tuple(names), table.coded(column)[1]).renamed(lambda name: name)


def _fill_shares(arguments: dict[str, Any], share: float | None) -> None:
    """The model file's `share` serves the reversions whose own cell is empty."""
    if share is not None and arguments["lives"] is not None:
        lives = Labels.of("lives", arguments["lives"])
        is_reversion = lives.numbers(lambda name: simplify(name) == "reversionary") > 0
        own = arguments["share"]
        arguments["share"] = np.where(np.isnan(own) & is_reversion, share, own)


def _opened(path: Any, file: LifeFile, by_spelling: dict[str, str]) -> tuple[Table, dict[str, int]]:
    """With its columns of amounts by state, which can then have no other role."""
    named, others = {}, {}
    for name, heading in (file.columns or {}).items():
        role = state_columns.role_of(name, by_spelling)
        if role:
            named[role] = heading
        else:
            others[name] = heading
    state_columns.refuse_near_misses("columns", others, by_spelling)
    options = ReadOptions(**file.model_copy(update={"columns": others}).table_keys)
    table = policies.open_policies(path, (*_FIGURES, *_WORDS, "issue_age", "second_sex"), options)
    columns = state_columns.find(table, by_spelling, named)
    return table.with_roles(**columns), columns


def of_policies(path: Any, file: LifeFile, bases: Mapping[str, Collection[str]]) -> Terms:
    """`bases` has the labels of the bases by which the `sex`, or the `second_sex`, chooses."""
    by_spelling = state_columns.roles_by_spelling(file.transitions or ())
    table, by_state = _opened(path, file, by_spelling)
    words = _word_roles(table, file)
    # Beside the years in force, a "duration" is more likely those again than the term.
    given = file.model_fields_set | ({"term"} if table.find("elapsed") else set())
    columns = policies.columns_of(table, (*_FIGURES, *words), given) | by_state
    has_elapsed = "elapsed" in columns or file.elapsed is not None
    columns["age"] = _age_column(table, has_elapsed)
    for role, names in bases.items():
        column = _label_column(table, role, file, names, columns.values())
        columns |= {} if column is None else {role: column}
    table.take(columns)
    unused = [table.header[column] for column in table.others(columns.values())]
    state_columns.refuse_near_misses(table.source, unused, by_spelling)
    policies.warn_of_unused(table, (*_FIGURES, *words, *bases), columns)
    policies.warn_of_repeats(table, columns.values())

    arguments = of_model_file(file).arguments
    if file.transitions:
        state_columns.require_states(table, columns, arguments)
    figures = policies.figures_of(table, columns, _FIGURES | dict.fromkeys(by_state, 0.0))
    amounts = {role: figures.pop(role) for role in by_state}
    arguments |= state_columns.joined(arguments, amounts, file.transitions or ())
    state_columns.note_sums_that_add_up(table, arguments["lump_sums"] or ())
    if "elapsed" in figures:
        figures["elapsed"] = _in_whole_months(table, figures["elapsed"])
    counts = figures.pop("count", np.ones(len(table)))
    expenses = {
        name: figures.pop(role) for role, name in _EXPENSE_COLUMNS.items() if role in figures
    }
    arguments["expenses"] = (arguments["expenses"] or {}) | expenses or None
    clashes = [name for name in figures if isinstance(arguments[name], dict)]
    if clashes:
        raise InputError(f"the {clashes[0]} is by state in the model file, and a column as well")
    arguments |= figures
    for role in columns.keys() & {*_WORDS, *_LABELS}:
        arguments[role] = _labels(table, columns[role], arguments[role])
    if "share" in columns:
        _fill_shares(arguments, file.share)
    if has_elapsed:
        _at_the_start(table, table.header[columns["age"]], arguments)
    are_plain = {*_FIGURES, *by_state} - {*policies.SHARES}
    plain = (column for role, column in columns.items() if role in are_plain)
    return Terms(arguments, table, counts, tuple(plain))
