"""A `Contract`'s terms as the numbers that the Markov solver takes."""

import re
from typing import Any

import jax
import numpy as np

from jaxact.errors import DataWarning, InputError, require_choice, warn
from jaxact.models.life.contract import Contract
from jaxact.models.life.figures import ARROW, is_paid, pays
from jaxact.models.life.payments import Policies
from jaxact.models.life.spellings import CONTINUOUS
from jaxact.models.life.states import States
from jaxact.numerics.tracing import array_library, is_traced

_DEAD = "dead"


def as_pytree(value: Any) -> Any:
    """A plain function in a form that a program can take as an argument."""
    is_bare = callable(value) and jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
    return jax.tree_util.Partial(value) if is_bare else value


def _unless_zero(amount: Any) -> Any:
    """Nothing is computed for an amount that no policy has."""
    return jax.tree.map(as_pytree, amount, is_leaf=callable) if is_paid(amount) else None


def _by_state(name: str, amount: Any, states: States, usual: str | None) -> dict[str, Any] | None:
    """An amount with no state is paid in the `usual` one, if there is such."""
    if not isinstance(amount, dict):
        if not is_paid(amount):
            return None
        if usual is None:
            example = f'{{"{states.names[1]}": 1000}}'
            raise InputError(f"with States, the {name} is a dict by state, such as {example}")
        return {usual: amount}
    for state in amount:
        require_choice(f"state of the {name}", state, states.names)
    return amount


def _lump_sums(contract: Contract, states: States) -> dict[str, Any]:
    """A death benefit is a lump sum on entering the state "dead"."""
    lump_sums = dict(contract.lump_sums or {})
    if isinstance(contract.death_benefit, dict):
        raise InputError("the death_benefit is one amount; give amounts by move as lump_sums")
    if is_paid(contract.death_benefit):
        if _DEAD not in states.names or _DEAD in lump_sums:
            raise InputError(
                f"a death_benefit is paid on entering the state {_DEAD!r}, which must exist and "
                "have no lump sum of its own; use lump_sums for any other"
            )
        lump_sums[_DEAD] = contract.death_benefit
        paid_in = {name.split(ARROW)[-1] for name in lump_sums}
        for name in states.names:
            if name not in paid_in and re.search("dead|death|died", name, re.IGNORECASE):
                warn(
                    f"the death_benefit is paid on entering {_DEAD!r} alone. For {name!r}, give "
                    "one of the lump_sums, which may be 0",
                    DataWarning,
                )
    entered = [states.names[j] for _, j in states.moves]
    moves = [states.names[i] + ARROW + states.names[j] for i, j in states.moves]
    for name in lump_sums:
        require_choice("move of the lump_sums", name, dict.fromkeys([*entered, *moves]))
    return lump_sums


def _amounts_in_states(contract: Contract, states: States) -> dict[str, Any]:
    for name in ("second_age", "guarantee"):
        if is_paid(getattr(contract, name)):
            raise InputError(f"a {name} applies to lives, and not to States; add states for it")
    return {
        "annuity": _by_state("annuity", contract.annuity, states, None),
        "endowment": _by_state("endowment", contract.endowment, states, None),
        "premium_rate": _by_state("premium_rate", contract.premium_rate, states, states.names[0]),
        "lump_sums": _lump_sums(contract, states),
    }


def _amounts_on_lives(contract: Contract) -> dict[str, Any]:
    if contract._is_by_state:
        raise InputError("amounts by state need States in the place of the mortality basis")
    amounts = {name: getattr(contract, name) for name in ("annuity", "endowment", "premium_rate")}
    return amounts | {"lump_sums": contract.death_benefit}


def _second_lives(contract: Contract) -> dict[str, Any]:
    if not contract._on_two_lives.any():
        return {}
    last_survivor = contract._has("lives", "last-survivor")
    reversionary = contract._has("lives", "reversionary")
    widow = 1.0 * last_survivor
    if reversionary.any():
        widow = array_library(contract.share).where(reversionary, contract.share, widow)
    return {
        "second_age": contract.second_age,
        "first_alone": 1.0 * (last_survivor | reversionary),
        "second_alone": 1.0 * last_survivor,
        "widow": widow,
    }


def _has_annuity(contract: Contract) -> Any:
    """None if all have one, or no expense depends on it."""
    outlives = is_paid(contract.guarantee) or contract._has("lives", "reversionary").any()
    if not (outlives and is_paid((contract.expenses or {}).get("renewal"))):
        return None
    has_one = pays(contract.annuity) & (contract.deferral < contract.term)
    return 1.0 * has_one if is_traced(has_one) or not has_one.all() else None


def policies_of(contract: Contract, states: States | None) -> Policies:
    """All of a contract's policies, of which `alike` takes those that one program can value."""
    amounts = _amounts_in_states(contract, states) if states else _amounts_on_lives(contract)
    optional = {name: getattr(contract, name) for name in ("elapsed", "escalation", "guarantee")}
    optional["in_arrears"] = 1.0 * contract._has("timing", "arrears")
    return Policies(
        age=contract.age,
        term=contract.term,
        deferral=contract.deferral,
        premium_term=contract.premium_term,
        expenses={name: cost for name, cost in (contract.expenses or {}).items() if is_paid(cost)},
        periods=contract._periods,
        has_annuity=_has_annuity(contract),
        **{name: _unless_zero(value) for name, value in (amounts | optional).items()},
        **_second_lives(contract),
    )


def is_per_policy(leaf: Any) -> bool:
    return not callable(leaf) and np.ndim(leaf) > 0


def rows_of(tree: Any, rows: Any) -> Any:
    """Some policies. A number or a function of time serves them all."""

    def take(leaf: Any) -> Any:
        return leaf[rows] if is_per_policy(leaf) else leaf

    return jax.tree.map(take, tree, is_leaf=callable)


def alike(policies: Policies, rows: np.ndarray | None, on_two_lives: bool) -> Policies:
    """Policies that are all paid continuously or all on dates, and are on as many lives."""
    if not on_two_lives:
        policies = policies._replace(
            second_age=None, first_alone=None, second_alone=None, widow=None
        )
    if rows is not None:
        policies = rows_of(policies, rows)
        # Dates that all share are worked out once, and not for each policy.
        shared = {
            name: np.asarray(value[0])
            for name in ("periods", "elapsed", "in_arrears", "escalation", "deferral", "guarantee")
            for value in [getattr(policies, name)]
            if is_per_policy(value) and not is_traced(value) and np.all(value == value[0])
        }
        # A book takes its length from its figures.
        age = array_library(policies.age).broadcast_to(policies.age, rows.shape)
        policies = policies._replace(age=age, **shared)
    return policies._replace(periods=None) if np.all(policies.periods == CONTINUOUS) else policies
