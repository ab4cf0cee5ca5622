"""Claim sizes that take finitely many values, and such a table of any other claim."""

from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.models.losses.severity import Function, Severity, layer_part
from jaxact.models.validation import require
from jaxact.numerics.tracing import is_traced, nan_outside, nan_unless, nan_with
from jaxact.programs import program

_ROUNDING = 1e-12  # a level this close to a jump of the survival function counts as reaching it
_JUST_BELOW_ZERO = -1e-300


def as_probabilities(owner: Any, weights: Any, count: int) -> Array:
    """Weights scaled to add up to 1; equal ones by default."""
    weights = jnp.ones(count) if weights is None else as_float(weights)
    if weights.shape != (count,) or not count:
        raise InputError(f"{type(owner).__name__} needs one weight for each of one or more parts")

    def usable(values: np.ndarray) -> np.ndarray:
        return (values >= 0) & (0 < values.sum() < np.inf)

    require(owner, "weights", weights, usable, "zero or more, and not all zero")
    weights = nan_outside(weights)
    return weights / jnp.sum(weights)


def _from_the_top(values: Array) -> Array:
    """Sums from each entry to the end, and a last zero."""
    return jnp.append(jnp.cumsum(values[::-1])[::-1], 0.0)


class Empirical(Severity):
    """One of the `amounts`, with probabilities in proportion to the `weights`.

    P(X > x) is the share of the weights whose amounts exceed x. Amounts may be negative. Inside
    `jit` or `grad`, where their signs cannot be seen, they are assumed to be of either sign unless
    `signed=False`.
    """

    amounts: Array
    weights: Array
    _signed: tuple[()] | None  # in the pytree's structure, so that it is known at compile time

    _is_table: ClassVar[bool] = True
    _lists: ClassVar[tuple[str, ...]] = ("amounts", "weights")
    _python_only: ClassVar[tuple[str, ...]] = ("signed",)

    def __init__(self, amounts: Any, weights: Any = None, *, signed: bool | None = None) -> None:
        if signed is None:
            signed = is_traced(amounts) or bool(np.any(np.asarray(amounts, float) < 0))
        require(self, "amounts", amounts, np.isfinite, "finite")
        amounts = as_float(amounts).reshape(-1)
        order = jnp.argsort(amounts)
        self.amounts = amounts[order]
        self.weights = as_probabilities(self, weights, len(amounts))[order]
        self._signed = () if signed else None

    @program
    def survival(self, x: ArrayLike) -> Array:
        x = as_float(x)
        first_above = jnp.searchsorted(self.amounts, x, side="right")
        return nan_with(self, nan_unless(~jnp.isnan(x), _from_the_top(self.weights)[first_above]))

    def _inverse_survival(self, level: Array) -> Array:
        survival = _from_the_top(self.weights)[1:]
        index = jnp.searchsorted(-survival, -level * (1 + _ROUNDING))
        return self.amounts[jnp.minimum(index, len(self.amounts) - 1)]

    def _above(self, threshold: Array) -> Severity:
        weights = jnp.where(self.amounts > threshold, self.weights, 0.0)
        least = jnp.min(jnp.where(self.amounts > threshold, self.amounts, jnp.inf))
        return Empirical(jnp.maximum(self.amounts, least), weights, signed=False)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        values = function(layer_part(self.amounts, attachment, limit))
        return self.weights @ jnp.where(self.weights > 0, values, 0.0)

    def _areas(self, points: Array) -> Array:
        """Differences of E max(X - x, 0) = E[X; X > x] - x P(X > x)."""
        past_every_claim = jnp.maximum(2 * self.amounts[-1], 0.0)
        points = jnp.minimum(points, past_every_claim)
        first_above = jnp.searchsorted(self.amounts, points, side="right")
        partial_mean = _from_the_top(self.weights * self.amounts)[first_above]
        survival = _from_the_top(self.weights)[first_above]
        return -jnp.diff(partial_mean - points * survival)

    @property
    def _scale(self) -> Array:
        size = self.weights @ jnp.abs(self.amounts)
        return jnp.where(size > 0, size, 1.0)

    def _negative_part(self) -> Severity | None:
        if self._signed is None:
            return None
        return Empirical(jnp.maximum(-self.amounts, 0.0), self.weights, signed=False)

    def _atoms(self) -> Array:
        return self.amounts

    def _point_masses(self) -> tuple[Array, Array]:
        return self.amounts, self.weights

    @property
    def _has_mgf(self) -> bool:
        return True

    def _tilted(self, r: Array) -> Severity:
        weights = jax.nn.softmax(jnp.log(self.weights) + r * self.amounts)
        return Empirical(self.amounts, weights, signed=self._signed is not None)


class Fixed(Empirical):
    """A claim that is always of one `amount`, which may be negative."""

    def __init__(self, amount: ArrayLike, *, signed: bool | None = None) -> None:
        if np.ndim(amount):
            raise InputError("Fixed takes one amount; Empirical takes several")
        super().__init__(amount, signed=signed)

    def _only_amount(self) -> Array:
        return self.amounts[0]

    def _ceiling(self) -> Array:
        return jnp.abs(self.amounts[0])


def tabulated(severity: Severity, growth: Array | float = 0.0) -> Empirical:
    """A fine discrete distribution with the same mean, for what has no closed form.

    Between two points, its survival function is the average of the claim's own.
    """
    if severity._is_table:
        return cast(Empirical, severity)
    points = severity._table_points(growth)
    not_negative = severity.survival(_JUST_BELOW_ZERO)[None]

    mean_survival = severity._areas(points) / jnp.diff(points)
    heights = jnp.concatenate([not_negative, mean_survival, jnp.zeros(1)])
    weights = jnp.maximum(-jnp.diff(heights), 0.0)
    negative = severity._negative_part()
    if negative is not None:
        below = tabulated(negative)
        points = jnp.append(-below.amounts, points)
        weights = jnp.append(jnp.where(below.amounts > 0, below.weights, 0.0), weights)
    return Empirical(points, weights, signed=negative is not None)


def tilted(severity: Severity, r: Array) -> Severity:
    """The distribution with density proportional to exp(rx) f(x)."""
    exact = severity._tilted(r)
    return tabulated(severity, r)._tilted(r) if exact is None else exact
