"""Saving and loading: fits as JSON, draws as netCDF. Loading runs no code from the file.

docs/saving.md describes the format. A change to it, or to the fields of a class that is stored,
needs a new `FORMAT_VERSION`, a migration, and a file of the old version under tests/. A key that
readers may lack or pass over needs none.
"""

import dataclasses
import json
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxact import __version__
from jaxact.data import files
from jaxact.data.mortality.mortality_data import Cohorts, MortalityData
from jaxact.data.mortality.related import WithCommonTrend
from jaxact.data.reserving.triangle import Claims, Triangle
from jaxact.errors import FitWarning, InputError, warn
from jaxact.inference.covariates.formula import Factor, Formula
from jaxact.inference.covariates.parts import regression_class
from jaxact.inference.covariates.regression import Recipe, Regression
from jaxact.inference.covariates.rows import RegressionData
from jaxact.inference.draws import Draws, Fitting, with_hidden_states
from jaxact.inference.fit import Fit
from jaxact.inference.fixed import normal_fixed
from jaxact.inference.pooling.hierarchy import PooledDraw
from jaxact.inference.pooling.pooled import Pooled, PooledPart
from jaxact.inference.posterior import Posterior, parameter_dataset
from jaxact.inference.solve import Method
from jaxact.inference.status import Status, named
from jaxact.models.base import build, completed, parts_of
from jaxact.models.losses.samples import Counts, Losses, Totals
from jaxact.numerics.design_matrix import DesignMatrix, DesignRows
from jaxact.registry import model_classes
from jaxact.workflows.mortality.forecast import Forecast

FORMAT_VERSION = 2
_JSON_START = b'{"format": "jaxact"'
_DATA_CLASSES = (MortalityData, Cohorts, Triangle, Claims, Losses, Counts, Totals)
_PARTS = (
    WithCommonTrend,
    RegressionData,
    Formula,
    Factor,
    DesignMatrix,
    DesignRows,
    PooledPart,
    PooledDraw,
)
_SETTINGS = ("criterion", "solver", "bounds", "max_iterations", "from_start", "options", "fixed")
_FIT_VALUES = ("loglik", "deviance", "iterations", "model", "data")


def _encode_array(array: np.ndarray) -> dict[str, Any]:
    finite = np.isfinite(array)
    values = array if finite.all() else np.where(finite, array.astype(object), array.astype(str))
    node = {"array": values.tolist(), "dtype": array.dtype.name}
    return node if array.size else node | {"shape": array.shape}


def _encode_fields(value: Any, names: Iterable[str]) -> dict[str, Any]:
    return {name: _encode(getattr(value, name)) for name in names}


def _built_in() -> dict[str, Any]:
    return {cls.__name__: cls for cls in (*_DATA_CLASSES, *_PARTS, *model_classes())}


def _encode_class(cls: type) -> dict[str, Any]:
    """`own` tells a user's class from a built-in one of the same name."""
    node = {"class": cls.__name__, "own": not cls.__module__.startswith("jaxact.")}
    if not issubclass(cls, Regression):
        return node
    recipe = cls._recipe
    return node | {"base": _encode_class(recipe.base), "recipe": _encode(tuple(recipe)[1:])}


def _encode_object(value: Any, names: Iterable[str]) -> dict[str, Any]:
    return _encode_class(type(value)) | {"fields": _encode_fields(value, names)}


def _class_of(node: dict[str, Any], given: dict[str, Any]) -> Any:
    """Format 1 does not say whose a class is: there the user's comes first."""
    if "base" in node:
        return regression_class(
            Recipe(_class_of(node["base"], given), *_decode(node["recipe"], {}))
        )
    name, own = node["class"], node.get("own")
    if name in given and (own or own is None or name not in _built_in()):
        return given[name]
    if own or name not in _built_in():
        raise _lacking(name)
    return _built_in()[name]


def _lacking(name: str) -> InputError:
    return InputError(f"it holds a {name}, which is not built in; pass classes=[{name}] to load")


