"""How far `AdaptiveTrend`'s forecasts of a population have missed, and so how wide they should be.

From each year of the window, the filter's forecast of the level ten years on is set beside the
level that it then found. These errors are in the data, so no later year enters them.

The constants are round figures near the best interval score on the tuning countries of
experiments/mortality_backtests.py.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.models.mortality.adaptive_filter import PERSISTENCE, FilteredYears, Observations
from jaxact.numerics.special import root

_AHEAD = 10  # years
_FIRST_ORIGIN = 3  # the year of data from which the filter has a trend of its own
_USUAL_ERROR = 0.012  # of the mean yearly change over those years
_PRIOR_ERRORS = 3  # so many errors of the usual size join the population's own
_BASE, _OWN = 0.5, 0.3  # the trend's variance is multiplied by base + own (error/usual)²
_AGE_SLOPE, _CENTRAL_AGE, _AGE_RANGE = 0.043, 62, (45, 80)  # it falls by 4.3% a year of age
LEAST_ALONE = 0.9  # the least factor on the trend's errors, for a population with no references
_UNREST = 6.4  # a lasting yearly change, over the size of the errors that are rough over age
_HALF_CALM = 0.02  # the size of that change at which a population counts as half calm
_WIDE, _NARROW = 10.0, 1.2  # bandwidths over age
# An error counts for a quarter where the level that it starts from has this standard error.
_VAGUE_FOR_TREND, _VAGUE_FOR_ROUGH = 0.06, 0.02


def age_smoother(ages: Array, is_real: Array, bandwidth: float) -> Float[Array, "age age"]:
    """Gaussian weights whose rows add up to 1."""
    weights = jnp.exp(-(((ages[:, None] - ages[None]) / bandwidth) ** 2) / 2) * is_real[None]
    return weights / jnp.sum(weights, 1, keepdims=True)


def _past_errors(found: FilteredYears, seen: Observations) -> tuple[Array, Array, Array]:
    """By the year that it is made in: a forecast's errors, its years ahead, and if it counts."""
    time = jnp.cumsum(seen.steps)
    has_data = jnp.any(seen.weights > 0, 1)
    is_due = has_data[None] & (time[None] >= time[:, None] + _AHEAD)
    due = jnp.argmax(is_due, 1)
    counts = jnp.any(is_due, 1) & has_data & (jnp.cumsum(has_data) >= _FIRST_ORIGIN)

    ahead = jnp.maximum(time[due] - time, _AHEAD)[:, None]
    level, departure, long_run = found.states.transpose(1, 0, 2)
    forecast = level + departure * (1 - PERSISTENCE**ahead) / (1 - PERSISTENCE) + ahead * long_run
    return level[due] - forecast, ahead, counts[:, None]


def caution(found: FilteredYears, seen: Observations, ages: Array, is_real: Array) -> Array:
    """By age: a factor on the trend's errors, and the size of a further lasting yearly change.

    The first is larger at young ages, and where the trend has been missed. The second follows the
    errors that differ between neighbouring ages: wars, crises and faulty censuses leave those.
    """
    errors, ahead, counts = _past_errors(found, seen)
    wide, narrow = (age_smoother(ages, is_real, width) for width in (_WIDE, _NARROW))

    def mean_square(values: Array, vague: float, prior: float) -> Array:
        weights = counts / (1 + found.level_variances / vague**2) ** 2
        total = wide @ jnp.sum(weights * values**2, 0) + _PRIOR_ERRORS * prior
        return total / (wide @ jnp.sum(weights, 0) + _PRIOR_ERRORS)

    missed = mean_square(errors / ahead / _USUAL_ERROR, _VAGUE_FOR_TREND, 1.0)
    less_smooth = jnp.eye(len(ages)) - narrow.T
    rough = mean_square(errors @ less_smooth @ less_smooth / jnp.sqrt(ahead), _VAGUE_FOR_ROUGH, 0.0)

    by_age = jnp.exp(_AGE_SLOPE * (_CENTRAL_AGE - jnp.clip(ages, *_AGE_RANGE)))
    return jnp.stack([jnp.sqrt(by_age * (_BASE + _OWN * missed)), _UNREST * root(by_age * rough)])


def calmness(cautions: Float[Array, "2 age"]) -> Float[Array, " age"]:
    """From `caution`: 1 for a population with no unrest, and towards 0 for one in turmoil."""
    _, unrest = cautions
    return 1 / (1 + (unrest / _HALF_CALM) ** 2)
