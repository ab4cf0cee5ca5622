"""Whole commands as a user meets them, in units of the time that importing JAX takes.

Usage: python experiments/benchmarks/first_answer.py [--chainladder PYTHON]

Each command runs with an empty cache, then on other figures of the same shape, then on data of
another shape. It keeps its cache where XDG_CACHE_HOME says, so this is for Linux. The peers' whole
scripts follow. A time is the median of three runs, but for the demo's.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxact.data import examples

REPEATS = 3
MACK = """
import sys, chainladder, pandas
table = pandas.read_csv(sys.argv[1])
table["origin"] += 2000
table["development"] += table["origin"] - 1
paid = chainladder.Triangle(table, "origin", "development", "incremental_paid", cumulative=False)
print(chainladder.MackChainladder().fit(paid.incr_to_cum()).summary_)
"""
SEGMENTS = """
import sys, chainladder, pandas
keys = ("AccidentYear", "DevelopmentYear", "CumPaidLoss", ["GRCODE", "LOB"])
paid = chainladder.Triangle(pandas.read_csv(sys.argv[1]), *keys, cumulative=True)
fit = chainladder.MackChainladder().fit(paid)
print(fit.ibnr_.sum("origin").to_frame(), fit.total_mack_std_err_)
"""
SELECTED = SEGMENTS.replace(
    "fit = chainladder",
    """paid = chainladder.Development(n_periods=5, drop_high=1).fit_transform(paid)
paid = chainladder.TailCurve().fit_transform(paid)
fit = chainladder""",
)
SAMPLES = "import chainladder; print(chainladder.__path__[0])"
LEE_CARTER = """
suppressMessages(library(gnm))
cells <- subset(read.csv(commandArgs(TRUE)[1]), sex == "male")
cells <- transform(cells, age = factor(age), year = factor(year))
set.seed(1)
print(deviance(gnm(deaths ~ Mult(age, year), eliminate = age, offset = log(exposure),
                   family = poisson, data = cells, verbose = FALSE)))
"""
RANKING = """
suppressMessages({library(fitdistrplus); library(actuar)})
x <- read.csv(commandArgs(TRUE)[1])$amount
x <- x / mean(x)
for (family in c("exp", "gamma", "weibull", "lnorm", "pareto", "invgauss"))
  print(fitdist(x, family)$aic)
"""


class Command(NamedTuple):
    """`line` has {} for the `file`. The targets are for an empty cache and for other data."""

    line: str
    file: str
    targets: tuple[float, float]


COMMANDS = (
    Command("mortality fit {} --sex male --model lee-carter", "deaths.csv", (3, 2)),
    Command("mortality forecast {} --sex male --horizon 20", "deaths.csv", (8, 4)),
    Command("reserve fit {}", "paid.csv", (2.5, 2)),
    Command("reserve fit {} --model bayes", "paid.csv", (8, 4)),
    Command("losses fit {}", "losses.csv", (5, 2)),
    Command("alm {}", "company.toml", (8, 4)),
)


def write_data(folder: Path, seed: int, is_smaller: bool) -> Path:
    """The bundled examples with other figures, and perhaps less an age, origin, claim or level."""
    folder.mkdir()
    random = np.random.default_rng(seed)
    deaths = pd.read_csv(examples.path("denmark"))
    deaths["deaths"] = random.poisson(deaths["deaths"])
    deaths["exposure"] *= 1 + seed / 100
    ages = pd.to_numeric(deaths["age"], errors="coerce")
    deaths[ages.between(30 + is_smaller, 90)].to_csv(folder / "deaths.csv", index=False)
    paid = pd.read_csv(examples.path("taylor-ashe"))
    paid["incremental_paid"] *= random.uniform(0.9, 1.1, len(paid))
    paid[paid["origin"] > is_smaller].to_csv(folder / "paid.csv", index=False)
    losses = pd.read_csv(examples.path("simulated-claims"))
    losses["amount"] *= random.uniform(0.9, 1.1, len(losses))
    losses[int(is_smaller) :].to_csv(folder / "losses.csv", index=False)
    company = examples.path("company").read_text().replace("0000\n", f"000{seed}\n")
    (folder / "company.toml").write_text(company.replace(", 0.95]", "]", is_smaller))
    return folder


def timed(*command: Any, cache: Path) -> float:
    """A fit of many segments exits with 3 if one of them fails."""
    variables = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    start = time.perf_counter()
    ended = subprocess.run(
        command, env=variables | {"XDG_CACHE_HOME": str(cache)}, capture_output=True
    )
    if ended.returncode not in (0, 3):
        sys.exit(ended.stderr.decode())
    return time.perf_counter() - start


def in_turn(lines: list[list[Any]], root: Path, repeats: int = REPEATS) -> list[float]:
    """The times of jaxact's commands, run one after another from an empty cache."""

    def once() -> list[float]:
        cache = Path(tempfile.mkdtemp(dir=root))
        return [timed(sys.executable, "-m", "jaxact", *line, cache=cache) for line in lines]

    return np.median([once() for _ in range(repeats)], 0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--chainladder", default=sys.executable, help="a Python that has it")
    peer = parser.parse_args().chainladder
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        folders = [write_data(root / str(seed), seed, seed == 3) for seed in (1, 2, 3)]

        def median(*command: Any, repeats: int = REPEATS) -> float:
            return statistics.median(timed(*command, cache=root) for _ in range(repeats))

        unit = median(sys.executable, "-c", "import jax", repeats=9)
        print(f"Importing JAX takes {unit:.2f} s. In brackets: times that.\n")
        print("| Command | Empty cache | Other figures | Another shape | Targets |")
        print("|---|---|---|---|---|")
        for line, file, (first, later) in COMMANDS:
            times = in_turn([line.format(folder / file).split() for folder in folders], root)
            cells = " | ".join(f"{each:.1f} s ({each / unit:.1f})" for each in times)
            verdicts = "; ".join(
                f"{target:g}: {'met' if each <= target * unit else 'missed'}"
                for each, target in ((times[0], first), (max(times[1:]), later))
            )
            print(f"| `{line.replace(' {}', '')}` | {cells} | {verdicts} |", flush=True)

        samples = subprocess.check_output([peer, "-c", SAMPLES], text=True).strip()
        clrd = Path(samples, "utils", "data", "clrd.csv")
        segments = ["reserve", "fit", clrd, "--by", "GRCODE", "--by", "LOB"]
        demo = ["demo", "--out", root / "demo"]
        selected = [*segments, "--latest", "5", "--drop-high", "1", "--tail", "exponential"]
        for job, line, repeats in (
            ("779 triangles", segments, REPEATS),
            ("779 with selections and tails", selected, REPEATS),
            ("The demo", demo, 1),
        ):
            empty, filled = in_turn([line, line], root, repeats)
            print(f"{job}: {empty:.1f} s with an empty cache, and {filled:.1f} s after", flush=True)

        scripts = {
            "Mack's method in chainladder-python": (peer, "-c", MACK, folders[0] / "paid.csv"),
            "779 triangles in chainladder-python": (peer, "-c", SEGMENTS, clrd),
            "779 with selections and tails in chainladder-python": (peer, "-c", SELECTED, clrd),
        }
        if shutil.which("Rscript"):
            scripts["Lee-Carter in gnm"] = ("Rscript", "-e", LEE_CARTER, folders[0] / "deaths.csv")
            scripts["Six families in fitdistrplus"] = (
                "Rscript",
                "-e",
                RANKING,
                folders[0] / "losses.csv",
            )
        for job, command in scripts.items():
            print(f"{job}: {median(*command):.1f} s")


if __name__ == "__main__":
    main()
