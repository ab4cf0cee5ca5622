"""The figures of a ceded or a net total: on lattices where they reach, and else by simulation."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import require_count
from jaxact.inference.progress import label_if_wanted
from jaxact.models.losses import joint
from jaxact.models.losses.broken_line import BrokenLine
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.joint import JointGrid, TreatyTotal
from jaxact.models.losses.table import ClaimsTable, quantile_of
from jaxact.models.losses.treaty import Cessions, Treaty, excess_totals, settled, split
from jaxact.numerics.tracing import (
    is_hidden,
    is_traced,
    jumping_with,
    nan_unless,
    on_host,
    without_gradient,
)
from jaxact.programs import Effort, program
from jaxact.workflows.losses import grids
from jaxact.workflows.losses.aggregate import (
    LANES,
    MAX_PATHS,
    Figures,
    over_paths,
    require_claims_in_limit,
)
from jaxact.workflows.losses.grids import Graded, GridSizes
from jaxact.workflows.losses.on_lattice import on_lattice

JOINT_SIZES = GridSizes(plain=(14, 15, 17), compiled=(14, 17), aim=5e-4)
_LAYER_NODES = {2**15: 512, 2**16: 512}
_STRETCHES = np.array([1.0, 2.0])
_MOST_WINDOWS = 12  # for amounts
_VARIANCE_SIZES = GridSizes(plain=(14, 17), compiled=(14, 17), aim=3e-4)
_PAST_AN_ATOM = 3.0  # steps, after which a table has all the mass of an atom
# Smaller figures are judged against these: a probability, and a share of a premium's amount.
_LEAST_TAIL, _LEAST_PREMIUM = 0.05, 0.0025
_NEVER = 1e-10  # a probability, beyond which a stop-loss premium is rounding
_FARTHEST_LEVEL = 1 - 1e-8


def joint_grid(nodes: int) -> JointGrid:
    return JointGrid(nodes, _LAYER_NODES.get(nodes, 128 if nodes < 2**15 else 1024))


def _extrapolated(fine: Array, coarse: Array) -> tuple[Array, Array]:
    """Richardson's extrapolation, and the size of that correction. An infinity stays one."""
    is_endless = jnp.isinf(fine)
    change = (jnp.where(is_endless, 0.0, fine) - jnp.where(is_endless, 0.0, coarse)) / 3
    return fine + change, jnp.abs(change)


def _cdf_from_the_right(table: ClaimsTable, x: Array) -> Array:
    """So that an atom at x counts whole."""
    past = _PAST_AN_ATOM * table.step
    return 1 - 2 * table.read(x + past).survival + table.read(x + 2 * past).survival


def _at_amounts(table: ClaimsTable, at: Array) -> Array:
    cdf = jnp.where(at < 0, 0.0, _cdf_from_the_right(table, at))
    return jnp.stack([cdf, jnp.where(at <= 0, table.mean - at, table.read(at).stop_loss)], 1)


def _at_level(table: ClaimsTable, level: Array) -> tuple[Array, Array]:
    """VaR and TVaR; and the table's step if they are on an atom above zero, which it blurs.

    TVaR is stationary in its point. On an atom it has a kink, so there it is read from the right,
    at a point that moves along.
    """
    var, past = quantile_of(table, level), _PAST_AN_ATOM * table.step
    is_zero = var < past
    var = jnp.where(is_zero, 0.0, var)
    after = table.read(var + past)
    is_atom = 1 - after.survival - level > 4 * past * after.density
    on_atom = var + (after.stop_loss + past * after.survival) / (1 - level)
    point = lax.stop_gradient(var)
    tvar = jnp.where(is_atom, on_atom, point + table.read(point).stop_loss / (1 - level))
    tvar = jnp.where(is_zero, table.mean / (1 - level), tvar)
    values = nan_unless(level <= table.cumulative[-1], jnp.stack([var, tvar]))
    return values, lax.stop_gradient(table.step) * (is_atom & ~is_zero)


