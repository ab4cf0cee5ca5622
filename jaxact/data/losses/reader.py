"""Reading claim sizes and claim counts."""

import re
from typing import Any

import numpy as np

from jaxact.data.losses.bands import read_bands
from jaxact.data.losses.summaries import sums_among, without_summary
from jaxact.data.tables import numbers, periods, vocabulary
from jaxact.data.tables.record import readings
from jaxact.data.tables.source import Columns, Kind, ReadOptions, Where, read_table
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import quoted, simplify, squeezed
from jaxact.errors import DataWarning, InputError, about, warn
from jaxact.models.losses.samples import Counts, Losses, Totals
from jaxact.plausible import check_share
from jaxact.reading import with_reading

_FLAGS = {
    **dict.fromkeys(("1", "true", "yes", "y", "ja"), True),
    **dict.fromkeys(("0", "false", "no", "n", "nej", ""), False),
}
# For each role, the meanings of a heading that serve.
_MEANINGS = {"amount": ("paid", "amount", "incurred", "value"), "counts": ("counts", "value")}
# Unused columns that could have changed a fit, each with the option that would use it.
_BEARING = {
    "amount": {
        r"deductibles?|excess|threshold|truncation|retention|sjalvrisk": "--truncation",
        r"limits?|sum insured": "--limit",
        r"censor\w*|capped|open|status": "--censored or --where",
        r"currency|ccy|valuta|wahrung": "--where",
        r"weights?|counts?|frequency|antal|number of claims": "--weights",
    },
    "counts": {r"expos\w*|expon\w*|policies|holders|contracts|policy years": "--exposure"},
}
_DAYS_IN_YEAR = 365


def _telling_column(table: Table, role: str) -> int:
    """The one whose heading suggests the role, or the only one if that is no premium."""
    meanings = {c: vocabulary.meaning_of(table.header[c]) for c in table.others([])}
    found = [column for column, meaning in meanings.items() if meaning in _MEANINGS[role]]
    if len(meanings) > 1:  # where "Claim" is its number
        found = [c for c in found if not vocabulary.has_role([table.header[c]], "claim")]
    if not found and len(meanings) == 1:
        found = [column for column, meaning in meanings.items() if meaning != "premium"]
    if len(found) != 1:
        headings = quoted(table.header, 30)
        hint = ". If the comma is a decimal mark, give --decimal ," * (
            table.header == ["1", "2"] and table.delimiter == ","
        )
        raise InputError(
            f"{table.source}: choose one of the columns {headings} with --column{hint}"
        )
    return found[0]


def _warn_of_payments(table: Table, amounts: int) -> None:
    for column in table.candidates("claim"):
        is_weak = vocabulary.fit_of(table.header[column], "claim") == vocabulary.WEAK
        claims = table.cells[column][table.cells[column] != ""]
        if column != amounts and not is_weak and len(set(claims)) < len(claims):
            warn(
                f"{table.source}: {len(claims):,} rows have {len(set(claims)):,} numbers in "
                f"{table.header[column]!r}, yet each is one loss. Add up each claim's rows first",
                DataWarning,
            )


def open_column(
    source: Any, column: str | None, role: str, options: ReadOptions
) -> tuple[Table, int]:
    """The table without its totals, and the column of `role`: "amount", "counts" or "date"."""

    def is_header(cells: list[str]) -> bool:
        if column:
            return squeezed(column) in map(squeezed, cells)
        return any(cells) and not any(map(numbers.is_number, cells))

    roles = ("counts", "exposure") if role == "counts" else ("amount", "date")
    expected = f"a column {column!r}" if column else "the columns' names"
    kind = Kind(roles, is_header, expected, unheaded=True, last_of_titles=column is None)
    table = without_summary(
        read_table(source, kind, options).without_total(unlabelled=role != "amount")
    )
    if column is None:
        index = table.mapped[role] if role in table.mapped else _telling_column(table, role)
    else:
        index = table.column(column)
    if table.mapped.get(role, index) != index:
        raise InputError("--column and --map name different columns")
    table.take({role: index})
    return table, index


def _warn_of_unused(table: Table, role: str) -> None:
    """Of a column that could have changed the fit. One with a single label tells nothing."""
    for heading in table.record.reading().unused:
        for pattern, remedy in _BEARING[role].items():
            if not re.search(rf"\b({pattern})\b", simplify(heading)) or heading not in table.header:
                continue
            labels = table.labels(table.header.index(heading))
            is_amount = remedy in ("--truncation", "--limit") and labels not in ([""], ["0"])
            if len(labels) > 1 or is_amount:
                cause = f"the column {heading!r} is not used. To allow for it, give {remedy}"
                warn(f"{table.source}: {cause}", DataWarning)


def _refuse(table: Table, wrong: np.ndarray, values: np.ndarray, cause: str) -> None:
    if wrong.any():
        raise table.error(int(np.argmax(wrong)), f"{values[np.argmax(wrong)]:g} {cause}")


