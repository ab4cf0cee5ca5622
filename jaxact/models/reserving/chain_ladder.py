"""The chain ladder, with Mack's standard error and Merz and Wüthrich's one-year error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxact.models.reserving.base import Grid, RunOff
from jaxact.numerics.special import ratio

Links = Float[Array, " link"]


class Selection(NamedTuple):
    """The actuary's choices.

    Attributes:
        excluded: the link ratios to leave out, by origin and by the development that they start from.
        factors: factors to use in place of the estimates; NaN where the estimate stands.
        tail: the factor from the last development to ultimate.
    """

    excluded: Bool[Array, "origin link"]
    factors: Links
    tail: Array


def usable_links(triangle: RunOff, selection: Selection) -> Bool[Array, "origin link"]:
    known = ~jnp.isnan(triangle.cumulative)
    return known[:, :-1] & known[:, 1:] & ~selection.excluded


def volumes(cumulative: Grid, used: Array) -> tuple[Links, Links]:
    """The sums at the start and at the end of the links in use. Their ratio is the volume-weighted factor."""
    return jnp.sum(jnp.where(used, cumulative[:, :-1], 0.0), 0), jnp.sum(jnp.where(used, cumulative[:, 1:], 0.0), 0)


def project(triangle: RunOff, latest: Array, factors: Links) -> Grid:
    """Cumulative values from the latest diagonal on, with a last column after the tail. `factors` has the tail."""
    ahead = triangle._ahead(len(factors) + 1)[:, 1:] > 0
    growth = jnp.where(ahead.at[:, -1].set(True), factors[None, :], 1.0)
    return latest[:, None] * jnp.cumprod(jnp.pad(growth, ((0, 0), (1, 0)), constant_values=1.0), 1)


def _by_macks_rule(variance: Links) -> Links:
    """Fill each NaN with min(σ₁⁴/σ₂², σ₂², σ₁²) from the two variances before it."""

    def fill(before: tuple[Array, Array], own: Array) -> tuple[tuple[Array, Array], Array]:
        second, first = before
        rule = jnp.where(second < 0, first, jnp.minimum(ratio(first**2, second), jnp.minimum(first, second)))
        value = jnp.where(jnp.isnan(own), rule, own)
        return (first, value), value

    filled = lax.scan(fill, (jnp.array(-1.0), jnp.array(-1.0)), variance)[1]
    return jnp.where(filled < 0, jnp.nanmax(variance), filled)


def _log_linear(variance: Links) -> Links:
    """Fill each NaN from a line through the logarithms of the positive variances."""
    known, x = variance > 0, jnp.arange(len(variance))
    y = jnp.log(jnp.where(known, variance, 1.0))
    centred = x - ratio(jnp.sum(known * x), jnp.sum(known))
    line = ratio(jnp.sum(y), jnp.sum(known)) + centred * ratio(jnp.sum(centred * y), jnp.sum(known * centred**2))
    return jnp.where(jnp.isnan(variance) & (jnp.sum(known) > 1), jnp.exp(line), _by_macks_rule(variance))


LAST_SIGMA = {"mack": _by_macks_rule, "log-linear": _log_linear}


class Mack(NamedTuple):
    """The chain ladder's results. Variances by origin have the total's as one more, last entry.

    Attributes:
        factors: the factors in use, without the tail.
        undefined: the factors that some origin needs and the data does not give.
        variance: Mack's σ² for each link.
        factor_variance: the variance of each estimated factor.
        future: the expected increments, with a last column for the tail.
        run_off: the variance of the claims development result, by future period.
    """

    factors: Links
    undefined: Bool[Array, " link"]
    variance: Links
    factor_variance: Links
    future: Grid
    process: Float[Array, " origin_and_total"]
    estimation: Float[Array, " origin_and_total"]
    run_off: Float[Array, "period origin_and_total"]


def mack(triangle: RunOff, selection: Selection, last_sigma: str = "mack") -> Mack:
    """Volume-weighted factors, and the errors of the reserve that they give.

    A link that starts at zero or below counts in its factor, but has no ratio and so not in σ. Where a
    column has fewer than two ratios, σ comes from `last_sigma`. The tail factor is taken as known.
    """
    used = usable_links(triangle, selection)
    cumulative = jnp.nan_to_num(triangle.cumulative)
    before, after = volumes(cumulative, used)
    estimate = ratio(after, before, 1.0)
    factors = jnp.where(jnp.isnan(selection.factors), estimate, selection.factors)
    is_open = triangle._ahead()[:, 1:] > 0
    undefined = ((before == 0) & (after != 0) | ~jnp.any(used, 0)) & jnp.isnan(selection.factors) & jnp.any(is_open, 0)

    start, end = cumulative[:, :-1], cumulative[:, 1:]
    rated = used & (start > 0)
    squares = jnp.sum(jnp.where(rated, ratio((end - estimate[None, :] * start) ** 2, start), 0.0), 0)
    count = jnp.sum(rated, 0)
    variance = LAST_SIGMA[last_sigma](jnp.where(count > 1, squares / jnp.maximum(count - 1, 1), jnp.nan))
    factor_variance = ratio(variance, jnp.abs(before))

    projected = project(triangle, triangle.latest, jnp.append(factors, selection.tail))
    later = jnp.cumprod(jnp.append(factors[1:], selection.tail)[::-1])[::-1]
    base = jnp.where(is_open, projected[:, :-2], 0.0)
    effect = base * later[None, :]  # of each factor on each origin's ultimate
    process = jnp.abs(base) @ (variance * later**2)
    run_off = _development_results(triangle, jnp.abs(base), effect, jnp.abs(before), variance)
    future = jnp.diff(projected, axis=1, prepend=projected[:, :1])
    estimation = _with_total(effect) ** 2 @ factor_variance
    return Mack(factors, undefined, variance, factor_variance, future, _with_total(process), estimation, run_off)


def _with_total(by_origin: Array) -> Array:
    return jnp.concatenate([by_origin, jnp.sum(by_origin, 0, keepdims=True)])


def _development_results(triangle: RunOff, base: Grid, effect: Grid, volume: Links, variance: Links) -> Array:
    """Merz and Wüthrich's linear approximation, period by period. The periods add up to Mack's variance.

    A new link ratio with volume c, in a column of volume S, differs from its forecast with variance
    σ²(1/c + 1/S). It acts in full on its own origin, and with the weight c/(S + c) on younger ones.
    """
    ahead = triangle._ahead()[:, 1:]

    def period(volume: Links, number: Array) -> tuple[Links, Array]:
        new = jnp.sum(jnp.where(ahead == number, base, 0.0), 0)
        weight = jnp.where(ahead == number, 1.0, jnp.where(ahead > number, ratio(new, volume + new)[None, :], 0.0))
        surprise = variance * (ratio(jnp.ones_like(new), new) + ratio(jnp.where(new > 0, 1.0, 0.0), volume))
        return volume + new, _with_total(weight * effect) ** 2 @ surprise

    return lax.scan(period, volume, jnp.arange(1, len(volume) + 1))[1]
