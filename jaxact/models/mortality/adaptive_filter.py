"""The Kalman filters of `AdaptiveTrend`.

The state is s = (level, departure, long-run improvement). Each year,

    s(t + 1) = F s(t) + η,    F = [[1, 1, 1], [0, ρ, 0], [0, 0, 1]],
    y(t) = level(t) + ε,

with ρ the `PERSISTENCE`. η has the covariance diag(lasting, turning, 0), and ε the variance
passing + error, where the error is the Poisson noise in the log rate y. In the year of a shock or
a break, these variances are larger. That gives η and ε heavy tails.

`exact_filter` follows all ages together, and takes any gaps and weights. It gives the state.
`quick_likelihood` follows uncorrelated patterns over age apart, at a hundredth of the cost. It
gives the five standard deviations.

Source: Durbin and Koopman (2001).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxact.numerics.linalg import inverse_and_log_determinant, symmetric_eigen
from jaxact.numerics.special import ratio, root

PERSISTENCE = 0.9  # of a departure from the long-run improvement, each year
_NO_NEIGHBOURS = 1e-9  # keeps the mean of no surprises at zero
_LEVEL_ONLY = np.diag([1.0, 0.0, 0.0])


class TrendVariances(NamedTuple):
    """What one year brings: variances by pattern, or covariance matrices over age.

    Attributes:
        lasting: of the change in the level.
        turning: of the change in the departure.
        passing: of what moves this year's log rate and no other's.
    """

    lasting: Array
    turning: Array
    passing: Array


class TrendState(NamedTuple):
    """The normal distribution of the state: mean m, covariance P.

    m is 3 x patterns and P is 3 x 3 x patterns; or m is 3 x ages and P is 3 x 3 x ages x ages.
    """

    mean: Array
    covariance: Array


def _transition(years: Array) -> Float[Array, "3 3"]:
    """F to the power `years`."""
    kept = PERSISTENCE**years
    return jnp.array([[1, (1 - kept) / (1 - PERSISTENCE), years], [0, kept, 0], [0, 0, 1]])


def _turning_spread(years: Array) -> Float[Array, "3 3"]:
    """The covariance that turning changes of variance 1 build up over `years`.

    One that is j years old has moved the departure by ρ^j, and the level by (1 - ρ^j)/(1 - ρ).
    """
    powers = (1 - PERSISTENCE**years) / (1 - PERSISTENCE)
    squares = (1 - PERSISTENCE ** (2 * years)) / (1 - PERSISTENCE**2)
    level = (years - 2 * powers + squares) / (1 - PERSISTENCE) ** 2
    both = (powers - squares) / (1 - PERSISTENCE)
    return jnp.array([[level, both, 0], [both, squares, 0], [0, 0, 0]])


def predict(state: TrendState, years: Array, variances: TrendVariances) -> TrendState:
    """The state so many years later: m becomes F m, and P becomes F P F' + Q."""
    transition = _transition(years)
    moved = jnp.einsum("ik,kl...,jl->ij...", transition, state.covariance, transition)
    lasting = jnp.tensordot(years * _LEVEL_ONLY, variances.lasting, 0)
    turning = jnp.tensordot(_turning_spread(years), variances.turning, 0)
    return TrendState(transition @ state.mean, moved + lasting + turning)


class Observations(NamedTuple):
    """The log rates y by year and age, and the years since the row before (0 for the first).

    Attributes:
        errors: the Poisson variance of y.
        weights: the user's, and 0 where there is no data.
        shock, jump: the variance of a further smooth change that passes, and of one that lasts.
    """

    steps: Float[Array, " year"]
    log_rates: Float[Array, "year age"]
    errors: Float[Array, "year age"]
    weights: Float[Array, "year age"]
    shock: Float[Array, " year"]
    jump: Float[Array, " year"]


def _in_year(usual: TrendVariances, year: Observations, smooth: Array) -> TrendVariances:
    """`smooth` is the variance of a smooth change of size 1."""
    lasting = usual.lasting + year.jump * smooth
    return TrendVariances(lasting, usual.turning, usual.passing + year.shock * smooth)


class Gains(NamedTuple):
    """How far a year's surprises v move its state (K v), and its fitted log rates (G v)."""

    state: Float[Array, "year 3 age age"]
    rates: Float[Array, "year age age"]


class FilteredYears(NamedTuple):
    """What the filter made of each year, once it had seen it.

    Attributes:
        log_rates: less their likely Poisson noise.
        shocks: the part of them that is a shock.
        states, level_variances: the mean of the state, and the variance of its level.
    """

    log_rates: Float[Array, "year age"]
    shocks: Float[Array, "year age"]
    states: Float[Array, "year 3 age"]
    level_variances: Float[Array, "year age"]


def _noise_scale(weights: Array) -> Array:
    """A weight w divides the variance of a cell's passing noise, as it does that of its deaths."""
    return ratio(1.0, root(weights))


