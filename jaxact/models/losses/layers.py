"""The layer of a claim, and a claim that is known to lie between two amounts.

Throughout, S(x) = P(X > x) is the survival function of the claim X from the ground up.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.models.base import as_float
from jaxact.models.losses.severity import Function, Severity, layer_part, shifted_moment
from jaxact.models.validation import mark_outside, require_amount, require_positive
from jaxact.numerics.tracing import is_traced, nan_unless
from jaxact.programs import program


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
        mark_outside(self, "attachment", "limit")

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
            survival = nan_unless(~jnp.isnan(self.limit), jnp.where(x >= self.limit, 0.0, survival))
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
