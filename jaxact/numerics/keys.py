"""Keys from whole numbers, and JAX's functions of keys as programs for a quick first call."""

import functools
import inspect
from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jaxact.errors import InputError, require_count
from jaxact.programs import Effort, program

Function = TypeVar("Function", bound=Callable[..., Any])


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


def as_key(key: Any) -> Any:
    """A whole number n stands for `jax.random.key(n)`."""
    if isinstance(key, bool | float | str):
        raise InputError(f"key must be a whole number or a JAX random key, not {key!r}")
    if isinstance(key, Integral):
        require_count("key", key, 0, 2**63 - 1)
        return key_of(int(key))
    is_seed = getattr(key, "shape", None) == () and jax.dtypes.issubdtype(key.dtype, np.integer)
    return jax.random.key(key) if is_seed else key


def takes_seed(function: Function) -> Function:
    """Let a public function's `key` be a whole number."""
    parameters = inspect.signature(function).parameters
    is_named_only = parameters["key"].kind is inspect.Parameter.KEYWORD_ONLY
    place = None if is_named_only else list(parameters).index("key")

    @functools.wraps(function)
    def with_key(*arguments: Any, **keywords: Any) -> Any:
        if "key" in keywords:
            keywords["key"] = as_key(keywords["key"])
        elif place is not None and place < len(arguments):
            arguments = (*arguments[:place], as_key(arguments[place]), *arguments[place + 1 :])
        return function(*arguments, **keywords)

    return cast("Function", with_key)
