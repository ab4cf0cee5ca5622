"""The bootstrap of a model that cannot simulate: its observations, drawn with replacement.

A draw is usually a weight for each term of the likelihood, which leaves a lag or a mean as it is.
But an estimate in closed form takes no weights, so it needs the rows themselves.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitWarning, InputError, warn
from jaxact.inference.draws import can_simulate
from jaxact.inference.solve import Method, over_parts
from jaxact.models.base import Model, completed, defines, observed, parts_of
from jaxact.programs import Effort, program


def _picks(key: Array, seen: Array) -> Array:
    """As many places as `seen` has, each of them one where it is true."""
    return jnp.argsort(~seen, stable=True)[jax.random.randint(key, seen.shape, 0, jnp.sum(seen))]


def drawn_weights(key: Array, weights: Array | None, data: Any, model: Model) -> Array:
    """How often each observation is picked when as many are drawn with replacement.

    Neither a gap nor padding, whose `weights` are zero, is an observation.
    """
    seen = observed(model, data)
    shape, size = seen.shape, seen.size
    seen = jnp.ravel(seen if weights is None else seen & (weights > 0))
    counted = 1.0 * (jnp.arange(size) < jnp.sum(seen))
    return jnp.zeros(size).at[_picks(key, seen)].add(counted).reshape(shape)


def drawn_rows(key: Array, data: Any, model: Model) -> Any:
    """The data with a drawn row in place of each observed one."""
    seen = observed(model, data)
    rows = jnp.where(seen, _picks(key, seen), jnp.arange(len(seen)))
    return jax.tree.map(lambda leaf: leaf[rows] if leaf.shape[:1] == seen.shape else leaf, data)


def _blanked(leaf: Array) -> Array:
    return jnp.full_like(leaf, jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0)


@program(static_argnums=0, effort=Effort.LEAST)
def _completions(method: Method, model: Model, data: Any) -> tuple[Model, Model]:
    """The estimate completed from its data, and from data that says nothing."""

    def both(data: Any, model: Model) -> tuple[Model, Model]:
        def complete(given: Any) -> Model:
            by_criterion = method.rule.complete
            return completed(by_criterion(model, given) if by_criterion else model, given)

        return complete(data), complete(jax.tree.map(_blanked, data))

    return over_parts(method.model, both, data, model)


def _in_closed_form(method: Method, model: Model, data: Any) -> list[str]:
    """The fields that come from the data, but not through the optimiser."""
    names = list(method.estimation.closed_form)
    if not (defines(method.estimation, "complete") or method.rule.complete):
        return names
    own, blank = map(vars, _completions(method, model, data))
    is_same = partial(np.array_equal, equal_nan=True)
    for name in own:
        if not all(map(is_same, jax.tree.leaves(own[name]), jax.tree.leaves(blank[name]))):
            names.append(name)
    return names


def _has_free_rows(model: Model, data: Any) -> bool:
    """Whether the data has one observation to a row, and the rows may come in any order."""
    layout = parts_of(model).layout
    if not layout.independent_rows or jax.eval_shape(layout.split, data) is not None:
        return False
    shape = jax.eval_shape(observed, model, data).shape
    return len(shape) == 1 and any(leaf.shape[:1] == shape for leaf in jax.tree.leaves(data))


def needs_rows(method: Method, model: Model, data: Any) -> bool:
    """Whether to draw rows in place of weights. It refuses or warns where neither would serve."""
    names = [] if can_simulate(method.model) else _in_closed_form(method, model, data)
    if not names:
        return False
    if _has_free_rows(model, data):
        return True
    name = method.model.__name__
    remedy = (
        "Give the model a `simulate`; or, if it has one observation to a row and no row's "
        "likelihood reads another, a Layout with independent_rows = True"
    )
    for field in names:
        if field in model.parameters:
            raise InputError(
                f"{name} estimates {field} in closed form, which resampling by weights would "
                f"leave with no error. {remedy}"
            )
    warn(
        f"{name} works out {names[0]} from the data as it was, and not as it is resampled, so its "
        f"draws understate its error. {remedy}",
        FitWarning,
    )
    return False
