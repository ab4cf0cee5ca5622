"""Large batches, run a chunk at a time on every core, device and host."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import InputError, require_count
from jaxact.inference.progress import progress_bar
from jaxact.numerics.tracing import is_traced
from jaxact.programs import Effort

# The values and the members that one vectorised call should hold: few enough for a processor's
# cache, or enough to fill a GPU.
_CPU_VALUES, _CPU_WIDTH = 8192, 16
_GPU_VALUES, _GPU_WIDTH = 2**22, 4096

_CPU_GROUPS_PER_CHUNK = 16
_CPU_LEAST_CHUNK = 25
_MOST_VALUES_FOR_SOME = 200_000  # in a batch; a larger one gets the full compilation
_ALIGNMENT = 64  # bytes
_MEMORY_MARGIN = 0.9  # the share of a memory limit that a smaller chunk aims at


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _threads() -> int:
    return max(_cores() if _on_cpu() else 1, jax.local_device_count())


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map over threads, and over this host's devices in turn.

    A compiled JAX call releases the interpreter, and a small one uses only one core.
    """
    devices = jax.local_devices()

    def on_device(index: int) -> Any:
        if len(devices) == 1:
            return function(items[index])
        with jax.default_device(devices[index % len(devices)]):
            return function(items[index])

    pool = ThreadPoolExecutor(_threads())
    try:
        return list(pool.map(on_device, range(len(items))))
    finally:
        pool.shutdown(cancel_futures=True)


def for_this_thread(arguments: Any, key: Array) -> tuple[Any, Array]:
    """By way of the host, so that they go to whichever device this thread runs on."""
    arguments, key_data = jax.device_get((arguments, jax.random.key_data(key)))
    return arguments, jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(key))


