"""How every job of a company chooses the lattice for its claims, in a plain call or under trace.

The choices form a ladder: one common lattice, then nested ones, then those with more nodes. A job
takes the first whose error is within `TOLERANCE`.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import FitWarning, warn
from jaxact.models.alm import claims, nested, tabulated
from jaxact.models.alm.company import Company
from jaxact.models.alm.line import Line, line_cumulants
from jaxact.models.base import with_fields
from jaxact.models.losses.table import ClaimsTable, TablePair
from jaxact.numerics.tracing import is_traced, nan_unless, without_gradient
from jaxact.programs import Effort, is_staged, program

NODES = 2**17
MOST_NODES = 2**21
_MOST_LINE_NODES = 2**26  # lines times nodes, past which memory ends the ladder
_KEPT_TABLES = 4  # as many as a ladder has rungs
TOLERANCE = 0.01  # of `TablePair.error`, which is up to three times the finer table's own error

window_of = program(claims.Window.of, static_argnames=("nodes", "from_zero"), effort=Effort.LEAST)
_common_tables = program(claims.tables, static_argnames="nodes")
_nested_tables = program(nested.tables, static_argnames="nodes")


class Rung(NamedTuple):
    """One lattice of the ladder."""

    is_nested: bool
    nodes: int

    def tables(self, lines: Sequence[Line], window: claims.Window | None = None) -> TablePair:
        """The total claims. A common lattice may be given its `window`."""
        cumulants = line_cumulants(lines)
        if self.is_nested:
            return _nested_tables(lines, cumulants, self.nodes)
        window = window or window_of(lines, cumulants, self.nodes)
        return _common_tables(lines, cumulants, window, self.nodes)

    def line_parts(self, lines: Sequence[Line], cumulants: Array) -> ClaimsTable:
        """Tables of E[a line's claims; S ≤ x], with a first axis of lines."""
        if self.is_nested:
            return nested.line_parts(lines, cumulants, self.nodes)
        window = window_of(lines, cumulants, self.nodes)
        return claims.line_parts(lines, cumulants, window, self.nodes)


def ladder(lines: Sequence[Line], nodes: int | None) -> list[Rung]:
    """The lattices to try in turn. All have the user's `nodes`, if those are given."""
    size = nodes or NODES
    rungs = [Rung(False, size), Rung(True, size)]
    while nodes is None and 4 * size <= min(MOST_NODES, _MOST_LINE_NODES / len(lines)):
        size *= 4
        rungs.append(Rung(True, size))
    return rungs


class ByValue:
    """A pytree of concrete arrays as the key of a cache."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree
        leaves, structure = jax.tree.flatten(tree)
        arrays = map(np.asarray, leaves)
        self._key = (structure, *((each.shape, each.dtype, each.tobytes()) for each in arrays))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self._key == other._key


@lru_cache(_KEPT_TABLES)
def _recent_tables(lattice: Rung, arguments: ByValue) -> TablePair:
    """A study asks for one company's table again for each allocation, method and figure."""
    return lattice.tables(*arguments.tree)


@lru_cache(_KEPT_TABLES)
def _recent_summary(lines: ByValue) -> tuple[bool, Array]:
    return _summary(lines.tree)


def _summary(lines: Sequence[Line]) -> tuple[bool, Array]:
    can_be_negative = any(line.severity._negative_part() is not None for line in lines)
    if can_be_negative:
        return True, jnp.zeros((len(lines), 3))
    return can_be_negative, line_cumulants(tuple(map(summed, lines)))


def summary_of(lines: Sequence[Line]) -> tuple[bool, Array]:
    """Whether a claim can be negative, and `line_cumulants`. Every job asks, so it is kept."""
    if is_traced(lines) or is_staged():
        return _summary(lines)
    return _recent_summary(ByValue(tuple(lines)))


def climb(
    rungs: Sequence[Rung], lines: Sequence[Line], window: claims.Window | None = None
) -> tuple[Rung, TablePair]:
    """The first lattice that is fine enough for concrete lines, or the last with a warning."""
    for lattice in rungs:
        tables = _recent_tables(lattice, ByValue((tuple(lines), window)))
        error = float(tables.error)
        if error <= TOLERANCE:
            return lattice, tables
    warn_of_coarse(lattice.nodes, error)
    return lattice, tables


def warn_of_coarse(nodes: int, error: float) -> None:
    if nodes < MOST_NODES:
        remedy = "Use more nodes"
    else:
        remedy = "That is the limit: give the line with the largest claims a retention"
    warn(
        f"the lattice of {nodes:,} nodes is too coarse for these claims: its estimated "
        f"relative error is {error:.1g}. {remedy}",
        FitWarning,
    )


_summed = program(Line._summed, static_argnums=1)


@lru_cache(4 * _KEPT_TABLES)
def _recent_summed(line: ByValue, grid: Any) -> tuple[Line, Array]:
    return _summed(line.tree, grid)


def summed(line: Line) -> Line:
    """A line in the form that lattices take: as a table, if its treaties have aggregate terms.

    Under `jit` or `vmap` that table's grid cannot grow, and where it would have to it is NaN.
    """
    line = line._as_claims()
    if not line._is_tabulated:
        return line
    known = without_gradient(line)
    if is_traced(known):
        found, error = _summed(line, tabulated.GRIDS[0])
        return jax.tree.map(partial(nan_unless, error <= TOLERANCE), found)
    with jax.core.eval_context():
        for grid in tabulated.GRIDS:
            found, error = _recent_summed(ByValue(known), grid)
            if error <= TOLERANCE:
                break
        else:
            warn(
                f"the table of a line under aggregate terms has an estimated error of {error:.0%}. "
                "Its layer has very many claims: compare with simulation in `reinsure`",
                FitWarning,
            )
    return _summed(line, grid)[0] if is_traced(line) else found


def for_lattices(company: Company) -> Company:
    return with_fields(company, lines=tuple(map(summed, company.lines)))


def exact_tables(lines: Sequence[Line], nodes: int | None) -> tuple[TablePair, Array | float]:
    """The total claims, and a factor for every figure that is read from them.

    Lines that are abstract, as under `jit` or `vmap`, can neither be given more nodes nor draw a
    warning. Where a plain call would do either, the factor is NaN; else it is 1.
    """
    known = lax.stop_gradient(lines) if is_traced(lines) else lines  # concrete under a bare `grad`
    if is_traced(known):
        tables = _traced_tables(lines, nodes or NODES)
        return tables, jnp.where(tables.error <= TOLERANCE, 1.0, jnp.nan)
    with jax.core.eval_context():  # or an outer `jit` would make the error abstract
        lattice, tables = climb(ladder(known, nodes), known)
    return lattice.tables(lines) if is_traced(lines) else tables, 1.0


@program(static_argnames="nodes")
def _traced_tables(lines: Sequence[Line], nodes: int) -> TablePair:
    """The ladder's first two rungs. The nested lattices are computed only if they are needed."""

    def with_empty_tail(table: ClaimsTable) -> ClaimsTable:
        return table._replace(tail=table._replace(cumulative=jnp.zeros_like(table.cumulative)))

    fine, coarse, error = Rung(False, nodes).tables(lines)
    common = TablePair(with_empty_tail(fine), with_empty_tail(coarse), error)
    is_too_coarse = ~(lax.stop_gradient(error) <= TOLERANCE)  # or NaN
    on_nested = jax.checkpoint(Rung(True, nodes).tables)
    better = lax.cond(_for_any_member(is_too_coarse), on_nested, lambda _: common, lines)
    return jax.tree.map(partial(jnp.where, is_too_coarse), better, common)


@jax.custom_batching.custom_vmap
def _for_any_member(condition: Array) -> Array:
    """One condition for a whole batch. With one for each member, `vmap` would run both branches."""
    return condition


@_for_any_member.def_vmap
def _over_the_batch(size: int, is_batched: Any, conditions: Array) -> tuple[Array, bool]:
    return _for_any_member(jnp.any(conditions)), False
