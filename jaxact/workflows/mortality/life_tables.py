"""Life tables and life expectancy from any mortality fit, posterior or forecast."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.mortality.mortality_data import whole
from jaxact.errors import InputError, spans
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate
from jaxact.inference.fit import Fit
from jaxact.models.mortality.base import Experience, MortalityModel, central_ages, traits_of
from jaxact.models.mortality.life_table import LifeTable
from jaxact.numerics.padding import pad, roomy
from jaxact.programs import bind

if TYPE_CHECKING:
    import pandas as pd


def period_tables(model: Any, data: Experience, approximate: bool = False) -> LifeTable:
    """The tables of the fitted rates: one for a law, and one per year for a model over time."""
    return LifeTable(data.ages, model._table_rates(data), data.widths, approximate=approximate)


def _period_expectancy(data: Experience, ages: Array, model: Any) -> Array:
    return period_tables(model, data).life_expectancy(ages).T


def _expectancy_in(columns: Array, ages: Array, model: Any) -> Array:
    """The `columns` are places of years, counted from the end."""
    rates = model._rate(jnp.arange(len(model.ages))[:, None], len(model.years) + columns[None])
    return LifeTable(model.ages, rates, model.widths).life_expectancy(ages).T


def has_padded_draws(source: Fit | Draws) -> bool:
    return isinstance(source, Draws) and traits_of(source.model).pads_paths


def padded_life_expectancy(source: Any, ages: np.ndarray, rows: Any, level: float) -> Estimate:
    """Those `rows` of `life_expectancy_by_year` alone, for a source that `has_padded_draws`."""
    columns = np.array(rows) - len(source.model.years)
    function = bind(_expectancy_in, pad(columns, [roomy(len(columns))]), ages)
    result = source._propagate(function, level, padded=True)
    return Estimate(*(figure[: len(columns)] for figure in result))


def life_expectancy_by_year(source: Fit | Draws, ages: np.ndarray, level: float = 0.9) -> Estimate:
    """Period life expectancy as years x ages, over the data's years and any that are forecast."""
    if has_padded_draws(source):
        return padded_life_expectancy(source, ages, range(len(source.model.years)), level)
    result = source._propagate(bind(_period_expectancy, source.data, ages), level)
    return Estimate(*(np.reshape(figure, (-1, len(ages))) for figure in result))


def _cohort_expectancy(last_year: Array, ages: Array, model: Any) -> Array:
    return jnp.diagonal(model.life_expectancy(ages, cohort=last_year + 1 - ages))


def cohort_life_expectancy(future: Draws, ages: np.ndarray, level: float = 0.9) -> Estimate:
    """Of those `ages` old in the first year after the data; NaN if the forecast ends too soon."""
    last_year = np.asarray(future.data.years)[-1]
    padded = has_padded_draws(future)
    return future._propagate(bind(_cohort_expectancy, last_year, ages), level, padded=padded)


def require_covered(source: Fit | Draws, year: float | None, cohort: float | None) -> None:
    """Refuse a year or a cohort for which the source has no table."""
    years = np.asarray(getattr(source.model, "years", source.data.years))
    by_year = traits_of(source.model).by_year
    if year is not None and cohort is not None:
        raise InputError("give either year or cohort, not both")
    if year is not None:
        covered = year in years if by_year else years[0] <= year <= years[-1]
        if not covered:
            raise InputError(f"there is no life table for {year}: the years are {spans(years)}")
    if cohort is not None:
        if by_year:
            raise InputError("a cohort table needs a model over time, such as Lee-Carter")
        last = cohort + float(central_ages(source.data.ages, source.data.widths)[-1])
        if not years[0] <= last <= years[-1]:
            shortfall = np.ceil(last - years[-1])
            remedy = f"; forecast {shortfall:g} more years" if shortfall > 0 else ""
            raise InputError(
                f"those born in {cohort} reach the last age in {last:g}, "
                f"outside {spans(years)}{remedy}"
            )


def _columns(table: LifeTable) -> dict[str, Array]:
    return {
        "rate": table.rates,
        "q": table.q,
        "survival": table.survival,
        "life_expectancy": table.life_expectancy(),
    }


def _table(data: Experience, year: Any, cohort: Any, model: Any, approximate: bool) -> LifeTable:
    if traits_of(model).by_year:
        return period_tables(model, data, approximate)
    return model.life_table(year, cohort=cohort, approximate=approximate)


def _exact_columns(data: Experience, year: Any, cohort: Any, model: Any) -> dict[str, Array]:
    return _columns(_table(data, year, cohort, model, approximate=False))


def _approximate_columns(data: Experience, year: Any, cohort: Any, model: Any) -> dict[str, Array]:
    return _columns(_table(data, year, cohort, model, approximate=True))


def life_table(
    source: Fit | Draws,
    *,
    year: float | None = None,
    cohort: float | None = None,
    approximate: bool = False,
    level: float = 0.9,
) -> "pd.DataFrame":
    """A life table by age, with an interval for life expectancy.

    Each fitted rate holds over its age interval. The columns are `rate`, `q`, `survival`,
    `life_expectancy`, and the last one's `standard_error`, `lower` and `upper`.

    Args:
        source: a mortality fit, draws, a posterior or a forecast.
        year: the year of a period table; by default the last.
        cohort: the year of birth for a cohort table, which starts at the first age within the
            model's years.
        approximate: take q = μ/(1 + μ/2) in place of 1 - exp(-μ).
        level: the probability of the interval.
    """
    import pandas as pd

    if not isinstance(source, Fit | Draws) or not isinstance(source.model, MortalityModel):
        raise InputError(
            "life_table takes a mortality fit, draws or a forecast; "
            "a bare model has its own .life_table()"
        )
    if isinstance(source, Fit):
        source._require_single("life_table")
    require_covered(source, year, cohort)
    data = source.data
    columns = bind(_approximate_columns if approximate else _exact_columns, data, year, cohort)
    result = source._propagate(columns, level)
    values = {name: result.estimate[name] for name in ("rate", "q", "survival", "life_expectancy")}
    for name in ("standard_error", "lower", "upper"):
        values[name] = getattr(result, name)["life_expectancy"]
    if np.ndim(values["rate"]) == 2:
        row = -1 if year is None else int(np.argmax(np.asarray(data.years) == year))
        values = {name: column[row] for name, column in values.items()}
    table = pd.DataFrame(values, pd.Index(whole(data.ages), name="age")).dropna(subset="rate")
    if table.empty:
        failed = year or whole(data.years)[-1]
        raise InputError(f"there is no life table for {failed}: the fit of that year failed")
    return table
