"""The probability of ruin."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html, keeps_inputs, table_of
from jaxact.errors import (
    FitWarning,
    InputError,
    require_choice,
    require_count,
    warn,
    warn_of_no_effect,
)
from jaxact.models.base import as_float
from jaxact.models.ruin.closed_forms import has_closed_form
from jaxact.models.ruin.process import RiskProcess
from jaxact.numerics.tracing import is_traced, nan_unless
from jaxact.workflows.losses import grids
from jaxact.workflows.losses.aggregate import aggregate
from jaxact.workflows.ruin import ways

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MAX_DATES = 10_000


class Ruin(NamedTuple):
    """The probability of ruin for each capital, and its estimated numerical error."""

    probability: Array
    error: Array

    def to_frame(self) -> "pd.DataFrame":
        """A row for each capital."""
        return table_of(self, self._fields)

    def plot(self, kind: str | None = None, ax: Any = None) -> "Axes":
        """As for every result."""
        return Plottable.plot(self, kind, ax)

    def _repr_html_(self) -> str | None:
        return as_html(self)


class Meaning(NamedTuple):
    """What counts as ruin, as far as it is fixed at compile time. No `dates` means any time."""

    finite: bool
    dates: int | None


def meaning_of(process: RiskProcess, capital: Any, horizon: Any, dates: int | None) -> Meaning:
    """Check the arguments that every ruin function takes."""
    if not isinstance(process, RiskProcess):
        raise InputError(f"expected a RiskProcess, not {type(process).__name__}")
    if not is_traced(capital) and not np.all((np.asarray(capital) >= 0) & np.isfinite(capital)):
        raise InputError(f"the capital must be zero or more, not {capital}")
    known_horizon = horizon is not None and not is_traced(horizon)
    if known_horizon and not (np.ndim(horizon) == 0 and 0 < float(horizon) < np.inf):
        raise InputError(
            f"the horizon must be one positive number, or left out for ultimate ruin, not {horizon}"
        )
    if dates is not None:
        require_count("dates", dates, 1, MAX_DATES)
        if horizon is None:
            raise InputError("ruin on dates needs a horizon")
    return Meaning(horizon is not None, dates)


def choose_way(process: RiskProcess, meaning: Meaning, method: str | None) -> str:
    """The key of `ways.SIZES` that serves this process and meaning."""
    if meaning.dates is None:
        no_method = "ruin at any time has no numerical method; simulate it, or give dates"
        if process.severity._negative_part() is not None:
            raise InputError(f"with negative claims, {no_method}")
        premium = process.premium_rate
        if meaning.finite and not is_traced(premium) and np.asarray(premium) <= 0:
            raise InputError(f"with no positive premium, {no_method}")
    closed = not meaning.finite and has_closed_form(process)
    if method is not None:
        require_choice("method", method, ("numerical", "closed-form"))
    if method == "closed-form" and not closed:
        raise InputError(
            "only ultimate ruin with exponential, mixed exponential or fixed claims "
            "has a closed form"
        )
    if not meaning.finite:
        return "closed-form" if closed and method != "numerical" else "renewal"
    if meaning.dates is None:
        return "seal"
    return "end" if meaning.dates == 1 else "dates"


def warn_if_certain(process: RiskProcess) -> bool:
    """Whether ultimate ruin is known to be certain, with a warning if so."""
    profitable = process._profitable
    if is_traced(profitable) or profitable:
        return False
    if np.isinf(process.severity.mean):
        cause = "the mean claim is infinite"
    else:
        cause = "the premium does not exceed the expected claims"
    warn(f"ultimate ruin is certain, whatever the capital: {cause}", FitWarning)
    return True


@keeps_inputs
def ruin(
    process: RiskProcess,
    capital: Any,
    *,
    horizon: Any = None,
    dates: int | None = None,
    method: str | None = None,
    nodes: int | None = None,
) -> Ruin:
    """The probability that the surplus goes below zero. It works under `jit`, `vmap` and `grad`.

    Source: Cramér (1930) for the renewal equation of ultimate ruin; Sverdrup (1969) for the closed
    forms and the recursion on dates; Lefèvre and Loisel (2008) for Seal's formula within a horizon;
    Gerber and Shiu (1998) for the transform in time that takes its place in a large book.

    Args:
        process: the model.
        capital: the initial capital, or an array of them.
        horizon: the length of time; without it, ultimate ruin.
        dates: count ruin only on this many equally spaced accounting dates, the last at the
            horizon. So 1 means at the end of the period. Without it, ruin counts at any time.
        method: "closed-form" or "numerical"; by default the closed form where there is one.
        nodes: the size of the grid, a power of two. By default it grows until the error is small.
            Where a plain call warns that it is too coarse, `jit` and `vmap` give NaN.

    >>> from jaxact import Lomax
    >>> round(float(ruin(RiskProcess(Lomax(2, 1), loading=0.1), 100).probability), 7)
    0.1648591
    """
    way = choose_way(process, meaning_of(process, capital, horizon, dates), method)
    if method == "closed-form" and nodes is not None:
        warn_of_no_effect("nodes", "because a closed form has no grid")
    capital = as_float(capital)
    horizon = None if horizon is None else as_float(horizon)
    if way == "end":
        claims = process.claims(horizon)
        result = aggregate(claims, at=capital + process.premium_rate * horizon, nodes=nodes)
        return Ruin(nan_unless(capital >= 0, 1 - result.cdf), result.errors["cdf"])
    ladders, choice = ways.ladders_for(way, process, horizon, dates, nodes)
    span = None
    if horizon is None:
        warn_if_certain(process)
    elif dates is not None and process.severity._atoms() is not None:
        span, exact, choice = ways.exact_on_dates(process, capital, horizon, dates, nodes)
        ladders += (exact,)
    inputs = (process, horizon, span)
    return Ruin(*grids.refine(ways.graded_probability, ladders, choice, inputs, capital))
