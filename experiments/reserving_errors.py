"""Stated prediction errors against those of simulated squares, for methods with no peer figure.

Each line has the root mean square of the stated standard error over that of the true error of the
total reserve, the mean error over the mean outcome, and how often the 90% interval held.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxact as ja

SIZE = 10
UPPER = np.add.outer(np.arange(SIZE), np.arange(SIZE)) < SIZE
PREMIUM = 1e5 * 1.04 ** np.arange(SIZE)
LOSS_RATIO, DISPERSION = 0.7, 60.0
PATTERN = np.array([0.17, 0.26, 0.19, 0.13, 0.09, 0.06, 0.04, 0.03, 0.02, 0.01])
Method = Callable[[ja.Triangle], ja.Reserve]


def poisson_squares(
    random: np.random.Generator, count: int, shared: float = 0.0, own: float = 0.0
) -> np.ndarray:
    """Over-dispersed Poisson increments, whose loss ratios have a shared error and their own."""
    levels = 1 + shared * random.normal(size=(count, 1)) + own * random.normal(size=(count, SIZE))
    means = (LOSS_RATIO * PREMIUM * levels)[:, :, None] * PATTERN
    return DISPERSION * random.gamma(means / DISPERSION)


def mack_squares(random: np.random.Generator, count: int, alpha: int) -> np.ndarray:
    """Increments whose link ratios have the variance σ²/C^α."""
    factors = np.cumsum(PATTERN)[1:] / np.cumsum(PATTERN)[:-1]
    columns = [12_000 * random.lognormal(0, 0.3, (count, SIZE))]
    for link, factor in enumerate(factors):
        usual = 12_000 * np.prod(factors[:link])
        sd = 0.15 * (factor - 1) * (usual / columns[-1]) ** (alpha / 2)
        columns.append(columns[-1] * random.normal(factor, sd))
    return np.diff(np.stack(columns, 2), prepend=0.0)


def september_squares(
    random: np.random.Generator, count: int, mean_delay: float
) -> tuple[list[ja.Triangle], np.ndarray]:
    """Triangles to 30 September from monthly cells, and what the accidents so far then pay."""
    months = 12 * SIZE
    delays = np.diff(1 - np.exp(-np.maximum(np.arange(months + 1) - 0.5, 0) / 12 / mean_delay))
    accident, paid_in = np.arange(months - 3)[:, None], np.arange(2 * months)[None, :]
    development = paid_in // 12 - accident // 12
    counts = (paid_in >= accident) & (development < SIZE)
    means = 6000 * np.where(counts, delays[np.clip(paid_in - accident, 0, months - 1)], 0.0)
    is_past = np.broadcast_to(paid_in < months - 3, means.shape)
    cells = np.zeros((2, SIZE, SIZE))
    origin = np.broadcast_to(accident // 12, means.shape)
    np.add.at(cells, (1 * is_past[counts], origin[counts], development[counts]), means[counts])
    future, past = np.moveaxis(
        DISPERSION * random.gamma(cells / DISPERSION, size=(count, *cells.shape)), 1, 0
    )
    triangles = [ja.Triangle(incremental=np.where(UPPER, x, np.nan), last_months=9) for x in past]
    return triangles, future.sum((1, 2))


def upper_and_outcomes(squares: np.ndarray) -> tuple[list[ja.Triangle], np.ndarray]:
    triangles = [ja.Triangle(incremental=np.where(UPPER, square, np.nan)) for square in squares]
    return triangles, (squares * ~UPPER).sum((1, 2))


def report(name: str, method: Method, triangles: list[ja.Triangle], outcomes: np.ndarray) -> None:
    results = list(map(method, triangles))
    misses = np.array([float(result.reserve) for result in results]) - outcomes
    stated = np.array([float(result.standard_error) for result in results])
    lower, upper = np.array([result.quantile([0.05, 0.95]) for result in results]).T
    held = np.mean((lower <= outcomes) & (outcomes <= upper))
    ratio = np.sqrt(np.mean(stated**2) / np.mean(misses**2))
    print(
        f"| {name} | {ratio:.2f} | {misses.mean() / outcomes.mean():.1%} | {held:.0%} |", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--squares", type=int, default=2000)
    count = parser.parse_args().squares
    ja.use_cache()
    warnings.simplefilter("ignore")
    random = np.random.default_rng(0)
    print("| Method and data | Stated over true error | Bias | Inside 90% |\n|---|---|---|---|")

    on_premium: dict[str, Method] = {
        "Bornhuetter-Ferguson": lambda one: ja.bornhuetter_ferguson(one, PREMIUM, LOSS_RATIO),
        "Benktander": lambda one: ja.benktander(one, PREMIUM, LOSS_RATIO),
        "Cape Cod": lambda one: ja.cape_cod(one, PREMIUM),
    }
    for shared, own in ((0.0, 0.0), (0.1, 0.1)):
        data = upper_and_outcomes(poisson_squares(random, count, shared, own))
        for name, method in on_premium.items():
            report(f"{name}, loss ratios off by {own:.0%}", method, *data)

    for alpha, options in (
        (0, {"average": "simple"}),
        (2, {"average": "regression"}),
        (0, {"average": "median"}),
        (1, {"latest": 4}),
        (1, {"drop_high": 1, "drop_low": 1}),
    ):
        data = upper_and_outcomes(mack_squares(random, count, alpha))
        report(f"Mack, {options}", partial(ja.chain_ladder, **options), *data)

    prices = 1.08 ** np.add.outer(np.arange(SIZE), np.arange(SIZE))
    data = upper_and_outcomes(mack_squares(random, count, 1) * prices)
    report("Mack, inflation", partial(ja.chain_ladder, inflation=0.08), *data)

    bootstrap = partial(ja.odp_bootstrap, key=jax.random.key(0), replicates=500)
    data = upper_and_outcomes(poisson_squares(random, count // 2, own=0.3))
    for options in ({}, {"average": "simple"}, {"average": "median"}, {"latest": 4}):
        report(f"Bootstrap, {options}", partial(bootstrap, **options), *data)

    for mean_delay in (0.5, 2.0):
        data = september_squares(random, count // 2, mean_delay)
        report(f"Mack, September, delay {mean_delay}", ja.chain_ladder, *data)
        report(f"Bootstrap, September, delay {mean_delay}", bootstrap, *data)


if __name__ == "__main__":
    main()
