"""The plots of an asset-liability report."""

import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib import colormaps
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from jaxact.models.alm.company import Company
from jaxact.report.alm.result import EXPECTED_COLUMN, METHODS, TVAR_COLUMN, VAR_COLUMN, once_in
from jaxact.report.document import Drawings, Plot
from jaxact.report.plots import BLUE, COLOURS, GREY, ORANGE, amounts, continuous, panels, plain
from jaxact.studies.alm import CURVE, AlmStudy
from jaxact.workflows.alm.roll_forward import BalanceSheets

_BARS = 16
_FIRST_WEIGHT_COLUMN = 4  # of the frontier
_LEAST_WEIGHT_SHOWN = 0.005


def _distribution(study: AlmStudy) -> Plot:
    figure, axes = panels(2)
    for colour, method in zip(COLOURS, study.by_method, strict=False):
        found = study.run(study.company, levels=CURVE, method=method)
        for axis, values in zip(axes, (found.technical_result, found.result), strict=True):
            axis.plot(values, CURVE, color=colour, label=METHODS[method])
    for axis, name in zip(axes, ("Technical result", "Result"), strict=True):
        axis.axvline(0, color=GREY, linewidth=0.8)
        axis.set(xlabel=name, ylabel="Chance of less", yscale="log")
        axis.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        continuous(axis)
    axes[0].legend(frameon=False)
    methods = ", where the methods differ most" * (len(study.by_method) > 1)
    caption = f"The scale stretches the bad tail{methods}."
    return Plot("How bad can the year be?", caption, figure)


def _shares(study: AlmStudy) -> Plot:
    shares = study.shares["tvar"].sort_values().iloc[-_BARS:]
    figure, (axis,) = panels(height=1.2 + 0.22 * len(shares))
    colours = [BLUE if kind == "asset" else ORANGE for kind, _ in shares.index]
    axis.barh(range(len(shares)), shares, color=colours)
    alone = ""
    if study.company._is_joint:
        own = study.shares["tvar_alone"][shares.index]
        axis.barh(range(len(shares)), own, fill=False, edgecolor=GREY)
        alone = (
            " The outline is what it would need alone: the gap is the benefit of diversification."
        )
    axis.set_yticks(range(len(shares)), [plain(name) for _, name in shares.index])
    axis.set(xlabel="Share of the TVaR, beyond the expectation")
    key = [Patch(color=BLUE, label="asset"), Patch(color=ORANGE, label="line")]
    key += [Patch(fill=False, edgecolor=GREY, label="alone")] * bool(alone)
    axis.legend(handles=key, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    continuous(axis)
    interest = "" if study.company.short_rate is None else ", with the interest on reserves"
    caption = (
        f"What each asset (blue) and line (orange{interest}) loses beyond its expectation "
        f"in the worst {once_in(study)}.{alone}"
    )
    return Plot("Where the risk comes from", caption, figure)


def _frontier(study: AlmStudy) -> Plot:
    frontier, names = study.frontier, study.company.asset_names
    figure, (curve, mix) = panels(2, height=4.2)
    curve.plot(frontier["risk"], frontier["expected_result"], color=BLUE)
    measure, risk_column = ("TVaR", TVAR_COLUMN) if study.measure == "tvar" else ("VaR", VAR_COLUMN)
    for place, (name, row) in enumerate(study.allocations.iterrows()):
        point = (row.iloc[risk_column], row.iloc[EXPECTED_COLUMN])
        curve.plot(*point, "o", color=ORANGE)
        offset = (5, 3 if place % 2 else -10)  # so that neighbours keep apart
        curve.annotate(plain(name), point, xytext=offset, textcoords="offset points")
    curve.set(ylabel="Expected result")
    curve.margins(x=0.12)
    amounts(curve.yaxis)
    weights = frontier.iloc[:, _FIRST_WEIGHT_COLUMN:].to_numpy(float).T
    held = np.flatnonzero(np.abs(weights).max(1) > _LEAST_WEIGHT_SHOWN)
    mix.stackplot(
        frontier["risk"],
        weights[held],
        labels=[plain(names[i]) for i in held],
        colors=colormaps["tab10"](np.arange(10)),
    )
    mix.yaxis.set_major_formatter(PercentFormatter(1))
    mix.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    for axis in (curve, mix):
        axis.set(xlabel=f"{measure}, {once_in(study)}")
        continuous(axis)
    caption = (
        "The highest expected result for each level of risk, and the allocation that gives it. "
        "It takes the mean returns at face value, and a few years of prices say little about "
        "those: set bounds on the weights."
    )
    return Plot("The efficient frontier", caption, figure)


def years_ahead(by_allocation: Mapping[str, BalanceSheets], company: Company | None) -> Plot:
    """The percentiles are the first allocation's, from the `company`'s ratio today."""
    sheets = next(iter(by_allocation.values()))
    years = np.append(0, sheets.years)
    opening = np.nan if company is None else float(company.capital / company.premium_written)
    levels = np.ravel(sheets.levels)
    by_level = np.reshape(sheets.solvency_ratio, (len(sheets.years), len(levels))).T
    figure, (fan, ruin) = panels(2)
    for level, ratios in zip(levels, by_level, strict=True):
        fan.plot(years, np.append(opening, ratios), color=BLUE, linewidth=2 if level == 0.5 else 1)
        fan.annotate(
            f"{100 * level:g}%", (years[-1], ratios[-1]), xytext=(4, -3), textcoords="offset points"
        )
    fan.axhline(0, color=GREY, linewidth=0.8)
    fan.set(xlabel="Year", ylabel="Solvency ratio")
    fan.margins(x=0.1)
    for colour, (name, each) in zip(itertools.cycle(COLOURS), by_allocation.items()):
        chances = np.append(0, each.insolvency_probability)
        ruin.plot(years, chances, "o-", color=colour, label=plain(name))
    ruin.set(xlabel="Year", ylabel="Insolvent by then")
    ruin.set_ylim(bottom=0)
    if "" not in by_allocation:
        ruin.legend(frameon=False)
    for axis in (fan, ruin):
        axis.yaxis.set_major_formatter(PercentFormatter(1))
    caption = (
        "Percentiles of the solvency ratio, and each allocation's chance that the capital has been "
        "below zero at a year's end."
    )
    return Plot("The years ahead", caption, figure)


def drawings(study: AlmStudy) -> Drawings:
    found = {"distribution": partial(_distribution, study), "shares": partial(_shares, study)}
    if len(study.company.asset_names) > 1:
        found["frontier"] = partial(_frontier, study)
    if study.by_year:
        found["years"] = partial(years_ahead, study.by_year, study.company)
    return found
