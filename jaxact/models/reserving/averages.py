"""The actuary's selection of link ratios, and their averages.

C(i, j) is the cumulative value of origin i at development j. Link j leads from development j to
j + 1, and its ratio is F(i, j) = C(i, j + 1)/C(i, j).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxact.models.reserving.base import Grid, Links, RunOff
from jaxact.numerics.special import ratio

LinkMask = Bool[Array, "origin link"]

# Mack's α: a ratio has the weight C(i, j)^α. A median has the simple average's variance σ².
ALPHA = {"volume": 1, "simple": 0, "regression": 2, "median": 0}
_ROUNDING = 1e-14
_MOST_SCALE_UP = 4.0  # a few days' payments say little of a whole period's


class Selection(eqx.Module):
    """The actuary's choices. A part that is None is not compiled.

    Attributes:
        excluded: the link ratios to leave out, by origin and by the development they start from.
        factors: factors to use in place of the estimates; NaN where the estimate stands.
        tail: the factor from the last development to ultimate, unless there is a `curve`.
        latest: how many of each development's last ratios count.
        drop: how many of its lowest and of its highest ratios are then left out.
        prices: each cell's price level over the latest period's, with columns for the tail.
    """

    excluded: LinkMask
    factors: Links
    tail: Array
    latest: Any = None
    drop: Any = None
    prices: Grid | None = None
    average: str = eqx.field(static=True, default="volume")
    curve: str | None = eqx.field(static=True, default=None)

    @property
    def alpha(self) -> int:
        return ALPHA[self.average]


def known_links(triangle: RunOff) -> LinkMask:
    """The links that are known at both ends."""
    known = ~jnp.isnan(triangle.cumulative)
    return known[:, :-1] & known[:, 1:]


def _whole_links(triangle: RunOff) -> LinkMask:
    """A link that ends on a short last diagonal counts only where its development has no other."""
    known = known_links(triangle)
    if triangle.last_months is None:
        return known
    whole = known & (triangle._ahead()[:, 1:] < 0)
    return jnp.where(jnp.any(whole, 0)[None, :], whole, known)


def _extremes(cumulative: Grid, used: LinkMask, drop: Array) -> LinkMask:
    """The lowest and highest ratios, where one is then left. Equal ones rank by their volume."""
    start, end = cumulative[:, :-1], cumulative[:, 1:]
    has_ratio = used & (start != 0)
    ratios = jnp.where(has_ratio, ratio(end, start), jnp.inf)
    rank = jnp.argsort(jnp.lexsort((start, ratios), axis=0), axis=0)
    count = jnp.sum(has_ratio, 0, keepdims=True)
    low, high = drop
    is_extreme = (rank < low) | (rank >= count - high)
    return has_ratio & is_extreme & (count > low + high)


def usable_links(triangle: RunOff, selection: Selection) -> LinkMask:
    """The latest links, less those that are excluded, and then less the extremes."""
    used = _whole_links(triangle)
    if selection.latest is not None:
        from_the_last = jnp.cumsum(used[::-1], 0)[::-1]
        used &= from_the_last <= selection.latest
    used &= ~selection.excluded
    if selection.drop is not None:
        used &= ~_extremes(jnp.nan_to_num(triangle.cumulative), used, selection.drop)
    return used


def volumes(cumulative: Grid, weights: Array) -> tuple[Links, Links]:
    """Σ w C(i, j) and Σ w C(i, j + 1) over the links with a weight. Their ratio is a factor."""
    before = jnp.sum(weights * jnp.where(weights != 0, cumulative[:, :-1], 0.0), 0)
    after = jnp.sum(weights * jnp.where(weights != 0, cumulative[:, 1:], 0.0), 0)
    return before, after


def link_weights(cumulative: Grid, used: LinkMask, alpha: int) -> Float[Array, "origin link"]:
    """w = C(i, j)^(α - 1), with which `volumes` gives the average Σ C^α F/Σ C^α."""
    start = jnp.where(used, cumulative[:, :-1], 0.0)
    if alpha == 1:
        return used * 1.0
    return start if alpha == 2 else ratio(1.0, start)


def credibility_weight(value: Array, alpha: int) -> Array:
    """|C|^α: a ratio from the value C has the variance σ² over this. It is 0 if C is."""
    return jnp.where(value == 0, 0.0, jnp.abs(value) ** alpha)


def without_rounding(squares: Array, mean: Array, weight: Array) -> Array:
    """A weighted sum of squares about a mean, or zero if the values differ by rounding only."""
    return jnp.where(squares > _ROUNDING**2 * mean**2 * jnp.abs(weight), squares, 0.0)


def _median(ratios: Array, has_ratio: LinkMask) -> Links:
    ordered = jnp.sort(jnp.where(has_ratio, ratios, jnp.inf), 0)
    count = jnp.sum(has_ratio, 0)
    middle = jnp.stack([jnp.maximum(count - 1, 0) // 2, count // 2])
    return jnp.where(count > 0, jnp.mean(jnp.take_along_axis(ordered, middle, 0), 0), 1.0)


def _median_inefficiency(count: Array) -> Array:
    """The variance of the median of n normal values over that of their mean.

    It is 1 for one or two values, tends to π/2, and is within 3% of the exact ratio between.
    """
    shift = jnp.where(count % 2 == 1, jnp.pi / 2 - 1, jnp.pi - 2)
    return jnp.where(count > 0, jnp.pi / 2 * count / (count + shift), 1.0)


class Average(NamedTuple):
    """What the link ratios in use say of each development.

    Attributes:
        estimate: the average, which stands at 1 where it `is_lacking`.
        variance: Mack's σ²; NaN where there are fewer than two ratios.
        volume: S(j), so that the estimate has the variance σ²/S(j).
        inefficiency: that variance over the one of the weighted mean: 1, but for a median.
    """

    used: LinkMask
    estimate: Links
    is_lacking: Bool[Array, " link"]
    variance: Links
    volume: Links
    inefficiency: Links


def _scale_up(triangle: RunOff) -> float:
    return min(1 / triangle._last_share, _MOST_SCALE_UP)


def _over_whole_periods(triangle: RunOff) -> Grid:
    """The values, with the increments of a short last diagonal scaled up to a whole period."""
    cumulative = jnp.nan_to_num(triangle.cumulative)
    if triangle.last_months is None:
        return cumulative
    is_short = (triangle._ahead() == 0).at[:, 0].set(False)
    increments = jnp.diff(cumulative, axis=1, prepend=0.0)
    return cumulative + jnp.where(is_short, increments * (_scale_up(triangle) - 1), 0.0)


def average_of(triangle: RunOff, selection: Selection) -> Average:
    """f(j) = Σ C^α F/Σ C^α, and σ²(j) = Σ C^α (F - f(j))²/(n - 1) for n ratios.

    With α = 1, a link that starts at zero or below counts in its factor, but not in σ. Otherwise a
    link that starts at zero counts in neither.

    Source: Mack (1999).
    """
    used, alpha = usable_links(triangle, selection), selection.alpha
    cumulative = _over_whole_periods(triangle)
    start, end = cumulative[:, :-1], cumulative[:, 1:]
    before, after = volumes(cumulative, link_weights(cumulative, used, alpha))
    mean = ratio(after, before, 1.0)
    grows_from_zero = (before == 0) & (volumes(cumulative, used)[1] != 0)

    has_ratio = used & (start > 0 if alpha == 1 else start != 0)
    ratios, count = ratio(end, start), jnp.sum(has_ratio, 0)
    squares = start**alpha * (ratios - mean[None, :]) ** 2
    total = without_rounding(jnp.sum(jnp.where(has_ratio, squares, 0.0), 0), mean, before)

    is_median = selection.average == "median"
    inefficiency = _median_inefficiency(count) if is_median else jnp.ones_like(mean)
    volume = jnp.abs(before) / inefficiency
    if triangle.last_months is not None:
        rests_on_short = jnp.any(used & (triangle._ahead()[:, 1:] == 0), 0)
        volume = jnp.where(rests_on_short, volume / _scale_up(triangle), volume)
    return Average(
        used=used,
        estimate=_median(ratios, has_ratio) if is_median else mean,
        is_lacking=grows_from_zero | ~jnp.any(used, 0),
        variance=jnp.where(count > 1, total / jnp.maximum(count - 1, 1), jnp.nan),
        volume=volume,
        inefficiency=inefficiency,
    )
