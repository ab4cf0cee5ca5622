"""The errors and warnings that jaxact raises, and the wording that their messages share."""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral
from types import FrameType
from typing import Any


class InputError(ValueError):
    """A file, array or option cannot be used. The command line exits with status 2."""


class SegmentError(InputError):
    """An input that one segment cannot use. Among several, that one fails and the others run."""


class PolicyError(InputError):
    """A fault in one policy of many. A reader turns its `position` into the row of its file."""

    def __init__(self, cause: str, position: int | None = None) -> None:
        super().__init__(cause if position is None else f"{cause} (policy {position + 1})")
        self.cause, self.position = cause, position


class FitError(RuntimeError):
    """A result was asked of a fit that failed. The command line exits with status 3."""


class DataWarning(UserWarning):
    """Part of the input was left out or needs a second look."""


class FitWarning(UserWarning):
    """A fit or its uncertainty should not be taken at face value."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside jaxact."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxact.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_no_effect(
    options: str | Iterable[str], why: str, category: type[Warning] = DataWarning
) -> None:
    """Of options that were given, if any, and that the job has no use for.

    The result is right without them, but may not be what its user had in mind. `why` completes the
    sentence, as "without a shock_year" or "because a simulation has no grid".
    """
    names = [options] if isinstance(options, str) else list(options)
    if names:
        verb = "has" if len(names) == 1 else "have"
        warn(f"{', '.join(names)} {verb} no effect {why}", category)


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Put a file's name, or another subject, before an `InputError` from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def require_count(name: str, value: Any, least: int = 1, most: int | None = None) -> None:
    """Refuse a size or number of draws that is not a whole number in range."""
    highest = math.inf if most is None else most
    if not isinstance(value, Integral) or not least <= int(value) <= highest:
        allowed = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")


def require_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def spans(values: Iterable[Any], most: int = 6) -> str:
    """Write whole numbers as runs.

    >>> spans([1914, 1915, 1916, 1940])
    '1914-1916, 1940'
    """
    runs: list[list[int]] = []
    for value in sorted({int(v) for v in values}):
        if runs and value == runs[-1][1] + 1:
            runs[-1][1] = value
        else:
            runs.append([value, value])
    words = [str(first) if first == last else f"{first}-{last}" for first, last in runs]
    return ", ".join(words if len(words) <= most else [*words[: most - 1], "...", words[-1]])


def listed(noun: str, values: Iterable[Any]) -> str:
    """`spans` after a noun that agrees with them.

    >>> listed("age", [110]), listed("age", [109, 110])
    ('age 110', 'ages 109-110')
    """
    values = list(values)
    ending = "s" if len(values) > 1 else ""
    return f"{noun}{ending} {spans(values)}"
