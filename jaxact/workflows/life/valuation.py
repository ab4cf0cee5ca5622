"""Premiums and reserves of life contracts."""

import dataclasses
import math
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.display import as_html
from jaxact.errors import InputError, require_count
from jaxact.inference import chunks
from jaxact.models.base import with_fields
from jaxact.models.life import basis, thiele
from jaxact.models.life.contract import Contract
from jaxact.models.life.interest import as_curve
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.tracing import is_traced, nan_unless
from jaxact.programs import is_staged

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("zero_point", "highest", "split")
MAX_POLICIES = 10_000_000
_CHUNK = 4096
_NEWTON_STEPS = 8
_PORTFOLIO_POINTS = 4
_YEARS_ROUNDED_TO = 10
_JUST_BEFORE = 1e-9  # years before the term, where the last death benefit is read


class Valuation(eqx.Module):
    """The prudent premiums of a contract, or with a value for each policy, of a portfolio.

    Attributes:
        premium: by "zero_point", "highest" and "split", and on the bases "low" and "high" alone.
        zero_points: the times at which the sum at risk changes sign. Under `jit` they are followed
            by NaN. A portfolio has each policy's first four.
        times, reserve, death_benefit: one contract through time, with `reserve` by the names in
            `premium`. They are None for a portfolio.
    """

    premium: dict[str, Array]
    zero_points: Array
    times: Array | None
    reserve: dict[str, Array] | None
    death_benefit: Array | None
    _finer: Any = eqx.field(static=True, default=None, repr=False)

    @property
    def error(self) -> Array:
        """The time steps' error in the zero-point premium.

        Reading it values the contract again, at half the step.
        """
        return jnp.abs(self._finer().premium["zero_point"] - self.premium["zero_point"])

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        """Each method's reserve and sum at risk by time; for a portfolio, a row per policy."""
        import pandas as pd

        if self.reserve is None or self.death_benefit is None:
            by_policy = {f"premium_{name}": np.asarray(v) for name, v in self.premium.items()}
            for number, times in enumerate(np.asarray(self.zero_points).T, 1):
                by_policy[f"zero_point_{number}"] = times
            return pd.DataFrame(by_policy)
        columns = {"time": self.times}
        columns |= {f"reserve_{name}": values for name, values in self.reserve.items()}
        columns |= {
            f"sum_at_risk_{name}": self.death_benefit - self.reserve[name] for name in METHODS
        }
        return pd.DataFrame(jax.device_get(columns))[list(columns)]


def _reserves(state: thiele.ThieleState, levels: dict[str, Any]) -> dict[str, Array]:
    """Each method's reserve, given its level premium."""
    on_low = state.low.reserve(levels["highest"])
    on_high = state.high.reserve(levels["highest"])
    split = state.high._replace(survival=state.low.survival)
    return {
        "zero_point": state.reserve,
        "highest": jnp.maximum(on_low, on_high),
        "split": split.reserve(levels["split"]),
        "low": state.low.reserve(levels["low"]),
        "high": state.high.reserve(levels["high"]),
    }


def _first_times(times: Array, count: int) -> Array:
    """The first few that are not NaN, along the first axis."""
    found = [jnp.full(times.shape[1], -jnp.inf)]
    for _ in range(count):
        found.append(jnp.min(jnp.where(times > found[-1][None], times, jnp.inf), 0))
    first = jnp.stack(found[1:], 1)
    return jnp.where(jnp.isinf(first), jnp.nan, first)


