"""What each treaty of a programme is expected to pay, and its pure premium."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.display import Plottable, as_html, as_text
from jaxact.errors import InputError
from jaxact.models.losses import readings
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.joint import TreatyTotal
from jaxact.models.losses.treaty import (
    Cessions,
    Treaty,
    as_treaties,
    in_layer,
    layers_with_terms,
    of_total,
    split,
    through,
)
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.tracing import is_traced, nan_with, on_host
from jaxact.programs import Effort, program
from jaxact.workflows.losses import grids, treaty_totals
from jaxact.workflows.losses.grids import Graded, GridSizes

if TYPE_CHECKING:
    import pandas as pd

_SIZES = GridSizes(plain=(11, 14, 17, 20), compiled=(11, 15, 20), aim=1e-5)
_ROUNDING = 1e-11  # of a limited mean, as a share of its limit


class TreatyPrice(eqx.Module, Plottable):
    """The price of a treaty. For a list of treaties, the first two have a value for each.

    Attributes:
        expected_ceded: the mean of the claims that it pays.
        premium: the pure premium at the start. With the expected reinstatement premiums it makes
            up `expected_ceded`.
        expected_net: the mean of the claims that all treaties leave.
        errors: by the first two names, the estimated error of a lattice or the standard error of a
            simulation.
    """

    expected_ceded: Array
    premium: Array
    expected_net: Array
    errors: dict[str, Array]

    _repr_html_ = as_html

    def __repr__(self) -> str:
        return as_text(self)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each treaty."""
        import pandas as pd

        figures = {name: np.ravel(getattr(self, name)) for name in self.errors}
        errors = {f"{name}_error": np.ravel(error) for name, error in self.errors.items()}
        return pd.DataFrame({"treaty": np.arange(self.premium.size) + 1} | figures | errors)


class _PricePlan(NamedTuple):
    """A lattice for the treaty at this `place` in the programme."""

    nodes: int
    place: int = 0


def _limited_means(claims: AggregateClaims, nodes: int, amounts: Array) -> Array:
    """E min(S, x) at a fine step and at twice that, as amounts x 2.

    The first lattice, which serves most layers, saves time by starting at zero.
    """
    plan, from_zero = readings.Plan("fft", nodes), nodes == 2 ** _SIZES.plain[0]
    return lax.map(lambda x: readings.limited_means(claims, plan, x, from_zero), amounts)


def _graded(pairs: Array, floor: Array) -> Graded:
    """From figures at both steps, along the last axis."""
    is_endless = jnp.isinf(pairs[..., 0])
    finite = jnp.where(is_endless[..., None], 0.0, pairs)
    values, errors = readings.richardson(finite[..., 0], finite[..., 1])
    values = jnp.where(is_endless, jnp.inf, jnp.maximum(values, 0.0))
    return grids.graded(values, errors, floor, values)


def _layer_figures(
    plan: _PricePlan, inputs: tuple[AggregateClaims, Sequence[Treaty]], _: Array
) -> Graded:
    """For a whole share: the mean paid, the pure premium, and the mean of T that is left unpaid.

    With rates c(k), the premium is the first over 1 + Σ c(k) E min(max(T - D - (k - 1)L, 0), L)/L.

    Source: Sundt (1991).
    """
    treaty: Any = inputs[1][plan.place]
    total = in_layer(*inputs, plan.place)
    deductible, rates, mean = treaty.aggregate_deductible, treaty.reinstatements, total.mean
    tops = jnp.zeros(0) if treaty._cover is None else treaty._cover[None]
    if rates is not None:
        tops = treaty.limit * jnp.arange(1, len(rates) + 2)
    amounts = tops if deductible is None else deductible + jnp.append(0.0, tops)
    limited = _limited_means(total, plan.nodes, amounts)
    if deductible is None:
        limited = jnp.concatenate([jnp.zeros((1, 2)), limited])
    if treaty._cover is None:
        paid, unpaid = mean - limited[0], limited[0]
    else:
        paid = limited[-1] - limited[0]
        unpaid = mean - paid
    reinstated = 0.0 if rates is None else rates @ jnp.diff(limited, axis=0)[:-1] / treaty.limit
    figures = jnp.stack([paid, paid / (1 + reinstated), unpaid])
    found = _graded(figures, _ROUNDING * jnp.minimum(amounts[-1], 1e3 * total.groups[0][1]._scale))
    return found._replace(relative=found.relative.at[2].set(found.relative[0]))


