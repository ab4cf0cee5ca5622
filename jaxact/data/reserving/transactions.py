"""Triangles from claims one by one: dated payments, running totals, or snapshots at valuations."""

import datetime
from typing import NamedTuple

import numpy as np

from jaxact.data.reserving import columns, doubts, running_totals
from jaxact.data.reserving.calendar import NEVER, Dates, calendar_of, without_snapshot
from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.reserving.triangle import Triangle
from jaxact.data.tables import periods
from jaxact.data.tables.table import Table
from jaxact.data.tables.words import label
from jaxact.errors import DataWarning, InputError, warn

_SUSPECT_BEFORE = np.datetime64("1980-01-01")


def _are_dates(table: Table, column: int) -> bool:
    text = next((label(cell) for cell in table.cells[column] if cell != ""), "")
    return any(_is_date(text, day_first) for day_first in (True, False))


def _is_date(text: str, day_first: bool) -> bool:
    try:
        return periods.period(text, day_first).months == 0
    except ValueError:
        return False


def _accident_column(table: Table) -> int:
    """Of an accident date and an accident year, the date."""
    dated = [column for column in table.candidates("origin") if _are_dates(table, column)]
    found = dated[0] if len(dated) == 1 else table.find("origin").get("origin")
    if found is None:
        raise table.lacks("origin")
    return found


def _has_single_accidents(table: Table, column: int) -> bool:
    """Whether dates are those of accidents, unlike the labels of regular periods."""
    days = set()
    for text in table.labels(column)[:1000]:
        readings = [periods.date(text, first) for first in (True, False) if _is_date(text, first)]
        days.add(frozenset(min(day.day, 28) for day in readings))
    return all(days) and not frozenset.intersection(*days)


def date_role(table: Table) -> str | None:
    """The role of the column that dates each row, if the table lists claims one by one."""
    if table.candidates("payment_date"):
        return "payment_date"
    origins, dates = table.candidates("origin"), table.candidates("development")
    if not origins or len(dates) != 1 or not _are_dates(table, dates[0]):
        return None
    by_claim = table.candidates("claim") or _has_single_accidents(table, origins[0])
    return "development" if by_claim else None


class Transactions(NamedTuple):
    """Each row's calendar periods, counted from the first origin.

    What is after the valuation is in the period `len(origins)`. `unseen` marks the periods at whose
    end there is no snapshot.
    """

    origin: np.ndarray
    paid: np.ndarray
    amount: np.ndarray
    reported: np.ndarray | None  # for the first row of each claim only
    origins: list[str]
    months: int
    unseen: np.ndarray | None
    last_months: float | None
    year_end: int

    def triangles(self, rows: np.ndarray, roles: tuple[str, ...]) -> dict[str, Triangle]:
        """Of the amounts paid, the number of payments and the claims reported, those it shows."""
        size = len(self.origins)
        first = min(self.origin[rows].min(), size - 1)
        parts = {"amount": (self.paid, self.amount)}
        if self.unseen is None:
            parts["payments"] = (self.paid, 1.0 * (self.amount != 0))
        if self.reported is not None:
            parts["counts"] = (self.reported, np.ones(len(self.origin)))
        calendar = np.add.outer(np.arange(size), np.arange(size))
        found = {}
        for name in parts.keys() & roles:
            when, weight = parts[name]
            known = rows[when[rows] < size]
            cell = self.origin[known] * size + when[known] - self.origin[known]
            grid = np.cumsum(
                np.bincount(cell, weight[known], size**2).reshape(size, size), 1, float
            )
            grid[calendar >= size] = np.nan
            if name == "amount" and self.unseen is not None:
                grid[self.unseen[np.minimum(calendar, size - 1)]] = np.nan
            found[name] = Triangle(
                cumulative=grid[first:, : size - first],
                origins=self.origins[first:],
                developments=(self.months * np.arange(1, size - first + 1)).tolist(),
                periods_per_year=12 // self.months,
                elapsed=list(reversed(range(size - first))),
                last_months=self.last_months,
                year_end=self.year_end,
            )
        return found


def _read_dates(table: Table, keys: dict[str, int], when: str, options: TriangleOptions) -> Dates:
    dated = [column for role, column in keys.items() if role != "claim"]
    texts = [text for column in dated for text in table.labels(column)]
    day_first = periods.day_comes_first(texts, options.day_first, table.record)
    year = periods.period_reader([], day_first, options.year_end or 12)

    def days(role: str) -> np.ndarray:
        with_october = periods.october_restorer(table.labels(keys[role]))

        def read(text: str) -> datetime.date:
            if role == "payment_date" and not text:
                return datetime.date.max
            if role == "origin" and len(text) == 4 and options.period in (None, "year"):
                return periods.first_day(year(text).position)
            return periods.day_in(with_october(text), day_first, last=role != "origin")

        return table.parse(keys[role], read, "datetime64[D]")

    accident = days("origin")
    if texts and all(map(periods.is_day_count, filter(None, texts))):
        table.record.assume("the dates are a spreadsheet's days from 1900", "write them as dates")
        if accident.max() < _SUSPECT_BEFORE:
            warn(
                f"{table.source}: as a spreadsheet's days from 1900, the accidents end on "
                f"{accident.max()}. SAS and Stata count from 1960: write such days as dates",
                DataWarning,
            )
    reported = days("report_date") if "report_date" in keys else accident
    return Dates(accident, reported, days(when), day_first)


