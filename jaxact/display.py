"""Results as tables and plots, and in a notebook."""

import contextlib
import functools
import html
import importlib
import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS = 30
Function = TypeVar("Function", bound=Callable[..., Any])


def as_html(result: Any) -> str | None:
    """For `_repr_html_`: the first line of a result's `repr` over its `to_frame()`, all escaped."""
    try:
        table = result.to_frame()
    except (TypeError, ValueError):  # it is traced, or a batch with no table of its own
        return None
    first_line = repr(result).split("\n", 1)[0]
    heading = first_line if first_line.endswith(")") else type(result).__name__
    body = table.to_html(index=False, max_rows=_ROWS, na_rep="", escape=True)
    return f"<p>{html.escape(heading)}</p>{body}"


def as_text(result: Any) -> str:
    """For `__repr__`: a result's name over its `to_frame()`."""
    name = type(result).__name__
    try:
        table = result.to_frame()
    except (AttributeError, IndexError, TypeError, ValueError):  # it is traced, or a batch
        return f"{name}()"
    return f"{name}\n{table.to_string(index=False, max_rows=_ROWS, na_rep='')}"


def table_of(result: Any, names: Sequence[str]) -> Any:
    """A DataFrame of a result's attributes, which are numbers or arrays of one shape, or None."""
    import numpy as np
    import pandas as pd

    attributes = {name: getattr(result, name) for name in names}
    columns = {name: np.ravel(value) for name, value in attributes.items() if value is not None}
    return pd.DataFrame(columns)


class Plottable:
    """A result, or data, that `report/results.py` knows how to present."""

    def plot(self: Any, kind: str | None = None, ax: Any = None) -> "Axes":
        """Draw one of the plots of this result's report, and return its Matplotlib axes.

        Args:
            kind: which plot; by default the first. The error for an unknown kind lists them all.
            ax: the axes to draw on; by default those of a new figure. A plot of several panels
                takes a list of as many axes, or draws its first panel alone on a single one.
        """
        # The one call to a higher layer, made late so that nothing else needs Matplotlib.
        return importlib.import_module("jaxact.report.results").plot(self, kind, ax)


# By the result's identity. A field would change its pytree, or a named tuple's length.
_INPUTS: dict[int, dict[str, Any]] = {}


def _anchor(result: Any) -> Any:
    """A tuple or a list can have no weak reference, so its first member stands for it."""
    return _anchor(result[0]) if isinstance(result, tuple | list) and result else result


def keeps_inputs(function: Function) -> Function:
    """Keep a plain call's arguments for as long as its result lives, for its plots and report."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def keeping(*arguments: Any, **keywords: Any) -> Any:
        import jax

        result = function(*arguments, **keywords)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
            anchor, bound = _anchor(result), signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            with contextlib.suppress(TypeError):  # a plain number has no weak reference either
                weakref.finalize(anchor, _INPUTS.pop, id(anchor), None)
                _INPUTS[id(anchor)] = bound.arguments
        return result

    return cast("Function", keeping)


def inputs_of(result: Any) -> dict[str, Any]:
    """By name. It is empty for a result that has passed through `jit`, or was loaded."""
    return _INPUTS.get(id(_anchor(result)), {})
