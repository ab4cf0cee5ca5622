"""Probabilities, stop-loss premiums and quantiles, each read off a lattice that is chosen for it.

Every figure is computed at two steps. Their difference removes the leading error, and estimates it.
Throughout, S is the total of the claims and F its distribution function.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.losses import atoms, lattice
from jaxact.models.losses.bounds import LEFT_TAIL, left_end, right_bound
from jaxact.models.losses.compound import AggregateClaims
from jaxact.numerics.interpolation import lagrange_weights
from jaxact.numerics.special import ratio
from jaxact.numerics.tracing import nan_unless

_SPARE = 8  # nodes beyond the point of interest, for interpolation
# A point lies on a multiple of this many nodes, so that its simple fractions are nodes too.
_ALIGNED = 120
# Half of the nodes are read. These shares of them all are for the left margin and for the range.
_MARGIN_SHARE = 1 / 16
_RANGE_SHARE = 7 / 16
# Coarse lattices find about where a quantile lies, before the fine one is laid out.
_SCOUT_NODES = 2048
_SCOUT_ROUNDS = 3
_SCOUT_HEADROOM = 0.2
# The least range of a lattice of so many nodes, in typical claims.
_LEAST_RANGE, _LEAST_RANGE_NODES = 1e-9, 2048
# What rounding may take from a position, in steps, and from a cumulative probability.
_POSITION_ROUNDING = 1e-7
_LEVEL_ROUNDING = 1e-11
# A stretch of the step that moves atoms just off the nodes, where a derivative has two sides.
_OFF_NODES = 1 + 1e-9


class Plan(NamedTuple):
    """How to compute a lattice.

    Attributes:
        method: "fft", "panjer" or "convolution".
        nodes: the size of the lattice, of which half is read.
        exact: whether every claim lies on the lattice, whose step is then given.
        terms: the length of the convolution series.
    """

    method: str
    nodes: int
    exact: bool = False
    terms: int = 0


def _change_in(value: Array) -> Array:
    """Zero, with the derivative of the value."""
    return value - lax.stop_gradient(value)


def _margin(claims: AggregateClaims, step: Array, width: Array) -> Array:
    """How far below the left end a lattice starts.

    Spreading a claim adds at most min(step/4, E X) step to its variance, which on a coarse lattice
    moves mass below that end.
    """
    added_variance = sum(
        frequency.mean * jnp.minimum(step / 4, severity._scale) * step
        for frequency, severity in claims.groups
    )
    reach = lax.stop_gradient(jnp.sqrt(2 * LEFT_TAIL * added_variance))
    return jnp.minimum(reach, width * _MARGIN_SHARE)


def _first_node(claims: AggregateClaims, step: Array, start: Array) -> Array:
    first = jnp.floor(start / step).astype(int)
    return first if claims._signed else jnp.maximum(first, 0)


def _node_above(cumulative: Array, level: Array) -> Array:
    """The first node whose cumulative probability reaches `level`, or else the last."""
    reached = cumulative >= level - _LEVEL_ROUNDING
    return jnp.where(jnp.any(reached), jnp.argmax(reached), len(reached) - 1)


class _Lattice(NamedTuple):
    """cumulative[j] = P(S ≤ (first + j) step), for claims that are spread over the nodes."""

    step: Array
    first: Array
    cumulative: Array

    @classmethod
    def of(
        cls, claims: AggregateClaims, plan: Plan, step: Array, left: Array, coarser: bool = False
    ) -> "_Lattice":
        """With `coarser`, the same window at twice the step.

        XLA computes the claims' areas once for both.
        """
        groups = [
            (frequency, lattice.Claim.of(severity, step, plan.nodes))
            for frequency, severity in claims.groups
        ]
        width = step * plan.nodes
        if coarser:
            groups = [(frequency, claim.coarser()) for frequency, claim in groups]
            step = 2 * step
        first = _first_node(claims, step, left - _margin(claims, step, width))
        probabilities = lattice.probabilities(groups, plan.method, plan.terms, first)
        return cls(step, first, jnp.cumsum(probabilities))

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The node at or below x, and the fraction of a step beyond it."""
        position = x / self.step - self.first
        node = jnp.floor(position + _POSITION_ROUNDING).astype(int)
        node = jnp.clip(node, 0, len(self.cumulative) - 3)  # `cdf` reads three nodes
        return node, position - node

    def cdf(self, x: Array) -> Array:
        """F(x), from a parabola through three nodes.

        A node's cumulative probability belongs half a step on. Reading from the right takes in an
        atom at x.
        """
        node, fraction = self.locate(x)
        values = lax.dynamic_slice(self.cumulative, (node,), (3,))
        return lagrange_weights(fraction - 0.5, 3) @ values

    def shortfall(self, x: Array) -> Array:
        """E max(x - S, 0) = ∫ F up to x, which needs nothing beyond the lattice."""
        node, fraction = self.locate(x)
        below = jnp.sum(jnp.where(jnp.arange(len(self.cumulative)) < node, self.cumulative, 0.0))
        # Between nodes the lattice's own shortfall is a chord of the true curve.
        next_mass = self.cumulative[node + 1] - self.cumulative[node]
        sag = (1 - fraction) / 2 * next_mass
        return self.step * (below + fraction * (self.cumulative[node] - sag))

    def quantile(self, level: Array) -> Array:
        """The x with F(x) = level, taking F as a line across the step around a node."""
        node = _node_above(self.cumulative, level)
        padded = jnp.pad(self.cumulative, (2, 1), mode="edge").at[:2].set(0.0)
        around = lax.dynamic_slice(padded, (node,), (4,))  # from node - 2 to node + 1
        before, after = around[1], around[2]
        masses = jnp.diff(lax.stop_gradient(around))
        fraction = lax.stop_gradient(ratio(level - before, masses[1], 0.5))
        # `nudge` is zero, but carries the derivative -dF/f, both taken at the quantile itself.
        gap = level - (before + fraction * (after - before))
        density = jnp.interp(fraction, jnp.array([-0.5, 0.5, 1.5]), masses)
        nudge = ratio(_change_in(gap), density)
        return self.step * (self.first + node - 0.5 + fraction + nudge)


