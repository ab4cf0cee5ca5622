"""The presentation of triangles and reserves from Python."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from jaxact.data.reserving.triangle import Claims, Triangle
from jaxact.errors import FitError
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.numerics.keys import key_of
from jaxact.registry import RESERVING_METHODS
from jaxact.report import fits
from jaxact.report.document import Plot, amount
from jaxact.report.plots import BLUE, continuous, panels
from jaxact.report.presentation import Presentation, of_study
from jaxact.report.reserving import reserve_plots
from jaxact.report.tables import of_table, require_single
from jaxact.studies.reserving import ReserveBacktestStudy, ReserveStudy
from jaxact.workflows.reserving.backtest import ReserveBacktest
from jaxact.workflows.reserving.cautions import cautions_of
from jaxact.workflows.reserving.from_fit import reserve
from jaxact.workflows.reserving.method import Segment
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.simulation import Portfolios
from jaxact.workflows.reserving.total import ReserveTotal


def _of_segments(
    reserves: Mapping[Any, Reserve], total: ReserveTotal | None = None
) -> Presentation:
    for each in reserves.values():
        require_single(np.ndim(each.future) == 2, each)
    segments = {str(name): Segment.of(each) for name, each in reserves.items()}
    model = next(iter(reserves.values())).method
    has_errors = any(np.isfinite(each.standard_error) for each in reserves.values())
    study = ReserveStudy(
        "", None, model, "laplace" if has_errors else None, None, segments, total=total
    )
    if not study.usable:
        raise FitError("there is no reserve to show: the method failed")
    cautions = [text for each in (*reserves.values(), total) for text in cautions_of(each)]
    return of_study("reserving.reserve", study)._replace(cautions=cautions)


def of_fit(source: Fit | Draws, fit: Fit) -> Presentation | None:
    """That of its reserve, with a plot of the parameters."""
    if not any(method.model is type(fit.model) for method in RESERVING_METHODS.values()):
        return None
    shown = _of_segments({"": reserve(source) if source is fit else reserve(source, key=key_of(0))})
    parameters = fits.of_any_model(source, fit).drawings
    return shown._replace(drawings=lambda: {**shown.drawings(), **parameters()})


def _of_triangle(triangle: Triangle) -> Presentation:
    require_single(np.ndim(triangle.cumulative) == 2, triangle)
    latest = amount(float(np.sum(np.asarray(triangle.latest))))
    answer = f"The latest diagonal of {len(triangle.origins)} origins adds up to {latest}."
    drawings = {
        "development": partial(reserve_plots.development, triangle),
        "triangle": partial(reserve_plots.increments, triangle),
    }
    return of_table("Triangle", lambda: answer, lambda: triangle.to_frame().reset_index(), drawings)


def _of_claims(claims: Claims) -> Presentation:
    shown = _of_triangle(claims.paid)  # type: ignore[arg-type]
    counts = partial(reserve_plots.increments, claims.counts, "claims reported")
    return shown._replace(drawings=lambda: {**shown.drawings(), "counts": counts})


def _of_portfolios(found: Portfolios) -> Presentation:
    parts = {name: np.asarray(getattr(found, name)).sum((-2, -1)) for name in ("rbns", "ibnr")}
    totals = np.ravel(parts["rbns"] + parts["ibnr"])

    def frame() -> Any:
        import pandas as pd

        return pd.DataFrame({"portfolio": np.arange(len(totals)), **parts, "total": totals})

    def draw() -> Plot:
        figure, (axis,) = panels()
        axis.hist(totals, min(len(totals), 50), color=BLUE)
        axis.set(xlabel="Outstanding payments", ylabel="Portfolios")
        continuous(axis)
        return Plot("Distribution", "The true future payments of each portfolio.", figure)

    low, high = map(amount, np.quantile(totals, [0.05, 0.95]))
    answer = (
        f"The outstanding payments average {amount(totals.mean())}; 90% lie from {low} to {high}."
    )
    return of_table("Simulated portfolios", lambda: answer, frame, {"distribution": draw})


PRESENTERS: dict[Any, Any] = {
    Reserve: lambda found: _of_segments({"": found}),
    dict[str, Reserve]: _of_segments,
    ReserveTotal: lambda total: _of_segments(total.segments, total),
    ReserveBacktest: lambda test: of_study("reserving.backtest", ReserveBacktestStudy("", test)),
    Triangle: _of_triangle,
    Claims: _of_claims,
    Portfolios: _of_portfolios,
}
