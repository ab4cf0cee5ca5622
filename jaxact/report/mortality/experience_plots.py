"""The plots of an experience study."""

from functools import partial

import numpy as np
from matplotlib.ticker import PercentFormatter

from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import COLOURS, GREY, amounts, panels, plain, positive
from jaxact.studies.experience import BAND, LEVEL, ExperienceStudy, weighed

_APART = 0.1  # of a band or a year, between the segments' intervals
_HIGHEST_RATIO = 3.0  # above which the intervals of thin bands are cut off


def _shown(study: ExperienceStudy) -> list[tuple[str, str]]:
    """The largest segments, each with a colour."""
    sizes = study.counted.records
    return list(zip(sorted(sizes, key=lambda name: -sizes[name]), COLOURS, strict=False))


def _note(study: ExperienceStudy) -> str:
    return f" The {len(COLOURS)} largest segments." * (len(study.counted.records) > len(COLOURS))


def _by_age(study: ExperienceStudy) -> Plot:
    figure, (rates, exposed) = panels(2)
    for name, colour in _shown(study):
        tally = study.counted.tallies[name]
        deaths, exposure = weighed(tally)
        by_age = positive(exposure.sum(1))
        rates.plot(tally.ages, positive(deaths.sum(1) / by_age), "o", color=colour, markersize=3)
        if study.table:
            expected = np.nansum(study.forces[name] * exposure, 1)
            rates.plot(tally.ages, positive(expected / by_age), color=colour, linewidth=1)
        exposed.plot(tally.ages, exposure.sum(1), color=colour, label=plain(name))
    has_deaths = any(tally.deaths.any() for tally in study.counted.tallies.values())
    rates.set(xlabel="Age", title="Death rate", yscale="log" if has_deaths else "linear")
    exposed.set(xlabel="Age", title="Exposure", ylim=(0, None))
    amounts(exposed.yaxis)
    if study.by:
        exposed.legend(frameon=False)
    caption = "Deaths over exposure, in all years; an age with no death has no point."
    return Plot(
        "By age", caption + " A line is the table." * bool(study.table) + _note(study), figure
    )


def _against_the_table(study: ExperienceStudy) -> Plot:
    figure, axes = panels(2)
    for axis, by in zip(axes, ("age", "year"), strict=True):
        step = BAND if by == "age" else 1
        for place, (name, colour) in enumerate(_shown(study)):
            found = study.ratios(name, by)
            middles = [np.array(text.split("-"), float).mean() for text in found.labels or ()]
            x = np.array(middles) + place * _APART * step
            axis.vlines(x, found.lower, found.upper, color=colour, linewidth=1)
            axis.plot(x, found.ratio, "o", color=colour, markersize=4, label=plain(name))
        axis.axhline(1, color=GREY, linewidth=0.8)
        low, high = axis.get_ylim()
        top = min(high, max(_HIGHEST_RATIO, 2 * float(study.overall_ratio.ratio)))
        axis.set(xlabel=by.capitalize(), ylim=(max(low, 0), top))
        axis.yaxis.set_major_formatter(PercentFormatter(1))
    if study.by:
        axes[1].legend(frameon=False)
    caption = f"Deaths over those that the table expects, with {LEVEL:.0%} intervals."
    return Plot("Actual over expected", caption + _note(study), figure)


def drawings(study: ExperienceStudy) -> Drawings:
    ratio = {"ratio": partial(_against_the_table, study)} if study.table else {}
    return {**ratio, "rates": partial(_by_age, study)}
