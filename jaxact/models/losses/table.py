"""The distribution of total claims S as a table, and how far it can be trusted."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.numerics.special import ratio

_TINY = 1e-300
# The levels at which two tables are compared: equally spaced in log odds, from 0.001 to 1 - 1e-5.
_PROBES = 1 / (1 + np.geomspace(999, 1e-5, 64))
BODY_LEVEL = 0.05  # the quantiles up to this level give the scale of the distribution's lower end
ATOM_STEPS = 8  # an interval of this many steps holds all of an atom that its middle touches
_ROUGH = 0.02  # a density that differs by this share from its average nearby is not resolved
_ROUNDING = 1e-10  # of a probability


def is_rough(density: Array, average: Array, width: Array) -> Array:
    """Whether a density is too far from its average over `width` to give a slope."""
    gap = jnp.abs(density - average)
    return (gap > _ROUGH * average) & (gap * width > _ROUNDING)


def with_slope_of(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`."""
    return lax.stop_gradient(value) + (other - lax.stop_gradient(other))


class TablePoint(NamedTuple):
    """P(S > x), the density of S at x, and the stop-loss premium E max(S - x, 0)."""

    survival: Array
    density: Array
    stop_loss: Array


class ClaimsTable(NamedTuple):
    """A distribution whose function F is linear between the points `origin + step * j`.

    A `tail` holds the probability past the last of those points, on a wider step. It adds to F.
    `areas` are those of `with_areas`.
    """

    origin: Array
    step: Array
    cumulative: Array
    mean: Array
    tail: "ClaimsTable | None" = None
    areas: Array | None = None

    @classmethod
    def of(cls, masses: Array, first: Array, step: Array, mean: Array) -> "ClaimsTable":
        """From the masses at the nodes from `first` on. Each is spread over one step."""
        return cls(step * (first - 0.5), step, jnp.append(0.0, jnp.cumsum(masses)), mean)

    def with_areas(self) -> "ClaimsTable":
        """A final table with the integral of F up to each point, in steps, for many readings."""
        if self.areas is not None:
            return self
        areas = jnp.cumsum(self.cumulative) - self.cumulative / 2
        return self._replace(tail=self.tail and self.tail.with_areas(), areas=areas)

    def clipped(self) -> "ClaimsTable":
        """With no probability that rounding has taken below 0 or above 1."""
        return self._replace(cumulative=jnp.clip(self.cumulative, 0.0, 1.0))

    def continued_by(self, wider: "ClaimsTable") -> "ClaimsTable":
        """This table as far as it goes, and from there on a `wider` one of the same thing."""
        points = wider.origin + wider.step * jnp.arange(len(wider.cumulative))
        rest = jnp.where(points > self._end, wider.cumulative - self.cumulative[-1], 0.0)
        return self._replace(tail=wider._replace(cumulative=rest))

    @property
    def width(self) -> Array:
        """A distance from `origin` that passes the last point."""
        own = self.step * len(self.cumulative)
        if self.tail is None:
            return own
        return jnp.maximum(own, self.tail.origin + self.tail.width - self.origin)

    def read(self, x: Array) -> TablePoint:
        """The table at x. The stop-loss premium is E S - x + ∫ F up to x."""
        cumulative, density, area = self._at(x)
        return TablePoint(1 - cumulative, density, jnp.maximum(self.mean - x + area, 0.0))

    def averaged(self, x: Array, width: Array) -> TablePoint:
        """The table's mean over x ± width/2; for the stop-loss premium, that of the two ends."""
        cumulative, _, area = self._at(jnp.stack([x - width / 2, x + width / 2]))
        return TablePoint(
            survival=1 - (area[1] - area[0]) / width,
            density=(cumulative[1] - cumulative[0]) / width,
            stop_loss=jnp.maximum(self.mean - x + (area[0] + area[1]) / 2, 0.0),
        )

    def step_at(self, x: Array) -> Array:
        """The table's step around x. It has no derivative."""
        steps = jnp.full_like(x, self.step)
        if self.tail is not None:
            steps = jnp.where(x > self._end, self.tail.step, steps)
        return lax.stop_gradient(steps)

    @property
    def _end(self) -> Array:
        return self.origin + self.step * (len(self.cumulative) - 1)

    def _at(self, x: Array) -> tuple[Array, ...]:
        """F(x), its slope, and its integral up to x by trapezoids."""
        position = (x - self.origin) * (1 / self.step)
        node = jnp.clip(jnp.floor(position), 0, len(self.cumulative) - 2).astype(int)
        at_node = self.cumulative[node]
        rise = self.cumulative[node + 1] - self.cumulative[node]
        # In steps: how far x lies into the node's interval, and how far past the table's end.
        within = jnp.clip(position - node, 0.0, 1.0)
        beyond = jnp.maximum(position - node - 1, 0.0)

        area_to_node = self.with_areas().areas[node]  # type: ignore[index]
        area_within = within * (at_node + within * rise / 2)
        area_beyond = beyond * (at_node + rise)
        area = area_to_node + area_within + area_beyond
        is_in_table = within == position - node
        density = jnp.where(is_in_table, rise * (1 / self.step), 0.0)
        own = (at_node + within * rise, density, self.step * area)
        if self.tail is None:
            return own
        return tuple(map(jnp.add, own, self.tail._at(x)))

    def quantile(self, level: Array) -> Array:
        """The x at which F(x) is `level`."""
        node = jnp.clip(jnp.searchsorted(self.cumulative, level) - 1, 0, len(self.cumulative) - 2)
        at_node = self.cumulative[node]
        rise = self.cumulative[node + 1] - at_node
        # A level that the table does not reach lies at its end.
        reached = level <= self.cumulative[-1]
        rise = jnp.where(reached, jnp.maximum(rise, _TINY), 1.0)
        within = jnp.where(reached, jnp.clip((level - at_node) / rise, 0, 1), 1.0)
        own = self.origin + self.step * (node + within)
        if self.tail is None:
            return own
        left = level - self.cumulative[-1]
        is_in_tail = ~reached & (self.tail.cumulative[-1] > 0)
        in_tail = self.tail.quantile(jnp.where(is_in_tail, left, 1.0))
        return jnp.where(is_in_tail, in_tail, own)


