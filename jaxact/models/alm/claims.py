"""A company's total claims S on one lattice that is common to its lines.

Each claim is moved to a lattice of equal steps. A line with the count N and the claim X, in steps,
has the generating function G_N(G_X(z)), and the product of these over the lines is that of S. One
inverse FFT turns it into probabilities. The terms are tilted, as in `models.losses.lattice`, to
damp what wraps around, and only the lower half of the nodes is read.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxact.models.alm.line import Line, over_lines
from jaxact.models.losses.lattice import TILT, Claim
from jaxact.models.losses.severity import Severity
from jaxact.models.losses.table import ClaimsTable, TablePair

# The table's reach from the mean, in standard deviations. Above, it adds one very large claim.
BELOW = 10.0
_ABOVE = 20.0
_FURTHEST = 300.0
_RARE = 1e-6  # the expected number of claims too large for the table
_LEAST_COUNT = 1e-3  # a rarer line is given the room of one with this expected count
_STEPS_PER_DOUBLING = 4
_FURTHEST_Z = 5.0  # the normal power table reaches at least this normal quantile


def _count(line: Line) -> Array:
    return jnp.ones(()) if line.frequency is None else line.frequency.mean


def largest_claim(line: Line, rarity: float = _RARE) -> Array:
    """The net size that only `rarity` of the line's claims are expected to pass."""
    level = rarity / jnp.maximum(_count(line), _LEAST_COUNT)
    return line._net(line.severity)._inverse_survival(level)


def reach_variances(lines: Sequence[Line], cumulants: Array) -> Array:
    """For each line, a variance that bounds how far its total falls below its mean."""
    return jnp.stack(
        [line._reach_variance(row) for line, row in zip(lines, cumulants, strict=True)]
    )


def least_scale(lines: Sequence[Line], cumulants: Array) -> Array:
    """The least amount that matters: the smallest mean claim or standard deviation of any line."""
    means, variances, _ = lax.stop_gradient(cumulants).T
    counts = jnp.stack([_count(line) for line in lines])
    scales = jnp.minimum(means / counts, jnp.sqrt(variances))
    return jnp.min(jnp.where(scales > 0, scales, jnp.inf))


def step_for(width: Array, nodes: int) -> Array:
    """The step at which half of the nodes span `width`.

    It is a power of 2^(1/4), so that a small change of the lines leaves it as it is.
    """
    least_step = width / (nodes / 2)
    return 2 ** (jnp.ceil(_STEPS_PER_DOUBLING * jnp.log2(least_step)) / _STEPS_PER_DOUBLING)


def even_node(amount: Array, step: Array) -> Array:
    """The last node up to `amount` that is also a node at twice the step."""
    return 2 * jnp.floor(amount / step / 2)


def upper_end(cumulants: Array, largest: Array) -> Array:
    """An amount that S hardly ever passes, given each line's largest claim."""
    mean, variance, _ = jnp.sum(cumulants, 0)
    sd = jnp.sqrt(variance)
    return mean + jnp.minimum(_ABOVE * sd + jnp.max(largest), _FURTHEST * sd)


class Window(NamedTuple):
    """The lattice's step, and the node at which each line's share of the window begins."""

    step: Array
    firsts: Array

    @classmethod
    def of(
        cls, lines: Sequence[Line], cumulants: Array, nodes: int, *, from_zero: bool = False
    ) -> "Window":
        """The window that holds nearly all of S in half of the nodes.

        The lines share its lower end in proportion to their means.
        """
        lines, cumulants = lax.stop_gradient((lines, cumulants))
        means = cumulants[:, 0]
        mean = jnp.sum(means)
        sd = jnp.sqrt(jnp.sum(reach_variances(lines, cumulants)))
        largest = over_lines(largest_claim, lines)
        bottom = 0.0 if from_zero else jnp.maximum(mean - BELOW * sd, 0.0)
        # A claim is capped at the window's width, which must therefore hold all of a run-off.
        is_single = np.array([line.frequency is None for line in lines])
        width = jnp.maximum(upper_end(cumulants, largest) - bottom, jnp.max(is_single * largest))
        step = step_for(width, nodes)
        return cls(step, even_node(bottom * means / mean, step))


def generating(frequency: Any, excess: Array, first: Array) -> Array:
    """A line's G_N(G_X(z)) from `excess` = G_X(z) - 1; with no frequency, one claim's G_X(z).

    The factor exp(TILT first/nodes) makes the tilt 1 at the line's first node, against underflow.
    """
    nodes = 2 * len(excess) - 2
    shift = TILT * first / nodes
    if frequency is None:
        return jnp.exp(shift) * (1 + excess)
    return jnp.exp(frequency._log_generating(excess) + shift)


