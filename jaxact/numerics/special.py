"""Special functions that keep their value and gradient where the textbook formula loses them."""

import math

import jax.numpy as jnp
from jax import Array, lax


def exprel(x: Array) -> Array:
    """(exp(x) - 1)/x, smooth through zero."""
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), jnp.expm1(safe) / safe)


def log_factorial(n: Array) -> Array:
    """lgamma(n + 1) for real n from 0 to 1e30, by Stirling's series at n + 10: a third of the cost of XLA's."""
    x, product = n + 10, jnp.ones_like(n)
    for step in range(1, 10):
        product = product * (n + step)
    r = 1 / (x * x)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * 691 / 360360))))) / x
    return (x - 0.5) * jnp.log(x) - x + 0.5 * math.log(2 * math.pi) + series - jnp.log(product)


def poisson_kernel(count: Array, mean: Array) -> Array:
    """The part of the Poisson log-probability that depends on the mean.

    It is y log(m/c) - (m - c) with c = max(y, 1) held constant, which stays small near the fit where
    y log m - m would cancel. Counts may be fractional, and a mean of zero is allowed with a count of zero.
    """
    centre = lax.stop_gradient(jnp.maximum(count, 1.0))
    value = count * jnp.log(jnp.where(mean > 0, mean / centre, 1.0)) - (mean - centre)
    # A mean on its lower bound may be rounded to just below zero.
    return jnp.where((mean > 0) | ((count == 0) & (mean > -1e-9)), value, -jnp.inf)


def poisson_constant(count: Array) -> Array:
    """What `poisson_kernel` leaves out of the log-probability, -lgamma(y + 1) among it."""
    centre = lax.stop_gradient(jnp.maximum(count, 1.0))
    return count * jnp.log(centre) - centre - log_factorial(count)


def poisson_residual(count: Array, mean: Array) -> Array:
    """Signed deviance residuals, ±√(2(y log(y/m) - y + m)), differentiable where y = m."""
    positive = mean > 0
    mean = jnp.where(positive, mean, 1.0)
    u = count / mean - 1
    small = jnp.abs(u) < 1e-3
    v = jnp.where(small, 1.0, u)
    exact = 2 * ((1 + v) * jnp.log(jnp.where(v > -1, 1 + v, 1.0)) - v) / v**2
    ratio = jnp.where(small, 1 - u / 3 + u**2 / 6 - u**3 / 10, exact)
    return jnp.where(positive, u * jnp.sqrt(mean * ratio), jnp.where(count == 0, 0.0, jnp.inf))
