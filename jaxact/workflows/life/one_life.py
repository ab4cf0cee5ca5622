"""Plain contracts on one life, by the form of Thiele's equation that is tuned for them."""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.inference import chunks
from jaxact.models.base import with_fields
from jaxact.models.life import basis, methods, thiele
from jaxact.models.life.contract import Contract
from jaxact.models.life.interest import as_curve
from jaxact.models.mortality.basis import LAST_AGE, Basis
from jaxact.numerics.tracing import is_traced, nan_unless
from jaxact.programs import is_staged
from jaxact.workflows.life.result import Valuation
from jaxact.workflows.life.ties import untied_contract

_CHUNK = 4096
_JUST_BEFORE = 1e-9  # years before the term, where the last death benefit is read


def serves(contract: Contract, *bases: Any) -> bool:
    """Whether the contract is plain, and its bases are by age alone."""
    given = [each for each in bases if each is not None]
    return contract._is_plain and all(isinstance(b, Basis) and b._by_age_alone for b in given)


def _first_times(times: Array, count: int) -> Array:
    """The first few that are not NaN, along the first axis."""
    found = [jnp.full(times.shape[1], -jnp.inf)]
    for _ in range(count):
        found.append(jnp.min(jnp.where(times > found[-1][None], times, jnp.inf), 0))
    first = jnp.stack(found[1:], 1)
    return jnp.where(jnp.isinf(first), jnp.nan, first)


def _reserves(state: thiele.ThieleState, levels: dict[str, Any]) -> dict[str, Array]:
    return methods.reserves(state.low, state.high, state.reserve, levels)


@eqx.filter_jit
def _valued(
    setting: thiele.Setting, years: int, steps: int, level: bool, switching: bool
) -> Valuation:
    contract = setting.contract
    setting = setting._replace(contract=untied_contract(contract, setting.low, setting.high))
    solve = partial(thiele.solve, setting, years, steps, switching=switching)
    levels = dict.fromkeys(methods.NAMES, jnp.zeros(contract.shape))
    if level:
        first, _ = solve(levels["low"])
        zero_point = (lambda rate: solve(rate)[0].reserve) if switching else None
        levels = methods.level_premiums(first.low, first.high, zero_point)
    state, (path, zero_points) = solve(levels["zero_point"])
    ages = contract.age, contract.age + contract.term
    covered = basis.covers(setting.low, *ages) & basis.covers(setting.high, *ages)
    valid = covered & contract._fits_the_steps
    premium = levels if level else _reserves(state, levels)
    premium = {name: nan_unless(valid, value) for name, value in premium.items()}
    policy_value = {name: 0 * value if level else value for name, value in premium.items()}
    zero_points = zero_points.reshape(-1, *contract.shape)
    if contract.shape:
        return Valuation(
            premium,
            _first_times(zero_points, methods.ZERO_POINTS_KEPT),
            None,
            None,
            None,
            policy_value,
        )

    starts = setting.knots(years, steps)[:, 0]
    times = jnp.append(jnp.minimum(starts, contract.term), contract.term)
    reserve = {
        name: nan_unless(valid, jnp.append(values, contract.endowment))
        for name, values in _reserves(path, levels).items()
    }
    benefit = contract._amount("death_benefit", jnp.minimum(times, contract.term - _JUST_BEFORE))
    return Valuation(premium, jnp.sort(zero_points), times, reserve, benefit, policy_value)


def _setting(
    contract: Contract, low: Any, high: Any, interest: Any
) -> tuple[thiele.Setting, int, Any]:
    """With the years to step through, and whether a plain call would allow these bases."""
    ages = contract.age, contract.age + contract.term
    is_allowed = basis.require_basis(low, *ages)
    if high is None:
        high = low
    else:
        is_allowed &= basis.require_basis(high, *ages)
        is_allowed &= basis.require_ordered(low, high, *ages)
    longest = LAST_AGE if is_traced(contract.term) else np.max(contract.term)
    setting = thiele.Setting(contract, low, high, as_curve(interest))
    return setting, thiele.years_for(longest), is_allowed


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


def value(
    contract: Contract, low: Any, high: Any, interest: Any, level: bool, steps: int
) -> Valuation:
    setting, years, is_allowed = _setting(contract, low, high, interest)
    switching = high is not None
    found = _in_chunks(lambda part: _valued(part, years, steps, level, switching), setting)
    return found if basis.has_passed(is_allowed) else found._unless(is_allowed)


@eqx.filter_jit
def _single(setting: thiele.Setting, years: int, steps: int) -> Array:
    return _valued(setting, years, steps, level=False, switching=False).premium["low"]


def present_value(contract: Contract, mortality: Any, interest: Any, steps: int) -> Array:
    setting, years, is_allowed = _setting(contract, mortality, None, interest)
    found = _in_chunks(lambda part: _single(part, years, steps), setting)
    return found if basis.has_passed(is_allowed) else nan_unless(is_allowed, found)
