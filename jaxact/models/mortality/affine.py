"""Affine intensities over age, whose survival S(t) = E exp(-∫μ) has a closed form.

The intensity follows dμ = (k0(t) + k1 μ) dt + √(h0 + h1 μ) dW.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.errors import FitWarning, warn
from jaxact.models.base import as_float, parameter, with_fields, working
from jaxact.models.mortality.affine_criteria import CRITERIA, Noisy
from jaxact.models.mortality.base import DeathsEstimation, Experience, Traits
from jaxact.models.mortality.cells import CERTAIN_DEATH
from jaxact.models.mortality.curve import AgeCurve, CurveDiagnosis, spread
from jaxact.models.mortality.deaths import NEGATIVE_BINOMIAL, POISSON
from jaxact.models.mortality.laws import gompertz_start
from jaxact.models.mortality.life_table import LifeTable
from jaxact.models.parts import CONVERGED, ON_BOUNDARY, Coordinates, Criterion
from jaxact.numerics.linalg import regress
from jaxact.numerics.roots import positive_root
from jaxact.numerics.special import (
    exprel,
    exprel_square_integral,
    once_per_element,
    ratio,
    root,
)
from jaxact.numerics.tracing import is_hidden, nan_unless, without_gradient
from jaxact.programs import Effort, program

_exprel = once_per_element(exprel)
_LONGEST_LIFE = 150.0
_LEAST_DISTANCE = 2  # standard errors between σ² and zero
_SERIES_BELOW = 1e-3  # the y² below which y coth y is taken from its series
_LAST_TABLE_AGE = 110.0
_FEW_SURVIVORS = 1e-3  # the share of lives that a table may cut short where survival turns up


@program(effort=Effort.LEAST)
def _ended_at_the_turn(rates: Array, widths: Array) -> Array:
    """A table's rates. Where survival rises, death is certain if few are left, or else unknown."""
    widths = widths.reshape(widths.shape + (1,) * (rates.ndim - 1))
    hazards = jnp.maximum(rates, 0.0) * jnp.where(jnp.isinf(widths), 1.0, widths)
    survivors = jnp.exp(-jnp.cumsum(hazards, 0))
    after_the_turn = jnp.where(survivors <= _FEW_SURVIVORS, CERTAIN_DEATH, jnp.nan)
    return jnp.where(rates < 0, after_the_turn, rates)


class VarianceCoordinates(Coordinates):
    """The likelihood is smooth in σ², whose slope at zero tells whether the optimum lies there."""

    def changed(self, model: Any) -> tuple[str, ...]:
        """A bound on σ carries over to σ²."""
        return ()

    def working(self, model: Any, data: Experience, boxed: bool) -> Any:
        if not boxed or model._squared or isinstance(data, Noisy):  # an Euler path needs σ itself
            return model
        return with_fields(model, sigma=model.sigma**2, _squared=True)

    def reported(self, model: Any) -> Any:
        if not model._squared:
            return model
        return with_fields(model, sigma=root(model.sigma), _squared=False)

    def interior(self, model: Any, data: Experience) -> Any:
        least_sigma = model.priors(data)["sigma"].scale / 100
        model = model.replace(sigma=jnp.maximum(model.sigma, least_sigma))
        if model.contagion is None:
            return model
        return model._with_deaths(data, NEGATIVE_BINOMIAL)


def _variance_information(model: "Affine", data: Experience) -> Array:
    """Fisher's information on σ² when the other parameters are estimated too.

    It is Σr²/M, with M the expected deaths, and r the part of ∂M/∂σ² that a regression on the other
    parameters' derivatives leaves.
    """

    def expected(values: dict[str, Array]) -> Array:
        return model.replace(**values)._expected(data)[:, 0]

    names = list(model._rate_parameters)
    mean, linear = jax.linearize(expected, model._rate_parameters)
    directions = dict(zip(names, jnp.eye(len(names)), strict=True))
    slopes = dict(zip(names, jax.vmap(linear)(directions), strict=True))
    own = slopes.pop("sigma")
    others = list(slopes.values())
    weights = ratio(1.0, mean)
    coefficients = regress(others, own, weights)
    own -= sum(c * slope for c, slope in zip(coefficients, others, strict=True))
    return jnp.sum(weights * own**2)


@program(effort=Effort.LEAST)
def _status_of_estimate(model: "Affine", data: Experience) -> Array:
    return AffineDiagnosis().of_estimate(model, data)


