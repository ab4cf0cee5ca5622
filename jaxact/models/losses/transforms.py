"""Claim sizes that are discrete, or made from others."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.models.losses.severity import Function, Severity, require, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.tracing import is_traced


def _cut(amounts: Array, attachment: Array | None, limit: Array | None) -> Array:
    amounts = amounts if attachment is None else jnp.maximum(amounts - attachment, 0.0)
    return amounts if limit is None else jnp.minimum(amounts, limit)


def _shares(owner: Any, weights: Any, count: int) -> Array:
    weights = jnp.ones(count) if weights is None else as_float(weights)
    if weights.shape != (count,) or not count:
        raise InputError(f"{type(owner).__name__} needs one weight for each of one or more parts")
    require(owner, "weights", weights, lambda w: (w >= 0) & (0 < w.sum() < np.inf), "zero or more, and not all zero")
    return weights / jnp.sum(weights)


def _from_the_top(values: Array) -> Array:
    """Sums from each entry to the end, and a last zero."""
    return jnp.append(jnp.cumsum(values[::-1])[::-1], 0.0)


class Empirical(Severity):
    """One of the `amounts`, with probabilities in proportion to the `weights`. Amounts may be negative.

    Inside `jit` or `grad`, where their signs cannot be seen, they are assumed to be of either sign unless
    `signed=False`.
    """

    amounts: Array
    weights: Array
    _signed: tuple[()] | None  # in the pytree's structure, so that it is known at compile time

    def __init__(self, amounts: Any, weights: Any = None, *, signed: bool | None = None) -> None:
        if signed is None:
            signed = is_traced(amounts) or bool(np.any(np.asarray(amounts, float) < 0))
        require(self, "amounts", amounts, np.isfinite, "finite")
        amounts = as_float(amounts).reshape(-1)
        order = jnp.argsort(amounts)
        self.amounts, self.weights = amounts[order], _shares(self, weights, len(amounts))[order]
        self._signed = () if signed else None

    @jax.jit
    def survival(self, x: ArrayLike) -> Array:
        return _from_the_top(self.weights)[jnp.searchsorted(self.amounts, as_float(x), side="right")]

    def _inverse_survival(self, level: Array) -> Array:
        index = jnp.searchsorted(-_from_the_top(self.weights)[1:], -level * (1 + 1e-12))
        return self.amounts[jnp.minimum(index, len(self.amounts) - 1)]

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        return self.weights @ jnp.where(self.weights > 0, function(_cut(self.amounts, attachment, limit)), 0.0)

    def _areas(self, points: Array) -> Array:
        points = jnp.minimum(points, jnp.maximum(2 * self.amounts[-1], 0.0))
        index = jnp.searchsorted(self.amounts, points, side="right")
        return -jnp.diff(
            _from_the_top(self.weights * self.amounts)[index] - points * _from_the_top(self.weights)[index]
        )

    @property
    def _scale(self) -> Array:
        size = self.weights @ jnp.abs(self.amounts)
        return jnp.where(size > 0, size, 1.0)

    def _negative_part(self) -> Severity | None:
        return None if self._signed is None else Empirical(jnp.maximum(-self.amounts, 0.0), self.weights, signed=False)

    def _atoms(self) -> Array:
        return self.amounts

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tabulated(self, growth: Array | float = 0.0) -> Severity:
        return self

    def _tilted(self, r: Array) -> Severity:
        weights = jax.nn.softmax(jnp.log(self.weights) + r * self.amounts)
        return Empirical(self.amounts, weights, signed=self._signed is not None)


class Fixed(Empirical):
    """A claim that is always of one `amount`, which may be negative."""

    def __init__(self, amount: ArrayLike, *, signed: bool | None = None) -> None:
        if np.ndim(amount):
            raise InputError("Fixed takes one amount; Empirical takes several")
        super().__init__(amount, signed=signed)

    def _ceiling(self) -> Array:
        return jnp.abs(self.amounts[0])


class Layer(Severity):
    """min(max(X - attachment, 0), limit) of a `ground_up` claim X. None leaves that side open.

    >>> from jaxact import Exponential
    >>> round(float(Exponential(1.0).layer(1.0, 2.0).mean), 6)
    0.318092
    """

    ground_up: Severity
    attachment: Array | None
    limit: Array | None

    def __init__(
        self, ground_up: Severity, attachment: ArrayLike | None = None, limit: ArrayLike | None = None
    ) -> None:
        limit = None if not is_traced(limit) and limit is not None and np.all(np.isposinf(np.asarray(limit))) else limit
        if attachment is not None:
            require(self, "attachment", attachment, lambda x: (x >= 0) & np.isfinite(x), "zero or more")
        if limit is not None:
            require_positive(self, limit=limit)
        self.ground_up = ground_up
        self.attachment, self.limit = (None if value is None else as_float(value) for value in (attachment, limit))

    @property
    def _start(self) -> Array | float:
        return 0.0 if self.attachment is None else self.attachment

    @jax.jit
    def survival(self, x: ArrayLike) -> Array:
        x = as_float(x)
        inside = self.ground_up.survival(x + self._start)
        inside = inside if self.attachment is None else jnp.where(x < 0, 1.0, inside)
        return inside if self.limit is None else jnp.where(x >= self.limit, 0.0, inside)

    def _inverse_survival(self, level: Array) -> Array:
        return _cut(self.ground_up._inverse_survival(level), self.attachment, self.limit)

    def _draw(self, seed: Array, positions: Array) -> Array:
        return _cut(self.ground_up._draw(seed, positions), self.attachment, self.limit)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        room = (
            None if self.limit is None else jnp.maximum(self.limit - (0.0 if attachment is None else attachment), 0.0)
        )
        limit = room if limit is None else limit if room is None else jnp.minimum(limit, room)
        return self.ground_up._expect(
            function, self.attachment if attachment is None else self._start + attachment, limit
        )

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
        return self.ground_up._areas(self._start + _cut(points, None, self.limit))

    @property
    def _scale(self) -> Array:
        return _cut(self.ground_up._scale, None, self.limit)

    def _table_points(self, growth: Array | float = 0.0) -> Array:
        points = super()._table_points(growth)
        return points if self.limit is None else points * jnp.minimum(self.limit / points[-1], 1.0)

    def _negative_part(self) -> Severity | None:
        return self.ground_up._negative_part() if self.attachment is None else None

    def _ceiling(self) -> Array | None:
        return self.limit

    def _atoms(self) -> Array | None:
        atoms = self.ground_up._atoms()
        return None if atoms is None else _cut(atoms, self.attachment, self.limit)

    @property
    def _has_mgf(self) -> bool:
        return self.limit is not None or self.ground_up._has_mgf


class Mixture(Severity):
    """A claim from one of the `components`, chosen with probabilities in proportion to the `weights`."""

    components: tuple[Severity, ...]
    weights: Array

    def __init__(self, components: Sequence[Severity], weights: Any = None) -> None:
        self.components, self.weights = tuple(components), _shares(self, weights, len(components))

    def _average(self, values: list[Array]) -> Array:
        """Infinite values stay out of the product, whose gradient they would spoil."""
        stacked = jnp.stack(values, -1)
        endless = jnp.isinf(stacked)
        return jnp.where(endless @ self.weights > 0, jnp.inf, jnp.where(endless, 0.0, stacked) @ self.weights)

    @jax.jit
    def survival(self, x: ArrayLike) -> Array:
        return self._average([part.survival(x) for part in self.components])

    def _moment(self, order: int) -> Array:
        return self._average([part._moment(order) for part in self.components])

    def _excess_moment(self, attachment: Array, order: int) -> Array:
        return self._average([part.layer(attachment)._moment(order) for part in self.components])

    def _mgf_excess(self, r: Array) -> Array:
        return self._average([part._mgf_excess(r) for part in self.components])

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        return self._average([part._expect(function, attachment, limit) for part in self.components])

    def _areas(self, points: Array) -> Array:
        return self._average([part._areas(points) for part in self.components])

    @property
    def _scale(self) -> Array:
        return self._average([part._scale for part in self.components])

    def _inverse_survival(self, level: Array) -> Array:
        negative = self._negative_part()
        if negative is None:
            return super()._inverse_survival(level)
        return jnp.where(
            level < self.survival(0.0),
            super()._inverse_survival(level),
            -negative._inverse_survival((1 - level) * (1 - 1e-9)),
        )

    def _draw(self, seed: Array, positions: Array) -> Array:
        pick = jnp.searchsorted(
            jnp.cumsum(self.weights)[:-1], samplers.uniform_at(seed, positions), method="compare_all"
        )
        draws = [part._draw(samplers.substream(seed, number), positions) for number, part in enumerate(self.components)]
        return jnp.choose(pick, draws, mode="clip")

    def _negative_part(self) -> Severity | None:
        parts = [part._negative_part() for part in self.components]
        if all(part is None for part in parts):
            return None
        return Mixture([Fixed(0.0, signed=False) if part is None else part for part in parts], self.weights)

    def _ceiling(self) -> Array | None:
        return next((ceiling for part in self.components if (ceiling := part._ceiling()) is not None), None)

    def _atoms(self) -> Array | None:
        atoms = [values for part in self.components if (values := part._atoms()) is not None]
        return jnp.concatenate(atoms) if len(atoms) == len(self.components) else None

    @property
    def _has_mgf(self) -> bool:
        return all(part._has_mgf for part in self.components)

    def _tilted(self, r: Array) -> Severity:
        weights = self.weights * jnp.stack([1 + part._mgf_excess(r) for part in self.components])
        return Mixture([part._tilted(r) for part in self.components], weights)
