"""The cheapest terms for a programme of treaties, under a limit on the net claims' risk."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html, keeps_inputs
from jaxact.errors import FitWarning, InputError, require_choice, warn
from jaxact.inference.status import Status
from jaxact.models.base import with_fields
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.treaty import TERMS, Treaty, as_treaties
from jaxact.numerics.keys import takes_seed
from jaxact.plausible import check_share
from jaxact.workflows.losses.aggregate import require_arguments
from jaxact.workflows.losses.term_search import (
    MEASURES,
    TermBounds,
    TermSearch,
    best_point,
    chosen_terms,
)
from jaxact.workflows.losses.treaty_prices import require_claims

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Programme(NamedTuple):
    """The result of `optimise_programme`.

    Attributes:
        treaties: with the best terms.
        cost: the reinsurers' expected profit: loading x expected ceded claims.
        risk, risk_error: the net VaR or TVaR. A simulated one is of paths that the search has not
            seen.
        binding: whether the limit holds the cost up.
    """

    treaties: list[Treaty]
    cost: float
    risk: float
    risk_error: float
    binding: bool
    status: Status

    def to_frame(self) -> "pd.DataFrame":
        """A row of terms for each treaty."""
        import pandas as pd

        rows = [{name: getattr(treaty, name) for name in TERMS} for treaty in self.treaties]
        frame = pd.DataFrame(rows).astype(float)
        return frame.set_axis(range(1, len(rows) + 1)).rename_axis("treaty").reset_index()

    def plot(self, kind: str | None = None, ax: Any = None) -> "Axes":
        """As for every result."""
        return Plottable.plot(self, kind, ax)

    def _repr_html_(self) -> str | None:
        return as_html(self)


@takes_seed
@keeps_inputs
def optimise_programme(
    claims: AggregateClaims,
    treaties: Treaty | Sequence[Treaty],
    limit: float,
    *,
    bounds: TermBounds | Sequence[TermBounds],
    loading: float | Sequence[float],
    measure: str = "var",
    level: float = 0.995,
    key: Array | None = None,
    paths: int = 100_000,
) -> Programme:
    """The terms of least cost that keep the net claims' VaR or TVaR within `limit`.

    The cost is the reinsurers' loading on the expected ceded claims. The search is SciPy's SLSQP on
    JAX's gradients, and finds a local optimum. The limit is tightened by twice the risk's error.

    Args:
        claims: the gross claims.
        treaties: one or a list, with the terms that are not chosen.
        limit: the most that the capital can bear of net claims.
        bounds: for each treaty, the least and the greatest value of each term to choose, as
            `{"attachment": (5, 50), "share": (0.5, 1)}`.
        loading: what a reinsurer adds to the expected claims, as 0.3: for all, or for each treaty.
        measure, level: "var" or "tvar" of the net claims at that level.
        key, paths: for a programme that must be simulated; see `reinsure`.
    """
    require_claims(claims)
    require_choice("measure", measure, MEASURES)
    require_arguments((), level)
    listed = as_treaties(treaties)
    if np.shape(loading) not in ((), (len(listed),)) or not np.all(np.asarray(loading) > 0):
        raise InputError("loading must be positive: one for all treaties, or one for each")
    if not 0 < limit < np.inf:
        raise InputError(f"the limit on the net claims must be positive, not {limit}")
    check_share("loading", loading)
    search_key, check_key = (None, None) if key is None else jax.random.split(key)
    settings = {"measure": measure, "levels": np.array([level]), "key": search_key, "paths": paths}
    loadings = np.broadcast_to(np.asarray(loading, float), len(listed))
    search = TermSearch(claims, listed, chosen_terms(listed, bounds), loadings, settings)
    point, binding, solved = best_point(search, limit, measure)
    if not solved:
        warn(
            "the search for the best programme did not converge. Its result meets the limit, but a "
            "cheaper one may; try narrower bounds, or the measure tvar, which is smoother",
            FitWarning,
        )
    cost, risk, error, *_ = search.checked(point, check_key)
    status = Status.CONVERGED if solved else Status.NOT_CONVERGED
    best = [with_fields(treaty) for treaty in search.treaties(point)]  # this result's own
    return Programme(best, cost, risk, error, binding, status)
