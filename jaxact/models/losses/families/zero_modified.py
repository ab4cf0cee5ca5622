"""Counts whose probability of no claim is a parameter of its own."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.models.base import as_float, build, parameter, parts_of, setting
from jaxact.models.losses.continuous import AT_LIMIT, Limit
from jaxact.models.losses.families.binomial import Binomial
from jaxact.models.losses.families.negative_binomial import NegativeBinomial
from jaxact.models.losses.families.poisson import Poisson
from jaxact.models.losses.frequency import Frequency
from jaxact.models.losses.samples import Counts
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis
from jaxact.models.validation import mark, require
from jaxact.numerics.tracing import has_no_nan, is_traced

_LEAST_START = 1e-3  # of p0, and of 1 - p0
_LEAST_P0 = 1e-300  # keeps the logarithm of the generating function finite


def _moments_of(cumulants: list[Array]) -> list[Array]:
    """m(n) = Σ C(n - 1, j) κ(j + 1) m(n - 1 - j), from m(0) = 1."""
    moments = [jnp.ones(())]
    for n in range(1, len(cumulants) + 1):
        terms = (math.comb(n - 1, j) * cumulants[j] * moments[n - 1 - j] for j in range(n))
        moments.append(sum(terms, jnp.zeros(())))
    return moments[1:]


def _cumulants_of(moments: list[Array]) -> list[Array]:
    """The same equation, solved for κ(n)."""
    cumulants: list[Array] = []
    for n, moment in enumerate(moments, 1):
        terms = (math.comb(n - 1, j) * cumulants[j] * moments[n - 2 - j] for j in range(n - 1))
        cumulants.append(moment - sum(terms))
    return cumulants


class ZeroDiagnosis(Diagnosis):
    def _needs(self, model: "ZeroModified", data: Counts) -> dict[str, Array]:
        counts, exposure = data._values()
        return {
            "a zero-modified count takes no exposure": jnp.all(~data.observed | (exposure == 1)),
            "too few points: it needs a count of zero, and one of two or more": (
                jnp.any(data.observed & (counts == 0)) & jnp.any(counts > 1)
            ),
        }

    def of_data(self, model: Any, data: Counts) -> Array:
        is_met = jnp.all(jnp.stack(list(self._needs(model, data).values())))
        of_base = parts_of(model._base).diagnosis.of_data(model._base, data)
        return jnp.where(is_met, of_base, NOT_IDENTIFIED)

    def cause(self, model: Any, data: Counts) -> str | None:
        if self.of_data(model, data) == CONVERGED:
            return self.ridge(model, data)
        unmet = [cause for cause, is_met in self._needs(model, data).items() if not is_met]
        return unmet[0] if unmet else parts_of(model._base).diagnosis.cause(model._base, data)

    def ridge(self, model: Any, data: Counts) -> str | None:
        limit = model._limit()
        return None if limit is None else str(limit)


class ZeroModified(Frequency, diagnosis=ZeroDiagnosis()):
    """P(N = 0) = p0. The other probabilities are a base count's, times (1 - p0)/(1 - P0).

    P0 is the base count's own probability of zero.
    """

    p0: eqx.AbstractVar[Array]

    _base_family: ClassVar[Any]

    def __check_init__(self) -> None:
        base = self._base_family(**self._base_fields)
        require(self, "p0", self.p0, lambda p: (p >= 0) & (p < 1), "at least 0 and below 1")
        mark(self, "p0", lambda p: (p >= 0) & (p <= 1) & has_no_nan(base))

    def _limit(self) -> Limit | None:
        """As for a family of claim sizes."""
        return None

    @classmethod
    def _of(cls, base: Frequency, p0: ArrayLike) -> Self:
        values = [getattr(base, field.name) for field in dataclasses.fields(base)]
        return cls(*values, as_float(p0))  # type: ignore[call-arg]

    @classmethod
    def _started(cls, data: Counts, **options: Any) -> Self:
        counts, _ = data._values()
        zeros = jnp.sum(data.observed & (counts == 0)) / jnp.sum(data.observed)
        p0 = jnp.clip(zeros, _LEAST_START, 1 - _LEAST_START)
        return cls._of(cls._base_family.start(data, **options), p0)

    @classmethod
    def start(cls, data: Counts) -> Self:
        return cls._started(data)

    @classmethod
    def priors(cls, data: Counts) -> dict[str, dist.Distribution]:
        of_base = cls._base_family.priors(data).items()
        renamed = {name.replace("mean", "base_mean"): prior for name, prior in of_base}
        return renamed | {"p0": dist.Beta(1.0, 1.0)}

    @property
    def _base_fields(self) -> dict[str, Array]:
        names = [field.name for field in dataclasses.fields(self) if field.name != "p0"]
        return {name.removeprefix("base_"): getattr(self, name) for name in names}

    @property
    def _base(self) -> Frequency:
        return build(self._base_family, self._base_fields)

    @property
    def _base_log_zero(self) -> Array:
        return self._base._log_generating(-jnp.ones(()))

    @property
    def _weight(self) -> Array:
        return (1 - self.p0) / -jnp.expm1(self._base_log_zero)

    @property  # type: ignore[misc]
    def mean(self) -> Array:  # type: ignore[override]
        return self._weight * self._base.mean

    def scaled(self, exposure: ArrayLike) -> Self:
        if is_traced(exposure) or np.any(np.asarray(exposure) != 1):
            raise InputError(
                "a zero-modified count takes no exposure, as a sum of them is of another family. "
                "Give the count of the whole portfolio"
            )
        return self

    def zero_modified(self, p0: ArrayLike) -> Frequency:
        return self._of(self._base, p0)

    @property
    def _contagion(self) -> Array:
        return (1 + self._base._contagion) / self._weight - 1

    @property
    def _widest_contagion(self) -> Array:
        """However small p0 is, a lattice must reach down to zero."""
        return jnp.maximum(self._contagion, 1.0)

    def _log_generating(self, excess: Array) -> Array:
        """P(z) = 1 + weight (B(z) - 1), for the base count's B."""
        less_one = self._weight * jnp.expm1(self._base._log_generating(excess))
        return jnp.log(jnp.where(less_one == -1, _LEAST_P0, 1 + less_one))

    def _log_probability(self, count: Array, exposure: Array) -> Array:
        positive = jnp.log(self._weight) + self._base._log_probability(count, exposure)
        at_zero = jnp.log(jnp.where(self.p0 > 0, self.p0, _LEAST_P0))
        return jnp.where(count == 0, at_zero, positive)

    def _total_cumulants(self, moments: list[Array]) -> list[Array]:
        """The total's moments are those under the base count, times the weight."""
        of_base = _moments_of(self._base._total_cumulants(moments))
        return _cumulants_of([self._weight * moment for moment in of_base])

    def _draw(self, seed: Array, positions: Array, exposure: Array) -> Array:
        return self._by_inversion(seed, positions, exposure)

    def _by_recursion(self, recursion: Callable[[Frequency], Array]) -> Array:
        return (self._weight * self._base._by_recursion(recursion)).at[0].add(1 - self._weight)

    def _require_recursion(self) -> None:
        self._base._require_recursion()


