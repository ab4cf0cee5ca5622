"""What a life contract needs of mortality."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.mortality.cells import AGES, CERTAIN_DEATH, Cells
from jaxact.models.mortality.cells import LAST_AGE as LAST_AGE
from jaxact.programs import program


class Basis(eqx.Module):
    """A force of mortality by exact age: a law, an affine model or a life table."""

    _jumps_at_birthdays: ClassVar[bool] = False
    _by_age_alone: ClassVar[bool] = True  # and not by the years in force or the calendar year too

    def _integrated_hazard(self, age: Array) -> Array:
        """An integral of the force of mortality over age. Only its differences mean anything."""
        raise NotImplementedError

    @property
    def _age_span(self) -> tuple[Array | float, Array | float]:
        """The first and the last age that it covers."""
        return 0.0, np.inf

    @property
    def _is_single(self) -> bool:
        """Whether it is one basis, and not an array of them."""
        raise NotImplementedError

    @program
    def _cells(self) -> Cells:
        """Its mean force in each whole year of age."""
        first, last = self._age_span
        known = jnp.asarray((first <= AGES) & (last >= AGES + 1))
        force = jnp.diff(self._integrated_hazard(jnp.maximum(np.append(AGES, AGES[-1] + 1), first)))
        force = jnp.where(known, jnp.minimum(force, CERTAIN_DEATH), 0.0)
        return Cells(force[:, None, None], known[:, None, None], jnp.zeros(()))
