"""A line whose treaties have aggregate terms, as a table of its net total.

Such a total is no sum of independent claims. With its distribution as that of one claim, the line
joins the others as a run-off does.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.models.base import as_float
from jaxact.models.losses import bounds, joint
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.joint import JointGrid, TreatyTotal
from jaxact.models.losses.severity import Severity
from jaxact.models.losses.treaty import (
    Cessions,
    Treaty,
    excess_totals,
    layers_with_terms,
    of_total,
    settled,
    slopes_far_out,
    split,
)
from jaxact.numerics.special import ratio
from jaxact.numerics.tracing import jumping_with

GRIDS = (JointGrid(2**13, 64), JointGrid(2**15, 512))
DRAWS = 50  # of a line's parameters, each of which needs a joint law
SIMULATED_PATHS = 400_000
_LANES = 8000
_BODY_LEVEL = 0.95
_FAR_SDS = 300.0
_RARE = 1e-8  # the expected number of claims too large for the table
_PROBES = np.array([0.001, 0.1, 0.5, 0.9, 0.99, 0.995, 0.999])


class Histogram(Severity):
    """A distribution function that is linear between its `amounts`, none of which is negative.

    `beyond` is what the tail past the last amount adds to the second moment and to the third.
    """

    amounts: Array
    cumulative: Array
    beyond: Array

    def _bin(self, x: Array) -> tuple[Array, Array]:
        """The bin of each amount, and the share of that bin which lies below it."""
        last = len(self.amounts) - 2
        index = jnp.clip(jnp.searchsorted(self.amounts, x, side="right") - 1, 0, last)
        width = self.amounts[index + 1] - self.amounts[index]
        return index, jnp.clip(ratio(x - self.amounts[index], width, 1.0), 0.0, 1.0)

    def survival(self, x: ArrayLike) -> Array:
        index, share = self._bin(as_float(x))
        survival = 1 - self.cumulative[index] - share * jnp.diff(self.cumulative)[index]
        return jnp.where(x < self.amounts[0], 1.0, survival)

    def _inverse_survival(self, level: Array) -> Array:
        index = jnp.clip(jnp.searchsorted(self.cumulative, 1 - level) - 1, 0, len(self.amounts) - 2)
        share = ratio(1 - level - self.cumulative[index], jnp.diff(self.cumulative)[index])
        return self.amounts[index] + jnp.clip(share, 0.0, 1.0) * jnp.diff(self.amounts)[index]

    def _areas(self, points: Array) -> Array:
        """Differences of E min(X, x), by trapezoids."""
        survival, widths = 1 - self.cumulative, jnp.diff(self.amounts)
        to_bin = jnp.append(0.0, jnp.cumsum(widths * (survival[:-1] + survival[1:]) / 2))
        index, share = self._bin(jnp.minimum(points, self.amounts[-1]))
        within = share * widths[index] * (survival[index] + share * jnp.diff(survival)[index] / 2)
        return jnp.diff(jnp.minimum(points, self.amounts[0]) + to_bin[index] + within)

    def _own_moment(self, order: int) -> Array:
        """A bin from a to b has the moment Σ a^j b^(k - j)/(k + 1)."""
        low, high = self.amounts[:-1], self.amounts[1:]
        of_bins = sum(low**j * high ** (order - j) for j in range(order + 1)) / (order + 1)
        return jnp.diff(self.cumulative) @ of_bins

    def _moment(self, order: int) -> Array:
        return self._own_moment(order) + (self.beyond[order - 2] if order > 1 else 0.0)

    @property
    def _scale(self) -> Array:
        return jnp.maximum(self._own_moment(1), 1e-300)


def _tops(total: TreatyTotal, lefts: Array) -> Array:
    """The ends of three windows, which widen by equal factors from the body to the far tail."""
    total = lax.stop_gradient(total)
    start = jnp.min(lefts)
    scale = sum(severity._scale for _, severity in total.claims.groups)
    near = jnp.maximum(
        1.5 * (joint.top_for_level(total, lefts, jnp.array(_BODY_LEVEL)) - start), scale
    )
    mean, sd = bounds.capped_total(total.claims, _RARE)
    far = jnp.maximum(mean + _FAR_SDS * sd - start, 4 * near)
    return start + jnp.stack([near, jnp.sqrt(near * far), far])


def _joined(tables: Any) -> Histogram:
    """From tables on ever wider windows, each of which serves past the end of the one before.

    One last bin holds the probability and the mean that lie past them all.
    """
    points = (
        tables.origin[:, None] + tables.step[:, None] * np.arange(tables.cumulative.shape[1])[None]
    )
    amounts, cumulative = [jnp.maximum(points[0], 0.0)], [tables.cumulative[0]]
    for own_points, own in zip(points[1:], tables.cumulative[1:], strict=True):
        is_new = own_points > amounts[-1][-1]
        cumulative.append(jnp.where(is_new, own, cumulative[-1][-1]))
        amounts.append(jnp.where(is_new, own_points, amounts[-1][-1]))
    end, widest = amounts[-1][-1], jax.tree.map(lambda leaf: leaf[-1], tables)
    past = widest.read(end)
    is_heavy = jnp.isfinite(past.stop_loss) & (past.survival > _RARE)
    width = 2 * ratio(jnp.where(is_heavy, past.stop_loss, 0.0), is_heavy * past.survival)
    amounts.append(end[None] + lax.stop_gradient(jnp.minimum(width, 10 * end)))
    return Histogram(
        jnp.concatenate(amounts), jnp.concatenate([*cumulative, jnp.ones(1)]), jnp.zeros(2)
    )


def _on_lattices(
    groups: Any, treaties: Sequence[Treaty], grid: JointGrid
) -> tuple[Histogram, Array]:
    """The table, mixed over all but the first of `groups` if there are more; and its error."""
    before, after = split(treaties)
    count = len(jax.tree.leaves(groups)[0])

    def total_of(row: Any) -> TreatyTotal:
        claims = AggregateClaims(*jax.tree.map(lambda leaf: leaf[row], groups))
        total = TreatyTotal.net(claims, before).within_reach()
        return total if before else total._replace(base=Cessions.of(before).net)

    lefts = joint.left_ends(total_of(0)) * (count == 1)
    tops = _tops(total_of(0), lefts)

    @jax.checkpoint
    def tables_of(job: tuple[Array, Array]) -> Any:
        row, stretch = job
        return lax.map(lambda top: joint.table(total_of(row), lefts, top, grid, stretch), tops)

    def square_of(row: Array) -> Array:
        return joint.variance(total_of(row), grid.nodes, jnp.ones(()))

    # The estimate at twice the steps, and then each row at the grid's own.
    rows = np.append(0, np.arange(count))
    tables = lax.map(tables_of, (rows, np.append(2.0, np.ones(count))))
    coarse, fine = (_joined(jax.tree.map(lambda leaf, at=at: leaf[at], tables)) for at in (0, 1))
    quantiles, coarse_quantiles = (each._inverse_survival(1 - _PROBES) for each in (fine, coarse))
    spread = quantiles[-1] - quantiles[0] + 1e-3 * (tops[0] - jnp.min(lefts))
    error = lax.stop_gradient(jnp.max(jnp.abs(quantiles - coarse_quantiles)) / spread)

    mixed = slice(1 + (count > 1), None)
    net = _joined(jax.tree.map(lambda leaf: jnp.mean(leaf[mixed], 0), tables))
    variance = jnp.mean(lax.map(square_of, rows[mixed])) + jnp.var(tables.mean[mixed, -1])
    missing = variance + net._own_moment(1) ** 2 - net._own_moment(2)
    then = of_total(after)[1]
    slope = then.pieces.slopes[-1]
    beyond = jnp.stack([slope**2 * jnp.where(jnp.isfinite(missing), missing, 0.0), jnp.zeros(())])
    return Histogram(then(net.amounts), net.cumulative, beyond), error


def _simulated(groups: Any, treaties: Sequence[Treaty]) -> Histogram:
    """From a fixed stream of random numbers. Each block of paths takes the next of `groups`."""
    count, knots = len(jax.tree.leaves(groups)[0]), Cessions.of(split(treaties)[0]).net.knots

    def block(number: Array) -> Any:
        row = jnp.minimum(1 + number % max(count - 1, 1), count - 1)
        claims = AggregateClaims(*jax.tree.map(lambda leaf: leaf[row], lax.stop_gradient(groups)))
        paths = number * _LANES + jnp.arange(_LANES)
        return excess_totals(claims, lax.stop_gradient(knots), jax.random.key(0), paths)

    sums = lax.map(block, jnp.arange(SIMULATED_PATHS // _LANES))
    gross, ceded = settled(treaties, *(each.reshape(SIMULATED_PATHS, -1) for each in sums))
    ordered = jumping_with(groups, jnp.sort(jnp.maximum(gross - jnp.sum(ceded, 0), 0.0)))
    # Every one of the largest totals, and fewer and fewer towards the smallest.
    ranks = np.unique(
        SIMULATED_PATHS - np.geomspace(1, SIMULATED_PATHS, 20_000).round().astype(int)
    )
    return Histogram(ordered[ranks], jnp.asarray(ranks / ranks[-1]), jnp.zeros(2))


def is_simulated(treaties: Sequence[Treaty]) -> bool:
    """Whether no lattice holds the net total."""
    return len(layers_with_terms(treaties)) > 1


def net_table(groups: Any, treaties: Sequence[Treaty], grid: JointGrid) -> tuple[Histogram, Array]:
    """The net total, and the share of its range by which a grid of twice the steps moves it.

    `groups` is a count and a claim size with a first axis: the estimate, and then any draws.
    """
    if is_simulated(treaties):
        table, error = _simulated(groups, treaties), jnp.zeros(())
    else:
        table, error = _on_lattices(groups, treaties, grid)
    size = jax.tree.map(lambda leaf: leaf[0], groups[1])
    is_endless = jnp.isinf(jnp.stack([size._moment(2), size._moment(3)]))
    beyond = jnp.where(is_endless & (slopes_far_out(treaties)["net"] > 0), jnp.inf, table.beyond)
    return Histogram(table.amounts, table.cumulative, beyond), error
