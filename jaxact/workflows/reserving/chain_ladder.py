"""The chain ladder."""

from collections.abc import Mapping
from typing import Any, overload

import numpy as np

from jaxact.errors import FitWarning, require_choice, warn
from jaxact.models.base import with_fields
from jaxact.models.parts import CONVERGED
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import LAST_SIGMA
from jaxact.numerics.tracing import is_traced, on_device
from jaxact.workflows.reserving.mack import Figures, MackProblem, figures_of, reserve_of
from jaxact.workflows.reserving.method import Job, ReservingMethod, Segment, by_segment, one_by_one
from jaxact.workflows.reserving.residual_bootstrap import bootstrapped
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.selections import SELECTIONS, Excluded, Selected, selection_of
from jaxact.workflows.segments import each_segment


def _ladder(
    triangle: RunOff,
    *,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
    last_sigma: str = "mack",
) -> MackProblem:
    require_choice("rule for the last sigma", last_sigma, LAST_SIGMA)
    return MackProblem(triangle, selection_of(triangle, exclude, select, tail), last_sigma)


def _reserves(ladders: Mapping[str, MackProblem], for_report: bool = False) -> dict[str, Reserve]:
    """A report reads every figure on the host, so for that they stay NumPy's."""

    def reserve(name: str, figures: Figures) -> Reserve:
        result = reserve_of(ladders[name], figures if for_report else on_device(figures))
        if not is_traced(result.errors):
            is_converged = figures["status_code"] == CONVERGED
            if is_converged and np.isnan(figures["errors"]).any():
                warn(
                    "too few points for a standard error: no development has two link ratios",
                    FitWarning,
                )
        return result

    return each_segment(
        reserve, dict(zip(ladders, figures_of(list(ladders.values())), strict=True))
    )


@overload
def chain_ladder(
    triangle: RunOff,
    *,
    exclude: Excluded = ...,
    select: Selected = ...,
    tail: Any = ...,
    last_sigma: str = ...,
) -> Reserve: ...


@overload
def chain_ladder(triangle: Mapping[str, RunOff], **options: Any) -> dict[str, Reserve]: ...


def chain_ladder(  # type: ignore[misc]
    triangle: RunOff | Mapping[str, RunOff],
    *,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
    last_sigma: str = "mack",
) -> Reserve | dict[str, Reserve]:
    """The chain ladder's `Reserve`, with Mack's error and Merz and Wüthrich's one-year error.

    Given the cumulative value C(i, j), the next one has mean f(j) C(i, j) and variance
    σ²(j) C(i, j). The factor is f(j) = Σi C(i, j + 1)/S(j), with S(j) = Σi C(i, j). The reserve of
    an origin with ultimate U has the squared error U² Σj (σ²(j)/f(j)²) (1/C(i, j) + 1/S(j)) over
    its future links. The one-year error is the part of that which the next year reveals. It works
    under `jit`, `vmap` and `grad`.

    Source: Mack (1993); Mack (1999); Merz and Wüthrich (2008); Merz and Wüthrich (2014).

    Args:
        triangle: a `Triangle`, or a dict of them, which run as one batch.
        exclude: link ratios to leave out, as labels `(origin, development that it starts from)`.
        select: factors to use in place of the estimates, by the development that they start from.
        tail: the factor from the last development to ultimate. It is taken as known.
        last_sigma: "mack" or "log-linear": the rule for σ where there are fewer than two link
            ratios.

    >>> from jaxact import read_triangle
    >>> chain_ladder(read_triangle("taylor-ashe"))
    Reserve(chain-ladder, converged, 18,680,855.61, standard error 2,447,094.86)
    """
    options = {"exclude": exclude, "select": select, "tail": tail, "last_sigma": last_sigma}
    ladders: Any = by_segment(_ladder)(triangle, **options)  # type: ignore[arg-type]
    return _reserves(ladders) if isinstance(triangle, Mapping) else _reserves({"": ladders})[""]


def _run(segments: Mapping[str, RunOff], job: Job) -> dict[str, Segment]:
    """Mack's formula takes all in one batch, but for those with no link, which fail one by one."""
    if job.engine == "bootstrap":
        return one_by_one(_run_one)(segments, job)
    linked = {name: one for name, one in segments.items() if len(one.developments) > 1}
    ladders = each_segment(lambda _, triangle: _ladder(triangle, **job.options), linked)
    found = {
        name: Segment.of(result) for name, result in _reserves(ladders, for_report=True).items()
    }
    found |= one_by_one(_run_one)(
        {name: segments[name] for name in segments if name not in linked}, job
    )
    return {name: found[name] for name in segments}


def _run_one(triangle: RunOff, job: Job) -> Segment:
    if job.engine != "bootstrap":
        return Segment.of(chain_ladder(triangle, **job.options))
    result = bootstrapped(triangle, job)
    one_year = chain_ladder(triangle, **job.options).one_year_standard_error
    details = result.details | {"one_year_standard_error": one_year}
    return Segment.of(with_fields(result, details=details))


METHOD = ReservingMethod(
    _run,
    engines=dict.fromkeys(("laplace", "bootstrap"), (*SELECTIONS, "last_sigma")),
    formula="Mack's formula",
)
