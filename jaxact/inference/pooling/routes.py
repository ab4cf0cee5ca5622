"""The engines of `pool`: how each draws from a `Hierarchy`, and judges its draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxact.errors import InputError, require_choice
from jaxact.inference import nuts
from jaxact.inference.convergence import convergence
from jaxact.inference.diagnostics import USABLE_R_HAT, diagnose_nuts, nuts_faults
from jaxact.inference.pooling import approximation
from jaxact.inference.pooling.hierarchy import Hierarchy, PooledDraw

Diagnostics = tuple[dict[str, float], list[str], bool]


def require_route(method: str) -> None:
    if method == "bootstrap":
        raise InputError(
            "pooling gives a posterior, and no estimate that a bootstrap could fit again. Use "
            "nuts, laplace or svi"
        )
    require_choice("method", method, ("nuts", *approximation.SCHEDULES))


class NutsRoute(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float

    @property
    def name(self) -> str:
        return "nuts"

    @property
    def calls(self) -> int:
        """Of one chain."""
        return nuts.segments(self.warmup, self.draws)

    def run(self, hierarchy: Hierarchy, key: Array, advance: Callable[[int], None]) -> Any:
        return nuts.run_chain(hierarchy, key, self.warmup, self.draws, self.target_accept, advance)

    def diagnose(self, draws: PooledDraw, statistics: dict[str, Any]) -> Diagnostics:
        """As for any posterior, but of the population.

        Among thousands of segments' parameters, chance alone gives some an R-hat above 1.01. So
        these count from the R-hat that makes a posterior unusable.
        """

        def flat(*trees: Any) -> dict[str, np.ndarray]:
            columns = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(trees)])
            return convergence(columns.reshape(self.chains, self.draws, -1))

        population, own = flat(draws.centre, draws.spreads), flat(draws.values)
        found, _, unusable = diagnose_nuts(population, statistics, self.chains)
        r_hat = float(np.fmax.reduce(own["r_hat"]))
        found |= {
            "segment_r_hat": r_hat,
            "segment_ess_bulk": float(np.fmin.reduce(own["ess_bulk"])),
        }
        faults = nuts_faults(found, statistics, self.chains)
        return found, faults, unusable or not r_hat < USABLE_R_HAT


class NormalRoute(NamedTuple):
    """Laplace's or the variational approximation. Its draws are independent, as one chain."""

    name: str
    draws: int
    chains: int = 1

    @property
    def calls(self) -> int:
        return approximation.calls(approximation.SCHEDULES[self.name], self.draws)

    def run(self, hierarchy: Hierarchy, key: Array, advance: Callable[[int], None]) -> Any:
        return approximation.run(
            hierarchy, key, approximation.SCHEDULES[self.name], self.draws, advance
        )

    def diagnose(self, draws: PooledDraw, statistics: dict[str, Any]) -> Diagnostics:
        return approximation.diagnose(statistics)
