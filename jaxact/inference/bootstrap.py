"""The batched bootstrap."""

from collections.abc import Callable
from functools import partial
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import keeps_inputs
from jaxact.errors import FitError, FitWarning, require_count, warn
from jaxact.inference import chunks, resampling
from jaxact.inference.batch import Fits
from jaxact.inference.bounds import refusal, require_honoured
from jaxact.inference.draws import Draws, can_simulate, with_hidden_states
from jaxact.inference.fit import Fit
from jaxact.inference.progress import label_if_wanted, progress_bar
from jaxact.inference.solve import Method, over_parts, solve
from jaxact.limits import require_draws
from jaxact.models.base import M, Model, require_sampling_error
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.numerics.keys import takes_seed
from jaxact.programs import program

_MOST_FAILED_SHARE = 0.5  # of the refits; with more, the bootstrap itself fails


def _nan_unless(ok: Array, model: Model) -> Model:
    """The model with NaN for the parameters of each of its fits that is not `ok`."""
    values = {}
    for name, value in model.parameters.items():
        mask = ok.reshape(ok.shape + (1,) * (value.ndim - ok.ndim))
        values[name] = jnp.where(mask, value, jnp.nan)
    return model.replace(**values)


@program(static_argnums=(0, 1, 2))
def _refit_chunk(
    width: int,
    method: Method,
    by_rows: bool,
    model: Model,
    data: Any,
    weights: Array | None,
    key: Array,
    indices: Array,
    count: Array,
) -> tuple[Model, Array]:
    start = model if method.from_start else None

    def replicate(index: Array) -> tuple[Model, Array]:
        own_key = jax.random.fold_in(key, index)
        if can_simulate(method.model):
            refit = solve(method, model.simulate(own_key, data), start, weights)
        elif by_rows:
            refit = solve(method, resampling.drawn_rows(own_key, data, model), start)
        else:
            resample = partial(resampling.drawn_weights, own_key, weights)
            refit = solve(method, data, start, over_parts(method.model, resample, data, model))
        ok = refit.status_code < NOT_IDENTIFIED
        return _nan_unless(ok, refit.model), ok

    return chunks.map_members(replicate, indices, width, count)


def _collected(fit: Fit, models: Any, ok: Any, key: Array) -> tuple[Draws, int]:
    """The draws without the replicates that failed, and the number of refits that were tried."""
    usable = np.asarray(fit.ok).reshape(1, -1)
    ok = np.asarray(ok).reshape(len(ok), -1)  # by replicate and part
    failed = int(np.sum(~ok & usable))
    tried = len(ok) * int(usable.sum())
    kept = chunks.take(models, ok.any(1)) if failed else jax.device_put(models)
    kept = with_hidden_states(kept, fit.model, fit.data, key) if ok.any() else kept
    draws = Draws(kept, fit.model, fit.data, "bootstrap", failed=failed, _fitting=fit._fitting)
    return draws, tried


def _member_draws(fits: Fit | Fits, row: int, key: Array, run: Callable[..., Any]) -> Draws | None:
    """None if the member's fit failed, or too many refits, or if one passed a checked bound."""
    member = fits[row]
    if not np.any(member.ok):
        return None
    if isinstance(fits, Fits):
        padded_refits = jax.device_get(run(*fits._padded(row), key))
        models, ok = fits._trimmed(row, padded_refits, draws=True)
    else:
        models, ok = jax.device_get(run(member.model, member.data, None, key))
    draws, tried = _collected(member, models, ok, key)
    has_failed = draws.failed > _MOST_FAILED_SHARE * tried
    return None if has_failed or refusal(draws.draws, member._method.checks) else draws


def _each_member(
    fits: Fit | Fits, key: Array, run: Callable[..., Any], progress: bool | None
) -> list[Draws | None]:
    results = []
    with progress_bar(label_if_wanted("Bootstrap", progress), len(fits.ok)) as advance:
        for row in range(len(fits.ok)):
            results.append(_member_draws(fits, row, jax.random.fold_in(key, row), run))
            advance(1)
    return results


@overload
@keeps_inputs
def bootstrap(
    fit: Fit[M],
    *,
    key: Array,
    replicates: int = ...,
    chunk_size: int | None = ...,
    memory_limit: float | None = ...,
    progress: bool | None = ...,
) -> Draws[M]: ...


@overload
@keeps_inputs
def bootstrap(
    fit: Fit[M] | Fits[M],
    *,
    key: Array,
    replicates: int = ...,
    chunk_size: int | None = ...,
    memory_limit: float | None = ...,
    progress: bool | None = ...,
) -> Draws[M] | list[Draws[M] | None]: ...


@takes_seed
@keeps_inputs
def bootstrap(
    fit: Fit[M] | Fits[M],
    *,
    key: Array,
    replicates: int = 1000,
    chunk_size: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
) -> Draws[M] | list[Draws[M] | None]:
    """Refit the model, in the same way, to many data sets simulated from the fit, giving `Draws`.

    A model that has only a `log_likelihood` cannot simulate; its observations are resampled
    instead. Replicate i depends on the key and on i alone, not on `replicates` or `chunk_size`.
    Refits that fail are counted in `.failed` and left out, or set to NaN where only some years of a
    replicate fail. The result of `fit_batch` gives a list, with None for a member whose fit or
    bootstrap failed, as it does if a refit passes a bound on a derived parameter.

    Source: Efron and Tibshirani (1993).
    """
    require_count("replicates", replicates, 2)
    require_draws(replicates, chunks.size_of(fit.model))

    def run(model: Model, data: Any, weights: Any, key: Array, label: str | None = None) -> Any:
        require_sampling_error(data, "an interval")
        by_rows = resampling.needs_rows(fit._method, model, data)
        return chunks.run_batch(
            _refit_chunk,
            (fit._method, by_rows, model, data, weights, key),
            np.arange(replicates),
            chunks.size_of(data),
            chunk_size=chunk_size,
            memory_limit=memory_limit,
            label=label,
        )

    if isinstance(fit, Fits) or fit._batched:
        return _each_member(fit, key, run, progress)
    fit._require_ok()
    models, ok = run(fit.model, fit.data, None, key, label_if_wanted("Bootstrap", progress))
    result, tried = _collected(fit, models, ok, key)
    require_honoured(result.draws, fit._method.checks)
    if result.failed > _MOST_FAILED_SHARE * tried:
        raise FitError(
            f"{result.failed} of {tried} bootstrap refits failed: the data is too sparse for this "
            "model. Leave out the thinnest part of it, or use NUTS"
        )
    if result.failed:
        warn(
            f"{result.failed} of {tried} bootstrap refits failed and are left out, so the "
            "intervals may be too narrow. Leave out the thinnest part of the data, or use NUTS",
            FitWarning,
        )
    return result
