"""Settings for the tests and the doctests alike."""

import os

import jax

import jaxact  # noqa: F401  switches on float64

# Compilation is most of the tests' time, and LLVM's last passes are a fifth of that.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
jax.config.update("jax_numpy_rank_promotion", "raise")
