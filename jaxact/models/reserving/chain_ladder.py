"""The chain ladder, with Mack's standard error and Merz and Wüthrich's one-year error.

C(i, j) is the cumulative value of origin i at development j. Link j leads from development j to
j + 1. Its volume S(j) is the sum of C(i, j) over the origins that have made that link.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxact.models.reserving.base import Grid, RunOff
from jaxact.numerics.special import ratio

Links = Float[Array, " link"]

_NO_VARIANCE = -1.0  # stands for the variance of a link before the first


class Selection(NamedTuple):
    """The actuary's choices.

    Attributes:
        excluded: the link ratios to leave out, by origin and by the development they start from.
        factors: factors to use in place of the estimates; NaN where the estimate stands.
        tail: the factor from the last development to ultimate.
    """

    excluded: Bool[Array, "origin link"]
    factors: Links
    tail: Array


def usable_links(triangle: RunOff, selection: Selection) -> Bool[Array, "origin link"]:
    """The links that are known at both ends, and not excluded."""
    known = ~jnp.isnan(triangle.cumulative)
    return known[:, :-1] & known[:, 1:] & ~selection.excluded


def volumes(cumulative: Grid, used: Array) -> tuple[Links, Links]:
    """Σ C(i, j) and Σ C(i, j + 1) over the links in use. Their ratio is the factor f(j)."""
    before = jnp.sum(jnp.where(used, cumulative[:, :-1], 0.0), 0)
    after = jnp.sum(jnp.where(used, cumulative[:, 1:], 0.0), 0)
    return before, after


def to_ultimate(factors: Array) -> Array:
    """The product of each factor and all that follow it."""
    return jnp.cumprod(factors[::-1])[::-1]


def project(triangle: RunOff, latest: Array, factors: Links) -> Grid:
    """C(i, j + 1) = f(j) C(i, j) from the latest diagonal on; the past holds the latest value.

    `factors` ends with the tail, which every origin has yet to make, and which adds a last column.
    """
    ahead = triangle._ahead(len(factors) + 1)[:, 1:] > 0
    growth = jnp.where(ahead.at[:, -1].set(True), factors[None, :], 1.0)
    growth = jnp.pad(growth, ((0, 0), (1, 0)), constant_values=1.0)
    return latest[:, None] * jnp.cumprod(growth, 1)


def _by_macks_rule(variance: Links) -> Links:
    """Fill each NaN with min(σ₁⁴/σ₂², σ₂², σ₁²), where σ₁² is one link back and σ₂² two.

    The second link takes the first's variance, and the first takes the largest of all.
    """

    def fill(before: tuple[Array, Array], own: Array) -> tuple[tuple[Array, Array], Array]:
        two_back, one_back = before
        least = jnp.minimum(ratio(one_back**2, two_back), jnp.minimum(one_back, two_back))
        rule = jnp.where(two_back < 0, one_back, least)
        value = jnp.where(jnp.isnan(own), rule, own)
        return (one_back, value), value

    _, filled = lax.scan(fill, (jnp.array(_NO_VARIANCE), jnp.array(_NO_VARIANCE)), variance)
    return jnp.where(filled < 0, jnp.nanmax(variance), filled)


def _log_linear(variance: Links) -> Links:
    """Fill each NaN from the least-squares line through log σ²(j), or else by Mack's rule."""
    known = variance > 0
    count = jnp.sum(known)
    link = jnp.arange(len(variance))
    logs = jnp.log(jnp.where(known, variance, 1.0))
    centred = link - ratio(jnp.sum(known * link), count)
    slope = ratio(jnp.sum(centred * logs), jnp.sum(known * centred**2))
    line = ratio(jnp.sum(logs), count) + centred * slope
    return jnp.where(jnp.isnan(variance) & (count > 1), jnp.exp(line), _by_macks_rule(variance))


LAST_SIGMA = {"mack": _by_macks_rule, "log-linear": _log_linear}


class Mack(NamedTuple):
    """The chain ladder's results. Variances by origin have the total's as one more, last entry.

    Attributes:
        factors: the factors in use, without the tail.
        undefined: the factors that some origin has yet to pass and the data does not give. They
            stand at 1.
        needed: the factors that some origin has yet to pass with a value that is not zero.
        variance: Mack's σ² for each link.
        factor_variance: the variance of each estimated factor.
        future: the expected increments, with a last column for the tail.
        process, estimation: the two parts of the reserve's mean squared error of prediction.
        run_off: the variance of the claims development result, by future period.
    """

    factors: Links
    undefined: Bool[Array, " link"]
    needed: Bool[Array, " link"]
    variance: Links
    factor_variance: Links
    future: Grid
    process: Float[Array, " origin_and_total"]
    estimation: Float[Array, " origin_and_total"]
    run_off: Float[Array, "period origin_and_total"]


