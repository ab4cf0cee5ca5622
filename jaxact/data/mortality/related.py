"""Data put on another population's ages and years, and data that brings its group's trend."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxact.data.mortality.mortality_data import MortalityData, Range, age_label
from jaxact.errors import InputError
from jaxact.models.base import build

_NEARLY_ALL_DEAD = 100  # the age up to which single ages stand for an open group


def in_age_groups(data: MortalityData, like: Any) -> MortalityData:
    """Summed into the age groups of `like`. A group that lacks a cell in a year is missing."""
    ages, widths, starts, lengths = map(
        np.asarray, (data.ages, data.widths, like.ages, like.widths)
    )
    if np.array_equal(ages, starts) and np.array_equal(widths, lengths):
        return data
    inside = (ages >= starts[:, None]) & (ages + widths <= (starts + lengths)[:, None])
    covered = np.sum(np.where(inside, widths, 0.0), 1)
    is_open = np.isinf(lengths)
    reaches_the_end = ages[-1] + widths[-1] >= max(_NEARLY_ALL_DEAD, starts[-1] + 1)
    is_whole = np.where(is_open, np.isin(starts, ages) & reaches_the_end, covered == lengths)
    if not is_whole.all():
        lacking = age_label(starts[~is_whole][0], lengths[~is_whole][0])
        raise InputError(
            f"it has no age group {lacking}, and none that add up to it. Choose ages that all the "
            "populations have"
        )
    observed = np.asarray(data.observed)
    has_gap = inside @ ~observed
    # At the highest ages, a cell with no exposure is no gap.
    is_seen = np.where(is_open[:, None], inside @ observed, ~has_gap)
    deaths, exposure = (
        np.where(is_seen, inside @ np.where(observed, grid, 0.0), np.nan)
        for grid in (data.deaths, data.exposure)
    )
    grouped = MortalityData(deaths, exposure, starts, data.years, lengths)
    sizes = np.maximum(inside.sum(1, keepdims=True), 1)
    return data._passing_weights(grouped, lambda grid: inside @ grid / sizes)


def in_years(data: MortalityData, years: np.ndarray) -> MortalityData:
    """With these years alone. Those that it lacks are missing."""
    own = np.asarray(data.years)
    columns = np.minimum(np.searchsorted(own, years), len(own) - 1)

    def arranged(grid: Any, fill: float = 1.0) -> np.ndarray:
        return np.where(own[columns] == years, np.asarray(grid)[:, columns], fill)

    deaths, exposure = arranged(data.deaths, np.nan), arranged(data.exposure, np.nan)
    moved = MortalityData(deaths, exposure, data.ages, years, data.widths)
    return data._passing_weights(moved, arranged)


class WithCommonTrend(MortalityData):
    """The result of `with_common_trend`: a population's data, with B and K of its group."""

    common_bx: Float[Array, " age"]
    common_kt: Float[Array, " year"]

    def __init__(self, data: MortalityData, common_bx: Any, common_kt: Any) -> None:
        for name, value in vars(build(MortalityData, vars(data))).items():
            setattr(self, name, value)
        self.common_bx, self.common_kt = jax.device_put((common_bx, common_kt))

    def replace(self, *, deaths: Any = None, exposure: Any = None) -> "WithCommonTrend":
        changed = build(MortalityData, vars(self)).replace(deaths=deaths, exposure=exposure)
        return WithCommonTrend(changed, self.common_bx, self.common_kt)

    def select(self, *, ages: Range = None, years: Range = None) -> "WithCommonTrend":
        """B and K are cut too, and not estimated again."""
        return self.carried_to(build(MortalityData, vars(self)).select(ages=ages, years=years))

    def carried_to(self, part: MortalityData) -> "WithCommonTrend":
        """A part of this data, with its part of B and K."""
        common_bx = np.asarray(self.common_bx)[np.isin(self.ages, part.ages)]
        common_kt = np.asarray(self.common_kt)[np.isin(self.years, part.years)]
        return WithCommonTrend(part, common_bx, common_kt)
