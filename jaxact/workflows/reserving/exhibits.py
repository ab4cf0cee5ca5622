"""The tables from which selections are made and checked."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import require_choice
from jaxact.models.base import with_fields
from jaxact.models.reserving.averages import ALPHA, Selection, average_of, credibility_weight
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import LAST_SIGMA, link_errors
from jaxact.models.reserving.pattern import at_latest_prices, pattern_of
from jaxact.models.reserving.short_diagonal import shares_done
from jaxact.models.reserving.tails import FITTED
from jaxact.numerics.special import ratio, root
from jaxact.numerics.tracing import on_host
from jaxact.programs import Effort, for_function, program
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.selections import selection_of

if TYPE_CHECKING:
    import pandas as pd

# The averages that stand side by side, each as its changes to a plain selection.
_AVERAGES: dict[str, dict[str, Any]] = {
    **{name: {"average": name} for name in ALPHA},
    "volume, latest 5": {"latest": 5},
    "volume, latest 3": {"latest": 3},
    "simple, less high and low": {"average": "simple", "drop": (1, 1)},
}


@program(effort=Effort.LEAST)
def _link_figures(triangle: RunOff, selection: Selection) -> dict[str, Any]:
    triangle = at_latest_prices(triangle, selection)
    plain = Selection(jnp.zeros_like(selection.excluded), selection.factors, selection.tail)
    averages = [average_of(triangle, with_fields(plain, **own)) for own in _AVERAGES.values()]
    pattern = pattern_of(triangle, selection)
    tail = jnp.where(pattern.tail_fault == FITTED, pattern.tail, jnp.nan)
    return {
        "ratios": ratio(triangle.cumulative[:, 1:], triangle.cumulative[:, :-1], jnp.nan),
        "used": pattern.average.used,
        "averages": jnp.stack([jnp.where(a.is_lacking, jnp.nan, a.estimate) for a in averages]),
        "selected": jnp.append(jnp.where(pattern.undefined, jnp.nan, pattern.factors), tail),
    }


def link_table(triangle: RunOff, **selections: Any) -> tuple["pd.DataFrame", np.ndarray]:
    """`link_ratios`, and which of the origins' ratios are in use."""
    import pandas as pd

    found = on_host(_link_figures(triangle._unlabelled(), selection_of(triangle, **selections)))
    above = np.vstack([found["ratios"], found["averages"]])
    to_ultimate = np.cumprod(found["selected"][::-1])[::-1]
    with_tail = np.pad(above, ((0, 0), (0, 1)), constant_values=np.nan)
    starts = triangle.developments
    links = [f"{start}-{end}" for start, end in zip(starts, [*starts[1:], "ult"], strict=True)]
    rows = [*triangle.origins, *_AVERAGES, "selected", "to ultimate"]
    values = np.vstack([with_tail, found["selected"], to_ultimate])
    table = pd.DataFrame(values, pd.Index(rows, name="origin"), pd.Index(links, name="link"))
    return table, found["used"]


def link_ratios(triangle: RunOff, **selections: Any) -> "pd.DataFrame":
    """Each origin's link ratios, with their usual averages side by side below them.

    The last two rows are the factors that the `selections` give, which are keywords of
    `chain_ladder`, and their products to ultimate. The last column is the tail.

    >>> from jaxact import read_triangle
    >>> link_ratios(read_triangle("taylor-ashe")).loc["volume", "1-2"].round(6).item()
    3.490607
    """
    return link_table(triangle, **selections)[0]


@program(static_argnums=2, effort=Effort.LEAST)
def _last_diagonal(
    triangle: RunOff, selection: Selection, last_sigma: str
) -> tuple[Array, Array, Array]:
    """Each origin's actual and expected increment, and the variance of their difference."""
    triangle = at_latest_prices(triangle, selection)
    is_last = triangle._ahead() == 0
    cumulative = jnp.where(is_last, jnp.nan, triangle.cumulative)
    before = RunOff(cumulative, triangle.elapsed - 1, (), (), triangle.periods_per_year)
    pattern = pattern_of(before, selection)
    errors = link_errors(pattern, selection, last_sigma)
    factors = jnp.where(pattern.undefined, jnp.nan, pattern.factors)[None, :]
    done = 1.0 if triangle.last_months is None else shares_done(triangle, pattern.factors)[None, :]

    start = triangle.cumulative[:, :-1]
    noise = ratio(errors.variance[None, :-1], credibility_weight(start, selection.alpha))
    variance = start**2 * (done * noise + done**2 * errors.factor_variance[None, :-1])

    def on_last(values: Array) -> Array:
        own = jnp.sum(jnp.where(is_last[:, 1:], values, 0.0), 1)
        return jnp.where(jnp.any(is_last[:, 1:], 1), own, jnp.nan)

    actual, expected = triangle.incremental[:, 1:], start * (factors - 1) * done
    return on_last(actual), on_last(expected), root(on_last(variance))


def actual_versus_expected(
    triangle: RunOff, *, last_sigma: str = "mack", **selections: Any
) -> "pd.DataFrame":
    """The latest diagonal's increments, beside those that the chain ladder expected before it.

    The factors come from the earlier diagonals alone, with the `selections` of `chain_ladder`. So
    the youngest origin has no row, and nor has one whose link no other had made. `standard_error`
    is Mack's, of the difference.
    """
    import pandas as pd

    require_choice("rule for the last sigma", last_sigma, LAST_SIGMA)
    selection = selection_of(triangle, **selections)
    found = on_host(_last_diagonal(triangle._unlabelled(), selection, last_sigma))
    columns = dict(zip(("actual", "expected", "standard_error"), found, strict=True))
    table = pd.DataFrame(columns, pd.Index(triangle.origins, name="origin"))
    table = table.dropna(subset=["actual", "expected"])
    table.insert(2, "difference", table["actual"] - table["expected"])
    total = table.sum(skipna=False)
    total["standard_error"] = np.sqrt(np.sum(table["standard_error"].to_numpy() ** 2))
    table.loc["total"] = total
    return table


@program(effort=Effort.LEAST)
def _gradient(function: Callable[[Array], Array], values: Array) -> Array:
    return jax.grad(function)(values)


def sensitivity(method: Callable[[Any], Reserve], triangle: Any) -> np.ndarray:
    """The derivative of a method's reserve in each past increment; NaN for the future.

    One more unit in an increment adds one to that cumulative value and to all later ones.
    """

    def reserve(cumulative: Array) -> Array:
        return method(triangle.replace(cumulative=cumulative)).reserve

    gradient, function = for_function(_gradient, reserve)
    is_known = ~np.isnan(np.asarray(triangle.cumulative))
    to_cumulative = np.where(is_known, np.asarray(gradient(function, triangle.cumulative)), 0.0)
    return np.where(is_known, np.cumsum(to_cumulative[:, ::-1], 1)[:, ::-1], np.nan)
