"""The mixture of exponential distributions."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints

from jaxact.errors import InputError, require_count
from jaxact.models.base import parameter, with_fields
from jaxact.models.losses.continuous import (
    AT_LIMIT,
    Family,
    Limit,
    LossDiagnosis,
    finite_below,
    log_prior,
    typical,
)
from jaxact.models.losses.samples import Losses
from jaxact.models.parts import CONVERGED, ON_BOUNDARY, Coordinates
from jaxact.models.validation import mark, mark_outside, require, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.special import positive_log

_MOST_COMPONENTS = 20
_EM_STEPS = 25
_LEAST_SHARE = 1e-12  # of a claim, so that no component is left empty


class OrderedComponents(Coordinates):
    def changed(self, model: Any) -> tuple[str, ...]:
        """A bound holds for every component, in any order."""
        return ()

    def reported(self, model: "ExponentialMixture") -> "ExponentialMixture":
        """The components in order, from the smallest claims."""
        order = jnp.argsort(-model.rates)
        return model.replace(weights=model.weights[order], rates=model.rates[order])


class ComponentsDiagnosis(LossDiagnosis):
    def of_estimate(self, model: "ExponentialMixture", data: Losses) -> Array:
        """Two equal rates leave their weights free, which rounding can hide from the search."""
        return jnp.where(model._least_gap < 1 / AT_LIMIT, ON_BOUNDARY, CONVERGED)


class ExponentialMixture(Family, coordinates=OrderedComponents(), diagnosis=ComponentsDiagnosis()):
    """S(x) = Σ weights exp(-rates x). `fit` takes the option `components`, 2 by default.

    E X^k = k! Σ weights/rates^k, and E exp(rX) = Σ weights rates/(rates - r) below the least rate.

    Source: Sverdrup (1969), section I.3.D.
    """

    weights: Array = parameter(constraints.simplex)
    rates: Array = parameter(constraints.positive)

    _lists: ClassVar[tuple[str, ...]] = ("weights", "rates")

    def __check_init__(self) -> None:
        require_positive(self, weights=self.weights, rates=self.rates)
        if self.weights.ndim != 1 or self.weights.shape != self.rates.shape:
            raise InputError(
                "ExponentialMixture needs lists of weights and of rates, of one length"
            )
        wanted = "numbers that add up to 1"
        require(self, "weights", self.weights, lambda w: abs(w.sum() - 1) < 1e-9, wanted)
        mark_outside(self, "weights", "rates")
        mark(self, "weights", lambda w: abs(w.sum() - 1) < 1e-9)

    @property
    def _rows(self) -> tuple[int, ...]:
        return ()

    @classmethod
    def start(cls, data: Losses, components: int = 2) -> Self:
        """Some steps of EM from rates that span the claims.

        A step shares each claim among the components in proportion to weight times density. A
        component's new weight is its share of the claims, and its rate is 1 over their mean.
        """
        require_count("components", components, 2, _MOST_COMPONENTS)
        x = data._sizes()

        def em_step(_: int, model: Self) -> Self:
            log_densities = model._terms(x) + jnp.log(model.rates)[None, :]
            shares = jnp.exp(log_densities - logsumexp(log_densities, 1, keepdims=True))
            shares = data._counts()[:, None] * shares + _LEAST_SHARE
            counts = jnp.sum(shares, 0)
            return with_fields(model, weights=counts / jnp.sum(shares), rates=counts / (x @ shares))

        equal_weights = jnp.full(components, 1 / components)
        means = jnp.geomspace(typical(data), jnp.max(x) / 2, components)
        return lax.fori_loop(0, _EM_STEPS, em_step, cls(equal_weights, 1 / means))

    @classmethod
    def priors(cls, data: Losses) -> dict[str, dist.Distribution]:
        return {"rates": log_prior(1 / typical(data), 3.0)}

    def _terms(self, x: Array) -> Array:
        """log(weights exp(-rates x)), with the components along a new last axis."""
        log_weights = jnp.expand_dims(jnp.log(self.weights), range(x.ndim))
        return log_weights - jnp.multiply.outer(x, self.rates)

    @property
    def _least_gap(self) -> Array:
        """Between the logarithms of two rates."""
        return jnp.min(jnp.diff(jnp.sort(jnp.log(self.rates))))

    def _limit(self, truncation: float) -> Limit | None:
        if not jnp.minimum(self._least_gap, jnp.min(self.weights)) < 1 / AT_LIMIT:
            return None
        reason = "two rates are equal or a weight is zero"
        remedy = "Fit the family exponential in its place, or gamma or weibull"
        if len(self.rates) > 2:
            remedy = "Fit fewer components"
        return Limit("limit with fewer components", reason, "the spare component", remedy)

    def _log_density(self, x: Array) -> Array:
        return logsumexp(self._terms(x) + jnp.expand_dims(jnp.log(self.rates), range(x.ndim)), -1)

    def _log_tail(self, x: Array) -> Array:
        return logsumexp(self._terms(x), -1)

    def _excess(self, x: Array) -> Array:
        return jnp.exp(self._terms(x)) @ (1 / self.rates)

    def _moment(self, order: int) -> Array:
        return math.factorial(order) * self.weights @ self.rates**-order

    def _mgf_excess(self, r: Array) -> Array:
        bound = jnp.min(self.rates)
        return finite_below(r, bound, lambda r: self.weights @ (r / (self.rates - r)))

    def _draw(self, seed: Array, positions: Array) -> Array:
        uniforms = samplers.uniform_at(samplers.substream(seed, 0), positions)
        boundaries = jnp.cumsum(self.weights)[:-1]
        rates = self.rates[jnp.searchsorted(boundaries, uniforms, method="compare_all")]

        return -positive_log(samplers.uniform_at(seed, positions)) / rates

    def _exponentials(self) -> tuple[Array, Array]:
        return self.weights, self.rates

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Self:
        weights = self.weights * self.rates / (self.rates - r)
        return self.replace(weights=weights / jnp.sum(weights), rates=self.rates - r)
