"""The chain ladder's estimate with Mack's errors, which several methods build on."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxact.errors import FitWarning, warn
from jaxact.inference import chunks
from jaxact.models.base import with_fields
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED
from jaxact.models.reserving import odp_bootstrap as resampling
from jaxact.models.reserving import tails
from jaxact.models.reserving.averages import Selection
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import mack
from jaxact.numerics.padding import pad, roomy
from jaxact.numerics.special import root
from jaxact.numerics.tracing import is_traced, on_device, on_host
from jaxact.programs import Effort, is_staged, program
from jaxact.workflows.reserving.result import Reserve, analytic_errors

_CHUNK = 32  # triangles in one call
_OWN_SIZE_FROM = 500  # triangles
_BY_LINK = ("factors", "sigma", "factor_errors", "undefined", "lacking")
_BY_ORIGIN = ("errors", "process_errors", "estimation_errors", "one_year_errors")

_OF_PATTERN = ("factors", "tail", "tail_factors", "residuals")
# A curve is far from done if as many periods again at its last factor would add so much to the
# ultimate, and to the tail.
_SLOW_FOR_ULTIMATE, _SLOW_FOR_TAIL = 0.01, 0.25
_TAIL_FAULTS = {
    tails.TOO_FEW: "fewer than two factors are above 1",
    tails.NO_DECAY: "the factors above 1 do not decay",
}

Figures = dict[str, Any]


class MackProblem(NamedTuple):
    """One chain ladder to compute. A factor that would multiply only zeros is not needed, unless
    it is `for_pattern` of payments. Residuals are a third of the work of compiling.
    """

    triangle: RunOff
    selection: Selection
    last_sigma: str = "mack"
    for_pattern: bool = False
    with_residuals: bool = True

    @property
    def settings(self) -> tuple[str, bool, bool]:
        return self.last_sigma, self.for_pattern, self.with_residuals


@program(static_argnums=0, effort=Effort.LEAST)
def _mack(
    settings: tuple[str, bool, bool], triangle: RunOff, selection: Selection, is_real: Any = True
) -> Figures:
    """A `Reserve`'s fields and details, its `undefined` factors, and those that it is `lacking`."""
    last_sigma, for_pattern, with_residuals = settings
    result = mack(triangle, selection, last_sigma, is_real)
    pattern = result.pattern
    lacking = pattern.undefined & (result.needed | for_pattern)
    failed = jnp.any(lacking) | ~jnp.all(jnp.isfinite(result.future))
    failed |= pattern.tail_fault != tails.FITTED
    variances = (result.process, result.estimation, result.one_year, result.run_off[:, -1])
    process, estimation, of_one_year, of_run_off = (
        jnp.where(failed, jnp.nan, x) for x in variances
    )
    errors, details = analytic_errors(process, estimation)
    one_year = root(of_one_year)
    sigma, factor_errors = map(root, result.links)
    if selection.curve is not None:
        details |= {"tail_factors": pattern.tail_factors, "tail_error": factor_errors[-1]}
    if with_residuals:
        details["residuals"] = resampling.prepare(
            triangle, selection, last_sigma, is_real
        ).residuals
    return details | {
        "factors": pattern.factors,
        "tail": jnp.where(pattern.tail_fault == tails.FITTED, pattern.tail, jnp.nan),
        "sigma": sigma[:-1],
        "factor_errors": factor_errors[:-1],
        "one_year_errors": one_year,
        "one_year_standard_error": one_year[-1],
        "run_off_errors": root(of_run_off),
        "future": jnp.where(failed, jnp.nan, result.future),
        "errors": errors,
        "status_code": jnp.where(failed, NOT_IDENTIFIED, CONVERGED),
        "undefined": pattern.undefined,
        "tail_fault": pattern.tail_fault,
        "lacking": lacking,
    }


@program(static_argnums=0, effort=Effort.LEAST)
def _mack_chunk(settings: tuple[str, bool, bool], members: Any) -> Figures:
    return jax.vmap(lambda member: _mack(settings, *member))(members)


