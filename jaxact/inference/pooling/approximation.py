"""The quick routes to a pooled posterior: normal distributions in the coordinates of `Hierarchy`.

There z is standard normal if every likelihood is, which is the nested Laplace approximation. The
guide z = m + L e, for standard normal e, improves on that. L has one block for the population and
one for each segment, so a step costs no more than the likelihoods do.

With the potential U, the *gap* g = Lᵀ∇U(z) - e is zero at every draw if the guide is the posterior.
A step along the natural gradient of the variational bound, at the rate η, is

    m ← m - η L mean(g),    L ← L (I - η/2 mean(g eᵀ + e gᵀ)/2).

"svi" moves both. "laplace" moves only m: the modes of many thin segments all lie to one side of
their means, and that would add up in the population's centre.

Source: Roeder, Wu and Duvenaud (2017) for the gradient that vanishes at the optimum.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.inference.diagnostics import misfit_faults
from jaxact.inference.pooling.hierarchy import Hierarchy, PooledDraw
from jaxact.programs import program

_STEPS_A_CALL = 50
_PARTICLES = 4
_DRAWS_A_CALL = _STEPS_A_CALL * _PARTICLES
_FIRST_RATE, _LAST_RATE = 0.1, 0.005
_WIDEST_GAP = 10.0  # in a step, so that one draw from a steep tail does not throw the guide
_USABLE_MISFIT = 0.7
_POPULATION_WEIGHT = 0.5  # the spread's posterior is always skewed, and the segments hardly feel it
_MOST_LOST_SHARE = 0.01


class Schedule(NamedTuple):
    steps: int
    moves_spread: bool


SCHEDULES = {"laplace": Schedule(300, False), "svi": Schedule(1000, True)}


class _Blocks(NamedTuple):
    """m and L of independent blocks of one size."""

    means: Array
    factors: Array

    @classmethod
    def standard(cls, count: int, size: int) -> "_Blocks":
        arrays: Any = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
        return cls(*arrays)

    def points(self, normals: Array) -> Array:
        return self.means + jnp.einsum("bij,bj->bi", self.factors, normals)

    def gaps(self, slopes: Array, normals: Array) -> Array:
        return jnp.einsum("bij,bi->bj", self.factors, slopes) - normals

    def stepped(self, gaps: Array, normals: Array, rates: Array) -> "_Blocks":
        """From the particles' gaps and normals, at the `rates` of m and of L."""
        gaps = jnp.clip(jnp.where(jnp.isfinite(gaps), gaps, 0.0), -_WIDEST_GAP, _WIDEST_GAP)
        move = jnp.einsum("bij,bj->bi", self.factors, jnp.mean(gaps, 0))
        products = jnp.einsum("pbi,pbj->bij", gaps, normals) / _PARTICLES
        stretch = self.factors @ (products + products.mT) / 4
        return _Blocks(self.means - rates[0] * move, self.factors - rates[1] * stretch)


@program
def _advance(hierarchy: Hierarchy, guide: list[_Blocks], key: Array, call: int, rates: Any) -> Any:
    """The guide after a step at each of the `rates`, and each particle's draw and gaps."""

    def by_kind(vector: Array) -> list[Array]:
        parts = jnp.split(vector, [guide[0].means.size])
        return [part.reshape(own.means.shape) for part, own in zip(parts, guide, strict=True)]

    def step(guide: list[_Blocks], inputs: tuple[Array, Array]) -> Any:
        normals, rates = inputs

        def particle(normals: Array) -> tuple[PooledDraw, Array, list[Array]]:
            z = jnp.concatenate(list(map(jnp.ravel, map(_Blocks.points, guide, by_kind(normals)))))
            energy, slopes = jax.value_and_grad(hierarchy.potential)(z)
            gaps = list(map(_Blocks.gaps, guide, by_kind(slopes), by_kind(normals)))
            return hierarchy.model(z), normals @ normals / 2 - energy, gaps

        draws, log_weights, gaps = jax.vmap(particle)(normals)
        stepped = map(_Blocks.stepped, guide, gaps, jax.vmap(by_kind)(normals), [rates] * 2)
        return list(stepped), (
            draws,
            log_weights,
            jnp.hstack([gap.reshape(_PARTICLES, -1) for gap in gaps]),
        )

    shape = (_STEPS_A_CALL, _PARTICLES, len(hierarchy.centre))
    normals = jax.random.normal(jax.random.fold_in(key, call), shape)
    guide, found = lax.scan(step, guide, (normals, rates))
    return guide, jax.tree.map(lambda leaf: leaf.reshape(_DRAWS_A_CALL, *leaf.shape[2:]), found)


def calls(schedule: Schedule, draws: int) -> int:
    return schedule.steps // _STEPS_A_CALL + math.ceil(draws / _DRAWS_A_CALL)


def run(
    hierarchy: Hierarchy, key: Array, schedule: Schedule, draws: int, advance: Callable[[int], None]
) -> tuple[PooledDraw, dict[str, np.ndarray]]:
    """Fit the guide and draw from it. The statistics hold the worst coordinate's `gap`.

    The posterior ends where the spread is too wide to compute. A draw from there is `lost`, and
    another stands in for it.
    """
    population = len(hierarchy.spread_mode) + len(hierarchy.origin)
    segments = len(hierarchy.expansions.slope), hierarchy.unit.shape[1]
    guide = [_Blocks.standard(1, population), _Blocks.standard(*segments)]
    rates = np.zeros((calls(schedule, draws) * _STEPS_A_CALL, 2))
    falling = np.geomspace(_FIRST_RATE, _LAST_RATE, schedule.steps)
    rates[: schedule.steps] = np.outer(falling, [1, schedule.moves_spread])

    parts = []
    for call, own_rates in enumerate(rates.reshape(-1, _STEPS_A_CALL, 2)):
        guide, part = _advance(hierarchy, guide, key, call, own_rates)
        if not own_rates.any():
            parts.append(jax.device_get(part))
        advance(1)
    found, log_weights, gaps = jax.tree.map(lambda *each: np.concatenate(each)[:draws], *parts)

    is_lost = ~np.isfinite(log_weights) | ~np.isfinite(gaps).all(1)
    rows = np.arange(draws)
    if not is_lost.all():
        rows[is_lost] = np.resize(rows[~is_lost], is_lost.sum())
    gaps = np.abs(gaps[rows])
    gaps[:, :population] *= _POPULATION_WEIGHT
    worst = np.argmax(np.mean(gaps, 0))
    statistics = {"log_weight": log_weights[rows], "gap": gaps[:, worst], "lost": is_lost}
    return jax.tree.map(lambda leaf: leaf[rows], found), statistics


def diagnose(statistics: dict[str, Any]) -> tuple[dict[str, float], list[str], bool]:
    """The diagnostics, what is wrong with them, and whether that makes the draws unusable.

    The `misfit` is the mean absolute gap of the worst coordinate. A segment's mean that is off by
    one standard deviation gives 1. Unlike Pareto's k, it does not grow with the number of segments.
    """
    misfit = float(np.max(np.mean(statistics["gap"], 0)))
    is_cut_off = bool(np.any(np.mean(statistics["lost"], 0) > _MOST_LOST_SHARE))
    faults = misfit_faults(misfit)
    if is_cut_off:
        faults.append("some of its draws have no likelihood (use NUTS)")
    return {"misfit": misfit}, faults, is_cut_off or not misfit < _USABLE_MISFIT
