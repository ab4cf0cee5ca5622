"""An incurred triangle beside the paid one: case reserves, IBNR and all that is unpaid."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxact.data.reserving.triangle import require_same_cells
from jaxact.errors import DataWarning, InputError, SegmentError, warn
from jaxact.models.base import with_fields
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.tracing import is_traced, on_device, on_host
from jaxact.reading import with_reading
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.selections import INFLATION
from jaxact.workflows.segments import each_segment

INCURRED = ("incurred", "incurred_tail")
_ROUNDING = 1e-9  # of the largest value
_SAME_VALUATION = 0.5  # months: the last payment may be some days before the valuation


def checked_incurred(paid: RunOff, incurred: Any) -> RunOff:
    """Labelled as incurred. It needs the paid triangle's cells, and in total at least as much."""
    if isinstance(incurred, Mapping) and not incurred:
        raise SegmentError("there is no incurred triangle")
    if not isinstance(incurred, RunOff):
        raise InputError(f"incurred must be a Triangle, not {type(incurred).__name__}")
    if paid.basis is not None:
        raise InputError(
            "the first triangle must hold payments, and it is incurred too. Name the paid column "
            "with --column, or give --basis paid"
        )
    if not is_traced(paid, incurred):
        try:
            require_same_cells(paid, incurred, "incurred")
        except InputError as error:
            raise SegmentError(str(error)) from None
        _require_case_reserves(paid, incurred)
    labelled = with_fields(incurred, basis="incurred", last_months=_last_months(paid, incurred))
    return with_reading(labelled, getattr(incurred, "reading", ()))


def _last_months(paid: RunOff, incurred: RunOff) -> float | None:
    """Those of the incurred triangle's last diagonal, which must end when the paid one does."""
    if incurred.last_months is None:
        if paid.last_months is not None:
            warn(
                "only the paid triangle is marked as having a short last diagonal. The incurred "
                f"one's is taken to cover {paid.last_months:.3g} months too",
                DataWarning,
            )
        return paid.last_months
    of_paid = paid.last_months or 12 / paid.periods_per_year
    if abs(of_paid - incurred.last_months) > _SAME_VALUATION:
        raise SegmentError(
            f"the last diagonal of paid covers {of_paid:.3g} months, and that of incurred "
            f"{incurred.last_months:.3g}. Value both at one date, with --valuation or --last-months"
        )
    return incurred.last_months


def _require_case_reserves(paid: RunOff, incurred: RunOff) -> None:
    ours, theirs = np.asarray(paid.cumulative), np.asarray(incurred.cumulative)
    rounding = _ROUNDING * np.nanmax(np.abs(ours))
    totals = [float(np.sum(np.asarray(one.latest))) for one in (paid, incurred)]
    if totals[0] > totals[1] + rounding:
        raise SegmentError(
            f"paid is above incurred on the latest diagonal, {totals[0]:,.2f} against "
            f"{totals[1]:,.2f}. Incurred is paid plus case reserves: the two may be swapped, or it "
            "may hold the case reserves alone"
        )
    above = np.argwhere(ours > theirs + rounding)
    if len(above):
        more = f" and in {len(above) - 1} more cell(s)" * (len(above) > 1)
        warn(
            f"paid is above incurred at {paid._cell(*above[0])}{more}, so the case reserve there "
            "is negative",
            DataWarning,
        )


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for paid and for incurred. Selected factors are for paid alone."""
    for_paid = {name: value for name, value in options.items() if name not in INCURRED}
    for_incurred = {name: value for name, value in for_paid.items() if name != "select"}
    if options.get("incurred") is not None and any(options.get(k) is not None for k in INFLATION):
        raise SegmentError("inflation applies to payments alone, and so not beside incurred claims")
    if options.get("incurred_tail") is not None:
        if options.get("incurred") is None:
            raise InputError("incurred_tail applies only beside an incurred triangle")
        for_incurred["tail"] = options["incurred_tail"]
    return for_paid, for_incurred


def on_incurred(job: Callable[[], Any]) -> Any:
    """With its warnings and errors marked as those of the incurred triangle."""
    return each_segment(lambda *_: job(), {"incurred": None}, kind="")["incurred"]


def joined(of_paid: Reserve, of_incurred: Reserve) -> Reserve:
    """The paid result, with the incurred one as its `ibnr`."""
    paid, incurred = on_host((of_paid.triangle.latest, of_incurred.triangle.latest))
    case_reserve = (incurred - paid).sum()
    figures = {"case_reserve": case_reserve, "unpaid": case_reserve + on_host(of_incurred.reserve)}
    details = of_paid.details | on_device(figures, of_paid.future) | {"ibnr": of_incurred}
    return with_fields(of_paid, details=details)


def on_both(method: Callable[..., Reserve], paid: RunOff, options: Mapping[str, Any]) -> Reserve:
    """`method(triangle, **options)` on the paid triangle, and on any that is given as incurred."""
    for_paid, for_incurred = split_options(options)
    if options.get("incurred") is None:
        return method(paid, **for_paid)
    incurred = checked_incurred(paid, options["incurred"])
    return joined(method(paid, **for_paid), on_incurred(lambda: method(incurred, **for_incurred)))