def _require_no_namesake(document: dict[str, Any], given: dict[str, Any]) -> None:
    """In format 1, a model that has a built-in name but not its fields or its data is a user's."""
    node = document["model"]
    name = node["class"]
    if "own" in node or name in given or name not in _built_in():
        return
    declared = dataclasses.fields(_built_in()[name])
    required = {field.name for field in declared if field.default is not None}
    same_fields = required <= node["fields"].keys() <= {field.name for field in declared}
    if not same_fields or document["data"].get("class") not in _built_in():
        raise InputError(
            f"its {name} is not the built-in one. If the class is your own, pass "
            f"classes=[{name}] to load; if not, the file is damaged"
        )


def _encode(value: Any) -> Any:
    """A pytree as strict JSON, in which NaN and the infinities are strings."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _encode_array(np.asarray(value))
    if isinstance(value, eqx.Module):
        names = [field.name for field in dataclasses.fields(value)]
        return _encode_object(value, names)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _encode_object(value, value._asdict())
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(part) for key, part in value.items()}}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(part) for part in value]}
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"cannot save a value of type {type(value).__name__}")


def _decode(node: Any, classes: dict[str, Any]) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        array = np.array(node["array"], dtype=object).astype(node["dtype"])
        return jax.device_put(array.reshape(node.get("shape", array.shape)))
    if "dict" in node:
        return {key: _decode(part, classes) for key, part in node["dict"].items()}
    for name, sequence in (("tuple", tuple), ("list", list)):
        if name in node:
            return sequence(_decode(part, classes) for part in node[name])
    cls = _class_of(node, classes)
    fields = {field: _decode(part, classes) for field, part in node["fields"].items()}
    return cls(**fields) if issubclass(cls, tuple) else build(cls, fields)


def _document(kind: str, **content: Any) -> str:
    header = {
        "format": "jaxact",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": kind,
    }
    return json.dumps(header | content, allow_nan=False)


def _settings_of(method: Method) -> dict[str, Any]:
    return {name: getattr(method, name) for name in _SETTINGS}


def _fit_document(fit: Fit) -> str:
    return _document(
        "fit",
        status=np.asarray(fit.status).tolist(),
        settings=_settings_of(fit._method),
        batched=fit._batched,
        **_encode_fields(fit, _FIT_VALUES),
    )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _codes_from(statuses: Any) -> jax.Array:
    return jnp.asarray(np.vectorize(list(Status).index)(statuses))


def _method_from(model: Any, stored: dict[str, Any]) -> Method:
    tuples = {name: _as_tuples(stored.get(name, ())) for name in ("bounds", "options")}
    settings: Any = stored | tuples | {"fixed": normal_fixed(stored.get("fixed"))}
    return Method(model, **settings)


def _fit_from(document: dict[str, Any], decode: Callable[[Any], Any]) -> Fit:
    model, data, loglik, deviance, iterations = (
        decode(document[name]) for name in ("model", "data", "loglik", "deviance", "iterations")
    )
    codes = _codes_from(document["status"])
    method = _method_from(type(model), document["settings"])
    return Fit(model, data, loglik, deviance, codes, iterations, method, document["batched"])


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _encode_fitting(fitting: Fitting | None) -> dict[str, Any] | None:
    """Without any option that JSON cannot hold: the draws need none."""
    if fitting is None:
        return None
    options = tuple(filter(_is_json, fitting.method.options))
    codes = fitting.status_code
    return {
        "settings": _settings_of(fitting.method) | {"options": options},
        "status": None if codes is None else np.asarray(named(codes)).tolist(),
        "iterations": _encode(fitting.iterations),
        "priors": fitting.priors,
        "new_segment": fitting.is_new_segment,
    }


def _fitting_from(node: dict[str, Any] | None, model: type) -> Fitting | None:
    if node is None:
        return None
    codes = None if node["status"] is None else _codes_from(node["status"])
    method, iterations = _method_from(model, node["settings"]), _decode(node["iterations"], {})
    return Fitting(
        method, codes, iterations, node.get("priors", ""), node.get("new_segment", False)
    )


def _varying_fields(draws: Draws) -> dict[str, tuple[list[str], np.ndarray]]:
    """With their axes, the fields that are no parameters and yet vary, as a dispersion does."""
    fields = {}
    for name, value in vars(draws.draws).items():
        if not eqx.is_array(value) or name in draws.model.parameters:
            continue
        values = np.asarray(value)
        if np.any(values != np.asarray(getattr(draws.model, name))):
            fields[name] = ([f"{name}_{axis}" for axis in range(values.ndim)], values)
    return fields


def _write_draws(draws: Draws, path: files.PathLike) -> None:
    import xarray as xr

    content = {
        "method": draws.method,
        "failed": draws.failed,
        "model": _encode(draws.model),
        "data": _encode(draws.data),
        "fit": _encode_fitting(draws._fitting),
    }
    if isinstance(draws, Posterior):
        groups = draws._groups()
        content |= {
            "chains": draws.chains,
            "status": draws.status,
            "diagnostics": {name: str(value) for name, value in draws.diagnostics.items()},
        }
    else:
        groups = {"posterior": parameter_dataset(draws, 1)}
    text = _document("posterior" if isinstance(draws, Posterior) else "draws", **content)
    document = {"document": ("byte", np.frombuffer(text.encode(), np.uint8))}
    groups["jaxact"] = xr.Dataset(document | _varying_fields(draws))
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


def _diagnostics_from(document: dict[str, Any]) -> dict[str, float]:
    texts = document["diagnostics"].items()
    return {name: int(text) if text.isdigit() else float(text) for name, text in texts}


def _write_pooled(pooled: Pooled, path: files.PathLike) -> None:
    """The draws are netCDF variables, in the order of their pytree's leaves."""
    import xarray as xr

    leaves, structure = jax.tree.flatten([part.draws for part in pooled._parts])
    places = jax.tree.unflatten(structure, range(len(leaves)))
    parts = [part._replace(draws=own) for part, own in zip(pooled._parts, places, strict=True)]
    names = [name.item() if isinstance(name, np.generic) else name for name in pooled]
    text = _document(
        "pooled",
        model=_encode_class(pooled._method.model),
        settings=_settings_of(pooled._method),
        segments=_encode(list(zip(names, pooled._members.values(), strict=True))),
        parts=_encode(parts),
        split=pooled._is_split,
        method=pooled.method,
        chains=pooled.chains,
        status=pooled.status,
        diagnostics={name: str(value) for name, value in pooled.diagnostics.items()},
        seed=_encode(pooled._seed),
        priors=pooled._priors,
    )
    variables = {"document": (["byte"], np.frombuffer(text.encode(), np.uint8))}
    for place, leaf in enumerate(leaves):
        axes = [f"draws_{place}_{axis}" for axis in range(leaf.ndim)]
        variables[f"draws_{place}"] = (axes, leaf)
    xr.DataTree.from_dict({"jaxact": xr.Dataset(variables)}).to_netcdf(path, engine="h5netcdf")


