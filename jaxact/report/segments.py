"""Fits by segment as a JSON record, a summary and tables."""

from collections import Counter
from typing import Any

import numpy as np

from jaxact.inference.fit import Fit
from jaxact.inference.status import Status
from jaxact.models.base import parts_of
from jaxact.report.document import Summary, TextTable, number, status_in_words
from jaxact.studies.segments import SegmentStudy

_ROWS = 25


def _fit_figures(fit: Fit) -> dict[str, Any]:
    def where_ok(value: Any) -> np.ndarray:
        return np.where(np.asarray(fit.ok), value, np.nan)

    found: dict[str, Any] = {"loglik": np.sum(where_ok(fit.loglik))}
    if fit.deviance is not None:
        found["deviance"] = np.sum(where_ok(fit.deviance))
    found["parameters"] = {key: where_ok(value) for key, value in fit.model.parameters.items()}
    for axis in ("ages", "years"):
        if hasattr(fit.data, axis):
            found[axis] = np.asarray(getattr(fit.data, axis))
    return found


def figures(study: SegmentStudy) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for (name, fit), status in zip(study.fits.items(), study.statuses.values(), strict=True):
        if isinstance(fit, str):
            found[name] = {"status": status, "message": fit, "loglik": np.nan, "parameters": {}}
        else:
            found[name] = {"status": status} | _fit_figures(fit)
    return found


def record(study: SegmentStudy) -> dict[str, Any]:
    return {"model": study.model_name, "status": study.status, "segments": figures(study)}


def _scalar_names(found: dict[str, dict[str, Any]]) -> list[str]:
    """The parameters that are one number in some segment."""
    parameters = [item for part in found.values() for item in part["parameters"].items()]
    return list(dict.fromkeys(name for name, value in parameters if not value.ndim))


def summary(study: SegmentStudy) -> Summary:
    found = figures(study)
    scalars = _scalar_names(found)
    rows = []
    for name, part in list(found.items())[:_ROWS]:
        estimates = [number(np.ravel(part["parameters"].get(key, np.nan))[-1]) for key in scalars]
        rows.append(
            [
                name,
                status_in_words(part["status"], short=True),
                number(part["loglik"], ",.2f"),
                *estimates,
            ]
        )
    title = "By segment"
    if len(found) > _ROWS:
        title += f" (the first {_ROWS}; --out has all)"
    table = TextTable(title, ["segment", "status", "log-likelihood", *scalars], rows)
    tally = Counter(study.statuses.values())
    counts = ", ".join(
        f"{count:,} {status_in_words(status, short=True)}" for status, count in tally.items()
    )
    usable = tally[Status.CONVERGED] + tally[Status.ON_BOUNDARY]
    answer = f"{usable:,} of {len(found):,} segments have an estimate, each from its own data."
    return Summary(
        f"Fits of {study.model_name}: {study.subject}", {"Segments": counts}, [table], answer
    )


def parameter_rows(study: SegmentStudy) -> list[tuple[str, str, str, Any, float]]:
    rows = []
    for name, part in figures(study).items():
        fit: Any = study.fits[name]
        for key, values in part["parameters"].items():
            positions = np.arange(values.size) if values.ndim else [None]
            along, labels = parts_of(fit.model).layout.axis(key, fit.data) or ("", positions)
            if len(labels) != values.size:
                along, labels = "", positions
            for label, value in zip(np.asarray(labels), values.ravel(), strict=True):
                rows.append((name, key, along, label, value))
    return rows


def frames(study: SegmentStudy) -> dict[str, Any]:
    import pandas as pd

    segments = [{"segment": name} | part for name, part in figures(study).items()]
    segment_columns = ["segment", "status", "loglik", "deviance", "message"]
    parameter_columns = ["segment", "parameter", "axis", "label", "estimate"]
    return {
        "segments": pd.DataFrame(segments, columns=segment_columns),
        "parameters": pd.DataFrame(parameter_rows(study), columns=parameter_columns),
    }
