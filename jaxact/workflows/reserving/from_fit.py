"""Reserves and prediction errors from a fitted `ReservingModel`."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import InputError, require_count
from jaxact.inference import chunks
from jaxact.inference.covariance import delta_method
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit
from jaxact.inference.solve import Method
from jaxact.inference.status import Status
from jaxact.models.base import with_fields
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.models.reserving.base import ReservingModel, origin_sums
from jaxact.numerics.keys import takes_seed, two_keys
from jaxact.numerics.tracing import is_traced
from jaxact.programs import Effort, bind, program
from jaxact.registry import RESERVING_METHODS
from jaxact.workflows.engines import draw, overall_status
from jaxact.workflows.reserving.cautions import keeps_warnings
from jaxact.workflows.reserving.method import BY_FORMULA, Job, ReservingMethod, Segment
from jaxact.workflows.reserving.percentiles import monte_carlo_error
from jaxact.workflows.reserving.result import Reserve, analytic_errors, simulated_errors


class _ReservePart(NamedTuple):
    """The fields of a `Reserve` in which the total and its parts, such as IBNR, differ."""

    future: Array
    errors: Array
    draws: Array | None
    details: dict[str, Any]


def _method_of(model: Any) -> tuple[str, ReservingMethod] | None:
    """The name and the entry of the method that fits such models."""
    for name, method in RESERVING_METHODS.items():
        if method.model is not None and isinstance(model, method.model):
            return name, method
    return None


def _sums(model: ReservingModel, data: Any) -> dict[str, Array]:
    return {name: origin_sums(future) for name, future in model._futures(data).items()}


def _assemble(
    name: str,
    model: Any,
    data: Any,
    code: Array,
    details: dict[str, Any],
    parts: dict[str, _ReservePart],
) -> Reserve:
    """The total's `Reserve`, with one for each other part among its details."""
    paid = model._paid(data)
    reserves = {part: Reserve(name, paid, code, *fields) for part, fields in parts.items()}
    total = reserves.pop("total")
    return with_fields(total, details=total.details | details | reserves)


@program(static_argnums=(0, 1), effort=Effort.LEAST)
def _analytic(name: str, method: Method, model: Any, data: Any, code: Array) -> Reserve:
    """Errors as √(process variance + g' V g), for the reserve's gradient g and the covariance V."""
    ok = code < NOT_IDENTIFIED
    _, estimation_errors = delta_method(lambda varied: _sums(varied, data), method, data, model, ok)
    process_variances = model._process_variances(data)
    parts = {}
    for part, future in model._futures(data).items():
        errors, details = analytic_errors(process_variances[part], estimation_errors[part] ** 2)
        parts[part] = _ReservePart(jnp.where(ok, future, jnp.nan), errors, None, details)
    return _assemble(name, model, data, code, model._details(data), parts)


@program(static_argnums=(0, 1, 2))
def _analytic_chunk(name: str, method: Method, width: int, members: Any) -> Reserve:
    return chunks.map_members(lambda member: _analytic(name, method, *member), members, width)


def _outcome(data: Any, key: Array, index: Array, model: Any) -> dict[str, Array]:
    return model._outcome(data, jax.random.fold_in(key, index))


@program(effort=Effort.LEAST)
def _at_estimate(model: Any, data: Any) -> Any:
    return model._futures(data), model._details(data)


@program
def _weighted_sum(models: Any, data: Any, weights: Array) -> Any:
    """Of the futures and the averaged details; and by part, each draw's total."""
    by_draw = jax.vmap(lambda model: (model._futures(data), model._averaged_details()))(models)
    totals = {part: jnp.sum(futures, (1, 2)) for part, futures in by_draw[0].items()}
    return jax.tree.map(lambda values: jnp.tensordot(weights, values, 1), by_draw), totals


