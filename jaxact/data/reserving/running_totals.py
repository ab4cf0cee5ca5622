"""Whether the amounts of single claims are running totals, and the payments behind those."""

import numpy as np

from jaxact.data.reserving import columns
from jaxact.data.tables.coding import coded
from jaxact.data.tables.table import Table
from jaxact.errors import DataWarning, warn

_LEAST_STEPS = 20  # from one row of a claim to its next, to judge what the amounts are
_SAMPLE = 50_000  # rows
_MOST_FALLS = 0.25  # the share of those steps in which running totals may fall


def changes(
    table: Table, totals: np.ndarray, claim: np.ndarray, days: np.ndarray, add_up: bool
) -> np.ndarray:
    """From each claim's running total to its change since the claim's row before.

    With `add_up`, the rows of one claim and day are parts of one total.
    """
    order = np.lexsort((days, claim))
    claim, days, totals = claim[order], days[order], totals[order]
    same_claim = np.append(False, claim[1:] == claim[:-1])
    is_part = same_claim & np.append(False, days[1:] == days[:-1]) & add_up
    starts = np.flatnonzero(~is_part)
    totals, same_claim = np.add.reduceat(totals, starts), same_claim[starts]
    steps = totals - np.where(same_claim, np.roll(totals, 1), 0.0)
    if np.sum(steps[same_claim] < 0) > max(_MOST_FALLS * same_claim.sum(), 1):
        warn(
            f"{table.source}: the amounts are read as running totals, but they often fall. "
            "If each is one payment, give --incremental",
            DataWarning,
        )
    changes = np.zeros(len(order))
    changes[order[starts]] = steps
    return changes


def warn_if_rising(table: Table, claims: np.ndarray, amount: np.ndarray, days: np.ndarray) -> None:
    """Payments of one claim often fall, and running totals hardly ever do."""
    claims, amount, days = claims[:_SAMPLE], amount[:_SAMPLE], days[:_SAMPLE]
    _, claim = coded(claims)
    order = np.lexsort((days, claim))
    steps = np.diff(amount[order])[np.diff(claim[order]) == 0]
    if np.sum(steps > 0) >= _LEAST_STEPS / 2 and np.mean(steps < 0) < _MOST_FALLS / 5:
        warn(
            f"{table.source}: each amount is read as one payment, but within a claim they hardly "
            "ever fall. If they are running totals, give --cumulative",
            DataWarning,
        )


def are_running_totals(table: Table, heading: str, is_snapshot: bool, given: bool | None) -> bool:
    said = columns.declared(heading)
    if given is not None:
        return given
    cumulative = is_snapshot if said is None else said
    what = "its claim's total to date" if cumulative else "one payment"
    table.record.assume(f"each amount is {what}", "--incremental" if cumulative else "--cumulative")
    return cumulative
