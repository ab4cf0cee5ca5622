"""A company's balance sheet over several years."""

from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.display import Plottable, as_html
from jaxact.errors import InputError, require_count
from jaxact.inference import chunks
from jaxact.inference.progress import label_if_wanted
from jaxact.models.alm import years as model
from jaxact.models.alm.company import Company
from jaxact.models.alm.interest import MOST_YEARS
from jaxact.models.alm.years import Policy
from jaxact.models.base import as_float
from jaxact.numerics import percentiles
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.tracing import (
    array_library,
    is_hidden,
    is_traced,
    nan_outside,
    nan_with,
    on_device,
    on_host,
    without_gradient,
)
from jaxact.plausible import check_share
from jaxact.programs import Effort, program
from jaxact.workflows.alm.checks import (
    FEWEST_SCENARIOS,
    MAX_VALUES,
    require_company,
    require_levels,
)
from jaxact.workflows.alm.result import LEVELS, weights_of
from jaxact.workflows.alm.scenarios import in_blocks, marginals_of

if TYPE_CHECKING:
    import pandas as pd


class BalanceSheets(eqx.Module, Plottable):
    """The figures along an axis of `years`, at each one's end. Strategies add a first axis.

    Attributes:
        capital, solvency_ratio: percentiles after dividends, with a last axis of `levels`. The
            ratio is capital over that year's written premium.
        expected_capital, expected_dividend: the means.
        insolvency_probability: that the capital has been below zero at any year's end so far.
        errors: Monte Carlo standard errors of `capital`, `expected_capital` and
            `insolvency_probability`.
    """

    years: Array
    levels: Array
    capital: Array
    solvency_ratio: Array
    expected_capital: Array
    expected_dividend: Array
    insolvency_probability: Array
    errors: dict[str, Array]

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        """A row for each year and level, and strategy if there are several."""
        import pandas as pd

        own = on_host(self)
        shape = (*own.expected_capital.shape, own.levels.size)
        columns: dict[str, Any] = {}
        if own.expected_capital.ndim > 1:
            columns["strategy"] = np.arange(np.prod(shape[:-2])).reshape(*shape[:-2], 1, 1)
        columns |= {"year": own.years[:, None], "level": own.levels.ravel()}
        columns |= {
            name: getattr(own, name).reshape(shape) for name in ("capital", "solvency_ratio")
        }
        columns["capital_error"] = own.errors["capital"].reshape(shape)
        for name in ("expected_capital", "expected_dividend", "insolvency_probability"):
            columns[name] = getattr(own, name)[..., None]
        return pd.DataFrame(
            {name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()}
        )

    def __repr__(self) -> str:
        return (
            "BalanceSheets(traced)" if is_traced(self) else self.to_frame().to_string(index=False)
        )


_capitals = program(model.capitals, static_argnums=(0, 1), effort=Effort.FULL)


def _policy(inflation: Any, premium_growth: Any, dividend_share: Any, ceiling: Any) -> Policy:
    premium_growth = inflation if premium_growth is None else premium_growth
    policy = Policy(*jax.tree.map(as_float, (inflation, premium_growth, dividend_share, ceiling)))
    if any(value.ndim for value in jax.tree.leaves(policy)):
        raise InputError("inflation, growth and dividends are each one number for all years")
    for name, rate in (("inflation", inflation), ("premium_growth", premium_growth)):
        if not is_traced(rate):
            if not -1 < rate < np.inf:
                raise InputError(f"{name} must be above -1, such as 0.03 for 3%, not {rate}")
            check_share("rate of inflation", rate)
    if not is_traced(dividend_share) and not 0 <= dividend_share <= 1:
        raise InputError(f"dividend_share must be from 0 to 1, not {dividend_share}")
    if ceiling is not None and not is_traced(ceiling) and not 0 <= ceiling < np.inf:
        raise InputError(f"capital_ceiling must be zero or more, not {ceiling}")
    return Policy(
        inflation=nan_outside(policy.inflation, -1.0),
        premium_growth=nan_outside(policy.premium_growth, -1.0),
        dividend_share=nan_outside(policy.dividend_share, most=1.0),
        capital_ceiling=nan_outside(policy.capital_ceiling),
    )


