"""Lee-Carter beside R's gnm and plain NumPy.

Usage: python experiments/benchmarks/lee_carter.py ew_male_hmd.csv
"""

import argparse
import statistics
import sys
import tempfile
from typing import Any

import jax
import lee_carter_numpy
import numpy as np
from timing import output, peak_megabytes, report, rscript, seconds, warm_fit_seconds

import jaxact as ja

REPLICATES = 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a tidy CSV file of one sex, with no missing cell")
    parser.add_argument(
        "--rounds", type=int, default=5, help="every tool runs once a round; medians are reported"
    )
    arguments = parser.parse_args()
    data, key = ja.read_mortality(arguments.path), jax.random.key(0)
    deaths, exposure, rng = (
        np.asarray(data.deaths),
        np.asarray(data.exposure),
        np.random.default_rng(0),
    )

    first_fit = seconds(lambda: ja.fit(ja.LeeCarter, data))
    fit = ja.fit(ja.LeeCarter, data)
    first_bootstrap = seconds(lambda: ja.bootstrap(fit, key=key, replicates=REPLICATES))
    mean, _, numpy_deviance = lee_carter_numpy.fit(deaths, exposure)

    with tempfile.TemporaryDirectory() as cache:

        def command() -> Any:
            line = ["mortality", "fit", arguments.path, "--model", "lee-carter", "--json"]
            return output(sys.executable, "-m", "jaxact", *line, JAX_COMPILATION_CACHE_DIR=cache)

        first_command, rounds = seconds(command), []
        for _ in range(arguments.rounds):
            gnm = rscript("lee_carter.R", arguments.path, 3)
            np.testing.assert_allclose([gnm["deviance"], numpy_deviance], fit.deviance, rtol=1e-9)
            times = {
                "gnm fit": gnm["fit"],
                "gnm bootstrap": gnm["replicate"] * REPLICATES,
                "fit": warm_fit_seconds(lambda: ja.fit(ja.LeeCarter, data), 300),
                "bootstrap": seconds(lambda: ja.bootstrap(fit, key=key, replicates=REPLICATES)),
                "numpy fit": seconds(lambda: lee_carter_numpy.fit(deaths, exposure), 300),
                "numpy bootstrap": seconds(
                    lambda: lee_carter_numpy.fit(rng.poisson(mean) * 1.0, exposure), 300
                )
                * REPLICATES,
                "command": seconds(command),
                "script": seconds(lambda: rscript("lee_carter.R", arguments.path, 0)),
            }
            rounds.append(times)
    t = {name: statistics.median(times[name] for times in rounds) for name in rounds[0]}
    report(
        [
            ("One fit", first_fit, t["fit"], "gnm", t["gnm fit"], 1000),
            ("One fit", None, t["fit"], "NumPy", t["numpy fit"], None),
            (
                "1,000 bootstrap replicates",
                first_bootstrap,
                t["bootstrap"],
                "gnm",
                t["gnm bootstrap"],
                1000,
            ),
            (
                "1,000 bootstrap replicates",
                None,
                t["bootstrap"],
                "NumPy",
                t["numpy bootstrap"],
                None,
            ),
            ("The whole command", first_command, t["command"], "R script", t["script"], 1),
        ]
    )
    print(f"\nPeak memory, with the bootstrap: {peak_megabytes():.0f} MB (target: under 1,000 MB)")


if __name__ == "__main__":
    main()
