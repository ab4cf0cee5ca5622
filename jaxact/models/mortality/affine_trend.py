"""Affine intensities over calendar time: one process for each age, seen through Poisson noise."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Float
from numpyro.distributions import constraints

from jaxact.errors import listed
from jaxact.models.base import parameter, with_fields
from jaxact.models.mortality.affine import (
    Affine,
    Feller,
    OrnsteinUhlenbeck,
    VarianceCoordinates,
)
from jaxact.models.mortality.base import DeathsEstimation, Experience, MortalityLayout, Traits
from jaxact.models.mortality.hull_white import HullWhite
from jaxact.models.mortality.surface import Surface
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.linalg import regress
from jaxact.numerics.special import ratio, root
from jaxact.numerics.tracing import nan_unless
from jaxact.programs import program

_USUAL_REVERSION = 0.5
_LEAST_YEARS = 5
_FLOOR = 1e-3  # of the trend: where a Gaussian path goes below it, the rate is reported there
_START_NOISE_SHARE = 0.3  # of the Poisson noise, as a first σ
_PRIOR_SHOCK = 0.2  # of an age's rate in a year, as the scale of σ's prior
_SHARED_BY_AGES = ("years", "correlation", "trend_sd", "_squared")


class _Filtered(NamedTuple):
    """The Kalman filter's results, by age and year.

    Attributes:
        deviation, variance: the mean and variance of the intensity less its trend.
        surprise, surprise_variance: the observed rate less its prediction, and its variance.
        step_variance: what the year's own shock adds to the intensity's variance.
        kept: the share of last year's deviation that remains.
        noise: the Poisson variance of the observed rate.
    """

    deviation: Array
    variance: Array
    surprise: Array
    surprise_variance: Array
    step_variance: Array
    kept: Array
    noise: Array


class ByAgeLayout(MortalityLayout):
    """Every parameter has a value for each age."""

    def axis(self, name: str | None, data: Experience) -> tuple[str, Array]:
        return "age", data.ages


class AffineTrendDiagnosis(Diagnosis):
    """Each age needs deaths in five years."""

    def of_data(self, model: "AffineTrend", data: Experience) -> Array:
        deaths, _ = data._counts()
        enough = jnp.all(jnp.sum(deaths > 0, 1) >= _LEAST_YEARS)
        return jnp.where(enough, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "AffineTrend", data: Experience) -> str | None:
        ages = np.asarray(model.ages)
        deaths, _ = data._counts()
        thin = np.sum(np.asarray(deaths) > 0, 1) < _LEAST_YEARS
        if thin.any():
            return (
                f"too few points: each age needs deaths in {_LEAST_YEARS} years or more, which is "
                f"not so at {listed('age', ages[thin])}. Choose more years or fewer ages"
            )
        still = np.asarray(model.sigma) == 0
        if still.any():
            return (
                f"σ is 0 at {still.sum()} of {len(ages)} ages, where Poisson noise explains all "
                "the variation around the trend. Draws from the bootstrap or NUTS, unlike "
                "Laplace's, allow for a larger σ there"
            )
        return None


def _sum_over_pairs(values: Float[Array, "age year"]) -> Array:
    """The sum of the products of every two different ages' values in the same year."""
    return jnp.sum(jnp.sum(values, 0) ** 2 - jnp.sum(values**2, 0))


