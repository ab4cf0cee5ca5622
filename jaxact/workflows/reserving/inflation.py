"""Each cell's price level, from rates of inflation or a price index.

Payments fall in the middle of their period, and an index gives the level in the middle of its own.
"""

from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.reserving import diagonals
from jaxact.data.reserving.economy import read_price_index
from jaxact.data.tables.periods import are_split_years
from jaxact.errors import DataWarning, InputError, SegmentError, warn
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.tracing import array_library, is_traced, nan_unless, on_host
from jaxact.plausible import check_share

_USUAL_CHANGE = (0.8, 1.5)  # of an index from one period to the next


class _PriceIndex(NamedTuple):
    """The log index, with the first month of each of its periods, in order.

    Those months are counted as the origins' are, which run `ahead` of the index's own labels.
    """

    starts: np.ndarray
    months: int
    logs: Any
    ahead: int

    def covers(self, month: np.ndarray) -> np.ndarray:
        place = np.searchsorted(self.starts, month, side="right") - 1
        return (place >= 0) & (month < self.starts[place] + self.months)

    def at(self, time: np.ndarray) -> Any:
        """Along straight lines between the periods' middles, of which the outer ones run on."""
        middles = self.starts + self.months / 2
        left = np.clip(np.searchsorted(middles, time) - 1, 0, len(middles) - 2)
        share = (time - middles[left]) / (middles[left + 1] - middles[left])
        return (1 - share) * self.logs[left] + share * self.logs[left + 1]


def as_rate_or_index(given: Any) -> Any:
    """With a file read."""
    is_file = isinstance(given, str | PathLike) or hasattr(given, "columns")
    return read_price_index(given) if is_file else given


def _index_of(triangle: RunOff, given: Any) -> _PriceIndex:
    pairs = {str(period): level for period, level in given.items()}
    origins = diagonals.origin_spans(triangle)
    if len(pairs) < 2:
        raise InputError("a price index needs two periods or more")
    spans = diagonals.spans_of(tuple(pairs), origins.months)
    if spans.are_plain != origins.are_plain:
        raise InputError(
            f"the periods of the price index, such as {next(iter(pairs))}, must be named as the "
            f"origins are, such as {triangle.origins[0]}"
        )
    order, library = np.argsort(spans.starts), array_library(pairs)
    levels = library.array(list(pairs.values()), float)[order]
    are_positive = ((levels > 0) & (levels < np.inf)).all()
    if is_traced(levels):
        levels = nan_unless(are_positive, levels)
    else:
        if not are_positive:
            raise InputError("a price index must be positive in every period")
        changes = levels[1:] / levels[:-1]
        if np.any((changes < _USUAL_CHANGE[0]) | (changes > _USUAL_CHANGE[1])):
            warn(
                "the price index jumps from one period to the next, as rates of inflation would. "
                "It is taken as an index, such as 100, 103, 105",
                DataWarning,
            )
    ahead = diagonals.months_ahead(triangle, spans.named_months)
    if triangle.year_end and are_split_years(list(pairs)) and not are_split_years(triangle.origins):
        ahead += 12  # 2019/20 is the financial year 2020
    return _PriceIndex(spans.starts[order] + ahead, spans.months, library.log(levels), ahead)


def _log_rate(rate: Any) -> Any:
    if is_traced(rate):
        rate = nan_unless((rate > -1) & (rate < np.inf), rate)
    else:
        if np.ndim(rate) or not -1 < rate < np.inf:
            raise InputError(
                "inflation is a yearly rate above -1, such as 0.03, or an index by calendar "
                f"period, and not {rate}"
            )
        check_share("rate of inflation", rate)
    return array_library(rate).log1p(rate)


def _require_covered(triangle: RunOff, index: _PriceIndex, months: np.ndarray, remedy: str) -> None:
    lacking = months[~index.covers(months)]
    if lacking.size:
        origins = diagonals.origin_spans(triangle)
        name = diagonals.name_of_month(int(lacking.min()) - index.ahead, index.months, origins)
        raise SegmentError(f"the price index has no level for the period {name}{remedy}")


def price_levels(triangle: RunOff, columns: int, inflation: Any, future_inflation: Any) -> Any:
    """Each cell's price level over that of the latest diagonal; None with no inflation.

    Without `future_inflation`, a rate or an index goes on into the future. Without `inflation`, the
    past stays as it is. An index that ends before the payments runs on at its last rate.
    """
    if inflation is None and future_inflation is None:
        return None
    if triangle.basis is not None:
        raise InputError(
            "inflation applies to payments, and not to incurred claims, whose case reserves "
            "already allow for future prices"
        )
    past = 0.0 if inflation is None else as_rate_or_index(inflation)
    future = past if future_inflation is None else as_rate_or_index(future_inflation)
    elapsed = on_host(triangle.elapsed)
    library = array_library(elapsed, past, future)
    ahead = np.arange(columns)[None, :] - elapsed[:, None]
    is_past = (ahead <= 0) & (np.arange(columns) < len(triangle.developments))[None, :]
    _require_known_cells(triangle, is_past)
    periods_from_now = array_library(elapsed).where(
        is_past, ahead, triangle._payment_periods(columns)
    )

    def log_levels(given: Any, is_future: bool) -> Any:
        if not hasattr(given, "items"):
            return _log_rate(given) * periods_from_now / triangle.periods_per_year
        if is_traced(elapsed):
            raise InputError("with a price index, change only a triangle's values inside jit")
        index, months = _index_of(triangle, given), diagonals.period_months(triangle)
        closes = diagonals.closing_months(triangle, columns)
        now = closes[is_past].max()
        own = np.where(is_past, closes, now + months * periods_from_now)
        if not is_future:
            _require_covered(triangle, index, own[is_past] + 1 - months, "")
        elif future_inflation is None:
            _require_covered(triangle, index, np.array([now + 1]), "; give the future inflation")
        else:
            _require_covered(triangle, index, np.array([now, now + 1]), ", from which it counts")
        return index.at(own + 1 - months / 2) - index.at(np.asarray(now + 1 - months / 2))

    logs = library.where(is_past, log_levels(past, False), log_levels(future, True))
    return library.exp(logs)


def _require_known_cells(triangle: RunOff, is_past: Any) -> None:
    if is_traced(triangle.cumulative, is_past):
        return
    unknown = np.isnan(np.asarray(triangle.cumulative)) & is_past[:, : len(triangle.developments)]
    if unknown.any():
        cell = triangle._cell(*np.argwhere(unknown)[0])
        raise SegmentError(
            f"inflation needs every past payment, and the value at {cell} is unknown"
        )
