"""Compiled programs in the folder of `use_cache`, found again without tracing.

A call's *signature* is its function, static arguments, structure and shapes, with the code of
jaxact, the versions of its libraries and the processor. Its entry names a second one, which holds
the executable under a hash of the lowered program. So calls that differ only in their labels are
traced apart, and compiled once.

A call that involves any code but that of jaxact and its libraries has no signature, as that code
may change unseen. It is left to JAX's own cache.
"""

import contextlib
import functools
import hashlib
import inspect
import io
import os
import pickle
import platform
import sys
import threading
import types
import uuid
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax

from jaxact import cache

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpyro", "numpy")  # whose versions are in every key
_KNOWN = frozenset({"jaxact", "builtins", "functools", "copyreg", *_LIBRARIES})
_SETTINGS = (
    *("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable"),
    *("jax_numpy_rank_promotion", "jax_numpy_dtype_promotion", "jax_default_matmul_precision"),
    "jax_random_seed_offset",
)
_MOST_IN_MEMORY = 64  # executables of one function


class Static(NamedTuple):
    """The arguments that are fixed at compile time, both by position and by name."""

    positions: tuple[int, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, function: Any, positions: Sequence[int], names: Sequence[str]) -> "Static":
        if not positions and not names:
            return cls((), ())
        every = inspect.signature(function).parameters
        by_place = [name for name, each in every.items() if each.kind != each.KEYWORD_ONLY]
        chosen = {*names, *(by_place[position] for position in positions)}
        places = tuple(place for place, name in enumerate(by_place) if name in chosen)
        return cls(places, tuple(sorted(chosen)))

    def split(self, args: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, Any]:
        """The static arguments with their places and types, and the others as (args, keywords)."""
        given = [(place, args[place]) for place in self.positions if place < len(args)]
        named = [(name, keywords[name]) for name in self.names if name in keywords]
        fixed = tuple((place, type(value).__name__, value) for place, value in (*given, *named))
        others = tuple(value for place, value in enumerate(args) if place not in self.positions)
        by_name = {name: value for name, value in keywords.items() if name not in self.names}
        return fixed, (others, by_name)

    def jit(self, function: Any, options: dict[str, Any] | None = None, **more: Any) -> Any:
        return jax.jit(
            function,
            static_argnums=self.positions,
            static_argnames=self.names,
            compiler_options=options or None,
            **more,
        )


def copy_of(function: Any) -> Any:
    """The same function under another identity, of which JAX has cached nothing."""

    @functools.wraps(function)
    def copy(*args: Any, **keywords: Any) -> Any:
        return function(*args, **keywords)

    return copy


def are_kept() -> bool:
    """An executable is tied to one device, so with more JAX's own cache serves."""
    return (
        cache.folder_in_use() is not None
        and jax.device_count() == 1
        and jax.default_backend() == "cpu"
    )


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


@functools.cache
def _machine() -> bytes:
    """What an executable depends on, beside its program."""
    try:
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in first_core if line.startswith(("flags", "Features", "model"))]
    except OSError:
        processor = [platform.processor(), platform.node()]
    backend = jax.devices()[0].client.platform_version
    return repr((platform.machine(), processor, os.cpu_count(), jax.__version__, backend)).encode()


@functools.cache
def _code() -> bytes:
    """What a traced program depends on, beside its signature."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    versions = [__import__(name).__version__ for name in _LIBRARIES]
    return _digest(repr((sys.version, versions)).encode(), *map(Path.read_bytes, sources)).encode()


@functools.cache
def _markers() -> tuple[Any, ...]:
    """What Equinox puts into the structure of every module. It knows these by their identity."""
    import equinox as eqx

    structure: Any = jax.tree.structure(eqx.nn.Identity())
    node = structure.node_data()
    return tuple(part for part in node[1] if not isinstance(part, tuple)) if node else ()


class _WithMarkers(pickle.Unpickler):
    def persistent_load(self, place: int) -> Any:
        return _markers()[place]


def _unpickled(content: bytes) -> Any:
    return _WithMarkers(io.BytesIO(content)).load()


class _KnownCodeOnly(pickle.Pickler):
    def persistent_id(self, value: Any) -> int | None:
        return next((place for place, marker in enumerate(_markers()) if value is marker), None)

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and str(value.__module__).partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{value!r} may change unseen")
        if is_code and hasattr(value, "gather_pytree_data_fields"):  # see `inference/packed.py`
            raise pickle.PicklingError(
                f"the leaves of {value!r} have another order in each process"
            )
        return NotImplemented


def _pickled(value: Any) -> bytes | None:
    """None if the value holds a closure or code from elsewhere, or does not come back equal."""
    content = io.BytesIO()
    pickler = _KnownCodeOnly(content)
    pickler.fast = True  # equal values then give equal bytes, whichever objects they share
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError, RecursionError):
        return None
    return content.getvalue() if _unpickled(content.getvalue()) == value else None


def _outside_jaxs_cache() -> contextlib.AbstractContextManager[Any]:
    """Spares this thread the time of writing an entry. JAX has no public switch for that."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs

        return persistent_cache_min_compile_time_secs(float("inf"))
    except (ImportError, TypeError):
        return contextlib.nullcontext()


