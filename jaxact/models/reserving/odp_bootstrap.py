"""England and Verrall's bootstrap of the chain ladder's Pearson residuals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.models.reserving.base import Grid, RunOff
from jaxact.models.reserving.chain_ladder import Links, Selection, project, usable_links, volumes
from jaxact.numerics import samplers
from jaxact.numerics.special import ratio, root


class Resampling(NamedTuple):
    """What every replicate needs.

    Attributes:
        fitted: the past increments that the factors give, and zero for the future.
        residuals: their Pearson residuals, and NaN where a cell has none.
        pool: the adjusted residuals, the first `size` of them real.
        adjustment: the selected factors over the estimated ones, and then the tail.
    """

    triangle: RunOff
    used: Array
    fitted: Grid
    residuals: Grid
    pool: Array
    size: Array
    dispersion: Array
    adjustment: Links


def prepare(triangle: RunOff, selection: Selection) -> Resampling:
    """Fit the past backwards from the latest diagonal.

    An excluded link keeps its own ratio there and gives no residual, so that it taints no other cell.
    A negative fitted increment has the variance of its absolute value.
    """
    used, cumulative = usable_links(triangle, selection), triangle.cumulative
    before, after = volumes(cumulative, used)
    estimate = ratio(after, before, 1.0)
    own = ratio(cumulative[:, :-1], cumulative[:, 1:], 1.0)
    back = jnp.where(selection.excluded & ~jnp.isnan(own), own, ratio(before, after, 1.0)[None, :])
    back = jnp.pad(jnp.where(triangle._past[:, 1:], back, 1.0), ((0, 0), (0, 1)), constant_values=1.0)
    fitted = jnp.diff(triangle.latest[:, None] * jnp.cumprod(back[:, ::-1], 1)[:, ::-1], axis=1, prepend=0.0)

    counted = ~jnp.isnan(triangle.incremental) & ~jnp.pad(selection.excluded, ((0, 0), (1, 0)))
    # A cell fitted at zero has no variance, and says nothing about the dispersion.
    counted &= jnp.abs(fitted) > 1e-12 * jnp.max(jnp.abs(fitted))
    residuals = jnp.where(counted, ratio(triangle._amounts - fitted, root(jnp.abs(fitted))), 0.0)
    count = jnp.sum(counted)
    freedom = count - (jnp.sum(jnp.any(counted, 0)) + jnp.sum(jnp.any(counted, 1)) - 1)
    freedom = jnp.where(freedom > 0, freedom, jnp.nan)
    pool = residuals.ravel()[jnp.argsort(~counted.ravel(), stable=True)] * jnp.sqrt(count / freedom)
    chosen = jnp.where(jnp.isnan(selection.factors), 1.0, ratio(selection.factors, estimate, 1.0))
    dispersion, shown = jnp.sum(residuals**2) / freedom, jnp.where(counted, residuals, jnp.nan)
    return Resampling(triangle, used, fitted, shown, pool, count, dispersion, jnp.append(chosen, selection.tail))


def replicate(setup: Resampling, key: Array) -> Float[Array, " origin"]:
    """One draw of each origin's outstanding payments: a refit to resampled residuals, then gamma noise."""
    residual_key, process_key = jax.random.split(key)
    picks = (samplers.uniform(residual_key, setup.fitted.shape) * setup.size).astype(jnp.int32)
    pseudo = setup.fitted + setup.pool[picks] * root(jnp.abs(setup.fitted))
    cumulative = pseudo @ jnp.triu(jnp.ones((pseudo.shape[1],) * 2))
    before, after = volumes(cumulative, setup.used)
    factors = jnp.append(ratio(after, before, 1.0), 1.0) * setup.adjustment
    means = jnp.diff(project(setup.triangle, cumulative[:, -1], factors), axis=1)
    # Gamma variables of one scale add up to one, so an origin needs only one for its rises and one for its falls.
    sizes = jnp.stack([jnp.sum(jnp.maximum(means, 0), 1), jnp.sum(jnp.maximum(-means, 0), 1)])
    noisy = setup.dispersion * samplers.gamma(process_key, ratio(sizes, setup.dispersion))
    sizes = jnp.where(setup.dispersion == 0, sizes, noisy)
    return sizes[0] - sizes[1]
