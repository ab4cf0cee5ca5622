"""A total that depends on a layer's aggregate terms, from the joint law of two sums of claims.

Net claims, and ceded ones too, have the form Z = B + c min(max(T - D, 0), A). Here B and T each
add up a part of every claim, so they are not independent. With M = B + cT, which is such a sum too,

    Z = B where T ≤ D,    Z = M - cD where D < T ≤ D + A,    and Z = B + cA where T > D + A.

So the distribution of Z adds up terms such as P(B ≤ x, T ≤ D). Each comes from the generating
function E z^B w^T, by an FFT in z and a sum over points w. The lattice of T can be coarse. It only
decides which formula holds, and where that is in doubt the two formulas nearly agree.

Source: this project's own; Grübel and Hermesmeier (1999) for the tilt.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.losses import bounds
from jaxact.models.losses.broken_line import BrokenLine, ClaimPart
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.lattice import TILT, Claim, sharpened_excess
from jaxact.models.losses.severity import Severity, layer_part
from jaxact.models.losses.table import ClaimsTable
from jaxact.models.losses.treaty import Cessions, Treaty, through

_LAYER_TILT = 14.0  # as TILT, for the lattice of T
_LAYER_RANGE = 0.75  # the share of that lattice that is read
_SPARE = 4  # nodes at either end of a window
_LEAST_MASS = 1e-40
_FAR_SDS, _FAR_CLAIMS = 40.0, 6.0  # T never passes its mean by these and as many full limits
_SCOUT_ROUNDS, _SCOUT_HEADROOM, _SCOUT_BLURS = 3, 0.15, 7.0


class JointGrid(NamedTuple):
    """The nodes for the amount, of which half are read, and those for a layer's total."""

    nodes: int
    layer_nodes: int


_SCOUT = JointGrid(2**10, 32)


class Recovery(NamedTuple):
    """c min(max(T - D, 0), A), where T adds up the `layer` of each claim, of at most `limit`."""

    factor: Array
    layer: BrokenLine
    limit: Array | None
    deductible: Array | None
    cover: Array | None


class TreatyTotal(NamedTuple):
    """Z: the total of each claim's `base` part, or of the whole claim, and any `recovery`."""

    claims: AggregateClaims
    base: Any = None
    recovery: Recovery | None = None

    @classmethod
    def net(cls, claims: AggregateClaims, treaties: Sequence[Treaty]) -> "TreatyTotal":
        """After treaties that include no stop-loss, and at most one with aggregate terms."""
        if not treaties:
            return cls(claims)
        stack = Cessions.of(treaties)
        for treaty, layer, kept in zip(treaties, stack.layers, stack.kept, strict=True):
            if treaty._has_aggregate_terms:
                share = kept * treaty.share
                terms = (treaty.limit, treaty.aggregate_deductible, treaty._cover)
                return cls(claims, stack.net.plus(layer, share), Recovery(-share, layer, *terms))
        return cls(claims, stack.net)

    def rest(self) -> "TreatyTotal":
        """The gross claims less this total."""
        recovery = self.recovery and self.recovery._replace(factor=-self.recovery.factor)
        return TreatyTotal(self.claims, BrokenLine.whole().plus(self.base, -1.0), recovery)

    def sum_of(self, line: BrokenLine | None) -> AggregateClaims:
        return self.claims if line is None else through(self.claims, line)

    @property
    def middle(self) -> BrokenLine:
        """The part of each claim that M adds up."""
        recovery = self.recovery
        return self.base if recovery is None else self.base.plus(recovery.layer, recovery.factor)

    @property
    def far(self) -> AggregateClaims:
        """The sum from which Z differs by a bounded amount."""
        is_unlimited = self.recovery is not None and self.recovery.cover is None
        return self.sum_of(self.middle if is_unlimited else self.base)

    def within_reach(self) -> "TreatyTotal":
        """With a cover that can never be used up cut down, to keep the digits of the rest."""
        recovery = self.recovery
        if recovery is None or recovery.cover is None or recovery.limit is None:
            return self
        contagion = sum(frequency._widest_contagion for frequency, _ in self.claims.groups)
        mean = through(self.claims, recovery.layer).mean
        variance = mean * recovery.limit + contagion * mean**2  # at most
        reach = lax.stop_gradient(
            mean + _FAR_SDS * jnp.sqrt(variance) + _FAR_CLAIMS * recovery.limit
        )
        return self._replace(recovery=recovery._replace(cover=jnp.minimum(recovery.cover, reach)))