@jax.custom_jvp
def quantile_of(table: ClaimsTable, level: Array) -> Array:
    """The table's quantile, with a derivative that is right on an atom too.

    An atom, such as a claim at its retention, moves by passing mass from one node to the next, so
    the table's own quantile stands still and then jumps. There the slope is -dF/f, with both
    averaged over an interval that holds the atom.
    """
    return table.quantile(level)


@quantile_of.defjvp
def _quantile_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def surrogate(table: ClaimsTable, level: Array) -> Array:
        quantile = table.quantile(level)
        point = lax.stop_gradient(quantile)
        width = ATOM_STEPS * table.step_at(point)
        nearby = table.averaged(point, width)
        density = lax.stop_gradient(nearby.density)
        moved = ratio(level + nearby.survival, density)
        on_atom = is_rough(table.read(point).density, density, width)
        return jnp.where(on_atom, with_slope_of(point, moved), quantile)

    return jax.jvp(surrogate, primals, tangents)


class TablePair(NamedTuple):
    """S on a lattice, on one of twice its step, and the relative `error` that sets them apart."""

    fine: ClaimsTable
    coarse: ClaimsTable
    error: Array

    @classmethod
    def of(cls, fine: ClaimsTable, coarse: ClaimsTable, least_scale: Array) -> "TablePair":
        """The error is the largest gap between two quantiles, over the scale at that quantile.

        That scale is the distance from the 0.1% point, taken no nearer than the 5% point. So the
        years with no catastrophe are judged by their own spread, which the standard deviation of S
        would hide. `least_scale` serves where those points meet, as if most years have no claim.
        """
        levels = jnp.asarray(np.append(_PROBES, BODY_LEVEL))
        points, coarse_points = (lax.stop_gradient(t).quantile(levels) for t in (fine, coarse))
        distance = jnp.maximum(points, points[-1]) - points[0]
        scale = jnp.maximum(distance, lax.stop_gradient(least_scale))
        return cls(fine, coarse, jnp.max(jnp.abs(points - coarse_points) / scale))
