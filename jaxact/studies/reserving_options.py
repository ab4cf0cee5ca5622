"""The flags of `jaxact reserve fit`, as a method's keyword arguments."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxact.data.reserving.columns import PREMIUMS
from jaxact.data.reserving.premiums import loss_ratios_in
from jaxact.data.tables.source import ReadOptions, open_one_of
from jaxact.data.tables.table import Table
from jaxact.errors import InputError
from jaxact.registry import RESERVING_METHODS
from jaxact.studies.base import flag
from jaxact.workflows.reserving.incurred import INCURRED
from jaxact.workflows.reserving.selections import INFLATION, SELECTIONS

FILE_FLAGS = ("counts", "payments", "premium")
ON_PREMIUMS = ("premium", "loss_ratio", "loss_ratio_error", "trend", "iterations")
# The flags that only some methods take.
METHOD_FLAGS = (
    *(*SELECTIONS, "last_sigma", *INFLATION, *INCURRED, *ON_PREMIUMS),
    *("counts", "payments", "delay", "unconstrained", "severity", "tail_from"),
    *("alone", "same_cells"),
)
_NUMBER_OR_TEXT = ("tail", "incurred_tail", "loss_ratio", *INFLATION)


def engine_of(name: str, wanted: str | None) -> str | None:
    """How to measure the uncertainty."""
    method = RESERVING_METHODS[name]
    engine = method.default_engine if wanted is None else str(wanted)
    if engine not in method.engines:
        if method.default_engine:
            offered = f"it offers {' and '.join(method.engines)}"
        else:
            offered = "it has no prediction error"
        raise InputError(f"--uncertainty {engine} does not apply to --model {name}; {offered}")
    return engine


def check_flags(
    name: str, engine: str | None, given: Mapping[str, Any], beside: tuple[str, ...]
) -> None:
    """Refuse a flag that neither the method nor those `beside` it take, or ask for one."""
    method = RESERVING_METHODS[name]
    applicable = method.engines[engine]
    setting = f"--model {name}"
    if applicable != method.engines[method.default_engine]:
        setting += f" with --uncertainty {engine}"
    may_be_filed = ("loss_ratio",) if "selections" in given else ()
    for option in METHOD_FLAGS:
        if option in given and option not in (*applicable, *beside):
            takers = [each for each, options in method.engines.items() if option in options]
            remedy = f"; it needs --uncertainty {takers[0]}" if takers else ""
            raise InputError(f"{flag(option)} does not apply to {setting}{remedy}")
        if option in method.required and option not in (*given, *may_be_filed):
            same = ", which may be the same file" * (option == "premium")
            raise InputError(f"{setting} needs {flag(option)}{same}")
    if "selections" in given and not set(applicable) & set(SELECTIONS):
        raise InputError(f"--selections does not apply to {setting}")


def number_or_text(given: Any) -> Any:
    """A number, which may be written in per cent, or else the text as it is."""
    if not isinstance(given, str):
        return given
    try:
        return float(given.removesuffix("%")) / (100 if given.endswith("%") else 1)
    except ValueError:
        return given


def numbers_in(text: str) -> list[float] | None:
    """A list such as 0.75,0.9; None if it is not one."""
    values = [number_or_text(part.strip()) for part in text.split(",")]
    return None if any(isinstance(value, str) for value in values) else values


def levels_of(texts: list[str]) -> tuple[float, ...]:
    text = ",".join(map(str, texts))
    levels = numbers_in(text)
    if levels is None or not all(0 < level < 1 for level in levels):
        raise InputError(
            f"--levels takes probabilities between 0 and 1, such as 0.75,0.995, not {text}"
        )
    return tuple(dict.fromkeys(levels))


def _excluded_link(text: str) -> list[str]:
    if ":" not in text:
        raise InputError(f"--exclude takes ORIGIN:DEVELOPMENT, such as 2019:12, not {text!r}")
    return text.rsplit(":", 1)


def _selected_factor(text: str) -> tuple[str, float]:
    development, _, factor = text.partition("=")
    try:
        return development, float(factor)
    except ValueError:
        raise InputError(
            f"--select takes DEVELOPMENT=FACTOR, such as 12=1.5, not {text!r}"
        ) from None


def keywords_of(given: Mapping[str, Any]) -> dict[str, Any]:
    """From the flags that name no triangle or premiums."""
    others = (*FILE_FLAGS, "incurred", "selections")
    options = {name: value for name, value in given.items() if name not in others}
    options |= {name: number_or_text(given[name]) for name in _NUMBER_OR_TEXT if name in given}
    if options.pop("unconstrained", False):
        options["nonnegative"] = False
    if "exclude" in given:
        options["exclude"] = [_excluded_link(text) for text in given["exclude"]]
    if "select" in given:
        options["select"] = dict(map(_selected_factor, given["select"]))
    return options


def loss_ratios_of(text: str, premiums: Table | None, by: Any, reading: ReadOptions) -> Any:
    """From a list by origin, a column beside the premiums, or a file."""
    listed = numbers_in(text)
    if listed is not None:
        return np.array(listed)
    if premiums is not None and premiums.named(text):
        return loss_ratios_in(premiums, by, text)
    if not Path(text).exists():
        raise InputError(
            f"--loss-ratio takes a number, a list by origin, a column beside the premiums or a "
            f"file, and {text!r} is none of these"
        )
    return loss_ratios_in(open_one_of(text, PREMIUMS, reading, use_sheet=False), by, None)
