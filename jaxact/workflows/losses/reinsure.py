"""The gross, ceded and net claims under a programme of treaties."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html, as_text, keeps_inputs
from jaxact.errors import require_choice
from jaxact.inference.chunks import side_by_side
from jaxact.models.base import as_float
from jaxact.models.losses.broken_line import BrokenLine
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.joint import TreatyTotal
from jaxact.models.losses.treaty import (
    Treaty,
    as_treaties,
    in_layer,
    layers_with_terms,
    of_total,
    slopes_far_out,
    split,
)
from jaxact.numerics import percentiles
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.tracing import (
    array_library,
    is_hidden,
    is_traced,
    jumping_with,
    nan_with,
    on_host,
    without_gradient,
)
from jaxact.programs import Effort, program
from jaxact.workflows.losses.aggregate import (
    Aggregate,
    Figures,
    check_options,
    labelled,
    require_arguments,
)
from jaxact.workflows.losses.treaty_prices import (
    TreatyPrice,
    of_one,
    priced,
    require_claims,
    require_finite_mean,
    simulation,
)
from jaxact.workflows.losses.treaty_totals import OnLattices

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("fft", "simulation")
SIDES = ("gross", "ceded", "net")
_ROUNDING = 1e-11  # by which a simulated total may pass the limit that it equals

Side = tuple[Aggregate, Array, Array]  # a total's figures, `sd` and `sd_error`


class Reinsured(eqx.Module, Plottable):
    """The claims before and after a programme. Reinstatement premiums are no part of them.

    Attributes:
        price: as from `price_treaty`.
        gross, ceded, net: each total's figures, and the method that gave them.
        mean, sd: by those three names.
        sd_error: likewise, the Monte Carlo standard error of `sd`; zero unless that is simulated.
            It is too small for claims with no fourth moment.
    """

    price: TreatyPrice
    gross: Aggregate
    ceded: Aggregate
    net: Aggregate
    mean: dict[str, Array]
    sd: dict[str, Array]
    sd_error: dict[str, Array] = eqx.field(default_factory=dict)

    _repr_html_ = as_html

    def __repr__(self) -> str:
        return as_text(self)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each figure of each total."""
        import pandas as pd

        frames = {}
        for side in SIDES:
            moments = {"figure": ["mean", "sd"], "value": [self.mean[side], self.sd[side]]}
            own = pd.DataFrame(moments).astype({"value": float})
            if getattr(self, side).method == "simulation":
                own["error"] = [np.nan, float(self.sd_error.get(side, np.nan))]
            frames[side] = pd.concat([own, getattr(self, side).summary()])
        frame = pd.concat(frames, names=["total"]).reset_index("total").reset_index(drop=True)
        return frame[["total", "figure", "argument", "value", "error"]]


@program(effort=Effort.LEAST)
def on_lattices(claims: AggregateClaims, treaties: Sequence[Treaty]) -> dict[str, Any]:
    """The three totals in the form that lattices take. One that has no such form is None."""
    before, after = split(treaties)
    with_terms = layers_with_terms(before)
    gross, whole = TreatyTotal(claims), BrokenLine.whole()
    if len(with_terms) > 1:
        return {"gross": OnLattices(gross), "ceded": None, "net": None}
    net = TreatyTotal.net(claims, before)
    ceded = None
    if not any(treaty._is_layer for treaty in treaties) and after:
        ceded = OnLattices(gross, whole.plus(of_total(treaties)[1], -1.0))
    elif with_terms and len(treaties) == 1:
        ceded = OnLattices(TreatyTotal(in_layer(claims, treaties, 0)), treaties[0]._of_total(whole))
    elif not after:
        ceded = OnLattices(net.rest())
    then = of_total(after)[1] if after else None
    return {"gross": OnLattices(gross), "ceded": ceded, "net": OnLattices(net, then)}


@program(effort=Effort.LEAST)
def _far_cumulants(total: TreatyTotal) -> Array:
    return total.far.cumulants(2)


def lattice_figures(law: OnLattices, at: Any, levels: Any, nodes: int | None) -> list[Figures]:
    if law.then is not None:
        require_finite_mean(_far_cumulants(law.total)[0])
    return law.figures(at, levels, nodes)


