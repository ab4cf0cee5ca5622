"""A user's bounds, which apply to the reported parameters. Each is honoured or refused."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitWarning, InputError, require_choice, warn
from jaxact.models.base import Model, constraints_of, parts_of
from jaxact.numerics.tracing import is_traced

Bounds = Mapping[str, tuple[float | None, float | None]]
SortedBounds = tuple[tuple[str, float | None, float | None], ...]

_START_MARGIN = 0.01  # how far inside its bounds a start value lies, relative to its size
_SIZE_OF_ZERO = 1e-6
_ROUNDING = 1e-12
_ON_BOUND = 1e-9  # the relative distance within which an estimate is on its bound


def normal_bounds(bounds: Bounds | None) -> SortedBounds:
    """As a tuple that can be hashed, with None for an open end."""

    def end(value: float | None) -> float | None:
        return None if value is None or np.isinf(value) else float(value)

    limits = []
    for name, pair in sorted((bounds or {}).items()):
        if np.shape(np.array(pair, object)) != (2,) or any(
            np.ndim(np.array(side)) for side in pair
        ):
            raise InputError(f"the bounds of {name} must be a pair of numbers or None, not {pair}")
        ends = (end(pair[0]), end(pair[1]))
        if any(value is not None and np.isnan(value) for value in ends):
            raise InputError(f"a bound of {name} is NaN; None stands for no bound")
        if pair[0] == np.inf or pair[1] == -np.inf:
            raise InputError(f"no value of {name} lies within its bounds {pair}")
        if ends != (None, None):
            limits.append((name, *ends))
    return tuple(limits)


def derived(model: Any) -> set[str]:
    """The parameters of a model's class that no engine moves directly."""
    parts = parts_of(model)
    return {*parts.coordinates.changed(model), *parts.estimation.closed_form}


def require_boundable(model: type[Model], name: str, searched: tuple[str, ...] | None) -> None:
    """Refuse a bound on what is no parameter, or on one that the criterion does not search for."""
    parameters = searched or constraints_of(model)
    if name in parameters:
        return
    fields = {field.name: field for field in dataclasses.fields(model)}
    if name in fields and name not in constraints_of(model):
        raise InputError(
            f"{name} takes no bound: {model.__name__} sets it from the data or from the other "
            "estimates, and no engine searches for it"
        )
    in_every_fit = [each for each in parameters if fields[each].default is not None]
    require_choice("parameter to bound", name, in_every_fit)


def require_present(model: Model, names: Any, what: str) -> None:
    """Refuse a bound or a prior for a parameter that the model's options leave out."""
    for name in names:
        if name not in model.parameters:
            raise InputError(
                f"there is {what} for {name}, which is not in this {type(model).__name__} fit; "
                f"its parameters are {', '.join(model.parameters)}"
            )


def inside_bounds(model: Model, bounds: Bounds) -> Model:
    """A start value, moved strictly inside the bounds."""
    for name, (lower, upper) in bounds.items():
        value = getattr(model, name)
        low = -np.inf if lower is None else lower
        high = np.inf if upper is None else upper
        size = jnp.where(value == 0, _SIZE_OF_ZERO, jnp.abs(value))
        margin = jnp.minimum(_START_MARGIN * size, (high - low) / 4)
        model = model.replace(**{name: jnp.clip(value, low + margin, high - margin)})
    return model


def _outside(value: Any, lower: Any, upper: Any) -> Any:
    too_low = False if lower is None else value < lower - _ROUNDING * abs(lower)
    too_high = False if upper is None else value > upper + _ROUNDING * abs(upper)
    return too_low | too_high


def breaks_bounds(model: Model, bounds: Bounds) -> Array:
    broken = [jnp.any(_outside(getattr(model, name), *ends)) for name, ends in bounds.items()]
    return jnp.any(jnp.array(broken, bool))


def refusal(model: Model, bounds: Bounds, what: str = "bound") -> str | None:
    """Why a concrete estimate, or any of a stack of draws, lies outside its bounds."""
    for name, ends in bounds.items():
        values = np.asarray(getattr(model, name))
        outside = _outside(values, *(None if end is None else np.asarray(end) for end in ends))
        if np.any(outside):
            return (
                f"{name} reaches {values[outside].flat[0]:.6g}, past its {what}. "
                f"{type(model).__name__} derives {name} by a normalisation or in closed form, so "
                f"no engine can hold it there. Remove that {what}, or use a smooth prior"
            )
    return None


def require_honoured(model: Model, bounds: Bounds, what: str = "bound") -> None:
    cause = refusal(model, bounds, what)
    if cause:
        raise InputError(cause)


def warn_if_held(model: Model, bounds: SortedBounds) -> None:
    """Before a normal approximation, which gives no variance to a parameter on its bound."""
    if is_traced(model):
        return
    for name, *ends in bounds:
        values = np.asarray(getattr(model, name))
        for end in ends:
            if end is not None and np.isclose(values, end, rtol=_ON_BOUND, atol=0).any():
                warn(
                    f"{name} is on its bound of {end:g}, and is taken as known, so the interval "
                    "may be too narrow. `bootstrap` and `sample` let it vary within the bound",
                    FitWarning,
                )
