"""The Burr distribution, and its special case the loglogistic."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import as_float, parameter
from jaxact.models.losses.continuous import (
    AT_LIMIT,
    JUST_ABOVE_ZERO,
    Limit,
    LossDiagnosis,
    PositiveFamily,
    finite_below,
    log_prior,
    log_spread,
    pareto_limit,
    shape_of_variation,
    typical,
    variation,
)
from jaxact.models.losses.samples import Losses
from jaxact.models.validation import require_positive
from jaxact.numerics.special import exprel, positive_log

# A table of ∫ S in the score s = γ log(x/θ). Below it S is 1, and above it a pure power.
_LAST_SCORE, _SCORE_STEP = 40.0, 0.25
_SCORES = np.arange(-_LAST_SCORE, _LAST_SCORE + _SCORE_STEP, _SCORE_STEP)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_LIGHT_INDEX = 1.05  # from this αγ on, the area beyond a point has more digits than that below it
_FAR_PAST = 1e14  # times an attachment, where the attachment no longer tells
_LEAST_START_INDEX = 1.5  # where the mean has a formula


class BurrFamily(PositiveFamily):
    """S(x) = (1 + (x/θ)^γ)^-α, where θ is the `scale`. The tail falls as x^-αγ."""

    scale: eqx.AbstractVar[Array]

    _scale_parameter: ClassVar[str | None] = "scale"
    _lost_to_pareto: ClassVar[str] = "scale"

    @property
    def _powers(self) -> tuple[Array, Array]:
        """α and γ."""
        raise NotImplementedError

    def _score(self, x: Array) -> Array:
        return self._powers[1] * (positive_log(x) - jnp.log(self.scale))

    def _limit(self, truncation: float) -> Limit | None:
        alpha, gamma = self._powers
        if alpha > AT_LIMIT:
            reason = "the claims' tail is lighter than any power"
            remedy = "Fit the family weibull in its place"
            return Limit("Weibull limit", reason, "shape1 and scale", remedy)
        if gamma > AT_LIMIT or (truncation / self.scale) ** gamma > AT_LIMIT:
            return pareto_limit(self._lost_to_pareto)
        return None

    def _log_density(self, x: Array) -> Array:
        alpha, gamma = self._powers
        score = self._score(x)
        log_tail = -alpha * jax.nn.softplus(score)
        return jnp.log(alpha * gamma) - positive_log(x) - jax.nn.softplus(-score) + log_tail

    def _log_tail(self, x: Array) -> Array:
        return -self._powers[0] * jax.nn.softplus(self._score(x))

    def _inverse_survival(self, level: Array) -> Array:
        alpha, gamma = self._powers
        inside = (level > 0) & (level < 1)
        hazard = -positive_log(jnp.where(inside, level, 0.5)) / alpha
        score = hazard + jnp.log(-jnp.expm1(-hazard))
        at_ends = jnp.where(level > 0, 0.0, jnp.inf)
        return jnp.where(inside, self.scale * jnp.exp(score / gamma), at_ends)

    def _moment(self, order: int) -> Array:
        """θ^k Γ(1 + k/γ) Γ(α - k/γ)/Γ(α), for k < αγ."""
        alpha, gamma = self._powers
        finite = order < alpha * gamma
        rest = jnp.where(finite, alpha - order / gamma, 1.0)
        log_factor = lax.lgamma(1 + order / gamma) + lax.lgamma(rest) - lax.lgamma(alpha)
        return jnp.where(finite, self.scale**order * jnp.exp(log_factor), jnp.inf)

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        """By quadrature up to a far point L. The power law beyond adds k L^k S(L)/(αγ - k)."""
        alpha, gamma = self._powers
        pure_power_from = self.scale * jnp.exp(_LAST_SCORE / gamma)
        far = lax.stop_gradient(jnp.maximum(pure_power_from, _FAR_PAST * attachment))
        finite = order < alpha * gamma
        at_far = jnp.exp(order * jnp.log(far) + self._log_tail(attachment + far))
        rest = order * at_far / jnp.where(finite, alpha * gamma - order, 1.0)
        return jnp.where(finite, self._expect(lambda x: x**order, attachment, far) + rest, jnp.inf)

    def _area_per_score(self, score: Array) -> Array:
        """S dx/ds."""
        alpha, gamma = self._powers
        return self.scale / gamma * jnp.exp(score / gamma - alpha * jnp.log1p(jnp.exp(score)))

    def _area_between(self, low: Any, high: Any) -> Array:
        """Between two scores at most one step of the table apart, by Gauss-Legendre."""
        half = (jnp.asarray(high) - low) / 2
        terms = zip(_NODES, _WEIGHTS, strict=True)
        values = [w * self._area_per_score(low + half * (1 + x)) for x, w in terms]
        return half * sum(values[1:], values[0])

    def _areas(self, points: Array) -> Array:
        """Differences of ∫ S up to each point, from the table's last node or else from its first.

        The closed form is an incomplete beta function, which JAX cannot differentiate in α and γ.
        """
        alpha, gamma = self._powers
        cells = self._area_between(_SCORES[:-1], _SCORES[1:])
        from_first = jnp.append(0.0, jnp.cumsum(cells))
        from_last = -jnp.append(lax.cumsum(cells, reverse=True), 0.0)
        table = jnp.where(alpha * gamma > _LIGHT_INDEX, from_last, from_first)

        first = self.scale * jnp.exp(-_LAST_SCORE / gamma)
        endless = jnp.isinf(points)
        score = self._score(jnp.where(endless | (points < first), first, points))
        in_table = jnp.clip(score, -_LAST_SCORE, _LAST_SCORE)
        node = jnp.round((in_table + _LAST_SCORE) / _SCORE_STEP).astype(int)
        within = table[node] + self._area_between(jnp.asarray(_SCORES)[node], in_table)
        below = jnp.where(points < first, points - first, 0.0)

        decay, at_last = alpha - 1 / gamma, self._area_per_score(jnp.array(_LAST_SCORE))
        past = jnp.where(score > _LAST_SCORE, score - _LAST_SCORE, 0.0)
        finite_part = below + within + at_last * past * exprel(-decay * past)
        whole = table[-1] + at_last / jnp.where(decay > 0, decay, 1.0)
        areas = jnp.diff(lax.optimization_barrier(jnp.where(endless, whole, finite_part)))
        return jnp.where(endless[1:] & ~endless[:-1] & (decay <= 0), jnp.inf, areas)

    def _mgf_excess(self, r: Array) -> Array:
        return finite_below(r, jnp.array(JUST_ABOVE_ZERO), super()._mgf_excess)

    @property
    def _scale(self) -> Array:
        return self._inverse_survival(jnp.array(0.5))

    def _with_mean(self, mean: Array) -> Self:
        """Without a mean the scale is NaN, which turns an optimiser back."""
        per_scale = self.replace(scale=1.0)._moment(1)
        return self.replace(scale=jnp.where(jnp.isfinite(per_scale), mean / per_scale, jnp.nan))


def _logistic_shape(data: Losses) -> Array:
    """With α = 1, log X is logistic with the standard deviation π/(γ √3)."""
    return math.pi / math.sqrt(3) / log_spread(data)


class BurrDiagnosis(LossDiagnosis):
    def ridge(self, model: Any, data: Losses) -> str:
        return self.limit(model, data) or (
            "the likelihood has no maximum. It rises towards the Weibull family as shape1 grows, "
            "or towards Pareto's as shape2 does; fit those"
        )


class Burr(BurrFamily, diagnosis=BurrDiagnosis()):
    """Burr's type XII: S(x) = (1 + (x/scale)^shape2)^-shape1.

    Only moments of an order below shape1 x shape2 are finite.

    Source: Klugman, Panjer and Willmot (2012).
    """

    shape1: Array = parameter(constraints.positive)
    shape2: Array = parameter(constraints.positive)
    scale: Array = parameter(constraints.positive)

    _lost_to_pareto: ClassVar[str] = "each of shape1 and shape2"

    @classmethod
    def start(cls, data: Losses) -> Self:
        """That of the loglogistic."""
        return cls(jnp.ones(()), _logistic_shape(data), typical(data))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        shape = log_prior(1.5, 2.0)
        return {"shape1": shape, "shape2": shape, "scale": log_prior(typical(data))}

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike, shape1: Any = None) -> Self:
        """Two moments fix two parameters, so `shape1` is needed too."""
        if shape1 is None:
            raise InputError("Burr needs shape1 beside its mean and sd")
        require_positive(cls, shape1=shape1)
        first, one = as_float(shape1), jnp.ones(())
        shape2 = shape_of_variation(lambda shape: cls(first, shape, one), variation(cls, mean, sd))
        return cls(first, shape2, one)._with_mean(as_float(mean))

    @property
    def _powers(self) -> tuple[Array, Array]:
        return self.shape1, self.shape2

    def _finite_mean(self) -> tuple[Self, Array]:
        lighter = self.replace(shape1=jnp.maximum(self.shape1, _LEAST_START_INDEX / self.shape2))
        return lighter, lighter._moment(1)


class Loglogistic(BurrFamily):
    """S(x) = 1/(1 + (x/scale)^shape). Only moments of an order below `shape` are finite.

    Source: Klugman, Panjer and Willmot (2012).
    """

    shape: Array = parameter(constraints.positive)
    scale: Array = parameter(constraints.positive)

    @classmethod
    def start(cls, data: Losses) -> Self:
        return cls(_logistic_shape(data), typical(data))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(1.5, 2.0), "scale": log_prior(typical(data))}

    @classmethod
    def _of_variation(cls, ratio: Array) -> Self:
        return cls(shape_of_variation(lambda shape: cls(shape, jnp.ones(())), ratio), jnp.ones(()))

    @property
    def _powers(self) -> tuple[Array, Array]:
        return jnp.ones_like(self.shape), self.shape

    def _finite_mean(self) -> tuple[Self, Array]:
        lighter = self.replace(shape=jnp.maximum(self.shape, _LEAST_START_INDEX))
        return lighter, lighter._moment(1)
