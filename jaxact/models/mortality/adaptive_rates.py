"""From deaths to the log rates that `AdaptiveTrend` filters."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.models.mortality.adaptive_filter import Observations
from jaxact.models.mortality.base import Experience
from jaxact.models.mortality.shocks import episodes
from jaxact.numerics.special import root

WINDOW = 50  # the latest years, from which the trend is filtered
_PILOT_BANDWIDTH = 3  # in years, of both age and time
_FEW_DEATHS = 10  # below about this many, a working rate is linear in the deaths
_LEAST_EXPECTED = 1e-3  # deaths in a cell
_TRUSTED_PRECISION = 0.25  # as a share of the usual one at a cell's age
_BORROWED_DEATHS = 5  # by each cell before the window, from its neighbours
_LOG_RATE_RANGE = (-15, 1)
_SHOCK_SIZE = 2.0  # the standard deviation of a shock or a break at each age, over its excess


def nearness(labels: Array) -> Array:
    """Gaussian weights between each two ages, or each two years."""
    distance = (labels[:, None] - labels[None]) / _PILOT_BANDWIDTH
    return jnp.exp(-(distance**2) / 2)


def _pilot_rates(data: Experience) -> Float[Array, "age year"]:
    """Each age's crude rate, times actual over expected deaths in the cells nearby."""
    deaths, exposure = data._counts()
    over_age, over_time = nearness(data.ages), nearness(data.years)
    crude = ((jnp.sum(deaths, 1) + 0.5) / (jnp.sum(exposure, 1) + 0.5))[:, None]
    actual = over_age @ deaths @ over_time + 1
    expected = over_age @ (exposure * crude) @ over_time + 1
    return crude * actual / expected


def _working_rates(data: Experience) -> tuple[Array, Array]:
    """Log rates y that stay unbiased with few deaths or none, and their precision.

    With D deaths where the pilot rate p expects M, and n = `_FEW_DEATHS`,

        y = log p + (M + n)/M log((D + n)/(M + n)) + 1/(2(M + n)).

    This is linear in the deaths where few are expected, and their logarithm where many are. Its
    precision is M. A cell with no data gets the pilot rate, which no filter reads.
    """
    deaths, exposure = data._counts()
    pilot = _pilot_rates(data)
    expected = jnp.maximum(pilot * exposure, _LEAST_EXPECTED)
    shifted = expected + _FEW_DEATHS
    excess = jnp.log((deaths + _FEW_DEATHS) / shifted) * shifted / expected + 0.5 / shifted
    return jnp.log(pilot) + jnp.where(data.observed, excess, 0.0), expected


def observations(data: Experience) -> Observations:
    """The years of the window."""
    log_rates, precision = _working_rates(data)
    weights = jnp.where(data.observed, data._weights, 0.0)
    years = data.years[-WINDOW:]
    excess, passing, lasting, _ = (by_year[-WINDOW:] for by_year in episodes(data))
    variance = (_SHOCK_SIZE * excess) ** 2
    return Observations(
        steps=jnp.diff(years, prepend=years[0]),
        log_rates=log_rates[:, -WINDOW:].T,
        errors=1 / precision[:, -WINDOW:].T,
        weights=weights[:, -WINDOW:].T,
        shock=passing * variance,
        jump=lasting * variance,
    )


def trusted(seen: Observations) -> Observations:
    """For `quick_likelihood`, in which the noise at one age cannot vary much between years.

    A cell with a low weight, or with far fewer deaths than is usual at its age, is trusted in part.
    """
    has_data = seen.weights > 0
    precision = jnp.where(has_data, 1 / seen.errors, 0.0)
    shares = seen.weights / jnp.max(seen.weights)
    usual = jnp.sum(precision, 0) / jnp.maximum(jnp.sum(shares, 0), 1)
    least = _TRUSTED_PRECISION * jnp.maximum(usual, _LEAST_EXPECTED)[None]
    trust = root(jnp.minimum(precision / least, shares))
    return seen._replace(errors=1 / jnp.maximum(precision, least), weights=trust)


def first_levels(data: Experience) -> Float[Array, " age"]:
    """The pilot's log rates in the first year of the window."""
    return jnp.log(_pilot_rates(data)[:, -WINDOW:][:, 0])


def before_the_window(data: Experience) -> tuple[Array, Array]:
    """The log rates of the earlier years, and the number of deaths behind each.

    log((D + n)/(E + n exp(-y))) is each cell's own rate, drawn towards y where deaths are few.
    """
    deaths, exposure = data._counts()
    working_rates, _ = _working_rates(data)
    borrowed_exposure = _BORROWED_DEATHS * jnp.exp(-jnp.clip(working_rates, *_LOG_RATE_RANGE))
    log_rates = jnp.log((deaths + _BORROWED_DEATHS) / (exposure + borrowed_exposure))
    return log_rates[:, :-WINDOW], (deaths + _BORROWED_DEATHS)[:, :-WINDOW]
