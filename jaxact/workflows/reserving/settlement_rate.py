"""Bayesian reserves from the changing settlement rate model."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.reserving.triangle import Triangle
from jaxact.errors import DataWarning, InputError, warn
from jaxact.inference.posterior import Posterior, sample, status_of_data
from jaxact.inference.sample_batch import sample_batch
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.models.reserving.settlement import LogPaid, SettlementRate
from jaxact.numerics.keys import fold_in, two_keys
from jaxact.programs import program
from jaxact.workflows.reserving.method import Job, ReservingMethod, Segment
from jaxact.workflows.reserving.premiums import premiums_of
from jaxact.workflows.reserving.result import Reserve, simulated_errors
from jaxact.workflows.segments import each_segment

_DRAWS_ALONE = 1000
_DRAWS_IN_BATCH = 500
_PATHS_PER_DRAW = 4
_DRAWS_AT_ONCE = 50
_MOST_DEVELOPMENTS = 120
_SIZE_STEP = 4  # a lone triangle is padded to a multiple of this, to share its programs
_SAMPLER: dict[str, Any] = {"target_accept": 0.9}


def _prepared(triangle: Triangle, premium: Any) -> LogPaid:
    if not isinstance(triangle, Triangle):
        raise InputError(f"expected a Triangle or a dict of them, not {type(triangle).__name__}")
    if not 2 <= len(triangle.developments) <= _MOST_DEVELOPMENTS:
        raise InputError(
            f"the Bayesian model takes 2 to {_MOST_DEVELOPMENTS} developments, not "
            f"{len(triangle.developments)}"
        )
    cumulative = np.asarray(triangle.cumulative)
    left_out = np.sum(cumulative <= 0)
    if left_out:
        warn(
            f"{left_out} cumulative value(s) are not positive, and the lognormal model leaves them "
            "out",
            DataWarning,
        )
    premiums = None if premium is None else np.asarray(premiums_of(triangle, premium))
    if premiums is not None and not np.all(premiums > 0):
        premiums = None  # a premium of zero has no logarithm
    return LogPaid.of(cumulative, np.asarray(triangle.elapsed), premiums)


@program
def _futures(
    draws: SettlementRate, mode: SettlementRate, data: LogPaid, key: Array
) -> tuple[Array, ...]:
    """Outstanding payments as paths x origins, the mean future, and the residuals at the mode."""

    def paths_of(draw_and_key: tuple[SettlementRate, Array]) -> tuple[Array, Array]:
        draw, own_key = draw_and_key
        path_keys = jax.random.split(own_key, _PATHS_PER_DRAW)
        outcomes, expected = jax.vmap(lambda path_key: draw.outcome(path_key, data))(path_keys)
        return outcomes, jnp.mean(expected, 0)

    keys = jax.random.split(key, len(draws.gamma))
    outcomes, expected = jax.lax.map(paths_of, (draws, keys), batch_size=_DRAWS_AT_ONCE)
    return outcomes.reshape(-1, len(data.latest)), jnp.mean(expected, 0), mode.standardised(data)


def _reserve(triangle: Triangle, posterior: Posterior, key: Array) -> Reserve:
    simulated = _futures(posterior.draws, posterior.model, posterior.data, key)
    outcomes, future, residuals = jax.device_get(simulated)
    origins, developments = triangle.cumulative.shape
    outcomes = outcomes[:, :origins]
    future, residuals = (grid[:origins, -developments:] for grid in (future, residuals))
    if int(status_of_data(posterior.model, posterior.data)) == NOT_IDENTIFIED:
        outcomes, future = outcomes * np.nan, future * np.nan
    details = {
        "settlement_speedup": np.asarray(posterior.draws.gamma).mean(),
        "residuals": residuals,
    }
    details |= posterior.diagnostics
    code, future, errors, outcomes = jax.device_put(
        (posterior.status.code, future, simulated_errors(outcomes), outcomes)
    )
    return Reserve("bayes", triangle, code, future, errors, outcomes, details)


@overload
def bayes_reserve(
    triangle: Triangle,
    *,
    key: Array,
    premium: Any = ...,
    draws: int | None = ...,
    progress: bool = ...,
) -> Reserve: ...


@overload
def bayes_reserve(
    triangle: Mapping[str, Triangle],
    *,
    key: Array,
    premium: Any = ...,
    draws: int | None = ...,
    progress: bool = ...,
) -> dict[str, Reserve]: ...


def bayes_reserve(
    triangle: Triangle | Mapping[str, Triangle],
    *,
    key: Array,
    premium: Any = None,
    draws: int | None = None,
    progress: bool = False,
) -> Reserve | dict[str, Reserve]:
    """The posterior `Reserve` of Meyers' changing settlement rate model.

    The log cumulative payment of origin i at development j is normal with mean
    α(i) + β(j) (1 - γ)^i, and a variance that falls with j. So γ > 0 says that each origin settles
    faster than the one before. A dict of triangles gives a dict of reserves. It is sampled in one
    batch, in which nothing warns of a poor chain: read each `.status`.

    Source: Meyers (2019), with the levels centred on the data and the prior tempered for small
    triangles.

    Args:
        triangle: cumulative payments. The reserve runs to its last development.
        key: a JAX random key.
        premium: by origin, as for `cape_cod`, and by name for a dict. It matters only for an origin
            with no payment.
        draws: for each chain: 1,000 for four chains, or in a batch 500 for two.
        progress: whether to show a bar on a terminal.
    """
    sample_key, future_key = two_keys(key)
    options = {"key": sample_key, "progress": progress, **_SAMPLER}
    if not isinstance(triangle, Mapping):
        data = _prepared(triangle, premium)
        sizes = [_SIZE_STEP * math.ceil(size / _SIZE_STEP) for size in data.seen.shape]
        data = data.enlarged(*sizes)
        posterior = sample(SettlementRate, data, draws=draws or _DRAWS_ALONE, **options)
        return _reserve(triangle, posterior, future_key)

    def prepare(name: str, segment: Triangle) -> LogPaid:
        return _prepared(segment, None if premium is None else premium.get(name, {}))

    datasets = list(each_segment(prepare, triangle).values())
    posteriors = sample_batch(SettlementRate, datasets, draws=draws or _DRAWS_IN_BATCH, **options)
    return {
        name: _reserve(triangle[name], posterior, fold_in(future_key, index))
        for index, (name, posterior) in enumerate(zip(triangle, posteriors, strict=True))
    }


def _run(segments: Mapping[str, Triangle], job: Job) -> dict[str, Segment]:
    """Several segments are sampled in one batch."""
    run = partial(bayes_reserve, key=job.key, draws=job.draws, progress=job.progress)
    premium = job.options.get("premium")
    if "" in segments:  # a lone triangle, with no name
        own_premium = premium.get("", {}) if premium else premium
        return {"": Segment.of(run(segments[""], premium=own_premium))}
    results: Any = run(segments, premium=premium)
    return {name: Segment.of(result) for name, result in results.items()}


METHOD = ReservingMethod(_run, engines={"nuts": ("premium",)})
