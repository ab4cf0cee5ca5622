"""Monte Carlo for the affine mortality models."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxact.errors import InputError, require_choice, require_count
from jaxact.models.mortality import affine_paths
from jaxact.models.mortality.affine import Affine
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.linalg import regress
from jaxact.numerics.special import ratio
from jaxact.programs import program

_GROUPS = 100
_MOST_VALUES = 100_000_000
_MAX_HORIZON = 200


class SimulatedSurvival(NamedTuple):
    """A survival probability, its Monte Carlo standard error, and the time steps' likely error."""

    estimate: Array
    standard_error: Array
    discretisation_error: Array


def _steps(model: Any, horizon: float, steps_per_year: int, scheme: str) -> int:
    if not isinstance(model, Affine) or any(value.ndim for value in model.parameters.values()):
        raise InputError(
            "expected one OrnsteinUhlenbeck, Feller or HullWhite model, "
            "with a number for each parameter"
        )
    if not 0 < horizon <= _MAX_HORIZON:
        raise InputError(
            f"the horizon must be above 0 and at most {_MAX_HORIZON} years, not {horizon!r}"
        )
    require_choice("scheme", scheme, affine_paths.SCHEMES)
    require_count("steps_per_year", steps_per_year, 1, 10_000)
    return max(round(horizon * steps_per_year), 1)


@program(static_argnums=(3, 4, 5))
def _paths(model: Affine, key: Array, horizon: Array, steps: int, paths: int, scheme: str) -> Array:
    noise_key, key = jax.random.split(key)
    noise = affine_paths.driving_noise(noise_key, steps, paths, ())
    return affine_paths.intensities(model, key, horizon, noise, scheme).T


@takes_seed
def simulate_intensity(
    model: Affine,
    horizon: float,
    *,
    key: Array,
    paths: int = 1000,
    steps_per_year: int = 12,
    scheme: str = "exact",
) -> Array:
    """Paths of an affine intensity at equal steps from 0 to `horizon`, as paths x times."""
    steps = _steps(model, horizon, steps_per_year, scheme)
    require_count("paths", paths, 1, _MOST_VALUES // steps)
    return _paths(model, key, horizon, steps, paths, scheme)


@program(static_argnums=(3, 4, 5, 6))
def _survival(
    model: Affine,
    key: Array,
    t: Array,
    steps: int,
    paths: int,
    scheme: str,
    reductions: tuple[str, ...],
) -> SimulatedSurvival:
    values, controls, bias = lax.map(
        lambda key: affine_paths.survival_estimate(model, key, t, steps, paths, scheme, reductions),
        jax.random.split(key, _GROUPS),
    )
    if "control" in reductions:
        _, slope = regress([jnp.ones_like(controls), controls], values)
        values -= slope * controls
    estimate = jnp.mean(values)
    standard_error = jnp.std(values, ddof=1) / _GROUPS**0.5

    bias_share: Array | float = 1.0
    if scheme == "exact":
        # After the correction for the mean path, what is left is the same relative error in the
        # noise's own effect.
        without_noise = model.replace(sigma=0.0)._cumulative(t)
        bias_share = ratio(jnp.log(estimate), without_noise, -1.0) + 1
    discretisation_error = estimate * jnp.abs(2 * bias[0] * bias_share)
    return SimulatedSurvival(estimate, standard_error, discretisation_error)


@takes_seed
def simulate_survival(
    model: Affine,
    t: float,
    *,
    key: Array,
    paths: int = 10_000,
    steps_per_year: int = 12,
    scheme: str = "exact",
    variance_reduction: str | Iterable[str] = (),
) -> SimulatedSurvival:
    """E exp(-∫μ) over `t` years by simulation. `model.survival(t)` is the same in closed form.

    Args:
        model: an `OrnsteinUhlenbeck`, `Feller` or `HullWhite`.
        t: the years to survive.
        key: a JAX random key.
        paths: rounded up to a multiple of 200. They form 100 independent groups, which give the
            standard error.
        steps_per_year, scheme: the time steps, each an "exact" transition or an "euler" step.
        variance_reduction: any of "antithetic", "stratified" (end points, with a Brownian bridge)
            and "control" (the integrated intensity, whose mean is known).
    """
    steps = _steps(model, t, steps_per_year, scheme)
    require_count("paths", paths, 1, _GROUPS * _MOST_VALUES // steps // 10)
    if isinstance(variance_reduction, str):
        variance_reduction = [variance_reduction]
    reductions = tuple(sorted(variance_reduction))
    for name in reductions:
        require_choice("variance reduction", name, affine_paths.REDUCTIONS)
    pairs_per_group = math.ceil(paths / (2 * _GROUPS))
    return _survival(model, key, t, steps, 2 * pairs_per_group, scheme, reductions)