class AffineDiagnosis(CurveDiagnosis):
    """Also asks whether the curve tells σ from zero."""

    def of_estimate(self, model: "Affine", data: Experience) -> Array:
        """On a boundary unless σ² is two standard errors from zero."""
        model = working(model, data, boxed=True)
        variance = model.sigma  # the working form holds σ²
        squared_distance = variance**2 * _variance_information(model, data)
        squared_distance /= model._variance_inflation(data)
        return jnp.where(squared_distance > _LEAST_DISTANCE**2, CONVERGED, ON_BOUNDARY)

    def cause(self, model: "Affine", data: Experience) -> str | None:
        cause = super().cause(model, data)
        if cause or int(_status_of_estimate(model, data)) == CONVERGED:
            return cause
        return (
            "σ is not identified: one curve over age cannot tell it from 0, and its standard error "
            "says little. The curve itself stands. For σ, use NUTS or calibrate over calendar time"
        )


class AffineEstimation(DeathsEstimation):
    """The Poisson likelihood, or one of the criteria in `affine_criteria`."""

    criteria: ClassVar[Mapping[str, Criterion]] = CRITERIA
    origins: ClassVar[tuple[str, ...]] = ("age",)
    target_accept: ClassVar[float] = 0.95


class Affine(
    AgeCurve,
    coordinates=VarianceCoordinates(),
    diagnosis=AffineDiagnosis(),
    estimation=AffineEstimation(),
):
    """What the three models share. Time t runs from `age`, at which the intensity is `mu0`."""

    _traits: ClassVar[Traits] = Traits(by_year=True, can_be_negative=True)
    _gaussian: ClassVar[bool] = True

    if TYPE_CHECKING:
        mu0: Array
        sigma: Array

    age: Array = eqx.field(converter=as_float, default=0.0, kw_only=True)
    _squared: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    @program
    def survival(self, t: ArrayLike) -> Array:
        """The probability of living `t` more years."""
        model, t = self._spread(t)
        return jnp.exp(-model._cumulative(t))

    @program
    def hazard(self, age: ArrayLike) -> Array:
        """The survival curve's force of mortality, -S'/S, at t = `age` less the model's own age."""
        model, age = self._spread(age)
        return model._force(age - model.age)

    @program
    def mean(self, t: ArrayLike) -> Array:
        """The expected intensity after `t` years."""
        model, t = self._spread(t)
        mean, _ = model._transition(model.mu0, 0.0, t)
        return mean

    @program
    def negative_probability(self, t: ArrayLike) -> Array:
        """The probability that the intensity is below zero after `t` years."""
        model, t = self._spread(t)
        mean, variance = model._transition(model.mu0, 0.0, t)
        if_normal = ndtr(-ratio(mean, root(variance)))
        otherwise = jnp.where(mean < 0, 1.0, 0.0)
        return jnp.where((variance > 0) & self._gaussian, if_normal, otherwise)

    @program
    def turning_age(self) -> Array:
        """The age from which the survival curve stops falling; infinite if not within 150 years."""
        on_grid, grid = self._spread(jnp.arange(0.5, _LONGEST_LIFE, 0.5))
        first = jnp.min(jnp.where(on_grid._force(grid) <= 0, grid, jnp.inf), 0)
        model, _ = self._spread(0.0)
        guess = jnp.minimum(first, _LONGEST_LIFE)
        found = positive_root(lambda t: -model._force(t), guess, stride=1e-3)
        return model.age + jnp.where(jnp.isfinite(first), found, jnp.inf)

    def life_table(self, ages: ArrayLike | None = None, *, approximate: bool = False) -> LifeTable:
        """The table from each of `ages` to the next; by default from the model's own age to 110.

        It ends where the survival curve turns up: in certain death if at most one life in a
        thousand gets there, and otherwise in rates of NaN.
        """
        table = self._table(ages, approximate)
        self._warn_of_the_turn(jnp.isnan(table.rates))
        return table

    def life_expectancy(self, age: ArrayLike) -> Array:
        """Complete remaining life expectancy, from `life_table`.

        It is NaN if over one in a thousand of that age live until the survival curve turns up.
        """
        table = self._table()
        few_get_there = self._survival_to_the_turn(age, table.ages) <= _FEW_SURVIVORS
        self._warn_of_the_turn(~few_get_there)
        return nan_unless(few_get_there, table.life_expectancy(age))

    def _table(self, ages: ArrayLike | None = None, approximate: bool = False) -> LifeTable:
        if ages is None:
            ages = jnp.arange(float(jnp.max(self.age)), _LAST_TABLE_AGE + 1)
        ages = as_float(ages)
        widths = jnp.append(jnp.diff(ages), 1.0)
        rates = _ended_at_the_turn(self._mean_rates(ages, widths), widths)
        return LifeTable(ages, rates, widths, approximate=approximate)

    @program(effort=Effort.LEAST)
    def _survival_to_the_turn(self, age: ArrayLike, table_ages: Array) -> Array:
        """From `age` to the next of a table's years in which survival rises; 0 if there is none."""
        rises = self._mean_rates(table_ages, jnp.ones_like(table_ages)) < 0
        model, age = self._spread(age)
        new_axes = (1,) * (age.ndim - rises.ndim + 1)
        rises = rises.reshape(rises.shape[:1] + new_axes + rises.shape[1:])
        starts = table_ages.reshape((-1,) + (1,) * age.ndim)
        turn = jnp.min(jnp.where(rises & (starts + 1 > age[None]), starts, jnp.inf), 0)
        has_turn = jnp.isfinite(turn)
        end = jnp.where(has_turn, jnp.maximum(turn, age), age)
        hazard = model._integrated_hazard(end) - model._integrated_hazard(age)
        return jnp.where(has_turn, jnp.exp(-hazard), 0.0)

    def _warn_of_the_turn(self, is_unknown: Array) -> None:
        if is_hidden(is_unknown) or not np.any(is_unknown):
            return
        turning_ages = np.asarray(without_gradient(self).turning_age())
        is_affected = np.reshape(is_unknown, (-1, *turning_ages.shape)).any(0)
        turning_ages = turning_ages[is_affected & np.isfinite(turning_ages)]
        if turning_ages.size:
            warn(
                f"the survival curve turns up at age {turning_ages.min():.1f}, with lives "
                "left, so later death rates and life expectancy are NaN. Use a smaller σ, or "
                "Feller's model",
                FitWarning,
            )

    @classmethod
    def priors(cls, data: Experience) -> dict[str, dist.Distribution]:
        """Wide, but for σ: half-normal on the scale at which it halves the rate at the last age."""
        level, slope = gompertz_start(data)
        first, last = (level * jnp.exp(slope * data.ages[end]) for end in (0, -1))
        large_sigma = cls._large_sigma(first, last, jnp.maximum(jnp.abs(slope), 0.01))
        growth = dist.Normal(0.1, 0.5)
        return {
            "mu0": dist.LogNormal(-6.0, 5.0),
            "A": dist.LogNormal(-8.0, 5.0),
            "b": dist.Exponential(2.0),
            "a": growth,
            "B": growth,
            "sigma": dist.HalfNormal(large_sigma),
        }

    @staticmethod
    def _large_sigma(first: Array, last: Array, slope: Array) -> Array:
        """The scale of σ's prior, from Gompertz's rates at the first and last age and his slope."""
        return slope * first / jnp.sqrt(last)

    @property
    def _diffusion(self) -> Array:
        """σ²."""
        return self.sigma if self._squared else self.sigma**2

    def _cumulative(self, t: Array) -> Array:
        """-log S(t)."""
        raise NotImplementedError

    def _force(self, t: Array) -> Array:
        """-S'(t)/S(t)."""
        _, slope = jax.jvp(self._cumulative, (t,), (jnp.ones_like(t),))
        return slope

    def _drift(self, mu: Array, t: ArrayLike) -> Array:
        raise NotImplementedError

    def _transition(self, mu: Array, t: ArrayLike, step: ArrayLike) -> tuple[Array, Array]:
        """The mean and variance of the intensity at t + `step`, given `mu` at t."""
        raise NotImplementedError

    def _euler(self, mu: Array, t: ArrayLike, step: ArrayLike, noise: Array) -> Array:
        """The intensity after one step of Euler's scheme, with a standard normal `noise`."""
        level_factor = 1.0 if self._gaussian else root(jnp.maximum(mu, 0.0))
        volatility = self.sigma * jnp.sqrt(step) * level_factor
        return mu + self._drift(mu, t) * step + volatility * noise

    def _spread(self, *arguments: ArrayLike) -> Any:
        """The model and then the arguments, all broadcast to one shape."""
        fields = self._rate_parameters | {"age": self.age}
        values = spread(list(fields.values()), arguments)
        model = self.replace(**dict(zip(fields, values[: len(fields)], strict=True)))
        return model, *values[len(fields) :]

    def _mean_rates(self, ages: Array, widths: Array) -> Array:
        """The mean of the force of mortality over each age group."""
        widths = jnp.where(jnp.isinf(widths), 1.0, widths)
        model = self
        ends = jnp.stack([ages, ages + widths])
        if not self._is_single or self.age.ndim:
            model, ends = self._spread(ends)
        total = model._cumulative(ends - model.age)
        return (total[1] - total[0]) / (ends[1] - ends[0])

    def _integrated_hazard(self, age: Array) -> Array:
        return self._cumulative(age - self.age)

    @property
    def _age_span(self) -> tuple[Array, float]:
        return self.age, np.inf

    def _exact_age_table(self, first_age: float, year: Any, cohort: Any) -> LifeTable:
        return self._table(np.arange(first_age, 101.0))

    def _validity(self, data: Experience) -> dict[str, Array]:
        negative = self.negative_probability(data.ages - data.ages[0])
        return {"negative_probability": jnp.max(negative, 0), "turning_age": self.turning_age()}

    def _age_rates(self, data: Experience) -> Array:
        return self._mean_rates(data.ages, data.widths)

    def _table_rates(self, data: Experience) -> Array:
        return _ended_at_the_turn(self._age_rates(data), data.widths)


