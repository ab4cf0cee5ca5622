"""The plots of a reserving report."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps

from jaxact.models.reserving.base import RunOff
from jaxact.registry import RESERVING_METHODS
from jaxact.report.document import Drawings, Plot, thinned
from jaxact.report.plots import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    PALE,
    amounts,
    heat_map,
    label_ticks,
    panels,
    plain,
    short,
)
from jaxact.report.pooling_plots import alone_beside_pooled
from jaxact.report.reserving.frames import pooled_reserves
from jaxact.report.reserving.reserve import PERIODS
from jaxact.report.tables import dots
from jaxact.studies.reserving import ReserveStudy
from jaxact.studies.reserving_review import Review, largest
from jaxact.workflows.reserving.result import Reserve

_LARGEST_LABELLED = 15  # the side of a triangle whose cells still have room for their amounts
_NAMED_ORIGINS = 12
_DARK_SHADE = 0.55
_SHOWN_FLOW = 0.999  # of a fitted tail's long cash flow
_NEGLIGIBLE_SPREAD = 1e-9  # relative to the reserve


def _frame(axis: Any, triangle: RunOff) -> None:
    label_ticks(axis.xaxis, triangle.developments)
    label_ticks(axis.yaxis, triangle.origins)
    first_on_top = (len(triangle.origins) - 0.5, -0.5)
    axis.set(xlabel="Development", ylabel="Origin", ylim=first_on_top)


def _edges(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(values.shape[1] + 1) - 0.5, np.arange(values.shape[0] + 1) - 0.5


def _noun(triangle: RunOff) -> str:
    return "payments" if triangle.basis is None else "changes in incurred claims"


def _cells(triangle: RunOff, values: np.ndarray, is_signed: bool = False) -> Any:
    """A figure of the triangle's cells, shaded by their values."""
    figure, (axis,) = panels(height=4.2)
    axis.grid(False)
    reach = np.nanmax(np.abs(values)) or 1.0
    shades = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if is_signed else {"cmap": "Blues"}
    mesh = axis.pcolormesh(*_edges(values), values, **shades)
    amounts(figure.colorbar(mesh, ax=axis, pad=0.02).ax.yaxis)
    if max(values.shape) <= _LARGEST_LABELLED:
        for row, column in np.argwhere(~np.isnan(values)):
            value = values[row, column]
            shade = abs(value) / reach if is_signed else mesh.norm(value)
            colour = "white" if shade > _DARK_SHADE else INK
            rounded = float(f"{round(value, 2) + 0.0 if is_signed else value:.3g}")
            axis.text(column, row, short(rounded), ha="center", va="center", color=colour, size=8)
    _frame(axis, triangle)
    return figure


def increments(triangle: RunOff, noun: str | None = None) -> Plot:
    figure = _cells(triangle, np.asarray(triangle.incremental))
    caption = f"{(noun or _noun(triangle)).capitalize()} in each development period."
    return Plot("Triangle of increments", caption, figure)


def development(triangle: RunOff) -> Plot:
    figure, (axis,) = panels(height=4.2)
    count = len(triangle.origins)
    named = thinned(count, _NAMED_ORIGINS)
    for row, values in enumerate(np.asarray(triangle.cumulative)):
        colour = colormaps["viridis"](0.9 * row / max(count - 1, 1))
        label = plain(triangle.origins[row]) if row in named else None
        axis.plot(values, ".-", color=colour, linewidth=1, label=label)
    label_ticks(axis.xaxis, triangle.developments)
    axis.set(xlabel="Development", ylabel=f"Cumulative {triangle.basis or 'paid'}")
    axis.legend(frameon=False, title="Origin", loc="upper left", bbox_to_anchor=(1, 1))
    amounts(axis.yaxis)
    return Plot("Development", "Each origin's total so far.", figure)


def _sensitivity(result: Reserve, gradient: np.ndarray) -> Plot:
    caption = "The change in the reserve for one more unit in each cell's increment."
    return Plot(
        "What moves the reserve", caption, _cells(result.triangle, gradient, is_signed=True)
    )


def _pattern(result: Reserve) -> Plot:
    triangle, future = result.triangle, np.asarray(result.future)
    cumulative, latest = np.asarray(triangle.cumulative), np.asarray(triangle.latest)
    ultimate = latest + future.sum(1)
    figure, axes = panels(2 if "psi" in result.details else 1)
    width = cumulative.shape[1]
    style = {"linewidth": 0.8, "alpha": 0.7}
    for row in np.flatnonzero(ultimate > 0):
        projected = (latest[row] + np.cumsum(future[row])[:width]) / ultimate[row]
        ahead = np.arange(width) >= int(np.asarray(triangle.elapsed)[row])
        axes[0].plot(np.flatnonzero(ahead), projected[ahead], "--", color=ORANGE, **style)
        axes[0].plot(cumulative[row] / ultimate[row], ".-", color=BLUE, **style)
    label_ticks(axes[0].xaxis, triangle.developments)
    axes[0].set(xlabel="Development", ylabel=f"Share of the ultimate {triangle.basis or 'paid'}")
    caption = "Each origin's development so far (solid) and projected (dashed)."
    if "psi" in result.details:
        axes[1].bar(np.arange(len(result.psi)), result.psi, color=BLUE)
        axes[1].set(xlabel="Periods from report to payment", ylabel="Expected payment per claim, ψ")
    return Plot("Development pattern", caption, figure)


