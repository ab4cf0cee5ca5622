"""How the lattice methods refine their grids, in plain calls and inside compiled programs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import FitWarning, InputError, require_count, warn
from jaxact.numerics.branching import Attempt, Outcome, first_accepted
from jaxact.numerics.tracing import is_hidden, nan_unless, without_gradient
from jaxact.programs import program

_LEAST_NODES = 256
_WARNING_ERROR = 1e-3


class Graded(NamedTuple):
    """Figures from one grid, their errors, and the `relative` errors that judge the grid."""

    values: Array
    errors: Array
    relative: Array


class Ladder(NamedTuple):
    """Ever finer grids for one method. Each is a hashable plan with a number of `nodes`.

    Attributes:
        plain: the grids of a plain call, which compiles only those that it reaches.
        compiled: those inside `jit` or `vmap`, where all are compiled. So they are fewer, but they
            end on the same grid.
        aim: the relative error at which to stop.
    """

    plain: tuple[Any, ...]
    compiled: tuple[Any, ...]
    aim: float


class GridSizes(NamedTuple):
    """The powers of two in a `Ladder`'s numbers of nodes, and its aim."""

    plain: tuple[int, ...]
    compiled: tuple[int, ...]
    aim: float

    @property
    def most(self) -> int:
        return 2 ** self.plain[-1]

    def ladder(self, plan: Callable[[int], Any], nodes: int | None = None) -> Ladder:
        """With `nodes`, that grid alone."""
        if nodes is not None:
            return Ladder((plan(nodes),), (plan(nodes),), self.aim)
        plain = tuple(plan(2**power) for power in self.plain)
        return Ladder(plain, tuple(plan(2**power) for power in self.compiled), self.aim)


# From a plan, the inputs and one argument. It is a key of the cache of compiled programs.
Compute = Callable[[Any, Any, Array], Graded]


def require_nodes(nodes: int, most: int) -> None:
    require_count("nodes", nodes, _LEAST_NODES)
    if nodes > most:
        raise InputError(f"a grid of {nodes:,} nodes is past this method's limit of {most:,}")
    if nodes & (nodes - 1):
        example = power_of_two(nodes)
        raise InputError(f"nodes must be a power of two, such as {example:,}, not {nodes:,}")


def power_of_two(count: float) -> int:
    return 2 ** math.ceil(math.log2(max(count, _LEAST_NODES)))


def graded(values: Array, errors: Array, floor: Any, sizes: Array) -> Graded:
    """With the relative error (error - floor)/size: infinite for a NaN, zero for an infinity."""
    errors, floor, sizes = lax.stop_gradient((errors, floor, sizes))
    slack = jnp.where(jnp.isinf(sizes), 0.0, jnp.maximum(errors - floor, 0.0))
    relative = slack / jnp.maximum(sizes, 1e-300)
    return Graded(values, errors, jnp.where(jnp.isnan(relative), jnp.inf, relative))


def _over(function: Callable[..., Graded], arguments: Array, *more: Array) -> Graded:
    """One argument at a time. The results have the arguments' axes first."""
    results = lax.map(lambda each: function(*each), [a.ravel() for a in (arguments, *more)])
    return jax.tree.map(lambda leaf: leaf.reshape(arguments.shape + leaf.shape[1:]), results)


@program(static_argnums=(0, 1))
def _on_grid(compute: Compute, plan: Any, inputs: Any, arguments: Array, *more: Array) -> Graded:
    return _over(partial(compute, plan, inputs), arguments, *more)


def _refine_plain(
    compute: Compute, ladder: Ladder, inputs: Any, arguments: Array, resumes: bool
) -> Graded:
    earlier: tuple[Array, ...] = ()
    for plan in ladder.plain:
        found = _on_grid(compute, plan, inputs, arguments, *earlier)
        values, _, relative = without_gradient(found)
        worst = np.max(np.asarray(relative), initial=0.0)
        if worst <= ladder.aim:
            break
        is_a_start = resumes and np.all(np.isfinite(values) & (np.asarray(values) != 0))
        earlier = (values,) if is_a_start else ()
    if worst > _WARNING_ERROR:
        if len(ladder.plain) == 1:
            remedy = "Use more nodes, or leave their number out"
        else:
            remedy = "That is this method's limit: compare with simulation"
        fault = f"is too coarse: its estimated relative error is {worst:.1g}"
        if np.isnan(np.asarray(values)).any():
            fault = "gives NaN: it stops short of the figure, or its arithmetic has overflowed"
        warn(f"the grid of {plan.nodes:,} nodes {fault}. {remedy}", FitWarning)
    return found


@program(static_argnums=(0, 1, 2))
def _attempt(compute: Compute, plan: Any, aim: float, given: tuple[Any, Array]) -> Outcome:
    values, errors, relative = compute(plan, *given)
    return Outcome(values, (errors, relative), jnp.all(relative <= aim))


@program(static_argnums=(0, 1))
def _refine_compiled(
    compute: Compute, ladders: tuple[Ladder, ...], choice: Array, inputs: Any, arguments: Array
) -> Graded:
    attempts: list[Attempt] = []
    starts = []
    for ladder in ladders:
        starts.append(len(attempts))
        *coarser, finest = ladder.compiled
        attempts += [partial(_attempt, compute, plan, ladder.aim) for plan in coarser]
        attempts.append(partial(_attempt, compute, finest, math.inf))
    start = jnp.array(starts)[jnp.asarray(choice, int)]

    def refined(argument: Array) -> Graded:
        if len(attempts) == 1:
            outcome = attempts[0]((inputs, argument))
        else:
            outcome = first_accepted(attempts, start, (inputs, argument))
        errors, relative = outcome.notes
        return Graded(nan_unless(relative <= _WARNING_ERROR, outcome.values), errors, relative)

    return _over(refined, arguments)


def refine(
    compute: Compute,
    ladders: tuple[Ladder, ...],
    choice: Any,
    inputs: Any,
    arguments: Array,
    *,
    resumes: bool = False,
) -> tuple[Array, Array]:
    """Values and errors for each argument, from the first grid that meets its ladder's aim.

    `choice` numbers the ladder to climb, and may be traced. If even its last grid is too coarse, a
    plain call warns. Inside `jit` or `vmap` nothing can warn, so value and gradient are NaN.

    A search that `resumes` takes a fourth argument in a plain call: the coarser grid's value.
    """
    if is_hidden(choice, inputs, arguments):
        found = _refine_compiled(compute, ladders, choice, inputs, arguments)
    else:
        ladder = ladders[int(without_gradient(choice))]
        found = _refine_plain(compute, ladder, inputs, arguments, resumes)
    return found.values, found.errors
