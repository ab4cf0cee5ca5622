"""The normal approximation around a point fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import keeps_inputs
from jaxact.errors import FitWarning, require_count, warn
from jaxact.inference import padding
from jaxact.inference.bounds import require_honoured, warn_if_held
from jaxact.inference.chunks import size_of
from jaxact.inference.covariance import covariance_root
from jaxact.inference.draws import Draws, with_hidden_states
from jaxact.inference.first_call import may_pad
from jaxact.inference.fit import Fit
from jaxact.inference.solve import Method, over_parts
from jaxact.limits import require_draws
from jaxact.models.base import M, Model, reported, require_sampling_error
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.projection import into_box
from jaxact.numerics.tracing import is_traced
from jaxact.programs import Effort, program

_MOST_SKEW = 8.0  # of a lognormal whose logarithm has a standard deviation of 1.26
_FEW_DRAWS = 10_000  # for which the quickest compilation serves
_ENOUGH_DRAWS = 200  # to judge that by


@program(static_argnums=(0, 1))
def normal_draws(
    method: Method, count: int, data: Any, model: Model, ok: Array, key: Array
) -> Model:
    def one_fit(data: Any, model: Model, ok: Array, key: Array) -> Model:
        chart, root = covariance_root(method, data, model)
        moves = jax.random.normal(key, (count, root.shape[1])) @ jnp.where(ok, root, jnp.nan).T
        points = into_box(chart.origin[None] + moves, root @ root.T, chart.lower, chart.upper)
        return jax.vmap(lambda point: reported(chart.model(point)))(points)

    keys = jax.random.split(key, len(ok)) if ok.ndim else key
    by_part = over_parts(method.model, one_fit, data, model, ok, keys)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, ok.ndim, 0), by_part)


def _drawn(fit: Fit[M], count: int, key: Array) -> M:
    """Parameters that are numbers get the same draws from padded data, and one program."""
    method, data, model = fit._method, fit.data, fit.model
    if any(value.ndim for value in model.parameters.values()):
        return normal_draws(method, count, data, model, fit.ok, key)
    run = normal_draws.at(Effort.LEAST if count <= _FEW_DRAWS else Effort.SOME)
    if not may_pad(method, data, model, key):
        return run(method, count, data, model, fit.ok, key)
    models = run(method, count, *padding.pair_with_room(model, data), fit.ok, key)
    return padding.without_room(method.model, models, data, draws=True)


def _warn_if_lopsided(models: Model) -> None:
    """As the draws are of a positive parameter that the data cannot tell from zero."""
    for name, values in models.parameters.items():
        least, low, middle, high, most = np.quantile(values, [0, 0.05, 0.5, 0.95, 1], 0)
        is_on_bound = np.isclose(least, low, 1e-4, 0) | np.isclose(most, high, 1e-4, 0)
        below, above = middle - low, high - middle
        is_lopsided = np.maximum(above, below) > _MOST_SKEW * np.minimum(above, below)
        if np.any(is_lopsided & ~is_on_bound):
            warn(
                f"the data says so little of {name} that its normal approximation is poor, and the "
                "interval may be far off. Use the bootstrap or NUTS",
                FitWarning,
            )
            return


@takes_seed
@keeps_inputs
def laplace(fit: Fit[M], *, key: Array, draws: int = 1000) -> Draws[M]:
    """Draw from the normal approximation to the estimate's distribution.

    It is normal in unconstrained coordinates (the logarithm of a positive parameter, say), so every
    draw meets the constraints. A draw past a bound is moved to the likeliest point within them.
    For a standard error alone, `propagate` on the fit needs no draws.
    """
    found = parameter_draws(fit, key, draws)
    models = with_hidden_states(found.draws, fit.model, fit.data, key)
    return Draws(models, fit.model, fit.data, "laplace", _fitting=fit._fitting)


def parameter_draws(fit: Fit[M], key: Array, draws: int) -> Draws[M]:
    """`laplace`, with any filtered state left at its estimate."""
    require_count("draws", draws, 2)
    fit._require_single("laplace")
    require_sampling_error(fit.data, "an interval")
    require_draws(draws, size_of(fit.model))
    models = _drawn(fit, draws, key)
    if fit._method.checks:
        require_honoured(models, fit._method.checks)
    warn_if_held(fit.model, fit._method.bounds)
    # The variances of a filtered state are vague by nature, and no other parameter leans on them.
    if draws >= _ENOUGH_DRAWS and not is_traced(models) and not fit._method.estimation.hidden:
        _warn_if_lopsided(models)
    return Draws(models, fit.model, fit.data, "laplace", _fitting=fit._fitting)
