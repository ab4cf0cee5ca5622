"""England and Verrall's bootstrap of the chain ladder."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.errors import FitError, FitWarning, InputError, require_choice, require_count, warn
from jaxact.inference import chunks
from jaxact.inference.progress import label_if_wanted
from jaxact.models.base import with_fields
from jaxact.models.reserving import odp_bootstrap as resampling
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import LAST_SIGMA
from jaxact.numerics.keys import fold_in, takes_seed
from jaxact.programs import program
from jaxact.workflows.reserving.incurred import INCURRED, on_both
from jaxact.workflows.reserving.mack import pattern_details, point_estimate
from jaxact.workflows.reserving.method import Job
from jaxact.workflows.reserving.result import Reserve, failed_reserve, simulated_errors
from jaxact.workflows.reserving.segment_options import Options, by_segment, each_or_failed
from jaxact.workflows.reserving.selections import (
    INFLATION,
    SELECTIONS,
    Excluded,
    Selected,
    selection_of,
)

BOOTSTRAP_OPTIONS = (*SELECTIONS, *INFLATION, *INCURRED, "same_cells")
_SHARED_STREAM = 1 << 30  # apart from the streams of the segments
_REPLICATES = 10_000
MAX_REPLICATES = 10_000_000
_CHUNK_FACTOR = 4  # a replicate is cheaper than the fit for which `chunks.plan` sizes a chunk
_SELDOM = 0.001  # a volume held clear of zero in no more of the replicates draws no warning
_prepare = program(resampling.prepare, static_argnums=2)


@program(static_argnums=(0, 1))
def _replicate_chunk(
    width: int,
    any_thin: bool,
    setup: resampling.Resampling,
    key: Array,
    indices: Array,
    shared_key: Array | None = None,
) -> resampling.Replicate:
    def one(index: Array) -> resampling.Replicate:
        shared = None if shared_key is None else jax.random.fold_in(shared_key, index)
        return resampling.replicate(setup, jax.random.fold_in(key, index), any_thin, shared)

    return chunks.map_members(one, indices, width)


def _warn_if_near_zero(triangle: RunOff, thin: np.ndarray, held: np.ndarray) -> None:
    """Name the columns that are thin, or that `held` (replicates x links) often has."""
    links = np.flatnonzero(thin | (np.mean(held, 0) > _SELDOM))
    if not links.size:
        return
    names = ", ".join(str(triangle.developments[link]) for link in links)
    warn(
        f"resampled columns come near zero at development {names}: the amounts to link from are "
        "small beside the triangle's noise. The bootstrap damps their effect to stay stable, so "
        "its far percentiles are rough. Compare Mack's error, or use longer periods",
        FitWarning,
    )


def _draw(
    triangle: RunOff,
    *,
    key: Array,
    shared_key: Array | None,
    replicates: int,
    chunk_size: int | None,
    progress: bool | None,
    last_sigma: str = "mack",
    **selections: Any,
) -> Reserve:
    require_count("replicates", replicates, 2, MAX_REPLICATES)
    require_choice("rule for the last sigma", last_sigma, LAST_SIGMA)
    selection = selection_of(triangle, **selections)
    point = point_estimate(triangle, selection, last_sigma)
    setup = _prepare(triangle._unlabelled(), selection, last_sigma)
    details = pattern_details(point) | {"dispersion": setup.dispersion}
    if point.status != "converged":
        return with_fields(point, method="odp", details=details)
    if np.isnan(setup.dispersion):
        raise FitError(
            "too few points: the triangle has no more non-zero cells than the model has parameters"
        )
    thin = np.asarray(setup.thin)
    width, chunk = chunks.plan(setup.fitted.size, chunk_size)
    run = functools.partial(_replicate_chunk, width, bool(thin.any()), setup, key)
    if shared_key is not None:
        run, details = functools.partial(run, shared_key=shared_key), details | {"same_cells": True}
    chunk = chunk_size or _CHUNK_FACTOR * chunk
    label = label_if_wanted("Bootstrap", progress)
    draws, held = chunks.map_chunks(run, np.arange(replicates), chunk, label)
    _warn_if_near_zero(triangle, thin, np.asarray(held))
    errors = jax.device_put(simulated_errors(draws))
    return Reserve("odp", triangle, point.status_code, point.future, errors, draws, details)


def _bootstrap(
    triangle: RunOff,
    *,
    key: Array,
    shared_key: Array,
    same_cells: bool = False,
    replicates: int = _REPLICATES,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Reserve:
    """`shared_key` picks the cells with `same_cells`."""
    settings: Options = {"replicates": replicates, "chunk_size": chunk_size, "progress": progress}
    shared = fold_in(shared_key, _SHARED_STREAM) if same_cells else None
    return on_both(
        functools.partial(_draw, key=key, shared_key=shared, **settings), triangle, options
    )


def require_same_shape(triangles: Mapping[str, RunOff]) -> None:
    """Only then can the same cells be resampled in each."""
    first, *others = triangles

    def shape(name: str) -> tuple[Any, ...]:
        own = triangles[name]
        return own.origins, own.developments, np.asarray(own.elapsed).tolist()

    for name in others:
        if shape(name) != shape(first):
            raise InputError(
                f"to resample the same cells, the segments need the same origins, developments and "
                f"valuation, but {name} differs from {first}. Give a correlation instead"
            )


def _segments(
    triangles: Mapping[str, RunOff], options: Mapping[str, Options]
) -> dict[str, Reserve]:
    """Each has a stream of its own. With `same_cells`, the first one's key picks the cells."""
    numbers = {name: number for number, name in enumerate(triangles)}
    if any("key" not in own for own in options.values()):
        raise TypeError("odp_bootstrap() needs a key")
    if any(own.get("same_cells") for own in options.values()):
        require_same_shape(triangles)
    keys = [own["key"] for own in options.values()]
    have_own_keys = len(set(map(id, keys))) == len(keys)

    def one(name: str, triangle: RunOff) -> Reserve:
        own = dict(options[name])
        key = own.pop("key")
        if own.get("same_cells") or not have_own_keys:
            key = fold_in(key, numbers[name])
        return _bootstrap(triangle, key=key, shared_key=keys[0], **own)

    return each_or_failed(one, triangles, functools.partial(failed_reserve, "odp"))