def _left(claims: AggregateClaims, plan: Plan) -> Array:
    """Where the lattice starts. Only the FFT can start anywhere but at zero."""
    return left_end(lax.stop_gradient(claims)) if plan.method == "fft" else jnp.zeros(())


def _step(claims: AggregateClaims, left: Array, top: Array, nodes: int) -> Array:
    """The step at which the lattice's lower half holds the margin, the range and some spare nodes.

    The range has a floor, so that the step is positive and is not lost in rounding beside `left`.
    A claim's areas are differences, whose rounding reaches the transform in proportion to
    √nodes/step. The floor grows with the nodes so as to hold that level, or the transform would
    overflow.
    """
    growth = max(nodes / _LEAST_RANGE_NODES, 1) ** 1.5
    least = _LEAST_RANGE * growth * sum(severity._scale for _, severity in claims.groups)
    if claims._signed:
        least += 1e-3 * jnp.abs(left)
    extent = jnp.maximum(top - left, least + 1e-6 * jnp.abs(left))
    return lax.stop_gradient(extent / (_RANGE_SHARE * nodes - 2 * _SPARE))


def _step_for_point(claims: AggregateClaims, plan: Plan, left: Array, x: Array) -> Array:
    """A step whose lattice reaches x, and has a node there."""
    step = _step(claims, left, x, plan.nodes)
    distance = jnp.abs(lax.stop_gradient(x))
    blocks = jnp.floor(distance / step / _ALIGNED)
    aligned = distance / (jnp.maximum(blocks, 1) * _ALIGNED)
    return jnp.where(blocks > 0, aligned, step)


def _aligned(claims: AggregateClaims, step: Array) -> Array:
    """A step a little above `step` that has a node at the first ceiling."""
    severities = [severity for _, severity in claims.groups]
    with_ceiling = (severity for severity in severities if severity._ceiling() is not None)
    return next(with_ceiling, severities[0])._aligned(step)


def _step_for_level(claims: AggregateClaims, plan: Plan, left: Array, level: Array) -> Array:
    """A step whose lattice just reaches past a quantile."""
    fixed = lax.stop_gradient(claims)
    start = left if plan.method == "fft" else left_end(fixed)

    def narrow(_: int, top: Array) -> Array:
        step = _step(fixed, start, top, _SCOUT_NODES)
        scout = _Lattice.of(fixed, Plan("fft", _SCOUT_NODES), step, start)
        found = scout.step * (scout.first + _node_above(scout.cumulative, level) + 2)
        return jnp.minimum(top, found + _SCOUT_HEADROOM * (found - start))

    top = lax.fori_loop(0, _SCOUT_ROUNDS, narrow, right_bound(fixed, lax.stop_gradient(level)))
    return _aligned(claims, _step(claims, left, top, plan.nodes))


def _no_claim(claims: AggregateClaims) -> Array:
    """P(S = 0) = Π E P(X = 0)^N over the groups, for claims that are not negative."""
    log_probability = sum(
        frequency._log_generating(-severity.survival(0.0)) for frequency, severity in claims.groups
    )
    return jnp.exp(log_probability)


