"""Whether the last years of the data are far off the trend before them, as in a pandemic.

The index I(t) adds up the yearly changes of the log rates, each a mean over the ages that both
years have. A year's excess is I(t) less the mean of three earlier years, carried on at the earlier
pace. It is judged against s, the robust standard deviation of the earlier yearly changes.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxact.errors import DataWarning, spans, warn

SHOCK_WARNING = "the death rates of .* the trend before them"
_RECENT = 4  # years in which a shock may have begun
_HISTORY = 20  # years before it, which give the pace and s
_LEAST_HISTORY = 8
_BASE_YEARS = 3
# Times s. A fall must be larger, as sudden gains mostly last.
_RISE, _FALL, _ONGOING = 3.0, 5.0, 2.0
_LEAST_SD = 0.015  # so that no excess under about 5% is a shock
_MAD_TO_SD = 1.4826
_DEATHS_FOR_HALF_WEIGHT = 100  # ages with many more count equally


class Shock(NamedTuple):
    """Its years, the largest excess of the log rates in them, and the last year before it."""

    years: np.ndarray
    excess: float
    before: int


def _index(data: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The years with data, I, and the Poisson variance of each year's change."""
    deaths, exposure = np.asarray(data.deaths), np.asarray(data.exposure)
    is_seen = np.isfinite(deaths) & (exposure > 0)
    kept = is_seen.any(0)
    deaths = np.where(is_seen, deaths, 0.0)[:, kept]
    exposure = np.where(is_seen, exposure, 0.0)[:, kept]

    # Actual over expected deaths, at each age's own crude rate. No cell's logarithm is taken.
    crude = deaths.sum(1, keepdims=True) / exposure.sum(1, keepdims=True)
    expected = crude * exposure
    weights = 1 / (expected.mean(1, keepdims=True) + _DEATHS_FOR_HALF_WEIGHT)
    weights = np.nan_to_num(weights * ((expected[:, 1:] > 0) & (expected[:, :-1] > 0)))

    def log_ratio(years: slice) -> tuple[np.ndarray, np.ndarray]:
        actual = np.sum(weights * deaths[:, years], 0)
        variance = np.sum(weights**2 * deaths[:, years], 0) / actual**2
        return np.log(actual / np.nansum(weights * expected[:, years], 0)), variance

    (later, later_variance), (earlier, earlier_variance) = map(log_ratio, np.s_[1:, :-1])
    changes = np.nan_to_num(later - earlier, posinf=0.0, neginf=0.0)
    variances = np.nan_to_num(later_variance + earlier_variance, nan=np.inf)
    return np.asarray(data.years)[kept], np.append(0.0, np.cumsum(changes)), np.append(0, variances)


@np.errstate(all="ignore")
def recent_shock(data: Any) -> Shock | None:
    """The earliest that began in the last four years; None if there is none, or too little data."""
    years, index, variances = _index(data)
    for first in range(max(len(years) - _RECENT, _LEAST_HISTORY), len(years)):
        past = slice(max(first - _HISTORY, 0), first)
        steps, changes = np.diff(years[past]), np.diff(index[past])
        pace = (index[first - 1] - index[past][0]) / np.sum(steps)
        spread = _MAD_TO_SD * np.median(np.abs(changes - pace * steps))
        sd = max(spread, np.sqrt(variances[first]), _LEAST_SD)
        sd *= np.sqrt((years[first] - years[first - 1]) / np.median(steps))
        level = index - pace * years
        excess = level[first:] - np.mean(level[first - _BASE_YEARS : first])
        if excess[0] > _RISE * sd or excess[0] < -_FALL * sd:
            lasts = np.logical_and.accumulate(np.sign(excess[0]) * excess > _ONGOING * sd)
            largest = excess[lasts][np.argmax(np.abs(excess[lasts]))]
            return Shock(years[first:][lasts], float(largest), int(years[first - 1]))
    return None


def warn_of_shock(data: Any) -> None:
    shock = recent_shock(data)
    if shock is None:
        return
    size = f"{abs(np.expm1(shock.excess)):.0%} {'above' if shock.excess > 0 else 'below'}"
    warn(
        f"the death rates of {spans(shock.years)} lie up to {size} the trend before them, and the "
        "forecast may take that as lasting. If it is a passing shock or incomplete data, end the "
        f"data in {shock.before} (--years on the command line)",
        DataWarning,
    )
