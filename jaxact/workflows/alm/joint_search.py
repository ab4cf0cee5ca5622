"""The search over weights and retentions, for a company whose risks are drawn together."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.alm.company import Company
from jaxact.numerics import percentiles
from jaxact.workflows.alm.scenarios import FirstYear
from jaxact.workflows.alm.search import AllocationSearch, RiskAndReturn


class JointSearch(AllocationSearch):
    """A percentile is a weighted sum of the ordered scenarios, and so is its gradient.

    In place of the assets' returns it takes a key and a number of scenarios.
    """

    def _prepare(self, scenarios: tuple[Array, int], level: float, nodes: int | None) -> None:
        company = self._company
        self._draw = lambda changed: FirstYear.of(changed, *scenarios, nodes)
        year = self._draw(company)
        invested = float(np.sum(np.asarray(company.values)))
        self._gains = invested * year.returns
        self._mean_gains = invested * year.mean_returns(company)
        self._own = year.before_returns(company)
        self._level = level

    def _spreads(self) -> tuple[np.ndarray, float]:
        return np.atleast_2d(np.cov(self._gains)), float(np.var(self._own[0]))

    def refine_for(self, x: np.ndarray) -> bool:
        """Each line's table is already refined for the retentions at hand."""
        return False

    def _before_returns(self, log_retentions: Array) -> Any:
        changed = self._company.replace(retentions=jnp.exp(log_retentions))
        return self._draw(changed).before_returns(changed)

    def _evaluate(self, x: np.ndarray) -> RiskAndReturn:
        weights, log_retentions = x[: self.assets], x[self.assets :]
        before, before_mean = self._own
        if len(log_retentions):
            (before, before_mean), back = jax.vjp(self._before_returns, log_retentions)
        results = np.asarray(before) + weights @ self._gains
        order, count = np.argsort(results), len(results)
        ranked = percentiles.rank_weights(self._level, count)
        by_scenario = np.zeros(count)  # the risk's slope in each scenario's result
        if self._is_tvar:
            by_scenario[order[: ranked.ranks.start]] = 1.0
            by_scenario[order[ranked.ranks]] = ranked.below
            by_scenario /= -self._level * count
        else:
            by_scenario[order[ranked.ranks]] = -ranked.percentile(results[order[ranked.ranks]])
        figure = percentiles.means_below if self._is_tvar else percentiles.percentiles
        _, (error,) = figure(results[order], np.array([self._level]))
        mean_slope, risk_slope = self._mean_gains, self._gains @ by_scenario
        if len(log_retentions):
            mean_slope = np.append(mean_slope, back((np.zeros(count), np.ones(())))[0])
            risk_slope = np.append(risk_slope, back((by_scenario, np.zeros(())))[0])
        mean = float(before_mean) + weights @ self._mean_gains
        return RiskAndReturn(mean, by_scenario @ results, error, mean_slope, risk_slope)


def search_for(company: Company, key: Array, scenarios: int, returns: Any, *arguments: Any) -> Any:
    """`returns(company, key, scenarios)` draws the assets of a company whose claims stand apart."""
    if company._is_joint:
        return JointSearch(company, (key, scenarios), *arguments)
    return AllocationSearch(company, returns(company, key, scenarios), *arguments)