def _load(name: str, trees: Any) -> Any:
    """The executable of an entry, or None."""
    from jax.experimental.serialize_executable import deserialize_and_load

    content = cache.read(name)
    if content is None:
        return None
    try:
        serialised, calls_lapack = pickle.loads(content)
        if calls_lapack:  # JAX finds LAPACK's routines as it lowers a call to one
            jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
        return deserialize_and_load(serialised, *trees)
    except Exception:  # whatever is wrong with it, it is compiled again and replaced
        return None


class Kept:
    """The executables of one function, in memory and on disk."""

    _all: ClassVar[weakref.WeakSet["Kept"]] = weakref.WeakSet()

    def __init__(self, function: Any, static: Static) -> None:
        self._function, self._static = function, static
        self._loaded: dict[Any, Any] = {}
        self._locks: dict[Any, Any] = {}
        self._all.add(self)

    @classmethod
    def forget_all(cls) -> None:
        """Free the memory of every function's executables. Each maps some hundreds of pages."""
        for kept in list(cls._all):
            kept._loaded.clear()

    def get(
        self,
        call: Any,
        leaves: list[Any],
        options: Callable[[], dict[str, Any]],
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> Any:
        """The executable for a call with these leaves; None if the call has no signature."""
        try:
            kinds = [jax.typeof(leaf) for leaf in leaves]
        except (TypeError, OverflowError):  # `jit` has the words for that
            return None
        shapes = tuple((kind.shape, str(kind.dtype), kind.weak_type) for kind in kinds)
        key = (call, shapes, tuple(getattr(jax.config, name, None) for name in _SETTINGS))
        with contextlib.suppress(KeyError):
            return self._loaded[key]
        with self._locks.setdefault(key, threading.Lock()):  # one thread compiles for all
            found = (
                self._loaded[key]
                if key in self._loaded
                else self._find(key, options, args, keywords)
            )
            if len(self._loaded) >= _MOST_IN_MEMORY:
                self._loaded.clear()
            self._loaded[key] = found
        self._locks.pop(key, None)
        return found

    def _find(self, key: Any, options: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        function = self._function
        place = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
        is_own = place[0].startswith("jaxact.") and "<" not in place[1]
        signature = _pickled((place, key)) if is_own else None
        if signature is None:
            return None
        machine = _machine() + os.environ.get("XLA_FLAGS", "").encode()
        name = f"call-{_digest(signature, _code(), machine)}"
        with contextlib.suppress(Exception):  # no entry, or a damaged one
            found = _load(*_unpickled(cache.read(name) or b""))
            if found is not None:
                return found
        found, entry = self._compile(machine, options(), args, keywords)
        if entry is not None:
            cache.write(name, entry)
        return found

    def _compile(
        self, machine: bytes, options: dict[str, Any], args: Any, keywords: dict[str, Any]
    ) -> tuple[Any, bytes | None]:
        """The executable, and the content of its call's entry.

        One that came out of JAX's own cache loses its code when it is serialised again. So the
        program gets a name that JAX has never seen, and JAX's entry for it is removed.
        """
        from jax.experimental.serialize_executable import serialize

        mark = uuid.uuid4().hex
        renamed = copy_of(self._function)
        renamed.__name__ += mark
        lowered = self._static.jit(renamed, options, keep_unused=True).lower(*args, **keywords)
        text = lowered.as_text().replace(mark, "")
        kinds = repr(jax.tree.leaves((lowered.args_info, lowered.out_info)))
        name = f"program-{_digest(text.encode(), f'{kinds}{options}'.encode(), machine)}"
        trees = (lowered.in_tree, lowered.out_tree)
        found = _load(name, trees)
        if found is None:
            with _outside_jaxs_cache():
                found = lowered.compile()
            cache.remove(f"*{mark}*")
            with contextlib.suppress(ValueError, NotImplementedError, RuntimeError):
                cache.write(name, pickle.dumps((serialize(found)[0], "lapack_" in text)))
        return found, _pickled((name, trees))
