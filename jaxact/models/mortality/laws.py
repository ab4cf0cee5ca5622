"""The laws of Makeham and Gompertz."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.models.base import as_float, constraints_of, parameter
from jaxact.models.mortality.base import DeathsEstimation, Experience, Traits, central_ages
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.models.mortality.curve import AgeCurve, spread
from jaxact.models.mortality.deaths import POISSON
from jaxact.models.mortality.law_criteria import CRITERIA, linear_coefficients
from jaxact.models.mortality.life_table import LifeTable, makeham_expectancy
from jaxact.models.parts import Criterion
from jaxact.numerics.special import exprel, poisson_kernel
from jaxact.programs import program

_START_SLOPES = np.array(
    [-3.0, -1.0, -0.3, -0.1, -0.03, 0.02, 0.05, 0.08, 0.1, 0.12, 0.15, 0.2, 0.35]
)
_USUAL_SLOPE = 0.1
_FLAT_SLOPE = 1e-5  # below it, a series takes the place of a division by γ
_LARGEST_EXPONENT = 700.0  # whose exponential is still finite


class LawEstimation(DeathsEstimation):
    """The Poisson likelihood, or one of the criteria in `law_criteria`."""

    criteria: ClassVar[Mapping[str, Criterion]] = CRITERIA


class Law(AgeCurve, estimation=LawEstimation()):
    """μ(x) = α + β exp(γx). With arrays for parameters, results have the ages' axes and theirs."""

    _traits: ClassVar[Traits] = Traits(
        by_year=True, trend="smoothing", open_group_at_first_age=True
    )
    _ageing: ClassVar[tuple[str, ...]] = ("gamma",)

    if TYPE_CHECKING:
        alpha: Array
        beta: Array
        gamma: Array

    @property
    def c(self) -> Array:
        """exp(γ), for the law written as α + β c^x."""
        return jnp.exp(self.gamma)

    @program
    def hazard(self, age: ArrayLike) -> Array:
        """The force of mortality."""
        alpha, beta, gamma, age = self._spread(age)
        return alpha + beta * jnp.exp(gamma * age)

    @program
    def survival(self, t: ArrayLike, age: ArrayLike = 0.0) -> Array:
        """The probability of living `t` more years from `age`: exp(-∫μ)."""
        alpha, beta, gamma, t, age = self._spread(t, age)
        return jnp.exp(-t * (alpha + beta * jnp.exp(gamma * age) * exprel(gamma * t)))

    @program
    def life_expectancy(self, age: ArrayLike = 0.0) -> Array:
        """Complete remaining life expectancy: the integral of `survival`."""
        alpha, beta, gamma, age = self._spread(age)
        return makeham_expectancy(alpha, beta * jnp.exp(gamma * age), gamma)

    def life_table(self, ages: ArrayLike | None = None, *, approximate: bool = False) -> LifeTable:
        """The table with q = 1 - exp(-∫μ) from each of `ages` (by default 0 to 120) to the next."""
        ages = jnp.arange(121.0) if ages is None else as_float(ages)
        widths = jnp.append(jnp.diff(ages), 1.0)
        alpha, beta, gamma, x, width = self._spread(ages, widths)
        rates = alpha + beta * jnp.exp(gamma * x) * exprel(gamma * width)
        return LifeTable(ages, rates, widths, approximate=approximate)

    def shift(self, years: ArrayLike) -> Self:
        """The law μ(x + years).

        Deaths at age x last birthday occur at x + 1/2 on average, so `shift(-0.5)` turns a law
        fitted to such data into one of exact age.
        """
        return self.replace(beta=self.beta * jnp.exp(self.gamma * as_float(years)))

    def _age_rates(self, data: Experience) -> Array:
        return self.hazard(central_ages(data.ages, data.widths))

    @classmethod
    def priors(cls, data: Experience) -> dict[str, dist.Distribution]:
        wide = {
            "alpha": dist.Normal(0.0, 0.1),
            "beta": dist.LogNormal(-10.0, 10.0),
            "gamma": dist.Normal(0.1, 0.5),
        }
        return {name: wide[name] for name in constraints_of(cls) if name in wide}

    def _integrated_hazard(self, age: Array) -> Array:
        """αx + β exp(γx)/γ."""
        flat = jnp.abs(self.gamma) < _FLAT_SLOPE
        grown = jnp.exp(self.gamma * age) * (1 / jnp.where(flat, 1.0, self.gamma))
        series = age * (1 + self.gamma * age / 2)
        return self.alpha * age + self.beta * jnp.where(flat, series, grown)

    def _exact_age_table(self, first_age: float, year: Any, cohort: Any) -> LifeTable:
        """A law fitted to ages last birthday is half a year ahead of the exact age."""
        return self.shift(-0.5).life_table(np.arange(first_age, LAST_AGE + 1))

    def _spread(self, *arguments: ArrayLike) -> list[Array]:
        return spread((self.alpha, self.beta, self.gamma), arguments)


