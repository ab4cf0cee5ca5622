"""Vectorised float64 samplers. JAX's own are slow on the CPU, and its Poisson works in float32."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.numerics.special import positive_log

_SEARCH_BELOW = 20.0  # the Poisson means that are inverted term by term
_SEARCH_BLOCK = 16
_MOST_TERMS = 5 * _SEARCH_BELOW

# SplitMix64's increment, 2⁶⁴ over the golden ratio, and the multipliers of its mixing function.
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_STREAM_STEP = np.uint64(0xD1342543DE82EF95)  # another odd increment, between substreams

_BITS_OF_ONE = np.uint64(0x3FF0000000000000)
_SIGN_AND_EXPONENT_BITS = 12
_RADIUS_BITS = 40
_TAYLOR_ORDER = 14  # leaves an error below 1e-10 up to π/2
_NOT_DRAWN = -1.0
_TINY = 1e-300

# Cornish-Fisher expansion of the continuous variable whose floor is Poisson(λ): mean λ + 1/2, r-th
# cumulant λ - B_r/r (Bernoulli numbers). Row i multiplies λ^(-i/2) and holds the coefficients of
# the even (i even) or odd (i odd) powers of the normal quantile, lowest first.
_EXPANSION = (
    (1 / 3, 1 / 6),
    (-1 / 36, -1 / 72),
    (-8 / 405, 7 / 810, 1 / 270),
    (0.0172582304527, -0.00352366255144, -0.00133101851852),
    (-0.000627082108564, -0.0127106603958, 0.00165343915344, 0.000558495002939),
    (0.00187027102794, 0.00900855229495, -0.000846004596969, -0.0002580513301),
    (0.00157002779774, -0.00285097364658, -0.00632503755961, 0.00045877152873, 0.000127376053302),
    (-0.00427061876237, 0.00331203415278, 0.00443418210727, -0.00025927886408, -6.59805096182e-05),
    (1.81827484305e-4, 7.11957112806e-3, -3.33881117978e-3, -3.11059425645e-3, 1.5109911e-4,
     3.54587748e-5),
    (-9.43390196918e-4, -9.44099659413e-3, 3.09375108506e-3, 2.18450532225e-3, -9.0155531e-5,
     -1.9616976e-5),
)  # fmt: skip

# AS 241 has a rational function for the middle, one for the tails and one for the far tails.
_MIDDLE_REACH = 0.425  # of |u - 1/2|
_MIDDLE_REACH_SQUARED = 0.180625
_TAIL_ORIGIN = 1.6  # of r = √(-log min(u, 1 - u))
_FAR_TAIL_ORIGIN = 5.0
# Their coefficients, in that order, highest power first.
_AS241_NUMERATORS, _AS241_DENOMINATORS = (
    (
        (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
         13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
        (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
         3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
        (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784,
         0.026532189526576124, 0.29656057182850487, 1.7848265399172913, 5.463784911164114,
         6.657904643501103),
    ),
    (
        (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
         5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
        (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
         0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
        (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05,
         0.0007868691311456133, 0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
    ),
)  # fmt: skip


def _mix(x: Array) -> Array:
    """SplitMix64's one-to-one scrambling of 64 bits."""
    x = (x ^ (x >> 30)) * _FIRST_MULTIPLIER
    x = (x ^ (x >> 27)) * _SECOND_MULTIPLIER
    return x ^ (x >> 31)


def substream(seed: Array, number: ArrayLike) -> Array:
    """The seed of another stream, one for each number."""
    return _mix(_mix(seed) + (jnp.asarray(number).astype(jnp.uint64) + 1) * _STREAM_STEP)


def uniform_at(seed: Array, positions: Array) -> Array:
    """Uniforms strictly between 0 and 1, at the given positions of `seed`'s SplitMix64 stream.

    On the CPU this is several times as fast as JAX's generator, which supplies the seed.

    Source: Steele, Lea and Flood (2014).
    """
    bits = _mix(seed + positions.astype(jnp.uint64) * _GOLDEN_STEP)
    mantissa = bits >> _SIGN_AND_EXPONENT_BITS
    one_to_two = lax.bitcast_convert_type(mantissa | _BITS_OF_ONE, jnp.float64)
    half_spacing = 2.0**-53
    return one_to_two - (1 - half_spacing)


