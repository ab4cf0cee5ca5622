"""The recommended forecaster: log rates whose level and improvement wander, smoothly over age.

`adaptive_rates` turns deaths into log rates with roughly normal errors, and `adaptive_filter`
follows them through the years. `adaptive_caution` sets the width of the forecast, whose steps are
in `adaptive_paths`. `adaptive_group` forecasts related populations together.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxact.errors import listed
from jaxact.models.base import parameter, with_fields
from jaxact.models.mortality.adaptive_caution import LEAST_ALONE, calmness, caution
from jaxact.models.mortality.adaptive_filter import (
    PERSISTENCE,
    FilteredYears,
    Gains,
    Observations,
    Patterns,
    TrendState,
    TrendVariances,
    exact_filter,
    filter_errors,
    quick_likelihood,
)
from jaxact.models.mortality.adaptive_layout import FILTERED_BY_AGE, AdaptiveLayout, is_unpadded
from jaxact.models.mortality.adaptive_paths import Noise, path_keys, shock_path, trend_changes
from jaxact.models.mortality.adaptive_rates import (
    WINDOW,
    before_the_window,
    first_levels,
    nearness,
    observations,
    trusted,
)
from jaxact.models.mortality.base import DeathsEstimation, Experience, Traits, central_ages
from jaxact.models.mortality.surface import Surface
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.linalg import semidefinite_factor
from jaxact.numerics.tracing import nan_unless
from jaxact.programs import program

# What one country's history cannot tell. These and `PERSISTENCE` are round figures near the best
# interval score on eleven European populations over twelve windows, moved towards a slower and less
# certain improvement.
_LONG_RUN = -0.022  # the yearly change of the log rate
_LONG_RUN_SD = 0.005
# A calm population's own long run has lasted less well than the filter expects. A forecast takes it
# this share of the way back to the prior.
_TO_THE_PRIOR = 0.6
_FADE_FROM, _FADE_TO = 80, 105  # the ages over which the long-run improvement fades to zero
_AGE_SCALE = 12.0  # the reach of a change over age
_TURBULENT = 0.035  # the `level_sd` at which half of a shock's variance lasts
_SHOCK_GROWTH = 4.0  # a shock goes on as far as its variance is within so many times last year's
_COMMON = 0.3  # the share of a change that all ages have in common
# The median of each parameter's lognormal prior, and the standard deviation of its logarithm.
_PRIORS = {
    "level_sd": (0.007, 0.5),
    "slope_sd": (0.0105, 0.15),
    "shock_sd": (0.012, 0.7),
    "noise_sd": (0.012, 0.7),
    "age_sd": (0.003, 0.7),
}

_START_ABOVE = 1.5  # standard deviations of the priors
_FIRST_LEVEL_SD = 1.0
_FILTERED = ("log_rates", *FILTERED_BY_AGE)
_LEAST_YEARS = 3


def _correlation(ages: Array) -> Array:
    """Of a smooth change: c + (1 - c)(1 + d) exp(-d), with d = √3 |x - x'| / scale."""
    distance = jnp.abs(ages[:, None] - ages[None]) * np.sqrt(3) / _AGE_SCALE
    return _COMMON + (1 - _COMMON) * (1 + distance) * jnp.exp(-distance)


def _pattern_weights(seen: Observations) -> Array:
    """One over each age's typical Poisson error, in the years that have data."""
    has_data = jnp.any(seen.weights > 0, 1)[:, None]
    return lax.rsqrt(jnp.sum(has_data * seen.errors, 0) / jnp.maximum(jnp.sum(has_data), 1))