def _figures(grid: JointGrid, inputs: tuple[TreatyTotal, Array, Array], _: Array) -> Graded:
    """A row for each amount, and then for each level.

    Each has a window of its own, but many amounts share a few, in order of size.
    """
    total, at, levels = inputs[0].within_reach(), *inputs[1:]
    lefts = joint.left_ends(total)
    order, windows = jnp.argsort(at), min(len(at), _MOST_WINDOWS)
    window_of = np.arange(len(at)) * windows // max(len(at), 1)
    largest = at[order][np.searchsorted(window_of, np.arange(windows), "right") - 1]
    scale = sum(severity._scale for _, severity in total.claims.groups)
    tops = jnp.maximum(largest * (1 + 64 / grid.nodes), 1e-3 * scale)
    if len(levels):
        tops = jnp.append(tops, lax.map(partial(joint.top_for_level, total, lefts), levels))
    own_windows = jnp.asarray(window_of)[jnp.argsort(order)]

    def figures(stretch: Array) -> tuple[Array, Array]:
        tables = lax.map(lambda top: joint.table(total, lefts, top, grid, stretch), tops)
        of_amounts, of_levels = (
            jax.tree.map(itemgetter(part), tables)
            for part in (slice(windows), slice(windows, None))
        )
        by_window = jax.vmap(_at_amounts, (0, None))(of_amounts, at)
        by_amount = by_window[own_windows, np.arange(len(at))] if len(at) else jnp.zeros((0, 2))
        by_level, blurs = jax.vmap(_at_level)(of_levels, levels)
        return jnp.concatenate([by_amount, by_level]), blurs

    both, blurs = lax.map(figures, _STRETCHES)
    values, errors = _extrapolated(*both)
    values = jnp.maximum(values, 0.0).at[: len(at), 0].min(1.0)
    cdf, stop_loss = values[: len(at)].T
    smaller_tail = jnp.maximum(jnp.minimum(cdf, 1 - cdf), _LEAST_TAIL)
    by_amount = jnp.stack(
        [smaller_tail, jnp.maximum(stop_loss, _LEAST_PREMIUM * tops[own_windows])], 1
    )
    by_level = jnp.maximum(values[len(at) :], 1e-6 * scale)
    found = grids.graded(values, errors, 0.0, jnp.concatenate([by_amount, by_level]))
    return found._replace(errors=errors.at[len(at) :].max(blurs[0][:, None]))


def _variance(grid: JointGrid, inputs: tuple[TreatyTotal, Any], _: Array) -> Graded:
    """Of Z; or of a broken line m(Z) = slope Z + constant + φ(Z), with φ zero past its knots."""
    total, then = inputs[0].within_reach(), inputs[1]
    if then is not None:
        lefts = joint.left_ends(total)
        farthest = joint.top_for_level(total, lefts, jnp.array(_FARTHEST_LEVEL))
        knots = jnp.minimum(then.knots, farthest)
        top = jnp.maximum(jnp.max(knots), 1e-6 * farthest)

    def figures(stretch: Array) -> Array:
        own = joint.variance(total, grid.nodes, stretch)
        if then is None:
            return own
        table = joint.table(total, lefts, top, grid, stretch)
        masses = jnp.diff(table.cumulative)
        amounts = table.origin + table.step * (jnp.arange(len(masses)) + 0.5)
        rest = jnp.maximum(knots[None, :] - amounts[:, None], 0.0) @ then.bends
        slope, rest_mean = then.pieces.slopes[-1], masses @ rest
        of_rest = masses @ rest**2 - rest_mean**2
        covariance = masses @ ((amounts - table.mean) * rest)
        finite = slope**2 * jnp.where(jnp.isinf(own), 0.0, own) + 2 * slope * covariance + of_rest
        return jnp.where(jnp.isinf(own) & (slope > 0), jnp.inf, finite)

    value, error = _extrapolated(*lax.map(figures, _STRETCHES))
    value = jnp.maximum(value, 0.0)
    floor = 1e-10 * sum(severity._scale for _, severity in total.claims.groups) ** 2
    return grids.graded(value, error / 2, floor, value)


def _refined(compute: grids.Compute, sizes: GridSizes, nodes: int | None, inputs: Any) -> Figures:
    return grids.refine(compute, (sizes.ladder(joint_grid, nodes),), 0, inputs, jnp.zeros(()))


@program
def _points_for(then: BrokenLine, at: Array) -> Array:
    """The amounts of Z at which its image is `at`, and then the knots."""
    inverse = then.inverse(jnp.maximum(at, 0.0))
    return jnp.append(jnp.where(jnp.isinf(inverse), jnp.max(then.knots), inverse), then.knots)


