"""The search among treaties' terms, by SLSQP on JAX's gradients."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitError, InputError, require_choice
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.joint import TreatyTotal
from jaxact.models.losses.treaty import TERMS, Treaty, split
from jaxact.numerics.tracing import on_host
from jaxact.workflows.losses.reinsure import lattice_figures, on_lattices, sample_figures
from jaxact.workflows.losses.treaty_prices import lines_of_total, priced, simulation
from jaxact.workflows.losses.treaty_totals import OnLattices

MEASURES = ("var", "tvar")
MEASURE_NAMES = {"var": "VaR", "tvar": "TVaR"}
TermBounds = Mapping[str, Sequence[float]]
_MARGIN = 2.0  # errors by which the limit is tightened
_TOLERANCE = 1e-6  # of the cost and of the risk, as shares of them
_MOST_STEPS = 60
_MOST_ROUNDS = 5  # of SLSQP, each from where the last one ended
_BISECTIONS = 8
_TRIM = 0.01  # of a bound's range: the cut in a term that shows whether it has cover to spare
_FALL = 4.0  # a cost that falls by this factor has outgrown the tolerance that it began with
_ROUNDING = 1e-9  # of a bound's range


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


def chosen_terms(treaties: Sequence[Treaty], bounds: Any) -> list[_ChosenTerm]:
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


def _var_branches(var: Array, treaties: Sequence[Treaty], may_idle: bool) -> Array:
    """Smooth functions of the terms, the greatest of which is what `treaties` leave of a VaR.

    A stop-loss leaves min(v, max(v - share (v - D), v - share A)) of an amount v. The cheapest
    terms lie on the kink where those two meet, so each must be a constraint of its own. The outer
    minimum has no slope in D. Unless a stop-loss `may_idle` at v it is left out, which can only
    overstate the risk.
    """
    branches = var[None]
    for treaty in treaties:
        deductible = treaty.aggregate_deductible
        paid = [branches if deductible is None else branches - deductible]
        if treaty.aggregate_limit is not None:
            paid.append(jnp.full_like(branches, treaty.aggregate_limit))
        if may_idle:
            paid = [jnp.maximum(each, 0.0) for each in paid]
        branches = jnp.concatenate([branches - treaty.share * each for each in paid])
    return branches


class _Figures(NamedTuple):
    """Those of one programme.

    Attributes:
        risk, error: of the net claims.
        inner, inner_error: for a VaR, that of the claims before any stop-loss; else the same again.
    """

    cost: Any
    risk: Any
    error: Any
    inner: Any
    inner_error: Any


class TermSearch:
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
        is_var = settings["measure"] == "var"
        self._inner_count = len(split(treaties)[0] if is_var else treaties)
        self.may_idle = False  # as for `_var_branches`
        self._seen: dict[bytes, _Figures] = {}
        self._slopes: dict[bytes, np.ndarray] = {}

    def treaties(self, point: Any) -> list[Treaty]:
        treaties = list(self.own)
        for term, coordinate in zip(self.terms, point, strict=True):
            value = term.value(coordinate)
            treaties[term.place] = treaties[term.place].replace(**{term.name: value})
        return treaties

    def figures(self, point: Any, key: Any) -> _Figures:
        """A stop-loss never lowers a larger total below a smaller, so it maps VaR to VaR."""
        treaties, settings = tuple(self.treaties(point)), self.settings
        simulate = simulation(self.claims, treaties, key, settings["paths"], False)
        price = priced(self.claims, treaties, simulate)
        inner_treaties = treaties[: self._inner_count]
        law = OnLattices(TreatyTotal(self.claims))
        if inner_treaties:
            law = on_lattices(self.claims, inner_treaties)["net"]
        arguments = (np.zeros(0), settings["levels"])
        if law is None:
            gross, ceded = on_host(simulate())
            net = gross - ceded[: self._inner_count].sum(0)
            _, (values, errors) = sample_figures(net, price.expected_net, *arguments)
        else:
            _, (values, errors) = lattice_figures(law, *arguments, None)
        column = MEASURES.index(settings["measure"])
        inner, inner_error = values[0, column], errors[0, column]
        risk, error = inner, inner_error
        if self._inner_count < len(treaties):
            net_line = lines_of_total(treaties[self._inner_count :])[1]
            risk = net_line(inner)
            error = net_line(inner + inner_error) - risk
        return _Figures(self.loadings @ price.expected_ceded, risk, error, inner, inner_error)

    def _require_numbers(self, point: np.ndarray, named: Mapping[str, Any]) -> None:
        for name, value in named.items():
            if np.isnan(value).any():
                terms = ", ".join(
                    f"the {term.name} of treaty {term.place + 1} at {term.value(coordinate):,.6g}"
                    for term, coordinate in zip(self.terms, point, strict=True)
                )
                raise FitError(
                    f"the search for the best programme has stopped: the {name} is NaN with "
                    f"{terms}. Try reinsure on those terms, or bounds that leave them out"
                )

    def checked(self, point: np.ndarray, key: Any) -> _Figures:
        """The figures as numbers, of which none is NaN."""
        found = _Figures(*map(float, self.figures(point, key)))
        risk_name = f"net {MEASURE_NAMES[self.settings['measure']]}"
        self._require_numbers(point, {"cost": found.cost, risk_name: found.risk})
        return found

    def at(self, point: np.ndarray) -> _Figures:
        if point.tobytes() not in self._seen:
            self._seen[point.tobytes()] = self.checked(np.clip(point, 0, 1), self.settings["key"])
        return self._seen[point.tobytes()]

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of the cost and of the inner risk, as 2 x terms."""
        if point.tobytes() not in self._slopes:

            def values(inside: Array) -> Array:
                found = self.figures(inside, self.settings["key"])
                return jnp.stack([found.cost, found.inner])

            inside = np.clip(point, _ROUNDING, 1 - _ROUNDING)
            moves = np.eye(len(point))
            slopes = np.stack([jax.jvp(values, (inside,), (move,))[1] for move in moves], 1)
            self._require_numbers(inside, {"cost's slope": slopes[0], "risk's slope": slopes[1]})
            self._slopes[point.tobytes()] = slopes
        return self._slopes[point.tobytes()]

    def regimes(self) -> tuple[bool, ...]:
        """The values of `may_idle` to search under.

        Where other treaties could meet a VaR limit alone, that is a local optimum of its own.
        """
        if self._inner_count == len(self.own):
            return (False,)
        if all(term.place != self._inner_count for term in self.terms):
            return (True,)
        is_alone = (
            len(self.own) == self._inner_count + 1 and self.terms[0].place == self._inner_count
        )
        return (False,) if is_alone else (False, True)

    def _branches(self, point: Any, inner: Any) -> Any:
        if self._inner_count == len(self.own):
            return inner[None]
        return _var_branches(inner, self.treaties(point)[self._inner_count :], self.may_idle)

    def risks(self, point: np.ndarray, margin: float) -> np.ndarray:
        """All must be within the limit. The `margin` is added to the inner risk."""
        inner = np.float64(self.at(point).inner + margin)
        return np.asarray(self._branches(np.clip(point, 0, 1), inner))

    def risk_slopes(self, point: np.ndarray, margin: float) -> np.ndarray:
        """As risks x terms."""
        at = (np.clip(point, _ROUNDING, 1 - _ROUNDING), np.float64(self.at(point).inner + margin))
        moves = zip(np.eye(len(point)), self.slopes(point)[1], strict=True)
        return np.stack([jax.jvp(self._branches, at, move)[1] for move in moves], 1)

    def first_within(
        self, outside: np.ndarray, within: np.ndarray, limit: float, margin: float = 0.0
    ) -> np.ndarray:
        """A point just within the limit, on the line between these two."""
        for _ in range(_BISECTIONS):
            middle = (outside + within) / 2
            is_within = self.risks(middle, margin).max() <= limit
            outside, within = (outside, middle) if is_within else (middle, within)
        return within

    def _descended(self, start: np.ndarray, limit: float, margin: float) -> tuple[np.ndarray, bool]:
        from scipy.optimize import minimize

        unit = max(self.at(start).cost, 1e-300)
        within_limit = {
            "type": "ineq",
            "fun": lambda point: 1 - self.risks(point, margin) / limit,
            "jac": lambda point: -self.risk_slopes(point, margin) / limit,
        }
        found = minimize(
            lambda point: self.at(point).cost / unit,
            start,
            jac=lambda point: self.slopes(point)[0] / unit,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=[within_limit],
            options={"ftol": 10 * _TOLERANCE, "maxiter": _MOST_STEPS},
        )
        return np.clip(found.x, 0, 1), bool(found.success)

    def _trimmed(self, point: np.ndarray, limit: float, margin: float) -> np.ndarray:
        """With each term cut back as far as the limit allows, if that is cheaper.

        Cover far out in the tail costs next to nothing at the margin, so no slope leads back.
        """
        limit = max(limit, self.risks(point, margin).max()) * (1 + _TOLERANCE)
        for move in np.eye(len(point)):
            less = point - _TRIM * move
            if less.min() >= 0 and self.risks(less, margin).max() <= limit:
                least = self.first_within(point * (1 - move), less, limit, margin)
                if self.at(least).cost < self.at(point).cost * (1 - 100 * _TOLERANCE):
                    point = least
        return point

    def cheapest(self, start: np.ndarray, limit: float, margin: float) -> tuple[np.ndarray, bool]:
        """The point, and whether the search converged."""
        for _ in range(_MOST_ROUNDS):
            end, solved = self._descended(start, limit, margin)
            if not solved:
                end = self.cheapest_seen(limit, margin, start)
            point = self._trimmed(end, limit, margin)
            cost, first_cost = self.at(point).cost, self.at(start).cost
            if solved and point is end and _FALL * cost >= first_cost:
                return point, True
            if not solved and cost >= first_cost:
                break
            start = point
        return point, False

    def cheapest_seen(self, limit: float, margin: float, otherwise: np.ndarray) -> np.ndarray:
        """Of the points tried that are within the limit."""
        points = [np.clip(np.frombuffer(name), 0, 1) for name in self._seen]
        within = [point for point in points if self.risks(point, margin).max() <= limit]
        return min(within, key=lambda point: self.at(point).cost, default=otherwise)