class AdaptiveEstimation(DeathsEstimation):
    """The Kalman filter's likelihood, with the priors as a penalty."""

    hidden: ClassVar[tuple[str, ...]] = ("log_rates", "state")

    def objective(self, model: "AdaptiveTrend", data: Experience) -> Array:
        """The log density of the window's rates, shared equally among the cells."""
        seen = trusted(observations(data))
        basis = model._patterns(_pattern_weights(seen))
        mean, covariance = model._first_state(data, basis.smooth, basis.rough)
        first = TrendState(mean @ basis.from_ages.T, covariance)
        variances = model._variances(basis.smooth, basis.rough)
        density = quick_likelihood(first, seen, basis, nearness(model._x), variances)
        return jnp.full(data.deaths.shape, density / data.deaths.size)

    def penalties(self, model: "AdaptiveTrend") -> dict[str, Array]:
        """(log(parameter/median)/sd)²/2."""
        return {
            name: jnp.log(getattr(model, name) / median) ** 2 / sd**2 / 2
            for name, (median, sd) in _PRIORS.items()
        }

    def complete(self, model: "AdaptiveTrend", data: Experience) -> "AdaptiveTrend":
        """The exact filter's state. Its covariance is kept by pattern, and rescaled by age."""
        last, fitted, _ = model._filter(data)
        weights = _pattern_weights(trusted(observations(data)))
        basis = model._patterns(weights)
        spread = jnp.einsum("pa,ijab,pb->ijp", basis.from_ages, last.covariance, basis.from_ages)
        implied = jnp.einsum("iip,ap->ia", spread, basis.to_ages**2)
        scale = jnp.sqrt(jnp.einsum("iiaa->ia", last.covariance) / implied)
        early, _ = before_the_window(data)
        log_rates = jnp.hstack([early, fitted.log_rates.T])
        slope_variance = jnp.einsum("ijaa->a", last.covariance[1:, 1:])
        return model.replace(
            log_rates=log_rates,
            state=last.mean,
            _spread=spread,
            _weights=weights,
            _scale=scale,
            _shock=fitted.shocks[-1],
            _caution=caution(fitted, observations(data), model._x, is_unpadded(model.ages)),
            _credibility=1 - slope_variance / (model.slope_sd**2 + _LONG_RUN_SD**2),
        )

    def hidden_state(self, estimate: "AdaptiveTrend", data: Experience) -> Any:
        """Every draw shares the estimate's filter, on which the five parameters act but little."""
        seen = estimate._observations(data)
        _, _, gains = estimate._filter(data)
        _, early_deaths = before_the_window(data)
        # With the estimate's own ages, a batch of draws factorises its patterns once.
        state = {name: getattr(estimate, name) for name in (*_FILTERED, "ages", "widths")}

        def draw(model: AdaptiveTrend, key: Array | None) -> AdaptiveTrend:
            model = with_fields(model, **state)
            if key is None:
                return model
            window_key, early_key = jax.random.split(key)
            first, changes = estimate._past_changes(seen, window_key)
            last, errors = filter_errors(first, changes, seen, gains)
            early = jax.random.normal(early_key, early_deaths.shape) / jnp.sqrt(early_deaths)
            log_rates = model.log_rates + jnp.hstack([early, errors.T])
            return model.replace(
                log_rates=log_rates, state=model.state + last, _spread=0 * model._spread
            )

        return draw

    def hidden_parameters(self, model: "AdaptiveTrend", data: Experience) -> Array:
        """Σ ∂fitted/∂y. A cell before the window is a parameter of its own."""
        _, _, gains = model._filter(data)
        return jnp.einsum("taa->", gains.rates) + jnp.sum(data.observed[:, :-WINDOW])


def _unseen_ages(data: Experience) -> Array:
    return is_unpadded(data.ages) & ~jnp.any(data.observed[:, -WINDOW:], 1)


class AdaptiveDiagnosis(Diagnosis):
    """A trend needs deaths in three years, and data at every age."""

    def of_data(self, model: "AdaptiveTrend", data: Experience) -> Array:
        deaths, _ = data._counts()
        years_with_deaths = jnp.sum(jnp.any(deaths[:, -WINDOW:] > 0, 0))
        enough = (years_with_deaths >= _LEAST_YEARS) & ~jnp.any(_unseen_ages(data))
        return jnp.where(enough, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "AdaptiveTrend", data: Experience) -> str | None:
        unseen = np.asarray(data.ages)[np.asarray(_unseen_ages(data))]
        if unseen.size:
            ages = listed("age", unseen)
            return f"the last {WINDOW} years have no observed cell for {ages}. Leave those ages out"
        if self.of_data(model, data) == CONVERGED:
            return None
        return "too few points: a trend needs deaths in three years or more"


