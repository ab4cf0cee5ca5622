"""The Renshaw-Haberman model, and the coordinates in which it is easy to fit."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from jaxact.models.base import build, completed, held, parameter, reported, working
from jaxact.models.mortality import bilinear
from jaxact.models.mortality.age_period_cohort import (
    AgePeriodCohort,
    CohortCoordinates,
    CohortDiagnosis,
    CohortEstimation,
)
from jaxact.models.mortality.base import Experience
from jaxact.models.mortality.cellwise import Values
from jaxact.models.mortality.deaths import POISSON
from jaxact.models.parts import CONVERGED, ON_BOUNDARY
from jaxact.numerics.linalg import regress, solve_scaled
from jaxact.numerics.special import exprel

_WIGGLE = 0.05  # a typical departure of the log rates from a line through time
_TREND_SPREAD = 0.02  # a large difference between two ages' yearly improvements
_LOADING_SLOPE = 0.1  # a large change in log b from one age to the next
_LEAST_DISTANCE = 2.0  # standard errors between an estimate and the pole
_LEAST_LOADING = 0.1  # of the mean of b, where its logarithm is taken


def _ramp(time: Array, bend: Array) -> Array:
    """φ(τ) = (exp(λτ) - 1)/λ, with λ the `bend`."""
    return time * exprel(bend * time)


class UnfoldingCoordinates(CohortCoordinates):
    """The working form is `_Unfolded`."""

    def working(self, model: Any, data: Experience, boxed: bool) -> Any:
        """Split b into exp(-λξ) and a remainder, and k into level + slope φ(τ) and a remainder."""
        model = model._with_known_cohorts(data)
        deaths, _ = data._counts()
        weights = jnp.sum(deaths, 1)
        age = model._clock(len(model.ages))
        scale = weights @ model.bx / jnp.sum(weights)
        log_b = jnp.log(jnp.maximum(model.bx / scale, _LEAST_LOADING))
        height, bend = regress([jnp.ones_like(age), -age], log_b, weights)
        b = model.bx / (scale * jnp.exp(height))
        k = model.kt * scale * jnp.exp(height)

        ramp = _ramp(model._clock(len(model.years)), bend)
        slope = (k[-1] - k[0]) / (ramp[-1] - ramp[0])
        level = k[0] - slope * ramp[0]
        fields = model.replace(ax=model.ax + b * level)._trend(slope, bend) | {
            "bx": (b - jnp.exp(-bend * age)) * jnp.hypot(slope, _WIGGLE),
            "kt": k - level - slope * ramp,
            "angle": jnp.arctan2(_WIGGLE, slope),
            "bend": bend,
        }
        return build(_Unfolded, vars(model) | fields)

    def held(self, model: Any, data: Experience) -> dict[str, Array]:
        """Also b at the quartiles of the ages, and k in the first and the last year."""
        live = model._live_ages(data)
        rank, count = jnp.cumsum(live), jnp.sum(live)
        quartiles = (rank == count // 4 + 1) | (rank == 3 * count // 4 + 1)
        year = jnp.arange(len(model.years))
        ends = (year == 0) | (year == year[-1])
        return super().held(model, data) | {"bx": quartiles | ~live, "kt": ends}


class RidgeDiagnosis(CohortDiagnosis):
    """Also asks whether the data bounds the move of a trend between k and g."""

    def of_data(self, model: Any, data: Experience) -> Array:
        return super().of_data(working(model, data), data)

    def of_estimate(self, model: Any, data: Experience) -> Array:
        """On a boundary unless the angle is two standard errors from the pole."""
        quadratic = model._quadratic(data)
        unit = quadratic.join({"angle": True}).astype(float)
        fixed = quadratic.join(held(model, data))
        covariances, _ = solve_scaled(quadratic.hessian, unit, fixed, jnp.array(0.0))
        variance = unit @ covariances
        variance *= model._variance_inflation(data)
        distance = jnp.arcsin(jnp.abs(jnp.sin(model.angle)))
        return jnp.where(distance**2 > _LEAST_DISTANCE**2 * variance, CONVERGED, ON_BOUNDARY)

    def cause(self, model: Any, data: Experience) -> str | None:
        cause = super().cause(model, data)
        if cause or self.of_estimate(working(model, data), data) == CONVERGED:
            return cause
        return (
            "the split of the trend between k and g is not identified: moving it without limit "
            "fits about as well. The fitted rates stand, but b, k, g and any forecast depend on "
            "that split. APC and Plat have none"
        )


class RidgeEstimation(CohortEstimation):
    target_accept: ClassVar[float] = 0.95


class RenshawHaberman(
    AgePeriodCohort,
    coordinates=UnfoldingCoordinates(),
    diagnosis=RidgeDiagnosis(),
    estimation=RidgeEstimation(),
):
    """log μ = a(x) + b(x) k(t) + g(t - x), with Σb = 1, Σk = 0 and Σg = 0.

    A trend can almost be moved between k and g. If the data cannot bound that move, the status is
    `on_boundary`: the fitted rates stand, but b, k, g and the forecast are poorly determined.

    Source: Renshaw and Haberman (2006); Haberman and Renshaw (2011) for a g with no age factor.
    """

    _cohort_degree: ClassVar[int] = 0

    @classmethod
    def start(cls, data: Experience, *, deaths: str = POISSON) -> Self:
        """Lee-Carter, with no cohort effect."""
        ax, bx, kt = bilinear.start(*data._counts())
        model = build(cls, cls._blank(data, 1) | {"ax": ax, "bx": bx, "kt": kt})
        return completed(model._with_known_cohorts(data), data)._with_deaths(data, deaths)

    @classmethod
    def priors(cls, data: Experience) -> dict[str, dist.Distribution]:
        """Normals on the parameters of `_Unfolded`: wide, but on the scale of real death rates.

        Where k is nearly a line, the data leaves b or λ almost free, and under a flat prior the
        posterior is a funnel that NUTS cannot enter.
        """
        half_span = (len(data.years) - 1) / 2
        return super().priors(data) | {
            "bx": dist.Normal(0.0, _WIGGLE + _TREND_SPREAD * half_span),
            "kt": dist.Normal(0.0, 1.0),
            "bend": dist.Normal(0.0, _LOADING_SLOPE * half_span),
        }

    def _clock(self, count: int) -> Array:
        """`count` yearly steps around zero, on a scale where the data's years run from -1 to 1."""
        return (2 * jnp.arange(count) - count + 1.0) / (len(self.years) - 1)

    def _trend(self, slope: Array, bend: Array) -> dict[str, Array]:
        """a and g with `slope` exp(-λξ) φ(τ) added to log μ. That term is φ(τ - ξ) - φ(-ξ)."""
        return {
            "ax": self.ax - slope * _ramp(-self._clock(len(self.ages)), bend),
            "gc": self.gc + slope * _ramp(self._clock(len(self.gc)), bend),
        }


