"""The container for deaths and exposures."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxact.display import Plottable, as_html
from jaxact.errors import DataWarning, InputError, listed, require_count, spans, warn
from jaxact.models.base import with_fields
from jaxact.models.mortality.base import Experience
from jaxact.numerics.tracing import is_traced
from jaxact.reading import WasRead

if TYPE_CHECKING:
    import pandas as pd

Range = tuple[float, float] | float | None


def age_label(age: float, width: float) -> str:
    """An age group as it is usually written: 65, 1-4 or 110+."""
    if np.isinf(width):
        return f"{age:g}+"
    return f"{age:g}" if width == 1 else f"{age:g}-{age + width - 1:g}"


def whole(values: Any) -> np.ndarray:
    """Labels as integers, if they all are."""
    values = np.asarray(values)
    return values.astype(int) if np.all(values % 1 == 0) else values


def _array(name: str, value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def within(name: str, labels: np.ndarray, wanted: Range) -> np.ndarray:
    if wanted is None:
        return np.ones(len(labels), bool)
    if np.shape(wanted) not in ((), (2,)):
        raise InputError(f"{name} must be one number or a pair (first, last), not {wanted!r}")
    first, last = np.broadcast_to(wanted, 2)
    chosen = (labels >= first) & (labels <= last)
    asked = f"{first:g}" if first == last else f"{first:g}-{last:g}"
    known = f"{labels[0]:g}-{labels[-1]:g}"
    if not chosen.any():
        raise InputError(
            f"the selection is empty: there are no {name} {asked}; the data has {name} {known}"
        )
    if first < labels[0] or last > labels[-1]:
        warn(f"{name} {asked} were asked for, but the data has only {known}", DataWarning)
    return chosen


def _moved(grid: Any, labels: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each cell of a grid, put in the column of its own label."""
    result = np.full((len(labels), len(columns)), np.nan)
    np.put_along_axis(result, (labels - columns[0]).astype(int), np.asarray(grid), 1)
    return result


def _as_columns(grid: Any) -> Any:
    """A plain vector is one year."""
    return grid[:, None] if grid.ndim == 1 else grid


def _require_increasing(name: str, labels: Any) -> None:
    if len(labels) and is_traced(labels):
        return
    if not len(labels) or not np.isfinite(labels).all() or not (np.diff(labels) > 0).all():
        raise InputError(f"{name} must be one or more numbers that increase, with no duplicates")


def _require_grid(name: str, grid: Any, ages: Any, years: Any) -> None:
    """Refuse what is not ages x years, or has a negative or infinite cell."""
    if grid.shape != (len(ages), len(years)):
        raise InputError(
            f"{name} has shape {grid.shape}, but there are {len(ages)} ages and {len(years)} years"
        )
    if is_traced(grid, ages, years):
        return
    wrong = np.argwhere((grid < 0) | np.isinf(grid))
    if wrong.size:
        row, column = wrong[0]
        cell = f"age {ages[row]:g} in {years[column]:g}"
        raise InputError(f"{name} at {cell} is negative or infinite: {grid[row, column]:g}")


def _checked_widths(widths: Any, ages: Any) -> Any:
    """A width for each age group."""
    widths = _array("widths", widths)
    if widths.shape not in ((), ages.shape):
        raise InputError(f"widths has shape {widths.shape}, but there are {len(ages)} ages")
    if is_traced(widths, ages):
        return jnp.broadcast_to(widths, ages.shape)
    widths = np.broadcast_to(widths, ages.shape)
    if not (widths > 0).all() or (ages[:-1] + widths[:-1] > ages[1:]).any():
        raise InputError("the age groups overlap, or one has a width that is not positive")
    return widths


def _warn_of_no_data(noun: str, labels: np.ndarray) -> None:
    if len(labels):
        warn(
            f"there is no data for {listed(noun, labels)}, which the result leaves out", DataWarning
        )


