"""Derivatives in an age or a time at which two ends of steps coincide.

At an age of 45.5 each birthday falls on the end of a month, and the step between the two has no
length. But its length has a derivative, and which forces and basis hold in it is then left to
rounding. So a derivative is taken a few thousandths of a second away, where that step is real.

Each shift is different, so that no two ends move together. All are below `DATE_ROUNDING`, so that
the same payments fall due. A value that is not differentiated in that input is not shifted.
"""

import functools
from typing import Any

import jax
from jax import Array

from jaxact.numerics.tracing import is_traced

# In years. At a kink, the derivative is thus that for a younger life, a shorter term, a later date.
_SHIFTS = {"age": -1.3e-10, "second_age": -2.3e-10, "term": -3.7e-10, "elapsed": 4.9e-10}


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _shifted_if_differentiated(years: Array, _shift: float) -> Array:
    return years


@_shifted_if_differentiated.defjvp
def _shifted(shift: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0] + shift, tangents[0]


def untied(terms: Any, *names: str) -> dict[str, Any]:
    """Those of the named fields that may be differentiated, to be used in their place."""
    given = {name: getattr(terms, name) for name in names}
    return {
        name: _shifted_if_differentiated(years, _SHIFTS[name])
        for name, years in given.items()
        if is_traced(years)
    }
