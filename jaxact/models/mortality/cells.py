"""A table's force of mortality in each cell of whole age, policy year and calendar year."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.numerics.tracing import is_traced
from jaxact.plausible import check_share

LAST_AGE = 130.0
CERTAIN_DEATH = 36.0  # the force that stands for a q of 1
AGES = np.arange(LAST_AGE + 2)  # the last stands for all later ones
YEARS_AHEAD = np.arange(-LAST_AGE, LAST_AGE + 1)  # from the calendar year of the valuation


def force_of(q: Array) -> Array:
    """The constant force that gives a year's probability of death."""
    below_one = jnp.where(q >= 1, 0.0, q)
    return jnp.where(q >= 1, CERTAIN_DEATH, -jnp.log1p(-below_one))


def as_factor(factor: ArrayLike) -> Array:
    """A user's factor on every q."""
    if not is_traced(factor):
        if not np.all(np.isfinite(factor) & (np.asarray(factor) >= 0)):
            raise InputError(f"the factor on mortality must be zero or more, not {factor}")
        check_share("factor on mortality", factor)
    return as_float(factor)


def scaled_force(force: Array, factor: Array) -> Array:
    """The force after q is multiplied by `factor`. Certain death stays certain, and NaN unknown."""
    is_known = ~jnp.isnan(force)
    scaled = force_of(-jnp.expm1(-jnp.where(is_known, force, 0.0)) * factor)
    return jnp.where(is_known & (force < CERTAIN_DEATH), scaled, force)


class Cells(eqx.Module):
    """Rates by `AGES`, whole years since selection, and `YEARS_AHEAD`.

    An axis of length one means that the rates do not depend on it. The last duration is the
    ultimate one.

    Attributes:
        force: zero where it is not `known`, which keeps NaN out of gradients.
        year: the date of the valuation, such as 2025.5, for rates by calendar year.
    """

    force: Float[Array, "age duration year"]
    known: Bool[Array, "age duration year"]
    year: Array

    @property
    def by_duration(self) -> bool:
        return self.force.shape[1] > 1

    @property
    def by_year(self) -> bool:
        return self.force.shape[2] > 1

    def at(self, age: Array, duration: Array, years_ahead: Array) -> tuple[Array, Array]:
        """The force in cells given by whole numbers, and whether each is known."""
        places = jnp.broadcast_arrays(age, duration, years_ahead - YEARS_AHEAD[0])
        cell = tuple(
            jnp.clip(place, 0, size - 1).astype(int)
            for place, size in zip(places, self.force.shape, strict=True)
        )
        return self.force[cell], self.known[cell]

    def q_at(self, age: ArrayLike, duration: ArrayLike | None, years_ahead: ArrayLike) -> Array:
        """The probability of dying in a year at a cell's force, or NaN. No duration is ultimate."""
        age, since = as_float(age), as_float(np.inf if duration is None else duration)
        force, known = self.at(age, since, as_float(years_ahead))
        q = jnp.where(force >= CERTAIN_DEATH, 1.0, -jnp.expm1(-force))
        return jnp.where(known & (age >= 0) & (since >= 0), q, jnp.nan)
