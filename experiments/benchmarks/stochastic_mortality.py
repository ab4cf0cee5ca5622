"""The affine models beside a loop of SciPy fits, and Renshaw-Haberman beside gnm.

Usage: python experiments/benchmarks/stochastic_mortality.py SWEDEN.csv ENGLAND_AND_WALES.csv
"""

import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel, xlogy
from timing import report, rscript, seconds, warm_fit_seconds

import jaxact as ja

T = np.arange(72.0)


def noise(slope: float) -> np.ndarray:
    return T * (exprel(2 * slope * T) - 2 * exprel(slope * T) + 1) / (2 * slope**2)


def ornstein_uhlenbeck(p: np.ndarray) -> np.ndarray:
    return np.exp(p[0]) * T * exprel(p[1] / 10 * T) - p[2] * 1e-10 * noise(p[1] / 10)


def feller(p: np.ndarray) -> np.ndarray:
    d = np.sqrt(p[1] ** 2 / 100 + 2e-6 * p[2])
    return 2 * np.exp(p[0]) * np.expm1(d * T) / ((d - p[1] / 10) * np.expm1(d * T) + 2 * d)


def hull_white(p: np.ndarray) -> np.ndarray:
    B, b = p[2] / 10, p[3] / 10
    pull = np.exp(p[1]) * T * (exprel(B * T) - exprel(-b * T)) / (B + b)
    return p[0] * 1e-3 * T * exprel(-b * T) + pull - p[4] * 1e-6 * noise(-b)


# -log S(t) in parameters scaled by hand, with a start and bounds, as SciPy needs them.
FREE, POSITIVE = (None, None), (0, None)
PEERS = {
    ja.OrnsteinUhlenbeck: (ornstein_uhlenbeck, [-8, 1, 0], [FREE, FREE, POSITIVE]),
    ja.Feller: (feller, [-8, 1, 0], [FREE, FREE, POSITIVE]),
    ja.HullWhite: (
        hull_white,
        [1, -10.5, 1.1, 0.1, 0],
        [POSITIVE, FREE, FREE, (1e-3, 20), POSITIVE],
    ),
}


def scipy_deviance(model: type, deaths: np.ndarray, exposure: np.ndarray) -> float:
    cumulative, start, bounds = PEERS[model]

    def deviance(p: np.ndarray) -> float:
        mean = np.maximum(exposure * np.diff(cumulative(p)), 1e-3)
        return 2 * np.sum(xlogy(deaths, deaths / mean) - deaths + mean)

    with np.errstate(all="ignore"):
        return minimize(
            deviance, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-12}
        ).fun


def main(sweden: str, england: str) -> None:
    datasets = [
        ja.read_mortality(sweden, sex=sex, ages=(30, 100), years=(1985, 2020))
        for sex in ("female", "male")
    ]
    curves = [
        pair
        for d in datasets
        for pair in zip(np.asarray(d.deaths).T, np.asarray(d.exposure).T, strict=True)
    ]
    rows = []
    for model in PEERS:
        first, warm = (
            seconds(lambda model=model: ja.fit_batch(model, datasets).loglik, n) for n in (1, 9)
        )
        start = time.perf_counter()
        theirs = np.array([scipy_deviance(model, *curve) for curve in curves])
        rows.append(
            (
                f"72 {model.__name__} fits",
                first,
                warm,
                "SciPy L-BFGS-B",
                time.perf_counter() - start,
                50,
            )
        )
        excess = theirs - np.ravel(ja.fit_batch(model, datasets).deviance)
        print(
            f"{model.__name__}: SciPy's deviance less ours is from {excess.min():.2g} to "
            f"{excess.max():.2g}"
        )
    data = ja.read_mortality(england, ages=(55, 89), years=(1961, 2011)).clip(3)

    def fit() -> jax.Array:
        return ja.fit(ja.RenshawHaberman, data).loglik

    first, warm = seconds(fit), warm_fit_seconds(fit, 9)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cells.csv"
        data.to_frame().dropna().to_csv(path, index=False)
        peer = rscript("renshaw_haberman.R", path)
    print(
        f"Renshaw-Haberman deviance: {ja.fit(ja.RenshawHaberman, data).deviance:.4f}, gnm "
        f"{peer['deviance']:.4f}"
    )
    report([*rows, ("Renshaw-Haberman fit", first, warm, "gnm", peer["fit"], 50)])


if __name__ == "__main__":
    main(*sys.argv[1:])
