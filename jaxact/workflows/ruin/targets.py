"""The capital, loading or retention that gives a target probability of ruin."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import InputError
from jaxact.models.base import as_float, with_fields
from jaxact.models.ruin.process import RiskProcess
from jaxact.numerics.roots import positive_root
from jaxact.numerics.tracing import is_traced, nan_unless, nan_with
from jaxact.workflows.losses import grids
from jaxact.workflows.ruin import ways
from jaxact.workflows.ruin.probability import choose_way, meaning_of, warn_if_certain

# log(ψ/target) for a process and a capital.
Excess = Callable[[RiskProcess, Array], Array]
# The unknown, and the process and the capital that it leads to.
Solution = tuple[Array, RiskProcess, Array]

_AIM = 1e-4  # the relative error of the probability at a solution
_TRANSFORM_NOISE = 1e-8  # the rounding that the inversion leaves in log(ψ/target)
_NEAR = 2e-3  # the first stride in the logarithm, from the solution on a coarser grid
_root = partial(positive_root, close_enough=1e-10)  # a smaller log(ψ/target) is lost in rounding


def _capital(excess: Excess, near: Array | None, process: RiskProcess, *_: Any) -> Solution:
    """The root of ψ(u) = target, or zero if the target is met with no capital."""
    needed = excess(process, jnp.zeros(())) > 0

    def margin(capital: Array) -> Array:
        """Where none is needed, a stand-in with a root keeps the search and its gradient finite."""
        return jnp.where(needed, -excess(process, capital), capital - 1)

    guess, stride = (10 * process.severity._scale, 0.5) if near is None else (near, _NEAR)
    found = _root(margin, guess, tolerance=1e-11, stride=stride)
    found = jnp.where(needed, found, 0.0)
    return found, process, found


def _loading(
    excess: Excess, near: Array | None, process: RiskProcess, capital: Array, _: Any
) -> Solution:
    """The search is in 1 + θ, which is positive even where the loading θ is not."""

    def priced(multiple: Array) -> RiskProcess:
        premium_rate = multiple * process.claim_rate * process.severity._moment(1)
        return with_fields(process, premium_rate=premium_rate)

    def margin(multiple: Array) -> Array:
        return -excess(priced(multiple), capital)

    guess, stride = (jnp.array(1.2), 0.1) if near is None else (1 + near, _NEAR)
    multiple = _root(margin, guess, tolerance=1e-12, stride=stride)
    return multiple - 1, priced(multiple), capital


def _retention(
    excess: Excess, near: Array | None, process: RiskProcess, capital: Array, loading: Array
) -> Solution:
    """The largest retention that meets the target: infinite if none is needed, NaN if none does.

    Cover costs, so ruin need not rise with the retention. A scan from above finds where to search.
    """

    def excess_at(process: RiskProcess, capital: Array, loading: Array, retention: Array) -> Array:
        return excess(process.reinsured(retention, loading), capital)

    def scan(process: RiskProcess, capital: Array, loading: Array) -> tuple[Array, Array]:
        candidates = jnp.maximum(capital, process.severity._scale) * np.geomspace(1e4, 1e-4, 65)
        return candidates, lax.map(partial(excess_at, process, capital, loading), candidates) <= 0

    given = (process, capital, loading)
    if near is None:
        candidates, meets = scan(*lax.stop_gradient(given))
        nearest, stride = candidates[jnp.argmax(meets)], 0.3
    else:
        nearest, stride, meets = near, _NEAR, jnp.array(True)
    found = _root(partial(excess_at, *given), nearest, tolerance=1e-11, stride=stride)
    found = jnp.where(jnp.any(meets), found, jnp.nan)
    met_without_cover = excess(process, capital) <= 0
    found = jnp.where(met_without_cover, jnp.inf, found)
    finite_retention = jnp.where(jnp.isfinite(found), found, nearest)
    return found, process.reinsured(finite_retention, loading), capital


@dataclass(frozen=True)
class _Solver:
    """Finds an unknown on one grid. It is hashable, so its compiled programs are kept."""

    unknown: Callable[..., Solution]

    def __call__(
        self, plan: ways.RuinPlan, inputs: Any, target: Array, near: Array | None = None
    ) -> grids.Graded:
        """The unknown, judged by the relative error of the probability there.

        The search starts from `near`, the solution on a coarser grid, if there is one.
        """
        process, horizon, *given = inputs

        @jax.jit  # so that it is traced once for all its uses
        def at(process: RiskProcess, horizon: Any, capital: Array) -> grids.Graded:
            return ways.graded_probability(plan, (process, horizon, None), capital)

        def excess(process: RiskProcess, capital: Array) -> Array:
            probability = at(process, horizon, capital).values
            miss = jnp.log(jnp.maximum(probability, 1e-300) / target)
            is_noise = (plan.way == "transform") & (jnp.abs(miss) < _TRANSFORM_NOISE)
            return miss - lax.stop_gradient(jnp.where(is_noise, miss, 0.0))

        value, solved, capital = self.unknown(excess, near, process, *given)
        there = at(*lax.stop_gradient((solved, horizon, capital)))
        # With no solution there is nothing to refine.
        error = jnp.where(jnp.isfinite(value), nan_unless(there.values >= 0, there.errors), 0.0)
        value = nan_unless((target > 0) & (target < 1) & ~jnp.isnan(value), value)
        return grids.graded(value, error, 0.0, target)


def _required(
    unknown: Callable[..., Solution],
    process: RiskProcess,
    probability: Any,
    capital: Any,
    loading: Any,
    horizon: Any,
    dates: int | None,
    nodes: int | None,
) -> Array:
    meaning = meaning_of(process, capital, horizon, dates)
    if not is_traced(probability):
        targets = np.asarray(probability)
        if not np.all((targets > 0) & (targets < 1)):
            raise InputError(f"the target probability must lie between 0 and 1, not {probability}")
    if np.ndim(capital):
        raise InputError("give one capital at a time")
    way = choose_way(process, meaning, "numerical" if unknown is _retention else None)
    horizon = None if horizon is None else as_float(horizon)
    probability, capital, loading = map(as_float, (probability, capital, loading))

    ladders, choice = ways.ladders_for(way, process, horizon, dates, nodes)
    ladders = tuple(ladder._replace(aim=_AIM) for ladder in ladders)
    inputs = (process, horizon, capital, loading)
    values, _ = grids.refine(_Solver(unknown), ladders, choice, inputs, probability, resumes=True)
    return values


def _require_found(result: Array, cause: str) -> Array:
    if not is_traced(result) and np.isnan(np.asarray(result)).any():
        raise InputError(cause)
    return result


def required_capital(
    process: RiskProcess,
    probability: Any,
    *,
    horizon: Any = None,
    dates: int | None = None,
    nodes: int | None = None,
) -> Array:
    """The least capital at which `ruin` is no likelier than `probability`.

    It is infinite if ruin is certain. The grid grows until the probability there is good to 1e-4
    of itself.
    """
    result = _required(_capital, process, probability, 0.0, 0.0, horizon, dates, nodes)
    if horizon is None:
        warn_if_certain(process)
        result = jnp.where(process._profitable, result, jnp.inf)
        result = nan_with(process, result)
    return _require_found(
        result, "no capital that the grid can resolve meets the target probability"
    )


def required_loading(
    process: RiskProcess,
    probability: Any,
    capital: Any,
    *,
    horizon: Any = None,
    dates: int | None = None,
    nodes: int | None = None,
) -> Array:
    """The loading at which `ruin` has `probability`. The process's own premium is ignored."""
    result = _required(_loading, process, probability, capital, 0.0, horizon, dates, nodes)
    return _require_found(
        result,
        "no loading gives the target probability: "
        "the mean claim is infinite, or the capital alone meets it",
    )


def required_retention(
    process: RiskProcess,
    probability: Any,
    capital: Any,
    *,
    reinsurance_loading: Any,
    horizon: Any = None,
    dates: int | None = None,
    nodes: int | None = None,
) -> Array:
    """The largest retention per claim at which `ruin` has `probability`.

    It is infinite if no cover is needed.
    """
    result = _required(
        _retention, process, probability, capital, reinsurance_loading, horizon, dates, nodes
    )
    return _require_found(
        result,
        "no retention meets the target probability: the cover costs too much for this capital",
    )
