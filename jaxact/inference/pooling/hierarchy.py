"""The posterior of all segments and their population, in coordinates where it is nearly normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.inference import chunks
from jaxact.inference.pooling.bounded_centre import inside
from jaxact.inference.pooling.normal_model import Expansion, GivenSpread, spread_factor
from jaxact.inference.pooling.segments import Frame, SegmentGroup


class PooledDraw(NamedTuple):
    """One draw, or with a first axis many. Segments are in the order of their groups.

    Attributes:
        values, credibility: by parameter, with an axis of segments.
        centre_values: the parameters at the population's centre.
        spreads: by parameter, the population's standard deviation in its coordinates.
        centre, factor: c and B, from which a new segment is drawn.
    """

    values: dict[str, Array]
    credibility: dict[str, Array]
    centre_values: dict[str, Array]
    spreads: dict[str, Array]
    centre: Array
    factor: Array


def over_segments(function: Callable[..., Any], groups: Any, *by_segment: Any) -> Any:
    """`function(segment, *its entries)` for the segments of all groups."""
    results, first = [], 0
    for group in groups:
        last = first + chunks.length_of(group.data)
        results.append(jax.vmap(function)(group, *(each[first:last] for each in by_segment)))
        first = last
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)


class Hierarchy(eqx.Module):
    """What NUTS samples: z holds the normals behind A, then c, then each segment's u.

    Attributes:
        origin: the fit that is common to all segments.
        unit: W.
        expansions, prior: the approximations of the segments' likelihoods and of the prior of c.
        spread_mode, spread_root: the normals behind A are mode + root z.
    """

    frame: Frame
    groups: tuple[SegmentGroup, ...]
    origin: Array
    unit: Array
    expansions: Expansion
    prior: Expansion
    spread_mode: Array
    spread_root: Array

    @property
    def centre(self) -> Array:
        """z at the approximate mode."""
        segments = len(self.expansions.slope)
        return jnp.zeros(len(self.spread_mode) + len(self.origin) + segments * self.unit.shape[1])

    def _unpacked(self, z: Array) -> tuple[Array, GivenSpread, Array, Array]:
        """The normals behind A, the `GivenSpread` given A, the centre and the u."""
        for_spread, for_centre, own = jnp.split(
            z, np.cumsum([len(self.spread_mode), len(self.origin)])
        )
        normals = self.spread_mode + self.spread_root @ for_spread
        given = GivenSpread.of(spread_factor(self.unit, normals), self.expansions, self.prior)
        centre = given.centre(for_centre)
        supports = self.frame.centre_supports
        if supports:
            sds = jnp.linalg.norm(given.centre_root, axis=0)
            point, volume = inside(self.frame.chart, supports, self.origin + centre, sds)
            centre = point - self.origin
            given = given._replace(log_volume=given.log_volume + volume)
        departures = given.departures(centre, own.reshape(given.offsets.shape))
        return normals, given, self.origin + centre, departures

    def potential(self, z: Array) -> Array:
        """The negative log density, with the true likelihoods."""
        normals, given, centre, departures = self._unpacked(z)
        points = centre[None] + departures @ given.factor.T
        likelihoods = over_segments(
            lambda segment, x: self.frame.log_likelihood(x, segment), self.groups, points
        )
        priors = self.frame.log_prior(centre) - (normals @ normals + jnp.sum(departures**2)) / 2
        return -(jnp.sum(likelihoods) + priors + given.log_volume)

    def model(self, z: Array) -> PooledDraw:
        _, given, centre, departures = self._unpacked(z)
        by_parameter = self.frame.chart.by_parameter
        return PooledDraw(
            values=jax.vmap(self.frame.values)(centre[None] + departures @ given.factor.T),
            credibility=jax.vmap(by_parameter)(given.credibility()),
            centre_values=self.frame.values(centre),
            spreads=by_parameter(jnp.linalg.norm(given.factor, axis=1)),
            centre=centre,
            factor=given.factor,
        )
