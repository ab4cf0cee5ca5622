"""Reserves and prediction errors from a fitted collective reserving or over-dispersed Poisson model."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitWarning, InputError, require_count, warn
from jaxact.inference import chunks
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit
from jaxact.inference.laplace import delta_method
from jaxact.inference.solve import Method
from jaxact.inference.status import Status
from jaxact.models.base import NOT_IDENTIFIED, with_fields
from jaxact.models.reserving import odp
from jaxact.models.reserving.collective import CollectiveReserving
from jaxact.models.reserving.odp import OverdispersedPoisson
from jaxact.numerics.special import ratio, root
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.reserves import Reserve, analytic_errors, simulated_errors

_TREND_LIMIT = 3.0  # standard errors


def _parts(model: Any, data: Any) -> dict[str, Array]:
    """The expected future payments: the total, and for the collective model its two parts."""
    if isinstance(model, OverdispersedPoisson):
        return {"total": model.outstanding(data)}
    return {"total": model.outstanding(data), "rbns": model.rbns(data), "ibnr": model.ibnr(data)}


def _sums(model: Any, data: Any) -> dict[str, Array]:
    return {name: jnp.append(jnp.sum(grid, 1), jnp.sum(grid)) for name, grid in _parts(model, data).items()}


def _process_variances(model: Any, data: Any) -> dict[str, Array]:
    """φ times the mean. An unreported claim adds the variance of its own arrival, times its cost squared."""
    variances = {name: model.dispersion * jnp.abs(sums) for name, sums in _sums(model, data).items()}
    if isinstance(model, CollectiveReserving):
        unreported = jnp.sum(model._counts.outstanding(data.counts), 1)
        arrivals = model.count_dispersion * ratio(jnp.sum(model.ibnr(data), 1) ** 2, unreported)
        arrivals = jnp.append(arrivals, jnp.sum(arrivals))
        variances |= {name: variances[name] + arrivals for name in ("total", "ibnr")}
    return variances


def _outcome(model: Any, data: Any, key: Array) -> dict[str, Array]:
    """One draw of each origin's outstanding payments."""
    if isinstance(model, OverdispersedPoisson):
        return {"total": odp.draw(key, jnp.sum(model.outstanding(data), 1), model.dispersion)}
    count_key, payment_key = jax.random.split(key)
    unreported = jnp.sum(model._counts.outstanding(data.counts), 1)
    arrived = ratio(odp.draw(count_key, unreported, model.count_dispersion), unreported)
    means = jnp.stack([jnp.sum(model.rbns(data), 1), arrived * jnp.sum(model.ibnr(data), 1)])
    rbns, ibnr = odp.draw(payment_key, means, model.dispersion)
    return {"total": rbns + ibnr, "rbns": rbns, "ibnr": ibnr}


def _details(model: Any, data: Any) -> dict[str, Array]:
    collective = isinstance(model, CollectiveReserving)
    paid, fitted = (data.paid, model.fitted(data)) if collective else (data, model._fitted(data))
    residuals = jnp.where(fitted > 0, ratio(paid._amounts - fitted, root(jnp.abs(fitted))), jnp.nan)
    details = {"dispersion": model.dispersion, "residuals": residuals}
    if not collective:
        return details
    # The score test for a log-linear trend in the payments by origin.
    expected, position = jnp.sum(fitted, 1), jnp.arange(len(fitted))
    centred = position - expected @ position / jnp.sum(expected)
    trend = ratio(centred @ (paid.latest - expected), root(model.dispersion * expected @ centred**2))
    unreported = jnp.sum(model._counts.outstanding(data.counts))
    return details | {
        "psi": model.pattern,
        "count_dispersion": model.count_dispersion,
        "ibnr_count": unreported,
        "origin_trend": trend,
    }


def _assemble(
    model: Any, data: Any, code: Array, details: dict[str, Any], parts: dict[str, tuple[Any, ...]]
) -> Reserve:
    """`parts` holds the future, errors, draws and own details of the total and of its parts."""
    name, paid = ("crm", data.paid) if isinstance(model, CollectiveReserving) else ("odp", data)
    reserves = {part: Reserve(name, paid, code, *values) for part, values in parts.items()}
    total = reserves.pop("total")
    return with_fields(total, details=total.details | details | reserves)


@partial(jax.jit, static_argnums=0)
def _analytic(method: Method, model: Any, data: Any, code: Array) -> Reserve:
    ok = code < NOT_IDENTIFIED
    estimation = delta_method(lambda varied: _sums(varied, data), method, data, model, ok)[1]
    process, parts = _process_variances(model, data), {}
    for name, future in _parts(model, data).items():
        errors, details = analytic_errors(process[name], estimation[name] ** 2)
        parts[name] = (jnp.where(ok, future, jnp.nan), errors, None, details)
    return _assemble(model, data, code, _details(model, data), parts)