def _stop_loss_figures(plan: _PricePlan, inputs: tuple[AggregateClaims, Any], _: Array) -> Graded:
    """The means of broken lines of a total S: slope E S - Σ bend E min(S, knot)."""
    total, (ceded, net) = inputs[0], of_total(inputs[1])
    # The first knot is zero, and so is its limited mean.
    limited, mean = _limited_means(total, plan.nodes, net.knots[1:]), total.mean

    def of_line(line: Any) -> Array:
        slope = line.pieces.slopes[-1]
        bends = line.plus(net, 0.0).bends[1:]
        finite = slope * jnp.where(jnp.isinf(mean), 0.0, mean) - bends @ limited
        return jnp.where(jnp.isinf(mean) & (slope > 0), jnp.inf, finite)

    return _graded(jnp.stack([*map(of_line, ceded), of_line(net)]), _ROUNDING * jnp.max(limited))


def _refined(compute: grids.Compute, inputs: Any, place: int = 0) -> tuple[Array, Array]:
    ladder = _SIZES.ladder(lambda nodes: _PricePlan(nodes, place))
    return grids.refine(compute, (ladder,), 0, inputs, jnp.zeros(()))


def _times(share: Array, amount: Array) -> Array:
    """No share of an infinite amount is nothing."""
    finite = share * jnp.where(jnp.isinf(amount), 0.0, amount)
    return jnp.where(jnp.isinf(amount) & (share > 0), jnp.inf, finite)


@program(effort=Effort.LEAST)
def _before_stop_loss(
    claims: AggregateClaims, treaties: Sequence[Treaty], found: dict[int, tuple[Array, Array]]
) -> tuple[Array, Array, Array]:
    """The figures and their errors, as treaties x 2, and the mean that these treaties leave.

    `found` holds the `_layer_figures` of those with aggregate terms.
    """

    def net_mean(count: int) -> Array:
        stack = Cessions.of(treaties[:count])
        unpaid = [
            _times(stack.kept[place] * treaties[place].share, figures[2])
            for place, (figures, _) in found.items()
            if place < count
        ]
        return sum(unpaid, through(claims, stack.net).mean)

    rows, errors = [jnp.zeros((0, 2))], [jnp.zeros((0, 2))]
    for place, treaty in enumerate(treaties):
        if place in found:
            whole, error = (part[:2] for part in found[place])
        else:
            mean = in_layer(claims, treaties, place).mean if treaty._is_layer else net_mean(place)
            whole, error = jnp.full(2, mean), jnp.zeros(2)
        rows.append(_times(treaty.share, whole)[None])
        errors.append(treaty.share * error[None])
    return jnp.concatenate(rows), jnp.concatenate(errors), net_mean(len(treaties))


def require_claims(claims: Any) -> None:
    if not isinstance(claims, AggregateClaims):
        given = type(claims).__name__
        raise InputError(f"a treaty covers AggregateClaims(frequency, severity), not {given}")
    claims._require_single()
    if claims._signed:
        raise InputError(
            "a treaty cannot cover negative claims. Under jit or grad, give Empirical and Fixed "
            "signed=False"
        )


def require_finite_mean(mean: Array) -> None:
    if not is_traced(mean) and np.isinf(mean):
        raise InputError(
            "the claims under an aggregate deductible or a stop-loss have an infinite mean here; "
            "give each claim a limit"
        )


net_total = program(TreatyTotal.net, effort=Effort.LEAST)
lines_of_total = program(of_total, effort=Effort.LEAST)


