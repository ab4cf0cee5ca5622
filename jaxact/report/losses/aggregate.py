"""A study of aggregate claims as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.models.losses.compound import AggregateClaims
from jaxact.report.document import Summary, TextTable, amount, number
from jaxact.report.losses import treaties
from jaxact.studies.aggregate import AggregateStudy


def _moments(claims: AggregateClaims) -> dict[str, float]:
    mean, variance, third = np.asarray(claims.cumulants(3))
    return {
        "mean": mean,
        "sd": np.sqrt(variance),
        "skewness": third / variance**1.5 if 0 < variance < np.inf else np.nan,
    }


def record(study: AggregateStudy) -> dict[str, Any]:
    """The keys of `--json`.

    JSON has no infinity, so `infinite` names the figures whose null stands for it.
    """
    result = study.result
    names = ("at", "cdf", "stop_loss", "levels", "var", "tvar")
    figures = _moments(study.claims) | {name: getattr(result, name) for name in names}
    infinite = [name for name, value in figures.items() if np.isinf(np.asarray(value)).any()]
    return {
        "status": study.status,
        "method": result.method,
        **figures,
        "errors": result.errors,
        "infinite": infinite,
        **({"treaty": treaties.record(study, study.reinsured)} if study.reinsured else {}),
    }


def _figure_table(
    result: Any, title: str, first: str, labels: list[str], headings: dict[str, str]
) -> TextTable:
    """After the labels, each of the result's figures in `headings` beside its error."""
    error_heading = "s.e." if result.method == "simulation" else "error"
    header = [first]
    rows = [[label] for label in labels]
    for name, heading in headings.items():
        header += [heading, error_heading]
        values = np.asarray(getattr(result, name))
        errors = np.asarray(result.errors[name])
        for index, row in enumerate(rows):
            row += [amount(values[index]), number(errors[index], ".1e")]
    return TextTable(title, header, rows)


def _group_table(study: AggregateStudy) -> TextTable:
    rows = []
    for name, (count, size) in zip(study.names, study.claims.groups, strict=True):
        moments = _moments(AggregateClaims(count, size))
        rows.append([name, amount(float(count.mean)), *map(amount, moments.values())])
    return TextTable("Groups", ["group", "claims", "mean", "sd", "skewness"], rows)


def summary(study: AggregateStudy) -> Summary:
    result = study.result
    moments = _moments(study.claims)
    facts = {
        "Method": result.method,
        "Expected number of claims": amount(
            sum(float(count.mean) for count, _ in study.claims.groups)
        ),
        "Mean": amount(moments["mean"]),
        "Standard deviation": amount(moments["sd"]),
        "Skewness": amount(moments["skewness"]),
    }
    if study.reinsured:
        del facts["Mean"], facts["Standard deviation"], facts["Skewness"]
        facts |= treaties.facts(study, study.reinsured)
    tables = treaties.tables(study, study.reinsured) if study.reinsured else _tables(result)
    if len(study.names) > 1:
        tables.append(_group_table(study))
    return Summary(f"Aggregate claims: {study.subject}", facts, tables, _answer(study))


def _answer(study: AggregateStudy) -> str:
    """With the highest of the levels."""
    found = study.reinsured
    result, mean = (found.net, found.mean["net"]) if found else (study.result, study.claims.mean)
    answer = f"The {'net' if found else 'total'} claims average {amount(float(mean))}"
    levels, values = np.asarray(result.levels), np.asarray(result.var)
    if levels.size:
        top = np.argmax(levels)
        chance = f"{100 * levels[top]:.9g}%"
        answer += f", and stay within {amount(values[top])} with a probability of {chance}"
    return f"{answer}.{f' {treaties.answer(study, found)}' if found else ''}"


def _tables(result: Any) -> list[TextTable]:
    tables = []
    amounts = [amount(total) for total in np.asarray(result.at)]
    if amounts:
        headings = {"cdf": "P(S ≤ amount)", "stop_loss": "stop-loss premium"}
        tables.append(_figure_table(result, "Distribution", "amount", amounts, headings))
    levels = [f"{100 * level:.9g}%" for level in np.asarray(result.levels)]
    if levels:
        headings = {"var": "VaR", "tvar": "TVaR"}
        tables.append(_figure_table(result, "Risk measures", "level", levels, headings))
    return tables


def frames(study: AggregateStudy) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name."""
    of_treaties = treaties.frames(study, study.reinsured) if study.reinsured else {}
    return {"figures": study.result.summary(), **of_treaties}
