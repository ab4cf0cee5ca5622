"""What a forecast is made from: the data less any named shock, and any reference populations."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.data.mortality.mortality_data import Cohorts, MortalityData, whole
from jaxact.data.mortality.related import in_years
from jaxact.errors import DataWarning, InputError, spans, warn
from jaxact.models.mortality.base import traits_of
from jaxact.registry import MORTALITY_MODELS
from jaxact.workflows.mortality.references import References, aligned, common_trend
from jaxact.workflows.mortality.shocks import Shock, named_years, without_years


@dataclasses.dataclass(frozen=True)
class ForecastSetting:
    """The data of one forecast.

    Attributes:
        given: the user's. The forecast starts after its last year.
        data: what the model is fitted to. It is `given` itself if nothing had to change.
        references: by name, at the same ages and with no later year.
        named: the shock that was left out, if any.
    """

    given: MortalityData
    data: MortalityData
    references: Mapping[str, MortalityData] = dataclasses.field(default_factory=dict)
    named: tuple[Shock, ...] = ()

    @property
    def skipped(self) -> int:
        """The years from the last that is fitted to the last that is given."""
        return int(np.asarray(self.given.years)[-1] - np.asarray(self.data.years)[-1])

    def shown(self, fitted: MortalityData) -> MortalityData:
        """The data behind a forecast, followed by the `skipped` years."""
        if not self.named:
            return fitted
        years = np.asarray(fitted.years)
        return in_years(self.given, np.append(years, years[-1] + np.arange(self.skipped) + 1))

    @property
    def reference_years(self) -> tuple[tuple[str, str], ...]:
        """Each reference's name, and the years of it that are used."""
        return tuple(
            (name, spans(np.asarray(other.years)[np.asarray(other.observed).any(0)]))
            for name, other in self.references.items()
        )


def require_references(model: Any) -> None:
    if not traits_of(model).references:
        offered = [name for name, each in MORTALITY_MODELS.items() if traits_of(each).references]
        raise InputError(
            f"{model.__name__} cannot learn from reference populations; use {' or '.join(offered)}"
        )


def setting_of(
    model: Any, given: Any, reference: References | None = None, shock_years: Any = None
) -> ForecastSetting:
    """A reference loses the shock years too."""
    if isinstance(reference, list | tuple | dict) and not reference:
        reference = None
    if reference is None and shock_years is None:
        return ForecastSetting(given, given)
    if not isinstance(given, MortalityData) or isinstance(given, Cohorts):
        raise InputError("references and shock years need MortalityData by calendar year")
    traits, data = traits_of(model), given
    first, last = (np.inf, np.inf) if shock_years is None else named_years(shock_years)

    def is_shock(population: MortalityData) -> np.ndarray:
        years = np.asarray(population.years)
        return (years >= first) & (years <= last)

    named: tuple[Shock, ...] = ()
    if is_shock(given).any():
        named = (Shock(tuple(whole(given.years)[is_shock(given)].tolist()), None, "named"),)
        data = without_years(given, is_shock(given), traits.needs_every_year)
    elif shock_years is not None:
        warn(
            f"no shock year is among those that are fitted, {spans(np.asarray(given.years))}",
            DataWarning,
        )
    if reference is None:
        return ForecastSetting(given, data, named=named)

    require_references(model)
    others = {
        name: without_years(other, is_shock(other), every_year=False)
        for name, other in aligned(reference, data).items()
    }
    if traits.references == "common trend":
        data = common_trend(data, others)
    return ForecastSetting(given, data, others, named)
