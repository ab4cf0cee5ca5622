"""ArviZ 0.x and 1.x behind one interface. No other module imports ArviZ."""

import importlib
import os
import tempfile
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def _import_arviz() -> Any:
    """ArviZ 0.23 stamps the date in the user's cache folder as it is imported, and fails if it
    cannot: where the folder is read-only, or another process stamps it at the same moment. The
    second try has a folder of its own.
    """
    try:
        return importlib.import_module("arviz")
    except OSError:
        usual = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            return importlib.import_module("arviz")
        finally:
            del os.environ["XDG_CACHE_HOME"]
            if usual is not None:
                os.environ["XDG_CACHE_HOME"] = usual


with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # 0.x announces its successor on import
    az = _import_arviz()

_LEGACY = az.__version__.startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """An `InferenceData` for ArviZ 0.x, and a `DataTree` for 1.x."""
    return az.InferenceData(**groups) if _LEGACY else xr.DataTree.from_dict(dict(groups))


def leave_one_out(data: Any) -> tuple[np.ndarray, float, np.ndarray]:
    """PSIS-LOO: the pointwise log predictive density, the effective parameters and Pareto's k."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports high k in its own words
        result = az.loo(data, pointwise=True)
    pointwise, effective = (result.loo_i, result.p_loo) if _LEGACY else (result.elpd_i, result.p)
    return np.asarray(pointwise), float(effective), np.asarray(result.pareto_k)