class AffineTrendEstimation(DeathsEstimation):
    """Each age is a block of its own."""

    target_accept: ClassVar[float] = 0.95

    hidden: ClassVar[tuple[str, ...]] = ("deviation",)

    def objective(self, model: "AffineTrend", data: Experience) -> Array:
        return model.log_likelihood(data)

    def penalties(self, model: "AffineTrend") -> dict[str, Array]:
        """Where σ is zero the data says nothing of b, so a weak penalty draws b towards 0.5."""
        if "b" not in model.parameters:
            return {}
        return {"b": jnp.sum(jnp.log(model.parameters["b"] / _USUAL_REVERSION) ** 2) / 2}

    def hidden_state(self, estimate: "AffineTrend", data: Experience) -> Any:
        """The filter is run again for each draw of the parameters."""

        def draw(model: AffineTrend, key: Array | None) -> AffineTrend:
            model = self.complete(model, data)
            if key is None:
                return model
            deviation = model.deviation + model._filter_errors(data, key)
            return model.replace(deviation=deviation, spread=0 * model.spread)

        return draw

    def complete(self, model: "AffineTrend", data: Experience) -> "AffineTrend":
        """The filtered intensity, and a moment estimate of the correlation between ages' shocks."""
        found = model._filter(data)
        shock_share = jnp.where(data.observed, found.step_variance / found.surprise_variance, 0.0)
        shocks = root(shock_share / found.surprise_variance) * found.surprise
        correlation = ratio(_sum_over_pairs(shocks), _sum_over_pairs(shock_share))
        return model.replace(
            deviation=found.deviation,
            spread=root(found.variance[:, -1]),
            correlation=jnp.clip(correlation, 0.0, 1.0),
        )

    def blocks(self, model: "AffineTrend", data: Experience) -> Any:
        def one_age(module: Any, row: Array) -> Any:
            by_age = [
                name
                for name, value in vars(module).items()
                if name not in _SHARED_BY_AGES and value is not None
            ]
            return with_fields(module, **{name: vars(module)[name][row][None] for name in by_age})

        rows = jnp.arange(len(model.ages))
        return jax.vmap(lambda row: (one_age(model, row), one_age(data, row)))(rows)


