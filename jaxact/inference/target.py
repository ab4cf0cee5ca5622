"""The posterior density, in coordinates where it is close to a standard normal."""

from collections.abc import Mapping
from functools import partial
from itertools import zip_longest
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from jaxact.errors import InputError
from jaxact.inference import newton
from jaxact.inference.bounds import Bounds, derived, inside_bounds, require_present
from jaxact.inference.chart import Chart, intersect, limits_of
from jaxact.inference.chunks import length_of
from jaxact.inference.draws import with_hidden_states
from jaxact.inference.packed import packed, unpacked
from jaxact.inference.solve import Method, solve
from jaxact.models.base import Model, completed, defines, parts_of, reported, working
from jaxact.numerics import samplers
from jaxact.numerics.keys import fold_in
from jaxact.numerics.linalg import Cholesky, derivatives
from jaxact.programs import Effort, program

_MAX_ITERATIONS = 500
_DISPERSION_STREAM = (1 << 31) + 1  # apart from the streams of the draws
_PRIOR_DRAWS = 25  # whose median replaces a start value that the prior rules out


def supports_of(priors: Mapping[str, Distribution]) -> Bounds:
    """The ends of each prior whose support has any."""
    supports = {name: limits_of(prior.support) for name, prior in priors.items()}
    return {name: ends for name, ends in supports.items() if any(end is not None for end in ends)}


def require_prior_shapes(model: Model, priors: Mapping[str, Distribution]) -> None:
    """Refuse a prior whose density would not count each entry of its parameter once."""
    for name, prior in priors.items():
        shape = getattr(model, name).shape
        lengths = zip_longest(prior.shape()[::-1], shape[::-1], fillvalue=1)
        if any(of_prior not in (1, own) for of_prior, own in lengths):
            has = f"has the shape {shape}" if shape else "is one number"
            raise InputError(f"the prior of {name} has the shape {prior.shape()}, but {name} {has}")


class Density(eqx.Module):
    """The unnormalised posterior.

    Attributes:
        packed_defaults: the model's priors, which apply to its working form.
        priors: the user's, which apply to the reported form and replace defaults and penalties.
        best: by dispersion, the objective that it divides, at the point estimate.
    """

    method: Method = eqx.field(static=True)
    data: Any
    packed_defaults: dict[str, Any]
    priors: dict[str, Distribution]
    best: dict[str, Array]

    @property
    def defaults(self) -> dict[str, Distribution]:
        return unpacked(self.packed_defaults)

    @property
    def direct_priors(self) -> dict[str, Distribution]:
        """The priors of values that the sampler moves directly."""
        indirect = derived(self.method.model)
        return self.defaults | {
            name: prior for name, prior in self.priors.items() if name not in indirect
        }

    def chart(self, model: Model) -> Chart:
        """A bound, or a prior with a bounded support, narrows its parameter's constraint."""
        limits = dict(supports_of(self.direct_priors))
        for name, ends in self.method.limits.items():
            limits[name] = intersect(limits.get(name, (None, None)), ends)
        return Chart(model, self.data, box=False, limits=limits, fixed=dict(self.method.fixed))

    def shortfalls(self, model: Model, terms: Array) -> dict[str, Array]:
        """By dispersion φ, the deviance beyond the least one, over the estimate of φ."""
        dispersions = self.method.estimation.dispersions(model, self.data)
        return {
            name: 2 * (self.best[name] - jnp.sum(jnp.where(mask, terms, 0.0)))
            for name, (mask, _, _) in dispersions.items()
        }

    def log_likelihood(self, model: Model) -> Array:
        """With each dispersion integrated out, under the prior 1/φ.

        For ν degrees of freedom, p parameters and a shortfall D, exp(-D/2) becomes Student's
        (1 + D/ν)^(-(ν + p)/2).
        """
        estimation = self.method.estimation
        terms = estimation.objective(model, self.data)
        dispersions = estimation.dispersions(model, self.data)
        if not dispersions:
            return jnp.sum(terms)
        total = jnp.zeros(())
        for name, shortfall in self.shortfalls(model, terms).items():
            _, freedom, parameters = dispersions[name]
            total -= (freedom + parameters) / 2 * jnp.log1p(shortfall / freedom)
        return total

    def energy(self, chart: Chart, x: Array) -> Array:
        """The negative log density of the chart's coordinates."""
        model, density = chart.model_and_volume(x)
        density += self.log_likelihood(model)
        for name, penalty in self.method.estimation.penalties(model).items():
            if name not in self.priors:
                density -= penalty
        for name, prior in self.defaults.items():
            density += jnp.sum(prior.log_prob(getattr(model, name)))
        for name, prior in self.priors.items():
            density += jnp.sum(prior.log_prob(getattr(reported(model), name)))
        return -density


