"""What a mortality command has computed, and the figures that its report derives from that."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxact.data.mortality.mortality_data import whole
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate
from jaxact.inference.fit import Fit
from jaxact.inference.status import Status
from jaxact.models.base import parts_of
from jaxact.models.mortality.base import Traits, central_ages, traits_of
from jaxact.programs import Effort, program
from jaxact.registry import MORTALITY_MODELS
from jaxact.studies.base import Computed, Fitted
from jaxact.workflows.mortality.forecast import Forecast
from jaxact.workflows.mortality.life_tables import (
    cohort_life_expectancy,
    has_padded_draws,
    life_expectancy_by_year,
    padded_life_expectancy,
)

if TYPE_CHECKING:
    from jaxact.workflows.mortality.backtest import Backtest
    from jaxact.workflows.mortality.dus import Dus

_HEADLINE_AGE = 65
_OLD_AGE = 80  # a further age in the table of cohort life expectancy


@program(effort=Effort.LEAST)
def _rates(model: Any) -> Any:
    return model.rates()


@program(effort=Effort.LEAST)
def _rates_and_residuals(model: Any, data: Any) -> Any:
    return model.rates(data), model.residuals(data)


@dataclasses.dataclass(frozen=True)
class MortalityStudy(Fitted):
    """What a mortality command has computed. Derived figures are computed when first used.

    Attributes:
        subject: the data's name, for headings.
        credit: the source of a bundled example.
        uncertainty: where intervals come from: the fit itself for the delta method, draws, or
            nothing.
    """

    subject: str
    credit: str | None
    fit: Fit
    uncertainty: Fit | Draws | None = None
    forecast: Forecast | None = None
    level: float = 0.9
    backtest: "Backtest | None" = None
    dus: "Dus | None" = None

    @property
    def model_name(self) -> str:
        return str(MORTALITY_MODELS.name_of(type(self.fit.model)))

    @property
    def traits(self) -> Traits:
        return traits_of(self.fit.model)

    @property
    def usable(self) -> bool:
        """Whether any part of the fit has an estimate."""
        return bool(np.asarray(self.fit.ok).any())

    @cached_property
    def estimates(self) -> dict[str, np.ndarray]:
        """The point estimates, with NaN where the fit failed."""
        return {
            name: self.where_ok(value) for name, value in self.fit.model._rate_parameters.items()
        }

    @property
    def deaths(self) -> dict[str, np.ndarray]:
        """The dispersion or the contagion of the deaths, if the model has one."""
        values = {name: getattr(self.fit.model, name) for name in ("dispersion", "contagion")}
        return {name: self.where_ok(value) for name, value in values.items() if value is not None}

    @cached_property
    def validity(self) -> dict[str, np.ndarray]:
        """Figures that say where the model stops making sense."""
        figures = self.fit.model._validity(self.fit.data)
        return {name: self.where_ok(value) for name, value in figures.items()}

    def axis(self, parameter: str) -> Any:
        """The name and the labels of a parameter's axis."""
        return parts_of(self.fit.model).layout.axis(parameter, self.fit.data)

    def where_ok(self, values: Any) -> np.ndarray:
        return np.where(self.fit.ok, values, np.nan)

    @property
    def years(self) -> np.ndarray:
        """The data's years, and then the forecast's."""
        return whole(self.forecast.model.years if self.forecast else self.fit.data.years)

    @property
    def headline_ages(self) -> np.ndarray:
        """The youngest age, and 65 if the data covers it."""
        ages = whole(self.source.data.ages)
        if ages[0] < _HEADLINE_AGE <= ages[-1]:
            return np.array([ages[0], _HEADLINE_AGE])
        return np.array(ages[:1])

    @property
    def source(self) -> Fit | Draws:
        """The fullest account of the model's uncertainty that there is."""
        fullest_first = (self.forecast, self.uncertainty, self.fit)
        return next(part for part in fullest_first if part is not None)

    @property
    def has_data(self) -> bool:
        """A new segment of a pool has only ages and years."""
        return not (isinstance(self.source, Draws) and self.source._is_new_segment)

    @cached_property
    def life_expectancy(self) -> Estimate:
        """At the `headline_ages`, as `years` x ages."""
        return life_expectancy_by_year(self.source, self.headline_ages, self.level)

    def life_expectancy_in(self, rows: list[int]) -> Estimate:
        """Those rows of `life_expectancy`, without the others if that saves time."""
        if has_padded_draws(self.source):
            return padded_life_expectancy(self.source, self.headline_ages, rows, self.level)
        return Estimate(*(figure[rows] for figure in self.life_expectancy))

    @cached_property
    def cohort_life_expectancy(self) -> tuple[np.ndarray, Estimate]:
        """Ages in the first forecast year, and their life expectancy.

        The forecast must follow them to the last age.
        """
        assert self.forecast
        ages, data = self.forecast.ages, self.forecast.data
        last_age = np.asarray(central_ages(data.ages, data.widths))[-1]
        followed = ages[last_age - ages < len(self.forecast.years)]
        usual = np.intersect1d(followed, [*self.headline_ages, _OLD_AGE])
        chosen = np.union1d(followed[:1], usual)
        return chosen, cohort_life_expectancy(self.forecast, chosen, self.level)

    @cached_property
    def history(self) -> dict[str, np.ndarray]:
        """The observed and fitted rates on the ages and past years of the `source`."""
        if self.forecast is None:
            return self.cells
        data = self.forecast.data
        fitted = _rates(self.forecast.model)
        observed = np.asarray(data.deaths) / np.where(data.observed, data.exposure, np.nan)
        return {"observed_rate": observed, "fitted_rate": np.asarray(fitted)[:, : len(data.years)]}

    @cached_property
    def cells(self) -> dict[str, np.ndarray]:
        """Each cell's observed rate, fitted rate and deviance residual; NaN where it has none."""
        model, data = self.fit.model, self.fit.data
        fitted, residuals = _rates_and_residuals(model, data)
        observed = np.asarray(data.observed)
        return {
            "observed_rate": np.asarray(data.deaths) / np.where(observed, data.exposure, np.nan),
            "fitted_rate": self.where_ok(fitted),
            "residual": self.where_ok(np.where(observed, residuals, np.nan)),
        }


@dataclasses.dataclass(frozen=True)
class AgeBacktestStudy(Computed):
    """A back-test over age, as the command line runs it."""

    subject: str
    model_name: str
    table: Any

    @property
    def status(self) -> Status:
        """The best of the fits: those on few ages may well fail, and the table shows which."""
        return min(self.table["status"], key=list(Status).index)
