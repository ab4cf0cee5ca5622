"""The covariance of a point estimate, and the delta method."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxact.inference.chart import Chart
from jaxact.inference.solve import LIKELIHOOD, Method, solve
from jaxact.models.base import Model, no_sampling_error, reported
from jaxact.numerics.linalg import apply_to_rows, one_at_a_time

STATE_DRAWS = 1000  # of a filtered state's error, with a fixed seed
_STATE_BATCH = 50
_PROBES = 16  # pairs of opposite points at which a flat function is tried
_PROBE_REACH = 1.5  # times the estimate's own spread, so that a few probes pass a 90% interval
_ROUNDING = 1e-9


def in_floats(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function with its events and counts as numbers that have a spread."""
    return lambda model: jax.tree.map(lambda leaf: jnp.asarray(leaf, float), function(model))


def covariance_root(method: Method, data: Any, model: Model) -> tuple[Chart, Array]:
    """A chart around the estimate, and R with R Rᵀ the covariance of its coordinates.

    For the likelihood that is the inverse of the observed information. For another criterion it is
    the variance of the data, carried through the derivative of the fit. A parameter on a bound has
    none.
    """
    if method.criterion == LIKELIHOOD:
        information_data = method.estimation.information_data(model, data)
        chart = method.chart(model, information_data, closed_form=True)
        return chart, method.curvature(chart).root
    chart = Chart(model, data, fixed=dict(method.fixed))

    def refit(response: Array) -> Array:
        changed = eqx.tree_at(model.response, data, response)
        return chart.coordinates(solve(method, changed, model).model)

    _, pull_back = jax.vjp(refit, model.response(data))
    deviation = jnp.sqrt(method.estimation.variance(model, data))

    def effects_on(coordinate: Array) -> Array:
        """How far a standard deviation of each observation moves the coordinate."""
        (slopes,) = pull_back(coordinate)
        return (slopes * deviation).ravel()

    effects = apply_to_rows(effects_on, jnp.eye(len(chart.origin)))
    triangular_factor = one_at_a_time(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
    return chart, triangular_factor(effects.T).T


def delta_method(
    function: Callable[[Any], Any],
    method: Method,
    data: Any,
    model: Model,
    ok: Array,
    hidden: bool = False,
) -> tuple[Any, Any]:
    """A function's value at the estimate and its standard error; NaN for both unless `ok`.

    The variance is |Rᵀ∇f|², for the R of `covariance_root`. With `hidden`, the mean square of the
    linear effect of simulated errors in the filtered state is added.
    """
    chart, root = covariance_root(method, data, model)
    fields = method.estimation.hidden if hidden else ()
    with_state = method.estimation.hidden_state(model, data) if hidden else lambda moved, _: moved

    def evaluate(x: Array, errors: dict[str, Array]) -> Any:
        moved = with_state(reported(chart.model(x)), None)
        moved = moved.replace(**{name: getattr(moved, name) + errors[name] for name in fields})
        return in_floats(function)(moved)

    no_errors = {name: jnp.zeros_like(getattr(model, name)) for name in fields}
    value, linear = jax.linearize(evaluate, chart.origin, no_errors)
    changes = apply_to_rows(lambda move: linear(move, no_errors), root.T)
    variance = jax.tree.map(lambda change: jnp.sum(change**2, 0), changes)

    def squared_effect(key: Array) -> Any:
        drawn = with_state(model, key)
        errors = {name: getattr(drawn, name) - getattr(model, name) for name in fields}
        return jax.tree.map(jnp.square, linear(jnp.zeros_like(chart.origin), errors))

    if hidden:
        keys = jax.random.split(jax.random.key(0), STATE_DRAWS)
        squares = jax.lax.map(squared_effect, keys, batch_size=_STATE_BATCH)
        variance = jax.tree.map(lambda part, more: part + jnp.mean(more, 0), variance, squares)

    def standard_error(value: Array, variance: Array) -> Array:
        is_unknown = jnp.isnan(value) | bool(no_sampling_error(data))
        return jnp.where(is_unknown, jnp.nan, jnp.sqrt(variance))

    error = jax.tree.map(standard_error, value, variance)
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), (value, error))


def varies_nearby(
    function: Callable[[Any], Any], method: Method, data: Any, model: Model, ok: Array
) -> Any:
    """For each entry of a function, whether it has another value at some likely parameters."""
    chart, root = covariance_root(method, data, model)
    normals = jax.random.normal(jax.random.key(0), (_PROBES, root.shape[1]))
    moves = _PROBE_REACH * jnp.concatenate([0 * normals[:1], normals, -normals]) @ root.T

    def evaluate(move: Array) -> Any:
        point = jnp.clip(chart.origin + move, chart.lower, chart.upper)
        return in_floats(function)(reported(chart.model(point)))

    def varies(values: Array) -> Array:
        change = jnp.nanmax(jnp.abs(values - values[:1]), 0)
        return ok & (change > _ROUNDING * (jnp.abs(values[0]) + _ROUNDING))

    return jax.tree.map(varies, jax.lax.map(evaluate, moves))
