"""One job on each of several named data sets."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from jaxact.errors import FitError, InputError, warn


def each_segment(
    job: Callable[[str, Any], Any], segments: Mapping[str, Any], kind: str = "segment "
) -> dict[str, Any]:
    """`job(name, segment)` for each segment, with the name put before its warnings and errors."""
    results = {}
    for name, segment in segments.items():
        prefix = f"{kind}{name}: " if name != "" else ""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results[name] = job(name, segment)
            except (InputError, FitError) as error:
                raise type(error)(f"{prefix}{error}") from None
        for warning in caught:
            warn(f"{prefix}{warning.message}", warning.category)
    return results
