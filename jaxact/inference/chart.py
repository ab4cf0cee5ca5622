"""Coordinates: a model's parameters as one vector that an engine may move."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import (
    AffineTransform,
    IdentityTransform,
    Transform,
    biject_to,
)

from jaxact.errors import InputError
from jaxact.inference.fixed import FixedValues, with_fixed
from jaxact.limits import DENSE_PARAMETERS, require_within
from jaxact.models.base import Model, constraints_of, held, reported, working
from jaxact.numerics.constraints import ClosedInterval
from jaxact.numerics.tracing import is_traced

Limits = Mapping[str, tuple[Any, Any]]
_HalfClosed = constraints.greater_than_eq | constraints.less_than_eq


def limits_of(constraint: Any) -> tuple[Any, Any]:
    """The lower and upper bound of a constraint, None where it has none."""
    constraint = getattr(constraint, "base_constraint", constraint)
    return getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)


def _tighter(choose: Callable[[Any, Any], Any], first: Any, second: Any) -> Any:
    if first is None:
        return second
    return first if second is None else choose(first, second)


def intersect(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    (first_lower, first_upper), (second_lower, second_upper) = first, second
    lower = _tighter(jnp.maximum, first_lower, second_lower)
    upper = _tighter(jnp.minimum, first_upper, second_upper)
    return lower, upper


def _is_dependent(rule: Any) -> bool:
    """Whether a parameter's constraint is a function of the other parameters and the data."""
    return not isinstance(rule, constraints.Constraint)


def constraint_of(model: Model, data: Any, name: str) -> Any:
    """A parameter's constraint, at this model and data if it depends on them."""
    rule = constraints_of(model)[name]
    return rule(model, data) if _is_dependent(rule) else rule


def require_reachable(name: str, constraint: Any, bounds: tuple[Any, Any]) -> None:
    """Refuse bounds that leave no value of a constraint. An end that moves is a `wall` instead."""
    base = getattr(constraint, "base_constraint", constraint)
    is_closed = isinstance(base, ClosedInterval | _HalfClosed)
    is_past = np.greater if is_closed else np.greater_equal
    (lower, upper), (least, most) = bounds, limits_of(constraint)
    for low, high, side, end in ((least, upper, "below", least), (lower, most, "above", most)):
        if low is None or high is None or is_traced(end):
            continue
        if np.any(is_past(np.asarray(low), np.asarray(high))):
            limit = side if is_closed else f"at or {side}"
            raise InputError(
                f"no value of {name} lies within its bounds {bounds}: it cannot be {limit} {end}"
            )


class _Piece(NamedTuple):
    """One parameter's map from coordinates to values, and the box that holds the coordinates.

    A value outside the constraint `wall` is NaN, from which an optimiser steps back.
    """

    transform: Transform
    lower: Any = None
    upper: Any = None
    logarithmic: bool = False
    wall: Any = None


def _between(lower: Any, upper: Any) -> Any:
    if upper is None:
        return constraints.greater_than(lower)
    if lower is None:
        return constraints.less_than(upper)
    return constraints.interval(lower, upper)


def _open_piece(constraint: Any, limits: tuple[Any, Any] | None) -> _Piece:
    """A smooth map from the whole line to the inside of the constraint and the limits."""
    if limits is not None:
        constraint = _between(*intersect(limits_of(constraint), limits))
    bounded = any(side is not None for side in limits_of(constraint))
    return _Piece(biject_to(constraint), logarithmic=bounded)


def _closed_piece(constraint: Any, limits: tuple[Any, Any] | None, dependent: bool) -> _Piece:
    """Coordinates in which each closed bound and each limit is a side of the box."""
    own = limits_of(constraint)
    if isinstance(constraint, ClosedInterval):
        return _Piece(IdentityTransform(), *intersect(own, limits or (None, None)))
    half_closed = isinstance(constraint, _HalfClosed)
    if limits is None:
        return _distance_piece(*own) if half_closed else _open_piece(constraint, None)
    is_fixed = all(side is None or isinstance(side, int | float) for side in own)
    if dependent and not is_fixed:  # a box cannot move, so the constraint is a wall
        return _Piece(IdentityTransform(), *limits, wall=constraint)
    if half_closed:
        return _Piece(IdentityTransform(), *intersect(own, limits))
    return _boxed_open_piece(constraint, limits)


def _distance_piece(lower: Any, upper: Any) -> _Piece:
    """The coordinate is the distance from the one bound."""
    transform = AffineTransform(lower, 1.0) if upper is None else AffineTransform(upper, -1.0)
    return _Piece(transform, lower=0.0)


def _boxed_open_piece(constraint: Any, limits: tuple[Any, Any]) -> _Piece:
    """An open constraint's smooth map, with the limits carried over to its coordinates."""
    piece = _open_piece(constraint, None)

    def coordinate(limit: Any) -> Any:
        """A limit that the constraint already ensures maps to NaN, which stands for no limit."""
        return None if limit is None else piece.transform.inv(jnp.asarray(limit, float))

    low, high = map(coordinate, limits)
    lower, upper = limits_of(constraint)
    decreasing = lower is None and upper is not None
    if decreasing:
        low, high = high, low
    return piece._replace(lower=low, upper=high)


def _boxed_limits(model: Model, data: Any, limits: Limits) -> Limits:
    """The limits in the boxed working form, which may hold σ² where the user has bounded σ."""
    if not limits:
        return limits
    model = reported(model)

    def carried(name: str, end: Any) -> Any:
        if end is None:
            return None
        value = jnp.full_like(getattr(model, name), end)
        rule = constraints_of(model)[name]
        if not _is_dependent(rule):
            value = jnp.clip(value, *limits_of(rule))
        return getattr(working(model.replace(**{name: value}), data, boxed=True), name)

    moved = working(model, data, boxed=True)
    return {
        name: (lower, upper)
        if getattr(moved, name) is getattr(model, name)
        else (carried(name, lower), carried(name, upper))
        for name, (lower, upper) in limits.items()
    }


