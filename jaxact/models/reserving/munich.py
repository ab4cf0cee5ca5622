"""Quarg and Mack's Munich chain ladder, which projects paid and incurred together.

Each of the two triangles is in turn the own one, C, and the other is D. An origin whose ratio D/C
is above the usual q(j) gets a higher factor for C.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.reserving.averages import Selection, without_rounding
from jaxact.models.reserving.base import Grid, Links, RunOff
from jaxact.models.reserving.chain_ladder import LAST_SIGMA
from jaxact.models.reserving.pattern import DevelopmentPattern, pattern_of
from jaxact.numerics.special import ratio, root


class MunichSide(NamedTuple):
    """One triangle's part.

    Attributes:
        slope: λ, the regression of the link ratios' residuals on those of D/C.
        usual: q(j) = Σ D/Σ C, at the start of each link.
        response: λ σ(j)/ρ(j), by which D/C - q(j) moves the factor.
    """

    pattern: DevelopmentPattern
    slope: Array
    usual: Links
    response: Links


def _side(own: RunOff, other: RunOff, selection: Selection, last_sigma: str) -> MunichSide:
    """ρ²(j) = Σ C (D/C - q(j))²/(n - 1), and σ(j) is Mack's.

    A residual is (F - f(j)) √C/σ(j) for the link ratio F, and (D/C - q(j)) √C/ρ(j) for the ratio
    between the triangles. A development with only one link ratio has no residual.
    """
    pattern = pattern_of(own, selection)
    ours, theirs = jnp.nan_to_num(own.cumulative), jnp.nan_to_num(other.cumulative)
    has_ratio = (ours > 0) & (theirs > 0)
    volume, count = jnp.sum(has_ratio * ours, 0), jnp.sum(has_ratio, 0)
    usual = ratio(jnp.sum(has_ratio * theirs, 0), volume, 1.0)
    root_own = root(has_ratio * ours)
    apart = ratio(theirs - usual[None, :] * ours, root_own)
    squares = without_rounding(jnp.sum(apart**2, 0), usual, volume)
    rho_squared = jnp.where(count > 1, squares / jnp.maximum(count - 1, 1), jnp.nan)
    rho = root(LAST_SIGMA[last_sigma](rho_squared))[:-1]
    average = pattern.average
    sigma = root(LAST_SIGMA[last_sigma](average.variance))

    is_scattered = ~jnp.isnan(average.variance) & (sigma > 0) & (rho > 0)
    counts = average.used & has_ratio[:, :-1] & is_scattered[None, :]
    surprise = ratio(ours[:, 1:] - average.estimate[None, :] * ours[:, :-1], root_own[:, :-1])
    of_links = jnp.where(counts, ratio(surprise, sigma[None, :]), 0.0)
    of_ratios = jnp.where(counts, ratio(apart[:, :-1], rho[None, :]), 0.0)
    slope = ratio(jnp.sum(of_links * of_ratios), jnp.sum(of_ratios**2))
    return MunichSide(pattern, slope, usual[:-1], slope * ratio(sigma, rho))


class Munich(NamedTuple):
    """For paid and then incurred: its side, and its future increments with columns for the tail."""

    sides: tuple[MunichSide, MunichSide]
    futures: tuple[Grid, Grid]


def munich(
    triangles: tuple[RunOff, RunOff], selections: tuple[Selection, Selection], last_sigma: str
) -> Munich:
    """C(i, j + 1) = C(i, j) (f(j) + λ σ(j)/ρ(j) (D(i, j)/C(i, j) - q(j))), for both at once.

    Source: Quarg and Mack (2004).
    """
    paid, incurred = triangles
    sides = (
        _side(paid, incurred, selections[0], last_sigma),
        _side(incurred, paid, selections[1], last_sigma),
    )

    def develop(both: Array, link: tuple[Array, ...]) -> tuple[Array, Array]:
        is_future, factor, usual, response = link
        expected = factor * both + response * (both[::-1] - usual * both)
        later = jnp.where(is_future[None, :], expected, both)
        return later, later - both

    def by_link(values: list[Links]) -> Array:
        return jnp.stack(values, 1)[:, :, None]

    links = (
        paid._ahead().T[1:] > 0,
        by_link([side.pattern.factors for side in sides]),
        by_link([side.usual for side in sides]),
        by_link([side.response for side in sides]),
    )
    at_edge, increments = lax.scan(develop, jnp.stack([paid.latest, incurred.latest]), links)

    def future(number: int) -> Grid:
        tail = jnp.diff(jnp.cumprod(sides[number].pattern.tail_factors), prepend=1.0)
        within = jnp.pad(increments[:, number].T, ((0, 0), (1, 0)))
        return jnp.hstack([within, jnp.outer(at_edge[number], tail)])

    return Munich(sides, (future(0), future(1)))
