"""Special functions that keep their value and gradient where the textbook formula loses them."""

import math
from collections.abc import Callable
from functools import partial, wraps

import jax
import jax.numpy as jnp
from jax import Array, lax

# Below each of these, a Taylor series replaces a formula that would cancel.
_EXPREL_SERIES_BELOW = 1e-4
_LOGREL_SERIES_BELOW = 0.01
_INTEGRAL_SERIES_BELOW = 0.1
_RESIDUAL_SERIES_BELOW = 1e-3
# XLA may round two copies of x - y differently, so this is one that round inputs do not hit.
_CURVATURE_SERIES_BELOW = math.pi / 150

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52
_DIFFERENCE_STEP = 1e-5
_STIRLING_SHIFT = 10
_ROUNDED_ZERO = -1e-9  # a mean on its lower bound may be rounded to just below zero


def ratio(top: Array | float, bottom: Array, default: float = 0.0) -> Array:
    """top/bottom, or `default` where bottom is zero, with a finite gradient there."""
    return jnp.where(bottom == 0, default, top / jnp.where(bottom == 0, 1.0, bottom))


def root(variance: Array) -> Array:
    """A square root whose gradient is zero, not infinite, at zero."""
    return jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))


def exprel(x: Array) -> Array:
    """(exp(x) - 1)/x, smooth through zero."""
    small = jnp.abs(x) < _EXPREL_SERIES_BELOW
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), jnp.expm1(safe) / safe)


