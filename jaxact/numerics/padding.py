"""Arrays enlarged to a common shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def pad(array: Any, shape: Sequence[int], fill: float | None = None) -> np.ndarray:
    """With `fill` after the end of each axis, or else with the last value again."""
    array = np.asarray(array)
    if array.shape == tuple(shape):
        return array
    if fill is None:
        return np.pad(
            array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)], "edge"
        )
    padded = np.full(shape, fill, float)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def pad_front(array: Any, sizes: Sequence[int], fill: float | None = None) -> np.ndarray:
    """Likewise before the start, to these `sizes` of the last axes."""
    axes = tuple(range(-len(sizes), 0))
    shape = (*np.shape(array)[: -len(sizes)], *sizes)
    return np.ascontiguousarray(np.flip(pad(np.flip(np.asarray(array), axes), shape, fill), axes))


def roomy(size: int) -> int:
    """The next of 1, 16, 24, 32, 48, 64, 96 and so on: a few sizes, that waste a third at most."""
    if size <= 1:
        return size
    step = max(2 ** (int(size).bit_length() - 2), 8)
    return max(-(-size // step) * step, 16)
