"""The generalised Pareto distribution above a threshold, and Pareto's own."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.models.base import as_float, parameter, setting
from jaxact.models.losses.continuous import (
    Family,
    LossDiagnosis,
    LossEstimation,
    log_prior,
    on_panels,
    variation,
)
from jaxact.models.losses.samples import Losses
from jaxact.models.losses.severity import Function, layer_part, shifted_moment
from jaxact.models.validation import mark_outside, require, require_amount, require_positive
from jaxact.numerics.special import exprel, logrel, positive_log

_HAZARD_EDGES = np.append(0.0, np.geomspace(1e-10, 1, 64))  # of the panels, as shares of them all
_MOST_HAZARD = 200.0  # what lies beyond has a probability of 1e-87
_HEAVIEST_START = 0.5  # a shape at which the mean has a formula


class Excess(NamedTuple):
    """The amount Y by which a claim passes a point: P(Y > y) = (1 + ξy/σ)^(-1/ξ)."""

    shape: Array  # ξ
    scale: Array  # σ

    def is_possible(self, y: Array) -> Array:
        """With ξ < 0, Y ends at -σ/ξ."""
        return ~jnp.isinf(y) & ~(self.shape * y <= -self.scale)

    def hazard(self, y: Array) -> Array:
        """H(y) = -log P(Y > y) = log(1 + ξy/σ)/ξ, where y is possible, and otherwise zero."""
        scaled = jnp.where(self.is_possible(y), y, 0.0) / self.scale
        return scaled * logrel(self.shape * scaled)

    def survival(self, y: Array) -> Array:
        return jnp.where(self.is_possible(y), jnp.exp(-self.hazard(y)), 0.0)

    def at_hazard(self, hazard: Array) -> Array:
        """The y with that H(y): σ(exp(ξH) - 1)/ξ."""
        return self.scale * hazard * exprel(self.shape * hazard)

    def beyond(self, y: Array) -> "Excess":
        """The excess over y has the same shape, and the scale σ + ξy."""
        return Excess(self.shape, self.scale + self.shape * jnp.where(self.is_possible(y), y, 0.0))

    def moment(self, order: int) -> Array:
        """E Y^k = Π jσ/(1 - jξ) over j ≤ k, if kξ < 1."""
        finite, moment = order * self.shape < 1, jnp.ones(())
        for j in range(1, order + 1):
            moment *= j * self.scale / jnp.where(finite, 1 - j * self.shape, 1.0)
        return jnp.where(finite, moment, jnp.inf)

    def limited_mean(self, y: Array) -> Array:
        """E min(Y, y) = σ H(y) exprel((ξ - 1) H(y)), so that ξ = 0 and 1 are no special cases."""
        hazard = self.hazard(y)
        within = self.scale * hazard * exprel((self.shape - 1) * hazard)
        return jnp.where(self.is_possible(y), within, self.moment(1))


def _times(probability: Array, amount: Array) -> Array:
    """The product, in which an infinite amount spoils no gradient."""
    endless = jnp.isinf(amount)
    product = probability * jnp.where(endless, 0.0, amount)
    return jnp.where(endless & (probability > 0), jnp.inf, product)


class ParetoTail(Family):
    """A claim that is `_least` plus an `Excess`."""

    @property
    def _least(self) -> Array:
        raise NotImplementedError

    @property
    def _law(self) -> Excess:
        raise NotImplementedError

    def _above_least(self, x: Array) -> Array:
        return jnp.where(x >= self._least, x - self._least, 0.0 * jnp.sign(x))

    def _log_density(self, x: Array) -> Array:
        law, y = self._law, self._above_least(x)
        value = -jnp.log(law.scale) - (1 + law.shape) * law.hazard(y)
        return jnp.where(law.is_possible(y) & ~(x < self._least), value, -jnp.inf)

    def _log_tail(self, x: Array) -> Array:
        law, y = self._law, self._above_least(x)
        return jnp.where(law.is_possible(y), -law.hazard(y), -jnp.inf)

    def _inverse_survival(self, level: Array) -> Array:
        law = self._law
        has_end = law.shape < 0
        end = jnp.where(has_end, -law.scale / jnp.where(has_end, law.shape, -1.0), jnp.inf)
        hazard = -positive_log(jnp.where(level > 0, level, 1.0))
        return self._least + jnp.where(level > 0, law.at_hazard(hazard), end)

    def _areas(self, points: Array) -> Array:
        """Every claim covers what lies below the least. Above, ∫ S = S(a) E min(excess, b - a)."""
        law, y = self._law, self._above_least(points)
        start = y[:-1]
        width = y[1:] - jnp.where(jnp.isinf(start), 0.0, start)
        above = _times(law.survival(start), law.beyond(start).limited_mean(width))
        return jnp.diff(jnp.where(points >= self._least, self._least, points)) + above

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        law, y = self._law, self._above_least(attachment)
        moments = [law.beyond(y).moment(k) for k in range(1, order + 1)]
        gap = self._least + y - attachment
        return _times(law.survival(y), shifted_moment(gap, moments))

    def _moment(self, order: int) -> Array:
        return self._excess_moment(jnp.zeros(()), order)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        """function(gap) + ∫ function'(gap + y) S dy, where every claim pays the `gap`.

        The variable of integration is the hazard H, with S dy = σ exp((ξ - 1)H) dH. In it the
        integrand is smooth, even where the claims come to an end.
        """
        start = as_float(0.0 if attachment is None else attachment)
        y = self._above_least(start)
        gap = layer_part(self._least + y - start, None, limit)
        law = self._law.beyond(y)
        top = _MOST_HAZARD / jnp.maximum(lax.stop_gradient(law.shape), 1.0)
        if limit is not None:
            top = jnp.where(law.is_possible(limit - gap), law.hazard(limit - gap), top)

        def integrand(hazard: Array) -> Array:
            paid = gap + law.at_hazard(hazard)
            _, slope = jax.jvp(function, (paid,), (jnp.ones_like(paid),))
            return slope * law.scale * jnp.exp((law.shape - 1) * hazard)

        return function(gap) + self._law.survival(y) * on_panels(integrand, top * _HAZARD_EDGES)

    def _mgf_excess(self, r: Array) -> Array:
        shape, scale = self._law
        exists = (r <= 0) | (shape < 0) | ((shape == 0) & (r * scale < 1))
        r = jnp.where(exists, r, 0.0)
        reach = self._reach(self._least, jnp.maximum(r, 0))
        value = self._expect(lambda x: jnp.expm1(r * x), None, self._least + reach)
        return jnp.where(exists, value, jnp.inf)

    @property
    def _scale(self) -> Array:
        return self._least + self._law.scale


class TailDiagnosis(LossDiagnosis):
    def ridge(self, model: Family, data: Losses) -> str:
        return (
            "the likelihood has no maximum, as with few claims or ones that stop abruptly at a "
            "cap. Lower the threshold, or give the cap as a limit"
        )


class GeneralisedPareto(ParetoTail, diagnosis=TailDiagnosis()):
    """S(x) = (1 + shape (x - threshold)/scale)^(-1/shape) above the `threshold`.

    A `shape` of zero gives the exponential, and a negative one a largest claim. Moments of an order
    below 1/shape are finite. A fit takes the truncation as its threshold, so fit it to
    `losses.above(threshold)`. Its standard errors need a shape above -1/2.

    Source: Embrechts, Klüppelberg and Mikosch (1997).

    >>> float(GeneralisedPareto(shape=0.5, scale=7.0, threshold=10.0).mean)
    24.0
    """

    shape: Array = parameter(constraints.greater_than(-1.0))
    scale: Array = parameter(constraints.positive)
    threshold: Array = setting(default=0.0)

    _scale_parameter: ClassVar[str | None] = "scale"
    _settings: ClassVar[tuple[str, ...]] = ("threshold",)

    def __check_init__(self) -> None:
        require(self, "shape", self.shape, np.isfinite, "finite")
        require_positive(self, scale=self.scale)
        require_amount(self, threshold=self.threshold)
        mark_outside(self, "scale", "threshold")

    @classmethod
    def start(cls, data: Losses) -> Self:
        """The likeliest of a range of ratios θ = shape/scale, each with its best shape.

        That is the mean of log(1 + θ excess), less its value at the truncation.
        """
        threshold = data._least_truncation()
        excess = jnp.maximum(data._sizes() - threshold, 0.0)
        entry = 0.0 if data.truncation is None else jnp.nan_to_num(data.truncation - threshold)

        def given(ratio: Array) -> tuple[Array, Array]:
            terms = jnp.log1p(ratio * excess) - jnp.log1p(ratio * jnp.maximum(entry, 0.0))
            shape = jnp.maximum(data._mean(terms), 1e-6)
            return shape, jnp.sum(cls(shape, shape / ratio, threshold).log_likelihood(data))

        ratios = np.geomspace(0.05, 5000, 11) / jnp.maximum(data._mean(excess), 1e-300)
        shapes, log_likelihoods = lax.map(given, ratios)
        best = jnp.argmax(log_likelihoods)
        return cls(shapes[best], shapes[best] / ratios[best], threshold)

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": dist.Normal(0.0, 2.0), "scale": log_prior(cls.start(data).scale)}

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike, threshold: ArrayLike = 0.0) -> Self:
        """The excess has the mean scale/(1 - shape), and the variance mean²/(1 - 2 shape)."""
        excess = as_float(mean) - as_float(threshold)
        require(cls, "mean less the threshold", excess, lambda x: x > 0, "positive")
        shape = (1 - variation(cls, excess, sd) ** -2) / 2
        return cls(shape, excess * (1 - shape), as_float(threshold))

    @property
    def _least(self) -> Array:
        return self.threshold

    @property
    def _law(self) -> Excess:
        return Excess(self.shape, self.scale)

    def _with_mean(self, mean: Array) -> Self:
        """Without such a distribution the scale is NaN, which turns an optimiser back."""
        scale = (mean - self.threshold) * (1 - self.shape)
        return self.replace(scale=jnp.where((scale > 0) & (self.shape < 1), scale, jnp.nan))

    def _finite_mean(self) -> tuple[Self, Array]:
        lighter = self.replace(shape=jnp.minimum(self.shape, _HEAVIEST_START))
        return lighter, lighter._moment(1)


class ParetoEstimation(LossEstimation):
    def hidden_parameters(self, model: "Pareto", data: Losses) -> Array:
        """The least claim is an estimate too, where it serves as the minimum."""
        return 1 * (data._least_truncation() == 0)


class Pareto(ParetoTail, estimation=ParetoEstimation()):
    """The single-parameter Pareto distribution: S(x) = (minimum/x)^shape above the `minimum`.

    E X^k = shape minimum^k/(shape - k) for k < shape. A fit takes the truncation as its minimum,
    or else the least claim. Its shape is then Hill's estimate.

    Source: Klugman, Panjer and Willmot (2012); Hill (1975).
    """

    shape: Array = parameter(constraints.positive)
    minimum: Array = setting()

    _settings: ClassVar[tuple[str, ...]] = ("minimum",)

    def __check_init__(self) -> None:
        require_positive(self, shape=self.shape, minimum=self.minimum)
        mark_outside(self, "shape", "minimum")

    @classmethod
    def start(cls, data: Losses) -> Self:
        """1 over the mean of log(claim/truncation)."""
        sizes, truncation = data._sizes(), data._least_truncation()
        least = jnp.min(sizes) if data.lower is None else jnp.nanmin(data.lower)
        minimum = jnp.where(truncation > 0, truncation, least)
        entry = minimum if data.truncation is None else jnp.fmax(data.truncation, minimum)
        return cls(1 / jnp.maximum(data._mean(jnp.log(sizes / entry)), 1e-12), minimum)

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(2.0, 2.0)}

    @classmethod
    def from_moments(cls, mean: ArrayLike, sd: ArrayLike) -> Self:
        """(sd/mean)² = 1/(shape (shape - 2))."""
        shape = 1 + jnp.sqrt(1 + variation(cls, mean, sd) ** -2)
        return cls(shape, as_float(mean) * (shape - 1) / shape)

    @property
    def _least(self) -> Array:
        return self.minimum

    @property
    def _law(self) -> Excess:
        return Excess(1 / self.shape, self.minimum / self.shape)
