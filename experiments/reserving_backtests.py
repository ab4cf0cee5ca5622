"""The reserving methods on Meyers' 200 squares and on Schedule P of 1998-2007.

Usage: python experiments/reserving_backtests.py MEYERS.csv [--sets NAME ...] [--methods NAME ...]

The later squares are `clrd2025`, from the package chainladder. Meyers' squares and the companies
with an even code are those on which `bayes` was developed. The odd codes are the test: their
outcomes set no constant. A square is used if its upper part and its premiums are all positive.
"""

import argparse
import importlib.util
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxact as ja

METHODS = {
    "bayes": {},
    "alone": {"pool": False},
    "no-premium": {"premium": None},
    "csr": {"model": "csr"},
    "chain-ladder": {"model": "chain-ladder"},
    "odp": {"model": "odp"},
}
UPPER = np.add.outer(np.arange(10), np.arange(10)) < 10


def later_squares(parity: int) -> tuple[dict[str, ja.Triangle], dict[str, np.ndarray]]:
    package = Path(importlib.util.find_spec("chainladder").origin).parent
    table = pd.read_csv(package / "utils/data/clrd2025.csv")
    squares, premiums = {}, {}
    for (line, code), rows in table[parity == table.GRCODE % 2].groupby(["LOB", "GRCODE"]):
        paid = rows.pivot_table("CumPaidLoss", "AccidentYear", "DevelopmentLag").to_numpy(float)
        premium = rows.groupby("AccidentYear").EarnedPremNet.first().to_numpy(float)
        is_whole = paid.shape == UPPER.shape and np.isfinite(paid).all()
        if is_whole and np.all(paid[UPPER] > 0) and np.all(premium > 0):
            squares[f"{line}, {code}"] = ja.Triangle(cumulative=paid)
            premiums[f"{line}, {code}"] = premium
    return squares, premiums


def score_with_foresight(test: ja.ReserveBacktest, reserves: dict[str, ja.Reserve]) -> float:
    """The typical score if each square knew by how much the others of its line would be missed.

    No method can know that, so it bounds what a pooled calendar or market effect could gain.
    """
    totals = np.array([reserves[name].draws.sum(1) for name in test.names])
    misses = test.outcomes / np.median(totals, 1)
    lines = np.array([name.split(",")[0] for name in test.names])
    scores = []
    for row, line in enumerate(lines):
        others = (lines == line) & (np.arange(len(lines)) != row)
        draws = totals[row] * (np.median(misses[others]) if others.any() else 1)
        spread = np.mean(np.abs(draws - np.random.default_rng(0).permutation(draws)))
        scores.append(np.mean(np.abs(draws - test.outcomes[row])) - spread / 2)
    return float(np.exp(np.mean(np.log(scores * test.relative_scores / test.scores))))


def upper_part(square: ja.Triangle) -> ja.Triangle:
    cumulative = np.where(UPPER, square.cumulative, np.nan)
    return ja.Triangle(cumulative=cumulative, origins=square.origins)


def main() -> None:
    sets = ["meyers", "even", "odd"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("meyers")
    parser.add_argument("--sets", nargs="+", choices=sets, default=sets)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--foresight", action="store_true", help="See score_with_foresight.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ja.FitWarning)
    warnings.simplefilter("ignore", ja.DataWarning)
    print("| Squares | Method | Coverage | Below; above | KS | Typical score | Mean score | Poor |")
    print("|---" * 8 + "|")
    for name in given.sets:
        if name == "meyers":
            squares, premium = ja.read_squares(given.meyers)
        else:
            squares, premium = later_squares(int(name == "odd"))
        for method in given.methods:
            options = {"premium": premium, "draws": given.draws} | METHODS[method]
            test = ja.reserve_backtest(squares, key=jax.random.key(0), **options)
            below, above = np.sum(test.percentiles < 0.05), np.sum(test.percentiles > 0.95)
            poor = sum(status not in ("converged", "on_boundary") for status in test.statuses)
            print(
                f"| {name}, {len(squares)} | {method} | {test.coverage:.1%} | {below}; {above} | "
                f"{test.ks:.3f} | {test.typical_crps:.3f} | {test.crps:.3f} | {poor} |",
                flush=True,
            )
            if given.foresight and not METHODS[method]:
                triangles = {label: upper_part(square) for label, square in squares.items()}
                reserves = ja.bayes_reserve(triangles, key=jax.random.key(0), **options)
                print(f"| {name} | foresight | | | | {score_with_foresight(test, reserves):.3f} |")


if __name__ == "__main__":
    main()
