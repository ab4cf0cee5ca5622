"""Thiele's equation on a low and a high mortality basis, and the zero-point method between them.

The reserve V follows V' = rV + π - L - μ(D - V), with r the force of interest, π the premium rate,
L the annuity rate and D the death benefit. The zero-point method takes the high μ while the sum at
risk D - V is positive, and the low μ while it is negative.

On one basis the equation is linear, so a step is V(start) = factor V(end) + the value of the step's
payments. The factor is exact and the payments are Gauss-Legendre sums, which is stable at any force
of mortality. The sum at risk is zero where the basis switches, so the time of the switch does not
enter the reserve's gradient.

Source: Cramér (1938).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.models.base import with_fields
from jaxact.models.life import basis as bases
from jaxact.models.life.contract import Contract
from jaxact.models.life.interest import YieldCurve
from jaxact.numerics.special import ratio

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_LARGE = 1024  # policies, from which a step is redone only for those that switch in it
_ONE_SWITCH_IN = 12  # so many policies, at most, for that to be done
_INSIDE = 1e-11  # amounts that jump at the ends of a step are read just inside them
_HALVINGS = 22  # of a step, in the search for a zero point
_ROUNDING = 1e-10  # of the benefit and the reserve: a sum at risk below it has no sign
LEAST_DEATHS = 1e-6  # the probability in a step, below which its sum needs no scaling
_LEAST_FACTOR = 1e-8  # that is safe to divide by
_LEAST_DECAY = 0.01  # in a step, below which a Gauss-Legendre sum is exact to rounding
_YEARS_ROUNDED_TO = 10


def years_for(longest: float) -> int:
    """The years to step through, rounded up so that like contracts compile once."""
    return _YEARS_ROUNDED_TO * math.ceil(longest / _YEARS_ROUNDED_TO)


def _to_exact_mean(decay: Array) -> Array:
    """The mean of exp(-decay s) for s from 0 to 1, over its Gauss-Legendre sum."""
    is_steep = decay > _LEAST_DECAY
    decay = jnp.where(is_steep, decay, 1.0)
    pairs = zip(_NODES, _WEIGHTS, strict=True)
    by_nodes = sum(weight / 2 * jnp.exp(-decay * (1 + node) / 2) for node, weight in pairs)
    return jnp.where(is_steep, -jnp.expm1(-decay) / decay / by_nodes, 1.0)


class Values(NamedTuple):
    """The values of survival benefits, death benefits, the stated premiums, and 1 a year more."""

    survival: Array
    death: Array
    premiums: Array
    unit: Array

    def reserve(self, level: Array | float) -> Array:
        return self.survival + self.death - self.premiums - level * self.unit


class _ThieleStep(NamedTuple):
    """One step on one basis: survival times discount, and its payments' value at its start."""

    factor: Array
    payments: Values

    def values(self, later: Values) -> Values:
        """The values at the start of the step, from those at its end."""
        pairs = zip(later, self.payments, strict=True)
        return Values(*(self.factor * value + paid for value, paid in pairs))

    def reserve(self, later: Array, level: Array) -> Array:
        """The reserve at the start of the step, from that at its end."""
        return self.factor * later + self.payments.reserve(level)


class Setting(NamedTuple):
    """A contract, its low and high mortality bases, and the interest."""

    contract: Contract
    low: Any
    high: Any
    curve: YieldCurve

    def knots(self, years: int, steps_per_year: int) -> Array:
        """Each step's start and end, as steps x 2 (x policies). A table adds one at birthdays."""
        contract = self.contract
        per_year = 1 if contract.yearly else steps_per_year
        policy_axes = (1,) * len(contract.shape)
        times = (jnp.arange(years * per_year + 1.0) / per_year).reshape(-1, *policy_axes)
        jumps = self.low._jumps_at_birthdays or self.high._jumps_at_birthdays
        if jumps and not contract.yearly:
            offset = jnp.broadcast_to(-contract.age % (1 / per_year), contract.shape)
            shifted = times + offset[None]
            in_turn = jnp.stack(jnp.broadcast_arrays(times, shifted), 1)
            times = in_turn.reshape(-1, *contract.shape)[:-1]
        return jnp.stack([times[:-1], times[1:]], 1)

    def step(self, basis: Any, start: Array, end: Array) -> _ThieleStep:
        """The factor, and the value at `start` of the payments until `end`.

        With p(t) the survival and v(t) the discount from `start`, the factor is p(end) v(end).
        Continuous payments are worth ∫ p v L, ∫ p v μ D, ∫ p v π and ∫ p v.
        """
        contract = self.contract
        length = end - start
        start_hazard = basis._integrated_hazard(contract.age + start)
        start_growth = self.curve._growth(start)
        alive = jnp.exp(start_hazard - basis._integrated_hazard(contract.age + end))
        discount = jnp.exp(start_growth - self.curve._growth(end))
        paying = start + length / 2 < contract.premium_term

        if contract.yearly:
            due = jnp.where(length > 0, 1.0, 0.0)
            death_benefit = contract._amount("death_benefit", end - _INSIDE)
            payments = Values(
                survival=due * contract._amount("annuity", start),
                death=(1 - alive) * discount * death_benefit,
                premiums=due * contract._amount("premium_rate", start) * paying,
                unit=due * paying,
            )
            return _ThieleStep(alive * discount, payments)

        # The means over the step of p v L, p v μ D, p v π, p v and p μ.
        annuity = death = premiums = unit = dying = jnp.zeros(())
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            t = start + length * (1 + node) / 2
            hazard, force = bases.with_hazard(basis, contract.age + t)
            living = weight / 2 * jnp.exp(start_hazard - hazard)
            worth = jnp.exp(start_growth - self.curve._growth(t))
            annuity += living * (worth * contract._amount("annuity", t))
            death += living * (force * worth * contract._amount("death_benefit", t))
            premiums += living * (worth * contract._amount("premium_rate", t))
            unit += living * worth
            dying += living * force
        # Scaling to the exact probability of death keeps the sum right where μ is very large.
        scale = jnp.where(length * dying > LEAST_DEATHS, ratio(1 - alive, dying), length)
        span = length
        if basis._jumps_at_birthdays:  # a table's force is constant in the step, and may be 36
            span = scale = length * _to_exact_mean(-jnp.log(alive * discount))
        payments = Values(
            survival=span * annuity,
            death=scale * death,
            premiums=span * premiums * paying,
            unit=span * unit * paying,
        )
        return _ThieleStep(alive * discount, payments)


