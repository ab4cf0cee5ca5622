"""What every distribution of claim size offers.

Throughout, f is the density of a claim X and S(x) = P(X > x) its survival function.
"""

import importlib
import inspect
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.errors import InputError, require_count
from jaxact.models.base import as_float
from jaxact.models.validation import require_amount
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.roots import positive_root
from jaxact.numerics.tracing import is_traced, jumping_with, nan_outside, nan_unless, nan_with
from jaxact.programs import program

Function = Callable[[Array], Array]
_ROWS_AT_ONCE = 256
_TABLE_POINTS = 8192
_TABLE_START = 1e-4  # the first point above zero, in typical claims
_TABLE_TAIL = 1e-18  # the probability beyond the last point
_NEGLIGIBLE_LOG_WEIGHT = -45
_BESIDE = 1e-13  # of an amount: far enough from an atom to be clear of rounding
_COARSEST = 4  # the widest step of an extrapolation, as a multiple of the finest
_LEAST_BLOCKS = 4  # with fewer such steps below a ceiling, aligning would stretch the step too far


def elementwise(function: Function, x: ArrayLike) -> Array:
    """Map a function of one number over an array, a few at a time."""
    x = as_float(x)
    if not x.ndim:
        return function(x)
    return lax.map(function, x.ravel(), batch_size=32).reshape(x.shape)


def _by_row(method: Callable[..., Array]) -> Callable[..., Array]:
    """Let a method of one distribution serve arrays of parameters, as `regress` gives them.

    Its first argument, unless that is an order, broadcasts against the parameters. A NaN in either
    gives NaN.
    """
    _, first_name, *_ = inspect.signature(method).parameters

    @wraps(method)
    def for_rows(self: "Severity", *arguments: Any, **keywords: Any) -> Array:
        first, *rest = (keywords.pop(first_name),) if first_name in keywords else arguments
        is_order = first_name == "order"
        points = None if is_order else as_float(first)

        def one(row: Any) -> Array:
            severity, point = row
            values = method(severity, first if is_order else point, *rest, **keywords)
            return nan_with(severity, values if is_order else nan_unless(~jnp.isnan(point), values))

        if not self._rows:
            return one((self, points))
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves((self, points))))
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), (self, points))
        return lax.map(one, rows, batch_size=_ROWS_AT_ONCE).reshape(shape)

    return for_rows


class _Mean:
    """E X. Unlike a property, this gives way to a parameter of the same name."""

    def __get__(self, severity: Any, owner: Any = None) -> Array:
        return self if severity is None else severity.moment(1)  # type: ignore[return-value]


