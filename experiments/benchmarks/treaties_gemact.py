"""gemact's pure premiums for layers of a fire tail. It may run in an environment of its own.

Usage: treaties_gemact.py STRUCTURES NODES, where STRUCTURES is a JSON list of the attachment,
limit, aggregate deductible and reinstatement rates of each.
"""

import json
import logging
import sys
import time

import numpy as np
from gemact import Frequency, Layer, LossModel, PolicyStructure, Severity

logging.disable()
STRUCTURES, NODES = json.loads(sys.argv[1]), int(sys.argv[2])
frequency = Frequency(dist="poisson", par={"mu": 9.9})
severity = Severity(dist="genpareto", par={"c": 0.497, "scale": 6.975, "loc": 10.0})


def premium(attachment: float, limit: float, deductible: float, rates: list[float]) -> float:
    """A layer takes a sixteenth of the nodes, so that the total does not wrap around."""
    layer = Layer(
        cover=limit,
        deductible=attachment,
        aggr_deductible=deductible,
        n_reinst=len(rates),
        reinst_percentage=np.array(rates),
    )
    model = LossModel(
        frequency=frequency,
        severity=severity,
        policystructure=PolicyStructure(layers=layer),
        aggr_loss_dist_method="fft",
        sev_discr_method="localmoments",
        n_sev_discr_nodes=NODES // 16 + 1,
        n_aggr_dist_nodes=NODES,
    )
    return float(model.pure_premium_dist[0])


premium(*STRUCTURES[0])
start = time.perf_counter()
premiums = [premium(*structure) for structure in STRUCTURES]
print(json.dumps({"seconds": time.perf_counter() - start, "premiums": premiums}))
