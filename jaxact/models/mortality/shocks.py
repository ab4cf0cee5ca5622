"""Years that lie far off the trend before them: a shock if they fade, and a break if they last.

The index I(t) adds up the yearly changes of the log rates, each a mean over the ages that both
years have. Holt's method follows its level and pace. A year's excess e is I(t) less that forecast,
and s is the usual size of e. The weight w that the year is a shock rises from 0 to 1 as e/s passes
through a range, and the level and pace take up only 1 - w of e. So a shock is measured from the
years before it, however long it lasts. If it is still there in its fourth year, it is a break,
and so is a return from a break in the years after it.

The ranges were chosen on the tuning countries of experiments/mortality_backtests.py.

Source: this project's own; it builds on the robust smoothing of Gelper, Fried and Croux (2010).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxact.models.mortality.base import Experience
from jaxact.numerics.special import ratio

# The ranges of e/s. A fall must be larger than a rise, as sudden gains mostly last.
_RISE, _ONGOING, _FALL = (1.3, 3.0), (0.5, 2.0), (1.8, 4.0)
_SEVERE, _SEVERE_FALL = (2.5, 3.5), (4.0, 6.0)  # a shock that may go on
_BREAK_MEMORY = 0.8  # a year
_LONGEST_SHOCK = 3  # years
_LEAST_HISTORY = 3  # years before the first that can be a shock
_LEVEL_GAIN, _PACE_GAIN, _SPREAD_GAIN = 0.7, 0.1, 0.07  # the shares of e that each takes up
_FIRST_PACE, _FIRST_SPREAD, _FIRST_WEIGHT = -0.015, 0.025, 3  # worth so many years
_LEAST_SPREAD = 0.012
_LARGEST_COUNTED = 2.5  # times s, in the estimates of the pace and of s
_DEATHS_FOR_HALF_WEIGHT = 100  # ages with many more count equally
_NO_DEATHS = 0.005  # added to the weighted sums, in which one death counts for up to 0.01


class Episodes(NamedTuple):
    """By year: the `excess` e, and the weights from 0 to 1 that it is a shock, and a break.

    `unjudged` is the weight that it is a jump, in a year with too few before it to tell which.
    """

    excess: Float[Array, " year"]
    passing: Float[Array, " year"]
    lasting: Float[Array, " year"]
    unjudged: Float[Array, " year"]


class _Year(NamedTuple):
    """The years and the change in I since the last year with data, and I's Poisson variance."""

    step: Array
    change: Array
    poisson: Array


class _Trend(NamedTuple):
    """`lead` is I less its level and `spread` is s².

    `severe` is the weight that a severe shock is going on, and `run` counts its years so far.
    `broken` is the size of the recent breaks, as far as they are remembered.
    """

    lead: Array
    pace: Array
    spread: Array
    severe: Array
    run: Array
    broken: Array
    years: Array


def _yearly_changes(data: Experience) -> _Year:
    """From actual over expected deaths at each age's crude rate. No cell's logarithm is taken."""
    deaths, exposure = data._counts()
    has_data = jnp.any(data.observed, 0)
    columns = jnp.arange(len(has_data))
    is_earlier = has_data[None] & (columns[None] < columns[:, None])
    before = jnp.max(jnp.where(is_earlier, columns[None], 0), 1)
    in_both = data.observed & data.observed[:, before]

    expected = exposure * ratio(jnp.sum(deaths, 1), jnp.sum(exposure, 1))[:, None]
    usual = ratio(jnp.sum(expected, 1), jnp.sum(data.observed, 1))
    # A cell counts as little as the thinner of the two years.
    common = jnp.where(in_both, jnp.minimum(expected, expected[:, before]), 0.0)
    weights = common / (usual[:, None] + _DEATHS_FOR_HALF_WEIGHT)
    now, then = ratio(deaths, expected), ratio(deaths, expected)[:, before]
    total_now, total_then = (jnp.sum(weights * side, 0) + _NO_DEATHS for side in (now, then))
    variance = jnp.sum(weights**2 * ratio(now + then, 2 * common), 0) + _NO_DEATHS**2

    counts = jnp.any(is_earlier, 1) & jnp.any(in_both, 0)
    return _Year(
        step=jnp.where(counts, data.years - data.years[before], 0.0),
        change=jnp.where(counts, jnp.log(total_now / total_then), 0.0),
        poisson=variance / (total_now * total_then),
    )