def logrel(x: Array) -> Array:
    """log(1 + x)/x, smooth through zero."""
    small = jnp.abs(x) < _LOGREL_SERIES_BELOW
    safe, near = jnp.where(small, 1.0, x), jnp.where(small, x, 0.0)
    series = jnp.zeros_like(near)
    for order in range(9, 0, -1):
        series = 1 / order - near * series
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def once_per_element(function: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise function whose value and partial derivatives are each computed once.

    Left alone, XLA repeats the whole expression for every direction of a Jacobian or Hessian.
    """

    @jax.custom_jvp
    @wraps(function)
    def stored(*arguments: Array) -> Array:
        return lax.optimization_barrier(function(*arguments))

    def slope(index: int, *arguments: Array) -> Array:
        def along(x: Array) -> Array:
            return function(*arguments[:index], x, *arguments[index + 1 :])

        return jax.jvp(along, (arguments[index],), (jnp.ones_like(arguments[index]),))[1]

    @stored.defjvp
    def tangent(arguments: tuple[Array, ...], moves: tuple[Array, ...]) -> tuple[Array, Array]:
        first, *rest = (
            once_per_element(partial(slope, index))(*arguments) * move
            for index, move in enumerate(moves)
        )
        return stored(*arguments), sum(rest, first)

    return stored


@once_per_element
def exp_curvature(x: Array, y: Array) -> Array:
    """The second divided difference of exp at 0, x and y, smooth everywhere.

    It is (exprel(x) - exprel(y))/(x - y). Where x is near y, that is taken as
    (exp(y) exprel(x - y) - exprel(y))/x, and where both are near zero, as Σ xⁱyʲ/(i + j + 2)!.
    """
    apart = jnp.abs(x - y) > _CURVATURE_SERIES_BELOW
    away_from_zero = jnp.abs(x) > _CURVATURE_SERIES_BELOW
    small_gap = jnp.where(apart, 0.0, x - y)
    top = jnp.where(apart, exprel(x), jnp.exp(y) * exprel(small_gap)) - exprel(y)
    bottom = jnp.where(apart, x - y, jnp.where(away_from_zero, x, 1.0))

    term = power = jnp.ones_like(x + y)
    series = term / 2
    for order in range(1, 8):
        power = power * y
        term = term * x + power
        series += term / math.factorial(order + 2)
    return jnp.where(apart | away_from_zero, top / bottom, series)


@once_per_element
def exprel_square_integral(x: Array) -> Array:
    """∫ (u exprel(xu))² du over 0 < u < 1, which is (exprel(2x) - 2 exprel(x) + 1)/x²."""
    small = jnp.abs(x) < _INTEGRAL_SERIES_BELOW
    safe = jnp.where(small, 1.0, x)
    grown = jnp.expm1(safe)
    series = jnp.zeros_like(x)
    for order in range(10, -1, -1):
        series = series * x + (2 ** (order + 2) - 2) / math.factorial(order + 3)
    return jnp.where(small, series, (grown * (grown / 2 - 1) + safe) / safe**3)


@jax.custom_jvp
def positive_log(x: Array) -> Array:
    """log x for normal positive floats, vectorised: XLA's float64 log calls the C library.

    For x = m 2ᵉ with √½ ≤ m < √2, it is e log 2 + 2(s + s³/3 + ...), where s = (m - 1)/(m + 1).
    """
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(s)
    for odd in range(21, 0, -2):
        series = series * (s * s) + 2 / odd
    return s * series + exponent.astype(jnp.int32) * math.log(2)


positive_log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def gamma_tail(a: Array, x: Array) -> Array:
    """The regularised upper incomplete gamma Q(a, x) for x > 0, twice differentiable in a too."""
    return lax.igammac(a, x)


@jax.custom_jvp
def _gamma_tail_slope(a: Array, x: Array) -> Array:
    return -lax.igamma_grad_a(a, x)


def _gamma_density(a: Array, x: Array) -> Array:
    return jnp.exp((a - 1) * jnp.log(x) - x - lax.lgamma(a))


def _gamma_tail_curvature(tangent: Array, _: Array, a: Array, x: Array) -> Array:
    """By a central difference, good to about 1e-9: XLA has no rule for it."""
    step = _DIFFERENCE_STEP * jnp.minimum(a, jnp.sqrt(a))
    rise = _gamma_tail_slope(a + step, x) - _gamma_tail_slope(a - step, x)
    return tangent * (rise / (2 * step))


def _gamma_tail_cross_slope(tangent: Array, _: Array, a: Array, x: Array) -> Array:
    """∂²Q/∂a∂x is the density times ψ(a) - log x."""
    return tangent * (_gamma_density(a, x) * (lax.digamma(a) - jnp.log(x)))


gamma_tail.defjvps(
    lambda tangent, _, a, x: tangent * _gamma_tail_slope(a, x),
    lambda tangent, _, a, x: -tangent * _gamma_density(a, x),
)
_gamma_tail_slope.defjvps(_gamma_tail_curvature, _gamma_tail_cross_slope)


def log_factorial(n: Array) -> Array:
    """lgamma(n + 1) for real n from 0 to 1e30, at a third of the cost of XLA's.

    It is Stirling's series for lgamma(x) at x = n + 10, less log((n + 1) ... (n + 9)).
    """
    x = n + _STIRLING_SHIFT
    product = jnp.ones_like(n)
    for step in range(1, _STIRLING_SHIFT):
        product = product * (n + step)
    r = 1 / (x * x)
    series = 1 / 1188 - r * 691 / 360360
    for coefficient in (1 / 1680, 1 / 1260, 1 / 360, 1 / 12):
        series = coefficient - r * series
    leading = (x - 0.5) * jnp.log(x) - x + 0.5 * math.log(2 * math.pi)
    return leading + series / x - jnp.log(product)


def poisson_kernel(count: Array, mean: Array) -> Array:
    """The part of the Poisson log-probability that depends on the mean.

    It is y log(m/c) - (m - c) with c = max(y, 1) held constant, which stays small near the fit
    where y log m - m would cancel. Counts may be fractional, and a mean of zero is allowed with a
    count of zero.
    """
    centre = lax.stop_gradient(jnp.maximum(count, 1.0))
    # XLA may round a mean on its bound to above zero in the test, and to zero in the logarithm.
    has_log = mean > jnp.where(count == 0, -_ROUNDED_ZERO, 0.0)
    value = count * jnp.log(jnp.where(has_log, mean / centre, 1.0)) - (mean - centre)
    possible = (mean > 0) | ((count == 0) & (mean > _ROUNDED_ZERO))
    return jnp.where(possible, value, -jnp.inf)


def poisson_constant(count: Array) -> Array:
    """What `poisson_kernel` leaves out of the log-probability, -lgamma(y + 1) among it."""
    centre = lax.stop_gradient(jnp.maximum(count, 1.0))
    return count * jnp.log(centre) - centre - log_factorial(count)


def poisson_residual(count: Array, mean: Array) -> Array:
    """Signed deviance residuals, ±√(2(y log(y/m) - y + m)), differentiable where y = m.

    With u = y/m - 1 they are u√(m h(u)), where h(u) = 2((1 + u) log(1 + u) - u)/u² tends to 1.
    """
    positive = mean > 0
    mean = jnp.where(positive, mean, 1.0)
    u = count / mean - 1
    small = jnp.abs(u) < _RESIDUAL_SERIES_BELOW
    safe = jnp.where(small, 1.0, u)
    log_ratio = jnp.log(jnp.where(safe > -1, 1 + safe, 1.0))
    exact = 2 * ((1 + safe) * log_ratio - safe) / safe**2
    h = jnp.where(small, 1 - u / 3 + u**2 / 6 - u**3 / 10, exact)
    at_zero_mean = jnp.where(count == 0, 0.0, jnp.inf)
    return jnp.where(positive, u * jnp.sqrt(mean * h), at_zero_mean)
