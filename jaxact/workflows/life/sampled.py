"""Any force at sampled ages and policy years, for the checks that precede a valuation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxact.errors import InputError
from jaxact.models.life import basis
from jaxact.models.life.book import Book
from jaxact.models.life.contract import Yearly
from jaxact.models.life.intensities import Tabled, is_constant_in_cells
from jaxact.models.life.payments import Policies
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.models.mortality.cells import CERTAIN_DEATH
from jaxact.numerics.tracing import array_library, on_host

LATEST_PENSION = 90  # no pension is taken to begin later, so a later q of 1 is the end of life
MONTHS = np.arange(12 * LAST_AGE) / 12  # of age
_POLICY_YEARS = np.arange(LAST_AGE)


class AgesOfLife(NamedTuple):
    """For each policy: the age at its start, and the first and the last age that are valued."""

    start: Any
    first: Any
    last: Any

    def passes(self, ages: Any) -> Any:
        """As age x policy year: whether the policies' starts and terms allow the two together."""
        library = array_library(self, ages)
        years = _POLICY_YEARS[None]
        starts = ages[:, None] - years
        is_start = (starts >= library.min(self.start)) & (starts < library.max(self.start) + 1)
        has_begun = library.min(self.first - self.start) < years + 1
        return is_start & has_begun & (library.max(self.last - self.start) > years)


def ages_of_life(book: Book, source: int, from_start: bool) -> AgesOfLife:
    """Past the last age, a force is not checked."""
    start = book.age_for(source)
    first = start if from_start else start + book.begin
    library = array_library(first, book.policies.term)
    last = library.maximum(library.minimum(start + book.policies.term, LAST_AGE), first)
    return AgesOfLife(start, first, last)


def rates_at(force: Any, ages: Any) -> Any:
    """Any force as age x policy year, where a length of one stands for all."""
    if isinstance(force, Tabled):  # in the year of the valuation
        cells = on_host(force.cells.force)
        library = array_library(cells, ages)
        durations = np.minimum(_POLICY_YEARS, cells.shape[1] - 1).astype(int)
        rows = library.minimum(ages, len(cells) - 1).astype(int)
        return library.asarray(cells)[rows[:, None], durations[None], cells.shape[2] // 2]
    if isinstance(force, Basis):
        return basis.hazard(force, ages)[:, None]
    if isinstance(force, Yearly):
        amounts = on_host(force.amounts)
        return amounts[np.minimum(_POLICY_YEARS, len(amounts) - 1).astype(int)][None]
    try:
        rates = jax.vmap(force)(jnp.asarray(ages)) if callable(force) else force
    except jax.errors.JAXTypeError:
        raise InputError(
            "write a force's function with jax.numpy, not with NumPy or math, and with jnp.where "
            "in place of if"
        ) from None
    return on_host(rates).reshape(-1, 1)


def is_by_age(force: Any) -> bool:
    return not (isinstance(force, Yearly) or hasattr(force, "dtype"))


def at_once_from(force: Any, policies: Policies) -> float:
    """The rate from which a move of `States` is made at once, and so needs no short steps."""
    return CERTAIN_DEATH if is_constant_in_cells(force) and policies.periods is not None else np.inf
