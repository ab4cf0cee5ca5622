"""Terms of a contract that cannot be, that do not go together, or that are likely slips."""

from typing import Any, TypeAlias

import numpy as np

from jaxact.errors import DataWarning, InputError, warn
from jaxact.models.life.figures import AMOUNTS, DATE_ROUNDING, is_array, is_given, is_paid, pays
from jaxact.models.life.labels import refuse, warn_of
from jaxact.models.life.spellings import CONTINUOUS, LIVES
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.tracing import array_library, is_traced
from jaxact.plausible import check_share

Contract: TypeAlias = Any  # whose constructor makes these checks

_WHOLE_YEARS = ("deferral", "premium_term", "guarantee")


def require_one_length(contract: Contract) -> None:
    shapes = {shape for shape in contract._shapes() if shape}
    if len(shapes) > 1 or len(contract.shape) > 1:
        raise InputError(
            "a contract's figures must be numbers, or arrays with one entry for each policy"
        )


def require_lives(contract: Contract) -> None:
    """A second life needs its age and the kind of cover; a reversion needs its share."""
    has_age = is_given(contract.second_age)
    is_unsaid = np.True_ if contract.lives is None else contract.lives.numbers([None].count) > 0
    kinds = ", ".join(LIVES[1:])
    refuse(has_age & is_unsaid, f"there is a second_age, so lives must be one of {kinds}")
    refuse(contract._on_two_lives & ~has_age, "the second life has no age: give its second_age")
    is_newborn = contract._on_two_lives & (contract.second_age == 0)
    warn_of(is_newborn, "a second_age of 0 is taken as a newborn; leave it empty for none")
    is_reversion = contract._has("lives", "reversionary")
    refuse(
        is_reversion & ~is_given(contract.share),
        "a reversionary annuity needs the share that the second life gets, such as 0.5",
    )
    if contract.share is not None and not is_traced(contract.share):
        is_stray = is_given(contract.share) & contract._has("lives", "joint", "last-survivor")
        if contract.share.ndim:
            is_stray &= (contract.share != 0) & (contract.share != 1)
        else:
            is_stray = ~is_reversion.any()
        refuse(is_stray, 'a share applies only with lives = "reversionary"')


def conditions_of(contract: Contract) -> list[tuple[Any, ...]]:
    """Whether each policy is right in some respect, the cause if not, and the values in it."""
    conditions: list[tuple[Any, ...]] = []

    def require(name: str, value: Any, right: Any, wanted: str) -> None:
        conditions.append((right, f"the {name} must be {wanted}, not {{:g}}", value))

    def is_whole(value: Any) -> Any:
        return abs(value - array_library(value).round(value)) < DATE_ROUNDING

    ages = f"from 0 to below {LAST_AGE:g}"
    require("age", contract.age, (contract.age >= 0) & (contract.age < LAST_AGE), ages)
    if contract.second_age is not None:
        is_age = (contract.second_age >= 0) & (contract.second_age < LAST_AGE)
        require("second_age", contract.second_age, is_age | ~contract._on_two_lives, ages)
    term, periods = contract.term, contract._periods
    require("term", term, (term > 0) & (term <= LAST_AGE), f"above 0 and at most {LAST_AGE:g}")
    unit = "years" if np.all(periods <= 1) else "periods of payment"
    require("term", term, is_whole(term * periods), f"in whole {unit}")
    with np.errstate(invalid="ignore"):
        for name in _WHOLE_YEARS:
            value = getattr(contract, name)
            if value is not None:
                is_in_years = array_library(value).floor(value) == value
                right = is_in_years & (value >= 0) & (value < np.inf)
                require(name, value, right, "zero or more, in whole years")
    if contract.elapsed is not None:
        now = contract.age + contract.elapsed
        require("age after the years in force", now, ~(now >= LAST_AGE), f"below {LAST_AGE:g}")
        if contract.second_age is not None:
            now = contract.second_age + contract.elapsed
            is_age = ~((now >= LAST_AGE) & contract._on_two_lives)
            require("second_age after the years in force", now, is_age, f"below {LAST_AGE:g}")
        is_in_force = (contract.elapsed >= 0) & (contract.elapsed < term)
        require("elapsed time", contract.elapsed, is_in_force, "zero or more, and below the term")
    if contract.guarantee is not None:
        ends_in_time = (contract.guarantee == 0) | (contract.deferral + contract.guarantee <= term)
        wanted = f"over by the end of the term, or for life by age {LAST_AGE:g}"
        require("guarantee", contract.guarantee, ends_in_time, wanted)
    if contract.escalation is not None:
        is_rise = (contract.escalation > -1) & (contract.escalation < 1)
        require("escalation", contract.escalation, is_rise, "a share, such as 0.03 for 3%")
    if contract.share is not None:
        is_unused = ~contract._has("lives", "reversionary")
        is_share = ((contract.share >= 0) & (contract.share <= 1)) | is_unused
        require("share", contract.share, is_share, "from 0 to 1, such as 0.5 for 50%")
    for name, value in _named_amounts(contract):
        if not is_traced(value):
            most = 1.0 if name.startswith("renewal_share") else np.inf
            wanted = "zero or more" if np.isinf(most) else "a share, such as 0.05 for 5%"
            require(name, value, (value >= 0) & (value < most), wanted)
    return conditions


def _named_amounts(contract: Contract) -> list[tuple[str, Any]]:
    """Those that are numbers."""
    named = [(f"{name} expense", value) for name, value in (contract.expenses or {}).items()]
    for name in ("endowment", *AMOUNTS, "lump_sums"):
        amount = getattr(contract, name)
        named += [
            (name, part) for part in (amount.values() if isinstance(amount, dict) else [amount])
        ]
    return [(name, value) for name, value in named if is_array(value)]


def require_a_use_for_each_term(contract: Contract) -> None:
    initial_share = (contract.expenses or {}).get("initial_share", 0.0)
    if not is_traced(initial_share):
        check_share("initial_share", initial_share)
    has_annuity = is_paid(contract.annuity)
    if np.any(contract._has("timing", "arrears")) and not has_annuity:
        raise InputError("timing applies to an annuity, and there is none")
    refuse(
        contract._has("timing", "arrears") & (contract._periods == CONTINUOUS),
        "payments in arrears need a frequency: 1, 2, 4 or 12 a year",
    )
    if contract.timing is not None and np.all(contract._periods == CONTINUOUS):
        raise InputError("payments in advance need a frequency: 1, 2, 4 or 12 a year")
    if is_paid(contract.guarantee) and not has_annuity:
        raise InputError("a guarantee applies to an annuity, and there is none")
    if not has_annuity and not is_traced(contract.deferral) and np.any(contract.deferral > 0):
        warn(
            "the deferral applies to the annuity alone, and there is none. To defer a death "
            "benefit, give it by year, as in [0, 0, 1]",
            DataWarning,
        )
    if is_paid(contract.escalation):
        if not (has_annuity or is_paid(contract.death_benefit) or is_paid(contract.lump_sums)):
            raise InputError("escalation raises an annuity or a death benefit, and there is none")
        if not is_traced(contract.escalation):
            check_share("escalation", contract.escalation)


def warn_of_benefits_never_paid(contract: Contract, is_for_life: Any) -> None:
    if is_traced(is_for_life, contract.term):
        return
    warn_of(
        is_for_life & pays(contract.endowment),
        f"there is an endowment and no term, so it is paid only at age {LAST_AGE:g}. Give the term",
    )
    warn_of(
        (contract.deferral >= contract.term) & pays(contract.annuity),
        "the annuity is never paid, as the term is over before the deferral is. Both are in years "
        "from the start",
    )
