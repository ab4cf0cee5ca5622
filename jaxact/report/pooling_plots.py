"""The plots of pooled segments."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, GREY, ORANGE, amounts, label_ticks, panels
from jaxact.report.pooling import shown_parameters
from jaxact.studies.pooling import PooledStudy

_NAMED = 40  # segments
_REACH = 1.0  # past the intervals, in widths of their range, within which an estimate alone shows


def alone_beside_pooled(title: str, table: Any, level: float, centre: float | None = None) -> Plot:
    """`table` has a row for each segment, with `alone`, `pooled`, `lower` and `upper`."""
    table = table.sort_values("pooled")
    places = np.arange(len(table))
    size = 4 if len(table) <= _NAMED else 2
    figure, (axis,) = panels(height=1.5 + 0.2 * min(len(table), _NAMED))
    low, high = table["lower"].min(), table["upper"].max()
    ends = (low - _REACH * (high - low), high + _REACH * (high - low))
    is_far = (table["alone"] < ends[0]) | (table["alone"] > ends[1])
    if centre is not None:
        axis.axvline(centre, color=GREY, linewidth=0.8, label="the population's centre")
    axis.hlines(places, table["lower"], table["upper"], color=BLUE, linewidth=size / 4)
    axis.plot(table["pooled"], places, "o", color=BLUE, markersize=size, label="pooled")
    axis.plot(
        table["alone"].mask(is_far), places, "x", color=ORANGE, markersize=size, label="alone"
    )
    label_ticks(axis.yaxis, list(table.index), _NAMED)
    axis.xaxis.set_major_locator(MaxNLocator(8))
    amounts(axis.xaxis)
    axis.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    caption = f"Each segment alone, and pooled with its {level:.0%} interval."
    unseen = int(is_far.sum() + table["alone"].isna().sum())
    if unseen:
        caption += f" Alone, {unseen} failed or lie off the plot."
    return Plot(title, caption, figure)


def drawings(study: PooledStudy) -> Drawings:
    def draw(label: str) -> Plot:
        table = study.table.xs(label, level="parameter")
        return alone_beside_pooled(label, table, study.level, study.population.loc[label, "centre"])

    return {label: partial(draw, label) for label in shown_parameters(study)}
