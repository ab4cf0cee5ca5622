"""Pooled segments as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.inference.status import Status
from jaxact.report.document import Summary, TextTable, number, status_in_words, with_interval
from jaxact.report.uncertainty import ENGINE_NAMES, interval_header
from jaxact.studies.pooling import PooledStudy

_ROWS = 25
_KEYS = {"pooled": "parameters", "standard_error": "standard_errors"}


def _by_parameter(column: Any) -> dict[str, Any]:
    """A column whose labels are as `beta` or `psi[2]`: a number or a list for each parameter."""
    found: dict[str, Any] = {}
    for label, value in column.items():
        name, bracket, _ = label.partition("[")
        found[name] = [*found.get(name, []), value] if bracket else value
    return found


def segment_records(study: PooledStudy) -> dict[str, dict[str, Any]]:
    records: dict[str, dict[str, Any]] = {}
    for name, rows in study.table.groupby("segment", sort=False):
        columns = rows.droplevel("segment").items()
        figures = {_KEYS.get(title, title): _by_parameter(column) for title, column in columns}
        records[name] = {"status": study.pooled.status} | figures
    for name, cause in study.refused.items():
        records[name] = {"status": Status.NOT_IDENTIFIED, "message": cause, "parameters": {}}
    return records


def population_record(study: PooledStudy) -> dict[str, Any]:
    population = {title: _by_parameter(column) for title, column in study.population.items()}
    uncertainty = {"method": study.pooled.method, "level": study.level} | study.pooled.diagnostics
    return {"population": population, "uncertainty": uncertainty}


def record(study: PooledStudy) -> dict[str, Any]:
    found = {"model": study.model_name, "status": study.status, "segments": segment_records(study)}
    return found | population_record(study)


def sampler_facts(study: PooledStudy) -> dict[str, str]:
    found = study.pooled.diagnostics
    if "misfit" in found:
        name = ENGINE_NAMES[study.pooled.method]
        return {"Uncertainty": f"{name}, a normal approximation; misfit {found['misfit']:.2f}"}
    r_hat, least = max(found["r_hat"], found["segment_r_hat"]), found["ess_bulk"]
    text = f"NUTS; R-hat {r_hat:.3f}, effective sample size {least:,.0f}"
    return {"Uncertainty": f"{text}, {found['divergences']} divergences"}


def shown_parameters(study: PooledStudy) -> list[str]:
    """Those that vary. Of an array by year, the last entry."""
    varying = study.population.index[study.population["spread"] > 0]
    return list({label.partition("[")[0]: label for label in varying}.values())


def population_table(study: PooledStudy, labels: Any) -> TextTable:
    _, *ends = interval_header(study.level)
    shown = study.population.loc[:, :"spread_upper"]
    rows = [[label, *map(number, shown.loc[label])] for label in labels]
    title = "The population (the spread of a positive parameter is that of its logarithm)"
    return TextTable(title, ["", "centre", *ends, "spread", *ends], rows)


def _parameter_table(study: PooledStudy, label: str) -> TextTable:
    table = study.table.xs(label, level="parameter").loc[:, :"credibility"]
    rows = [
        [name, *map(number, figures[:-1]), number(figures[-1], ".0%")]
        for name, figures in zip(table.index[:_ROWS], np.asarray(table), strict=False)
    ]
    title = label + f" (the first {_ROWS}; --out has all)" * (len(table) > _ROWS)
    header = ["segment", "alone", "pooled", *interval_header(study.level), "credibility"]
    return TextTable(title, header, rows)


def summary(study: PooledStudy) -> Summary:
    segments = f"{len(study.pooled):,}" + f", and {len(study.refused)} left out" * bool(
        study.refused
    )
    facts = {"Segments": segments, "Status": status_in_words(study.status)} | sampler_facts(study)
    last_of_each = {label.partition("[")[0]: label for label in study.population.index}
    tables = [_parameter_table(study, label) for label in shown_parameters(study)]
    tables.append(population_table(study, last_of_each.values()))
    label = next(iter(shown_parameters(study) or last_of_each.values()))
    centre = with_interval(study.population.loc[label].iloc[:3], ".5g", study.level)
    own = study.table.xs(label, level="parameter")["pooled"] if shown_parameters(study) else None
    answer = f"The population's {label} is {centre}"
    if own is not None:
        answer += f", and the segments' run from {number(own.min())} to {number(own.max())}"
    return Summary(f"Pooled {study.model_name}: {study.subject}", facts, tables, f"{answer}.")


def frames(study: PooledStudy) -> dict[str, Any]:
    return {"parameters": study.table.reset_index(), "population": study.population.reset_index()}
