"""The risk figures of an allocation, from scenarios of the assets and a table of the claims."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxact.models.alm.company import Company
from jaxact.models.alm.result import Outcomes, wilkinson
from jaxact.models.losses.table import ClaimsTable
from jaxact.numerics import samplers
from jaxact.programs import program


@program(static_argnums=(2, 3))
def scenarios_of(company: Company, key: Array, method: str, count: int) -> Array:
    """Returns by asset for the exact method; one normal variable for Wilkinson's."""
    if method == "exact":
        return company.market.sample(key, count, company.periods)
    needed = count if method == "normal-power" else 1  # the normal method reads none
    return samplers.normal_quantile(samplers.uniform(key, (needed,)))


class AllocationFigures(NamedTuple):
    """One allocation's figures.

    Attributes:
        mean, sd: of the investment return.
        tail, tail_errors: the result's quantile and the mean below it, as levels x 2.
        insolvency, insolvency_error: the probability that the capital ends below zero.
    """

    mean: Array
    sd: Array
    tail: Array
    tail_errors: Array
    insolvency: Array
    insolvency_error: Array


def _investment_draws(company: Company, drawn: Array, values: Array) -> Array:
    """The return on `values` in each scenario of `scenarios_of`."""
    if drawn.ndim == 1:
        mean, sd = company._investment(values)
        return wilkinson(jnp.sum(values), mean, sd, drawn)
    first, *others = [value * returns for value, returns in zip(values, drawn, strict=True)]
    # The barrier keeps the compiler from working the sum out again at each of its uses.
    return lax.optimization_barrier(sum(others, first))


def _simulated_figures(
    company: Company, table: ClaimsTable, drawn: Array, levels: Array, values: Array
) -> AllocationFigures:
    """From scenarios of the assets and the table of claims."""
    mean, sd = company._investment(values)
    outcomes = Outcomes.of(company._income + _investment_draws(company, drawn, values), table)
    tail, tail_errors = jax.vmap(outcomes.at_level)(levels)
    insolvency, insolvency_error = outcomes.probability(-company.capital)
    return AllocationFigures(mean, sd, tail, tail_errors, insolvency, insolvency_error)


def _normal_figures(
    company: Company, cumulants: Array, levels: Array, values: Array
) -> AllocationFigures:
    """For a normal result: the quantile μ + σ z, and the mean μ - σ φ(z)/level below it."""
    mean, sd = company._investment(values)
    claims_mean, claims_variance, _ = cumulants
    result_mean = company._income + mean - claims_mean
    result_sd = jnp.sqrt(sd**2 + claims_variance)
    z = samplers.normal_quantile(levels)
    mean_below_z = -jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / levels
    tail = result_mean + result_sd * jnp.stack([z, mean_below_z], 1)
    insolvency = ndtr(-(result_mean + company.capital) / result_sd)
    return AllocationFigures(mean, sd, tail, 0 * tail, insolvency, 0 * mean)


@program(static_argnums=0)
def of_allocations(
    method: str,
    company: Company,
    cumulants: Array,
    table: ClaimsTable,
    drawn: Array,
    levels: Array,
    weights: Array,
) -> AllocationFigures:
    """The figures for each row of `weights`."""
    if method == "normal":
        figures_of = partial(_normal_figures, company, jnp.sum(cumulants, 0), levels)
    else:
        figures_of = partial(_simulated_figures, company, table, drawn, levels)
    return lax.map(lambda row: figures_of(row * jnp.sum(company.values)), weights)
