"""Models of mortality over age and calendar time."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.models.mortality.base import Experience, MortalityModel, Traits, central_ages
from jaxact.models.mortality.generational import GenerationalTable, require_year, table_of_surface
from jaxact.models.mortality.life_table import LifeTable
from jaxact.numerics.keys import takes_seed
from jaxact.programs import Effort, program

MAX_HORIZON = 300  # the years of a forecast


def _position(labels: Array, value: Array) -> Array:
    """The index of the last label at or below `value`."""
    after = jnp.searchsorted(labels, value, side="right", method="compare_all")
    return jnp.clip(after - 1, 0)


def _places(own: Array, wanted: Array, alike: Array | bool = True) -> tuple[Array, Array]:
    """The index of each `wanted` label among a model's `own`, and whether it is there.

    `alike` says which pairs may match. Two equal axes match in place, padding and all.
    """
    matches = (wanted[:, None] == own[None]) & alike
    if own.shape == wanted.shape:
        matches = jnp.where(jnp.all(own == wanted), jnp.eye(len(own), dtype=bool), matches)
    return jnp.argmax(matches, 1), jnp.any(matches, 1)


class Surface(MortalityModel):
    """A death rate for each of `ages` and `years`, which are labelled as in `MortalityData`."""

    ages: Float[Array, " age"]
    years: Float[Array, " year"]
    widths: Float[Array, " age"]

    _traits: ClassVar[Traits] = Traits(trend="projection")

    def rates(self, data: Experience | None = None) -> Float[Array, "age year"]:
        """The death rate at each of the model's ages and years, or in each cell of `data`.

        It is NaN at an age group or a year that the model lacks.
        """
        if data is not None:
            return self._rates_in(data)
        return self._rate(jnp.arange(len(self.ages))[:, None], jnp.arange(len(self.years))[None, :])

    @program
    def hazard(self, age: ArrayLike, year: ArrayLike) -> Array:
        """The death rate of the age group that holds `age`; NaN outside the ages and years."""
        age, year = jnp.broadcast_arrays(as_float(age), as_float(year))
        outside = (age < self.ages[0]) | (age >= self.ages[-1] + self.widths[-1])
        outside |= (year < self.years[0]) | (year > self.years[-1])
        return jnp.where(outside, jnp.nan, self._between_years(_position(self.ages, age), year))

    def life_table(
        self,
        year: ArrayLike | None = None,
        *,
        cohort: ArrayLike | None = None,
        approximate: bool = False,
    ) -> LifeTable:
        """The period table of `year` (by default the last), or the table of those born in `cohort`.

        A cohort is at age x in the year `cohort + x`. Rates outside the model's years are NaN.
        """
        if cohort is not None and year is not None:
            raise InputError("give either year or cohort, not both")
        if cohort is None:
            when = as_float(self.years[-1] if year is None else year)
        else:
            when = as_float(cohort)
        by_age = (-1,) + (1,) * when.ndim
        offset = 0.0 if cohort is None else central_ages(self.ages, self.widths).reshape(by_age)
        rates = self.hazard(self.ages.reshape(by_age), when[None] + offset)
        return LifeTable(self.ages, rates, self.widths, approximate=approximate)

    def generational_table(self, year: ArrayLike) -> GenerationalTable:
        """A basis for valuations at the date `year`, in which each life has its own cohort's rates.

        The model must run until the youngest life reaches its last age. Above that age, each year's
        rates are continued as by `LifeTable.extended`.
        """
        require_year("year", year)
        return table_of_surface(self, as_float(year))

    def life_expectancy(
        self, age: ArrayLike, year: ArrayLike | None = None, *, cohort: ArrayLike | None = None
    ) -> Array:
        """Complete remaining life expectancy at `age`, from `life_table`."""
        return self.life_table(year, cohort=cohort).life_expectancy(age)

    @takes_seed
    def project(self, horizon: int, key: Array | None = None) -> Self:
        """With `horizon` more years: the central projection, or given a key, a simulated future."""
        raise NotImplementedError(f"{type(self).__name__} is a finished projection")

    def _rate(self, row: Array, column: Array) -> Array:
        """The rates at positions of age and year, which broadcast."""
        raise NotImplementedError

    @program(effort=Effort.LEAST)
    def _rates_in(self, data: Experience) -> Float[Array, "age year"]:
        same_width = data.widths[:, None] == self.widths[None]
        rows, has_age = _places(self.ages, data.ages, same_width)
        columns, has_year = _places(self.years, data.years)
        rates = self._rate(rows[:, None], columns[None])
        return jnp.where(has_age[:, None] & has_year[None], rates, jnp.nan)

    def _describes(self, data: Experience) -> Array:
        """Its likelihood is for its own ages and years alone."""
        if data.deaths.shape != (len(self.ages), len(self.years)):
            raise InputError(
                f"the data must have the ages and years of this {type(self).__name__}; "
                "for other cells use its .rates(data)"
            )
        return jnp.all(data.ages == self.ages) & jnp.all(data.years == self.years)

    def _expected(self, data: Experience) -> Float[Array, "age year"]:
        """Cell for cell, with no search for labels: every step of a fit calls this."""
        _, exposure = data._counts()
        return exposure * jnp.where(data.observed, self.rates(), 0.0)

    def _table_rates(self, data: Experience) -> Array:
        """In all its years, which may run past the data's."""
        return self.rates()

    def _exact_age_table(self, first_age: float, year: Any, cohort: Any) -> LifeTable:
        return self.life_table(year, cohort=cohort)

    @property
    def _index(self) -> Array:
        """The level of mortality in each year."""
        if "kt" in self.parameters:
            return self.parameters["kt"]
        return jnp.mean(jnp.log(self.rates()), 0)

    def _between_years(self, row: Array, year: Array) -> Array:
        position = jnp.interp(year, self.years, jnp.arange(float(len(self.years))))
        column = jnp.floor(position).astype(int)
        before = self._rate(row, column)
        after = self._rate(row, jnp.minimum(column + 1, len(self.years) - 1))
        return before + (position - column) * (after - before)

    def _longer(self, horizon: int) -> Array:
        return jnp.append(self.years, self.years[-1] + jnp.arange(1.0, horizon + 1))


class Scaled(Surface):
    """Another model's rates times a ratio for each age."""

    base: Surface
    ratio: Float[Array, " age"]

    def _rate(self, row: Array, column: Array) -> Array:
        return self.ratio[row] * self.base._rate(row, column)
