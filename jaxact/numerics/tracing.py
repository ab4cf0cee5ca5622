"""Telling concrete values, which can be checked, from abstract ones, which can only be marked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.programs import is_staged


def is_traced(*trees: Any) -> bool:
    """Whether any value is abstract, as it is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def on_host(tree: Any) -> Any:
    """Concrete values as NumPy's, on which a small step needs no compiled program."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def on_device(tree: Any, like: Any = None) -> Any:
    """The way back from `on_host`, unless the value that it came from, `like`, is NumPy's too.

    A traced tree is left alone: `device_put` would keep its unused parts in a gradient, and JAX
    0.10 then fails to transpose any scan behind them.
    """
    return tree if isinstance(like, np.ndarray) or is_traced(tree) else jax.device_put(tree)


def array_library(*trees: Any) -> Any:
    """NumPy for concrete values, for the same reason, and else JAX's version of it."""
    return jnp if is_traced(trees) else np


def without_gradient(tree: Any) -> Any:
    """The values alone. Under `grad`, and outside `jit` and `vmap`, they are concrete."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def is_hidden(*trees: Any) -> bool:
    """Whether what is computed from these values cannot be read, as inside `jit` or `vmap`."""
    return is_traced(without_gradient(trees)) or is_staged()


def nan_unless(valid: Any, values: Array) -> Array:
    """The values, or NaN. A product makes the gradient NaN too, where a selection would give 0."""
    return values * jnp.where(valid, 1.0, jnp.nan)


def nan_outside(value: Any, least: float = 0.0, most: float = np.inf) -> Any:
    """A traced value, or NaN where it is out of range. A concrete one is the caller's to refuse."""
    return nan_unless((value >= least) & (value <= most), value) if is_traced(value) else value


def has_no_nan(tree: Any) -> Array:
    """Whether every value is a number."""
    found = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)]
    return ~jnp.any(jnp.array(found, bool))


def nan_with(inputs: Any, results: Any) -> Any:
    """The results, or all NaN if a traced input holds a NaN, which a comparison would hide."""
    traced = [leaf for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    if not traced:
        return results
    is_known = has_no_nan(traced)
    return jax.tree.map(lambda leaf: nan_unless(is_known, leaf), results)


def jumping_with(inputs: Any, values: Array) -> Array:
    """The values, with a NaN derivative in `inputs`, whose change moves them only by jumps.

    So it is with a simulated count. Differentiation would miss the jumps, and give a wrong number.
    """
    if not is_traced(inputs):
        return values
    total = sum((jnp.sum(leaf) for leaf in jax.tree.leaves(inputs)), jnp.zeros(()))
    return values + _zero_with_no_derivative(total)


@jax.custom_jvp
def _zero_with_no_derivative(x: Array) -> Array:
    return jnp.zeros_like(x)


_zero_with_no_derivative.defjvps(lambda change, _zero, _x: jnp.nan * change)
