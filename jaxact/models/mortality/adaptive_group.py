"""Related populations, each with its own `AdaptiveTrend` fit, forecast together.

The group is their weighted mean, in which a population counts by how well its own data tells its
trend. In a forecast, each population

- takes the group's long-run improvement, so that they do not drift apart;
- keeps its own departure, plus more of the group's, which many populations measure better than one;
- carries a part of its gap to the group up the ages with its cohorts;
- shares half of its lasting noise, and every new shock, with the others. The rest fades slowly.

The constants are round figures near the best interval score on the tuning countries of
experiments/mortality_backtests.py. The shared half and the fading are judgements.

Source: this project's own; the aim of coherence is that of Li and Lee (2005).
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxact.models.base import with_fields
from jaxact.models.mortality.adaptive import AdaptiveTrend
from jaxact.models.mortality.adaptive_caution import LEAST_ALONE, age_smoother, calmness
from jaxact.models.mortality.adaptive_layout import is_unpadded
from jaxact.models.mortality.adaptive_paths import Noise, path_keys, trend_changes
from jaxact.models.mortality.random_walk import own_key

# In a group of many. A smaller one gets its `strength` times each.
_MORE_DEPARTURE = 1.15  # of the group's, beyond the mean of the filtered ones
_WITH_COHORTS = 0.28  # the share of a gap that moves with them
_NARROWER = 0.2  # the share by which the trend's errors shrink, in a calm population

_FIRST_COHORT_AGE = 30.0  # below it, a gap belongs to the age
_GAP_BANDWIDTH = 3.0  # years of age
_DOUBT = 0.4  # the relative standard deviation of what the group changes in a projection
_SHARED, _LEAST_OWN = 0.5, 0.25  # of the lasting variance
_OWN_FADING = 0.02  # a year
_TREND_VARIANCE = 7e-4  # a year, over twenty years and at a factor of 1
_LEAST_CREDIBILITY = 1e-3


def _lasting_variance(model: AdaptiveTrend) -> Array:
    factor, unrest = model._caution
    return _TREND_VARIANCE * factor**2 + model.level_sd**2 + model.age_sd**2 + unrest**2


def _faded(changes: Array, fading: Array) -> Array:
    """The changes of a sum that loses the share `fading` of itself each year."""

    def advance(total: Array, change: Array) -> tuple[Array, Array]:
        net = change - fading * total
        return total + net, net

    return lax.scan(advance, jnp.zeros_like(changes[0]), changes)[1]


class Group(eqx.Module):
    """What its members have in common. It does not depend on which of them is forecast.

    Attributes:
        mean: their mean state and variances, with the long run that their forecasts take.
        strength: 1 - 1/n, for a group that is worth n equal members.
        total_weight: the sum of the members' squared credibilities.
    """

    mean: AdaptiveTrend
    strength: Float[Array, " age"]
    total_weight: Float[Array, " age"]

    @classmethod
    def of(cls, members: AdaptiveTrend, is_member: Array) -> Self:
        """From a stack of fits on the same ages, which end in the same year."""
        credibility = jnp.maximum(members._credibility, _LEAST_CREDIBILITY)
        weights = is_member[:, None] * credibility**2
        total_weight = jnp.sum(weights, 0)
        weights /= total_weight[None]
        overall = jnp.mean(weights, 1, where=is_unpadded(members.ages[0])[None])
        surest = jax.tree.map(lambda leaf: leaf[jnp.argmax(overall)], members)

        # Harmonic means, so that one restless member does not widen the others' intervals.
        sds = {name: 1 / (overall @ (1 / sd)) for name, sd in members.parameters.items()}
        factor = 1 / jnp.sum(weights / members._caution[:, 0], 0)
        states = members.state.at[:, 2].set(jax.vmap(lambda own: own._future_long_run)(members))
        mean = with_fields(
            surest,
            state=jnp.sum(weights[:, None] * states, 0),
            _caution=jnp.stack([factor, 0 * factor]),
            _credibility=jnp.sum(weights * credibility, 0),
            **sds,
        )
        return cls(mean, 1 - jnp.sum(weights**2, 0), total_weight)

    def project(self, own: AdaptiveTrend, horizon: int, key: Array | None = None) -> AdaptiveTrend:
        """One member's future. With one key, every member's is a part of the same future."""
        steps = jnp.ones(horizon)
        changes = self._expected_changes(own, steps)
        if key is None:
            return own._continued(changes, own._noise(steps, None), None)
        noise_key, shock_key = path_keys(key)
        apart, doubt_key = jax.random.split(own_key(key, own.state[0]))
        alone = trend_changes(own._x, own.state[1], own._future_long_run, steps)
        changes += _DOUBT * jax.random.normal(doubt_key) * (changes - alone)
        return own._continued(changes, self._noise(own, steps, noise_key, apart), shock_key)

    def _expected_changes(self, own: AdaptiveTrend, steps: Array) -> Float[Array, "step age"]:
        level, departure, long_run = self.mean.state
        # A thin population's own filter has seen little of the group's departure.
        seen = jnp.clip(own._credibility / self.mean._credibility, 0.0, 1.0)
        departure = own.state[1] + (1 + _MORE_DEPARTURE * self.strength - seen) * departure

        ages = own._x
        gap = age_smoother(ages, is_unpadded(own.ages), _GAP_BANDWIDTH) @ (own.state[0] - level)
        years = np.arange(len(steps) + 1.0)[:, None]
        youngest = jnp.minimum(ages, jnp.maximum(ages[0], _FIRST_COHORT_AGE))
        of_cohort = jnp.interp(jnp.maximum(ages[None] - years, youngest[None]), ages, gap)
        carried = (_WITH_COHORTS * self.strength * seen)[None] * jnp.diff(of_cohort, axis=0)
        return trend_changes(ages, departure, long_run, steps) + carried

    def _noise(self, own: AdaptiveTrend, steps: Array, shared: Array | None, apart: Array) -> Noise:
        """The two keys give the group's part and the member's own."""

        def narrowed(model: AdaptiveTrend) -> AdaptiveTrend:
            factor = model._caution[0]
            alone = jnp.maximum(factor, LEAST_ALONE)
            narrower = _NARROWER * calmness(model._caution)
            factor = alone + self.strength * ((1 - narrower) * factor - alone)
            return with_fields(model, _caution=model._caution.at[0].set(factor))

        of_others = jnp.clip(1 - own._credibility**2 / self.total_weight, 0.0, 1.0)
        group, own = narrowed(self.mean), narrowed(own)
        left = 1 - _SHARED * _lasting_variance(group) / _lasting_variance(own)
        noise = own._noise(steps, apart, least_factor=0.0)
        lasting = np.sqrt(_SHARED) * group._noise(steps, shared, least_factor=0.0).lasting
        own_part = _faded(noise.lasting, _OWN_FADING * of_others)
        lasting += jnp.sqrt(jnp.maximum(left, _LEAST_OWN))[None] * own_part
        return noise._replace(lasting=lasting)
