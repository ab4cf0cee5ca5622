"""The numerical core of Lee-Carter: log rates a(x) + b(x) k(t), on plain arrays.

Cells that are not observed have zero deaths and zero exposure.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxact.numerics.linalg import one_at_a_time, solve_once

Grid = Float[Array, "age year"]
Terms = tuple[Float[Array, " age"], Float[Array, " age"], Float[Array, " year"]]

_START_SWEEPS = 4


def informative_ages(deaths: Grid) -> tuple[Bool[Array, " age"], Bool[Array, " age"]]:
    """The ages that determine their level (any death) and their slope (deaths in two years or more)."""
    years = jnp.sum(jnp.where(deaths > 0, 1.0, 0.0), 1)
    return years >= 1, years >= 2


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom > 0, bottom, jnp.inf)


def start(deaths: Grid, exposure: Grid) -> Terms:
    """A few sweeps of weighted least squares on the log rates, which cannot diverge."""
    sloped = informative_ages(deaths)[1]
    crude = _ratio(jnp.maximum(jnp.sum(deaths, 1), 0.5), jnp.sum(exposure, 1))
    # Half a death on both sides draws thin cells towards their age's crude rate.
    excess = jnp.log((deaths + 0.5) / (exposure * crude[:, None] + 0.5))
    weight = jnp.where((exposure > 0) & sloped[:, None], deaths + 0.5, 0.0)
    weighted, mass, total = weight * excess, jnp.sum(weight, 1), jnp.sum(weight * excess, 1)

    def sweep(_: int, terms: Terms) -> Terms:
        a, b, _k = terms
        k = _ratio(b @ weighted - (a * b) @ weight, (b * b) @ weight)
        centre = _ratio(weight @ k, mass)
        b = _ratio(weighted @ k - centre * total, weight @ (k * k) - centre**2 * mass)
        return _ratio(total, mass) - b * centre, b, k

    first = (_ratio(total, mass), jnp.where(sloped, 1.0, 0.0), jnp.zeros(deaths.shape[1]))
    _, b, k = lax.fori_loop(0, _START_SWEEPS, sweep, first)
    # The level that matches each age's deaths exactly.
    shape = jnp.sum(exposure * jnp.exp(jnp.outer(b, k)), 1)
    return jnp.log(jnp.maximum(jnp.sum(deaths, 1), 0.5) / jnp.where(shape > 0, shape, 1.0)), b, k


def newton_step(
    deaths: Grid, exposure: Grid, terms: Terms, damping: Array, real: Array
) -> tuple[Terms, Array, Array, Array]:
    """A damped Newton step for the Poisson likelihood in all parameters at once.

    The Hessian has a 2 x 2 block per age. Eliminating those leaves one dense system the size of k, so a
    step costs O(ages x years²) and convergence is quadratic. The step in k is kept orthogonal to 1 and k,
    the two directions that change no rate. Years that are not `real` are padding, and stay as they are.

    Returns the new terms, the gain in log-likelihood, the Newton decrement, and whether the Hessian is regular.
    """
    a, b, k = terms
    levelled, sloped = informative_ages(deaths)
    mean = jnp.where(exposure > 0, exposure * jnp.exp(a[:, None] + jnp.outer(b, k)), 0.0)
    excess = deaths - mean

    # Centring k on each age's expected deaths makes the age's block diagonal.
    mass = jnp.sum(mean, 1)
    centre = _ratio(mean @ k, mass)
    centred = k[None, :] - centre[:, None]
    level_scale = jnp.where(levelled, lax.rsqrt(mass * (1 + damping)), 0.0)
    slope_scale = jnp.where(sloped, lax.rsqrt(jnp.sum(mean * centred**2, 1) * (1 + damping)), 0.0)
    age_score = jnp.concatenate([jnp.sum(excess, 1) * level_scale, jnp.sum(excess * centred, 1) * slope_scale])
    coupling = jnp.concatenate(
        [
            mean * (b * level_scale)[:, None],
            (mean * centred * b[:, None] - excess) * slope_scale[:, None],
        ]
    )

    diagonal = (b * b) @ mean
    scale = jnp.where(real, lax.rsqrt(diagonal), 0.0)
    # XLA multiplies much faster when the transpose is made first.
    shared = lax.optimization_barrier(coupling.T) @ coupling
    schur = jnp.eye(len(k)) * (1 + damping) - shared * jnp.outer(scale, scale)
    score = b @ excess - age_score @ coupling
    # Project out the two directions that change no rate, and give them unit curvature.
    level = k - (diagonal @ k) / jnp.sum(diagonal)
    gauge = (
        jnp.stack([jnp.ones_like(k) * lax.rsqrt(jnp.sum(diagonal)), level * lax.rsqrt(diagonal @ level**2)])
        * jnp.sqrt(diagonal)[None, :]
    )
    mixed = gauge @ schur
    half = gauge.T @ ((mixed @ gauge.T + jnp.eye(2)) @ gauge / 2 - mixed)
    dk, regular = solve_once(schur + half + half.T, scale * score - (gauge @ (scale * score)) @ gauge)
    dk *= scale

    level_step, slope_step = jnp.split(age_score - coupling @ dk, 2)
    db = slope_step * slope_scale
    da = level_step * level_scale - centre * db
    change = jnp.where(exposure > 0, da[:, None] + jnp.outer(db, k + dk) + jnp.outer(b, dk), 0.0)
    gain = jnp.sum(deaths * change - mean * (jnp.exp(change) - 1))
    # If the rates do not change over time, k is rounding noise and any b fits.
    regular &= jnp.max(jnp.abs(b)) * (jnp.max(k) - jnp.min(k)) > 1e-9
    return (a + da, b + db, k + dk), gain, age_score @ age_score + score @ dk, regular


def log_rates(deaths: Grid, exposure: Grid) -> Grid:
    """Observed log rates, with half a death where there was none, and zero in cells not observed."""
    observed = exposure > 0
    return jnp.log(jnp.where(observed & (deaths > 0), deaths, 0.5) / jnp.where(observed, exposure, 0.5))


@one_at_a_time
def _svd(matrix: Grid) -> tuple[Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def leading_terms(deaths: Grid, exposure: Grid) -> Terms:
    """Lee and Carter's own fit: the first singular vectors of the centred log rates."""
    observed, values = exposure > 0, log_rates(deaths, exposure)
    a = _ratio(jnp.sum(values, 1), jnp.sum(observed, 1))
    used = observed & informative_ages(deaths)[1][:, None]
    left, singular, right = _svd(jnp.where(used, values - a[:, None], 0.0))
    return a, jnp.where(jnp.any(used, 1), left[:, 0], 0.0), singular[0] * right[0]
