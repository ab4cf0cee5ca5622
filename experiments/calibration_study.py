"""How often each engine's 90% intervals hold the truth, and simulation-based calibration of NUTS.

Usage: python experiments/calibration_study.py [--replicates 200] [--only MODEL]

Each replicate draws the parameters from a prior, simulates data from them and fits it. NUTS and SVI
are given that prior, so a correct sampler ranks the truth uniformly among its draws. Laplace and
the bootstrap use no prior. The data is thin on purpose: with plenty, all four agree.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import chisquare

import jaxact as ja
from jaxact.inference import chunks
from jaxact.inference.posterior import convergence_of

KEY = jax.random.key(0)


class Case(NamedTuple):
    """`truth` makes a model from draws of `priors`; `quantity` is what the intervals are for."""

    model: Any
    data: Any
    priors: dict[str, Any]
    truth: Callable[[dict[str, Any]], Any]
    quantity: Callable[[Any, Any], Any]
    options: dict[str, Any]


def lives(ages: np.ndarray, years: int, exposure: float) -> ja.MortalityData:
    return ja.MortalityData(
        np.ones((len(ages), years)), np.full((len(ages), years), exposure), ages, np.arange(years)
    )


def makeham() -> Case:
    priors = {
        "alpha": dist.LogNormal(-7.0, 0.5),
        "beta": dist.LogNormal(-10.8, 0.7),
        "gamma": dist.Normal(0.1, 0.01),
    }
    return Case(
        ja.Makeham,
        lives(np.arange(30, 91), 1, 100),
        priors,
        lambda p: ja.Makeham(**p),
        lambda m, _: m.hazard(40.0),
        {},
    )


def feller() -> Case:
    priors = {
        "mu0": dist.LogNormal(-7.0, 0.3),
        "a": dist.Normal(0.09, 0.005),
        "sigma": dist.HalfNormal(0.003),
    }
    return Case(
        ja.Feller,
        lives(np.arange(30, 91), 1, 5000),
        priors,
        lambda p: ja.Feller(**p, age=30),
        lambda m, _: m.sigma,
        {},
    )


def lee_carter() -> Case:
    """Its priors apply on a scale that depends on the data, so the ranks are uniform only to that
    approximation.
    """
    data = lives(np.arange(70, 78), 10, 2000)
    priors = {
        "ax": dist.Normal(-3.5, 0.2),
        "bx": dist.Normal(1 / 8, 0.03),
        "kt": dist.Normal(0.0, 2.0),
    }

    def truth(_: Any, key: Any) -> ja.LeeCarter:
        a, b, k = (
            prior.sample(own, (n,))
            for prior, own, n in zip(
                priors.values(), jax.random.split(key, 3), (8, 8, 10), strict=True
            )
        )
        return ja.LeeCarter(a, b - b.mean() + 1 / 8, k - k.mean(), data.ages, data.years)

    return Case(ja.LeeCarter, data, priors, truth, lambda m, _: m.rates()[0, -1], {})


def lomax() -> Case:
    priors = {"shape": dist.LogNormal(0.7, 0.3), "scale": dist.LogNormal(0.0, 0.5)}
    return Case(
        ja.Lomax,
        ja.Losses(np.ones(150)),
        priors,
        lambda p: ja.Lomax(**p),
        lambda m, _: m.quantile(0.99),
        {},
    )


def crm() -> Case:
    """The true dispersions are fixed, not drawn from a prior, so the ranks are uniform only to that
    approximation.
    """
    data = ja.read_claims("vnj-motor")
    fitted = ja.fit(ja.CollectiveReserving, data, delay=3).model
    priors = {
        name: dist.LogNormal(jnp.log(value), 0.3) for name, value in fitted.parameters.items()
    }
    return Case(
        ja.CollectiveReserving,
        data,
        priors,
        lambda p: fitted.replace(**p),
        lambda m, d: m.outstanding(d).sum(),
        {"delay": 3},
    )


CASES = {"Makeham": makeham, "Lee-Carter": lee_carter, "Feller": feller, "CRM": crm, "Lomax": lomax}


def simulate(case: Case, key: Any) -> tuple[Any, Any]:
    keys = jax.random.split(key, len(case.priors) + 1)
    drawn = {
        name: prior.sample(own)
        for (name, prior), own in zip(case.priors.items(), keys, strict=False)
    }
    truth = case.truth(drawn, keys[0]) if case.model is ja.LeeCarter else case.truth(drawn)  # type: ignore[call-arg]
    data = truth.simulate(keys[-1], case.data)
    return data, case.quantity(truth, data)


def row(name: str, case: Case, replicates: int) -> list[str]:
    stacked, truths = jax.jit(jax.vmap(lambda key: simulate(case, key)))(
        jax.random.split(KEY, replicates)
    )
    datasets = [chunks.take(stacked, index) for index in range(replicates)]
    over_draws = jax.jit(jax.vmap(case.quantity, (0, None)))

    def values(found: ja.Draws, count: int) -> np.ndarray:
        return np.asarray(
            over_draws(chunks.take(found.draws, np.arange(count) * len(found) // count), found.data)
        )

    def coverage(results: list[Any]) -> str:
        """A method that fails has no interval, which counts as a miss."""
        ends = [
            np.nanquantile(values(r, 400), [0.05, 0.95]) if r is not None else [np.nan] * 2
            for r in results
        ]
        lower, upper = np.transpose(ends)
        return f"{np.mean((lower <= truths) & (truths <= upper)):.0%}"

    fits = ja.fit_batch(case.model, datasets, **case.options)
    normal = [
        ja.laplace(fits[i], key=jax.random.fold_in(KEY, i), draws=400) if fits.ok[i] else None
        for i in range(replicates)
    ]
    options = {"key": KEY, "priors": case.priors} | case.options
    start = time.perf_counter()
    chains = ja.sample_batch(case.model, datasets, **options)
    whole, start = time.perf_counter() - start, time.perf_counter()
    timed = ja.sample_batch(case.model, datasets[:16], **options)
    speed = sum(convergence_of(p, p.chains)["ess_bulk"].min() for p in timed) / (
        time.perf_counter() - start
    )
    ranks = [
        np.sum(values(posterior, 99) < truth)
        for posterior, truth in zip(chains, truths, strict=True)
    ]
    guides = ja.sample_batch(case.model, datasets, method="svi", steps=1000, **options)
    results = (normal, ja.bootstrap(fits, key=KEY, replicates=400), chains, guides)
    uniform = chisquare(np.bincount(np.array(ranks) // 10, minlength=10)).pvalue
    return [name, *map(coverage, results), f"{uniform:.2f}", f"{speed:,.0f}", f"{whole:.0f} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", choices=CASES)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ja.FitWarning)
    print(
        "| Model | Laplace | Bootstrap | NUTS | SVI | Ranks, p | Effective draws/s | Time |\n"
        + "|---" * 8
        + "|"
    )
    for name in [options.only] if options.only else CASES:
        print(f"| {' | '.join(row(name, CASES[name](), options.replicates))} |", flush=True)


if __name__ == "__main__":
    main()
