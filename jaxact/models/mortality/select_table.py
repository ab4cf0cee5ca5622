"""Select and ultimate tables."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxact.errors import InputError
from jaxact.models.base import as_float, with_fields
from jaxact.models.mortality.cells import (
    AGES,
    CERTAIN_DEATH,
    Cells,
    as_factor,
    force_of,
    scaled_force,
)
from jaxact.models.mortality.life_table import LifeTable
from jaxact.numerics.tracing import is_traced
from jaxact.programs import program


class SelectTable(LifeTable):
    """An `ultimate` table, with other rates for the first years after selection.

    `select_q` has a row for each of `select_ages` and a column for each year of the select period:
    q[x], q[x]+1 and so on. NaN marks a rate that the table lacks. Contracts take the start of the
    policy as the date of selection. A life selected between birthdays has, at each moment, the rate
    of its age last birthday and its whole years in force. Everything else that a `LifeTable` offers
    is of the ultimate rates.

    >>> table = SelectTable(LifeTable.from_q([61, 62], [0.02, 0.03]), [60, 61], [[0.01], [0.015]])
    >>> table.q_at(61, duration=[0, 1]).round(6).tolist()
    [0.015, 0.02]
    """

    select_ages: Float[Array, " select_age"]
    select_rates: Float[Array, "select_age duration"]

    _by_age_alone: ClassVar[bool] = False

    def __init__(self, ultimate: LifeTable, select_ages: ArrayLike, select_q: ArrayLike) -> None:
        super().__init__(
            ultimate.ages, ultimate.rates, ultimate.widths, approximate=ultimate.approximate
        )
        self.select_ages, q = as_float(select_ages), as_float(select_q)
        if q.ndim != 2 or q.shape[:1] != self.select_ages.shape or not q.size:
            raise InputError(
                f"select_q needs a row for each of the {self.select_ages.size} select ages and a "
                f"column for each duration, but has the shape {q.shape}"
            )
        if not is_traced(q) and np.any((np.asarray(q) < 0) | (np.asarray(q) > 1)):
            raise InputError("every q must lie from 0 to 1")
        if not is_traced(self.select_ages):
            ages = np.asarray(self.select_ages)
            if np.any(ages % 1) or np.any(np.diff(ages) <= 0):
                raise InputError("the select ages must be whole numbers that increase")
        self.select_rates = force_of(q)

    @property
    def ultimate(self) -> LifeTable:
        """The table without its select rates."""
        return LifeTable(self.ages, self.rates, self.widths, approximate=self.approximate)

    def extended(self) -> "SelectTable":
        """The table with its ultimate rates continued to the end of life."""
        longer = self.ultimate.extended()
        return with_fields(self, ages=longer.ages, rates=longer.rates, widths=longer.widths)

    def scaled(self, factor: ArrayLike) -> "SelectTable":
        """The table with each q times `factor`."""
        select_rates = scaled_force(self.select_rates, as_factor(factor))
        return with_fields(
            self, rates=self.ultimate.scaled(factor).rates, select_rates=select_rates
        )

    @program
    def _cells(self) -> Cells:
        """The cell of attained age x and duration d holds q[x - d]+d."""
        ultimate = self.ultimate._cells()
        durations = np.arange(self.select_rates.shape[1])
        selected_at = AGES[:, None] - durations[None]
        row = jnp.clip(
            jnp.searchsorted(self.select_ages, selected_at), 0, len(self.select_ages) - 1
        )
        force = self.select_rates[row, durations[None]]
        has_row = self.select_ages[row] == selected_at
        is_given = has_row & ~jnp.isnan(force)
        # The rows of the oldest lives stop short, at an age that nobody survives.
        is_past_the_end = has_row & ~is_given & (ultimate.force[:, 0] >= CERTAIN_DEATH)
        force = jnp.where(is_given, force, jnp.where(is_past_the_end, CERTAIN_DEATH, 0.0))
        return Cells(
            jnp.concatenate([force[..., None], ultimate.force], 1),
            jnp.concatenate([(is_given | is_past_the_end)[..., None], ultimate.known], 1),
            ultimate.year,
        )