class _ProportionalDrift(Affine):
    """A drift of aμ."""

    mu0: Array = parameter(constraints.positive)
    a: Array = parameter()
    sigma: Array = parameter(constraints.nonnegative)

    @classmethod
    def start(
        cls, data: Experience, paths: int = 100, seed: int = 0, *, deaths: str = POISSON
    ) -> Self:
        """Gompertz's law. The options are the criterion `paths`'s number of fits, and its seed."""
        level, slope = gompertz_start(data)
        mu0 = level * jnp.exp(slope * data.ages[0]) / exprel(slope)
        return cls(mu0, slope, jnp.zeros(()), age=data.ages[0])._with_deaths(data, deaths)

    def _drift(self, mu: Array, t: ArrayLike) -> Array:
        return self.a * mu


class OrnsteinUhlenbeck(_ProportionalDrift):
    """dμ = aμ dt + σ dW. Fitted over age, it gives one fit per year.

    -log S(t) = μ0 G(t) - σ²/2 ∫G(s)² ds over 0 < s < t, with G(t) = (exp(at) - 1)/a.

    Source: Luciano and Vigna (2005).

    >>> round(float(OrnsteinUhlenbeck(mu0=0.01, a=0.09, sigma=5e-4).survival(10.0)), 10)
    0.8503634554
    """

    def _cumulative(self, t: Array) -> Array:
        """∫μ is normal, so this is its mean less half its variance."""
        mean = self.mu0 * t * _exprel(self.a * t)
        half_variance = self._diffusion / 2 * t**3 * exprel_square_integral(self.a * t)
        return mean - half_variance

    def _transition(self, mu: Array, t: ArrayLike, step: ArrayLike) -> tuple[Array, Array]:
        return mu * jnp.exp(self.a * step), self._diffusion * step * exprel(2 * self.a * step)


