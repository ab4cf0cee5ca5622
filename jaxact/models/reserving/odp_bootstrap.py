"""England and Verrall's bootstrap of the chain ladder's Pearson residuals.

A factor divides by the volume of its column. Where a resampled volume can come near zero, the
factor has no variance, and a few replicates decide the error. Two rules of this project's own
prevent that. The cells behind the factor of a thin column act on the reserve to first order, as
they do in the analytic error. Any other volume is held one standard deviation clear of zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.models.reserving.averages import (
    LinkMask,
    Selection,
    known_links,
    link_weights,
    volumes,
)
from jaxact.models.reserving.base import Grid, Links, RunOff
from jaxact.models.reserving.chain_ladder import link_errors
from jaxact.models.reserving.pattern import (
    DevelopmentPattern,
    at_latest_prices,
    future_of,
    pattern_of,
)
from jaxact.numerics import samplers
from jaxact.numerics.special import ratio, root

_ROUNDING = 1e-12  # a fitted increment below this share of the largest is zero
_THIN = 4.0  # a volume within this many standard deviations of zero is thin
_TAIL_STREAM = 1


class Resampling(NamedTuple):
    """What every replicate needs.

    Attributes:
        triangle: at the latest prices.
        weights: of the links in each factor. They stay as they are in every replicate.
        fitted: the past increments that volume-weighted factors give, and zero for the future.
        residuals: their Pearson residuals, and NaN where a cell has none.
        pool: the adjusted residuals, the first `size` of them real, and `scale` their adjustment.
        estimate: the volume-weighted factors.
        tail_variance: that of the tail factor; zero unless it `has_curve`, which is None or True.
        prices: of the future cells, with one column for the whole tail.
        volume, volume_sd: each link's fitted volume, and its standard deviation when resampled.
            That is given as zero where the volume has no bearing on the reserve.
        thin: the links whose volume is near zero.
    """

    triangle: RunOff
    pattern: DevelopmentPattern
    weights: Array
    fitted: Grid
    residuals: Grid
    pool: Array
    size: Array
    scale: Array
    dispersion: Array
    estimate: Links
    tail_variance: Array
    has_curve: bool | None
    prices: Grid | None
    volume: Links
    volume_sd: Links
    thin: Array


def _fitted_past(triangle: RunOff, left_out: LinkMask, inverse_factors: Links) -> Grid:
    """The increments m of C(i, j) = C(i, j + 1)/f(j), worked backwards from the latest diagonal.

    A link that is left out keeps its own ratio, so that it taints no other cell.
    """
    cumulative = jnp.nan_to_num(triangle.cumulative)
    own = ratio(cumulative[:, :-1], cumulative[:, 1:], 1.0)
    back = jnp.where(left_out, own, inverse_factors[None, :])
    back = jnp.where(triangle._past[:, 1:], back, 1.0)
    back = jnp.pad(back, ((0, 0), (0, 1)), constant_values=1.0)
    share_of_latest = jnp.cumprod(back[:, ::-1], 1)[:, ::-1]
    return jnp.diff(triangle.latest[:, None] * share_of_latest, axis=1, prepend=0.0)


def _merged_before_window(triangle: RunOff, fitted: Grid, used: LinkMask) -> tuple[Grid, Grid]:
    """The increments and their fitted values, with those before an origin's first link as one.

    With only the latest links in use, the value that the first of them starts from is one
    observation, however many periods it took to reach.
    """
    is_before = jnp.pad(jnp.cumsum(used, 1) == 0, ((0, 0), (1, 0)), constant_values=True)

    def merged(increments: Grid) -> Grid:
        return increments.at[:, 0].set(jnp.sum(jnp.where(is_before, increments, 0.0), 1))

    return merged(triangle._amounts), merged(fitted)


def _future_prices(pattern: DevelopmentPattern, prices: Grid | None) -> Grid | None:
    """With the mean price of the tail's payments in one column."""
    if prices is None:
        return None
    columns = len(pattern.factors) + 1
    payments = jnp.diff(jnp.cumprod(pattern.tail_factors), prepend=1.0)
    of_tail = ratio(prices[:, columns:] @ payments, jnp.sum(payments), 1.0)
    return jnp.column_stack([prices[:, :columns], of_tail])


