"""The shocks in a population's data: those that are found, and those that the user names."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxact.data.mortality.mortality_data import Cohorts, MortalityData, whole
from jaxact.data.mortality.related import WithCommonTrend, in_years
from jaxact.errors import DataWarning, InputError, spans, warn
from jaxact.models.base import build
from jaxact.models.mortality.adaptive_layout import AdaptiveLayout
from jaxact.models.mortality.shocks import Episodes, episodes
from jaxact.numerics.padding import roomy
from jaxact.programs import Effort, program

_CLEAR, _GOING_ON = 0.9, 0.5  # the weights at which a shock is reported to begin, and to go on
_LEAST_EXCESS = 0.045  # a bad winter has less
_RECENT = 4  # the last years, whose shocks get a warning
_SHORT = 15  # in so few years of data, the first ones bear on the trend
_AGE_BANDWIDTH = 5.0

_episodes = program(effort=Effort.LEAST)(episodes)


class Shock(NamedTuple):
    """A run of years whose death rates lie far off the trend before them.

    Attributes:
        years: those years.
        excess: the largest distance from the trend, as a share of it; None if the user named them.
        kind: "passing", "lasting" if it was still there in its fourth year, or "named".
    """

    years: tuple[int, ...]
    excess: float | None
    kind: str

    def __str__(self) -> str:
        if self.kind == "named":
            return f"{spans(self.years)} (named, and left out)"
        lasted = ", and it lasted" if self.kind == "lasting" else ""
        return f"{spans(self.years)} ({self._size} the trend{lasted})"

    @property
    def _size(self) -> str:
        assert self.excess is not None
        side = "above" if self.excess > 0 else "below"
        return f"{'up to ' * (len(self.years) > 1)}{abs(self.excess):.0%} {side}"


def _by_year(data: MortalityData) -> tuple[np.ndarray, Episodes]:
    """The years that have data, and what is made of each."""
    data = build(MortalityData, vars(data))
    shapes = jax.tree.map(lambda leaf: tuple(map(roomy, leaf.shape)), data)
    padded = jax.device_get(_episodes(AdaptiveLayout().pad(data, shapes)))
    has_data = np.sum(np.isfinite(np.asarray(data.deaths)) & (np.asarray(data.exposure) > 0), 0) > 0
    found = Episodes(*(values[-len(has_data) :][has_data] for values in padded))
    return whole(data.years)[has_data], found


def warn_of_early_jumps(data: MortalityData) -> None:
    """In a short series that begins in or just before a shock, no trend shows which years it is."""
    if isinstance(data, Cohorts) or len(data.years) > _SHORT:
        return
    years, found = _by_year(data)
    is_jump = (np.asarray(found.unjudged) >= _CLEAR) & (np.abs(found.excess) >= _LEAST_EXCESS)
    if is_jump.any():
        place = np.argmax(is_jump)
        change = "rise" if found.excess[place] > 0 else "fall"
        warn(
            f"the death rates {change} sharply in {years[place]}, too early in the data to tell a "
            "shock from the trend, so every year is taken as ordinary. Add earlier years, or name "
            "any shock with --shock-years",
            DataWarning,
        )


def found_shocks(data: MortalityData) -> list[Shock]:
    """The clear ones, in order of time."""
    if isinstance(data, Cohorts):
        return []
    years, (excess, passing, lasting, _) = _by_year(data)
    shocks = []
    first = 0
    while first < len(years):
        last = first
        if passing[first] >= _CLEAR and abs(excess[first]) >= _LEAST_EXCESS:
            goes_on = (passing + lasting >= _GOING_ON) & (excess * excess[first] > 0)
            while last + 1 < len(years) and goes_on[last + 1] and lasting[last] < _GOING_ON:
                last += 1
            largest = max(excess[first : last + 1], key=abs)
            kind = "lasting" if lasting[last] >= _GOING_ON else "passing"
            run = tuple(years[first : last + 1].tolist())
            shocks.append(Shock(run, float(np.expm1(largest)), kind))
        first = last + 1
    return shocks


def warn_of_shocks(shocks: list[Shock], data: MortalityData, fades: bool, whose: str = "") -> None:
    """Of those in the last years. `fades` says that the model allows for shocks itself."""
    years = np.asarray(data.years)
    for shock in shocks:
        if shock.years[-1] < years[-_RECENT:][0]:
            continue
        name = f"--shock-years {spans(shock.years)}"
        if not fades:
            outcome = (
                "and this model takes that as lasting. If it is a passing shock or incomplete "
                f"data, leave it out with {name}"
            )
        elif shock.kind == "lasting":
            since = spans(range(shock.years[0], int(years[-1]) + 1))
            outcome = (
                "which is taken as a lasting break. If it passes, leave out its years, as with "
                f"--shock-years {since}"
            )
        else:
            outcome = "which is taken as a shock that fades"
            if len(shock.years) > 1:
                outcome += f", though a part may stay. To leave it out whole, give {name}"
        warn(
            f"{whose}the death rates of {spans(shock.years)} lie {shock._size} the trend before "
            f"them, {outcome}",
            DataWarning,
        )


def named_years(shock_years: Any) -> tuple[float, float]:
    """The first and the last."""
    try:
        first, last = np.broadcast_to(np.asarray(shock_years, float), 2)
    except (TypeError, ValueError):
        first = last = np.nan
    if not first <= last:
        raise InputError(
            f"shock_years must be one year or a pair (first, last), not {shock_years!r}"
        )
    return float(first), float(last)


def _levelled(data: MortalityData, is_shock: np.ndarray) -> MortalityData:
    """With the shock's excess in the exposure, so that its rates lie between the years around it.

    The excess is smooth over age, which leaves the cohorts' own effects in the deaths.
    """
    deaths, exposure = jax.device_get(data._counts())
    ages, years = np.asarray(data.ages), np.asarray(data.years)
    usual = np.zeros_like(deaths)
    for row, is_usable in enumerate((exposure > 0) & ~is_shock):
        if is_usable.any():
            rates = deaths[row, is_usable] / exposure[row, is_usable]
            usual[row] = np.interp(years, years[is_usable], rates)
    nearby = np.exp(-(((ages[:, None] - ages) / _AGE_BANDWIDTH) ** 2) / 2)
    excess = (nearby @ deaths + 0.5) / (nearby @ (exposure * usual) + 0.5)
    return data.replace(exposure=np.asarray(data.exposure) * np.where(is_shock, excess, 1.0))


def without_years(data: MortalityData, is_shock: np.ndarray, every_year: bool) -> MortalityData:
    """The data less those years. For a model that needs `every_year`, inner ones are levelled."""
    years = np.asarray(data.years)
    kept = years[~is_shock]
    if not len(kept):
        raise InputError(f"the shock years leave nothing of the data's years, {spans(years)}")
    if every_year:
        data, kept = _levelled(data, is_shock), years[(years >= kept[0]) & (years <= kept[-1])]
    rest = in_years(data, kept)
    return data.carried_to(rest) if isinstance(data, WithCommonTrend) else rest
