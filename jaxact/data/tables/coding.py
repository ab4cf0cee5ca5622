"""A column as its distinct cells and a code for each row, so that each cell is judged once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxact.data.tables.sheet import WORTH_PANDAS

Coding = tuple[list[Any], np.ndarray]


def coded(cells: np.ndarray) -> Coding:
    """The distinct cells in their order, and the position of each cell among them."""
    if len(cells) >= WORTH_PANDAS:
        import pandas as pd

        codes, values = pd.factorize(cells)  # no cell is None or NaN
        return values.tolist(), codes
    positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
    return list(positions), np.array([positions[cell] for cell in cells], int)


def coded_by_keys(cells: np.ndarray, keys: np.ndarray) -> Coding:
    """As `coded`, given integers that equal cells share."""
    first = np.full(keys.max() + 1, len(keys))
    np.minimum.at(first, keys, np.arange(len(keys)))
    rows = np.sort(first[first < len(keys)])
    positions = np.zeros(len(first), int)
    positions[keys[rows]] = np.arange(len(rows))
    return cells[rows].tolist(), positions[keys]


def grouped(names: Sequence[str], codes: np.ndarray) -> dict[str, np.ndarray]:
    """For each name whose number is among the codes, where it stands."""
    order = np.argsort(codes, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(codes, minlength=len(names)))[:-1])
    return {name: part for name, part in zip(names, parts, strict=True) if part.size}