@program
def _mapped(then: BrokenLine, at: Array, levels: Array, parts: list[Figures]) -> list[Figures]:
    """The figures of m(Z), from those of Z at `_points_for`.

    As m never falls, its VaR is m(VaR), and E max(m(Z) - m(x), 0) = Σ bend E max(Z - knot ∨ x, 0).
    """
    (by_amount, amount_errors), (by_level, level_errors) = parts
    points, count = _points_for(then, at), len(at)
    is_reached = by_amount[:, 0] < 1 - _NEVER
    premiums, premium_errors = is_reached * by_amount[:, 1], is_reached * amount_errors[:, 1]

    def premium(x: Array, own: Array, own_error: Array) -> tuple[Array, Array]:
        is_later = then.knots[None, :] > x[:, None]
        values = jnp.where(is_later, premiums[None, count:], own[:, None]) @ then.bends
        errors = (is_later * premium_errors[None, count:]) @ jnp.abs(then.bends)
        return jnp.maximum(values, 0.0), errors + jnp.abs(~is_later @ then.bends) * own_error

    stop_loss, stop_loss_error = premium(points[:count], premiums[:count], premium_errors[:count])
    is_past = jnp.isinf(then.inverse(jnp.maximum(at, 0.0)))
    cdf = jnp.where(at < 0, 0.0, jnp.where(is_past, 1.0, by_amount[:count, 0]))
    var, tail = by_level[:, 0], 1 - levels
    beyond, beyond_error = premium(var, (by_level[:, 1] - var) * tail, level_errors[:, 1] * tail)
    var_error = then(var + level_errors[:, 0]) - then(var)
    return [
        (
            jnp.stack([cdf, stop_loss + jnp.maximum(-at, 0.0)], 1),
            jnp.stack([~is_past * amount_errors[:count, 0], stop_loss_error], 1),
        ),
        (
            jnp.stack([then(var), then(var) + beyond / tail], 1),
            jnp.stack([var_error, beyond_error / tail], 1),
        ),
    ]


class OnLattices(NamedTuple):
    """A total Z, or a broken line of it: `then`."""

    total: TreatyTotal
    then: BrokenLine | None = None

    def _of_total(self, at: Array, levels: Array, nodes: int | None) -> list[Figures]:
        if self.total.recovery is None:
            return on_lattice(self.total.sum_of(self.total.base), at, levels, "fft", nodes)
        if nodes is not None:
            grids.require_nodes(nodes, JOINT_SIZES.most)
        values = errors = np.zeros((0, 2))
        if len(at) + len(levels):
            values, errors = on_host(
                _refined(_figures, JOINT_SIZES, nodes, (self.total, at, levels))
            )
        return [(values[rows], errors[rows]) for rows in (slice(len(at)), slice(len(at), None))]

    def figures(self, at: Any, levels: Any, nodes: int | None) -> list[Figures]:
        """Values and errors by amount, and then by level."""
        if self.then is None:
            return self._of_total(at, levels, nodes)
        return _mapped(
            self.then, at, levels, self._of_total(_points_for(self.then, at), levels, nodes)
        )

    def variance(self) -> Array:
        return _refined(_variance, _VARIANCE_SIZES, None, tuple(self))[0]


_excess_totals = program(excess_totals, effort=Effort.FULL)
_settled = program(settled)


@program(effort=Effort.LEAST)
def _knots(treaties: Sequence[Treaty]) -> Array:
    return Cessions.of(split(treaties)[0]).net.knots


def simulated(
    claims: AggregateClaims,
    treaties: Sequence[Treaty],
    key: Array,
    paths: int,
    progress: bool | None,
) -> tuple[Array, Array]:
    """`settled`, claim by claim. It has a gradient in the terms, and none in the claims."""
    require_count("paths", paths, 2, MAX_PATHS // (2 * len(treaties) + 1))
    fixed, knots = without_gradient((claims, _knots(treaties)))
    traced = is_hidden(fixed, knots, key)
    if not is_traced(fixed):
        per_path = sum(float(frequency.mean) for frequency, _ in fixed.groups)
        require_claims_in_limit(max(paths, LANES) * per_path, "use fewer paths")
    run = partial(_excess_totals, fixed, knots, key)
    sums = over_paths(run, paths, traced, label_if_wanted("Simulating", progress))
    gross, ceded = _settled(treaties, *sums)
    return jumping_with(claims, gross), jumping_with(claims, ceded)
