"""The part of an amount that a party bears: a rising broken line, and a claim seen through one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.models.base import as_float
from jaxact.models.losses.severity import Function, Severity, layer_part, shifted_moment
from jaxact.numerics.special import ratio

_FLAT = 1e-12  # a slope this small is what rounding leaves of shares that add up to 1


class Pieces(NamedTuple):
    """A broken line from left to right. The last piece has no end."""

    starts: Array
    ends: Array
    slopes: Array
    values: Array  # at the starts

    def at(self, y: Array) -> Array:
        """The last piece whose start has a value of at most y."""
        return jnp.maximum(jnp.searchsorted(self.values, y, "right", method="compare_all") - 1, 0)


class BrokenLine(NamedTuple):
    """y(x) = Σ bend(j) max(x - knot(j), 0), which never falls.

    The knots are in the order in which layers added them. So a line that was made from another has
    that one's knots first, and the two add up bend by bend.
    """

    knots: Array
    bends: Array

    @classmethod
    def whole(cls) -> "BrokenLine":
        """y = x."""
        return cls(jnp.zeros(1), jnp.ones(1))

    def times(self, factor: Array) -> "BrokenLine":
        return BrokenLine(self.knots, factor * self.bends)

    def plus(self, other: "BrokenLine", factor: ArrayLike = 1.0) -> "BrokenLine":
        """This line and `factor` times another."""
        knots = max(self.knots, other.knots, key=len)
        own, theirs = (jnp.pad(b, (0, len(knots) - len(b))) for b in (self.bends, other.bends))
        return BrokenLine(knots, own + factor * theirs)

    @property
    def _ranks(self) -> Array:
        """Each knot's place from the left, by comparing all pairs, which compiles far quicker than
        a sort. Where two meet, the bend upwards comes first, so that no slope is negative.
        """
        gaps, turns = (each[:, None] - each[None, :] for each in self)
        is_earlier = np.tri(len(gaps), k=-1, dtype=bool)
        wins_tie = (turns < 0) | ((turns == 0) & is_earlier)
        return jnp.sum((gaps > 0) | ((gaps == 0) & wins_tie), 1)

    @property
    @jax.jit
    def pieces(self) -> Pieces:
        ranks, places = self._ranks[None, :], np.arange(len(self.knots))[:, None]
        starts = jnp.sum((ranks == places) * self.knots[None, :], 1)
        slopes = jnp.sum((ranks <= places) * self.bends[None, :], 1)
        slopes -= jnp.where(slopes < _FLAT, lax.stop_gradient(slopes), 0.0)
        rises = slopes[:-1] * jnp.diff(starts)
        values = jnp.sum((places.T[:, :-1] < places) * rises[None, :], 1)
        return Pieces(starts, jnp.append(starts[1:], jnp.inf), slopes, values)

    def __call__(self, x: Array) -> Array:
        """At finite amounts, from zero on."""
        starts, _, slopes, values = self.pieces
        piece = jnp.maximum(jnp.searchsorted(starts, x, "right", method="compare_all") - 1, 0)
        return values[piece] + slopes[piece] * jnp.where(x < 0, 0.0, x - starts[piece])

    def inverse(self, y: Array) -> Array:
        """The largest x with y(x) ≤ y, for y of zero or more. It is infinite past a flat end."""
        pieces = self.pieces
        piece = pieces.at(y)
        x = pieces.starts[piece] + ratio(y - pieces.values[piece], pieces.slopes[piece])
        return jnp.where(pieces.slopes[piece] > 0, x, jnp.inf)

    def _above(self, level: Array) -> "BrokenLine":
        """max(y(x) - level, 0), with one knot more: where the line passes the level."""
        pieces = self.pieces
        piece = pieces.at(level)
        passing = pieces.starts[piece] + ratio(level - pieces.values[piece], pieces.slopes[piece])
        later = jnp.where(self._ranks > piece, self.bends, 0.0)
        return BrokenLine(jnp.append(self.knots, passing), jnp.append(later, pieces.slopes[piece]))

    def layer(self, attachment: Array | None, limit: Array | None) -> "BrokenLine":
        """min(max(y(x) - attachment, 0), limit). None leaves that side open."""
        above = self if attachment is None else self._above(attachment)
        return above if limit is None else above.plus(above._above(limit), -1.0)


class ClaimPart(Severity):
    """The part Y = line(X) of a `ground_up` claim X that is not negative.

    On each piece of the line, Y rises by the piece's slope times a layer of X.
    """

    ground_up: Severity
    line: BrokenLine

    def survival(self, x: ArrayLike) -> Array:
        x = as_float(x)
        whole = self.line.inverse(jnp.where(jnp.isfinite(x) & (x >= 0), x, 0.0))
        survival = jnp.where(jnp.isposinf(x), 0.0, self.ground_up.survival(whole))
        return jnp.where(x < 0, 1.0, survival)

    def _inverse_survival(self, level: Array) -> Array:
        return self.line(self.ground_up._inverse_survival(level))

    def _draw(self, seed: Array, positions: Array) -> Array:
        return self.line(self.ground_up._draw(seed, positions))

    def _areas(self, points: Array) -> Array:
        def of_piece(piece: Pieces) -> Array:
            whole = _within(piece, points)
            areas = self.ground_up._areas(whole)
            finite = piece.slopes * jnp.where(jnp.isinf(areas), 0.0, areas)
            return jnp.where(jnp.isinf(areas) & (piece.slopes > 0), jnp.inf, finite)

        return jnp.sum(lax.map(of_piece, self.line.pieces), 0)

    def _rise(self, function: Function, piece: Pieces, low: Array, high: Array) -> Array:
        """What one piece adds to E function(Y - low), for the Y between `low` and `high`."""
        start, end = _within(piece, jnp.stack([low, high]))
        reached = piece.values + piece.slopes * (start - piece.starts) - low
        reached = jnp.where(reached < 0, 0.0, reached)
        width = jnp.where(jnp.isinf(end), self.ground_up._reach(start), end - start)

        def gain(layer: Array) -> Array:
            return function(reached + piece.slopes * layer) - function(reached)

        return self.ground_up._expect(gain, start, width)

    def _expect(self, function: Function, attachment: Array | None, limit: Array | None) -> Array:
        low = jnp.zeros(()) if attachment is None else attachment
        high = jnp.array(jnp.inf) if limit is None else low + limit
        return jnp.sum(lax.map(lambda one: self._rise(function, one, low, high), self.line.pieces))

    def _moment(self, order: int) -> Array:
        """The last piece needs the moments of the excess of X over its start."""
        if order == 1:
            return self._areas(jnp.array([0.0, jnp.inf]))[0]
        pieces = self.line.pieces
        start, _, slope, value = (each[-1] for each in pieces)
        excesses = [self.ground_up.layer(start)._moment(k) for k in range(1, order + 1)]
        gains = [slope**k * jnp.where(jnp.isinf(m), 0.0, m) for k, m in enumerate(excesses, 1)]

        def of_piece(piece: Pieces) -> Array:
            return self._rise(lambda y: y**order, piece, jnp.zeros(()), jnp.array(jnp.inf))

        earlier = jnp.sum(lax.map(of_piece, jax.tree.map(lambda each: each[:-1], pieces)))
        moment = earlier + shifted_moment(value, gains) - value**order
        return jnp.where(jnp.isinf(excesses[-1]) & (slope > 0), jnp.inf, moment)

    @property
    def _scale(self) -> Array:
        """The part of a typical claim; if that is none, the first part that any claim has."""
        typical = self.ground_up._scale
        starts, ends, slopes, _ = self.line.pieces
        rises = slopes * layer_part(ends - starts, None, typical)
        own = jnp.maximum(self.line(typical), rises[jnp.argmax(rises > 0)])
        return jnp.where(own > 0, own, typical)

    def _ceiling(self) -> Array:
        """The value of the first flat piece above zero, or zero."""
        starts, ends, slopes, values = self.line.pieces
        is_ceiling = (slopes == 0) & (values > 0) & (ends > starts)
        return is_ceiling.any() * values[jnp.argmax(is_ceiling)]

    def _atoms(self) -> Array | None:
        atoms = self.ground_up._atoms()
        return None if atoms is None else self.line(atoms)

    def _point_masses(self) -> tuple[Array, Array]:
        """Those of X, and what its continuous part has on each flat piece."""
        amounts, weights = self.ground_up._point_masses() or (jnp.zeros(0), jnp.zeros(0))
        if self.ground_up._atoms() is not None:
            return self.line(amounts), weights
        starts, _, slopes, values = self.line.pieces
        above = self.ground_up.survival(starts) - (starts[:, None] < amounts[None, :]) @ weights
        on_flats = jnp.where(slopes == 0, -jnp.diff(above, append=0.0), 0.0)
        return jnp.append(self.line(amounts), values), jnp.append(weights, on_flats)


def _within(piece: Pieces, y: Array) -> Array:
    """The amounts of X on one piece that have the values y, or else its nearer end."""
    is_above = y > piece.values
    x = piece.starts + ratio(jnp.where(jnp.isinf(y), 0.0, y - piece.values), piece.slopes)
    is_past = is_above & ((piece.slopes == 0) | jnp.isinf(y) | (x >= piece.ends))
    return jnp.where(is_past, piece.ends, jnp.where(is_above, x, piece.starts))
