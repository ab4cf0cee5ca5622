"""NumPyro's stochastic variational inference on a `Target`, with a full-rank normal guide."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.infer import SVI, Trace_ELBO

from jaxact.inference.target import Target

_PARTICLES = 4


def _factor(raw: Array) -> Array:
    """A Cholesky factor from unconstrained values, scaled so that a row's noise does not grow with its length."""
    return jnp.tril(raw, -1) / np.sqrt(len(raw)) + jnp.diag(jnp.exp(jnp.diagonal(raw)))


@partial(jax.jit, static_argnums=(2, 3))
def run(target: Target, key: Array, steps: int, draws: int) -> tuple[Any, dict[str, Array]]:
    """Draws of the model from the fitted guide, and their log importance weights.

    The guide starts at Laplace's approximation. Its density is taken with its parameters held constant,
    which leaves the gradient unbiased and removes its noise as the guide nears the posterior.
    """
    size = len(target.centre)
    standard = dist.Normal(jnp.zeros(size), 1.0).to_event(1)

    def posterior() -> None:
        numpyro.factor("density", -target.potential(numpyro.sample("z", standard.mask(False))))

    def guide() -> None:
        mean = numpyro.param("mean", jnp.zeros(size))
        factor = _factor(numpyro.param("factor", jnp.zeros((size, size))))
        z = mean + factor @ numpyro.sample("noise", standard.mask(False), infer={"is_auxiliary": True})
        frozen = dist.MultivariateNormal(
            lax.stop_gradient(mean), scale_tril=lax.stop_gradient(factor), validate_args=False
        )
        numpyro.sample("z", dist.Delta(z, log_density=frozen.log_prob(z), event_dim=1))

    optimiser = numpyro.optim.Adam(lambda step: 0.03 * 0.01 ** (step / steps))
    engine = SVI(posterior, guide, optimiser, Trace_ELBO(_PARTICLES))
    fit_key, draw_key = jax.random.split(key)
    state = lax.scan(lambda state, _: engine.stable_update(state), engine.init(fit_key), length=steps)[0]
    fitted = engine.get_params(state)

    def draw(noise: Array) -> tuple[Any, dict[str, Array]]:
        z = fitted["mean"] + _factor(fitted["factor"]) @ noise
        return target.model(z), {"log_weight": noise @ noise / 2 - target.potential(z)}

    return lax.map(draw, jax.random.normal(draw_key, (draws, size)))


def tail_shape(log_weights: np.ndarray) -> float:
    """Pareto's k of the importance weights; above 0.7, the guide misses part of the posterior.

    Weights that hardly vary have no tail to speak of, and give 0.
    """
    from scipy.stats import genpareto

    if np.isnan(log_weights).any() or not np.isfinite(log_weights.max()):
        return np.inf
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    if weights.sum() ** 2 / np.sum(weights**2) > len(weights) / 2:
        return 0.0
    count = max(int(min(len(weights) / 5, 3 * np.sqrt(len(weights)))), 1)
    excess = weights[-count:] - weights[-count - 1]
    return float(genpareto.fit(excess / excess.mean(), floc=0)[0])
