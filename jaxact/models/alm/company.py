"""A non-life insurer for one year: its lines of business, its assets and its budget."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import InputError
from jaxact.models.alm.market import Market
from jaxact.models.base import as_float, with_fields
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.families.lognormal import Lognormal
from jaxact.models.losses.frequency import Frequency
from jaxact.models.losses.severity import Severity
from jaxact.models.validation import require, require_positive
from jaxact.numerics.special import root
from jaxact.numerics.tracing import is_traced, on_device, on_host
from jaxact.programs import Effort, program
from jaxact.reading import WasRead

_WEIGHT_ROUNDING = 1e-6


class Line(eqx.Module):
    """One line of business: a count N of claims X, each net of a `retention` M.

    Its total is Σ min(X, M) over the N claims. `draws` is a pair of the same two distributions with
    a leading axis of draws, such as the `.draws` of two bootstraps of equal length. The line's
    claims are then mixed over them.

    Source: ALM thesis (undated), section 2.
    """

    frequency: Frequency | None
    severity: Severity
    retention: Array | None
    draws: Any

    def __init__(
        self,
        frequency: Frequency,
        severity: Severity,
        retention: ArrayLike | None = None,
        *,
        draws: Any = None,
    ) -> None:
        if not (isinstance(frequency, Frequency) and isinstance(severity, Severity)):
            raise InputError(
                "Line takes a count distribution and then a distribution of claim size"
            )
        if retention is not None:
            require_positive(self, retention=retention)
        self.frequency = frequency
        self.severity = severity
        self.draws = draws
        self.retention = None if retention is None else as_float(retention)

    def _average(self, function: Callable[[Any, Severity], Any]) -> Any:
        """The mean over the draws of a function of the count and the net claim."""

        def of_net(distributions: Any) -> Any:
            frequency, severity = distributions
            net = severity if self.retention is None else severity.limited(self.retention)
            return function(frequency, net)

        estimates = (self.frequency, self.severity)
        if self.draws is None:
            return of_net(estimates)
        count = len(jax.tree.leaves(self.draws)[0])
        # A gradient computes each draw again, so as not to hold every draw's lattice in memory.
        of_draw = jax.checkpoint(of_net)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_net, estimates))

        def add(total: Any, draw: Any) -> tuple[Any, None]:
            total = jax.tree.map(lambda so_far, value: so_far + value / count, total, of_draw(draw))
            return total, None

        mean, _ = jax.lax.scan(add, zeros, self.draws)
        return mean

    def _cumulants(self) -> Array:
        """The first three cumulants k of the line's total. Draws mix the raw moments m."""

        def moments(frequency: Frequency | None, claim: Severity) -> Array:
            if frequency is None:
                return jnp.stack([claim._moment(order) for order in (1, 2, 3)])
            k1, k2, k3 = AggregateClaims(frequency, claim).cumulants(3)
            return jnp.stack([k1, k2 + k1**2, k3 + 3 * k2 * k1 + k1**3])

        m1, m2, m3 = self._average(moments)
        return jnp.stack([m1, m2 - m1**2, m3 - 3 * m2 * m1 + 2 * m1**3])


def over_lines(function: Callable[..., Any], lines: Sequence[Line], *arguments: Array) -> Any:
    """`function(line, *entries)` stacked. Lines of one kind share one compiled loop."""
    rows_by_kind: dict[Any, list[int]] = {}
    for row, line in enumerate(lines):
        leaves, structure = jax.tree.flatten(line)
        kind = (structure, *map(jnp.shape, leaves))
        rows_by_kind.setdefault(kind, []).append(row)
    results = []
    for rows in rows_by_kind.values():
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(lines[row] for row in rows))
        entries = [values[np.array(rows)] for values in arguments]
        results.append(jax.lax.map(lambda member: function(*member), (stacked, *entries)))
    original_order = np.argsort(np.concatenate(list(rows_by_kind.values())))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[original_order], *results)


def require_weights(weights: Any, count: int) -> None:
    if np.shape(weights)[-1:] != (count,):
        raise InputError(
            f"there must be one weight for each of the {count} assets, not shape "
            f"{np.shape(weights)}"
        )
    if is_traced(weights):
        return
    totals = np.ravel(np.sum(weights, -1))
    wrong = ~(np.abs(totals - 1) < _WEIGHT_ROUNDING)
    if wrong.any():
        raise InputError(f"the weights must add up to 1, not to {totals[wrong][0]:.7g}")


def _run_off_line(reserve: Array, standard_error: Array, template: Line) -> Line:
    """One lognormal claim with this mean and standard deviation.

    `Line` refuses to be built without a count, so every field of `template` is replaced.
    """
    log_variance = jnp.log1p((standard_error / reserve) ** 2)
    outcome = Lognormal(jnp.log(reserve) - log_variance / 2, jnp.sqrt(log_variance))
    return with_fields(template, frequency=None, severity=outcome, retention=None, draws=None)


