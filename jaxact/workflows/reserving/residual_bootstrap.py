"""England and Verrall's bootstrap of the chain ladder."""

import functools

import jax
import numpy as np
from jax import Array

from jaxact.errors import FitError, FitWarning, require_count, warn
from jaxact.inference import chunks
from jaxact.models.base import with_fields
from jaxact.models.reserving import odp_bootstrap as resampling
from jaxact.models.reserving.base import RunOff
from jaxact.programs import program
from jaxact.workflows.reserving.mack import point_estimate
from jaxact.workflows.reserving.method import Job, by_segment
from jaxact.workflows.reserving.result import Reserve, simulated_errors
from jaxact.workflows.reserving.selections import SELECTIONS, Excluded, Selected, selection_of

_REPLICATES = 10_000
MAX_REPLICATES = 10_000_000
_CHUNK_FACTOR = 4  # a replicate is cheaper than the fit for which `chunks.plan` sizes a chunk
_SELDOM = 0.001  # a volume held clear of zero in no more of the replicates draws no warning
_prepare = program(resampling.prepare)


@program(static_argnums=(0, 1))
def _replicate_chunk(
    width: int, any_thin: bool, setup: resampling.Resampling, key: Array, indices: Array
) -> resampling.Replicate:
    def one(index: Array) -> resampling.Replicate:
        return resampling.replicate(setup, jax.random.fold_in(key, index), any_thin)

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


@by_segment
def odp_bootstrap(
    triangle: RunOff,
    *,
    key: Array,
    replicates: int = _REPLICATES,
    exclude: Excluded = (),
    select: Selected = None,
    tail: float = 1.0,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Reserve:
    """The chain ladder's `Reserve`, with draws from the over-dispersed Poisson bootstrap.

    The n past increments X have fitted values m and residuals r = (X - m)/√m, which are scaled by
    √(n/(n - p)) for p parameters. A replicate fits the chain ladder to m + r √m with resampled r,
    and draws each future increment from a gamma distribution with variance φ times its mean.

    `exclude`, `select` and `tail` are those of `chain_ladder`, and apply in every replicate: a
    selected factor varies as its estimate does. Replicate i depends on the key and on i alone.

    A column is thin if the sum that its factor divides by is within four standard deviations of
    zero. The cells behind that factor then act on the reserve to first order. Any other such sum
    is held one standard deviation clear of zero. A warning names the columns that are thin, or
    held in more than one replicate in 1,000.

    Source: England and Verrall (2002). The rules for thin columns are this project's own.
    """
    require_count("replicates", replicates, 2, MAX_REPLICATES)
    selection = selection_of(triangle, exclude, select, tail)
    point = point_estimate(triangle, selection)
    setup = _prepare(triangle, selection)
    details = {name: point.details[name] for name in ("factors", "tail", "residuals")}
    details["dispersion"] = setup.dispersion
    if point.status != "converged":
        return with_fields(point, method="odp", details=details)
    if np.isnan(setup.dispersion):
        raise FitError(
            "too few points: the triangle has no more non-zero cells than the model has parameters"
        )
    thin = np.asarray(setup.thin)
    width, chunk = chunks.plan(setup.fitted.size, chunk_size)
    run = functools.partial(_replicate_chunk, width, bool(thin.any()), setup, key)
    chunk = chunk_size or _CHUNK_FACTOR * chunk
    label = "Bootstrap" if progress else None
    draws, held = chunks.map_chunks(run, np.arange(replicates), chunk, label)
    _warn_if_near_zero(triangle, thin, np.asarray(held))
    errors = jax.device_put(simulated_errors(draws))
    return Reserve("odp", triangle, point.status_code, point.future, errors, draws, details)


def bootstrapped(triangle: RunOff, job: Job) -> Reserve:
    """`odp_bootstrap` as a job asks for it."""
    selections = {name: value for name, value in job.options.items() if name in SELECTIONS}
    replicates = job.draws or _REPLICATES
    return odp_bootstrap(
        triangle, key=job.key, replicates=replicates, progress=job.progress, **selections
    )
