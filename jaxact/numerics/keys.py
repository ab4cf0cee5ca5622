"""JAX's functions of keys as programs, which a first call compiles or loads in less time."""

import jax
from jax import Array

from jaxact.programs import Effort, program


@program(effort=Effort.LEAST)
def key_of(seed: int) -> Array:
    return jax.random.key(seed)


@program(effort=Effort.LEAST)
def two_keys(key: Array) -> tuple[Array, Array]:
    first, second = jax.random.split(key)
    return first, second


@program(effort=Effort.LEAST)
def fold_in(key: Array, number: Array | int) -> Array:
    return jax.random.fold_in(key, number)
