"""The normal approximation around a point fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxact.errors import require_count
from jaxact.inference.chart import Chart
from jaxact.inference.chunks import size_of
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.solve import LIKELIHOOD, Method, over_parts, solve
from jaxact.limits import require_draws
from jaxact.models.base import Model
from jaxact.numerics.linalg import apply_to_rows, one_at_a_time


def covariance_root(method: Method, data: Any, model: Model) -> tuple[Chart, Array]:
    """A chart around the estimate, and R with R Rᵀ the covariance of its coordinates.

    For the likelihood that is the inverse of the observed information. For another criterion it is the
    variance of the data, carried through the derivative of the fit. A parameter on a bound has none.
    """
    if method.criterion == LIKELIHOOD:
        chart = method.chart(model, model._information_data(data), closed_form=True)
        return chart, method.curvature(chart).root
    chart = Chart(model, data)

    def refit(response: Array) -> Array:
        return chart.coordinates(solve(method, eqx.tree_at(model.response, data, response), model).model)

    pull_back = jax.vjp(refit, model.response(data))[1]
    deviation = jnp.sqrt(model._variance(data))
    effects = apply_to_rows(lambda row: (pull_back(row)[0] * deviation).ravel(), jnp.eye(len(chart.origin)))
    return chart, one_at_a_time(lambda matrix: jnp.linalg.qr(matrix, mode="r"))(effects.T).T


def delta_method(function: Callable[[Any], Any], method: Method, data: Any, model: Model, ok: Array) -> tuple[Any, Any]:
    """A function's value at the estimate and its standard error; NaN for both unless `ok`."""
    chart, root = covariance_root(method, data, model)

    def evaluate(x: Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), function(chart.model(x)._reported()))

    value, linear = jax.linearize(evaluate, chart.origin)
    error = jax.tree.map(lambda change: jnp.sqrt(jnp.sum(change**2, 0)), apply_to_rows(linear, root.T))
    error = jax.tree.map(lambda v, e: jnp.where(jnp.isnan(v), jnp.nan, e), value, error)
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), (value, error))


@partial(jax.jit, static_argnums=(0, 1))
def _draw(method: Method, count: int, data: Any, model: Model, ok: Array, key: Array) -> Model:
    def one_fit(data: Any, model: Model, ok: Array, key: Array) -> Model:
        chart, root = covariance_root(method, data, model)
        moves = jax.random.normal(key, (count, root.shape[1])) @ jnp.where(ok, root, jnp.nan).T
        return jax.vmap(lambda move: chart.model(jnp.clip(chart.origin + move, chart.lower, chart.upper))._reported())(
            moves
        )

    keys = jax.random.split(key, len(ok)) if ok.ndim else key
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, ok.ndim, 0), over_parts(method.model, one_fit, data, model, ok, keys)
    )


def laplace(fit: Fit, *, key: Array, draws: int = 1000) -> Draws:
    """Draw from the normal approximation to the estimate's distribution.

    It is normal in unconstrained coordinates (the logarithm of a positive parameter, say), so every draw
    meets the constraints. For a standard error alone, `propagate` on the fit needs no draws.
    """
    require_count("draws", draws, 2)
    fit._require_single("laplace")
    require_draws(draws, size_of(fit.model))
    return Draws(_draw(fit._method, draws, fit.data, fit.model, fit.ok, key), fit.model, fit.data, "laplace")