@takes_seed
@by_segment("odp", BOOTSTRAP_OPTIONS, _segments)
def odp_bootstrap(
    triangle: RunOff,
    *,
    key: Array,
    replicates: int = _REPLICATES,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
    same_cells: bool = False,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **selections: Any,
) -> Reserve:
    """The chain ladder's `Reserve`, with draws from the over-dispersed Poisson bootstrap.

    The n past increments X have fitted values m and residuals r = (X - m)/√m, which are scaled by
    √(n/(n - p)) for p parameters. A replicate fits the chain ladder to m + r √m with resampled r,
    and draws each future increment from a gamma distribution with variance φ times its mean.

    `exclude`, `select`, `tail` and the other `selections` are those of `chain_ladder`, and apply in
    every replicate: the same links count with the same weights, and a selected factor varies as its
    estimate does. Replicate i depends on the key and on i alone.

    The triangles of a dict get independent draws. With `same_cells` they take their residuals from
    the same cells, for the past and for the future. Their draws then show their dependence, and
    `total_reserve` adds them.

    A column is thin if the sum that its factor divides by is within four standard deviations of
    zero. The cells behind that factor then act on the reserve to first order. Any other such sum
    is held one standard deviation clear of zero. A warning names the columns that are thin, or
    held in more than one replicate in 1,000.

    Source: England and Verrall (2002). The rules for thin columns are this project's own.
    """
    settings = {"replicates": replicates, "chunk_size": chunk_size, "progress": progress}
    options = {"exclude": exclude, "select": select, "tail": tail, **selections, **settings}
    return _bootstrap(triangle, key=key, shared_key=key, same_cells=same_cells, **options)


def bootstrapped(triangle: RunOff, job: Job) -> Reserve:
    """`odp_bootstrap` as a job asks for it."""
    taken = (*BOOTSTRAP_OPTIONS, "last_sigma")  # which bears on the error of a fitted tail
    options = {name: value for name, value in job.options.items() if name in taken}
    options["shared_key"] = job.key if job.shared_key is None else job.shared_key
    replicates = job.draws or _REPLICATES
    return _bootstrap(
        triangle, key=job.key, replicates=replicates, progress=job.progress, **options
    )