class AdaptiveTrend(
    Surface, layout=AdaptiveLayout(), diagnosis=AdaptiveDiagnosis(), estimation=AdaptiveEstimation()
):
    """log μ is a level that moves by a long-run improvement, a departure from it, and noise.

        log μ(x, t) = level(x, t) + passing shock
        level(x, t + 1) = level(x, t) + long_run(x) + departure(x, t) + lasting change
        departure(x, t + 1) = 0.9 departure(x, t) + turning change

    Every change is smooth over age. A Kalman filter finds the present level and improvement, so a
    forecast starts from recent rates at recent speeds, and returns slowly to the long run. In a
    forecast the departure also moves 1.5 years up the ages each year. A year far off the trend is a
    shock, which fades; if it is still there in its fourth year, the level follows it. The errors of
    a forecast are scaled by age, and by how far the model has missed this population before.

    The parameters are standard deviations, estimated at their posterior mode: of the yearly change
    in level (`level_sd`), of the departure (`slope_sd`), of a shock that lasts one year
    (`shock_sd`), and at each age alone of a passing and a lasting change (`noise_sd`, `age_sd`).

    A cell with no data adds nothing. A cell of weight w has all its noise, the passing shock
    included, divided by √w. `log_likelihood` is Poisson's at the filtered rates, and `n_parameters`
    counts their effective number, so that the AIC compares with that of other models.

    Source: this project's own; it builds on the state space methods of Durbin and Koopman (2001).

    Attributes:
        log_rates: filtered, as ages x years.
        state: the last year's level, departure and long-run improvement at each age.
    """

    log_rates: Float[Array, "age year"]
    state: Float[Array, "3 age"]
    _spread: Float[Array, "3 3 pattern"]  # the covariance of the state
    _weights: Float[Array, " age"]  # of the `Patterns`
    level_sd: Array = parameter(constraints.positive)
    slope_sd: Array = parameter(constraints.positive)
    shock_sd: Array = parameter(constraints.positive)
    noise_sd: Array = parameter(constraints.positive)
    age_sd: Array = parameter(constraints.positive)
    _scale: Any = eqx.field(default=None, kw_only=True)  # of the state's errors, by age
    _shock: Any = eqx.field(default=None, kw_only=True)  # in the last year's log rates
    _caution: Any = eqx.field(default=None, kw_only=True)  # see `caution`
    _credibility: Any = eqx.field(default=None, kw_only=True)  # of the present improvement

    _traits: ClassVar[Traits] = Traits(
        trend="projection",
        engine="laplace",
        likelihood="Kalman",
        pads_paths=True,
        references="group",
        fades_shocks=True,
    )

    @classmethod
    def start(cls, data: Experience) -> Self:
        """High in the priors, as Newton's method is slow from a variance that is too small."""
        count = len(data.ages)
        sds = {
            name: jnp.array(median * np.exp(_START_ABOVE * sd))
            for name, (median, sd) in _PRIORS.items()
        }
        return cls(
            data.ages,
            data.years,
            data.widths,
            log_rates=jnp.zeros_like(data.deaths),
            state=jnp.zeros((3, count)),
            _spread=jnp.zeros((3, 3, count)),
            _weights=jnp.ones(count),
            _scale=jnp.ones((3, count)),
            _shock=jnp.zeros(count),
            _caution=jnp.zeros((2, count)).at[0].set(1.0),
            _credibility=jnp.zeros(count),
            **sds,
        )

    @takes_seed
    def project(self, horizon: int, key: Array | None = None) -> Self:
        """A simulated future also moves past rates, by its draw of the present level's error."""
        steps = jnp.ones(horizon)
        noise_key, shock_key = path_keys(key)
        changes = trend_changes(self._x, self.state[1], self._future_long_run, steps)
        return self._continued(changes, self._noise(steps, noise_key), shock_key)

    @takes_seed
    @program
    def simulate(self, key: Array, data: Experience) -> Experience:
        """From the first fitted rates of the window, with a trend drawn anew."""
        path_key, death_key = jax.random.split(key)
        window = self.years[-WINDOW:]
        is_given = self.years <= window[0]
        state = jnp.stack([self.log_rates[:, jnp.sum(is_given) - 1], 0 * self._x, self._long_run])
        smooth = self._patterns(self._weights).smooth
        prior_sd = jnp.array([0.0, self.slope_sd, _LONG_RUN_SD])
        covariance = jnp.diag(prior_sd**2)[..., None] * smooth[None, None]
        fresh = with_fields(
            self, state=state, _spread=covariance, _scale=None, _shock=None, _caution=None
        )
        steps = jnp.diff(window)
        noise_key, shock_key = path_keys(path_key)
        changes = trend_changes(self._x, state[1], state[2], steps)
        drawn = fresh._ahead(steps, changes, fresh._noise(steps, noise_key), shock_key)
        drawn = jnp.pad(drawn, [(0, 0), (len(self.years) - drawn.shape[1], 0)])
        log_rates = jnp.where(is_given[None], self.log_rates, drawn)

        _, exposure = data._counts()
        is_described = self._describes(data)
        deaths = nan_unless(
            is_described, samplers.poisson(death_key, exposure * jnp.exp(log_rates))
        )
        return eqx.tree_at(self.response, data, jnp.where(data.observed, deaths, data.deaths))

    @property
    def _x(self) -> Array:
        return central_ages(self.ages, self.widths)

    @property
    def _long_run(self) -> Array:
        """The prior mean of the long-run improvement at each age."""
        return _LONG_RUN * jnp.clip((_FADE_TO - self._x) / (_FADE_TO - _FADE_FROM), 0.0, 1.0)

    @property
    def _future_long_run(self) -> Array:
        own = self.state[2]
        share = 0.0 if self._caution is None else _TO_THE_PRIOR * calmness(self._caution)
        return own + share * (self._long_run - own)

    def _patterns(self, weights: Array) -> Patterns:
        return Patterns.of(_correlation(self._x), weights, is_unpadded(self.ages))

    def _variances(self, smooth: Array, rough: Array) -> TrendVariances:
        """From the variances, or covariances, of a smooth and of a rough change of size 1.

        The turning variance is the one at which the departure's spread stays at `slope_sd`.
        """
        lasting = self.level_sd**2 * smooth + self.age_sd**2 * rough
        passing = self.shock_sd**2 * smooth + self.noise_sd**2 * rough
        turning = self.slope_sd**2 * (1 - PERSISTENCE**2) * smooth
        return TrendVariances(lasting, turning, passing)

    def _first_state(self, data: Experience, smooth: Array, rough: Array) -> TrendState:
        """Before the window: a vague level, and the departure and the long run at their priors."""
        mean = jnp.stack([first_levels(data), 0 * self._x, self._long_run])
        variances = jnp.stack(
            [_FIRST_LEVEL_SD**2 * rough, self.slope_sd**2 * smooth, _LONG_RUN_SD**2 * smooth]
        )
        return TrendState(mean, jnp.einsum("ij,j...->ij...", np.eye(3), variances))

    def _observations(self, data: Experience) -> Observations:
        """Where the level has often moved far, a part of a shock that goes on lasts."""
        seen = observations(data)
        odds = (self.level_sd / _TURBULENT) ** 4
        going_on = jnp.minimum(seen.shock, _SHOCK_GROWTH * jnp.append(0.0, seen.shock[:-1]))
        lasts = going_on * odds / (1 + odds)
        return seen._replace(shock=seen.shock - lasts, jump=seen.jump + lasts)

    def _filter(self, data: Experience) -> tuple[TrendState, FilteredYears, Gains]:
        smooth, rough = _correlation(self._x), jnp.eye(len(self.ages))
        first = self._first_state(data, smooth, rough)
        return exact_filter(first, self._observations(data), self._variances(smooth, rough), smooth)

    def _past_changes(self, seen: Observations, key: Array) -> tuple[Array, Array]:
        """The draws that `filter_errors` takes."""
        years = len(seen.steps)
        basis = self._patterns(self._weights)
        normals = samplers.normal_quantile(samplers.uniform(key, (years + 1, 4, len(self.ages))))
        smooth = (normals[:, :3] * jnp.sqrt(basis.smooth)[None, None]) @ basis.to_ages.T
        first = jnp.stack(
            [
                _FIRST_LEVEL_SD * normals[0, 3],
                self.slope_sd * smooth[0, 1],
                _LONG_RUN_SD * smooth[0, 2],
            ]
        )

        rough = jax.random.normal(key, (2, years, len(self.ages)))
        level_sd = jnp.sqrt(self.level_sd**2 + seen.jump)[:, None]
        shock_sd = jnp.sqrt(self.shock_sd**2 + seen.shock)[:, None]
        lasting = level_sd * smooth[1:, 0] + self.age_sd * rough[0]
        turning = self.slope_sd * np.sqrt(1 - PERSISTENCE**2) * smooth[1:, 1]
        passing = shock_sd * smooth[1:, 2] + self.noise_sd * rough[1]
        return first, jnp.stack([lasting, turning, passing, normals[1:, 3]], 1)

    def _noise(self, steps: Array, key: Array | None, least_factor: float = LEAST_ALONE) -> Noise:
        """One path's; with no key, zeros."""
        count = len(self.ages)
        if key is None:
            return Noise(jnp.zeros(count), *jnp.zeros((2, len(steps), count)))
        basis = self._patterns(self._weights)
        normals = samplers.normal_quantile(samplers.uniform(key, (len(steps) + 1, 3, count)))
        factors = jax.vmap(semidefinite_factor, 2, 2)(self._spread)
        errors = jnp.sum(factors * normals[:1], 1) @ basis.to_ages.T
        level, departure, long_run = errors if self._scale is None else self._scale * errors

        variances = jnp.stack(self._variances(basis.smooth, basis.rough))
        by_age = (normals[1:] * jnp.sqrt(variances)[None]) @ basis.to_ages.T
        lasting, turning, passing = by_age.transpose(1, 0, 2)
        trend = trend_changes(self._x, departure, long_run, steps, turning)
        if self._caution is not None:
            factor, unrest = self._caution[:, None]
            trend *= jnp.maximum(factor, least_factor)
            lasting *= jnp.sqrt(1 + unrest**2 / (self.level_sd**2 + self.age_sd**2))
        return Noise(level, trend + jnp.sqrt(steps)[:, None] * lasting, passing)

    def _ahead(self, steps: Array, changes: Array, noise: Noise, shock_key: Array | None) -> Array:
        """The log rates as ages x steps, given the level's expected `changes`."""
        levels = (self.state[0] + noise.level)[None] + jnp.cumsum(changes + noise.lasting, 0)
        present = 0 * self._x if self._shock is None else self._shock
        return (levels + noise.passing + shock_path(present, steps, shock_key)).T

    def _continued(self, changes: Array, noise: Noise, shock_key: Array | None) -> Self:
        """With a further year for each row of `changes`."""
        horizon = len(changes)
        ahead = self._ahead(jnp.ones(horizon), changes, noise, shock_key)
        past = self.log_rates + noise.level[:, None]
        return self.replace(years=self._longer(horizon), log_rates=jnp.hstack([past, ahead]))

    def _rate(self, row: Array, column: Array) -> Array:
        return jnp.exp(self.log_rates[row, column])