def exact_filter(
    first: TrendState, seen: Observations, usual: TrendVariances, smooth: Array
) -> tuple[TrendState, FilteredYears, Gains]:
    """The last state, what the filter made of each year, and the gains.

    The surprises v = y - level of the cells with data have the covariance S = var(level) + passing
    + error. With K = cov(s, level) S⁻¹, m becomes m + K v and P becomes P - K cov(level, s).
    """

    def advance(state: TrendState, year: Observations) -> tuple[TrendState, Any]:
        variances = _in_year(usual, year, smooth)
        mean, covariance = predict(state, year.steps, variances)
        has_data, scale = 1.0 * (year.weights > 0), _noise_scale(year.weights)
        with_level = covariance[:, 0] * has_data[None, None]
        total = has_data[:, None] * with_level[0] + variances.passing * jnp.outer(scale, scale)
        total += jnp.diag(jnp.where(has_data > 0, year.errors, 1.0))
        precision, _ = inverse_and_log_determinant(total)

        state_gain = with_level @ precision
        rate_gain = state_gain[0] + (variances.passing * scale[None]) @ precision
        surprise = has_data * (year.log_rates - mean[0])
        covariance -= jnp.einsum("iab,jcb->ijac", state_gain, with_level)
        covariance = (covariance + covariance.transpose(1, 0, 3, 2)) / 2  # against rounding
        updated = TrendState(mean + state_gain @ surprise, covariance)
        found = FilteredYears(
            log_rates=mean[0] + rate_gain @ surprise,
            shocks=year.shock * smooth @ (scale * (precision @ surprise)),
            states=updated.mean,
            level_variances=jnp.diag(covariance[0, 0]),
        )
        return updated, (found, Gains(state_gain, rate_gain))

    last, (fitted, gains) = lax.scan(advance, first, seen)
    return last, fitted, gains


def filter_errors(
    first_error: Float[Array, "3 age"],
    changes: Float[Array, "year 4 age"],
    seen: Observations,
    gains: Gains,
) -> tuple[Float[Array, "3 age"], Float[Array, "year age"]]:
    """The truth less the exact filter's estimate, for the last state and each year's log rates.

    `changes` are draws of each year's lasting, turning and passing change, and a standard normal
    for its Poisson noise. Given the shocks' variances the filter is linear, so its errors do not
    depend on the data.
    """

    def advance(error: Array, inputs: tuple[Array, Observations, Gains]) -> tuple[Array, Array]:
        (lasting, turning, passing, normal), year, gain = inputs
        spread = jnp.sqrt(year.steps)
        error = _transition(year.steps) @ error + spread * jnp.stack(
            [lasting, turning, 0 * turning]
        )
        noise = _noise_scale(year.weights) * passing + jnp.sqrt(year.errors) * normal
        surprise = jnp.where(year.weights > 0, error[0] + noise, 0.0)
        return error - gain.state @ surprise, error[0] + passing - gain.rates @ surprise

    return lax.scan(advance, first_error, (changes, seen, gains))


class Patterns(NamedTuple):
    """Patterns over age in which the smooth changes and the average Poisson noise are uncorrelated.

    Attributes:
        to_ages, from_ages: the change of coordinates, each way.
        smooth: each pattern's variance under a change of variance 1 that is smooth over age.
        rough: the same under a change that is independent between ages.
        is_real: which ages are not padding. Each of the others is a pattern, in its own place.
    """

    to_ages: Float[Array, "age pattern"]
    from_ages: Float[Array, "pattern age"]
    smooth: Float[Array, " pattern"]
    rough: Float[Array, " pattern"]
    is_real: Array

    @classmethod
    def of(cls, correlation: Array, weights: Array, is_real: Array) -> "Patterns":
        """From the eigenvectors of W C W, where the `weights` W give the noise a variance of 1."""
        scaled = correlation * jnp.outer(weights, weights)
        apart = np.diag(np.arange(-len(weights), 0.0))  # eigenvalues that sort before all others
        values, vectors = symmetric_eigen(jnp.where(jnp.outer(is_real, is_real), scaled, apart))
        return cls(
            to_ages=vectors / weights[:, None],
            from_ages=vectors.T * weights[None],
            smooth=jnp.maximum(values, 0.0),
            rough=weights**2 @ vectors**2,
            is_real=is_real,
        )


def quick_likelihood(
    first: TrendState,
    seen: Observations,
    basis: Patterns,
    nearness: Array,
    usual: TrendVariances,
) -> Array:
    """The log density of y, -Σ(v²/f + log f)/2 over years and patterns, but for a constant.

    Patterns need a surprise at every age. Here `seen.weights` say how far each cell is trusted,
    from 0 to 1, and the rest of its surprise is that of the trusted ages near it. A cell after a
    gap resets its age's level, and is no surprise. A year counts by its share of trusted cells.
    """

    def advance(
        carried: tuple[TrendState, Array], year: Observations
    ) -> tuple[tuple[TrendState, Array], Array]:
        state, trust_before = carried
        variances = _in_year(usual, year, basis.smooth)
        mean, covariance = predict(state, year.steps, variances)
        presence = jnp.max(year.weights)  # 1 in a year with a cell that is fully trusted
        trust = year.weights * trust_before
        raw = jnp.where(year.weights > 0, year.log_rates - basis.to_ages @ mean[0], 0.0)
        nearby = nearness @ (trust**2 * raw) / (nearness @ trust + _NO_NEIGHBOURS)
        surprise = basis.from_ages @ (nearby + trust * (raw - nearby))
        reset = basis.from_ages @ ((year.weights - trust) * (raw - nearby))

        variance = covariance[0, 0] + variances.passing + basis.from_ages**2 @ year.errors
        gain = presence * covariance[0] / variance[None]
        mean = (mean + gain * surprise[None]).at[0].add(reset)
        updated = TrendState(mean, covariance - gain[:, None] * covariance[:1])
        share = jnp.sum(trust**2) / jnp.sum(basis.is_real)
        density = -jnp.sum(basis.is_real * (surprise**2 / variance + share * jnp.log(variance))) / 2
        return (updated, year.weights + (1 - presence) * trust_before), density

    _, densities = lax.scan(advance, (first, jnp.zeros(len(nearness))), seen)
    return jnp.sum(densities)
