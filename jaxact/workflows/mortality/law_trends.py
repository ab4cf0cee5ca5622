"""Makeham through time: yearly or cohort fits, smoothed and extrapolated."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.data.mortality.mortality_data import Cohorts
from jaxact.errors import FitError, InputError, require_choice, require_count
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.models.base import build
from jaxact.models.mortality.base import traits_of
from jaxact.models.mortality.law_trend import MakehamTrend
from jaxact.models.mortality.surface import MAX_HORIZON
from jaxact.numerics import samplers, smoothing

USUAL_SMOOTHER = "spline"
SMOOTHERS = (USUAL_SMOOTHER, "logistic")
_LEAST_FITS = 5
# About four years each way: with less, the last year or two would set the whole forecast.
_LEAST_PENALTY = 300.0


def _series(law: Any) -> np.ndarray:
    """α, log β and log c, with time last."""
    alpha, beta, gamma = map(np.asarray, (law.alpha, law.beta, law.gamma))
    return np.stack([alpha, np.log(beta), gamma], -2)


class Smoothed:
    """The trends of a law's fits, on every year or cohort that the data and `horizon` need.

    The three series share one penalty. Errors in log β and log c cancel at the ages that matter,
    and they would not after different smoothing. Each fit is weighted by the precision of its
    log c.

    Attributes:
        knots, series, weights: the years or cohorts of the `usable` fits, with their `_series`.
        times, central: the years or cohorts that are needed, with the trends there.
        smoother, operator: the matrices from a series to its spline, at `knots` and at `times`.
    """

    def __init__(self, source: Fit | Draws, horizon: int, smoother: str) -> None:
        require_choice("smoother", smoother, SMOOTHERS)
        self.by_cohort = isinstance(source.data, Cohorts)
        self.data = source.data.by_period() if self.by_cohort else source.data
        errors = np.atleast_1d(source._parameter_estimates(0.9).standard_error["gamma"])
        self.usable = np.isfinite(errors) & (errors > 0)
        count = self.usable.sum()
        if count < _LEAST_FITS:
            raise FitError(f"too few points: a trend needs {_LEAST_FITS} fits or more, not {count}")
        self.knots = np.asarray(source.data.years)[self.usable]
        self.series = _series(source.model)[:, self.usable]
        precision = errors[self.usable] ** -2.0
        self.weights = precision / np.mean(precision)

        ages, years = np.asarray(self.data.ages), np.asarray(self.data.years)
        self.years = np.append(years, years[-1] + np.arange(1, horizon + 1))
        first, last = self.years[0], self.years[-1]
        if self.by_cohort:
            first, last = first - ages[-1], last - ages[0]
        self.times = np.arange(first, last + 1)

        self.penalty = self._cross_validated_penalty(np.mean(ages))
        self.smoother = smoothing.spline_smoother(self.knots, self.weights, self.penalty)
        self.operator = smoothing.natural_spline(self.knots, self.times) @ self.smoother
        if smoother == "spline":
            self.central = self.series @ self.operator.T
        else:
            self.central = self._logistic_trends()

    def model(self, series: np.ndarray) -> MakehamTrend:
        """The model with these series at `times`, or a stack of such models."""
        labels = {
            "ages": self.data.ages,
            "years": self.years,
            "widths": self.data.widths,
            "times": self.times,
        }
        stack_shape = series.shape[:-2]
        fields = {name: np.broadcast_to(v, stack_shape + v.shape) for name, v in labels.items()}
        alpha, log_beta, gamma = np.moveaxis(series, -2, 0)
        fields |= {"alpha": alpha, "beta": np.exp(log_beta), "gamma": gamma}
        return build(MakehamTrend, jax.device_put(fields) | {"by_cohort": self.by_cohort})

    def futures(self, draws: Any, rows: np.ndarray, key: Array) -> MakehamTrend:
        """Each draw's error, smoothed, plus slopes that wander as the spline's own model says.

        In that model, a year's change of slope has the residuals' covariance over the penalty.
        """
        drawn = _series(draws)[rows][..., self.usable]
        errors = np.nan_to_num(drawn - self.series) @ self.operator.T

        residuals = (self.series - self.series @ self.smoother.T) * np.sqrt(self.weights)
        freedom = len(self.knots) - np.trace(self.smoother)
        scaled = residuals / np.sqrt(freedom * self.penalty)
        vectors, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        noise = np.asarray(samplers.normal_quantile(samplers.uniform(key, errors.shape)))
        bends = (vectors * sizes) @ noise * (self.times > self.knots[-1])
        mid_year_slopes = np.cumsum(bends, -1) - bends / 2
        return self.model(self.central + errors + np.cumsum(mid_year_slopes, -1))

    def _cross_validated_penalty(self, mean_age: float) -> float:
        """From the series that vary, with log β moved to the mean age."""
        alpha, log_beta, gamma = self.series
        centred = np.stack([alpha, log_beta + gamma * mean_age, gamma])
        varying = centred[np.ptp(centred, 1) > 0]
        return smoothing.cross_validated_penalty(self.knots, self.weights, varying, _LEAST_PENALTY)

    def _logistic_trends(self) -> np.ndarray:
        """A line for α, and logistic curves for log β and log c."""
        alpha, log_beta, gamma = self.series
        line = np.polyfit(self.knots, alpha, 1, w=np.sqrt(self.weights))
        curves = [smoothing.logistic_curve(self.knots, y, self.weights) for y in (log_beta, gamma)]
        return np.stack([np.polyval(line, self.times), *(curve(self.times) for curve in curves)])


def makeham_trend(fit: Fit, *, smoother: str = USUAL_SMOOTHER, horizon: int = 0) -> MakehamTrend:
    """Smooth a Makeham or Gompertz fit over time, and extend it `horizon` years.

    The fit is of several years, or of `data.by_cohort()`. `smoother` is "spline" for natural cubic
    smoothing splines in α, log β and log c, or "logistic" for Cramér and Wold's logistic curves in
    log β and log c with a line for α. `forecast` gives the same projection with intervals.

    Source: Cramér and Wold (1935).
    """
    if not isinstance(fit, Fit) or traits_of(fit.model).trend != "smoothing":
        raise InputError("makeham_trend takes a fit of Makeham or Gompertz")
    require_count("horizon", horizon, 0, MAX_HORIZON)
    fit._require_single("makeham_trend")
    trend = Smoothed(fit, horizon, smoother)
    return trend.model(trend.central)
