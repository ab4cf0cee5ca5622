"""`program`, which is `jax.jit` with a quick first call.

A plain call is compiled with no more effort than its job repays. After `use_cache` it is also kept
on disk, where a later process finds it without tracing. Inside `jit`, `vmap` or `grad` it is an
ordinary jitted function.
"""

import dataclasses
import enum
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxact import executables


class Effort(enum.IntEnum):
    """How hard the compiler works on the CPU. The results differ by rounding only.

    Attributes:
        LEAST: compiles in about a quarter of the full time, and may run five times slower.
        SOME: compiles in about half of it, and runs nearly as fast, but for random draws in bulk.
        FULL: JAX's own setting, for large batches and for simulations.
        WIDE: the same, with vectors of 512 bits on a processor that has them.
    """

    LEAST, SOME, FULL, WIDE = 0, 1, 2, 3


_MOST_VALUES_FOR_LEAST = 20_000  # in the arguments
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_LEVEL = "xla_backend_optimization_level"
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """The options, or none if this version of JAX refuses them."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except (RuntimeError, ValueError):
        return {}
    return dict(options)


def _options(effort: Effort) -> dict[str, Any]:
    if effort == Effort.FULL:
        return {}
    if effort == Effort.WIDE:
        return _accepted(("xla_cpu_prefer_vector_width", 512))
    level = (_LEVEL, int(effort))
    return _accepted(level, *_OLDER_EMITTERS.items()) or _accepted(level)


def _is_adjustable() -> bool:
    """A level in XLA_FLAGS is the user's choice, and other devices have compilers of their own."""
    return _LEVEL not in os.environ.get("XLA_FLAGS", "") and jax.default_backend() == "cpu"


with jax.core.eval_context():
    _OUTSIDE_ANY_TRANSFORMATION = get_opaque_trace_state()


def is_staged() -> bool:
    """Whether this runs inside `jit`, where even a new array is abstract."""
    if get_opaque_trace_state() == _OUTSIDE_ANY_TRANSFORMATION:
        return False
    return isinstance(jax.device_put(np.False_), jax.core.Tracer)


def _may_hide_a_tracer(values: Any) -> bool:
    """Inside `grad` or `vmap`, a function among the arguments may close over what is traced."""
    if get_opaque_trace_state() == _OUTSIDE_ANY_TRANSFORMATION:
        return False

    def is_closure(node: Any) -> bool:
        has_cells = isinstance(node, Bound) and getattr(node.function, "__closure__", None)
        return isinstance(node, jax.tree_util.Partial) or bool(has_cells)

    return any(map(is_closure, jax.tree.leaves(values, is_closure)))


class _Compiler:
    """One function, with its compiled forms."""

    def __init__(self, function: Any, positions: Sequence[int], names: Sequence[str]) -> None:
        self.function = function
        self.static = executables.Static.of(function, positions, names)
        self.jitted = self.static.jit(function)
        self._by_effort = {Effort.FULL: self.jitted}
        self._kept = executables.Kept(function, self.static)

    def call(self, effort: Effort, /, *args: Any, **keywords: Any) -> Any:
        fixed, values = self.static.split(args, keywords)
        leaves, structure = jax.tree.flatten(values)
        is_abstract = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or is_staged()
        is_abstract = is_abstract or _may_hide_a_tracer(values)
        if is_abstract or any(getattr(jax.config, name) for name in _DEBUGGING):
            return self.jitted(*args, **keywords)
        if not _is_adjustable():
            effort = Effort.FULL
        elif effort == Effort.LEAST and sum(map(np.size, leaves)) > _MOST_VALUES_FOR_LEAST:
            effort = Effort.SOME
        if executables.are_kept():
            options = functools.partial(_options, effort)
            found = self._kept.get((effort, fixed, structure), leaves, options, args, keywords)
            if found is not None:
                return found(*values[0], **values[1])
        if effort not in self._by_effort:
            self._by_effort[effort] = self.static.jit(self.function, _options(effort))
        return self._by_effort[effort](*args, **keywords)


def program(
    function: Any = None,
    /,
    *,
    static_argnums: int | Sequence[int] = (),
    static_argnames: str | Sequence[str] = (),
    effort: Effort = Effort.SOME,
) -> Any:
    """A decorator like `jax.jit`. The function must take all its data as arguments.

    The result has `trace` and `lower`; `at(effort)`, for a caller that knows the job's size; and
    `afresh()`, a copy that has compiled nothing and is freed with its programs.
    """
    positions = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    names = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
    decorate = functools.partial(
        program, static_argnums=positions, static_argnames=names, effort=effort
    )
    if function is None:
        return decorate
    compiler = _Compiler(function, positions, names)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        return compiler.call(effort, *args, **keywords)

    vars(call).update(
        trace=compiler.jitted.trace,
        lower=compiler.jitted.lower,
        at=lambda chosen: functools.partial(compiler.call, chosen),
        afresh=lambda: decorate(executables.copy_of(function)),
    )
    return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound:
    """A function at the top of a module with its first arguments, as an argument of a program.

    A closure would instead put that data into the compiled code, and be compiled at every call.
    """

    function: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    arguments: tuple[Any, ...] = ()

    def __call__(self, *more: Any) -> Any:
        return self.function(*self.arguments, *more)


def bind(function: Callable[..., Any], *arguments: Any) -> Bound:
    return Bound(function, arguments)


def for_function(kernel: Any, function: Callable[..., Any]) -> tuple[Any, Bound]:
    """A program and a function for it to take.

    A user's function is compiled anew, as an earlier program would miss a change in what it reads.
    """
    if isinstance(function, Bound):
        return kernel, function
    return kernel.afresh(), bind(lambda *arguments: function(*arguments))
