"""A life contract, or many."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.models.base import as_float
from jaxact.models.life import contract_checks as checks
from jaxact.models.life.figures import (
    AMOUNTS,
    as_amounts,
    as_expenses,
    as_figure,
    as_labels,
    as_optional,
    is_array,
    on_its_month,
)
from jaxact.models.life.labels import refuse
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

NUMBERS = ("age", "term", "deferral", "premium_term", "endowment")
LABELS = ("frequency", "timing", "fractional", "lives", "sex", "second_sex", "state")

_OPTIONAL_NUMBERS = ("escalation", "guarantee", "second_age", "share", "elapsed")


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
        self.age = as_figure("age", age)
        self.deferral = as_figure("deferral", deferral)
        self.premium_term = as_figure(
            "premium_term", LAST_AGE if premium_term is None else premium_term
        )
        self.endowment = as_amounts("endowment", endowment)
        self.annuity = as_amounts("annuity", annuity)
        self.death_benefit = as_amounts("death_benefit", death_benefit)
        self.premium_rate = as_amounts("premium_rate", premium_rate)
        self.lump_sums = None if lump_sums is None else as_amounts("lump_sums", dict(lump_sums))
        self.expenses = None if expenses is None else as_expenses(expenses)
        self.escalation = as_optional("escalation", escalation)
        self.guarantee = as_optional("guarantee", guarantee)
        self.second_age = as_optional("second_age", second_age)
        self.share = as_optional("share", share)
        self.elapsed = None if elapsed is None else on_its_month(as_figure("elapsed", elapsed))
        self.yearly = yearly
        self.frequency = as_labels(
            "frequency", frequency, lambda given: frequency_of(given, yearly)
        )
        self.timing = as_labels("timing", timing, one_of("timing", TIMINGS))
        self.fractional = as_labels("fractional", fractional, one_of("fractional", FRACTIONAL))
        self.lives = as_labels("lives", lives, one_of("lives", LIVES, keep_empty=True))
        self.sex = as_labels("sex", sex)
        self.second_sex = as_labels("second_sex", second_sex)
        self.state = as_labels("state", state)
        self.term = as_figure("term", np.inf if term is None else term)
        checks.require_one_length(self)
        checks.require_lives(self)
        is_for_life = self.term == np.inf
        self.term = self._with_terms_for_life(self.term if term is not None else None)
        for right, cause, *values in checks.conditions_of(self):
            refuse(~right, cause, *values)
        checks.require_a_use_for_each_term(self)
        checks.warn_of_benefits_never_paid(self, is_for_life)

    @property
    def shape(self) -> tuple[int, ...]:
        return max(self._shapes(), key=len)

    def _shapes(self) -> list[tuple[int, ...]]:
        figures = [value for value in jax.tree.leaves(vars(self), callable) if is_array(value)]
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

    @property
    def _fits_the_steps(self) -> Array:
        """Whether each policy's terms are allowed. Traced ones cannot be refused."""
        fits = array_library(self).ones(self.shape, bool)
        for right, *_ in checks.conditions_of(self):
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
