"""Probabilities, stop-loss premiums and quantiles read off a lattice that is chosen for each of them.

Every figure is computed at two steps. Their difference removes the leading error, and estimates it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.losses import lattice
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.severity import Severity
from jaxact.numerics.interpolation import lagrange_weights
from jaxact.numerics.special import ratio

_SPARE = 8  # nodes beyond the point of interest, for interpolation
_ALIGNED = 120  # a point lies on a multiple of this many nodes, so that its simple fractions are nodes too
_SCOUT_NODES = 2048
_LEFT_TAIL = 50.0  # the lattice leaves out less than exp(-50) on the left


class Plan(NamedTuple):
    """`exact` says that every claim lies on the lattice, whose step is then given."""

    method: str
    nodes: int
    exact: bool = False
    terms: int = 0


def _capped(severity: Severity, level: Array) -> tuple[Array, Array]:
    """The first two moments of the claim, capped near where its survival falls to `level`."""
    sizes = severity._scale * 2.0 ** np.arange(-4, 300)
    cap = sizes[jnp.argmax(severity.survival(sizes) <= level)]
    return severity._expect(lambda x: x, None, cap), severity._expect(lambda x: x**2, None, cap)


def _capped_total(claims: AggregateClaims, large_claims: Array | float) -> tuple[Array, Array]:
    """The mean and standard deviation of the total, with claims capped so that `large_claims` are expected to be."""
    mean = variance = jnp.zeros(())
    for frequency, severity in claims.groups:
        first, second = _capped(severity, large_claims / (len(claims.groups) * frequency.mean))
        mean += frequency.mean * first
        variance += frequency.mean * second + frequency._contagion * (frequency.mean * first) ** 2
    return mean, jnp.sqrt(variance)


def left_end(claims: AggregateClaims) -> Array:
    """A point with next to no mass below it, by Bernstein's inequality. Capping makes it hold for any tail."""
    mean, sd = _capped_total(claims, 1.0)
    end = mean - np.sqrt(2 * _LEFT_TAIL) * sd
    for frequency, severity in claims.groups:
        if (negative := severity._negative_part()) is not None:
            largest = negative._inverse_survival(jnp.array(1e-300))
            end -= _LEFT_TAIL * (largest + frequency._contagion * frequency.mean * negative._moment(1))
    return end if claims._signed else jnp.maximum(end, 0.0)


def right_bound(claims: AggregateClaims, level: Array) -> Array:
    """A point above the quantile, by Cantelli's inequality for the capped claims."""
    mean, sd = _capped_total(claims, (1 - level) / 2)
    return mean + sd * jnp.sqrt(2 / (1 - level))


class _Lattice(NamedTuple):
    step: Array
    first: Array
    cumulative: Array

    @classmethod
    def of(cls, claims: AggregateClaims, plan: Plan, step: Array, left: Array, coarser: bool = False) -> "_Lattice":
        """With `coarser`, the same window at twice the step. XLA computes the claims' areas once for both."""
        groups = [(frequency, lattice.Claim.of(severity, step, plan.nodes)) for frequency, severity in claims.groups]
        width = step * plan.nodes
        if coarser:
            groups, step = [(frequency, claim.coarser()) for frequency, claim in groups], 2 * step
        # Spreading a claim adds variance, which on a coarse lattice moves mass below the left end.
        added = sum(
            frequency.mean * jnp.minimum(step / 4, severity._scale) * step for frequency, severity in claims.groups
        )
        margin = 0.0 if plan.exact else jnp.minimum(lax.stop_gradient(jnp.sqrt(2 * _LEFT_TAIL * added)), width / 16)
        first = jnp.floor((left - margin) / step).astype(int)
        first = first if claims._signed else jnp.maximum(first, 0)
        return cls(step, first, jnp.cumsum(lattice.probabilities(groups, plan.method, plan.terms, first)))

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The node at or below x, and the fraction of a step beyond it."""
        position = x / self.step - self.first
        node = jnp.clip(jnp.floor(position + 1e-7).astype(int), 0, len(self.cumulative) - 3)
        return node, position - node

    def cdf(self, x: Array, exact: bool) -> Array:
        """A node's cumulative probability belongs half a step on. Reading from the right takes in an atom at x."""
        node, fraction = self.locate(x)
        values = lax.dynamic_slice(self.cumulative, (node,), (3,))
        return values[0] if exact else lagrange_weights(fraction - 0.5, 3) @ values

    def shortfall(self, x: Array, exact: bool) -> Array:
        """E max(x - S, 0), which needs nothing beyond the lattice."""
        node, fraction = self.locate(x)
        below = jnp.sum(jnp.where(jnp.arange(len(self.cumulative)) < node, self.cumulative, 0.0))
        # Between nodes the lattice's own is a chord of the true curve.
        sag = 0.0 if exact else (1 - fraction) / 2 * (self.cumulative[node + 1] - self.cumulative[node])
        return self.step * (below + fraction * (self.cumulative[node] - sag))

    def node_above(self, level: Array) -> Array:
        reached = self.cumulative >= level - 1e-11
        return jnp.where(jnp.any(reached), jnp.argmax(reached), len(reached) - 1)

    def quantile(self, level: Array, exact: bool) -> Array:
        node = self.node_above(level)
        if exact:
            return self.step * (self.first + node)
        values = lax.dynamic_slice(jnp.pad(self.cumulative, (2, 1), mode="edge").at[:2].set(0.0), (node,), (4,))
        masses = jnp.diff(lax.stop_gradient(values))
        fraction = lax.stop_gradient(ratio(level - values[1], masses[1], 0.5))
        # The derivative is -dF/f, with both interpolated to the quantile itself.
        gap = level - (values[1] + fraction * (values[2] - values[1]))
        slope = jnp.interp(fraction, jnp.array([-0.5, 0.5, 1.5]), masses)
        return self.step * (self.first + node - 0.5 + fraction + ratio(gap - lax.stop_gradient(gap), slope))


