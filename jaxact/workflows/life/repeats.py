"""Many policies by way of a few stand-ins, which are valued once for each kind of amount.

The present value is linear in the amounts a, and its variance is a quadratic form:

    mean = Σ a(i) V(i),    variance = Σ a(i)² Q(i) + Σ a(i) a(j) (Q(i + j) - Q(i) - Q(j)),

with the last sum over pairs. V(i) and Q(i) are those of a policy with the amount i alone, and
Q(i + j) that of one with both.
"""

import itertools
from typing import Any

import jax
import numpy as np

from jaxact.models.base import with_fields
from jaxact.models.life.book import Book
from jaxact.models.life.payments import Policies
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.life import books, stand_ins
from jaxact.workflows.life.policies import rows_of
from jaxact.workflows.life.stand_ins import AgeGrid, Equals

_AMOUNTS = ("annuity", "lump_sums", "endowment", "premium_rate")
_EXPENSES = ("initial", "renewal")
_LEAST_POLICIES = 10_000
_LEAST_SAVING = 2  # the factor by which the work must fall
_FEW = 5_000  # stand-ins, which take less time than a search for fewer
_TOLERANCE = 1e-10  # as a share, for the last terms of an interpolation in age


def _amounts(policies: Policies) -> dict[str, Any] | None:
    """None unless all are numbers. A claim's expense is not linear: it needs a claim."""
    amounts = {name: getattr(policies, name) for name in _AMOUNTS}
    amounts |= {name: policies.expenses.get(name) for name in _EXPENSES}
    amounts = {name: amount for name, amount in amounts.items() if amount is not None}
    are_numbers = all(isinstance(amount, np.ndarray) for amount in amounts.values())
    return amounts if amounts and are_numbers and "claim" not in policies.expenses else None


def _with_amounts(policies: Policies, amounts: dict[str, Any]) -> Policies:
    expenses = {name: amounts[name] for name in _EXPENSES if name in amounts}
    others = {name: amounts[name] for name in _AMOUNTS if name in amounts}
    return policies._replace(expenses=policies.expenses | expenses, **others)


def _stand_ins(book: Book, fits: np.ndarray, most: float) -> Equals | AgeGrid | None:
    """Policies with the same terms if they are few, and otherwise a grid of ages if that is."""
    equals = stand_ins.equals((book.policies, fits), len(fits), most)
    if equals is not None and len(equals.rows) < _FEW:
        return equals
    grid = stand_ins.age_grid(book, fits, most if equals is None else len(equals.rows))
    return grid or equals


def _tolerances(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """For each. A mean or a variance near zero is measured against the other."""
    squares = means**2 + variances
    return _TOLERANCE * np.vstack([np.sqrt(squares), variances + _TOLERANCE * squares])


def in_chunks(job: Any, book: Book, figures: dict[str, Any]) -> tuple[Any, Any]:
    """As `books.in_chunks`, for a job that gives means and variances, and totals by `counts`."""
    (count,), amounts = book.shape, _amounts(book.policies)
    if amounts is None or count < _LEAST_POLICIES:
        return books.in_chunks(job, book, figures)
    kinds = range(len(amounts))
    pairs = [(i, i) for i in kinds] + list(itertools.combinations(kinds, 2))
    terms = with_fields(book, policies=_with_amounts(book.policies, dict.fromkeys(amounts, 0.0)))
    few = _stand_ins(terms, figures["fits"], count / len(pairs) / _LEAST_SAVING)
    if few is None:
        return books.in_chunks(job, book, figures)

    # In units of its mean, no kind of amount is lost in the rounding of another.
    units = [np.mean(amount) or 1.0 for amount in amounts.values()]
    sizes = np.stack([np.broadcast_to(amount, count) for amount in amounts.values()])
    sizes /= np.reshape(units, (-1, 1))
    unit_amounts = {
        name: np.repeat([units[kind] * (kind in pair) for pair in pairs], len(few.rows))
        for kind, name in enumerate(amounts)
    }
    copies = np.tile(np.arange(len(few.rows)), len(pairs))
    unit_book = books.with_rows(few.book(terms), copies)
    unit_book = with_fields(unit_book, policies=_with_amounts(unit_book.policies, unit_amounts))

    def value_units(counts: np.ndarray) -> tuple[Any, Any]:
        gathered = np.zeros((len(pairs), len(few.rows)))
        gathered[: len(kinds)] = few.gather(counts * sizes)
        own = rows_of(figures, few.rows[copies]) | {"counts": gathered.ravel()}
        return books.in_chunks(job, unit_book, own)

    moments, totals = value_units(figures["counts"])
    if is_traced(moments):  # through a function among the forces
        return books.in_chunks(job, book, figures)
    of_units = np.reshape(moments, (2 * len(pairs), -1))
    means, variances = np.split(few.spread(of_units), 2)
    mean = np.sum(sizes * means[: len(kinds)], 0)
    variance = np.zeros(count)
    for (i, j), of_pair in zip(pairs, variances, strict=True):
        coefficient = of_pair if i == j else of_pair - variances[i] - variances[j]
        variance += sizes[i] * sizes[j] * coefficient

    is_missed = few.misses(of_units, _tolerances(*np.split(of_units, 2)))
    if is_missed.any():  # these are valued one by one
        _, totals = value_units(figures["counts"] * ~is_missed)
        rows = np.flatnonzero(is_missed)
        moments, more = books.in_chunks(job, books.with_rows(book, rows), rows_of(figures, rows))
        mean[rows], variance[rows] = moments
        totals = jax.tree.map(np.add, totals, more)
    return (mean, np.maximum(variance, 0)), totals
