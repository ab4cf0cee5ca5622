"""NumPyro's No-U-Turn sampler on a `Target`.

The kernel is driven directly, not through `MCMC`: the program is then compiled once per model and
shape of data, and chains can run on separate cores.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS

from jaxact.inference.target import Target

SEGMENT = 50  # iterations per compiled call, between which progress is shown and an interrupt is heard
MAX_TREE_DEPTH = 10


def _kernel(target: Target, warmup: int, target_accept: float, key: Array) -> tuple[NUTS, Any]:
    """The kernel and a first state, spread wider than the posterior so that R-hat can tell chains apart."""
    start_key, key = jax.random.split(key)
    start = jax.random.uniform(start_key, target.centre.shape, minval=-2.0, maxval=2.0)
    start = jnp.where(jnp.isfinite(target.potential(start)), start, 0.0)
    kernel = NUTS(
        potential_fn=target.potential,
        step_size=0.5,
        target_accept_prob=target_accept,
        max_tree_depth=MAX_TREE_DEPTH,
    )
    return kernel, kernel.init(key, warmup, start, (), {})


@partial(jax.jit, static_argnums=(1, 2))
def _begin(target: Target, warmup: int, target_accept: float, key: Array) -> Any:
    state = _kernel(target, warmup, target_accept, key)[1]
    # Weakly typed leaves would make the second segment compile again.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf, state)


@partial(jax.jit, static_argnums=(1, 2, 4))
def _advance(target: Target, warmup: int, target_accept: float, state: Any, length: int = SEGMENT) -> tuple[Any, Any]:
    kernel = _kernel(target, warmup, target_accept, state.rng_key)[0]

    def iterate(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        return state, (target.model(state.z), statistics)

    return lax.scan(iterate, state, length=length)


def whole_chain(target: Target, key: Array, warmup: int, draws: int, target_accept: float) -> Any:
    """`run_chain` as one traceable program."""
    found = _advance(target, warmup, target_accept, _begin(target, warmup, target_accept, key), warmup + draws)[1]
    return jax.tree.map(lambda leaf: leaf[warmup:], found)


def segments(warmup: int, draws: int) -> int:
    return math.ceil((warmup + draws) / SEGMENT)


def run_chain(
    target: Target, key: Array, warmup: int, draws: int, target_accept: float, advance: Callable[[int], None]
) -> tuple[Any, dict[str, np.ndarray]]:
    """One chain's draws of the model after warm-up, and the sampler's statistics for each."""
    state, parts = _begin(target, warmup, target_accept, key), []
    for _ in range(segments(warmup, draws)):
        state, part = _advance(target, warmup, target_accept, state)
        parts.append(jax.tree.map(np.asarray, part))
        advance(1)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[warmup : warmup + draws], *parts)
