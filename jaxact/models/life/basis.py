"""A mortality basis: a law, an affine model or a life table, read by exact age."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import InputError
from jaxact.models.mortality.affine import Affine
from jaxact.models.mortality.laws import Law
from jaxact.models.mortality.life_table import CERTAIN_DEATH, LifeTable
from jaxact.models.mortality.surface import Surface
from jaxact.numerics.tracing import is_traced

LAST_AGE = 130.0


def _widths(table: LifeTable) -> Array:
    return jnp.append(jnp.diff(table.ages), jnp.minimum(table.widths[-1], 1.0))


def cumulative(basis: Any, age: Array) -> Array:
    """An integral of the force of mortality over age. Only its differences mean anything."""
    if isinstance(basis, Affine):
        return basis._cumulative(age - basis.age)
    if isinstance(basis, Law):
        flat = jnp.abs(basis.gamma) < 1e-5
        grown = jnp.exp(basis.gamma * age) * (1 / jnp.where(flat, 1.0, basis.gamma))
        return basis.alpha * age + basis.beta * jnp.where(flat, age * (1 + basis.gamma * age / 2), grown)
    rates = jnp.where(jnp.isnan(basis.rates), 0.0, jnp.minimum(basis.rates, CERTAIN_DEATH))
    row = jnp.clip(jnp.searchsorted(basis.ages, age, side="right") - 1, 0)
    return (jnp.cumsum(rates * _widths(basis)) - rates * _widths(basis))[row] + rates[row] * (age - basis.ages[row])


def with_hazard(basis: Any, age: Array) -> tuple[Array, Array]:
    """`cumulative`, and the force of mortality."""
    return jax.jvp(lambda x: cumulative(basis, x), (age,), (jnp.ones_like(age),))


def span(basis: Any) -> tuple[Array | float, Array | float]:
    """The ages that a basis covers. A table with an open group, or with a q of 1, has no end."""
    if not isinstance(basis, LifeTable):
        return getattr(basis, "age", 0.0), np.inf
    known = ~jnp.isnan(basis.rates)
    gap = ~known & (jnp.cumsum(known) > 0)
    end = jnp.where(basis.rates[-1] >= CERTAIN_DEATH, jnp.inf, basis.ages[-1] + basis.widths[-1])
    return jnp.min(jnp.where(known, basis.ages, jnp.inf)), jnp.min(jnp.where(gap, basis.ages, end))


def require_basis(basis: Any, first: Any, last: Any) -> None:
    """Refuse what is no single basis, or does not cover the ages from `first` to `last`."""
    if isinstance(basis, Surface):
        raise InputError(f"{type(basis).__name__} changes over time: pass its .life_table(cohort=...) or (year=...)")
    if not isinstance(basis, Law | Affine | LifeTable):
        raise InputError(f"a mortality basis is a law, an affine model or a LifeTable, not {type(basis).__name__}")
    if basis.rates.ndim > 1 if isinstance(basis, LifeTable) else any(v.ndim for v in basis.parameters.values()):
        raise InputError("a mortality basis must be one table or one set of parameters; use vmap for several")
    if is_traced(ends := span(basis), basis, first, last, jnp.zeros(())):  # a new array is abstract too inside jit
        return
    (start, end), first, last = ends, np.min(first), np.max(last)
    if first < start - 1e-9:
        raise InputError(f"age {first:g} is before the start of the mortality table, at {start:g}")
    if last > end + 1e-9:
        reach = "for life" if last >= LAST_AGE else f"to age {last:g}"
        raise InputError(
            f"the term runs {reach}, past the end of the mortality table at {end:g}. "
            "Shorten the term, or extend the table"
        )
    ages, rates = _sampled(basis, first, last)
    alive = np.cumsum(rates) * (ages[1] - ages[0]) < 25
    if (wrong := ~(rates >= 0) & (alive | np.isnan(rates))).any():
        raise InputError(
            f"the force of mortality is {rates[wrong][0]:.3g} at age {ages[wrong][0]:.1f}, and must not be negative"
        )


def require_ordered(low: Any, high: Any, first: Any, last: Any) -> None:
    """Refuse bases that cross at an age that anybody reaches."""
    if is_traced(low, high, first, last, jnp.zeros(())):
        return
    (ages, below), (_, above) = (_sampled(basis, np.min(first), np.max(last)) for basis in (low, high))
    alive = (np.cumsum(below) * (ages[1] - ages[0]) < 25) | (ages <= np.max(first))
    if (wrong := (below > above * (1 + 1e-12)) & alive).any():
        at = np.argmax(wrong)
        raise InputError(
            f"the mortality bases cross: at age {ages[at]:.1f} the low one, {below[at]:.4g}, "
            f"is above the high one, {above[at]:.4g}"
        )


_hazard = jax.jit(lambda basis, ages: with_hazard(basis, ages)[1])


def _sampled(basis: Any, first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    ages = first + (last - first) * (np.arange(1000) + 0.5) / 1000
    return ages, np.asarray(_hazard(basis, ages))
