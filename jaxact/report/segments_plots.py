"""The plot of fits by segment."""

import itertools
from functools import partial

from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, COLOURS, label_ticks, panels, plain
from jaxact.report.segments import frames
from jaxact.studies.segments import SegmentStudy

_LINES = 200


def _parameters(study: SegmentStudy) -> Plot:
    table = frames(study)["parameters"]
    figure, axes = panels(table["parameter"].nunique())
    for axis, (name, rows) in zip(axes, table.groupby("parameter", sort=False), strict=True):
        axis.set_title(name)
        if rows["segment"].is_unique:
            estimates = rows["estimate"].to_numpy()
            axis.plot(estimates, range(len(rows)), "o", color=BLUE, markersize=4)
            label_ticks(axis.yaxis, rows["segment"].tolist(), most=20)
            axis.xaxis.get_major_locator().set_params(integer=False, nbins=4)
            continue
        segments = list(rows.groupby("segment", sort=False))[:_LINES]
        for colour, (segment, part) in zip(itertools.cycle(COLOURS), segments, strict=False):
            label = plain(segment)
            axis.plot(part["label"], part["estimate"], color=colour, linewidth=1, label=label)
        axis.set_xlabel(rows["axis"].iloc[0].capitalize())
        if axis is axes[0] and len(segments) <= len(COLOURS):
            axis.legend(frameon=False)
    return Plot("Parameters", "The estimates of each segment.", figure)


def drawings(study: SegmentStudy) -> Drawings:
    return {"parameters": partial(_parameters, study)}
