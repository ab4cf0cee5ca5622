"""The presentation of claims, their fits, aggregate claims and treaties from Python."""

from typing import Any

import jax
import numpy as np

from jaxact.display import inputs_of, table_of
from jaxact.inference.covariates.regression import Regression
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.models.base import with_fields
from jaxact.models.losses.samples import Counts, Losses, Totals
from jaxact.models.losses.treaty import Treaty
from jaxact.numerics.keys import as_key
from jaxact.registry import REGISTRIES_BY_AREA
from jaxact.report.document import Drawings, Plot, amount, status_in_words
from jaxact.report.losses import fit_plots
from jaxact.report.losses.fit import data_in_words
from jaxact.report.losses.treaties import risk_in_words, terms_in_words
from jaxact.report.plots import BLUE, INK, continuous, logarithmic, panels
from jaxact.report.presentation import Presentation, of_study
from jaxact.report.tables import dots, of_table, require_single
from jaxact.studies.aggregate import AggregateStudy
from jaxact.studies.losses import LossStudy
from jaxact.studies.regression import RegressionStudy
from jaxact.workflows.losses.aggregate import Aggregate
from jaxact.workflows.losses.goodness import tail_table
from jaxact.workflows.losses.programme import Programme
from jaxact.workflows.losses.reinsure import Reinsured
from jaxact.workflows.losses.treaty_prices import TreatyPrice

_BINS = 40
_LEAST_FOR_THRESHOLDS = 50  # claims


def _family_of(model: type) -> str | None:
    return next(filter(None, (each.name_of(model) for each in REGISTRIES_BY_AREA["losses"])), None)


def of_fit(source: Fit | Draws, fit: Fit) -> Presentation | None:
    if isinstance(fit.model, Regression):
        family = _family_of(fit.model._recipe.base)
        study = RegressionStudy("", None, str(family), fit, source)
        return of_study("losses.regression", study) if family else None
    if isinstance(fit.data, Totals):
        return None
    fits = {str(_family_of(type(fit.model))): fit}
    return of_study("losses.fit", LossStudy("", None, fits, source, losses=fit.data))


def _histogram(title: str, values: np.ndarray, weights: Any, on_log_scale: bool) -> Plot:
    figure, (axis,) = panels()
    has_spread = on_log_scale and values.min() < values.max()
    edges = np.geomspace(values.min(), values.max(), _BINS) if has_spread else _BINS
    axis.hist(values, edges, weights=weights, color=BLUE)
    axis.set(xlabel=title, ylabel="Number")
    if has_spread:
        logarithmic(axis.xaxis)
    if not has_spread:
        continuous(axis)
    return Plot(title, "As they were recorded.", figure)


def _observed_tail(losses: Losses) -> Plot:
    _, sizes, survival = fit_plots.product_limit(losses)
    figure, (axis,) = panels(height=4.6)
    axis.plot(sizes, survival, ".", color=INK, markersize=4)
    axis.set(yscale="log", xlabel="Claim", ylabel="Probability of a larger claim")
    logarithmic(axis.xaxis)
    return Plot("Tail", "A Pareto tail is a straight line here.", figure)


def _of_losses(losses: Losses) -> Presentation:
    require_single(np.ndim(losses.amounts) == 1, losses)
    seen = np.asarray(losses.observed)
    weights = None if losses.weights is None else np.asarray(losses.weights)[seen]
    drawings: dict[str, Any] = {
        "tail": lambda: _observed_tail(losses),
        "histogram": lambda: _histogram("Claims", np.asarray(losses._sizes())[seen], weights, True),
    }
    if losses.lower is None and seen.sum() >= _LEAST_FOR_THRESHOLDS:
        drawings["thresholds"] = lambda: fit_plots.by_threshold(tail_table(losses), np.nan)
    fields = ("amounts", "truncation", "limit", "weights", "lower")
    names = [name for name in fields if np.ndim(getattr(losses, name))]
    answer = f"{data_in_words(losses)}."
    return of_table("Claims", lambda: answer, lambda: table_of(losses, names), drawings)


