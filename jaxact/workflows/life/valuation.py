"""Premiums and reserves of life contracts."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.errors import DataWarning, InputError, warn
from jaxact.inference import chunks
from jaxact.models.life.contract import Contract
from jaxact.models.life.figures import is_paid
from jaxact.models.life.labels import refuse, warn_of
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.life import books, by_states, one_life
from jaxact.workflows.life.result import Valuation

_THROUGH_TIME = ("times", "reserve", "death_benefit", "by_state", "at_risk")


def require_premiums(contract: Contract, level: bool) -> None:
    """Refuse a level premium that is never paid, and expenses that are a share of no premium."""
    if level:
        refuse(contract.premium_term == 0, "a level premium needs a premium_term above 0")
    shares = [cost for name, cost in (contract.expenses or {}).items() if name.endswith("share")]
    if is_paid(shares) and not level and not is_paid(contract.premium_rate):
        raise InputError(
            "expenses that are a share of the premiums need a premium_rate or a level premium"
        )


def warn_of_unused_premium_term(contract: Contract, level: bool) -> None:
    """With no premiums, it is most likely meant for a level one that was not asked for."""
    has_premiums = level or is_paid(contract.premium_rate)
    term = contract.premium_term
    if is_traced(term):
        return
    if has_premiums and np.shape(term) == contract.shape and not is_traced(contract.term):
        is_past = (term > np.ceil(contract.term)) & (term < LAST_AGE)
        warn_of(is_past, "the premium_term is longer than the term, at which the premiums stop")
    if not has_premiums and np.any((term > 0) & (term < LAST_AGE)):
        warn(
            "the premium_term is not used, as there are no premiums. Give a premium_rate, or ask "
            'for a level premium: level=True, or premium = "level" in a model file',
            DataWarning,
        )


def _at_distinct_times(found: Valuation) -> Valuation:
    """Without the steps of no length, and the room for more zero points."""
    _, rows = np.unique(np.round(np.asarray(found.times), 10), return_index=True)
    points = np.asarray(found.zero_points)
    through_time = chunks.take({name: getattr(found, name) for name in _THROUGH_TIME}, rows)
    zero_points = jax.device_put(points[~np.isnan(points)])
    return dataclasses.replace(found, zero_points=zero_points, **through_time)


def value_contract(
    contract: Contract,
    low: Any,
    high: Any = None,
    *,
    interest: Any,
    level: bool = False,
    steps_per_year: int | None = None,
    second_mortality: Any = None,
) -> Valuation:
    """Solve Thiele's equation by the zero-point, highest and split methods.

    The reserve follows V' = rV + π - L - μ(D - V) back from the term, with r the force of interest,
    π the premium rate, L the annuity rate and D the death benefit. The zero-point method takes the
    high μ while the sum at risk D - V is positive, and the low μ while it is negative; on two lives
    or in `States` it does so for each move. "highest" is the larger of the premiums on one basis
    each. "split" values survival benefits on the low basis, and the rest on the high one. It works
    under `jit`, `vmap` and `grad`.

    Source: Cramér (1938); Hoem (1969).

    Args:
        contract: one contract, or a portfolio.
        low, high: the bases: laws, affine models, tables or `States`, or dicts of them by the
            contract's `sex`. With one, the methods agree.
        interest: an effective yearly rate, or a `YieldCurve` from the date of the valuation.
        level: find level yearly premiums, paid for the contract's `premium_term`, in place of
            single ones. With `expenses` they are gross premiums.
        steps_per_year: for continuous payments, and in `States`. One contract has 12 by default. A
            portfolio of lives has 1 or 2, which gives about 8 digits below age 100; or 12 if that
            is needed for the end of a table. One in `States` has 12, or as few as 2 on one basis
            of tables and numbers.
        second_mortality: the second life's basis, or a pair (low, high), if it is not the first's.
    """
    books.require_contract(contract, steps_per_year)
    require_premiums(contract, level)
    warn_of_unused_premium_term(contract, level)
    return _valued(contract, low, high, second_mortality, interest, level, steps_per_year)


def _valued(
    contract: Contract,
    low: Any,
    high: Any,
    second: Any,
    interest: Any,
    level: bool,
    steps_per_year: int | None,
) -> Valuation:
    if second is None and one_life.serves(contract, low, high):
        steps = steps_per_year or (1 if contract.shape else 12)
        found = one_life.value(contract, low, high, interest, level, steps)
    else:
        groups = books.groups_of(contract, low, high, second, interest, steps_per_year, level)
        found = by_states.value(contract, groups, level)
        steps = max(0 if group.book.is_exact else group.book.steps for group in groups)
    if not contract.shape and not is_traced(found):
        found = _at_distinct_times(found)
    finer = partial(_valued, contract, low, high, second, interest, level, 2 * steps)
    return dataclasses.replace(found, _finer=finer if steps else None)


def present_value(
    contract: Contract,
    mortality: Any,
    *,
    interest: Any,
    steps_per_year: int | None = None,
    second_mortality: Any = None,
) -> Array:
    """The expected present value of benefits and expenses less premiums, on one basis.

    It is taken after the years that have `elapsed`. The arguments are those of `value_contract`.

    >>> from jaxact import Makeham
    >>> law = Makeham(0.00022, 2.7e-6, np.log(1.124))
    >>> round(float(present_value(Contract(65, annuity=1, frequency=12), law, interest=0.05)), 4)
    13.087
    """
    books.require_contract(contract, steps_per_year)
    require_premiums(contract, False)
    if second_mortality is None and one_life.serves(contract, mortality):
        return one_life.present_value(contract, mortality, interest, steps_per_year or 2)
    require_one_second_basis(second_mortality)
    groups = books.groups_of(contract, mortality, None, second_mortality, interest, steps_per_year)
    return by_states.present_value(contract, groups)


def require_one_second_basis(second_mortality: Any) -> None:
    if isinstance(second_mortality, tuple):
        raise InputError("second_mortality must be one basis here; value_contract takes a pair")
