"""100,000 Makeham fits and 10,000 Lee-Carter fits beside a tenth as many: time and working memory.

Usage: python experiments/benchmarks/scale.py

It runs on whatever JAX finds. With a GPU (the extra `cuda`), run it again under
JAX_PLATFORMS=cpu to compare.
"""

import threading
from pathlib import Path

import jax
import numpy as np
from timing import duration, seconds

import jaxact as ja
from jaxact.inference.chunks import size_of
from jaxact.models.base import with_fields


def resident_bytes() -> int:
    """Of the GPU if there is one, and otherwise of this process on Linux."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics:
        return statistics["bytes_in_use"]
    return (
        int(Path("/proc/self/statm").read_text().split()[1]) * 4096
        if Path("/proc/self/statm").exists()
        else 0
    )


def batch(data: ja.MortalityData, count: int) -> ja.MortalityData:
    stacked = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), data)
    return jax.device_put(
        with_fields(stacked, deaths=np.random.default_rng(0).poisson(stacked.deaths).astype(float))
    )


def measure(model: type, datasets: ja.MortalityData) -> tuple[float, float, float]:
    """The warm time, the most memory beyond the data in megabytes, and the size of the results."""
    before, most, done = resident_bytes(), [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            most[0] = max(most[0], resident_bytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    fits = ja.fit_batch(model, datasets)
    done.set()
    watcher.join()
    assert np.all(fits.ok)
    return (
        seconds(lambda: ja.fit_batch(model, datasets).loglik, 3),
        max(most[0] - before, 0) / 1e6,
        8e-6 * size_of(fits.model),
    )


def main() -> None:
    data = ja.read_mortality("denmark", sex="male", ages=(30, 90))
    print(
        f"{jax.devices()}\n\n| Fits | First call | Warm | Over a tenth as many | Extra memory | "
        "Results |\n" + "|---" * 6 + "|"
    )
    for model, one, count in (
        (ja.Makeham, data.select(years=2012), 100_000),
        (ja.LeeCarter, data, 10_000),
    ):
        first, last = (
            seconds(lambda model=model, one=one: ja.fit_batch(model, batch(one, 512)).loglik),
            None,
        )
        for size in (count // 10, count):
            time, memory, results = measure(model, batch(one, size))
            growth = (
                ""
                if last is None
                else f"{time / last:.1f}, {'within' if time <= 12 * last else 'past'} 12"
            )
            cells = [f"{size:,} {model.__name__}", duration(first), duration(time), growth]
            print(f"| {' | '.join(cells)} | {memory:.0f} MB | {results:.0f} MB |")
            first, last = None, time


if __name__ == "__main__":
    main()
