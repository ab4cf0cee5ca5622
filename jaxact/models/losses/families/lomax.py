"""The Lomax distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from jaxact.models.base import parameter
from jaxact.models.losses.continuous import (
    AT_LIMIT,
    JUST_ABOVE_ZERO,
    Limit,
    PositiveFamily,
    finite_below,
    log_prior,
    pareto_limit,
    typical,
)
from jaxact.models.losses.samples import Losses
from jaxact.models.validation import require
from jaxact.numerics.special import exprel, positive_log

_LEAST_START_SHAPE = 1.5  # where the mean has a formula


class Lomax(PositiveFamily):
    """Pareto's second kind: S(x) = (1 + x/scale)^-shape.

    Only moments of an order k below `shape` are finite: E X^k = Π j scale/(shape - j) over j ≤ k.

    Source: Klugman, Panjer and Willmot (2012), who call it the Pareto distribution.
    """

    shape: Array = parameter(constraints.positive)
    scale: Array = parameter(constraints.positive)

    _scale_parameter: ClassVar[str | None] = "scale"

    @classmethod
    def start(cls, data: Losses) -> Self:
        """The likeliest of a range of scales, each with its best shape.

        That is 1 over the mean of log((scale + x)/(scale + truncation)).
        """

        def given(scale: Array) -> tuple[Array, Array]:
            threshold = 0.0 if data.truncation is None else data.truncation
            mean_log = data._mean(jnp.log((scale + data._sizes()) / (scale + threshold)))
            shape = 1 / jnp.maximum(mean_log, 1e-12)
            return shape, jnp.sum(cls(shape, scale).log_likelihood(data))

        scales = typical(data) * np.geomspace(0.01, 100, 7)
        shapes, log_likelihoods = lax.map(given, scales)
        best = jnp.argmax(log_likelihoods)
        return cls(shapes[best], scales[best])

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"shape": log_prior(2.0, 2.0), "scale": log_prior(typical(data))}

    def _limit(self, truncation: float) -> Limit | None:
        if self.shape > AT_LIMIT:
            reason = "the claims' tail is no heavier than an exponential's"
            remedy = "Fit the family exponential in its place, or gamma or weibull"
            return Limit("exponential limit", reason, "shape and scale", remedy)
        return pareto_limit("scale") if truncation > AT_LIMIT * self.scale else None

    def _log_density(self, x: Array) -> Array:
        return jnp.log(self.shape / self.scale) - (self.shape + 1) * jnp.log1p(x / self.scale)

    def _log_tail(self, x: Array) -> Array:
        return -self.shape * jnp.log1p(x / self.scale)

    def _areas(self, points: Array) -> Array:
        """∫ S from a to b is (scale + a) S(a) times a factor.

        With L = log((scale + b)/(scale + a)), the factor is L exprel((1 - shape) L), so that a
        shape of 1 is no special case. For an infinite b it is 1/(shape - 1), if shape > 1.
        """
        start = points[:-1]
        endless = jnp.isinf(points[1:])
        base = self.scale + jnp.where(jnp.isinf(start), 0.0, start)
        log_ratio = jnp.log1p(jnp.where(endless, 0.0, points[1:] - start) / base)
        has_mean = self.shape > 1
        to_infinity = jnp.where(has_mean, 1 / jnp.where(has_mean, self.shape - 1, 1.0), 0.0)
        at_start = base * self.survival(start)
        to_next = log_ratio * exprel((1 - self.shape) * log_ratio)
        areas = at_start * jnp.where(endless, to_infinity, to_next)
        diverges = endless & (self.shape <= 1) & jnp.isfinite(start)
        return jnp.where(diverges, jnp.inf, areas)

    def _moment(self, order: int) -> Array:
        orders = jnp.arange(1, order + 1)
        finite = self.shape > order
        factors = orders * self.scale / jnp.where(finite, self.shape - orders, 1.0)
        return jnp.where(finite, jnp.prod(factors), jnp.inf)

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        """E max(X - attachment, 0)^order. The excess is Lomax too, at scale + attachment."""
        moment = self.replace(scale=self.scale + attachment)._moment(order)
        endless = jnp.isinf(moment)
        finite_part = self.survival(attachment) * jnp.where(endless, 0.0, moment)
        return jnp.where(endless, jnp.inf, finite_part)

    def _mgf_excess(self, r: Array) -> Array:
        return finite_below(r, jnp.array(JUST_ABOVE_ZERO), super()._mgf_excess)

    def _inverse_survival(self, level: Array) -> Array:
        size = self.scale * jnp.expm1(-positive_log(level) / self.shape)
        return jnp.where(level > 0, size, jnp.inf)

    @property
    def _scale(self) -> Array:
        return self.scale / self.shape

    @classmethod
    def _of_variation(cls, ratio: Array) -> Self:
        """ratio² = shape/(shape - 2)."""
        require(cls, "sd over the mean", ratio, lambda x: x > 1, "above 1")
        return cls(2 * ratio**2 / (ratio**2 - 1), jnp.ones(()))

    def _with_mean(self, mean: Array) -> Self:
        """A shape of 1 or less has no mean, and the NaN turns an optimiser back."""
        return self.replace(scale=jnp.where(self.shape > 1, mean * (self.shape - 1), jnp.nan))

    def _finite_mean(self) -> tuple[Self, Array]:
        lighter = self.replace(shape=jnp.maximum(self.shape, _LEAST_START_SHAPE))
        return lighter, lighter._moment(1)
