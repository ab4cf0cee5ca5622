"""Settings for the tests and the doctests alike."""

import gc
import os
from importlib.metadata import version

import jax

import jaxact  # noqa: F401  switches on float64

# Compilation is most of the tests' time. Set XLA_FLAGS to test with other flags.
QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # later releases refuse the first of these
    QUICK += " --xla_cpu_use_fusion_emitters=false"
    QUICK += " --xla_cpu_parallel_codegen_split_count=1"  # the other core has its own worker
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ["MPLBACKEND"] = "agg"  # no test opens a window
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects, and lowering would record the call stack of every operation.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
