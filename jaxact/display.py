"""Results as tables, and in a notebook."""

import html
from collections.abc import Sequence
from typing import Any

_ROWS = 30


def as_html(result: Any) -> str | None:
    """For `_repr_html_`: the first line of a result's `repr` over its `to_frame()`, with all text escaped."""
    try:
        table = result.to_frame()
    except (TypeError, ValueError):  # it is traced, or a batch with no table of its own
        return None
    heading = first if (first := repr(result).split("\n", 1)[0]).endswith(")") else type(result).__name__
    return f"<p>{html.escape(heading)}</p>{table.to_html(index=False, max_rows=_ROWS, na_rep='', escape=True)}"


def table_of(result: Any, names: Sequence[str]) -> Any:
    """A DataFrame of a result's attributes, which are numbers or arrays of one shape, or else None."""
    import numpy as np
    import pandas as pd

    return pd.DataFrame({name: np.ravel(value) for name in names if (value := getattr(result, name)) is not None})
