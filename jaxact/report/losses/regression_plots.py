"""The plots of a regression."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, GREY, ORANGE, label_ticks, panels
from jaxact.studies.regression import RegressionStudy, Term

_MOST_TERMS = 80
_WIDEST = 20.0  # a coefficient's standard error past this says only that it has no estimate
_GROUPS = 10


def _effects(parameter: str, terms: list[Term], level: float) -> Plot:
    is_log = terms[0].relativity is not None
    shown = [term for term in terms if not is_log or term.standard_error < _WIDEST][:_MOST_TERMS]
    figures = [term.relativity or (term.estimate, term.lower, term.upper) for term in shown]
    middle, lower, upper = np.reshape(figures, (-1, 3)).T
    figure, (axis,) = panels(height=1.2 + 0.24 * len(shown))
    axis.axvline(1.0 if is_log else 0.0, color=GREY, linewidth=0.8)
    axis.hlines(range(len(shown)), lower, upper, color=BLUE)
    axis.plot(middle, range(len(shown)), "o", color=BLUE, markersize=4)
    label_ticks(axis.yaxis, [term.label for term in shown] or [""], _MOST_TERMS)
    axis.set_ylim(len(shown) - 0.4, -0.6)
    is_wide = is_log and len(shown) > 0 and upper.max() > 10 * lower.min()
    if is_wide:
        axis.set_xscale("log")
        axis.xaxis.set_minor_formatter(NullFormatter())
    ticks = LogLocator(subs=(1, 2, 5)) if is_wide else MaxNLocator(10, steps=[1, 2, 5, 10])
    axis.xaxis.set_major_locator(ticks)
    axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    axis.set_xlabel(f"Factor on the {parameter}" if is_log else "Coefficient")
    caption = (
        f"With {level:.0%} intervals, against each reference level, or for one unit of a number."
    )
    if len(shown) < len(terms):
        caption += f" Shown: {len(shown)} of {len(terms)} terms."
    return Plot(
        f"Relativities of the {parameter}" if is_log else f"Effects on {parameter}", caption, figure
    )


def _has_means(study: RegressionStudy) -> bool:
    """Truncated or censored claims have another mean than the model's."""
    data = study.fit.data.data
    if any(getattr(data, name, None) is not None for name in ("truncation", "limit")):
        return False
    fitted = study.fitted[np.asarray(data.observed)]
    return bool(np.isfinite(fitted).all() and np.ptp(fitted) > 0)


def _by_risk(study: RegressionStudy) -> Plot:
    data = study.fit.data.data
    seen = np.asarray(data.observed)
    actual = np.asarray(study.fit.model.response(study.fit.data))[seen]
    exposure = np.asarray(getattr(data, "exposure", np.ones(len(seen))))[seen]
    if getattr(data, "weights", None) is not None:  # a row stands for that many claims
        exposure = np.asarray(data.weights)[seen]
        actual = actual * exposure
    fitted = study.fitted[seen]
    # Rows with one fitted mean stay together.
    _, ranks = np.unique(fitted, return_inverse=True)
    weights = np.bincount(ranks, exposure)
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    _, groups = np.unique((_GROUPS * middles).astype(int)[ranks], return_inverse=True)
    totals = np.bincount(groups, exposure)
    places = np.arange(1, len(totals) + 1)
    figure, (axis,) = panels()
    axis.plot(places, np.bincount(groups, fitted * exposure) / totals, color=BLUE, label="fitted")
    axis.plot(places, np.bincount(groups, actual) / totals, "o", color=ORANGE, label="observed")
    axis.set(xlabel="Group, from the lowest fitted mean to the highest", ylabel="Mean")
    axis.legend(frameon=False)
    return Plot("Observed and fitted", "In groups of about equal exposure.", figure)


def drawings(study: RegressionStudy) -> Drawings:
    found: dict[str, Any] = {}
    for name in study.formulas:
        terms = [term for term in study.effects if term.parameter == name]
        if terms:
            kind = f"effects on {name}" if found else "effects"
            found[kind] = partial(_effects, name, terms, study.level)
    return found | ({"fit": partial(_by_risk, study)} if _has_means(study) else {})
