"""The probability of ruin within a horizon: at any time, or on accounting dates."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.losses import lattice
from jaxact.models.losses.readings import left_end
from jaxact.models.ruin.process import RiskProcess
from jaxact.models.ruin.ultimate import extrapolate
from jaxact.numerics.interpolation import cubic, lagrange_weights

_SPARE = 32


def _seal(process: RiskProcess, capital: Array, horizon: Array, step: Array, nodes: int) -> Array:
    """Seal's formula, which is exact for claims on a lattice, interpolated in the capital and the horizon.

    Time runs in ticks in which one step of premium comes in. A path that is ruined and ends solvent last rose
    through zero on some tick j, and survived from zero after that, which the ballot theorem gives. All three
    ingredients are coefficients of g(z)^j for one function g, so they come out of one product of matrices.
    """
    size = 2 * nodes
    log_z = (-lattice.TILT - 2j * jnp.pi * jnp.arange(nodes + 1)) / size
    tick = step / process.premium_rate
    log_g = process.claim_rate * tick * lattice.Claim.of(process.severity, step, size).generating_excess() - log_z
    first, weights = cubic(capital / step)
    at_capital = weights @ jnp.exp(-jnp.outer(first + jnp.arange(4), log_z))
    rest = -jnp.expm1(log_z)
    kernels = jnp.stack([at_capital, at_capital / rest, jnp.exp(log_z) / rest**2])
    kernels *= np.pad(np.full(nodes - 1, 2.0), 1, constant_values=1.0)[None, :] / size

    block = 2 ** (nodes.bit_length() // 2)
    within = jnp.exp(jnp.outer(log_g, jnp.arange(block)))
    across = (kernels[:, None, :] * jnp.exp(jnp.outer(block * jnp.arange(nodes // block), log_g))[None]).reshape(
        -1, nodes + 1
    )
    at_zero, solvent, shortfall = (across.real @ within.real - across.imag @ within.imag).reshape(3, nodes)
    ticks = jnp.arange(nodes)
    # What wraps around adds a known amount where the distribution function is 1.
    insolvent = 1 / -np.expm1(-lattice.TILT) - solvent
    shortfall -= np.exp(-lattice.TILT) * size
    survives = jnp.where(ticks > 0, shortfall / jnp.maximum(ticks, 1), 1.0)

    def by_tick(last: Array) -> Array:
        rose = jnp.where((ticks > 0) & (ticks <= last), at_zero, 0.0)
        return insolvent[last] + rose @ survives[jnp.maximum(last - ticks, 0)]

    first, weights = cubic(horizon / tick)
    return weights @ jax.vmap(by_tick)(first + jnp.arange(4))


def any_time(process: RiskProcess, capital: Array, horizon: Array, nodes: int) -> tuple[Array, Array]:
    """The probability and its error, for a positive premium and claims that are not negative."""
    step = process.severity._aligned((capital + process.premium_rate * horizon) / (nodes - _SPARE))
    fine, middle, coarse = (_seal(process, capital, horizon, step * width, nodes // width) for width in (1, 2, 4))
    return extrapolate(fine, middle, coarse)


def dates_range(process: RiskProcess, capital: Array, horizon: Array) -> tuple[Array, Array]:
    """The lowest and the highest total of claims that matters on any date."""
    top = capital + jnp.maximum(process.premium_rate * horizon, 0.0)
    if process.severity._negative_part() is None:
        return jnp.zeros(()), jnp.maximum(top, 1e-9 * process.severity._scale)
    ends = jax.vmap(lambda share: left_end(process.claims(share * horizon)))(jnp.geomspace(1e-4, 1, 40))
    return jnp.minimum(jnp.min(ends), 0.0), top


def _smooth_step(share: Array) -> Array:
    """How much of a node's mass lies below a barrier, by cubic interpolation of the cumulative mass.

    `share` is what a straight line would give.
    """
    cell = jnp.floor(lax.stop_gradient(share))
    weights = lagrange_weights(share - cell + 1, 4)
    return jnp.sum(jnp.where(jnp.arange(4)[:, None] >= 2 - cell[None, :], weights, 0.0), 0)


def _recursion(
    process: RiskProcess, capital: Array, horizon: Array, dates: int, step: Array, left: Array, nodes: int, exact: bool
) -> Array:
    """Sverdrup's recursion, run forwards: add a period's claims, and drop the paths that are then insolvent."""
    size, interval = 2 * nodes, horizon / dates
    period = jnp.exp(process.claim_rate * interval * lattice.Claim.of(process.severity, step, size).generating_excess())
    zero = jnp.ceil(-left / step).astype(int)
    position = jnp.arange(nodes) - zero

    @jax.checkpoint
    def advance(tilted: Array, date: Array) -> tuple[Array, None]:
        room = (capital + process.premium_rate * interval * date) / step - position
        kept = jnp.where(room > -1e-7, 1.0, 0.0) if exact else _smooth_step(room + 0.5)
        return jnp.fft.irfft(jnp.fft.rfft(tilted, size) * period, size)[:nodes] * kept, None

    tilted = lax.scan(advance, jnp.where(position == 0, 1.0, 0.0), jnp.arange(1, dates + 1))[0]
    return 1 - tilted @ jnp.exp(lattice.TILT / size * position)


def on_dates(
    process: RiskProcess, capital: Array, horizon: Array, dates: int, nodes: int, span: Array | None
) -> tuple[Array, Array]:
    """The probability and its error, for `dates` equal periods. With a `span`, every claim is a multiple of it."""
    left, top = lax.stop_gradient(dates_range(process, capital, horizon))
    if span is not None:
        return _recursion(process, capital, horizon, dates, span, left, nodes, True), jnp.zeros(())
    step = process.severity._aligned((top - left) / (nodes - _SPARE))
    fine, coarse = (
        _recursion(process, capital, horizon, dates, step * width, left, nodes // width, False) for width in (1, 2)
    )
    return fine + (fine - coarse) / 3, jnp.abs(fine - coarse) / 3
