"""A few policies that stand in for many: those with the same terms, or with nearly the same ages.

A figure of each policy is a weighted sum of its stand-ins' figures. `spread` takes those sums.
`gather` hands each policy's count to its stand-ins, by the same weights.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from jaxact.models.base import with_fields
from jaxact.models.life.book import Book
from jaxact.models.life.figures import DATE_ROUNDING
from jaxact.models.mortality.basis import Basis
from jaxact.workflows.life import books
from jaxact.workflows.life.policies import is_per_policy

_NODES = chebyshev.chebpts2(8)  # from -1 to 1
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_LAST_TERMS = 2  # of a series, which must be negligible
_JUST_AFTER = 12 * DATE_ROUNDING  # of a month, after which a q of 1 has left nobody
_PIECE = 2048  # policies, whose weights stay in the processor's cache


class Equals(NamedTuple):
    """A policy for each distinct set of terms, and each policy's place among those `rows`."""

    rows: np.ndarray
    places: np.ndarray

    def book(self, whole: Book) -> Book:
        return books.with_rows(whole, self.rows)

    def spread(self, figures: np.ndarray) -> np.ndarray:
        return figures[:, self.places]

    def gather(self, counts: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(self.places, each) for each in counts])

    def misses(self, figures: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        return np.zeros(len(self.places), bool)


def equals(terms: Any, count: int, most: float) -> Equals | None:
    """None if there are more than `most` distinct sets of `terms`."""
    columns = [leaf for leaf in jax.tree.leaves(terms) if is_per_policy(leaf)]
    weighted = (np.exp(1 / number) * column for number, column in enumerate(columns, 1))
    fingerprint = sum(weighted, np.zeros(count))
    distinct = np.unique(fingerprint)
    if len(distinct) > most:
        return None
    places, rows = np.searchsorted(distinct, fingerprint), np.zeros(len(distinct), int)
    rows[places] = np.arange(count)
    is_exact = all(np.array_equal(column[rows][places], column) for column in columns)
    return Equals(rows, places) if is_exact else None


class _Span(NamedTuple):
    """One life's ages: the ends of each band, and where each policy lies between them, -1 to 1."""

    youngest: np.ndarray
    oldest: np.ndarray
    positions: np.ndarray


class AgeGrid:
    """Chebyshev interpolation in each life's age, within bands of otherwise equal policies.

    A band's nodes run from its youngest life to its oldest, so nothing is extrapolated.
    """

    def __init__(self, bands: Equals, ages: dict[str, np.ndarray]) -> None:
        self._bands = bands
        self._order = np.argsort(bands.places, kind="stable")
        self._edges = np.append(0, np.cumsum(np.bincount(bands.places)))
        self._spans = {name: self._span(values[self._order]) for name, values in ages.items()}
        self._shape = (len(bands.rows), *[len(_NODES)] * len(ages))
        self.rows = np.repeat(bands.rows, len(_NODES) ** len(ages))

    def _span(self, ages: np.ndarray) -> _Span:
        youngest = np.minimum.reduceat(ages, self._edges[:-1])
        oldest = np.maximum.reduceat(ages, self._edges[:-1])
        widths = np.where(oldest > youngest, oldest - youngest, 1.0)
        places = self._bands.places[self._order]
        return _Span(youngest, oldest, 2 * (ages - youngest[places]) / widths[places] - 1)

    def book(self, whole: Book) -> Book:
        few = books.with_rows(whole, self.rows)
        shares = np.array(list(itertools.product((_NODES + 1) / 2, repeat=len(self._spans))))
        ages: dict[str, Any] = {
            name: np.ravel(np.outer(span.youngest, 1 - share) + np.outer(span.oldest, share))
            for (name, span), share in zip(self._spans.items(), shares.T, strict=True)
        }
        return with_fields(few, policies=few.policies._replace(**ages))

    def _pieces(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """A band, some of its policies, and their weights as node x policy."""
        degree = len(_NODES) - 1
        polynomials = [chebyshev.chebvander(s.positions, degree).T for s in self._spans.values()]
        cuts = np.union1d(self._edges, np.arange(0, len(self._order), _PIECE))
        for first, last in itertools.pairwise(cuts):
            rows = self._order[first:last]
            by_life = [_TO_COEFFICIENTS.T @ each[:, first:last] for each in polynomials]
            weights = functools.reduce(lambda a, b: a[:, None] * b[None], by_life)
            yield self._bands.places[rows[0]], rows, weights.reshape(-1, len(rows))

    def spread(self, figures: np.ndarray) -> np.ndarray:
        by_band = figures.reshape(len(figures), self._shape[0], -1)
        found = np.empty((len(figures), len(self._order)))
        for band, rows, weights in self._pieces():
            found[:, rows] = by_band[:, band] @ weights
        return found

    def gather(self, counts: np.ndarray) -> np.ndarray:
        by_band = np.zeros((len(counts), self._shape[0], len(self.rows) // self._shape[0]))
        for band, rows, weights in self._pieces():
            by_band[:, band] += counts[:, rows] @ weights.T
        return by_band.reshape(len(counts), -1)

    def misses(self, figures: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        """The policies of any band whose series do not end within the tolerances, or are NaN."""
        by_node = figures.reshape(len(figures), *self._shape)
        limits = tolerances.reshape(len(figures), self._shape[0], -1).max(2, keepdims=True)
        is_smooth = np.ones(self._shape[0], bool)
        for axis in range(2, by_node.ndim):
            last_terms = np.moveaxis(by_node, axis, -1) @ _TO_COEFFICIENTS[-_LAST_TERMS:].T
            is_small = np.abs(last_terms).reshape(len(figures), self._shape[0], -1) <= limits
            is_smooth &= is_small.all((0, 2))
        return ~is_smooth[self._bands.places]


def _bands_of(ages: np.ndarray, is_smooth: bool) -> np.ndarray:
    """Years of age. A force that jumps puts a kink wherever a birthday passes a date of payment."""
    if is_smooth:
        return np.floor(ages)
    months, within = np.divmod(12 * ages, 1)
    return months + 0.5 * (within > _JUST_AFTER)


def age_grid(book: Book, others: Any, most: float) -> AgeGrid | None:
    """None if it would have more than `most` nodes. `others` are further terms by policy."""
    ages = {name: getattr(book.policies, name) for name in ("age", "second_age")}
    ages = {name: values for name, values in ages.items() if is_per_policy(values)}
    is_smooth = all(isinstance(force, Basis) for force in book.chain.low)
    banded: dict[str, Any] = {name: _bands_of(values, is_smooth) for name, values in ages.items()}
    most_bands = most / len(_NODES) ** len(ages)
    bands = equals((book.policies._replace(**banded), others), book.shape[0], most_bands)
    return None if bands is None else AgeGrid(bands, ages)