def _within(value: Array, low: Array | float, high: Array | float) -> Array:
    """0 up to `low` and 1 from `high`, with a smooth step between them."""
    share = jnp.clip((value - low) / (high - low), 0.0, 1.0)
    return share**2 * (3 - 2 * share)


def _advance(trend: _Trend, year: _Year) -> tuple[_Trend, Episodes]:
    jump = year.change - year.step * trend.pace
    excess = trend.lead + jump
    step = jnp.maximum(year.step, 1.0)
    usual = jnp.maximum(trend.spread, _LEAST_SPREAD**2) * step
    variance = jnp.maximum(usual, 2 * year.poisson)
    size, jump_size = excess / jnp.sqrt(variance), jump / jnp.sqrt(variance)

    # A shock begins with a jump. An excess that creeps up is a change of trend.
    rise, fall = jnp.minimum(size, jump_size), -jnp.maximum(size, jump_size)
    has_history = trend.years >= _LEAST_HISTORY
    begins = has_history * (_within(rise, *_RISE) + _within(fall, *_FALL))
    begins_severe = has_history * (_within(rise, *_SEVERE) + _within(fall, *_SEVERE_FALL))
    goes_on = trend.severe * _within(jnp.sign(trend.lead) * size, *_ONGOING)
    reach = jnp.abs(trend.broken) / jnp.sqrt(variance)
    returns = _within(reach, *_ONGOING) * _within(-jnp.sign(trend.broken) * size, *_ONGOING)
    weight = jnp.maximum(jnp.maximum(begins, goes_on), returns)
    lasting = jnp.maximum(goes_on * jnp.clip(trend.run + step - _LONGEST_SHOCK, 0.0, 1.0), returns)
    passing = weight - lasting
    severe = jnp.maximum(jnp.maximum(begins_severe, goes_on) - lasting, 0.0)

    ordinary = (1 - weight) * excess
    young = 1 / (trend.years + 1 + _FIRST_WEIGHT)  # the gain of a plain mean
    counted = jnp.clip(size, -_LARGEST_COUNTED, _LARGEST_COUNTED) * jnp.sqrt(variance)
    undone = jnp.minimum(returns * jnp.abs(excess), jnp.abs(trend.broken))
    left = trend.broken - jnp.sign(trend.broken) * undone
    later = _Trend(
        lead=excess - _LEVEL_GAIN * ordinary - lasting * excess,
        pace=trend.pace + jnp.maximum(_PACE_GAIN, young) * (1 - weight) * counted / step,
        spread=trend.spread + jnp.maximum(_SPREAD_GAIN, young) * (counted**2 / step - trend.spread),
        severe=severe,
        run=jnp.minimum(2 * severe, 1.0) * (jnp.minimum(2 * goes_on, 1.0) * trend.run + step),
        broken=_BREAK_MEMORY**step * (left + (lasting - returns) * excess),
        years=trend.years + 1,
    )
    counts = year.step > 0
    kept = _Trend(*(jnp.where(counts, new, old) for new, old in zip(later, trend, strict=True)))
    unjudged = ~has_history * _within(jnp.abs(jump_size), *_RISE)
    return kept, Episodes(*(counts * value for value in (excess, passing, lasting, unjudged)))


def episodes(data: Experience) -> Episodes:
    """Each year is judged by itself and the years before it. One with no data gets zeros."""
    first = _Trend(*jnp.array([0.0, _FIRST_PACE, _FIRST_SPREAD**2, 0.0, 0.0, 0.0, 0.0]))
    _, found = lax.scan(_advance, first, _yearly_changes(data))
    return found
