"""Kolmogorov's equations P' = P Q over short steps, by Magnus's matrix exponential.

Over a step of length h, P = exp(∫Q + √3/12 [h Q₁, h Q₂]), with Q₁ and Q₂ at the two Gauss-Legendre
points. That is exact for constant forces, and otherwise of the fourth order. Matrices are arrays
of from x to x any further axes. All but P have only the rows of the `origins`, as those
of states that nobody leaves are 0.

Source: Blanes, Casas, Oteo and Ros (2009).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.life.chains import AtOnce, Chain, generator, identity_like, product

POINTS = (0.5 - np.sqrt(3) / 6, 0.5 + np.sqrt(3) / 6)
_TWIST = np.sqrt(3) / 12
_TERMS = 9  # of the exponential series
_SMALL = 0.05  # a state's integrated force, up to which those terms hold all the digits
_HALVINGS = 8  # of a step with a larger one


class AtPoints(NamedTuple):
    """What is needed of a step, all in one shape.

    Attributes:
        early, late: each move's h μ at the `POINTS`, whose mean must be its ∫μ.
        interest: ∫δ.
        paid: by state, h times the rate of payment at the `POINTS`, if its value is wanted.
    """

    early: list[Array]
    late: list[Array]
    interest: Array
    paid: tuple[Array, ...] | None


class _Exponent(NamedTuple):
    matrix: Array
    interest: Array
    rates: Array | None


def _with_all_rows(rows: Array, origins: list[int]) -> Array:
    by_state = dict(zip(origins, rows, strict=True))
    return jnp.stack([by_state.get(state, 0 * rows[0]) for state in range(rows.shape[1])])


def _applied(matrix: Array, vector: Array, origins: list[int]) -> Array:
    return product(_with_all_rows(matrix, origins), vector[:, None])[:, 0]


def _series(first: Array, origins: list[int]) -> Array:
    """exp(A) - I for a small A, as a polynomial in A³."""
    second = product(first, first, origins)
    third = product(first, second, origins)

    def three_terms(after: int) -> Array:
        powers = enumerate((first, second, third), after + 1)
        terms = [power / math.factorial(degree) for degree, power in powers]
        return sum(terms[1:], terms[0])

    series = three_terms(_TERMS - 3)
    for after in range(_TERMS - 6, -1, -3):
        series = three_terms(after) + product(third, series, origins)
    return series


def _worth(matrix: Array, interest: Array, rates: Array, origins: list[int]) -> Array:
    """∫ exp(s (A - δ)) b ds from 0 to 1, as Σ (A - δ)ⁿ b / (n + 1)! for a small A and δ."""

    def add_term(count: Array, series: Array) -> Array:
        return rates + (_applied(matrix, series, origins) - interest * series) / (_TERMS - count)

    return lax.fori_loop(0, _TERMS - 1, add_term, rates)


def _exponential(
    exponent: _Exponent, origins: list[int], is_large: Array
) -> tuple[Array, Array | None]:
    """E = exp(A) - I, and the `_worth` u of any rates.

    A large A is halved first. Each doubling then gives 2E + E² for E, and u + v (I + E) u for u,
    with v the discount over the half.
    """
    share = jnp.where(is_large, 0.5**_HALVINGS, 1.0)
    small = jax.tree.map(lambda values: share * values, exponent)
    change, worth = _series(small.matrix, origins), None
    if small.rates is not None:
        worth = _worth(small.matrix, small.interest, small.rates, origins)

    def double(count: Array, half: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        change, worth = half
        if worth is not None:
            discount = jnp.exp(-small.interest * 2.0**count)
            worth += discount * (worth + _applied(change, worth, origins))
        return 2 * change + product(change, change, origins), worth

    change, worth = lax.cond(
        is_large,
        lambda part: lax.fori_loop(0, _HALVINGS, double, part),
        lambda whole: whole,
        (change, worth),
    )
    return _with_all_rows(change, origins), worth


def _exponent(chain: Chain, at_once: AtOnce | None, step: AtPoints) -> _Exponent:
    """Payments are a further column b beside Q - δ, and so have a part in the commutator."""
    origins = chain.origins
    first, second = generator(chain, step.early, origins), generator(chain, step.late, origins)
    if at_once:  # nobody stays in a state that is left at once, so its row is not needed
        stays = jnp.stack([at_once.settled[state, state] for state in origins])
        first, second = (stays[:, None] * product(q, at_once.settled) for q in (first, second))
    commutator = product(first, second, origins) - product(second, first, origins)
    matrix = (first + second) / 2 + _TWIST * commutator
    interest = step.interest[None]  # the same in each state
    if step.paid is None:
        return _Exponent(matrix, interest, None)
    early, late = step.paid
    twist = _applied(first, late, origins) - _applied(second, early, origins)
    twist -= interest * (late - early)
    return _Exponent(matrix, interest, (early + late) / 2 + _TWIST * twist)


def solve(chain: Chain, steps: AtPoints, at_once: AtOnce | None) -> tuple[Array, Array | None]:
    """For each of the steps along the first axis: P, and by state the value ∫ v P b dt of any b.

    Where some moves are made `at_once`, Q J stands for Q, and the solution starts from J.
    """
    origins = chain.origins
    exponents = jax.vmap(lambda step: _exponent(chain, at_once, step))(steps)
    leaving = [-exponents.matrix[:, row, state] for row, state in enumerate(origins)]
    is_large = jnp.any(jnp.stack(leaving).max(0) + jnp.abs(steps.interest) > _SMALL)

    def solution(exponent: _Exponent) -> tuple[Array, Array | None]:
        change, worth = _exponential(exponent, origins, is_large)
        if at_once is None:
            return identity_like(change) + change, worth
        settled = at_once.settled
        worth = None if worth is None else product(settled, worth[:, None])[:, 0]
        return settled + product(settled, change), worth

    return jax.vmap(solution)(exponents)
