"""Many posteriors in one call."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jaxact.errors import InputError
from jaxact.inference import chunks, nuts, padding, svi
from jaxact.inference.batch import members_of
from jaxact.inference.bounds import Bounds
from jaxact.inference.diagnostics import diagnose_nuts, diagnose_svi, posterior_status
from jaxact.inference.draws import Draws, Fitting
from jaxact.inference.fixed import FixedValues
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.posterior import (
    Posterior,
    Tuning,
    convergence_of,
    passed_bound,
    require_settings,
    sampling_method,
)
from jaxact.inference.prior_words import priors_in_words
from jaxact.inference.progress import label_if_wanted
from jaxact.inference.solve import Method
from jaxact.inference.target import Target, locate
from jaxact.limits import require_draws
from jaxact.models.base import M, data_status, parts_of, require_sampling_error
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED
from jaxact.numerics.keys import takes_seed
from jaxact.programs import program

_WARMUP = 300


class _NutsChain(NamedTuple):
    warmup: int
    draws: int
    target_accept: float

    def run(self, target: Target, key: Array) -> Any:
        return nuts.whole_chain(target, key, self.warmup, self.draws, self.target_accept)


class _SviChain(NamedTuple):
    steps: int
    draws: int

    def run(self, target: Target, key: Array) -> Any:
        return svi.run(target, key, self.steps, self.draws)


@program(static_argnums=(0, 1, 2))
def _chain_chunk(
    width: int,
    method: Method,
    engine: _NutsChain | _SviChain,
    priors: Any,
    key: Array,
    members: Any,
    count: Array,
) -> Any:
    """For each chain: its draws and statistics, the mode, and the status of the mode and data."""

    def chain(member: Any) -> Any:
        index, data = member
        target = locate(method, data, priors)
        own_key = jax.random.fold_in(key, index)
        models, statistics = engine.run(target, own_key)
        run = target.finished(models, own_key), statistics
        return run, target.mode, target.status_code, data_status(target.mode, data)

    return chunks.map_members(chain, members, width, count)


def _jobs(rows: list[int], data: Any, chains: int) -> tuple[np.ndarray, Any]:
    """Each data set once for each of its chains, with the number that gives the chain its key."""
    numbers = np.add.outer(np.array(rows) * chains, np.arange(chains)).ravel()
    return numbers, jax.tree.map(lambda leaf: np.repeat(leaf, chains, 0), data)


def _diagnosed(
    draws: Draws,
    statistics: dict[str, Any],
    chains: int,
    mode_code: int,
    data_code: int,
    in_bounds: bool,
) -> Posterior:
    """The posterior with its diagnostics, of which there are none without a clear mode."""
    diagnostics: dict[str, float] = {}
    unusable = mode_code != CONVERGED
    if not unusable:
        with np.errstate(all="ignore"):
            if draws.method == "nuts":
                convergence = convergence_of(draws, chains)
                diagnostics, _, unusable = diagnose_nuts(convergence, statistics, chains)
            else:
                diagnostics, _, unusable = diagnose_svi(statistics)

    status = posterior_status(unusable or not in_bounds, data_code == NOT_IDENTIFIED)
    common = (draws.draws, draws.model, draws.data, draws.method)
    found = tuple(diagnostics.items())
    return Posterior(*common, statistics, chains, status, found, _fitting=draws._fitting)


@takes_seed
@with_current_values
def sample_batch(
    model: type[M],
    datasets: Any,
    *,
    key: Array,
    method: str = "nuts",
    priors: Mapping[str, Distribution] | None = None,
    bounds: Bounds | None = None,
    fixed: FixedValues | None = None,
    draws: int = 500,
    chains: int = 2,
    warmup: int | None = None,
    target_accept: float | None = None,
    steps: int | None = None,
    chunk_size: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Posterior[M]]:
    """`sample` for many data sets, with one compiled program for each shape.

    No member warns: read each `.status`. It is `not_converged` also where a draw has passed a
    bound on a derived parameter. The arguments are those of `sample` and of `fit_batch`, but the
    `warmup` is 300 by default.
    """
    setup = sampling_method(model, bounds, fixed, priors, options)
    members = members_of(model, datasets)
    require_settings(model, method, priors, draws, chains)
    warmup, target_accept, steps = Tuning(_WARMUP, setup.estimation.target_accept).with_given(
        method, warmup=warmup, target_accept=target_accept, steps=steps
    )
    for member in members:
        require_sampling_error(member, "a posterior")
    model_size = chunks.size_of(jax.eval_shape(setup.start, members[0]))
    require_draws(draws * chains, len(members) * model_size)

    engine: _NutsChain | _SviChain
    if method == "nuts":
        engine = _NutsChain(warmup, draws, target_accept)
    else:
        draws, chains = draws * chains, 1
        engine = _SviChain(steps, draws)

    def join_chains(leaf: np.ndarray) -> np.ndarray:
        return leaf.reshape(-1, chains * draws, *leaf.shape[2:])

    fitting = Fitting(setup, priors=priors_in_words(priors))
    results: dict[int, Posterior] = {}
    for rows, data, _ in padding.groups(model, members, masked=False):
        if jax.eval_shape(parts_of(model).layout.split, members[rows[0]]) is not None:
            raise InputError(
                f"{model.__name__} is fitted to each year apart: "
                "give sample_batch one data set a year"
            )
        size = chunks.size_of(data) // len(rows)
        width, _ = chunks.plan(size, None)
        found = chunks.run_batch(
            _chain_chunk,
            (setup, engine, dict(priors or {}), key),
            _jobs(rows, data, chains),
            size,
            chunk_size=chunk_size or width,
            memory_limit=memory_limit,
            label=label_if_wanted(method.upper(), progress),
        )
        runs, modes, mode_codes, data_codes = jax.device_get(found)
        runs = jax.tree.map(join_chains, runs)
        for place, row in enumerate(rows):
            first_chain = place * chains
            models, statistics = chunks.take(runs, place)
            mode = chunks.take(modes, first_chain)
            plain = Draws(models, mode, members[row], method, _fitting=fitting)
            codes = (mode_codes[first_chain], data_codes[first_chain])
            in_bounds = passed_bound(setup, priors or {}, models) is None
            results[row] = _diagnosed(plain, jax.device_get(statistics), chains, *codes, in_bounds)
    return [results[row] for row in range(len(members))]