def _level_premiums(solve: Any, no_premiums: dict[str, Array], switching: bool) -> dict[str, Array]:
    """Each method's level premium: the one that makes its reserve zero at the start.

    On one basis it is the single premium over the value of 1 a year. The zero points move with the
    premium, so that method's is found by Newton's steps from the highest.
    """
    first, _ = solve(no_premiums["low"])
    levels = {}
    for name, single in _reserves(first, no_premiums).items():
        values = first.low if name == "low" else first.high
        levels[name] = single / values.unit
    levels["highest"] = jnp.maximum(levels["low"], levels["high"])

    def reserve(rate: Array) -> Array:
        state, _ = solve(rate)
        return state.reserve

    def newton(rate: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(reserve, (rate,), (jnp.ones_like(rate),))
        return rate - value / lax.stop_gradient(slope), None

    steps = _NEWTON_STEPS if switching else 0
    levels["zero_point"], _ = lax.scan(newton, levels["highest"], length=steps)
    return levels


def _covers(mortality: Any, contract: Contract) -> Array:
    """Whether a basis has every age that the contract needs."""
    first, last = mortality._age_span
    starts_inside = contract.age >= first - basis.AGE_ROUNDING
    return starts_inside & (contract.age + contract.term <= last + basis.AGE_ROUNDING)


@eqx.filter_jit
def _valued(
    setting: thiele.Setting, years: int, steps: int, level: bool, switching: bool
) -> Valuation:
    contract = setting.contract
    solve = partial(thiele.solve, setting, years, steps, switching=switching)
    levels = dict.fromkeys((*METHODS, "low", "high"), jnp.zeros(contract.shape))
    if level:
        levels = _level_premiums(solve, levels, switching)
    state, (path, zero_points) = solve(levels["zero_point"])
    covered = _covers(setting.low, contract) & _covers(setting.high, contract)
    valid = covered & contract._fits_the_steps
    premium = levels if level else _reserves(state, levels)
    premium = {name: nan_unless(valid, value) for name, value in premium.items()}
    zero_points = zero_points.reshape(-1, *contract.shape)
    if contract.shape:
        return Valuation(premium, _first_times(zero_points, _PORTFOLIO_POINTS), None, None, None)

    starts = setting.knots(years, steps)[:, 0]
    times = jnp.append(jnp.minimum(starts, contract.term), contract.term)
    reserve = {
        name: nan_unless(valid, jnp.append(values, contract.endowment))
        for name, values in _reserves(path, levels).items()
    }
    benefit = contract._amount("death_benefit", jnp.minimum(times, contract.term - _JUST_BEFORE))
    return Valuation(premium, jnp.sort(zero_points), times, reserve, benefit)


def _setting(
    contract: Contract, low: Any, high: Any, interest: Any, steps: int
) -> tuple[thiele.Setting, int]:
    """With the years to step through, rounded up so that like contracts compile once."""
    if not isinstance(contract, Contract):
        raise InputError(f"expected a Contract, not {type(contract).__name__}")
    require_count("steps_per_year", steps, 1, 1000)
    require_count("the number of policies", math.prod(contract.shape), 1, MAX_POLICIES)
    ages = contract.age, contract.age + contract.term
    basis.require_basis(low, *ages)
    if high is None:
        high = low
    else:
        basis.require_basis(high, *ages)
        basis.require_ordered(low, high, *ages)
    longest = LAST_AGE if is_traced(contract.term) else np.max(contract.term)
    years = _YEARS_ROUNDED_TO * math.ceil(longest / _YEARS_ROUNDED_TO)
    return thiele.Setting(contract, low, high, as_curve(interest)), years


def _in_chunks(run: Any, setting: thiele.Setting) -> Any:
    """A portfolio in order of term, so that each chunk stops at its own longest."""
    contract = setting.contract
    if not contract.shape or contract.shape[0] <= _CHUNK or is_traced(setting) or is_staged():
        return run(setting)
    terms = np.broadcast_to(np.ceil(contract.term), contract.shape).astype(np.int16)
    order = np.argsort(terms, kind="stable")
    members = {
        name: np.asarray(value)[order] for name, value in contract._arrays.items() if value.ndim
    }

    def run_part(part: dict[str, Any]) -> Any:
        return run(setting._replace(contract=with_fields(contract, **part)))

    found = chunks.map_chunks(run_part, members, _CHUNK)
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return chunks.take(found, places)


def value_contract(
    contract: Contract,
    low: Any,
    high: Any = None,
    *,
    interest: Any,
    level: bool = False,
    steps_per_year: int | None = None,
) -> Valuation:
    """Solve Thiele's equation by the zero-point, highest and split methods.

    The reserve follows V' = rV + π - L - μ(D - V) back from the term, with r the force of interest,
    π the premium rate, L the annuity rate and D the death benefit. The zero-point method takes the
    high μ while the sum at risk D - V is positive, and the low μ while it is negative. "highest" is
    the larger of the premiums on one basis each. "split" values survival benefits on the low basis,
    and the rest on the high one. It works under `jit`, `vmap` and `grad`.

    Source: Cramér (1938).

    Args:
        contract: one contract, or a portfolio.
        low, high: the mortality bases: laws, affine models or life tables. With one, the methods
            agree.
        interest: an effective yearly rate, or a `YieldCurve`.
        level: find level yearly premiums, paid for the contract's `premium_term`, in place of
            single ones.
        steps_per_year: 12 for one contract and 1 for a portfolio, which gives about 8 digits below
            age 100.
    """
    usual_steps = 1 if getattr(contract, "shape", ()) else 12
    steps = steps_per_year or usual_steps
    setting, years = _setting(contract, low, high, interest, steps)
    premium_term = contract.premium_term
    if level and not is_traced(premium_term) and np.any(np.asarray(premium_term) == 0):
        raise InputError("a level premium needs a premium_term above 0")
    switching = high is not None
    found = _in_chunks(lambda part: _valued(part, years, steps, level, switching), setting)
    if not contract.shape and not is_traced(found):
        _, rows = np.unique(found.times, return_index=True)
        points = np.asarray(found.zero_points)
        through_time = chunks.take((found.times, found.reserve, found.death_benefit), rows)
        found = Valuation(found.premium, jnp.asarray(points[~np.isnan(points)]), *through_time)
    finer = partial(
        value_contract,
        contract,
        low,
        high,
        interest=interest,
        level=level,
        steps_per_year=2 * steps,
    )
    return dataclasses.replace(found, _finer=finer)


@eqx.filter_jit
def _single(setting: thiele.Setting, years: int, steps: int) -> Array:
    return _valued(setting, years, steps, level=False, switching=False).premium["low"]


def present_value(
    contract: Contract, mortality: Any, *, interest: Any, steps_per_year: int = 2
) -> Array:
    """The expected present value of a contract's benefits less its premiums, on one basis.

    >>> from jaxact import Makeham
    >>> law = Makeham(0.00022, 2.7e-6, math.log(1.124))
    >>> round(float(present_value(Contract(65, annuity=1, yearly=True), law, interest=0.05)), 4)
    13.5498
    """
    setting, years = _setting(contract, mortality, None, interest, steps_per_year)
    return _in_chunks(lambda setting: _single(setting, years, steps_per_year), setting)