class UnfoldedCoordinates(UnfoldingCoordinates):
    """The way back from `_Unfolded` to `RenshawHaberman`."""

    def working(self, model: Any, data: Experience, boxed: bool) -> Any:
        return model

    def reported(self, model: Any) -> Any:
        slope = _WIGGLE / jnp.tan(model.angle)
        age = model._clock(len(model.ages))
        b = jnp.exp(-model.bend * age) + model.bx * jnp.sin(model.angle) / _WIGGLE
        k = model.kt + slope * _ramp(model._clock(len(model.years)), model.bend)
        fields = vars(model) | model._trend(-slope, model.bend)
        fields |= {"bx": b / jnp.sum(b), "kt": k * jnp.sum(b)}
        return reported(build(RenshawHaberman, fields))


class _Unfolded(RenshawHaberman, coordinates=UnfoldedCoordinates()):
    """log μ = a(x) + exp(-λξ) k(t) + b(x) (φ(τ) cos θ + k(t) sin θ / w) + g(t - x).

    τ and ξ are time and age on one scale, φ is `_ramp`, θ is `angle`, λ is `bend` and w is
    `_WIGGLE`. In the usual form k has w cot θ times φ in it, so that form tears apart at θ = 0: an
    optimiser on the wrong side runs off to infinity along a curved ridge. Here θ = 0 is an ordinary
    point.
    """

    angle: Array = parameter()
    bend: Array = parameter()

    def _predictor(self, cells: Values, row: Any, column: Any) -> Array:
        ramp = _ramp(self._clock(len(self.years))[column], cells["bend"])
        index = ramp * jnp.cos(cells["angle"]) + cells["kt"] * jnp.sin(cells["angle"]) / _WIGGLE
        period = jnp.exp(-cells["bend"] * self._clock(len(self.ages))[row]) * cells["kt"]
        return cells["ax"] + period + cells["bx"] * index + cells["gc"]