def inverted(transform: Array, first: Array) -> Array:
    """The terms of a generating function from the node `first` on, with their tilt undone."""
    nodes = 2 * (transform.shape[-1] - 1)
    circle = jnp.fft.irfft(transform, nodes)
    tilted = jnp.roll(circle, -first.astype(int))[: nodes // 2]
    return tilted * jnp.exp(TILT / nodes * jnp.arange(nodes // 2))


def product(by_line: Array) -> Array:
    """The product of the lines' transforms, one at a time."""

    def multiply(so_far: Array, transform: Array) -> tuple[Array, None]:
        return so_far * transform, None

    total, _ = lax.scan(multiply, jnp.ones_like(by_line[0]), by_line)
    return total


def products_with_each(values: Array, slopes: Array, first: Array) -> Array:
    """For each line, the terms of the product in which its `slopes` stand in for its `values`."""

    def part(index: Array) -> Array:
        is_own = (jnp.arange(len(values)) == index)[:, None]
        return inverted(jnp.prod(jnp.where(is_own, slopes, values), 0), first)

    return lax.map(part, jnp.arange(len(values)))


def tables(lines: Sequence[Line], cumulants: Array, grid: Window, nodes: int) -> TablePair:
    """S by FFT, at the grid's step and at twice that."""

    def transforms(line: Line, first: Array) -> Any:
        def at_both_steps(frequency: Any, severity: Severity) -> tuple[Array, Array]:
            claim = Claim.of(severity, grid.step, nodes)
            fine = generating(frequency, claim.generating_excess(), first)
            coarse = generating(frequency, claim.coarser().generating_excess(), first / 2)
            return fine, coarse

        return line._average(at_both_steps)

    def table(by_line: Array, coarseness: int) -> ClaimsTable:
        first = jnp.sum(grid.firsts) / coarseness
        masses = inverted(product(by_line), first)
        mean = jnp.sum(cumulants[:, 0])
        return ClaimsTable.of(masses, first, coarseness * grid.step, mean).clipped()

    fine, coarse = over_lines(transforms, lines, grid.firsts)
    return TablePair.of(table(fine, 1), table(coarse, 2), least_scale(lines, cumulants))


def line_parts(lines: Sequence[Line], cumulants: Array, grid: Window, nodes: int) -> ClaimsTable:
    """Tables of E[a line's claims; S ≤ x] in place of F(x), with a first axis of lines.

    The transform is that of S, with the line's own factor replaced by G_N'(G_X(z)) E[X z^X]. That
    is the factor's derivative in the direction of E[X z^X].
    """

    def transforms(line: Line, first: Array) -> Any:
        def with_slope(frequency: Any, severity: Severity) -> Any:
            def factor(excess: Array) -> Array:
                return generating(frequency, excess, first)

            claim = Claim.of(severity, grid.step, nodes)
            node = jnp.arange(nodes)
            probabilities = -jnp.diff(claim.above, prepend=1.0)
            tilt = jnp.exp(-TILT * node / nodes)
            size_weighted = jnp.fft.rfft(probabilities * grid.step * node * tilt)
            return jax.jvp(factor, (claim.generating_excess(),), (size_weighted,))

        return line._average(with_slope)

    values, slopes = over_lines(transforms, lines, grid.firsts)
    first = jnp.sum(grid.firsts)
    parts = products_with_each(values, slopes, first)
    return jax.vmap(ClaimsTable.of, (0, None, None, 0))(parts, first, grid.step, cumulants[:, 0])


def normal_power(cumulants: Array, nodes: int) -> ClaimsTable:
    """S = mean + sd Y, where Y = Z + γ (Z² - 1)/6 for a standard normal Z and the skewness γ.

    On the branch where that rises, P(Y ≤ y) = Φ(z) with z = q/(1 + √(1 + γ q/3)) and q = 2y + γ/3.
    This form of the root holds at γ = 0 too.

    Source: ALM thesis (undated), section 2.3.
    """
    mean, variance, third = cumulants
    sd = jnp.sqrt(variance)
    skewness = third / variance**1.5
    furthest_y = _FURTHEST_Z + lax.stop_gradient(skewness) * (_FURTHEST_Z**2 - 1) / 6
    y = jnp.linspace(-BELOW, jnp.maximum(2 * _ABOVE, furthest_y), nodes // 2)
    q = 2 * y + skewness / 3
    discriminant = 1 + skewness * q / 3
    has_root = discriminant > 0
    z = q / (1 + jnp.sqrt(jnp.where(has_root, discriminant, 1.0)))
    # With no root, y is below all values of Y if γ > 0, and above them all if γ < 0.
    cumulative = jnp.where(has_root, ndtr(z), skewness < 0).at[0].set(0.0)
    # Dropping the other branch moves the mean of Y off zero.
    mean_of_y = y[-1] - jnp.trapezoid(cumulative, y)
    return ClaimsTable(
        origin=mean + sd * y[0],
        step=sd * (y[1] - y[0]),
        cumulative=cumulative,
        mean=mean + sd * mean_of_y,
    )
