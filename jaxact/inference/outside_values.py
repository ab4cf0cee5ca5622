"""What a user's model reads from outside its data: globals, closures and attributes of its class.

JAX takes such a value into the compiled program, which would miss a later change. So each fit
compares them with those of the fit before, and after a change everything is compiled anew.
"""

import dis
import functools
import hashlib
import inspect
import sys
import sysconfig
import types
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

Engine = TypeVar("Engine", bound=Callable[..., Any])

_PLAIN = (bool, int, float, complex, str, bytes, type(None))
_WRAPPED = ("__func__", "fget", "__wrapped__", "func", "args", "keywords")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_DEEPEST = 12

_seen: weakref.WeakKeyDictionary[type, bytes] = weakref.WeakKeyDictionary()


def _is_users(module: str | None) -> bool:
    """Whether a module is neither jaxact, nor part of Python, nor an installed package."""
    package = str(module).partition(".")[0]
    if package == "jaxact" or package in sys.stdlib_module_names:
        return False
    return not str(getattr(sys.modules.get(str(module)), "__file__", "")).startswith(_INSTALLED)


@functools.lru_cache(1024)
def _names_in(code: types.CodeType, operations: tuple[str, ...]) -> frozenset[str]:
    """Those that some operations load, in this code and in the functions that it defines."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname in operations}
    inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return frozenset(own).union(*(_names_in(part, operations) for part in inner))


def _read_by(function: Any) -> list[Any]:
    """The globals that a function loads, with those of the user's modules, and its closure."""
    names = sorted(_names_in(function.__code__, ("LOAD_GLOBAL", "LOAD_NAME")))
    attributes = sorted(_names_in(function.__code__, ("LOAD_ATTR", "LOAD_METHOD")))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in filter(inspect.ismodule, list(found)):
        if _is_users(module.__name__):
            found += [vars(module)[name] for name in attributes if name in vars(module)]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # it is not yet set
            continue
    return [*found, function.__defaults__, function.__kwdefaults__]


def _contents(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, type):
        own = [vars(base) for base in value.__mro__ if _is_users(base.__module__)]
        return [part for names in own for name, part in names.items() if not name.startswith("__")]
    if inspect.isfunction(value) and _is_users(value.__module__):
        return [*_read_by(value), getattr(value, "__wrapped__", None)]
    if inspect.ismodule(value):
        return []
    if callable(value) or isinstance(value, property | classmethod):
        wrapped = [getattr(value, name, None) for name in _WRAPPED]
        if not _is_users(type(value).__module__):
            return wrapped
    return [type(value), *getattr(value, "__dict__", {}).values()]


def _bytes_of(values: Any) -> bytes:
    if isinstance(values, jax.Array) and jax.dtypes.issubdtype(values.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            values = jax.random.key_data(values)
    array = np.asarray(values)
    return repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()


def _described(value: Any, visited: dict[int, Any], depth: int = 0) -> Iterator[bytes]:
    """`visited` keeps each object alive, so that no other takes its identity."""
    if isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif isinstance(value, jax.core.Tracer) or id(value) in visited or depth > _DEEPEST:
        return
    elif hasattr(type(value), "__array__"):
        yield _bytes_of(value)
    else:
        visited[id(value)] = value
        if inspect.isfunction(value):
            yield str(hash(value.__code__)).encode()
        for part in _contents(value):
            yield from _described(part, visited, depth + 1)


def _fingerprint(model: type) -> bytes:
    digest = hashlib.sha256()
    for part in _described(model, {}):
        digest.update(part + b"\0")
    return digest.digest()


def with_current_values(engine: Engine) -> Engine:
    """For a function whose first argument is a model's class, or a fit."""

    @functools.wraps(engine)
    def run(model: Any, *arguments: Any, **keywords: Any) -> Any:
        cls = model if isinstance(model, type) else type(getattr(model, "model", model))
        if not _is_users(cls.__module__):
            return engine(model, *arguments, **keywords)
        if cls in _seen and _seen[cls] != _fingerprint(cls):
            jax.clear_caches()
        try:
            return engine(model, *arguments, **keywords)
        finally:  # what the model changes itself, such as a count of its calls, is no news
            _seen[cls] = _fingerprint(cls)

    return cast(Engine, run)
