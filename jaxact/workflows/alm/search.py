"""The search over a company's weights and retentions, by the gradients of its risk and return.

A point x of the search holds the assets' weights, and then the logarithms of any retentions.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import InputError, require_choice
from jaxact.models.alm.company import Company
from jaxact.models.alm.line import line_cumulants
from jaxact.models.alm.result import BINS, Outcomes
from jaxact.models.losses.table import ClaimsTable
from jaxact.programs import Effort, program
from jaxact.workflows.alm.lattices import Rung, climb, ladder, summary_of, summed, window_of

_SUM_ROUNDING = 1e-12
_BOUND_ROUNDING = 1e-9  # a weight this close to its lower bound is put on it
_LEAST_RISK_GAP = 1e-9  # in the search's unit
_LEAST_PRICE = 1e-3
_MOST_STAGES = 30
_FIRST_RISE = 1.0  # the most that a log retention may rise in a stage
_AT_CEILING = 1e-6

# Guesses of the risk's curvature, in units of the result's variance.
_LEAST_WEIGHT_CURVATURE = 0.01  # a risk-free asset has none of its own
_RETENTION_CURVATURE = 0.003

Bounds = tuple[float, float] | Mapping[str, tuple[float, float]]


class RiskAndReturn(NamedTuple):
    """At one point: the expected result, the risk, its standard error, and two gradients in x."""

    mean: float
    risk: float
    error: float
    mean_slope: np.ndarray
    risk_slope: np.ndarray


def _lines(company: Company) -> tuple[Any, ...]:
    return tuple(map(summed, company.lines))


_with_areas = program(ClaimsTable.with_areas, effort=Effort.LEAST)


@program(static_argnums=(0, 1))
def _figures(
    is_tvar: bool,
    lattice: Rung,
    company: Any,
    fixed: Any,
    returns: Array,
    constants: Array,
    x: Array,
) -> Array:
    """The three figures of `RiskAndReturn`, and then its two gradients.

    `constants` are the level, the assets' total, the income, and the expected returns. The company
    is None unless x holds retentions: a search makes many calls, and each would have to unpack it.
    `fixed` is the table of claims, or a common lattice's window if x holds retentions. The table is
    computed once, and the chain rule takes both gradients back through it.
    """
    level, invested, own_income = constants[:3]
    expected_returns = constants[3:]
    assets = len(expected_returns)
    weights, log_retentions = x[:assets], x[assets:]

    def underwriting(log_retentions: Array) -> tuple[Array, ClaimsTable]:
        if not len(log_retentions):
            return own_income, fixed
        changed = company.replace(retentions=jnp.exp(log_retentions))
        return changed._income, lattice.tables(_lines(changed), fixed).fine

    def risk_and_error(gross: Array, table: ClaimsTable) -> tuple[Array, Array]:
        tail, errors = Outcomes.of(gross, table, most_unbinned=BINS).at_level(level)
        entry = 1 if is_tvar else 0
        return -tail[entry], errors[entry]

    (income, table), to_retentions = jax.vjp(underwriting, log_retentions)

    # The risk depends on x through each scenario's gross result, and through the table.
    gross = income + (invested * weights) @ returns
    with_slopes = jax.value_and_grad(risk_and_error, (0, 1), has_aux=True)
    (risk, error), (risk_by_gross, risk_by_table) = with_slopes(gross, table)
    risk_by_weight = invested * (returns @ risk_by_gross)
    (risk_by_retention,) = to_retentions((jnp.sum(risk_by_gross), risk_by_table))

    # The expected result is income - expected claims + expected returns.
    mean_by_weight = invested * expected_returns
    mean = income - table.mean + mean_by_weight @ weights
    mean_by_table = jax.tree.map(jnp.zeros_like, table)._replace(mean=-jnp.ones(()))
    (mean_by_retention,) = to_retentions((jnp.ones(()), mean_by_table))

    mean_slope = jnp.append(mean_by_weight, mean_by_retention)
    risk_slope = jnp.append(risk_by_weight, risk_by_retention)
    return jnp.concatenate([jnp.stack([mean, risk, error]), mean_slope, risk_slope])


def _weight_bounds(company: Company, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """Each asset's least weight, and its greatest."""
    if isinstance(bounds, Mapping):
        for name in bounds:
            require_choice("asset to bound", name, company.asset_names)
        pairs = np.array([bounds.get(name, (0, 1)) for name in company.asset_names], float)
    else:
        pairs = np.array([bounds] * len(company.asset_names), float)
    are_finite_pairs = pairs.shape[1:] == (2,) and np.all(np.isfinite(pairs))
    if not are_finite_pairs or np.any(pairs[:, 0] > pairs[:, 1]):
        raise InputError(
            "each bound on a weight must be a pair of finite numbers, the lower one first"
        )
    lower, upper = pairs.T
    least, most = lower.sum(), upper.sum()
    if not least <= 1 + _SUM_ROUNDING <= most + 2 * _SUM_ROUNDING:
        raise InputError(
            f"weights within the bounds cannot add up to 1, only to {least:g} to {most:g}"
        )
    return lower, upper


