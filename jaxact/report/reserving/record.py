"""A reserving study as a JSON record."""

from typing import Any

import numpy as np

from jaxact.report import pooling
from jaxact.studies.reserving import ReserveStudy
from jaxact.studies.reserving_review import Review
from jaxact.workflows.reserving.method import Segment
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.total import ReserveTotal

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
SOLVENCY_LEVEL = 0.995
_NOT_RECORDED = ("residuals", "one_year_errors", "tail_factors", "error_of_mean")
_ADDED_UP = ("case_reserve", "ibnr", "unpaid", "discounted_reserve")


def percentiles(study: ReserveStudy, result: Reserve | ReserveTotal) -> dict[str, Any]:
    levels = study.levels or _LEVELS
    values, errors = result.quantile(levels), list(map(result.quantile_error, levels))
    found = {"levels": levels, "values": values, "monte_carlo_error": errors}
    return found | {"risk_adjustment": values - float(result.reserve)} if study.levels else found


def discounted(study: ReserveStudy, result: Reserve) -> Any:
    return result.present_value(study.interest, yield_curve=study.yield_curve)


def _details(result: Reserve) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in result.details.items():
        if isinstance(value, Reserve):
            found |= {name: value.reserve, f"{name}_standard_error": value.standard_error}
            if result._parts:
                found[f"{name}_cash_flow"] = value.cash_flow
            else:
                shared = ("factors", "tail", "loss_ratio", "munich_slope")
                found |= {f"incurred_{k}": value.details[k] for k in shared if k in value.details}
        elif name in ("process_errors", "estimation_errors"):
            found[name.removesuffix("s")] = np.asarray(value)[-1]
        elif name not in _NOT_RECORDED:
            found[name] = value
    return found


def _exhibits(review: Review) -> dict[str, Any]:
    tables = ("link_ratios", "mack_tests", "actual_versus_expected", "ultimates")
    frames = {name: getattr(review, name) for name in tables}
    found = {name: None if one is None else one.to_dict("index") for name, one in frames.items()}
    return found | {"sensitivity": review.sensitivity}


def _segment_record(study: ReserveStudy, name: str, segment: Segment) -> dict[str, Any]:
    found: dict[str, Any] = {
        "status": segment.status,
        "reserve": None,
        "standard_error": None,
        "cash_flow": None,
    }
    result = segment.reserve
    if result is None:
        return found
    for figure in ("reserve", "standard_error", "cash_flow"):
        found[figure] = getattr(result, figure)
    triangle = result.triangle
    found |= {"origins": triangle.origins, "periods_per_year": triangle.periods_per_year}
    found |= {"basis": triangle.basis or "paid", "last_months": triangle.last_months}
    found["by_origin"] = {column: values[:-1] for column, values in result._columns().items()}
    found |= _details(result)
    if result._is_ibnr:
        found["ibnr"] = result.reserve
    if segment.fit is not None:
        found["parameters"] = segment.fit.model.parameters
    if study.engine is not None:
        found["percentiles"] = percentiles(study, result)
        found["uncertainty"] = {"method": study.engine} | getattr(segment.draws, "diagnostics", {})
    if study.levels:
        found["risk_adjustment"] = found["percentiles"]["risk_adjustment"]
    if "one_year_standard_error" in result.details:
        found["one_year_995"] = result.one_year_quantile(SOLVENCY_LEVEL)
    if result.draws is not None:
        totals = np.sum(np.asarray(result.draws), 1)
        found["uncertainty"] |= {"draws": len(result.draws), "mean": totals.mean()}
        found["monte_carlo_errors"] = result.monte_carlo_errors
    if study.is_discounted:
        found["discounted_reserve"] = discounted(study, result)
    if study.shows_exhibits and name in study.reviews:
        found |= _exhibits(study.reviews[name])
    return found


def _sums(segments: list[dict[str, Any]]) -> dict[str, Any]:
    names = [name for name in ("reserve", *_ADDED_UP) if all(name in part for part in segments)]
    sums: dict[str, Any] = {name: sum(float(part[name]) for part in segments) for name in names}
    if len({(part["periods_per_year"], part["last_months"]) for part in segments}) == 1:
        flows = [np.asarray(part["cash_flow"]) for part in segments]
        longest = max(map(len, flows))
        sums["cash_flow"] = sum(np.append(flow, np.zeros(longest - len(flow))) for flow in flows)
    return sums


def _total_record(study: ReserveStudy, total: ReserveTotal) -> dict[str, Any]:
    found = {
        "standard_error": total.standard_error,
        "percentiles": percentiles(study, total),
        "shares": dict(zip(total.segments, total.shares, strict=True)),
        "correlation": total.correlation,
    }
    if study.levels:
        found["risk_adjustment"] = found["percentiles"]["risk_adjustment"]
    if total._is_simulated:
        found["monte_carlo_errors"] = total.monte_carlo_errors
    if total.has_one_year_error:
        found["one_year_standard_error"] = total.one_year_standard_error
        found["one_year_995"] = total.one_year_quantile(SOLVENCY_LEVEL)
    return found


def record(study: ReserveStudy) -> dict[str, Any]:
    """The keys of `--json`. Segments add up, but their errors only with a known dependence."""
    segments = {name: _segment_record(study, name, own) for name, own in study.segments.items()}
    if "" in segments:
        return {"model": study.model} | segments[""]
    total: dict[str, Any] = {"reserve": None, "standard_error": None, "cash_flow": None}
    if len(study.reserves) == len(segments):
        total |= _sums(list(segments.values()))
    if study.total:
        total |= _total_record(study, study.total)
        for name, share in total["shares"].items():
            segments[name]["share"] = share
    if study.pool:
        total |= pooling.population_record(study.pool)
        for name, own in pooling.segment_records(study.pool).items():
            segments[name] = own | segments[name] | {"reserve_alone": study.alone.get(name)}
    return {"model": study.model, "status": study.status, **total, "segments": segments}
