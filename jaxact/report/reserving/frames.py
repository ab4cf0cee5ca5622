"""The files that `--out` writes for a reserving study."""

from typing import Any

import numpy as np

from jaxact.report import pooling
from jaxact.report.reserving.record import percentiles
from jaxact.studies.reserving import ReserveStudy
from jaxact.workflows.reserving.result import Reserve

_EXHIBITS = ("link_ratios", "mack_tests", "actual_versus_expected", "ultimates")


def origin_columns(result: Reserve) -> dict[str, np.ndarray]:
    """An incurred triangle's have only their own names."""
    columns = result._columns()
    if not result._is_ibnr:
        return columns
    rest = {name: values for name, values in columns.items() if name not in ("paid", "reserve")}
    return {"incurred": columns["incurred"], "ibnr": columns["ibnr"]} | rest


def _percentile_frame(study: ReserveStudy, result: Any) -> Any:
    import pandas as pd

    headings = {"levels": "level", "values": "amount"}
    return pd.DataFrame(percentiles(study, result)).rename(columns=headings)


def _segment_frames(study: ReserveStudy, segment: str, result: Reserve) -> dict[str, Any]:
    import pandas as pd

    triangle, review = result.triangle, study.reviews.get(segment)
    flow = np.asarray(result.cash_flow)
    flows: dict[str, Any] = {"period": np.arange(len(flow)) + (triangle.last_months is None)}
    flows |= {name: result.details[name].cash_flow for name in result._parts} | {"total": flow}
    if study.is_discounted:
        flows["discounted"] = flow * result._discount(study.interest, study.yield_curve)
    cells = {name: np.ravel(getattr(triangle, name)) for name in ("cumulative", "incremental")}
    if "residuals" in result.details:
        cells["residual"] = np.ravel(result.residuals)
    if review and review.sensitivity is not None:
        cells["sensitivity"] = np.ravel(review.sensitivity)
    index = pd.MultiIndex.from_product(
        [triangle.origins, triangle.developments], names=["origin", "development"]
    )
    tables = {
        "by_origin": pd.DataFrame(
            {"origin": [*triangle.origins, "total"], **origin_columns(result)}
        ),
        "cash_flow": pd.DataFrame({name: np.asarray(values) for name, values in flows.items()}),
        "cells": pd.DataFrame(cells, index).dropna(how="all").reset_index(),
    }
    if "factors" in result.details:
        factors = np.append(result.factors, result.tail)
        to_ultimate = np.cumprod(factors[::-1])[::-1]
        tables["factors"] = pd.DataFrame(
            {
                "from_development": triangle.developments,
                "factor": factors,
                "to_ultimate": to_ultimate,
            }
        )
    if "psi" in result.details:
        psi = np.asarray(result.psi)
        tables["psi"] = pd.DataFrame({"delay": np.arange(len(psi)), "psi": psi})
    if study.engine is not None:
        tables["percentiles"] = _percentile_frame(study, result)
    exhibits = {name: getattr(review, name, None) for name in _EXHIBITS}
    return tables | {name: one.reset_index() for name, one in exhibits.items() if one is not None}


def frames(study: ReserveStudy) -> dict[str, Any]:
    """The CSV tables, by file name. Several segments add a first column."""
    import pandas as pd

    parts = {name: _segment_frames(study, name, own) for name, own in study.reserves.items()}
    if "" in parts:
        return parts[""]
    tables = {}
    for name in dict.fromkeys(name for part in parts.values() for name in part):
        by_segment = {segment: part[name] for segment, part in parts.items() if name in part}
        tables[name] = pd.concat(by_segment, names=["segment"]).reset_index(0)
    if study.total:
        tables["total"] = study.total.to_frame()
        tables["total_percentiles"] = _percentile_frame(study, study.total)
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
