"""Exact draws from the priors of a `Target`, in its coordinates.

The joint prior is the product of the parameters' own, cut off at the constraints and bounds. So
each is drawn from its own, and the whole draw is made again if it lies outside.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxact.inference.chart import constraint_of
from jaxact.inference.target import Target
from jaxact.models.base import Model, reported
from jaxact.programs import Effort, program

_TRIALS = 2000
_LEAST_SHARE = 0.005  # of the trials that lie inside


def _has_own_priors(target: Target) -> bool:
    """Whether the priors are one distribution for each parameter that moves, and nothing more."""
    density, start = target.density, target.start
    moving = density.chart(start).by_parameter(target.centre)
    penalties = density.method.estimation.penalties(start)
    as_reported = reported(start)
    return (
        all(name in density.direct_priors for name in moving)
        and all(name in density.priors for name in penalties)
        and all(name in moving for name in density.priors)
        and all(getattr(as_reported, name) is getattr(start, name) for name in density.priors)
    )


def _trial(target: Target, key: Array) -> tuple[Model, Array]:
    """One draw in the working form, and whether it is inside the constraints and bounds."""
    chart, values = target.density.chart(target.start), {}
    for number, name in enumerate(chart.by_parameter(target.centre)):
        prior, shape = target.density.direct_priors[name], getattr(target.start, name).shape
        with jax.numpy_rank_promotion("allow"):
            each = prior.expand(shape[: len(shape) - prior.event_dim])
            values[name] = jnp.asarray(each.sample(jax.random.fold_in(key, number)), float)
    model = chart.model(target.centre).replace(**values)
    is_inside = jnp.all(jnp.isfinite(chart.coordinates(model))) & ~jnp.any(chart.held)
    for name, value in values.items():
        is_inside &= jnp.all(constraint_of(model, target.data, name).check(value))
    return model, is_inside


@program(effort=Effort.LEAST)
def can_draw_prior(target: Target) -> Array:
    """False if a prior is improper or indirect, or if the bounds leave next to nothing of it."""
    if not _has_own_priors(target):
        return jnp.asarray(False)
    keys = jax.random.split(jax.random.key(0), _TRIALS)
    try:
        _, is_inside = jax.lax.map(lambda key: _trial(target, key), keys)
    except NotImplementedError:  # a distribution with no sampler
        return jnp.asarray(False)
    return jnp.mean(is_inside) >= _LEAST_SHARE


@program
def prior_draw(target: Target, key: Array) -> tuple[Array, Model]:
    """One z and its model, where `can_draw_prior`.

    The model is as drawn: far out in a wide prior, the way back from z would lose its digits.
    """

    def again(state: tuple[Array, Model, Array]) -> tuple[Array, Model, Array]:
        tries, _, _ = state
        return tries + 1, *_trial(target, jax.random.fold_in(key, tries))

    first = again((jnp.asarray(0), target.start, jnp.asarray(False)))
    _, model, _ = jax.lax.while_loop(lambda state: ~state[-1], again, first)
    x = target.density.chart(target.start).coordinates(model)
    return jnp.linalg.solve(target.root, x - target.centre), reported(model)