def _whitening(
    weights: np.ndarray, covariance: np.ndarray, of_claims: float, size: int
) -> tuple[np.ndarray, float]:
    """A basis B for x in which the risk is nearly a sphere, and the result's variance at the start.

    The risk's curvature H in the weights is about the assets' covariance over that variance. With
    H = L L', the basis B = (L⁻¹)' gives B'H B = I.
    """
    assets = len(weights)
    variance = max(of_claims + weights @ covariance @ weights, np.max(covariance) * _SUM_ROUNDING)
    curvature = np.eye(size)
    curvature[:assets, :assets] = covariance / variance + _LEAST_WEIGHT_CURVATURE * np.eye(assets)
    curvature[assets:, assets:] *= _RETENTION_CURVATURE
    return np.linalg.inv(np.linalg.cholesky(curvature)).T, variance


class AllocationSearch:
    """Sequential quadratic programming with exact gradients, in the basis of `_whitening`.

    Attributes:
        assets: how many entries of a point are weights.
        start, lower, upper: the company's own point, and the bounds on a point.
        unit: the rough size of the risk, by which the optimiser's functions are divided.
    """

    def __init__(
        self,
        company: Company,
        returns: Any,
        measure: str,
        level: float,
        bounds: Bounds,
        retentions: Any,
        nodes: int | None,
    ) -> None:
        self.assets = len(company.values)
        self.lower, self.upper = _weight_bounds(company, bounds)
        self.start = np.asarray(company.weights)
        self._company = company
        if retentions is not None:
            if np.shape(retentions) != (2,) or not 0 < retentions[0] < retentions[1] < np.inf:
                raise InputError(
                    f"retentions must be the least and the greatest allowed, not {retentions!r}"
                )
            company._with_retentions(retentions[1])  # refuses a company that has none
            log_least, log_greatest = np.log(retentions)
            count = len(company.retentions)
            self.lower = np.append(self.lower, np.full(count, log_least))
            self.upper = np.append(self.upper, np.full(count, log_greatest))
            self.start = np.append(self.start, np.log(company.retentions))
        self._is_tvar = measure == "tvar"
        self._last_point: Any = None
        self._prepare(returns, level, nodes)
        self.basis, variance = _whitening(
            self.start[: self.assets], *self._spreads(), len(self.start)
        )
        self.unit = max(-NormalDist().inv_cdf(level), 1.0) * np.sqrt(variance)

    def _prepare(self, returns: Any, level: float, nodes: int | None) -> None:
        company = self._company
        self._rungs = ladder(company.lines, nodes)
        self._searched = company if len(self.start) > self.assets else None
        if self._searched is None:
            self._lattice, tables = climb(self._rungs, _lines(company))
            self._fixed: Any = _with_areas(tables.fine)
        else:
            # On a common lattice one window serves every retention, so that the risk is smooth.
            widest = _lines(company.replace(retentions=float(np.exp(self.upper[-1]))))
            self._lattice = self._rungs[0]
            self._fixed = window_of(
                widest, line_cumulants(widest), self._lattice.nodes, from_zero=True
            )
        self._returns = returns
        expected_returns, _ = company.market.moments(company.periods)
        scalars = np.array([level, np.sum(np.asarray(company.values)), company._income])
        self._constants = jax.device_put(np.append(scalars, expected_returns))
        self.refine_for(np.clip(self.start, self.lower, self.upper))

    def _spreads(self) -> tuple[np.ndarray, float]:
        """The covariance of the returns with all held in one asset, and the claims' variance."""
        company = self._company
        _, covariance = company.market.moments(company.periods)
        _, cumulants = summary_of(company.lines)
        invested = np.asarray(company.values).sum()
        return invested**2 * np.asarray(covariance), np.asarray(cumulants)[:, 1].sum()

    def _evaluate(self, x: np.ndarray) -> RiskAndReturn:
        problem = (self._searched, self._fixed, self._returns, self._constants)
        found = np.asarray(_figures(self._is_tvar, self._lattice, *problem, x))
        return RiskAndReturn(*found[:3], *found[3:].reshape(2, -1))

    def refine_for(self, x: np.ndarray) -> bool:
        """Take a finer lattice if the retentions at x need one, and say whether they did."""
        if len(x) == self.assets:
            return False
        lines = _lines(self._company.replace(retentions=np.exp(x[self.assets :])))
        before = self._lattice
        self._lattice, _ = climb(self._rungs[self._rungs.index(before) :], lines, self._fixed)
        self._last_point = None
        return self._lattice != before

    def at(self, x: np.ndarray) -> RiskAndReturn:
        """The figures at x. The optimiser asks for each in turn, so the last point's are kept."""
        if x.tobytes() != self._last_point:
            self._last = self._evaluate(x)
            self._last_point = x.tobytes()
        return self._last

    def price(self, safer: RiskAndReturn, richer: RiskAndReturn) -> float:
        """The expected result gained for each unit of risk between two points."""
        risk_gap = max(richer.risk - safer.risk, _LEAST_RISK_GAP * self.unit)
        return max((richer.mean - safer.mean) / risk_gap, _LEAST_PRICE)

    def safest(self, enough: float = np.inf) -> tuple[np.ndarray, bool]:
        """The point of least risk, sought from the company's own, and whether that converged.

        A retention far above the value at risk has no effect on it, so the search does not lower
        it. If the risk found is above `enough`, the search is repeated from the least retentions.
        """
        start = np.clip(self.start, self.lower, self.upper)
        nearest, solved = self._least_risk_from(start)
        if len(start) == self.assets or self.at(nearest).risk <= enough:
            return nearest, solved
        most_ceded = np.append(nearest[: self.assets], self.lower[self.assets :])
        candidates = (nearest, solved), self._least_risk_from(most_ceded)
        return min(candidates, key=lambda candidate: self.at(candidate[0]).risk)

    def _least_risk_from(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        return self._minimise(start, self.upper, self._risk_term(start, 1.0, 0.0), [])

    def richest(self) -> np.ndarray:
        """The point of highest mean: the greatest retentions, and the best assets filled first."""
        x = np.append(self.lower[: self.assets], self.upper[self.assets :])
        gains = self.at(self.start).mean_slope[: self.assets]
        for asset in np.argsort(-gains):
            unallocated = 1 - x[: self.assets].sum()
            x[asset] += min(self.upper[asset] - self.lower[asset], unallocated)
        return x

    def best_within(self, limit: float, start: np.ndarray, price: float) -> tuple[np.ndarray, bool]:
        """The point of highest mean with risk ≤ limit, and whether the search converged.

        `price` is a guess of the mean's slope in the risk, which puts the two on one scale.

        One long step can take a retention to where the risk is too high, but no longer depends on
        it. If the search fails, it therefore begins again and raises the retentions in stages.
        """
        x, solved = self._best_up_to(self.upper, limit, start, price)
        if solved or len(start) == self.assets:
            return x, solved
        x, rise = start, _FIRST_RISE
        for _ in range(_MOST_STAGES):
            ceiling = self.upper.copy()
            ceiling[self.assets :] = np.minimum(self.upper, x + rise)[self.assets :]
            found, solved = self._best_up_to(ceiling, limit, x, price)
            if not solved:
                rise /= 2
                continue
            x = found
            is_held_down = (ceiling < self.upper) & (x > ceiling - _AT_CEILING)
            if not is_held_down.any():
                return x, True
        return x, False

    def _best_up_to(
        self, upper: np.ndarray, limit: float, start: np.ndarray, price: float
    ) -> tuple[np.ndarray, bool]:
        within_limit = {"type": "ineq"} | self._risk_term(start, -1.0, limit)
        return self._minimise(start, upper, self._mean_term(start, -1 / price), [within_limit])

    def _risk_term(self, start: np.ndarray, scale: float, offset: float) -> dict[str, Any]:
        """scale (risk - offset)/unit and its gradient, as SciPy's functions of a move y."""

        def value(y: np.ndarray) -> float:
            return scale * (self.at(start + self.basis @ y).risk - offset) / self.unit

        def gradient(y: np.ndarray) -> np.ndarray:
            return scale * self.at(start + self.basis @ y).risk_slope @ self.basis / self.unit

        return {"fun": value, "jac": gradient}

    def _mean_term(self, start: np.ndarray, scale: float) -> dict[str, Any]:
        """scale mean/unit, likewise."""

        def value(y: np.ndarray) -> float:
            return scale * self.at(start + self.basis @ y).mean / self.unit

        def gradient(y: np.ndarray) -> np.ndarray:
            return scale * self.at(start + self.basis @ y).mean_slope @ self.basis / self.unit

        return {"fun": value, "jac": gradient}

    def _minimise(
        self,
        start: np.ndarray,
        upper: np.ndarray,
        objective: dict[str, Any],
        limits: list[dict[str, Any]],
    ) -> tuple[np.ndarray, bool]:
        """The best x = start + basis @ y within the bounds and limits, with weights of sum 1."""
        from scipy.optimize import minimize

        room = np.append(start - self.lower, upper - start)
        room_slope = np.vstack([self.basis, -self.basis])
        within_bounds = {
            "type": "ineq",
            "fun": lambda y: room + room_slope @ y,
            "jac": lambda _: room_slope,
        }
        sum_slope = self.basis[: self.assets].sum(0)
        fully_invested = {
            "type": "eq",
            "fun": lambda y: sum_slope @ y + start[: self.assets].sum() - 1,
            "jac": lambda _: sum_slope,
        }
        found = minimize(
            **objective,
            x0=np.zeros(len(start)),
            method="SLSQP",
            constraints=[within_bounds, fully_invested, *limits],
            options={"ftol": 1e-6, "maxiter": 300},
        )
        x = np.clip(start + self.basis @ found.x, self.lower, upper)
        x = np.where(np.abs(x - self.lower) < _BOUND_ROUNDING, self.lower, x)
        return x, bool(found.success)
