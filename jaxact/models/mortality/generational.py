"""Mortality that changes with the calendar year: improvement scales, and tables for all cohorts."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxact.errors import InputError
from jaxact.models.base import as_float, with_fields
from jaxact.models.mortality.basis import Basis
from jaxact.models.mortality.cells import (
    AGES,
    CERTAIN_DEATH,
    YEARS_AHEAD,
    Cells,
    as_factor,
    scaled_force,
)
from jaxact.models.mortality.life_table import LifeTable
from jaxact.numerics.tracing import is_traced
from jaxact.plausible import check_share
from jaxact.programs import program
from jaxact.reading import WasRead

_LEAST_FACTOR = 0.5  # from which every rate is surely in another unit
_EARLIEST_YEAR, _LATEST_YEAR = 1800, 2300


def require_year(name: str, year: Any, whole: bool = False) -> None:
    """Refuse what is no calendar year."""
    if is_traced(year):
        return
    is_number = np.ndim(year) == 0 and np.asarray(year).dtype.kind in "fiu"
    if not is_number or not _EARLIEST_YEAR <= year <= _LATEST_YEAR or (whole and year % 1):
        raise InputError(f"{name} must be a calendar year, such as 2025, not {year!r}")


class GenerationalTable(Basis):
    """Rates by age and calendar year, which give each life in a book its own cohort's.

    It comes from `ImprovementScale.project` or from a model's `generational_table`. Contracts are
    valued at the date `year`: 2025 is 1 January, and 2025.5 the middle of that year. A rate holds
    for one age last birthday in one calendar year.
    """

    cells: Cells

    _jumps_at_birthdays: ClassVar[bool] = True
    _by_age_alone: ClassVar[bool] = False

    @property
    def year(self) -> Array:
        """The date of the valuation."""
        return self.cells.year

    def q_at(self, age: ArrayLike, year: ArrayLike, duration: ArrayLike | None = None) -> Array:
        """The yearly probability of death at a whole age in a calendar year, or NaN.

        `duration`, the whole years since selection, gives a select rate.
        """
        ahead = jnp.floor(as_float(year)) - jnp.floor(self.year)
        q = self.cells.q_at(age, duration, ahead)
        return jnp.where(jnp.abs(ahead) <= YEARS_AHEAD[-1], q, jnp.nan)

    def scaled(self, factor: ArrayLike) -> "GenerationalTable":
        """The table with each q times `factor`: 0.8 is Solvency II's longevity shock."""
        force = scaled_force(self.cells.force, as_factor(factor))
        return GenerationalTable(with_fields(self.cells, force=force))

    def _cells(self) -> Cells:
        return self.cells

    def _period_table(self) -> LifeTable:
        """The ultimate rates in the year of the valuation."""
        force, known = self.cells.at(jnp.asarray(AGES), jnp.asarray(np.inf), jnp.zeros(()))
        return LifeTable(AGES, jnp.where(known, force, jnp.nan))

    def _integrated_hazard(self, age: Array) -> Array:
        return self._period_table()._integrated_hazard(age)

    @property
    def _age_span(self) -> tuple[Array, Array]:
        return self._period_table()._age_span

    @property
    def _is_single(self) -> bool:
        return self.cells.force.ndim == 3

    def __repr__(self) -> str:
        is_plain = not is_traced(self) and self._is_single
        return (
            f"GenerationalTable(valued at {float(self.year):g})"
            if is_plain
            else "GenerationalTable()"
        )


