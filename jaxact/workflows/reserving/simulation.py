"""Many portfolios simulated claim by claim, with their triangles and their true future payments."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.reserving.triangle import Claims, Triangle
from jaxact.display import Plottable
from jaxact.errors import InputError, require_count
from jaxact.inference import chunks
from jaxact.inference.progress import label_if_wanted
from jaxact.models.base import build
from jaxact.models.reserving.base import running_total
from jaxact.models.reserving.simulation import ClaimProcess, simulate
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.tracing import is_traced, nan_unless
from jaxact.programs import Effort, program

_MOST_CLAIMS = 1e10
_CHUNK = 10
_HORIZON_PER_ORIGIN = 4


class Portfolios(eqx.Module, Plottable):
    """Simulated portfolios, valued at the end of the last origin year.

    Every array has a leading axis of portfolios.

    Attributes:
        claims: the three triangles as they are known then, ready for `fit_batch` or `vmap`.
        rbns, ibnr: the true future payments on reported and on unreported claims, by origin and
            development.
        counts: the claims reported, by origin and development, future ones included.
    """

    claims: Claims
    rbns: Array
    ibnr: Array
    counts: Array

    def __getitem__(self, index: Any) -> "Portfolios":
        """One portfolio, or a selection."""
        return chunks.take(self, index)


def _portfolio(process: ClaimProcess, key: Array, expected: Array, wait_scale: Array) -> Portfolios:
    whole = simulate(process, key, expected, wait_scale)
    origins = len(expected)
    elapsed = np.arange(origins)[::-1]
    future = np.arange(process.horizon)[None, :] > elapsed[:, None]

    def triangle(amounts: Array) -> Triangle:
        cumulative = running_total(amounts[:, :origins])
        fields = {
            "cumulative": jnp.where(future[:, :origins], jnp.nan, cumulative),
            "elapsed": jnp.asarray(elapsed),
            "origins": tuple(map(str, range(1, origins + 1))),
            "developments": tuple(map(str, range(origins))),
            "periods_per_year": 1,
        }
        return build(Triangle, fields)

    known = {"paid": whole.paid_reported, "counts": whole.counts, "payments": whole.payments}
    return Portfolios(
        claims=build(Claims, {name: triangle(amounts) for name, amounts in known.items()}),
        rbns=jnp.where(future, whole.paid_reported, 0.0),
        ibnr=whole.paid_unreported,
        counts=whole.counts,
    )


@program(static_argnums=0, effort=Effort.FULL)
def _chunk(
    process: ClaimProcess, key: Array, expected: Array, wait_scale: Array, indices: Array
) -> Portfolios:
    def one(index: Array) -> Portfolios:
        return _portfolio(process, jax.random.fold_in(key, index), expected, wait_scale)

    return jax.lax.map(one, indices)


def _pair(values: tuple[float, float]) -> tuple[float, float]:
    return float(values[0]), float(values[1])


@takes_seed
def simulate_claims(
    contracts: Any,
    *,
    key: Array,
    portfolios: int = 1,
    first: int = 0,
    frequency: float = 0.2,
    occurrence: tuple[float, float] = (1.0, 1.0),
    payments: tuple[float, float] = (1.0, 1.045),
    size: tuple[float, float] = (1.0, 0.556),
    wait: tuple[float, float] = (2.0, 1.0),
    horizon: int | None = None,
    progress: bool | None = None,
) -> Portfolios:
    """Simulate portfolios claim by claim. It works under `jit` and `vmap`.

    A claim is reported at the end of its first wait, which is also when its first payment falls if
    it has any. Each later payment follows another wait.

    Source: Reserving thesis (undated), section 5. The time of the report is this project's choice.

    Args:
        contracts: the number of contracts in each origin year.
        key: a JAX random key. Portfolio i depends on it and on i alone.
        portfolios, first: how many to simulate, and the number of the first, for a study run in
            parts.
        frequency: the Poisson mean of claims per contract.
        occurrence: the two shapes of the Beta distribution of a claim's time within its year.
        payments: the mean and standard deviation of its negative binomial number of payments.
        size: the mean and standard deviation of a lognormal payment.
        wait: the shape and scale, in years, of a gamma wait.
        horizon: the development years to keep apart, by default four times the origins. The last
            takes the rest.
        progress: whether to show a bar on a terminal.
    """
    expected = jnp.asarray(contracts, float) * frequency
    require_count("portfolios", portfolios)
    require_count("first", first, 0)
    if expected.ndim != 1 or not len(expected):
        raise InputError("contracts must be a list with a number for each origin year")
    if not is_traced(expected):
        none_negative = np.all(np.asarray(expected) >= 0)
        if not (none_negative and 0 < np.sum(expected) <= _MOST_CLAIMS):
            raise InputError(
                "contracts and frequency must not be negative, and must give up to "
                f"{_MOST_CLAIMS:.0e} claims"
            )
    wait_shape, wait_scale = wait[0], wait[1]
    if not is_traced(wait_scale) and not 0 < float(wait_scale) < np.inf:
        raise InputError(f"the scale of the wait must be positive, not {wait_scale}")
    horizon = _HORIZON_PER_ORIGIN * len(expected) if horizon is None else horizon
    require_count("horizon", horizon, len(expected) + 1)
    process = ClaimProcess(
        _pair(occurrence), _pair(payments), _pair(size), float(wait_shape), horizon
    )
    run = partial(_chunk, process, key, expected, jnp.asarray(wait_scale, float))
    indices = np.arange(first, first + portfolios)
    if is_traced(key, expected, wait_scale):
        is_valid = jnp.all(expected >= 0) & (jnp.sum(expected) > 0) & (wait_scale > 0)
        is_valid &= (jnp.sum(expected) <= _MOST_CLAIMS) & (wait_scale < np.inf)
        figures, rest = eqx.partition(run(indices), eqx.is_inexact_array)
        return eqx.combine(jax.tree.map(partial(nan_unless, is_valid), figures), rest)
    label = label_if_wanted("Simulating", progress)
    return chunks.map_chunks(run, indices, min(_CHUNK, portfolios), label)
