"""The ages at which a force that is given as a function jumps, so that steps can end there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import DataWarning, warn
from jaxact.models.life.book import Book
from jaxact.models.life.intensities import is_function
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.tracing import array_library, is_traced, on_host, without_gradient
from jaxact.programs import program

_STRETCHES = 384  # of a year of age, each shorter than a day, in which one jump is found
_HALVINGS = 34  # of a stretch, which leave 2e-13 years
_LEAST_SHARE, _LEAST_JUMP = 1e-6, 1e-12  # of the force, and a year: a smaller change is no jump
_AS_IF_INFINITE = 1e6  # a force, whose differences are still numbers
_DIGITS = 10  # to which two jumps at the same time of the year agree
_MOST, _MOST_IF_TRACED = 52, 4  # times of the year, other than the birthday


@program
def _jumps_of(function: Any, youngest: Array, oldest: Array) -> Array:
    """For each short stretch of age, how long after a birthday the function jumps in it, or 0.

    Each stretch is halved again and again, to the half with the larger second difference.
    """
    force = jax.vmap(lambda age: jnp.minimum(function(age), _AS_IF_INFINITE))

    def halve(count: Array, start: Array) -> Array:
        half = 0.5 ** (count + 1) / _STRETCHES
        values = jax.vmap(lambda quarter: force(start + quarter * half / 2))(jnp.arange(5.0))
        bends = jnp.abs(jnp.diff(values, 2, 0))
        return jnp.where(bends[2] > bends[0], start + half, start)

    def in_year(age: Array) -> Array:
        ages = lax.fori_loop(0, _HALVINGS, halve, age + jnp.arange(_STRETCHES) / _STRETCHES)
        width = 0.5**_HALVINGS / _STRETCHES
        before, after = force(ages - width), force(ages + 2 * width)
        is_jump = jnp.abs(after - before) > _LEAST_SHARE * jnp.abs(before) + _LEAST_JUMP
        is_jump &= (ages > youngest) & (ages < oldest)
        return jnp.where(is_jump, jnp.round(ages, _DIGITS) % 1, 0.0)

    def if_valued(age: Array) -> Array:
        is_valued = (age + 1 > youngest) & (age < oldest)
        return lax.cond(is_valued, in_year, lambda _: jnp.zeros(_STRETCHES), age)

    return lax.map(if_valued, jnp.arange(LAST_AGE)).ravel()


def after_birthdays(book: Book) -> tuple[Any, Any]:
    """How long after a birthday any of the book's functions jumps, and whether those are all."""
    functions = list(filter(is_function, (*book.chain.low, *(book.chain.high or ()))))
    if not functions:
        return None, np.True_
    age, term = without_gradient((book.policies.age, book.policies.term))
    span = array_library(age).min(age), array_library(age, term).max(age + term)
    found = on_host(without_gradient([_jumps_of(function, *span) for function in functions]))
    library = array_library(found)
    shares = library.round(library.concatenate(found), _DIGITS)
    if is_traced(shares):
        _, *shares, further = jnp.unique(shares, size=_MOST_IF_TRACED + 2, fill_value=0.0)
        return jnp.stack(shares), further == 0
    shares = np.unique(shares)[1:]
    if len(shares) > _MOST:
        warn(
            f"the forces jump at over {_MOST} times of the year, so steps do not end at the jumps. "
            "See the valuation's error, and raise steps_per_year until it is small enough",
            DataWarning,
        )
    return shares if 0 < len(shares) <= _MOST else None, np.True_
