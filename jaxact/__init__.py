"""Differentiable actuarial models in JAX.

Importing jaxact switches JAX to float64 for the whole process. `__init__.pyi` lists the public
names. They load on first use, so that the command line starts without JAX.
"""

import contextlib
import os
import sys
import warnings

import lazy_loader

__version__ = "0.3.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

if "ipykernel" in sys.modules:
    # NumPyro imports this, which asks for widgets that jaxact's progress bars do not need.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ImportError):
        __import__("tqdm.auto")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