@partial(jax.jit, static_argnums=(0, 1))
def _analytic_chunk(method: Method, width: int, members: Any) -> Reserve:
    return chunks.map_members(lambda member: _analytic(method, *member), members, width)


def _simulated(source: Draws, key: Array, paths: int) -> Reserve:
    data, rows = source.data, np.repeat(np.arange(len(source)), -(-paths // len(source)))
    draws = source._map(lambda index, model: _outcome(model, data, jax.random.fold_in(key, index)), rows)
    futures, details = jax.jit(lambda model: (_parts(model, data), _details(model, data)))(source.model)
    if source._bayesian:

        def sums(models: Any, weights: Array) -> Any:
            each = jax.vmap(lambda model: _parts(model, data) | {"psi": model.pattern})(models)
            return jax.tree.map(lambda values: jnp.tensordot(weights, values, 1), each)

        futures = _posterior_mean(jax.jit(sums), source)
        psi = futures.pop("psi")
        details |= {"psi": psi} if "psi" in details else {}
    code = jnp.array(list(Status).index(getattr(source, "status", Status.CONVERGED)))
    parts: dict[str, tuple[Any, ...]] = {
        name: (future, jnp.asarray(simulated_errors(draws[name])), draws[name], {}) for name, future in futures.items()
    }
    return _assemble(source.model, data, code, details, parts)


def _posterior_mean(weighted_sum: Any, source: Draws, chunk: int = 250) -> Any:
    """A mean over the draws, a chunk at a time: draws x origins x developments may not fit in memory."""
    count, sums = len(source), []
    for first in range(0, count, chunk):
        rows = np.arange(first, first + chunk)
        sums.append(
            jax.device_get(weighted_sum(chunks.take(source.draws, np.minimum(rows, count - 1)), (rows < count) / count))
        )
    return jax.device_put(jax.tree.map(lambda *parts: np.sum(parts, 0), *sums))


def _payment_sizes(model: CollectiveReserving, data: Any) -> dict[str, Any]:
    """λ from the same model fitted to the number of payments, and the mean and variance of one payment."""
    tail_from = None if model.decay is None else len(model.psi) - 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        numbers = fit(
            CollectiveReserving, with_fields(data, paid=data.payments), delay=model.delay, tail_from=tail_from
        )
    count, paid = np.asarray(data.payments._amounts), np.asarray(data.paid._amounts)
    factor = np.ones_like(paid) * (1.0 if model.severity is None else np.asarray(model.severity)[:, None])
    used = (count > 0) & (factor > 0)
    count, paid = count[used], paid[used] / factor[used]
    mean = paid.sum() / count.sum()
    variance = np.sum((paid - mean * count) ** 2 / count) / max(used.sum() - 1, 1)
    return {
        "payment_rates": np.where(numbers.ok, numbers.model.pattern, np.nan),
        "payment_mean": mean,
        "payment_variance": variance,
    }


def reserve(source: Fit | Draws, *, key: Array | None = None, paths: int = 10_000) -> Reserve:
    """The `Reserve` of a fitted `CollectiveReserving` or `OverdispersedPoisson` model.

    From a `Fit`, or a batch of them, the prediction error is the process variance plus the estimation
    variance by the delta method; this works under `jit` and `grad`. From draws or a posterior it is
    simulated, with a `key` and at least `paths` futures, and a posterior's reserve is its mean.
    """
    if not isinstance(source, Fit | Draws) or not isinstance(source.model, CollectiveReserving | OverdispersedPoisson):
        raise InputError("reserve takes a fit, draws or a posterior of CollectiveReserving or OverdispersedPoisson")
    if isinstance(source, Draws):
        require_count("paths", paths, 2)
        if key is None:
            raise InputError("a reserve from draws is simulated, and needs a key")
        result = _simulated(source, key, paths)
    else:
        source._require_ok()
        members = (source.model, source.data, source.status_code)
        if source._batched:
            width, chunk = chunks.plan(chunks.size_of(source.data) // len(source.status_code), None)
            return chunks.map_chunks(partial(_analytic_chunk, source._method, width), members, chunk)
        result = _analytic(source._method, *members)
    if is_traced(result) or not isinstance(source.model, CollectiveReserving):
        return result
    if abs(trend := float(result.origin_trend)) > _TREND_LIMIT:
        warn(
            f"payments per claim {'rise' if trend > 0 else 'fall'} with the origin (by {abs(trend):.1f} standard "
            f"errors), which this model ignores, so the reserve is likely too {'low' if trend > 0 else 'high'}. "
            "Use --severity",
            FitWarning,
        )
    if source.data.payments is not None:
        result = with_fields(result, details=result.details | _payment_sizes(source.model, source.data))
    return result
