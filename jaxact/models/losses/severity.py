"""What every distribution of claim size offers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.errors import InputError, require_count
from jaxact.models.base import as_float
from jaxact.numerics import samplers
from jaxact.numerics.roots import positive_root
from jaxact.numerics.tracing import is_traced

Function = Callable[[Array], Array]
_TABLE_POINTS = 8192


def require(owner: Any, name: str, value: Any, test: Callable[[Any], Any], wanted: str) -> None:
    """Refuse a concrete parameter that fails a test."""
    if not is_traced(value) and not np.all(test(np.asarray(value))):
        raise InputError(f"the {name} of {type(owner).__name__} must be {wanted}, not {np.asarray(value)}")


def require_positive(owner: Any, **values: Any) -> None:
    for name, value in values.items():
        require(owner, name, value, lambda x: (x > 0) & np.isfinite(x), "positive")


def elementwise(function: Function, x: ArrayLike) -> Array:
    """Map a function of one number over an array, a few at a time."""
    x = as_float(x)
    return lax.map(function, x.ravel(), batch_size=32).reshape(x.shape) if x.ndim else function(x)


class _Mean:
    """E X. Unlike a property, this gives way to a parameter of the same name."""

    def __get__(self, severity: Any, owner: Any = None) -> Array:
        return self if severity is None else severity.moment(1)  # type: ignore[return-value]


class Severity(eqx.Module):
    """The distribution of one claim X. Every method is differentiable in the parameters.

    A moment or a generating function that does not exist is infinite.
    """

    mean = _Mean()

    def density(self, x: ArrayLike) -> Array:
        """The density of the continuous part."""
        x = as_float(x)
        return -jax.jvp(self.survival, (x,), (jnp.ones_like(x),))[1]

    def survival(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        raise NotImplementedError

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return 1 - self.survival(x)

    @jax.jit
    def quantile(self, probability: ArrayLike) -> Array:
        """The least x with P(X ≤ x) ≥ probability."""
        probability = as_float(probability)
        return jnp.where((probability >= 0) & (probability <= 1), self._inverse_survival(1 - probability), jnp.nan)

    @partial(jax.jit, static_argnames="shape")
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent claims."""
        return self._draw(samplers.seed_of(key), jnp.arange(math.prod(np.atleast_1d(shape))).reshape(shape))

    @partial(jax.jit, static_argnames="order")
    def moment(self, order: int) -> Array:
        """E X^order."""
        require_count("order", order)
        return self._moment(order)

    @partial(jax.jit, static_argnames="order")
    def limited_moment(self, limit: ArrayLike, order: int = 1) -> Array:
        """E min(X, limit)^order, for limits of zero or more."""
        require_count("order", order)

        def one(limit: Array) -> Array:
            finite = jnp.isfinite(limit)
            value = self._expect(lambda x: x**order, None, jnp.where(finite, limit, 1.0))
            return jnp.where(finite, value, self._moment(order))

        return elementwise(one, limit)

    @jax.jit
    def stop_loss(self, retention: ArrayLike) -> Array:
        """E max(X - retention, 0), for retentions of zero or more."""
        return elementwise(lambda x: self._areas(jnp.stack([x, jnp.inf]))[0], retention)

    @jax.jit
    def mgf(self, r: ArrayLike) -> Array:
        """E exp(rX)."""
        return 1 + elementwise(self._mgf_excess, r)

    def limited(self, retention: ArrayLike) -> "Severity":
        """min(X, retention): what the insurer keeps under excess-of-loss cover."""
        return self.layer(None, retention)

    def layer(self, attachment: ArrayLike | None, limit: ArrayLike | None = None) -> "Severity":
        """min(max(X - attachment, 0), limit): what a layer pays. Claims below the layer count as zero."""
        from jaxact.models.losses.transforms import Layer

        return Layer(self, attachment, limit)

    # What a subclass supplies.

    def _moment(self, order: int) -> Array:
        return self._expect(lambda x: x**order, None, None)

    def _mgf_excess(self, r: Array) -> Array:
        """E exp(rX) - 1, which keeps its digits at small r."""
        return self._expect(lambda x: jnp.expm1(r * x), None, None)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        """E function(Y), where Y is `layer(attachment, limit)` and function(0) = 0."""
        raise NotImplementedError

    def _areas(self, points: Array) -> Array:
        """The integrals of the survival function between points from zero up, the last perhaps infinite."""
        raise NotImplementedError

    @property
    def _scale(self) -> Array:
        """A typical size, always positive and finite."""
        raise NotImplementedError

    def _log_survival(self, x: Array) -> Array:
        survival = self.survival(x)
        return jnp.where(survival > 0, jnp.log(jnp.where(survival > 0, survival, 1.0)), -jnp.inf)

    def _inverse_survival(self, level: Array) -> Array:
        inside = (level < self.survival(0.0)) & (level > 0)
        target = jnp.log(jnp.where(inside, level, self.survival(0.0) / 2))
        found = positive_root(lambda x: target - self._log_survival(x), jnp.full_like(level, self._scale))
        return jnp.where(inside, found, jnp.where(level > 0, 0.0, jnp.inf))

    def _draw(self, seed: Array, positions: Array) -> Array:
        return self._inverse_survival(samplers.uniform_at(seed, positions))

    def _negative_part(self) -> "Severity | None":
        """The distribution of max(-X, 0), if claims can be negative. It is bounded."""
        return None

    def _ceiling(self) -> Array | None:
        """An amount that many claims take exactly, such as a retention."""
        return None

    def _aligned(self, step: Array) -> Array:
        """A step a little above `step` that keeps `_ceiling` on a node, also at four times the step.

        It moves with the ceiling. Otherwise that atom would slide between nodes, and spoil the gradient.
        """
        step, ceiling = lax.stop_gradient(step), self._ceiling()
        if ceiling is None:
            return step
        blocks = jnp.floor(lax.stop_gradient(ceiling) / (4 * step))
        return jnp.where(blocks >= 4, ceiling / (4 * jnp.maximum(blocks, 4)), step)

    def _atoms(self) -> Array | None:
        """Every value that a claim can take, if there are finitely many."""
        return None

    @property
    def _has_mgf(self) -> bool:
        """Whether the generating function exists to the right of zero whatever the parameters."""
        return False

    def _tilted(self, r: Array) -> "Severity":
        """The distribution with density proportional to exp(rx) f(x)."""
        return self._tabulated(r)._tilted(r)

    def _reach(self, beyond: Array | float = 0.0, growth: Array | float = 0.0) -> Array:
        """A distance past `beyond` from which even x⁴ exp(growth x) weighs nothing."""
        distances = lax.stop_gradient(self._scale) * 2.0 ** np.arange(1, 160, 0.5)
        weight = self._log_survival(beyond + distances) - self._log_survival(as_float(beyond))
        weight += 4 * jnp.log(distances / distances[0]) + growth * distances
        return lax.stop_gradient(
            distances[jnp.minimum(jnp.max(jnp.where(weight > -45, jnp.arange(len(weight)), 0)) + 1, len(weight) - 1)]
        )

    def _table_points(self, growth: Array | float = 0.0) -> Array:
        """A geometric grid from zero to where the tail ends, or is below about 1e-18."""
        top = self._reach(growth=growth)
        top = jnp.where(growth > 0, top, jnp.fmin(top, lax.stop_gradient(self._inverse_survival(jnp.array(1e-18)))))
        return jnp.append(
            0.0, jnp.geomspace(1e-4 * jnp.minimum(lax.stop_gradient(self._scale), top), top, _TABLE_POINTS - 1)
        )

    def _tabulated(self, growth: Array | float = 0.0) -> "Severity":
        """A fine discrete distribution with the same mean, for what has no closed form."""
        from jaxact.models.losses.transforms import Empirical

        points = self._table_points(growth)
        heights = jnp.concatenate([self.survival(-1e-300)[None], self._areas(points) / jnp.diff(points), jnp.zeros(1)])
        weights, negative = jnp.maximum(-jnp.diff(heights), 0.0), self._negative_part()
        if negative is not None:
            below: Any = negative._tabulated()
            points, weights = (
                jnp.append(-below.amounts, points),
                jnp.append(jnp.where(below.amounts > 0, below.weights, 0.0), weights),
            )
        return Empirical(points, weights, signed=negative is not None)
