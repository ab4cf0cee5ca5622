"""A last valuation that falls between the regular ones, as September does after year-ends."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxact.data.reserving.layouts import PLAIN, TriangleCells
from jaxact.data.tables import periods
from jaxact.errors import DataWarning, warn


class ShortDiagonal(NamedTuple):
    """A last diagonal of `months`, which is `missing` more to its period's end."""

    months: int
    missing: int


def warn_of_short_diagonal(source: str, extent: str) -> None:
    warn(
        f"{source}: {extent}, so the latest diagonal is incomplete. The chain ladder, its "
        "bootstrap and the methods on premiums complete it from interpolated factors, for the "
        "accidents so far. To end at an earlier period give --valuation, or if the financial year "
        "ends then, --year-end",
        DataWarning,
    )


def _valuation_months(cells: TriangleCells) -> np.ndarray:
    """Each cell's month up to a constant, if its development is a date or an age in months."""
    development, origin = cells.development, cells.origin
    if (development.months != PLAIN).all():
        return development.position + np.maximum(development.months - 1, 0)
    return development.position + np.where(origin.months == PLAIN, 12, 1) * origin.position


def moved_onto_grid(cells: TriangleCells) -> tuple[TriangleCells, ShortDiagonal | None]:
    """With a short last diagonal at its period's end, and no empty cell between the others.

    It is short if all earlier valuations are whole years, half-years or quarters apart, and it
    follows the last of them by less.
    """
    months, has_value = _valuation_months(cells), ~np.isnan(cells.value)
    valued = np.unique(months[has_value])
    if len(valued) < 3:
        return cells, None
    step, gap = periods.grain(valued[:-1].tolist()), int(valued[-1] - valued[-2])
    is_earlier = has_value & (months < valued[-1])
    ages = np.unique(cells.development.position[is_earlier]).tolist()
    if gap >= step or len(ages) < 2 or periods.grain(ages) != step:
        return cells, None

    shift = np.where(months == valued[-1], step - gap, 0)
    kept = (months == valued[-1]) | ((months <= valued[-2]) & ((valued[-2] - months) % step == 0))
    development = cells.development._replace(position=cells.development.position + shift)
    parallel = {name: getattr(cells, name)[kept] for name in ("value", "content", "row")}
    moved = dataclasses.replace(
        cells, origin=cells.origin.at(kept), development=development.at(kept), **parallel
    )
    return moved, ShortDiagonal(gap, step - gap)
