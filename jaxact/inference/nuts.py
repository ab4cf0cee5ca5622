"""NumPyro's No-U-Turn sampler on a `Target`.

The kernel is driven directly, not through `MCMC`: the program is then compiled once per model and
shape of data, and chains can run on separate cores.

Source: Hoffman and Gelman (2014).
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.util import ParamInfo

from jaxact.programs import Effort, program

# Iterations per compiled call, between which progress is shown and an interrupt is heard.
SEGMENT = 50
MAX_TREE_DEPTH = 10
# Both in the coordinates of a `Target`, whose unit is about a standard deviation.
_START_SPREAD = 2.0
_FIRST_STEP_SIZE = 0.5


class Potential(Protocol):
    """A posterior in coordinates z that are nearly standard normal, such as a `Target`."""

    @property
    def centre(self) -> Array: ...

    def potential(self, z: Array) -> Array: ...

    def model(self, z: Array) -> Any: ...


def _kernel(
    target: Potential, warmup: int, target_accept: float, key: Array, start: ParamInfo
) -> tuple[NUTS, Any]:
    """The kernel and its first state."""
    kernel = NUTS(
        potential_fn=target.potential,
        step_size=_FIRST_STEP_SIZE,
        target_accept_prob=target_accept,
        max_tree_depth=MAX_TREE_DEPTH,
    )
    return kernel, kernel.init(key, warmup, start, (), {})


def _start(target: Potential, key: Array) -> ParamInfo:
    """Wider than the posterior, so that R-hat tells chains apart; or failing that, the mode."""
    wide = jax.random.uniform(key, target.centre.shape, minval=-_START_SPREAD, maxval=_START_SPREAD)
    points = jnp.stack([wide, jnp.zeros_like(wide)])
    energies, slopes = lax.map(jax.value_and_grad(target.potential), points)
    chosen = jnp.where(jnp.isfinite(energies[0]), 0, 1)
    return ParamInfo(points[chosen], energies[chosen], slopes[chosen])


@program(static_argnums=(1, 2), effort=Effort.LEAST)
def _begin(target: Potential, warmup: int, target_accept: float, key: Array) -> Any:
    def strongly_typed(leaf: Array) -> Array:
        """A weakly typed leaf would make the second segment compile again."""
        return lax.convert_element_type(leaf, leaf.dtype) if leaf.weak_type else leaf

    start_key, key = jax.random.split(key)
    _, state = _kernel(target, warmup, target_accept, key, _start(target, start_key))
    return jax.tree.map(strongly_typed, state)


@program(static_argnums=(1, 2, 4))
def _advance(
    target: Potential, warmup: int, target_accept: float, state: Any, length: int = SEGMENT
) -> tuple[Any, Any]:
    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    kernel, _ = _kernel(target, warmup, target_accept, state.rng_key, here)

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


def whole_chain(
    target: Potential, key: Array, warmup: int, draws: int, target_accept: float
) -> Any:
    """`run_chain` as one traceable program."""
    state = _begin(target, warmup, target_accept, key)
    _, found = _advance(target, warmup, target_accept, state, warmup + draws)
    return jax.tree.map(lambda leaf: leaf[warmup:], found)


def segments(warmup: int, draws: int) -> int:
    return math.ceil((warmup + draws) / SEGMENT)


def run_chain(
    target: Potential,
    key: Array,
    warmup: int,
    draws: int,
    target_accept: float,
    advance: Callable[[int], None],
) -> tuple[Any, dict[str, np.ndarray]]:
    """One chain's draws of the model after warm-up, and the sampler's statistics for each."""
    state = _begin(target, warmup, target_accept, key)
    parts = []
    for _ in range(segments(warmup, draws)):
        state, part = _advance(target, warmup, target_accept, state)
        parts.append(jax.tree.map(np.asarray, part))
        advance(1)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[warmup : warmup + draws], *parts)
