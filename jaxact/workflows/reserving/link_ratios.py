"""Bayesian reserves from the link ratio model, in which like triangles learn from each other."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.reserving.triangle import Triangle
from jaxact.errors import DataWarning, warn
from jaxact.inference.posterior import Posterior
from jaxact.models.reserving.link_data import Links, ObservedLinks, Pattern, nearest_peers
from jaxact.models.reserving.link_ratios import LinkRatios, model_error
from jaxact.programs import program
from jaxact.workflows.reserving.percentiles import monte_carlo_error
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.sampled import (
    DRAWS_AT_ONCE,
    PATHS_PER_DRAW,
    padded_shape,
    sampled_reserve,
)

MODEL = LinkRatios
SAMPLER = {"warmup": 200}  # its posterior is nearly normal
_FAR_PULL = 0.25  # of an origin's log ultimate
_MATERIAL = 0.1  # of the reserve


def _peers(
    triangles: Mapping[str, Triangle], patterns: Mapping[str, Pattern]
) -> dict[str, list[Pattern]]:
    """Among those with the same developments and the same last origin and valuation.

    So in a back-test no square learns from years that another has still to come.
    """
    alike: dict[Any, list[str]] = {}
    for name, triangle in triangles.items():
        valuation = (triangle.origins[-1], int(np.asarray(triangle.elapsed)[-1]))
        kind = (triangle.periods_per_year, tuple(triangle.developments), valuation)
        alike.setdefault(kind, []).append(name)
    found: dict[str, list[Pattern]] = {}
    for (per_year, *_), names in alike.items():
        nearest = nearest_peers([patterns[name] for name in names], per_year)
        found |= zip(names, nearest, strict=True)
    return found


def datasets(
    triangles: Mapping[str, Triangle], parts: Mapping[str, Any], is_batch: bool, pool: bool
) -> list[Links]:
    """Each triangle's data from its `checked` parts, with priors from its peers if they `pool`."""
    developments = {
        name: ObservedLinks(cumulative, elapsed, triangles[name].periods_per_year, premiums)
        for name, (cumulative, elapsed, premiums) in parts.items()
    }
    patterns = {name: own.pattern for name, own in developments.items()}
    peers = _peers(triangles, patterns) if pool else {name: [] for name in parts}

    def room(own: ObservedLinks) -> tuple[int, int] | None:
        origins, links = own.seen.shape
        origins, developments = padded_shape((origins, links + 1))
        return None if is_batch else (origins, developments - 1)

    return [own.links(peers[name], room(own)) for name, own in developments.items()]


@program
def _futures(draws: LinkRatios, mode: LinkRatios, data: Links, key: Array) -> tuple[Array, ...]:
    """Outstanding payments as paths x origins, their mean by link, and the residuals at the mode.

    Last come the paths' standard normals for the model's own error.
    """

    def paths_of(draw_and_key: tuple[LinkRatios, Array]) -> tuple[Array, Array]:
        draw, own_key = draw_and_key
        payments = draw.futures(own_key, data, PATHS_PER_DRAW)
        return jnp.sum(payments, 2), jnp.mean(payments, 0)

    count = len(draws.gamma)
    keys = jax.random.split(key, count + 1)
    outcomes, means = jax.lax.map(paths_of, (draws, keys[1:]), batch_size=DRAWS_AT_ONCE)
    normals = jax.random.normal(keys[0], (count * PATHS_PER_DRAW, 1))
    return outcomes.reshape(len(normals), -1), jnp.mean(means, 0), mode.standardised(data), normals


def _warn_of_the_level(triangle: Triangle, data: Links, reserves: np.ndarray) -> None:
    """Of the origins whose reserve rests on the others' ultimates more than on their payments."""
    origins, developments = triangle.cumulative.shape
    labels, latest = np.array(triangle.origins), np.asarray(data.latest)[:origins]
    assumed = "a loss ratio" if data.has_premium else "a volume"
    remedy = "Check its premium" if data.has_premium else "Give premiums (--premium)"
    is_empty = (latest <= 0) & (reserves > _MATERIAL / 10 * abs(reserves.sum()))
    if is_empty.any():
        warn(
            f"nothing is paid for origin {', '.join(labels[is_empty])}, which is reserved as if it "
            f"had {assumed} like the others'. A premium of 0 says that nothing was written",
            DataWarning,
        )
    cumulative, elapsed = np.asarray(triangle.cumulative), np.asarray(triangle.elapsed)
    links = ObservedLinks(cumulative, elapsed, triangle.periods_per_year, None).pattern.links
    own = latest * np.exp(np.asarray(data.is_future)[:origins, : developments - 1] @ links)
    with np.errstate(all="ignore"):
        is_far = (latest > 0) & (np.abs(np.log((latest + reserves) / own)) > _FAR_PULL)
    pulls = is_far * np.abs(latest + reserves - own)
    if pulls.sum() > _MATERIAL * abs(reserves.sum()):
        row = np.argmax(pulls)
        warn(
            f"origin {labels[row]} gets an ultimate of {latest[row] + reserves[row]:,.6g}, where "
            f"its link ratios alone give {own[row]:,.6g}, as it is taken to have {assumed} like "
            f"the others'. {remedy} if it is truly different, or use --model csr",
            DataWarning,
        )


def reserve_of(triangle: Triangle, posterior: Posterior, key: Array) -> Reserve:
    simulated = _futures(posterior.draws, posterior.model, posterior.data, key)
    outcomes, by_link, residuals, normals = jax.device_get(simulated)
    origins, developments = triangle.cumulative.shape

    def by_cell(grid: np.ndarray, first: float) -> np.ndarray:
        """A link belongs to the development that it leads to."""
        return np.column_stack([np.full(origins, first), grid[:origins, : developments - 1]])

    outcomes = outcomes[:, :origins]
    _warn_of_the_level(triangle, posterior.data, np.median(outcomes, 0))
    peers, has_premium = int(posterior.data.peers), bool(posterior.data.has_premium)
    totals, is_trimmed = outcomes.sum(1), peers > 0 and has_premium

    def mean_factor(paths: np.ndarray) -> float:
        log_median, log_sd = model_error(paths, is_trimmed)
        return np.exp(log_median + log_sd**2 / 2)

    log_median, log_sd = model_error(totals, is_trimmed)
    outcomes = outcomes * np.exp(log_median + log_sd * normals)
    future = by_cell(by_link, 0.0) * mean_factor(totals)
    error = monte_carlo_error(lambda paths: paths.mean() * mean_factor(paths), totals)
    details = {"residuals": by_cell(residuals, np.nan), "peers": peers, "has_premium": has_premium}
    return sampled_reserve("bayes", triangle, posterior, outcomes, future, error, **details)