class ZeroModifiedPoisson(ZeroModified):
    """`Poisson(base_mean).zero_modified(p0)`.

    Source: Klugman, Panjer and Willmot (2012).
    """

    base_mean: Array = parameter(constraints.positive)
    p0: Array = parameter(constraints.unit_interval)

    _base_family: ClassVar[Any] = Poisson


class ZeroModifiedNegativeBinomial(ZeroModified):
    """`NegativeBinomial(base_mean, shape).zero_modified(p0)`.

    Source: Klugman, Panjer and Willmot (2012).
    """

    base_mean: Array = parameter(constraints.positive)
    shape: Array = parameter(constraints.positive)
    p0: Array = parameter(constraints.unit_interval)

    _base_family: ClassVar[Any] = NegativeBinomial

    def _limit(self) -> Limit | None:
        if self.shape < 1 / AT_LIMIT:
            reason = "the counts above zero vary too much for it"
            remedy = "Fix the shape at a small value, such as 0.01, or fit negative-binomial"
            return Limit("logarithmic limit", reason, "base_mean and shape", remedy)
        if self.shape > AT_LIMIT * self.base_mean:
            reason = "the counts above zero vary no more than Poisson's"
            remedy = "Fit the family zero-modified-poisson in its place"
            return Limit("Poisson limit", reason, "shape", remedy)
        return None


class ZeroModifiedBinomial(ZeroModified):
    """`Binomial(size, prob).zero_modified(p0)`.

    Source: Klugman, Panjer and Willmot (2012).
    """

    size: Array = setting()
    prob: Array = parameter(constraints.unit_interval)
    p0: Array = parameter(constraints.unit_interval)

    _base_family: ClassVar[Any] = Binomial
    _settings: ClassVar[tuple[str, ...]] = ("size",)

    @classmethod
    def start(cls, data: Counts, size: int | None = None) -> Self:
        """The option `size` is by default the largest count."""
        return cls._started(data, size=size or jnp.maximum(jnp.max(data._values()[0]), 1.0))