def _cash_flow(result: Reserve) -> Plot:
    figure, (axis,) = panels(height=3.2)
    parts = {name.upper(): result.details[name] for name in result._parts}
    below = np.zeros(len(result.cash_flow))
    periods = np.arange(len(below)) + (result.triangle.last_months is None)
    for colour, (name, part) in zip(COLOURS, (parts or {"Total": result}).items(), strict=False):
        axis.bar(periods, part.cash_flow, bottom=below, color=colour, label=name)
        below = below + np.asarray(part.cash_flow)
    period = PERIODS.get(result.triangle.periods_per_year, "period")
    last, caption = periods[-1], f"Expected {_noun(result.triangle)}, not discounted"
    if "tail_factors" in result.details:
        so_far = np.cumsum(np.abs(below))
        last = periods[np.argmax(so_far >= _SHOWN_FLOW * so_far[-1])]
        caption += f", up to {_SHOWN_FLOW:.1%} of them"
    if result.triangle.last_months is not None:
        period += f" (0 is the rest of this {period})"
    limits = (periods[0] - 0.7, last + 0.7)
    axis.set(xlabel=f"Future {period}", ylabel=_noun(result.triangle).capitalize(), xlim=limits)
    axis.use_sticky_edges = False
    amounts(axis.yaxis)
    if parts:
        axis.legend(frameon=False)
        caption += ": on claims that are reported (RBNS), and on those that are not yet (IBNR)"
    return Plot("Cash flow", f"{caption}.", figure)


def _distribution(result: Reserve) -> Plot:
    figure, (axis,) = panels(height=3.2)
    if result.draws is None:
        # The probabilities crowd towards 0 and 1, so that the tails are drawn smoothly.
        probabilities = 0.5 + 0.5 * np.tanh(np.linspace(-4, 4, 300))
        quantiles = result.quantile(probabilities)
        middles = (quantiles[1:] + quantiles[:-1]) / 2
        density = np.diff(probabilities) / np.diff(quantiles)
        axis.fill_between(middles, density, color=BLUE, alpha=0.5, linewidth=0)
        shape = "lognormal" if result.reserve > 0 else "normal"
        caption = f"The {shape} with the reserve's mean and standard error."
    else:
        totals = np.sum(np.asarray(result.draws), 1)
        ends = tuple(result.quantile([0.0005, 0.9995]))
        axis.hist(totals, bins=70, range=ends, color=BLUE, alpha=0.5)
        caption = f"{len(totals):,} simulated outcomes, with the uncertainty of the parameters."
    axis.axvline(
        float(result.reserve), color=BLUE, label="Estimate" if result._is_ibnr else "Reserve"
    )
    axis.axvline(float(result.quantile(0.995)), color=ORANGE, linestyle="--", label="99.5%")
    axis.set(
        xlabel="IBNR" if result._is_ibnr else "Outstanding payments", yticks=[], ylim=(0, None)
    )
    amounts(axis.xaxis)
    axis.legend(frameon=False)
    return Plot("Distribution", caption, figure)


def _residuals(result: Reserve) -> Plot:
    values = np.asarray(result.residuals)
    known = ~np.isnan(values)
    method = RESERVING_METHODS.get(result.method)
    if method and method.standardised:
        subject = f"Residuals of the {method.standardised}, in the model's standard deviations"
    else:
        subject = "Pearson residuals of the increments"
        mean_square = float(np.mean(values[known] ** 2))
        variance = result.details.get("dispersion", mean_square)
        values = values / np.sqrt(variance)
    figure, (grid, dots) = panels(2)
    heat_map(grid, *_edges(values), values, "Standardised residual")
    _frame(grid, result.triangle)
    grid.set_facecolor(PALE)
    calendar = np.arange(values.shape[1])[None, :] - np.asarray(result.triangle.elapsed)[:, None]
    dots.axhline(0, color=GREY, linewidth=0.8)
    dots.plot(calendar[known], values[known], "o", color=BLUE, markersize=4, alpha=0.7)
    dots.set(xlabel="Calendar period (0 is the latest)")
    caption = f"{subject}. A trend points to inflation or to a change in settlement."
    return Plot("Residuals", caption, figure)


def _of_segment(result: Reserve, review: Review | None) -> Drawings:
    found = {}
    if result.standard_error > _NEGLIGIBLE_SPREAD * abs(result.reserve):
        found["distribution"] = partial(_distribution, result)
    found["cash_flow"] = partial(_cash_flow, result)
    found["pattern"] = partial(_pattern, result)
    found["triangle"] = partial(increments, result.triangle)
    scattered = np.nansum(np.asarray(result.details.get("residuals", 0)) ** 2) > 0
    if scattered and result.details.get("dispersion", 1) > 0:
        found["residuals"] = partial(_residuals, result)
    if review and review.sensitivity is not None:
        found["sensitivity"] = partial(_sensitivity, result, review.sensitivity)
    return found


def _by_segment(study: ReserveStudy) -> Plot:
    table = pooled_reserves(study).sort_values("pooled", ascending=False)
    figures = (table[name].to_numpy() for name in ("pooled", "lower", "upper"))
    caption = "Each segment's estimate, with any 90% interval."
    return dots("By segment", caption, list(table.index), *figures)


def _titled(name: str, draw: Callable[[], Plot]) -> Plot:
    plot = draw()
    return dataclasses.replace(plot, title=f"{name}: {plot.title.lower()}")


def drawings(study: ReserveStudy) -> Drawings:
    """Every plot of the one triangle, or of the segments with the largest reserves."""
    if "" in study.reserves:
        return _of_segment(study.reserves[""], study.reviews.get(""))
    found: dict[str, Any] = {"segments": partial(_by_segment, study)}
    if study.pool:
        table = pooled_reserves(study)
        found["segments"] = partial(alone_beside_pooled, "Reserves", table, study.pool.level)
    for name in largest(study.reserves):
        for kind, draw in _of_segment(study.reserves[name], study.reviews.get(name)).items():
            found[f"{name}: {kind}"] = partial(_titled, name, draw)
    return found
