"""The presentation of the engines' results: that of the model's own area, if it has one."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.errors import InputError
from jaxact.inference.batch import Fits
from jaxact.inference.covariates.regression import Regression
from jaxact.inference.credibility import Credibility
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate, normal_estimate
from jaxact.inference.fit import Fit
from jaxact.inference.pooling.pooled import Pooled
from jaxact.inference.posterior import Posterior
from jaxact.registry import REGISTRIES_BY_AREA, RESERVING_METHODS
from jaxact.report.document import Plot, amount, status_in_words, with_interval
from jaxact.report.plots import band, panels, plain
from jaxact.report.presentation import Presentation, of_study
from jaxact.report.tables import dots, of_table
from jaxact.report.uncertainty import uncertainty_facts
from jaxact.studies.headline import headline
from jaxact.studies.pooling import PooledStudy
from jaxact.studies.segments import SegmentStudy
from jaxact.workflows.engines import fit_behind

_LEVEL = 0.9  # of the intervals in plots
_MOST_PANELS = 6
_LONG = 12  # numbers, from which an array is drawn as a curve


def _area_of(model: type) -> str | None:
    for area, registries in REGISTRIES_BY_AREA.items():
        if any(registry.name_of(model) for registry in registries):
            return area
    is_reserving = any(method.model is model for method in RESERVING_METHODS.values())
    return "reserving" if is_reserving else None


def _parameters(source: Fit | Draws) -> Plot:
    found = source._parameter_estimates(_LEVEL)
    names = list(found.estimate)[:_MOST_PANELS]
    figure, axes = panels(len(names), height=3.0)
    for axis, name in zip(axes, names, strict=True):
        middle, lower, upper = (
            np.ravel(part[name]) for part in (found.estimate, found.lower, found.upper)
        )
        band(axis, np.arange(len(middle)), middle, lower, upper)
        axis.set(title=plain(name), **({"xticks": []} if len(middle) == 1 else {}))
    return Plot("Parameters", "Estimates with 90% intervals.", figure)


def of_any_model(source: Fit | Draws, fit: Fit) -> Presentation:
    def answer() -> str:
        table = source.summary()
        first = with_interval(table.iloc[0][[table.columns[0], "lower", "upper"]])
        others = f" The table has the other {len(table) - 1:,}." * (len(table) > 1)
        return f"The parameter {table.index[0]} is {first}.{others}"

    title = f"{type(source.model).__name__} fit"
    facts = {"Status": status_in_words(getattr(source, "status", None) or fit.status)}
    if isinstance(source, Posterior):
        facts |= _posterior_facts(source)
    drawings = {"parameters": lambda: _parameters(source)}
    return of_table(title, answer, source.to_frame, drawings, facts)


def _posterior_facts(source: Posterior) -> dict[str, str]:
    return uncertainty_facts(source) | {"Estimates": "the posterior's medians"}


def _of_new_segment(source: Posterior) -> Presentation:
    """It holds the largest segment's data for its ages, so nothing of that data is shown."""

    def answer() -> str:
        found = headline({"new": source}, _LEVEL)
        if found is None:
            return "These are the parameters of a new segment of the population, with no data."
        figure = with_interval(found.figures["new"])
        return f"For a new segment of the population, with no data, {found.name} is {figure}."

    def frames() -> dict[str, Any]:
        found = {"parameters": source.to_frame()}
        if _area_of(type(source.model)) == "mortality":
            usual = _of_fitted(source).frames()
            found |= {name: usual[name] for name in ("life_expectancy", "life_table")}
        return found

    facts = {
        "Data": "none; any ages and settings are those of the pool's largest segment",
        "Status": status_in_words(source.status),
    }
    title = f"New segment: pooled {_model_name(type(source.model))}"
    drawings = {"parameters": lambda: _parameters(source)}
    shown = of_table(title, answer, source.to_frame, drawings, facts | _posterior_facts(source))
    return shown._replace(frames=frames, saved=lambda: {"draws.nc": source})


def _of_source(source: Fit | Draws) -> Presentation:
    if getattr(source, "_batched", False):
        return _of_batch(source)
    if isinstance(source, Posterior) and source._is_new_segment:
        return _of_new_segment(source)
    return _of_fitted(source)


def _of_fitted(source: Fit | Draws) -> Presentation:
    fit = source if isinstance(source, Fit) else fit_behind(source)
    fit._require_ok()
    area = "losses" if isinstance(source.model, Regression) else _area_of(type(source.model))
    present = importlib.import_module(f"jaxact.report.{area}.results").of_fit if area else None
    shown = (present and present(source, fit)) or of_any_model(source, fit)
    return shown._replace(saved=lambda: {"fit.json" if source is fit else "draws.nc": source})


def _model_name(model: type) -> str:
    registries = [each for own in REGISTRIES_BY_AREA.values() for each in own]
    return next(filter(None, (each.name_of(model) for each in registries)), model.__name__)


def _of_segments(fits: Mapping[Any, Fit]) -> Presentation:
    name = _model_name(type(next(iter(fits.values())).model))
    return of_study("segments", SegmentStudy("", name, {str(key): fits[key] for key in fits}))


def _of_batch(fits: Any) -> Presentation:
    if isinstance(fits, Draws):
        raise InputError("these draws hold a batch; take one member of it")
    return _of_segments({member: fits[member] for member in range(len(fits.status_code))})


def _of_pool(pooled: Pooled) -> Presentation:
    return of_study("pooling", PooledStudy("", _model_name(pooled._method.model), pooled, {}))


def _estimates(table: Any) -> Plot:
    columns = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    if len(table) < _LONG or not table["quantity"].str.fullmatch(r"\[\d+\]").all():
        return dots("Estimate", "With its interval.", list(table["quantity"]), *columns)
    figure, (axis,) = panels()
    band(axis, np.arange(len(table)), *columns)
    axis.set(xlabel="Place in the array")
    return Plot("Estimate", "With its interval.", figure)


def _of_estimate(found: Estimate) -> Presentation:
    def answer() -> str:
        table = found.to_frame()
        row = table.iloc[0]
        what = "The estimate" if len(table) == 1 else f"The first of {len(table):,} estimates"
        ends = f"{amount(row['lower'])} to {amount(row['upper'])}"
        return f"{what} is {amount(row['estimate'])}, with an interval of {ends}."

    drawings = {"estimate": lambda: _estimates(found.to_frame())}
    return of_table("Estimate", answer, found.to_frame, drawings)


def _of_credibility(found: Credibility) -> Presentation:
    premiums = np.asarray(found.premiums)

    def answer() -> str:
        extent = f"{amount(premiums.min())} to {amount(premiums.max())}"
        return (
            f"The premiums run from {extent}, about a collective {amount(float(found.collective))}."
        )

    def draw() -> Plot:
        interval = normal_estimate(premiums, np.asarray(found.standard_errors), _LEVEL)
        ends = interval.lower, interval.upper
        return dots("Credibility premiums", "With 90% intervals.", found.segments, premiums, *ends)

    return of_table("Credibility", answer, found.to_frame, {"premiums": draw})


PRESENTERS: dict[Any, Any] = {
    Fit: _of_source,
    Draws: _of_source,
    Fits: _of_batch,
    dict[str, Fit]: _of_segments,
    Pooled: _of_pool,
    Estimate: _of_estimate,
    Credibility: _of_credibility,
}
