"""The batched bootstrap."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitError, FitWarning, require_count, warn
from jaxact.inference import chunks
from jaxact.inference.draws import Draws, can_simulate
from jaxact.inference.fit import Fit
from jaxact.inference.solve import Method, over_parts, solve
from jaxact.models.base import NOT_IDENTIFIED, Model


def _resampling_weights(key: Array, data: Any, model: Model) -> Array:
    """How often each observation is picked when as many are drawn with replacement."""
    shape = model._observed(data).shape
    picks = jax.random.randint(key, (int(np.prod(shape)),), 0, int(np.prod(shape)))
    return jnp.zeros(picks.shape).at[picks].add(1.0).reshape(shape)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _refit_chunk(
    method: Method, resample: bool, width: int, model: Model, data: Any, key: Array, indices: Array, count: Array
) -> tuple[Model, Array]:
    def replicate(index: Array) -> tuple[Model, Array]:
        own, start = jax.random.fold_in(key, index), model if method.from_start else None
        if resample:
            refit = solve(method, data, start, over_parts(method.model, partial(_resampling_weights, own), data, model))
        else:
            refit = solve(method, model.simulate(own, data), start)
        ok = refit.status_code < NOT_IDENTIFIED
        values = {
            name: jnp.where(ok.reshape(ok.shape + (1,) * (value.ndim - ok.ndim)), value, jnp.nan)
            for name, value in refit.model.parameters.items()
        }
        return refit.model.replace(**values), ok

    return chunks.map_members(replicate, indices, width, count)


def bootstrap(
    fit: Fit, *, key: Array, replicates: int = 1000, chunk_size: int | None = None, progress: bool = False
) -> Draws:
    """Refit the model, in the same way, to many data sets simulated from the fit.

    A model that has only a `log_likelihood` cannot simulate; its observations are resampled instead.
    Replicate i depends on the key and on i alone, not on `replicates` or `chunk_size`. Refits that fail
    are counted in `.failed` and left out, or set to NaN where only some years of a replicate fail.
    """
    require_count("replicates", replicates, 2)
    fit._require_single("bootstrap")
    method = fit._method
    width, chunk = chunks.plan(chunks.size_of(fit.data), chunk_size)
    run = partial(_refit_chunk, method, not can_simulate(method.model), width, fit.model, fit.data, key)
    draws, ok = chunks.map_chunks(run, np.arange(replicates), chunk, "Bootstrap" if progress else None, width=width)
    usable = np.asarray(fit.ok).reshape(1, -1)
    ok = np.asarray(ok).reshape(replicates, -1)
    failed, tried = int(np.sum(~ok & usable)), replicates * int(usable.sum())
    if failed > tried / 2:
        raise FitError(
            f"{failed} of {tried} bootstrap refits failed: the data is too sparse for this model. "
            "Leave out the thinnest part of it, or use NUTS"
        )
    if failed:
        warn(
            f"{failed} of {tried} bootstrap refits failed and are left out, so the intervals may be too narrow. "
            "Leave out the thinnest part of the data, or use NUTS",
            FitWarning,
        )
        draws = chunks.take(draws, ok.any(1))
    return Draws(draws, fit.model, fit.data, "bootstrap", failed=failed)
