"""Premiums and loss ratios by origin."""

from typing import Any

import numpy as np

from jaxact.errors import InputError, SegmentError
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.tracing import array_library, is_traced, nan_unless, on_device


def by_origin(triangle: RunOff, values: Any, name: str) -> Any:
    """An array, for which a mapping by origin is put in the triangle's order."""
    if hasattr(values, "items"):
        known = {str(origin): value for origin, value in values.items()}
        for origin in triangle.origins:
            if origin not in known:
                raise SegmentError(f"there is no {name} for origin {origin}")
        values = [known[origin] for origin in triangle.origins]
    try:
        return array_library(values).asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be numbers, not {values!r}") from None


def premiums_of(triangle: RunOff, premium: Any) -> Any:
    """One premium for each origin, from a sequence or from a mapping by origin."""
    origins, premium = triangle.origins, by_origin(triangle, premium, "premium")
    if premium.shape != (len(origins),):
        raise InputError(
            f"there are {len(origins)} origins, but the premiums have shape {premium.shape}"
        )
    is_valid = (premium >= 0) & (premium < np.inf)
    if is_traced(premium):
        return nan_unless(is_valid.all(), premium)
    if not is_valid.all():
        origin = origins[np.argmin(is_valid)]
        raise SegmentError(f"the premium of origin {origin} is negative or missing")
    return on_device(premium)
