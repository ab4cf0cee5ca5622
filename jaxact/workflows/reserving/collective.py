"""The collective reserving model as a reserving method."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from jaxact.errors import FitWarning, warn
from jaxact.inference.fit import fit
from jaxact.models.base import with_fields
from jaxact.models.reserving.collective import CollectiveReserving
from jaxact.workflows.engines import ENGINES
from jaxact.workflows.reserving.from_fit import fit_and_reserve, point_reserve
from jaxact.workflows.reserving.method import ReservingMethod, one_by_one
from jaxact.workflows.reserving.result import Reserve

_TREND_LIMIT = 3.0  # standard errors


def _payment_sizes(model: CollectiveReserving, data: Any) -> dict[str, Any]:
    """The rates λ(k) of payments, and the mean μ and variance σ² of one, so that ψ(k) = μ λ(k).

    λ comes from the same model, fitted to the number of payments. Over the cells that have n > 0
    payments with the sum X, μ = Σ X/Σ n and σ² = Σ (X - μ n)²/n over the cells less one.
    """
    tail_from = None if model.decay is None else len(model.psi) - 1
    numbers_as_paid = with_fields(data, paid=data.payments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        rates = fit(CollectiveReserving, numbers_as_paid, delay=model.delay, tail_from=tail_from)
    count = np.asarray(data.payments._amounts)
    paid = np.asarray(data.paid._amounts)
    severity = np.ones_like(paid)
    if model.severity is not None:
        severity = severity * np.asarray(model.severity)[:, None]
    used = (count > 0) & (severity > 0)
    count = count[used]
    paid = paid[used] / severity[used]
    mean = paid.sum() / count.sum()
    variance = np.sum((paid - mean * count) ** 2 / count) / max(used.sum() - 1, 1)
    return {
        "payment_rates": np.where(rates.ok, rates.model.pattern, np.nan),
        "payment_mean": mean,
        "payment_variance": variance,
    }


def _extend(result: Reserve, source: Any) -> Reserve:
    """Warn of a trend that the model ignores, and add what the number of payments tells."""
    trend = float(result.origin_trend)
    if abs(trend) > _TREND_LIMIT:
        direction, bias = ("rise", "low") if trend > 0 else ("fall", "high")
        warn(
            f"payments per claim {direction} with the origin (by {abs(trend):.1f} standard "
            f"errors), which this model ignores, so the reserve is likely too {bias}. "
            "Use --severity",
            FitWarning,
        )
    if source.data.payments is None:
        return result
    return with_fields(result, details=result.details | _payment_sizes(source.model, source.data))


_OPTIONS = ("counts", "payments", "delay", "unconstrained", "severity", "tail_from")
METHOD = ReservingMethod(
    one_by_one(partial(fit_and_reserve, CollectiveReserving)),
    engines=dict.fromkeys(ENGINES, _OPTIONS),
    needs_counts=True,
    model=CollectiveReserving,
    extend=_extend,
    point=partial(point_reserve, CollectiveReserving),
)
