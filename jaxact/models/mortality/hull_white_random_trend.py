"""Hull-White over calendar time, around a trend that is itself uncertain."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxact.models.mortality.affine_trend import AffineTrend, AffineTrendEstimation, HullWhiteTrend
from jaxact.models.mortality.base import Experience, Traits
from jaxact.models.mortality.random_walk import RandomWalk
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.special import ratio, root

_LEAST_TREND_SD = 0.01  # a small population's deaths can hide a national one's 0.015 to 0.03


class RandomTrendEstimation(AffineTrendEstimation):
    def complete(self, model: Any, data: Experience) -> Any:
        """s² is the mean square of the yearly change in log(actual/trend), less Poisson's share."""
        deaths, exposure = data._counts()
        expected = exposure * model._trend(model.years - model.years[0])
        in_both = data.observed[:, 1:] & data.observed[:, :-1]
        counts = jnp.any(in_both, 0)

        def log_ratio(years: slice) -> tuple[Array, Array]:
            actual, mean = (
                jnp.sum(in_both * grid[:, years], 0) + 0.5 for grid in (deaths, expected)
            )
            return jnp.log(actual / mean), 1 / mean

        (later, later_noise), (earlier, earlier_noise) = map(log_ratio, jnp.s_[1:, :-1])
        squares = counts * ((later - earlier) ** 2 - later_noise - earlier_noise)
        variance = ratio(jnp.sum(squares), counts @ jnp.diff(model.years))
        trend_sd = jnp.maximum(root(jnp.maximum(variance, 0.0)), _LEAST_TREND_SD)
        return super().complete(model, data).replace(trend_sd=trend_sd)


class HullWhiteRandomTrend(HullWhiteTrend, estimation=RandomTrendEstimation()):
    """`HullWhiteTrend`, whose trend A exp(Bt) is multiplied in a forecast by exp(W(t)).

    W is a random walk that all ages share. Its yearly standard deviation s is that of the log of
    actual over trend deaths, less their Poisson noise, and at least 1%. Each path draws s and an
    error in the slope, as Lee-Carter's does. The fit and the central projection are unchanged.

    Source: this project's own; it builds on Zeddouk and Devolder (2020).

    Attributes:
        trend_sd: s.
    """

    trend_sd: Any = eqx.field(default=None, kw_only=True)

    _traits: ClassVar[Traits] = AffineTrend._traits

    @classmethod
    def start(cls, data: Experience) -> Self:
        return super().start(data).replace(trend_sd=_LEAST_TREND_SD)

    @takes_seed
    def project(self, horizon: int, key: Array | None = None) -> Self:
        """As `HullWhiteTrend`'s, and with a key, times exp(W)."""
        future = super().project(horizon, key)
        if key is None:
            return future
        span = self.years[-1] - self.years[0]
        walk = RandomWalk(jnp.zeros(()), self.trend_sd, len(self.years) - 1, span)
        growth = jnp.expm1(walk.simulate(jax.random.fold_in(key, 1), horizon))
        ahead = future.rates()[:, -horizon:] * growth[None]
        return future.replace(deviation=future.deviation.at[:, -horizon:].add(ahead))