def _require_consistent(table: Table, amount: np.ndarray, dates: Dates, event: str) -> None:
    """Refuse a payment without both its date and its amount, and dates that are out of order."""
    unpaid = dates.paid == NEVER
    for wrong, cause in (
        (unpaid & (np.nan_to_num(amount) != 0), "there is an amount but no payment date"),
        (~unpaid & np.isnan(amount), f"there is a {event} date but no amount"),
        (dates.reported < dates.accident, "the claim is reported before its accident date"),
        (dates.paid < dates.accident, f"the {event} is before the accident date"),
        (dates.paid < dates.reported, f"the {event} is before the claim is reported"),
    ):
        table.refuse(wrong, cause)


def _first_rows(table: Table, column: int, segment: np.ndarray, dates: Dates) -> np.ndarray:
    """For each row, the first row of its claim, with whose dates it must agree."""
    numbers, claims = table.coded(column)
    if "" in numbers:
        table.refuse(claims == numbers.index(""), "the claim's number is missing")
    if segment.any():
        _, claims = np.unique(claims * (segment.max() + 1) + segment, return_inverse=True)
    first = np.full(claims.max() + 1, len(claims))
    np.minimum.at(first, claims, np.arange(len(claims)))
    first = first[claims]
    for name, days in (("accident date", dates.accident), ("report date", dates.reported)):
        wrong = np.flatnonzero(days != days[first])
        if wrong.size:
            other = table.row_numbers[first[wrong[0]]]
            raise table.error(wrong[0], f"the claim has another {name} in row {other}")
    return first


def _snapshot_claims(
    table: Table, first: np.ndarray | None, segment: np.ndarray, dates: Dates, add_up: bool
) -> np.ndarray:
    """A number for each row's claim. Without claim numbers, one day's accidents are one claim."""
    if first is None:
        return dates.accident.astype(int) * (segment.max() + 1) + segment
    _, valuation = np.unique(dates.paid, return_inverse=True)
    _, earliest, groups = np.unique(
        first * (valuation.max() + 1) + valuation, return_index=True, return_inverse=True
    )
    repeats = earliest[groups] != np.arange(len(first))
    if not add_up:
        table.refuse(
            repeats, "the claim has an earlier row of this date; to add them up, use --sum"
        )
    last = np.zeros(len(first), int)
    np.maximum.at(last, first, valuation)
    dropped = np.sum(last[np.unique(first)] < valuation.max())
    if dropped:
        table.record.assume(f"{dropped:,} claim(s) that leave the list keep their last amount")
    return first


def read_transactions(
    table: Table, when: str, segment: np.ndarray, options: TriangleOptions
) -> Transactions:
    """`when` is the `date_role`. A claim with no payment has a row with no date and no amount."""
    is_snapshot = when == "development"
    if options.ragged:
        raise InputError(
            f"{table.source}: --ragged is for a triangle, and this lists single claims"
        )
    table = table.with_roles(origin=_accident_column(table))
    keys = table.find("origin", when, "report_date", "claim")
    values = columns.amount_column(table, table.others(keys.values()), options.cumulative)
    amount = table.numbers([values], dash_is_zero=True)[:, 0]
    others = table.others([*keys.values(), values])
    doubts.warn_of_currencies(table, others)
    doubts.warn_of_kinds(table, others, amount)
    dates = _read_dates(table, keys, when, options)
    _require_consistent(table, amount, dates, "valuation" if is_snapshot else "payment")
    amount = np.nan_to_num(amount)

    cumulative = running_totals.are_running_totals(
        table, table.header[values], is_snapshot, options.cumulative
    )
    counts_claims = keys.keys() >= {"claim", "report_date"}
    first = None
    if "claim" in keys and (cumulative or counts_claims):
        first = _first_rows(table, keys["claim"], segment, dates)
    if cumulative and is_snapshot:
        claim = _snapshot_claims(table, first, segment, dates, options.sum)
        amount = running_totals.changes(table, amount, claim, dates.paid, add_up=True)
    elif cumulative:
        if first is None:
            raise table.lacks("claim", ": running totals need it. For payments give --incremental")
        is_dated = dates.paid != NEVER
        claim = np.where(is_dated, first, -1)
        amount = running_totals.changes(table, amount, claim, dates.paid, options.sum) * is_dated
    elif "claim" in keys and options.cumulative is None:
        running_totals.warn_if_rising(table, table.cells[keys["claim"]], amount, dates.paid)
    if "claim" in keys and not cumulative:
        doubts.warn_of_repeats(table, keys["claim"], dates.accident, dates.paid, amount)
    table.take({role: c for role, c in keys.items() if role != "claim" or first is not None})
    table.take({"amount": values})

    calendar = calendar_of(table, dates, is_snapshot, options)
    counted = unseen = None
    if counts_claims:
        is_first = first == np.arange(len(table))
        counted = np.where(is_first, calendar.period_of(dates.reported), len(calendar.names))
    if is_snapshot and cumulative:
        unseen = without_snapshot(table, dates.paid, calendar)
    origin, paid = calendar.period_of(dates.accident), calendar.period_of(dates.paid)
    return Transactions(
        *(origin, paid, amount, counted, calendar.names, calendar.months, unseen),
        last_months=calendar.last_months,
        year_end=calendar.year_end,
    )
