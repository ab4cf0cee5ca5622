"""The selections of a reserving study, in words and as a file that repeats them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.studies.reserving import ReserveStudy
from jaxact.studies.reserving_options import ON_PREMIUMS
from jaxact.workflows.reserving.selections import INFLATION, SELECTIONS

_KEPT = (*SELECTIONS, "incurred_tail", "last_sigma", *INFLATION, *ON_PREMIUMS[1:])
_LONGEST = 70  # characters for one option


def _selections(study: ReserveStudy, segment: str) -> dict[str, Any]:
    """With a list of loss ratios put under their origins."""
    own = {name: value for name, value in study.options[segment].items() if name in _KEPT}
    result = study.segments[segment].reserve
    if isinstance(own.get("loss_ratio"), np.ndarray):
        ratios = own.pop("loss_ratio").tolist()
        if result is not None:
            own["loss_ratio"] = dict(zip(result.triangle.origins, ratios, strict=False))
    return {name: value for name, value in own.items() if value not in ([], {})}


def shared_and_own(study: ReserveStudy) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The selections that all segments have alike, and the others of each that has any."""
    every = {name: _selections(study, name) for name in study.options}
    first = next(iter(every.values()), {})
    shared = {k: v for k, v in first.items() if all(own.get(k) == v for own in every.values())}
    rest = {name: {k: own[k] for k in own if k not in shared} for name, own in every.items()}
    return shared, {name: own for name, own in rest.items() if own}


def in_words(selections: Mapping[str, Any]) -> str:
    def value_of(name: str, value: Any) -> str:
        if name == "select":
            return ", ".join(f"{link}={factor:g}" for link, factor in value.items())
        if isinstance(value, Mapping):
            return "by index" if name in INFLATION else "by origin"
        if isinstance(value, list):
            return ", ".join(one if isinstance(one, str) else ":".join(one) for one in value)
        return str(value)

    texts = [f"{name.replace('_', ' ')} {value_of(name, v)}" for name, v in selections.items()]
    return "; ".join(text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..." for text in texts)


def texts(study: ReserveStudy) -> dict[str, str]:
    """A file for `--selections`, if any were made."""
    shared, own = shared_and_own(study)
    if not shared and not own:
        return {}
    from jaxact.data.reserving.selections_file import selections_text

    return {"selections_used.toml": selections_text(shared, own)}
