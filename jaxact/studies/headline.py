"""The one figure by which an actuary would compare some posteriors of a model."""

import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxact.data.mortality.mortality_data import whole
from jaxact.errors import FitWarning
from jaxact.inference.draws import Draws
from jaxact.inference.pooling.pooled import Pooled
from jaxact.models.losses.samples import Losses
from jaxact.programs import bind
from jaxact.registry import MORTALITY_MODELS, SIZE_FAMILIES

_AGE = 65


class Headline(NamedTuple):
    """`figures` has each posterior's median, and the two ends of its interval."""

    name: str
    figures: Mapping[Any, tuple[float, ...]]


def _mean(model: Any) -> Any:
    return model.moment(1)


def _mean_claims(sources: Mapping[Any, Draws], level: float) -> Headline:
    figures = {}
    for name, source in sources.items():
        found = source._propagate(bind(_mean), level)
        figures[name] = (float(found.estimate), float(found.lower), float(found.upper))
    return Headline("the mean claim", figures)


def _datasets(sources: Mapping[Any, Draws]) -> list[Any]:
    """A pool makes a segment's draws whenever it is asked for them, and its data needs none."""
    if isinstance(sources, Pooled):
        return list(sources._members.values())
    return [source.data for source in sources.values()]


def _life_expectancies(sources: Mapping[Any, Draws], level: float) -> Headline | None:
    """In the last year, at 65 or else at the youngest age that all have."""
    from jaxact.workflows.mortality.life_tables import life_expectancy_by_year

    datasets = _datasets(sources)
    ages = reduce(np.intersect1d, (whole(data.ages) for data in datasets))
    years = {whole(data.years)[-1] for data in datasets}
    if not len(ages) or len(years) > 1:
        return None
    age, year = _AGE if ages[0] <= _AGE <= ages[-1] else ages[0], years.pop()
    figures = {}
    for name, source in sources.items():
        found = life_expectancy_by_year(source, np.array([age]), level)
        parts = (found.estimate, found.lower, found.upper)
        figures[name] = tuple(float(part[-1, 0]) for part in parts)
    is_period = datasets[0].column_name == "year"
    when = f" in {year}" if is_period else f" for those born in {year}"
    return Headline(f"life expectancy at age {age:g}{when * bool(year)}", figures)


def headline(sources: Mapping[Any, Draws], level: float) -> Headline | None:
    """None if the model has no such figure, or if one of them is not finite."""
    first, found = next(iter(sources.values())), None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # a report gives the status itself
        if MORTALITY_MODELS.name_of(type(first.model)):
            found = _life_expectancies(sources, level)
        elif SIZE_FAMILIES.name_of(type(first.model)) and isinstance(first.data, Losses):
            found = _mean_claims(sources, level)
    if found is None or not all(np.isfinite(median) for median, *_ in found.figures.values()):
        return None
    return found
