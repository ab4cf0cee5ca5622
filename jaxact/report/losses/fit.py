"""A study of claim sizes or counts as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.inference.estimate import Estimate
from jaxact.inference.status import Status
from jaxact.models.base import flaw_in_words
from jaxact.models.losses.samples import Losses, Totals
from jaxact.report.document import (
    Summary,
    TextTable,
    amount,
    number,
    status_in_words,
    with_interval,
)
from jaxact.report.uncertainty import (
    interval_figures,
    interval_header,
    median_column,
    median_figures,
    point_facts,
    point_name,
    uncertainty_facts,
    uncertainty_record,
)
from jaxact.studies.losses import LossStudy
from jaxact.workflows.losses.ranking import ranking


def _observations(data: Any) -> Any:
    seen, weights = np.asarray(data.observed), getattr(data, "weights", None)
    return np.sum(seen) if weights is None else np.sum(np.asarray(weights)[seen])


def _settings(model: Any) -> dict[str, Any]:
    return {name: getattr(model, name) for name in model._settings}


def record(study: LossStudy) -> dict[str, Any]:
    """The keys of `--json`."""
    fit, found = study.fit, study.parameters
    unknown = dict.fromkeys(fit.model.parameters)
    result = ranking(study.fits)[0] | {
        "status": study.status,
        "message": fit.message,
        "parameters": (fit.model.parameters if found else unknown) | _settings(fit.model),
        "standard_errors": found.standard_error if found else unknown,
        "observations": _observations(fit.data),
        "ranking": ranking(study.fits),
    }
    del result["aic_difference"]
    if isinstance(fit.data, Losses):
        result["zeros"] = fit.data.zeros
    if hasattr(study.tests, "columns"):
        result["goodness_of_fit"] = study.tests.reset_index().to_dict("records")
    if found:
        result["uncertainty"] = uncertainty_record(study.uncertainty, found, study.level)
    return result


def data_in_words(data: Any) -> str:
    if not isinstance(data, Losses):
        counts, exposure = (np.sum(np.asarray(values)) for values in data._values())
        rows = np.sum(np.asarray(data.observed))
        if isinstance(data, Totals):
            return f"claims of {amount(counts)} in {rows:,} rows, exposure {amount(exposure)}"
        return f"{counts:,.0f} claims in {rows:,} rows, exposure {amount(exposure)}"
    amounts = np.asarray(data.amounts)
    notes = [f"{_observations(data):,.10g} claims", f"largest {amount(np.nanmax(amounts))}"]
    if data.lower is not None:
        notes = [f"{notes[0]} in {len(amounts):,} bands"]
    if data.truncation is not None:
        point = "" if data.truncation.ndim else f" at {amount(float(data.truncation))}"
        notes.append(f"left-truncated{point}")
    if data.limit is not None and data.lower is None:
        notes.append(f"{np.sum(amounts >= np.asarray(data.limit)):,} censored")
    if data.zeros:
        notes.append(f"{int(data.zeros):,} zeros left out")
    return ", ".join(notes)


def _moment_facts(model: Any) -> dict[str, str]:
    mean = float(model.moment(1))
    square = float(model.moment(2))
    deviation = np.inf if np.isinf(square) else np.sqrt(square - mean**2)
    return {"Mean": amount(mean), "Standard deviation": amount(deviation)}


def _parameter_table(study: LossStudy, found: Estimate) -> TextTable:
    rows, others = [], [*median_column(study), *interval_header(study.level)]
    for name, value in study.fit.model.parameters.items():
        figures = (value, *median_figures(study, name), *interval_figures(found, name))
        columns = [np.ravel(part) for part in figures]
        for index in range(value.size):
            label = f"{name}[{index}]" if value.ndim else name
            rows.append([label, *(amount(column[index]) for column in columns)])
    for name, value in _settings(study.fit.model).items():
        rows.append([name, amount(float(value)), *[""] * len(others)])
    return TextTable("Parameters", ["", point_name(study), *others], rows)


def _ranking_table(families: list[dict[str, Any]]) -> TextTable:
    rows = []
    for family in families:
        scores = [number(family[key], ",.2f") for key in ("loglik", "aic", "aic_difference")]
        rows.append([family["family"], status_in_words(family["status"], short=True), *scores])
    header = ["family", "status", "log-likelihood", "AIC", "above the best"]
    return TextTable("Families by AIC", header, rows)


def _test_table(tests: Any) -> TextTable:
    replicates = tests.replicates.iloc[0]
    header, rows = ["", "statistic", "p-value", *["s.e."] * bool(replicates)], []
    for name, row in tests.iterrows():
        chances = (number(value, ".3f") for value in (row.p_value, row.p_value_error))
        rows.append([name, number(row.statistic, ".4g"), *chances][: len(header)])
    title = f"Tests of the fit, against {replicates:,} refits" if replicates else "Test of the fit"
    return TextTable(title, header, rows)


def _answer(study: LossStudy) -> str:
    found = study.parameters
    if not found:
        return f"The fit {status_in_words(study.status)}."
    subject = "The best family by AIC" if len(study.fits) > 1 else "The fitted distribution"
    if study.fit.status == Status.ON_BOUNDARY and not median_column(study):
        cause = flaw_in_words(study.fit.model, study.fit.data)
        if cause:
            return f"{subject} is {study.family}, but {cause}."

    def interval_of(name: str) -> tuple[Any, ...]:
        (middle,) = median_figures(study, name) or [study.fit.model.parameters[name]]
        return middle, found.lower[name], found.upper[name]

    parts = [
        f"{name} {with_interval(interval_of(name), level=study.level)}"
        for name, value in study.fit.model.parameters.items()
        if not value.ndim
    ]
    lead = ", with the posterior medians " if median_column(study) else ", with "
    return f"{subject} is {study.family}{lead * bool(parts)}{' and '.join(parts)}."


def summary(study: LossStudy) -> Summary:
    fit = study.fit
    families = ranking(study.fits)
    compared = len(families) > 1
    facts = {"Data": data_in_words(fit.data)}
    if study.credit:
        facts["Source"] = study.credit
    facts["Family"] = f"{study.family} (the best by AIC)" if compared else study.family
    facts["Status"] = status_in_words(study.status)
    tables = []
    if study.parameters:
        facts["Log-likelihood"] = number(fit.loglik, ",.2f")
        facts["AIC"] = number(families[0]["aic"], ",.2f")
        if isinstance(fit.data, Losses):
            facts |= _moment_facts(fit.model)
        facts |= uncertainty_facts(study.uncertainty)
        at_point = "the likelihood, any moments and the fitted curves"
        facts |= point_facts(study, at_point, "the estimates in the parameters' file or sheet")
        tables.append(_parameter_table(study, study.parameters))
    if isinstance(study.tests, str):
        facts["Tests of the fit"] = f"none: {study.tests}"
    elif study.tests is not None:
        tables.append(_test_table(study.tests))
    if compared:
        tables.append(_ranking_table(families))
    return Summary(f"Loss distribution: {study.subject}", facts, tables, _answer(study))


def frames(study: LossStudy) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name."""
    import pandas as pd

    source = study.fit if study.uncertainty is None else study.uncertainty
    tests = {"tests": study.tests.reset_index()} if hasattr(study.tests, "columns") else {}
    tail = {} if study.tail is None else {"thresholds": study.tail}
    return {
        **tests,
        **tail,
        "parameters": source.summary(study.level).reset_index(),
        "ranking": pd.DataFrame(ranking(study.fits)),
    }
