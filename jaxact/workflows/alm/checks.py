"""What the jobs of a company ask of their arguments."""

from typing import Any

import numpy as np

from jaxact.errors import FitWarning, InputError, require_count, warn
from jaxact.models.alm import tabulated
from jaxact.models.alm.company import Company
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.alm.lattices import MOST_NODES, summary_of
from jaxact.workflows.losses import grids

MAX_VALUES = 200_000_000  # scenarios times assets, or times allocations where every draw is kept
FEWEST_SCENARIOS = 100
_RAREST = 1e-5


def require_company(company: Any, scenarios: int, nodes: int | None) -> None:
    if not isinstance(company, Company):
        raise InputError(
            f"expected a Company, from read_company or built by hand, not {type(company).__name__}"
        )
    require_count("scenarios", scenarios, FEWEST_SCENARIOS, MAX_VALUES // len(company.values))
    if nodes is not None:
        grids.require_nodes(nodes, MOST_NODES)
    can_be_negative, cumulants = summary_of(company.lines)
    if can_be_negative:
        raise InputError("a line's claims must not be negative")
    if is_traced(cumulants):
        return
    for name, line in zip(company.line_names, company.lines, strict=True):
        if tabulated.is_simulated(line.treaties):
            warn(
                f"{name!r} has several layers with aggregate terms, so its net claims are a "
                f"table of {tabulated.SIMULATED_PATHS:,} simulated years. The standard errors "
                "leave out theirs",
                FitWarning,
            )
    for name, variance in zip(company.line_names, np.asarray(cumulants)[:, 1], strict=True):
        if not np.isfinite(variance):
            raise InputError(
                f"the claims of {name!r} have an infinite variance; give the line a retention"
            )


def require_levels(levels: Any) -> None:
    if not is_traced(levels):
        for level in np.ravel(levels):
            tail_level(level)


def tail_level(level: float) -> float:
    """A level as the probability of the bad tail, so that 0.995 and 0.005 mean the same."""
    if not _RAREST <= level <= 1 - _RAREST:
        raise InputError(
            f"a level must lie between {_RAREST} and 1 - {_RAREST}, such as 0.005, not {level}"
        )
    return min(level, 1 - level)
