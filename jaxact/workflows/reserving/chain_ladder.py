"""The chain ladder."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.errors import FitWarning, require_choice, warn
from jaxact.inference.status import Status
from jaxact.models.base import with_fields
from jaxact.models.parts import CONVERGED
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import LAST_SIGMA
from jaxact.numerics.tracing import is_traced, on_device
from jaxact.workflows.reserving.incurred import (
    INCURRED,
    checked_incurred,
    joined,
    on_incurred,
    split_options,
)
from jaxact.workflows.reserving.mack import Figures, MackProblem, figures_of, reserve_of
from jaxact.workflows.reserving.method import Job, ReservingMethod, Segment, one_by_one
from jaxact.workflows.reserving.residual_bootstrap import BOOTSTRAP_OPTIONS, bootstrapped
from jaxact.workflows.reserving.result import Reserve, failed_reserve
from jaxact.workflows.reserving.segment_options import Options, by_segment, each_or_failed
from jaxact.workflows.reserving.selections import (
    INFLATION,
    SELECTIONS,
    Excluded,
    Selected,
    selection_of,
)
from jaxact.workflows.segments import each_segment

_OPTIONS = (*SELECTIONS, *INFLATION, *INCURRED, "last_sigma")


def _ladder(triangle: RunOff, *, last_sigma: str = "mack", **selections: Any) -> MackProblem:
    require_choice("rule for the last sigma", last_sigma, LAST_SIGMA)
    return MackProblem(triangle, selection_of(triangle, **selections), last_sigma)


def _ladders(triangle: RunOff, options: Options) -> list[MackProblem]:
    """Of the paid triangle, and of any incurred one."""
    for_paid, for_incurred = split_options(options)
    ladders = [_ladder(triangle, **for_paid)]
    if options.get("incurred") is not None:
        ladders.append(_ladder(checked_incurred(triangle, options["incurred"]), **for_incurred))
    return ladders


def _reserves(
    triangles: Mapping[str, RunOff], options: Mapping[str, Options], job: Job | None = None
) -> dict[str, Reserve]:
    """All in one batch. A `job` reads every figure on the host, so for that they stay NumPy's."""
    ladders = each_or_failed(
        lambda name, one: _ladders(one, options[name]), triangles, lambda _: []
    )
    every = [ladder for own in ladders.values() for ladder in own]
    if job and not job.with_residuals:
        every = [ladder._replace(with_residuals=False) for ladder in every]
    computed = iter(figures_of(every))

    def reserve(ladder: MackProblem, figures: Figures) -> Reserve:
        result = reserve_of(ladder, figures if job else on_device(figures))
        if not is_traced(result.errors):
            is_converged = figures["status_code"] == CONVERGED
            if is_converged and np.isnan(figures["errors"]).any():
                warn(
                    "too few points for a standard error: no development has two link ratios",
                    FitWarning,
                )
        return result

    def of_segment(name: str, own: list[MackProblem]) -> Reserve:
        if not own:
            return failed_reserve("chain-ladder", triangles[name])
        of_paid = reserve(own[0], next(computed))
        if len(own) == 1:
            return of_paid
        return joined(of_paid, on_incurred(lambda: reserve(own[1], next(computed))))

    return each_segment(of_segment, ladders)


@by_segment("chain-ladder", _OPTIONS, _reserves)
def chain_ladder(
    triangle: RunOff,
    *,
    average: str = "volume",
    latest: int | None = None,
    drop_high: int = 0,
    drop_low: int = 0,
    exclude: Excluded = (),
    exclude_diagonal: Any = (),
    select: Selected = None,
    tail: Any = 1.0,
    last_sigma: str = "mack",
    incurred: Any = None,
    incurred_tail: Any = None,
    inflation: Any = None,
    future_inflation: Any = None,
    selections: Any = None,
) -> Reserve:
    """The chain ladder's `Reserve`, with Mack's error and Merz and Wüthrich's one-year error.

    Given the cumulative value C(i, j), the next one has mean f(j) C(i, j) and variance
    σ²(j) C(i, j). The factor is f(j) = Σi C(i, j + 1)/S(j), with S(j) = Σi C(i, j). The reserve of
    an origin with ultimate U has the squared error U² Σj (σ²(j)/f(j)²) (1/C(i, j) + 1/S(j)) over
    its future links. The one-year error is the part of that which the next year reveals. Other
    averages put C(i, j)^α for C(i, j) in the error. It works under `jit`, `vmap` and `grad`.

    Source: Mack (1993); Mack (1999); Merz and Wüthrich (2008); Merz and Wüthrich (2014).

    Args:
        triangle: a `Triangle`, or a dict of them, which run as one batch. Any other argument may
            then be a dict by segment.
        average: of the link ratios: "volume" (α = 1), "simple" (0), "regression" (2) or "median".
        latest: use only so many of each development's last link ratios.
        drop_high, drop_low: then leave out so many of the highest and lowest, where one is left.
            The error then leaves out their scatter too, and is too low if such ratios can recur.
        exclude: link ratios to leave out, as labels `(origin, development that it starts from)`.
        exclude_diagonal: a calendar period, or several. The links that end in it are left out.
        select: factors to use in place of the estimates, by the development that they start from.
        tail: the factor from the last development to ultimate, which is taken as known; or a curve
            to fit, "exponential" or "inverse-power".
        last_sigma: "mack" or "log-linear": the rule for σ where there are fewer than two link
            ratios.
        incurred: a `Triangle` of paid plus case reserves, which adds `case_reserve`, `ibnr` and
            `unpaid`. It takes the same selections, but for `select`.
        incurred_tail: its own tail, in place of `tail`.
        inflation: a yearly rate, or a price index as a mapping or a file by calendar period, by
            which past payments are restated.
        future_inflation: likewise for future payments. By default `inflation` goes on.
        selections: a TOML file of these keywords, for all segments and for each.

    >>> from jaxact import read_triangle
    >>> chain_ladder(read_triangle("taylor-ashe"))
    Reserve(chain-ladder, converged, 18,680,855.61, standard error 2,447,094.86)
    """
    options = {name: value for name, value in locals().items() if name in _OPTIONS}
    return _reserves({"": triangle}, {"": options})[""]


def _run(segments: Mapping[str, RunOff], job: Job) -> dict[str, Segment]:
    """Mack's formula takes all in one batch, but for those with no link."""
    if job.engine == "bootstrap":
        return one_by_one(_bootstrap)(segments, job)
    linked = {name: one for name, one in segments.items() if len(one.developments) > 1}
    results = _reserves(linked, {name: job.options_of(name) for name in linked}, job)
    unlinked = {name: one for name, one in segments.items() if name not in linked}
    failures = one_by_one(lambda triangle, _: Segment.of(chain_ladder(triangle)))(unlinked, job)
    return {name: failures.get(name) or Segment.of(results[name]) for name in segments}


def _bootstrap(triangle: RunOff, job: Job) -> Segment:
    result = bootstrapped(triangle, job)
    if result.status != Status.CONVERGED:
        return Segment.of(result)
    for_paid, _ = split_options({k: v for k, v in job.options.items() if k in _OPTIONS})
    one_year = chain_ladder(triangle, **for_paid).one_year_standard_error
    details = result.details | {"one_year_standard_error": one_year}
    return Segment.of(with_fields(result, details=details))


METHOD = ReservingMethod(
    _run,
    engines={"laplace": _OPTIONS, "bootstrap": (*BOOTSTRAP_OPTIONS, "last_sigma")},
    formula="Mack's formula",
    point=chain_ladder,
)