def _figures(capital: Any, blur: Any, levels: Any) -> dict[str, Any]:
    """Of one strategy's capital, as years x paths.

    Claims of a few amounts can leave a capital of exactly zero, which their `blur` must not tip
    over.
    """
    library = array_library(capital, blur, levels)
    lowest, shares = capital[0] + blur, []
    for year, row in enumerate(capital, 1):
        lowest = library.minimum(lowest, row + year * blur)
        shares.append(percentiles.share_below(lowest, 0.0))
    insolvency, insolvency_error = library.array(shares).T
    values, errors = percentiles.percentiles(percentiles.in_order(capital), levels)
    mean = capital.mean(1)
    deviations = without_gradient(capital - mean[:, None])
    mean_error = library.sqrt(library.einsum("yp,yp->y", deviations, deviations)) / capital.shape[1]
    return {
        "capital": values,
        "expected_capital": mean,
        "insolvency_probability": insolvency,
        "errors": {
            "capital": errors,
            "expected_capital": mean_error,
            "insolvency_probability": insolvency_error,
        },
    }


@takes_seed
def roll_forward(
    company: Company,
    years: int,
    *,
    key: Array,
    levels: Any = LEVELS,
    weights: Any = None,
    inflation: ArrayLike = 0.0,
    premium_growth: ArrayLike | None = None,
    dividend_share: ArrayLike = 0.0,
    capital_ceiling: ArrayLike | None = None,
    rebalance: bool = True,
    paths: int = 100_000,
    nodes: int | None = None,
    progress: bool | None = None,
) -> BalanceSheets:
    """The capital at the end of each of several years. It works under `jit`, `vmap` and `grad`.

    Each year the company writes the same business again. What it has not paid of its claims stays
    invested. A path goes on after an insolvency, with no return on assets below zero.

    Source: Daykin, Pentikäinen and Pesonen (1994).

    Args:
        company, levels, nodes: as for `alm`.
        years: how many.
        key, paths: for the simulation. Calls with one key share their paths.
        weights: an allocation in place of the company's, or strategies x assets for many at once.
        inflation: of claims, retentions and expenses, from the second year on.
        premium_growth: of the premiums, for the same business. By default it is the inflation.
        dividend_share: of each year's profit, or of the capital after it if that is less.
        capital_ceiling: any capital above it is paid out too.
        rebalance: to the weights at each year's end. If not, each holding grows on its own: new
            cash and coupons are invested at the weights, and sales are in proportion.
        progress: whether to show a bar.
    """
    require_count("years", years, 1, MOST_YEARS)
    require_company(company, paths, nodes)
    require_levels(levels)
    policy = _policy(inflation, premium_growth, dividend_share, capital_ceiling)
    levels, weights = nan_outside(as_float(levels), most=1.0), weights_of(company, weights)
    rows = on_host(weights).reshape(-1, weights.shape[-1])
    require_count("paths", paths, FEWEST_SCENARIOS, MAX_VALUES // (years * len(rows)))

    tables = marginals_of(company, nodes)
    arguments = (model.outline(company), tables, policy, rows, key, np.array(paths))
    traced = is_traced(arguments) or is_hidden(key)
    run = partial(
        _capitals, years, bool(rebalance), *(arguments if traced else jax.device_put(arguments))
    )
    capital, dividends = in_blocks(run, paths, traced, label_if_wanted("Simulating", progress))

    def of_strategy(row: Any) -> dict[str, Any]:
        own = _figures(capital[:, row], on_host(tables.blur), on_host(levels).ravel())
        return own | {"expected_dividend": dividends[:, row].sum(1) / paths}

    if traced or is_traced(levels):
        capital, dividends = as_float(capital), as_float(dividends)
        found = jax.lax.map(of_strategy, np.arange(len(rows)))
    else:
        each = chunks.in_threads(of_strategy, range(len(rows)))
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    premium, growth = on_host((company.premium_written, policy.premium_growth))
    found["solvency_ratio"] = (
        found["capital"] / (premium * (1 + growth) ** np.arange(years))[None, :, None]
    )

    def shaped(leaf: Any) -> Any:
        return leaf.reshape(*weights.shape[:-1], years, *levels.shape * (leaf.ndim > 2))

    found = on_device(nan_with((company, policy, levels), jax.tree.map(shaped, found)))
    return BalanceSheets(jax.device_put(np.arange(1, years + 1)), levels, **found)
