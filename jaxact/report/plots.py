"""The look that all plots share.

A report's figures are made without pyplot, so no window or global state is touched.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxact.errors import InputError
from jaxact.report.terminal import printable

COLOURS = ("#0b62a4", "#d95f02", "#1b8a6b", "#7b52a8", "#b3283c", "#6b6b6b")
BLUE, ORANGE, GREEN, PURPLE, RED, GREY = COLOURS
INK = "#1d2733"
PALE = "#e6e9ec"
_GAP_COLOUR = "#c9cdd1"

_CANVAS: ContextVar[list[Any] | None] = ContextVar("canvas", default=None)
_LONGEST_LABEL = 60
_SUFFIXES = ((1e9, "bn"), (1e6, "M"), (1e3, "k"))
_LEAST_REACH = 3.0  # of a heat map's scale, so that ordinary residuals stay pale
_SHARE_WITHIN_REACH = 0.98


@contextlib.contextmanager
def drawing_on(axes: list[Any]) -> Iterator[list[Any]]:
    """Draw on these axes, or with none on a new figure's, which then join the list."""
    if not all(isinstance(axis, Axes) for axis in axes):
        raise InputError("ax must be Matplotlib axes, or a list of them")
    token = _CANVAS.set(axes)
    try:
        yield axes
    finally:
        _CANVAS.reset(token)


def panels(columns: int = 1, height: float = 3.8) -> tuple[Figure, list[Any]]:
    """A figure with a row of axes; within `drawing_on`, those of the user."""
    canvas = _CANVAS.get()
    size: Any = {"figsize": (10, height), "layout": "constrained"}
    if canvas is not None and not canvas:
        from matplotlib import pyplot  # whose figures a notebook shows

        canvas += list(pyplot.figure(**size).subplots(1, columns, squeeze=False)[0])
    if canvas and len(canvas) not in (1, columns):
        raise InputError(f"this plot has {columns} panel(s); give one axes, or as many")
    axes = list(canvas or ())
    if len(axes) < columns:  # the panels that a user has no axes for are never shown
        axes += list(Figure(**size).subplots(1, columns - len(axes), squeeze=False)[0])
    figure = axes[0].figure
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(color=PALE, linewidth=0.7)
        axis.set_axisbelow(True)
        whole_numbers = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        axis.xaxis.set_major_locator(whole_numbers)
    return figure, axes


def band(
    axis: Any,
    x: Any,
    middle: Any,
    lower: Any,
    upper: Any,
    colour: str = BLUE,
    label: str | None = None,
) -> None:
    """A line with its interval; a point with an error bar if there is only one x."""
    if len(x) == 1:
        axis.set(xticks=x, xlim=(x[0] - 1, x[0] + 1))
        axis.vlines(x, lower, upper, color=colour)
        axis.plot(x, middle, "o", color=colour, label=label)
    else:
        axis.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        axis.plot(x, middle, color=colour, linewidth=1.5, label=label)


def continuous(axis: Any) -> None:
    """Let an x axis have ticks between whole numbers, written short."""
    axis.xaxis.set_major_locator(MaxNLocator(6))
    amounts(axis.xaxis)


def logarithmic(axis: Any) -> None:
    """Make an x or y axis logarithmic, after the drawing, with labels that do not run together."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    lowest, highest = sorted(axis.get_view_interval())
    if highest < 5 * lowest:
        axis.set_major_locator(MaxNLocator(5))
    elif highest < 1000 * lowest:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_minor_formatter(NullFormatter())
    amounts(axis)


def plain(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A user's text as a label.

    Matplotlib reads $...$ as a formula, and hides a label that starts with _.
    """
    whole = printable(str(text))
    text = (whole if len(whole) <= longest else whole[: longest - 1] + "…").replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label_ticks(axis: Any, labels: Sequence[str], most: int = 12) -> None:
    """Name the positions 0, 1, ... of an x or y axis, skipping some if there are many."""
    step = math.ceil(len(labels) / most)
    axis.set_ticks(range(0, len(labels), step), list(map(plain, labels[::step])))


def amounts(axis: Any) -> None:
    """Write an axis's numbers as 2.5M, not with an offset in the corner."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))


def short(value: float) -> str:
    for size, suffix in _SUFFIXES:
        if abs(value) >= size:
            return f"{value / size:.4g}{suffix}"
    return f"{value:.4g}"


def positive(values: np.ndarray) -> np.ndarray:
    """The values that a logarithmic axis can show, and NaN for the rest."""
    return np.where(values > 0, values, np.nan)


def heat_map(axis: Any, x_edges: Any, y_edges: Any, values: np.ndarray, label: str) -> None:
    """Signed values around white, with grey for a gap. The scale ignores the largest 2%."""
    sizes = np.append(np.abs(values[~np.isnan(values)]), 0)
    reach = max(_LEAST_REACH, float(np.quantile(sizes, _SHARE_WITHIN_REACH)))
    axis.grid(False)
    axis.set_facecolor(_GAP_COLOUR)
    mesh = axis.pcolormesh(x_edges, y_edges, values, cmap="RdBu_r", vmin=-reach, vmax=reach)
    axis.figure.colorbar(mesh, ax=axis, label=label, extend="both", pad=0.02)
