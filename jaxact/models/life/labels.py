"""A word, or another choice among a few, for each policy."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

from jaxact.errors import DataWarning, InputError, PolicyError, warn
from jaxact.numerics.tracing import is_traced

_name_of: ContextVar[Callable[[int], str]] = ContextVar(
    "name_of", default=lambda position: f"policy {position + 1}"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The distinct `names`, and each policy's place among them. None is a label left empty.

    Labels choose the program that values a policy, so they are never traced.
    """

    names: tuple[Any, ...]
    codes: np.ndarray

    @classmethod
    def of(cls, name: str, given: Any) -> "Labels":
        if isinstance(given, Labels):
            return given
        if is_traced(given) if hasattr(given, "shape") else False:
            raise InputError(f"the {name} cannot be traced: give it as a plain value")
        if np.ndim(given) == 0:
            return cls((_plain(given),), np.zeros((), int))
        values = given.tolist() if hasattr(given, "tolist") else list(given)
        if np.ndim(given) > 1:
            raise InputError(f"the {name} must be one value, or a list with one for each policy")
        values = [value if isinstance(value, str) else _plain(value) for value in values]
        places = {value: place for place, value in enumerate(dict.fromkeys(values))}
        return cls(tuple(places), np.fromiter(map(places.__getitem__, values), int, len(values)))

    def renamed(self, rename: Callable[[Any], Any]) -> "Labels":
        """With each name through `rename`, whose `ValueError` gains the first such policy."""
        names = []
        for code, name in enumerate(self.names):
            try:
                names.append(rename(name))
            except ValueError as error:
                raise PolicyError(str(error), first_of(self.codes == code)) from None
        distinct = tuple(dict.fromkeys(names))
        return Labels(distinct, np.array([distinct.index(name) for name in names])[self.codes])

    def numbers(self, number_of: Callable[[Any], float]) -> np.ndarray:
        """A number for each policy, or one for all if they agree."""
        numbers = np.array([number_of(name) for name in self.names], float)
        return numbers[0, ...] if np.all(numbers == numbers[0]) else numbers[self.codes]

    def __eq__(self, other: object) -> bool:
        is_like = isinstance(other, Labels) and self.names == other.names
        return is_like and np.array_equal(self.codes, other.codes)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.names, self.codes.shape))

    def __repr__(self) -> str:
        return " or ".join(map(repr, self.names))


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    is_missing = (isinstance(value, float) and math.isnan(value)) or repr(value) == "<NA>"
    return None if is_missing else value


def first_of(wrong: Any) -> int | None:
    """The position of the first policy that is `wrong`, or None for a single contract."""
    return int(np.argmax(wrong)) if np.ndim(wrong) else None


def refuse(wrong: Any, cause: str, *values: Any) -> None:
    """Raise for the first policy that is `wrong`, with its `values` in the braces of `cause`."""
    if not is_traced(wrong) and np.any(wrong):
        position = first_of(wrong)
        own = [np.asarray(value).flat[position or 0 if np.ndim(value) else 0] for value in values]
        raise PolicyError(cause.format(*own), position)


def warn_of(doubtful: Any, cause: str) -> None:
    """Name the first policy that is `doubtful`, and say how many more are."""
    if not is_traced(doubtful) and np.any(doubtful):
        position, others = first_of(doubtful), int(np.sum(doubtful)) - 1
        if position is not None:
            cause += f" ({_name_of.get()(position)}{f' and {others:,} more' * (others > 0)})"
        warn(cause, DataWarning)


@contextlib.contextmanager
def policies_named(name_of: Callable[[int], str]) -> Iterator[None]:
    """Within the block, warnings name a policy by this function of its position."""
    token = _name_of.set(name_of)
    try:
        yield
    finally:
        _name_of.reset(token)
