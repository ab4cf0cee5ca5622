"""What the studies share: a status, the results to save, and the spelling of flags."""

import re
from functools import cached_property
from typing import Any

from jaxact.errors import InputError
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate
from jaxact.inference.fit import Fit
from jaxact.inference.posterior import Posterior
from jaxact.inference.status import Status
from jaxact.workflows.engines import is_mode, overall_status


def to_save(fit: Fit, source: Fit | Draws | None) -> dict[str, Fit | Draws]:
    """What `--out` saves, by file name. A posterior's mode must not pass for a fit."""
    if isinstance(source, Posterior) and is_mode(fit, source):
        return {"posterior.nc": source}
    if isinstance(source, Posterior):
        return {"fit.json": fit, "posterior.nc": source}
    return {"fit.json": fit}


class Fitted:
    """A study of one fit. `uncertainty` is the source of its intervals at `level`, if any."""

    fit: Fit
    uncertainty: Fit | Draws | None
    level: float

    @property
    def usable(self) -> bool:
        return self.uncertainty is not None

    @property
    def status(self) -> Status:
        """The worst status of the fit's parts and of the posterior."""
        return overall_status(self.fit, self.uncertainty)

    @property
    def saved(self) -> dict[str, Any]:
        return to_save(self.fit, self.uncertainty)

    @cached_property
    def parameters(self) -> Estimate | None:
        if self.uncertainty is None:
            return None
        return self.uncertainty._parameter_estimates(self.level)


class Computed:
    """A study with no fit: it has succeeded if it exists."""

    usable = True

    @property
    def status(self) -> Status:
        return Status.CONVERGED

    @property
    def saved(self) -> dict[str, Any]:
        return {}


def flag(option: str) -> str:
    """An option as the command line spells it."""
    return f"--{option.replace('_', '-')}"


def is_given(value: Any) -> bool:
    """Whether a flag was used. A zero is a value."""
    return value is not None and value is not False and value != []


def parse_range(option: str, text: str | None) -> tuple[int, int] | None:
    """`A-B`, or one number. A `+` after the last age is allowed.

    >>> parse_range("--ages", "30-110+"), parse_range("--years", "2020")
    ((30, 110), (2020, 2020))
    """
    if text is None:
        return None
    match = re.fullmatch(r"(\d{1,4})(?:\s*[-–:]\s*(\d{1,4})\+?)?", text.strip())
    if not match:
        raise InputError(f"{option} takes a range such as 30-90 or one number, not {text!r}")
    first, last = int(match[1]), int(match[2] or match[1])
    if first > last:
        raise InputError(f"the selection is empty: {option} {text} runs backwards")
    return first, last
