"""Other populations that a forecast learns from."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxact.data.mortality.mortality_data import Cohorts, MortalityData
from jaxact.data.mortality.related import WithCommonTrend, in_age_groups, in_years
from jaxact.errors import DataWarning, FitError, FitWarning, InputError, about, listed, spans, warn
from jaxact.inference import chunks, padding
from jaxact.inference.fit import fit
from jaxact.models.base import require_sampling_error, with_fields
from jaxact.models.mortality.adaptive_group import Group
from jaxact.models.mortality.lee_carter import LeeCarter
from jaxact.numerics.padding import roomy
from jaxact.programs import Effort, program
from jaxact.workflows.mortality.shocks import found_shocks, warn_of_shocks

References = MortalityData | Sequence[MortalityData] | Mapping[str, MortalityData]

_LEAST_YEARS = 5  # that a reference has, of the last `_RECENT`
_RECENT = 30
_MOST_UNLIKE = 20  # times the data's death rates, or as small a share
_NEARBY_YEARS = 3.0  # over which a population's ratio to its group is measured


def _is_the_same(other: MortalityData, data: MortalityData) -> bool:
    both = in_years(other, np.asarray(data.years))
    seen = np.asarray(both.observed) & np.asarray(data.observed)
    return bool(seen.any()) and np.allclose(
        np.asarray(both.deaths)[seen], np.asarray(data.deaths)[seen], rtol=1e-9
    )


def _deaths_over_expected(other: MortalityData, data: MortalityData) -> float:
    """At the crude rate of each age in `data`, with one death added to each side."""
    deaths, exposure, own_deaths, own_exposure = (
        np.sum(grid, 1) for grid in jax.device_get((*other._counts(), *data._counts()))
    )
    is_seen = own_exposure > 0
    expected = exposure[is_seen] @ (own_deaths[is_seen] / own_exposure[is_seen])
    return float((deaths[is_seen].sum() + 1) / (expected + 1))


def _beside(other: Any, data: MortalityData) -> MortalityData:
    """At the ages of `data`, and up to its last year."""
    if not isinstance(other, MortalityData):
        raise InputError(f"it must be MortalityData, not {type(other).__name__}")
    require_sampling_error(other, "a reference")
    other = in_age_groups(other.by_period() if isinstance(other, Cohorts) else other, data)
    last, years = np.asarray(data.years)[-1], np.asarray(other.years)
    usable = np.asarray(other.observed).any(0) & (years <= last)
    if np.sum(usable & (years > last - _RECENT)) < _LEAST_YEARS:
        raise InputError(
            f"it needs data in {_LEAST_YEARS} of the {_RECENT} years up to {last:g}, but its years "
            f"are {spans(years)}"
        )
    ratio = _deaths_over_expected(other, data)
    if not 1 / _MOST_UNLIKE < ratio < _MOST_UNLIKE:
        raise InputError(
            f"its death rates are {ratio:.3g} times the data's. Check its columns and their units"
        )
    return in_years(other, np.union1d(years[usable], last))


def aligned(reference: References, data: MortalityData) -> dict[str, MortalityData]:
    """By name, at the ages of `data` and cut at its last year. No population counts twice."""
    if isinstance(reference, MortalityData):
        reference = [reference]
    if isinstance(reference, Mapping):
        named = {str(name): other for name, other in reference.items()}
    elif isinstance(reference, list | tuple):
        named = {str(number): other for number, other in enumerate(reference, 1)}
    else:
        raise InputError(
            f"reference takes a list or a dict of MortalityData, not {type(reference).__name__}"
        )
    found: dict[str, MortalityData] = {}
    for name, other in named.items():
        with about(f"reference {name}"):
            other = _beside(other, data)
        if any(_is_the_same(other, known) for known in (data, *found.values())):
            warn(f"reference {name} repeats another population, and is left out", DataWarning)
        else:
            found[name] = other
    if not found:
        raise InputError("there is no reference population other than the data itself")
    return found


def _fitted(model: Any, data: MortalityData, name: str) -> Any:
    """The estimate. That a reference is overdispersed or thin at some age is no matter."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = fit(model, data)
    if not result.ok:
        raise FitError(f"{name}: {result.message}")
    return result.model


def _together(members: list[MortalityData]) -> MortalityData:
    """The deaths and exposures of populations on one grid, added up.

    Where one of them has no data, the others' exposure is scaled by their ratio to the whole group
    in the nearest years that are complete. So the rates do not jump when a population joins.
    """
    first = members[0]
    deaths, exposure = np.stack([jax.device_get(member._counts()) for member in members], 1)
    is_complete = np.all(exposure > 0, 0)
    years = np.asarray(first.years)
    nearness = np.exp(-np.abs(years[:, None] - years) / _NEARBY_YEARS)
    with np.errstate(all="ignore"):
        expected = exposure * (deaths.sum(0) / exposure.sum(0))
        actual, expected = (np.where(is_complete, d, 0.0) @ nearness for d in (deaths, expected))
        ratios = np.where(is_complete | (expected == 0), 1.0, actual / expected)
    total = np.sum(exposure * ratios, 0)
    return MortalityData(deaths.sum(0), total, first.ages, years, first.widths)


def common_trend(data: MortalityData, others: Mapping[str, MortalityData]) -> WithCommonTrend:
    """`with_common_trend`, for references that are `aligned`."""
    years = np.asarray(data.years)
    members = [data, *(in_years(other, years) for other in others.values())]
    seen = np.array([np.asarray(member.observed).any(0) for member in members])
    if not seen.all(0).any():
        raise InputError("Li-Lee needs a year in which all the populations have data")
    alone = years[~seen[1:].any(0)]
    if len(alone):
        warn(
            f"no reference has {listed('year', alone)}, so the common trend there is the "
            "population's own",
            DataWarning,
        )
    for name, other in others.items():  # a shock in any of them is in K
        warn_of_shocks(found_shocks(other), other, fades=False, whose=f"reference {name}: ")
    group = _fitted(LeeCarter, _together(members), "the group's trend")
    return WithCommonTrend(data, group.bx, group.kt)


def with_common_trend(data: MortalityData, reference: References) -> MortalityData:
    """The data with the trend of its group, for `LiLee`.

    That trend is Lee-Carter's B(x) K(t), fitted to the deaths of `data` and of the `reference`
    populations together, at the ages and years of `data`. A reference may lack some of the years.
    """
    if not isinstance(data, MortalityData) or isinstance(data, Cohorts):
        raise InputError(f"a common trend takes MortalityData by year, not {type(data).__name__}")
    return common_trend(data, aligned(reference, data))


@program(effort=Effort.LEAST)
def _group(members: Any, is_member: Any) -> Group:
    return Group.of(members, is_member)


def group_of(own: Any, others: Mapping[str, MortalityData]) -> Group:
    """Of a fitted `AdaptiveTrend` and a like fit to each reference, at padded ages."""
    if own._credibility is None:
        raise InputError("this fit is from an earlier release; fit it again to add references")
    models = [
        own,
        *(_fitted(type(own), data, f"reference {name}") for name, data in others.items()),
    ]
    members = [
        with_fields(padding.model_with_room(model), log_rates=None, years=None) for model in models
    ]
    count = roomy(len(members))
    stack = chunks.stack(members + members[:1] * (count - len(members)))
    return _group(stack, np.arange(count) < len(members))