class AffineTrend(
    Surface,
    layout=ByAgeLayout(),
    coordinates=VarianceCoordinates(),
    diagnosis=AffineTrendDiagnosis(),
    estimation=AffineTrendEstimation(),
):
    """Each age's intensity starts at `mu0` in the first year, and its mean changes exponentially.

    The likelihood is Kalman's, with exact transition moments and the Poisson variance as
    measurement noise, so σ is the volatility of the intensity alone.

    Attributes:
        deviation: the filtered intensity less its mean, as ages x years.
        spread: the standard error of the last year's intensity.
        correlation: between the shocks of any two ages, which forecasts use.
    """

    deviation: Float[Array, "age year"]
    spread: Float[Array, " age"]
    correlation: Array
    mu0: Float[Array, " age"] = parameter(constraints.positive)
    sigma: Float[Array, " age"] = parameter(constraints.nonnegative)
    _squared: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    _traits: ClassVar[Traits] = Traits(trend="projection", likelihood="Kalman")
    _over_age: ClassVar[type[Affine]]

    @classmethod
    def start(cls, data: Experience) -> Self:
        """A line through each age's log rates, and a σ of the order of the Poisson noise."""
        deaths, exposure = data._counts()
        t = (data.years - data.years[0])[None]
        log_rates = jnp.log(ratio(deaths + 0.5, exposure, 1.0))
        level, slope = regress([jnp.ones_like(t), t], log_rates, deaths)
        noise = jnp.exp(level) / jnp.sqrt(1 + jnp.mean(deaths, 1))
        level_factor = 1.0 if cls._over_age._gaussian else jnp.exp(level / 2)
        drift: Any = cls._drift_start(slope)
        return cls(
            data.ages,
            data.years,
            data.widths,
            deviation=jnp.zeros_like(deaths),
            spread=jnp.zeros_like(level),
            correlation=jnp.zeros(()),
            mu0=jnp.exp(level),
            sigma=_START_NOISE_SHARE * noise / level_factor,
            **drift,
        )

    @classmethod
    def priors(cls, data: Experience) -> dict[str, dist.Distribution]:
        """Wide. σ is half-normal on the scale of a yearly shock of a fifth of the age's rate."""
        deaths, exposure = data._counts()
        crude = (jnp.sum(deaths, 1) + 0.5) / jnp.sum(exposure, 1)
        scale = _PRIOR_SHOCK * (crude if cls._over_age._gaussian else jnp.sqrt(crude))
        wide = {
            "mu0": dist.LogNormal(-5.0, 5.0),
            "sigma": dist.HalfNormal(scale),
            "b": dist.Exponential(1.0),
        }
        return wide | dict.fromkeys(("a", "B"), dist.Normal(0.0, 0.1))

    @program
    def log_likelihood(self, data: Experience) -> Array:
        """The normal density of each cell's deaths, given the years before it."""
        is_described = self._describes(data)
        found = self._filter(data)
        exposure = jnp.where(data.observed, data.exposure, 1.0)
        square = found.surprise**2 / found.surprise_variance
        log_scale = jnp.log(2 * np.pi * found.surprise_variance * exposure**2)
        return nan_unless(is_described, jnp.where(data.observed, -(square + log_scale) / 2, 0.0))

    @takes_seed
    @program
    def simulate(self, key: Array, data: Experience) -> Experience:
        path_key, death_key = jax.random.split(key)
        times = self.years - self.years[0]
        path = self._walk(self.mu0, times, self._shocks(path_key, len(times) - 1))
        rates = jnp.maximum(jnp.hstack([self.mu0[:, None], path]), 0.0)
        _, exposure = data._counts()
        deaths = nan_unless(self._describes(data), samplers.poisson(death_key, exposure * rates))
        return eqx.tree_at(self.response, data, jnp.where(data.observed, deaths, data.deaths))

    @takes_seed
    def project(self, horizon: int, key: Array | None = None) -> Self:
        """From the last filtered intensity. Feller's steps are normal, with exact moments."""
        times = self.years[-1] - self.years[0] + jnp.arange(horizon + 1.0)
        if key is None:
            shocks = jnp.zeros((horizon + 1, len(self.ages)))
        else:
            shocks = self._shocks(key, horizon + 1)
        now = self._trend(times[:1])[:, 0] + self.deviation[:, -1] + self.spread * shocks[0]
        ahead = self._walk(now, times, shocks[1:]) - self._trend(times[1:])
        return self.replace(
            years=self._longer(horizon), deviation=jnp.hstack([self.deviation, ahead])
        )

    @staticmethod
    def _drift_start(slope: Array) -> dict[str, Array]:
        """The drift's parameters, for a mean whose logarithm has this slope."""
        return {"a": slope}

    @property
    def _slope(self) -> Array:
        """Of the logarithm of the mean."""
        return self.parameters["a"]

    @property
    def _growth(self) -> Array:
        """The rate at which a deviation from the mean grows."""
        return self.parameters["a"]

    @property
    def _process(self) -> Affine:
        return self._over_age(**self.parameters, _squared=self._squared)

    def _trend(self, times: Array) -> Array:
        return self.mu0[:, None] * jnp.exp(jnp.outer(self._slope, times))

    def _rate(self, row: Array, column: Array) -> Array:
        trend = self.mu0[row] * jnp.exp(self._slope[row] * (self.years[column] - self.years[0]))
        return jnp.maximum(trend + self.deviation[row, column], _FLOOR * trend)

    def _shocks(self, key: Array, count: int) -> Array:
        """Standard normals as steps x ages, with the model's correlation between any two ages."""
        noise = samplers.normal_quantile(samplers.uniform(key, (count, len(self.ages) + 1)))
        common, own = noise[:, :1], noise[:, 1:]
        return jnp.sqrt(self.correlation) * common + jnp.sqrt(1 - self.correlation) * own

    def _walk(self, first: Array, times: Array, shocks: Array) -> Array:
        """The intensity at each of `times` after the first, as ages x times."""
        process = self._process

        def advance(mu: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            t, step, shock = now
            mean, variance = process._transition(mu, t, step)
            mu = mean + root(variance) * shock
            if not process._gaussian:
                mu = jnp.maximum(mu, 0.0)
            return mu, mu

        _, path = lax.scan(advance, first, (times[:-1], jnp.diff(times), shocks))
        return path.T

    def _filter(self, data: Experience) -> _Filtered:
        """Kalman's filter for each age's deviation z from its trend, which starts at zero.

        Each year z becomes `kept` z plus a shock of variance `added`. The observed rate less the
        trend is z plus Poisson noise of variance trend/exposure.
        """
        deaths, exposure = (values.T for values in data._counts())
        times = self.years - self.years[0]
        steps = jnp.diff(times, prepend=0.0)
        trend = self._trend(times).T
        process = self._process
        trend_before = self._trend(times - steps).T
        _, added = jax.vmap(lambda mu, step: process._transition(mu, 0.0, step))(
            trend_before, steps
        )
        kept = jnp.exp(jnp.outer(steps, self._growth))

        def advance(
            state: tuple[Array, Array], year: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            deviation, variance = state
            kept, added, excess, noise, observed = year
            predicted = kept * deviation
            predicted_variance = kept**2 * variance + added

            gain = jnp.where(observed, predicted_variance / (predicted_variance + noise), 0.0)
            deviation = predicted + gain * (excess - predicted)
            variance = (1 - gain) * predicted_variance

            surprise = excess - predicted
            surprise_variance = predicted_variance + noise
            return (deviation, variance), (deviation, variance, surprise, surprise_variance)

        excess = ratio(deaths, exposure) - trend
        noise = ratio(trend, exposure, 1.0)
        zero = jnp.zeros_like(self.mu0)
        _, found = lax.scan(advance, (zero, zero), (kept, added, excess, noise, data.observed.T))
        return _Filtered(*(values.T for values in (*found, added, kept, noise)))

    def _filter_errors(self, data: Experience, key: Array) -> Array:
        """A draw of the true deviations less the filtered ones.

        With the gain g, the error e becomes (1 - g)(kept e + shock) - g noise.
        """
        found = self._filter(data)
        shock_key, noise_key = jax.random.split(key)
        gain = jnp.where(data.observed, 1 - found.noise / found.surprise_variance, 0.0)
        shocks = root(found.step_variance) * self._shocks(shock_key, len(self.years)).T
        noise = root(found.noise) * jax.random.normal(noise_key, gain.shape)

        def advance(error: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            carried, new = year
            error = carried * error + new
            return error, error

        years = (((1 - gain) * found.kept).T, ((1 - gain) * shocks - gain * noise).T)
        _, errors = lax.scan(advance, jnp.zeros_like(self.mu0), years)
        return errors.T


class OrnsteinUhlenbeckTrend(AffineTrend):
    """dμ = aμ dt + σ dW over calendar time, for each age.

    Source: Luciano and Vigna (2005) for the process; Andersson and Bakke Cato (undated) for its use
    over calendar time. The fit by Kalman's filter is this project's own.
    """

    a: Float[Array, " age"] = parameter()
    _over_age: ClassVar[type[Affine]] = OrnsteinUhlenbeck


class FellerTrend(AffineTrend):
    """dμ = aμ dt + σ√μ dW over calendar time, for each age.

    Source: Luciano and Vigna (2005) for the process; Andersson and Bakke Cato (undated) for its use
    over calendar time. The fit by Kalman's filter is this project's own.
    """

    a: Float[Array, " age"] = parameter()
    _over_age: ClassVar[type[Affine]] = Feller


class HullWhiteTrend(AffineTrend):
    """dμ = (A exp(Bt) - bμ) dt + σ dW over calendar time, for each age.

    The intensity starts on its trend, so A = μ0 (B + b).

    Source: Zeddouk and Devolder (2020) for the process; Andersson and Bakke Cato (undated) for its
    use over calendar time. The fit by Kalman's filter is this project's own.
    """

    B: Float[Array, " age"] = parameter()
    b: Float[Array, " age"] = parameter(constraints.positive)
    _over_age: ClassVar[type[Affine]] = HullWhite
    _traits: ClassVar[Traits] = AffineTrend._traits._replace(
        narrow="Hull-White returns to a fixed trend, so its intervals are far too narrow after a "
        "few years. In hull-white-random-trend (HullWhiteRandomTrend) the trend is uncertain too"
    )

    @property
    def A(self) -> Array:
        return self.mu0 * (self.B + self.b)

    @staticmethod
    def _drift_start(slope: Array) -> dict[str, Array]:
        return {"B": slope, "b": jnp.full_like(slope, _USUAL_REVERSION)}

    @property
    def _slope(self) -> Array:
        return self.B

    @property
    def _growth(self) -> Array:
        return -self.b

    @property
    def _process(self) -> Affine:
        return HullWhite(**self.parameters, A=self.A, _squared=self._squared)
