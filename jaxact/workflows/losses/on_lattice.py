"""Choosing the lattices for the figures of aggregate claims, and judging their errors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import InputError
from jaxact.models.losses import atoms, bounds, readings
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.readings import Plan
from jaxact.numerics.tracing import is_hidden, is_traced, nan_unless, without_gradient
from jaxact.programs import program
from jaxact.workflows.losses import grids
from jaxact.workflows.losses.grids import Graded, GridSizes

# The most nodes that can be asked for, and the sizes that a lattice grows through unasked.
LATTICES = {"fft": 2**24, "panjer": 2**17, "convolution": 2**17}
_SLOW_SIZES = GridSizes(plain=(13, 15), compiled=(13, 15), aim=1e-4)
SIZES = {
    "fft": GridSizes(plain=(16, 18, 20, 22), compiled=(16, 19, 22), aim=1e-4),
    "panjer": _SLOW_SIZES,
    "convolution": _SLOW_SIZES,
}
_SPARE = 8  # nodes beyond the range of an exact lattice
_MOST_TERMS = 10_000

# The claims, and the step of an exact lattice.
_Inputs = tuple[AggregateClaims, Any]


def _series_terms(claims: AggregateClaims) -> int:
    """Enough terms to leave out less than 1e-15 of any group's count.

    That takes nine standard deviations for a count that is near normal, and 35 times the scale of
    the tail for one that is near geometric.
    """
    counts = [frequency._base for frequency, _ in claims.groups]
    if is_traced(counts):
        raise InputError(
            "the convolution series needs its counts outside jit and grad, "
            "to choose its length; use fft"
        )
    terms = max(
        float(n.mean + 9 * np.sqrt(abs(n.variance)) + 35 * (1 + n.mean * n._widest_contagion))
        for n in counts
    )
    if terms > _MOST_TERMS:
        raise InputError(
            f"the convolution series would need {terms:,.0f} terms, "
            f"past its limit of {_MOST_TERMS:,}; use fft"
        )
    return int(terms)


def _typical_total(claims: AggregateClaims) -> Array:
    return sum((count.mean * size._scale for count, size in claims.groups), jnp.zeros(()))


def _at_amount(plan: Plan, inputs: _Inputs, x: Array) -> Graded:
    """The probability, judged against its smaller tail, and the stop-loss premium.

    The floors are what rounding leaves. A premium is a difference of terms the size of x.
    """
    claims, span = inputs
    values, errors = readings.at_point(claims, plan, span, x)
    values = nan_unless(jnp.isfinite(x), values)
    cdf, stop_loss = values
    floors = jnp.array([1e-8, 1e-8 * _typical_total(claims) + 1e-10 * jnp.abs(x)])
    return grids.graded(values, errors, floors, jnp.stack([jnp.minimum(cdf, 1 - cdf), stop_loss]))


def _at_level(plan: Plan, inputs: _Inputs, level: Array) -> Graded:
    """VaR and TVaR, judged against ten times their gap, held between 1% and all of each figure.

    With many claims the tail is narrow beside them, and calls for more digits.
    """
    claims, span = inputs
    values, errors = readings.at_level(claims, plan, span, level)
    values = nan_unless((level > 0) & (level < 1), values)
    var, tvar = values
    sizes = jnp.clip(10 * (tvar - var), 0.01 * jnp.abs(values), jnp.abs(values))
    return grids.graded(values, errors, 1e-9 * _typical_total(claims), sizes)


@program(static_argnums=0)
def _exact_size(
    method: str, claims: AggregateClaims, at: Array, levels: Array
) -> tuple[Array, Array]:
    """The step of a lattice that holds every claim exactly, and the nodes that the figures need.

    Without such a step, they are infinitely many.
    """
    span = atoms.span_of(claims)
    highest = jax.vmap(partial(bounds.right_bound, claims))(levels)
    top = jnp.max(jnp.append(at, highest), initial=-jnp.inf)
    start = bounds.left_end(claims) if method == "fft" else 0.0
    nodes_read = jnp.maximum(top - start, 0) / span + _SPARE
    return span, jnp.where(span > 0, 2 * nodes_read, jnp.inf)


def exact_ladder(
    sizes: GridSizes, plan: Any, needed: Array, nodes: int | None
) -> tuple[grids.Ladder, Any]:
    """The ladder of exact lattices, and whether one of them has the `needed` nodes.

    A plain call takes the least that has. A compiled one goes on while the figure is NaN.
    """
    most = nodes or sizes.most
    if is_hidden(needed):
        return sizes.ladder(plan, nodes), needed <= most
    fits = float(needed) <= most
    return sizes.ladder(plan, grids.power_of_two(float(needed)) if fits else most), fits


def on_lattice(
    claims: AggregateClaims, at: Array, levels: Array, method: str, nodes: int | None
) -> list[tuple[Any, Any]]:
    """Values and errors by amount, and then by level."""
    if nodes is not None:
        grids.require_nodes(nodes, LATTICES[method])
    if claims._signed and method != "fft":
        raise InputError(f"the method {method} cannot take negative claims; use fft")
    if method == "panjer":
        for frequency, _ in claims.groups:
            frequency._require_recursion()
    terms = _series_terms(claims) if method == "convolution" else 0
    ladders = [SIZES[method].ladder(partial(Plan, method, terms=terms), nodes)]
    span, is_exact = np.zeros(()), False
    if atoms.is_discrete(claims):
        span, needed = _exact_size(method, *without_gradient((claims, at, levels)))
        exact_plan = partial(Plan, method, exact=True, terms=terms)
        ladder, is_exact = exact_ladder(SIZES[method], exact_plan, needed, nodes)
        ladders.append(ladder)

    def figures(compute: grids.Compute, arguments: Array) -> tuple[Any, Any]:
        if not len(arguments):
            return np.zeros((0, 2)), np.zeros((0, 2))
        return grids.refine(compute, tuple(ladders), is_exact, (claims, span), arguments)

    return [figures(_at_amount, at), figures(_at_level, levels)]
