"""A study of claim sizes or counts as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.inference.estimate import Estimate
from jaxact.inference.status import in_words
from jaxact.models.losses.samples import Losses, Totals
from jaxact.report.document import Summary, TextTable, amount, number
from jaxact.report.uncertainty import (
    interval_figures,
    interval_header,
    uncertainty_facts,
    uncertainty_record,
)
from jaxact.studies.losses import LossStudy
from jaxact.workflows.losses.ranking import ranking


def record(study: LossStudy) -> dict[str, Any]:
    """The keys of `--json`."""
    fit, found = study.fit, study.parameters
    unknown = dict.fromkeys(fit.model.parameters)
    result = ranking(study.fits)[0] | {
        "status": study.status,
        "message": fit.message,
        "parameters": fit.model.parameters if found else unknown,
        "standard_errors": found.standard_error if found else unknown,
        "observations": np.sum(np.asarray(fit.data.observed)),
        "ranking": ranking(study.fits),
    }
    del result["aic_difference"]
    if isinstance(fit.data, Losses):
        result["zeros"] = fit.data.zeros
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
    notes = [f"{len(amounts):,} claims", f"largest {amount(amounts.max())}"]
    if data.truncation is not None:
        notes.append("left-truncated")
    if data.limit is not None:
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
    rows = []
    for name, value in study.fit.model.parameters.items():
        columns = [np.ravel(part) for part in (value, *interval_figures(found, name))]
        for index in range(value.size):
            label = f"{name}[{index}]" if value.ndim else name
            rows.append([label, *(amount(column[index]) for column in columns)])
    return TextTable("Parameters", ["", "estimate", *interval_header(study.level)], rows)


def _ranking_table(families: list[dict[str, Any]]) -> TextTable:
    rows = []
    for family in families:
        scores = [number(family[key], ",.2f") for key in ("loglik", "aic", "aic_difference")]
        rows.append([family["family"], in_words(family["status"]), *scores])
    header = ["family", "status", "log-likelihood", "AIC", "above the best"]
    return TextTable("Families by AIC", header, rows)


def summary(study: LossStudy) -> Summary:
    fit = study.fit
    families = ranking(study.fits)
    compared = len(families) > 1
    facts = {"Data": data_in_words(fit.data)}
    if study.credit:
        facts["Source"] = study.credit
    facts["Family"] = f"{study.family} (the best by AIC)" if compared else study.family
    facts["Status"] = in_words(study.status)
    tables = []
    if study.parameters:
        facts["Log-likelihood"] = number(fit.loglik, ",.2f")
        facts["AIC"] = number(families[0]["aic"], ",.2f")
        if isinstance(fit.data, Losses):
            facts |= _moment_facts(fit.model)
        facts |= uncertainty_facts(study.uncertainty)
        tables.append(_parameter_table(study, study.parameters))
    if compared:
        tables.append(_ranking_table(families))
    return Summary(f"Loss distribution: {study.subject}", facts, tables)


def frames(study: LossStudy) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name."""
    import pandas as pd

    source = study.fit if study.uncertainty is None else study.uncertainty
    return {
        "parameters": source.summary(study.level).reset_index(),
        "ranking": pd.DataFrame(ranking(study.fits)),
    }