class ImprovementScale(eqx.Module, WasRead):
    """The share f by which q falls each year, by age or by age and calendar year.

    q(x, y) = q(x, y - 1) (1 - f(x, y)), as in the Society of Actuaries' scales. `rates` has a row
    for each of `ages` and, with `years`, a column for each. The first and the last row serve all
    younger and older ages, and the first and the last column all earlier and later years.

    >>> table = LifeTable.from_q([65], [0.01])
    >>> improved = ImprovementScale([65], [0.02]).project(table, base_year=2020, year=2025)
    >>> round(float(improved.q_at(65, 2022)), 8)
    0.009604
    """

    ages: Float[Array, " age"]
    rates: Float[Array, "age ..."]
    years: Float[Array, " year"] | None

    def __init__(self, ages: ArrayLike, rates: ArrayLike, years: ArrayLike | None = None) -> None:
        self.ages, self.rates = as_float(ages), as_float(rates)
        self.years = None if years is None else as_float(years)
        axes = [self.ages] if self.years is None else [self.ages, self.years]
        if self.rates.shape != tuple(axis.size for axis in axes) or self.ages.ndim != 1:
            raise InputError(
                "an improvement scale needs a rate for each age, or with years a row for each age "
                f"and a column for each year, but its rates have the shape {self.rates.shape}"
            )
        if not is_traced(axes) and any(np.any(np.diff(axis) <= 0) for axis in axes):
            raise InputError("the ages and the years of an improvement scale must increase")
        if not is_traced(self.rates):
            rates = np.asarray(self.rates)
            if not np.all(np.isfinite(rates) & (rates < 1)):
                raise InputError(
                    "every rate of improvement must be below 1, such as 0.015 for 1.5%"
                )
            if np.min(rates) > _LEAST_FACTOR:
                raise InputError(
                    f"{rates.min():g} is no rate of improvement. For a factor of 0.985 a year "
                    "write 0.015, and for 0.9% write 0.009"
                )
            check_share("rate of improvement", np.mean(rates))

    def project(self, table: Any, *, base_year: int, year: float) -> GenerationalTable:
        """A basis for valuations at the date `year`, from a table of the rates in `base_year`.

        The table may be select. A law is taken by whole ages.
        """
        if not isinstance(table, Basis) or isinstance(table, GenerationalTable):
            raise InputError(f"a scale improves a life table or a law, not {type(table).__name__}")
        require_year("base_year", base_year, whole=True)
        require_year("year", year)
        return _projected(self, table._cells(), as_float(base_year), as_float(year))

    def _log_factors(self, base_year: Array, year: Array) -> Float[Array, "age year"]:
        """log q(x, y)/q(x, base year), for `AGES` and `YEARS_AHEAD`."""
        row = jnp.clip(jnp.searchsorted(self.ages, AGES, side="right") - 1, 0)
        falls = jnp.log1p(-self.rates.reshape(len(self.ages), -1))[row]
        labels = jnp.zeros(1) if self.years is None else self.years
        # Each column serves the years from its own to before the next column's.
        after = jnp.append(-jnp.inf, labels[1:] - 1)[:, None]
        until = jnp.append(labels[1:] - 1, jnp.inf)[:, None]
        years = jnp.floor(year) + YEARS_AHEAD[None]
        served = jnp.clip(years, after, until) - jnp.clip(base_year, after, until)
        return falls @ served


@program
def _projected(
    scale: ImprovementScale, base: Cells, base_year: Array, year: Array
) -> GenerationalTable:
    factors = jnp.exp(scale._log_factors(base_year, year))
    force = scaled_force(base.force, factors[:, None, :])
    return GenerationalTable(Cells(force, jnp.broadcast_to(base.known, force.shape), year))


@program
def table_of_surface(model: Any, year: Array) -> GenerationalTable:
    """A model's rates, with each year's continued to the end of life as a `LifeTable` is.

    Above the model's ages, its last year's rates also serve later years.
    """
    years = jnp.floor(year) + YEARS_AHEAD
    within = jnp.clip(years, model.years[0], model.years[-1])
    rates = model.hazard(model.ages[:, None], within[None])
    table = LifeTable(model.ages, jnp.where(jnp.isnan(rates), 1.0, rates), model.widths).extended()
    row = jnp.clip(jnp.searchsorted(table.ages, AGES, side="right") - 1, 0)
    is_modelled = row < len(model.ages)
    has_rate = ~jnp.isnan(rates)[jnp.minimum(row, len(model.ages) - 1)]
    has_year = (years == within)[None] | (~is_modelled[:, None] & (years > within)[None])
    known = has_rate & has_year & (model.ages[0] <= AGES)[:, None]
    force = jnp.where(known, jnp.minimum(table.rates[row], CERTAIN_DEATH), 0.0)
    return GenerationalTable(Cells(force[:, None], known[:, None], year))