class _JointCells(NamedTuple):
    """The claims between successive amounts: their probability and their mean."""

    masses: Array
    means: Array

    @classmethod
    def of(cls, severity: Severity, amounts: Sequence[Array]) -> "_JointCells":
        """Between the `amounts`, every function that is wanted must be a straight line.

        The last cell holds all larger claims, and has a point well inside it for a mean.
        """
        edges = lax.stop_gradient(jnp.concatenate(amounts))
        edges = jnp.sort(jnp.where(jnp.isinf(edges), 0.0, edges))
        survival, widths = severity.survival(edges), jnp.diff(edges)
        masses = -jnp.diff(survival)
        has_mass = masses > _LEAST_MASS
        offsets = (severity._areas(edges) - widths * survival[1:]) / jnp.where(
            has_mass, masses, 1.0
        )
        is_inside = has_mass & (offsets > 0) & (offsets < widths)
        offsets = jnp.where(is_inside, offsets, jnp.where(offsets > 0, widths, widths / 2))
        beyond = 2 * edges[-1] + lax.stop_gradient(severity._scale)
        return cls(jnp.append(masses, survival[-1]), jnp.append(edges[:-1] + offsets, beyond))


def _spread(position: Array, last: int) -> tuple[Array, Array]:
    """The node at or below each position, and the share that goes to the next to keep the mean."""
    position = jnp.where(position < last, position, last)
    node = jnp.floor(position).astype(int)
    return node, position - node


def _onto_nodes(values: Array, node: Array, share: Array, nodes: int) -> Array:
    kept = jnp.zeros(nodes, values.dtype).at[node].add(values * (1 - share))
    return kept.at[node + 1].add(values * share)


class _LayerLattice(NamedTuple):
    """The lattice of T up to a `bound`. It has no gradient, as Z is continuous across the bound."""

    layer: BrokenLine
    step: Array
    below: Array  # for each node, how much of it counts as T ≤ bound

    @classmethod
    def of(
        cls, recovery: Recovery, bound: Array, nodes: int, stretch: Array | float
    ) -> "_LayerLattice":
        """T has atoms at the multiples of the limit. They lie on nodes, and count whole."""
        recovery, bound = lax.stop_gradient((recovery, bound))
        step = jnp.maximum(bound, 1e-200) / (_LAYER_RANGE * nodes - 2 * _SPARE)
        node = jnp.arange(nodes)
        is_atom = node == 0
        if recovery.limit is not None:
            pairs = jnp.floor(jnp.minimum(recovery.limit / (2 * step), nodes))
            is_aligned = (pairs >= 1) & (pairs < nodes)
            step = jnp.where(is_aligned, recovery.limit / (2 * jnp.maximum(pairs, 1)), step)
            is_atom |= is_aligned & (stretch * node % jnp.maximum(2 * pairs, 1) == 0)
        step *= stretch
        short = bound / step - node
        below = jnp.where(is_atom, short > -1e-9, jnp.clip(short + 0.5, 0.0, 1.0))
        return cls(recovery.layer, step, below)

    @property
    def last(self) -> int:
        return int(_LAYER_RANGE * len(self.below))

    @property
    def amounts(self) -> list[Array]:
        """The claims at which the layer's part bends, or meets a node."""
        return [self.layer.knots, self.layer.inverse(self.step * jnp.arange(self.last + 1))]

    def place(self, cells: _JointCells) -> tuple[Array, Array]:
        return _spread(self.layer(cells.means) / self.step, self.last)

    @property
    def damping(self) -> np.ndarray:
        return np.exp(-_LAYER_TILT * np.arange(len(self.below)) / len(self.below))

    def by_node(self, claims: AggregateClaims, line: BrokenLine) -> tuple[Array, Array]:
        """P(T is on each node), and E[the total of `line`; T is on that node].

        The second is a derivative of the first, as each claim's probability grows by its part.
        """
        nodes = len(self.below)

        def transforms(severity: Severity) -> tuple[Array, Array]:
            cells = _JointCells.of(severity, [*self.amounts, line.knots])
            parts = cells.masses * line(cells.means)
            mean = ClaimPart(severity, line)._moment(1)
            of_rest = jnp.where(jnp.isinf(mean), 0.0, mean - jnp.sum(parts))
            terms = (cells.masses, parts.at[-1].add(of_rest))
            spread = [_onto_nodes(each, *self.place(cells), nodes) for each in terms]
            masses, weighted = (jnp.fft.rfft(each * self.damping) for each in spread)
            return masses - jnp.sum(cells.masses), weighted

        def probabilities(excesses: list[Array]) -> Array:
            pairs = zip(claims.groups, excesses, strict=True)
            log_generating = sum(count._log_generating(excess) for (count, _), excess in pairs)
            return jnp.fft.irfft(jnp.exp(log_generating), nodes) / self.damping

        excesses, weighted = zip(*(transforms(size) for _, size in claims.groups), strict=True)
        return jax.jvp(probabilities, (list(excesses),), (list(weighted),))