def _premium(claims: AggregateClaims, x: Array, shortfall: Array) -> Array:
    """E max(S - x, 0) = E S - x + E max(x - S, 0)."""
    return jnp.maximum(claims.mean - x + shortfall, 0.0)


def richardson(fine: Array, coarse: Array) -> tuple[Array, Array]:
    """Richardson's extrapolation, fine + (fine - coarse)/3, and the size of that correction."""
    change = (fine - coarse) / 3
    return fine + change, jnp.abs(change)


def _two_lattices(claims: AggregateClaims, plan: Plan, step: Array, left: Array) -> list[_Lattice]:
    return [_Lattice.of(claims, plan, step, left, coarser) for coarser in (False, True)]


def _exact_atoms(claims: AggregateClaims, plan: Plan, span: Array, left: Array) -> atoms.Atoms:
    first = _first_node(claims, span, left)
    compound = partial(lattice.probabilities, method=plan.method, terms=plan.terms, first=first)
    return atoms.Atoms.of(claims, compound, span, first, plan.nodes)


def _exact_at_point(total: atoms.Atoms, x: Array) -> Array:
    """F(x) and E max(x - S, 0), or NaN if the lattice stops short of x.

    F is a staircase. Where its steps are fine, its gradient is that of the slope that they follow.
    """
    node = jnp.floor(x / total.step - total.first + _POSITION_ROUNDING).astype(int)
    probability = total.mass_before(node + 1)
    along_slope = total.density(node) * _change_in(x - total.drift(node))
    probability += jnp.where(total.are_fine(node, probability), along_slope, 0.0)
    values = jnp.stack([probability, total.shortfall(x, node + 1)])
    return nan_unless(node < len(total.masses), values)


def at_point(claims: AggregateClaims, plan: Plan, span: Array, x: Array) -> tuple[Array, Array]:
    """P(S ≤ x) and E max(S - x, 0), and their errors. `span` is the step of an exact plan."""
    left = _left(claims, plan)
    if plan.exact:
        values, errors = _exact_at_point(_exact_atoms(claims, plan, span, left), x), jnp.zeros(2)
    else:
        grids = _two_lattices(claims, plan, _step_for_point(claims, plan, left, x), left)
        values, errors = richardson(*(jnp.stack([g.cdf(x), g.shortfall(x)]) for g in grids))
    below = x < left
    if not claims._signed:
        below |= x <= 0
    values = jnp.where(below, 0.0, values)
    errors = jnp.where(below, 0.0, errors)
    probability, shortfall = jnp.clip(values[0], 0, 1), values[1]
    if not claims._signed:
        probability = jnp.where(x == 0, _no_claim(claims), probability)
    return jnp.stack([probability, _premium(claims, x, shortfall)]), errors


def limited_means(claims: AggregateClaims, plan: Plan, x: Array, from_zero: bool) -> Array:
    """E min(S, x) at two steps, for claims that are not negative. Their ceiling lies on a node."""
    left = jnp.zeros(()) if from_zero else _left(claims, plan)
    # Up to the left end no lattice is read. One of no width would put NaN into the gradient.
    is_below = x <= left
    top = jnp.where(is_below, left + sum(severity._scale for _, severity in claims.groups), x)
    step = _aligned(claims, _step(claims, left, top, plan.nodes))
    grids = _two_lattices(claims, plan, step, left)
    means = jnp.stack([x - grid.shortfall(x) for grid in grids])
    # The difference loses its digits at an amount that S never reaches.
    is_never_reached = (grids[0].cdf(x) > 1 - _LEVEL_ROUNDING) & jnp.isfinite(claims.mean)
    means = jnp.where(is_never_reached, claims.mean, means)
    return jnp.where(is_below, x * lax.stop_gradient(1 - _no_claim(claims)), means)


def _tail_value(claims: AggregateClaims, level: Array, var: Array, shortfall: Array) -> Array:
    """TVaR = VaR + E max(S - VaR, 0)/(1 - level). An infinite mean is left for the caller."""
    premium = _premium(claims, var, shortfall)
    return var + jnp.where(jnp.isinf(claims.mean), 0.0, premium) / (1 - level)


def _exact_at_level(claims: AggregateClaims, total: atoms.Atoms, level: Array) -> Array:
    """VaR and TVaR. VaR moves with its atom, and among fine atoms also by -dF/f along the slope."""
    cumulative = jnp.cumsum(lax.stop_gradient(total.masses))
    node = _node_above(cumulative, level)
    atom = total.place(node)
    tvar = _tail_value(claims, level, atom, total.shortfall(atom, node))
    gap = level - total.mass_before(node) - total.masses[node] / 2
    along_slope = ratio(_change_in(gap), total.density(node))
    var = atom + jnp.where(total.are_fine(node, level), along_slope, 0.0)
    return nan_unless(cumulative[-1] >= level - _LEVEL_ROUNDING, jnp.stack([var, tvar]))