class Chart:
    """Coordinates around a model, for given data.

    Open constraints become smooth maps. Closed ones and `limits` become a box if `box` is set, as
    the optimisers want, and smooth maps otherwise, as the samplers want. Parameters in `fixed` have
    no coordinates, and those in `unconstrained` are their own.

    Attributes:
        origin: the coordinates of the model that the chart was built from.
        lower, upper: the box.
        held: the coordinates that must not move.
        logarithmic: the coordinates in which a step of a few units is a long way.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        *,
        box: bool = True,
        limits: Limits | None = None,
        searched: tuple[str, ...] | None = None,
        complete: Callable[[Any, Any], Any] | None = None,
        hold: tuple[str, ...] = (),
        fixed: FixedValues | None = None,
        unconstrained: tuple[str, ...] = (),
    ) -> None:
        self.data = data
        self._box = box
        self._limits = _boxed_limits(model, data, limits or {}) if box else limits or {}
        self._complete = complete
        self._template = self._moved(with_fixed(reported(model), fixed) if fixed else model)
        # The origin keeps its distance from a bound that moves with a fixed parameter.
        model = self._moved(model) if fixed else self._template

        declared = constraints_of(model) | dict.fromkeys(unconstrained, constraints.real)
        names = [name for name in searched or model.parameters if name not in (fixed or ())]
        if not names:
            raise InputError("every parameter is fixed, so there is nothing to fit")
        # Constraints that depend on other parameters come last.
        names.sort(key=lambda name: _is_dependent(declared[name]))
        self._rules = {name: declared[name] for name in names}
        pieces = {name: self._piece(name, model, data) for name in names}
        free = {name: piece.transform.inv(getattr(model, name)) for name, piece in pieces.items()}
        self._shapes = {name: value.shape for name, value in free.items()}
        self.origin = self._join(free, 0.0)
        require_within(len(self.origin), DENSE_PARAMETERS, "parameters", "use fewer, or less data")

        lower = {name: piece.lower for name, piece in pieces.items()}
        upper = {name: piece.upper for name, piece in pieces.items()}
        logarithmic = {name: piece.logarithmic for name, piece in pieces.items()}
        # fmax and fmin turn NaN into no limit.
        self.lower = jnp.fmax(self._join(lower, -np.inf), -np.inf)
        self.upper = jnp.fmin(self._join(upper, np.inf), np.inf)
        self.held = self._join(held(model, data) | dict.fromkeys(hold, True), False)
        self.logarithmic = self._join(logarithmic, False)

    def by_parameter(self, x: Any) -> dict[str, Any]:
        """Each parameter's part of a vector that is ordered as the coordinates are."""
        parts, position = {}, 0
        for name, shape in self._shapes.items():
            size = int(np.prod(shape))
            parts[name] = x[position : position + size].reshape(shape)
            position += size
        return parts

    def transform(self, name: str, x: Array) -> Transform:
        """The map from a parameter's coordinates to its values, where the others are at `x`."""
        return self._piece(name, self.model(x), self.data).transform

    def range(self, name: str, x: Array) -> tuple[Any, Any]:
        """The ends of the values of that map, None where it has none."""
        own = limits_of(constraint_of(self.model(x), self.data, name))
        return intersect(own, self._limits.get(name, (None, None)))

    def coordinates(self, model: Model) -> Array:
        """The inverse of `model`."""
        model = self._moved(model)
        free = {
            name: self._piece(name, model, self.data).transform.inv(getattr(model, name))
            for name in self._rules
        }
        return self._join(free, 0.0)

    def model(self, x: Array, data: Any = None) -> Any:
        """The model at `x`, in its working form."""
        return self.model_and_volume(x, data)[0]

    def model_and_volume(
        self, x: Array, data: Any = None, counted: Any = None
    ) -> tuple[Any, Array]:
        """The model at `x`, and the log-determinant of the map: of all, or of those `counted`."""
        data = self.data if data is None else data
        model = self._template
        volume = jnp.zeros(())
        for name, free in self.by_parameter(x).items():
            piece = self._piece(name, model, data)
            transform = piece.transform
            value = transform(free)
            if piece.wall is not None:
                value = jnp.where(piece.wall.check(value), value, jnp.nan)
            model = model.replace(**{name: value})
            if not self._box and (counted is None or name in counted):
                volume += jnp.sum(transform.log_abs_det_jacobian(free, value))
        if self._complete:
            model = self._complete(model, data)
        return model, volume

    def _moved(self, model: Model) -> Model:
        return working(model, self.data, boxed=self._box)

    def _piece(self, name: str, model: Model, data: Any) -> _Piece:
        rule, limits = self._rules[name], self._limits.get(name)
        dependent = _is_dependent(rule)
        constraint = rule(model, data) if dependent else rule
        if limits is not None and constraint.event_dim > 0:
            raise InputError(
                f"{name} is constrained as a whole, so it takes no bounds and no bounded prior"
            )
        if self._box:
            return _closed_piece(constraint, limits, dependent)
        return _open_piece(constraint, limits)

    def _join(self, values: Mapping[str, Any], default: Any) -> Array:
        """One vector from values by parameter, with `default` where there is none."""
        parts = []
        for name, shape in self._shapes.items():
            value = default if values.get(name) is None else values[name]
            parts.append(jnp.broadcast_to(value, shape).ravel())
        return jnp.concatenate(parts)