def _sizes(ladders: Sequence[MackProblem]) -> list[tuple[int, ...]]:
    """The next of a few sizes for each. A very large batch repays a program of its own size."""
    shapes = [ladder.triangle.cumulative.shape for ladder in ladders]
    sizes = {shape: tuple(map(roomy, shape)) for shape in set(shapes)}
    for size in set(sizes.values()):
        sharing = [shape for shape in shapes if sizes[shape] == size]
        if len(sharing) >= _OWN_SIZE_FROM:
            sizes |= dict.fromkeys(sharing, tuple(np.max(sharing, 0).tolist()))
    return [sizes[shape] for shape in shapes]


def _padded(ladder: MackProblem, size: tuple[int, ...]) -> tuple[RunOff, Selection, np.ndarray]:
    """At that size, and with no labels, so that many triangles share one program.

    A new link has a selected factor of 1. A new origin is fully developed, and has paid nothing.
    Prices belong to the real columns, so a triangle that has them is not padded, and nor is one
    with a short last diagonal.
    """
    selection = ladder.selection
    if selection.prices is not None or ladder.triangle.last_months is not None:
        return ladder.triangle._unlabelled(), selection, np.ones(len(selection.factors), bool)
    cumulative, elapsed = on_host((ladder.triangle.cumulative, ladder.triangle.elapsed))
    origins, links = len(cumulative), cumulative.shape[1] - 1
    rows, columns = size
    values: Any = pad(cumulative, (rows, columns), np.nan)
    if rows > origins:
        values[origins:, links] = 0.0
    reached: Any = pad(np.minimum(elapsed, links), [rows], links).astype(int)
    triangle = RunOff(values, reached, (), (), ladder.triangle.periods_per_year)
    selection = with_fields(
        selection,
        excluded=pad(selection.excluded, (rows, columns - 1), 0).astype(bool),
        factors=pad(selection.factors, [columns - 1], 1.0),
        tail=np.asarray(selection.tail, float),
    )
    return triangle, selection, np.arange(columns - 1) < links


def _trimmed(padded: Figures, triangle: RunOff) -> Figures:
    """The total's error and the tail's columns stay last."""
    origins, columns = triangle.cumulative.shape
    if (origins + 1, columns - 1) == (len(padded["errors"]), len(padded["factors"])):
        return padded
    found = padded | {name: padded[name][: columns - 1] for name in _BY_LINK}
    found |= {name: np.append(padded[name][:origins], padded[name][-1]) for name in _BY_ORIGIN}
    if "residuals" in padded:
        found["residuals"] = padded["residuals"][:origins, :columns]
    future, padded_columns = padded["future"][:origins], len(padded["factors"]) + 1
    found["future"] = np.hstack([future[:, :columns], future[:, padded_columns:]])
    return found


def _without_idle_tail(figures: Figures, ladder: MackProblem) -> Figures:
    """A tail of 1 gets no column, and only a curve gets a period among the run-off errors."""
    triangle, tail, has_curve = ladder.triangle, ladder.selection.tail, bool(ladder.selection.curve)
    periods = triangle.cumulative.shape[1] - 1 + has_curve + (triangle.last_months is not None)
    figures = figures | {"run_off_errors": figures["run_off_errors"][:periods]}
    if has_curve or is_traced(tail) or np.asarray(tail) != 1:
        return figures
    return figures | {"future": figures["future"][:, :-1]}


