"""The plots of a report on aggregate claims."""

import warnings
from functools import partial

import numpy as np

from jaxact.errors import FitWarning, InputError
from jaxact.models.losses.approximations import METHODS
from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import COLOURS, INK, RED, continuous, panels
from jaxact.studies.aggregate import AggregateStudy
from jaxact.workflows.losses.aggregate import aggregate
from jaxact.workflows.losses.reinsure import Reinsured, simulated_totals
from jaxact.workflows.losses.treaty_prices import simulation

_POINTS = 120  # in the body, and half as many in the tail
_NODES = 2**16
_SIMULATED_CLAIMS = 2e7
_PATHS = (1000, 200_000)  # the fewest and the most
_FEWEST_BEYOND = 20  # paths
_BODY_LEVELS = (0.001, 0.99)
_HIGHEST_LEVEL = 1 - 1e-9


def _curves(study: AggregateStudy, level: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Totals out to a tenth of the tail beyond `level`, and each method's distribution there."""
    far_level = min(1 - (1 - level) / 10, _HIGHEST_LEVEL)
    low, high, far = np.asarray(aggregate(study.claims, levels=[*_BODY_LEVELS, far_level]).var)
    x = np.append(np.linspace(low, high, _POINTS), np.linspace(high, far, _POINTS // 2 + 1)[1:])
    curves = {}
    for method in ("fft", *METHODS):
        nodes = None if method in METHODS else _NODES
        try:
            cdf = aggregate(study.claims, at=x, method=method, nodes=nodes).cdf
        except InputError:
            continue  # an approximation that needs an infinite moment
        curves["exact" if method == "fft" else method] = np.asarray(cdf)
    return x, curves


def _sides(study: AggregateStudy, found: Reinsured) -> Plot:
    """From a simulation, beside the computed values at risk, so that each checks the other."""
    per_path = sum(float(count.mean) for count, _ in study.claims.groups)
    paths = int(np.clip(_SIMULATED_CLAIMS / per_path, *_PATHS))
    simulate = simulation(study.claims, list(study.treaties.values()), study.key, paths, True)
    chances = np.geomspace(_FEWEST_BEYOND / paths, 1, _POINTS * 3)
    figure, (axis,) = panels(height=4.2)
    for colour, (side, totals) in zip(
        (INK, *COLOURS), simulated_totals(simulate).items(), strict=False
    ):
        result = getattr(found, side)
        axis.plot(np.quantile(totals, 1 - chances), chances, color=colour, label=side)
        axis.plot(result.var, 1 - np.asarray(result.levels), "o", color=colour)
    axis.set(xlabel="Total claims", ylabel="Probability of more", yscale="log")
    continuous(axis)
    axis.legend(frameon=False)
    caption = (
        f"The lines are from {paths:,} simulated years. The dots are the table's values at risk."
    )
    return Plot("Gross, ceded and net claims", caption, figure)


def drawings(study: AggregateStudy) -> Drawings:
    sides = {"sides": partial(_sides, study, study.reinsured)} if study.reinsured else {}
    return {**sides, "distribution": partial(_distribution, study)}


def _distribution(study: AggregateStudy) -> Plot:
    result = study.result
    levels = np.asarray(result.levels)
    level = float(np.max(levels, initial=0.995))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        x, curves = _curves(study, level)
    figure, (body, tail) = panels(2, height=4.2)
    for colour, (name, cdf) in zip((INK, *COLOURS), curves.items(), strict=False):
        style = {"color": colour, "linewidth": 2.2 if name == "exact" else 1}
        body.plot(x[:_POINTS], cdf[:_POINTS], label=name, **style)
        tail.plot(x, np.where(cdf < 1, 1 - cdf, np.nan), **style)
    tail.plot(result.var, 1 - levels, "o", color=RED, label=f"VaR by {result.method}")
    body.set(xlabel="Total claims", ylabel="Distribution function")
    limits = ((1 - level) / 12, 1.2)
    tail.set(xlabel="Total claims", ylabel="Probability of more", yscale="log", ylim=limits)
    for axis in (body, tail):
        continuous(axis)
        axis.legend(*axis.get_legend_handles_labels(), frameon=False)
    caption = (
        "The exact distribution, by FFT, beside those approximations whose moments are finite."
    )
    title = "Gross claims" if study.reinsured else "Distribution"
    return Plot(f"{title} and approximations", caption, figure)