def seed_of(key: Array) -> Array:
    return jax.random.bits(key, (), jnp.uint64)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniforms strictly between 0 and 1."""
    return uniform_at(seed_of(key), jnp.arange(math.prod(shape))).reshape(shape)


def normal_quantile(u: Array) -> Array:
    """Φ⁻¹ by algorithm AS 241, exact to rounding for u from 1e-300 to 1 - 1e-16.

    With q = u - 1/2 it is q R(0.425² - q²) in the middle, and sign(q) R(r - origin) in the tails,
    where each region's R is a ratio of polynomials of degree 7.

    Source: Wichura (1988).
    """
    q = u - 0.5
    r = jnp.sqrt(-positive_log(jnp.minimum(u, 1 - u)))
    middle = jnp.abs(q) <= _MIDDLE_REACH
    near = r <= _FAR_TAIL_ORIGIN
    origin = jnp.where(near, _TAIL_ORIGIN, _FAR_TAIL_ORIGIN)
    x = jnp.where(middle, _MIDDLE_REACH_SQUARED - q**2, r - origin)

    def polynomial(by_region: tuple[tuple[float, ...], ...]) -> Array:
        value = jnp.zeros_like(u)
        for in_middle, in_tail, in_far_tail in zip(*by_region, strict=True):
            value = value * x + jnp.where(middle, in_middle, jnp.where(near, in_tail, in_far_tail))
        return value

    factor = jnp.where(middle, q, jnp.sign(q))
    return factor * polynomial(_AS241_NUMERATORS) / polynomial(_AS241_DENOMINATORS)


def normal_rows(seed: Array, paths: Array, rows: int) -> Array:
    """Independent normals as rows x paths, some three times as quick as by `normal_quantile`.

    Each 64 random bits give the pair ±R cos θ and R sin θ, where R = √(-2 log u) and θ is uniform
    between ±π/2. No draw passes 7.5.

    Source: Box and Muller (1958).
    """
    pairs = (rows + 1) // 2
    positions = pairs * paths[None, :] + np.arange(pairs)[:, None]
    bits = _mix(seed + positions.astype(jnp.uint64) * _GOLDEN_STEP)

    def uniform_of(leading: Array, count: int) -> Array:
        """From that many of the leading bits."""
        mantissa = leading >> (64 - count) << (64 - count - _SIGN_AND_EXPONENT_BITS)
        return lax.bitcast_convert_type(mantissa | _BITS_OF_ONE, jnp.float64) - (
            1 - 0.5 ** (count + 1)
        )

    radius = jnp.sqrt(-2 * positive_log(uniform_of(bits, _RADIUS_BITS)))
    angle = np.pi * (uniform_of(bits << _RADIUS_BITS, 63 - _RADIUS_BITS) - 0.5)[None]
    # Taylor's series for the cosine and for the sine over its angle, along a new first axis. XLA
    # would not vectorise two results that are joined.
    series = jnp.zeros((2, *bits.shape))
    for order in range(_TAYLOR_ORDER, -1, -2):
        terms = 1 / np.array([math.factorial(order), math.factorial(order + 1)])
        series = terms[:, None, None] - angle * angle * series
    is_cosine = np.array([True, False])[:, None, None]
    factor = jnp.where(is_cosine, jnp.where(bits & 1 == 1, 1.0, -1.0)[None], angle)
    return (radius[None] * factor * series).reshape(2 * pairs, len(paths))[:rows]


def poisson_quantile(u: Array, mean: Array) -> Array:
    """The least n with P(N ≤ n) ≥ u, for N Poisson and arrays of one shape.

    Means below 20 are inverted by summing the probabilities. Larger ones use an expansion whose
    distribution is within 1e-8 of Poisson's in total variation (1e-12 from a mean of 100).
    """
    small = mean < _SEARCH_BELOW
    expanded = _expanded_quantile(u, jnp.where(small, _SEARCH_BELOW, mean))
    # Passing through the loop also stops XLA from computing the expansion anew in each consumer.
    return _search(u, jnp.where(small, mean, 0.0), jnp.where(small, 0.0, expanded))


def _expanded_quantile(u: Array, mean: Array) -> Array:
    """⌊λ + z√λ + Σ pᵢ(z) λ^(-i/2)⌋ for z = Φ⁻¹(u), with the polynomials pᵢ of `_EXPANSION`."""
    # The expansion is monotone only above -√(2λ); what is cut off has probability below 1e-9.
    z = jnp.maximum(normal_quantile(u), -jnp.sqrt(2 * mean))
    root = jnp.sqrt(mean)
    series = jnp.zeros_like(u)
    for order, row in reversed(list(enumerate(_EXPANSION))):
        term = jnp.zeros_like(u)
        for coefficient in reversed(row):
            term = term * z * z + coefficient
        series = series * (1 / root) + (term * z if order % 2 else term)
    return jnp.maximum(jnp.floor(mean + root * z + series), 0)


class _PoissonSum(NamedTuple):
    """The Poisson probabilities summed up to n, all times exp(λ)."""

    n: Array
    term: Array  # λⁿ/n!
    left: Array  # of u exp(λ), after the terms before n
    quantile: Array


def _search(u: Array, mean: Array, count: Array) -> Array:
    """`count` plus the number of partial sums of the Poisson probabilities that lie below u."""

    def add_block(state: _PoissonSum) -> _PoissonSum:
        n, term, left, quantile = state
        for step in range(1, _SEARCH_BLOCK + 1):
            left = left - term
            quantile = quantile + jnp.where(left > 0, 1.0, 0.0)
            term = term * (mean * (1 / (n + step)))
        return _PoissonSum(n + _SEARCH_BLOCK, term, left, quantile)

    def unfinished(state: _PoissonSum) -> Array:
        return jnp.any(state.left > 0) & (state.n < _MOST_TERMS)

    target = jnp.where(mean > 0, u * jnp.exp(mean), 0.0)
    start = _PoissonSum(n=jnp.array(0.0), term=jnp.ones_like(u), left=target, quantile=count)
    return lax.while_loop(unfinished, add_block, start).quantile


def poisson(key: Array, mean: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Poisson draws as floats, by inversion: one uniform each, so common keys give common noise."""
    mean = jnp.broadcast_to(jnp.asarray(mean, float), jnp.shape(mean) if shape is None else shape)
    u = uniform(key, mean.shape)
    return jnp.where(mean >= 0, poisson_quantile(u, lax.stop_gradient(mean)), jnp.nan)


