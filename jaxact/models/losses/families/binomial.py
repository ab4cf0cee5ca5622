"""The binomial distribution."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import as_float, parameter, setting
from jaxact.models.losses.frequency import Frequency, claim_rate
from jaxact.models.losses.samples import Counts
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis
from jaxact.models.validation import mark_outside, require, require_positive
from jaxact.numerics.special import log_factorial
from jaxact.numerics.tracing import is_traced, nan_outside, nan_unless

_ROUNDING = 1e-9  # of a number of trials
_ALMOST_ONE = 1 - 2.0**-52  # a certain claim would give a logarithm of zero
_MOST_START_PROB = 0.999


def is_whole(trials: Array | np.ndarray) -> Array | np.ndarray:
    return abs(trials - trials.round()) <= _ROUNDING * trials


class TrialsDiagnosis(Diagnosis):
    def of_data(self, model: "Binomial", data: Counts) -> Array:
        counts, exposure = data._values()
        trials = model.size * exposure
        possible = jnp.all(is_whole(trials) & (counts <= trials.round()))
        return jnp.where(possible, CONVERGED, NOT_IDENTIFIED)

    def cause(self, model: "Binomial", data: Counts) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return None
        return (
            f"a row has size x exposure trials, with the size {model.size:g}. That must be a whole "
            "number, and no less than its count. Give the trials as the exposure, or as the size"
        )


class Binomial(Frequency, diagnosis=TrialsDiagnosis()):
    """The claims among `size` risks, each of which has one with the probability `prob`.

    P(N = n) = C(size, n) prob^n (1 - prob)^(size - n). With a `prob` of 1 the count is fixed. An
    exposure multiplies the size. A fit does not estimate the size: that is its option, by default
    1.

    Source: Klugman, Panjer and Willmot (2012).
    """

    size: Array = setting()
    prob: Array = parameter(constraints.unit_interval)

    _settings: ClassVar[tuple[str, ...]] = ("size",)

    def __check_init__(self) -> None:
        require_positive(self, size=self.size)
        require(self, "size", self.size, is_whole, "a whole number")
        require(self, "prob", self.prob, lambda p: (p > 0) & (p <= 1), "above 0 and at most 1")
        mark_outside(self, "size")
        mark_outside(self, "prob", most=1.0)

    @classmethod
    def start(cls, data: Counts, size: int = 1) -> Self:
        return cls(as_float(size), jnp.minimum(claim_rate(data) / size, _MOST_START_PROB))

    @classmethod
    def priors(cls, data: Counts) -> dict[str, dist.Distribution]:
        return {"prob": dist.Beta(0.5, 0.5)}

    @property  # type: ignore[misc]
    def mean(self) -> Array:  # type: ignore[override]
        return self.size * self.prob

    def scaled(self, exposure: ArrayLike) -> Self:
        require_positive(self, exposure=exposure)
        size = self.size * nan_outside(as_float(exposure))
        require(self, "size times the exposure", size, is_whole, "a whole number")
        return self.replace(size=size)

    @property
    def _contagion(self) -> Array:
        return -1 / self.size

    def _log_generating(self, excess: Array) -> Array:
        return self.size * jnp.log1p(self.prob * _ALMOST_ONE * excess)

    def _log_probability(self, count: Array, exposure: Array) -> Array:
        trials = (self.size * exposure).round()
        others = jnp.maximum(trials - count, 0.0)
        ways = log_factorial(trials) - log_factorial(count) - log_factorial(others)
        value = ways + xlogy(count, self.prob) + xlog1py(others, -self.prob)
        return jnp.where(count <= trials, value, -jnp.inf)

    def _draw(self, seed: Array, positions: Array, exposure: Array) -> Array:
        return self._by_inversion(seed, positions, exposure)

    def _by_recursion(self, recursion: Callable[[Frequency], Array]) -> Array:
        """From a `prob` of 1/2 on, the recursion can magnify its rounding without bound."""
        return nan_unless(self.prob < 0.5, recursion(self))

    def _require_recursion(self) -> None:
        if not is_traced(self.prob) and self.prob >= 0.5:
            raise InputError("Panjer's recursion is unstable for a prob of 1/2 or more; use fft")