def _pooled_from(document: dict[str, Any], known: dict[str, Any], groups: Any) -> Pooled:
    def leaf(place: int) -> np.ndarray:
        return groups["jaxact"][f"draws_{place}"].values

    parts = jax.device_get(_decode(document["parts"], known))
    return Pooled(
        _method_from(_class_of(document["model"], known), document["settings"]),
        dict(_decode(document["segments"], known)),
        [part._replace(draws=jax.tree.map(leaf, part.draws)) for part in parts],
        document["split"],
        document.get("method", "nuts"),
        document["chains"],
        Status(document["status"]),
        _diagnostics_from(document),
        _decode(document["seed"], known),
        document.get("priors", ""),
    )


def _draws_from(document: dict[str, Any], decode: Callable[[Any], Any], groups: Any) -> Draws:
    def flat(group: str) -> dict[str, np.ndarray]:
        """The group's arrays, with chain after chain along one axis."""
        variables = groups[group].data_vars.items()
        return {name: part.values.reshape(-1, *part.shape[2:]) for name, part in variables}

    model = decode(document["model"])
    fields = flat("posterior")
    for name, variable in groups["jaxact"].data_vars.items():
        if name != "document":
            fields[name] = variable.values
    count = len(next(iter(fields.values())))
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), model)
    data, draws = decode(document["data"]), copies.replace(**fields)
    if document["format_version"] == 1 and parts_of(model).estimation.hidden:
        # Format 1 did not draw a filtered state, and a posterior's mode had none.
        model = completed(model, data) if document["kind"] == "posterior" else model
        draws = with_hidden_states(draws, model, data, jax.random.key(0))
    common = (draws, model, data, document["method"])
    fitting = _fitting_from(document.get("fit"), type(model))
    if document["kind"] == "draws":
        return Draws(*common, failed=document["failed"], _fitting=fitting)
    diagnostics, status = tuple(_diagnostics_from(document).items()), Status(document["status"])
    own = (flat("sample_stats"), document["chains"], status, diagnostics)
    return Posterior(*common, *own, _fitting=fitting)