def _simulated(name: str, source: Draws, key: Array, paths: int) -> Reserve:
    """Errors from simulated futures, equally many for each draw of the parameters."""
    data = source.data
    paths_per_draw = math.ceil(paths / len(source))
    outcomes = source._map(
        bind(_outcome, data, key), np.repeat(np.arange(len(source)), paths_per_draw)
    )
    futures, details = _at_estimate(source.model, data)
    totals: dict[str, np.ndarray] = {}
    if source._bayesian:
        (futures, averaged), totals = _posterior_mean(source)
        details |= averaged
    code = jnp.array(getattr(source, "status", Status.CONVERGED).code)
    if np.isnan(np.asarray(futures["total"])).any():  # as for a new segment, which has no claims
        code = jnp.array(max(int(code), NOT_IDENTIFIED))
    parts = {}
    for part, future in futures.items():
        errors = jnp.asarray(simulated_errors(outcomes[part]))
        own = {"error_of_mean": monte_carlo_error(np.mean, totals[part])} if totals else {}
        parts[part] = _ReservePart(future, errors, outcomes[part], own)
    return _assemble(name, source.model, data, code, details, parts)


def _posterior_mean(source: Draws, chunk: int = 250) -> tuple[Any, dict[str, np.ndarray]]:
    """A mean over the draws, a chunk at a time, as all their triangles may not fit in memory.

    With it comes, by part, each draw's expected total.
    """
    count = len(source)
    sums, totals = [], []
    for first in range(0, count, chunk):
        rows = np.arange(first, first + chunk)
        # The last chunk is filled up with copies of the last draw, of weight zero.
        models = chunks.take(source.draws, np.minimum(rows, count - 1))
        weights = (rows < count) / count
        own_sum, own_totals = jax.device_get(_weighted_sum(models, source.data, weights))
        sums.append(own_sum)
        totals.append(own_totals)
    mean = jax.device_put(jax.tree.map(lambda *parts: np.sum(parts, 0), *sums))
    return mean, jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *totals)


@takes_seed
@keeps_warnings
def reserve(source: Fit | Draws, *, key: Array | None = None, paths: int = 10_000) -> Reserve:
    """The `Reserve` of a fitted `CollectiveReserving` or `OverdispersedPoisson` model.

    From a `Fit`, or a batch of them, the prediction error is the process variance plus the
    estimation variance by the delta method; this works under `jit` and `grad`. From draws or a
    posterior it is simulated, with a `key` and at least `paths` futures, and a posterior's reserve
    is its mean.
    """
    found = _method_of(source.model) if isinstance(source, Fit | Draws) else None
    if found is None:
        models = sorted(
            method.model.__name__ for method in RESERVING_METHODS.values() if method.model
        )
        raise InputError(f"reserve takes a fit, draws or a posterior of {' or '.join(models)}")
    name, method = found
    source.model._paid(source.data)._require_whole_diagonal()
    if isinstance(source, Draws):
        require_count("paths", paths, 2)
        source._warn_if_failed()
        if key is None:
            raise InputError("a reserve from draws is simulated, and needs a key")
        result = _simulated(name, source, key, paths)
    else:
        source._require_ok()
        members = (source.model, source.data, source.status_code)
        if source._batched:
            member_size = chunks.size_of(source.data) // len(source.status_code)
            width, chunk = chunks.plan(member_size, None)
            run = partial(_analytic_chunk, name, source._method, width)
            return chunks.map_chunks(run, members, chunk)
        result = _analytic(name, source._method, *members)
    if is_traced(result) or method.extend is None:
        return result
    return method.extend(result, source)


def point_reserve(model: type[ReservingModel], data: Any, **options: Any) -> Reserve:
    return reserve(fit(model, data, **options))


def fit_and_reserve(model: type[ReservingModel], data: Any, job: Job) -> Segment:
    """One segment's outcome, for a method that fits a model."""
    fitted = fit(model, data, **job.options)
    if not fitted.ok:
        return Segment(fitted.status)
    if job.engine in BY_FORMULA:
        return Segment(fitted.status, reserve(fitted), fitted)
    engine_key, future_key = two_keys(job.key)
    source = draw(fitted, str(job.engine), engine_key, job.draws, job.progress)
    return Segment(overall_status(fitted, source), reserve(source, key=future_key), fitted, source)
