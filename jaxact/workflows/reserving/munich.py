"""The Munich chain ladder."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitWarning, require_choice, warn
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED
from jaxact.models.reserving import munich as model
from jaxact.models.reserving.averages import Selection
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import LAST_SIGMA
from jaxact.numerics.tracing import is_traced, on_device, on_host
from jaxact.programs import Effort, program
from jaxact.workflows.reserving.incurred import (
    INCURRED,
    checked_incurred,
    joined,
    on_incurred,
    split_options,
)
from jaxact.workflows.reserving.mack import pattern_details, point_estimate
from jaxact.workflows.reserving.method import ReservingMethod, of_function
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.segment_options import by_segment
from jaxact.workflows.reserving.selections import SELECTIONS, selection_of

_OPTIONS = (*(name for name in SELECTIONS if name != "average"), *INCURRED, "last_sigma")
_WIDER = 1.1  # a gap between the two ultimates that is so much wider than the chain ladders'
_NEGLIGIBLE_GAP = 0.005  # of the ultimate


@program(static_argnums=0, effort=Effort.LEAST)
def _figures(
    last_sigma: str,
    triangles: tuple[RunOff, RunOff],
    selections: tuple[Selection, Selection],
    codes: tuple[Array, Array],
) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """The status, errors that are NaN, and the future and λ of paid and of incurred."""
    found = model.munich(triangles, selections, last_sigma)
    is_finite = jnp.all(jnp.isfinite(jnp.hstack(found.futures)))
    code = jnp.where(is_finite, jnp.maximum(*codes), NOT_IDENTIFIED)
    futures = [jnp.where(code == CONVERGED, future, jnp.nan) for future in found.futures]
    slopes = [side.slope for side in found.sides]
    return code, jnp.full(len(futures[0]) + 1, jnp.nan), list(zip(futures, slopes, strict=True))


def _ultimates(result: Reserve) -> np.ndarray:
    return np.asarray(result.triangle.latest) + np.asarray(result.by_origin)


def _warn_if_unsound(ladders: list[Reserve], results: list[Reserve]) -> None:
    """The method is there to bring the two ultimates together, and can fail to."""
    if results[0].status_code != CONVERGED:
        if all(ladder.status_code == CONVERGED for ladder in ladders):
            warn("too few points: no development has two link ratios", FitWarning)
        return
    apart, together = (
        np.sum(np.abs(_ultimates(pair[0]) - _ultimates(pair[1]))) for pair in (ladders, results)
    )
    slopes = [float(result.munich_slope) for result in results]
    if together > _WIDER * apart + _NEGLIGIBLE_GAP * np.sum(np.abs(_ultimates(ladders[1]))):
        warn(
            f"Munich drives the paid and incurred ultimates apart, from {apart:,.0f} to "
            f"{together:,.0f} over the origins (its slopes are {slopes[0]:.2f} and "
            f"{slopes[1]:.2f}). It does not suit this data: use the chain ladder with --incurred",
            FitWarning,
        )


@by_segment("munich", _OPTIONS)
def munich(
    triangle: RunOff, incurred: Any, *, last_sigma: str = "log-linear", **selections: Any
) -> Reserve:
    """The Munich chain ladder's paid `Reserve`, with `case_reserve`, `ibnr` and `unpaid`.

    An origin that has paid little for its incurred claims gets higher paid factors and lower
    incurred ones, as far as the past shows such a link. So the two ultimates come closer than
    those of separate chain ladders. It has no prediction error.

    Source: Quarg and Mack (2004).

    Args:
        triangle: the payments, or a dict of them.
        incurred: paid plus case reserves, in the same cells.
        last_sigma: "log-linear" or "mack": the rule for σ and ρ with fewer than two ratios.
        selections: as for `chain_ladder`, but with no other average and no inflation.
    """
    require_choice("rule for the last sigma", last_sigma, LAST_SIGMA)
    for_paid, for_incurred = split_options(selections | {"incurred": incurred})
    of_paid = selection_of(triangle, **for_paid)
    triangle._require_whole_diagonal()
    incurred = checked_incurred(triangle, incurred)
    incurred._require_whole_diagonal()
    of_incurred = selection_of(incurred, **for_incurred)
    ladders = [
        point_estimate(triangle, of_paid, last_sigma),
        on_incurred(lambda: point_estimate(incurred, of_incurred, last_sigma)),
    ]
    triangles = (triangle._unlabelled(), incurred._unlabelled())
    codes = tuple(ladder.status_code for ladder in ladders)
    code, errors, sides = _figures(last_sigma, triangles, (of_paid, of_incurred), codes)

    results = []
    for ladder, (future, slope) in zip(ladders, sides, strict=True):
        future = on_device(on_host(future)[:, : ladder.future.shape[1]])
        details = pattern_details(ladder) | {"munich_slope": slope}
        results.append(Reserve("munich", ladder.triangle, code, future, errors, None, details))
    if not is_traced(results):
        _warn_if_unsound(ladders, results)
    return joined(*results)


METHOD = ReservingMethod(
    of_function(munich), engines={None: _OPTIONS}, required=("incurred",), point=munich
)
