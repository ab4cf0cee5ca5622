"""The distribution of aggregate claims on a lattice: by FFT, by Panjer's recursion or by the convolution series.

Each claim is spread over the two nodes around it so that its mean is kept. The error is then of the order
of the step squared, and the mean of the total is exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.losses.compound import AggregateClaims, Group
from jaxact.models.losses.severity import Severity

TILT = 20.0  # what wraps around is damped by exp(-TILT); rounding grows by exp(TILT/2) in the half that is read


def heights(severity: Severity, step: Array, count: int) -> Array:
    """P(X > j step) for the claim on the lattice."""
    return severity._areas(step * jnp.arange(count + 1)) / step


def generating_excess(severity: Severity, step: Array, size: int) -> Array:
    """E z^(X/step) - 1 on the circle. Summing by parts keeps its digits near z = 1, where a large count needs them."""
    damping, turn = jnp.exp(-TILT / size * jnp.arange(size)), _turn(size)
    excess = turn * jnp.fft.rfft(heights(severity, step, size) * damping)
    if (negative := severity._negative_part()) is not None:
        excess -= turn / (1 + turn) * jnp.conj(jnp.fft.rfft(heights(negative, step, size) / damping))
    return excess


def _turn(size: int) -> Array:
    """z - 1 at the points z where a real FFT of tilted terms evaluates Σ term(j) z^j."""
    return jnp.expm1((-TILT - 2j * jnp.pi * jnp.arange(size // 2 + 1)) / size)


def log_generating(claims: AggregateClaims, step: Array, size: int) -> Array:
    return sum(
        frequency._log_generating(generating_excess(severity, step, size)) for frequency, severity in claims.groups
    )  # type: ignore[return-value]


def by_fft(claims: AggregateClaims, step: Array, first: Array, size: int) -> Array:
    """The probabilities of `size`/2 nodes from node `first`, below which there must be no mass to speak of."""
    shift = TILT * first / size + 2j * jnp.pi * (jnp.arange(size // 2 + 1) * first % size) / size
    tilted = jnp.fft.irfft(jnp.exp(log_generating(claims, step, size) + shift), size)[: size // 2]
    return tilted * jnp.exp(TILT / size * jnp.arange(size // 2))


def _claim_probabilities(severity: Severity, step: Array, count: int) -> Array:
    return -jnp.diff(heights(severity, step, count), prepend=1.0)


def _convolve(first: Array, second: Array) -> Array:
    size = 2 * len(first)
    return jnp.fft.irfft(jnp.fft.rfft(first, size) * jnp.fft.rfft(second, size), size)[: len(first)]


def _panjer(group: Group, step: Array, count: int) -> Array:
    """The terms are kept on a moving scale, since P(S = 0) underflows from a mean count of about 700."""
    frequency, severity = group
    claim = _claim_probabilities(severity, step, count)
    odds = frequency.mean * frequency._contagion
    a, b = odds / (1 + odds), (frequency.mean - odds) / (1 + odds)
    plain, weighted = jnp.append(claim[1:], 0.0), jnp.append(claim[1:] * jnp.arange(1, count), 0.0)

    def advance(state: tuple[Array, Array], node: Array) -> tuple[Any, None]:
        newest_first, log_scale = state
        term = (a * plain + b / node * weighted) @ newest_first / (1 - a * claim[0])
        shrink = lax.stop_gradient(jnp.maximum(term, 1.0))
        return (jnp.append(term, newest_first[:-1]) / shrink, log_scale + jnp.log(shrink)), None

    start = (jnp.zeros(count).at[0].set(1.0), frequency._log_generating(claim[0] - 1))
    terms, log_scale = lax.scan(advance, start, jnp.arange(1, count))[0]
    return terms[::-1] * jnp.exp(log_scale)


def _series(group: Group, step: Array, count: int, terms: int) -> Array:
    """Σ P(N = n) times the n-fold convolution, by Horner's rule."""
    frequency, severity = group
    claim = _claim_probabilities(severity, step, count)

    @jax.checkpoint
    def add(total: Array, probability: Array) -> tuple[Array, None]:
        return _convolve(total, claim).at[0].add(probability), None

    return lax.scan(add, jnp.zeros(count), frequency.probability(jnp.arange(terms)), reverse=True)[0]


def probabilities(claims: AggregateClaims, method: str, terms: int, step: Array, first: Array, size: int) -> Array:
    """The probabilities of `size`/2 nodes from `first`, which is zero unless the method is the FFT."""
    if method == "fft":
        return by_fft(claims, step, first, size)
    parts = [
        _panjer(group, step, size // 2) if method == "panjer" else _series(group, step, size // 2, terms)
        for group in claims.groups
    ]
    for part in parts[1:]:
        parts[0] = _convolve(parts[0], part)
    return parts[0]