def prepare(
    triangle: RunOff, selection: Selection, last_sigma: str = "mack", is_real: Array | bool = True
) -> Resampling:
    """The residuals r = (X - m)/√|m| of n cells, and φ = Σ r²/(n - p) for p parameters.

    The pool holds r √(n/(n - p)). A link that is left out gives no residual. A negative fitted
    increment has the variance of its absolute value, so a volume Σ m has the variance φ Σ |m|.
    """
    triangle = at_latest_prices(triangle, selection)
    pattern = pattern_of(triangle, selection, is_real)
    used = pattern.average.used
    left_out = known_links(triangle) & ~used
    before, after = volumes(triangle.cumulative, used)
    fitted = _fitted_past(triangle, left_out, ratio(before, after, 1.0))

    amounts, means = triangle._amounts, fitted
    if selection.latest is not None:
        amounts, means = _merged_before_window(triangle, fitted, used)
    counted = triangle._past & ~jnp.isnan(amounts) & ~jnp.pad(left_out, ((0, 0), (1, 0)))
    # A cell fitted at zero has no variance, and says nothing about the dispersion.
    varies = jnp.abs(means) > _ROUNDING * jnp.max(jnp.abs(fitted))
    counted &= varies
    residuals = ratio(jnp.where(counted, amounts - means, 0.0), root(jnp.abs(means)))

    count = jnp.sum(counted)
    parameters = jnp.sum(jnp.any(counted, 0)) + jnp.sum(jnp.any(counted, 1)) - 1
    freedom = count - parameters
    freedom = jnp.where(freedom > 0, freedom, jnp.nan)
    counted_first = jnp.argsort(~counted.ravel(), stable=True)
    dispersion, scale = jnp.sum(residuals**2) / freedom, jnp.sqrt(count / freedom)

    weights = link_weights(jnp.cumsum(fitted, 1), used, selection.alpha)
    volume, _ = volumes(jnp.cumsum(fitted, 1), weights)
    absolute_volume, _ = volumes(jnp.cumsum(jnp.abs(fitted), 1), weights**2)
    # A factor with no increments is always 1, and one with no origin to project has no effect.
    has_increments = jnp.any(used & varies[:, 1:], 0)
    is_needed = jnp.any((triangle._ahead()[:, 1:] > 0) & jnp.any(varies, 1)[:, None], 0)
    volume_sd = jnp.where(has_increments & is_needed, root(dispersion * absolute_volume), 0.0)

    return Resampling(
        triangle=triangle,
        pattern=pattern,
        weights=weights,
        fitted=fitted,
        residuals=jnp.where(counted, residuals, jnp.nan),
        pool=residuals.ravel()[counted_first] * scale,
        size=count,
        scale=scale,
        dispersion=dispersion,
        estimate=ratio(after, before, 1.0),
        tail_variance=link_errors(pattern, selection, last_sigma, is_real).factor_variance[-1],
        has_curve=None if selection.curve is None else True,
        prices=_future_prices(pattern, selection.prices),
        volume=volume,
        volume_sd=volume_sd,
        thin=jnp.abs(volume) < _THIN * volume_sd,
    )


def factor_variances(setup: Resampling) -> Links:
    """To first order, the variance of each factor in the replicates. They are uncorrelated.

    A link adds X(i, j + 1) - (f - 1) C(i, j), of variance φ (|m| + (f - 1)² Σ |m|), with its weight
    w to the factor's error, which is divided by the volume.
    """
    sizes = jnp.abs(setup.fitted)
    of_links = sizes[:, 1:] + (setup.estimate[None, :] - 1) ** 2 * jnp.cumsum(sizes, 1)[:, :-1]
    variance = ratio(setup.dispersion * jnp.sum(setup.weights**2 * of_links, 0), setup.volume**2)
    selected_over_estimated = ratio(setup.pattern.factors, setup.estimate, 1.0)
    return variance * setup.pattern.average.inefficiency * selected_over_estimated**2


class Replicate(NamedTuple):
    """Each origin's outstanding payments, and the links whose volume was held clear of zero."""

    outstanding: Float[Array, " origin"]
    held: Array


def _from_pool(setup: Resampling, key: Array, shape: tuple[int, ...]) -> Array:
    return setup.pool[(samplers.uniform(key, shape) * setup.size).astype(jnp.int32)]


def _from_shared_cells(
    setup: Resampling, shared_key: Array, own_key: Array, shape: tuple[int, ...]
) -> Array:
    """The residuals of past cells that `shared_key` picks alike in triangles of one shape.

    A triangle with no residual in such a cell picks another for itself, so that its own residuals
    stay equally likely.
    """
    past = setup.triangle._past.ravel()
    places = (samplers.uniform(shared_key, shape) * jnp.sum(past)).astype(jnp.int32)
    picked = setup.residuals.ravel()[jnp.argsort(~past, stable=True)][places] * setup.scale
    return jnp.where(jnp.isnan(picked), _from_pool(setup, own_key, shape), picked)