def _known(table: Table, values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{table.source}: the column has no values")
    if not known.all():
        first = table.row_numbers[np.argmin(known)]
        warn(
            f"{table.source}: {np.sum(~known)} row(s) with no value are left out, "
            f"from row {first} on",
            DataWarning,
        )
        table.record.leave_out("no value", table.row_numbers[~known])
    return known


def _weights(table: Table, heading: str | None) -> Any:
    if heading is None:
        return None
    table.take({"weights": table.column(heading)})
    weights = table.numbers([table.column(heading)], dash_is_zero=True)[:, 0]
    _refuse(table, weights < 0, weights, "is a negative weight")
    return weights


def _flag(text: str) -> bool:
    if simplify(text) not in _FLAGS:
        raise ValueError(f"{text!r} is not 1, 0, true, false, yes or no")
    return _FLAGS[simplify(text)]


def read_losses(
    source: Any,
    column: str | None = None,
    *,
    truncation: float | str | None = None,
    limit: float | str | None = None,
    censored: str | None = None,
    weights: str | None = None,
    lower: str | None = None,
    index: tuple[str, Any, Any] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
) -> Losses:
    """Read claim sizes from a column of a table. Its `reading` says how the file was read.

    Args:
        source: a path, a DataFrame or "simulated-claims".
        column: the column of amounts, if the headings leave it in doubt.
        truncation, limit: as for `Losses`: a number, or the name of a column, in which an empty
            cell is none.
        censored: a column that marks, by 1 or true, the claims known only to be at least their
            amount.
        weights: a column with the number of claims that each row stands for.
        lower: for grouped claims, the column of the bands' lower ends. `column` then holds their
            upper ends, empty for an open band, and `weights` their counts.
        index: a column of dates, a yearly rate of inflation, and the year whose prices to bring all
            amounts to.
        decimal, sheet: the decimal mark and the sheet, where the file leaves them in doubt.
        columns: headings by role, as `{"amount": "Gross"}`.
        where: by heading, the value or the list of values of the rows to keep.
    """
    table, position = open_column(
        source, column, "amount", ReadOptions(columns, where, decimal, sheet)
    )
    if lower is not None:
        if any(option is not None for option in (limit, censored, index)):
            raise InputError("grouped claims take no limit, censoring or index")
        bands = read_bands(table, position, lower, weights, truncation)
        return with_reading(bands, readings([table.record]))
    amounts = table.numbers([position])[:, 0]
    is_sum = sums_among(table, position, amounts)
    table, amounts = table.without(is_sum, "totals"), amounts[~is_sum]
    table.record.add_total("the losses", np.nansum(amounts), table.row_numbers[0])

    def named(role: str, heading: str) -> int:
        table.take({role: table.column(heading)})
        return table.column(heading)

    def per_claim(role: str, given: float | str | None, absent: float) -> Any:
        if not isinstance(given, str):
            return given
        values = table.numbers([named(role, given)])[:, 0]
        return np.where(np.isnan(values), absent, values)

    low, high = per_claim("truncation", truncation, 0.0), per_claim("limit", limit, np.inf)
    if censored is not None:
        marked = table.parse(named("censored", censored), _flag, bool) & (amounts > 0)
        high = np.minimum(np.inf if high is None else high, np.where(marked, amounts, np.inf))
    _refuse(table, amounts < 0, amounts, "is a negative claim")
    threshold = 0.0 if low is None else low
    _refuse(table, (amounts > 0) & (amounts < threshold), amounts, "is below the truncation")
    if index is not None:
        date_column, inflation, price_year = index
        check_share("rate of inflation", inflation)
        years = table.parse(named("date", date_column), periods.year_of, int)
        factor = (1.0 + inflation) ** (price_year - years)
        amounts = amounts * factor
        low, high = (None if value is None else value * factor for value in (low, high))
    times = _weights(table, weights)
    known = _known(table, amounts if times is None else amounts + times)
    table.record.leave_out("claims of zero", table.row_numbers[amounts == 0])
    _warn_of_unused(table, "amount")
    _warn_of_payments(table, position)
    low, high, times = (value[known] if np.ndim(value) else value for value in (low, high, times))
    with about(table.source):
        losses = Losses(amounts[known], truncation=low, limit=high, weights=times)
    return with_reading(losses, readings([table.record]))


def _covered(table: Table, column: int, day_first: bool | None, years: int) -> np.ndarray:
    """The share of each calendar year that the dates cover. The first and last may fall short."""
    texts = table.labels(column)
    day_first = periods.day_comes_first(texts, day_first, table.record)
    shares = np.ones(years)
    try:
        days = np.unique(
            np.array([periods.date(text, day_first) for text in texts], "datetime64[D]")
        )
    except ValueError:
        table.record.assume("every year of claims is whole, as the file has no full dates")
        return shares
    first, last = days[0].item(), days[-1].item()
    gaps = {0: first - first.replace(month=1, day=1), -1: last.replace(month=12, day=31) - last}
    for place, gap in gaps.items():
        # In a thin file a long gap is chance, so the data's own pace must make it surprising.
        if periods.is_surprising_gap(days, gap.days):
            shares[place] -= gap.days / _DAYS_IN_YEAR
            day, verb = (last, "end") if place else (first, "begin")
            note = (
                f"the claims {verb} on {day}, so {day.year} counts as {shares[place]:.2f} of a year"
            )
            table.record.assume(note, "give a file of counts with their exposure")
            warn(f"{table.source}: {note}", DataWarning)
    return shares


def counts_by_year(
    source: Any,
    date: str,
    nil_in: str | None,
    day_first: bool | None,
    options: ReadOptions,
    threshold: float = 0.0,
    index: tuple[str, Any, Any] | None = None,
) -> Counts:
    """The claims of each calendar year, less those of zero in the column `nil_in`.

    That is "" for the column that `read_losses` would choose. With a `threshold`, only the claims
    above it count, once they are at the prices of any `index`.
    """
    table, column = open_column(source, date, "date", options)
    years = table.parse(column, periods.year_of, int)
    counted = np.ones(len(table))
    if nil_in is not None:
        amounts = table.column(nil_in) if nil_in else _telling_column(table, "amount")
        sizes = table.numbers([amounts])[:, 0]
        counted = 1.0 * (sizes != 0)
        if threshold:
            factor = 1.0 if index is None else (1.0 + index[1]) ** (index[2] - years)
            counted = 1.0 * (sizes * factor > threshold)
            table.record.assume(
                f"only the claims above {threshold:g} are counted, as for the sizes"
            )
        elif not counted.all():
            table.record.assume("a claim of zero is left out of the count, as it is of the sizes")
    counts = np.bincount(years - years.min(), counted)
    return Counts(counts, _covered(table, column, day_first, len(counts)))


def read_counts(
    source: Any,
    column: str | None = None,
    *,
    exposure: str | None = None,
    weights: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
) -> Counts:
    """Read numbers of claims from a column of a table, and any exposures from another.

    `weights` is the column that says how often each row occurs, in a table of frequencies. The
    other options are those of `read_losses`.
    """
    table, index = open_column(
        source, column, "counts", ReadOptions(columns, where, decimal, sheet)
    )
    at_risk = table.mapped.get("exposure") if exposure is None else table.column(exposure)
    counts = table.numbers([index], dash_is_zero=True)[:, 0]
    sizes = np.ones(len(table))
    if at_risk is not None:
        table.take({"exposure": at_risk})
        sizes = table.numbers([at_risk])[:, 0]
    fractional = np.nan_to_num(counts) % 1 != 0
    _refuse(table, (counts < 0) | fractional, counts, "is not a number of claims")
    _refuse(table, sizes < 0, sizes, "is a negative exposure")
    times = _weights(table, weights)
    known = _known(table, counts + sizes + (0 if times is None else times))
    is_run = len(counts) > 2 and np.array_equal(counts, np.arange(len(counts)))
    if times is not None:
        _refuse(table, np.nan_to_num(times) % 1 != 0, times, "is not a whole number of rows")
        times = times[known]
    elif len(table.header) > 1 and is_run:
        warn(
            f"{table.source}: the counts run 0, 1, 2 as in a table of frequencies, but each row is "
            "read as one observation. Give the frequencies' column as --weights",
            DataWarning,
        )
    else:
        _warn_of_unused(table, "counts")
    table.record.add_total("the claims", counts[known].sum(), table.row_numbers[0])
    with about(table.source):
        found = Counts(counts[known], sizes[known], weights=times)
    return with_reading(found, readings([table.record]))


def read_totals(table: Table, exposure: str | None) -> Totals:
    """Each row's total claims, zeros included, from a table whose column of amounts is chosen."""
    position = table.mapped["amount"]
    amounts = table.numbers([position], dash_is_zero=True)[:, 0]
    is_sum = sums_among(table, position, amounts)
    table, amounts = table.without(is_sum, "totals"), amounts[~is_sum]
    sizes = np.ones(len(table))
    if exposure is not None:
        table.take({"exposure": table.column(exposure)})
        sizes = table.numbers([table.column(exposure)])[:, 0]
    _refuse(table, amounts < 0, amounts, "is a negative total of claims")
    _refuse(table, sizes < 0, sizes, "is a negative exposure")
    known = _known(table, amounts + sizes)
    _warn_of_unused(table, "counts")
    table.record.assume("each amount is its row's total claims, and not a rate per exposure")
    table.record.add_total("the claims", amounts[known].sum(), table.row_numbers[0])
    return with_reading(Totals(amounts[known], sizes[known]), readings([table.record]))
