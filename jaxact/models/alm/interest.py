"""A random short rate of interest, and payments whose value moves with it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxact.errors import FitWarning, InputError, require_count, warn
from jaxact.models.base import as_float, build
from jaxact.models.life.interest import YieldCurve, as_curve
from jaxact.models.validation import mark_outside, require, require_amount, require_positive
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.special import exprel, exprel_square_integral, ratio, root
from jaxact.numerics.tracing import is_traced
from jaxact.plausible import check_share
from jaxact.programs import Effort, program

MOST_YEARS = 100
_MOST_DRAWS = 10**8
_MISFIT = 1e-3  # of a spot rate, from which Vasicek's curve is not the one given


class RatePaths(NamedTuple):
    """At the end of each year, as years x paths.

    Attributes:
        deviation: of the short rate from its mean, for `bond_price`.
        discount: exp(-∫ r) from now. Its mean is today's price of a bond.
    """

    deviation: Array
    discount: Array


class ShortRate(eqx.Module):
    """Hull and White's short rate r = m(t) + x, where dx = -speed x dt + volatility dW from x = 0.

    The mean m(t) is the one that gives today's yield `curve`: a `YieldCurve`, or an effective
    yearly rate. With B(t) = (1 - exp(-speed t))/speed and V(t) = volatility² ∫ B² up to t, a bond
    is worth

        P(t, T) = P(0, T)/P(0, t) exp(-B(T - t) x + (V(T - t) - V(T) + V(t))/2).

    There is no premium for term: every bond is expected to earn the short rate.

    Source: Hull and White (1990); Vasicek (1977).

    >>> round(float(ShortRate(0.03, speed=0.1, volatility=0.01).bond_price(10.0)), 6)
    0.744094
    """

    curve: YieldCurve | None
    speed: Array
    volatility: Array
    _vasicek: Array | None  # in place of a curve: the short rate now, and in the long run

    def __init__(self, curve: Any, *, speed: ArrayLike, volatility: ArrayLike) -> None:
        require_amount(self, speed=speed, volatility=volatility)
        if not is_traced(volatility):
            check_share("volatility of interest", volatility)
        self.curve, self._vasicek = as_curve(curve), None
        self.speed, self.volatility = as_float(speed), as_float(volatility)
        mark_outside(self, "speed", "volatility")

    @classmethod
    def vasicek(
        cls,
        curve: Any = None,
        *,
        speed: ArrayLike,
        volatility: ArrayLike,
        rate: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> "ShortRate":
        """Vasicek's dr = speed (mean - r) dt + volatility dW, from r = `rate`.

        Those two are forces of interest. Given a `curve` instead, they are the pair whose spot
        rates are nearest to its own, by least squares.
        """
        require_positive(cls, speed=speed)
        if (curve is None) == (rate is None) or (rate is None) != (mean is None):
            raise InputError("Vasicek's model takes either a yield curve, or a rate and its mean")
        model = cls(0.0 if curve is None else curve, speed=speed, volatility=volatility)
        ends = model._nearest_vasicek() if rate is None else as_float([rate, mean])
        if not is_traced(ends):
            check_share("interest rate", ends)
        return build(cls, vars(model) | {"curve": None, "_vasicek": ends})

    def _nearest_vasicek(self) -> Array:
        """The spot force for the term T is rate B/T + mean (1 - B/T) - V/(2T)."""
        terms = as_curve(self.curve).maturities
        terms = terms if len(terms) > 1 else jnp.arange(1.0, 11)
        weight = self._sensitivity(terms) / terms
        target = (self._variance(terms) / 2 - self._log_price_now(terms)) / terms
        centred = weight - weight.mean()
        gap = centred @ target / (centred @ centred)
        mean = target.mean() - gap * weight.mean()
        misfit = jnp.max(jnp.abs(mean + gap * weight - target))
        if not is_traced(misfit) and misfit > _MISFIT:
            warn(
                f"Vasicek's curve is up to {misfit:.2%} from the given spot rates. Hull and "
                "White's model follows them exactly",
                FitWarning,
            )
        return jnp.stack([mean + gap, mean])

    def _sensitivity(self, term: Array) -> Array:
        """B."""
        return term * exprel(-self.speed * term)

    def _variance(self, term: Array) -> Array:
        """V, the variance of ∫ x over the term."""
        return self.volatility**2 * term**3 * exprel_square_integral(-self.speed * term)

    def _log_price_now(self, term: Array) -> Array:
        if self._vasicek is None:
            return -as_curve(self.curve)._growth(term)
        rate, mean = self._vasicek
        return self._variance(term) / 2 - mean * term - (rate - mean) * self._sensitivity(term)

    @program(effort=Effort.LEAST)
    def bond_price(
        self, maturity: ArrayLike, time: ArrayLike = 0.0, deviation: ArrayLike = 0.0
    ) -> Array:
        """P(time, maturity), the value of 1 paid then, given the short rate's deviation."""
        maturity, time = jnp.broadcast_arrays(as_float(maturity), as_float(time))
        term = maturity - time
        convexity = (self._variance(term) - self._variance(maturity) + self._variance(time)) / 2
        forward = self._log_price_now(maturity) - self._log_price_now(time) + convexity
        forward, sensitivity, x = jnp.broadcast_arrays(forward, self._sensitivity(term), deviation)
        return jnp.exp(forward - sensitivity * x)

    def _a_year_on(self, deviation: Array, noise: Array) -> Array:
        spread = self.volatility * jnp.sqrt(exprel(-2 * self.speed))
        return jnp.exp(-self.speed) * deviation + spread * noise

    @takes_seed
    @program(static_argnames=("years", "paths"))
    def sample(self, key: Array, years: int, paths: int) -> RatePaths:
        """Exact draws, with no error from a time step."""
        require_count("years", years, 1, MOST_YEARS)
        require_count("paths", paths, 1, _MOST_DRAWS // years)
        seed, year = samplers.seed_of(key), jnp.ones(())
        # A year's ∫ x has the covariance volatility² B(1)²/2 with the x at its end.
        along = (
            self.volatility * self._sensitivity(year) ** 2 / (2 * jnp.sqrt(exprel(-2 * self.speed)))
        )
        across = root(jnp.maximum(self._variance(year) - along**2, 0.0))

        def advance(state: tuple[Array, Array], end: Array) -> Any:
            deviation, integral = state
            positions = jnp.arange(2 * paths).reshape(paths, 2).T
            uniforms = samplers.uniform_at(samplers.substream(seed, end), positions)
            first, second = samplers.normal_quantile(uniforms)
            integral += deviation * self._sensitivity(year) + along * first + across * second
            deviation = self._a_year_on(deviation, first)
            of_mean = self._log_price_now(1.0 * end) - self._variance(1.0 * end) / 2
            return (deviation, integral), RatePaths(deviation, jnp.exp(of_mean - integral))

        return lax.scan(advance, (jnp.zeros(paths),) * 2, jnp.arange(1, years + 1))[1]


def prices(rate: ShortRate | None, maturities: Array, time: Array, deviation: Array) -> Array:
    """P(time, maturity) as maturities x paths. With no rate of interest it is 1."""
    if rate is None:
        return jnp.ones((len(maturities), len(deviation)))
    return rate.bond_price(maturities[:, None], time, deviation[None, :])


class YearOfFlows(NamedTuple):
    """By path: the value at the year's start and end, and what was paid, with its interest."""

    start: Array
    end: Array
    paid: Array


class Bond(eqx.Module):
    """Sure `cash_flows` at the ends of years 1, 2 and so on, or at the given `times`.

    With a `duration` instead, it is a zero-coupon bond of that term that is renewed each year.
    """

    cash_flows: Array
    times: Array
    _is_renewed: bool = eqx.field(static=True)

    def __init__(
        self, cash_flows: Any = None, times: Any = None, *, duration: ArrayLike | None = None
    ) -> None:
        if (cash_flows is None) == (duration is None) or (
            duration is not None and times is not None
        ):
            raise InputError(
                "a bond has either cash_flows, perhaps with their times, or a duration"
            )
        self._is_renewed = duration is not None
        self.cash_flows = as_float([1.0] if self._is_renewed else cash_flows).reshape(-1)
        times = duration if self._is_renewed else times
        years = np.arange(1.0, len(self.cash_flows) + 1)
        self.times = as_float(years if times is None else times).reshape(-1)
        if self.times.shape != self.cash_flows.shape:
            raise InputError("cash flows need one time for each")
        require_positive(self, **{"duration" if self._is_renewed else "times": self.times})
        require(
            self, "cash_flows", self.cash_flows, lambda x: 0 < x.sum() < np.inf, "positive in all"
        )
        mark_outside(self, "times")

    @program(effort=Effort.LEAST)
    def value(self, rate: ShortRate) -> Array:
        """Today's, on the rate's yield curve."""
        return self.cash_flows @ rate.bond_price(self.times)

    @program(effort=Effort.LEAST)
    def duration(self, rate: ShortRate) -> Array:
        """The mean time of its payments, weighted by their values."""
        return (self.cash_flows * self.times) @ rate.bond_price(self.times) / self.value(rate)

    def _in_year(
        self, rate: ShortRate | None, start: Array, before: Array, after: Array
    ) -> YearOfFlows:
        """For the year from `start`, given the short rate's deviation at its two ends.

        A payment within the year earns the forward rate to the year's end.
        """
        times, end = self.times + start * self._is_renewed, start + 1
        due = self.cash_flows * ((times > start) & (times <= end))
        later = self.cash_flows * (times > end)
        at_start = prices(rate, jnp.append(jnp.maximum(times, start), end), start, before)
        at_end = prices(rate, jnp.maximum(times, end), end, after)
        paid = due @ at_start[:-1] / at_start[-1]
        return YearOfFlows((due + later) @ at_start[:-1], later @ at_end, paid)

    def _return(
        self, rate: ShortRate | None, start: Array, before: Array, after: Array
    ) -> tuple[Array, Array]:
        """The year's return on 1, and the cash that it pays out. Once repaid, it is a deposit."""
        year = self._in_year(rate, start, before, after)
        deposit = 1 / prices(rate, start[None] + 1, start, before)[0]
        growth = jnp.where(year.start == 0, deposit, ratio(year.end + year.paid, year.start))
        return growth - 1, ratio(year.paid, year.start) * (not self._is_renewed)
