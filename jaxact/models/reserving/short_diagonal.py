"""A last diagonal that covers only a share θ of its period, as September does after year-ends.

The rules are this project's own. Within a development period, payments are taken to slow down at
the constant rate λ by which that period's payments exceed the next one's.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxact.models.reserving.base import Links, RunOff
from jaxact.numerics.special import exprel, ratio

_DECAY_RANGE = (-2.0, 3.0)  # of λ, which noisy factors would take anywhere
_MOST_BUILD_UP = 3.0


def _decay_rates(factors: Links) -> Links:
    """λ(j) = log(d(j)/d(j + 1)) for the payments d(j) of link j; 0 unless both are positive."""
    own = factors - 1
    following = factors * (jnp.append(factors[1:], 1.0) - 1)
    both_pay = (own > 0) & (following > 0)
    rates = jnp.log(jnp.where(both_pay, ratio(own, following), 1.0))
    return jnp.clip(rates, *_DECAY_RANGE)


def shares_done(triangle: RunOff, factors: Links) -> Links:
    """The share of each link's payments that is made by θ: w = (1 - exp(-λθ))/(1 - exp(-λ))."""
    theta, decay = triangle._last_share, _decay_rates(factors)
    return theta * exprel(-decay * theta) / exprel(-decay)


def remaining_factors(triangle: RunOff, factors: Links) -> Float[Array, " origin"]:
    """The factor that takes each origin's latest value to the end of its period.

    A link with the factor f has made the share w of its payments, so f/(1 + w (f - 1)) remains.

    An origin in its first period holds only the accidents so far, and gets no reserve for later
    ones. Its value is raised to the maturity of a whole period by 1 + a (1 - θ)/θ. Here a is 0 if
    claims are paid at once, and 1 if payments build up in a straight line: it is the rate of
    payment at the period's end over the period's mean rate, less 1.
    """
    theta = triangle._last_share
    of_links = ratio(factors, 1 + shares_done(triangle, factors) * (factors - 1), 1.0)

    rate_at_end = (factors[0] - 1) / exprel(-_decay_rates(factors)[0])
    build_up = jnp.clip(rate_at_end - 1, 0.0, _MOST_BUILD_UP)
    of_first = 1 + build_up * (1 - theta) / theta

    by_development = jnp.concatenate([of_first[None], of_links, jnp.ones(1)])
    return by_development[jnp.minimum(triangle.elapsed, len(factors) + 1)]
