"""`pool`: one posterior for many segments of a model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jaxact.errors import FitError, FitWarning, InputError, about, require_choice, warn
from jaxact.inference import chunks, padding
from jaxact.inference.batch import fit_stack
from jaxact.inference.bounds import Bounds, derived, require_present
from jaxact.inference.diagnostics import posterior_status
from jaxact.inference.fit import as_data
from jaxact.inference.fixed import FixedValues
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.overdispersion import PearsonTest, caution, overdispersion
from jaxact.inference.pooling.hierarchy import Hierarchy, PooledDraw
from jaxact.inference.pooling.pooled import Pooled, PooledPart
from jaxact.inference.pooling.preparation import prepare
from jaxact.inference.pooling.routes import NormalRoute, NutsRoute, require_route
from jaxact.inference.pooling.segments import SegmentGroup, frame_of, stacks_of
from jaxact.inference.posterior import Tuning, require_settings, sampling_method
from jaxact.inference.prior_words import priors_in_words
from jaxact.inference.progress import label_if_wanted, progress_bar
from jaxact.inference.solve import Method
from jaxact.inference.target import require_prior_shapes
from jaxact.limits import POOLED_PARAMETERS, require_draws, require_within
from jaxact.models.base import (
    M,
    Model,
    defines,
    observed,
    parts_of,
    require_sampling_error,
    with_fields,
)
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.numerics.keys import fold_in, takes_seed
from jaxact.numerics.tracing import is_traced
from jaxact.programs import Effort, program

_LEAST_SEGMENTS = 2
_MANY_SEGMENTS = 100  # from here the population is well known, and shorter chains serve
# Draws and the rate of acceptance. A few segments leave the spread a long tail, and cost little.
_FOR_FEW, _FOR_MANY = (1000, 0.95), (500, 0.9)
_WARMUP = 300
_OWN_STREAM = 1 << 31  # apart from the streams of the chains


def _pooled_names(method: Method, start: Model) -> tuple[str, ...]:
    """The parameters that mean the same in every segment. Those in closed form stay its own."""
    name, estimation = method.model.__name__, method.estimation
    method.require_present(start)
    own = (*estimation.closed_form, *dict(method.fixed))
    names = tuple(parameter for parameter in start.parameters if parameter not in own)
    if not names:
        raise InputError(f"{name} cannot be pooled: each parameter is fixed or has a closed form")
    for parameter in names:
        if getattr(start, parameter).ndim and parameter not in estimation.pooled_arrays:
            raise InputError(
                f"{name} cannot be pooled: its parameter {parameter} is an array that belongs to a "
                "segment's own ages, years, origins or components"
            )
        if parameter in derived(method.model):
            raise InputError(f"{name} cannot be pooled: it derives {parameter} by a normalisation")
    for parameter in method.checks:
        raise InputError(f"{parameter} is each segment's own, so `pool` takes no bound on it")
    return names


def _varying_names(vary: Any, names: tuple[str, ...], start: Model, fixed: Any) -> tuple[str, ...]:
    if vary is None:
        vary = names
    chosen = [vary] if isinstance(vary, str) else list(vary)
    if not chosen:
        raise InputError("vary must name a parameter; with none, fit all the data as one")
    for name in chosen:
        if name in fixed:
            raise InputError(f"{name} is fixed, so it cannot vary")
        require_choice("parameter to vary", name, names)
    size = sum(getattr(start, name).size for name in set(chosen))
    require_within(size, POOLED_PARAMETERS, "parameters that vary", "name fewer, or shorten them")
    return tuple(name for name in names if name in chosen)


def _members(model: type[Model], segments: Any) -> dict[Any, Any]:
    """Each segment's data in the model's own form. An empty list or array is one with no data."""
    given = dict(segments if isinstance(segments, Mapping) else enumerate(segments))
    layout, members = parts_of(model).layout, {}
    is_empty = {
        name: data == [] if isinstance(data, list) else getattr(data, "size", None) == 0
        for name, data in given.items()
    }
    for name in sorted(given, key=is_empty.__getitem__):
        with about(f"segment {name!r}"):
            if not is_empty[name]:
                members[name] = as_data(model, given[name])
            elif members and defines(layout, "blank"):
                members[name] = layout.blank(min(members.values(), key=chunks.size_of))
            else:
                raise InputError("it has no data. Leave it out, and take `pooled.new(key)` for it")
            require_sampling_error(members[name], "pooling")
    return {name: members[name] for name in given}


@program(static_argnums=0, effort=Effort.LEAST)
def _split(model: type[Model], stacked: Any) -> Any:
    return jax.vmap(parts_of(model).layout.split)(stacked)


def _parts(model: type[Model], members: dict[Any, Any]) -> tuple[list[list[padding.Stack]], bool]:
    """For each year that is fitted apart, or for the whole: the stacks. And whether it is split."""
    layout = parts_of(model).layout
    stacks = stacks_of(model, list(members.values()))
    split = [jax.eval_shape(jax.vmap(layout.split), stack.data) is not None for stack in stacks]
    if not any(split):
        return [stacks], False
    axes = {name: layout.axis(None, data) or ("part", []) for name, data in members.items()}
    (first, (axis, labels)), *others = axes.items()
    for name, (_, own) in others:
        if not np.array_equal(own, labels):
            raise InputError(
                f"{model.__name__} is pooled for each {axis} apart, but {name!r} and {first!r} do "
                f"not have the same {axis}s. Choose those that all have"
            )
    by_part = [jax.device_get(_split(model, stack.data)) for stack in stacks]
    count = jax.tree.leaves(by_part)[0].shape[1]
    return [
        [
            stack._replace(data=jax.tree.map(lambda leaf, at=part: leaf[:, at], data))
            for stack, data in zip(stacks, by_part, strict=True)
        ]
        for part in range(count)
    ], True


def _require_like_shapes(names: Sequence[str], fits: list[Any], labels: list[Any]) -> None:
    for name in names:
        sizes = [getattr(own["model"], name).shape[1:] for own in fits]
        if len(set(sizes)) > 1:
            other = next(place for place, size in enumerate(sizes) if size != sizes[0])
            raise InputError(
                f"{name} has {np.prod(sizes[0])} entries for {labels[0]!r} and "
                f"{np.prod(sizes[other])} for {labels[other]!r}. Give data of one size, or the "
                "model's option that sets their number, such as delay"
            )


@program(effort=Effort.LEAST)
def _observation_counts(data: Any, models: Model) -> Array:
    return jax.vmap(lambda own, model: observed(model, own).sum())(data, models)


def _own_settings(values: np.ndarray, stacks: list[padding.Stack], models: list[Model]) -> Any:
    """A segment with no data to set one from takes that of the largest."""
    pairs = zip(stacks, models, strict=True)
    counts = np.concatenate([_observation_counts(stack.data, model) for stack, model in pairs])
    return np.where((counts > 0) & ~np.isnan(values), values, values[np.argmax(counts)])


def _templates(method: Method, stacks: list[padding.Stack], fits: list[Any]) -> list[Model]:
    """Each segment's own fit, for what is not pooled.

    One with no dispersion of its own gets the others' median. An origin, such as the age at which
    time starts, is the least in all. Any other setting, such as a threshold, stays its own.
    """
    models = [own["model"] for own in fits]
    first = chunks.take((models[0], stacks[0].data), 0)
    dispersions = jax.eval_shape(method.estimation.dispersions, *first)
    for name, values in vars(models[0]).items():
        if name in models[0].parameters or getattr(values, "ndim", None) != 1:
            continue
        every = np.concatenate([getattr(model, name) for model in models])
        if name in dispersions:
            is_ok = np.concatenate([own["status_code"] for own in fits]) < NOT_IDENTIFIED
            is_known = is_ok & (every > 0)
            if not is_known.any():
                raise FitError(f"no segment has the data to estimate its {name}")
            every = np.where(is_known, every, np.median(every[is_known]))
        elif name in method.estimation.origins:
            every = np.full_like(every, np.nanmin(every))
        elif np.any(every != every[0]):
            every = _own_settings(every, stacks, models)
        ends = np.cumsum([len(stack.rows) for stack in stacks])[:-1]
        pairs = zip(models, np.split(every, ends), strict=True)
        models = [with_fields(model, **{name: own}) for model, own in pairs]
    return models


@program(effort=Effort.LEAST)
def _overdispersions(data: Any, models: Model) -> PearsonTest:
    return jax.vmap(overdispersion)(data, models)


@program(effort=Effort.LEAST)
def _mode(hierarchy: Hierarchy) -> PooledDraw:
    return hierarchy.model(hierarchy.centre)


class _Request(NamedTuple):
    method: Method
    names: tuple[str, ...]
    varying: tuple[str, ...]
    priors: Mapping[str, Distribution]
    labels: list[Any]


def _sampled(
    request: _Request, stacks: list[padding.Stack], fits: list[Any], chain: Any, keys: list[Array]
) -> PooledPart:
    """From the segments and their own fits, with one `chain` for each key."""
    method, names, varying, priors, labels = request
    _require_like_shapes(names, fits, [labels[stack.rows[0]] for stack in stacks])
    templates = _templates(method, stacks, fits)
    pairs = zip(stacks, templates, strict=True)
    groups = tuple(SegmentGroup(stack.data, stack.weights, own) for stack, own in pairs)
    order = [row for stack in stacks for row in stack.rows]
    frame = frame_of(method, names, varying, priors, groups, [labels[row] for row in order])

    hierarchy = jax.device_get(prepare(frame, groups))
    runs = chunks.in_threads(lambda key: chain(*chunks.for_this_thread(hierarchy, key)), keys)
    draws, statistics = jax.tree.map(lambda *leaves: np.concatenate(leaves), *runs)
    mode = jax.device_get(_mode(hierarchy))
    return PooledPart.of(draws, mode, statistics, fits, templates, order, frame)


@takes_seed
@with_current_values
def pool(
    model: type[M],
    segments: Mapping[Any, Any] | Sequence[Any],
    *,
    key: Array,
    method: str = "nuts",
    vary: Sequence[str] | None = None,
    priors: Mapping[str, Distribution] | None = None,
    bounds: Bounds | None = None,
    fixed: FixedValues | None = None,
    draws: int | None = None,
    chains: int = 4,
    warmup: int | None = None,
    target_accept: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Pooled[M]:
    """Fit a model to segments whose parameters come from one population, so that each borrows
    from the others as much as its own data is thin.

    The population is normal on the unconstrained scale, with correlations. Its centre and spread
    are estimated together with all segments. A law of several years is pooled in each year apart.

    Args:
        model: a subclass of `Model` whose parameters are numbers, or are its `pooled_arrays`.
        segments: each segment's data, by name or in a list. Their sizes may differ.
        key: a JAX random key.
        method: "nuts" for the exact posterior. "laplace" and "svi" give normal approximations,
            which are quicker for many segments, and warn where they fit poorly.
        vary: the parameters that differ between segments; by default all. The others are common.
        priors: for the population's centre, in place of the model's defaults. A bounded one bounds
            the centre, and no segment; `bounds` hold for every segment.
        draws: for each chain: 1,000, or 500 for over 100 segments. An approximation gives as many,
            as one chain.
        warmup, target_accept: for NUTS; the warm-up is 300. With an approximation they warn.
        bounds, fixed, chains, progress, options: as for `sample`.
    """
    require_route(method)
    setup = sampling_method(model, bounds, fixed, priors, options)
    if not isinstance(segments, Mapping | list | tuple) or len(segments) < _LEAST_SEGMENTS:
        raise InputError("pool takes a dict or a list of two or more segments' data")
    if is_traced(list(segments.values() if isinstance(segments, Mapping) else segments), key):
        raise InputError("pool samples a posterior, and does not run inside jit, vmap or grad")
    usual_draws, usual_accept = _FOR_MANY if len(segments) > _MANY_SEGMENTS else _FOR_FEW
    draws = usual_draws if draws is None else draws
    require_settings(model, "nuts", priors, draws, chains)
    usual = Tuning(_WARMUP, max(setup.estimation.target_accept, usual_accept))
    tuning = usual.with_given(method, warmup=warmup, target_accept=target_accept)
    members = _members(model, segments)
    padding.warn_of_many_shapes(model, list(members.values()))

    parts, is_split = _parts(model, members)
    start = jax.eval_shape(setup.start, chunks.take(parts[0][0].data, 0))
    names = _pooled_names(setup, start)
    varying = _varying_names(vary, names, start, fixed or {})
    require_present(start, priors or {}, "a prior")
    require_prior_shapes(start, priors or {})
    for name in priors or {}:
        require_choice("pooled parameter", name, names)
    size = sum(getattr(start, name).size for name in names)
    require_draws(draws * chains, 2 * size * len(members) * len(parts))

    route: NutsRoute | NormalRoute = NormalRoute(method, draws * chains)
    if method == "nuts":
        route = NutsRoute(chains, tuning.warmup, draws, tuning.target_accept)
    request = _Request(setup, names, varying, priors or {}, list(members))
    found, dispersions = [], []
    total = len(parts) * route.chains * route.calls
    with progress_bar(label_if_wanted("Pooling", progress), total) as advance:
        for number, stacks in enumerate(parts):
            fits = [jax.device_get(fit_stack(setup, stack)) for stack in stacks]
            keys = [fold_in(key, number * route.chains + each) for each in range(route.chains)]
            found.append(_sampled(request, stacks, fits, partial(route.run, advance=advance), keys))
            for stack, own in zip(stacks, fits, strict=True):
                if stack.weights is None:
                    excess = _overdispersions(stack.data, own["model"])
                    dispersions.append(excess.where(own["status_code"] < NOT_IDENTIFIED))
    return _judged(setup, members, found, is_split, route, key, dispersions, priors)


def _judged(
    method: Method,
    members: dict[Any, Any],
    parts: list[PooledPart],
    is_split: bool,
    route: NutsRoute | NormalRoute,
    key: Array,
    dispersions: list[PearsonTest],
    priors: Mapping[str, Distribution] | None,
) -> Pooled:
    """The result with its diagnostics and status. It warns of any fault."""
    draws, statistics = jax.tree.map(
        lambda *leaves: np.stack(leaves, 1), *[(part.draws, part.statistics) for part in parts]
    )
    found, faults, unusable = route.diagnose(draws, statistics)
    if unusable:
        faults.append(
            "if that does not help, let fewer parameters vary, or merge the thinnest segments"
        )
    if faults:
        name = method.model.__name__
        warn(f"the pooled {name} posterior may be unreliable: {'; '.join(faults)}", FitWarning)
    message = caution(parts[0].start, dispersions)
    if message:
        warn(message, FitWarning)
    status = posterior_status(unusable, False)
    seed = np.asarray(jax.random.key_data(fold_in(key, _OWN_STREAM)))
    outcome = (route.name, route.chains, status, found, seed)
    return Pooled(method, members, parts, is_split, *outcome, priors_in_words(priors))
