"""Mortality forecasts with intervals."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.mortality.mortality_data import emptied, whole
from jaxact.errors import (
    DataWarning,
    FitError,
    FitWarning,
    InputError,
    listed,
    require_count,
    spans,
    warn,
    warn_of_no_effect,
)
from jaxact.inference import chunks
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate, empirical_estimate, tails
from jaxact.inference.fit import Fit, refitted
from jaxact.limits import require_draws
from jaxact.models.base import require_sampling_error
from jaxact.models.mortality.base import traits_of
from jaxact.models.mortality.random_walk import RandomWalk
from jaxact.models.mortality.surface import MAX_HORIZON
from jaxact.numerics.keys import takes_seed, two_keys
from jaxact.programs import Effort, program
from jaxact.registry import MORTALITY_MODELS
from jaxact.workflows.engines import draw_for_paths
from jaxact.workflows.mortality.law_trends import USUAL_SMOOTHER, Smoothed
from jaxact.workflows.mortality.paths import central_projection, simulated_paths
from jaxact.workflows.mortality.references import References, group_of
from jaxact.workflows.mortality.setting import ForecastSetting, setting_of
from jaxact.workflows.mortality.shocks import (
    Shock,
    found_shocks,
    warn_of_early_jumps,
    warn_of_shocks,
)

if TYPE_CHECKING:
    import pandas as pd

_LEAST_YEARS = 3
_THIN_DEATHS = 20
_USUAL_VALUES = 30_000_000  # in all the paths
_USUAL_PATHS = (1000, 4000)  # the fewest and the most
_PARAMETER_DRAWS = 500
_HIGHEST_RATE = 1e100  # whose square is still finite
_YEARS_APART = (
    "a law is pooled in each year apart, so a new segment deviates from the population anew in "
    "each year. Its forecast takes those deviations for doubt about the trend, and not for a level "
    "that lasts: do not rely on its intervals. Forecast the pool's own segments to see their range"
)


class Forecast(Draws):
    """Simulated futures. Each draw is a model that runs past the data, so `propagate` works on it.

    Attributes:
        model: the central projection: the point estimate, carried on with no noise.
        rates: an `Estimate` of the death rates, as ages x future years.
        level: the probability of the intervals.
        drift, sigma: the mean and standard deviation of the past yearly change in k, at the point
            estimate. For a model with no k, they are those of the mean log rate.
        shocks: the runs of years in the data that lie far off the trend or were named, each with
            its `years`, `excess` and `kind`.
        references: the name of each reference population, and the years of it that were used.
    """

    rates: Estimate
    drift: Array
    sigma: Array
    level: float = eqx.field(static=True)
    shocks: tuple[Shock, ...] = eqx.field(static=True, default=(), kw_only=True)
    references: tuple[tuple[str, str], ...] = eqx.field(static=True, default=(), kw_only=True)

    @property
    def ages(self) -> np.ndarray:
        return whole(self.model.ages)

    @property
    def years(self) -> np.ndarray:
        """The years after the data."""
        return whole(self.model.years)[len(self.data.years) :]

    @property
    def median(self) -> np.ndarray:
        """The central projection of the rates; for a posterior, the median of the draws."""
        return self.rates.estimate

    @property
    def lower(self) -> np.ndarray:
        return self.rates.lower

    @property
    def upper(self) -> np.ndarray:
        return self.rates.upper

    def to_frame(self) -> "pd.DataFrame":
        """A row per future year and age, with the median rate and its interval."""
        import pandas as pd

        columns = {name: getattr(self, name) for name in ("median", "lower", "upper")}
        columns["monte_carlo_error"] = self.rates.monte_carlo_error
        index = pd.MultiIndex.from_product([self.years, self.ages], names=["year", "age"])
        flat = {name: np.ravel(values, "F") for name, values in columns.items()}
        return pd.DataFrame(flat, index).reset_index()

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"Forecast({name}, {spans(self.years)}, {self.method}, {len(self)} paths)"


def require_horizon(horizon: int) -> None:
    require_count("horizon", horizon, 1, MAX_HORIZON)


def require_forecastable(model: Any, data: Any, horizon: int) -> None:
    """Refuse a forecast that cannot be made, before any time goes into the fit."""
    require_horizon(horizon)
    require_sampling_error(data, "a forecast")
    if hasattr(model, "_recipe"):
        raise InputError(
            "a regression has no one population to forecast. Fit a row's data with the values of "
            "`model.at` as `fixed`, and forecast that fit"
        )
    forecaster = MORTALITY_MODELS.over_time(model)
    if forecaster is not model:
        raise InputError(
            f"a fit over age has no trend over time; fit {forecaster.__name__} to forecast"
        )
    trend = traits_of(model).trend
    if trend is None:
        raise InputError(f"{model.__name__} has no trend over time to forecast; use Lee-Carter")
    if trend == "smoothing" and len(data.years) == 1:
        raise InputError(
            f"{model.__name__} of one year has no trend over time to forecast; "
            "fit several years, or use Lee-Carter"
        )
    if len(data.years) < _LEAST_YEARS:
        raise FitError(
            f"too few points: a forecast needs {_LEAST_YEARS} years or more to estimate the drift "
            f"and its uncertainty, but the data has {len(data.years)}"
        )


def _warn_of_thin_ages(data: Any) -> None:
    deaths = np.nansum(np.asarray(data.deaths), 1)
    thin = np.asarray(data.ages)[deaths < _THIN_DEATHS]
    if thin.size:
        warn(
            f"the forecast is unreliable at {listed('age', thin)}, "
            f"with under {_THIN_DEATHS} deaths an age",
            DataWarning,
        )


def _draw_of_each_path(paths: int | None, draws: int, size: int) -> np.ndarray:
    """Which draw each path starts from. All get equally many paths, where memory allows."""
    if paths is None:
        paths = int(np.clip(_USUAL_VALUES // size, *_USUAL_PATHS))
    require_count("paths", paths, 2)
    require_draws(paths, size)
    rounded_up = math.ceil(paths / draws) * draws
    count = rounded_up if rounded_up * size <= _USUAL_VALUES else paths
    return np.arange(count) * draws // count


@takes_seed
def forecast(
    source: Fit | Draws,
    horizon: int,
    *,
    key: Array,
    level: float = 0.9,
    paths: int | None = None,
    smoother: str = USUAL_SMOOTHER,
    reference: References | None = None,
    shock_years: int | tuple[int, int] | None = None,
) -> Forecast:
    """Carry a mortality model `horizon` years past its data.

    The intervals are for the underlying rates. They hold the uncertainty of the parameters and of
    the trend, and the future's own noise. Pass draws or a posterior to choose how the first is
    measured; a `Fit` gets 500 bootstrap replicates, or for `AdaptiveTrend` Laplace draws. The draws
    are reused in turn to give at least `paths` futures: 4,000, or down to 1,000 where they would
    fill much memory. `smoother` applies to a law fitted to several years, as in `makeham_trend`.

    `reference` is a list or a dict of other populations' data, for `AdaptiveTrend` or `LiLee` to
    learn from. Forecasts of each from the others, with the same key, have joint paths.
    `shock_years`, one year or (first, last), are left out: the model is fitted again without them,
    and the forecast still begins after the data's last year.
    """
    if not isinstance(source, Fit | Draws) or isinstance(source, Forecast):
        raise InputError(f"forecast takes a fit, draws or a posterior, not {type(source).__name__}")
    tails(level)
    if isinstance(source, Fit):
        source._require_single("forecast")
    require_forecastable(type(source.model), source.data, horizon)
    setting = setting_of(type(source.model), source.data, reference, shock_years)
    return forecast_in(setting, source_in(setting, source), horizon, key, level, paths, smoother)


def source_in(setting: ForecastSetting, source: Any) -> Any:
    """A fit to the data that was given, as one to the data that the setting leaves."""
    if setting.data is setting.given:
        return source
    if not isinstance(source, Fit):
        raise InputError(
            "these draws are of the data as it was, and shock years or a common trend change it; "
            "forecast the fit in their place"
        )
    return refitted(source, setting.data)


def _shocks_in(setting: ForecastSetting, model: Any, known: bool) -> tuple[Shock, ...]:
    """It warns of those that bear on the forecast, unless they are `known`."""
    found = found_shocks(setting.data)
    if not known:
        warn_of_shocks(found, setting.data, traits_of(model).fades_shocks)
        warn_of_early_jumps(setting.data)
    return tuple(sorted([*found, *setting.named], key=lambda shock: shock.years))


def forecast_in(
    setting: ForecastSetting,
    source: Fit | Draws,
    horizon: int,
    key: Array,
    level: float = 0.9,
    paths: int | None = None,
    smoother: str = USUAL_SMOOTHER,
    shocks_known: bool = False,
) -> Forecast:
    """`forecast`, from a fit or draws of the setting's data."""
    bootstrap_key, walk_key = two_keys(key)
    require_forecastable(type(source.model), source.data, horizon)
    traits = traits_of(source.model)
    if smoother != USUAL_SMOOTHER and traits.trend != "smoothing":
        when = f"on {type(source.model).__name__}: it is for the trend of a law"
        warn_of_no_effect(f"the smoother {smoother!r}", when)
    if isinstance(source, Fit):
        source._require_single("forecast")
        draws = draw_for_paths(
            source, traits.engine, bootstrap_key, _PARAMETER_DRAWS, progress=None
        )
    else:
        draws = source
    draws._warn_if_failed()
    shocks: tuple[Shock, ...] = ()
    if not draws._is_new_segment:  # whose data is another segment's, and gives only ages and years
        _warn_of_thin_ages(draws.data)
        shocks = _shocks_in(setting, draws.model, shocks_known)
    elif traits.trend == "smoothing":
        warn(_YEARS_APART, FitWarning)
    if traits.narrow:
        warn(traits.narrow, FitWarning)

    years = setting.skipped + horizon
    if traits.trend == "smoothing":
        rows = _draw_of_each_path(paths, len(draws), chunks.size_of(draws.model))
        trend = Smoothed(source, years, smoother)
        futures = trend.futures(draws.draws, rows, walk_key)
        central, data = trend.model(trend.central), trend.data
    else:
        is_in_group = setting.references and traits.references == "group"
        group = group_of(draws.model, setting.references) if is_in_group else None
        central, data = central_projection(draws.model, draws.data, years, group), draws.data
        rows = _draw_of_each_path(paths, len(draws), chunks.size_of(central))
        futures = simulated_paths(draws, rows, years, walk_key, group)
    shown = emptied(data) if draws._is_new_segment else setting.shown(data)
    future = from_paths(futures, central, shown, draws, level, setting.skipped)
    fitting = draws._fitting if draws._bayesian else None  # for a report to name the priors
    return dataclasses.replace(
        future, shocks=shocks, references=setting.reference_years, _fitting=fitting
    )


