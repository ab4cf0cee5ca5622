"""Every benchmark, each in a process of its own.

Usage: python experiments/benchmarks/run_all.py FOLDER [PYTHON]

The folder holds ew_male_hmd.csv and sweden_hmd.csv. PYTHON has the packages chainladder and gemact,
if this has not. A benchmark whose peer is not installed says so, and the rest go on.
"""

import os
import subprocess
import sys
from pathlib import Path


def main(folder: str, peers: str = sys.executable) -> int:
    england, sweden = (Path(folder) / name for name in ("ew_male_hmd.csv", "sweden_hmd.csv"))
    scripts = {"lee_carter": [england], "stochastic_mortality": [sweden, england]}
    scripts |= {
        "first_answer": ["--chainladder", peers],
        "reading": [],
        "life": [],
        "life_books": [],
        "alm": [],
        "scale": [],
        "reserving": ["--chainladder", peers],
        "risk": ["--gemact", peers],
        "treaties": ["--gemact", peers],
        "years": [],
        "regression": [],
        "pooling": [],
    }
    # Without a cache, a first call includes compilation.
    environment = {
        name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"
    }
    failed = 0
    for name, arguments in scripts.items():
        print(f"\n## {name}\n", flush=True)
        command = [sys.executable, Path(__file__).with_name(f"{name}.py"), *arguments]
        failed += subprocess.run(command, env=environment).returncode != 0
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