def gompertz_start(data: Experience) -> tuple[Array, Array]:
    """β and γ: the slope of the log rates, weighted by deaths, at the level of the total deaths."""
    deaths, exposure = data._counts()
    x = central_ages(data.ages, data.widths)[:, None]
    centred = x - jnp.sum(deaths * x) / jnp.sum(deaths)
    log_rate = jnp.log(jnp.where(deaths > 0, deaths / exposure, 1.0))
    gamma = jnp.sum(deaths * centred * log_rate) / jnp.sum(deaths * centred**2)
    gamma = jnp.where(jnp.isfinite(gamma), gamma, _USUAL_SLOPE)
    beta = jnp.maximum(jnp.sum(deaths), 0.5) / jnp.sum(exposure * jnp.exp(gamma * x))
    return beta, gamma


def _rates_not_negative(law: Law, data: Experience) -> Any:
    """α may be negative, as long as no observed age gets a negative rate."""
    x = central_ages(data.ages, data.widths)[:, None]
    least_exponent = jnp.min(jnp.where(data.observed, law.gamma * x, _LARGEST_EXPONENT))
    return constraints.greater_than_eq(-law.beta * jnp.exp(least_exponent))


class Makeham(Law):
    """Makeham's law, μ(x) = α + β exp(γx), with x the age as the data gives it.

    Data of several years gives one fit per year.

    Source: Makeham (1860).

    >>> law = Makeham(alpha=2.2e-4, beta=2.7e-6, gamma=0.117)
    >>> round(float(law.hazard(65.0)), 6)
    0.005642
    """

    # The distance of α from its bound is the lowest rate, and so pooling works with that.
    _scales: ClassVar[dict[str, str]] = {"alpha": "log(lowest death rate)"}

    alpha: Array = parameter(_rates_not_negative)
    beta: Array = parameter(constraints.positive)
    gamma: Array = parameter()

    @classmethod
    def start(cls, data: Experience, *, deaths: str = POISSON) -> Self:
        """The likeliest over a range of slopes, each with α and β from two moment equations."""
        died, exposure = data._counts()
        x = central_ages(data.ages, data.widths)[:, None]
        level, slope = gompertz_start(data)

        def given(gamma: Array) -> tuple[Array, Array, Array]:
            growth = jnp.exp(gamma * x)
            alpha, beta = linear_coefficients(died, exposure, growth, jnp.ones_like(x), x)
            # α stays at most halfway to the bound at which a rate turns negative.
            least_growth = jnp.min(jnp.where(data.observed, growth, jnp.inf))
            alpha = jnp.maximum(alpha, -0.5 * beta * least_growth)
            beta = (jnp.sum(died) - alpha * jnp.sum(exposure)) / jnp.sum(exposure * growth)
            score = jnp.sum(poisson_kernel(died, exposure * (alpha + beta * growth)))
            return alpha, beta, jnp.where((beta > 0) & jnp.isfinite(score), score, -jnp.inf)

        slopes = jnp.append(_START_SLOPES, slope)
        alpha, beta, score = jax.vmap(given)(slopes)
        best = jnp.argmax(score)
        found = jnp.isfinite(score[best])
        law = cls(
            jnp.where(found, alpha[best], 0.0),
            jnp.where(found, beta[best], level),
            jnp.where(found, slopes[best], slope),
        )
        return law._with_deaths(data, deaths)


class Gompertz(Law):
    """Gompertz's law, μ(x) = β exp(γx): Makeham's with α = 0.

    Source: Gompertz (1825).
    """

    beta: Array = parameter(constraints.positive)
    gamma: Array = parameter()

    @property  # type: ignore[misc]
    def alpha(self) -> Array:  # type: ignore[override]
        """Zero."""
        return jnp.zeros_like(self.beta)

    @classmethod
    def start(cls, data: Experience, *, deaths: str = POISSON) -> Self:
        return cls(*gompertz_start(data))._with_deaths(data, deaths)

    @property
    def _constants(self) -> dict[str, Array]:
        return {"alpha": self.alpha}