class _Region(NamedTuple):
    """whole P(S + shift ≤ x) + part P(S + shift ≤ x, T ≤ bound), where S adds up the `line`."""

    line: BrokenLine
    shift: Array
    bound: Array
    whole: float
    part: float


def _terms(total: TreatyTotal) -> list[_Region]:
    zero, recovery = jnp.zeros(()), total.recovery
    if recovery is None:
        return [_Region(total.base, zero, zero, 1.0, 0.0)]
    middle = total.middle
    base = total.base.plus(middle, 0.0)
    deductible = zero if recovery.deductible is None else recovery.deductible
    shift = -recovery.factor * deductible
    terms = []
    if recovery.deductible is not None:
        terms += [
            _Region(base, zero, deductible, 0.0, 1.0),
            _Region(middle, shift, deductible, 0, -1),
        ]
    if recovery.cover is None:
        return [*terms, _Region(middle, shift, deductible, 1.0, 0.0)]
    used_up = deductible + recovery.cover
    terms.append(_Region(middle, shift, used_up, 0.0, 1.0))
    return [*terms, _Region(base, recovery.factor * recovery.cover, used_up, 1.0, -1.0)]


def _stacked(terms: list[_Region]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.array(leaves, float), *terms)


def _given_bound(
    claims: AggregateClaims,
    line: BrokenLine,
    layer: _LayerLattice,
    step: Array,
    excesses: list[Array],
    log_factor: Array,
) -> Array:
    """E[z^S; T ≤ bound] exp(log_factor), at all the points z of a complex FFT.

    It is a weighted sum of E z^S w^T over the points w. `excesses` are each claim's E z^X - 1,
    to which only the claims in the layer add something where w is not 1.
    """
    nodes, count = len(excesses[0]), len(layer.below)
    on_nodes = line.inverse(step * jnp.arange(nodes // 2 + 1))
    placed = []
    for _, severity in claims.groups:
        cells = _JointCells.of(severity, [*layer.amounts, line.knots, on_nodes])
        placed.append((cells, layer.place(cells), _spread(line(cells.means) / step, nodes // 2)))
    damping = jnp.exp(-TILT / nodes * jnp.arange(nodes))

    @jax.checkpoint
    def add(total: Array, point: tuple[Array, Array]) -> tuple[Array, None]:
        number, weight = point
        powers_less_one = jnp.expm1(
            (-_LAYER_TILT - 2j * np.pi * number) * jnp.arange(count) / count
        )
        log_generating = log_factor
        for (frequency, _), excess, (cells, (node, share), amount) in zip(
            claims.groups, excesses, placed, strict=True
        ):
            change = powers_less_one[node] * (1 - share) + powers_less_one[node + 1] * share
            in_layer = jnp.fft.fft(_onto_nodes(cells.masses * change, *amount, nodes) * damping)
            log_generating += frequency._log_generating(excess + in_layer)
        return total + weight * jnp.exp(log_generating), None

    # Each point but the two ends stands for its conjugate too, and the caller takes the real part.
    numbers = np.arange(count // 2 + 1)
    doubled = np.where(numbers % (count // 2), 2.0, 1.0)
    weights = doubled * jnp.conj(jnp.fft.rfft(layer.below / layer.damping)) / count
    return lax.scan(add, jnp.zeros(nodes, complex), (numbers, weights))[0]


def _term_table(
    total: TreatyTotal,
    term: _Region,
    left: Array,
    start: Array,
    top: Array,
    grid: JointGrid,
    stretch: Array | float,
) -> ClaimsTable:
    """One term on a window of its own, from the `left` end of its S to where Z is `top`."""
    claims = total.sum_of(term.line)
    least = 1e-6 * (left + top)
    # `top` is stretched already. What the shift adds to the window must be so too.
    lead = stretch * (start - term.shift - left)
    width = lax.stop_gradient(jnp.maximum(top - start + jnp.maximum(lead, lead / stretch), least))
    nodes = grid.nodes
    step = width / (grid.nodes / 2 - 4 * _SPARE)
    first = jnp.maximum(jnp.floor(left / step) - 1, 0.0)
    excesses = []
    for frequency, severity in claims.groups:
        claim = Claim.of(severity, step, nodes)
        half = claim.generating_excess()
        if grid != _SCOUT:
            square = severity._expect(jnp.square, None, step * nodes / 2) / step**2
            half = sharpened_excess(frequency, claim, square)
        excesses.append(jnp.append(half, jnp.conj(half[-2:0:-1])))
    log_factor = TILT * first / nodes + 0j
    pairs = zip(claims.groups, excesses, strict=True)
    whole = jnp.exp(sum((count._log_generating(each) for (count, _), each in pairs), log_factor))
    transform = term.whole * whole
    if total.recovery is not None:
        layer = _LayerLattice.of(total.recovery, term.bound, grid.layer_nodes, stretch)
        part = _given_bound(total.claims, term.line, layer, step, excesses, log_factor)
        transform += term.part * part
    tilted = jnp.roll(jnp.fft.ifft(transform).real, -first.astype(int))[: nodes // 2]
    masses = tilted * jnp.exp(TILT / nodes * jnp.arange(nodes // 2))
    return ClaimsTable.of(masses, first + term.shift / step, step, jnp.zeros(()))


def _lattice_mean(total: TreatyTotal, grid: JointGrid, stretch: Array | float) -> Array:
    """E Z with T's lattice deciding as it does in the terms. A tail's mean would magnify a misfit.

    With u(b) = E[T - b; T ≤ b], the recovery's mean is A + u(D + A) - u(D), or E T - D - u(D).
    """
    recovery, mean = total.recovery, total.far.mean
    if recovery is None:
        return mean

    def shortfall(bound: Array) -> Array:
        layer = _LayerLattice.of(recovery, bound, grid.layer_nodes, stretch)
        probabilities, totals = layer.by_node(total.claims, recovery.layer)
        return layer.below @ (totals - bound * probabilities)

    deductible = jnp.zeros(()) if recovery.deductible is None else recovery.deductible
    if recovery.cover is None:
        return mean - recovery.factor * (deductible + shortfall(deductible))
    low, high = lax.map(shortfall, jnp.stack([deductible, deductible + recovery.cover]))
    return mean + recovery.factor * (recovery.cover + high - low)


def left_ends(total: TreatyTotal) -> Array:
    """For each term, where its S begins."""
    total = lax.stop_gradient(total)
    return lax.map(lambda term: bounds.left_end(total.sum_of(term.line)), _stacked(_terms(total)))


def table(
    total: TreatyTotal, lefts: Array, top: Array, grid: JointGrid, stretch: Array | float = 1.0
) -> ClaimsTable:
    """The distribution of Z up to `top`, or further if the steps are given a `stretch`."""
    terms = _stacked(_terms(total))
    start = lax.stop_gradient(jnp.maximum(jnp.min(lefts + terms.shift), 0.0))
    top = lax.stop_gradient(jnp.maximum(top, start * (1 + 1e-6)))
    step = stretch * (top - start) / (grid.nodes / 2 - 4 * _SPARE)
    points = start + step * (jnp.arange(grid.nodes // 2) - _SPARE - 0.5)
    end = points[-1]

    def at_points(one: tuple[_Region, Array]) -> Array:
        own = _term_table(total, *one, start, end, grid, stretch)
        return 1 - own.read(points).survival

    cumulative = jnp.sum(lax.map(at_points, (terms, lefts)), 0).at[0].set(0.0)
    mean = jnp.zeros(()) if grid == _SCOUT else _lattice_mean(total, grid, stretch)
    return ClaimsTable(points[0], step, cumulative, mean).clipped()


def top_for_level(total: TreatyTotal, lefts: Array, level: Array) -> Array:
    """An amount a little above the quantile of Z, from ever narrower coarse tables."""
    total, level = lax.stop_gradient((total, level))
    least = 1e-6 * sum(severity._scale for _, severity in total.claims.groups)

    def narrow(_: int, top: Array) -> Array:
        # Spreading many small claims over so coarse a lattice moves mass below the left ends.
        step = (top - jnp.min(lefts)) / (_SCOUT.nodes / 2)
        blur = jnp.sqrt(sum(count.mean * size._scale for count, size in total.claims.groups) * step)
        scout = table(total, jnp.maximum(lefts - _SCOUT_BLURS * blur, 0.0), top, _SCOUT)
        reached = scout.cumulative >= level
        node = jnp.where(reached.any(), jnp.argmax(reached), len(reached))
        found = scout.origin + (1 + _SCOUT_HEADROOM) * scout.step * (node + 2)
        return jnp.clip(found, least, top)

    # No total is above the gross one.
    highest = jnp.maximum(bounds.right_bound(total.claims, level), least)
    return lax.fori_loop(0, _SCOUT_ROUNDS, narrow, highest)


def variance(total: TreatyTotal, nodes: int, stretch: Array | float) -> Array:
    """Var Z = Var R + 2 Cov(R, φ) + Var φ, where R is `far` and φ(T) = Z - R.

    A constant is taken from φ that makes it zero for large T. So T's lattice alone gives both
    terms.
    """
    recovery = total.recovery
    mean, own = total.far.cumulants(2)
    if recovery is None:
        return own
    deductible = jnp.zeros(()) if recovery.deductible is None else recovery.deductible
    bound = deductible if recovery.cover is None else deductible + recovery.cover
    layer = _LayerLattice.of(recovery, bound, nodes, stretch)
    # Here the lattice gives amounts, so the layer's terms keep their gradient.
    layer = layer._replace(layer=recovery.layer)
    line = total.base if recovery.cover is not None else total.middle
    probabilities, totals = layer.by_node(total.claims, line)
    short = layer_part(bound - layer.step * jnp.arange(len(totals)), jnp.zeros(()), recovery.cover)
    rest = recovery.factor * (short if recovery.cover is None else -short)
    rest_mean = probabilities @ rest
    covariance = totals @ rest - jnp.where(jnp.isinf(mean), 0.0, mean) * rest_mean
    return own + 2 * covariance + probabilities @ rest**2 - rest_mean**2