def sample_figures(totals: Any, mean: Array, at: Any, levels: Any) -> list[Figures]:
    """Those of simulated totals, each with its standard error. An infinite `mean` carries over."""
    library = array_library(totals, mean, at, levels)
    totals, mean, at, levels = on_host((totals, mean, at, levels))
    endless = library.where(library.isinf(mean), np.inf, 0.0)
    ordered = percentiles.in_order(-totals)
    var, var_error = percentiles.percentiles(ordered, 1 - levels)
    tvar, tvar_error = percentiles.means_below(ordered, 1 - levels)

    def average(values: Any) -> list[Any]:
        return [values.mean(), without_gradient(values).std(ddof=1) / np.sqrt(len(totals))]

    rows = []
    for x in at:
        cdf, cdf_error = average(1.0 * (totals <= x + _ROUNDING * (abs(x) + totals)))
        premium, premium_error = average(library.maximum(totals - x, 0.0))
        rows.append([jumping_with((totals, x), cdf), premium + endless, cdf_error, premium_error])
    by_amount = library.array(rows, float).reshape(-1, 4)
    by_level = library.stack([-var, endless - tvar], 1)
    return [
        (by_amount[:, :2], by_amount[:, 2:]),
        (by_level, library.stack([var_error, tvar_error], 1)),
    ]


def simulated_totals(simulate: Any) -> dict[str, Any]:
    gross, by_treaty = on_host(simulate())
    ceded = by_treaty.sum(0)
    return {"gross": gross, "ceded": ceded, "net": gross - ceded}


@program(effort=Effort.LEAST)
def _has_no_variance(claims: AggregateClaims, treaties: Sequence[Treaty]) -> dict[str, Array]:
    """Whether each total's variance is infinite, which no sample shows."""
    is_endless = jnp.isinf(claims.cumulants(2)[1])
    return {side: is_endless & (slope > 0) for side, slope in slopes_far_out(treaties).items()}


@takes_seed
@keeps_inputs
def reinsure(
    claims: AggregateClaims,
    treaties: Treaty | Sequence[Treaty],
    *,
    at: Any = (),
    levels: Any = (),
    method: str = "fft",
    nodes: int | None = None,
    key: Array | None = None,
    paths: int = 100_000,
    progress: bool | None = None,
) -> Reinsured:
    """The distributions of the gross, ceded and net claims, and each treaty's price.

    It works under `jit`, `vmap` and `grad`. The net claims come from their joint law with the
    layer's total. Lattices hold one layer with aggregate terms, and any treaties without them; the
    net may then pass through stop-losses too. Any other total is simulated claim by claim, and has
    a gradient in the treaties' terms only.

    Args:
        claims: the gross claims.
        treaties: one, or a list in which each covers what those before it leave.
        at, levels, nodes: as for `aggregate`.
        method: "fft", or "simulation" for every total.
        key, paths, progress: for the totals that are simulated.
    """
    require_claims(claims)
    require_choice("method for a treaty", method, METHODS)
    require_arguments(at, levels)
    check_options(method, nodes)
    at, levels = as_float(at), as_float(levels)
    listed = as_treaties(treaties)
    simulate = simulation(claims, listed, key, paths, progress)
    laws = on_lattices(claims, listed) if method == "fft" else dict.fromkeys(SIDES)
    totals = simulated_totals(simulate) if any(law is None for law in laws.values()) else {}
    price = priced(claims, listed, simulate)
    ceded = on_host(price.expected_ceded).sum()
    means = {"gross": claims.mean, "ceded": as_float(ceded), "net": price.expected_net}

    def checked(way: str, parts: list[Figures], variance: Any, sd_error: Any) -> Side:
        parts, variance, sd_error = nan_with((claims, listed), (parts, variance, sd_error))
        return (
            labelled(way, at, levels, parts),
            as_float(on_host(variance) ** 0.5),
            as_float(sd_error),
        )

    def figures(side: str) -> Side:
        law, arguments = laws[side], (on_host(at).ravel(), on_host(levels).ravel())
        if law is None:
            parts = sample_figures(totals[side], means[side], *arguments)
            endless = on_host(_has_no_variance(claims, listed)[side])
            library = array_library(endless, totals)
            variance = totals[side].var(ddof=1) + library.where(endless, np.inf, 0.0)
            sd_error = library.where(endless, 0.0, percentiles.deviation_error(totals[side]))
            return checked("simulation", parts, variance, sd_error)
        is_plain = law.then is None and law.total.recovery is None
        variance = on_host(_far_cumulants(law.total))[1] if is_plain else law.variance()
        return checked("fft", lattice_figures(law, *arguments, nodes), variance, 0.0)

    jobs = [partial(figures, side) for side in SIDES]
    is_abstract = is_traced(claims, listed, at, levels) or is_hidden(key)
    found = [job() for job in jobs] if is_abstract else side_by_side(jobs)
    (gross, ceded, net), *moments = zip(*found, strict=True)
    sds, sd_errors = (dict(zip(SIDES, each, strict=True)) for each in moments)
    price = of_one(price) if isinstance(treaties, Treaty) else price
    return Reinsured(price, gross, ceded, net, means, sds, sd_errors)