def gamma_at(seed: Array, positions: Array, concentration: ArrayLike) -> Array:
    """Gamma draws of unit scale, by rejection on whole arrays.

    For a shape a ≥ 1, put d = a - 1/3 and v = (1 + z/√(9d))³ with z normal. The draw dv is accepted
    with probability exp(z²/2 + d(1 - v + log v)). For a < 1, a draw of shape a + 1 is multiplied by
    u^(1/a), with u uniform. A draw's derivative in a is that of the quantile which it is.

    Source: Marsaglia and Tsang (2000).
    """
    shape = jnp.broadcast_to(jnp.asarray(concentration, float), positions.shape)
    a = lax.stop_gradient(shape)
    valid = (a > 0) & jnp.isfinite(a)
    at_least_one = jnp.where(a < 1, a + 1, a)
    d = jnp.where(valid, at_least_one, 1.0) - 1 / 3

    def uniforms(stream: ArrayLike) -> Array:
        return uniform_at(substream(seed, stream), positions)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, draws = state
        z = normal_quantile(uniforms(stream))
        v = (1 + z * lax.rsqrt(9 * d)) ** 3
        chance = jnp.exp(z * z / 2 + d * (1 - v + positive_log(jnp.maximum(v, _TINY))))
        accept = (v > 0) & (uniforms(stream + 1) < chance)
        return stream + 2, jnp.where((draws < 0) & accept, d * v, draws)

    def unfinished(state: tuple[Array, Array]) -> Array:
        _, draws = state
        return jnp.any(draws < 0)

    _, draws = lax.while_loop(unfinished, attempt, (jnp.array(1), jnp.full(a.shape, _NOT_DRAWN)))
    boost = jnp.exp(positive_log(uniforms(0)) / a)
    draws = jnp.where(a < 1, draws * boost, draws)
    degenerate = jnp.where(a == 0, 0.0, jnp.nan)
    return _moving_with_shape(jnp.where(valid, draws, degenerate), shape)


@jax.custom_jvp
def _moving_with_shape(draws: Array, shape: Array) -> Array:
    """Gamma draws, which keep their levels as the shape moves. Rejection gives no such slope."""
    return draws


@_moving_with_shape.defjvp
def _gamma_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    draws, shape = primals
    is_positive = draws > 0
    slope = lax.random_gamma_grad(*(jnp.where(is_positive, each, 1.0) for each in (shape, draws)))
    return _moving_with_shape(draws, shape), jnp.where(is_positive, slope, 0.0) * tangents[1]


def gamma(key: Array, concentration: ArrayLike, shape: tuple[int, ...] | None = None) -> Array:
    """Gamma draws of unit scale."""
    shape = jnp.shape(concentration) if shape is None else shape
    return gamma_at(seed_of(key), jnp.arange(math.prod(shape)).reshape(shape), concentration)