class Company(eqx.Module, WasRead):
    """An insurer's lines, assets and budget.

    The year's result is earned premium + investment return - claims - expenses. The technical
    result leaves out the return, and the solvency ratio is (capital + result)/written premium.

    Source: ALM thesis (undated), section 4. The run-off and the price of a change of retention are
    this project's additions.

    Args:
        lines: `Line`s by name. They are independent, of each other and of the assets.
        assets: the value of each asset by name, in the order of the `market`.
        market, periods: the returns, and the number of their periods in the year.
        premium_earned, premium_written: net of reinsurance at the lines' retentions.
        expenses, capital: for the year, and at its start.
        reinsurance_loading: what the reinsurer adds to expected claims. It prices a change of
            retention.
        run_off: the claims reserve and the standard error of its result for the year. The run-off
            is then one more line, lognormal, whose mean is set against the reserve.
    """

    lines: tuple[Line, ...]
    values: Array
    market: Market
    periods: Array
    premium_earned: Array
    premium_written: Array
    expenses: Array
    capital: Array
    reinsurance_loading: Array
    reserve: Array
    line_names: tuple[str, ...] = eqx.field(static=True)
    asset_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        lines: Mapping[str, Line],
        assets: Mapping[str, ArrayLike],
        market: Market,
        *,
        premium_earned: ArrayLike,
        expenses: ArrayLike,
        capital: ArrayLike,
        premium_written: ArrayLike | None = None,
        periods: ArrayLike = 1.0,
        reinsurance_loading: ArrayLike = 0.0,
        run_off: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        if not lines or not all(isinstance(line, Line) for line in lines.values()):
            raise InputError("a company needs one Line or more, by name")
        if len(assets) != len(market.log_mean):
            raise InputError(
                f"there are {len(assets)} assets, but the market has {len(market.log_mean)}"
            )
        premium_written = premium_earned if premium_written is None else premium_written
        self.values = as_float(list(assets.values()))
        invested = on_host(self.values).sum()
        require_positive(self, premium_written=premium_written, periods=periods, assets=invested)
        require(self, "reinsurance_loading", reinsurance_loading, lambda x: x >= 0, "zero or more")
        lines = dict(lines)
        self.reserve = as_float(0.0 if run_off is None else run_off[0])
        if run_off is not None:
            require_positive(self, run_off=as_float(run_off))
            any_line = next(iter(lines.values()))
            lines["run-off"] = _run_off_line(self.reserve, as_float(run_off[1]), any_line)
        self.lines = tuple(lines.values())
        self.line_names = tuple(lines)
        self.asset_names = tuple(assets)
        self.market = market
        self.periods = as_float(periods)
        self.reinsurance_loading = as_float(reinsurance_loading)
        self.premium_earned = as_float(premium_earned)
        self.premium_written = as_float(premium_written)
        self.expenses = as_float(expenses)
        self.capital = as_float(capital)

    @property
    def weights(self) -> Array:
        """Each asset's share of the total."""
        values = on_host(self.values)
        return on_device(values / values.sum())

    @property
    def retentions(self) -> Array:
        """Those of the lines that have one, in order."""
        return jnp.array([line.retention for line in self.lines if line.retention is not None])

    def replace(self, *, weights: Any = None, retentions: Any = None) -> Self:
        """A copy with other `weights` or `retentions` (one, or one for each line that has one).

        The premiums change by the reinsurer's price for the difference, which is 1 + loading times
        the change in expected net claims. It works under `grad`.
        """
        company = self
        if weights is not None:
            require_weights(weights, len(self.values))
            company = with_fields(
                company, values=as_float(on_host(as_float(weights)) * on_host(self.values).sum())
            )
        if retentions is None:
            return company
        shape = self.retentions.shape
        if np.shape(retentions) not in ((), shape) or shape == (0,):
            raise InputError(
                f"{shape[0]} lines have a retention to change, but retentions has shape "
                f"{np.shape(retentions)}"
            )
        require_positive(self, retentions=retentions)
        new = iter(jnp.broadcast_to(as_float(retentions), shape))
        lines = tuple(
            line if line.retention is None else with_fields(line, retention=next(new))
            for line in self.lines
        )
        more_retained = jnp.sum(line_cumulants(lines)[:, 0] - line_cumulants(self.lines)[:, 0])
        saved = (1 + self.reinsurance_loading) * more_retained
        return with_fields(
            company,
            lines=lines,
            premium_earned=self.premium_earned + saved,
            premium_written=self.premium_written + saved,
        )

    @property
    def _income(self) -> Array:
        """The technical result with no claims."""
        return self.premium_earned - self.expenses + self.reserve

    def _investment(self, values: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of the return on `values`."""
        mean, covariance = self.market.moments(self.periods)
        return values @ mean, root(jnp.maximum(values @ covariance @ values, 0.0))


@program(effort=Effort.LEAST)
def line_cumulants(lines: Sequence[Line]) -> Array:
    """The mean, variance and third cumulant of each line's claims, as lines x 3."""
    return over_lines(Line._cumulants, lines)
