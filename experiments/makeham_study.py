"""Makeham's parameters for Sweden from 1931, ages 30-90, with their smoothed trends.

Usage: python experiments/makeham_study.py SWEDEN.csv [--out DIR]
"""

import argparse
from pathlib import Path

import numpy as np

import jaxact as ja
from jaxact.report import html, terminal
from jaxact.report.document import Plot, Summary, TextTable
from jaxact.report.plots import COLOURS, panels

NAMES = ("α", "log β", "log c")


def series(law: ja.Model) -> np.ndarray:
    return np.stack([law.alpha, np.log(law.beta), law.gamma])


def best_break(years: np.ndarray, values: np.ndarray) -> tuple[int, float, float]:
    """The year at which two joined lines fit best, and their slopes."""

    def lines(year: int) -> tuple[np.ndarray, np.ndarray]:
        design = np.stack(
            [np.ones(len(years)), np.minimum(years - year, 0), np.maximum(years - year, 0)], 1
        )
        return np.linalg.lstsq(design, values, rcond=None)[:2]

    year = min(years[5:-5], key=lambda year: lines(year)[1][0])
    return int(year), *lines(year)[0][1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--out", type=Path, default=Path("makeham-study"))
    options = parser.parse_args()
    rows, plots, frames = [], [], {}
    for sex in ("female", "male"):
        data = ja.read_mortality(options.data, sex=sex, ages=(30, 90))
        data = data.select(years=(max(1931, float(data.years[0])), float(data.years[-1])))
        for by, cells in (("year", data), ("cohort", data.by_cohort(50))):
            fit = ja.fit(ja.Makeham, cells, criterion="cramer-wold")
            times, values = np.asarray(cells.years), series(fit.model)
            frames[f"{sex}_by_{by}"] = fit.summary().reset_index()
            figure, axes = panels(3, height=3.0)
            for axis, name, points in zip(axes, NAMES, values, strict=True):
                axis.plot(times, points, "o", color=COLOURS[5], markersize=2)
                axis.set(title=name, xlabel=by.capitalize())
                if by == "year":
                    year, before, after = best_break(times, points)
                    rows.append([f"{sex}, {name}", str(year), f"{before:.2g}", f"{after:.2g}"])
            for colour, smoother in zip(COLOURS, ("spline", "logistic"), strict=False):
                trend = ja.makeham_trend(fit, smoother=smoother, horizon=20)
                shown = np.asarray((trend.times >= times[0]) & (trend.times <= times[-1] + 20))
                for axis, line in zip(axes, series(trend), strict=True):
                    axis.plot(trend.times[shown], line[shown], color=colour, label=smoother)
            axes[0].legend(frameon=False)
            plots.append(
                Plot(
                    f"{sex.capitalize()}, by {by}",
                    "Each fit, and the trends carried 20 years on.",
                    figure,
                )
            )
    table = TextTable(
        "Two joined lines through each series",
        ["series", "break", "slope before", "slope after"],
        rows,
    )
    summary = Summary("Makeham through time", {"Method": "Cramér and Wold's, ages 30-90"}, [table])
    page = html.write(options.out, summary, {plot.title: plot for plot in plots}, frames, [])
    print(terminal.render(summary), page, sep="\n")


if __name__ == "__main__":
    main()
