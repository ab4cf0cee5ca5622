"""What a command shows, in a form that prints on a terminal and renders as HTML alike."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

JSON_VERSION = 1
_STATUSES = {
    "converged": ("succeeded", "succeeded"),
    "on_boundary": ("succeeded, with a parameter at the edge of its range", "at an edge"),
    "not_identified": ("failed, as the data does not determine every parameter", "undetermined"),
    "not_converged": ("failed, as the search did not converge", "failed"),
}
_LONG = 10_000  # entries
_WHOLE_FROM, _WHOLE_UP_TO = 1e5, 1e15  # the amounts that are written out, without decimals


@dataclasses.dataclass(frozen=True)
class TextTable:
    """Formatted cells. The first column labels the rows."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclasses.dataclass(frozen=True)
class Summary:
    """A title, the `answer` in a sentence, a few labelled facts and some short tables."""

    title: str
    facts: Mapping[str, str]
    tables: Sequence[TextTable]
    answer: str = ""

    def __post_init__(self) -> None:
        # A result from Python has no file's name to follow the colon.
        object.__setattr__(self, "title", self.title.removesuffix(": "))


@dataclasses.dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    figure: Any


Drawings = Mapping[str, Callable[[], Plot]]  # by their kind, with the main one first


class Printed(str):
    """A number's text, which keeps its `value` for a workbook."""

    value: float


def number(value: Any, form: str = ".5g") -> str:
    """A number for a table, with a dash where there is none."""
    if not math.isfinite(value):
        return "-"
    text = Printed(format(float(value), form))
    text.value = float(value)
    return text


def with_interval(figures: Iterable[Any], form: str = "", level: float = 0.9) -> str:
    """An estimate with the two ends of its interval, for a sentence."""
    middle, lower, upper = figures
    first, low, high = (
        number(x, form or (",.0f" if 1e3 <= abs(x) < _WHOLE_UP_TO else ".4g"))
        for x in (middle, lower, upper)
    )
    has_interval = math.isfinite(lower) and math.isfinite(upper)
    return first + f" ({100 * level:g}% interval {low} to {high})" * has_interval


def status_in_words(status: str, short: bool = False) -> str:
    """`short` words suit a column."""
    return _STATUSES[status][short]


def thinned(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced positions, the first and the last among them."""
    step = max(math.ceil((count - 1) / (most - 1)), 1)
    return sorted({*range(0, count, step), count - 1})


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if hasattr(value, "tolist"):
        array = np.asarray(value)
        value = array.tolist()
        if array.dtype.kind in "fiub" and np.isfinite(array).all():
            return value
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text_of(value: Any) -> str:
    """A long array takes quicker ways."""
    if getattr(value, "ndim", 0) and len(value) > _LONG:
        array = np.asarray(value)
        if array.shape[1:] == (0,):
            return "[" + ",".join(["[]"] * len(array)) + "]"
        if array.dtype.kind == "f":
            import pydantic_core

            return pydantic_core.to_json(array.tolist(), inf_nan_mode="null").decode()
    return json.dumps(_plain(value), allow_nan=False)


def _pieces(value: Any, known: dict[int, str]) -> Iterator[str]:
    """An array that stands under several keys is written out once: it may hold millions."""
    if isinstance(value, dict) and value and all(isinstance(key, str) for key in value):
        for number, (key, part) in enumerate(value.items()):
            yield f"{', ' if number else '{'}{json.dumps(key)}: "
            yield from _pieces(part, known)
        yield "}"
    else:
        if id(value) not in known:
            known[id(value)] = _text_of(value)
        yield known[id(value)]


def to_json(record: Mapping[str, Any]) -> str:
    """One strict JSON object: a value that is not finite becomes null."""
    return "".join(_pieces({"format_version": JSON_VERSION, **record}, {}))


def amount(value: Any) -> str:
    """A number of any size, to about six digits, that may be infinite."""
    if math.isinf(value):
        return "infinite"
    return number(value, ",.0f" if _WHOLE_FROM <= abs(value) < _WHOLE_UP_TO else ",.6g")
