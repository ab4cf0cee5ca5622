"""The numerical core of Lee-Carter: log rates a(x) + b(x) k(t), on plain arrays.

Cells that are not observed have zero deaths and zero exposure.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxact.numerics.linalg import one_at_a_time, solve_once

Grid = Float[Array, "age year"]
Terms = tuple[Float[Array, " age"], Float[Array, " age"], Float[Array, " year"]]

_START_SWEEPS = 4
_LEAST_CHANGE = 1e-9  # of a log rate over all the years, below which k is rounding noise


def informative_ages(deaths: Grid) -> tuple[Bool[Array, " age"], Bool[Array, " age"]]:
    """The ages that determine their level (any death) and their slope (deaths in two years)."""
    years = jnp.sum(jnp.where(deaths > 0, 1.0, 0.0), 1)
    return years >= 1, years >= 2


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, jnp.inf)


def start(deaths: Grid, exposure: Grid, loadings: Array | float = 1.0) -> Terms:
    """A few sweeps of weighted least squares on the log rates, which cannot diverge.

    They begin with the `loadings` as b.
    """
    _, sloped = informative_ages(deaths)
    age_deaths = jnp.maximum(jnp.sum(deaths, 1), 0.5)
    crude = _ratio(age_deaths, jnp.sum(exposure, 1))
    # Half a death on both sides draws thin cells towards their age's crude rate.
    excess = jnp.log((deaths + 0.5) / (exposure * crude[:, None] + 0.5))
    weight = jnp.where((exposure > 0) & sloped[:, None], deaths + 0.5, 0.0)
    weighted = weight * excess
    mass = jnp.sum(weight, 1)
    total = jnp.sum(weighted, 1)

    def sweep(_: int, terms: Terms) -> Terms:
        """Regress each year on b to get k, and then each age on k to get a and b."""
        a, b, _k = terms
        k = _ratio(b @ weighted - (a * b) @ weight, (b * b) @ weight)
        centre = _ratio(weight @ k, mass)
        b = _ratio(weighted @ k - centre * total, weight @ (k * k) - centre**2 * mass)
        return _ratio(total, mass) - b * centre, b, k

    first = (_ratio(total, mass), jnp.where(sloped, loadings, 0.0), jnp.zeros(deaths.shape[1]))
    _, b, k = lax.fori_loop(0, _START_SWEEPS, sweep, first)
    # The level that matches each age's deaths exactly.
    shape = jnp.sum(exposure * jnp.exp(jnp.outer(b, k)), 1)
    return jnp.log(age_deaths / jnp.where(shape > 0, shape, 1.0)), b, k


class _AgeBlocks(NamedTuple):
    """The ages' part of the Newton system, in coordinates in which its Hessian is the identity.

    Attributes:
        centre: the mean of k over each age's expected deaths.
        level_scale, slope_scale: from those coordinates to changes in a + b centre, and in b.
        score: the gradient of the log-likelihood, with the levels first and then the slopes.
        coupling: the block of the negative Hessian between those coordinates and k.
    """

    centre: Float[Array, " age"]
    level_scale: Float[Array, " age"]
    slope_scale: Float[Array, " age"]
    score: Float[Array, " 2*age"]
    coupling: Float[Array, "2*age year"]


def _age_blocks(deaths: Grid, mean: Grid, excess: Grid, terms: Terms, damping: Array) -> _AgeBlocks:
    """Centring k on each age's expected deaths makes the age's 2 x 2 block diagonal."""
    _, b, k = terms
    levelled, sloped = informative_ages(deaths)
    level_curvature = jnp.sum(mean, 1)
    centre = _ratio(mean @ k, level_curvature)
    centred = k[None, :] - centre[:, None]
    slope_curvature = jnp.sum(mean * centred**2, 1)
    level_scale = jnp.where(levelled, lax.rsqrt(level_curvature * (1 + damping)), 0.0)
    slope_scale = jnp.where(sloped, lax.rsqrt(slope_curvature * (1 + damping)), 0.0)

    level_score = jnp.sum(excess, 1) * level_scale
    slope_score = jnp.sum(excess * centred, 1) * slope_scale
    level_coupling = mean * (b * level_scale)[:, None]
    slope_coupling = (mean * centred * b[:, None] - excess) * slope_scale[:, None]
    score = jnp.concatenate([level_score, slope_score])
    coupling = jnp.concatenate([level_coupling, slope_coupling])
    return _AgeBlocks(centre, level_scale, slope_scale, score, coupling)


def _idle_directions(k: Array, curvature: Array) -> Float[Array, "2 year"]:
    """The moves of k that need change no rate, 1 and k, made orthonormal in scaled coordinates."""
    centred = k - (curvature @ k) / jnp.sum(curvature)
    shift = jnp.ones_like(k) * lax.rsqrt(jnp.sum(curvature))
    stretch = centred * lax.rsqrt(curvature @ centred**2)
    return jnp.stack([shift, stretch]) * jnp.sqrt(curvature)[None, :]


def _index_step(
    terms: Terms, mean: Grid, coupling: Array, score: Array, damping: Array, real: Array
) -> tuple[Array, Array]:
    """The step in k once the ages are eliminated, and whether its system is regular.

    With S the Schur complement, G the idle directions and P = I - G'G, it solves
    (P S P + G'G) dk = P score: those directions are projected out, and given unit curvature.
    """
    _, b, k = terms
    curvature = (b * b) @ mean
    scale = jnp.where(real, lax.rsqrt(curvature), 0.0)
    # XLA multiplies much faster when the transpose is made first.
    shared = lax.optimization_barrier(coupling.T) @ coupling
    schur = jnp.eye(len(k)) * (1 + damping) - shared * jnp.outer(scale, scale)

    idle = _idle_directions(k, curvature)
    mixed = idle @ schur
    half_correction = idle.T @ ((mixed @ idle.T + jnp.eye(2)) @ idle / 2 - mixed)
    scaled_score = scale * score
    projected_score = scaled_score - (idle @ scaled_score) @ idle
    step, regular = solve_once(schur + half_correction + half_correction.T, projected_score)
    return step * scale, regular


def newton_step(
    deaths: Grid, exposure: Grid, terms: Terms, damping: Array, real: Array
) -> tuple[Terms, Array, Array, Array]:
    """A damped Newton step for the Poisson likelihood in all parameters at once.

    The Hessian has a 2 x 2 block per age. Eliminating those leaves one dense system the size of k,
    so a step costs O(ages x years²) and convergence is quadratic. The step in k is kept orthogonal
    to 1 and k, the two directions that change no rate. Years that are not `real` are padding, and
    stay as they are.

    Returns the new terms, the gain in log-likelihood, the Newton decrement, and whether the Hessian
    is regular.
    """
    a, b, k = terms
    mean = jnp.where(exposure > 0, exposure * jnp.exp(a[:, None] + jnp.outer(b, k)), 0.0)
    excess = deaths - mean

    ages = _age_blocks(deaths, mean, excess, terms, damping)
    index_score = b @ excess - ages.score @ ages.coupling
    dk, regular = _index_step(terms, mean, ages.coupling, index_score, damping, real)
    level_step, slope_step = jnp.split(ages.score - ages.coupling @ dk, 2)
    db = slope_step * ages.slope_scale
    da = level_step * ages.level_scale - ages.centre * db

    change = jnp.where(exposure > 0, da[:, None] + jnp.outer(db, k + dk) + jnp.outer(b, dk), 0.0)
    gain = jnp.sum(deaths * change - mean * (jnp.exp(change) - 1))
    decrement = ages.score @ ages.score + index_score @ dk
    # If the rates do not change over time, any b fits.
    regular &= jnp.max(jnp.abs(b)) * (jnp.max(k) - jnp.min(k)) > _LEAST_CHANGE
    return (a + da, b + db, k + dk), gain, decrement, regular


def log_rates(deaths: Grid, exposure: Grid) -> Grid:
    """Observed log rates, with half a death where there was none, and zero where not observed."""
    observed = exposure > 0
    counted = jnp.where(observed & (deaths > 0), deaths, 0.5)
    return jnp.log(counted / jnp.where(observed, exposure, 0.5))


@one_at_a_time
def _svd(matrix: Grid) -> tuple[Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def leading_terms(deaths: Grid, exposure: Grid) -> Terms:
    """The criterion "svd": a is the mean log rate, and b and k the first singular vectors left.

    Source: Lee and Carter (1992).
    """
    observed = exposure > 0
    values = log_rates(deaths, exposure)
    a = _ratio(jnp.sum(values, 1), jnp.sum(observed, 1))
    _, sloped = informative_ages(deaths)
    used = observed & sloped[:, None]
    left, singular, right = _svd(jnp.where(used, values - a[:, None], 0.0))
    return a, jnp.where(jnp.any(used, 1), left[:, 0], 0.0), singular[0] * right[0]


def singular_start(deaths: Grid, exposure: Grid) -> Terms:
    """`start` where b may change sign: from the first singular vector of the Pearson residuals."""
    expected = exposure * _ratio(jnp.sum(deaths, 1), jnp.sum(exposure, 1))[:, None]
    left, _, _ = _svd(lax.stop_gradient(_ratio(deaths - expected, jnp.sqrt(expected))))
    return start(deaths, exposure, _ratio(left[:, 0], jnp.sqrt(jnp.sum(deaths, 1) + 0.5)))
