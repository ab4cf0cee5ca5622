"""Back-tests of mortality models: over the last years, or over the older ages."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxact.data.mortality.mortality_data import MortalityData, whole
from jaxact.data.mortality.related import WithCommonTrend
from jaxact.display import Plottable, as_html
from jaxact.errors import InputError, require_count, spans
from jaxact.inference.batch import fit_batch
from jaxact.inference.estimate import empirical_estimate, tails
from jaxact.inference.fit import Fit, fit
from jaxact.models.mortality.base import traits_of
from jaxact.models.mortality.deaths import draw_deaths
from jaxact.numerics.keys import takes_seed
from jaxact.programs import program
from jaxact.registry import MORTALITY_MODELS
from jaxact.workflows.engines import draw
from jaxact.workflows.mortality.forecast import (
    Forecast,
    forecast_in,
    path_rates,
    require_forecastable,
)
from jaxact.workflows.mortality.references import References
from jaxact.workflows.mortality.setting import setting_of

if TYPE_CHECKING:
    import pandas as pd

_LEAST_YEARS = 3
_HIGHEST_RATE = 1e3  # from which deaths are drawn
_HIGHEST_LOG_SURVIVAL = 100.0  # which keeps the error finite where fitted rates turn negative


class Backtest(eqx.Module, Plottable):
    """A forecast of years that were held out, beside what happened. Arrays are ages x `years`.

    Attributes:
        fit, forecast: made from the earlier years alone.
        held_out: the data of the later years.
        median, lower, upper: for the observed death rate, Poisson noise included; NaN where a cell
            has no data.
        monte_carlo_error: the standard error that the finite number of paths gives the less certain
            of `lower` and `upper`.
    """

    fit: Fit
    forecast: Forecast
    held_out: MortalityData
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    monte_carlo_error: np.ndarray | None = None

    @property
    def ages(self) -> np.ndarray:
        return whole(self.held_out.ages)

    @property
    def years(self) -> np.ndarray:
        return whole(self.held_out.years)

    @property
    def observed(self) -> np.ndarray:
        return np.asarray(self.held_out.deaths) / self._exposure

    @property
    def inside(self) -> np.ndarray:
        """1 where the observed rate is in its interval, 0 where not, NaN where there is none."""
        inside = (self.lower <= self.observed) & (self.observed <= self.upper)
        return np.where(np.isnan(self.observed), np.nan, inside)

    @property
    def coverage(self) -> float:
        """The share of the observed rates inside their intervals."""
        return float(np.nanmean(self.inside))

    @property
    def log_error(self) -> float:
        """The mean absolute error of the log rate, with deaths floored at a half."""
        return float(np.nanmean(np.abs(self._log(self.observed) - self._log(self.median))))

    @property
    def interval_score(self) -> float:
        """On log rates, the mean of the width plus 2/(1 - level) times any miss. Less is better.

        Source: Gneiting and Raftery (2007).
        """
        seen, lower, upper = map(self._log, (self.observed, self.lower, self.upper))
        miss = np.maximum(lower - seen, 0) + np.maximum(seen - upper, 0)
        return float(np.nanmean(upper - lower + 2 / (1 - self.forecast.level) * miss))

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        """A row per held-out cell."""
        names = ("observed", "median", "lower", "upper")
        columns = {name: np.ravel(getattr(self, name), "F") for name in names}
        return self.held_out.to_frame().assign(**columns)

    def __repr__(self) -> str:
        scores = f"coverage {self.coverage:.1%}, log error {self.log_error:.3f}"
        return f"Backtest({spans(self.years)}, {scores})"

    @property
    def _exposure(self) -> np.ndarray:
        return np.where(self.held_out.observed, self.held_out.exposure, np.nan)

    def _log(self, rates: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(rates, 0.5 / self._exposure))


def split_years(data: MortalityData, holdout: int) -> tuple[MortalityData, MortalityData]:
    """The data before and in its last `holdout` calendar years, at the ages of the first part."""
    years = np.asarray(data.years)
    require_count("holdout", holdout, 1)
    last_fitted = years[-1] - holdout
    if np.sum(years <= last_fitted) < _LEAST_YEARS:
        raise InputError(
            f"holding out {holdout} of the years {spans(years)} "
            f"leaves fewer than {_LEAST_YEARS} to fit"
        )
    past = data.select(years=(years[0], last_fitted))
    later = years > last_fitted
    cells = np.ix_(np.isin(data.ages, past.ages), later)
    deaths, exposure = (np.asarray(grid)[cells] for grid in (data.deaths, data.exposure))
    return past, MortalityData(deaths, exposure, past.ages, years[later], past.widths)


@program
def _with_noise(key: Array, rates: Array, exposure: Array, model: Any) -> Array:
    """Deaths from the fit's own distribution; for yearly fits, from the typical year's."""
    means = jax.numpy.minimum(rates, _HIGHEST_RATE) * exposure[None]
    dispersion, contagion = jax.tree.map(jax.numpy.nanmedian, (model.dispersion, model.contagion))
    return draw_deaths(key, means, dispersion, contagion)


def score(fitted: Fit, future: Forecast, held_out: MortalityData, key: Array) -> Backtest:
    """Add the deaths' noise to a forecast at the exposures that came, and set it beside them."""
    columns = np.searchsorted(future.years, np.asarray(held_out.years))
    exposure = np.where(held_out.observed, held_out.exposure, np.nan)
    by_age = []
    for row in range(len(held_out.ages)):
        rates = path_rates(future.draws, row, len(future.years))[:, columns]
        age_key = jax.random.fold_in(key, row)
        deaths = _with_noise(age_key, rates, np.nan_to_num(exposure[row]), fitted.model)
        by_age.append(empirical_estimate(deaths, None, future.level))
    median = np.stack([found.estimate for found in by_age]) / exposure
    lower = np.stack([found.lower for found in by_age]) / exposure
    upper = np.stack([found.upper for found in by_age]) / exposure
    error = np.stack([found.monte_carlo_error for found in by_age]) / exposure
    return Backtest(fitted, future, held_out, median, lower, upper, error)


