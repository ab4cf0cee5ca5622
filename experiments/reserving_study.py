"""The simulation study of the collective reserving model (CRM) against the chain ladder.

    python experiments/reserving_study.py [--quick] [--out DIR]

Four designs of 10,000 portfolios, or 300 with --quick. Only running sums and histograms are kept,
so memory does not grow with the number of portfolios. docs/reserving.md gives the findings.
"""

import argparse
import resource
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxact as ja
from jaxact.inference.chunks import progress_bar
from jaxact.report import html, terminal
from jaxact.report.document import Plot, Summary, TextTable
from jaxact.report.plots import COLOURS, band, panels

SMALL = (3000, 3500, 4000, 4500, 5000, 6500, 7000, 7500, 8000, 8500)
LARGE = tuple(range(10_000, 55_001, 5000))
# The contracts, the scale of the waits, and the longest delay that the paper could fit.
DESIGNS = {
    "short, small": (SMALL, 0.283, 4),
    "short, large": (LARGE, 0.283, 6),
    "long, small": (SMALL, 1.0, 7),
    "long, large": (LARGE, 1.0, 8),
}
PAPER_SHARES = {
    "short, small": (0.333, 0.822, 0.968, 0.995, 1, 1, 1, 1, 1),
    "short, large": (0.336, 0.826, 0.965, 0.995, 0.999, 1, 1, 1, 1),
    "long, small": (0.068, 0.293, 0.516, 0.682, 0.795, 0.873, 0.926, 0.961, 0.985),
    "long, large": (0.067, 0.295, 0.514, 0.678, 0.796, 0.876, 0.929, 0.964, 0.986),
}
PAPER_BEYOND = {"long, small": ("5.688%", "0.256%"), "long, large": ("5.249%", "0.137%")}
METHODS = ("chain ladder", "CRM", "CRM, paper's d")
PHI, PERIODS, PART = 1 + 0.556**2, 18, 500
EDGES = np.linspace(-1.0, 1.0, 2001)


class Tally:
    """The running mean, variance and histogram of values between -1 and 1, for each entry of an
    array.
    """

    def __init__(self) -> None:
        self.count, self.total, self.squares, self.bins = 0, 0.0, 0.0, 0

    def add(self, values: np.ndarray) -> None:
        self.count += len(values)
        self.total, self.squares = self.total + values.sum(0), self.squares + (values**2).sum(0)
        self.bins += np.apply_along_axis(
            lambda column: np.histogram(column.clip(-1, 1), EDGES)[0], 0, values
        )

    @property
    def mean(self) -> Any:
        return self.total / self.count

    @property
    def sd(self) -> Any:
        return np.sqrt(np.maximum(self.squares - self.count * self.mean**2, 0) / (self.count - 1))

    def quantile(self, probability: float) -> Any:
        return (
            EDGES[np.argmax(np.cumsum(self.bins, 0) >= probability * self.count, 0)]
            + (EDGES[1] - EDGES[0]) / 2
        )

    def text(self, digits: int = 2) -> str:
        return f"{100 * self.mean:.{digits}f}% ± {100 * self.sd / np.sqrt(self.count):.{digits}f}"


def by_period(future: np.ndarray) -> np.ndarray:
    """Portfolios x origins x developments, summed by future calendar year."""
    ahead = np.add.outer(np.arange(10), np.arange(future.shape[2])) - 9
    return np.tensordot(future, ahead[:, :, None] == np.arange(1, PERIODS + 1), 2)


CHAIN_LADDER = jax.jit(jax.vmap(lambda triangle: ja.chain_ladder(triangle).future))
CRM = jax.jit(jax.vmap(lambda model, claims: (model.rbns(claims), model.ibnr(claims))))