def _between_atoms(claims: AggregateClaims, grid: _Lattice, level: Array) -> Array:
    """VaR and TVaR where S has a density."""
    var = grid.quantile(level)
    if not claims._signed:
        var = jnp.maximum(var, 0.0)
    # There the tail value at risk is stationary in the point at which it is taken.
    point = lax.stop_gradient(var)
    return jnp.stack([var, _tail_value(claims, level, point, grid.shortfall(point))])


def _on_atom(
    claims: AggregateClaims, grid: _Lattice, level: Array, otherwise: tuple[Array, Array]
) -> tuple[Array, Array]:
    """VaR and TVaR and their errors, if F jumps past `level` at an atom that stands out.

    The lattice less its blurred atoms is the continuous part of S, to which the sharp atoms are
    added. TVaR has a kink at an atom, so the point at which it is taken must move with the atom.
    """
    count = 2 * len(grid.cumulative)
    compound = partial(lattice.by_fft, first=grid.first)
    sharp = atoms.Atoms.of(claims, compound, grid.step, grid.first, count)
    continuous = jnp.zeros_like(grid.cumulative)
    if not atoms.is_discrete(claims):
        blurred = atoms.spread_masses(claims, compound, grid.step, count)
        continuous = grid.cumulative - jnp.cumsum(blurred)
    node = _node_above(lax.stop_gradient(continuous + jnp.cumsum(sharp.masses)), level)

    # The continuous part is read from the left, since its density may jump at the atom.
    one_back, two_back = (jnp.where(node >= k, continuous[node - k], 0.0) for k in (1, 2))
    before = sharp.mass_before(node) + one_back + (one_back - two_back) / 2
    mass = sharp.masses[node]
    in_jump = (before < level) & (level - _LEVEL_ROUNDING <= before + mass)
    found = in_jump & (mass > _LEVEL_ROUNDING) & ~sharp.are_fine(node, level)

    var = sharp.place(node)
    shortfall = sharp.shortfall(var, node) + grid._replace(cumulative=continuous).shortfall(var)
    values = jnp.stack([var, _tail_value(claims, level, var, shortfall)])
    # Rounding to the nodes may have put close atoms in the wrong order.
    errors = jnp.full(2, grid.step * sharp.crowding(node))
    return jax.tree.map(partial(jnp.where, found), (values, errors), otherwise)


def _spread_at_level(
    claims: AggregateClaims, plan: Plan, left: Array, level: Array
) -> tuple[Array, Array]:
    """VaR and TVaR and their errors, from lattices on which the claims are spread."""
    step = _OFF_NODES * _step_for_level(claims, plan, left, level)
    grids = _two_lattices(claims, plan, step, left)
    figures = richardson(*(_between_atoms(claims, grid, level) for grid in grids))
    if atoms.has_atoms(claims):
        they_matter = atoms.total_mass(claims) > _LEVEL_ROUNDING
        with_atoms = partial(_on_atom, claims, grids[0], level)
        figures = lax.cond(they_matter, with_atoms, lambda figures: figures, figures)
    values, errors = figures
    reached = jnp.stack([grid.cumulative[-1] for grid in grids]) >= level - _LEVEL_ROUNDING
    return nan_unless(jnp.all(reached), values), errors


def at_level(claims: AggregateClaims, plan: Plan, span: Array, level: Array) -> tuple[Array, Array]:
    """VaR and TVaR, and their errors.

    `span` is the step of an exact plan. The figures are NaN if the lattice stops short of `level`.
    """
    left = _left(claims, plan)
    if plan.exact:
        total = _exact_atoms(claims, plan, span, left)
        values, errors = _exact_at_level(claims, total, level), jnp.zeros(2)
    elif claims._signed:
        values, errors = _spread_at_level(claims, plan, left, level)
    else:
        # A VaR of zero needs no lattice, which then has no width and is kept out of the gradient.
        is_zero = level <= _no_claim(claims)
        live = (claims, level)
        kept, kept_level = jax.tree.map(partial(jnp.where, is_zero), lax.stop_gradient(live), live)
        values, errors = _spread_at_level(kept, plan, left, kept_level)
        zero = jnp.zeros(())
        at_zero = jnp.stack([zero, _tail_value(claims, level, zero, zero)])
        values, errors = jnp.where(is_zero, at_zero, values), jnp.where(is_zero, 0.0, errors)
    is_tvar = jnp.array([False, True])
    return jnp.where(is_tvar & jnp.isinf(claims.mean), jnp.inf, values), errors
