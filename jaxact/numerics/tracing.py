"""Telling concrete values, which can be checked, from abstract ones."""

from typing import Any

import jax


def is_traced(*trees: Any) -> bool:
    """Whether any value is abstract, as it is inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
