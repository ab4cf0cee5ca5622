"""NumPyro's stochastic variational inference on a `Target`, with a full-rank normal guide."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO

from jaxact.inference.target import Target
from jaxact.programs import program

_PARTICLES = 4
_FIRST_LEARNING_RATE = 0.03
_TOTAL_DECAY = 0.01  # the last learning rate over the first
_ONE_TRACE_AT_A_TIME = threading.Lock()  # all threads share NumPyro's stack of handlers


def _factor(raw: Array) -> Array:
    """A Cholesky factor from free values, scaled so that a long row is no noisier than a short."""
    return jnp.tril(raw, -1) / np.sqrt(len(raw)) + jnp.diag(jnp.exp(jnp.diagonal(raw)))


def run(target: Target, key: Array, steps: int, draws: int) -> tuple[Any, dict[str, Array]]:
    """`_run`, from any thread."""
    with _ONE_TRACE_AT_A_TIME:
        return _run(target, key, steps, draws)


@program(static_argnums=(2, 3))
def _run(target: Target, key: Array, steps: int, draws: int) -> tuple[Any, dict[str, Array]]:
    """Draws of the model from the fitted guide, and their log importance weights.

    The guide starts at Laplace's approximation. Its density is taken with its parameters held
    constant, which leaves the gradient unbiased and removes its noise as the guide nears the
    posterior.

    Source: Roeder, Wu and Duvenaud (2017).
    """
    size = len(target.centre)
    standard = dist.Normal(jnp.zeros(size), 1.0).to_event(1)

    def posterior() -> None:
        numpyro.factor("density", -target.potential(numpyro.sample("z", standard.mask(False))))

    def guide() -> None:
        mean = numpyro.param("mean", jnp.zeros(size))
        factor = _factor(numpyro.param("factor", jnp.zeros((size, size))))
        noise = numpyro.sample("noise", standard.mask(False), infer={"is_auxiliary": True})
        z = mean + factor @ noise
        frozen = dist.MultivariateNormal(
            lax.stop_gradient(mean), scale_tril=lax.stop_gradient(factor), validate_args=False
        )
        numpyro.sample("z", dist.Delta(z, log_density=frozen.log_prob(z), event_dim=1))

    def learning_rate(step: Array) -> Array:
        return _FIRST_LEARNING_RATE * _TOTAL_DECAY ** (step / steps)

    optimiser = numpyro.optim.Adam(learning_rate)
    engine = SVI(posterior, guide, optimiser, Trace_ELBO(_PARTICLES))
    fit_key, draw_key = jax.random.split(key)
    start = engine.init(fit_key)
    state, _ = lax.scan(lambda state, _: engine.stable_update(state), start, length=steps)
    fitted = engine.get_params(state)

    def draw(noise: Array) -> tuple[Any, dict[str, Array]]:
        z = fitted["mean"] + _factor(fitted["factor"]) @ noise
        return target.model(z), {"log_weight": noise @ noise / 2 - target.potential(z)}

    return lax.map(draw, jax.random.normal(draw_key, (draws, size)))


def tail_shape(log_weights: np.ndarray) -> float:
    """Pareto's k of the importance weights; above 0.7, the guide misses part of the posterior.

    It is the shape of a generalised Pareto law, fitted by maximum likelihood to the largest
    min(n/5, 3√n) of the n weights. Weights that hardly vary have no tail to speak of, and give 0.

    Source: Yao et al. (2018); Vehtari et al. (2024).
    """
    from scipy.stats import genpareto

    if np.isnan(log_weights).any() or not np.isfinite(log_weights.max()):
        return np.inf
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    effective_size = weights.sum() ** 2 / np.sum(weights**2)
    if effective_size > len(weights) / 2:
        return 0.0
    count = max(int(min(len(weights) / 5, 3 * np.sqrt(len(weights)))), 1)
    excess = weights[-count:] - weights[-count - 1]
    shape, _, _ = genpareto.fit(excess / excess.mean(), floc=0)
    return float(shape)
