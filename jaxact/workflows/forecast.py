"""Mortality forecasts with intervals."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxact.data.mortality import whole
from jaxact.errors import DataWarning, FitError, InputError, listed, require_count, spans, warn
from jaxact.inference.bootstrap import bootstrap
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate, empirical_estimate, tails
from jaxact.inference.fit import Fit
from jaxact.models.mortality.random_walk import RandomWalk

if TYPE_CHECKING:
    import pandas as pd

MAX_HORIZON = 300
_LEAST_YEARS = 3
_THIN_DEATHS = 20


class Forecast(Draws):
    """Simulated futures. Each draw is a model whose years run on past the data, so `propagate` works on it.

    Attributes:
        model: the central projection: the point estimate, with k on the line of its drift.
        rates: an `Estimate` of the death rates, as ages x future years.
        level: the probability of the intervals.
        drift, sigma: the mean and standard deviation of the yearly change in k, at the point estimate.
    """

    rates: Estimate
    drift: Array
    sigma: Array
    level: float = eqx.field(static=True)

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
        return pd.DataFrame({name: np.ravel(values, "F") for name, values in columns.items()}, index).reset_index()

    def __repr__(self) -> str:
        return f"Forecast({type(self.model).__name__}, {spans(self.years)}, {self.method}, {len(self)} paths)"


def require_forecastable(model: type, data: Any, horizon: int) -> None:
    """Refuse a forecast that cannot be made, before any time goes into the fit."""
    require_count("horizon", horizon, 1, MAX_HORIZON)
    if not hasattr(model, "project"):
        raise InputError(f"{model.__name__} has no trend over time to forecast; use Lee-Carter")
    if len(data.years) < _LEAST_YEARS:
        raise FitError(
            f"too few points: a forecast needs {_LEAST_YEARS} years or more to estimate the drift and its "
            f"uncertainty, but the data has {len(data.years)}"
        )


def forecast(source: Fit | Draws, horizon: int, *, key: Array, level: float = 0.9, paths: int = 4000) -> Forecast:
    """Carry a Lee-Carter model `horizon` years past its data, with k as a random walk with drift.

    The intervals are for the underlying rates. They hold the uncertainty of the parameters, of the drift
    and of σ, and the walk's own noise. Pass draws or a posterior to choose how the first is measured; a
    `Fit` is bootstrapped 500 times. The draws are reused in turn to give at least `paths` futures.
    """
    if not isinstance(source, Fit | Draws) or isinstance(source, Forecast):
        raise InputError(f"forecast takes a fit, draws or a posterior, not {type(source).__name__}")
    tails(level)
    require_count("paths", paths, 2)
    bootstrap_key, walk_key = jax.random.split(key)
    if isinstance(source, Fit):
        source._require_single("forecast")
    require_forecastable(type(source.model), source.data, horizon)
    draws = bootstrap(source, key=bootstrap_key, replicates=500) if isinstance(source, Fit) else source

    deaths = np.nansum(np.asarray(draws.data.deaths), 1)
    if (thin := np.asarray(draws.data.ages)[deaths < _THIN_DEATHS]).size:
        warn(
            f"the forecast is unreliable at {listed('age', thin)}, with under {_THIN_DEATHS} deaths an age",
            DataWarning,
        )

    def future(index: Array, model: Any) -> Any:
        return model.project(horizon, jax.random.fold_in(walk_key, index))

    futures = draws._map(future, np.repeat(np.arange(len(draws)), -(-paths // len(draws))))
    central, walk = jax.jit(lambda m: (m.project(horizon), RandomWalk.estimate(m.kt, m.years)))(draws.model)
    rates = _rate_intervals(futures, central, horizon, level, median=draws._bayesian)
    return Forecast(
        futures, central, draws.data, draws.method, rates, walk.drift, walk.sigma, level, failed=draws.failed
    )


def _rate_intervals(futures: Any, central: Any, horizon: int, level: float, *, median: bool) -> Estimate:
    """One age at a time, so that paths x ages x years is never in memory."""

    def rates(model: Any, age: int) -> np.ndarray:
        ax, bx, kt = np.asarray(model.ax), np.asarray(model.bx), np.asarray(model.kt)
        return np.exp(np.minimum(ax[..., age, None] + bx[..., age, None] * kt[..., -horizon:], 300.0))

    rows = [
        empirical_estimate(rates(futures, age), None if median else rates(central, age), level)
        for age in range(len(central.ages))
    ]
    return Estimate(*map(np.stack, zip(*rows, strict=True)))
