"""A life contract, or many."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import DataWarning, InputError, require_choice, warn
from jaxact.models.base import as_float
from jaxact.models.life.labels import Labels, refuse
from jaxact.models.life.spellings import (
    CONTINUOUS,
    FRACTIONAL,
    LIVES,
    TIMINGS,
    frequency_of,
    one_of,
)
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.tracing import array_library, is_traced
from jaxact.plausible import check_share

NUMBERS = ("age", "term", "deferral", "premium_term", "endowment")
AMOUNTS = ("annuity", "death_benefit", "premium_rate")
LABELS = ("frequency", "timing", "fractional", "lives", "sex", "second_sex", "state")
EXPENSES = ("initial", "renewal", "claim", "initial_share", "renewal_share")
ARROW = " -> "  # between the states of a move
DATE_ROUNDING = 1e-9  # in years
_MONTH_ROUNDING = 1e-6  # likewise

_OPTIONAL_NUMBERS = ("escalation", "guarantee", "second_age", "share", "elapsed")
_WHOLE_YEARS = ("deferral", "premium_term", "guarantee")


class Yearly(eqx.Module):
    """An amount for each year of a contract. The last one goes on to the term."""

    amounts: Array = eqx.field(converter=lambda values: as_float(values).reshape(-1))

    def __call__(self, t: Array) -> Array:
        return self.amounts[jnp.clip(jnp.floor(t).astype(int), 0, len(self.amounts) - 1)]


class Contract(eqx.Module):
    """Benefits on one life, on two, or in `States`. With a list or an array of one length for any
    of its terms, it is a portfolio of policies.

    Ages, times and amounts are those at the start of the policy. `annuity`, `death_benefit` and
    `premium_rate` may vary with the time t since then: give a `Yearly`, or a JAX function of t that
    is smooth within each year.

    Args:
        age: the exact age at the start.
        term: the years of cover; for life by default.
        annuity: paid a year while the insured lives, after `deferral` whole years.
        death_benefit: paid on death within the term.
        endowment: paid on survival to the term.
        premium_rate: received a year, for `premium_term` whole years or else to the term.
        frequency: 1, 2, 4 or 12 payments a year; continuous by default. Premiums are then paid at
            the start of each period, and the death benefit at its end.
        yearly: the same as a frequency of 1.
        timing: whether the annuity is paid in "advance" or in "arrears".
        fractional: within a table's year of age, a "constant-force" or "uniform" deaths.
        escalation: the share by which the death benefit rises on each anniversary, and the annuity
            on each anniversary of its own start.
        guarantee: whole years for which an annuity that has begun is paid, whoever dies.
        second_age: the exact age at the start of a second, independent life.
        lives: "joint" until the first death, "last-survivor" until the second, or "reversionary":
            on the first life, after whose death the second gets a `share` of the annuity.
        elapsed: the years in force at the valuation, when the lives are alive.
        expenses: a dict of any of "initial", "renewal" (a year), "claim" (with each lump sum), and
            the shares "initial_share" of the first year's premiums and "renewal_share" of all.
        sex, second_sex: labels, of any kind, that choose each life's basis from a dict of them.
        lump_sums: with `States`, an amount by the state entered or by a pair (from, to). `annuity`,
            `endowment` and `premium_rate` are then dicts by state.
        state: with `States`, the one at the valuation; their first by default.
    """

    age: Any
    term: Any
    deferral: Any
    premium_term: Any
    endowment: Any
    annuity: Any
    death_benefit: Any
    premium_rate: Any
    yearly: bool = eqx.field(static=True)
    escalation: Any = None
    guarantee: Any = None
    second_age: Any = None
    share: Any = None
    elapsed: Any = None
    expenses: Any = None
    lump_sums: Any = None
    frequency: Any = eqx.field(static=True, default=None)
    timing: Any = eqx.field(static=True, default=None)
    fractional: Any = eqx.field(static=True, default=None)
    lives: Any = eqx.field(static=True, default=None)
    sex: Any = eqx.field(static=True, default=None)
    second_sex: Any = eqx.field(static=True, default=None)
    state: Any = eqx.field(static=True, default=None)

    def __init__(
        self,
        age: Any,
        term: Any = None,
        *,
        annuity: Any = 0.0,
        death_benefit: Any = 0.0,
        endowment: Any = 0.0,
        deferral: Any = 0.0,
        premium_rate: Any = 0.0,
        premium_term: Any = None,
        yearly: bool = False,
        frequency: Any = None,
        timing: Any = None,
        fractional: Any = None,
        escalation: Any = None,
        guarantee: Any = None,
        second_age: Any = None,
        lives: Any = None,
        share: Any = None,
        elapsed: Any = None,
        expenses: Mapping[str, Any] | None = None,
        sex: Any = None,
        second_sex: Any = None,
        lump_sums: Mapping[Any, Any] | None = None,
        state: Any = None,
    ) -> None:
        self.age = _figure("age", age)
        self.deferral = _figure("deferral", deferral)
        self.premium_term = _figure(
            "premium_term", LAST_AGE if premium_term is None else premium_term
        )
        self.endowment = _amounts("endowment", endowment)
        self.annuity = _amounts("annuity", annuity)
        self.death_benefit = _amounts("death_benefit", death_benefit)
        self.premium_rate = _amounts("premium_rate", premium_rate)
        self.lump_sums = None if lump_sums is None else _amounts("lump_sums", dict(lump_sums))
        self.expenses = None if expenses is None else _expenses(expenses)
        self.escalation = _optional("escalation", escalation)
        self.guarantee = _optional("guarantee", guarantee)
        self.second_age = _optional("second_age", second_age)
        self.share = _optional("share", share)
        self.elapsed = None if elapsed is None else _on_its_month(_figure("elapsed", elapsed))
        self.yearly = yearly
        self.frequency = _labels("frequency", frequency, lambda given: frequency_of(given, yearly))
        self.timing = _labels("timing", timing, one_of("timing", TIMINGS))
        self.fractional = _labels("fractional", fractional, one_of("fractional", FRACTIONAL))
        self.lives = _labels("lives", lives, one_of("lives", LIVES, keep_empty=True))
        self.sex = _labels("sex", sex)
        self.second_sex = _labels("second_sex", second_sex)
        self.state = _labels("state", state)
        self.term = _figure("term", np.inf if term is None else term)
        self._require_one_length()
        self._require_lives()
        self.term = self._with_terms_for_life(self.term if term is not None else None)
        for right, cause, *values in self._conditions():
            refuse(~right, cause, *values)
        self._require_a_use_for_each_term()

    @property
    def shape(self) -> tuple[int, ...]:
        return max(self._shapes(), key=len)

    def _shapes(self) -> list[tuple[int, ...]]:
        figures = [value for value in jax.tree.leaves(vars(self), callable) if _is_array(value)]
        labels = [getattr(self, name) for name in LABELS]
        return [value.shape for value in figures] + [each.codes.shape for each in labels if each]

    @property
    def _is_plain(self) -> bool:
        """Whether it is on one life, from its start, with continuous or yearly payments alone."""
        further = (*_OPTIONAL_NUMBERS, *LABELS, "expenses", "lump_sums")
        return not self._is_by_state and all(getattr(self, name) is None for name in further)

    @property
    def _is_by_state(self) -> bool:
        amounts = (self.endowment, self.lump_sums, *(getattr(self, name) for name in AMOUNTS))
        return self.state is not None or any(isinstance(amount, dict) for amount in amounts)

    @property
    def _periods(self) -> np.ndarray:
        """Each policy's payments a year, or `CONTINUOUS`."""
        if self.frequency is None:
            return np.asarray(1.0 if self.yearly else CONTINUOUS, float)
        return self.frequency.numbers(float)

    def _has(self, name: str, *labels: str) -> np.ndarray:
        """Whether each policy has one of some labels."""
        given = getattr(self, name)
        return np.asarray(given is not None and given.numbers(labels.__contains__) > 0)

    @property
    def _on_two_lives(self) -> np.ndarray:
        return self._has("lives", *LIVES[1:])

    def _with_terms_for_life(self, term: Any) -> Any:
        """Where there is no term, the years until the life that counts is of the last age."""
        if term is not None and (is_traced(term) or not np.isposinf(term).any()):
            return term
        age = self.age
        library = array_library(age, self.second_age)
        if self.second_age is not None:
            older, younger = library.fmax(age, self.second_age), library.fmin(age, self.second_age)
            of_two = library.where(self._has("lives", "joint"), older, younger)
            age = library.where(self._on_two_lives, of_two, age)
        with np.errstate(invalid="ignore"):
            for_life = library.ceil(LAST_AGE - age)
        return library.asarray(
            for_life if term is None else library.where(np.isposinf(term), for_life, term)
        )

    def _require_one_length(self) -> None:
        shapes = {shape for shape in self._shapes() if shape}
        if len(shapes) > 1 or len(self.shape) > 1:
            raise InputError(
                "a contract's figures must be numbers, or arrays with one entry for each policy"
            )

    def _require_lives(self) -> None:
        """A second life needs its age and the kind of cover; a reversion needs its share."""
        has_age = _is_given(self.second_age)
        is_unsaid = np.True_ if self.lives is None else self.lives.numbers([None].count) > 0
        kinds = ", ".join(LIVES[1:])
        refuse(has_age & is_unsaid, f"there is a second_age, so lives must be one of {kinds}")
        refuse(self._on_two_lives & ~has_age, "the second life has no age: give its second_age")
        is_known = self.second_age is not None and not is_traced(self.second_age)
        if is_known and np.any(self._on_two_lives & (self.second_age == 0)):
            warn("a second_age of 0 is taken as a newborn; leave it empty for none", DataWarning)
        is_reversion = self._has("lives", "reversionary")
        refuse(
            is_reversion & ~_is_given(self.share),
            "a reversionary annuity needs the share that the second life gets, such as 0.5",
        )
        if self.share is not None and not is_traced(self.share):
            is_stray = _is_given(self.share) & self._has("lives", "joint", "last-survivor")
            if self.share.ndim:
                is_stray &= (self.share != 0) & (self.share != 1)
            else:
                is_stray = ~is_reversion.any()
            refuse(is_stray, 'a share applies only with lives = "reversionary"')

    def _conditions(self) -> list[tuple[Any, ...]]:
        """Whether each policy is right in some respect, the cause if not, and the values in it."""
        conditions: list[tuple[Any, ...]] = []

        def require(name: str, value: Any, right: Any, wanted: str) -> None:
            conditions.append((right, f"the {name} must be {wanted}, not {{:g}}", value))

        def is_whole(value: Any) -> Any:
            return abs(value - array_library(value).round(value)) < DATE_ROUNDING

        ages = f"from 0 to below {LAST_AGE:g}"
        require("age", self.age, (self.age >= 0) & (self.age < LAST_AGE), ages)
        if self.second_age is not None:
            is_age = (self.second_age >= 0) & (self.second_age < LAST_AGE)
            require("second_age", self.second_age, is_age | ~self._on_two_lives, ages)
        term, periods = self.term, self._periods
        require("term", term, (term > 0) & (term <= LAST_AGE), f"above 0 and at most {LAST_AGE:g}")
        unit = "years" if np.all(periods <= 1) else "periods of payment"
        require("term", term, is_whole(term * periods), f"in whole {unit}")
        with np.errstate(invalid="ignore"):
            for name in _WHOLE_YEARS:
                value = getattr(self, name)
                if value is not None:
                    right = (
                        (value >= 0)
                        & (array_library(value).floor(value) == value)
                        & (value < np.inf)
                    )
                    require(name, value, right, "zero or more, in whole years")
        if self.elapsed is not None:
            is_in_force = (self.elapsed >= 0) & (self.elapsed < term)
            require("elapsed time", self.elapsed, is_in_force, "zero or more, and below the term")
        if self.guarantee is not None:
            ends_in_time = (self.guarantee == 0) | (self.deferral + self.guarantee <= term)
            require("guarantee", self.guarantee, ends_in_time, "over by the end of the term")
        if self.escalation is not None:
            is_rise = (self.escalation > -1) & (self.escalation < 1)
            require("escalation", self.escalation, is_rise, "a share, such as 0.03 for 3%")
        if self.share is not None:
            is_share = ((self.share >= 0) & (self.share <= 1)) | ~self._has("lives", "reversionary")
            require("share", self.share, is_share, "from 0 to 1, such as 0.5 for 50%")
        for name, value in self._named_amounts():
            if not is_traced(value):
                most = 1.0 if name.startswith("renewal_share") else np.inf
                wanted = "zero or more" if np.isinf(most) else "a share, such as 0.05 for 5%"
                require(name, value, (value >= 0) & (value < most), wanted)
        return conditions

    def _named_amounts(self) -> list[tuple[str, Any]]:
        """Those that are numbers."""
        named = [(f"{name} expense", value) for name, value in (self.expenses or {}).items()]
        for name in ("endowment", *AMOUNTS, "lump_sums"):
            amount = getattr(self, name)
            named += [
                (name, part) for part in (amount.values() if isinstance(amount, dict) else [amount])
            ]
        return [(name, value) for name, value in named if _is_array(value)]

    def _require_a_use_for_each_term(self) -> None:
        initial_share = (self.expenses or {}).get("initial_share", 0.0)
        if not is_traced(initial_share):
            check_share("initial_share", initial_share)
        has_annuity = is_paid(self.annuity)
        if np.any(self._has("timing", "arrears")) and not has_annuity:
            raise InputError("timing applies to an annuity, and there is none")
        refuse(
            self._has("timing", "arrears") & (self._periods == CONTINUOUS),
            "payments in arrears need a frequency: 1, 2, 4 or 12 a year",
        )
        if self.timing is not None and np.all(self._periods == CONTINUOUS):
            raise InputError("payments in advance need a frequency: 1, 2, 4 or 12 a year")
        if is_paid(self.guarantee) and not has_annuity:
            raise InputError("a guarantee applies to an annuity, and there is none")
        if not has_annuity and not is_traced(self.deferral) and np.any(self.deferral > 0):
            warn(
                "the deferral applies to the annuity alone, and there is none. To defer a death "
                "benefit, give it by year, as in [0, 0, 1]",
                DataWarning,
            )
        if is_paid(self.escalation):
            if not (has_annuity or is_paid(self.death_benefit) or is_paid(self.lump_sums)):
                raise InputError(
                    "escalation raises an annuity or a death benefit, and there is none"
                )
            if not is_traced(self.escalation):
                check_share("escalation", self.escalation)

    @property
    def _fits_the_steps(self) -> Array:
        """Whether each policy's terms are allowed. Traced ones cannot be refused."""
        fits = array_library(self).ones(self.shape, bool)
        for right, *_ in self._conditions():
            fits &= right
        return fits

    @property
    def _arrays(self) -> dict[str, Any]:
        """The figures of a plain contract."""
        figures = {name: getattr(self, name) for name in (*NUMBERS, *AMOUNTS)}
        return {name: value for name, value in figures.items() if not callable(value)}

    def _amount(self, name: str, t: Array) -> Array:
        amount = getattr(self, name)
        amount = amount(t) if callable(amount) else amount + 0 * t
        return amount * (t >= self.deferral) if name == "annuity" else amount


