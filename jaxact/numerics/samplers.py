"""Vectorised float64 samplers. JAX's own are slow on the CPU, and its Poisson works in float32."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_SEARCH_BELOW = 20.0
_SEARCH_BLOCK = 16

# Cornish-Fisher expansion of the continuous variable whose floor is Poisson(λ): mean λ + 1/2, r-th
# cumulant λ - B_r/r (Bernoulli numbers). Row i multiplies λ^(-i/2) and holds the coefficients of the
# even (i even) or odd (i odd) powers of the normal quantile, lowest first.
_EXPANSION = (
    (1 / 3, 1 / 6),
    (-1 / 36, -1 / 72),
    (-8 / 405, 7 / 810, 1 / 270),
    (0.0172582304527, -0.00352366255144, -0.00133101851852),
    (-0.000627082108564, -0.0127106603958, 0.00165343915344, 0.000558495002939),
    (0.00187027102794, 0.00900855229495, -0.000846004596969, -0.0002580513301),
    (0.00157002779774, -0.00285097364658, -0.00632503755961, 0.00045877152873, 0.000127376053302),
    (-0.00427061876237, 0.00331203415278, 0.00443418210727, -0.00025927886408, -6.59805096182e-05),
    (1.81827484305e-4, 7.11957112806e-3, -3.33881117978e-3, -3.11059425645e-3, 1.5109911e-4, 3.54587748e-5),
    (-9.43390196918e-4, -9.44099659413e-3, 3.09375108506e-3, 2.18450532225e-3, -9.0155531e-5, -1.9616976e-5),
)


def uniform_at(seed: Array, positions: Array) -> Array:
    """Uniforms strictly between 0 and 1: the given positions of the SplitMix64 stream that `seed` starts.

    On the CPU this is several times as fast as JAX's generator, which supplies the seed.
    """
    x = seed + positions.astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    one_to_two = lax.bitcast_convert_type(((x ^ (x >> 31)) >> 12) | np.uint64(0x3FF0000000000000), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def seed_of(key: Array) -> Array:
    return jax.random.bits(key, (), jnp.uint64)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniforms strictly between 0 and 1."""
    return uniform_at(seed_of(key), jnp.arange(math.prod(shape))).reshape(shape)


def normal_quantile(u: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * u - 1)


def poisson_quantile(u: Array, mean: Array) -> Array:
    """The least n with P(N ≤ n) ≥ u, for N Poisson and arrays of one shape.

    Means below 20 are inverted by summing the probabilities. Larger ones use an expansion whose
    distribution is within 1e-8 of Poisson's in total variation (1e-12 from a mean of 100).
    """
    small = mean < _SEARCH_BELOW
    large = jnp.where(small, _SEARCH_BELOW, mean)
    # The expansion is monotone only above -√(2λ); what is cut off has probability below 1e-9.
    z = jnp.maximum(normal_quantile(u), -jnp.sqrt(2 * large))
    root = jnp.sqrt(large)
    series = jnp.zeros_like(u)
    for order, row in reversed(list(enumerate(_EXPANSION))):
        term = jnp.zeros_like(u)
        for coefficient in reversed(row):
            term = term * z * z + coefficient
        series = series * (1 / root) + (term * z if order % 2 else term)
    expanded = jnp.maximum(jnp.floor(large + root * z + series), 0)
    # Passing through the loop also stops XLA from computing the expansion anew in each of its consumers.
    return _search(u, jnp.where(small, mean, 0.0), jnp.where(small, 0.0, expanded))


def _search(u: Array, mean: Array, count: Array) -> Array:
    """Add to `count` the partial sums of the Poisson probabilities below u, a block of terms at a time."""

    def block(state: Any) -> Any:
        first, term, left, count = state
        for step in range(1, _SEARCH_BLOCK + 1):
            left = left - term
            count = count + jnp.where(left > 0, 1.0, 0.0)
            term = term * (mean * (1 / (first + step)))
        return first + _SEARCH_BLOCK, term, left, count

    def unfinished(state: tuple[Array, ...]) -> Array:
        return jnp.any(state[2] > 0) & (state[0] < 5 * _SEARCH_BELOW)

    start = (jnp.array(0.0), jnp.ones_like(u), jnp.where(mean > 0, u * jnp.exp(mean), 0.0), count)
    return lax.while_loop(unfinished, block, start)[3]


def poisson(key: Array, mean: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Poisson draws as floats, by inversion: one uniform each, so common keys give common noise."""
    mean = jnp.broadcast_to(jnp.asarray(mean, float), jnp.shape(mean) if shape is None else shape)
    u = uniform(key, mean.shape)
    return jnp.where(mean >= 0, poisson_quantile(u, lax.stop_gradient(mean)), jnp.nan)


def gamma(key: Array, concentration: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Gamma draws of unit scale, by Marsaglia and Tsang's rejection method on whole arrays."""
    shape = jnp.shape(concentration) if shape is None else shape
    a = lax.stop_gradient(jnp.broadcast_to(jnp.asarray(concentration, float), shape))
    valid = (a > 0) & jnp.isfinite(a)
    d = jnp.where(valid, jnp.where(a < 1, a + 1, a), 1.0) - 1 / 3
    seed, cells = seed_of(key), jnp.arange(math.prod(shape)).reshape(shape)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        layer, draws = state
        z = normal_quantile(uniform_at(seed, cells + layer * cells.size))
        v = (1 + z * lax.rsqrt(9 * d)) ** 3
        accept = uniform_at(seed, cells + (layer + 1) * cells.size) < jnp.exp(z * z / 2 + d * (1 - v + jnp.log(v)))
        return layer + 2, jnp.where((draws < 0) & accept, d * v, draws)

    draws = lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (jnp.array(1), jnp.full(shape, -1.0)))[1]
    boost = jnp.exp(jnp.log(uniform_at(seed, cells)) / a)
    return jnp.where(valid, jnp.where(a < 1, draws * boost, draws), jnp.where(a == 0, 0.0, jnp.nan))