def best_point(search: TermSearch, limit: float, measure: str) -> tuple[np.ndarray, bool, bool]:
    """The best point, whether the limit binds there, and whether the search converged."""
    least, most = np.zeros(len(search.terms)), np.ones(len(search.terms))
    covered = search.at(most)
    if np.isinf(covered.cost):
        raise InputError("the expected ceded claims are infinite; give each claim a limit")
    if covered.risk > limit:
        raise FitError(
            f"no programme meets the limit: with the most cover that the bounds allow, the net "
            f"{MEASURE_NAMES[measure]} is {covered.risk:,.6g}, above {limit:,.6g}"
        )
    bare = search.at(least)
    if bare.risk + _MARGIN * bare.error <= limit:
        return least, False, True
    found = []
    for may_idle in search.regimes():
        search.may_idle = may_idle
        if search.risks(most, 0.0).max() <= limit * (1 + _ROUNDING):
            found.append(_local_best(search, limit))
    point, solved = min(found, key=lambda one: search.at(one[0]).cost, default=(most, False))
    return point, True, solved


def _local_best(search: TermSearch, limit: float) -> tuple[np.ndarray, bool]:
    least, most = np.zeros(len(search.terms)), np.ones(len(search.terms))
    start = search.first_within(least, most, limit)
    # The limit is tightened, but only so far that the most cover still meets it.
    room = max(limit - search.risks(most, 0.0).max(), 0.0) / 2
    tighter = limit - min(20 * _TOLERANCE * limit, room)
    margin = _MARGIN * search.at(start).inner_error
    if search.risks(most, margin).max() > limit - room:
        margin = min(margin, room - (limit - tighter))
    point, solved = search.cheapest(start, tighter, margin)
    if search.at(point).risk <= limit:
        return point, solved
    return search.cheapest_seen(limit, 0.0, start), False