def figures_of(ladders: Sequence[MackProblem]) -> list[Figures]:
    """For `reserve_of`. Concrete triangles are padded, and computed in one batch for each size."""
    if is_traced(ladders) or is_staged():
        return [
            _without_idle_tail(_mack(one.settings, one.triangle, one.selection), one)
            for one in ladders
        ]
    members = list(map(_padded, ladders, _sizes(ladders)))
    rows_by_kind: dict[Any, list[int]] = {}
    for row, (ladder, member) in enumerate(zip(ladders, members, strict=True)):
        kind = (ladder.settings, member[0].cumulative.shape, jax.tree.structure(member))
        rows_by_kind.setdefault(kind, []).append(row)
    found: dict[int, Figures] = {}
    for (settings, _, _), rows in rows_by_kind.items():
        if len(rows) == 1:
            found[rows[0]] = on_host(_mack(settings, *members[rows[0]]))
            continue
        stack = chunks.stack([members[row] for row in rows])
        batch = on_host(chunks.map_chunks(partial(_mack_chunk, settings), stack, _CHUNK))
        for place, row in enumerate(rows):
            found[row] = {name: values[place] for name, values in batch.items()}
    return [
        _without_idle_tail(_trimmed(found[row], one.triangle), one)
        for row, one in enumerate(ladders)
    ]


def point_estimate(
    triangle: RunOff, selection: Selection, last_sigma: str = "mack", for_pattern: bool = False
) -> Reserve:
    ladder = MackProblem(triangle, selection, last_sigma, for_pattern)
    return reserve_of(ladder, on_device(figures_of([ladder])[0]))


def pattern_details(point: Reserve) -> dict[str, Any]:
    """Those of the chain ladder's details that a method on its pattern shares."""
    return {name: point.details[name] for name in _OF_PATTERN if name in point.details}


def _warn_of_tail(curve: str, fault: int, tail_factors: np.ndarray) -> None:
    beyond, tail = tails.PERIODS * (tail_factors[-1] - 1), np.sum(np.log(tail_factors))
    if fault != tails.FITTED:
        warn(
            f"the {curve} tail cannot be fitted: {_TAIL_FAULTS[fault]}. Give the tail as a number",
            FitWarning,
        )
    elif beyond > max(_SLOW_FOR_ULTIMATE, _SLOW_FOR_TAIL * tail):
        warn(
            f"the {curve} tail decays so slowly that its factor is still {tail_factors[-1]:.5g} "
            f"where it is cut off, {tails.PERIODS} periods on. That cut decides its size",
            FitWarning,
        )


def reserve_of(ladder: MackProblem, figures: Figures) -> Reserve:
    """The chain ladder's `Reserve`, with a warning if it lacks a factor or its tail."""
    triangle, details = ladder.triangle, dict(figures)
    undefined, lacking, fault = map(details.pop, ("undefined", "lacking", "tail_fault"))
    code, future, errors = map(details.pop, ("status_code", "future", "errors"))
    result = Reserve("chain-ladder", triangle, code, future, errors, None, details)
    if ladder.selection.curve and not is_traced(figures):
        _warn_of_tail(ladder.selection.curve, int(fault), np.asarray(details["tail_factors"]))
    if is_traced(undefined) or not np.any(np.asarray(undefined)):
        return result
    if np.any(np.asarray(lacking)):
        link = int(np.argmax(np.asarray(lacking)))
        remedy = "Select a factor for it"
        if np.asarray(ladder.selection.excluded)[:, link].any():
            remedy += ", or exclude less"
        if np.isnan(
            np.asarray(triangle.cumulative)[np.asarray(triangle.elapsed) > link, link]
        ).all():
            remedy = "Each origin needs its values at two valuations or more. " + remedy
        warn(
            "the chain ladder is not identified: no origin has a usable, non-zero value at "
            f"development {triangle.developments[link]} to link from. {remedy}",
            FitWarning,
        )
    else:
        link = int(np.argmax(np.asarray(undefined)))
        origin = triangle.origins[np.argmax(np.asarray(triangle.elapsed) <= link)]
        warn(
            f"there is no factor from development {triangle.developments[link]}, where all values "
            f"are zero. The chain ladder gives no reserve to such an origin as {origin}, with "
            "nothing paid: Bornhuetter-Ferguson with a selected factor would",
            FitWarning,
        )
    return result