@takes_seed
def backtest(
    model: Any,
    data: MortalityData,
    holdout: int,
    *,
    key: Array,
    level: float = 0.9,
    uncertainty: str | None = None,
    reference: References | None = None,
    shock_years: int | tuple[int, int] | None = None,
    **options: Any,
) -> Backtest:
    """Fit a model to all but the last `holdout` years, forecast those, and score the forecast.

    `uncertainty` names the engine for the parameters, as on the command line; `options` go to
    `fit`. `reference` and `shock_years` are as for `forecast`. The references are cut at the same
    year, and a shock among the years held out is scored like any other.
    """
    tails(level)
    if isinstance(data, WithCommonTrend) and reference is None:
        raise InputError(
            "the common trend has seen the years to be held out; give the back-test `reference`"
        )
    past, held_out = split_years(data, holdout)
    horizon = int(held_out.years[-1] - past.years[-1])
    model = MORTALITY_MODELS.over_time(model)
    require_forecastable(model, past, horizon)
    engine_key, walk_key, noise_key = jax.random.split(key, 3)
    setting = setting_of(model, past, reference, shock_years)
    fitted = fit(model, setting.data, **options)
    source = fitted if uncertainty is None else draw(fitted, uncertainty, engine_key, None)
    return score(
        fitted, forecast_in(setting, source, horizon, walk_key, level), held_out, noise_key
    )


def backtest_ages(
    model: Any, data: MortalityData, shares: Sequence[float] = (0.2, 0.4, 0.6, 0.8), **options: Any
) -> "pd.DataFrame":
    """Fit a model over age to the first `shares` of the ages, and score its survival on the rest.

    There is a row per share and year. `error` is the root mean square error of the survival curve
    over the ages left out. `options` go to `fit_batch`.
    """
    import pandas as pd

    if not (isinstance(model, type) and traits_of(model).by_year):
        raise InputError("a back-test over age needs a model over age: a law or an affine model")
    ages, widths = np.asarray(data.ages), np.asarray(data.widths)
    counts = [round(share * len(ages)) for share in shares]
    if not counts or not all(0 < count < len(ages) for count in counts):
        raise InputError(
            f"each share must leave some of the {len(ages)} ages to fit and some to test, "
            f"not {shares!r}"
        )
    left_out = np.arange(len(ages))[None, :, None] >= np.array(counts)[:, None, None]
    younger = [data.replace(deaths=np.where(out, np.nan, data.deaths)) for out in left_out]
    fits: Any = fit_batch(model, younger, **options)

    def survival(rates: np.ndarray) -> np.ndarray:
        lengths = np.where(np.isinf(widths), 1.0, widths)[:, None]
        hazard = np.where(data.observed, rates, 0.0) * lengths
        return np.exp(np.minimum(-np.cumsum(hazard, -2), _HIGHEST_LOG_SURVIVAL))

    seen = survival(np.asarray(data.deaths) / np.where(data.observed, data.exposure, 1.0))
    misses = survival(np.asarray(jax.vmap(lambda model: model.rates(data))(fits.model))) - seen
    error = np.sqrt(np.mean(misses**2, 1, where=left_out & np.asarray(data.observed)))
    index = pd.MultiIndex.from_product(
        [shares, whole(data.years)], names=["share", data.column_name]
    )
    last_ages = whole(ages)[np.array(counts) - 1]
    columns = {
        "last_age": np.repeat(last_ages, len(data.years)),
        "status": fits.status.ravel(),
        "error": np.where(np.ravel(fits.ok), error.ravel(), np.nan),
    }
    return pd.DataFrame(columns, index).reset_index()
