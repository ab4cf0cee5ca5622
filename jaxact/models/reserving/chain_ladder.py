"""The chain ladder, with Mack's standard error and Merz and Wüthrich's one-year error.

C(i, j) is the cumulative value of origin i at development j. Link j leads from development j to
j + 1. Its volume S(j) is the sum of C(i, j)^α over the origins that have made that link, where α is
1 for the usual, volume-weighted average.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxact.models.reserving.averages import Selection, credibility_weight
from jaxact.models.reserving.base import Grid, Links, RunOff
from jaxact.models.reserving.pattern import (
    DevelopmentPattern,
    at_latest_prices,
    pattern_of,
    project,
    to_ultimate,
)
from jaxact.models.reserving.short_diagonal import remaining_factors
from jaxact.models.reserving.tails import log_line, tail_variances
from jaxact.numerics.special import ratio

ByLink = Float[Array, "origin link"]
Variances = Float[Array, " origin_and_total"]

_NO_VARIANCE = -1.0  # stands for the variance of a link before the first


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
    link = jnp.arange(len(variance))
    line = log_line(link, variance, variance > 0)
    is_on_line = jnp.isnan(variance) & (line.points > 1)
    return jnp.where(is_on_line, jnp.exp(line.at(link)), _by_macks_rule(variance))


LAST_SIGMA = {"mack": _by_macks_rule, "log-linear": _log_linear}


class LinkErrors(NamedTuple):
    """Mack's σ² and the variance of the estimated factor, for each link and then for the tail."""

    variance: Array
    factor_variance: Array


def link_errors(
    pattern: DevelopmentPattern, selection: Selection, last_sigma: str, is_real: Array | bool = True
) -> LinkErrors:
    """A tail that is given as a number is taken as known."""
    variance = jnp.where(is_real, LAST_SIGMA[last_sigma](pattern.average.variance), 0.0)
    factor_variance = ratio(variance, pattern.average.volume)
    of_tail: tuple[Array | float, ...] = (0.0, 0.0)
    if selection.curve is not None:
        of_tail = tail_variances(pattern.tail, pattern.factors, variance, factor_variance)
    return LinkErrors(jnp.append(variance, of_tail[0]), jnp.append(factor_variance, of_tail[1]))


class Mack(NamedTuple):
    """The chain ladder's results. Variances by origin have the total's as one more, last entry.

    Attributes:
        needed: the factors that some origin has yet to pass with a value that is not zero.
        future: the expected increments, with further columns for the tail.
        process, estimation: the two parts of the reserve's mean squared error of prediction.
        run_off: the variance of the claims development result, by future period.
        one_year: that of the next twelve months.
    """

    pattern: DevelopmentPattern
    links: LinkErrors
    needed: Bool[Array, " link"]
    future: Grid
    process: Variances
    estimation: Variances
    run_off: Float[Array, "period origin_and_total"]
    one_year: Variances


