"""Bornhuetter-Ferguson, Benktander and Cape Cod: an expected loss in the chain ladder's pattern."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import DataWarning, FitWarning, InputError, require_count, warn
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED
from jaxact.models.reserving.averages import Selection
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.expected_loss import PriorLoss, expected_loss
from jaxact.models.reserving.odp_bootstrap import Resampling, prepare
from jaxact.numerics.special import ratio
from jaxact.numerics.tracing import array_library, is_traced, nan_unless, on_device, on_host
from jaxact.plausible import check_share
from jaxact.programs import Effort, program
from jaxact.workflows.reserving.incurred import INCURRED, on_both
from jaxact.workflows.reserving.mack import pattern_details, point_estimate
from jaxact.workflows.reserving.method import ReservingMethod, of_function
from jaxact.workflows.reserving.premiums import by_origin, premiums_of
from jaxact.workflows.reserving.result import Reserve, analytic_errors
from jaxact.workflows.reserving.segment_options import by_segment
from jaxact.workflows.reserving.selections import SELECTIONS, Excluded, Selected, selection_of

_CAPE_COD = (*SELECTIONS, *INCURRED, "premium", "trend")
_WITH_LOSS_RATIO = (*_CAPE_COD, "loss_ratio", "loss_ratio_error")
_BENKTANDER = (*_WITH_LOSS_RATIO, "iterations")
_MOST_ITERATIONS = 1000
_LEAST_LEVEL, _MOST_LEVEL = 0.005, 50.0
_MOST_EXCESS = 5.0  # of the dispersion of all cells over that of the large ones


def _dispersion_of_large_cells(setup: Resampling) -> Array:
    """φ from the cells that are fitted at or above the mean of all."""
    counted, sizes = ~jnp.isnan(setup.residuals), jnp.abs(setup.fitted)
    is_large = counted & (sizes * jnp.sum(counted) >= jnp.sum(counted * sizes))
    squares = jnp.where(is_large, setup.residuals, 0.0) ** 2
    return setup.scale**2 * ratio(jnp.sum(squares), 1.0 * jnp.sum(is_large))


@program(static_argnames="iterations", effort=Effort.LEAST)
def _figures(
    triangle: RunOff,
    selection: Selection,
    code: Array,
    premium: Array,
    ratios: Array,
    error: Array,
    iterations: int | None,
) -> tuple[Array, Array, Array, dict[str, Array], Array]:
    """A `Reserve`'s status, future, errors and details, and the signs for `_warn_of_doubts`.

    No `iterations` is Cape Cod.
    """
    setup = prepare(triangle, selection)
    mean_ratio = ratio(premium @ ratios, jnp.sum(premium))
    prior = PriorLoss(premium * ratios, iterations, ratio(error, mean_ratio), ratios)
    found = expected_loss(setup, prior)
    errors, details = analytic_errors(found.process, found.estimation)
    if iterations is None:
        details |= {"loss_ratio": found.level, "loss_ratios": found.level * ratios}
        details["origin_spread"] = ratio(found.origin_spread, jnp.abs(found.level))
    else:
        details |= {"loss_ratios": ratios, "loss_ratio_error": found.level_error * mean_ratio}
        details["origin_spread"] = found.origin_spread
    details["dispersion"] = setup.dispersion
    signs = jnp.stack([found.level, _dispersion_of_large_cells(setup)])
    code = jnp.where(jnp.all(jnp.isfinite(found.future)), code, NOT_IDENTIFIED)
    future, errors = (jnp.where(code == CONVERGED, x, jnp.nan) for x in (found.future, errors))
    return code, future, errors, details, signs


def _loss_ratios(triangle: RunOff, loss_ratio: Any) -> Any:
    ratios = by_origin(triangle, loss_ratio, "loss ratio")
    right_shape = ratios.shape in ((), (len(triangle.origins),))
    none_negative = ((ratios >= 0) & (ratios < np.inf)).all()
    if right_shape and is_traced(ratios):
        return nan_unless(none_negative, ratios)
    if not (right_shape and none_negative):
        raise InputError(
            "the loss ratio must be one number, or one for each origin, and not negative: "
            f"{loss_ratio}"
        )
    check_share("loss ratio", ratios)
    return ratios


def _trend_factors(triangle: RunOff, trend: Any) -> Any:
    """(1 + trend)^-t, for an origin t years before the latest."""
    if is_traced(trend):
        trend = nan_unless((trend > -1) & (trend < np.inf), trend)
    else:
        if not -1 < trend < np.inf:
            raise InputError(f"the trend must be a yearly rate above -1, such as 0.03, not {trend}")
        check_share("trend", trend)
    elapsed = on_host(triangle.elapsed)
    return (1.0 + trend) ** ((elapsed[-1] - elapsed) / triangle.periods_per_year)


def _warn_if_premium_is_whole(triangle: RunOff, premiums: Any) -> None:
    """An origin that is cut short needs the premium that it has earned so far."""
    if triangle.last_months is None or is_traced(triangle, premiums) or len(premiums) < 2:
        return
    before, last = np.asarray(premiums)[-2:]
    is_one_period = np.asarray(triangle.elapsed)[-2:].tolist() == [1, 0]
    if is_one_period and last > before * (1 + triangle._last_share) / 2:
        warn(
            f"the premium of origin {triangle.origins[-1]} looks like a whole period's, but the "
            f"origin has run {triangle.last_months:.3g} months. Give what is earned so far, or the "
            "reserve covers accidents that have yet to happen",
            DataWarning,
        )


def _reserve(
    method: str,
    triangle: RunOff,
    *,
    premium: Any,
    loss_ratio: Any = 1.0,
    iterations: int | None = None,
    trend: Any = 0.0,
    loss_ratio_error: Any = None,
    **selections: Any,
) -> Reserve:
    selection = selection_of(triangle, **selections)
    point = point_estimate(triangle, selection, for_pattern=True)
    ratios, premiums = _loss_ratios(triangle, loss_ratio), premiums_of(triangle, premium)
    _warn_if_premium_is_whole(triangle, premiums)
    error = np.nan if loss_ratio_error is None else loss_ratio_error
    is_invalid = (error < 0) | (error == np.inf)
    if is_traced(error):
        premiums = nan_unless(~is_invalid, premiums)
    elif is_invalid:
        raise InputError(f"the error of the loss ratio must be 0 or more, not {error}")
    else:
        check_share("error of the loss ratio", error)
    code, future, errors, details, signs = _figures(
        *(triangle._unlabelled(), selection, point.status_code, premiums),
        ratios * _trend_factors(triangle, trend),
        array_library(error).asarray(error, float),
        iterations=None if iterations is None else int(iterations),
    )
    if point.future.shape[1] < future.shape[1]:  # a tail of 1 has no column
        future = on_device(on_host(future)[:, :-1])
    details = pattern_details(point) | {"loss_ratio": on_device(ratios)} | details
    result = Reserve(method, triangle, code, future, errors, None, details)
    if not is_traced(result):
        _warn_if_lacking(point, result)
        _warn_of_doubts(result, *np.asarray(signs))
    return result


def _warn_of_doubts(result: Reserve, level: float, of_large_cells: float) -> None:
    """`level` is the claims so far over what the premiums and loss ratios lead one to expect."""
    if level > _MOST_LEVEL or 0 < level < _LEAST_LEVEL:
        warn(
            f"the claims so far are {level:,.3g} times what the premiums lead one to expect. Check "
            "that premiums and claims are in the same unit",
            DataWarning,
        )
    if 0 < of_large_cells < float(result.dispersion) / _MOST_EXCESS:
        warn(
            "the standard error may be several times too large. Its model ties an "
            "increment's variance to its mean, but here increments near zero vary much more, as "
            "incurred ones do. Compare it with the chain ladder's",
            FitWarning,
        )


def _warn_if_lacking(point: Reserve, result: Reserve) -> None:
    if point.status != result.status:
        warn(
            "the expected loss is not identified: a factor is zero, or no premium is used up",
            FitWarning,
        )
    elif result.status_code == CONVERGED and np.isnan(result.standard_error):
        warn(
            "too few points for a standard error: the triangle has no more non-zero cells than "
            "the model has parameters",
            FitWarning,
        )


@by_segment("bornhuetter-ferguson", _WITH_LOSS_RATIO)
def bornhuetter_ferguson(
    triangle: RunOff,
    premium: Any,
    loss_ratio: Any,
    *,
    trend: Any = 0.0,
    loss_ratio_error: Any = None,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
    **selections: Any,
) -> Reserve:
    """The `Reserve` that pays premium x loss ratio in the chain ladder's pattern.

    An origin's reserve is premium x loss ratio x (1 - 1/F), where F is the product of the factors
    that it has yet to pass, with the tail. The prediction error is that of the over-dispersed
    Poisson model, with an error in the loss ratio that the origins share and one of each's own.

    Source: Bornhuetter and Ferguson (1972). The error is this project's own.

    Args:
        triangle: a `Triangle`, or a dict of them.
        premium: a sequence, or a mapping by origin.
        loss_ratio: one number, or one for each origin.
        trend: the yearly rise of the loss ratio, which is given at the latest origin's level.
        loss_ratio_error: the standard error that the origins' loss ratios share. By default it is
            estimated from how far the payments so far lie from those expected.
        exclude, select, tail, selections: as for `chain_ladder`, but with no inflation.
    """
    prior = {"premium": premium, "loss_ratio": loss_ratio, "loss_ratio_error": loss_ratio_error}
    options = {"trend": trend, "exclude": exclude, "select": select, "tail": tail, **selections}
    return on_both(
        partial(_reserve, "bornhuetter-ferguson", iterations=1, **prior), triangle, options
    )


@by_segment("benktander", _BENKTANDER)
def benktander(
    triangle: RunOff, premium: Any, loss_ratio: Any, *, iterations: int = 2, **selections: Any
) -> Reserve:
    """Bornhuetter-Ferguson again, with its own ultimate in place of premium x loss ratio.

    One iteration is Bornhuetter-Ferguson, and many tend to the chain ladder. Two give the chain
    ladder the weight 1/F, the share paid so far. The other arguments are `bornhuetter_ferguson`'s.

    Source: Mack (2000).
    """
    require_count("iterations", iterations, 1, _MOST_ITERATIONS)
    prior = {"premium": premium, "loss_ratio": loss_ratio, "iterations": iterations}
    return on_both(partial(_reserve, "benktander", **prior), triangle, selections)


@by_segment("cape-cod", _CAPE_COD)
def cape_cod(
    triangle: RunOff,
    premium: Any,
    *,
    trend: Any = 0.0,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
    **selections: Any,
) -> Reserve:
    """Bornhuetter-Ferguson, with one loss ratio that is estimated from the triangle.

    It is all payments over the premium used up so far, Σ paid/Σ (premium/F), where F is an origin's
    factor to ultimate. With a `trend` it is the latest origin's, and the payments are trended to
    that. The other arguments are `bornhuetter_ferguson`'s.

    Source: Stanard (1985).
    """
    options = {"trend": trend, "exclude": exclude, "select": select, "tail": tail, **selections}
    return on_both(partial(_reserve, "cape-cod", premium=premium), triangle, options)


def _method(function: Any, options: tuple[str, ...], *required: str) -> ReservingMethod:
    return ReservingMethod(
        of_function(function),
        engines={"laplace": options},
        required=required,
        formula="over-dispersed Poisson, with the error of the loss ratio",
        point=function,
    )


BORNHUETTER_FERGUSON = _method(bornhuetter_ferguson, _WITH_LOSS_RATIO, "premium", "loss_ratio")
BENKTANDER = _method(benktander, _BENKTANDER, "premium", "loss_ratio")
CAPE_COD = _method(cape_cod, _CAPE_COD, "premium")
