"""The posterior of all segments and their population, in coordinates where it is nearly normal."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.inference import chunks, newton
from jaxact.inference.pooling.normal_model import Expansion, GivenSpread, spread_factor, spread_size
from jaxact.inference.pooling.segments import Frame, SegmentGroup
from jaxact.numerics.linalg import Cholesky, derivatives, symmetric_eigen
from jaxact.programs import program

_MOST_STEPS = 200  # of the fit that is common to all
_STEPS_A_ROUND = 25
_ROUNDS = 12
# However thin the segments, W counts a logarithm's error as at most 1/√this.
_LEAST_LOG_INFORMATION = 4.0
_LEAST_SHARE = 1e-3  # of the average information, in W, where no coordinate is a logarithm
_MOST_GAIN = 12.0  # in a log-likelihood
_LONGEST_MOVE = 1.0  # of the normals behind A in one round, within which the expansions hold
_SLIGHT = 1e-8  # of an average segment's information; it keeps the centre's precision regular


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


def _each_segment(function: Callable[..., Any], groups: Any, *by_segment: Any) -> Any:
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
        status_code: that of the common fit.
    """

    frame: Frame
    groups: tuple[SegmentGroup, ...]
    origin: Array
    unit: Array
    expansions: Expansion
    prior: Expansion
    spread_mode: Array
    spread_root: Array
    status_code: Array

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
        departures = given.departures(centre, own.reshape(given.offsets.shape))
        return normals, given, self.origin + centre, departures

    def potential(self, z: Array) -> Array:
        """The negative log density, with the true likelihoods."""
        normals, given, centre, departures = self._unpacked(z)
        points = centre[None] + departures @ given.factor.T
        likelihoods = _each_segment(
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


def _minimum(loss: Callable[[Array], Array], start: Array, steps: int) -> newton.Optimum:
    step = newton.dense_step(loss, newton.Unbounded(len(start)))
    return newton.minimise(step, start, steps, thorough=False)


def _expansion(function: Callable[[Array], Array], x: Array, whitening: Any) -> Expansion:
    """Of a log density at x. `whitening` is R and R⁻¹, for which RᵀHR is of order 1.

    Where the curvature is slight or has the wrong sign, a quadratic would promise a gain that is
    not there. So each direction gets enough to keep that gain below `_MOST_GAIN`.
    """
    root, inverse = whitening
    _, gradient, hessian = derivatives(function, x)
    values, vectors = symmetric_eigen(-root.T @ hessian @ root)
    least = (gradient @ root @ vectors) ** 2 / (2 * _MOST_GAIN) + _SLIGHT
    turned = inverse.T @ vectors
    information = (turned * jnp.maximum(jnp.abs(values), least)[None]) @ turned.T
    return Expansion(gradient + information @ x, information)


def _unit(average: Array, shares: Array, logarithmic: Array, places: np.ndarray) -> Array:
    """W, from the average information and each segment's multiple of it.

    The median segment is the measure, as a huge one would make any spread seem wide.
    """
    most_events = jnp.max(jnp.where(logarithmic, jnp.diagonal(average), 0.0))
    least = jnp.where(most_events > 0, _LEAST_LOG_INFORMATION / most_events, _LEAST_SHARE)
    share = jnp.maximum(jnp.quantile(shares, 0.5, method="lower"), jnp.minimum(least, 1.0))
    information = share * average + jnp.diag(_LEAST_LOG_INFORMATION * logarithmic)
    is_common = ~np.isin(np.arange(len(average)), places)
    return Cholesky.of(information, jnp.asarray(is_common)).root[:, places]


class _Round(NamedTuple):
    normals: Array
    centre: Array
    expansions: Expansion
    prior: Expansion


@program
def prepare(frame: Frame, groups: tuple[SegmentGroup, ...]) -> Hierarchy:
    """Find the common fit. Then, in turn, expand each likelihood at its segment's mode given the
    population, and find the likeliest population given those expansions.
    """
    chart, places = frame.chart, frame.varying_places
    count = sum(chunks.length_of(group.data) for group in groups)

    def common_energy(x: Array) -> Array:
        return -jnp.sum(_each_segment(partial(frame.log_likelihood, x), groups)) - frame.log_prior(
            x
        )

    origin, code, _ = _minimum(common_energy, chart.origin, _MOST_STEPS)
    average = derivatives(common_energy, origin)[2] / count
    root = Cholesky.of(average, jnp.zeros(len(origin), bool)).root
    whitening = (root, root.T @ average)

    def share(segment: SegmentGroup) -> Array:
        """Its information over the average one."""
        hessian = derivatives(lambda x: frame.log_likelihood(x, segment), origin)[2]
        return jnp.abs(jnp.trace(root.T @ hessian @ root)) / len(origin)

    unit = _unit(average, _each_segment(share, groups), chart.logarithmic, places)

    def spread_energy(normals: Array, expansions: Expansion, prior: Expansion) -> Array:
        given = GivenSpread.of(spread_factor(unit, normals), expansions, prior)
        return normals @ normals / 2 - given.log_evidence

    def improve(last: _Round, _: None) -> tuple[_Round, None]:
        factor = spread_factor(unit, last.normals)

        def expanded(segment: SegmentGroup) -> Expansion:
            def likelihood(move: Array) -> Array:
                return frame.log_likelihood(origin + move, segment)

            def energy(u: Array) -> Array:
                return u @ u / 2 - likelihood(last.centre + factor @ u)

            mode = _minimum(energy, jnp.zeros(len(places)), _STEPS_A_ROUND).point
            return _expansion(likelihood, last.centre + factor @ mode, whitening)

        expansions = _each_segment(expanded, groups)
        prior = _expansion(lambda move: frame.log_prior(origin + move), last.centre, whitening)
        energy = partial(spread_energy, expansions=expansions, prior=prior)
        move = _minimum(energy, last.normals, _STEPS_A_ROUND).point - last.normals
        normals = last.normals + move / jnp.maximum(jnp.linalg.norm(move) / _LONGEST_MOVE, 1.0)
        centre = GivenSpread.of(spread_factor(unit, normals), expansions, prior).centre(0.0)
        found = _Round(normals, centre, expansions, prior)
        is_finite = jnp.isfinite(energy(normals))
        return jax.tree.map(partial(jnp.where, is_finite), found, last), None

    nothing = Expansion(jnp.zeros_like(origin), jnp.zeros_like(average))
    equal_shares = Expansion(jnp.zeros((count, len(origin))), jnp.tile(average, (count, 1, 1)))
    first = _Round(jnp.zeros(spread_size(len(places))), 0 * origin, equal_shares, nothing)
    last, _ = lax.scan(improve, first, length=_ROUNDS)

    energy = partial(spread_energy, expansions=last.expansions, prior=last.prior)
    # The data can only add to the prior's precision of 1.
    values, vectors = symmetric_eigen(derivatives(energy, last.normals)[2])
    spread_root = vectors * lax.rsqrt(jnp.maximum(values, 1.0))[None]
    approximation = (last.expansions, last.prior, last.normals, spread_root)
    return Hierarchy(frame, groups, origin, unit, *approximation, code)
