"""Actual deaths over those that a table expects."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import gammaincinv

from jaxact.data.mortality.mortality_data import Cohorts, MortalityData, age_label
from jaxact.display import Plottable, as_html
from jaxact.errors import DataWarning, InputError, listed, require_choice, require_count, warn
from jaxact.models.life.basis import require_one_basis
from jaxact.models.mortality.basis import Basis
from jaxact.models.mortality.cells import CERTAIN_DEATH, YEARS_AHEAD
from jaxact.models.mortality.surface import Surface

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False)
class ActualOverExpected(Plottable):
    """Deaths against a table. Each figure is a number, or has an entry for each of `labels`.

    Attributes:
        labels: the bands of age, or the years; None for the total.
        ratio, lower, upper: `actual` over `expected`, with its central interval at `level`.
    """

    labels: list[str] | None
    actual: np.ndarray
    expected: np.ndarray
    ratio: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        names = ("actual", "expected", "ratio", "lower", "upper")
        figures = {name: np.ravel(getattr(self, name)) for name in names}
        return pd.DataFrame({"group": self.labels or ["all"], **figures})

    def __repr__(self) -> str:
        if self.labels is not None:
            return self.to_frame().to_string(index=False)
        interval = f"{self.level:.0%} interval {self.lower:.4g} to {self.upper:.4g}"
        return f"ActualOverExpected({self.ratio:.4g}, {interval})"


def _forces(mortality: Any, ages: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The mean force in each cell of whole age and year, or NaN."""
    if isinstance(mortality, Surface):
        return np.asarray(mortality.hazard(ages[:, None], years[None]))
    if not isinstance(mortality, Basis):
        kind = type(mortality).__name__
        raise InputError(f"expected a life table, a law or a model over the years, not {kind}")
    require_one_basis(mortality)
    cells = mortality._cells()
    force, known = np.asarray(cells.force)[:, -1], np.asarray(cells.known)[:, -1]
    if cells.by_duration:
        warn("the select rates are not used: the deaths are set against the ultimate", DataWarning)
    ahead = (years - np.floor(float(cells.year)) - YEARS_AHEAD[0]) * cells.by_year
    row = np.minimum(ages, len(force) - 1).astype(int)
    cell = np.ix_(row, np.clip(ahead, 0, force.shape[1] - 1).astype(int))
    is_usable = known[cell] & (force[cell] >= 0) & (force[cell] < CERTAIN_DEATH)
    return np.where(is_usable, force[cell], np.nan)


def table_forces(mortality: Any, ages: Any, years: Any, exposure: np.ndarray) -> np.ndarray:
    """With a warning of exposure in cells for which there is none."""
    ages, years = np.asarray(ages, float), np.asarray(years, float)
    forces = _forces(mortality, ages, years)
    lacking = np.isnan(forces) & (exposure > 0)
    if lacking.any():
        in_all_years = np.isnan(forces).all(1) & lacking.any(1)
        other_years = lacking[~in_all_years].any(0)
        places = [listed("age", ages[in_all_years])] * bool(in_all_years.any())
        places += [listed("year", years[other_years])] * bool(other_years.any())
        cause = f"the table has no rate, or a q of 1, for {' and '.join(places)}"
        if (lacking == (exposure > 0)).all():
            raise InputError(cause)
        warn(f"{cause}, which actual over expected leaves out", DataWarning)
    return forces


def _band_labels(starts: np.ndarray, width: int, ages: np.ndarray) -> list[str]:
    """The first and the last band go no further than the `ages` that count."""
    firsts = np.maximum(starts, ages.min(initial=np.inf))
    ends = np.minimum(starts + width, ages.max(initial=0) + 1)
    return list(map(age_label, firsts, ends - firsts))


def compared(
    ages: np.ndarray,
    years: np.ndarray,
    grids: tuple[np.ndarray, np.ndarray, np.ndarray],
    by: str | None,
    width: int,
    level: float,
) -> ActualOverExpected:
    """`grids` are by age and year: actual deaths, and their mean and variance under the table.

    The interval of a Poisson mean, given the count d, runs between quantiles of the gamma
    distributions with the shapes d and d + 1. Deaths by amount are first counted in the unit
    variance / mean.
    """
    counts = np.where(np.isnan(grids[0] + grids[1]), 0.0, grids)
    labels = None
    ages = np.asarray(ages, float)
    if by is None:
        actual, expected, variance = counts.sum((1, 2))
    else:
        keys, groups = np.unique(
            years if by == "year" else ages // width * width, return_inverse=True
        )
        sums = np.array(
            [np.bincount(groups, part) for part in counts.sum(1 if by == "year" else 2)]
        )
        has_exposure = sums[1] > 0
        actual, expected, variance = sums[:, has_exposure]
        if by == "year":
            labels = [f"{year:g}" for year in keys[has_exposure]]
        else:
            labels = _band_labels(keys[has_exposure], width, ages[counts[1].sum(1) > 0])
    unit, tail = variance / expected, (1 - level) / 2
    deaths = actual / unit
    lower = np.where(deaths > 0, gammaincinv(np.maximum(deaths, 1e-300), tail), 0.0)
    upper = gammaincinv(deaths + 1, 1 - tail)
    ends = (end * unit / expected for end in (lower, upper))
    return ActualOverExpected(labels, actual, expected, actual / expected, *ends, level)  # type: ignore[call-arg]


def actual_over_expected(
    data: MortalityData,
    mortality: Any,
    *,
    by: str | None = None,
    width: int = 5,
    level: float = 0.9,
) -> ActualOverExpected:
    """Set deaths against those expected from their exposure, with exact Poisson intervals.

    Args:
        data: by single years of age.
        mortality: a life table, a generational table, a model over the years such as `LeeCarter`,
            or a law in exact age.
        by: "age", in bands of `width` years, or "year". By default it gives the total.
    """
    if not isinstance(data, MortalityData) or isinstance(data, Cohorts) or data.rates_only:
        raise InputError("expected MortalityData, with deaths and exposure by calendar year")
    if by is not None:
        require_choice("by", by, ("age", "year"))
    require_count("width", width)
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1, such as 0.9, not {level!r}")
    ages, years, widths, deaths, exposure = map(
        np.asarray, (data.ages, data.years, data.widths, data.deaths, data.exposure)
    )
    if np.any(widths != 1) or np.any(ages % 1):
        raise InputError("actual over expected needs single years of age; select those that are")
    expected = exposure * table_forces(mortality, ages, years, exposure)
    actual = np.where(exposure > 0, deaths, np.nan)
    return compared(ages, years, (actual, expected, expected), by, width, level)
