"""Amounts between which the total S of the claims lies, for any tail."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.severity import Severity

LEFT_TAIL = 50.0  # a lattice leaves out less than exp(-50) on the left


def _capped(severity: Severity, level: Array) -> tuple[Array, Array]:
    """The first two moments of the claim, capped near where its survival falls to `level`."""
    sizes = severity._scale * 2.0 ** np.arange(-4, 300)
    cap = sizes[jnp.argmax(severity.survival(sizes) <= level)]
    first = severity._expect(lambda x: x, None, cap)
    second = severity._expect(lambda x: x**2, None, cap)
    return first, second


def capped_total(claims: AggregateClaims, large_claims: Array | float) -> tuple[Array, Array]:
    """The mean and standard deviation of the total, under a cap that `large_claims` claims reach.

    That number is an expected one. With contagion c, a group's variance is E N E X² + c(E N E X)².
    """
    mean = variance = jnp.zeros(())
    for frequency, severity in claims.groups:
        first, second = _capped(severity, large_claims / (len(claims.groups) * frequency.mean))
        mean += frequency.mean * first
        variance += frequency.mean * second
        variance += frequency._widest_contagion * (frequency.mean * first) ** 2
    return mean, jnp.sqrt(variance)


def left_end(claims: AggregateClaims) -> Array:
    """A point with next to no mass below it, by Bernstein's inequality.

    For claims that are not negative, P(S < mean - k sd) ≤ exp(-k²/2). Capping them makes it hold
    for any tail. Negative claims move the point further down.
    """
    mean, sd = capped_total(claims, 1.0)
    end = mean - np.sqrt(2 * LEFT_TAIL) * sd
    for frequency, severity in claims.groups:
        negative = severity._negative_part()
        if negative is not None:
            largest = negative._inverse_survival(jnp.array(1e-300))
            from_mixing = frequency._widest_contagion * frequency.mean * negative._moment(1)
            end -= LEFT_TAIL * (largest + from_mixing)
    return end if claims._signed else jnp.maximum(end, 0.0)


def right_bound(claims: AggregateClaims, level: Array) -> Array:
    """A point above the quantile, by Cantelli's inequality: P(S > mean + k sd) ≤ 1/(1 + k²).

    Half of 1 - level is allowed for that, with capped claims, and half for a claim above the cap.
    """
    mean, sd = capped_total(claims, (1 - level) / 2)
    return mean + sd * jnp.sqrt(2 / (1 - level))