def measure(
    portfolios: ja.Portfolios, paper_delay: int, statuses: Counter[str]
) -> dict[str, np.ndarray]:
    """Everything that the study records, with a row per portfolio.

    Errors are shares of the true reserve.
    """
    claims, rbns, ibnr = portfolios.claims, np.asarray(portfolios.rbns), np.asarray(portfolios.ibnr)
    truth = rbns + ibnr
    total = truth.sum((1, 2))
    past = np.nan_to_num(np.asarray(claims.paid.incremental))
    paid = np.cumsum((past + truth[:, :, :10]).sum(1), 1)
    found = {
        "cells": past,
        "counts": np.nan_to_num(np.asarray(claims.counts.incremental)),
        "share": paid[:, :-1] / paid[:, -1:],
        "flow": by_period(truth),
        "total": total,
    }
    found |= {
        "beyond": truth[:, :, 10:].sum((1, 2)) / total,
        "beyond CRM": truth[:, :, 10 + paper_delay :].sum((1, 2)) / total,
    }
    estimates = {"chain ladder": np.asarray(CHAIN_LADDER(claims.paid))}
    for name, delay in (("CRM, paper's d", paper_delay), ("CRM", 9)):
        fits = ja.fit_batch(ja.CollectiveReserving, claims, delay=delay)
        parts = [np.asarray(part) for part in CRM(fits.model, claims)]
        estimates[name] = sum(parts)
    statuses.update(fits.status)
    found |= {"psi": np.asarray(fits.model.psi), "phi": np.asarray(fits.model.dispersion)}
    for name, true, estimate in (("RBNS", rbns, parts[0]), ("IBNR", ibnr, parts[1])):
        found[name] = (true.sum((1, 2)) - estimate.sum((1, 2))) / total
    for name, estimate in estimates.items():
        found[name] = 1 - estimate.sum((1, 2)) / total
        found[f"{name} by year"] = (found["flow"] - by_period(estimate)) / total[:, None]
    return found


def error_without_noise(tally: dict[str, Tally]) -> float:
    """The CRM's error on the mean triangles, which have no zeros and almost no noise: what is left
    is the model's.
    """
    paid, counts = (
        [row[: 10 - i] for i, row in enumerate(tally[name].mean)] for name in ("cells", "counts")
    )
    claims = ja.Claims(ja.Triangle(incremental=paid), ja.Triangle(incremental=counts))
    fitted = ja.fit_batch(ja.CollectiveReserving, [claims])[0].model
    return 1 - float(fitted.outstanding(claims).sum()) / tally["total"].mean


def tables(results: dict[str, dict[str, Tally]]) -> list[TextTable]:
    errors = [
        [
            name,
            *(tally[key].text() for key in (*METHODS, "RBNS", "IBNR")),
            f"{error_without_noise(tally):.2%}",
        ]
        for name, tally in results.items()
    ]
    spreads = [
        [name, *(f"{tally[key].sd:.2%}" for key in (*METHODS, "RBNS", "IBNR"))]
        for name, tally in results.items()
    ]
    shares = [
        [label, *(f"{share:.3f}" for share in values)]
        for name, tally in results.items()
        for label, values in ((name, tally["share"].mean), ("  paper", PAPER_SHARES[name]))
    ]
    beyond = [
        [
            name,
            results[name]["beyond"].text(3),
            paper[0],
            results[name]["beyond CRM"].text(3),
            paper[1],
        ]
        for name, paper in PAPER_BEYOND.items()
    ]
    dispersions = [
        [name, f"{tally['phi'].mean:.3f}", f"{np.median(ratios(tally)):.3f}"]
        for name, tally in results.items()
    ]
    header = ["design", *METHODS, "CRM RBNS", "CRM IBNR"]
    return [
        TextTable(
            "Mean of (true - estimated)/true, with its Monte Carlo error",
            [*header, "CRM on mean data"],
            errors,
        ),
        TextTable("Standard deviation of (true - estimated)/true", header, spreads),
        TextTable(
            "Share paid by development year, of that paid by year 9 (the paper's Table 7)",
            ["design", *"012345678"],
            shares,
        ),
        TextTable(
            "Future payments beyond each method's reach (Table 10)",
            ["design", "chain ladder", "paper", "CRM, paper's d", "paper"],
            beyond,
        ),
        TextTable(
            f"Dispersion, against {PHI:.3f} in the model",
            ["design", "mean estimate", "median variance/mean of a cell"],
            dispersions,
        ),
    ]


def ratios(tally: dict[str, Tally]) -> np.ndarray:
    """Variance over mean of each cell that has about 20 payments in the whole study."""
    cells = tally["cells"]
    solid = cells.total > 20
    return cells.sd[solid] ** 2 / cells.mean[solid]


