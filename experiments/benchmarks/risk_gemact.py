"""gemact's FFT and simulation of a compound Poisson. It may run in an environment of its own."""

import json
import logging
import statistics
import sys
import time

from gemact import Frequency, LossModel, Severity

logging.disable()
STEP, PATHS = float(sys.argv[1]), int(sys.argv[2])
parts = {
    "frequency": Frequency(dist="poisson", par={"mu": 197}),
    "severity": Severity(dist="lognormal", par={"scale": 2.718281828459045**0.787, "shape": 0.717}),
}
methods = {
    "fft": {
        "n_aggr_dist_nodes": 2**16,
        "n_sev_discr_nodes": 2**16,
        "sev_discr_step": STEP,
        "sev_discr_method": "massdispersal",
    },
    "mc": {"n_sim": PATHS, "random_state": 1},
}
result = {}
for method, options in methods.items():
    times = []
    for _ in range(9 if method == "fft" else 3):
        start = time.perf_counter()
        quantile = LossModel(**parts, aggr_loss_dist_method=method, **options).ppf(0.995)
        times.append(time.perf_counter() - start)
    result[method] = {"seconds": statistics.median(times), "var": float(quantile)}
print(json.dumps(result))
