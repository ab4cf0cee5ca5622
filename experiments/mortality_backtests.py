"""The forecasters on many populations and windows, with the countries held out of tuning apart.

Usage: python experiments/mortality_backtests.py FOLDER [--windows N ...] [--models NAME ...]

The folder holds sweden_hmd.csv, norway_hmd.csv, iceland_hmd.csv, raw/BEL.Deaths_1x1.txt with its
exposures, and world/*.csv. A population's references are the same sex in all the other countries.
With `--models alone` it also runs on release 0.2.0, which gives the figures to compare with.
"""

import argparse
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

import jaxact as ja

NORDIC = {"swe": "sweden", "nor": "norway", "isl": "iceland"}
# docs/forecasts.md says what the recommended forecaster's constants have seen of each.
TUNING = (*NORDIC, "bel", "aus", "che", "fra", "ita", "usa", "jpn", "hun", "rus", "pol")
HELD_OUT = ("aut", "fin", "gbr", "nld", "prt", "twn", "cze", "ltu")
EAST = ("hun", "rus", "pol", "cze", "ltu")
KEY, PATHS, LAST_YEAR = jax.random.key(0), 4000, 2019


class Window(NamedTuple):
    ages: tuple[int, int]
    first: int
    last: int
    ahead: int
    countries: tuple[str, ...] = TUNING + HELD_OUT


WINDOWS = [
    Window((55, 89), 1961, 1999, 20),
    Window((55, 89), 1971, 2009, 10),
    Window((20, 54), 1961, 1999, 20),
    Window((55, 89), 1960, 1989, 20, EAST),
]


def read(folder: Path, country: str, sex: str) -> ja.MortalityData:
    chosen = {"sex": sex, "ages": (20, 89), "years": (1950, LAST_YEAR)}
    if country == "bel":
        deaths, exposure = (folder / f"raw/BEL.{name}_1x1.txt" for name in ("Deaths", "Exposures"))
        return ja.read_mortality(deaths, exposure=exposure, **chosen)
    file = f"{NORDIC[country]}_hmd.csv" if country in NORDIC else f"world/{country}.csv"
    return ja.read_mortality(folder / file, **chosen)


def years_lived(log_rates: np.ndarray) -> float:
    return np.exp(-np.cumsum(np.exp(log_rates))).sum()


def lee_miller(data: ja.MortalityData, ahead: int) -> np.ndarray:
    """The 5%, 50% and 95% points of the observed rates, by Lee and Miller (2001).

    That is Lee-Carter by singular vectors, with each k matched to the year's life expectancy, and
    a forecast that starts from the last observed rates.
    """
    deaths, exposure = np.asarray(data.deaths), np.asarray(data.exposure)
    seen = np.log(np.maximum(deaths, 0.5) / exposure)[:, :-ahead]
    a = seen.mean(1)
    b = np.linalg.svd(seen - a[:, None], full_matrices=False)[0][:, 0]
    b *= np.sign(b.sum())

    def matched(year: np.ndarray) -> float:
        def excess(k: float) -> float:
            return years_lived(a + b * k) - years_lived(year)

        guess = b @ (year - a)
        has_root = excess(guess - 3) * excess(guess + 3) < 0
        return brentq(excess, guess - 3, guess + 3) if has_root else guess

    steps = np.diff([matched(year) for year in seen.T])
    random, sigma = np.random.default_rng(0), steps.std(ddof=1)
    drift = random.normal(steps.mean(), sigma / np.sqrt(len(steps)), (PATHS, 1))
    k = np.cumsum(random.normal(drift, sigma, (PATHS, ahead)), 1)
    means = np.exp(seen[:, -1:] + b[:, None] * k[:, None]) * exposure[:, -ahead:]
    return np.quantile(random.poisson(means), [0.05, 0.5, 0.95], 0) / exposure[:, -ahead:]


def by_jaxact(name: str, data: ja.MortalityData, ahead: int, others: list) -> np.ndarray:
    model = getattr(ja, {"lee-carter": "LeeCarter", "li-lee": "LiLee"}.get(name, "AdaptiveTrend"))
    options = {"reference": others} if name in ("references", "li-lee") else {}
    test = ja.backtest(model, data, ahead, key=KEY, **options)
    return np.stack([test.lower, test.median, test.upper])


def scores(points: np.ndarray, data: ja.MortalityData) -> tuple[float, float, float]:
    """The coverage, the interval score and the error of the log rate, as `Backtest` has them."""
    deaths, exposure = (np.asarray(v)[:, -points.shape[2] :] for v in (data.deaths, data.exposure))
    observed = deaths / exposure
    coverage = np.mean((points[0] <= observed) & (observed <= points[2]))
    lower, median, upper, seen = np.log(np.maximum([*points, observed], 0.5 / exposure))
    miss = np.maximum(lower - seen, 0) + np.maximum(seen - upper, 0)
    return coverage, np.mean(upper - lower + 20 * miss), np.mean(np.abs(seen - median))


def run(name: str, window: Window, everyone: dict, countries: tuple[str, ...]) -> dict:
    years = (window.first, window.last + window.ahead)
    cut = {key: data.select(ages=window.ages, years=years) for key, data in everyone.items()}
    found = {}
    for (country, sex), data in cut.items():
        if country not in window.countries or country not in countries:
            continue
        ahead = int(data.years[-1]) - window.last
        others = [cut[other] for other in cut if other[1] == sex and other[0] != country]
        try:
            if name == "lee-miller":
                points = lee_miller(data, ahead)
            else:
                points = by_jaxact(name, data, ahead, others)
            found[country, sex] = scores(points, data)
        except ja.FitError:
            print(f"{name} failed on {country}, {sex}", file=sys.stderr)
    return found


def main() -> None:
    models = ["alone", "references", "lee-carter", "lee-miller", "li-lee"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--windows", type=int, nargs="+", default=range(len(WINDOWS)))
    parser.add_argument("--models", nargs="+", choices=models, default=models)
    parser.add_argument("--tuning", action="store_true", help="Read no country that is held out.")
    given = parser.parse_args()
    ja.use_cache()
    warnings.simplefilter("ignore", ja.DataWarning)
    warnings.simplefilter("ignore", ja.FitWarning)
    sets = {"tuning": TUNING} | ({} if given.tuning else {"held out": HELD_OUT})
    countries = sum(sets.values(), ())
    everyone = {
        (country, sex): read(given.folder, country, sex)
        for country in countries
        for sex in ("female", "male")
    }
    print("| Window | Model | Countries | Series | Coverage | Least | Interval score | Error |")
    print("|---" * 8 + "|")
    for window in (WINDOWS[number] for number in given.windows):
        for name in given.models:
            found = run(name, window, everyone, countries)
            for label, members in sets.items():
                own = {key: values for key, values in found.items() if key[0] in members}
                coverage, score, error = np.mean(list(own.values()), 0)
                least = min(own, key=own.get)
                print(
                    f"| {window.ages[0]}-{window.ages[1]}, to {window.last} | {name} | {label} | "
                    f"{len(own)} | {coverage:.1%} | {own[least][0]:.0%} ({' '.join(least)}) | "
                    f"{score:.3f} | {error:.3f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
