"""The search for the coordinates of a `Hierarchy`.

It runs on the host, around two programs: the derivatives of the segments' likelihoods, and those of
the population's evidence. As one program it would compile each of them many times over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitError
from jaxact.inference import chunks
from jaxact.inference.pooling.hierarchy import Hierarchy, over_segments
from jaxact.inference.pooling.normal_model import Expansion, GivenSpread, spread_factor, spread_size
from jaxact.inference.pooling.segments import Frame, SegmentGroup
from jaxact.numerics.linalg import LEAST_PIVOT, derivatives
from jaxact.programs import Effort, program

_MOST_STEPS = 200  # of the fit that is common to all
_STEPS_A_ROUND = 25
_ROUNDS = 12
_NEAR = 1e-8  # the squared distance from a minimum, in standard errors, at which a search ends
_ROUNDING = 1e-12  # of an energy, relative to its size
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e12
# However thin the segments, W counts a logarithm's error as at most 1/√this.
_LEAST_LOG_INFORMATION = 4.0
_LEAST_SHARE = 1e-3  # of the average information, in W, where no coordinate is a logarithm
_MOST_GAIN = 12.0  # in a log-likelihood
_LONGEST_MOVE = 1.0  # of the normals behind A in one round, within which the expansions hold
_SLIGHT = 1e-8  # of an average segment's information; it keeps the centre's precision regular


class _Energy(NamedTuple):
    """A negative log density with its derivatives, for each of a stack of points."""

    value: Any
    gradient: Any
    hessian: Any

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.value + self.gradient.sum(1) + self.hessian.sum((1, 2)))


def _where(condition: np.ndarray, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda first, second: np.where(condition, first.T, second.T).T, new, old)


def _directions(hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ and V with VᵀHV = diag λ. The λ are those of H at a unit diagonal, so have no units."""
    diagonals = np.abs(np.diagonal(hessians, 0, 1, 2))
    scales = np.where(diagonals > 0, diagonals, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(hessians * scales[:, None] * scales[:, :, None])
    return values, vectors * scales[:, :, None]


def _minima(
    energy: Callable[[np.ndarray], _Energy], points: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Damped Newton steps from each point, with |λ| for each curvature. And which have arrived."""
    here, damping = energy(points), np.zeros(len(points))
    is_usable = here.is_finite
    here = _where(is_usable, here, jax.tree.map(np.zeros_like, here))
    for _ in range(steps):
        values, vectors = _directions(here.hessian)
        slopes = np.einsum("bij,bi->bj", vectors, here.gradient)
        curvatures = np.maximum(np.abs(values), LEAST_PIVOT)
        is_near = np.sum(slopes**2 / curvatures, 1) < _NEAR
        if np.all(is_near | (damping > _MOST_DAMPING)):
            break
        trials = points - np.einsum("bij,bj->bi", vectors, slopes / (curvatures + damping[:, None]))
        there = energy(trials)
        is_lower = there.value <= here.value + _ROUNDING * np.abs(here.value)
        is_better = is_usable & there.is_finite & is_lower
        points, here = _where(is_better, (trials, there), (points, here))
        damping = np.where(is_better, damping / 10, np.maximum(10 * damping, _FIRST_DAMPING))
    return points, is_usable & is_near


@program(effort=Effort.LEAST)
def _layout(frame: Frame) -> tuple[Array, Array, Array]:
    return frame.chart.origin, frame.chart.logarithmic, jnp.asarray(frame.varying_places)


@program
def _energies(frame: Frame, groups: Any, points: Array, centre: Array) -> tuple[_Energy, _Energy]:
    """Of each segment's likelihood at its own point, and of the prior at the centre."""

    def of_segment(segment: SegmentGroup, point: Array) -> _Energy:
        return _Energy(*derivatives(lambda x: -frame.log_likelihood(x, segment), point))

    prior = derivatives(lambda x: -frame.log_prior(x, unbounded=True), centre)
    return over_segments(of_segment, groups, points), _Energy(*(part[None] for part in prior))


@program(effort=Effort.LEAST)
def _given_normals(
    unit: Array, normals: Array, expansions: Expansion, prior: Expansion
) -> tuple[_Energy, Array, Array]:
    """The energy of the normals behind A; and given them, B and the likeliest centre."""

    def energy(normals: Array) -> tuple[Array, Any]:
        given = GivenSpread.of(spread_factor(unit, normals), expansions, prior)
        return normals @ normals / 2 - given.log_evidence, (given.factor, given.centre(0.0))

    def gradient(normals: Array) -> tuple[Array, Any]:
        (value, population), slopes = jax.value_and_grad(energy, has_aux=True)(normals)
        return slopes, (value, slopes, population)

    hessian, (value, slopes, (factor, centre)) = jax.jacfwd(gradient, has_aux=True)(normals)
    return _Energy(value[None], slopes[None], hessian[None]), factor, centre


def _expansions(energy: _Energy, points: np.ndarray, root: np.ndarray) -> Expansion:
    """Of log densities at their points, given an R for which RᵀHR is of order 1.

    Where the curvature is slight or has the wrong sign, a quadratic would promise a gain that is
    not there. So each direction gets enough to keep that gain below `_MOST_GAIN`.
    """
    values, vectors = np.linalg.eigh(root.T @ energy.hessian @ root)
    least = np.einsum("bi,bij->bj", energy.gradient @ root, vectors) ** 2 / (2 * _MOST_GAIN)
    turned = np.linalg.inv(root).T @ vectors
    curvatures = np.maximum(np.abs(values), least + _SLIGHT)
    information = (turned * curvatures[:, None]) @ turned.swapaxes(1, 2)
    slopes = np.einsum("bij,bj->bi", information, points) - energy.gradient
    return Expansion(slopes, information)  # type: ignore[arg-type]


def _inverse_root(information: np.ndarray) -> np.ndarray:
    """The R with R Rᵀ the inverse, from Cholesky's factor."""
    scales = np.diagonal(information) ** -0.5
    lower = np.linalg.cholesky(information * np.outer(scales, scales))
    return scales[:, None] * np.linalg.inv(lower).T


def _unit(average: Any, shares: Any, logarithmic: Any, places: Any) -> np.ndarray:
    """W, from the average information and each segment's multiple of it.

    The median segment is the measure, as a huge one would make any spread seem wide.
    """
    most_events = np.max(np.where(logarithmic, np.diagonal(average), 0.0))
    least = _LEAST_LOG_INFORMATION / most_events if most_events > 0 else _LEAST_SHARE
    share = max(np.quantile(shares, 0.5, method="lower"), min(least, 1.0))
    information = share * average + np.diag(_LEAST_LOG_INFORMATION * logarithmic)
    unit = np.zeros((len(average), len(places)))
    unit[places] = _inverse_root(information[np.ix_(places, places)])
    return unit


class _Population(NamedTuple):
    """The likeliest one, given the expansions. `curvature` is that of its normals' energy."""

    expansions: Expansion
    prior: Expansion
    normals: np.ndarray
    curvature: np.ndarray
    factor: np.ndarray
    centre: np.ndarray

    @classmethod
    def at(cls, unit: Any, normals: Any, expansions: Expansion, prior: Expansion) -> "_Population":
        energy, factor, centre = jax.device_get(_given_normals(unit, normals, expansions, prior))
        return cls(expansions, prior, normals, energy.hessian[0], factor, centre)


class _Search(NamedTuple):
    frame: Frame
    groups: tuple[SegmentGroup, ...]
    segments: int

    def energies(self, points: np.ndarray, centre: np.ndarray) -> tuple[_Energy, _Energy]:
        points = np.broadcast_to(points, (self.segments, len(centre)))
        return jax.device_get(_energies(self.frame, self.groups, points, centre))

    def common(self, points: np.ndarray) -> _Energy:
        """With every segment at one point."""
        each, prior = self.energies(points, points[0])
        return jax.tree.map(lambda own, more: own.sum(0) + more, each, prior)

    def modes(self, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """Each segment's likeliest move from the centre, given the population."""

        def energy(u: np.ndarray) -> _Energy:
            own, _ = self.energies(centre + u @ factor.T, centre)
            hessian = factor.T @ own.hessian @ factor + np.eye(u.shape[1])
            return _Energy(own.value + np.sum(u**2, 1) / 2, own.gradient @ factor + u, hessian)

        start = np.zeros((self.segments, factor.shape[1]))
        return _minima(energy, start, _STEPS_A_ROUND)[0] @ factor.T

    def improved(self, last: _Population, origin: Any, unit: Any, root: Any) -> _Population:
        """One round. If it fails, the population stays as it was."""
        moves = last.centre + self.modes(origin + last.centre, last.factor)
        each, of_prior = self.energies(origin + moves, origin + last.centre)
        if not (each.is_finite.all() and of_prior.is_finite.all()):
            return last
        expansions = _expansions(each, moves, root)
        prior = Expansion(*(part[0] for part in _expansions(of_prior, last.centre[None], root)))

        def energy(normals: np.ndarray) -> _Energy:
            return jax.device_get(_given_normals(unit, normals[0], expansions, prior)[0])

        move = _minima(energy, last.normals[None], _STEPS_A_ROUND)[0][0] - last.normals
        normals = last.normals + move / max(float(np.linalg.norm(move)) / _LONGEST_MOVE, 1.0)
        found = _Population.at(unit, normals, expansions, prior)
        return found if np.isfinite(found.curvature).all() else last


@np.errstate(all="ignore")
def prepare(frame: Frame, groups: tuple[SegmentGroup, ...]) -> Hierarchy:
    """Find the common fit. Then, in turn, expand each likelihood at its segment's mode given the
    population, and find the likeliest population given those expansions.
    """
    count = sum(chunks.length_of(group.data) for group in groups)
    search = _Search(jax.device_put(frame), jax.device_put(groups), count)
    start, logarithmic, places = jax.device_get(_layout(search.frame))

    (origin,), (has_arrived,) = _minima(search.common, start[None], _MOST_STEPS)
    average = search.common(origin[None]).hessian[0] / count
    if not has_arrived or _directions(average[None])[0].min() < LEAST_PIVOT:
        raise FitError(
            f"even all segments together do not determine {frame.method.model.__name__}. Use more "
            "data, tighter priors or a simpler model"
        )
    root = _inverse_root(average)
    each, _ = search.energies(origin, origin)
    shares = np.abs(np.trace(root.T @ each.hessian @ root, 0, 1, 2)) / len(origin)
    unit = _unit(average, shares, logarithmic, places)

    nothing: Any = (0 * origin, 0 * average)
    equal_shares: Any = (np.zeros((count, len(origin))), np.tile(average, (count, 1, 1)))
    normals = np.zeros(spread_size(len(places)))
    last = _Population.at(unit, normals, Expansion(*equal_shares), Expansion(*nothing))
    for _ in range(_ROUNDS):
        last = search.improved(last, origin, unit, root)

    values, vectors = np.linalg.eigh(last.curvature)
    spread_root = vectors / np.sqrt(np.maximum(values, 1.0))  # the data only adds to the prior's 1
    arrays: Any = (origin, unit, last.expansions, last.prior, last.normals, spread_root)
    return Hierarchy(frame, groups, *arrays)