class Severity(eqx.Module):
    """The distribution of one claim X. Every method is differentiable in the parameters.

    A moment or a generating function that does not exist is infinite. A family's parameters may be
    arrays, against which an argument broadcasts.
    """

    mean = _Mean()

    _is_table: ClassVar[bool] = False  # whether it is a list of amounts with their weights

    def density(self, x: ArrayLike) -> Array:
        """The density of the continuous part."""
        x = as_float(x)
        _, slope = jax.jvp(self.survival, (x,), (jnp.ones_like(x),))
        return -slope

    def survival(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        raise NotImplementedError

    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x)."""
        return 1 - self.survival(x)

    @program
    @_by_row
    def quantile(self, probability: ArrayLike) -> Array:
        """The least x with P(X ≤ x) ≥ probability."""
        probability = as_float(probability)
        valid = (probability >= 0) & (probability <= 1)
        return nan_unless(valid, self._inverse_survival(1 - probability))

    @takes_seed
    @program(static_argnames="shape")
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent claims. Their derivative in the weights of a mixture or a table is NaN."""
        seed = samplers.seed_of(key)
        shape = np.broadcast_shapes(shape, self._rows)
        positions = jnp.arange(math.prod(shape)).reshape(shape)
        claims = jumping_with(self._weights_within, self._draw(seed, positions))
        return claims if self._rows else nan_with(self, claims)

    @program(static_argnames="order")
    @_by_row
    def moment(self, order: int) -> Array:
        """E X^order."""
        require_count("order", order)
        return self._moment(order)

    @program(static_argnames="order")
    @_by_row
    def limited_moment(self, limit: ArrayLike, order: int = 1) -> Array:
        """E min(X, limit)^order, for limits of zero or more."""
        require_count("order", order)

        def one(limit: Array) -> Array:
            finite = jnp.isfinite(limit)
            value = self._expect(lambda x: x**order, None, jnp.where(finite, limit, 1.0))
            return jnp.where(finite, value, self._moment(order))

        return elementwise(one, limit)

    @program
    @_by_row
    def stop_loss(self, retention: ArrayLike) -> Array:
        """E max(X - retention, 0).

        A retention of -d adds d to that of zero, less what negative claims take of d.
        """
        negative = self._negative_part()

        def one(x: Array) -> Array:
            start, gap = jnp.where(x < 0, 0.0, x), jnp.where(x < 0, -x, 0.0)
            taken = 0.0 if negative is None else negative._areas(jnp.stack([0.0, gap]))[0]
            return self._areas(jnp.stack([start, jnp.inf]))[0] + gap - taken

        return elementwise(one, retention)

    @program
    @_by_row
    def mgf(self, r: ArrayLike) -> Array:
        """E exp(rX)."""
        return 1 + elementwise(self._mgf_excess, r)

    def limited(self, retention: ArrayLike) -> "Severity":
        """min(X, retention): what the insurer keeps under excess-of-loss cover."""
        return self.layer(None, retention)

    def layer(self, attachment: ArrayLike | None, limit: ArrayLike | None = None) -> "Severity":
        """min(max(X - attachment, 0), limit): what a layer pays. Claims below it count as zero."""
        return _layers().Layer(self, attachment, limit)

    def above(self, threshold: ArrayLike) -> "Severity":
        """X given X > threshold: a claim that is recorded, where smaller ones are not."""
        require_amount(self, threshold=threshold)
        if not is_traced(self, threshold) and not np.all(np.asarray(self.survival(threshold)) > 0):
            raise InputError(f"{type(self).__name__} has no claim above {threshold}")
        return self._above(nan_outside(as_float(threshold)))

    # What a subclass supplies.

    def _above(self, threshold: Array) -> "Severity":
        return _layers().Between(self, threshold, None)

    @property
    def _rows(self) -> tuple[int, ...]:
        """The shape of its parameters, where it stands for an array of distributions."""
        return ()

    def _moment(self, order: int) -> Array:
        """E X^order. A family whose moments may not exist must give infinity for those."""
        return self._expect(lambda x: x**order, None, None)

    def _mgf_excess(self, r: Array) -> Array:
        """E exp(rX) - 1, which keeps its digits at small r."""
        return self._expect(lambda x: jnp.expm1(r * x), None, None)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        """E function(Y), where Y is `layer(attachment, limit)` and function(0) = 0."""
        raise NotImplementedError

    def _areas(self, points: Array) -> Array:
        """∫ S(x) dx between successive points, none negative and the last perhaps infinite."""
        raise NotImplementedError

    @property
    def _scale(self) -> Array:
        """A typical size, always positive and finite."""
        raise NotImplementedError

    def _log_survival(self, x: Array) -> Array:
        survival = self.survival(x)
        return jnp.where(survival > 0, jnp.log(jnp.where(survival > 0, survival, 1.0)), -jnp.inf)

    def _inverse_survival(self, level: Array) -> Array:
        """The least x with S(x) ≤ level: an atom, or else the root of log S(x) = log level."""
        positive = level < self.survival(0.0)
        on_atom, atom = self._atom_at(level)
        has_root = positive & (level > 0) & ~on_atom
        target = jnp.log(jnp.where(has_root, level, 1.0))
        guess = jnp.full_like(level, lax.stop_gradient(self._scale))

        def miss(x: Array) -> Array:
            """Where there is no root, a stand-in keeps the search and its gradient finite."""
            return jnp.where(has_root, target - self._log_survival(x), x - guess)

        at_ends = jnp.where(level > 0, 0.0, jnp.inf)
        without_root = jnp.where(positive & on_atom, atom, at_ends)
        return jnp.where(has_root, positive_root(miss, guess), without_root)

    def _atom_at(self, level: Array) -> tuple[Array, Array]:
        """Whether S jumps past `level` at an atom, and that atom."""
        masses = self._point_masses()
        if masses is None:
            return jnp.zeros(level.shape, bool), jnp.zeros(level.shape)
        amounts = jnp.sort(masses[0])
        beside = _BESIDE * (jnp.abs(amounts) + self._scale)
        after, before = self.survival(amounts + beside), self.survival(amounts - beside)
        index = jnp.minimum(jnp.searchsorted(-after, -level), len(amounts) - 1)
        return (after[index] <= level) & (level < before[index]), amounts[index]

    def _draw(self, seed: Array, positions: Array) -> Array:
        """A claim for each position in a stream of random numbers, by inversion."""
        return self._inverse_survival(samplers.uniform_at(seed, positions))

    @property
    def _weights_within(self) -> list[Array]:
        """Those that decide from which part of a mixture or a table a claim is drawn."""
        leaves = jax.tree_util.tree_leaves_with_path(self)
        return [leaf for path, leaf in leaves if getattr(path[-1], "name", "") == "weights"]

    def _negative_part(self) -> "Severity | None":
        """The distribution of max(-X, 0), if claims can be negative. It is bounded."""
        return None

    def _ceiling(self) -> Array | None:
        """An amount that many claims take exactly, such as a retention."""
        return None

    def _aligned(self, step: Array) -> Array:
        """A step a little above `step` that keeps `_ceiling` on a node, as does four times it.

        It moves with the ceiling. Otherwise that atom would slide between nodes, and spoil the
        gradient.
        """
        step = lax.stop_gradient(step)
        ceiling = self._ceiling()
        if ceiling is None:
            return step
        blocks = jnp.floor(lax.stop_gradient(ceiling) / (_COARSEST * step))
        aligned = ceiling / (_COARSEST * jnp.maximum(blocks, _LEAST_BLOCKS))
        return jnp.where(blocks >= _LEAST_BLOCKS, aligned, step)

    def _exponentials(self) -> tuple[Array, Array] | None:
        """The weights and the rates, if this is a mixture of one or more exponentials."""
        return None

    def _only_amount(self) -> Array | None:
        """The amount, if every claim is of one size."""
        return None

    def _atoms(self) -> Array | None:
        """Every value that a claim can take, if there are finitely many."""
        return None

    def _point_masses(self) -> tuple[Array, Array] | None:
        """The amounts that a claim takes with a positive probability, and those probabilities."""
        return None

    @property
    def _has_mgf(self) -> bool:
        """Whether the generating function exists to the right of zero whatever the parameters."""
        return False

    def _tilted(self, r: Array) -> "Severity | None":
        """The distribution with density proportional to exp(rx) f(x), if it has a closed form."""
        return None

    def _reach(self, beyond: Array | float = 0.0, growth: Array | float = 0.0) -> Array:
        """A distance d past `beyond` from which even d⁴ exp(growth d) weighs nothing.

        The weight is that times S(beyond + d)/S(beyond), on distances that grow by a factor of √2.
        """
        distances = lax.stop_gradient(self._scale) * 2.0 ** np.arange(1, 160, 0.5)
        log_weight = self._log_survival(beyond + distances) - self._log_survival(as_float(beyond))
        log_weight += 4 * jnp.log(distances / distances[0]) + growth * distances
        matters = log_weight > _NEGLIGIBLE_LOG_WEIGHT
        last_that_matters = jnp.max(jnp.where(matters, jnp.arange(len(distances)), 0))
        return lax.stop_gradient(distances[jnp.minimum(last_that_matters + 1, len(distances) - 1)])

    def _table_points(self, growth: Array | float = 0.0) -> Array:
        """A geometric grid from zero to where the tail ends, or is below about 1e-18."""
        reach = self._reach(growth=growth)
        far_quantile = lax.stop_gradient(self._inverse_survival(jnp.array(_TABLE_TAIL)))
        top = jnp.where(growth > 0, reach, jnp.fmin(reach, far_quantile))
        bottom = _TABLE_START * jnp.minimum(lax.stop_gradient(self._scale), top)
        return jnp.append(0.0, jnp.geomspace(bottom, top, _TABLE_POINTS - 1))


def layer_part(amounts: Array, attachment: Array | None, limit: Array | None) -> Array:
    """min(max(amounts - attachment, 0), limit). None leaves that side open."""
    if attachment is not None:
        amounts = jnp.maximum(amounts - attachment, 0.0)
    if limit is not None:
        amounts = jnp.minimum(amounts, limit)
    return amounts


def shifted_moment(gap: Array, moments: list[Array]) -> Array:
    """E (gap + Y)^k by the binomial theorem, from the first k moments of Y."""
    order = len(moments)
    finite = [jnp.ones(()), *(jnp.where(jnp.isinf(each), 0.0, each) for each in moments)]
    terms = (math.comb(order, j) * gap ** (order - j) * each for j, each in enumerate(finite))
    return jnp.where(jnp.isinf(moments[-1]), jnp.inf, sum(terms, jnp.zeros(())))


def _layers() -> Any:
    """The module of `Layer` and `Between`. They are severities too, so it is found late."""
    return importlib.import_module("jaxact.models.losses.layers")


def __getattr__(name: str) -> Any:
    """Those two classes can be imported, and unpickled, from here too."""
    if name in ("Layer", "Between"):
        return getattr(_layers(), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
