"""The actuary's choices for the chain ladder, from their labels."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxact.data.reserving import diagonals
from jaxact.data.tables.words import quoted
from jaxact.errors import (
    DataWarning,
    FitError,
    InputError,
    SegmentError,
    require_choice,
    require_count,
    warn,
)
from jaxact.models.reserving.averages import ALPHA, Selection
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.tails import CURVES, PERIODS
from jaxact.numerics.tracing import array_library, is_traced, nan_unless, on_host
from jaxact.plausible import check_tail
from jaxact.workflows.reserving.inflation import price_levels

Excluded = Iterable[tuple[Any, Any]]
Selected = Mapping[Any, float] | None
# The options that a `Selection` comes from.
SELECTIONS = (
    *("average", "latest", "drop_high", "drop_low"),
    *("exclude", "exclude_diagonal", "select", "tail"),
)
INFLATION = ("inflation", "future_inflation")


def _position(name: str, label: Any, labels: tuple[str, ...]) -> int:
    if str(label) not in labels:
        raise SegmentError(f"unknown {name} {str(label)!r}; choose from {', '.join(labels)}")
    return labels.index(str(label))


def _link_from(triangle: RunOff, development: Any) -> int:
    return _position("development to link from", development, triangle.developments[:-1])


def _link_at(triangle: RunOff, link: tuple[Any, Any]) -> tuple[int, int]:
    if isinstance(link, str) or not np.iterable(link) or len(link) != 2:
        raise InputError(f"exclude takes a list of pairs (origin, development), and not {link!r}")
    row, column = _position("origin", link[0], triangle.origins), _link_from(triangle, link[1])
    if not is_traced(triangle.elapsed) and column >= np.asarray(triangle.elapsed)[row]:
        raise SegmentError(f"there is no link ratio to exclude at {triangle._cell(row, column)}")
    return row, column


def _links_into(triangle: RunOff, period: Any) -> Any:
    """Under `jit` the length of a plain origin is traced, so it picks from every possible one."""
    steps, elapsed = diagonals.steps_per_origin(triangle), on_host(triangle.elapsed)
    possible = range(1, triangle.periods_per_year + 1) if is_traced(steps) else [int(steps)]
    by_steps = np.array([diagonals.in_period(triangle, str(period), n)[:, 1:] for n in possible])
    links = jnp.asarray(by_steps)[steps - 1] if is_traced(steps) else by_steps[0]
    links = links & (np.arange(links.shape[1])[None, :] < elapsed[:, None])
    if not (by_steps if is_traced(links) else links).any():
        raise SegmentError(
            f"no link ratio ends in the period {period}; periods are named as the origins are, "
            f"which run from {triangle.origins[0]} to {triangle.origins[-1]}"
        )
    return links


# The options that name cells, each with the function that finds one or says why it cannot.
_FINDERS = {"exclude": _link_at, "exclude_diagonal": _links_into, "select": _link_from}


def as_list(value: Any) -> list[Any]:
    """One label, or several."""
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def without_lacking(
    triangles: Mapping[str, RunOff], options: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    """The options by segment, each less the cells that it lacks. Some segment must have a cell."""
    kept = {name: dict(options) for name in triangles}
    for option, find in _FINDERS.items():
        given = options.get(option)
        if given is None or len(triangles) == 1:
            continue
        found: dict[str, list[Any]] = {name: [] for name in triangles}
        for item in as_list(given):
            causes = {}
            for name, triangle in triangles.items():
                try:
                    find(triangle, item)
                    found[name].append(item)
                except SegmentError as error:
                    causes[name] = error
            _report_lacking(option, causes, len(triangles))
        for name, items in found.items():
            kept[name][option] = {key: given[key] for key in items} if option == "select" else items
    return kept


def _report_lacking(option: str, causes: Mapping[str, Exception], segments: int) -> None:
    if not causes:
        return
    cause = next(iter(causes.values()))
    if len(causes) == segments:
        raise InputError(f"{option} names no cell of any segment: {cause}")
    names = quoted(causes, 4)
    warn(
        f"{option} names no cell of segment(s) {names}, and is skipped there: {cause}", DataWarning
    )


def require_triangle(triangle: Any) -> None:
    if not isinstance(triangle, RunOff):
        raise InputError(
            f"expected a Triangle, not {type(triangle).__name__}; build it with read_triangle or "
            "Triangle"
        )
    if len(triangle.developments) < 2:
        raise FitError(
            "too few points: the triangle has only one development, so there is no factor to "
            "estimate"
        )


def _checked_factor(value: Any) -> Any:
    """An invalid one that is traced becomes infinite, which fails: NaN would select nothing."""
    if is_traced(value):
        is_valid = (value > 0) & (value < np.inf)
        return jnp.where(is_valid, nan_unless(is_valid, value), np.inf)
    if isinstance(value, str) or not 0 < np.asarray(value) < np.inf:
        raise InputError(f"a selected factor or a tail factor must be positive, not {value}")
    return value


def selection_of(
    triangle: RunOff,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
    *,
    average: str = "volume",
    latest: int | None = None,
    drop_high: int = 0,
    drop_low: int = 0,
    exclude_diagonal: Any = (),
    inflation: Any = None,
    future_inflation: Any = None,
) -> Selection:
    """From the arguments of `chain_ladder`."""
    require_triangle(triangle)
    require_choice("average", average, ALPHA)
    require_count("latest", 1 if latest is None else latest)
    require_count("drop_high", drop_high, 0)
    require_count("drop_low", drop_low, 0)
    links = len(triangle.developments) - 1

    excluded: Any = np.zeros((len(triangle.origins), links), bool)
    for link in exclude:
        excluded[_link_at(triangle, link)] = True
    for period in as_list(() if exclude_diagonal is None else exclude_diagonal):
        excluded = excluded | _links_into(triangle, period)

    factors = [np.nan] * links
    for development, factor in (select or {}).items():
        factors[_link_from(triangle, development)] = _checked_factor(factor)

    curve = tail if isinstance(tail, str) else None
    if curve is None:
        tail = _checked_factor(tail)
        if not is_traced(tail):
            check_tail(float(tail))
    elif curve not in CURVES:
        raise InputError(f"unknown tail {tail!r}; give a factor, or one of {', '.join(CURVES)}")
    columns = links + 1 + (PERIODS if curve else 1)
    return Selection(
        excluded=excluded,
        factors=array_library(factors).array(factors, float),
        tail=array_library(tail).asarray(1.0 if curve else tail, float),
        latest=None if latest is None else np.asarray(latest, int),
        drop=np.array([drop_low, drop_high], int) if drop_low or drop_high else None,
        prices=price_levels(triangle, columns, inflation, future_inflation),
        average=average,
        curve=curve,
    )
