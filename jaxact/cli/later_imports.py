"""Modules that NumPyro imports and most commands never use. They take a third of a start."""

import contextlib
import importlib
import sys
import types

_UNUSED_AT_FIRST = ("scipy.fft", "scipy.sparse", "scipy.sparse.linalg")


def import_numpyro() -> None:
    """With empty stand-ins for those modules, which are withdrawn afterwards.

    NumPyro and JAX reach them only as attributes of `scipy`, which loads a missing one itself.
    """
    if "numpyro" in sys.modules or "scipy" in sys.modules:
        return
    sys.modules.update({name: types.ModuleType(name) for name in _UNUSED_AT_FIRST})
    try:
        with contextlib.suppress(ImportError, AttributeError):  # a version that needs them at once
            importlib.import_module("numpyro")
    finally:
        for name in _UNUSED_AT_FIRST:
            del sys.modules[name]
