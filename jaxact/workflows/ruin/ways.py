"""The ways to compute ruin: which one serves a process, on which grids, and how it is judged."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.base import with_fields
from jaxact.models.losses import atoms, readings
from jaxact.models.ruin import finite, transform, ultimate
from jaxact.models.ruin.closed_forms import closed_form
from jaxact.models.ruin.process import RiskProcess
from jaxact.numerics.tracing import has_no_nan, is_hidden, nan_unless, without_gradient
from jaxact.programs import program
from jaxact.workflows.losses import grids
from jaxact.workflows.losses.grids import Graded, GridSizes, Ladder
from jaxact.workflows.losses.on_lattice import exact_ladder

SIZES = {
    "closed-form": GridSizes(plain=(24,), compiled=(24,), aim=1.0),
    "renewal": GridSizes(plain=(14, 16, 18, 20, 21), compiled=(14, 17, 21), aim=1e-6),
    "seal": GridSizes(plain=(11, 13, 15), compiled=(12, 15), aim=1e-6),
    "transform": GridSizes(plain=(14, 16, 18), compiled=(14, 16, 18), aim=1e-5),
    "end": GridSizes(plain=(16, 18, 20, 22, 24), compiled=(16, 20, 24), aim=1e-5),
    "dates": GridSizes(plain=(14, 16, 18, 20), compiled=(14, 17, 20), aim=1e-5),
}
# The absolute errors that rounding leaves. Only ultimate ruin keeps its relative accuracy.
_FLOOR, _ULTIMATE_FLOOR = 1e-9, 1e-280
# A book is large from so many claims that miss every atom, or from so many claims of any size.
_MANY_CONTINUOUS, _MANY_CLAIMS = 100, 1500
# The transform has twice the terms on a grid with more than so many nodes.
_TERMS, _FEW_NODES = 32, 2**16


class RuinPlan(NamedTuple):
    """One way on one grid. `exact` is whether every claim lies on the lattice."""

    way: str
    dates: int | None
    nodes: int
    exact: bool = False


@program
def _is_large_book(process: RiskProcess, horizon: Array) -> Array:
    """Whether ψ is smooth in time, as the transform needs. Few claims on atoms give it kinks."""
    severity = process.severity
    expected = process.claim_rate * horizon
    masses = severity._point_masses()
    continuous_share = 1.0 if masses is None else 1 - jnp.sum(masses[1])
    many_continuous = expected * continuous_share > _MANY_CONTINUOUS
    return many_continuous | (expected * severity.survival(0.0) > _MANY_CLAIMS)


def ladders_for(
    way: str, process: RiskProcess, horizon: Any, dates: int | None, nodes: int | None
) -> tuple[tuple[Ladder, ...], Any]:
    """The ladders of grids for `grids.refine`, and its choice among them."""
    if nodes is not None:
        grids.require_nodes(nodes, SIZES[way].most)

    def ladder(way: str) -> Ladder:
        return SIZES[way].ladder(partial(RuinPlan, way, dates), nodes)

    if way != "seal":
        return (ladder(way),), 0
    is_large = _is_large_book(*without_gradient((process, horizon)))
    if is_hidden(is_large):
        return (ladder("seal"), ladder("transform")), is_large
    return (ladder("transform" if is_large else "seal"),), 0


@program(static_argnums=3)
def _exact_size(
    process: RiskProcess, capital: Array, horizon: Array, dates: int
) -> tuple[Array, Array]:
    span = atoms.span_of(process.claims(horizon))
    _, width = finite.dates_window(process, jnp.max(capital), horizon, dates)
    return span, finite.exact_nodes(width, span)


def exact_on_dates(
    process: RiskProcess, capital: Array, horizon: Array, dates: int, nodes: int | None
) -> tuple[Array, Ladder, Any]:
    """The claims' common span, the lattices with that step, and whether one of them will do."""
    span, needed = _exact_size(*without_gradient((process, capital, horizon)), dates)
    plan = partial(RuinPlan, "dates", dates, exact=True)
    return span, *exact_ladder(SIZES["dates"], plan, needed, nodes)


def _at_end(
    process: RiskProcess, capital: Array, horizon: Array, nodes: int
) -> tuple[Array, Array]:
    """P(S(t) > u + ct) at the horizon t, and its error."""
    funds = capital + process.premium_rate * horizon
    plan = readings.Plan("fft", nodes)
    (solvent, _), (error, _) = readings.at_point(
        process.claims(horizon), plan, jnp.zeros(()), funds
    )
    return 1 - solvent, error


def _ultimate(way: str, process: RiskProcess, capital: Array, nodes: int) -> tuple[Array, Array]:
    """ψ(u) and its error. It is 1 unless the premium exceeds the expected claims."""
    profitable = process._profitable
    # A stand-in premium keeps NaN out of the gradient where ruin is certain.
    stand_in = 2 * process.claim_rate * lax.stop_gradient(process.severity._moment(1))
    safe = with_fields(process, premium_rate=jnp.where(profitable, process.premium_rate, stand_in))
    if way == "renewal":
        value, error = ultimate.by_renewal(safe, capital, nodes)
    else:
        value, error = closed_form(safe, capital), jnp.zeros(())
    return jnp.where(profitable, value, 1.0), jnp.where(profitable, error, 0.0)


def _by_transform(
    process: RiskProcess, capital: Array, horizon: Array, nodes: int
) -> tuple[Array, Array, Array]:
    """ψ(u, t), its error, and a further error that no grid removes.

    With claims on a lattice, ψ has a ripple in time, whose period is one span of premium. The
    inversion smooths it away. It is below an eighth of the rise of ψ in one period.
    """
    terms = _TERMS if nodes <= _FEW_NODES else 2 * _TERMS
    value, error, slope = transform.any_time(process, capital, horizon, nodes, terms)
    period = atoms.span_of(process.claims(horizon)) / process.premium_rate
    return value, error, lax.stop_gradient(jnp.abs(slope) * period / 8)


def graded_probability(plan: RuinPlan, inputs: tuple[Any, Any, Any], capital: Array) -> Graded:
    """The probability of ruin for one capital and on one grid.

    The `inputs` are the process, the horizon, and the step of an exact lattice. What a plain call
    refuses is NaN.
    """
    process, horizon, span = inputs
    valid = (capital >= 0) & has_no_nan(process)
    floor, ripple = _FLOOR, jnp.zeros(())
    if plan.way == "seal":
        value, error = finite.any_time(process, capital, horizon, plan.nodes)
    elif plan.way == "transform":
        value, error, ripple = _by_transform(process, capital, horizon, plan.nodes)
    elif plan.way == "dates":
        step = span if plan.exact else None
        value, error = finite.on_dates(process, capital, horizon, plan.dates or 1, plan.nodes, step)
    elif plan.way == "end":
        value, error = _at_end(process, capital, horizon, plan.nodes)
    else:
        value, error = _ultimate(plan.way, process, capital, plan.nodes)
        floor = _ULTIMATE_FLOOR
    if horizon is not None:
        valid &= (horizon > 0) & ((process.premium_rate > 0) | (plan.dates is not None))
    value = nan_unless(valid & ~jnp.isnan(value), jnp.clip(value, 0.0, 1.0))
    found = grids.graded(value, error, floor, value)
    return found._replace(errors=found.errors + ripple)
