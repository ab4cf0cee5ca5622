"""The plots of a stop-loss report."""

from functools import partial

import numpy as np

from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, COLOURS, GREY, amounts, continuous, panels
from jaxact.studies.stop_loss import StopLossStudy
from jaxact.workflows.losses.aggregate import aggregate

_POINTS = 80
_LEAST_SHOWN = 1e-9


def _surplus(study: StopLossStudy) -> Plot:
    claims = study.portfolio.claims(study.period)
    mean, sd = float(claims.mean), float(claims.sd)
    discount = float(study.result.discount)
    funds = study.available - float(study.result.premium)
    # Just past the claims that use up the funds, but from 5 to 8 standard deviations out.
    highest = max(mean + 5 * sd, min(funds / discount + sd, mean + 8 * sd))
    totals = np.linspace(mean - 3 * sd, highest, _POINTS)
    figure, axes = panels(2)
    for colour, method in zip(COLOURS, study.by_method, strict=False):
        below = 1 - np.asarray(aggregate(claims, at=totals, method=method).cdf)
        shown = np.where(below > _LEAST_SHOWN, below, np.nan)
        for axis in axes:
            axis.plot(funds - discount * totals, shown, color=colour, label=method)
    for axis in axes:
        axis.axvline(0, color=GREY, linewidth=0.8)
        axis.set(xlabel="Surplus", ylabel="Chance of less")
        continuous(axis)
    axes[1].set_yscale("log")
    axes[0].legend(frameon=False)
    caption = "Its distribution after the premium, before the cover pays whatever is below zero."
    return Plot("The surplus", caption, figure)


def _sensitivity(study: StopLossStudy) -> Plot:
    figure, (axis,) = panels(height=3.0)
    results = study.by_mortality.values()
    premiums = [np.nan if result is None else result.premium for result in results]
    axis.plot(100 * np.array(list(study.by_mortality)), premiums, "o-", color=BLUE)
    axis.set(xlabel="Mortality, per cent of the basis", ylabel="Premium")
    amounts(axis.yaxis)
    caption = "The cover lies in the tail, so a small error in mortality is a large one here."
    return Plot("Sensitivity to mortality", caption, figure)


def drawings(study: StopLossStudy) -> Drawings:
    return {"surplus": partial(_surplus, study), "sensitivity": partial(_sensitivity, study)}