def _left(claims: AggregateClaims, plan: Plan) -> Array:
    return left_end(lax.stop_gradient(claims)) if plan.method == "fft" else jnp.zeros(())


def _step(claims: AggregateClaims, left: Array, top: Array, nodes: int) -> Array:
    """The lattice's lower half must hold the margin, the range and some spare nodes."""
    least = 1e-9 * sum(severity._scale for _, severity in claims.groups) + 1e-3 * jnp.abs(left) * claims._signed
    return lax.stop_gradient(jnp.maximum(top - left, least + 1e-6 * jnp.abs(left)) / (7 * nodes / 16 - 2 * _SPARE))


def _at_two_steps(read: Any, claims: AggregateClaims, plan: Plan, step: Array, left: Array) -> tuple[Array, Array]:
    fine = read(_Lattice.of(claims, plan, step, left))
    if plan.exact:
        return fine, jnp.zeros_like(fine)
    change = (fine - read(_Lattice.of(claims, plan, step, left, coarser=True))) / 3
    return fine + change, jnp.abs(change)


def _no_claim(claims: AggregateClaims) -> Array:
    """P(S = 0), for claims that are not negative."""
    return jnp.exp(sum(frequency._log_generating(-severity.survival(0.0)) for frequency, severity in claims.groups))


def _premium(claims: AggregateClaims, x: Array, shortfall: Array) -> Array:
    return jnp.maximum(claims.mean - x + shortfall, 0.0)


def at_point(claims: AggregateClaims, plan: Plan, span: Array, x: Array) -> tuple[Array, Array]:
    """P(S ≤ x) and E max(S - x, 0), and their errors."""
    left = _left(claims, plan)
    step = span
    if not plan.exact:
        step = _step(claims, left, x, plan.nodes)
        blocks = jnp.floor(jnp.abs(lax.stop_gradient(x)) / step / _ALIGNED)
        step = jnp.where(blocks > 0, jnp.abs(lax.stop_gradient(x)) / (jnp.maximum(blocks, 1) * _ALIGNED), step)
    values, errors = _at_two_steps(
        lambda grid: jnp.stack([grid.cdf(x, plan.exact), grid.shortfall(x, plan.exact)]), claims, plan, step, left
    )
    below = (x < left) if claims._signed else (x < left) | (x <= 0)
    values, errors = jnp.where(below, 0.0, values), jnp.where(below, 0.0, errors)
    probability = jnp.clip(values[0], 0, 1)
    if not claims._signed:
        probability = jnp.where(x == 0, _no_claim(claims), probability)
    return jnp.stack([probability, _premium(claims, x, values[1])]), errors


def at_level(claims: AggregateClaims, plan: Plan, span: Array, level: Array) -> tuple[Array, Array]:
    """The value at risk and the tail value at risk, and their errors."""
    fixed, left, step = lax.stop_gradient(claims), _left(claims, plan), span
    if not plan.exact:
        start = left if plan.method == "fft" else left_end(fixed)

        def narrow(_: int, top: Array) -> Array:
            grid = _Lattice.of(fixed, Plan("fft", _SCOUT_NODES), _step(fixed, start, top, _SCOUT_NODES), start)
            found = grid.step * (grid.first + grid.node_above(level) + 2)
            return jnp.minimum(top, found + 0.2 * (found - start))

        top = lax.fori_loop(0, 3, narrow, right_bound(fixed, lax.stop_gradient(level)))
        limited = next((size for _, size in claims.groups if size._ceiling() is not None), claims.groups[0][1])
        step = limited._aligned(_step(claims, left, top, plan.nodes))

    def read(grid: _Lattice) -> Array:
        var = grid.quantile(level, plan.exact)
        if not claims._signed:
            var = jnp.where(level <= _no_claim(claims), 0.0, jnp.maximum(var, 0.0))
        # The tail value at risk is stationary in the point at which it is taken.
        point = lax.stop_gradient(var)
        tail = jnp.where(jnp.isinf(claims.mean), 0.0, _premium(claims, point, grid.shortfall(point, plan.exact)))
        return jnp.where(grid.cumulative[-1] >= level - 1e-11, jnp.stack([var, point + tail / (1 - level)]), jnp.nan)

    values, errors = _at_two_steps(read, claims, plan, step, left)
    return jnp.where(jnp.array([False, True]) & jnp.isinf(claims.mean), jnp.inf, values), errors
