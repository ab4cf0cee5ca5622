"""Bornhuetter-Ferguson and Cape Cod: an expected loss, paid in the chain ladder's pattern."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import InputError
from jaxact.models.parts import CONVERGED
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import to_ultimate
from jaxact.numerics.special import ratio
from jaxact.numerics.tracing import is_traced
from jaxact.plausible import check_share
from jaxact.programs import program
from jaxact.workflows.reserving.mack import point_estimate
from jaxact.workflows.reserving.method import ReservingMethod, Segment, by_segment, one_by_one
from jaxact.workflows.reserving.premiums import premiums_of
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.selections import SELECTIONS, Excluded, Selected, selection_of


@program(static_argnums=0)
def _from_premium(method: str, point: Reserve, premium: Array, loss_ratio: Array | None) -> Reserve:
    """Pay the expected ultimate loss in the chain ladder's pattern. No loss ratio is Cape Cod."""
    triangle = point.triangle
    # The share of the ultimate that is paid by each development, and 1 after the tail.
    share = jnp.append(1 / to_ultimate(jnp.append(point.factors, point.tail)), 1.0)
    last_development = len(share) - 2
    reached = jnp.minimum(triangle.elapsed, last_development)
    if loss_ratio is None:
        used_up_premium = premium @ share[reached]
        loss_ratio = ratio(jnp.sum(triangle.latest), used_up_premium, jnp.nan)
    is_future = jnp.arange(len(share))[None, :] > reached[:, None]
    pattern = jnp.where(is_future, jnp.diff(share, prepend=0.0)[None, :], 0.0)
    expected_loss = loss_ratio * premium
    future = jnp.where(point.status_code == CONVERGED, expected_loss[:, None] * pattern, jnp.nan)
    future = future[:, : point.future.shape[1]]
    details = {name: point.details[name] for name in ("factors", "tail", "residuals")}
    details["loss_ratio"] = loss_ratio
    no_errors = jnp.nan * point.errors
    return Reserve(method, triangle, point.status_code, future, no_errors, None, details)


@by_segment
def bornhuetter_ferguson(
    triangle: RunOff,
    premium: Any,
    loss_ratio: Any,
    *,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
) -> Reserve:
    """The `Reserve` that pays premium x loss ratio in the chain ladder's pattern.

    An origin's reserve is premium x loss ratio x (1 - 1/F), where F is the product of the factors
    that it has yet to pass, with the tail. It has no prediction error. `premium` is a sequence or a
    mapping by origin, and `loss_ratio` one number or one for each origin.

    Source: Bornhuetter and Ferguson (1972).
    """
    point = point_estimate(
        triangle, selection_of(triangle, exclude, select, tail), for_pattern=True
    )
    ratios = jnp.asarray(loss_ratio, float)
    right_shape = ratios.shape in ((), (len(triangle.origins),))
    none_negative = is_traced(ratios) or np.all(np.asarray(ratios) >= 0)
    if not (right_shape and none_negative):
        raise InputError(
            "the loss ratio must be one number, or one for each origin, and not negative: "
            f"{loss_ratio}"
        )
    if not is_traced(ratios):
        check_share("loss ratio", ratios)
    return _from_premium("bornhuetter-ferguson", point, premiums_of(triangle, premium), ratios)


@by_segment
def cape_cod(
    triangle: RunOff,
    premium: Any,
    *,
    exclude: Excluded = (),
    select: Selected = None,
    tail: Any = 1.0,
) -> Reserve:
    """Bornhuetter-Ferguson, with one loss ratio that is estimated from the triangle.

    It is all payments over the premium used up so far, Σ paid/Σ (premium/F), where F is an origin's
    factor to ultimate.

    Source: Stanard (1985).
    """
    point = point_estimate(
        triangle, selection_of(triangle, exclude, select, tail), for_pattern=True
    )
    return _from_premium("cape-cod", point, premiums_of(triangle, premium), None)


BORNHUETTER_FERGUSON = ReservingMethod(
    one_by_one(lambda triangle, job: Segment.of(bornhuetter_ferguson(triangle, **job.options))),
    engines={None: (*SELECTIONS, "premium", "loss_ratio")},
    required=("premium", "loss_ratio"),
)
CAPE_COD = ReservingMethod(
    one_by_one(lambda triangle, job: Segment.of(cape_cod(triangle, **job.options))),
    engines={None: (*SELECTIONS, "premium")},
    required=("premium",),
)