@program(static_argnums=2)
def path_rates(models: Any, row: int, horizon: int) -> Array:
    """One age's rates in the last `horizon` years of one model or a stack of them."""
    if models.years.ndim > 1:
        return jax.vmap(lambda model: path_rates(model, row, horizon))(models)
    count = len(models.years)
    rates = models._rate(jnp.asarray(row), jnp.arange(count - horizon, count))
    return jnp.minimum(rates, _HIGHEST_RATE)


@program(static_argnums=1, effort=Effort.LEAST)
def _past_walk(model: Any, past: int) -> tuple[Array, Array]:
    walk = RandomWalk.estimate(model._index[:past], model.years[:past])
    return walk.drift, walk.sigma


def from_paths(
    futures: Any, central: Any, data: Any, draws: Draws, level: float, skipped: int = 0
) -> Forecast:
    """A forecast from its paths, an age at a time: paths x ages x years is never in memory.

    The last `skipped` years of the data were not fitted.
    """
    horizon = len(central.years) - len(data.years)

    def at_age(row: int) -> Estimate:
        drawn = path_rates(futures, row, horizon)
        point = None if draws._bayesian else path_rates(central, row, horizon)
        return empirical_estimate(drawn, point, level)

    by_age = [at_age(row) for row in range(len(central.ages))]
    rates = Estimate(*map(np.stack, zip(*by_age, strict=True)))
    if isinstance(draws, Forecast):
        return dataclasses.replace(draws, draws=futures, model=central, data=data, rates=rates)
    drift, sigma = _past_walk(central, len(data.years) - skipped)
    return Forecast(
        futures, central, data, draws.method, rates, drift, sigma, level, failed=draws.failed
    )
