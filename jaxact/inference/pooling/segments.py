"""The segments' data and likelihoods, as functions of one vector of coordinates each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxact.errors import FitError
from jaxact.inference import chunks, padding
from jaxact.inference.bounds import breaks_bounds, inside_bounds
from jaxact.inference.chart import Chart, constraint_of, intersect, limits_of
from jaxact.inference.pooling.bounded_centre import unbounded_stand_in
from jaxact.inference.solve import Method
from jaxact.inference.target import inside_priors, require_prior_shapes, supports_of
from jaxact.models.base import Model, constraints_of, reported, with_fields
from jaxact.numerics.tracing import is_traced
from jaxact.programs import Effort, program

_SIZE_RATIO = 8  # between the largest and the smallest data that are padded to one shape
_ALWAYS_PADDED = 20_000  # values in a whole group
_TRIED_STARTS = 16  # from each group


class SegmentGroup(NamedTuple):
    """Segments of one shape, stacked.

    Attributes:
        weights: the mask of padding in plain arrays, or None.
        templates: each one's model, which holds what is not pooled, such as a dispersion.
    """

    data: Any
    weights: Any
    templates: Any


def stacks_of(model: type[Model], members: Sequence[Any]) -> list[padding.Stack]:
    """The segments in a few groups, so that a small one is not padded to the size of a huge one."""
    sizes = np.array([chunks.size_of(member) for member in members])
    stacks = []
    left = np.arange(len(members))
    while left.size:
        most = max(_SIZE_RATIO * sizes[left].min(), _ALWAYS_PADDED // left.size)
        rows, left = left[sizes[left] <= most], left[sizes[left] > most]
        for stack in padding.groups(model, [members[row] for row in rows], masked=True):
            stacks.append(stack._replace(rows=rows[stack.rows].tolist()))
    return stacks


def _log_likelihood(method: Method, values: dict[str, Array], segment: SegmentGroup) -> Array:
    terms = method.estimation.objective(segment.templates.replace(**values), segment.data)
    return jnp.sum(terms if segment.weights is None else segment.weights * terms)


class Frame(eqx.Module):
    """The coordinates that all segments share, and the prior of the population's centre.

    Attributes:
        names: the parameters that are pooled. The others are each segment's own.
        varying: those of them that differ between segments.
        start, data: of the segment whose constraints are the tightest, and so hold for all.
        priors: the user's.
        supports: by parameter, the ends that all segments keep to in place of those of its default
            prior, or () for none. Those of a user's prior are here for a common parameter.
    """

    method: Method = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    varying: tuple[str, ...] = eqx.field(static=True)
    start: Any
    data: Any
    priors: dict[str, Distribution]
    supports: dict[str, Any]

    @property
    def all_priors(self) -> dict[str, Distribution]:
        defaults = self.method.model.priors(self.data)
        return {name: defaults[name] for name in self.names if name in defaults} | self.priors

    @property
    def chart(self) -> Chart:
        """A common parameter must be one value in all segments, so no bound of it may move."""
        defaults = supports_of(self.method.model.priors(self.data))
        limits = {name: ends for name, ends in defaults.items() if name not in self.supports}
        limits |= {name: tuple(ends) for name, ends in self.supports.items() if ends}
        for name, ends in self.method.limits.items():
            limits[name] = intersect(limits.get(name, (None, None)), ends)
        moving = moving_constraints(self.start, self.data)
        common = tuple(name for name in self.names if name in moving and name not in self.varying)
        start = inside_bounds(inside_priors(self.start, self.all_priors), self.method.limits)
        fixed = dict(self.method.fixed)
        options: Any = {"limits": limits, "fixed": fixed, "unconstrained": common}
        return Chart(start, self.data, box=False, searched=self.names, **options)

    @property
    def centre_supports(self) -> dict[str, Any]:
        """The ends of the priors that bound the centre, where the chart does not."""
        return {
            name: ends
            for name, ends in supports_of(self.all_priors).items()
            if self.supports.get(name) == ()
            and _may_narrow(ends, limits_of(constraint_of(self.start, self.data, name)))
        }

    @property
    def varying_places(self) -> np.ndarray:
        """Of the coordinates."""
        chart = self.chart
        places = chart.by_parameter(np.arange(len(chart.origin)))
        return np.concatenate([places[name].ravel() for name in places if name in self.varying])

    def values(self, x: Array) -> dict[str, Array]:
        """The pooled and the fixed parameters at a point."""
        model = reported(self.chart.model(x))
        return {name: getattr(model, name) for name in (*self.names, *dict(self.method.fixed))}

    def log_likelihood(self, x: Array, segment: SegmentGroup) -> Array:
        return _log_likelihood(self.method, self.values(x), segment)

    def log_prior(self, x: Array, unbounded: bool = False) -> Array:
        """A parameter with no prior is flat in its coordinates.

        With `unbounded` it is a rough version, which reaches past the `centre_supports`.
        """
        priors = self.all_priors
        require_prior_shapes(self.start, priors)
        if unbounded:
            priors |= {name: unbounded_stand_in(priors[name]) for name in self.centre_supports}
        penalised = self.method.estimation.penalties(self.start)
        model, density = self.chart.model_and_volume(x, counted=(*priors, *penalised))
        for name, prior in priors.items():
            density += jnp.sum(prior.log_prob(getattr(model, name)))
        if not unbounded:
            density = jnp.where(breaks_bounds(model, self.centre_supports), -jnp.inf, density)
        for name, penalty in self.method.estimation.penalties(model).items():
            density -= 0.0 if name in self.priors else penalty
        return density


def _may_narrow(support: tuple[Any, Any], own: tuple[Any, Any]) -> bool:
    """False only if it is known at compile time that a support holds all of a constraint."""
    for end, own_end, is_tighter in zip(support, own, (np.greater, np.less), strict=True):
        if end is None:
            continue
        if own_end is None or is_traced(end, own_end) or np.any(is_tighter(end, own_end)):
            return True
    return False


def _shared_supports(
    method: Method, varying: tuple[str, ...], priors: Mapping[str, Distribution]
) -> dict[str, Any]:
    """`Frame.supports`. Where a constraint depends on the model, its default prior completes it."""
    rules = constraints_of(method.model)
    supports: dict[str, Any] = dict.fromkeys(priors, ()) | dict(supports_of(priors))
    for name in varying:
        is_declared = isinstance(rules[name], constraints.Constraint)
        if is_declared and rules[name].event_dim:  # the chart refuses a bound on a whole
            continue
        if is_declared or name in priors:
            supports[name] = ()
    return supports


def moving_constraints(model: Model, data: Any) -> dict[str, tuple[Any, Any]]:
    """The ends of the constraints that depend on the data or on other parameters."""
    found = {}
    for name, rule in constraints_of(model).items():
        if name in model.parameters and not isinstance(rule, constraints.Constraint):
            ends = limits_of(rule(model, data))
            if not all(end is None or isinstance(end, int | float) for end in ends):
                found[name] = ends
    return found


@program(static_argnums=(0, 1), effort=Effort.LEAST)
def _likeliest_start(method: Method, names: tuple[str, ...], groups: Any) -> Any:
    """Of some segments' start values, those that are likeliest for all.

    Also, by segment, the likelihood and the tightness of its moving constraints at those values;
    and the place of the segment that they come from.
    """

    def own_start(data: Any) -> dict[str, Array]:
        start = method.interior_start(data)
        return {name: getattr(start, name) for name in names}

    def by_segment(function: Any) -> Array:
        return jnp.concatenate([jax.vmap(function)(group) for group in groups])

    def likelihoods(values: dict[str, Array]) -> Array:
        return by_segment(lambda segment: _log_likelihood(method, values, segment))

    starts, owners, first = [], [], 0
    for group in groups:
        count = chunks.length_of(group.data)
        rows = np.unique(np.linspace(0, count - 1, _TRIED_STARTS).astype(int))
        starts.append(jax.lax.map(own_start, chunks.take(group.data, rows)))
        owners.append(first + rows)
        first += count
    tried = jax.tree.map(lambda *parts: jnp.concatenate(parts), *starts)
    each = jax.lax.map(likelihoods, tried)
    is_finite = jnp.isfinite(each)
    most_finite = jnp.sum(is_finite, 1) == jnp.max(jnp.sum(is_finite, 1))
    best = jnp.argmax(jnp.where(most_finite, jnp.sum(jnp.where(is_finite, each, 0), 1), -jnp.inf))
    values = chunks.take(tried, best)

    def tightness(segment: SegmentGroup) -> Array:
        moving = moving_constraints(segment.templates.replace(**values), segment.data)
        lower = [jnp.sum(low) for low, _ in moving.values() if low is not None]
        upper = [jnp.sum(high) for _, high in moving.values() if high is not None]
        return jnp.asarray(sum(lower) - sum(upper), float)

    return values, each[best], by_segment(tightness), jnp.asarray(np.concatenate(owners))[best]


def frame_of(
    method: Method,
    names: tuple[str, ...],
    varying: tuple[str, ...],
    priors: Mapping[str, Distribution],
    groups: Sequence[SegmentGroup],
    labels: Sequence[Any],
) -> Frame:
    """`labels` are in the order of the groups."""
    values, likelihoods, tightness, owner = jax.device_get(_likeliest_start(method, names, groups))
    if not np.isfinite(likelihoods).all():
        first = int(np.argmin(np.isfinite(likelihoods)))
        raise FitError(
            f"the segment {labels[first]!r} has no likelihood at the "
            f"others' parameters: its data holds a gap or a value that {method.model.__name__} "
            "cannot give. Fit it alone to see the cause, or leave it out"
        )
    row = int(owner if tightness[owner] == tightness.max() else np.argmax(tightness))
    for group in groups:
        if row < chunks.length_of(group.data):
            break
        row -= chunks.length_of(group.data)
    template, data = chunks.take((group.templates, group.data), row)
    start = with_fields(template, **jax.device_put(values))
    supports = _shared_supports(method, varying, priors)
    return Frame(method, names, varying, start, data, dict(priors), supports)
