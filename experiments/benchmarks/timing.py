"""What the benchmarks share: clocks, peak memory, peers and the table of results."""

import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent


def seconds(job: Callable[[], Any], repeats: int = 1) -> float:
    """The median wall time of a job, with JAX's results waited for."""
    import jax

    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(job())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def warm_fit_seconds(job: Callable[[], Any], repeats: int) -> float:
    """Of a single fit, which is compiled in full once it has been called often."""
    from jaxact.inference.first_call import QUICK_CALLS

    seconds(job, QUICK_CALLS + 1)
    return seconds(job, repeats)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def output(*command: Any, **variables: str) -> Any:
    """Run a command in a process of its own, and parse the JSON that it prints."""
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, env=os.environ | variables
    )
    if result.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{result.stderr}")
    return json.loads(result.stdout)


def rscript(name: str, *arguments: Any) -> Any:
    if not shutil.which("Rscript"):
        sys.exit("This benchmark needs R; docs/benchmarks.md lists its packages.")
    return output("Rscript", HERE / name, *arguments)


def duration(value: float | None) -> str:
    if value is None:
        return ""
    if value > 1e5:
        return f"{value / 86400:.0f} days"
    return (
        f"{value:.2f} s"
        if value >= 1
        else f"{value * 1e3:.3g} ms"
        if value >= 1e-4
        else f"{value * 1e6:.3g} µs"
    )


def report(rows: Sequence[tuple[str, float | None, float, str, float, float | None]]) -> None:
    """Print (job, first call, warm, peer, peer's time, target ratio) as a Markdown table."""
    import jax

    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, JAX "
        f"{jax.__version__}\n"
    )
    print(
        "| Job | First call | Warm | Peer | Peer's time | Ratio | Target |\n"
        "|---|---|---|---|---|---|---|"
    )
    for job, first, warm, peer, theirs, target in rows:
        ratio = theirs / warm
        verdict = "" if target is None else f"{target:,g}: {'met' if ratio >= target else 'missed'}"
        cells = [
            job,
            duration(first),
            duration(warm),
            peer,
            duration(theirs),
            f"{ratio:,.{ratio < 20:d}f}",
            verdict,
        ]
        print(f"| {' | '.join(cells)} |")