class Target(eqx.Module):
    """The posterior of z, where the chart's coordinates are `centre + root @ z`.

    `centre` is the mode and `root` the inverse root of the Hessian there. That removes the scales
    and correlations of the parameters, which would otherwise force NUTS to take tiny steps.
    """

    mode: Model
    density: Density
    start: Model  # the chart's own point, which gives the held entries their values
    centre: Array
    root: Array
    status_code: Array

    @property
    def data(self) -> Any:
        return self.density.data

    def potential(self, z: Array) -> Array:
        """The negative log density. Held coordinates are standard normal and affect nothing."""
        chart = self.density.chart(self.start)
        energy = self.density.energy(chart, self.centre + self.root @ z)
        return energy + jnp.sum(jnp.where(chart.held, z, 0.0) ** 2) / 2

    def model(self, z: Array) -> Model:
        return reported(self.density.chart(self.start).model(self.centre + self.root @ z))

    def finished(self, models: Any, key: Array) -> Any:
        """Draws of the parameters, with draws of the dispersions and of any hidden state."""
        if self.density.best:
            models = _with_dispersions(self.density, models, fold_in(key, _DISPERSION_STREAM))
        return with_hidden_states(models, self.mode, self.data, key)


@program
def _with_dispersions(density: Density, models: Any, key: Array) -> Any:
    """Given the parameters, φ is its estimate times (ν + D)/χ², with ν + p degrees of freedom."""
    estimation = density.method.estimation

    def one(member: tuple[Model, Array]) -> Model:
        model, key = member
        dispersions = estimation.dispersions(model, density.data)
        shortfalls = density.shortfalls(model, estimation.objective(model, density.data))
        drawn = {}
        for number, (name, (_, freedom, parameters)) in enumerate(dispersions.items()):
            chi_square = 2 * samplers.gamma(
                jax.random.fold_in(key, number), (freedom + parameters) / 2
            )
            drawn[name] = getattr(model, name) * (freedom + shortfalls[name]) / chi_square
        return model.replace(**drawn)

    return jax.lax.map(one, (models, jax.random.split(key, length_of(models))))


def _typical(prior: Distribution) -> Array:
    """About its median; for an improper prior, some value of its support."""
    with jax.numpy_rank_promotion("allow"):
        try:
            return jnp.median(prior.sample(jax.random.key(0), (_PRIOR_DRAWS,)), 0)
        except NotImplementedError:
            return prior.support.feasible_like(jnp.zeros(prior.shape()))


def inside_priors(model: Model, priors: dict[str, Distribution]) -> Model:
    """The model with a typical value of the prior for each entry outside the prior's support."""
    for name, prior in priors.items():
        lower, upper = limits_of(prior.support)
        if lower is None and upper is None:
            continue
        value = getattr(model, name)
        too_low = value <= (-jnp.inf if lower is None else lower)
        too_high = value >= (jnp.inf if upper is None else upper)
        model = model.replace(**{name: jnp.where(too_low | too_high, _typical(prior), value)})
    return model


def _start_and_best(method: Method, data: Any) -> tuple[Model, dict[str, Array]]:
    """Where the search for the mode starts, and `Density.best`. Both may need the point fit."""
    coordinates, estimation = parts_of(method.model).coordinates, method.estimation
    start = method.start(data)
    if not defines(coordinates, "interior") and not estimation.dispersions(start, data):
        return start, {}
    estimate = solve(method, data).model
    terms = estimation.objective(estimate, data)
    dispersions = estimation.dispersions(estimate, data)
    best = {
        name: jnp.sum(jnp.where(mask, terms, 0.0)) for name, (mask, _, _) in dispersions.items()
    }
    if defines(coordinates, "interior"):
        return coordinates.interior(estimate, data), best
    return start.replace(**{name: getattr(estimate, name) for name in best}), best


@program(static_argnums=0, effort=Effort.LEAST)
def locate(method: Method, data: Any, priors: dict[str, Distribution]) -> Target:
    """Find the posterior's mode and curvature. `priors` are the user's."""
    start, best = _start_and_best(method, data)
    require_present(start, priors, "a prior")
    require_prior_shapes(start, priors)
    method.require_present(start)
    method.require_reachable(start, data)
    start = working(start, data)
    defaults = {
        name: prior
        for name, prior in method.model.priors(data).items()
        if name in start.parameters and name not in priors and name not in dict(method.fixed)
    }
    require_prior_shapes(start, defaults)
    density = Density(method, data, packed(defaults), priors, best)
    start = inside_bounds(inside_priors(start, density.direct_priors), method.limits)

    chart = density.chart(start)
    energy = partial(density.energy, chart)
    step = newton.dense_step(energy, chart)
    centre, code, _ = newton.minimise(step, chart.origin, _MAX_ITERATIONS, thorough=False)
    _, _, hessian = derivatives(energy, centre)
    root = Cholesky.of(hessian, chart.held).root
    mode = chart.model(centre)
    mode = completed(mode, data) if method.estimation.hidden else reported(mode)
    return Target(mode, density, start, centre, root, code)
