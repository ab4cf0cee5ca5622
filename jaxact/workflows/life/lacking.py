"""Policies for which a chain has no rates, and the cause in words."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import spans
from jaxact.models.life import basis, intensities
from jaxact.models.life.book import Book
from jaxact.models.life.figures import ARROW
from jaxact.models.life.intensities import Clock, Tabled, is_function
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.models.mortality.cells import Cells

SECOND = "the second life's "


def is_sound(book: Book) -> Array:
    """For each policy, whether its ages are a model's own, and no function is negative in them."""
    sound = jnp.ones(book.shape, bool)
    for forces in filter(None, (book.chain.low, book.chain.high)):
        for source, force in enumerate(forces):
            if isinstance(force, Basis):
                sound &= basis.covers(force, book.age_for(source) + book.begin, 0.0)
            elif is_function(force):
                sound &= ~_is_ever_negative(force, book)
    return sound


def _is_ever_negative(force: Any, book: Book) -> Array:
    """For each policy, at the ages from its valuation to its term, which are tried by quarters."""
    ages = (np.arange(4 * LAST_AGE) + 0.5) / 4
    so_far = jnp.append(0, jnp.cumsum(jax.vmap(force)(ages) < 0))
    first, last = (
        so_far[jnp.searchsorted(ages, book.policies.age + time)]
        for time in (book.begin, book.policies.term)
    )
    return last > first


def _lacking_cell(cells: Cells, clock: Clock, whose: str) -> str | None:
    """In words, the first rate that a life needs and a table lacks."""
    years = np.arange(math.floor(clock.begin), math.ceil(clock.end), 1.0)
    clock = clock._replace(year=jnp.asarray(years))
    lacking = []
    for piece, (first, last, reached, later) in enumerate(intensities.cells_in_year(cells, clock)):
        wrong = intensities.is_valued(first, last, clock) & ~cells.at(reached, clock.year, later)[1]
        if wrong.any():
            row = np.argmax(wrong)
            lacking.append((years[row], piece, int(reached[row]), int((later + 0 * reached)[row])))
    if not lacking:
        return None
    duration, _, age, ahead = min(lacking)
    known = np.asarray(cells.known)
    if duration < known.shape[1] - 1:
        select_ages = np.flatnonzero(known[:, 0].any(-1))
        return (
            f"{whose or 'the '}select age {age - duration:g} is outside the table, which has no "
            f"q[{age - duration:g}]+{duration:g}; its select ages are {spans(select_ages)}"
        )
    ages = np.flatnonzero(known[:, -1].any(-1))
    if not ages.size:
        return f"{whose or 'the '}mortality table has no rates for the years of the policy"
    if age < ages[0]:
        when = f" (that age is after the {clock.begin:g} years in force)" if clock.begin > 0 else ""
        return f"{whose}age {age} is before the start of the mortality table, at {ages[0]}{when}"
    if age > ages[-1]:
        return (
            f"the term runs past the end of {whose or 'the '}mortality table at {ages[-1] + 1}. "
            "Shorten the term, or extend the table"
        )
    year = math.floor(cells.year) + ahead
    return (
        f"there is no rate for {whose}age {age} in {year}. The mortality must be known, or "
        "forecast, until the youngest life reaches the model's last age"
    )


def what_is_lacking(book: Book) -> str:
    """Why a book of one policy has no value."""
    policies = book.policies
    now: Any = 0.0 if policies.elapsed is None else policies.elapsed
    beginnings: list[Any] = [book.begin, 0.0]
    for begin in beginnings:  # a level premium is set at the start
        for forces in filter(None, (book.chain.low, book.chain.high)):
            for source, force in enumerate(forces):
                if is_function(force) and _is_ever_negative(force, book):
                    move = ARROW.join(book.chain.names[state] for state in book.chain.moves[source])
                    return f"the force of {move} is negative at some age within the term"
                if isinstance(force, Tabled):
                    is_second = book.chain.lives == 2 and source == 1
                    clock = Clock(book.age_for(source), begin, begin, policies.term, now)
                    cause = _lacking_cell(force.cells, clock, SECOND * is_second)
                    if cause:
                        return cause
    shares = [policies.expenses.get(name, 0.0) for name in ("initial_share", "renewal_share")]
    if sum(shares) >= 1:
        return (
            f"the initial_share of {shares[0]:g} and the renewal_share of {shares[1]:g} take all "
            "the premiums, so no level premium is enough. Write 0.5 for 50%"
        )
    return "its value is not a number: check that each amount and force is finite to the term"
