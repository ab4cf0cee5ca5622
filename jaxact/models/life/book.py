"""A book of like policies, and where the steps of each of its policy years end."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.life import intensities
from jaxact.models.life import payments as pay
from jaxact.models.life.chains import Chain
from jaxact.models.life.interest import YieldCurve
from jaxact.models.life.payments import Policies


class Book(eqx.Module):
    """Like policies, with their chain and the interest.

    Attributes:
        begin: the time since each policy's start from which, and as at which, it is valued.
        years: the policy years to step through, from the one that holds `begin`.
        steps: in a year. For lives that are paid on dates, the highest frequency.
        state: the one in which each policy is at `begin`. Without it, all are in the first.
        jumps: the times after each birthday, in years, at which a force needs a step to end.
    """

    policies: Policies
    chain: Chain
    curve: YieldCurve
    begin: Any
    years: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    state: Any = None
    jumps: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        leaves = jax.tree.leaves(self.policies, callable)
        return max((np.shape(leaf) for leaf in leaves if not callable(leaf)), key=len)

    @property
    def is_exact(self) -> bool:
        """Whether every payment falls at the end of a step, so that there is no integral."""
        return self.chain.lives > 0 and self.policies.periods is not None

    @property
    def states(self) -> list[int]:
        """Those that can have a value. The state in which all the lives are dead has none."""
        own = list(range(len(self.chain.names) - bool(self.chain.lives)))
        return [*own, *pay.certain_states(self.policies)]

    @property
    def now(self) -> Any:
        """The time of the valuation, since each policy's start."""
        return 0.0 if self.policies.elapsed is None else self.policies.elapsed

    def in_own_state(self, by_state: dict[int, Array]) -> Array:
        """For each policy, the figure of its `state`."""
        if self.state is None:
            return by_state[0]
        return jnp.select([self.state == state for state in by_state], list(by_state.values()))

    def age_for(self, source: int) -> Array:
        is_second = self.chain.lives == 2 and source == 1
        return self.policies.second_age if is_second else self.policies.age


class Knots(NamedTuple):
    """The ends of the steps as shares of a policy year, and which of them are dates of payment."""

    shares: Array
    are_dates: Array


def knots_of(book: Book) -> Knots:
    policies = book.policies
    counts = jnp.arange(book.steps + 1.0)
    if book.is_exact:  # a policy with fewer periods than the most has empty steps at the end
        shares = jax.vmap(lambda count: jnp.minimum(count / policies.periods, 1.0))(counts)
        return Knots(shares, jnp.ones(len(counts), bool))

    periods = 1.0 if policies.periods is None else policies.periods
    are_dates = jax.vmap(lambda count: count * periods % book.steps == 0)(counts)
    jumps = {"valuation": book.begin % 1} if policies.elapsed is not None else {}
    for forces in filter(None, (book.chain.low, book.chain.high)):
        for source, force in enumerate(forces):
            age, now = book.age_for(source), book.now
            for name, share in intensities.jumps_in_year(force, age, now).items():
                is_second = name == "birthday" and age is policies.second_age
                jumps["second birthday" if is_second else name] = share
    for place, after in enumerate(() if book.jumps is None else book.jumps):
        jumps[f"force {place}"] = intensities.birthday_in_year(policies.age - after)
    if not jumps:
        return Knots(counts / book.steps, are_dates)
    shape = jnp.broadcast_shapes(are_dates.shape[1:], *map(jnp.shape, jumps.values()))
    widen = jax.vmap(lambda value: jnp.broadcast_to(value, shape))
    further = jnp.stack([jnp.broadcast_to(share, shape) for share in jumps.values()])
    shares = jnp.concatenate([widen(counts / book.steps), further])
    are_dates = jnp.concatenate([widen(are_dates), jnp.zeros(further.shape, bool)])
    order = jnp.argsort(shares, 0, stable=True)
    return Knots(jnp.take_along_axis(shares, order, 0), jnp.take_along_axis(are_dates, order, 0))
