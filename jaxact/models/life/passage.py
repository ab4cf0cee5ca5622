"""The passage through one step: its probabilities, and the integrals over it.

The integrals are Gauss-Legendre sums. Their nodes cut the step into parts. Independent lives have
their probabilities in closed form. Those of any other chain are products over the parts.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.life import chains, magnus
from jaxact.models.life import payments as pay
from jaxact.models.life.chains import Matrix
from jaxact.models.life.payments import CERTAIN, Weights
from jaxact.models.life.steps import INSIDE, ByState, PolicyYear, TimeStep, added, expected, times
from jaxact.models.life.thiele import LEAST_DEATHS
from jaxact.numerics.special import ratio

ByMove = dict[tuple[int, int], Any]
_NODES_FOR_LIVES, _NODES_FOR_STATES = 3, 5
_WITHIN = (pay.THROUGHOUT, pay.ON_MOVING)


class Node(NamedTuple):
    """A time in a step: the discount and probabilities from its start, and each move's force."""

    time: Array
    discount: Array
    reach: Matrix
    forces: list[Array]


def _with_certain(reach: Matrix) -> Matrix:
    return reach | {(state, state): jnp.ones(()) for state in CERTAIN}


class Passage:
    """Through a step of a policy year, on the bases that `on_high` chooses.

    With `weights`, it can also give the `reserves_at_nodes` for the payments that have them.

    Attributes:
        reach: the probability of each state at the step's end, from each at its start.
    """

    def __init__(
        self, year: PolicyYear, step: TimeStep, on_high: Any = None, weights: Weights | None = None
    ) -> None:
        self.year, self.step, self.book = year, step, year.book
        self._on_high, self._weights = on_high, weights
        self.at_once = year.at_once(step, on_high)
        lives = self.book.chain.lives
        order = _NODES_FOR_LIVES if lives else _NODES_FOR_STATES
        self._places, self._sizes = np.polynomial.legendre.leggauss(order)
        self._are_independent = self.book.is_exact or (lives > 0 and on_high is None)
        if self._are_independent:
            self.reach = self._of_lives(step)
        else:
            self.reach = self._as_matrix(self._from_start[-1])

    def _of_lives(self, step: TimeStep) -> Matrix:
        hazards: Sequence[Array] = step.low
        if self._on_high is not None:
            bases = zip(step.low, step.high, self._on_high, strict=True)
            hazards = [high if is_high else low for low, high, is_high in bases]
        return _with_certain(chains.of_independent_lives(hazards))

    def _as_matrix(self, reach: Array) -> Matrix:
        return _with_certain({pair: reach[pair] for pair in self.book.chain.reachable})

    @functools.cached_property
    def _parts(self) -> TimeStep:
        """From the start to the first node, from there to the next, and so on to the end."""
        start, end = self.step.start, self.step.end
        shares = np.concatenate([[0], (1 + self._places) / 2, [1]])
        return self.year.cut(jax.vmap(lambda share: start + share * (end - start))(shares))

    def _leaving(self, forces: Sequence[Array], amounts: ByMove) -> ByState:
        """By state, the sum over its moves of the force times an amount."""
        pairs = zip(self.book.chain.moves, forces, strict=True)
        return added(
            *({move[0]: force * amounts[move]} for move, force in pairs if move in amounts)
        )

    def on_moving(self, forces: Sequence[Array], amounts: ByMove) -> ByState:
        """By state, the rate of amounts by move, with those of any moves that follow at once."""
        return self._leaving(forces, self.at_once.with_onward(amounts) if self.at_once else amounts)

    def _lump_sums_at_once(self, t: Array, weights: Weights) -> ByState:
        due = self.year.due(pay.ON_MOVING, t, weights)
        return self.at_once.sums(due) if self.at_once else {}

    def _at_points(self, part: TimeStep) -> magnus.AtPoints:
        year, weights, length = self.year, self._weights, part.end - part.start
        points = [part.start + length * point for point in magnus.POINTS]
        forces = zip(*(year.forces(t, self._on_high) for t in points), strict=True)
        rises = [length * (late - early) / 2 for early, late in forces]
        pairs = list(zip(year.hazards(part, self._on_high), rises, strict=True))
        early, late = ([hazard + side * rise for hazard, rise in pairs] for side in (-1, 1))

        def paid_at(t: Array, moves: list[Array]) -> ByState:
            rates, lump_sums = (year.due(when, t, weights or {}) for when in _WITHIN)
            return added(times(length, rates), self.on_moving(moves, lump_sums))

        paid = list(map(paid_at, points, (early, late)))
        interest = -jnp.log(part.discount) if any(paid) else jnp.zeros(())
        figures = early, late, interest, paid, self.at_once.shares if self.at_once else ()
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(figures)))
        widen = functools.partial(jnp.broadcast_to, shape=shape)
        by_state = [jnp.stack([widen(b.get(i, 0.0)) for i in self.book.states]) for b in paid if b]
        early, late = jax.tree.map(widen, (early, late))
        return magnus.AtPoints(early, late, widen(interest), tuple(by_state) or None)

    @functools.cached_property
    def _over_parts(self) -> tuple[Array, Array | None]:
        """Each part's probabilities, and with `weights` the value of its payments."""
        return magnus.solve(self.book.chain, jax.vmap(self._at_points)(self._parts), self.at_once)

    @functools.cached_property
    def _from_start(self) -> Array:
        """The probabilities from the step's start to each part's end."""
        over_parts, _ = self._over_parts
        start = jnp.broadcast_to(chains.identity_like(over_parts[0]), over_parts.shape[1:])
        _, so_far = lax.scan(lambda p, part: (chains.product(p, part),) * 2, start, over_parts)
        return so_far

    @functools.cached_property
    def nodes(self) -> Node:
        """Along the first axis."""

        def node(t: Array, reach: Array | None) -> Node:
            so_far = self.year.between(self.step.start, t)
            matrix = self._of_lives(so_far) if reach is None else self._as_matrix(reach)
            return Node(t, so_far.discount, matrix, self.year.forces(t, self._on_high))

        from_start = None if self._are_independent else self._from_start[:-1]
        return jax.vmap(node)(self._parts.end[:-1], from_start)

    def integral(self, integrand: Callable[..., Any], *by_node: Any) -> Any:
        """Of a pytree that depends on the `Node`, and on any further figures `by_node`."""
        length = self.step.end - self.step.start

        def weighted(size: Any, *arguments: Any) -> Any:
            return jax.tree.map(lambda value: size / 2 * length * value, integrand(*arguments))

        terms = jax.vmap(weighted)(self._sizes, self.nodes, *by_node)
        return jax.tree.map(lambda values: jnp.sum(values, 0), terms)

    def paid(self, weights: Weights, discounted: bool) -> ByState:
        """From each state, the mean of the step's continuous payments and its lump sums.

        That is ∫ v Σ P(i, j) (b(j) + Σ μ(j, k) b(j, k)) dt, with v the discount from its start.
        """
        book = self.book
        if book.is_exact:
            return {}
        holds = pay.in_force(book.policies) if book.chain.lives else {}
        ends = {(i, j): holds[i] - holds.get(j, 0.0) for i, j in book.chain.moves if holds}

        def integrand(node: Node) -> list[ByState]:
            worth = node.discount if discounted else 1.0
            rates, by_move = (self.year.due(when, node.time, weights) for when in _WITHIN)
            lump_sums, claims = (self.on_moving(node.forces, each) for each in (by_move, ends))
            by_state = (times(worth, rates), times(worth, lump_sums), claims if holds else {})
            return [expected(node.reach, amounts, book.states) for amounts in by_state]

        rates, lump_sums, claims = self.integral(integrand)
        # Scaling to the exact probability of a claim keeps the sum right where μ is very large.
        lasting = expected(self.reach, holds, book.states)
        for state in lump_sums.keys() & claims.keys():
            scale = ratio(holds[state] - lasting[state], claims[state])
            lump_sums[state] *= jnp.where(claims[state] > LEAST_DEATHS, scale, 1.0)
        return added(rates, lump_sums)

    def paid_at_once(self, weights: Weights) -> ByState:
        """From each state, the lump sums of the moves that are made as the step begins."""
        return self._lump_sums_at_once(self.step.start + INSIDE, weights)

    def reserves(self, later: dict[Any, Array], weights: Weights) -> ByState:
        """Just after the step's start, from what is due and reserved at its end."""
        left = times(self.step.discount, expected(self.reach, later, self.book.states))
        return added(left, self.paid(weights, True), self.paid_at_once(weights))

    def reserves_at_nodes(self, later: ByState) -> ByState:
        """Likewise at the nodes. In `States` they are taken back through the parts."""
        year, weights, states = self.year, self._weights, self.book.states
        assert weights is not None
        if self.book.chain.lives:
            return jax.vmap(
                lambda t: Passage(year, year.between(t, self.step.end)).reserves(later, weights)
            )(self.nodes.time)

        def back(reserves: ByState, of_part: Any) -> tuple[ByState, ByState]:
            part, (reach, worth) = of_part
            left = times(part.discount, expected(self._as_matrix(reach), reserves, states))
            paid = {} if worth is None else dict(enumerate(worth))
            return (added(left, paid, self._lump_sums_at_once(part.start, weights)),) * 2

        from_nodes = jax.tree.map(lambda values: values[1:], (self._parts, self._over_parts))
        return lax.scan(back, later, from_nodes, reverse=True)[1]