def is_paid(amount: Any) -> bool:
    """Whether a figure, or any in a dict of them, may be other than zero for some policy."""
    parts = jax.tree.leaves(amount, callable)
    return any(callable(part) or is_traced(part) or bool(np.any(part)) for part in parts)


def _is_array(value: Any) -> bool:
    return hasattr(value, "shape") and not callable(value)


def _is_given(value: Any) -> Any:
    if value is None or is_traced(value):
        return np.bool_(value is not None and not is_traced(value)) | is_traced(value)
    return ~np.isnan(value)


def _figure(name: str, value: Any) -> Any:
    # NumPy stays concrete inside jit, where the term then still sets the number of steps.
    try:
        return as_float(value) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be a number or an array, not {value!r:.60}") from None


def _on_its_month(years: Any) -> Any:
    """5.166667 is 62 months, at which a payment is still due. The derivative stays as it is."""
    library = array_library(years)
    with np.errstate(invalid="ignore"):
        gap = library.round(12 * years) / 12 - years
    gap = library.where(abs(gap) < _MONTH_ROUNDING, gap, 0.0)
    return library.asarray(years + (jax.lax.stop_gradient(gap) if is_traced(gap) else gap))


def _optional(name: str, value: Any) -> Any:
    return None if value is None else _figure(name, value)


def _amounts(name: str, value: Any) -> Any:
    """A function of time as it is, numbers as an array, and a dict with its moves as text."""
    if isinstance(value, Mapping):
        keys = [ARROW.join(key) if isinstance(key, tuple) else str(key) for key in value]
        keys = [re.sub(r"\s*->\s*", ARROW, key) for key in keys]
        return dict(zip(keys, (_amounts(name, part) for part in value.values()), strict=True))
    return value if callable(value) and name != "endowment" else _figure(name, value)


def _expenses(expenses: Any) -> dict[str, Any]:
    if not isinstance(expenses, Mapping):
        raise InputError(f"expenses must be a dict of any of {', '.join(EXPENSES)}")
    for name in expenses:
        require_choice("expense", name, EXPENSES)
    return {name: _figure(f"{name} expense", value) for name, value in expenses.items()}


def _labels(name: str, given: Any, rename: Callable[[Any], Any] | None = None) -> Labels | None:
    if given is None:
        return None
    labels = Labels.of(name, given)
    return labels if rename is None else labels.renamed(rename)
