"""Life tables from death rates."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxact.display import Plottable
from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.models.mortality.basis import Basis
from jaxact.models.mortality.cells import (
    AGES,
    CERTAIN_DEATH,
    LAST_AGE,
    Cells,
    as_factor,
    force_of,
    scaled_force,
)
from jaxact.numerics.special import exprel
from jaxact.numerics.tracing import is_traced
from jaxact.programs import program
from jaxact.reading import WasRead

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_EXTINCT = 36.0  # a cumulative hazard beyond which survival is below rounding
_TAIL_YEARS = 10  # the ages that close a table
_EXTENSION = 60  # the ages that `extended` adds
_TAIL_SLOPES = (0.05, 0.15)  # the range of adult ageing, per year; it keeps sparse tails in check
_LOWEST_RATE, _HIGHEST_RATE = 1e-8, 1e6  # which keep logarithms and products finite


def _years_to_extinction(alpha: Array, level: Array, gamma: Array) -> Array:
    """When ageing alone, or else α alone, takes the cumulative hazard to `_EXTINCT`."""

    def years_to(hazard: Array | float) -> Array:
        return jnp.log1p(hazard * gamma / level) / gamma

    taken_by_negative_alpha = jnp.maximum(-alpha, 0) * years_to(_EXTINCT)
    by_ageing = years_to(_EXTINCT + taken_by_negative_alpha)
    by_ageing = jnp.where(gamma == 0, _EXTINCT / (level + jnp.minimum(alpha, 0)), by_ageing)
    by_alpha = jnp.where(alpha > 0, _EXTINCT / alpha, jnp.inf)
    return jnp.fmin(by_ageing, by_alpha)


def makeham_expectancy(alpha: Array, level: Array, gamma: Array) -> Array:
    """∫ exp(-αt - level (exp(γt) - 1)/γ) dt over t > 0, by Gauss-Legendre, for like arrays."""
    end = lax.stop_gradient(_years_to_extinction(alpha, level, gamma))
    # Nodes are squared, to crowd near zero where a falling hazard acts.
    u = jnp.expand_dims((_NODES + 1) / 2, tuple(range(1, end.ndim + 1)))
    t = u**2 * jnp.where(jnp.isinf(end), 1.0, end)[None]
    survival = jnp.exp(-t * (alpha[None] + level[None] * exprel(gamma[None] * t)))
    return jnp.where(jnp.isinf(end), jnp.inf, jnp.tensordot(_WEIGHTS, survival * t / u, 1))


class LifeTable(Basis, WasRead, Plottable):
    """A life table whose death rate is constant within each age interval.

    Over an interval of n years, q = 1 - exp(-nμ) and the time lived is L = q/μ. With `approximate`,
    deaths fall in mid-interval: q = nμ/(1 + nμ/2) and L = n (1 - q/2). Life expectancy is
    e(x) = L + (1 - q) e(x + n), and 1/μ in an open interval. Either way `q_at`, `scaled` and
    contracts take the constant force that gives each interval's q.

    `rates` has age as its first axis; further axes hold further tables. An open last interval has
    an infinite width, and its rate is never taken below the highest of the ten years before it. A
    table that ends in a closed interval is continued by Gompertz's law, fitted to its last ten
    years.

    Source: Preston, Heuveline and Guillot (2001). The rules for the end are this project's own.

    >>> table = LifeTable(ages=[0, 1], rates=[0.02, 0.02], widths=[1, float("inf")])
    >>> round(float(table.life_expectancy(0)), 6)
    50.0
    """

    ages: Float[Array, " age"]
    rates: Float[Array, "age ..."]
    widths: Float[Array, " age"]
    approximate: bool = eqx.field(static=True)

    _jumps_at_birthdays: ClassVar[bool] = True

    def __init__(
        self,
        ages: ArrayLike,
        rates: ArrayLike,
        widths: ArrayLike | None = None,
        *,
        approximate: bool = False,
    ) -> None:
        self.ages = as_float(ages)
        self.rates = as_float(rates)
        self.approximate = approximate
        if self.ages.ndim != 1 or self.rates.shape[:1] != self.ages.shape:
            raise InputError(
                f"rates of shape {self.rates.shape} do not match ages of shape {self.ages.shape}"
            )
        self.widths = jnp.ones_like(self.ages) if widths is None else as_float(widths)

    @classmethod
    def from_q(cls, ages: ArrayLike, q: ArrayLike) -> "LifeTable":
        """The table with these yearly probabilities of death, and a constant force in each year."""
        if not is_traced(q) and not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError("every q must lie from 0 to 1")
        return cls(ages, force_of(as_float(q)))

    def scaled(self, factor: ArrayLike) -> "LifeTable":
        """The table with each yearly q times `factor`. A q of 1 stays."""
        rates = self._rates_of(scaled_force(self._forces, as_factor(factor)))
        return LifeTable(self.ages, rates, self.widths, approximate=self.approximate)

    def q_at(self, age: ArrayLike, duration: ArrayLike | None = None) -> Array:
        """The probability of dying within a year of a whole age, or NaN outside the table.

        In a `SelectTable`, `duration` is the whole years since selection: q[40]+2 is `q_at(42, 2)`.
        """
        return self._cells().q_at(age, duration, 0.0)

    @program
    def extended(self) -> "LifeTable":
        """The table continued to the end of life, as `life_expectancy` continues it."""
        open_rate, level, slope = self._tail(self.rates)
        is_open = jnp.isinf(self.widths[-1])
        more = jnp.arange(_EXTENSION)
        gompertz = level[None] * jnp.exp(slope[None] * self._by_age(more)) * exprel(slope)[None]
        added_rates = jnp.where(is_open, open_rate[None], gompertz)
        last_rate = jnp.where(is_open, open_rate, self.rates[-1])
        rates = jnp.concatenate([self.rates[:-1], last_rate[None], added_rates])

        last_width = self._steps.ravel()[-1]
        added_widths = jnp.append(jnp.ones(_EXTENSION - 1), jnp.inf)
        widths = jnp.concatenate([self.widths[:-1], last_width[None], added_widths])
        ages = jnp.append(self.ages, self.ages[-1] + last_width + more)
        return LifeTable(ages, rates, widths, approximate=self.approximate)

    @property
    @program
    def q(self) -> Float[Array, "age ..."]:
        """The probability of dying in each interval."""
        dying, _ = self._interval(self.rates, self._steps)
        return jnp.where(self._by_age(jnp.isinf(self.widths)), 1.0, dying)

    @property
    @program
    def survival(self) -> Float[Array, "age ..."]:
        """The share alive at the start of each interval, of those alive at the first known rate."""
        known = ~jnp.isnan(self.rates)
        staying = jnp.where(known, 1 - self.q, 1.0)
        arriving = jnp.concatenate([jnp.ones_like(staying[:1]), staying[:-1]])
        return jnp.where(known, jnp.cumprod(arriving, 0), jnp.nan)

    @program
    def life_expectancy(self, age: ArrayLike | None = None) -> Array:
        """Complete remaining life expectancy at `age`, or at every age of the table.

        It is NaN outside the table, and wherever it depends on an unknown rate.
        """
        unknown = lax.cummax(jnp.isnan(self.rates).astype(int), 0, reverse=True) > 0
        rates = jnp.where(unknown, 1.0, jnp.minimum(self.rates, _HIGHEST_RATE))
        at_start, at_end = self._expectancies(rates)
        if age is None:
            return jnp.where(unknown, jnp.nan, at_start)

        age = as_float(age)
        after = jnp.searchsorted(self.ages, age, side="right", method="compare_all")
        row = jnp.clip(after - 1, 0)
        is_open = jnp.isinf(self.widths[row])
        left = self.ages[row] + self._steps.reshape(-1)[row] - age
        outside = (age < self.ages[0]) | ((left < 0) & ~is_open)
        dying, lived = self._interval(rates[row], self._by_age(jnp.where(is_open, 1.0, left)))
        value = jnp.where(self._by_age(is_open), at_start[row], lived + (1 - dying) * at_end[row])
        return jnp.where(unknown[row] | self._by_age(outside), jnp.nan, value)

    def _expectancies(self, rates: Array) -> tuple[Array, Array]:
        """At the start and end of each interval, by e(x) = L + (1 - q) e(x + n) from the last."""
        dying, lived = self._interval(rates, self._steps)
        beyond = self._closure(rates)

        def back(
            later: Array, row: tuple[Array, Array, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            q, years_lived, is_open = row
            now = jnp.where(is_open, beyond, years_lived + (1 - q) * later)
            return now, (now, later)

        _, ends = lax.scan(back, beyond, (dying, lived, jnp.isinf(self.widths)), reverse=True)
        return ends

    def _integrated_hazard(self, age: Array) -> Array:
        widths = jnp.append(jnp.diff(self.ages), jnp.minimum(self.widths[-1], 1.0))
        rates = jnp.where(jnp.isnan(self.rates), 0.0, jnp.minimum(self._forces, CERTAIN_DEATH))
        before = jnp.cumsum(rates * widths) - rates * widths
        row = jnp.clip(jnp.searchsorted(self.ages, age, side="right") - 1, 0)
        return before[row] + rates[row] * (age - self.ages[row])

    @program
    def _cells(self) -> Cells:
        """No cell is known unless the ages are whole: the rates would change inside one."""
        first, last = self._age_span
        is_covered = last >= np.minimum(AGES + 1, LAST_AGE)  # an elder second life may pass that
        known = (first <= AGES) & is_covered & jnp.all(self.ages % 1 == 0)
        row = jnp.clip(jnp.searchsorted(self.ages, AGES, side="right") - 1, 0)
        force = jnp.minimum(jnp.where(known, self._forces[row], 0.0), CERTAIN_DEATH)
        return Cells(force[:, None, None], known[:, None, None], jnp.zeros(()))

    @property
    def _age_span(self) -> tuple[Array, Array]:
        """A table with an open group, or with a q of 1, has no end."""
        known = ~jnp.isnan(self.rates)
        gap = ~known & (jnp.cumsum(known) > 0)
        is_closed = self._forces[-1] >= CERTAIN_DEATH
        end = jnp.where(is_closed, jnp.inf, self.ages[-1] + self.widths[-1])
        first = jnp.min(jnp.where(known, self.ages, jnp.inf))
        return first, jnp.min(jnp.where(gap, self.ages, end))

    @property
    def _is_single(self) -> bool:
        return self.rates.ndim == 1

    def _by_age(self, values: Array) -> Array:
        return values.reshape(values.shape + (1,) * (self.rates.ndim - 1))

    @property
    def _steps(self) -> Array:
        """The years to the next age. A rate also covers any ages that are missing after it."""
        last = jnp.where(jnp.isinf(self.widths[-1]), 1.0, self.widths[-1])
        return self._by_age(jnp.append(jnp.diff(self.ages), last))

    @property
    def _forces(self) -> Array:
        """The constant force that gives each interval's q. An open interval keeps its rate."""
        if not self.approximate:
            return self.rates
        keeps_rate = jnp.isnan(self.rates) | self._by_age(jnp.isinf(self.widths))
        dying, _ = self._interval(jnp.where(keeps_rate, 0.0, self.rates), self._steps)
        forces = jnp.where(dying >= 1, CERTAIN_DEATH, force_of(dying) / self._steps)
        return jnp.where(keeps_rate, self.rates, forces)

    def _rates_of(self, forces: Array) -> Array:
        """The inverse of `_forces`: over n years, a force F is the rate (2/n) tanh(nF/2)."""
        if not self.approximate:
            return forces
        keeps_rate = jnp.isnan(forces) | self._by_age(jnp.isinf(self.widths))
        rates = 2 / self._steps * jnp.tanh(self._steps * jnp.where(keeps_rate, 0.0, forces) / 2)
        return jnp.where(keeps_rate | (forces >= CERTAIN_DEATH), forces, rates)

    def _interval(self, rates: Array, length: Array) -> tuple[Array, Array]:
        """The probability of dying within `length`, and the time lived in it."""
        hazard = rates * length
        if self.approximate:
            dying = jnp.minimum(hazard / (1 + hazard / 2), 1.0)
            return dying, length * (1 - dying / 2)
        return -jnp.expm1(-hazard), length * exprel(-hazard)

    def _closure(self, rates: Array) -> Array:
        """Life expectancy in the open interval, or else after the last one."""
        open_rate, level, slope = self._tail(rates)
        by_gompertz = makeham_expectancy(0 * level, level, slope)
        return jnp.where(jnp.isinf(self.widths[-1]), 1 / open_rate, by_gompertz)

    def _tail(self, rates: Array) -> tuple[Array, Array, Array]:
        """The rate of an open interval, and Gompertz's level and slope at the end of a closed one.

        The law is a line through the last log rates, against x in years from the table's end.
        """
        tail = self._by_age(self.ages >= self.ages[-1] - _TAIL_YEARS) & (self._steps > 0)
        rates = jnp.maximum(jnp.where(tail & ~jnp.isnan(rates), rates, rates[-1:]), _LOWEST_RATE)
        open_rate = jnp.max(jnp.where(tail, rates, 0.0), 0)

        x = self._by_age(self.ages - self.ages[-1]) + self._steps / 2 - self._steps[-1:]
        weight = tail / jnp.sum(tail)
        mean_x = jnp.sum(weight * x)
        variance = jnp.sum(weight * (x - mean_x) ** 2)
        covariance = jnp.sum(weight * (x - mean_x) * jnp.log(rates), 0)
        slope = covariance / jnp.maximum(variance, 1e-12)
        slope = jnp.where(variance > 0, jnp.clip(slope, *_TAIL_SLOPES), sum(_TAIL_SLOPES) / 2)
        level = jnp.exp(jnp.sum(weight * jnp.log(rates), 0) - slope * mean_x)
        return open_rate, level, slope
