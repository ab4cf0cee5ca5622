"""The exhibits that stand beside a segment's reserve in a report."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.errors import DataWarning, FitError, InputError, warn
from jaxact.models.base import with_fields
from jaxact.registry import RESERVING_METHODS
from jaxact.workflows.reserving.exhibits import actual_versus_expected, link_table, sensitivity
from jaxact.workflows.reserving.incurred import INCURRED
from jaxact.workflows.reserving.mack_tests import mack_tests
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.selections import INFLATION, SELECTIONS

MOST_SEGMENTS = 6  # the largest, for which other methods are run and gradients taken


@dataclasses.dataclass(frozen=True)
class Review:
    """DataFrames, but for `used`, which marks the link ratios that count, and `sensitivity`."""

    link_ratios: Any
    used: np.ndarray
    mack_tests: Any
    actual_versus_expected: Any
    ultimates: Any = None
    sensitivity: np.ndarray | None = None


def largest(reserves: Mapping[str, Reserve]) -> list[str]:
    return sorted(reserves, key=lambda name: -abs(float(reserves[name].reserve)))[:MOST_SEGMENTS]


def _taken(options: Mapping[str, Any], names: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in names}


def _side_by_side(model: str, own: Reserve, options: Mapping[str, Any]) -> tuple[Any, str]:
    """The ultimates of every method that the inputs allow without a fit, with the same selections.

    A method that cannot take one of those is left out, as the second result says.
    """
    import pandas as pd

    results, left_out = {model: own}, {}
    for name, method in RESERVING_METHODS.items():
        taken = _taken(options, method.engines[method.default_engine])
        is_possible = method.model is None and method.point and taken.keys() >= {*method.required}
        if name in results or not is_possible:
            continue
        lacking = _taken(options, (*SELECTIONS, *INFLATION)).keys() - taken.keys()
        try:
            if lacking:
                raise InputError(f"it takes no {min(lacking).replace('_', ' ')}")
            results[name] = method.point(own.triangle, **taken)
        except (InputError, FitError) as error:
            left_out[RESERVING_METHODS.title(name)] = str(error)
    columns = {}
    for name, result in results.items():
        found, title = result._columns(), RESERVING_METHODS.title(name)
        if np.isfinite(found["ultimate"]).all():
            columns[title] = found["ultimate"]
            if "incurred_ultimate" in found:
                columns[f"{title}, incurred"] = found["incurred_ultimate"]
    table = pd.DataFrame(columns, pd.Index([*own.triangle.origins, "total"], name="origin"))
    return table, "; ".join(f"{title}, as {cause}" for title, cause in left_out.items())


def _sensitivity(model: str, engine: Any, data: Any, own: Reserve, options: Any) -> Any:
    """Of the point estimate, in the payments; None for a method that has none."""
    method = RESERVING_METHODS[model]
    if method.point is None:
        return None
    names = {*method.engines[engine], "nonnegative"} - {"same_cells"}
    taken = _taken(options, names if "incurred" in method.required else names - {*INCURRED})

    def point(paid: Any) -> Reserve:
        return method.point(with_fields(data, paid=paid) if method.needs_counts else paid, **taken)

    found = sensitivity(point, own.triangle)
    return found if np.isfinite(found).any() else None


def reviews_of(
    model: str,
    engine: str | None,
    data: Mapping[str, Any],
    reserves: Mapping[str, Reserve],
    options: Mapping[str, Mapping[str, Any]],
    is_pooled: bool,
) -> dict[str, Review]:
    """For each segment that has a reserve and a link. The run has given their warnings."""
    reviews, left_out, in_full = {}, {}, largest(reserves)
    with warnings.catch_warnings(action="ignore"):
        for name, own in reserves.items():
            if len(own.triangle.developments) < 2:
                continue
            selections = _taken(options[name], (*SELECTIONS, *INFLATION))
            sigma_rule = _taken(options[name], ("last_sigma",))
            review = Review(
                *link_table(own.triangle, **selections),
                mack_tests(own.triangle),
                actual_versus_expected(own.triangle, **selections, **sigma_rule),
            )
            if name in in_full:
                gradient = (
                    None
                    if is_pooled
                    else _sensitivity(model, engine, data[name], own, options[name])
                )
                ultimates, left_out[name] = _side_by_side(model, own, options[name])
                review = dataclasses.replace(review, ultimates=ultimates, sensitivity=gradient)
            reviews[name] = review
    for name, causes in left_out.items():
        if causes:
            segment = f"segment {name}: " * bool(name)
            warn(f"{segment}the ultimates by method leave out {causes}", DataWarning)
    return reviews
