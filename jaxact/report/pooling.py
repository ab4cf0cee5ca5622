"""Pooled segments as a JSON record, a summary and tables."""

from itertools import islice
from typing import Any

import numpy as np

from jaxact.inference.diagnostics import least_sample_size
from jaxact.inference.status import Status
from jaxact.report.document import (
    Summary,
    TextTable,
    number,
    status_in_words,
    with_interval,
)
from jaxact.report.uncertainty import ENGINE_NAMES, interval_header, prior_facts
from jaxact.studies.headline import Headline, headline
from jaxact.studies.pooling import PooledStudy

_ROWS = 25
_WHOLE_FROM = 1000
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
    population["spread_scale"] = study.pooled.spread_scales()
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
    r_hat, least = max(found["r_hat"], found["segment_r_hat"]), least_sample_size(found)
    text = f"NUTS; R-hat {r_hat:.3f}, effective sample size {least:,.0f}"
    return {"Uncertainty": f"{text}, {found['divergences']} divergences"}


def shown_parameters(study: PooledStudy) -> list[str]:
    """Those that vary. Of an array by year, the last entry."""
    varying = study.population.index[study.population["spread"] > 0]
    return list({label.partition("[")[0]: label for label in varying}.values())


def population_table(study: PooledStudy, labels: Any) -> TextTable:
    _, *ends = interval_header(study.level)
    shown = study.population.loc[:, :"spread_upper"]
    rows = []
    for label in labels:
        centre, spread = np.split(shown.loc[label].to_numpy(), 2)
        spreads = (number(each, ".3g") for each in spread)
        rows.append([label, *map(number, centre), *spreads, study.scales[label] or "-"])
    title = "The population (a spread is a standard deviation, on the scale in the last column)"
    return TextTable(title, ["", "centre", *ends, "spread", *ends, "spread of"], rows)


def _figure(value: float) -> str:
    if value < 1:
        return number(value, ".3g")
    return number(value, ",.0f" if value >= _WHOLE_FROM else ".2f")


def _headline_table(study: PooledStudy, found: Headline) -> TextTable:
    rows = [[str(name), *map(_figure, own)] for name, own in islice(found.figures.items(), _ROWS)]
    title = found.name[0].upper() + found.name[1:]
    title += f" (the first {_ROWS})" * (len(study.pooled) > _ROWS)
    return TextTable(title, ["segment", "pooled", *interval_header(study.level)[1:]], rows)


def _headline_answer(study: PooledStudy, found: Headline) -> str:
    ordered = sorted(found.figures, key=found.figures.__getitem__)
    least, most = (
        f"{with_interval(found.figures[name], level=study.level)} for {name}"
        for name in (ordered[0], ordered[-1])
    )
    among = f"all {len(study.pooled):,}" if len(study.pooled) > _ROWS else "the"
    return f"Over {among} segments, {found.name} runs from {least} to {most}."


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
    priors = study.pooled._priors
    facts |= prior_facts(priors and f"for the population's centre, {priors}")
    last_of_each = {label.partition("[")[0]: label for label in study.population.index}
    tables = [_parameter_table(study, label) for label in shown_parameters(study)]
    tables.append(population_table(study, last_of_each.values()))
    title = f"Pooled {study.model_name}: {study.subject}"
    found = headline(study.pooled, study.level)
    if found:
        tables.insert(0, _headline_table(study, found))
        return Summary(title, facts, tables, _headline_answer(study, found))
    label = next(iter(shown_parameters(study) or last_of_each.values()))
    centre = with_interval(study.population.loc[label].iloc[:3], ".5g", study.level)
    own = study.table.xs(label, level="parameter")["pooled"] if shown_parameters(study) else None
    answer = f"The population's {label} is {centre}"
    if own is not None:
        answer += f", and the segments' run from {number(own.min())} to {number(own.max())}"
    return Summary(title, facts, tables, f"{answer}.")


def frames(study: PooledStudy) -> dict[str, Any]:
    population = study.population.assign(spread_scale=list(study.scales.values()))
    return {"parameters": study.table.reset_index(), "population": population.reset_index()}
