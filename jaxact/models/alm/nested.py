"""Total claims S on nested lattices, for claims of very different sizes.

A lattice that reaches a rare catastrophe has a step far above a motor claim. Spreading each of
100,000 such claims over two nodes swamps their line's variance, and the years with no catastrophe
fall on a few nodes. Three steps mend that:

1. Each line's total is found on a lattice of its own, and is spread onto the common one only once.
2. Where a line has many claims, the variance that spreading adds to each is taken out again.
3. The lower end of S is found a second time, on a narrower window. No claim is negative, so one
   that is too large for a window has no bearing on the probabilities inside it.

Source: this project's own.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.models.alm import claims
from jaxact.models.alm.line import Line, over_lines
from jaxact.models.losses.lattice import TILT, Claim, sharpened_excess
from jaxact.models.losses.severity import Severity
from jaxact.models.losses.table import BODY_LEVEL, ClaimsTable, TablePair

# A line's own window reaches this many standard deviations above its mean, and then one claim that
# is this rare.
_ABOVE = 40.0
_RARE = 1e-8
_MOST_HALVINGS = 40  # of the common step, for a line's own
_LEAST_BODY = 1 / 64  # the narrowest that the lower end of S is taken to be, in wide steps


class _Reach(NamedTuple):
    """Where each line's total begins, how far it spreads from there, and how far S does."""

    bottoms: Array
    widths: Array
    total_width: Array

    @classmethod
    def of(cls, lines: Sequence[Line], cumulants: Array) -> "_Reach":
        def largest_claims(line: Line) -> tuple[Array, Array]:
            return claims.largest_claim(line), claims.largest_claim(line, _RARE)

        lines, cumulants = lax.stop_gradient((lines, cumulants))
        means, variances, _ = cumulants.T
        sds = jnp.sqrt(jnp.maximum(variances, 0.0))
        largest, rarest = over_lines(largest_claims, lines)
        falls = claims.BELOW * jnp.sqrt(jnp.maximum(claims.reach_variances(lines, cumulants), 0.0))
        bottoms = jnp.maximum(means - falls, 0.0)
        # A run-off's one claim is its total, and does not come on top of its mean.
        is_single = jnp.array([line.frequency is None for line in lines])
        largest, rarest = (size - is_single * means for size in (largest, rarest))
        tops = means + _ABOVE * sds + rarest
        total_width = claims.upper_end(cumulants, largest) - jnp.sum(bottoms)
        return cls(bottoms, tops - bottoms, total_width)


def _line_totals(line: Line, step: Array, first: Array, nodes: int) -> tuple[Array, Array]:
    """The masses of a line's total from the node `first` on, at `step` and at twice that."""
    half = nodes // 2
    if line.frequency is None:
        above = line.severity._areas(step * (first + jnp.arange(half + 1))) / step
        single = Claim(jnp.pad(above, (0, half)), None)
        return single.probabilities(), single.coarser().probabilities()

    def at_both_steps(frequency: Any, severity: Severity) -> tuple[Array, Array]:
        claim = Claim.of(severity, step, nodes)
        square = severity.limited(step * half)._moment(2) / step**2
        fine = sharpened_excess(frequency, claim, square)
        coarse = sharpened_excess(frequency, claim.coarser(), square / 4)
        return (
            claims.generating(frequency, fine, first),
            claims.generating(frequency, coarse, first / 2),
        )

    fine, coarse = line._average(at_both_steps)
    return claims.inverted(fine, first), claims.inverted(coarse, first / 2)


def _spread(masses: Array, start: Array, spacing: Array) -> Array:
    """Masses at the positions start + spacing j, each shared by two nodes so as to keep its mean.

    What the masses lack of 1 lies past the last of them, and is put at the next position.
    """
    count = len(masses)
    masses = jnp.append(masses, 1 - jnp.sum(masses))
    position = start + spacing * jnp.arange(count + 1)
    node = jnp.floor(position).astype(int)
    passed_on = masses * (position - node)
    kept = jnp.zeros(count).at[node].add(masses - passed_on, mode="drop")
    return kept.at[node + 1].add(passed_on, mode="drop")


def _transform(masses: Array) -> Array:
    """Σ mass(j) z^j, at the points z that `claims.inverted` expects."""
    nodes = 2 * len(masses)
    return jnp.fft.rfft(masses * jnp.exp(-TILT / nodes * jnp.arange(len(masses))), nodes)


