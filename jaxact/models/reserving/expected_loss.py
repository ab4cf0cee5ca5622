"""Bornhuetter-Ferguson, Benktander and Cape Cod, with their prediction error.

Origin i has paid C(i), which by the chain ladder's pattern is the share p(i) of its ultimate. Its
prior ultimate μ(i) is its premium times its loss ratio.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.models.reserving.base import Grid, Links, RunOff
from jaxact.models.reserving.odp_bootstrap import Resampling, factor_variances
from jaxact.models.reserving.pattern import future_of
from jaxact.numerics.special import ratio

ByOrigin = Float[Array, " origin"]


class PriorLoss(NamedTuple):
    """What is expected before the claims are seen.

    Attributes:
        ultimate: μ(i). With no `iterations`, it is known only up to a loss ratio: that is Cape Cod.
        iterations: 1 for Bornhuetter-Ferguson, and more for Benktander.
        level_error: the relative standard error that all μ(i) share; NaN to estimate it.
        relative: each origin's loss ratio, up to a constant.
    """

    ultimate: ByOrigin
    iterations: int | None
    level_error: Array
    relative: ByOrigin


class ExpectedLoss(NamedTuple):
    """The results. Variances by origin have the total's as one more, last entry.

    Attributes:
        level: Cape Cod's factor on μ(i).
        level_error, origin_spread: ℓ and τ of `expected_loss`.
    """

    future: Grid
    process: Array
    estimation: Array
    level: Array
    level_error: Array
    origin_spread: Array


def _shares(triangle: RunOff, factors: Links, tail_factors: Array) -> tuple[ByOrigin, Grid]:
    """Of each origin's ultimate, the share that is paid, and the share of each future cell."""
    per_unit_paid = future_of(triangle, jnp.ones(len(triangle.elapsed)), factors, tail_factors)
    paid = 1 / (1 + jnp.sum(per_unit_paid, 1))
    return paid, per_unit_paid * paid[:, None]


def _cape_cod_level(prior: PriorLoss, latest: ByOrigin, paid: ByOrigin) -> Array:
    """Σ C(i) over Σ p(i) μ(i), with both brought to one origin's loss ratio."""
    on_level = ratio(1.0, prior.relative)
    return ratio(on_level @ latest, on_level @ (paid * prior.ultimate), jnp.nan)


def _expected_ultimates(prior: PriorLoss, latest: ByOrigin, paid: ByOrigin) -> ByOrigin:
    """The ultimates U(i) of which the share 1 - p(i) is reserved.

    Benktander's step U → C + (1 - p) U, taken n - 1 times from μ, gives the chain ladder's C/p the
    credibility 1 - (1 - p)^(n - 1).
    """
    if prior.iterations is None:
        return prior.ultimate * _cape_cod_level(prior, latest, paid)
    on_prior = (1 - paid) ** (prior.iterations - 1)
    return on_prior * prior.ultimate + (1 - on_prior) * latest / paid


def _spreads(latest: ByOrigin, expected: ByOrigin, dispersion: Array) -> tuple[Array, Array, Array]:
    """The level θ of C(i) over its prior mean w(i), the variance τ² between origins, and ℓ².

    τ² is Bühlmann and Straub's estimate with the variance φθ/w(i) within an origin. ℓ² is the part
    of (θ - 1)² that chance does not explain.
    """
    weight = jnp.maximum(expected, 0.0)
    total, count = jnp.sum(weight), jnp.sum(weight > 0)
    level = ratio(jnp.sum(jnp.where(weight > 0, latest, 0.0)), total, 1.0)
    within = dispersion * jnp.abs(level)
    squares = jnp.sum(ratio((latest - level * weight) ** 2, weight))
    concentration = ratio(weight @ weight, total**2)
    between = jnp.maximum(ratio(squares - (count - 1) * within, total * (1 - concentration)), 0.0)
    by_chance = ratio(within, total) + between * concentration
    return level, between, jnp.maximum((level - 1) ** 2 - by_chance, 0.0)


def expected_loss(setup: Resampling, prior: PriorLoss) -> ExpectedLoss:
    """The future (1 - p(i)) U(i), and its error in the over-dispersed Poisson model.

    An origin's true mean ultimate is μ(i) (1 + a + b(i)), where a has the variance ℓ² and each b(i)
    the variance τ². Its payments have φ times their mean as their variance. To first order the
    reserve's error is then a sum of uncorrelated parts: of future payments, of the payments so far,
    of each factor and the tail, of each b(i), and of a. Each has its variance times the squared
    derivative of the error. In Cape Cod the part of a is zero.

    Source: Bornhuetter and Ferguson (1972); Mack (2000). The error is this project's own, with τ²
    as in Bühlmann and Gisler (2005).
    """
    triangle, latest = setup.triangle, setup.triangle.latest
    factors, tail_factors, tail = (
        setup.pattern.factors,
        setup.pattern.tail_factors,
        setup.pattern.tail,
    )

    def reserves(latest: ByOrigin, factors: Links, tail: Array) -> Array:
        paid, _ = _shares(triangle, factors, tail[None])
        by_origin = (1 - paid) * _expected_ultimates(prior, latest, paid)
        return jnp.append(by_origin, jnp.sum(by_origin))

    paid, shares = _shares(triangle, factors, tail_factors)
    future = _expected_ultimates(prior, latest, paid)[:, None] * shares
    to_latest, to_factors, to_tail = jax.jacfwd(reserves, (0, 1, 2))(latest, factors, tail)

    expected = paid * prior.ultimate
    level, between, common = _spreads(latest, expected, setup.dispersion)
    common = jnp.where(jnp.isnan(prior.level_error), common, jnp.nan_to_num(prior.level_error) ** 2)
    outstanding = (1 - paid) * prior.ultimate
    to_own_level = to_latest * expected[None, :] - jnp.vstack([jnp.diag(outstanding), outstanding])
    estimation = (
        to_latest**2 @ (setup.dispersion * jnp.abs(level * expected))
        + to_factors**2 @ factor_variances(setup)
        + to_tail**2 * setup.tail_variance
        + jnp.sum(to_own_level**2, 1) * between
        + jnp.sum(to_own_level, 1) ** 2 * common
    )
    process = setup.dispersion * jnp.sum(jnp.abs(future), 1)
    return ExpectedLoss(
        future=future,
        process=jnp.append(process, jnp.sum(process)),
        estimation=estimation,
        level=_cape_cod_level(prior, latest, paid),
        level_error=jnp.sqrt(jax.lax.stop_gradient(common)),
        origin_spread=jnp.sqrt(jax.lax.stop_gradient(between)),
    )
