"""The result of valuing life contracts."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.models.life.methods import METHODS
from jaxact.numerics.tracing import is_traced, nan_unless

if TYPE_CHECKING:
    import pandas as pd


class Valuation(eqx.Module, Plottable):
    """The prudent premiums of a contract, or with a value for each policy, of a portfolio.

    Attributes:
        premium: by "zero_point", "highest" and "split", and on the bases "low" and "high" alone.
            A level premium is set at the policy's start. A single one is the `policy_value`.
        policy_value: by the same names, the reserve after the years that have `elapsed`.
        zero_points: the times at which a sum at risk changes sign. Under `jit` they are followed
            by NaN. A portfolio has each policy's first four.
        times, reserve: one contract through time, with `reserve` by the names in `premium`. Times
            count from the policy's start. They are None for a portfolio, as are the rest.
        death_benefit: on one life, what a death costs, with any guaranteed payments that are left.
        by_state, at_risk: on two lives or in `States`, the zero-point method's reserve in each
            state, and its sum at risk of each move.
    """

    premium: dict[str, Array]
    zero_points: Array
    times: Array | None
    reserve: dict[str, Array] | None
    death_benefit: Array | None
    policy_value: dict[str, Array] = eqx.field(default_factory=dict)
    by_state: dict[str, Array] | None = None
    at_risk: dict[str, Array] | None = None
    _finer: Any = eqx.field(static=True, default=None, repr=False)

    @property
    def error(self) -> Array:
        """The time steps' error in the zero-point premium.

        Reading it values the contract again, at half the step. It is twice the change, which covers
        the error if that at least halves with the step. Lives that are paid on dates are valued by
        exact sums, and have none. Under `jit`, read it inside the function: once that has returned,
        the contract is gone, and the error is NaN.
        """
        premium = self.premium["zero_point"]
        if self._finer is None:
            return 0 * premium
        if is_traced(self._finer.args) and not is_traced(premium):
            return jnp.nan * premium
        return 2 * jnp.abs(self._finer().premium["zero_point"] - premium)

    def _unless(self, valid: Any) -> "Valuation":
        """With NaN for the figures of policies that are not `valid`."""
        names = ("premium", "policy_value", "reserve", "by_state", "at_risk")
        figures = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **jax.tree.map(lambda v: nan_unless(valid, v), figures))

    _repr_html_ = as_html

    def __repr__(self) -> str:
        premiums = [self.premium[name] for name in METHODS]
        if not all(isinstance(value, Array | np.ndarray) for value in premiums) or is_traced(self):
            return "Valuation()"
        shape = premiums[0].shape
        if len(shape) > (self.times is None):
            return "Valuation()"
        totals = (f"{name} {np.sum(np.asarray(self.premium[name])):,.6g}" for name in METHODS)
        whose = f" of {shape[0]:,} policies" if shape else ""
        return f"Valuation(premium{whose}: {', '.join(totals)})"

    def to_frame(self) -> "pd.DataFrame":
        """Each method's reserve and sum at risk by time; for a portfolio, a row per policy."""
        import pandas as pd

        if self.reserve is None:
            by_policy = {f"premium_{name}": np.asarray(v) for name, v in self.premium.items()}
            for number, times in enumerate(np.asarray(self.zero_points).T, 1):
                by_policy[f"zero_point_{number}"] = times
            by_policy |= {f"policy_value_{n}": np.asarray(v) for n, v in self.policy_value.items()}
            return pd.DataFrame(by_policy)
        columns = {"time": self.times}
        columns |= {f"reserve_{name}": values for name, values in self.reserve.items()}
        if self.death_benefit is not None:
            benefit = np.asarray(self.death_benefit)
            columns |= {f"sum_at_risk_{n}": benefit - np.asarray(self.reserve[n]) for n in METHODS}
        columns |= {f"reserve in {name}": v for name, v in (self.by_state or {}).items()}
        columns |= {f"at risk in {name}": v for name, v in (self.at_risk or {}).items()}
        return pd.DataFrame(jax.device_get(columns))[list(columns)]
