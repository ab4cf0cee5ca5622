"""Percentiles of a sample that have a useful gradient.

A single order statistic moves with one draw, so its slope is mostly noise. Here a percentile is a
mean of the order statistics around it, with triangular weights. It is continuous in the draws and
of degree one in them, so that Euler's shares add up to it exactly.

Those order statistics may reach across a gap, as to the years with a catastrophe. So none counts as
further from the middle one than twice the distance to the nearer end of them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.numerics.tracing import array_library, is_traced, on_host, without_gradient

# With m draws beyond a percentile, the weights reach m to this power on either side. In an
# exponential tail the bias is then m^-0.1/12 standard errors.
_REACH = 0.7
_MOST_SPREADS = 2.0


class RankWeights(NamedTuple):
    """Weights on the sorted draws in `ranks`, for one level."""

    ranks: slice
    triangle: Any
    middle: Any  # gives the plain percentile, between two draws
    error: Any  # gives the standard error: the slope by rank, times the rank's own deviation
    below: Any  # gives the sum of the draws below, with those before `ranks` at a weight of 1

    def percentile(self, near: Any) -> Any:
        """The weights that give it, for these draws along the last axis."""
        near, *own = without_gradient((near, self.triangle, self.middle))
        library = array_library(near, own)
        is_used, places = own[0] > 0, library.arange(len(own[0]))
        first = 1.0 * (places == library.argmax(is_used))
        last = 1.0 * (places == len(places) - 1 - library.argmax(is_used[::-1]))

        if library is np:  # a short cut for the usual case, with no gap
            spreads = near @ np.stack([self.middle - first, last - self.middle], 1)
            if np.all(spreads.max(-1) <= _MOST_SPREADS * spreads.min(-1)):
                return self.triangle

        def row(weights: Any) -> Any:
            return library.broadcast_to(weights, near.shape)

        def total(weights: Any) -> Any:
            return (weights * near).sum(-1, keepdims=True)

        middle, triangle = row(self.middle), row(self.triangle)
        lower, upper = middle - row(first), row(last) - middle
        bound = _MOST_SPREADS * library.where(total(lower) < total(upper), lower, upper)
        distances = near - total(middle)
        is_far = library.abs(distances) > total(bound)
        far = triangle * is_far
        sides = (far * library.sign(distances)).sum(-1, keepdims=True)
        return triangle - far + far.sum(-1, keepdims=True) * middle + sides * bound


def rank_weights(level: Any, count: int) -> RankWeights:
    library = array_library(level)
    centre = level * count - 0.5
    beyond = count * library.minimum(level, 1 - level)
    reach = library.maximum(beyond**_REACH, 1.5)
    ranks = slice(0, count)
    if library is np:
        ranks = slice(max(int(centre - reach), 0), min(int(centre + reach) + 2, count))
    offsets = library.arange(ranks.start, ranks.stop) - centre
    weights = library.maximum(1 - library.abs(offsets) / reach, 0.0)
    weights = weights / weights.sum()
    centred = offsets - weights @ offsets
    deviation = library.sqrt(count * level * (1 - level))
    error = deviation * weights * centred / (weights @ centred**2)
    middle = library.maximum(1 - library.abs(offsets), 0.0)
    return RankWeights(
        ranks, weights, middle / middle.sum(), error, library.clip(0.5 - offsets, 0.0, 1.0)
    )


def in_order(draws: Any) -> Any:
    """Sorted along the last axis. NumPy is some thirty times as quick at it as XLA on the CPU."""
    return jnp.sort(draws) if is_traced(draws) else np.sort(on_host(draws))


def percentiles(ordered: Any, levels: Any) -> tuple[Any, Any]:
    """Those of sorted draws, and their standard errors, with the levels along the last axis.

    A NaN among the draws, which sorts last, makes them NaN.
    """
    library = array_library(ordered, levels)
    values, errors = [library.zeros((*ordered.shape[:-1], 0))], []
    for level in on_host(levels):
        weights = rank_weights(level, ordered.shape[-1])
        near = ordered[..., weights.ranks]
        value = library.einsum("...r,...r->...", near, weights.percentile(near))
        values.append(value[..., None] + 0 * ordered[..., -1:])
        errors.append(library.abs(without_gradient(near) @ weights.error)[..., None])
    return library.concatenate(values, -1), library.concatenate([values[0], *errors], -1)


def means_below(ordered: Any, levels: Any) -> tuple[Any, Any]:
    """Likewise the means of the draws below each percentile."""
    library, count = array_library(ordered, levels), len(ordered)
    values, errors = [], []
    for level in on_host(levels):
        weights = rank_weights(level, count)
        near = ordered[weights.ranks]
        values.append(
            (ordered[: weights.ranks.start].sum() + near @ weights.below) / (level * count)
        )
        shortfalls = library.maximum(near @ weights.middle - ordered[: weights.ranks.stop], 0.0)
        variance = shortfalls @ shortfalls / count - (shortfalls.sum() / count) ** 2
        errors.append(library.sqrt(without_gradient(variance) / count) / level)
    return library.array(values, float) + 0 * ordered[-1], library.array(errors, float)


def share_below(draws: Any, bound: Any) -> tuple[Any, Any]:
    """The share of the draws below a bound, and its standard error.

    Its slope is that of a share with a soft edge, as wide as the draws nearest to the bound.
    """
    library, count = array_library(draws, bound), draws.shape[-1]
    draws, bound = on_host((draws, bound))
    share = library.where(
        library.isnan(draws.min()), np.nan, library.count_nonzero(draws < bound) / count
    )
    error = library.sqrt(share * (1 - share) / count)
    if library is np:
        return share, error
    gaps = bound - draws
    nearest = jnp.maximum((count * jnp.minimum(share, 1 - share)) ** _REACH, 1.0)
    width = jnp.sort(lax.stop_gradient(jnp.abs(gaps)))[(2 * nearest).astype(int)]
    soft: Array = jnp.clip(gaps / jnp.maximum(2 * width, 1e-300), -0.5, 0.5).mean()
    return share + (share > 0) * (soft - lax.stop_gradient(soft)), error


def mean_error(values: Any) -> Any:
    """The standard error of the mean of independent draws. It has no gradient."""
    return without_gradient(values).std() / np.sqrt(len(values))


def standardised(draws: Any) -> Any:
    """With a mean of 0 and a standard deviation of 1, unless all are equal. It has no gradient."""
    draws = without_gradient(draws)
    sd = draws.std()
    return (draws - draws.mean()) / array_library(draws).where(sd > 0, sd, 1.0)


def deviation_error(draws: Any) -> Any:
    """The standard error of their standard deviation s: that of their variance, over 2s."""
    return without_gradient(draws).std() * mean_error(standardised(draws) ** 2) / 2
