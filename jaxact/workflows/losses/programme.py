"""The cheapest terms for a programme of treaties, under a limit on the net claims' risk."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.errors import FitError, FitWarning, InputError, require_choice, warn
from jaxact.inference.status import Status
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.treaty import TERMS, Treaty, as_treaties
from jaxact.numerics.keys import takes_seed
from jaxact.plausible import check_share
from jaxact.workflows.losses.aggregate import require_arguments
from jaxact.workflows.losses.reinsure import (
    lattice_figures,
    on_lattices,
    sample_figures,
    simulated_totals,
)
from jaxact.workflows.losses.treaty_prices import priced, require_claims, simulation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MEASURES = ("var", "tvar")
TermBounds = Mapping[str, Sequence[float]]
_MARGIN = 2.0  # errors by which the limit is tightened
_TOLERANCE = 1e-6  # of the cost and of the risk, as shares of them
_MOST_STEPS = 60
_BISECTIONS = 8
_ROUNDING = 1e-9  # of a bound's range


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


class _ChosenTerm(NamedTuple):
    """One that the search moves. A coordinate runs from 0 at the least cover to 1 at the most."""

    place: int
    name: str
    least: float
    most: float

    def value(self, coordinate: Any) -> Any:
        """An amount moves by equal factors, unless a bound is zero."""
        if self.name == "share" or not self.least * self.most:
            return self.least + (self.most - self.least) * coordinate
        return self.least * (self.most / self.least) ** coordinate


def _terms(treaties: Sequence[Treaty], bounds: Any) -> list[_ChosenTerm]:
    by_treaty = [bounds] if isinstance(bounds, Mapping) else list(bounds)
    if len(by_treaty) != len(treaties):
        raise InputError(
            f"bounds needs a table for each of the {len(treaties)} treaties, even {{}}"
        )
    terms = []
    for place, (treaty, own) in enumerate(zip(treaties, by_treaty, strict=True)):
        for name, pair in own.items():
            require_choice("term to bound", name, TERMS)
            if np.shape(pair) != (2,) or not pair[0] < pair[1] < np.inf:
                raise InputError(f"the bounds on {name} must be the least and the greatest: {pair}")
            for value in pair:
                treaty.replace(**{name: value})
            is_in_tower = treaty.tower or any(t.tower for t in treaties[place + 1 : place + 2])
            if is_in_tower and name in ("attachment", "limit"):
                _require_room(treaties, place, name)
            low, high = map(float, pair)
            ends = (high, low) if name in ("attachment", "aggregate_deductible") else (low, high)
            terms.append(_ChosenTerm(place, name, *ends))
    if not terms:
        raise InputError("bounds must name a term to choose, such as {'attachment': (5, 50)}")
    return terms


def _require_room(treaties: Sequence[Treaty], place: int, name: str) -> None:
    """A tower can grow at its top, where it meets no other layer."""
    is_top = not any(treaty.tower for treaty in treaties[place + 1 : place + 2])
    if not (name == "limit" and is_top):
        raise InputError(
            f"the {name} of treaty {place + 1} would move it into another layer of its tower. "
            "Choose the layers' shares, and the limit of the highest"
        )


class _TermSearch:
    """The cost and the risk at a point of the unit cube, with their gradients."""

    def __init__(
        self,
        claims: AggregateClaims,
        treaties: Sequence[Treaty],
        terms: list[_ChosenTerm],
        loadings: np.ndarray,
        settings: Mapping[str, Any],
    ) -> None:
        self.claims, self.own, self.terms, self.loadings = claims, treaties, terms, loadings
        self.settings = settings
        self._seen: dict[bytes, Any] = {}

    def treaties(self, point: Any) -> list[Treaty]:
        treaties = list(self.own)
        for term, coordinate in zip(self.terms, point, strict=True):
            value = term.value(coordinate)
            treaties[term.place] = treaties[term.place].replace(**{term.name: value})
        return treaties

    def figures(self, point: Any, key: Any) -> tuple[Array, Array]:
        """The cost and the risk; and the risk's error."""
        treaties, settings = tuple(self.treaties(point)), self.settings
        simulate = simulation(self.claims, treaties, key, settings["paths"], False)
        price = priced(self.claims, treaties, simulate)
        law, arguments = (
            on_lattices(self.claims, treaties)["net"],
            (np.zeros(0), settings["levels"]),
        )
        if law is None:
            net = simulated_totals(simulate)["net"]
            _, (values, errors) = sample_figures(net, price.expected_net, *arguments)
        else:
            _, (values, errors) = lattice_figures(law, *arguments, None)
        column = MEASURES.index(settings["measure"])
        return jnp.stack([self.loadings @ price.expected_ceded, values[0, column]]), errors[
            0, column
        ]

    def at(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        if point.tobytes() not in self._seen:
            values, error = self.figures(np.clip(point, 0, 1), self.settings["key"])
            self._seen[point.tobytes()] = np.asarray(values), float(error)
        return self._seen[point.tobytes()]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        name = b"slopes" + point.tobytes()
        if name not in self._seen:

            def values(inside: Array) -> Array:
                return self.figures(inside, self.settings["key"])[0]

            inside = np.clip(point, _ROUNDING, 1 - _ROUNDING)
            moves = np.eye(len(point))
            self._seen[name] = np.stack(
                [jax.jvp(values, (inside,), (move,))[1] for move in moves], 1
            )
        return self._seen[name]

    def first_within(self, limit: float) -> np.ndarray:
        """A point just within the limit, on the way from the least cover to the most."""
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_within = self.at(np.full(len(self.terms), middle))[0][1] <= limit
            low, high = (low, middle) if is_within else (middle, high)
        return np.full(len(self.terms), high)

    def cheapest(self, start: np.ndarray, limit: float) -> tuple[np.ndarray, bool]:
        from scipy.optimize import minimize

        unit = max(self.at(start)[0][0], 1e-300)
        within_limit = {
            "type": "ineq",
            "fun": lambda point: 1 - self.at(point)[0][1] / limit,
            "jac": lambda point: -self.slopes(point)[1] / limit,
        }
        found = minimize(
            lambda point: self.at(point)[0][0] / unit,
            start,
            jac=lambda point: self.slopes(point)[0] / unit,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=[within_limit],
            options={"ftol": 10 * _TOLERANCE, "maxiter": _MOST_STEPS},
        )
        return np.clip(found.x, 0, 1), bool(found.success)


def _best(search: _TermSearch, limit: float, measure: str) -> tuple[np.ndarray, bool, bool]:
    """The best point, whether the limit binds there, and whether the search converged."""
    least, most = np.zeros(len(search.terms)), np.ones(len(search.terms))
    (cost, risk), _ = search.at(most)
    if not np.isfinite(cost):
        raise InputError("the expected ceded claims are infinite; give each claim a limit")
    if not risk <= limit:
        raise FitError(
            f"no programme meets the limit: with the most cover that the bounds allow, the net "
            f"{'TVaR' if measure == 'tvar' else 'VaR'} is {risk:,.6g}, above {limit:,.6g}"
        )
    (_, bare_risk), bare_error = search.at(least)
    if bare_risk + _MARGIN * bare_error <= limit:
        return least, False, True
    start = search.first_within(limit)
    tighter = max(
        limit - _MARGIN * search.at(start)[1] - _TOLERANCE * limit * 20, (limit + risk) / 2
    )
    point, solved = search.cheapest(start, tighter)
    (cost, risk), _ = search.at(point)
    return (point, True, solved) if risk <= limit else (start, True, False)


@takes_seed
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
    search = _TermSearch(claims, listed, _terms(listed, bounds), loadings, settings)
    point, binding, solved = _best(search, limit, measure)
    if not solved:
        warn(
            "the search for the best programme did not converge. Its result meets the limit, but a "
            "cheaper one may; try narrower bounds, or the measure tvar, which is smoother",
            FitWarning,
        )
    (cost, risk), error = search.figures(point, check_key)
    status = Status.CONVERGED if solved else Status.NOT_CONVERGED
    return Programme(
        search.treaties(point), float(cost), float(risk), float(error), binding, status
    )
