"""Curves that carry the development factors on past the triangle's edge."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.models.reserving.base import Links
from jaxact.numerics.special import ratio

# Each curve makes log(f - 1) a straight line in this function of the development's number.
CURVES = {"exponential": lambda number: number, "inverse-power": jnp.log}
PERIODS = 100  # for which a curve runs on
FITTED, TOO_FEW, NO_DECAY = range(3)
_LEAST_FACTOR = 1.00001  # the logarithm of a smaller excess over 1 is rounding
_LEAST_DECAY = 1e-9


class StraightLine(NamedTuple):
    """A least-squares line, and the number of points behind it."""

    intercept: Array
    slope: Array
    points: Array

    def at(self, x: Array) -> Array:
        return self.intercept + self.slope * x


def log_line(x: Array, values: Array, counts: Array) -> StraightLine:
    """The line through the logarithms of the values that count. It is level for one point."""
    count = jnp.sum(counts)
    logs = jnp.log(jnp.where(counts, values, 1.0))
    mean_x = ratio(jnp.sum(counts * x), count)
    slope = ratio(jnp.sum((x - mean_x) * logs), jnp.sum(counts * (x - mean_x) ** 2))
    return StraightLine(ratio(jnp.sum(logs), count) - slope * mean_x, slope, count)


def _decay(curve: str, factors: Links) -> StraightLine:
    numbers = jnp.arange(1.0, len(factors) + 1)
    return log_line(CURVES[curve](numbers), factors - 1, factors > _LEAST_FACTOR)


def fitted_tail(curve: str, factors: Links, links: Array) -> tuple[Float[Array, " period"], Array]:
    """The factors of the periods after the first `links`, and `FITTED` or why they stand at 1.

    They are 1 + exp(a + b x), by least squares of log(f - 1) over the factors above 1. For the
    exponential curve x is the development's number from 1, and for the inverse power its logarithm.

    Source: Sherman (1984).
    """
    line = _decay(curve, factors)
    fault = jnp.select([line.points < 2, line.slope > -_LEAST_DECAY], [TOO_FEW, NO_DECAY], FITTED)
    numbers = links + jnp.arange(1.0, PERIODS + 1)
    logs = jnp.where(fault == FITTED, line.at(CURVES[curve](numbers)), -jnp.inf)
    return 1 + jnp.exp(logs), fault


def tail_variances(
    tail: Array, factors: Links, variance: Links, factor_variance: Links
) -> tuple[Array, Array]:
    """Mack's σ² for a tail taken as one more link, and the variance of the tail factor.

    The tail is placed at the development where an exponential decay of f - 1 has its size. Both
    variances are read off there, from log-linear trends through those of the other links.

    Source: Mack (1999).
    """
    decay = _decay("exponential", factors)
    has_tail = tail > 1
    place = ratio(jnp.log(jnp.where(has_tail, tail - 1, 1.0)) - decay.intercept, decay.slope)
    numbers = jnp.arange(1.0, len(factors) + 1)

    def read_off(values: Links) -> Array:
        trend = log_line(numbers, values, values > 0)
        return jnp.where(has_tail & (trend.points > 0), jnp.exp(trend.at(place)), 0.0)

    return read_off(variance), read_off(factor_variance)
