"""Segments with the same cells, all filled, which are laid out and checked once for all."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxact.data.reserving.layouts import VALUE, TriangleCells
from jaxact.data.reserving.placement import NO_ENTRY, Placement
from jaxact.data.reserving.triangle import Triangle
from jaxact.models.base import with_fields


class Twins:
    """The first segment of each pattern of cells. What held of its labels holds of the others'."""

    def __init__(self, cells: TriangleCells) -> None:
        self._cells = cells
        axes = (cells.origin, cells.development)
        self._labels = np.column_stack([part for a in axes for part in (a.position, a.months)])
        self._patterns: dict[str, bytes] = {}
        self._layouts: dict[bytes, tuple[Placement, np.ndarray]] = {}
        self._triangles: dict[Any, tuple[Triangle, np.ndarray]] = {}

    def layout(
        self, source: str, entries: np.ndarray, lay_out: Callable[[], Placement]
    ) -> Placement:
        """`lay_out()`, or an earlier segment's layout with these entries in its places."""
        if np.any(self._cells.content[entries] != VALUE):
            return lay_out()
        pattern = (
            self._labels[entries].tobytes() + "\n".join(self._cells.origin.labels[entries]).encode()
        )
        if pattern not in self._layouts:
            first = lay_out()
            if np.sum(first.entries != NO_ENTRY) == len(entries):  # each has a place of its own
                places = np.searchsorted(np.sort(entries), first.entries)
                self._layouts[pattern] = (first, np.argsort(entries)[places])
                self._patterns[source] = pattern
            return first
        first, places = self._layouts[pattern]
        self._patterns[source] = pattern
        is_placed = first.entries != NO_ENTRY
        own = np.where(is_placed, entries[places], NO_ENTRY)
        values = np.where(is_placed, self._cells.value[own], np.nan)
        return first._replace(source=source, values=values, entries=own)

    def triangle(
        self, layout: Placement, cumulative: bool, cut: Any, build: Callable[[], Triangle]
    ) -> Triangle:
        """`build()`, or an earlier segment's triangle of the same `cut` with these values."""
        if layout.source not in self._patterns or np.isinf(layout.values).any():
            return build()
        key = (self._patterns[layout.source], np.isnan(layout.values).tobytes(), cut)
        if key not in self._triangles:
            first = build()
            self._triangles[key] = (first, np.isnan(np.asarray(first.cumulative)))
            return first
        first, is_unknown = self._triangles[key]
        rows, columns = is_unknown.shape
        values = (layout.widened(columns) if columns > layout.values.shape[1] else layout).values
        values = values[:rows, :columns]
        totals = values if cumulative else np.cumsum(np.nan_to_num(values), 1)
        return with_fields(first, cumulative=jax.device_put(np.where(is_unknown, np.nan, totals)))
