"""Stop-loss cover of a life portfolio's surplus."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxact.display import Plottable, as_html, keeps_inputs, table_of
from jaxact.errors import InputError, require_choice
from jaxact.models.base import as_float
from jaxact.models.life.interest import as_curve
from jaxact.models.life.portfolio import LifePortfolio
from jaxact.models.validation import require, require_positive
from jaxact.numerics.special import exprel
from jaxact.numerics.tracing import is_hidden, is_traced, without_gradient
from jaxact.workflows.losses.aggregate import aggregate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

METHODS = ("fft", "edgeworth")
_MOST_STEPS = 60
_TOLERANCE = 1e-9  # the share of the premium below which a Newton step is the last


class StopLoss(NamedTuple):
    """The price of making good a negative surplus W = K - cS - P'.

    Attributes:
        net_premium, premium: P = E max(-W, 0), and P' = (1 + loading) P.
        error: the lattice's, in `premium`; NaN for Edgeworth's approximation.
        claim_probability: that W is negative, so that the cover pays.
        discount: c, the mean discount factor over the period.
    """

    net_premium: Array
    premium: Array
    error: Array
    claim_probability: Array
    discount: Array

    def to_frame(self) -> "pd.DataFrame":
        """One row."""
        return table_of(self, self._fields)

    def plot(self, kind: str | None = None, ax: Any = None) -> "Axes":
        """As for every result."""
        return Plottable.plot(self, kind, ax)

    def _repr_html_(self) -> str | None:
        return as_html(self)


def mean_discount(interest: Any, period: Any) -> Array:
    """(1 - exp(-δT))/(δT), with δ the mean force of interest."""
    return exprel(-as_curve(interest)._growth(as_float(period)))


class _CoverTerms(NamedTuple):
    """S, K, 1 + loading, and c."""

    claims: Any
    available: Array
    factor: Array
    discount: Array


class _CoverQuote(NamedTuple):
    """The cover of a surplus that has paid a trial premium.

    Attributes:
        gap: the cover's price less that premium.
        fall: how fast the gap falls as the premium rises.
        error: the lattice's, in the price.
        claim_probability: that the cover pays.
    """

    gap: Array
    fall: Array
    error: Array
    claim_probability: Array


class _PremiumSearch(NamedTuple):
    steps: Array | int
    premium: Array
    last_move: Array


def _quote(premium: Array, terms: _CoverTerms, method: str) -> _CoverQuote:
    """The price is (1 + loading) c E max(S - d, 0), with the retention d = (K - P')/c."""
    retention = (terms.available - premium) / terms.discount
    found = aggregate(terms.claims, at=retention, method=method)
    price = terms.factor * terms.discount * found.stop_loss
    claim_probability = 1 - found.cdf
    return _CoverQuote(
        gap=price - premium,
        fall=lax.stop_gradient(1 - terms.factor * claim_probability),
        error=terms.factor * terms.discount * found.errors["stop_loss"],
        claim_probability=claim_probability,
    )


def _least_fixed_point(terms: _CoverTerms, method: str) -> Array:
    """The least premium whose gap is zero, or NaN if there is none.

    The gap is convex in the premium, so Newton's steps from zero rise to its first root or find it
    rising.
    """

    def advance(search: _PremiumSearch) -> _PremiumSearch:
        quote = _quote(search.premium, terms, method)
        move = jnp.where(quote.fall > 0, quote.gap / quote.fall, jnp.nan)
        return _PremiumSearch(search.steps + 1, search.premium + move, move)

    def running(search: _PremiumSearch) -> Array:
        return (search.steps < _MOST_STEPS) & (search.last_move > _TOLERANCE * search.premium)

    search = _PremiumSearch(0, jnp.zeros(()), jnp.ones(()))
    if is_hidden(terms):
        return lax.while_loop(running, advance, search).premium
    while running(search):
        search = advance(search)
    return search.premium


@keeps_inputs
def stop_loss(
    portfolio: LifePortfolio,
    available: Any,
    *,
    loading: Any,
    interest: Any = 0.0,
    period: Any = 1.0,
    method: str = "fft",
) -> StopLoss:
    """The least premium P' that equals (1 + loading) E max(-W, 0), where W itself has paid P'.

    The surplus is W = K - cS - P'. K is `available`, S the total of the sums at risk that fall due
    in the `period`, and c the mean discount factor. `method` is "fft" or "edgeworth". Under `jit`
    or `vmap`, a premium that does not exist is NaN.

    Source: Sverdrup (1969), section II.2.
    """
    require_choice("method", method, METHODS)
    require_positive(portfolio, period=period)
    require(portfolio, "loading", loading, lambda x: x > -1, "above -1")
    claims = portfolio.claims(period)
    discount = mean_discount(interest, period)
    terms = _CoverTerms(claims, as_float(available), 1 + as_float(loading), discount)

    known = without_gradient(terms)
    root = _least_fixed_point(known, method)
    if not is_hidden(terms) and jnp.isnan(root):
        funds, margin = float(known.available), float(known.factor) - 1
        raise InputError(
            f"the stop-loss premium has no fixed point: with {funds:,.0f} available and "
            f"a loading of {margin:g}, each premium leaves a surplus whose cover costs "
            "more. Add funds or lower the loading"
        )
    # One more Newton step gives the fixed point its derivatives.
    quote = _quote(root, terms, method)
    premium = root + quote.gap / quote.fall
    error = quote.error / quote.fall
    if is_traced(terms):  # the probability moves with the premium too
        quote = _quote(premium, terms, method)
    return StopLoss(premium / terms.factor, premium, error, quote.claim_probability, discount)
