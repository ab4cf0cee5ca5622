"""200 thin Makeham segments, pooled by jaxact and by a plain non-centred NumPyro model.

Usage: python experiments/benchmarks/pooling.py

The measure is the least bulk effective sample size among the segments' log rates at three ages, per
second of warm time with warm-up. Both sides use two cores. The plain model starts at the truth's
centre, and runs shorter chains.
"""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxact as ja
from jaxact.inference.convergence import convergence

SEGMENTS = 200
AGES = np.arange(30.0, 91.0)
CHECKED = np.array([40.0, 60.0, 80.0])
CENTRE = np.array([np.log(5e-4), np.log(2e-5), 0.1])


def rates(points: Any, ages: Any) -> Any:
    """From log α, log β and γ on the last axis."""
    log_alpha, log_beta, gamma = (points[..., place, None] for place in range(3))
    return jnp.exp(log_alpha) + jnp.exp(log_beta + gamma * ages)


def simulate() -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    extra, level, slope = random.normal(size=(3, SEGMENTS)) * np.array([[0.2], [0.15], [0.004]])
    points = CENTRE + np.column_stack([extra, level - 70 * slope, slope])
    exposure = np.outer(random.lognormal(np.log(300), 0.8, SEGMENTS), np.exp(-(AGES - 30) / 40))
    return random.poisson(exposure * rates(points, AGES)), exposure


def plain(deaths: np.ndarray, exposure: np.ndarray) -> None:
    centre = numpyro.sample("centre", dist.Normal(CENTRE, np.array([2.0, 5.0, 0.1])))
    spread = numpyro.sample("spread", dist.HalfNormal(np.array([1.0, 1.0, 0.02])))
    correlation = numpyro.sample("correlation", dist.LKJCholesky(3, 1.0))
    z = numpyro.sample("z", dist.Normal(0, 1).expand((SEGMENTS, 3)))
    points = numpyro.deterministic("points", centre + z @ (spread[:, None] * correlation).T)
    numpyro.sample("deaths", dist.Poisson(exposure * rates(points, AGES)), obs=deaths)


def least_size(log_rates: Any, chains: int) -> float:
    columns = np.asarray(log_rates).reshape(chains, -1, SEGMENTS * len(CHECKED))
    return convergence(columns)["ess_bulk"].min()


def timed(job: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(job()), time.perf_counter() - start


def main() -> None:
    warnings.simplefilter("ignore", ja.FitWarning)
    deaths, exposure = simulate()
    pairs = zip(deaths[..., None], exposure[..., None], strict=True)
    data = [ja.MortalityData(died, lived, AGES, [2020]) for died, lived in pairs]
    _, first = timed(lambda: ja.pool(ja.Makeham, data, key=jax.random.key(0)))
    pooled, warm = timed(lambda: ja.pool(ja.Makeham, data, key=jax.random.key(1)))
    ours = np.log(np.stack([own.draws.hazard(CHECKED).T for own in pooled.values()], 1))
    size = least_size(ours, pooled.chains)
    print(f"jaxact: {first:.1f} s at first, {warm:.1f} s warm, {size:.0f} effective draws")

    # One chain on one core, counted twice; a run of two iterations gives the time of compiling.
    start = init_to_value(values={"centre": CENTRE, "z": np.zeros((SEGMENTS, 3))})

    def run(warmup: int, draws: int) -> Any:
        sampler = MCMC(
            NUTS(plain, init_strategy=start),
            num_warmup=warmup,
            num_samples=draws,
            progress_bar=False,
        )
        sampler.run(jax.random.key(0), deaths, exposure)
        return sampler.get_samples()["points"]

    run(1, 1)
    _, compiling = timed(lambda: run(2, 2))
    points, whole = timed(lambda: run(300, 500))
    theirs = np.log(rates(points, CHECKED))
    their_size, seconds = 2 * least_size(theirs, 1), whole - compiling
    print(f"NumPyro: {seconds:.1f} s warm, {their_size:.0f} effective draws")
    gaps = (ours.mean(0) - theirs.mean(0)) / ours.std(0)
    print(f"Posterior means differ by {np.sqrt(np.mean(gaps**2)):.2f} standard deviations")
    ratio = size / warm / (their_size / seconds)
    print(f"Effective draws a second: {size / warm:.0f} and {their_size / seconds:.1f}")
    print(f"Ratio {ratio:.1f}; target 10: {'met' if ratio >= 10 else 'missed'}")


if __name__ == "__main__":
    main()
