"""The ages at which a force that is given as a function jumps or kinks, for steps to end at."""

from collections.abc import Callable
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

# Of a year of age, each shorter than a day, in which one jump is found. With a power of two, no age
# is rounded, and so no jump falls between one stretch and the next.
_STRETCHES = 512
_HALVINGS = 33  # of a stretch, which leave 2e-13 years
_LEAST_SHARE, _LEAST_JUMP = 1e-6, 1e-12  # of the force, and a year: a smaller change is no jump
_AS_IF_INFINITE = 1e6  # a force, whose differences are still numbers
_DIGITS = 10  # to which two jumps at the same time of the year agree
_MOST, _MOST_IF_TRACED = 52, 4  # times of the year, other than the birthday


def _with_slope(force: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The force plus its rise over a stretch, which jumps at a kink too."""

    def raised(ages: Array) -> Array:
        values, rises = jax.jvp(force, (ages,), (jnp.full_like(ages, 1 / _STRETCHES),))
        return values + jnp.where(jnp.isfinite(rises), rises, 0.0)

    try:
        jax.eval_shape(raised, np.zeros(1))
    except (ValueError, NotImplementedError):  # a function with no derivative, such as a callback
        return force
    return raised


@program
def _breaks_of(function: Any, youngest: Array, oldest: Array) -> Array:
    """For each short stretch of age, how long after a birthday the function breaks in it, or 0.

    The first row has the jumps, and the second the kinks as well. Each stretch is halved again and
    again, to the half with the larger second difference.
    """
    force = jax.vmap(lambda age: jnp.minimum(function(age), _AS_IF_INFINITE))
    with_slope = _with_slope(force)

    def halve(count: Array, start: Array) -> Array:
        half = 0.5 ** (count + 1) / _STRETCHES
        values = jax.vmap(lambda quarter: with_slope(start + quarter * half / 2))(jnp.arange(5.0))
        bends = jnp.abs(jnp.diff(values, 2, 0))
        return jnp.where(bends[2] > bends[0], start + half, start)

    def in_year(age: Array) -> Array:
        ages = lax.fori_loop(0, _HALVINGS, halve, age + jnp.arange(_STRETCHES) / _STRETCHES)
        width = 0.5**_HALVINGS / _STRETCHES

        def jumps(curve: Callable[[Array], Array]) -> Array:
            before, after = curve(ages - width), curve(ages + 2 * width)
            is_jump = jnp.abs(after - before) > _LEAST_SHARE * jnp.abs(before) + _LEAST_JUMP
            return is_jump & (ages > youngest) & (ages < oldest)

        is_jump = jumps(force)
        shares = jnp.where(jnp.round(ages, _DIGITS) % 1 > 0, ages % 1, 0.0)
        return jnp.stack([is_jump * shares, (is_jump | jumps(with_slope)) * shares])

    def if_valued(age: Array) -> Array:
        is_valued = (age + 1 > youngest) & (age < oldest)
        return lax.cond(is_valued, in_year, lambda _: jnp.zeros((2, _STRETCHES)), age)

    return jnp.moveaxis(lax.map(if_valued, jnp.arange(LAST_AGE)), 1, 0).reshape(2, -1)


def _distinct(shares: np.ndarray) -> np.ndarray:
    """Those above 0, with all their digits."""
    _, places = np.unique(np.round(shares, _DIGITS), return_index=True)
    return shares[places[1:]]


def _few(shares: Array) -> tuple[Array, Array]:
    """Likewise the first few, and whether they are all."""
    rounded, places = jnp.unique(
        jnp.round(shares, _DIGITS), return_index=True, size=_MOST_IF_TRACED + 2, fill_value=0.0
    )
    return jnp.where(rounded > 0, shares[places], 0.0)[1:-1], rounded[-1] == 0


def after_birthdays(book: Book) -> tuple[Any, Any]:
    """How long after a birthday any of the book's functions jumps, and whether those are all.

    Kinks, which cost far less accuracy, are among them if there is room.
    """
    functions = list(filter(is_function, (*book.chain.low, *(book.chain.high or ()))))
    if not functions:
        return None, np.True_
    age, term = without_gradient((book.policies.age, book.policies.term))
    span = array_library(age).min(age), array_library(age, term).max(age + term)
    found = on_host(without_gradient([_breaks_of(function, *span) for function in functions]))
    jumps, breaks = array_library(found).concatenate(found, 1)
    if is_traced(jumps):
        (jumps, are_all), (breaks, is_room) = _few(jumps), _few(breaks)
        return jnp.where(is_room, breaks, jumps), are_all
    jumps, breaks = _distinct(jumps), _distinct(breaks)
    if len(jumps) > _MOST:
        warn(
            f"the forces jump at over {_MOST} times of the year, so steps do not end at the jumps. "
            "See the valuation's error, and raise steps_per_year until it is small enough",
            DataWarning,
        )
    shares = breaks if len(breaks) <= _MOST else jumps
    return shares if 0 < len(shares) <= _MOST else None, np.True_
