"""The warnings of the call that made a reserve, kept for its report."""

import functools
import warnings
import weakref
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from jaxact.errors import DataWarning, FitWarning, warn

Function = TypeVar("Function", bound=Callable[..., Any])

# By the result's identity. A field would change its pytree, and so what JAX compiles.
_CAUTIONS: dict[int, list[str]] = {}


def keeps_warnings(function: Function) -> Function:
    """For a function that gives a `Reserve`, a dict of them or their total. It still warns."""

    @functools.wraps(function)
    def keeping(*arguments: Any, **keywords: Any) -> Any:
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", DataWarning)
                warnings.simplefilter("always", FitWarning)
                found = function(*arguments, **keywords)
        finally:
            for each in caught:
                warn(str(each.message), each.category)
        ours = [str(each.message) for each in caught if each.category in (DataWarning, FitWarning)]
        for name, result in found.items() if isinstance(found, Mapping) else [("", found)]:
            prefix = "" if name == "" else f"segment {name}: "
            own = [m for m in ours if m.startswith(prefix) or not m.startswith("segment ")]
            if own:
                _CAUTIONS[id(result)] = own
                weakref.finalize(result, _CAUTIONS.pop, id(result), None)
        return found

    return cast("Function", keeping)


def cautions_of(result: Any) -> list[str]:
    """It is empty for a result that has passed through `jit`, or was loaded."""
    return _CAUTIONS.get(id(result), [])
