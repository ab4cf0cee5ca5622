"""Discount factors for a triangle's future periods."""

from typing import Any

import numpy as np

from jaxact.data.reserving.economy import read_yield_curve
from jaxact.errors import InputError
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.tracing import array_library, is_traced, nan_unless
from jaxact.plausible import check_share


def payment_times(triangle: RunOff, periods: int) -> np.ndarray:
    """The years to the middle of each period. The rest of a short last diagonal is the first."""
    lengths = np.ones(periods)
    if triangle.last_months is not None:
        lengths[0] = 1 - triangle._last_share
    return (np.cumsum(lengths) - lengths / 2) / triangle.periods_per_year


def _spot_rates(curve: Any, years: np.ndarray) -> Any:
    """Along straight lines between the curve's terms, and level outside them."""
    if not hasattr(curve, "items") or hasattr(curve, "columns"):
        curve = read_yield_curve(curve)
    by_term = {float(term): rate for term, rate in curve.items()}
    terms = sorted(by_term)
    if not terms or not terms[0] >= 0:
        raise InputError("a yield curve needs spot rates by terms in years, none of them negative")
    library = array_library(by_term)
    return library.interp(years, np.array(terms), library.array([by_term[t] for t in terms], float))


def discount_factors(years: np.ndarray, interest: Any, yield_curve: Any) -> Any:
    """(1 + rate)^-t, at one rate, at a rate for each period, or on a curve."""
    if (interest is None) == (yield_curve is None):
        raise InputError("give either an interest rate or a yield curve")
    if yield_curve is not None:
        interest = _spot_rates(yield_curve, years)
    rates = array_library(interest).asarray(interest, float)
    if rates.ndim and len(rates) < len(years):
        raise InputError(f"there are {len(rates)} spot rates for {len(years)} periods of payments")
    if is_traced(rates):
        rates = nan_unless((rates > -1).all(), rates)
    else:
        if not np.all(rates > -1):
            raise InputError(
                f"an interest rate must be above -1, such as 0.03 for 3%, not {interest}"
            )
        check_share("interest rate", rates)
    return (1 + (rates[: len(years)] if rates.ndim else rates)) ** -years