def _from_stop_loss(
    claims: AggregateClaims, treaties: Sequence[Treaty], mean: Array, simulate: Any
) -> tuple[Array, Array]:
    """The means ceded from the first stop-loss on, and then that of the net; and their errors.

    `mean` is that of the total which they see.
    """
    before, after = split(treaties)
    if len(layers_with_terms(before)) > 1:
        require_finite_mean(mean)
        ceded = on_host(simulate())[1][len(before) :]
        ceded = jnp.concatenate([ceded, -ceded.sum(0)[None]])
        return ceded.mean(1).at[-1].add(mean), ceded.std(1) / np.sqrt(ceded.shape[1])
    total = net_total(claims, before)
    if total.recovery is None:
        return _refined(_stop_loss_figures, (total.far, after))
    require_finite_mean(mean)
    lines, net = lines_of_total(after)
    # The first knot is zero, where the stop-loss premium is the mean.
    (values, errors), _ = treaty_totals.OnLattices(total).figures(net.knots[1:], np.zeros(0), None)
    bends = jnp.stack([line.plus(net, 0.0).bends for line in (*lines, net)])
    return bends @ jnp.append(mean, values[:, 1]), jnp.abs(bends[:, 1:]) @ errors[:, 1]


def priced(claims: AggregateClaims, treaties: Sequence[Treaty], simulate: Any) -> TreatyPrice:
    """With a value for each treaty. `simulate()` is called only if no lattice serves."""
    before, after = split(treaties)
    found = {
        place: _refined(_layer_figures, (claims, before), place)
        for place in layers_with_terms(before)
    }
    figures, errors, net = _before_stop_loss(claims, before, found)
    later = _from_stop_loss(claims, treaties, net, simulate) if after else None
    return nan_with((claims, treaties), _labelled(figures, errors, net, later))


@program(effort=Effort.LEAST)
def _labelled(figures: Array, errors: Array, net: Array, later: Any) -> TreatyPrice:
    if later is not None:
        net = later[0][-1]
        figures, errors = (
            jnp.concatenate([rows, jnp.stack([more[:-1]] * 2, 1)])
            for rows, more in zip((figures, errors), later, strict=True)
        )
    named = {"expected_ceded": errors[:, 0], "premium": errors[:, 1]}
    return TreatyPrice(figures[:, 0], figures[:, 1], net, named)


@program(effort=Effort.LEAST)
def of_one(price: TreatyPrice) -> TreatyPrice:
    errors = {name: error[0] for name, error in price.errors.items()}
    return TreatyPrice(price.expected_ceded[0], price.premium[0], price.expected_net, errors)


def simulation(
    claims: AggregateClaims, treaties: Sequence[Treaty], key: Any, paths: int, progress: bool | None
) -> Any:
    """A function that simulates the programme when it is first called."""

    @cache
    def simulate() -> tuple[Array, Array]:
        if key is None:
            raise InputError(
                "these figures come from simulation, which needs a key: no lattice holds more than "
                "one layer with aggregate terms, or the total ceded to a layer and a stop-loss"
            )
        return treaty_totals.simulated(claims, treaties, key, paths, progress)

    return simulate


@takes_seed
def price_treaty(
    claims: AggregateClaims,
    treaties: Treaty | Sequence[Treaty],
    *,
    key: Array | None = None,
    paths: int = 100_000,
) -> TreatyPrice:
    """The expected ceded claims and the pure premium of a treaty, or of each in a programme.

    It works under `jit`, `vmap`, `grad` and `propagate`. Each treaty of a list covers what those
    before it leave. The lattices grow until their errors are below 1e-5 of the figures.

    Source: Sundt (1991).

    Args:
        claims: the gross claims.
        treaties: one, or a list.
        key, paths: to simulate a stop-loss that follows several layers with aggregate terms.

    >>> from jaxact import Pareto, Poisson
    >>> claims = AggregateClaims(Poisson(0.5), Pareto(shape=1.2, minimum=100.0))
    >>> round(float(price_treaty(claims, Treaty(100.0, 100.0, reinstatements=[1.0])).premium), 2)
    24.98
    """
    require_claims(claims)
    listed = as_treaties(treaties)
    price = priced(claims, listed, simulation(claims, listed, key, paths, False))
    return of_one(price) if isinstance(treaties, Treaty) else price