def side_by_side(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Unlike jobs on threads, so that one is traced while another is compiled or run."""
    with ThreadPoolExecutor(_cores()) as pool:
        return list(pool.map(lambda job: job(), jobs))


def stack(trees: Sequence[Any]) -> Any:
    """One pytree whose leaves have a new first axis."""
    join = jnp.stack if is_traced(trees) else np.stack
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def take(tree: Any, index: Any) -> Any:
    """Index the first axis of every leaf. Concrete leaves are indexed on the host, uncompiled."""
    if is_traced(tree, index):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree))


def size_of(tree: Any) -> int:
    """The number of values in a pytree."""
    return sum(int(np.size(leaf)) for leaf in jax.tree.leaves(tree))


def length_of(tree: Any) -> int:
    """The length of the first axis, which all leaves share."""
    return len(jax.tree.leaves(tree)[0])


def plan(member_size: int, chunk_size: int | None) -> tuple[int, int]:
    """How many members to vectorise together, and how many to run per call.

    Neither depends on the number of members, so one compiled program serves a batch of any length.
    """
    on_cpu = _on_cpu()
    values, widest = (_CPU_VALUES, _CPU_WIDTH) if on_cpu else (_GPU_VALUES, _GPU_WIDTH)
    fitting = values // max(member_size, 1)
    width = min(max(fitting, 1), widest)
    if chunk_size is None:
        chunk = max(_CPU_GROUPS_PER_CHUNK * width, _CPU_LEAST_CHUNK) if on_cpu else width
        return width, chunk
    require_count("chunk_size", chunk_size)
    width = min(width, chunk_size)
    return width, chunk_size // width * width


def map_members(
    function: Callable[[Any], Any], members: Any, width: int, count: Array | None = None
) -> Any:
    """Map inside a compiled program, `width` members at a time, skipping groups past `count`."""
    if count is None:
        return lax.map(function, members, batch_size=width if width > 1 else None)
    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, width, *leaf.shape[1:]), members)

    def run_one(group: Any) -> Any:
        member = jax.tree.map(lambda leaf: leaf[0], group)
        return jax.tree.map(lambda leaf: leaf[None], function(member))

    run = jax.jit(jax.vmap(function) if width > 1 else run_one)

    def run_or_skip(numbered: Any) -> Any:
        first, group = numbered
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, group))
        return lax.cond(first < count, run, lambda _: blank, group)

    firsts = width * jnp.arange(length_of(groups))
    results = lax.map(run_or_skip, (firsts, groups))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * width, *leaf.shape[2:]), results)


def _room_for(count: int, example: Any) -> np.ndarray:
    """For so many rows like those of `example`, aligned so that JAX takes it without a copy."""
    shape = (count, *example.shape[1:])
    size = math.prod(shape) * example.dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % _ALIGNMENT
    return raw[first : first + size].view(example.dtype).reshape(shape)


def map_chunks(
    run: Callable[..., Any],
    members: Any,
    chunk: int,
    label: str | None = None,
    *,
    width: int | None = None,
) -> Any:
    """Apply `run`, which maps over a chunk of members, to all of them.

    The last chunk is padded. With a `width`, `run` also gets the number of real members and skips
    the rest, that many at a time; a small batch is then shared out among the cores. Under
    `jax.distributed` each host takes a share of the members, and all get the whole result.
    """
    members = jax.tree.map(np.asarray, members)
    total = length_of(members)
    hosts = jax.process_count()
    count = math.ceil(total / hosts)
    offset = count * jax.process_index()
    stride = chunk
    if width is not None:
        groups_per_thread = math.ceil(count / (width * _threads()))
        stride = min(chunk, width * groups_per_thread)

    with progress_bar(label, count) as advance:

        def start(first: int) -> Any:
            rows = np.minimum(offset + np.arange(first, first + chunk), total - 1)
            part = jax.tree.map(lambda leaf: leaf[rows], members)
            return run(part) if width is None else run(part, min(stride, count - first))

        def fetch(first: int, result: Any) -> None:
            kept = min(stride, count - first)
            for whole, part in zip(*map(jax.tree.leaves, (results, result)), strict=True):
                whole[first : first + kept] = np.asarray(part)[:kept]
            advance(kept)

        # One call runs alone, so that the program is compiled once. If `run` can skip members,
        # that call starts past the last of them and does no work.
        if width is None:
            alone, others = 0, range(chunk, count, stride)
        else:
            alone, others = count, range(0, count, stride)
        example = start(alone)
        results = jax.tree.map(partial(_room_for, count), example)
        if _on_cpu():  # a thread to each core, and a chunk to each thread
            fetch(alone, example)
            in_threads(lambda first: fetch(first, start(first)), others)
        else:  # a device queues its chunks, and none waits for the host to fetch another
            queued = [example, *in_threads(start, others)]
            for first, result in zip((alone, *others), queued, strict=True):
                fetch(first, result)

    if hosts > 1:
        from jax.experimental.multihost_utils import process_allgather

        gathered = process_allgather(results, tiled=True)
        results = jax.tree.map(lambda leaf: np.asarray(leaf)[:total], gathered)
    return jax.device_put(results)


def _bytes_needed(
    kernel: Any, arguments: tuple[Any, ...], members: Any, width: int, chunk: int
) -> int:
    """The memory of a chunk on every thread, by the compiler's own account."""

    def chunk_of(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((chunk, *leaf.shape[1:]), leaf.dtype)

    compiled = kernel.lower(width, *arguments, jax.tree.map(chunk_of, members), 0).compile()
    use = compiled.memory_analysis()
    per_thread = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    return _threads() * per_thread


def plan_within(
    kernel: Any,
    arguments: tuple[Any, ...],
    members: Any,
    member_size: int,
    chunk_size: int | None,
    memory_limit: float | None,
) -> tuple[int, int]:
    """`plan`, cut down until the chunks in flight fit the limit. It reads only members' shapes."""
    width, chunk = plan(member_size, chunk_size)
    while memory_limit is not None:
        needed = _bytes_needed(kernel, arguments, members, width, chunk)
        if needed <= memory_limit:
            break
        if chunk == 1:
            raise InputError(
                f"memory_limit is {memory_limit:,.0f} bytes, "
                f"but one member a thread needs {needed:,}"
            )
        share = _MEMORY_MARGIN * memory_limit / needed
        width = max(int(width * share), 1)
        chunk = max(int(chunk * share) // width, 1) * width
    return width, chunk


def run_batch(
    kernel: Any,
    arguments: tuple[Any, ...],
    members: Any,
    member_size: int,
    *,
    chunk_size: int | None = None,
    memory_limit: float | None = None,
    label: str | None = None,
) -> Any:
    """`kernel(width, *arguments, chunk of members, count)`, a `program`, for all members.

    `memory_limit` caps the bytes that the chunks in flight work in.
    """
    width, chunk = plan_within(kernel, arguments, members, member_size, chunk_size, memory_limit)
    is_large = length_of(members) * member_size > _MOST_VALUES_FOR_SOME
    run = kernel.at(Effort.FULL if is_large else Effort.SOME)
    return map_chunks(partial(run, width, *arguments), members, chunk, label, width=width)
