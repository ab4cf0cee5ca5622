"""Vectorised float64 samplers. JAX's own are slow on the CPU, and its Poisson works in float32."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.numerics.special import positive_log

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


# The numerators and the denominators of AS 241, highest power first: for the middle, the tails and the far tails.
_AS241 = (
    (
        (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
         13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
        (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
         3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
        (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
         0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    ),
    (
        (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
         5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
        (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
         0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
        (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
         0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
    ),
)  # fmt: skip


def _mix(x: Array) -> Array:
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def substream(seed: Array, number: ArrayLike) -> Array:
    """The seed of another stream, one for each number."""
    return _mix(_mix(seed) + (jnp.asarray(number).astype(jnp.uint64) + 1) * np.uint64(0xD1342543DE82EF95))


def uniform_at(seed: Array, positions: Array) -> Array:
    """Uniforms strictly between 0 and 1: the given positions of the SplitMix64 stream that `seed` starts.

    On the CPU this is several times as fast as JAX's generator, which supplies the seed.
    """
    bits = _mix(seed + positions.astype(jnp.uint64) * np.uint64(0x9E3779B97F4A7C15))
    one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF0000000000000), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def seed_of(key: Array) -> Array:
    return jax.random.bits(key, (), jnp.uint64)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniforms strictly between 0 and 1."""
    return uniform_at(seed_of(key), jnp.arange(math.prod(shape))).reshape(shape)


def normal_quantile(u: Array) -> Array:
    """Φ⁻¹ by Wichura's algorithm AS 241, exact to rounding for u from 1e-300 to 1 - 1e-16."""
    centre = u - 0.5
    r = jnp.sqrt(-positive_log(jnp.minimum(u, 1 - u)))
    middle, near = jnp.abs(centre) <= 0.425, r <= 5
    x = jnp.where(middle, 0.180625 - centre**2, r - jnp.where(near, 1.6, 5.0))
    top, bottom = jnp.zeros_like(u), jnp.zeros_like(u)
    for power in range(8):
        a, b = (jnp.where(middle, part[0][power], jnp.where(near, part[1][power], part[2][power])) for part in _AS241)
        top, bottom = top * x + a, bottom * x + b
    return jnp.where(middle, centre, jnp.sign(centre)) * top / bottom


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


def gamma_at(seed: Array, positions: Array, concentration: ArrayLike) -> Array:
    """Gamma draws of unit scale, by Marsaglia and Tsang's rejection method on whole arrays."""
    a = lax.stop_gradient(jnp.broadcast_to(jnp.asarray(concentration, float), positions.shape))
    valid = (a > 0) & jnp.isfinite(a)
    d = jnp.where(valid, jnp.where(a < 1, a + 1, a), 1.0) - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = state
        z = normal_quantile(uniform_at(substream(seed, number), positions))
        v = (1 + z * lax.rsqrt(9 * d)) ** 3
        bound = jnp.exp(z * z / 2 + d * (1 - v + positive_log(jnp.maximum(v, 1e-300))))
        accept = (v > 0) & (uniform_at(substream(seed, number + 1), positions) < bound)
        return number + 2, jnp.where((draws < 0) & accept, d * v, draws)

    draws = lax.while_loop(lambda state: jnp.any(state[1] < 0), attempt, (jnp.array(1), jnp.full(a.shape, -1.0)))[1]
    boost = jnp.exp(positive_log(uniform_at(substream(seed, 0), positions)) / a)
    return jnp.where(valid, jnp.where(a < 1, draws * boost, draws), jnp.where(a == 0, 0.0, jnp.nan))


def gamma(key: Array, concentration: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Gamma draws of unit scale."""
    shape = jnp.shape(concentration) if shape is None else shape
    return gamma_at(seed_of(key), jnp.arange(math.prod(shape)).reshape(shape), concentration)
