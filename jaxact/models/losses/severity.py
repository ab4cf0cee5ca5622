"""What every distribution of claim size offers, and the layer and the stretch of one.

Throughout, f is the density of a claim X and S(x) = P(X > x) its survival function.
"""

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
from jaxact.models.validation import require_amount, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.roots import positive_root
from jaxact.numerics.tracing import is_traced, nan_unless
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

    Its first argument, unless that is an order, broadcasts against the parameters.
    """
    _, first_name, *_ = inspect.signature(method).parameters

    @wraps(method)
    def for_rows(self: "Severity", *arguments: Any, **keywords: Any) -> Array:
        if not self._rows:
            return method(self, *arguments, **keywords)
        first, *rest = (keywords.pop(first_name),) if first_name in keywords else arguments
        is_order = first_name == "order"
        points = None if is_order else as_float(first)
        shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves((self, points))))
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), (self, points))

        def one(row: Any) -> Array:
            severity, point = row
            return method(severity, first if is_order else point, *rest, **keywords)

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
        """Independent claims."""
        seed = samplers.seed_of(key)
        shape = np.broadcast_shapes(shape, self._rows)
        positions = jnp.arange(math.prod(shape)).reshape(shape)
        return self._draw(seed, positions)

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
        """E max(X - retention, 0), for retentions of zero or more."""
        return elementwise(lambda x: self._areas(jnp.stack([x, jnp.inf]))[0], retention)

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
        return Layer(self, attachment, limit)

    def above(self, threshold: ArrayLike) -> "Severity":
        """X given X > threshold: a claim that is recorded, where smaller ones are not."""
        require_amount(self, threshold=threshold)
        if not is_traced(self, threshold) and not np.all(np.asarray(self.survival(threshold)) > 0):
            raise InputError(f"{type(self).__name__} has no claim above {threshold}")
        return self._above(as_float(threshold))

    # What a subclass supplies.

    def _above(self, threshold: Array) -> "Severity":
        return Between(self, threshold, None)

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


class Layer(Severity):
    """min(max(X - attachment, 0), limit) of a `ground_up` claim X. None leaves that side open.

    Its survival function is that of X at attachment + y for 0 ≤ y < limit, and zero from the limit.

    Source: Klugman, Panjer and Willmot (2012).

    >>> from jaxact import Exponential
    >>> round(float(Exponential(1.0).layer(1.0, 2.0).mean), 6)
    0.318092
    """

    ground_up: Severity
    attachment: Array | None
    limit: Array | None

    def __init__(
        self,
        ground_up: Severity,
        attachment: ArrayLike | None = None,
        limit: ArrayLike | None = None,
    ) -> None:
        if limit is not None and not is_traced(limit) and np.all(np.isposinf(np.asarray(limit))):
            limit = None
        if attachment is not None:
            require_amount(self, attachment=attachment)
        if limit is not None:
            require_positive(self, limit=limit)
        self.ground_up = ground_up
        self.attachment = None if attachment is None else as_float(attachment)
        self.limit = None if limit is None else as_float(limit)

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.ground_up._rows

    @property
    def _start(self) -> Array | float:
        return 0.0 if self.attachment is None else self.attachment

    @program
    def survival(self, x: ArrayLike) -> Array:
        x = as_float(x)
        survival = self.ground_up.survival(x + self._start)
        if self.attachment is not None:
            survival = jnp.where(x < 0, 1.0, survival)
        if self.limit is not None:
            survival = jnp.where(x >= self.limit, 0.0, survival)
        return survival

    def _inverse_survival(self, level: Array) -> Array:
        return layer_part(self.ground_up._inverse_survival(level), self.attachment, self.limit)

    def _draw(self, seed: Array, positions: Array) -> Array:
        return layer_part(self.ground_up._draw(seed, positions), self.attachment, self.limit)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        """A layer of a layer is one layer of X: attachments add, and the tighter limit holds."""
        if self.limit is not None:
            used = 0.0 if attachment is None else attachment
            room = jnp.maximum(self.limit - used, 0.0)
            limit = room if limit is None else jnp.minimum(limit, room)
        attachment = self.attachment if attachment is None else self._start + attachment
        return self.ground_up._expect(function, attachment, limit)

    def _moment(self, order: int) -> Array:
        if self.limit is None and hasattr(self.ground_up, "_excess_moment"):
            return self.ground_up._excess_moment(as_float(self._start), order)
        finite = self.limit is not None or jnp.isfinite(self.ground_up._moment(order))
        return jnp.where(finite, super()._moment(order), jnp.inf)

    def _mgf_excess(self, r: Array) -> Array:
        if self.limit is not None:
            return super()._mgf_excess(r)
        exists = jnp.isfinite(self.ground_up._mgf_excess(r))
        r = jnp.where(exists, r, 0.0)
        reach = self.ground_up._reach(self._start, jnp.maximum(r, 0))
        return jnp.where(exists, self._expect(lambda x: jnp.expm1(r * x), None, reach), jnp.inf)

    def _areas(self, points: Array) -> Array:
        return self.ground_up._areas(self._start + layer_part(points, None, self.limit))

    @property
    def _scale(self) -> Array:
        return layer_part(self.ground_up._scale, None, self.limit)

    def _table_points(self, growth: Array | float = 0.0) -> Array:
        points = super()._table_points(growth)
        return points if self.limit is None else points * jnp.minimum(self.limit / points[-1], 1.0)

    def _negative_part(self) -> Severity | None:
        return self.ground_up._negative_part() if self.attachment is None else None

    def _ceiling(self) -> Array | None:
        return self.limit

    def _atoms(self) -> Array | None:
        atoms = self.ground_up._atoms()
        return None if atoms is None else layer_part(atoms, self.attachment, self.limit)

    def _point_masses(self) -> tuple[Array, Array]:
        """Those of X, and what its continuous part has below the attachment and above the limit."""
        amounts, weights = self.ground_up._point_masses() or (jnp.zeros(0), jnp.zeros(0))
        places, masses = [layer_part(amounts, self.attachment, self.limit)], [weights]

        def continuous_above(x: Array | float) -> Array:
            return self.ground_up.survival(x) - weights @ (amounts > x)

        if self.ground_up._atoms() is None:
            places.append(jnp.zeros(1))
            masses.append(1 - jnp.sum(weights) - continuous_above(self._start)[None])
            if self.limit is not None:
                places.append(self.limit[None])
                masses.append(continuous_above(self._start + self.limit)[None])
        return jnp.concatenate(places), jnp.concatenate(masses)

    @property
    def _has_mgf(self) -> bool:
        return self.limit is not None or self.ground_up._has_mgf


class Between(Severity):
    """A `ground_up` claim X, given that low < X ≤ high. A `high` of None leaves that side open.

    Its survival function is (S(x) - S(high))/(S(low) - S(high)) between those two.
    """

    ground_up: Severity
    low: Array
    high: Array | None

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.ground_up._rows

    @property
    def _too_high(self) -> Array | float:
        return 0.0 if self.high is None else self.ground_up.survival(self.high)

    @property
    def _mass(self) -> Array:
        return self.ground_up.survival(self.low) - self._too_high

    def _clipped(self, x: Array) -> Array:
        return layer_part(jnp.where(x < self.low, self.low, x), None, self.high)

    @program
    def survival(self, x: ArrayLike) -> Array:
        return (self.ground_up.survival(self._clipped(as_float(x))) - self._too_high) / self._mass

    def _log_survival(self, x: Array) -> Array:
        if self.high is not None:
            return super()._log_survival(x)
        return self.ground_up._log_survival(self._clipped(x)) - jnp.log(self._mass)

    def _inverse_survival(self, level: Array) -> Array:
        return self._clipped(self.ground_up._inverse_survival(self._too_high + level * self._mass))

    def _areas(self, points: Array) -> Array:
        inside = self._clipped(points)
        areas = self.ground_up._areas(inside)
        if self.high is not None:
            areas -= self._too_high * jnp.diff(inside)
        endless = jnp.isinf(areas)
        below = jnp.diff(jnp.where(points < self.low, points, self.low))
        return jnp.where(endless, jnp.inf, below + jnp.where(endless, 0.0, areas) / self._mass)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        """Every claim pays the `gap` up to `low`, and then a layer of X from there."""
        attachment = jnp.zeros(()) if attachment is None else attachment
        start = jnp.where(attachment < self.low, self.low, attachment)
        gap = layer_part(start - attachment, None, limit)
        width = None if limit is None else limit - gap
        if self.high is not None:
            width = layer_part(self.high, start, width)

        def beyond_gap(paid: Array) -> Array:
            return function(gap + paid) - function(gap)

        expected = self.ground_up._expect(beyond_gap, start, width)
        if self.high is not None and width is not None:
            expected -= self._too_high * beyond_gap(width)
        return function(gap) + expected / self._mass

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        if self.high is not None:
            return self._expect(lambda x: x**order, attachment, None)
        start = jnp.where(attachment < self.low, self.low, attachment)
        moments = [self.ground_up.layer(start)._moment(k) for k in range(1, order + 1)]
        given = [jnp.where(jnp.isinf(each), 0.0, each) / self._mass for each in moments]
        return jnp.where(jnp.isinf(moments[-1]), jnp.inf, shifted_moment(start - attachment, given))

    def _moment(self, order: int) -> Array:
        return self._excess_moment(jnp.zeros(()), order)

    def _mgf_excess(self, r: Array) -> Array:
        if self.high is not None:
            return super()._mgf_excess(r)
        of_excess = self.ground_up.layer(self.low)._mgf_excess(r)
        finite = jnp.where(jnp.isinf(of_excess), 0.0, of_excess) / self._mass
        value = jnp.expm1(r * self.low) + jnp.exp(r * self.low) * finite
        return jnp.where(jnp.isinf(of_excess), jnp.inf, value)

    @property
    def _scale(self) -> Array:
        return layer_part(self.low + self.ground_up._scale, None, self.high)

    def _ceiling(self) -> Array | None:
        return self.ground_up._ceiling()

    def _atoms(self) -> Array | None:
        return self.ground_up._atoms()

    def _point_masses(self) -> tuple[Array, Array] | None:
        masses = self.ground_up._point_masses()
        if masses is None:
            return None
        amounts, weights = masses
        is_kept = (amounts > self.low) & (amounts == self._clipped(amounts))
        return jnp.maximum(amounts, 0.0), is_kept * weights / self._mass

    @property
    def _has_mgf(self) -> bool:
        return self.high is not None or self.ground_up._has_mgf
