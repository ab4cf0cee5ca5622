"""The Renshaw-Haberman model, and the coordinates in which it is easy to fit."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxact.models.base import CONVERGED, ON_BOUNDARY, build, parameter
from jaxact.models.mortality import bilinear
from jaxact.models.mortality.base import Experience
from jaxact.models.mortality.cellwise import Values
from jaxact.models.mortality.family import AgePeriodCohort
from jaxact.numerics.linalg import regress, solve_scaled
from jaxact.numerics.special import exprel

_WIGGLE = 0.05  # a typical departure of the log rates from a line through time
_LEAST_DISTANCE = 2.0  # standard errors between an estimate and the pole


def _ramp(time: Array, bend: Array) -> Array:
    return time * exprel(bend * time)


class RenshawHaberman(AgePeriodCohort):
    """log μ = a(x) + b(x) k(t) + g(t - x), with Σb = 1, Σk = 0 and Σg = 0.

    A trend can almost be moved between k and g. If the data cannot bound that move, the status is
    `on_boundary`: the fitted rates stand, but b, k, g and the forecast are poorly determined.
    """

    _cohort_degree: ClassVar[int] = 0

    @classmethod
    def start(cls, data: Experience) -> Self:
        """Lee-Carter, with no cohort effect."""
        ax, bx, kt = bilinear.start(*data._counts())
        return build(cls, cls._blank(data, 1) | {"ax": ax, "bx": bx, "kt": kt})._finish(data)

    def _clock(self, count: int) -> Array:
        """`count` steps of a year around zero, in the unit that takes the data's years from -1 to 1."""
        return (2 * jnp.arange(count) - count + 1.0) / (len(self.years) - 1)

    def _trend(self, slope: Array, bend: Array) -> dict[str, Array]:
        """a and g with `slope` exp(-λξ) φ(τ) added to the log rates, which is a function of age plus one of cohort."""
        return {
            "ax": self.ax - slope * _ramp(-self._clock(len(self.ages)), bend),
            "gc": self.gc + slope * _ramp(self._clock(len(self.gc)), bend),
        }

    def _working(self, data: Experience) -> Any:
        weights, age = jnp.sum(data._counts()[0], 1), self._clock(len(self.ages))
        scale = weights @ self.bx / jnp.sum(weights)
        height, bend = regress([jnp.ones_like(age), -age], jnp.log(jnp.maximum(self.bx / scale, 0.1)), weights)
        b, k = self.bx / (scale * jnp.exp(height)), self.kt * scale * jnp.exp(height)
        ramp = _ramp(self._clock(len(self.years)), bend)
        slope = (k[-1] - k[0]) / (ramp[-1] - ramp[0])
        level = k[0] - slope * ramp[0]
        fields = self.replace(ax=self.ax + b * level)._trend(slope, bend) | {
            "bx": (b - jnp.exp(-bend * age)) * jnp.hypot(slope, _WIGGLE),
            "kt": k - level - slope * ramp,
            "angle": jnp.arctan2(_WIGGLE, slope),
            "bend": bend,
        }
        return build(_Unfolded, vars(self) | fields)

    def _held(self, data: Experience) -> dict[str, Array]:
        year, live = jnp.arange(len(self.years)), self._live_ages(data)
        anchors = (jnp.cumsum(live) == jnp.sum(live) // 4 + 1) | (jnp.cumsum(live) == 3 * jnp.sum(live) // 4 + 1)
        return super()._held(data) | {"bx": anchors | ~live, "kt": (year == 0) | (year == year[-1])}

    def _check(self, data: Experience) -> Array:
        return AgePeriodCohort._check(self._working(data), data)

    def _explain(self, data: Experience) -> str | None:
        if (cause := super()._explain(data)) or self._working(data)._assess(data) == CONVERGED:
            return cause
        return (
            "the split of the trend between k and g is not identified: moving it without limit fits about as well. "
            "The fitted rates stand, but b, k, g and any forecast depend on that split. APC and Plat have none"
        )


class _Unfolded(RenshawHaberman):
    """log μ = a(x) + exp(-λξ) k(t) + b(x) (φ(τ) cos θ + k(t) sin θ / w) + g(t - x), with φ(τ) = (exp(λτ) - 1)/λ.

    τ and ξ are time and age on one scale, θ is `angle` and λ is `bend`. In the usual form k has w cot θ times
    φ in it, so that form tears apart at θ = 0: an optimiser on the wrong side runs off to infinity along a
    curved ridge. Here θ = 0 is an ordinary point.
    """

    angle: Array = parameter()
    bend: Array = parameter()

    def _predictor(self, cells: Values, row: Any, column: Any) -> Array:
        ramp = _ramp(self._clock(len(self.years))[column], cells["bend"])
        index = ramp * jnp.cos(cells["angle"]) + cells["kt"] * jnp.sin(cells["angle"]) / _WIGGLE
        period = jnp.exp(-cells["bend"] * self._clock(len(self.ages))[row]) * cells["kt"]
        return cells["ax"] + period + cells["bx"] * index + cells["gc"]

    def _working(self, data: Experience) -> Self:
        return self

    def _reported(self) -> Any:
        slope = _WIGGLE / jnp.tan(self.angle)
        b = jnp.exp(-self.bend * self._clock(len(self.ages))) + self.bx * jnp.sin(self.angle) / _WIGGLE
        k = self.kt + slope * _ramp(self._clock(len(self.years)), self.bend)
        fields = vars(self) | self._trend(-slope, self.bend) | {"bx": b / jnp.sum(b), "kt": k * jnp.sum(b)}
        return build(RenshawHaberman, fields)._reported()

    def _assess(self, data: Experience) -> Array:
        quadratic = self._quadratic(data)
        unit = quadratic.join({"angle": True}).astype(float)
        variance = unit @ solve_scaled(quadratic.hessian, unit, quadratic.join(self._held(data)), jnp.array(0.0))[0]
        distance = jnp.arcsin(jnp.abs(jnp.sin(self.angle)))
        return jnp.where(distance**2 > _LEAST_DISTANCE**2 * variance, CONVERGED, ON_BOUNDARY)
