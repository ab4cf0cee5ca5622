"""Simulated ruin curves beside the exact ones, and the normal limit of the surplus.

    python experiments/ruin_study.py [--out DIR]

Claims are exponential with mean 1 and arrive at rate 1. docs/risk.md gives the findings.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxact as ja
from jaxact.report import html, terminal
from jaxact.report.document import Plot, Summary, TextTable
from jaxact.report.plots import COLOURS, continuous, panels

# Paths for each loading. A path's relative error is about the loading, so small loadings need few.
PATHS = {1.0: 100_000, 0.5: 50_000, 0.1: 5000, 0.01: 256}
TARGET, POINTS, TIME = 0.005, 12, 10_000


def curves(key: jax.Array) -> tuple[pd.DataFrame, TextTable, Plot]:
    figure, axes = panels(len(PATHS), 3.4)
    frames, rows = [], []
    for axis, (loading, paths) in zip(axes, PATHS.items(), strict=True):
        process, began = ja.RiskProcess(ja.Exponential(1.0), loading=loading), time.perf_counter()
        required = float(ja.required_capital(process, TARGET))
        capital = np.linspace(0, required, POINTS)
        simulated, exact = (
            ja.simulate_ruin(process, capital, key=key, paths=paths),
            ja.ruin(process, capital).probability,
        )
        columns = {
            "simulated": simulated.probability,
            "standard_error": simulated.error,
            "exact": exact,
        }
        frames.append(
            pd.DataFrame({"loading": loading, "capital": capital} | jax.device_get(columns))
        )
        worst = float(np.max(np.abs(simulated.probability / exact - 1)))
        rows.append(
            [
                f"{loading:g}",
                f"{required:.4f}",
                f"{paths:,}",
                f"{worst:.2%}",
                f"{time.perf_counter() - began:.1f}",
            ]
        )
        axis.plot(
            capital,
            process.lundberg_bound(capital),
            "--",
            color=COLOURS[1],
            label="Lundberg's bound",
        )
        axis.plot(capital, exact, color=COLOURS[0], label="exact")
        axis.plot(
            capital, simulated.probability, "o", color="#1d2733", markersize=3, label="simulated"
        )
        axis.set(yscale="log", title=f"Loading {loading:g}", xlabel="Capital")
    figure.legend(
        *axes[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=3
    )
    table = TextTable(
        "Ruin curves",
        ["loading", f"capital for {TARGET}", "paths", "largest error", "seconds"],
        rows,
    )
    return (
        pd.concat(frames),
        table,
        Plot("Ultimate ruin", "Paths are tilted by the adjustment coefficient.", figure),
    )


def normal_limit(key: jax.Array) -> tuple[TextTable, Plot]:
    process = ja.RiskProcess(ja.Exponential(1.0), loading=0.0)
    surplus = np.sort(
        TIME - np.asarray(ja.simulate_aggregate(process.claims(TIME), key=key, paths=10_000))
    )
    mean, variance, third = np.asarray(process.cumulants(0.0, TIME, 3))
    normal = stats.norm(mean, np.sqrt(variance))
    figure, (density, quantiles) = panels(2)
    density.hist(surplus, 60, density=True, color=COLOURS[0], alpha=0.5)
    density.plot(surplus, normal.pdf(surplus), color=COLOURS[1])
    quantiles.plot(
        normal.ppf((np.arange(len(surplus)) + 0.5) / len(surplus)),
        surplus,
        ".",
        color=COLOURS[0],
        markersize=3,
    )
    quantiles.axline((0, 0), slope=1, color=COLOURS[1], linewidth=1)
    density.set(xlabel="Surplus", yticks=[])
    quantiles.set(xlabel="Normal quantile", ylabel="Surplus")
    continuous(density)
    rows = [
        ["mean", f"{surplus.mean():.2f}", f"{mean:.2f}"],
        ["standard deviation", f"{surplus.std():.2f}", f"{np.sqrt(variance):.2f}"],
        ["skewness", f"{stats.skew(surplus):.3f}", f"{third / variance**1.5:.3f}"],
        [
            "Kolmogorov-Smirnov distance from the normal",
            f"{stats.kstest(surplus, normal.cdf).statistic:.4f}",
            "",
        ],
    ]
    caption = (
        f"10,000 paths to time {TIME:,}, with no capital and no loading, beside the normal "
        "distribution."
    )
    return TextTable("The surplus after a long time", ["", "simulated", "exact"], rows), Plot(
        "The normal limit", caption, figure
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("ruin-study"))
    arguments = parser.parse_args()
    curve_key, limit_key = jax.random.split(jax.random.key(arguments.seed))
    (frame, curve_table, curve_plot), (limit_table, limit_plot) = (
        curves(curve_key),
        normal_limit(limit_key),
    )
    summary = Summary(
        "Ruin by simulation",
        {"Claims": "exponential of mean 1, at rate 1"},
        [curve_table, limit_table],
    )
    print(terminal.render(summary))
    plots = {"curves": curve_plot, "limit": limit_plot}
    print(f"\nReport: {html.write(arguments.out, summary, plots, {'curves': frame}, [])}")


if __name__ == "__main__":
    main()
