"""The plot of a reserving back-test."""

from functools import partial

import numpy as np

from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, ORANGE, continuous, panels
from jaxact.report.reserving.backtest import critical_distance
from jaxact.studies.reserving import ReserveBacktestStudy

_BINS = 10


def _calibration(study: ReserveBacktestStudy) -> Plot:
    known = study.result._known
    figure, (bars, line) = panels(2)
    bars.hist(known, np.linspace(0, 1, _BINS + 1), color=BLUE, edgecolor="white")
    bars.axhline(len(known) / _BINS, color=ORANGE)
    bars.set(xlabel="Percentile of the outcome", ylabel="Squares")
    even = (np.arange(len(known)) + 0.5) / len(known)
    margin = critical_distance(len(known))
    line.fill_between(even, even - margin, even + margin, color=ORANGE, alpha=0.2, linewidth=0)
    line.plot(even, known, "o", color=BLUE, markersize=3)
    line.set(xlabel="Promised", ylabel="Found", ylim=(0, 1))
    for axis in (bars, line):
        continuous(axis)
    caption = (
        "A calibrated method has level bars and stays in the band. "
        "Tall end bars mean intervals that are too narrow."
    )
    return Plot("Calibration", caption, figure)


def drawings(study: ReserveBacktestStudy) -> Drawings:
    return {"calibration": partial(_calibration, study)}
