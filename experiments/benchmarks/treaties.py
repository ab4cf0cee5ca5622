"""The pure premiums of 100 layers with reinstatements, beside gemact.

Usage: python experiments/benchmarks/treaties.py [--gemact PYTHON]

gemact gets the smallest lattice on which its premiums are within 1e-5 of those on 2^16 nodes.
"""

import argparse
import itertools
import json
import sys

import jax
import numpy as np
from jax import Array
from timing import HERE, output, report, seconds

import jaxact as ja

CLAIMS = ja.AggregateClaims(ja.Poisson(9.9), ja.GeneralisedPareto(0.497, 6.975, 10.0))
RATES = [1.0, 0.5]
TERMS = np.array(
    list(itertools.product([10, 15, 20, 35, 50], [20, 30, 50, 80, 120], [0, 5, 10, 25])), float
)
ACCURACY = 1e-5


def premium(terms: Array) -> Array:
    treaty = ja.Treaty(terms[0], terms[1], aggregate_deductible=terms[2], reinstatements=RATES)
    return ja.price_treaty(CLAIMS, treaty).premium


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--gemact", default=sys.executable, help="a Python that has it")
    peer, structures = parser.parse_args().gemact, [[*terms, RATES] for terms in TERMS.tolist()]

    def gemact(nodes: int) -> dict:
        return output(peer, HERE / "treaties_gemact.py", json.dumps(structures), nodes)

    finest = np.array(gemact(2**16)["premiums"])
    for nodes in 2 ** np.arange(10, 17):
        theirs = gemact(nodes)
        if np.abs(theirs["premiums"] / finest - 1).max() < ACCURACY:
            break

    batch = jax.jit(jax.vmap(premium))
    jobs = {
        "100 treaties under `jit` and `vmap`": lambda: batch(TERMS),
        "100 treaties, call by call": lambda: [premium(terms) for terms in TERMS],
    }
    peer_row = (f"gemact, {nodes:,} nodes", theirs["seconds"], 20)
    report([(name, seconds(job), seconds(job, 5), *peer_row) for name, job in jobs.items()])
    print(f"\nThe premiums differ by up to {np.abs(batch(TERMS) / finest - 1).max():.1e}.")


if __name__ == "__main__":
    main()