class ThieleState(NamedTuple):
    """The values on each basis, the zero-point reserve, and its sum at risk's sign just after."""

    low: Values
    high: Values
    reserve: Array
    sign: Array


class _TrialStep(NamedTuple):
    """A step taken wholly on the basis that is right at its end.

    Attributes:
        level: the level premium.
        start, end: its times.
        later, reserve: the reserve at its end, and so at its start.
        on_high: whether that basis is the high one.
    """

    level: Array
    start: Array
    end: Array
    later: Array
    reserve: Array
    on_high: Array


def _crossing(first: Array, last: Array, first_slope: Array, last_slope: Array) -> Array:
    """Where, from 0 to 1, the cubic with these values and slopes at the ends is zero."""
    rise = last - first
    square = 3 * rise - 2 * first_slope - last_slope
    cube = first_slope + last_slope - 2 * rise

    def halve(count: Array, u: Array) -> Array:
        cubic = first + u * (first_slope + u * (square + u * cube))
        return u + jnp.where(cubic * first > 0, 0.25, -0.25) * 0.5**count

    return lax.fori_loop(0, _HALVINGS, halve, jnp.full_like(rise, 0.5), unroll=_HALVINGS // 2)


def _switch(setting: Setting, trial: _TrialStep) -> tuple[Array, Array]:
    """Redo a step whose sum at risk changed sign: the reserve at its start, and the zero point.

    A cubic through the sum at risk finds the zero point, and one Newton step refines it. The part
    of the step before it is taken back, and taken again on the other basis.
    """
    contract = setting.contract
    start, end = trial.start, trial.end
    length = end - start
    interest = ratio(setting.curve._growth(end) - setting.curve._growth(start), length)

    def death_benefit(t: Array) -> Array:
        return contract._amount("death_benefit", t)

    def at_risk(t: Array, reserve: Array) -> tuple[Array, Array]:
        """The sum at risk D - V and its slope D' - V', on the trial's basis."""
        benefit, benefit_slope = jax.jvp(death_benefit, (t,), (jnp.ones_like(t),))
        _, high_mu = bases.with_hazard(setting.high, contract.age + t)
        _, low_mu = bases.with_hazard(setting.low, contract.age + t)
        mu = jnp.where(trial.on_high, high_mu, low_mu)
        premium = (contract._amount("premium_rate", t) + trial.level) * (t < contract.premium_term)
        income = premium - contract._amount("annuity", t)
        sum_at_risk = benefit - reserve
        return sum_at_risk, benefit_slope - interest * reserve - income + mu * sum_at_risk

    first, first_slope = at_risk(start + _INSIDE * length, trial.reserve)
    last, last_slope = at_risk(end - _INSIDE * length, trial.later)
    share = _crossing(first, last, first_slope * length, last_slope * length)
    time = lax.stop_gradient(start + length * share)

    high = setting.step(setting.high, start, time)
    low = setting.step(setting.low, start, time)
    high_paid, low_paid = high.payments.reserve(trial.level), low.payments.reserve(trial.level)

    def before_zero_point(on_high: Array) -> tuple[Array, Array]:
        return jnp.where(on_high, high.factor, low.factor), jnp.where(on_high, high_paid, low_paid)

    factor, paid = before_zero_point(trial.on_high)
    new_factor, new_paid = before_zero_point(~trial.on_high)
    taken_back = ratio(trial.reserve - paid, factor)
    at_zero_point = jnp.where(factor > _LEAST_FACTOR, taken_back, death_benefit(time))
    miss, slope = at_risk(time, at_zero_point)
    return new_factor * at_zero_point + new_paid, jnp.clip(time - ratio(miss, slope), start, end)


def _switch_where(crossed: Array, setting: Setting, trial: _TrialStep) -> tuple[Array, Array]:
    """`_switch`, in a large portfolio on the few policies that `crossed`. The rest is unused."""
    if crossed.size < _LARGE:
        return _switch(setting, trial)
    room = crossed.size // _ONE_SWITCH_IN

    def few() -> tuple[Array, Array]:
        def note(count: Array, flag: Array) -> tuple[Array, Array]:
            return count + flag, count

        # Each policy's place among the few. XLA's cumsum takes several times as long.
        _, places = lax.scan(note, jnp.array(0), crossed, unroll=8)
        slots = jnp.where(crossed, places, room)
        rows = jnp.zeros(room, int).at[slots].set(jnp.arange(crossed.size), mode="drop")
        own = {name: value[rows] for name, value in setting.contract._arrays.items() if value.ndim}
        contract = with_fields(setting.contract, **own)
        own_trial = _TrialStep(*(values[rows] for values in trial))
        reserve, time = _switch(setting._replace(contract=contract), own_trial)
        return reserve[places], time[places]

    return lax.cond(jnp.sum(crossed) <= room, few, lambda: _switch(setting, trial))


def _zero_point_step(
    setting: Setting, state: ThieleState, start: Array, end: Array, level: Array
) -> tuple[ThieleState, Array]:
    """The state at `start` from that at `end`, and the zero points inside the step and at its end.

    The sign of the sum at risk at the end chooses the basis. If the sign at the start then differs,
    the step is redone. A yearly contract keeps one basis for the year.
    """
    contract = setting.contract
    low = setting.step(setting.low, start, end)
    high = setting.step(setting.high, start, end)
    low_values, high_values = low.values(state.low), high.values(state.high)
    low_reserve = low.reserve(state.reserve, level)
    high_reserve = high.reserve(state.reserve, level)

    inside = jnp.minimum(_INSIDE, (end - start) / 2)
    first_benefit = contract._amount("death_benefit", start + inside)
    last_benefit = contract._amount("death_benefit", end - inside)
    tiny = _ROUNDING * (jnp.abs(last_benefit) + jnp.abs(low_reserve))

    def sign_of(sum_at_risk: Array) -> Array:
        return jnp.where((end > start) & (jnp.abs(sum_at_risk) > tiny), jnp.sign(sum_at_risk), 0.0)

    end_sign = sign_of(last_benefit - state.reserve)
    if contract.yearly:
        reserve = jnp.where(end_sign > 0, high_reserve, low_reserve)
        crossed = jnp.zeros(contract.shape, bool)
        time = start
    else:
        end_sign = jnp.where(end_sign == 0, sign_of(first_benefit - low_reserve), end_sign)
        reserve = jnp.where(end_sign > 0, high_reserve, low_reserve)
        crossed = end_sign * sign_of(first_benefit - reserve) < 0
        trial = _TrialStep(level, start, end, state.reserve, reserve, on_high=end_sign > 0)
        redone, time = _switch_where(crossed, setting, trial)
        reserve = jnp.where(crossed, redone, reserve)

    jumped = end_sign * state.sign < 0
    zero_points = jnp.stack([jnp.where(crossed, time, jnp.nan), jnp.where(jumped, end, jnp.nan)])
    start_sign = jnp.where(crossed, -end_sign, end_sign)
    sign = jnp.where(end_sign == 0, state.sign, start_sign)
    return ThieleState(low_values, high_values, reserve, sign), zero_points


def solve(
    setting: Setting, years: int, steps_per_year: int, level: Array, switching: bool = True
) -> tuple[ThieleState, Any]:
    """The state at time 0; and for each step, the state at its start and up to two zero points.

    `level` is a level premium on top of the contract's own. Without `switching`, the low basis
    serves throughout.
    """
    contract = setting.contract

    def skip(state: ThieleState, _knots: Array) -> tuple[ThieleState, Array]:
        return state, jnp.full((2, *contract.shape), jnp.nan)

    def advance(state: ThieleState, knots: Array) -> tuple[ThieleState, Array]:
        # A term on a knot moves the end of its last step. `minimum` would halve that derivative.
        within_term = (jnp.where(t < contract.term, t, contract.term) for t in knots)
        start, end = (jnp.broadcast_to(t, contract.shape) for t in within_term)
        if switching:
            return _zero_point_step(setting, state, start, end, level)
        step = setting.step(setting.low, start, end)
        low, high = step.values(state.low), step.values(state.high)
        no_zero_points = jnp.full((2, *contract.shape), jnp.nan)
        return ThieleState(low, high, low.reserve(level), state.sign), no_zero_points

    def step_or_skip(state: ThieleState, knots: Array) -> tuple[ThieleState, Any]:
        in_force = jnp.any(knots[0] < contract.term)
        state, zero_points = lax.cond(in_force, advance, skip, state, knots)
        return state, (state, zero_points)

    zero = jnp.zeros(contract.shape)
    at_term = Values(zero + contract.endowment, zero, zero, zero)
    last = ThieleState(at_term, at_term, at_term.survival, zero)
    return lax.scan(step_or_skip, last, setting.knots(years, steps_per_year), reverse=True)