def _of_rows(data: Counts | Totals) -> Presentation:
    values, exposure = (np.asarray(each) for each in data._values())
    require_single(values.ndim == 1, data)
    seen = np.asarray(data.observed)
    title = "Claims for a unit of exposure"
    drawings = {"histogram": lambda: _histogram(title, values[seen] / exposure[seen], None, False)}

    def frame() -> Any:
        import pandas as pd

        return pd.DataFrame({"claims": values, "exposure": exposure})

    answer = f"{data_in_words(data).capitalize()}."
    return of_table("Claims", lambda: answer, frame, drawings)


def _risk_measures(title: str, sides: dict[str, Aggregate]) -> Drawings:
    """For a result whose model is no longer at hand."""
    rows = {
        f"{side} {row.figure} at {row.argument:g}".strip(): row.value
        for side, found in sides.items()
        for row in found.summary().itertuples()
        if row.figure != "cdf"
    }
    return {"figures": lambda: dots(title, "", list(rows), list(rows.values()))}


def _study_of_call(inputs: dict[str, Any], gross: Aggregate, **parts: Any) -> Presentation:
    claims = inputs["claims"]
    names = [f"group {number + 1}" for number in range(len(claims.groups))]
    return of_study("losses.aggregate", AggregateStudy("", claims, names, gross, **parts))


def _flattened(found: Aggregate) -> Aggregate:
    return jax.tree.map(np.ravel, found)


def _of_aggregate(found: Aggregate) -> Presentation:
    inputs = inputs_of(found)
    if inputs:
        return _study_of_call(inputs, _flattened(found))
    require_single(np.shape(found.var) == np.shape(found.levels), found)
    title, answer = "Aggregate claims", "The table has each figure with its error."
    return of_table(title, lambda: answer, found.to_frame, _risk_measures(title, {"": found}))


def _of_reinsured(found: Reinsured) -> Presentation:
    inputs = inputs_of(found)
    if inputs:
        given = inputs["treaties"]
        listed = [given] if isinstance(given, Treaty) else list(given)
        treaties = {f"treaty {number}": each for number, each in enumerate(listed, 1)}
        price = jax.tree.map(np.ravel, found.price)
        sides = {side: _flattened(getattr(found, side)) for side in ("gross", "ceded", "net")}
        flat = with_fields(found, price=price, **sides)
        key = as_key(0) if inputs.get("key") is None else as_key(inputs["key"])
        return _study_of_call(inputs, flat.gross, treaties=treaties, reinsured=flat, key=key)
    require_single(np.ndim(found.mean["net"]) == 0, found)
    title = "Gross, ceded and net claims"
    answer = f"The net claims average {amount(float(found.mean['net']))}."
    drawings = _risk_measures(title, {"gross": found.gross, "net": found.net})
    return of_table(title, lambda: answer, found.to_frame, drawings)


def _of_price(found: TreatyPrice) -> Presentation:
    premiums = np.ravel(found.premium)
    labels = [f"treaty {number + 1}" for number in range(len(premiums))]
    drawings = {"premiums": lambda: dots("Pure premiums", "Paid at the start.", labels, premiums)}
    answer = f"The pure premium is {amount(premiums.sum())}{' in all' * (len(premiums) > 1)}."
    return of_table("Treaty prices", lambda: answer, found.to_frame, drawings)


def _of_programme(found: Programme) -> Presentation:
    terms = list(map(terms_in_words, found.treaties))
    answer = (
        f"The cheapest programme is {'; '.join(terms)}. It costs {amount(found.cost)}, and "
        f"leaves {risk_in_words(found)}."
    )
    shares = [float(each.share) for each in found.treaties]
    drawings = {"shares": lambda: dots("Shares ceded", "Of each treaty.", terms, shares)}
    facts = {"Status": status_in_words(found.status)}
    return of_table("Reinsurance programme", lambda: answer, found.to_frame, drawings, facts)


PRESENTERS: dict[Any, Any] = {
    Losses: _of_losses,
    Counts: _of_rows,
    Totals: _of_rows,
    Aggregate: _of_aggregate,
    Reinsured: _of_reinsured,
    TreatyPrice: _of_price,
    Programme: _of_programme,
}
