"""The presentation of a result that is little more than its own table."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxact.errors import InputError
from jaxact.report.document import Drawings, Plot, Summary, TextTable, amount, thinned
from jaxact.report.plots import BLUE, continuous, label_ticks, panels
from jaxact.report.presentation import Presentation

_ROWS = 25
_NAMED = 40  # rows of a plot


def _printed(value: Any) -> str:
    is_figure = isinstance(value, Real) and not isinstance(value, Integral)
    return amount(value) if is_figure else str(value)


def text_table(title: str, frame: Any) -> TextTable:
    shown = thinned(len(frame), _ROWS) if len(frame) else []
    rows = [list(map(_printed, row)) for row in frame.iloc[shown].itertuples(index=False)]
    part = f" ({len(shown)} of {len(frame):,} rows)" * (len(shown) < len(frame))
    return TextTable(title + part, [str(name).replace("_", " ") for name in frame.columns], rows)


def of_table(
    title: str,
    answer: Callable[[], str],
    frame: Callable[[], Any],
    drawings: Drawings,
    facts: Mapping[str, str] | None = None,
) -> Presentation:
    def summary() -> Summary:
        return Summary(title, facts or {}, [text_table("Figures", frame())], answer())

    return Presentation(summary, lambda: drawings, lambda: {"figures": frame()})


def dots(title: str, caption: str, labels: Sequence[Any], values: Any, *ends: Any) -> Plot:
    """A point for each label, from the top down, and a line between any two `ends`."""
    places = np.arange(len(labels))
    figure, (axis,) = panels(height=1.4 + 0.24 * min(len(places), _NAMED))
    if ends:
        axis.hlines(places, *ends, color=BLUE)
    axis.plot(np.ravel(values), places, "o", color=BLUE, markersize=4)
    label_ticks(axis.yaxis, list(map(str, labels)), _NAMED)
    axis.set_ylim(len(places) - 0.4, -0.6)
    continuous(axis)
    return Plot(title, caption, figure)


def require_single(is_single: bool, result: Any) -> None:
    if not is_single:
        raise InputError(f"this {type(result).__name__} holds a batch; take one member of it")
