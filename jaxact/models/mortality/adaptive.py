"""The recommended forecaster: log rates whose level and improvement wander, smoothly over age.

`adaptive_rates` turns deaths into log rates with roughly normal errors, and `adaptive_filter`
follows them through the years.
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
from jaxact.models.mortality.adaptive_filter import (
    PERSISTENCE,
    Gains,
    Observations,
    Patterns,
    TrendState,
    TrendVariances,
    exact_filter,
    filter_errors,
    quick_likelihood,
)
from jaxact.models.mortality.adaptive_layout import AdaptiveLayout, is_unpadded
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
from jaxact.numerics.linalg import semidefinite_factor
from jaxact.programs import program

# What one country's history cannot tell. These and `PERSISTENCE` are round figures near the best
# interval score on eleven European populations over twelve windows, moved towards a slower and less
# certain improvement.
# The years of age by which a departure moves each year: with its cohorts, and more as the filter
# sees it late.
_AGEING = 1.5
_LONG_RUN = -0.022  # the yearly change of the log rate
_LONG_RUN_SD = 0.005
_FADE_FROM, _FADE_TO = 80, 105  # the ages over which the long-run improvement fades to zero
_AGE_SCALE = 12.0  # the reach of a change over age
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
_FILTERED = ("log_rates", "state", "_spread", "_weights", "_scale")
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
        log_rates = jnp.hstack([early, fitted.T])
        return model.replace(
            log_rates=log_rates, state=last.mean, _spread=spread, _weights=weights, _scale=scale
        )

    def hidden_state(self, estimate: "AdaptiveTrend", data: Experience) -> Any:
        """Every draw shares the estimate's filter, on which the five parameters act but little."""
        seen = observations(data)
        _, _, gains = estimate._filter(data)
        _, early_deaths = before_the_window(data)
        # With the estimate's own ages, a batch of draws factorises its patterns once.
        state = {name: getattr(estimate, name) for name in (*_FILTERED, "ages", "widths")}

        def draw(model: AdaptiveTrend, key: Array | None) -> AdaptiveTrend:
            model = with_fields(model, **state)
            if key is None:
                return model
            window_key, early_key = jax.random.split(key)
            first, changes = estimate._past_changes(len(seen.steps), window_key)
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
    forecast the departure also moves 1.5 years up the ages each year.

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

    _traits: ClassVar[Traits] = Traits(
        trend="projection", engine="laplace", likelihood="Kalman", pads_paths=True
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
            **sds,
        )

    def project(self, horizon: int, key: Array | None = None) -> Self:
        """A simulated future also moves past rates, by its draw of the present level's error."""
        level, ahead = self._walk(self.state, self._spread, jnp.ones(horizon), key)
        past = self.log_rates + (level - self.state[0])[:, None]
        return self.replace(years=self._longer(horizon), log_rates=jnp.hstack([past, ahead]))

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
        _, drawn = with_fields(self, _scale=None)._walk(
            state, covariance, jnp.diff(window), path_key
        )
        drawn = jnp.pad(drawn, [(0, 0), (len(self.years) - drawn.shape[1], 0)])
        log_rates = jnp.where(is_given[None], self.log_rates, drawn)

        _, exposure = data._counts()
        deaths = samplers.poisson(death_key, exposure * jnp.exp(log_rates))
        return eqx.tree_at(self.response, data, jnp.where(data.observed, deaths, data.deaths))

    @property
    def _x(self) -> Array:
        return central_ages(self.ages, self.widths)

    @property
    def _long_run(self) -> Array:
        """The prior mean of the long-run improvement at each age."""
        return _LONG_RUN * jnp.clip((_FADE_TO - self._x) / (_FADE_TO - _FADE_FROM), 0.0, 1.0)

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

    def _filter(self, data: Experience) -> tuple[TrendState, Array, Gains]:
        smooth, rough = _correlation(self._x), jnp.eye(len(self.ages))
        first = self._first_state(data, smooth, rough)
        return exact_filter(first, observations(data), self._variances(smooth, rough))

    def _past_changes(self, years: int, key: Array) -> tuple[Array, Array]:
        """The draws that `filter_errors` takes."""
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
        lasting = self.level_sd * smooth[1:, 0] + self.age_sd * rough[0]
        turning = self.slope_sd * np.sqrt(1 - PERSISTENCE**2) * smooth[1:, 1]
        passing = self.shock_sd * smooth[1:, 2] + self.noise_sd * rough[1]
        return first, jnp.stack([lasting, turning, passing, normals[1:, 3]], 1)

    def _random_parts(self, covariance: Array, count: int, key: Array) -> tuple[Array, Array]:
        """By age: an error in the state, and each step's lasting, turning and passing change."""
        basis = self._patterns(self._weights)
        normals = samplers.normal_quantile(samplers.uniform(key, (count + 1, 3, len(self.ages))))
        factors = jax.vmap(semidefinite_factor, 2, 2)(covariance)
        state_error = jnp.sum(factors * normals[:1], 1)
        changes = (
            normals[1:] * jnp.sqrt(jnp.stack(self._variances(basis.smooth, basis.rough)))[None]
        )
        scale = 1.0 if self._scale is None else self._scale
        return scale * (state_error @ basis.to_ages.T), changes @ basis.to_ages.T

    def _walk(
        self, state: Array, covariance: Array, steps: Array, key: Array | None
    ) -> tuple[Array, Array]:
        """The level that a path starts from, and its log rates. With no key, it has no noise."""
        changes = jnp.zeros((len(steps), 3, len(self.ages)))
        if key is not None:
            state_error, changes = self._random_parts(covariance, len(steps), key)
            state += state_error
        first_level, first_departure, long_run = state

        def advance(
            now: tuple[Array, Array], year: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], Array]:
            level, departure = now
            step, (lasting, turning, passing) = year
            aged = jnp.interp(jnp.maximum(self._x - _AGEING * step, self._x[0]), self._x, departure)
            level = level + step * (aged + long_run) + jnp.sqrt(step) * lasting
            departure = PERSISTENCE**step * aged + jnp.sqrt(step) * turning
            return (level, departure), level + passing

        _, log_rates = lax.scan(advance, (first_level, first_departure), (steps, changes))
        return first_level, log_rates.T

    def _rate(self, row: Array, column: Array) -> Array:
        return jnp.exp(self.log_rates[row, column])