def _tail_draw(setup: Resampling, key: Array) -> Array:
    """A curve's tail less 1 is lognormal, with Mack's variance."""
    tail = setup.pattern.tail
    if setup.has_curve is None:
        return tail
    log_variance = jnp.log1p(ratio(setup.tail_variance, (tail - 1) ** 2))
    z = samplers.normal_quantile(samplers.uniform(jax.random.fold_in(key, _TAIL_STREAM), (1,)))[0]
    return 1 + (tail - 1) * jnp.exp(root(log_variance) * z - log_variance / 2)


def replicate(
    setup: Resampling, key: Array, any_thin: bool, shared_key: Array | None = None
) -> Replicate:
    """One draw: estimation error, then process error.

    The past is m + r √|m|, with r drawn from the pool. `any_thin` is whether a link is thin. With a
    `shared_key`, the future too is m + r √|m|, and triangles that share the key take their r from
    the same cells.

    Source: England and Verrall (2002).
    """
    residual_key, process_key = jax.random.split(key)
    origins, columns = setup.fitted.shape
    if shared_key is None:
        of_past = _from_pool(setup, residual_key, (origins, columns))
    else:
        drawn = _from_shared_cells(setup, shared_key, residual_key, (origins, 2 * columns + 1))
        of_past, of_future = drawn[:, :columns], drawn[:, columns:]
    noise = of_past * root(jnp.abs(setup.fitted))
    refit = partial(_refitted_future, setup, _tail_draw(setup, residual_key))
    if any_thin:
        future, held = _partly_linear_future(setup, refit, noise)
    else:
        future, held = refit(setup.fitted + noise)
    if shared_key is None:
        return Replicate(_with_process_error(future, setup, process_key), held)
    centred = of_future - jnp.sum(setup.pool) / setup.size
    outcome = future + centred * root(jnp.abs(future))
    return Replicate(jnp.sum(outcome if setup.prices is None else outcome * setup.prices, 1), held)


def _refitted_future(setup: Resampling, tail: Array, increments: Grid) -> tuple[Grid, Array]:
    """The chain ladder's future increments for these past ones, and the links that were held.

    A factor in use varies in proportion to its weighted estimate, and a median somewhat more.
    """
    columns = increments.shape[1]
    cumulative = increments @ jnp.triu(jnp.ones((columns, columns)))
    before, after = volumes(cumulative, setup.weights)
    # Lifting both ends of a link keeps its increments. A thin link's volume is not resampled here.
    side = jnp.sign(setup.volume)
    held = (side * before < setup.volume_sd) & (setup.volume_sd > 0) & ~setup.thin
    lift = jnp.where(held, side * setup.volume_sd - before, 0.0)
    change = ratio(ratio(after + lift, before + lift, 1.0), setup.estimate, 1.0) - 1
    factors = setup.pattern.factors * (1 + change * jnp.sqrt(setup.pattern.average.inefficiency))
    return future_of(setup.triangle, cumulative[:, -1], factors, tail[None]), held


def _partly_linear_future(setup: Resampling, refit: partial, noise: Grid) -> tuple[Grid, Array]:
    """F(m + e) + F'(m) t for the refit F, the noise t behind thin links, and the other noise e."""
    ends_thin_link = jnp.pad(setup.pattern.average.used & setup.thin[None, :], ((0, 0), (1, 0)))
    is_behind_thin = jnp.cumsum(ends_thin_link[:, ::-1], 1)[:, ::-1] > 0
    thin_noise = jnp.where(is_behind_thin, noise, 0.0)
    future, held = refit(setup.fitted + (noise - thin_noise))
    _, first_order, _ = jax.jvp(refit, (setup.fitted,), (thin_noise,), has_aux=True)
    return future + first_order, held


def _with_process_error(means: Grid, setup: Resampling, key: Array) -> Float[Array, " origin"]:
    """Each origin's sum of φ Gamma(|m|/φ), with the sign of m.

    Gamma variables of one scale add up to one, so an origin needs only one for its rises and one
    for its falls. At prices that differ, that one has the mean and the variance of the sum.
    """
    sizes = jnp.stack([jnp.maximum(means, 0), jnp.maximum(-means, 0)])
    expected, scale = jnp.sum(sizes, 2), setup.dispersion
    if setup.prices is not None:
        expected = jnp.sum(sizes * setup.prices[None], 2)
        scale = scale * ratio(jnp.sum(sizes * setup.prices[None] ** 2, 2), expected, 1.0)
    noisy = scale * samplers.gamma(key, ratio(expected, scale))
    rises, falls = jnp.where(setup.dispersion == 0, expected, noisy)
    return rises - falls
