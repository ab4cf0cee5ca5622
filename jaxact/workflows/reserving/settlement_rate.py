"""Bayesian reserves from Meyers' changing settlement rate model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.reserving.triangle import Triangle
from jaxact.inference.posterior import Posterior
from jaxact.models.reserving.settlement import LogPaid, SettlementRate
from jaxact.programs import program
from jaxact.workflows.reserving.percentiles import monte_carlo_error
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.sampled import (
    DRAWS_AT_ONCE,
    PATHS_PER_DRAW,
    padded_shape,
    sampled_reserve,
)

MODEL = SettlementRate
SAMPLER = {"target_accept": 0.9}


def datasets(
    triangles: Mapping[str, Triangle], parts: Mapping[str, Any], is_batch: bool, pool: bool
) -> list[LogPaid]:
    """Each triangle's data from its `checked` parts. None learns from another."""
    found = [LogPaid.of(*own) for own in parts.values()]
    return [own if is_batch else own.enlarged(*padded_shape(own.seen.shape)) for own in found]


@program
def _futures(
    draws: SettlementRate, mode: SettlementRate, data: LogPaid, key: Array
) -> tuple[Array, ...]:
    """Outstanding payments as paths x origins, the mean future, and the residuals at the mode.

    Last comes each draw's expected total.
    """

    def paths_of(draw_and_key: tuple[SettlementRate, Array]) -> tuple[Array, Array]:
        draw, own_key = draw_and_key
        path_keys = jax.random.split(own_key, PATHS_PER_DRAW)
        outcomes, expected = jax.vmap(lambda path_key: draw.outcome(path_key, data))(path_keys)
        return outcomes, jnp.mean(expected, 0)

    keys = jax.random.split(key, len(draws.gamma))
    outcomes, expected = jax.lax.map(paths_of, (draws, keys), batch_size=DRAWS_AT_ONCE)
    paths = outcomes.reshape(-1, len(data.latest))
    return paths, jnp.mean(expected, 0), mode.standardised(data), jnp.sum(expected, (1, 2))


def reserve_of(triangle: Triangle, posterior: Posterior, key: Array) -> Reserve:
    simulated = _futures(posterior.draws, posterior.model, posterior.data, key)
    outcomes, future, residuals, totals = jax.device_get(simulated)
    origins, developments = triangle.cumulative.shape
    future, residuals = (grid[:origins, -developments:] for grid in (future, residuals))
    outcomes = outcomes[:, :origins]
    error = monte_carlo_error(np.mean, totals)
    return sampled_reserve("csr", triangle, posterior, outcomes, future, error, residuals=residuals)
