"""Hull-White against Lee-Carter and DUS on Swedish mortality: fits, back-tests and forecasts to
2070.

Usage: python experiments/affine_study.py SWEDEN.csv [--out DIR]
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxact as ja
from jaxact.report import html, terminal
from jaxact.report.document import Plot, Summary, TextTable
from jaxact.report.plots import COLOURS, band, panels
from jaxact.workflows.mortality.backtest import score, split_years

AFFINE = (ja.HullWhite, ja.Feller, ja.OrnsteinUhlenbeck)
KEY = jax.random.key(0)


def variance_reduction() -> TextTable:
    models = (
        ja.HullWhite(0.01, 0.006, 0.1, 0.5, 0.002),
        ja.Feller(0.01, 0.09, 0.01),
        ja.OrnsteinUhlenbeck(0.01, 0.09, 5e-4),
    )
    methods, rows = ("antithetic", "stratified", "control"), []
    for model in models:
        plain, *others = (
            ja.simulate_survival(
                model, 30, key=KEY, paths=40_000, variance_reduction=m
            ).standard_error
            for m in ((), *methods)
        )
        rows.append([type(model).__name__, *(f"{(plain / error) ** 2:,.1f}" for error in others)])
    return TextTable(
        "Variance of plain simulation over that of each method, S(30)", ["model", *methods], rows
    )


def over_age(populations: dict[str, ja.MortalityData]) -> TextTable:
    rows = []
    for model in AFFINE:
        for sex, data in populations.items():
            fit, errors = (
                ja.fit(model, data),
                ja.backtest_ages(model, data).groupby("share")["error"].median(),
            )
            found = f"{np.sum(fit.status == 'converged')} of {len(data.years)}"
            rows.append(
                [
                    f"{model.__name__}, {sex}",
                    f"{np.mean(fit.deviance):.1f}",
                    found,
                    *map("{:.3f}".format, errors),
                ]
            )
    header = ["", "mean deviance", "σ identified", "20%", "40%", "60%", "80%"]
    return TextTable(
        "Over age: fit, and the survival curve's error after fitting the first ages", header, rows
    )


def over_time(sex: str, data: ja.MortalityData) -> tuple[list[list[str]], Plot]:
    past, held_out = split_years(data.select(years=(1985, 2019)), 10)
    tests = {
        name: ja.backtest(model, data.select(years=(1985, 2019)), 10, key=KEY)
        for name, model in MODELS.items()
    }
    method = ja.dus(past, past, key=KEY, until=2019)
    tests["DUS"] = score(method.fit, method.population, held_out, KEY)
    futures = {
        name: ja.forecast(ja.fit(model, data), 50, key=KEY) for name, model in MODELS.items()
    }
    futures["DUS"] = ja.dus(data, data, key=KEY, shock_year=2020).population
    figure, axes = panels(3)
    rows = []
    for colour, (name, future) in zip(COLOURS, futures.items(), strict=False):
        life, test = ja.life_table(future, year=2070).loc[65], tests[name]
        expectancy = f"{life['life_expectancy']:.1f} ({life['lower']:.1f} to {life['upper']:.1f})"
        rows.append([f"{name}, {sex}", f"{test.coverage:.0%}", f"{test.log_error:.3f}", expectancy])
        for axis, row in zip(axes, (20, 40, 60), strict=True):
            band(
                axis,
                future.years,
                future.median[row],
                future.lower[row],
                future.upper[row],
                colour,
                name,
            )
            axis.plot(
                data.years,
                data.deaths[row] / data.exposure[row],
                "o",
                color=COLOURS[5],
                markersize=2,
            )
            axis.set(title=f"Age {future.ages[row]}", xlabel="Year")
    axes[0].legend(frameon=False)
    return rows, Plot(sex.capitalize(), "Death rates, with 90% intervals.", figure)


MODELS = {
    "Hull-White": ja.HullWhiteTrend,
    "Random trend": ja.HullWhiteRandomTrend,
    "Lee-Carter": ja.LeeCarter,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--out", type=Path, default=Path("affine-study"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ja.FitWarning)  # the tables count the fits with σ on its bound
    sexes = {
        s: ja.read_mortality(options.data, sex=s, ages=(30, 100), years=(1985, 2020))
        for s in ("female", "male")
    }
    results = [over_time(sex, data) for sex, data in sexes.items()]
    header = ["", "coverage", "log error", "life expectancy at 65 in 2070"]
    time = TextTable(
        "Over time: 2010-2019 held out, and the forecast",
        header,
        [row for rows, _ in results for row in rows],
    )
    facts = {"Data": "ages 30-100, 1985-2020"}
    summary = Summary(
        "Affine mortality models", facts, [over_age(sexes), time, variance_reduction()]
    )
    print(
        terminal.render(summary),
        html.write(options.out, summary, {plot.title: plot for _, plot in results}, {}, []),
        sep="\n",
    )


if __name__ == "__main__":
    main()
