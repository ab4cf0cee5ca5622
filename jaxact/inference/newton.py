"""Damped Newton: one loop, driven by the dense step below or by a model's own.

For the gradient g and Hessian H of the loss, a step solves (H + λ diag H) d = -g. The damping λ
rises after a step that fails and falls after one that succeeds. The decrement gᵀH⁻¹g is the squared
distance to the optimum in standard errors, so the tests on it are free of units.

Source: Marquardt (1963) for the damping; the rules for stopping are this project's own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.inference.chart import Chart
from jaxact.models.base import Step, step_status
from jaxact.models.parts import NOT_CONVERGED, NOT_IDENTIFIED, ON_BOUNDARY
from jaxact.numerics.box import Box
from jaxact.numerics.linalg import derivatives

# Sizes of the decrement.
_NOISY = 1e-4  # below this, rounding can hide the gain of a good step
_NEAR = 1e-9  # below this, the search may end
_NOISE_FLOOR = 1e-13  # above this, a decrement that stops falling is not rounding
_EXACT = 1e-22  # below this, no step can improve the point

# Ratios of a decrement to the one before it.
_STALLED_RATIO = 0.01
_QUADRATIC_RATIO = 1e-3

_FIRST_DAMPING = 1e-5
_LEAST_DAMPING = 1e-9  # less is switched off
_HEAVY_DAMPING = 1  # from here, a decrement says little about the distance to the optimum
_MOST_DAMPING = 1e12  # the search gives up
_DAMPING_RISE = 10
_DAMPING_FALL = 8

_LONGEST_LOG_STEP = 5.0
_RUNNING = -1  # the status code until the search ends


class Optimum(NamedTuple):
    point: Any
    status_code: Array
    iterations: Array


class _State(NamedTuple):
    point: Any
    damping: Array
    previous: Array  # the last decrement, if that step was taken with little damping
    undamped: Array  # whether it had none
    status_code: Array
    iterations: Array


def _is_acceptable(step: Step) -> Array:
    """Whether the step gained, or is so small that rounding can explain its loss."""
    valid = jnp.isfinite(step.gain) & (step.decrement >= 0)
    within_rounding = (step.decrement < _NOISY) & (step.gain > -_NOISY)
    return valid & ((step.gain > 0) | within_rounding)


def _status_after(state: _State, step: Step, accepted: Array, near: Array, thorough: bool) -> Array:
    """The status code if the search ends with this step, which it can only if that is undamped.

    Near the optimum, the decrement
    - falls quadratically, or to nothing, at an ordinary optimum;
    - stalls at the noise floor when rounding is all that is left;
    - falls by a steady factor above that floor, as exp(-n) does, if the optimum is at infinity.

    An undamped step that fails from near the optimum shows the Hessian to be singular.
    """
    decrement, previous = step.decrement, state.previous
    undamped = state.damping == 0
    was_near = previous < _NEAR

    exact = decrement < _EXACT
    quadratic = jnp.isfinite(previous) & (decrement < _QUADRATIC_RATIO * previous)
    converged = near & (exact if thorough else exact | quadratic)
    stalled = near & was_near & state.undamped & (decrement > _STALLED_RATIO * previous)
    at_infinity = stalled & (decrement > _NOISE_FLOOR)
    singular = undamped & was_near & ~accepted

    code = jnp.where(at_infinity, jnp.maximum(step.status_code, ON_BOUNDARY), step.status_code)
    code = jnp.where(undamped & (stalled | converged), code, _RUNNING)
    return jnp.where(singular, NOT_IDENTIFIED, code).astype(int)


def _next_damping(damping: Array, accepted: Array, near: Array) -> Array:
    """Less after a success, none near the optimum, and more after a failure."""
    eased = jnp.where(near | (damping < _LEAST_DAMPING), 0.0, damping / _DAMPING_FALL)
    raised = jnp.where(damping == 0, _FIRST_DAMPING, damping * _DAMPING_RISE)
    return jnp.where(accepted, eased, raised)


def minimise(
    step: Callable[[Any, Array], Step], start: Any, max_iterations: Any, *, thorough: bool
) -> Optimum:
    """Take steps, damping them more after a failure and less after a success.

    The loop ends with an undamped step whose decrement is tiny and fell quadratically. `thorough`
    goes on to the limit of rounding, where alone a dense Hessian shows a curved ridge to be
    singular.
    """

    def advance(state: _State) -> _State:
        proposal = Step(*step(state.point, state.damping))
        accepted = _is_acceptable(proposal)
        near = accepted & (proposal.decrement < _NEAR)
        comparable = accepted & (state.damping < _HEAVY_DAMPING)
        return _State(
            point=jax.tree.map(partial(jnp.where, accepted), proposal.candidate, state.point),
            damping=_next_damping(state.damping, accepted, near),
            previous=jnp.where(comparable, proposal.decrement, jnp.inf),
            undamped=state.damping == 0,
            status_code=_status_after(state, proposal, accepted, near, thorough),
            iterations=state.iterations + 1,
        )

    def running(state: _State) -> Array:
        hopeful = (state.iterations < max_iterations) & (state.damping < _MOST_DAMPING)
        return (state.status_code == _RUNNING) & hopeful

    first = _State(
        point=start,
        damping=jnp.array(0.0),
        previous=jnp.array(jnp.inf),
        undamped=jnp.array(False),
        status_code=jnp.array(_RUNNING),
        iterations=jnp.array(0),
    )
    last = lax.while_loop(running, advance, first)
    code = jnp.where(last.status_code == _RUNNING, NOT_CONVERGED, last.status_code)
    return Optimum(last.point, code, last.iterations)


def _shortened(move: Array, logarithmic: Array) -> Array:
    """The move, scaled so that no logarithm changes by more than `_LONGEST_LOG_STEP`."""
    longest = jnp.max(jnp.where(logarithmic, jnp.abs(move), 0.0))
    return move / jnp.maximum(1, longest / _LONGEST_LOG_STEP)


class Unbounded:
    """In place of a chart: so many coordinates, with no box and nothing held."""

    def __init__(self, size: int) -> None:
        self.lower, self.upper = jnp.full(size, -jnp.inf), jnp.full(size, jnp.inf)
        self.held = self.logarithmic = jnp.zeros(size, bool)


def dense_step(
    loss: Callable[[Array], Array], chart: Chart | Unbounded, own_derivatives: Any = None
) -> Callable[[Array, Array], Step]:
    """The Newton step from the full Hessian, projected on the chart's box."""

    def step(x: Array, damping: Array) -> Step:
        value, gradient, hessian = (own_derivatives or partial(derivatives, loss))(x)
        box = Box(chart.lower, chart.upper, chart.held)
        move, decrement, regular, on_bound = box.newton_move(x, gradient, hessian, damping)
        candidate = jnp.clip(x + _shortened(move, chart.logarithmic), chart.lower, chart.upper)
        gain = value - loss(candidate)
        return Step(candidate, gain, decrement, step_status(regular, on_bound))

    return step
