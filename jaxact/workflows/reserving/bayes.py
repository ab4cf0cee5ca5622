"""The Bayesian reserves, for one triangle or a batch."""

import importlib
from collections.abc import Mapping
from functools import partial
from typing import Any, overload

from jax import Array

from jaxact.data.reserving.triangle import Triangle
from jaxact.errors import InputError, require_choice
from jaxact.numerics.keys import fold_in, takes_seed, two_keys
from jaxact.workflows.reserving.cautions import keeps_warnings
from jaxact.workflows.reserving.method import Job, ReservingMethod, Segment
from jaxact.workflows.reserving.result import Reserve, failed_reserve
from jaxact.workflows.reserving.sampled import checked, posteriors
from jaxact.workflows.reserving.segment_options import each_or_failed
from jaxact.workflows.segments import each_segment

# Each module has `MODEL`, `SAMPLER`, `datasets` and `reserve_of`.
_MODULES = {"bayes": "link_ratios", "csr": "settlement_rate"}


@overload
def bayes_reserve(
    triangle: Triangle,
    *,
    key: Array,
    premium: Any = ...,
    draws: int | None = ...,
    progress: bool = ...,
    model: str = ...,
    pool: bool = ...,
) -> Reserve: ...


@overload
def bayes_reserve(
    triangle: Mapping[str, Triangle],
    *,
    key: Array,
    premium: Any = ...,
    draws: int | None = ...,
    progress: bool = ...,
    model: str = ...,
    pool: bool = ...,
) -> dict[str, Reserve]: ...


@takes_seed
@keeps_warnings
def bayes_reserve(
    triangle: Triangle | Mapping[str, Triangle],
    *,
    key: Array,
    premium: Any = None,
    draws: int | None = None,
    progress: bool | None = None,
    model: str = "bayes",
    pool: bool = True,
) -> Reserve | dict[str, Reserve]:
    """The posterior `Reserve`, with an interval that has held on real outcomes.

    The log link ratios are normal, around a pattern that may speed up from origin to origin and
    move with the calendar. Young origins are held, by credibility, to the older ones' ultimates. A
    lognormal factor on the whole reserve allows for the model's own error. A dict of triangles
    gives a dict of reserves. It is sampled in one batch, in which nothing warns of a poor chain:
    read each `.status`. A triangle that cannot be used gets a warning, and spoils no other.

    Source: this project's own; Meyers (2019) for "csr", with the levels centred on the data and the
    prior tempered for small triangles.

    Args:
        triangle: cumulative payments. The reserve runs to its last development.
        key: a JAX random key.
        premium: by origin, as for `cape_cod`, and by name for a dict. Without it, the ultimates
            themselves are compared.
        draws: for each chain: 1,000 for four chains, or in a batch 500 for two.
        progress: whether to show a bar on a terminal.
        model: "bayes", or "csr" for Meyers' changing settlement rate model, which never pools.
        pool: in a dict, whether a triangle takes its priors from the 8 to 40 others most like it,
            if there are so many with its developments and valuation. `.peers` counts them.
    """
    require_choice("model", model, _MODULES)
    module = importlib.import_module(f"jaxact.workflows.reserving.{_MODULES[model]}")
    sample_key, future_key = two_keys(key)

    def of_segment(name: str, segment: Triangle) -> Any:
        return checked(segment, None if premium is None else premium.get(name, {}))

    is_batch = isinstance(triangle, Mapping)
    if isinstance(triangle, Mapping):
        if premium is not None and not hasattr(premium, "get"):
            raise InputError("with a dict of triangles, give the premiums as a dict by segment")
        attempts = each_or_failed(of_segment, triangle, lambda _: None)
        parts = {name: own for name, own in attempts.items() if own is not None}
        triangles = {name: triangle[name] for name in parts}
    else:
        triangles, parts = {"": triangle}, {"": checked(triangle, premium)}
    found: list[Any] = []
    if triangles:
        prepared = module.datasets(triangles, parts, is_batch, pool)
        options = {"key": sample_key, "progress": progress, **module.SAMPLER}
        found = posteriors(module.MODEL, prepared, is_batch, draws, **options)

    if not isinstance(triangle, Mapping):
        return module.reserve_of(triangle, found[0], future_key)
    numbers = {name: number for number, name in enumerate(triangles)}

    def reserve_of(name: str, own: Triangle) -> Reserve:
        if name not in numbers:
            return failed_reserve(model, own)
        return module.reserve_of(own, found[numbers[name]], fold_in(future_key, numbers[name]))

    return each_segment(reserve_of, triangle)


def _run(model: str, segments: Mapping[str, Triangle], job: Job) -> dict[str, Segment]:
    """Several segments are sampled in one batch."""
    run = partial(bayes_reserve, key=job.key, draws=job.draws, progress=job.progress, model=model)
    premium = job.options.get("premium")
    if "" in segments:  # a lone triangle, with no name
        own_premium = premium.get("", {}) if premium else premium
        return {"": Segment.of(run(segments[""], premium=own_premium))}
    results: Any = run(segments, premium=premium, pool=not job.options.get("alone"))
    return {name: Segment.of(result) for name, result in results.items()}


METHOD = ReservingMethod(
    partial(_run, "bayes"), engines={"nuts": ("premium", "alone")}, standardised="log link ratios"
)
MEYERS = ReservingMethod(
    partial(_run, "csr"), engines={"nuts": ("premium",)}, standardised="log cumulative payments"
)