def _worth(pattern: DevelopmentPattern, prices: Grid | None) -> Grid:
    """g(i, j): what one more unit of payment at development j adds to the ultimate.

    It is the product of the later factors, with each payment at its price. A last column is for a
    payment in the tail.
    """
    if prices is None:
        return to_ultimate(jnp.append(pattern.factors, jnp.array([pattern.tail, 1.0])))[None, :]

    def one_back(later: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, price = link
        follows = (factor - 1) * price + factor * later
        return follows, follows

    columns = len(pattern.factors) + 1
    factors = jnp.append(pattern.factors, pattern.tail_factors)
    _, follows = lax.scan(one_back, jnp.zeros(len(prices)), (factors, prices.T[1:]), reverse=True)
    tail_price = ratio(follows[columns - 1], pattern.tail - 1, 1.0)
    return jnp.column_stack([prices[:, :columns] + follows[:columns].T, tail_price])


def mack(
    triangle: RunOff, selection: Selection, last_sigma: str = "mack", is_real: Array | bool = True
) -> Mack:
    """The chain ladder's future, and the errors of its reserve.

    Let g(j) be the product of the factors after link j, so that a change in f(j) has the effect
    e(i, j) = C(i, j) g(j) on the ultimate of origin i. Summed over that origin's future links,

        process variance    = Σj e(i, j)² σ²(j)/C(i, j)^α
        estimation variance = Σj e(i, j)² σ²(j)/S(j)

    The origins share their factors, so the total's estimation variance has Σi e(i, j) in place of
    e(i, j). The tail is one more link. A link that is not `is_real` is padding, with no variance.

    Source: Mack (1993); Mack (1999).
    """
    triangle = at_latest_prices(triangle, selection)
    pattern = pattern_of(triangle, selection, is_real)
    links = link_errors(pattern, selection, last_sigma, is_real)
    latest, columns = triangle.latest, triangle.cumulative.shape[1]
    projected = project(triangle, latest, pattern.factors, pattern.tail_factors)
    future = jnp.diff(projected, axis=1, prepend=latest[:, None])

    real_links = jnp.sum(jnp.broadcast_to(is_real, columns - 1))
    tail_ahead = jnp.maximum(real_links + 1 - triangle.elapsed, 1)
    ahead = jnp.column_stack([triangle._ahead()[:, 1:], tail_ahead])
    base = jnp.where(ahead > 0, projected[:, :columns], 0.0)
    worth = _worth(pattern, selection.prices)
    effect, weight = base * worth[:, 1:], credibility_weight(base, selection.alpha)
    process = _with_total(ratio(effect**2, weight) @ links.variance)
    estimation = _with_total(effect) ** 2 @ links.factor_variance
    run_off = _development_results(ahead, weight, effect, links)
    one_year = jnp.sum(run_off[: triangle.periods_per_year], 0)

    if triangle.last_months is not None:
        own_process, own_effect = _rest_of_period(triangle, selection, pattern, links, worth)
        process += _with_total(own_process)
        estimation = _with_total(effect + own_effect) ** 2 @ links.factor_variance
        first = jnp.maximum(process + estimation - jnp.sum(run_off, 0), 0.0)
        next_year = triangle.periods_per_year - 1 + triangle._last_share
        one_year = first + jnp.clip(next_year - jnp.arange(len(run_off)), 0, 1) @ run_off
        run_off = jnp.vstack([first, run_off])
    return Mack(
        pattern=pattern,
        links=links,
        needed=jnp.any(base[:, :-1] != 0, 0),
        future=future if selection.prices is None else future * selection.prices,
        process=process,
        estimation=estimation,
        run_off=run_off,
        one_year=one_year,
    )


def _rest_of_period(
    triangle: RunOff,
    selection: Selection,
    pattern: DevelopmentPattern,
    links: LinkErrors,
    worth: Grid,
) -> tuple[Float[Array, " origin"], ByLink]:
    """The process variance that a short last diagonal has yet to show, and its effects e(i, j).

    The rest of a link has a share of the link's variance: that of its expected payments, or of its
    time if it has none. An origin in its first period takes the first link's variance.
    """
    last = len(pattern.factors)
    link = jnp.clip(triangle.elapsed - 1, 0, last - 1)
    remaining = remaining_factors(triangle, pattern.factors)
    share = jnp.abs(ratio(remaining - 1, pattern.factors[link] - 1, 1 - triangle._last_share))
    share = jnp.where(triangle.elapsed > last, 0.0, share)
    at_own = jnp.sum(jnp.where(triangle._ahead() == 0, worth[:, :-1], 0.0), 1)
    effect = triangle.latest * at_own
    weight = credibility_weight(triangle.latest, selection.alpha)
    slopes = jax.jacfwd(remaining_factors, 1)(triangle, pattern.factors)
    effects = jnp.pad(effect[:, None] * slopes, ((0, 0), (0, 1)))
    return share * links.variance[link] * ratio(effect**2, weight), effects


def _with_total(by_origin: Array) -> Array:
    return jnp.concatenate([by_origin, jnp.sum(by_origin, 0, keepdims=True)])


def _development_results(
    ahead: Int[Array, "origin link"], weight: ByLink, effect: ByLink, links: LinkErrors
) -> Array:
    """The variance of each future period's claims development result. They add up to Mack's.

    A new link ratio of weight c, in a column of volume S, differs from its forecast by its own
    noise, of variance σ²/c, and by the factor's error, of variance σ²/S. It acts in full on its own
    origin, and with the credibility c/(S + c) on younger ones.

    Source: Merz and Wüthrich (2008); Merz and Wüthrich (2014).
    """

    def period(volume: Links, number: Array) -> tuple[Links, Array]:
        is_new = ahead == number
        new_weight = jnp.where(is_new, weight, 0.0)
        new_volume = volume + jnp.sum(new_weight, 0)
        credibility = ratio(new_weight, new_volume[None, :])
        own, younger = jnp.where(is_new, effect, 0.0), jnp.where(ahead > number, effect, 0.0)

        from_factor = _with_total(own + younger * jnp.sum(credibility, 0, keepdims=True)) ** 2
        on_younger = younger**2 * jnp.sum(ratio(credibility**2, new_weight), 0, keepdims=True)
        on_total = ratio((own + credibility * jnp.sum(younger, 0, keepdims=True)) ** 2, new_weight)
        from_noise = jnp.vstack([ratio(own**2, new_weight) + on_younger, jnp.sum(on_total, 0)])
        return new_volume, from_noise @ links.variance + from_factor @ ratio(links.variance, volume)

    volume = ratio(links.variance, links.factor_variance)
    _, by_period = lax.scan(period, volume, jnp.arange(1, len(volume) + 1))
    return by_period
