"""Policies that differ only in their amounts, which are valued once for each kind of amount.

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
from jaxact.models.life.payments import Policies
from jaxact.models.life.steps import Book
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.life import books
from jaxact.workflows.life.policies import is_per_policy, rows_of

_AMOUNTS = ("annuity", "lump_sums", "endowment", "premium_rate")
_EXPENSES = ("initial", "renewal")
_LEAST_POLICIES = 10_000
_LEAST_SAVING = 2  # the factor by which the work must fall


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


def _alike(terms: Any, most: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A policy for each distinct set of `terms`, if they are few, and each one's place."""
    columns = [leaf for leaf in jax.tree.leaves(terms) if is_per_policy(leaf)]
    fingerprint = sum(np.exp(1 / number) * column for number, column in enumerate(columns, 1))
    _, examples, places = np.unique(fingerprint, return_index=True, return_inverse=True)
    is_exact = all(np.array_equal(column[examples][places], column) for column in columns)
    return (examples, places) if is_exact and len(examples) <= most else None


def in_chunks(job: Any, book: Book, figures: dict[str, Any]) -> tuple[Any, Any]:
    """As `books.in_chunks`, for a job that gives means and variances, and totals by `counts`."""
    (count,), amounts = book.shape, _amounts(book.policies)
    if amounts is None or count < _LEAST_POLICIES:
        return books.in_chunks(job, book, figures)
    kinds = range(len(amounts))
    pairs = [(i, i) for i in kinds] + list(itertools.combinations(kinds, 2))
    terms = _with_amounts(book.policies, dict.fromkeys(amounts, 0.0))
    alike = _alike((terms, figures["fits"]), count / len(pairs) / _LEAST_SAVING)
    if alike is None:
        return books.in_chunks(job, book, figures)
    examples, places = alike

    # In units of its mean, no kind of amount is lost in the rounding of another.
    units = [np.mean(amount) or 1.0 for amount in amounts.values()]
    sizes = [amount / unit for amount, unit in zip(amounts.values(), units, strict=True)]
    rows = np.tile(examples, len(pairs))
    unit_amounts = {
        name: np.repeat([units[kind] * (kind in pair) for pair in pairs], len(examples))
        for kind, name in enumerate(amounts)
    }
    few = books.with_rows(book, rows)
    few = with_fields(few, policies=_with_amounts(few.policies, unit_amounts))
    counts = np.zeros((len(pairs), len(examples)))
    for kind, size in enumerate(sizes):
        counts[kind] = np.bincount(places, np.broadcast_to(figures["counts"] * size, count))
    own = rows_of(figures, rows) | {"counts": counts.ravel()}
    moments, totals = books.in_chunks(job, few, own)
    if is_traced(moments):  # through a function among the forces
        return books.in_chunks(job, book, figures)
    means, variances = (np.reshape(moment, counts.shape) for moment in moments)

    mean = sum(size * means[kind][places] for kind, size in enumerate(sizes))
    variance = 0.0
    for (i, j), of_pair in zip(pairs, variances, strict=True):
        coefficient = of_pair if i == j else of_pair - variances[i] - variances[j]
        variance += sizes[i] * sizes[j] * coefficient[places]
    return (mean, np.maximum(variance, 0)), totals
