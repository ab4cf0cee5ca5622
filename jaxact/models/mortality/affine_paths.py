"""Simulated paths of an affine intensity, and estimates of survival from them."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxact.models.base import with_fields
from jaxact.models.mortality.affine import Affine
from jaxact.numerics import samplers
from jaxact.numerics.special import ratio, root

SCHEMES = ("exact", "euler")
REDUCTIONS = ("antithetic", "stratified", "control")


def driving_noise(key: Array, steps: int, paths: int, reductions: tuple[str, ...]) -> Array:
    """Standard normal increments, as steps x paths. Stratified end points are reached by a Brownian bridge."""
    step_key, end_key = jax.random.split(key)
    count = paths // 2 if "antithetic" in reductions else paths
    noise = samplers.normal_quantile(samplers.uniform(step_key, (steps, count)))
    if "stratified" in reductions:
        ends = samplers.normal_quantile((jnp.arange(count) + samplers.uniform(end_key, (count,))) / paths)
        noise += (ends / jnp.sqrt(steps) - jnp.mean(noise, 0))[None]
    return jnp.hstack([noise, -noise]) if "antithetic" in reductions else noise


def _exact(model: Affine, key: Array, mu: Array, t: Array, step: Array, noise: Array) -> Array:
    mean, variance = model._transition(mu, t, step)
    if model._gaussian:
        return mean + root(variance) * noise
    # Feller's transition is a Poisson number of exponential variables. The noise drives the number.
    scale = ratio(variance, 2 * mean)
    count = samplers.poisson_quantile(ndtr(jnp.clip(noise, -8.0, 8.0)), ratio(mean, scale))
    return jnp.where(scale > 0, jnp.where(count > 0, scale * samplers.gamma(key, jnp.maximum(count, 1.0)), 0.0), mean)


def intensities(model: Affine, key: Array, horizon: Array, noise: Array, scheme: str) -> Array:
    """The intensity at equal steps from 0 to `horizon`, as times x paths."""
    step = horizon / len(noise)

    def advance(mu: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        move = (mu, now[0] * step, step, now[1])
        return (
            model._euler(*move) if scheme == "euler" else _exact(model, jax.random.fold_in(key, now[0]), *move),
        ) * 2

    first = jnp.full(noise.shape[1:], model.mu0)
    return jnp.vstack([first, lax.scan(advance, first, (jnp.arange(len(noise)), noise))[1]])


def survival_estimate(
    model: Affine, key: Array, horizon: Array, steps: int, paths: int, scheme: str, reductions: tuple[str, ...]
) -> tuple[Array, Array, Array]:
    """For one group of paths: the mean of exp(-∫μ), the mean of ∫μ less its expectation, and the scheme's bias.

    The integral is by the trapezoidal rule. The bias is that of the path with no noise, and exact
    transitions are corrected by it.
    """
    noise_key, key = jax.random.split(key)

    def integral(noise: Array, scheme: str, model: Affine = model) -> Array:
        return jnp.trapezoid(intensities(model, key, horizon, noise, scheme), dx=horizon / steps, axis=0)

    still = with_fields(model, sigma=jnp.zeros(()))
    expected = integral(jnp.zeros((steps, 1)), scheme, still)[0]
    bias = expected - still._cumulative(horizon)
    totals = integral(driving_noise(noise_key, steps, paths, reductions), scheme)
    return jnp.mean(jnp.exp(bias * (scheme == "exact") - totals)), jnp.mean(totals) - expected, bias