def _on_common_step(
    line: Line, bottom: Array, width: Array, *, step: Array, nodes: int
) -> tuple[Array, Array]:
    """A line's total at the common `step` and at twice that, from its even node below `bottom`.

    Its own step is the common one, halved for as long as its own window still fits.
    """
    halvings = jnp.clip(jnp.floor(jnp.log2(step * nodes / 2 / width)), 0, _MOST_HALVINGS)
    spacing = jnp.ldexp(1.0, -halvings.astype(int))
    own_first = claims.even_node(bottom, step * spacing)
    start = own_first * spacing - claims.even_node(bottom, step)
    fine, coarse = _line_totals(line, step * spacing, own_first, nodes)
    return _spread(fine, start, spacing), _spread(coarse, start / 2, spacing)


def _on_both_windows(
    lines: Sequence[Line], cumulants: Array, nodes: int, second: Callable[..., ClaimsTable]
) -> tuple[tuple[ClaimsTable, ClaimsTable], tuple[ClaimsTable, ClaimsTable]]:
    """The table of S and a `second` one on the narrow window, and then both on the wide window.

    The narrow window's width is the geometric mean of the wide one's and that of the lower end of
    S. So its step is to that lower end as the wide step is to the narrow window.
    """
    reach = _Reach.of(lines, cumulants)

    def on_window(width: Array, _: None) -> tuple[Array, tuple[ClaimsTable, ClaimsTable]]:
        step = claims.step_for(width, nodes)
        firsts = claims.even_node(reach.bottoms, step)
        # A gradient computes each line again, so as not to hold all their lattices in memory.
        of_line = jax.checkpoint(partial(_on_common_step, step=step, nodes=nodes))
        fine, coarse = over_lines(of_line, lines, reach.bottoms, reach.widths)
        table = _table_of_sum(fine, firsts, step, cumulants)
        body = lax.stop_gradient(table).quantile(jnp.array(BODY_LEVEL)) - jnp.sum(reach.bottoms)
        narrower = jnp.sqrt(width * jnp.maximum(body, _LEAST_BODY * step))
        return narrower, (table, second(fine, coarse, firsts, step))

    _, both = lax.scan(on_window, reach.total_width, length=2)
    wide = jax.tree.map(lambda pair: pair[0], both)
    narrow = jax.tree.map(lambda pair: pair[1], both)
    return narrow, wide


def _table_of_sum(by_line: Array, firsts: Array, step: Array, cumulants: Array) -> ClaimsTable:
    """The convolution of the lines' masses, each of which starts at its node in `firsts`."""
    masses = claims.inverted(claims.product(lax.map(_transform, by_line)), jnp.zeros(()))
    return ClaimsTable.of(masses, jnp.sum(firsts), step, jnp.sum(cumulants[:, 0])).clipped()


def tables(lines: Sequence[Line], cumulants: Array, nodes: int) -> TablePair:
    """S with `nodes` in every lattice, and with every step doubled."""

    def coarse_table(_: Array, coarse: Array, firsts: Array, step: Array) -> ClaimsTable:
        return _table_of_sum(coarse, firsts / 2, 2 * step, cumulants)

    narrow, wide = _on_both_windows(lines, cumulants, nodes, coarse_table)
    fine, coarse = map(ClaimsTable.continued_by, narrow, wide)
    return TablePair.of(fine, coarse, claims.least_scale(lines, cumulants))


def line_parts(lines: Sequence[Line], cumulants: Array, nodes: int) -> ClaimsTable:
    """As `claims.line_parts`. In its own part, a line's masses are weighted by their amounts."""

    def parts(masses: Array, _: Array, firsts: Array, step: Array) -> ClaimsTable:
        amounts = step * (firsts[:, None] + jnp.arange(nodes // 2)[None, :])
        values, slopes = (lax.map(_transform, terms) for terms in (masses, masses * amounts))
        terms = claims.products_with_each(values, slopes, jnp.zeros(()))
        of_each = jax.vmap(ClaimsTable.of, (0, None, None, 0))
        return of_each(terms, jnp.sum(firsts), step, cumulants[:, 0])

    (_, narrow), (_, wide) = _on_both_windows(lines, cumulants, nodes, parts)
    return jax.vmap(ClaimsTable.continued_by)(narrow, wide)
