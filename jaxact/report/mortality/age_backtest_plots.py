"""The plot of a back-test over age."""

from functools import partial

from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, panels
from jaxact.studies.mortality_results import AgeBacktestStudy


def _error(study: AgeBacktestStudy) -> Plot:
    figure, (axis,) = panels()
    axis.plot(study.table["last_age"], study.table["error"], "o", color=BLUE, alpha=0.5)
    axis.set(yscale="log", xlabel="Last age fitted", ylabel="Error of the survival curve")
    return Plot("Error", "A point for each year's fit.", figure)


def drawings(study: AgeBacktestStudy) -> Drawings:
    return {"error": partial(_error, study)}
