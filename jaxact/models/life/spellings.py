"""The choices among a contract's terms, and the ways in which people write them."""

import re
from collections.abc import Callable
from typing import Any

from jaxact.errors import require_choice

FREQUENCIES = (1, 2, 4, 12)
CONTINUOUS = 0  # in the place of a frequency
TIMINGS = ("advance", "arrears")
FRACTIONAL = ("constant-force", "uniform")
LIVES = ("single", "joint", "last-survivor", "reversionary")

_FREQUENCY_WORDS = {
    **dict.fromkeys(("continuous", "continuously"), CONTINUOUS),
    **dict.fromkeys(("yearly", "annual", "annually"), 1),
    **dict.fromkeys(("half-yearly", "semi-annual", "semi-annually", "semiannual"), 2),
    "quarterly": 4,
    "monthly": 12,
}
_OTHER_WORDS = {
    **dict.fromkeys(("in-advance", "due"), "advance"),
    **dict.fromkeys(("in-arrears", "arrear", "in-arrear"), "arrears"),
    "udd": "uniform",
    "single-life": "single",
    "joint-life": "joint",
}


def _spelling(word: Any) -> str:
    return re.sub(r"[\s_]+", "-", str(word).strip().lower())


def one_of(name: str, choices: tuple[str, ...], keep_empty: bool = False) -> Callable[[Any], Any]:
    def rename(word: Any) -> str | None:
        if word is None or word == "":
            return None if keep_empty else choices[0]
        chosen = _OTHER_WORDS.get(_spelling(word), _spelling(word))
        require_choice(name, chosen, choices)
        return chosen

    return rename


def frequency_of(given: Any, yearly: bool) -> int:
    frequency = _FREQUENCY_WORDS.get(_spelling(given))
    if frequency is None:
        frequency = next(
            (m for m in FREQUENCIES if re.fullmatch(rf"{m}([.,]0*)?", str(given))), None
        )
    if frequency is None:
        shown = "empty" if given in (None, "") else repr(given)
        raise ValueError(f"the frequency must be 1, 2, 4, 12 or continuous, not {shown}")
    if yearly and frequency != 1:
        raise ValueError(f"yearly means a frequency of 1, but the frequency is {given}")
    return frequency
