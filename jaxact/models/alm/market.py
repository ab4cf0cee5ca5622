"""Asset returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.models.validation import (
    is_correlation,
    mark,
    mark_outside,
    require,
    require_correlation,
)
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.linalg import semidefinite_factor
from jaxact.numerics.special import ratio, root
from jaxact.numerics.tracing import is_traced
from jaxact.programs import Effort, program

_SPARE_RETURNS = 3  # beyond one for each asset, for the predictive covariance to be finite


class Market(eqx.Module):
    """Jointly normal log returns, with a mean and a standard deviation for one period.

    Over t periods, 1 invested in each asset grows to exp(Y), where Y is normal with mean t μ and
    covariance t Σ. Here μ is `log_mean`, and Σ(i, j) = correlation(i, j) log_sd(i) log_sd(j). With
    n `observations` of k assets, Σ is multiplied by (1 + t/n)(n - 1)/(n - k - 2).

    Source: ALM thesis (undated), section 3.1. The widening for estimation error is this project's
    addition.

    Args:
        log_mean, log_sd, correlation: by asset; no correlation by default.
        additive: let prices change by normal amounts, with the mean and covariance of the first
            period's change.
        observations: the number of periods that the parameters were estimated from. The error of
            those estimates then widens the returns, to the covariance of their predictive
            distribution.
    """

    log_mean: Float[Array, " asset"]
    log_sd: Float[Array, " asset"]
    correlation: Float[Array, "asset asset"]
    additive: bool = eqx.field(static=True)
    observations: int | None = eqx.field(static=True)

    def __init__(
        self,
        log_mean: Any,
        log_sd: Any,
        correlation: Any = None,
        *,
        additive: bool = False,
        observations: int | None = None,
    ) -> None:
        self.log_mean = as_float(log_mean).reshape(-1)
        self.log_sd = as_float(log_sd).reshape(-1)
        count = len(self.log_mean)
        if count != len(self.log_sd) or not count:
            raise InputError("Market needs a log_mean and a log_sd for each of one or more assets")
        require(self, "log_mean", log_mean, np.isfinite, "finite")
        require(self, "log_sd", log_sd, lambda x: (x >= 0) & np.isfinite(x), "zero or more")
        correlation = np.eye(count) if correlation is None else correlation
        if not is_traced(correlation):
            require_correlation(correlation, count, "assets")
        fewest = count + _SPARE_RETURNS
        if observations is not None and observations < fewest:
            raise InputError(f"{count} assets need {fewest} returns or more, not {observations}")
        self.correlation = as_float(correlation)
        self.additive = additive
        self.observations = observations
        mark_outside(self, "log_sd")
        if is_traced(correlation):
            mark(self, "correlation", is_correlation)

    @classmethod
    def from_prices(
        cls, prices: Any, *, additive: bool = False, uncertain: bool = True
    ) -> "Market":
        """Estimate from prices as periods x assets, oldest first. `uncertain` carries the error."""
        if not is_traced(prices) and not np.all(np.asarray(prices, float) > 0):
            raise InputError("every price must be above zero, and none missing")
        prices = as_float(prices if is_traced(prices) else np.asarray(prices, float))
        returns = jnp.diff(jnp.log(prices.reshape(len(prices), -1)), axis=0)
        count, assets = returns.shape
        fewest = assets + _SPARE_RETURNS
        if count < fewest:
            raise InputError(f"{assets} assets need {fewest + 1} prices or more, not {count + 1}")
        covariance = jnp.atleast_2d(jnp.cov(returns.T))
        sd = root(jnp.diagonal(covariance))
        correlation = jnp.where(jnp.eye(assets), 1.0, ratio(covariance, jnp.outer(sd, sd)))
        mean = jnp.mean(returns, 0)
        observations = count if uncertain else None
        return cls(mean, sd, correlation, additive=additive, observations=observations)

    @program(effort=Effort.LEAST)
    def moments(
        self, periods: Array | float
    ) -> tuple[Float[Array, " asset"], Float[Array, "asset asset"]]:
        """The mean and covariance of the returns on 1, held for `periods` without rebalancing."""
        mean, covariance = self._normal(periods)
        return (mean, covariance) if self.additive else _lognormal(mean, covariance)

    @takes_seed
    @program(static_argnames="scenarios")
    def sample(
        self, key: Array, scenarios: int, periods: Array | float
    ) -> Float[Array, "asset scenario"]:
        """Returns on 1. Scenario i depends on the key and on i alone."""
        count = len(self.log_mean)
        positions = jnp.arange(count)[:, None] + count * jnp.arange(scenarios)[None, :]
        return self._returns(samplers.uniform_at(samplers.seed_of(key), positions), periods)

    @program
    def _returns(self, uniforms: Float[Array, "asset scenario"], periods: Array | float) -> Array:
        """Returns on 1, from independent uniform numbers."""
        mean, covariance = self._normal(periods)
        noise = samplers.normal_quantile(uniforms)
        moves = mean[:, None] + semidefinite_factor(covariance) @ noise
        return moves if self.additive else jnp.exp(moves) - 1

    def _normal(self, periods: Array | float) -> tuple[Array, Array]:
        """The mean and covariance of the normal vector: log returns, or if `additive` returns."""
        mean = self.log_mean
        covariance = self.correlation * jnp.outer(self.log_sd, self.log_sd)
        if self.additive:
            mean, covariance = _lognormal(mean, covariance)
        n = self.observations
        if n is not None:
            covariance *= (1 + periods / n) * (n - 1) / (n - len(mean) - 2)
        return periods * mean, periods * covariance


def _lognormal(mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The moments of exp(Y) - 1 for a normal Y with mean μ and covariance Σ.

    Its mean is g(i) = exp(μ(i) + Σ(i, i)/2) - 1, and its covariance is
    (1 + g(i)) (1 + g(j)) (exp Σ(i, j) - 1).
    """
    gain = jnp.expm1(mean + jnp.diagonal(covariance) / 2)
    return gain, jnp.outer(1 + gain, 1 + gain) * jnp.expm1(covariance)
