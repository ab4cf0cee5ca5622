"""Mortality bases from fitted models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxact.errors import InputError
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.models.base import with_fields
from jaxact.models.mortality.base import MortalityModel, traits_of
from jaxact.models.mortality.generational import GenerationalTable
from jaxact.models.mortality.life_table import LifeTable
from jaxact.workflows.mortality.life_tables import require_covered


def central_low_high(
    source: Fit | Draws, year: float | None, cohort: float | None, level: float
) -> list[LifeTable]:
    """The central table, and those of the two ends of each age's interval."""
    if not isinstance(source, Fit | Draws) or not isinstance(source.model, MortalityModel):
        raise InputError("expected a mortality fit, draws, a posterior or a forecast")
    if isinstance(source, Fit):
        source._require_single("a mortality basis")
    require_covered(source, year, cohort)
    first = float(source.data.ages[0])

    def table(model: Any) -> LifeTable:
        return model._exact_age_table(first, year, cohort).extended()

    found = source._propagate(lambda model: jnp.log(table(model).rates), level)
    one_model = source.model
    if traits_of(one_model).by_year:
        one_model = jax.tree.map(lambda leaf: leaf.ravel()[0], one_model)
    like = table(one_model)
    row = -1 if year is None else int(np.argmax(source.data.years == year))
    logs = [found.estimate, found.lower, found.upper]
    logs = [values[row] if np.ndim(values) == 2 else values for values in logs]
    return [LifeTable(like.ages, np.exp(values), like.widths) for values in logs]


def generational_low_high(future: Draws, year: float, level: float) -> list[GenerationalTable]:
    """Likewise by age and calendar year, for a valuation at the date `year`."""
    like = future.model.generational_table(year).cells

    def log_forces(model: Any) -> Any:
        return jnp.log(jnp.where(like.known, model.generational_table(year).cells.force, 1.0))

    found = future._propagate(log_forces, level)
    forces = (np.exp(logs) * like.known for logs in (found.estimate, found.lower, found.upper))
    return [GenerationalTable(with_fields(like, force=jnp.asarray(force))) for force in forces]


def mortality_bases(
    source: Fit | Draws,
    *,
    level: float = 0.9,
    year: float | None = None,
    cohort: float | None = None,
) -> tuple[LifeTable, LifeTable]:
    """A low and a high basis: at each age, the ends of the central interval of the death rate.

    `year` and `cohort` choose the table, as for `life_table`. It is continued to the end of life.
    """
    _, low, high = central_low_high(source, year, cohort, level)
    return low, high