class MortalityData(Experience, WasRead, Plottable):
    """Deaths and central exposure in person-years, as arrays of ages x years.

    NaN marks a missing cell. It adds nothing to a likelihood, and nor does a cell with no exposure.
    One year of data may be given as plain vectors. `widths` are the lengths of the age groups that
    begin at `ages`: 1 by default, and infinite for an open last group.

    >>> MortalityData(deaths=[12, 15, 21], exposure=[1000, 950, 900], ages=[60, 61, 62], years=2020)
    MortalityData(ages 60-62, years 2020, 48 deaths)
    """

    def __init__(
        self, deaths: Any, exposure: Any, ages: Any, years: Any = 0, widths: Any = 1
    ) -> None:
        ages = _array("ages", ages).reshape(-1)
        years = _array("years", years).reshape(-1)
        deaths = _as_columns(_array("deaths", deaths))
        exposure = _as_columns(_array("exposure", exposure))
        _require_increasing("ages", ages)
        _require_increasing("years", years)
        _require_grid("deaths", deaths, ages, years)
        _require_grid("exposure", exposure, ages, years)
        arrays = jax.device_put((deaths, exposure, ages, years, _checked_widths(widths, ages)))
        self.weights = self.rates_only = None
        self.deaths, self.exposure, self.ages, self.years, self.widths = arrays

    def replace(self, *, deaths: Any = None, exposure: Any = None) -> "MortalityData":
        """A copy with other deaths or exposures. It works under `grad`, which is its main use."""
        deaths = self.deaths if deaths is None else deaths
        exposure = self.exposure if exposure is None else exposure
        changed = type(self)(deaths, exposure, self.ages, self.years, self.widths)
        rates_only = self.rates_only if exposure is self.exposure else None
        return with_fields(changed, weights=self.weights, rates_only=rates_only)

    def weighted(self, weights: Any) -> "MortalityData":
        """A copy whose cells count `weights` times in a fit and its deviance; 0 leaves one out."""
        weights = _array("weights", weights)
        if weights.shape != self.deaths.shape or not np.all(np.isfinite(weights) & (weights >= 0)):
            raise InputError(
                f"weights must be numbers of 0 or more, of the data's shape {self.deaths.shape}"
            )
        factors = np.where(weights > 0, weights, np.nan)
        scaled = self.replace(
            deaths=np.asarray(self.deaths) * factors, exposure=np.asarray(self.exposure) * factors
        )
        scaled = with_fields(scaled, rates_only=self.rates_only)
        if np.all(np.isin(weights, (0, 1))):
            return scaled
        return with_fields(scaled, weights=jnp.asarray(weights * np.asarray(self._weights)))

    def _passing_weights(self, other: Any, arranged: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Data made from this, with any weights `arranged` as its cells are."""
        other = with_fields(other, rates_only=self.rates_only)
        if self.weights is None:
            return other
        return with_fields(other, weights=jnp.asarray(arranged(np.asarray(self.weights))))

    def clip(self, cohorts: int) -> "MortalityData":
        """A copy without the `cohorts` earliest and latest years of birth, which have few cells."""
        require_count("clip", cohorts, 0, min(self.deaths.shape) - 1)
        birth = np.asarray(self.years)[None, :] - np.asarray(self.ages)[:, None]
        return self.weighted((birth >= birth.min() + cohorts) & (birth <= birth.max() - cohorts))

    def by_cohort(self, least_ages: int = 30) -> "Cohorts":
        """The cells as ages x years of birth.

        It keeps the cohorts seen at `least_ages` ages, or at as many as there can be.
        """
        ages, years, widths = map(np.asarray, (self.ages, self.years, self.widths))
        if np.any(widths[:-1] != 1) or np.any(ages % 1) or np.any(years % 1):
            raise InputError("cohorts can be followed only through single years of age")
        births = np.arange(years[0] - ages[-1], years[-1] - ages[0] + 1)
        birth_of_cell = years[None] - ages[:, None]
        deaths = _moved(self.deaths, birth_of_cell, births)
        exposure = _moved(self.exposure, birth_of_cell, births)
        seen = np.sum(np.isfinite(deaths) & (exposure > 0), 0)
        kept = seen >= min(least_ages, seen.max())
        cohorts = Cohorts(deaths[:, kept], exposure[:, kept], ages, births[kept], widths)
        return self._passing_weights(
            cohorts, lambda grid: _moved(grid, birth_of_cell, births)[:, kept]
        )

    def select(self, *, ages: Range = None, years: Range = None) -> "MortalityData":
        """The ages and years in a range, both ends included, less those with no observed cell.

        An age group is chosen by the age at which it begins.
        """
        deaths, exposure, all_ages, all_years, widths = map(
            np.asarray, (self.deaths, self.exposure, self.ages, self.years, self.widths)
        )
        rows, columns = within("ages", all_ages, ages), within("years", all_years, years)
        chosen = rows[:, None] & columns[None, :]
        observed = chosen & np.isfinite(deaths) & (exposure > 0)
        if not observed.any():
            raise InputError(
                "the selection is empty: none of its cells has both deaths and a positive exposure"
            )
        _warn_of_no_data("age", all_ages[rows & ~observed.any(1)])
        _warn_of_no_data("year", all_years[columns & ~observed.any(0)])
        rows, columns = observed.any(1), observed.any(0)
        cells = np.ix_(rows, columns)
        has_figure = (deaths > 0) | (exposure > 0) | (np.isnan(exposure) & (deaths == 0))
        unused = (has_figure & ~observed)[cells]
        if unused.any():
            row, column = np.argwhere(unused)[0]
            warn(
                f"{unused.sum()} cell(s) that lack either their deaths or their exposure are left "
                f"out; the first is age {all_ages[rows][row]:g} in {all_years[columns][column]:g}",
                DataWarning,
            )
        selection = type(self)(
            deaths[cells], exposure[cells], all_ages[rows], all_years[columns], widths[rows]
        )
        return self._passing_weights(selection, lambda grid: grid[cells])

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        """A row per cell, with the columns `year`, `age`, `deaths` and `exposure`.

        Ages are labels such as "1-4" and "110+" if any group is not a single year.
        """
        import pandas as pd

        ages, widths = np.asarray(self.ages), np.asarray(self.widths)
        labels = whole(ages) if (widths == 1).all() else list(map(age_label, ages, widths))
        names = [self.column_name, "age"]
        index = pd.MultiIndex.from_product([whole(self.years), labels], names=names)
        columns = {"deaths": np.ravel(self.deaths, "F"), "exposure": np.ravel(self.exposure, "F")}
        return pd.DataFrame(columns, index).reset_index()

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.deaths) != 2:
            return f"MortalityData(shape {np.shape(self.deaths)})"
        if self.rates_only:
            return f"MortalityData({describe(self)}, rates alone)"
        return f"MortalityData({describe(self)}, {np.nansum(np.asarray(self.deaths)):,.0f} deaths)"


class Cohorts(MortalityData):
    """The result of `MortalityData.by_cohort`: its `years` are years of birth."""

    column_name: ClassVar[str] = "cohort"

    def __init__(
        self, deaths: Any, exposure: Any, ages: Any, years: Any = 0, widths: Any = 1
    ) -> None:
        super().__init__(deaths, exposure, ages, years, widths)

    def by_period(self) -> MortalityData:
        """The same cells as ages x calendar years."""
        ages, births = np.asarray(self.ages), np.asarray(self.years)
        years = np.arange(births[0] + ages[0], births[-1] + ages[-1] + 1)
        year_of_cell = births[None] + ages[:, None]
        deaths = _moved(self.deaths, year_of_cell, years)
        exposure = _moved(self.exposure, year_of_cell, years)
        kept = np.isfinite(deaths).any(0)
        periods = MortalityData(deaths[:, kept], exposure[:, kept], ages, years[kept], self.widths)
        return self._passing_weights(
            periods, lambda grid: _moved(grid, year_of_cell, years)[:, kept]
        )


def emptied(data: MortalityData) -> MortalityData:
    """The same ages and years, with every cell missing."""
    missing = np.full(data.deaths.shape, np.nan)
    return with_fields(data, deaths=missing, exposure=missing, weights=None)


def describe(data: Experience) -> str:
    """The ages and years that data covers."""
    ages = np.asarray(data.ages)
    last = age_label(ages[-1], float(np.asarray(data.widths)[-1]))
    span = last if len(ages) == 1 else f"{ages[0]:g}-{last.split('-')[-1]}"
    return f"ages {span}, {data.column_name}s {spans(np.asarray(data.years))}"
