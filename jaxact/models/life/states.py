"""A Markov model of the user's own: states, and the forces of the moves between them."""

import inspect
import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from jaxact.errors import DataWarning, InputError, warn
from jaxact.models.base import as_float
from jaxact.models.life.contract import Yearly
from jaxact.models.life.figures import ARROW
from jaxact.numerics.tracing import is_traced

MOST_STATES = 12


class States(eqx.Module):
    """States such as active, disabled and dead, which stand in the place of a mortality basis.

    `forces` has a yearly force for each pair (from, to). It is a number, a mortality basis, a
    `Yearly` by policy year, as for lapses, or a JAX function of age, which may jump.
    Policies start in the first state that is named.

    Source: Hoem (1969).

    >>> States({("active", "sick"): 0.02, ("sick", "active"): 0.3, ("active", "dead"): 0.01})
    States(active, sick, dead; 3 moves)
    """

    forces: tuple[Any, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    moves: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, forces: Mapping[tuple[str, str], Any]) -> None:
        pairs = list(forces) if isinstance(forces, Mapping) else []
        are_pairs = all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs)
        if (
            not pairs
            or not are_pairs
            or not all(isinstance(n, str) for pair in pairs for n in pair)
        ):
            raise InputError(
                'States takes forces by pairs of names, such as {("active", "dead"): 0.01}'
            )
        self.names = tuple(dict.fromkeys(name for pair in pairs for name in pair))
        if len(self.names) > MOST_STATES:
            raise InputError(f"{len(self.names)} states is past the limit of {MOST_STATES}")
        _warn_of_near_twins(self.names)
        self.moves = tuple((self.names.index(i), self.names.index(j)) for i, j in pairs)
        self.forces = tuple(_force(pair, force) for pair, force in forces.items())

    def __repr__(self) -> str:
        return f"States({', '.join(self.names)}; {len(self.moves)} moves)"


def _warn_of_near_twins(names: tuple[str, ...]) -> None:
    for first, second in itertools.combinations(names, 2):
        if first.strip().casefold() == second.strip().casefold():
            warn(f"{first!r} and {second!r} are taken as two different states", DataWarning)


def _force(pair: tuple[str, str], force: Any) -> Any:
    move = ARROW.join(pair)
    if pair[0] == pair[1]:
        raise InputError(f"the move {move} leads nowhere")
    if not isinstance(force, eqx.Module) and not callable(force):
        if np.ndim(force) or not (is_traced(force) or np.asarray(force).dtype.kind in "fiu"):
            raise InputError(
                f"the force of {move} must be one number, a basis, a Yearly or a function of age"
            )
        force = as_float(force) if is_traced(force) else np.asarray(force, float)
    if inspect.isfunction(force):
        try:
            inspect.signature(force).bind(0.0)
        except TypeError:
            raise InputError(f"the function for {move} must take one argument, the age") from None
    values = force.amounts if isinstance(force, Yearly) else force
    is_number = hasattr(values, "dtype") and not is_traced(values)
    if is_number and not np.all(np.isfinite(values) & (np.asarray(values) >= 0)):
        raise InputError(f"the force of {move} must be zero or more, not {np.min(values):g}")
    return force
