"""The classical risk process."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import InputError
from jaxact.models.base import as_float
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.discrete import tabulated
from jaxact.models.losses.families.poisson import Poisson
from jaxact.models.losses.severity import Severity, elementwise
from jaxact.models.validation import require, require_positive
from jaxact.numerics.roots import positive_root
from jaxact.numerics.tracing import is_traced, nan_outside, nan_unless
from jaxact.programs import program

_ROUNDING = 1e-14  # of the premium
_ROOT_TOLERANCE = 1e-4  # how far from zero Lundberg's equation may be at a root, over the drift


def _require_priceable(mean: Array) -> None:
    if not is_traced(mean) and not 0 < np.asarray(mean) < np.inf:
        kind = "infinite" if np.asarray(mean) > 0 else "not positive"
        raise InputError(
            f"the mean claim is {kind}, so a loading gives no premium; "
            "set a retention or a premium_rate"
        )


class RiskProcess(eqx.Module):
    """The surplus U(t) = u + ct - S(t), with claims that arrive as a Poisson process.

    Here u is the capital, and S(t) is the total by time t of the claims X, which come at the
    `claim_rate` λ. Give either the `loading` θ, so that c = (1 + θ) λ E X, or the `premium_rate` c.

    Source: Lundberg (1903); Cramér (1930); Sverdrup (1969), section I.3.

    >>> from jaxact import Exponential
    >>> round(float(RiskProcess(Exponential(1.0), loading=0.25).adjustment_coefficient), 10)
    0.2
    """

    severity: Severity
    claim_rate: Array
    premium_rate: Array

    def __init__(
        self,
        severity: Severity,
        claim_rate: ArrayLike = 1.0,
        *,
        loading: ArrayLike | None = None,
        premium_rate: ArrayLike | None = None,
    ) -> None:
        if not isinstance(severity, Severity):
            given = type(severity).__name__
            raise InputError(f"RiskProcess takes a distribution of claim size, not {given}")
        if (loading is None) == (premium_rate is None):
            raise InputError("give either the loading or the premium_rate")
        require_positive(self, claim_rate=claim_rate)
        self.severity = severity
        self.claim_rate = nan_outside(as_float(claim_rate))
        if premium_rate is None:
            require(self, "loading", loading, lambda x: (x > -1) & np.isfinite(x), "above -1")
            mean = severity.mean
            _require_priceable(mean)
            premium_rate = nan_outside(1 + as_float(loading)) * self.claim_rate * mean
        require(self, "premium_rate", premium_rate, np.isfinite, "finite")
        self.premium_rate = as_float(premium_rate)

    @property
    def loading(self) -> Array:
        return self.premium_rate / (self.claim_rate * self.severity.mean) - 1

    def claims(self, period: ArrayLike) -> AggregateClaims:
        """S(period)."""
        return AggregateClaims(Poisson(self.claim_rate * as_float(period)), self.severity)

    def reinsured(self, retention: ArrayLike, loading: ArrayLike) -> "RiskProcess":
        """The process net of excess-of-loss cover, whose price has the reinsurer's `loading`."""
        ceded = self.severity.stop_loss(retention)
        if not is_traced(ceded) and np.isinf(ceded):
            raise InputError("the mean claim is infinite, so cover above a retention has no price")
        price = (1 + as_float(loading)) * self.claim_rate * ceded
        retained = self.severity.limited(retention)
        return RiskProcess(retained, self.claim_rate, premium_rate=self.premium_rate - price)

    @property
    def _drift(self) -> Array:
        """c - λ E X: the expected gain in a unit of time."""
        return self.premium_rate - self.claim_rate * self.severity._moment(1)

    @property
    def _profitable(self) -> Array:
        """Whether the premium exceeds the expected claims by more than rounding."""
        return self._drift > _ROUNDING * jnp.abs(self.premium_rate)

    @property
    @program
    def adjustment_coefficient(self) -> Array:
        """The R > 0 with λ(M(R) - 1) = cR. NaN for a heavy tail, or without a positive loading.

        M is the claim's moment generating function.
        """

        def balance(r: Array) -> Array:
            """The equation over r, which removes the root at zero. It rises from -1 there."""
            cost = self.claim_rate * self.severity._mgf_excess(r) / r
            return (cost - self.premium_rate) / self._drift

        root = positive_root(balance, 0.1 / self.severity._scale)
        # A generating function may jump to infinity before it gets there.
        is_root = jnp.abs(balance(root)) < _ROOT_TOLERANCE
        return nan_unless(self._profitable & is_root, root)

    def lundberg_bound(self, capital: ArrayLike) -> Array:
        """exp(-Ru), which the probability of ruin never exceeds."""
        return jnp.exp(-self.adjustment_coefficient * as_float(capital))

    @program
    def cramer_approximation(self, capital: ArrayLike) -> Array:
        """C exp(-Ru), the limit of ultimate ruin for a large capital and positive claims.

        C = (c - λ E X)/(λM'(R) - c).

        Source: Cramér (1930).
        """
        slope = jax.grad(self.severity._mgf_excess)(self.adjustment_coefficient)
        constant = self._drift / (self.claim_rate * slope - self.premium_rate)
        return constant * self.lundberg_bound(capital)

    @program(static_argnames="count")
    def cumulants(self, capital: ArrayLike, time: ArrayLike, count: int = 4) -> Array:
        """The first cumulants of U(time)."""
        signed = self.claims(time).cumulants(count) * (-1.0) ** np.arange(1, count + 1)
        return signed.at[0].add(as_float(capital) + self.premium_rate * as_float(time))

    @program
    def characteristic_function(
        self, argument: ArrayLike, capital: ArrayLike, time: ArrayLike
    ) -> Array:
        """E exp(iτU) = exp(iτ(u + ct) + λt(φ(-τ) - 1)), with the claim's φ from a fine table."""
        table = tabulated(self.severity)

        def claim_excess(tau: Array) -> Array:
            return table.weights @ jnp.expm1(-1j * tau * table.amounts)

        excess = elementwise(claim_excess, argument)
        income = as_float(capital) + self.premium_rate * as_float(time)
        return jnp.exp(1j * as_float(argument) * income + self.claim_rate * as_float(time) * excess)
