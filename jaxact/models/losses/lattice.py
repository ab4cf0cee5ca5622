"""Aggregate claims on a lattice: by FFT, by Panjer's recursion or by the convolution series.

Each claim is spread over the two nodes around it so that its mean is kept. The error is then of the
order of the step squared, and the mean of the total is exact.

Throughout, f(j) and g(j) are the probabilities that a claim and the total are j steps, and P is the
probability generating function of the count N.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.losses.frequency import Frequency
from jaxact.models.losses.severity import Severity
from jaxact.numerics.fourier import irfft

# What wraps around is damped by exp(-TILT); rounding grows by exp(TILT/2) in the half that is read.
TILT = 20.0
_LARGEST_CONSTANT = 2**16  # in nodes
# A total is smooth on its lattice if waves of this length, in nodes, have all but died out.
_SHORT_WAVE = 16
_DIED_OUT = -20.0  # the logarithm of what is left of them


class Claim(NamedTuple):
    """A claim X on the lattice.

    Attributes:
        above: P(X > j step) for j from 0. To keep the mean, it is the average of the true survival
            function between nodes j and j + 1.
        below: likewise for -X, if X can be negative.
    """

    above: Array
    below: Array | None

    @classmethod
    def of(cls, severity: Severity, step: Array, count: int) -> "Claim":
        """Only the lower half of the nodes is ever read, so positive claims are capped there."""

        def mean_survival(part: Severity, cells: int) -> Array:
            return part._areas(step * jnp.arange(cells + 1)) / step

        negative = severity._negative_part()
        if negative is None:
            half = count // 2
            return cls(jnp.pad(mean_survival(severity, half), (0, half)), None)
        return cls(mean_survival(severity, count), mean_survival(negative, count))

    def coarser(self) -> "Claim":
        """The same claim at twice the step."""
        return jax.tree.map(lambda heights: (heights[::2] + heights[1::2]) / 2, self)

    def generating_excess(self) -> Array:
        """E z^(X/step) - 1, at the points z where a real FFT of tilted terms gives Σ term(j) z^j.

        Summed by parts, it is (z - 1) Σ above(j) z^j - (z - 1)/z Σ below(j) z^-j. That keeps its
        digits near z = 1, where a large count needs them.
        """
        size = len(self.above)
        damping = jnp.exp(-TILT / size * jnp.arange(size))
        z_less_one = _z_less_one(size)
        excess = z_less_one * jnp.fft.rfft(self.above * damping)
        if self.below is None:
            return excess
        negative_sum = jnp.conj(jnp.fft.rfft(self.below / damping))
        return excess - z_less_one / (1 + z_less_one) * negative_sum

    def probabilities(self) -> Array:
        """f(j), for the lower half of the nodes."""
        return -jnp.diff(self.above[: len(self.above) // 2], prepend=1.0)


class PartClaim(NamedTuple):
    """The part of a claim that lies on given nodes. The probability `missing` is left out of it."""

    above: Array
    below: Array | None
    missing: Array

    @classmethod
    def at_nodes(cls, nodes: Array, weights: Array, count: int, signed: bool) -> "PartClaim":
        """Claims are capped as in `Claim.of`."""

        def survival(nodes: Array, cells: int) -> Array:
            masses = jnp.zeros(cells + 1).at[jnp.clip(nodes, 0, cells).astype(int)].add(weights)
            return jnp.pad(lax.cumsum(masses[1:], reverse=True), (0, count - cells))

        missing = 1 - jnp.sum(weights)
        if signed:
            return cls(survival(nodes, count), survival(-nodes, count), missing)
        return cls(survival(nodes, count // 2), None, missing)

    def generating_excess(self) -> Array:
        return Claim(self.above, self.below).generating_excess() - self.missing

    def probabilities(self) -> Array:
        return Claim(self.above, self.below).probabilities().at[0].add(-self.missing)


LatticeGroups = Sequence[tuple[Frequency, Claim | PartClaim]]


def _z_less_one(size: int) -> Any:
    """z - 1 at z = exp((-TILT - 2πik)/size), for k from 0 to size/2.

    It is a constant of the compiled program unless that would be large.
    """
    library: Any = np if size <= _LARGEST_CONSTANT else jnp
    return library.expm1((-TILT - 2j * np.pi * library.arange(size // 2 + 1)) / size)


def sharpened_excess(frequency: Frequency, claim: Claim, true_square: Array) -> Array:
    """G_X(z) - 1, less the variance v that the lattice adds to a claim: v (z - 1)²/(2z).

    `true_square` is E X² in steps. The term keeps the claim's mean, but gives a node a negative
    mass. So it is used only where many claims smooth that away, which is also where v matters.
    """
    nodes = len(claim.above)
    added_variance = (2 * jnp.arange(nodes) + 1) @ claim.above - true_square
    z_less_one = jnp.expm1((-TILT - 2j * jnp.pi * jnp.arange(nodes // 2 + 1)) / nodes)
    excess = claim.generating_excess()
    sharpened = excess - added_variance * z_less_one**2 / (2 * (1 + z_less_one))
    longest, short = (frequency._log_generating(sharpened[k]) for k in (0, nodes // _SHORT_WAVE))
    is_smooth = jnp.real(short - longest) < _DIED_OUT
    return jnp.where(is_smooth, sharpened, excess)


def by_fft(groups: LatticeGroups, first: Array) -> Array:
    """g on half the nodes, from node `first`, below which there must be no mass to speak of.

    The FFT inverts Σ g(j) z^j = Π P(Σ f(j) z^j), a product over the groups. It would wrap the mass
    beyond the last node around to the first. So z runs on a circle of radius exp(-TILT/size), which
    tilts g(j) by exp(-TILT j/size), and the tilt is undone afterwards.

    Source: Grübel and Hermesmeier (1999).
    """
    _, any_claim = groups[0]
    size = len(any_claim.above)
    log_generating = sum(
        frequency._log_generating(claim.generating_excess()) for frequency, claim in groups
    )
    # Measuring the tilt from `first` prevents underflow for a total that lies far from zero.
    circle = irfft(jnp.exp(log_generating + TILT * first / size))
    tilted = jnp.roll(circle, -first)[: size // 2]
    return tilted * jnp.exp(TILT / size * jnp.arange(size // 2))


def _convolve(first: Array, second: Array) -> Array:
    """Σ first(k) second(j - k), padded so that nothing wraps around."""
    size = 2 * len(first)
    transform = jnp.fft.rfft(first, size) * jnp.fft.rfft(second, size)
    return jnp.fft.irfft(transform, size)[: len(first)]


def _recursion(frequency: Frequency, claim: Array) -> Array:
    """Panjer's recursion, for a count with P(N = n) = (a + b/n) P(N = n - 1).

    g(0) = P(f(0)), and g(j) = Σ (a + bk/j) f(k) g(j - k)/(1 - a f(0)) over k from 1 to j.
    The terms are kept on a moving scale, since g(0) underflows from a mean count of about 700.

    Source: Panjer (1981).
    """
    count = len(claim)
    odds = frequency.mean * frequency._contagion
    a = odds / (1 + odds)
    b = (frequency.mean - odds) / (1 + odds)
    f_k = jnp.append(claim[1:], 0.0)
    k_f_k = jnp.append(claim[1:] * jnp.arange(1, count), 0.0)

    def advance(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
        newest_first, log_scale = state
        term = (a * f_k + b / j * k_f_k) @ newest_first / (1 - a * claim[0])
        shrink = lax.stop_gradient(jnp.maximum(term, 1.0))
        newest_first = jnp.append(term, newest_first[:-1]) / shrink
        return (newest_first, log_scale + jnp.log(shrink)), None

    only_zero = jnp.zeros(count).at[0].set(1.0)
    log_at_zero = frequency._log_generating(claim[0] - 1)
    (newest_first, log_scale), _ = lax.scan(advance, (only_zero, log_at_zero), jnp.arange(1, count))
    return newest_first[::-1] * jnp.exp(log_scale)


def _panjer(frequency: Frequency, claim: Array) -> Array:
    return frequency._by_recursion(partial(_recursion, claim=claim))


def _series(frequency: Frequency, claim: Array, terms: int) -> Array:
    """g = Σ P(N = n) times the n-fold convolution of f, by Horner's rule.

    Source: Sverdrup (1969), section I.2.A.
    """

    @jax.checkpoint
    def add(total: Array, probability: Array) -> tuple[Array, None]:
        return _convolve(total, claim).at[0].add(probability), None

    count_probabilities = frequency.probability(jnp.arange(terms))
    total, _ = lax.scan(add, jnp.zeros_like(claim), count_probabilities, reverse=True)
    return total


def probabilities(groups: LatticeGroups, method: str, terms: int, first: Array) -> Array:
    """g on half the nodes, from node `first`, which is zero unless the method is the FFT."""
    if method == "fft":
        return by_fft(groups, first)
    compound = _panjer if method == "panjer" else partial(_series, terms=terms)
    totals = [compound(frequency, claim.probabilities()) for frequency, claim in groups]
    return reduce(_convolve, totals)
