"""The states of a policy and the probabilities of moving between them.

One life, two lives and a user's `States` are all a `Chain`. Matrices are dicts by (from, to) that
leave out what cannot happen, and each entry is a number or has one for each policy.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Matrix = dict[tuple[int, int], Array]

ALIVE, DEAD = range(2)
BOTH, FIRST_ALONE, SECOND_ALONE, NEITHER = range(4)


class Chain(eqx.Module):
    """States, and the moves between them.

    Attributes:
        moves: pairs of places among the `names`.
        sources: for each move, the place of its force in `low` and `high`.
        low, high: the forces on the two bases. With one basis there is no `high`.
        lives: 1 or 2 if the forces are those of so many independent lives, and else 0.
    """

    low: tuple[Any, ...]
    high: tuple[Any, ...] | None
    names: tuple[str, ...] = eqx.field(static=True)
    moves: tuple[tuple[int, int], ...] = eqx.field(static=True)
    sources: tuple[int, ...] = eqx.field(static=True)
    lives: int = eqx.field(static=True)

    @classmethod
    def of_lives(cls, low: tuple[Any, ...], high: tuple[Any, ...] | None) -> "Chain":
        if len(low) == 1:
            return cls(low, high, ("alive", "dead"), ((ALIVE, DEAD),), (0,), 1)
        names = ("both", "first alone", "second alone", "neither")
        moves = (
            (BOTH, SECOND_ALONE),
            (BOTH, FIRST_ALONE),
            (FIRST_ALONE, NEITHER),
            (SECOND_ALONE, NEITHER),
        )
        return cls(low, high, names, moves, (0, 1, 0, 1), 2)

    @property
    def origins(self) -> list[int]:
        """The states that can be left."""
        return sorted({origin for origin, _ in self.moves})

    @property
    def reachable(self) -> list[tuple[int, int]]:
        """The pairs of states of which the second can follow the first, or is the same."""
        reach = np.eye(len(self.names), dtype=int)
        reach[tuple(np.transpose(self.moves))] = 1
        for _ in self.names:
            reach = np.minimum(reach @ reach, 1)
        return [(int(i), int(j)) for i, j in np.argwhere(reach)]


def of_independent_lives(hazards: Sequence[Array]) -> Matrix:
    """The probabilities, from each life's integrated force: p = exp(-∫μ) and q = 1 - p."""
    if len(hazards) == 1:
        p = jnp.exp(-hazards[0])
        return {(ALIVE, ALIVE): p, (ALIVE, DEAD): 1 - p, (DEAD, DEAD): jnp.ones(())}
    # The compiler would turn their product into a third exponential.
    first, second = lax.optimization_barrier([jnp.exp(-hazard) for hazard in hazards])
    return {
        (BOTH, BOTH): first * second,
        (BOTH, FIRST_ALONE): first * (1 - second),
        (BOTH, SECOND_ALONE): (1 - first) * second,
        (BOTH, NEITHER): (1 - first) * (1 - second),
        (FIRST_ALONE, FIRST_ALONE): first,
        (FIRST_ALONE, NEITHER): 1 - first,
        (SECOND_ALONE, SECOND_ALONE): second,
        (SECOND_ALONE, NEITHER): 1 - second,
        (NEITHER, NEITHER): jnp.ones(()),
    }


def generator(chain: Chain, forces: Sequence[Array], states: Sequence[int] = ()) -> Array:
    """Q, as from x to x policies: the forces, with minus each row's sum on the diagonal.

    If `states` are given, it has their rows alone.
    """
    size = len(chain.names)
    pattern = np.zeros((size, size, len(chain.moves)))
    for move, (origin, target) in enumerate(chain.moves):
        pattern[origin, target, move], pattern[origin, origin, move] = 1, -1
    return jnp.tensordot(
        pattern[list(states or range(size))], jnp.stack(jnp.broadcast_arrays(*forces)), 1
    )


def identity_like(matrix: Array) -> Array:
    return jnp.eye(len(matrix)).reshape(matrix.shape[:2] + (1,) * (matrix.ndim - 2))


def product(left: Array, right: Array, states: Sequence[int] = ()) -> Array:
    """If `states` are given, `right` holds their rows alone, and its others are 0."""
    rows = enumerate(states or range(len(right)))
    terms = [left[:, state, None] * right[None, row] for row, state in rows]
    return sum(terms[1:], terms[0])


class AtOnce(NamedTuple):
    """Moves of infinite force, which are made as soon as their state is entered.

    Attributes:
        shares: for each move, the share of those in its state who make it so.
        settled: J, as from x to x policies: the probability of where a run of such moves ends.
        visits: likewise, the probability that the run passes through each state.
    """

    chain: Chain
    shares: list[Array]
    settled: Array
    visits: Array

    @classmethod
    def of(cls, chain: Chain, infinite: Sequence[Array], certain: Sequence[Any]) -> "AtOnce":
        """All in a state make its first `infinite` move, or else share its `certain` ones."""
        origins = [origin for origin, _ in chain.moves]
        left: dict[int, Any] = dict.fromkeys(origins, 1.0)
        shares, ways = [], dict.fromkeys(origins, 0.0)
        for origin, is_infinite, is_certain in zip(origins, infinite, certain, strict=True):
            shares.append(left[origin] * is_infinite)
            left[origin] -= shares[-1]
            ways[origin] += 1.0 * is_certain
        for move, (origin, is_certain) in enumerate(zip(origins, certain, strict=True)):
            shares[move] += left[origin] * is_certain / jnp.maximum(ways[origin], 1)
        change = generator(chain, shares)
        stay = identity_like(change)
        settled, visits = stay + change, stay
        for _ in range(len(ways) - 1):  # a run leaves each state at most once
            settled, visits = settled + product(change, settled), visits + settled
        return cls(chain, shares, settled, visits)

    def sums(self, amounts: Mapping[tuple[int, int], Array]) -> dict[int, Array]:
        """From each state, the mean total of amounts by move over its run."""
        reachable, totals = self.chain.reachable, dict[int, Any]()
        for move, share in zip(self.chain.moves, self.shares, strict=True):
            for state in (i for i, j in reachable if j == move[0] and move in amounts):
                mean = self.visits[state, move[0]] * share * amounts[move]
                totals[state] = totals.get(state, 0.0) + mean
        return totals

    def with_onward(self, amounts: Mapping[tuple[int, int], Array]) -> dict[tuple[int, int], Any]:
        """Amounts by move, with those of the run that follows the move."""
        onward = self.sums(amounts)
        return {
            move: amounts.get(move, 0.0) + onward.get(move[1], 0.0) for move in self.chain.moves
        }
