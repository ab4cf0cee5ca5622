"""A million monthly pensions, and the exposure of a million records, as whole commands.

Usage: python experiments/benchmarks/life_books.py [FOLDER]

A book of 20,000 policies in four states follows, for which there is no target.
Each command runs with an empty cache and then with a filled one, and prints JSON. In brackets are
the times in units of a bare import of JAX. FOLDER keeps the files that are made.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 1_000_000
TARGET, MOST_MEGABYTES = 10, 2000
LAW = 'mortality = { model = "makeham", alpha = 0.00022, beta = 2.7e-6, gamma = 0.1169 }'
TABLES = (
    'mortality.male = { table = "q.csv" }\nmortality.female = { table = "q.csv", factor = 0.7 }'
)
TERMS = "interest = 0.03\nfrequency = 12\n"
IN_STATES = 20_000
STATES = """annuity = { disabled = 24000 }
lump_sums = { dead = 50000 }
premium_rate = 900

[transitions]
"active -> disabled" = { model = "makeham", alpha = 0.0004, beta = 3.5e-6, gamma = 0.138 }
"disabled -> active" = 0.15
"active -> lapsed" = [0.1, 0.05, 0.03]
"active -> dead" = { table = "q.csv" }
"disabled -> dead" = { table = "q.csv", factor = 2 }
"""


def write_books(folder: Path) -> dict[str, list[str]]:
    random = np.random.default_rng(0)
    ages = np.arange(121)
    q = np.append(-np.expm1(-0.00022 - 2.7e-6 * np.exp(0.1169 * (ages[:-1] + 0.5))), 1)
    pd.DataFrame({"age": ages, "q": q}).to_csv(folder / "q.csv", index=False)
    age = random.uniform(55, 95, ROWS)
    plain = {"id": np.arange(ROWS), "age": age, "annuity": random.lognormal(9, 1, ROWS).round(2)}
    is_male, has_spouse = random.random((2, ROWS)) < [[0.5], [0.6]]
    couples = {
        "age": age.round(4),
        "sex": np.where(is_male, "M", "F"),
        "lives": np.where(has_spouse, "reversionary", "single"),
        "second_age": np.where(has_spouse, age + random.normal(0, 4, ROWS), np.nan).round(4),
        "second_sex": np.where(is_male, "F", "M"),
        "guarantee": np.maximum(70 - age.astype(int), 0),
    }
    books = {
        "ages in months": (plain | {"age": (age * 12).round() / 12}, LAW),
        "every age different": (plain, LAW),
        "two lives, tables by sex, guarantees": (
            plain | couples,
            f"share = 0.6\nescalation = 0.02\n{TABLES}",
        ),
    }
    commands = {}
    for number, (name, (columns, keys)) in enumerate(books.items()):
        pd.DataFrame(columns).to_csv(folder / f"{number}.csv", index=False)
        (folder / f"{number}.toml").write_text(f'policies = "{number}.csv"\n{TERMS}{keys}\n')
        commands[f"Pensions: {name}"] = ["life", f"{number}.toml"]
    return commands


def write_records(folder: Path) -> dict[str, list[str]]:
    random = np.random.default_rng(1)
    entry = np.datetime64("2000-01-01") + random.integers(9000, size=ROWS)
    leaves = entry + random.geometric(1 / 6000, ROWS)
    has_left = leaves < np.datetime64("2025-01-01")
    columns = {
        "id": np.arange(ROWS),
        "birth": entry - random.integers(20 * 365, 70 * 365, ROWS),
        "entry": entry,
        "exit": np.where(has_left, leaves, np.datetime64("NaT")),
        "cause": np.where(has_left, random.choice(["death", "lapse"], ROWS, p=[0.2, 0.8]), ""),
    }
    pd.DataFrame(columns).to_csv(folder / "records.csv", index=False)
    window = ["--start", "2015", "--end", "2024"]
    return {"Records: ten years": ["mortality", "experience", "records.csv", *window]}


def write_states(folder: Path) -> list[str]:
    """Disability cover to 65."""
    random = np.random.default_rng(2)
    age = random.uniform(25, 55, IN_STATES)
    columns = {
        "age": age.round(4),
        "term": np.ceil(65 - age),
        "elapsed": random.uniform(0, 10, IN_STATES).round(3),
        "state": random.choice(["active", "disabled"], IN_STATES, p=[0.9, 0.1]),
    }
    pd.DataFrame(columns).to_csv(folder / "states.csv", index=False)
    (folder / "states.toml").write_text(f'policies = "states.csv"\n{TERMS}{STATES}')
    return ["life", "states.toml"]


def measured(command: list[str], folder: Path, cache: str) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    start = time.perf_counter()
    variables = os.environ | {"XDG_CACHE_HOME": cache}
    process = subprocess.Popen(command, cwd=folder, env=variables, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def twice(arguments: list[str], folder: Path) -> tuple[list[float], float]:
    """The seconds with an empty cache and with a filled one, and the peak megabytes."""
    command = [str(Path(sys.executable).with_name("jaxact")), *arguments, "--json"]
    with tempfile.TemporaryDirectory() as cache:
        runs = [measured(command, folder, cache) for _ in range(2)]
    return [seconds for seconds, _ in runs], max(peak for _, peak in runs)


def run(folder: Path) -> None:
    commands = write_books(folder) | write_records(folder)
    bare = [sys.executable, "-c", "import jax"]
    unit = statistics.median(measured(bare, folder, "")[0] for _ in range(7))
    print(f"Importing JAX takes {unit:.2f} s.\n")
    print(
        "| A million rows | Empty cache | Filled cache | Memory | Target |\n|---|---|---|---|---|"
    )
    for name, arguments in commands.items():
        times, memory = twice(arguments, folder)
        met = [seconds < TARGET * unit and memory < MOST_MEGABYTES for seconds in times]
        verdict = "met" if all(met) else "met with a filled cache" if met[1] else "missed"
        cells = [f"{seconds:.1f} s ({seconds / unit:.1f})" for seconds in times]
        print(f"| {name} | {' | '.join(cells)} | {memory:,.0f} MB | {verdict} |")
    (first, second), memory = twice(write_states(folder), folder)
    print(f"\n{IN_STATES:,} policies in states: {first:.1f} s, {second:.1f} s, {memory:,.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        run(Path(sys.argv[1] if sys.argv[1:] else temporary))
