"""What pooling gains on simulated thin segments, and how often its 90% intervals hold.

Usage: python experiments/pooling_study.py [REPEATS]

Each repeat draws 30 segments from a population, and simulates their data. The error is the root
mean square of a figure's logarithm, over the segments whose own fit succeeds.
"""

import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import numpyro.distributions as dist

import jaxact as ja

SEGMENTS = 30
AGES = np.arange(30.0, 91.0)
ORIGINS = 7
PSI = 1000 * np.array([3.0, 2.5, 1.5, 0.8, 0.4])
REPORTING = np.array([0.7, 0.2, 0.1, 0, 0, 0, 0])
DISPERSION = 6000.0


class Policies(ja.Layout):
    independent_rows = True


class Lapses(ja.Model, layout=Policies()):
    """A user's own model: the chance of a lapse falls with a policy's duration."""

    level: jax.Array = ja.parameter()
    slope: jax.Array = ja.parameter()

    @staticmethod
    def response(data: Any) -> jax.Array:
        return data["lapsed"]

    def distribution(self, data: Any) -> dist.Distribution:
        return dist.Bernoulli(logits=self.level + self.slope * data["duration"])

    @classmethod
    def start(cls, data: Any) -> Self:
        return cls(-1.0, 0.0)


def makeham(random: np.random.Generator) -> tuple[Any, Any]:
    extra, level, slope = random.normal(0, [0.2, 0.12, 0.004])
    law = ja.Makeham(5e-4 * np.exp(extra), 2e-5 * np.exp(level - 70 * slope), 0.1 + slope)
    exposure = random.lognormal(np.log(100), 0.6) * np.exp(-(AGES - 30) / 40)
    rates = float(law.alpha) + float(law.beta) * np.exp(float(law.gamma) * AGES)
    return law, ja.MortalityData(random.poisson(exposure * rates), exposure, AGES, 2020)


def lognormal(random: np.random.Generator) -> tuple[Any, Any]:
    meanlog, sdlog = random.normal(8, 0.2), 1.2 * random.lognormal(0, 0.1)
    return ja.Lognormal(meanlog, sdlog), random.lognormal(meanlog, sdlog, random.integers(5, 33))


def collective(random: np.random.Generator) -> tuple[Any, Any]:
    psi = PSI * np.exp(random.normal(0, 0.1) + random.normal(0, 0.1, len(PSI)))
    counts = random.poisson(random.lognormal(np.log(12), 0.3) * REPORTING, (ORIGINS, ORIGINS))
    counts[:, 0] += 1
    means = np.stack([np.convolve(row, psi)[:ORIGINS] for row in counts])
    is_past = np.add.outer(range(ORIGINS), range(ORIGINS)) < ORIGINS
    paid = DISPERSION * random.poisson(means / DISPERSION)
    triangles = [ja.Triangle(incremental=np.where(is_past, own, np.nan)) for own in (paid, counts)]
    return {"psi": psi}, ja.Claims(*triangles)


def lapses(random: np.random.Generator) -> tuple[Any, Any]:
    level, slope = random.normal([-0.7, -0.15], [0.2, 0.03])
    duration = random.uniform(0, 10, random.choice([40, 80, 128]))
    lapsed = random.random(len(duration)) < 1 / (1 + np.exp(-level - slope * duration))
    return Lapses(level, slope), {"duration": duration, "lapsed": 1.0 * lapsed}


class Case(NamedTuple):
    """`figures` takes parameters by name, with any leading axes, and gives logarithms."""

    model: Any
    simulate: Callable[[np.random.Generator], tuple[Any, Any]]
    figures: Callable[..., Any]
    options: dict[str, Any]


CASES = {
    "Makeham: μ at 40, 60 and 80": Case(
        ja.Makeham,
        makeham,
        lambda alpha, beta, gamma: [np.log(alpha + beta * np.exp(gamma * x)) for x in (40, 60, 80)],
        {},
    ),
    "Lognormal: the median and the 99% quantile": Case(
        ja.Lognormal, lognormal, lambda meanlog, sdlog: [meanlog, meanlog + 2.326 * sdlog], {}
    ),
    "Collective reserving: what a claim pays from delay 1 on, and from 2 on": Case(
        ja.CollectiveReserving,
        collective,
        lambda psi, **_: [np.log(np.sum(psi[..., first:], -1)) for first in (1, 2)],
        {"delay": len(PSI) - 1},
    ),
    "A user's model of lapses: the odds at durations 0 and 8": Case(
        Lapses, lapses, lambda level, slope: [level, level + 8 * slope], {}
    ),
}


def trial(case: Case, seed: int, **sampler: Any) -> dict[str, Any]:
    """By segment and figure: the error alone and pooled, and whether the interval held."""
    random = np.random.default_rng(seed)
    truths, data = zip(*(case.simulate(random) for _ in range(SEGMENTS)), strict=True)

    def figures(model: Any) -> np.ndarray:
        values = model if isinstance(model, dict) else model.parameters
        with np.errstate(all="ignore"):
            return np.array(
                case.figures(**{name: np.asarray(each) for name, each in values.items()})
            )

    truth = np.array(list(map(figures, truths)))
    fits = ja.fit_batch(case.model, list(data), **case.options)
    alone = np.where(np.asarray(fits.ok)[:, None], figures(fits.model).T, np.nan)
    pooled = ja.pool(case.model, list(data), key=jax.random.key(seed), **case.options, **sampler)
    draws = np.array([figures(own.draws) for own in pooled.values()])
    lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95], -1)
    held = (lower < truth) & (truth < upper)
    return {
        "alone": alone - truth,
        "pooled": median - truth,
        "held": held,
        "ok": [pooled.status == "converged"],
    }


def scores(trials: list[dict[str, Any]]) -> tuple[float, float, float, float]:
    """The error alone and pooled, the coverage, and the share of posteriors that converged."""
    found = {name: np.concatenate([own[name] for own in trials]) for name in trials[0]}
    both = np.isfinite(found["alone"])
    alone, pooled = (np.sqrt(np.mean(found[name][both] ** 2)) for name in ("alone", "pooled"))
    return alone, pooled, found["held"].mean(), found["ok"].mean()


def main(repeats: int = 20) -> None:
    warnings.simplefilter("ignore", ja.FitWarning)
    print("| Model and figures | Method | Error alone | Pooled | Cut | Coverage | Converged |")
    print("|---|---|---|---|---|---|---|")
    for (name, case), method in itertools.product(CASES.items(), ("nuts", "laplace", "svi")):
        trials = [trial(case, seed, method=method, draws=500) for seed in range(repeats)]
        alone, pooled, held, ok = scores(trials)
        cells = f"{alone:.3f} | {pooled:.3f} | {1 - pooled / alone:.0%} | {held:.0%} | {ok:.0%}"
        print(f"| {name} | {method} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
