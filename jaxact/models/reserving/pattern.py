"""The development pattern that a selection gives, and the future that follows from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxact.models.base import with_fields
from jaxact.models.reserving.averages import Average, Selection, average_of
from jaxact.models.reserving.base import Grid, Links, RunOff, running_total
from jaxact.models.reserving.short_diagonal import remaining_factors
from jaxact.models.reserving.tails import FITTED, fitted_tail


class DevelopmentPattern(NamedTuple):
    """The factors in use.

    Attributes:
        factors: without the tail.
        undefined: the factors that some origin has yet to pass and the data does not give. They
            stand at 1.
        tail_factors: one for each period of the tail.
        tail_fault: `tails.FITTED`, or why a curve could not be fitted.
    """

    average: Average
    factors: Links
    undefined: Bool[Array, " link"]
    tail_factors: Float[Array, " period"]
    tail_fault: Array

    @property
    def tail(self) -> Array:
        return jnp.prod(self.tail_factors)


def pattern_of(
    triangle: RunOff, selection: Selection, is_real: Array | bool = True
) -> DevelopmentPattern:
    """A link that is not `is_real` is padding."""
    average = average_of(triangle, selection)
    is_estimated = jnp.isnan(selection.factors)
    factors = jnp.where(is_estimated, average.estimate, selection.factors)
    is_to_come = jnp.any(triangle._ahead()[:, 1:] > 0, 0)
    if selection.curve is None:
        tail_factors, fault = jnp.reshape(selection.tail, 1), jnp.array(FITTED)
    else:
        links = jnp.sum(jnp.broadcast_to(is_real, factors.shape))
        tail_factors, fault = fitted_tail(selection.curve, factors, links)
    undefined = average.is_lacking & is_estimated & is_to_come
    return DevelopmentPattern(average, factors, undefined, tail_factors, fault)


def at_latest_prices(triangle: RunOff, selection: Selection) -> RunOff:
    """Each past increment over its period's price level."""
    if selection.prices is None:
        return triangle
    restated = triangle._amounts / selection.prices[:, : triangle.cumulative.shape[1]]
    cumulative = jnp.where(triangle._past, running_total(restated), jnp.nan)
    return with_fields(triangle, cumulative=cumulative)


def to_ultimate(factors: Array) -> Array:
    """The product of each factor and all that follow it."""
    return jnp.cumprod(factors[::-1])[::-1]


def project(triangle: RunOff, latest: Array, factors: Links, tail_factors: Array) -> Grid:
    """C(i, j + 1) = f(j) C(i, j) from the latest diagonal on; the past holds the latest value.

    Every origin has yet to make the tail, which adds a column for each of its factors. A short last
    diagonal is first completed, in its own column.
    """
    ahead = triangle._ahead()
    growth = jnp.where(ahead > 0, jnp.append(1.0, factors)[None, :], 1.0)
    if triangle.last_months is not None:
        growth = jnp.where(ahead == 0, remaining_factors(triangle, factors)[:, None], growth)
    within = latest[:, None] * jnp.cumprod(growth, 1)
    return jnp.hstack([within, jnp.outer(within[:, -1], jnp.cumprod(tail_factors))])


def future_of(triangle: RunOff, latest: Array, factors: Links, tail_factors: Array) -> Grid:
    """The increments of `project`."""
    projected = project(triangle, latest, factors, tail_factors)
    return jnp.diff(projected, axis=1, prepend=latest[:, None])
