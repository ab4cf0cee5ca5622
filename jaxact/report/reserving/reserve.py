"""A reserving study as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.inference.status import in_words
from jaxact.registry import RESERVING_METHODS
from jaxact.report import pooling
from jaxact.report.document import Summary, TextTable, number, thinned
from jaxact.report.uncertainty import uncertainty_facts
from jaxact.studies.reserving import ReserveStudy
from jaxact.workflows.reserving.method import Segment
from jaxact.workflows.reserving.result import Reserve

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month"}
_HEADINGS = {
    "rbns": "RBNS",
    "ibnr": "IBNR",
    "standard_error": "s.e.",
    "one_year_error": "one-year s.e.",
}
_ROWS = 25
_WHOLE_UNITS_FROM = 1e4  # of the total paid


def _percentiles(result: Reserve) -> dict[str, Any]:
    errors = list(map(result.quantile_error, LEVELS))
    return {"levels": LEVELS, "values": result.quantile(LEVELS), "monte_carlo_error": errors}


def _segment_record(study: ReserveStudy, segment: Segment) -> dict[str, Any]:
    record: dict[str, Any] = {
        "status": segment.status,
        "reserve": None,
        "standard_error": None,
        "cash_flow": None,
    }
    result = segment.reserve
    if result is None:
        return record
    for name in ("reserve", "standard_error", "cash_flow"):
        record[name] = getattr(result, name)
    record["origins"] = result.triangle.origins
    record["periods_per_year"] = result.triangle.periods_per_year
    record["by_origin"] = {name: values[:-1] for name, values in result._columns().items()}
    for name, value in result.details.items():
        if isinstance(value, Reserve):
            record |= {
                name: value.reserve,
                f"{name}_standard_error": value.standard_error,
                f"{name}_cash_flow": value.cash_flow,
            }
        elif name in ("process_errors", "estimation_errors"):
            record[name.removesuffix("s")] = np.asarray(value)[-1]
        elif name not in ("residuals", "one_year_errors"):
            record[name] = value
    if segment.fit is not None:
        record["parameters"] = segment.fit.model.parameters
    if study.engine is not None:
        record["percentiles"] = _percentiles(result)
        record["uncertainty"] = {"method": study.engine} | getattr(segment.draws, "diagnostics", {})
    if result.draws is not None:
        totals = np.sum(np.asarray(result.draws), 1)
        record["uncertainty"] |= {"draws": len(result.draws), "mean": totals.mean()}
    if study.interest is not None:
        record["discounted_reserve"] = result.present_value(study.interest)
    return record


def record(study: ReserveStudy) -> dict[str, Any]:
    """The keys of `--json`. Segments add up, but not their errors: their dependence is unknown."""
    segments = {name: _segment_record(study, segment) for name, segment in study.segments.items()}
    if "" in segments:
        return {"model": study.model} | segments[""]
    total: dict[str, Any] = {"reserve": None, "standard_error": None, "cash_flow": None}
    if len(study.reserves) == len(segments):
        flows = [np.asarray(part["cash_flow"]) for part in segments.values()]
        total["reserve"] = sum(float(part["reserve"]) for part in segments.values())
        if len({part["periods_per_year"] for part in segments.values()}) == 1:
            longest = max(map(len, flows))
            total["cash_flow"] = sum(np.pad(flow, (0, longest - len(flow))) for flow in flows)
    if study.pool:
        total |= pooling.population_record(study.pool)
        for name, own in pooling.segment_records(study.pool).items():
            segments[name] = own | segments[name] | {"reserve_alone": study.alone.get(name)}
    return {"model": study.model, "status": study.status, **total, "segments": segments}


def _form(results: Any) -> str:
    """Whole units, unless the amounts are small."""
    largest = max(np.abs(np.asarray(result.triangle.latest)).sum() for result in results)
    return ",.0f" if largest >= _WHOLE_UNITS_FROM else ",.2f"


def _facts(study: ReserveStudy, segment: Segment, result: Reserve) -> dict[str, str]:
    form = _form([result])
    triangle = result.triangle
    period = PERIODS.get(triangle.periods_per_year, "period")
    origins = f"origins {triangle.origins[0]} to {triangle.origins[-1]}"
    facts = {
        "Data": f"{origins}, {len(triangle.developments)} development {period}s",
        "Reserve": number(result.reserve, form),
    }
    if study.interest is not None:
        discounted = result.present_value(study.interest)
        facts[f"Discounted at {study.interest:.2%}"] = number(discounted, form)
    if study.engine is not None:
        facts["Standard error"] = number(result.standard_error, form)
    for name in ("rbns", "ibnr"):
        part = result.details.get(name)
        if part:
            error = number(part.standard_error, form)
            facts[name.upper()] = f"{number(part.reserve, form)}, standard error {error}"
    labels = {
        "one_year_standard_error": ("One-year standard error", form),
        "dispersion": ("Dispersion", ",.6g"),
        "settlement_speedup": ("Faster settlement, by origin", ".1%"),
        "loss_ratio": ("Loss ratio", ".1%"),
        "payment_mean": ("Mean payment", ",.6g"),
        "payment_variance": ("Variance of a payment", ",.6g"),
    }
    for name, (label, own_form) in labels.items():
        if name in result.details:
            facts[label] = number(result.details[name], own_form)
    if segment.draws is not None:
        facts |= uncertainty_facts(segment.draws)
    elif "r_hat" in result.details:
        futures = len(result.draws)  # type: ignore[arg-type]
        diagnostics = f"R-hat {result.r_hat:.3f}, {result.divergences} divergences"
        facts["Uncertainty"] = f"NUTS, {futures:,} futures; {diagnostics}"
    elif result.draws is not None:
        facts["Uncertainty"] = f"residual bootstrap, {len(result.draws):,} draws"
    elif study.engine is not None:
        facts["Uncertainty"] = RESERVING_METHODS[study.model].formula
    return facts


def _origin_table(study: ReserveStudy, result: Reserve) -> TextTable:
    hidden = ["process_error", "estimation_error"]
    if study.engine is None:
        hidden.append("standard_error")
    columns = {
        _HEADINGS.get(name, name): values
        for name, values in result._columns().items()
        if name not in hidden
    }
    form = _form([result])
    origins = result.triangle.origins
    labels = [*origins, "total"]
    shown = thinned(len(origins), _ROWS)
    rows = [
        [labels[row], *(number(values[row], form) for values in columns.values())]
        for row in (*shown, len(origins))
    ]
    part = f" ({len(shown)} of {len(origins)})" if len(shown) < len(origins) else ""
    return TextTable(f"By origin{part}", ["origin", *columns], rows)


def _percentile_table(result: Reserve) -> TextTable:
    form = _form([result])
    found = _percentiles(result)
    rows = [["amount", *(number(value, form) for value in found["values"])]]
    if result.draws is None:
        shape = "lognormal" if float(result.reserve) > 0 else "normal"
    else:
        shape = "simulated"
        errors = [number(value, form) for value in found["monte_carlo_error"]]
        rows.append(["Monte Carlo error", *errors])
    header = ["", *(f"{100 * level:g}%" for level in LEVELS)]
    return TextTable(f"Percentiles of the outstanding payments ({shape})", header, rows)


def _tables(study: ReserveStudy, result: Reserve) -> list[TextTable]:
    tables = [_origin_table(study, result)]
    if study.engine is not None and np.isfinite(result.standard_error):
        tables.append(_percentile_table(result))
    return tables


def _segment_table(study: ReserveStudy) -> TextTable:
    form = _form(study.reserves.values()) if study.usable else ""
    rows = []
    reserves = []
    for name, segment in study.segments.items():
        result = segment.reserve
        reserve, error = (result.reserve, result.standard_error) if result else (np.nan, np.nan)
        rows.append([name, in_words(segment.status), number(reserve, form), number(error, form)])
        reserves.append(float(reserve))
    rows.append(["total", "", number(sum(reserves), form), ""])
    if not study.pool:
        return TextTable("By segment", ["segment", "status", "reserve", "s.e."], rows)
    alone = [study.alone.get(name, np.nan) for name in study.segments]
    for row, own in zip(rows, [*alone, sum(alone)], strict=True):
        row.insert(2, number(own, form))
    return TextTable("By segment", ["segment", "status", "alone", "pooled", "s.e."], rows)


def peer_facts(peers: Any) -> dict[str, str]:
    """From the number of other triangles that each has learnt from."""
    pooled = np.count_nonzero(peers)
    if not pooled:
        return {}
    return {
        "Pooled": f"{pooled:,} of {len(peers):,} triangles take their priors from up to "
        f"{max(peers)} like ones; --alone stops that"
    }


def summary(study: ReserveStudy) -> Summary:
    facts = {"Source": study.credit} if study.credit else {}
    facts["Status"] = in_words(study.status)

    def detail(segment: str, name: str) -> Any:
        result = study.segments[segment].reserve
        return result.details.get(name) if result else None

    if any(detail(name, "has_premium") is False for name in study.segments):
        facts["Assumed"] = "a steady volume or growth (else --premium, which may be the same file)"
    only = study.segments.get("")
    if only is None:
        tables = [_segment_table(study)]
        facts |= peer_facts([detail(name, "peers") or 0 for name in study.segments])
        if study.pool:
            facts |= pooling.sampler_facts(study.pool)
            tables.append(pooling.population_table(study.pool, study.pool.population.index))
    elif only.reserve is None:
        tables = []
    else:
        facts |= _facts(study, only, only.reserve)
        tables = _tables(study, only.reserve)
    return Summary(f"{RESERVING_METHODS.title(study.model)}: {study.subject}", facts, tables)


def _segment_frames(study: ReserveStudy, result: Reserve) -> dict[str, Any]:
    import pandas as pd

    triangle = result.triangle
    flow = np.asarray(result.cash_flow)
    flows: dict[str, Any] = {"period": np.arange(1, len(flow) + 1)}
    for name in ("rbns", "ibnr"):
        if name in result.details:
            flows[name] = result.details[name].cash_flow
    flows["total"] = flow
    if study.interest is not None:
        flows["discounted"] = flow * result._discount(study.interest)
    cells = {name: np.ravel(getattr(triangle, name)) for name in ("cumulative", "incremental")}
    cells["residual"] = np.ravel(result.residuals)
    index = pd.MultiIndex.from_product(
        [triangle.origins, triangle.developments], names=["origin", "development"]
    )
    tables = {
        "by_origin": result.summary().reset_index(),
        "cash_flow": pd.DataFrame({name: np.asarray(values) for name, values in flows.items()}),
        "cells": pd.DataFrame(cells, index).dropna(how="all").reset_index(),
    }
    if "factors" in result.details:
        factors = np.append(result.factors, result.tail)
        tables["factors"] = pd.DataFrame(
            {"from_development": triangle.developments, "factor": factors}
        )
    if "psi" in result.details:
        psi = np.asarray(result.psi)
        tables["psi"] = pd.DataFrame({"delay": np.arange(len(psi)), "psi": psi})
    if study.engine is not None:
        headings = {"levels": "level", "values": "amount"}
        tables["percentiles"] = pd.DataFrame(_percentiles(result)).rename(columns=headings)
    return tables


def frames(study: ReserveStudy) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name. Several segments add a first column."""
    import pandas as pd

    parts = {name: _segment_frames(study, result) for name, result in study.reserves.items()}
    if "" in parts:
        return parts[""]
    tables = {}
    for name in next(iter(parts.values())):
        by_segment = {segment: part[name] for segment, part in parts.items()}
        tables[name] = pd.concat(by_segment, names=["segment"]).reset_index(0)
    if study.pool:
        tables |= pooling.frames(study.pool) | {"reserves": pooled_reserves(study).reset_index()}
    return tables


def pooled_reserves(study: ReserveStudy) -> Any:
    """Each segment's reserve alone and pooled, with the interval of its outstanding payments."""
    import pandas as pd

    rows = {
        name: [study.alone.get(name, np.nan), float(own.reserve), *own.quantile([0.05, 0.95])]
        for name, own in study.reserves.items()
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["alone", "pooled", "lower", "upper"])
    return table.rename_axis("segment")
