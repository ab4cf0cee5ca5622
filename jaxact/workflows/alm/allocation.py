"""The best allocation and retentions under a limit on risk, and the efficient frontier."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.errors import (
    FitError,
    FitWarning,
    InputError,
    require_choice,
    require_count,
    warn,
    warn_of_no_effect,
)
from jaxact.inference.status import Status
from jaxact.models.alm.company import Company
from jaxact.models.alm.figures import scenarios_of
from jaxact.numerics.keys import takes_seed
from jaxact.workflows.alm.checks import require_company, tail_level
from jaxact.workflows.alm.joint_search import search_for
from jaxact.workflows.alm.result import alm
from jaxact.workflows.alm.search import AllocationSearch, Bounds, RiskAndReturn

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

MEASURES = ("var", "tvar", "insolvency")
_FIELD_OF_MEASURE = {"var": "result", "tvar": "tail_mean", "insolvency": "insolvency_probability"}
_LEVEL = 0.005
_MARGIN = 2.0  # Monte Carlo standard errors by which a limit is tightened
_MARGIN_ROUNDS = 3  # the error depends on the allocation, so the search is repeated
_FEWEST_JOINT = 2**17  # scenarios for a frontier whose claims are drawn too
_HALF_SOBOL_CELL = 2.0**-31  # keeps a point of 30 bits off zero


class Allocation(NamedTuple):
    """The result of `optimise_allocation`.

    Attributes:
        company: with the best weights and retentions.
        risk, risk_error: the limited figure and its standard error, on scenarios that the search
            has not seen.
        binding: whether the limit holds the expected result down.
    """

    company: Company
    weights: dict[str, float]
    retentions: dict[str, float]
    expected_result: float
    risk: float
    risk_error: float
    binding: bool
    status: Status

    def to_frame(self) -> "pd.DataFrame":
        """A row for each weight and retention."""
        import pandas as pd

        rows = [("weight", name, value) for name, value in self.weights.items()]
        rows += [("retention", name, value) for name, value in self.retentions.items()]
        return pd.DataFrame(rows, columns=["kind", "name", "value"])

    def plot(self, kind: str | None = None, ax: Any = None) -> "Axes":
        """As for every result."""
        return Plottable.plot(self, kind, ax)

    def _repr_html_(self) -> str | None:
        return as_html(self)

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r}" for name in self._fields if name != "company")
        return f"Allocation({', '.join(shown)})"


def _best_with_margin(
    search: AllocationSearch, level: float, most: float
) -> tuple[np.ndarray, bool, bool]:
    """The best point with risk + 2 errors ≤ `most`, whether that binds, and whether it converged.

    The margin takes at most half of the room between the least risk and the limit.
    """
    richest, (safest, _) = search.richest(), search.safest(most)
    at_safest, at_richest = search.at(safest), search.at(richest)
    if at_safest.risk > most:
        if search.refine_for(safest):
            return _best_with_margin(search, level, most)
        raise FitError(
            f"no allocation meets the limit: the least loss at the level {level:g} is "
            f"{at_safest.risk:,.6g}, above {most:,.6g}"
        )
    binding = bool(at_richest.risk + _MARGIN * at_richest.error > most)
    if not binding:
        return richest, binding, True
    price = search.price(at_safest, at_richest)
    halfway = (most + at_safest.risk) / 2
    x, error = safest, at_safest.error
    for _ in range(_MARGIN_ROUNDS):
        x, solved = search.best_within(max(most - _MARGIN * error, halfway), x, price)
        error = search.at(x).error
    return x, binding, solved


def _random_returns(company: Company, key: Array, scenarios: int) -> Array:
    return scenarios_of(company, key, "exact", scenarios)


def _status(solved: bool) -> Status:
    return Status.CONVERGED if solved else Status.NOT_CONVERGED


def _named_retentions(company: Company) -> dict[str, float]:
    pairs = zip(company.line_names, company.lines, strict=True)
    return {name: float(line.retention) for name, line in pairs if line.retention is not None}


@takes_seed
def optimise_allocation(
    company: Company,
    limit: float,
    *,
    key: Array,
    measure: str = "var",
    level: float = _LEVEL,
    bounds: Bounds = (0.0, 1.0),
    retentions: tuple[float, float] | None = None,
    scenarios: int = 500_000,
    nodes: int | None = None,
) -> Allocation:
    """The weights with the highest expected result whose risk is within `limit`.

    The limit is tightened by two Monte Carlo standard errors, so that it holds beyond the scenarios
    searched. A limit p on insolvency is the limit VaR ≤ capital at the level p.

    Source: this project's own; it builds on the ALM thesis (undated), which compares given
    allocations.

    Args:
        company: the model.
        limit: the largest loss, or for "insolvency" the largest probability.
        key: a JAX random key.
        measure, level: "var" or "tvar" of the loss at that level, or "insolvency".
        bounds: the least and greatest weight, for all assets or by name.
        retentions: the least and greatest retention, to choose those too at the company's
            `reinsurance_loading`.
        scenarios, nodes: as for `alm`.
    """
    require_choice("measure", measure, MEASURES)
    if measure == "insolvency":
        if not 0 < limit < 0.5:
            raise InputError(
                f"a limit on the probability of insolvency must lie between 0 and 0.5, not {limit}"
            )
        if level != _LEVEL and not math.isclose(tail_level(level), limit):
            warn_of_no_effect("level", "because a limit on insolvency is its own level")
        level = tail_level(limit)
        largest_loss = float(company.capital)
    else:
        level = tail_level(level)
        largest_loss = limit
    search_key, check_key = jax.random.split(key)
    require_company(company, scenarios, nodes)
    arguments = (measure, level, bounds, retentions, nodes)
    search = search_for(company, search_key, scenarios, _random_returns, *arguments)
    x, binding, solved = _best_with_margin(search, level, largest_loss)
    while search.refine_for(x):
        x, binding, solved = _best_with_margin(search, level, largest_loss)
    if not solved:
        warn(
            "the search for the best allocation did not converge; try more scenarios or other "
            "bounds",
            FitWarning,
        )

    weights, log_retentions = x[: search.assets], x[search.assets :]
    best = company.replace(
        weights=weights / weights.sum(), retentions=np.exp(log_retentions) if retentions else None
    )
    fresh = alm(best, key=check_key, levels=level, scenarios=scenarios, nodes=nodes)
    field = _FIELD_OF_MEASURE[measure]
    figure = float(getattr(fresh, field))
    return Allocation(
        company=best,
        weights=dict(zip(company.asset_names, weights.tolist(), strict=True)),
        retentions=_named_retentions(best),
        expected_result=float(fresh.expected_result),
        risk=figure if measure == "insolvency" else -figure,
        risk_error=float(fresh.errors[field]),
        binding=binding,
        status=_status(solved),
    )


class _FrontierPoint(NamedTuple):
    weights: np.ndarray
    solved: bool
    figures: RiskAndReturn


def _sobol_returns(company: Company, key: Array, scenarios: int) -> Array:
    """Returns at scrambled Sobol points, as many as the next power of two."""
    from scipy.stats.qmc import Sobol

    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    exponent = int(np.ceil(np.log2(scenarios)))
    uniforms = Sobol(len(company.values), seed=generator).random_base2(exponent)
    return company.market._returns(uniforms.T + _HALF_SOBOL_CELL, company.periods)


def _frontier(search: AllocationSearch, points: int) -> list[_FrontierPoint]:
    """From the safest point to the richest. Each search starts from what the last two found."""
    richest, (safest, solved) = search.richest(), search.safest()
    first = _FrontierPoint(safest, solved, search.at(safest))
    last = _FrontierPoint(richest, True, search.at(richest))
    price = search.price(first.figures, last.figures)
    found = [first]
    for limit in np.linspace(first.figures.risk, last.figures.risk, points)[1:-1]:
        previous = found[-1]
        # The frontier bends most at its safest point, so no line is drawn through that one.
        start = previous.weights if len(found) < 3 else 2 * previous.weights - found[-2].weights
        weights, solved = search.best_within(limit, start, price)
        point = _FrontierPoint(weights, solved, search.at(weights))
        price = search.price(previous.figures, point.figures)
        found.append(point)
    return [*found, last]


@takes_seed
def efficient_frontier(
    company: Company,
    *,
    key: Array,
    points: int = 20,
    measure: str = "var",
    level: float = _LEVEL,
    bounds: Bounds = (0.0, 1.0),
    scenarios: int = 2**13,
    nodes: int | None = None,
) -> "pd.DataFrame":
    """The best allocations at equally spaced risks, from the safest to the most profitable.

    The columns are `risk`, `risk_error`, `expected_result`, `status` and each asset's weight. The
    arguments are those of `optimise_allocation`. The scenarios are scrambled Sobol points, rounded
    up to a power of two, so few are needed; `risk_error` is that of as many random ones, and
    overstates their error. With a dependence or a short rate they are random, and at least 2^17.

    Source: this project's own; it builds on the ALM thesis (undated).
    """
    import pandas as pd

    require_choice("measure", measure, ("var", "tvar"))
    require_count("points", points, 2, 1000)
    require_company(company, scenarios, nodes)
    if company._is_joint:
        scenarios = max(scenarios, _FEWEST_JOINT)
    arguments = (measure, tail_level(level), bounds, None, nodes)
    search = search_for(company, key, scenarios, _sobol_returns, *arguments)
    rows = [
        [figures.risk, figures.error, figures.mean, _status(solved), *weights]
        for weights, solved, figures in _frontier(search, points)
    ]
    columns = ["risk", "risk_error", "expected_result", "status", *company.asset_names]
    return pd.DataFrame(rows, columns=columns)
