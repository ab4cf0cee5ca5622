"""A bounded prior holds the population's centre, and leaves the segments free.

So the coordinates, which the segments share, know nothing of it. The centre's coordinate r is
instead squeezed between those of the prior's ends, a and b. With s its standard deviation,

    c = r + s softplus((a - r)/s) - s softplus((r - b)/s),

which is r itself a few standard deviations inside the ends.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Cauchy, Distribution

from jaxact.inference.chart import Chart

_PRIOR_DRAWS = 100  # that give its quartiles
_FAR = 50.0  # standard deviations, from where an end has no effect


def unbounded_stand_in(prior: Distribution) -> Distribution:
    """One with about the same quartiles, for a search that may pass the prior's ends."""
    with jax.numpy_rank_promotion("allow"):
        draws = prior.sample(jax.random.key(0), (_PRIOR_DRAWS,))
    low, middle, high = jnp.quantile(draws, jnp.array([0.25, 0.5, 0.75]), 0)
    return Cauchy(middle, (high - low) / 2)


def _ends(chart: Chart, name: str, x: Array, support: Any) -> tuple[Array, Array]:
    """A support's ends as coordinates: infinite where the parameter's own range is no wider."""
    transform, own = chart.transform(name, x), chart.by_parameter(x)[name]
    least, most = chart.range(name, x)
    is_rising = least is not None or most is None

    def coordinate(end: Any, beyond: float) -> Array:
        if end is None:
            return jnp.full(own.shape, beyond)
        is_inside = (least is None or end > least) & (most is None or end < most)
        harmless = jnp.where(is_inside, end, transform(jnp.zeros_like(own)))
        return jnp.where(is_inside, transform.inv(harmless), beyond)

    lower, upper = support if is_rising else support[::-1]
    return coordinate(lower, -np.inf), coordinate(upper, np.inf)


def _squeezed(raw: Array, sd: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """c, and log dc/dr."""

    def in_sds(gap: Array) -> Array:
        is_end = jnp.isfinite(gap)
        return jnp.where(is_end, jnp.where(is_end, gap, 0.0) / sd, -_FAR)

    below, above = in_sds(lower - raw), in_sds(raw - upper)
    point = raw + sd * (jax.nn.softplus(below) - jax.nn.softplus(above))
    # dc/dr = 1 - σ(below) - σ(above) = σ(-below) σ(-above) (1 - exp(-(b - a)/s))
    log_slope = jax.nn.log_sigmoid(-below) + jax.nn.log_sigmoid(-above)
    return point, log_slope + jnp.log(-jnp.expm1(in_sds(lower - upper)))


def inside(chart: Chart, supports: Mapping[str, Any], x: Array, sds: Array) -> tuple[Array, Array]:
    """A centre inside the supports, and the log-determinant of the map from `x`.

    A constraint that moves comes after the parameters that move it, so the map is triangular.
    """
    volume = jnp.zeros(())
    for name, places in chart.by_parameter(np.arange(len(x))).items():
        if name in supports:
            ends = _ends(chart, name, x, supports[name])
            point, log_slopes = _squeezed(x[places], sds[places], *ends)
            x, volume = x.at[places].set(point), volume + jnp.sum(log_slopes)
    return x, volume
