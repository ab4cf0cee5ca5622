"""Parameters that a user fixes. They keep their value in every engine, and have no error."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from jaxact.errors import InputError, require_choice
from jaxact.inference.bounds import derived
from jaxact.models.base import Model, constraints_of
from jaxact.numerics.constraints import ClosedInterval

FixedValues = Mapping[str, Any]
SortedFixed = tuple[tuple[str, float | tuple[float, ...]], ...]


def normal_fixed(fixed: FixedValues | None) -> SortedFixed:
    """As a tuple that can be hashed."""
    pairs = []
    for name, given in sorted(dict(fixed or {}).items()):
        try:
            value = np.asarray(given, float)
        except (TypeError, ValueError):  # also for a traced value
            value = np.array(np.nan)
        if value.ndim > 1 or not np.isfinite(value).all():
            raise InputError(f"{name} can be fixed at a plain number or a list, not at {given!r}")
        pairs.append((name, tuple(value.tolist()) if value.ndim else float(value)))
    return tuple(pairs)


def require_fixable(model: type[Model], name: str, value: Any, searched: Any) -> None:
    """Refuse what no engine searches for, and a value outside a constraint that does not move."""
    rules = constraints_of(model)
    require_choice("parameter to fix", name, searched or rules)
    if name in derived(model):
        raise InputError(
            f"{name} cannot be fixed: {model.__name__} derives it by a normalisation or in closed "
            "form"
        )
    rule, values = rules[name], np.asarray(value)
    if not isinstance(rule, constraints.Constraint):
        return
    is_inside = np.all(rule.check(values))
    if type(rule) is not ClosedInterval and isinstance(rule, constraints.interval):
        is_inside &= not np.isin(values, [rule.lower_bound, rule.upper_bound]).any()
    if not is_inside:
        raise InputError(f"{name} cannot be fixed at {value}: it must lie inside {rule}")


def with_fixed(model: Model, fixed: FixedValues) -> Any:
    """A model in its reported form, with those values."""
    for name, value in fixed.items():
        shape = getattr(model, name).shape
        if np.shape(value) not in ((), shape):
            raise InputError(f"{name} has the shape {shape}, but is fixed at {value}")
        model = model.replace(**{name: jnp.broadcast_to(jnp.asarray(value), shape)})
    return model