def plots(results: dict[str, dict[str, Tally]]) -> list[Plot]:
    def densities(keys: tuple[str, ...]) -> Any:
        def draw(axis: Any, tally: dict[str, Tally]) -> None:
            reach = max(abs(tally[key].mean) + 3.5 * tally[key].sd for key in keys)
            for colour, key in zip(COLOURS, keys, strict=False):
                kernel = np.exp(
                    -0.5 * (EDGES[500:-500] / (tally[key].sd * tally[key].count ** -0.2)) ** 2
                )
                axis.plot(
                    EDGES[1:] - 5e-4,
                    np.convolve(tally[key].bins, kernel / kernel.sum(), "same"),
                    color=colour,
                    label=key,
                )
            axis.axvline(0, color="grey", linewidth=0.8)
            axis.set(xlim=(-reach, reach), yticks=[])
            axis.locator_params(axis="x", integer=False, nbins=4)

        return draw

    def by_year(axis: Any, tally: dict[str, Tally]) -> None:
        for colour, key in zip(COLOURS, METHODS[:2], strict=False):
            own = tally[f"{key} by year"]
            band(
                axis,
                np.arange(1, PERIODS + 1),
                own.mean,
                own.quantile(0.025),
                own.quantile(0.975),
                colour,
                key,
            )
        axis.set(xlabel="Future year")

    def psi(axis: Any, tally: dict[str, Tally]) -> None:
        band(
            axis,
            np.arange(10),
            tally["psi"].mean,
            tally["psi"].quantile(0.025),
            tally["psi"].quantile(0.975),
            label="ψ",
        )
        axis.set(xlabel="Delay")

    def variance(axis: Any, tally: dict[str, Tally]) -> None:
        axis.hist(ratios(tally), 15, color=COLOURS[0], alpha=0.6)
        axis.axvline(PHI, color=COLOURS[1], label="φ")
        axis.locator_params(axis="x", integer=False, nbins=4)

    result = []
    for title, caption, draw in (
        (
            "Error of the reserve",
            "(true - estimated)/true. To the right of zero is an underestimate.",
            densities(METHODS),
        ),
        (
            "Error of RBNS and IBNR",
            "The CRM's error in each part, as a share of the true total.",
            densities(("RBNS", "IBNR")),
        ),
        (
            "Error by calendar year",
            "As a share of the true total: the mean, and 95% of the portfolios.",
            by_year,
        ),
        ("Estimates of ψ", "The mean, and 95% of the portfolios.", psi),
        (
            "Variance over mean of the cells",
            "Over the portfolios, against the model's φ.",
            variance,
        ),
    ):
        figure, axes = panels(4, 3.0)
        for axis, (name, tally) in zip(axes, results.items(), strict=True):
            draw(axis, tally)
            axis.set_title(name)
        figure.legend(
            *axes[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=3
        )
        result.append(Plot(title, caption, figure))
    return result


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="300 portfolios a design")
    parser.add_argument("--portfolios", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("reserving-study"))
    arguments = parser.parse_args()
    count, began = 300 if arguments.quick else arguments.portfolios, time.perf_counter()
    results: dict[str, dict[str, Tally]] = {name: defaultdict(Tally) for name in DESIGNS}
    statuses: Counter[str] = Counter()
    with progress_bar("Portfolios", count * len(DESIGNS)) as advance:
        for number, (name, (contracts, scale, delay)) in enumerate(DESIGNS.items()):
            key = jax.random.fold_in(jax.random.key(arguments.seed), number)
            for first in range(0, count, PART):
                size = min(PART, count - first)
                portfolios = ja.simulate_claims(
                    contracts, key=key, portfolios=size, first=first, wait=(2, scale)
                )
                for quantity, values in measure(portfolios, delay, statuses).items():
                    results[name][quantity].add(values)
                advance(size)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    facts = {
        "Portfolios": f"{count:,} in each of {len(DESIGNS)} designs",
        "CRM fits with d = 9": ", ".join(
            f"{number:,} {status}" for status, number in statuses.items()
        ),
        "Cost": f"{time.perf_counter() - began:.0f} s, {megabytes:.0f} MB at most",
    }
    summary = Summary(
        "The collective reserving model against the chain ladder", facts, tables(results)
    )
    print(terminal.render(summary))
    names = ("mean_error", "error_spread", "share_paid", "beyond_reach", "dispersion")
    frames = {
        name: pd.DataFrame(table.rows, columns=table.header)
        for name, table in zip(names, summary.tables, strict=True)
    }
    drawn = {plot.title: plot for plot in plots(results)}
    print(f"\nReport: {html.write(arguments.out, summary, drawn, frames, [])}")


if __name__ == "__main__":
    main()