def mack(
    triangle: RunOff, selection: Selection, last_sigma: str = "mack", is_real: Array | bool = True
) -> Mack:
    """Volume-weighted factors, and the errors of the reserve that they give.

    Let g(j) be the product of the factors after link j, so that a change in f(j) has the effect
    e(i, j) = C(i, j) g(j) on the ultimate of origin i. Summed over that origin's future links,

        process variance    = Σj C(i, j) σ²(j) g(j)²
        estimation variance = Σj e(i, j)² σ²(j)/S(j)

    The origins share their factors, so the total's estimation variance has Σi e(i, j) in place of
    e(i, j). The tail factor is taken as known. A link that is not `is_real` is padding, and has no
    variance.

    Source: Mack (1993); Mack (1999).
    """
    used = usable_links(triangle, selection)
    cumulative = jnp.nan_to_num(triangle.cumulative)
    before, after = volumes(cumulative, used)
    estimate = ratio(after, before, 1.0)
    is_estimated = jnp.isnan(selection.factors)
    factors = jnp.where(is_estimated, estimate, selection.factors)

    is_open = triangle._ahead()[:, 1:] > 0
    grows_from_zero = (before == 0) & (after != 0)
    has_no_estimate = grows_from_zero | ~jnp.any(used, 0)
    undefined = has_no_estimate & is_estimated & jnp.any(is_open, 0)

    variance = LAST_SIGMA[last_sigma](_link_variances(cumulative, used, estimate))
    variance = jnp.where(is_real, variance, 0.0)
    factor_variance = ratio(variance, jnp.abs(before))

    projected = project(triangle, triangle.latest, jnp.append(factors, selection.tail))
    later = to_ultimate(jnp.append(factors[1:], selection.tail))
    base = jnp.where(is_open, projected[:, :-2], 0.0)
    effect = base * later[None, :]
    process = jnp.abs(base) @ (variance * later**2)
    return Mack(
        factors=factors,
        undefined=undefined,
        needed=jnp.any(base != 0, 0),
        variance=variance,
        factor_variance=factor_variance,
        future=jnp.diff(projected, axis=1, prepend=projected[:, :1]),
        process=_with_total(process),
        estimation=_with_total(effect) ** 2 @ factor_variance,
        run_off=_development_results(triangle, jnp.abs(base), effect, jnp.abs(before), variance),
    )


def _link_variances(cumulative: Grid, used: Array, estimate: Links) -> Links:
    """σ²(j) = Σi (C(i, j + 1) - f(j) C(i, j))²/C(i, j) over n - 1, for n ratios; NaN if n < 2.

    A link that starts at zero or below counts in its factor, but has no ratio and so not in σ.
    """
    start, end = cumulative[:, :-1], cumulative[:, 1:]
    has_ratio = used & (start > 0)
    squares = ratio((end - estimate[None, :] * start) ** 2, start)
    total = jnp.sum(jnp.where(has_ratio, squares, 0.0), 0)
    count = jnp.sum(has_ratio, 0)
    return jnp.where(count > 1, total / jnp.maximum(count - 1, 1), jnp.nan)


def _with_total(by_origin: Array) -> Array:
    return jnp.concatenate([by_origin, jnp.sum(by_origin, 0, keepdims=True)])


def _development_results(
    triangle: RunOff, base: Grid, effect: Grid, volume: Links, variance: Links
) -> Array:
    """The variance of each future period's claims development result. They add up to Mack's.

    A new link ratio with volume c, in a column of volume S, differs from its forecast with variance
    σ²(1/c + 1/S). It acts in full on its own origin, and with the weight c/(S + c) on younger ones.
    To first order the result's variance is Σj (weight x effect)² σ²(1/c + 1/S).

    Source: Merz and Wüthrich (2008); Merz and Wüthrich (2014).
    """
    ahead = triangle._ahead()[:, 1:]

    def period(volume: Links, number: Array) -> tuple[Links, Array]:
        is_new = ahead == number
        new_volume = jnp.sum(jnp.where(is_new, base, 0.0), 0)
        credibility = ratio(new_volume, volume + new_volume)
        on_younger = jnp.where(ahead > number, credibility[None, :], 0.0)
        weight = jnp.where(is_new, 1.0, on_younger)
        process = ratio(jnp.ones_like(new_volume), new_volume)
        estimation = ratio(jnp.where(new_volume > 0, 1.0, 0.0), volume)
        surprise = variance * (process + estimation)
        return volume + new_volume, _with_total(weight * effect) ** 2 @ surprise

    _, by_period = lax.scan(period, volume, jnp.arange(1, len(volume) + 1))
    return by_period
