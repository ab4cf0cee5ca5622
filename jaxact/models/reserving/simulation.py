"""A portfolio simulated claim by claim, in continuous time."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxact.errors import InputError, require_count
from jaxact.numerics import samplers

_BLOCK = 1024
_NEGLIGIBLE = 1e-14
_MOST_PAYMENTS = 10_000


@dataclasses.dataclass(frozen=True)
class ClaimProcess:
    """The life of a claim. `simulate_claims` describes the fields."""

    occurrence: tuple[float, float]
    payments: tuple[float, float]
    size: tuple[float, float]
    wait_shape: float
    horizon: int

    def __post_init__(self) -> None:
        require_count("horizon", self.horizon, 2, 10_000)
        for name in ("occurrence", "payments", "size", "wait_shape"):
            values = np.atleast_1d(getattr(self, name))
            if not (np.isfinite(values).all() and (values > 0).all()) and not (
                name == "size" and values[0] > values[1] == 0
            ):
                raise InputError(f"{name} must be positive, not {getattr(self, name)}")
        if self.payments[1] ** 2 < self.payments[0] * (1 - 1e-12):
            raise InputError("the number of payments is negative binomial, so its variance cannot be below its mean")

    def payment_probabilities(self) -> np.ndarray:
        """P(M = 0), P(M = 1), ..., until what is left is negligible."""
        from scipy import stats

        mean, variance = self.payments[0], self.payments[1] ** 2
        law = (
            stats.nbinom(mean**2 / (variance - mean), mean / variance)
            if variance > mean * (1 + 1e-9)
            else stats.poisson(mean)
        )
        if (most := law.isf(_NEGLIGIBLE)) > _MOST_PAYMENTS:
            raise InputError(f"a claim could have over {_MOST_PAYMENTS:,} payments, which is the limit")
        return law.pmf(np.arange(most + 2))


class Development(NamedTuple):
    """A portfolio's whole future by origin and development. The last column takes all later ones.

    Attributes:
        counts: the claims reported.
        payments: the number of payments.
        paid_reported, paid_unreported: the amounts paid on claims that are, and are not, reported by the
            end of the last origin year.
    """

    counts: Float[Array, "origin horizon"]
    payments: Float[Array, "origin horizon"]
    paid_reported: Float[Array, "origin horizon"]
    paid_unreported: Float[Array, "origin horizon"]


def simulate(process: ClaimProcess, key: Array, expected: Float[Array, " origin"], wait_scale: Array) -> Development:
    """One portfolio with `expected` claims in each origin year.

    Claims with different numbers of payments are independent Poisson counts. Those are drawn first, and the
    claims are lined up with the most payments first. A block of claims then needs about as many rounds
    as each of them has payments, and memory does not grow with the portfolio.
    """
    origins, horizon = len(expected), process.horizon
    count_key, stream_key, gamma_key = jax.random.split(key, 3)
    by_payments = samplers.poisson(count_key, jnp.sum(expected) * process.payment_probabilities())
    at_least = jnp.append(jnp.cumsum(by_payments[::-1])[::-1], 0.0)
    edges = jnp.cumsum(expected) / jnp.sum(expected)
    seed, lane = samplers.seed_of(stream_key), jnp.arange(_BLOCK)
    log_sd = math.sqrt(math.log1p((process.size[1] / process.size[0]) ** 2))
    summed = int(process.wait_shape) if process.wait_shape in (1, 2, 3, 4) else 0

    # Each use of random numbers takes the next of eight slots in the next row of the stream.
    def uniform(row: Array, slot: int) -> Array:
        return samplers.uniform_at(seed, (8 * row + slot) * _BLOCK + lane)

    def gamma(row: Array, slot: int, shape: float) -> Array:
        return samplers.gamma(jax.random.fold_in(jax.random.fold_in(gamma_key, row), slot), shape, (_BLOCK,))

    def wait(row: Array) -> Array:
        if not summed:
            return wait_scale * gamma(row, 0, process.wait_shape)
        return -wait_scale * jnp.log(math.prod(uniform(row, slot) for slot in range(summed)))

    def occurrence(row: Array) -> Array:
        if process.occurrence == (1, 1):
            return uniform(row, 4)
        early, late = (gamma(row, 1 + slot, shape) for slot, shape in enumerate(process.occurrence))
        return jnp.minimum(early / (early + late), 1 - 1e-15)

    def column(time: Array) -> Array:
        return jnp.minimum(time, horizon - 1).astype(jnp.int32)

    def block(state: Any) -> Any:
        first, row, counts, paid = state
        pick = uniform(row, 5)
        origin = jnp.searchsorted(edges[:-1], pick, method="compare_all").astype(jnp.int32)
        report = occurrence(row) + wait(row)
        counts = counts.at[origin * horizon + column(report)].add(jnp.where(first + lane < at_least[0], 1.0, 0.0))
        offset = (jnp.where(origin + report >= origins, origins, 0).astype(jnp.int32) + origin) * horizon

        def payment(state: Any) -> Any:
            number, time, paid = state
            size = process.size[0] * jnp.exp(
                log_sd * samplers.normal_quantile(uniform(row + number, 6)) - log_sd**2 / 2
            )
            # One scatter adds the amount to the real part and the count to the imaginary one.
            made = jnp.where(first + lane < at_least[number], lax.complex(size, jnp.ones(_BLOCK)), 0.0)
            paid = paid.at[offset + column(time)].add(made)
            return (
                number + 1,
                lax.cond(first < at_least[number + 1], lambda: time + wait(row + number), lambda: time),
                paid,
            )

        rounds, _, paid = lax.while_loop(
            lambda state: first < at_least[state[0]], payment, (jnp.array(1), report, paid)
        )
        return first + _BLOCK, row + rounds, counts, paid

    empty = (jnp.array(0), jnp.array(0), jnp.zeros(origins * horizon), jnp.zeros(2 * origins * horizon, complex))
    *_, counts, paid = lax.while_loop(lambda state: state[0] < at_least[0], block, empty)
    paid = paid.reshape(2, origins, horizon)
    return Development(counts.reshape(origins, horizon), jnp.sum(paid.imag, 0), paid.real[0], paid.real[1])
