"""Large batches, run a chunk at a time on every core, device and host."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import InputError, require_count
from jaxact.numerics.tracing import is_traced

# Values that one vectorised call should hold: few enough for a processor's cache, or enough to fill a GPU.
_VECTOR_VALUES = {"cpu": 8192}
_WIDEST = {"cpu": 16}
_MOST_THREADS = 8


@contextlib.contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar on standard error. Without a label or a terminal, no bar shows."""
    if label is None:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not (console.is_terminal or console.is_jupyter)) as bar:
        task = bar.add_task(label, total=total)
        yield lambda steps: bar.advance(task, steps)


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(min(cores, _MOST_THREADS) if jax.default_backend() == "cpu" else 1, jax.local_device_count())


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map over threads, and over this host's devices in turn.

    A compiled JAX call releases the interpreter, and a small one uses only one core.
    """
    devices = jax.local_devices()

    def on_device(index: int) -> Any:
        with jax.default_device(devices[index % len(devices)]) if len(devices) > 1 else contextlib.nullcontext():
            return function(items[index])

    pool = ThreadPoolExecutor(_threads())
    try:
        return list(pool.map(on_device, range(len(items))))
    finally:
        pool.shutdown(cancel_futures=True)


def stack(trees: Sequence[Any]) -> Any:
    """One pytree whose leaves have a new first axis."""
    join = jnp.stack if is_traced(trees) else np.stack
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def take(tree: Any, index: Any) -> Any:
    """Index the first axis of every leaf. Concrete leaves are indexed on the host, which compiles nothing."""
    if is_traced(tree, index):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree))


def size_of(tree: Any) -> int:
    """The number of values in a pytree."""
    return sum(int(np.size(leaf)) for leaf in jax.tree.leaves(tree))


def plan(member_size: int, chunk_size: int | None) -> tuple[int, int]:
    """How many members to vectorise together, and how many to run per call.

    Neither depends on the number of members, so one compiled program serves a batch of any length.
    """
    backend = jax.default_backend()
    width = min(max(_VECTOR_VALUES.get(backend, 2**22) // max(member_size, 1), 1), _WIDEST.get(backend, 4096))
    if chunk_size is None:
        return width, max(16 * width, 25) if backend == "cpu" else width
    require_count("chunk_size", chunk_size)
    width = min(width, chunk_size)
    return width, chunk_size // width * width


def map_members(function: Callable[[Any], Any], members: Any, width: int, count: Array | None = None) -> Any:
    """Map inside a compiled program, `width` members at a time. Members past `count` may be skipped."""
    if count is None:
        return lax.map(function, members, batch_size=width if width > 1 else None)
    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, width, *leaf.shape[1:]), members)

    def alone(group: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], group)))

    run = jax.jit(jax.vmap(function) if width > 1 else alone)

    def group(numbered: Any) -> Any:
        first, part = numbered
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, part))
        return lax.cond(first < count, run, lambda _: blank, part)

    results = lax.map(group, (width * jnp.arange(len(jax.tree.leaves(groups)[0])), groups))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * width, *leaf.shape[2:]), results)


def map_chunks(
    run: Callable[..., Any], members: Any, chunk: int, label: str | None = None, *, width: int | None = None
) -> Any:
    """Apply `run`, which maps over a chunk of members, to all of them.

    The last chunk is padded. With a `width`, `run` also gets the number of real members and skips the rest,
    that many at a time; a small batch is then shared out among the cores. Under `jax.distributed` each host
    takes a share of the members, and all get the whole result.
    """
    members = jax.tree.map(np.asarray, members)
    total, hosts = len(jax.tree.leaves(members)[0]), jax.process_count()
    count = -(-total // hosts)
    offset = count * jax.process_index()
    stride = chunk if width is None else min(chunk, width * -(-count // (width * _threads())))
    with progress_bar(label, count) as advance:

        def one(first: int) -> Any:
            rows, kept = np.minimum(offset + np.arange(first, first + chunk), total - 1), min(stride, count - first)
            result = run(jax.tree.map(lambda leaf: leaf[rows], members), *([] if width is None else [kept]))
            advance(kept)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[:kept], result)

        # One call runs alone, so that the program is compiled once.
        alone = one(0 if width is None else count)
        results = [alone, *in_threads(one, range(chunk if width is None else 0, count, stride))]
    results = jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
    if hosts > 1:
        from jax.experimental.multihost_utils import process_allgather

        results = jax.tree.map(lambda leaf: np.asarray(leaf)[:total], process_allgather(results, tiled=True))
    return jax.device_put(results)


def run_batch(
    kernel: Callable[..., Any],
    arguments: tuple[Any, ...],
    members: Any,
    member_size: int,
    *,
    chunk_size: int | None = None,
    memory_limit: float | None = None,
    label: str | None = None,
) -> Any:
    """`kernel(width, *arguments, chunk of members, count)`, a jitted function, for all members.

    `memory_limit` caps the bytes that the chunks in flight work in, by the compiler's own account of them.
    """
    width, chunk = plan(member_size, chunk_size)
    while memory_limit is not None:
        like = jax.tree.map(lambda leaf, n=chunk: jax.ShapeDtypeStruct((n, *leaf.shape[1:]), leaf.dtype), members)
        use = kernel.lower(width, *arguments, like, 0).compile().memory_analysis()  # type: ignore[attr-defined]
        needed = _threads() * (use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes)
        if needed <= memory_limit:
            break
        if chunk == 1:
            raise InputError(f"memory_limit is {memory_limit:,.0f} bytes, but one member a thread needs {needed:,}")
        share = 0.9 * memory_limit / needed
        width = max(int(width * share), 1)
        chunk = max(int(chunk * share) // width, 1) * width
    return map_chunks(lambda *part: kernel(width, *arguments, *part), members, chunk, label, width=width)
