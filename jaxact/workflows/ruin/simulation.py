"""Ruin by simulation."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.display import Plottable, as_html, keeps_inputs, table_of
from jaxact.errors import InputError, require_choice, require_count
from jaxact.inference.progress import label_if_wanted
from jaxact.models.base import as_float
from jaxact.models.ruin import paths as engines
from jaxact.models.ruin.process import RiskProcess
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.tracing import has_no_nan, is_traced, jumping_with, nan_unless
from jaxact.programs import Effort, program
from jaxact.workflows.losses.aggregate import LANES, MAX_PATHS, over_paths, require_claims_in_limit
from jaxact.workflows.ruin.probability import meaning_of, warn_if_certain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

METHODS = ("plain", "tilted", "conditional")
# A small simulation runs in narrower blocks.
_FEW_PATHS, _FEW_LANES = 2048, 256


class RuinPaths(NamedTuple):
    """A simulated probability of ruin for each capital.

    The last three attributes have a further, last axis of paths.

    Attributes:
        probability, error: the estimate and its Monte Carlo standard error.
        weight: each path's term in the estimate. A mean given ruin is the mean with these weights.
        time, deficit: at ruin; NaN for a path that is not ruined, and for the conditional method.
    """

    probability: Array
    error: Array
    weight: Array
    time: Array
    deficit: Array

    def to_frame(self) -> "pd.DataFrame":
        """A row for each capital."""
        return table_of(self, ("probability", "error"))

    def plot(self, kind: str | None = None, ax: Any = None) -> "Axes":
        """As for every result."""
        return Plottable.plot(self, kind, ax)

    def _repr_html_(self) -> str | None:
        return as_html(self)


@program(static_argnums=(0, 1), effort=Effort.FULL)
def _block(
    method: str,
    dates: int | None,
    process: RiskProcess,
    capital: Array,
    horizon: Array,
    key: Array,
    paths: Array,
) -> Any:
    """The outcomes of some numbered paths: a row for each path, and a column for each capital."""
    seed = samplers.seed_of(key)

    def one(capital: Array) -> engines.PathOutcomes:
        """What a plain call refuses is NaN. Its paths get stand-ins, or might never end."""
        is_usable = (capital >= 0) & (capital < jnp.inf) & (horizon > 0) & has_no_nan(process)
        if method == "plain":
            is_usable &= horizon < jnp.inf
        found = outcomes(jnp.where(is_usable, capital, 0.0), jnp.where(is_usable, horizon, 0.0))
        return jax.tree.map(partial(nan_unless, is_usable), found)

    def outcomes(capital: Array, horizon: Array) -> engines.PathOutcomes:
        if method == "conditional":
            return engines.conditional(process, capital, seed, paths)
        engine = engines.plain if method == "plain" else engines.tilted
        interval = None if dates is None else horizon / dates
        return engine(process, capital, horizon, interval, seed, paths)

    return jax.tree.map(jnp.transpose, lax.map(one, capital.ravel()))


@program(static_argnums=0)
def _summarise(shape: tuple[int, ...], outcomes: engines.PathOutcomes) -> RuinPaths:
    weight, time, deficit = (part.T.reshape(*shape, -1) for part in outcomes)
    error = jnp.std(weight, -1, ddof=1) / np.sqrt(weight.shape[-1])
    return RuinPaths(jnp.mean(weight, -1), error, weight, time, deficit)


def _draws_per_path(process: RiskProcess, method: str, capital: Array, horizon: Any) -> Array:
    """About how many claims, or ladder heights, a path takes."""
    if method == "plain":
        return process.claim_rate * horizon
    if method == "conditional":
        return 1 / process.loading
    r = process.adjustment_coefficient
    if np.isnan(r):
        raise InputError("tilting needs an adjustment coefficient, and this process has none")
    # Under the tilt, claims come at the rate λ + cR, and the surplus falls at the rate λM'(R) - c.
    fall = process.claim_rate * jax.grad(process.severity._mgf_excess)(r) - process.premium_rate
    until_ruin = (jnp.max(capital) + process.severity._scale) / fall
    duration = min(until_ruin, np.inf if horizon is None else horizon)
    return duration * (process.claim_rate + process.premium_rate * r)


def _choose_method(process: RiskProcess, finite: bool, method: str | None) -> str:
    """The default method, or the given one if it suits the process and the horizon."""
    if method is None:
        if is_traced(process, jnp.zeros(())):  # inside jit, all that is computed is abstract
            light_tailed = process.severity._has_mgf
        else:
            light_tailed = not np.isnan(process.adjustment_coefficient)
        for_ultimate = "tilted" if light_tailed else "conditional"
        method = "plain" if finite else for_ultimate
    require_choice("method", method, METHODS)
    if method == "plain" and not finite:
        raise InputError(
            "plain paths need a horizon; for ultimate ruin use the method tilted or conditional"
        )
    if method == "conditional" and (finite or process.severity._negative_part() is not None):
        raise InputError(
            "the conditional method is for ultimate ruin, with claims that are not negative"
        )
    return method


@takes_seed
@keeps_inputs
def simulate_ruin(
    process: RiskProcess,
    capital: Any,
    *,
    key: Array,
    horizon: Any = None,
    dates: int | None = None,
    paths: int = 10_000,
    method: str | None = None,
    progress: bool | None = None,
) -> RuinPaths:
    """Estimate `ruin` from simulated paths.

    `method` is "plain" (the default with a horizon), "tilted" (by the adjustment coefficient, which
    makes ruin certain and so needs no horizon) or "conditional" (for ultimate ruin with a heavy
    tail). Path i depends on the key and on i alone, and working memory does not grow with the
    number of claims. Under `vmap`, every set of parameters gets the same random numbers. A path
    is ruined or is not, so the probability's derivative is NaN: take that of `ruin`.

    Source: Siegmund (1976) for tilting; Asmussen and Kroese (2006) for the conditional method.
    """
    meaning = meaning_of(process, capital, horizon, dates)
    capital = as_float(capital)
    require_count("paths", paths, 2, MAX_PATHS // max(capital.size, 1))
    traced = is_traced(process, capital, horizon, key)
    if not meaning.finite and warn_if_certain(process):
        ones = jnp.ones((paths, capital.size))
        unknown = jnp.nan * ones
        return _summarise(capital.shape, engines.PathOutcomes(ones, unknown, unknown))
    method = _choose_method(process, meaning.finite, method)
    if not traced:
        per_path = float(_draws_per_path(process, method, capital, horizon))
        require_claims_in_limit(per_path * max(paths, LANES) * capital.size, "use fewer paths")
    end = as_float(np.inf if horizon is None else horizon)
    run = partial(_block, method, dates, process, capital, end, key)
    label = label_if_wanted("Simulating", progress)
    lanes = _FEW_LANES if paths <= _FEW_PATHS else LANES
    found = _summarise(capital.shape, over_paths(run, paths, traced, label, lanes))
    return found._replace(probability=jumping_with((process, capital, end), found.probability))