def save(result: Fit | Draws | Pooled, path: files.PathLike) -> None:
    """Save a fit as JSON, or draws or a posterior as netCDF that ArviZ can open too.

    The data goes with it. Pooled segments are netCDF too, in a layout of their own.
    """
    if isinstance(result, Fit):
        files.write_text(path, _fit_document(result))
    elif isinstance(result, Pooled):
        with files.atomic(path) as temporary:
            _write_pooled(result, temporary)
    elif isinstance(result, Draws) and not isinstance(result, Forecast):
        with files.atomic(path) as temporary:
            _write_draws(result, temporary)
    else:
        message = f"save takes a fit, draws or a posterior, not a {type(result).__name__}"
        if isinstance(result, Forecast):
            message += "; save what it was made from, or its to_frame()"
        raise InputError(message)


def _content(path: files.PathLike) -> bytes:
    """All of a JSON file, and the start of a netCDF one. What `save` wrote has no size limit."""
    try:
        with open(path, "rb") as file:
            start = file.read(len(_JSON_START))
            if start.startswith(files.HDF5):
                return start
            if start == _JSON_START:
                return start + file.read()
    except OSError:
        pass  # the general reader names the cause
    return files.read_bytes(path)


def _open(path: files.PathLike, content: bytes) -> tuple[dict[str, Any], Any]:
    """The file's document, and its netCDF groups if it has any."""
    groups = None
    if content.startswith(files.HDF5):
        import xarray as xr

        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = tree.load()
        content = groups["jaxact"]["document"].values.tobytes()
    document = json.loads(content)
    if document["format"] != "jaxact":
        raise ValueError("its format is another")
    version = document["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"its format version is {version}; "
            f"this release reads up to {FORMAT_VERSION}: upgrade jaxact"
        )
    return document, groups


def load(path: files.PathLike, *, classes: Iterable[type] = ()) -> Fit | Draws | Pooled:
    """Open what `save` wrote. `classes` are any model and data classes of your own in the file.

    A posterior with poor diagnostics warns, as it did when it was sampled. One that failed
    outright warns where it is used instead.
    """
    result = _read(path, {cls.__name__: cls for cls in classes})
    doubt = getattr(result, "_doubt", "")
    warns_when_used = isinstance(result, Posterior) and result.status != Status.CONVERGED
    if doubt and not warns_when_used:
        warn(doubt, FitWarning)
    return result


def _read(path: files.PathLike, known: dict[str, Any]) -> Fit | Draws | Pooled:
    content = _content(path)
    try:
        document, groups = _open(path, content)
        _require_no_namesake(document, known)
        if document["kind"] == "fit":
            return _fit_from(document, lambda node: _decode(node, known))
        if document["kind"] == "pooled":
            return _pooled_from(document, known, groups)
        return _draws_from(document, lambda node: _decode(node, known), groups)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path}: it is damaged, or was not saved by jaxact ({type(error).__name__}: {error})"
        ) from None