class Feller(_ProportionalDrift):
    """dμ = aμ dt + σ√μ dW, which never goes below 0. Fitted over age, it gives one fit per year.

    -log S(t) = μ0 t/(y coth y - at/2), with y = dt/2 and d² = a² + 2σ².

    Source: Luciano and Vigna (2005).
    """

    _traits: ClassVar[Traits] = Traits(by_year=True)
    _gaussian: ClassVar[bool] = False

    def _cumulative(self, t: Array) -> Array:
        """The denominator is dt/(exp(dt) - 1) + (d - a) t/2, or for a small y, a series."""
        d_squared = self.a**2 + 2 * self._diffusion
        y2 = d_squared * t**2 / 4
        y_coth_y = 1 + y2 * (1 / 3 - y2 * (1 / 45 - y2 * (2 / 945 - y2 / 4725)))
        series = y_coth_y - self.a * t / 2
        d = jnp.sqrt(jnp.where(d_squared > 1e-30, d_squared, 1.0))
        # For a positive a, d - a = 2σ²/(d + a) loses no digits to cancellation.
        d_less_a = jnp.where(self.a > 0, 2 * self._diffusion / (d + jnp.abs(self.a)), d - self.a)
        closed_form = 1 / exprel(d * t) + d_less_a * t / 2
        return self.mu0 * t / jnp.where(y2 < _SERIES_BELOW, series, closed_form)

    def _transition(self, mu: Array, t: ArrayLike, step: ArrayLike) -> tuple[Array, Array]:
        mean = mu * jnp.exp(self.a * step)
        return mean, self._diffusion * jnp.maximum(mean, 0.0) * step * exprel(self.a * step)

    @staticmethod
    def _large_sigma(first: Array, last: Array, slope: Array) -> Array:
        return slope * jnp.sqrt(first / last)
