"""Each line's own total as a function of a normal score, for drawing the lines together."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxact.models.alm import nested, tabulated
from jaxact.models.alm.company import Company
from jaxact.models.alm.line import Line, over_lines
from jaxact.models.losses.families.gamma import Gamma
from jaxact.models.losses.table import quantile_of
from jaxact.numerics.interpolation import on_even_grid
from jaxact.numerics.special import ratio

SCORES = np.linspace(-5.2, 5.2, 8193)  # one year in ten million lies past each end
FACTOR_SCORES = np.linspace(-4.8, 4.8, 25)
_STEADY = 1e-12  # a variance below this share of the squared mean is rounding


class Marginals(NamedTuple):
    """The lines' totals.

    Attributes:
        quantiles: as lines x values of the common factor x `SCORES`. With no factor it has one
            value.
        means: of each line.
        lasting: the share of each line's variance that is due to the error of its parameters.
        blur: by how much the lattices may move a total of claims that take only a few amounts.
        error: the largest relative error of a line's lattice.
    """

    quantiles: Array
    means: Array
    lasting: Array
    blur: Array
    error: Array

    def at(self, scores: Array, factor_score: Array) -> Array:
        """The totals for scores as lines x paths, by straight lines between the tables' points."""
        lines, factors, points = self.quantiles.shape
        node, share = on_even_grid(scores, SCORES)
        node += factors * points * np.arange(lines, dtype=np.int32)[:, None]

        def read(node: Array) -> Array:
            low, high = (
                self.quantiles.ravel().at[each].get(mode="promise_in_bounds")
                for each in (node, node + 1)
            )
            return low + share * (high - low)

        if factors == 1:
            return read(node)
        row, row_share = on_even_grid(factor_score[None, :], FACTOR_SCORES)
        low, high = read(node + points * row), read(node + points * (row + 1))
        return low + row_share * (high - low)


def _of_line(line: Line, nodes: int) -> Marginals:
    grid = tabulated.GRIDS[nodes > 2**16]
    lasting, (line, error) = line._variance_of_mean(), line._summed(grid)
    cumulants = line._cumulants()
    mean, variance, _ = cumulants
    levels, blur = ndtr(SCORES), jnp.zeros(())
    if line.frequency is None:
        quantiles = line.severity._inverse_survival(levels[::-1])
    else:
        is_steady = variance <= _STEADY * mean**2
        tables = nested.tables([line], cumulants.at[1].max(_STEADY * mean**2)[None], nodes)
        quantiles = jnp.where(is_steady, mean, jnp.maximum(quantile_of(tables.fine, levels), 0.0))
        error = jnp.where(is_steady, 0.0, tables.error)
        if line.severity._atoms() is not None:
            blur = jnp.where(is_steady, _STEADY * mean, 2 * tables.fine.step_at(quantiles[-1]))
    return Marginals(quantiles, mean, jnp.clip(ratio(lasting, variance), 0.0, 1.0), blur, error)


def of_lines(
    lines: Sequence[Line], members: Sequence[bool], factor_sd: Array | None, nodes: int
) -> Marginals:
    """`members` says which lines' expected counts the common factor multiplies, if there is one."""
    lines = [line._as_claims() for line in lines]
    if factor_sd is None:
        found = over_lines(partial(_of_line, nodes=nodes), lines)
        quantiles = found.quantiles[:, None]
        return found._replace(
            quantiles=quantiles, blur=jnp.sum(found.blur), error=jnp.max(found.error)
        )
    factors = Gamma(factor_sd**-2, factor_sd**-2)._inverse_survival(ndtr(-FACTOR_SCORES))

    def given_factors(line: Line, is_member: Array) -> Marginals:
        @jax.checkpoint
        def given(factor: Array) -> Marginals:
            return _of_line(line._with_counts_times(factor), nodes)

        return lax.map(given, jnp.where(is_member, factors, 1.0))

    found = over_lines(given_factors, lines, jnp.array(members))
    weights = np.exp(-(FACTOR_SCORES**2) / 2)
    means, lasting, blur, errors = (each @ (weights / weights.sum()) for each in found[1:])
    return Marginals(found.quantiles, means, lasting, jnp.sum(blur), jnp.max(errors))


def inputs_of(company: Company) -> tuple[Sequence[Line], tuple[bool, ...], Array | None]:
    """The arguments of `of_lines`."""
    dependence = company.dependence
    if dependence is None or not dependence._is_on_counts:
        return company.lines, (), None
    members = tuple(name in (dependence.members or ()) for name in company.line_names)
    return company.lines, members, dependence.parameter
