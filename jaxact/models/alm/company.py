"""A non-life insurer: its lines of business, its assets and its budget."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import InputError, about, require_choice
from jaxact.models.alm.dependence import Dependence
from jaxact.models.alm.interest import Bond, ShortRate
from jaxact.models.alm.line import Line, line_cumulants, run_off_line
from jaxact.models.alm.market import Market
from jaxact.models.base import as_float, with_fields
from jaxact.models.losses.treaty import as_treaties
from jaxact.models.validation import mark_outside, require, require_positive
from jaxact.numerics.special import root
from jaxact.numerics.tracing import is_traced, nan_outside, on_device, on_host
from jaxact.reading import WasRead

_WEIGHT_ROUNDING = 1e-6
RUN_OFF, ASSETS, INTEREST = "run-off", "assets", "interest"  # as members of a dependence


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


def _with_bonds(market: Any, names: list[str], bonds: Mapping[str, Bond], rate: Any) -> Market:
    """A market with a row for every asset. A bond's is zero."""
    if bonds and rate is None:
        raise InputError("bonds need a rate of interest to value them")
    for name in bonds:
        require_choice("bond", name, names)
    rows = np.array([name not in bonds for name in names], bool)
    known = 0 if market is None else len(market.log_mean)
    if rows.sum() != known:
        kind = "assets that are no bonds" if bonds else "assets"
        raise InputError(f"there are {rows.sum()} {kind}, but the market has {known}")
    if market is None:
        return Market(np.zeros(len(names)), np.zeros(len(names)))
    if not bonds:
        return market
    spread, own = np.eye(len(names))[:, rows], on_host(market)
    correlation = spread @ own.correlation @ spread.T + np.diag(~rows)
    fields = {"log_mean": spread @ own.log_mean, "log_sd": spread @ own.log_sd}
    return with_fields(market, **on_device(fields | {"correlation": correlation}))


def _reserve_payments(payments: Any, run_off: Any, rate: Any) -> Bond | None:
    if payments is None:
        if run_off is not None and rate is not None:
            raise InputError("with a rate of interest, the run-off needs its cash flows")
        return None
    flows = payments if isinstance(payments, Bond) else Bond(payments)
    if flows._is_renewed:
        raise InputError("the reserve's payments must be cash flows, and not a duration")
    if run_off is None:
        return flows
    amounts = on_host(flows.cash_flows)
    return with_fields(flows, cash_flows=as_float(amounts * on_host(run_off[0]) / amounts.sum()))


class Company(eqx.Module, WasRead):
    """An insurer's lines, assets and budget.

    The year's result is earned premium + investment return - claims - expenses. The technical
    result leaves out the return, and the solvency ratio is (capital + result)/written premium.

    Source: ALM thesis (undated), section 4. The run-off and the price of a change of retention are
    this project's additions.

    Args:
        lines: each `Line` by name. Without a `dependence` they are independent, of each other and
            of the assets.
        assets: the value of each asset by name, in the order of the `market`. There may be none.
        market, periods: the returns of the assets that are no `bonds`, and the number of their
            periods in the year.
        premium_earned, premium_written: net of reinsurance at the lines' retentions and
            treaties.
        expenses, capital: for the year, and at its start.
        reinsurance_loading: what the reinsurer adds to expected claims. It prices a change of
            retention or treaty.
        run_off: the claims reserve and the standard error of its result for the year. The run-off
            is then one more line, lognormal, whose mean is set against the reserve.
        dependence: what joins the lines, the run-off, the assets and interest.
        short_rate: the random rate on which bonds and claims are valued. The `capital` is then that
            at those values.
        bonds: by name, the assets that are bonds.
        reserve_payments: of the claims reserve, at the ends of years 1, 2 and so on, or a `Bond`
            with their times. Beside `run_off` they give only the pattern.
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
    dependence: Dependence | None
    joined_weights: Array | None  # of the portfolio that is a member of the dependence
    short_rate: ShortRate | None
    bonds: dict[str, Bond]
    reserve_payments: Bond | None
    line_names: tuple[str, ...] = eqx.field(static=True)
    asset_names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        lines: Mapping[str, Line],
        assets: Mapping[str, ArrayLike],
        market: Market | None = None,
        *,
        premium_earned: ArrayLike,
        expenses: ArrayLike,
        capital: ArrayLike,
        premium_written: ArrayLike | None = None,
        periods: ArrayLike = 1.0,
        reinsurance_loading: ArrayLike = 0.0,
        run_off: tuple[ArrayLike, ArrayLike] | None = None,
        dependence: Dependence | None = None,
        short_rate: ShortRate | None = None,
        bonds: Mapping[str, Bond] | None = None,
        reserve_payments: Any = None,
    ) -> None:
        if not lines or not all(isinstance(line, Line) for line in lines.values()):
            raise InputError("a company needs one Line or more, by name")
        self.short_rate, self.bonds = short_rate, dict(bonds or {})
        if not assets and market is None:  # a holding that never earns anything
            assets, market = {"no assets": 1.0}, Market(0.0, 0.0)
        market = _with_bonds(market, list(assets), self.bonds, short_rate)
        premium_written = premium_earned if premium_written is None else premium_written
        self.values = as_float(list(assets.values()))
        invested = on_host(self.values).sum()
        require_positive(self, premium_written=premium_written, periods=periods, assets=invested)
        require(self, "reinsurance_loading", reinsurance_loading, lambda x: x >= 0, "zero or more")
        lines = dict(lines)
        self.reserve = as_float(0.0 if run_off is None else run_off[0])
        if run_off is not None:
            if RUN_OFF in lines:
                raise InputError(f"the run-off is the line {RUN_OFF!r}; rename yours")
            require_positive(self, run_off=as_float(run_off))
            any_line = next(iter(lines.values()))
            lines[RUN_OFF] = run_off_line(self.reserve, nan_outside(as_float(run_off[1])), any_line)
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
        mark_outside(self, "periods", "premium_written", "reinsurance_loading")
        self.reserve_payments = _reserve_payments(reserve_payments, run_off, short_rate)
        self.dependence = self.joined_weights = None
        if dependence is not None:
            with about("dependence"):
                self.dependence = dependence._among(self._members(dependence))
                self.joined_weights = self._joined(self.dependence.members or ())

    def _members(self, dependence: Dependence) -> Sequence[str]:
        lines = dict(zip(self.line_names, self.lines, strict=True))
        if not dependence._is_on_counts:
            members = dependence.members or self.line_names
            others = [name for name in self.asset_names if name not in self.bonds]
            others += [ASSETS] * bool(others) + [INTEREST] * (self.short_rate is not None)
            for name in members:
                if name in self.bonds:
                    raise InputError(f"the bond {name!r} moves with the member {INTEREST!r}")
                require_choice("member", name, [*lines, *others])
                if name in lines and name in others:
                    raise InputError(f"{name!r} names both a line and another member; rename it")
            return members
        with_counts = [name for name, line in lines.items() if line.frequency is not None]
        for name in dependence.members or with_counts:
            require_choice("member", name, with_counts)
            if not lines[name].frequency._is_poisson:  # type: ignore[union-attr]
                raise InputError(
                    f"a common factor needs Poisson or negative binomial counts; leave out {name!r}"
                )
        return dependence.members or with_counts

    def _joined(self, members: Sequence[str]) -> Array | None:
        names = [name for name in members if name not in self.line_names and name != INTEREST]
        if len(names) > 1:
            raise InputError(
                f"the assets keep their own correlations, so only one of {', '.join(names)} can "
                f"be a member. Name one, or {ASSETS!r} for the whole portfolio"
            )
        if not names:
            return None
        is_named = np.array(self.asset_names) == names[0]
        weights = as_float(is_named) if is_named.any() else self.values
        risks = on_host(weights) * on_host(self.market.log_sd)
        if not is_traced(risks) and not np.any(risks):
            raise InputError(
                f"the member {names[0]!r} has no market risk, so nothing would be joined to it. "
                "Name an asset that has, even if none of it is held yet"
            )
        return weights

    @property
    def _has_run_off(self) -> bool:
        return self.line_names[-1] == RUN_OFF and self.lines[-1].frequency is None

    @property
    def _is_joint(self) -> bool:
        """Whether the claims must be drawn with the assets, as they do not stand apart."""
        return self.dependence is not None or self.short_rate is not None

    @property
    def _is_bond(self) -> np.ndarray:
        return np.array([name in self.bonds for name in self.asset_names])

    @property
    def weights(self) -> Array:
        """Each asset's share of the total."""
        values = on_host(self.values)
        return on_device(values / values.sum())

    @property
    def retentions(self) -> Array:
        """Those of the lines that have one, in order."""
        return jnp.array([line.retention for line in self.lines if line.retention is not None])

    def replace(self, *, weights: Any = None, retentions: Any = None, treaties: Any = None) -> Self:
        """A copy with other `weights`, `retentions` or `treaties`.

        There is one retention, or one for each line that has one. The treaties are by line's name.
        The premiums change by the reinsurer's price for the difference, which is 1 + loading times
        the change in expected net claims. It works under `grad`.
        """
        company = self
        if weights is not None:
            require_weights(weights, len(self.values))
            company = with_fields(
                company, values=as_float(on_host(as_float(weights)) * on_host(self.values).sum())
            )
        lines = self.lines if retentions is None else self._with_retentions(retentions)
        for name, new in (treaties or {}).items():
            require_choice("line", name, self.line_names[: len(lines) - self._has_run_off])
            place = self.line_names.index(name)
            changed = with_fields(lines[place], treaties=as_treaties(new) if new else ())
            lines = (*lines[:place], changed, *lines[place + 1 :])
        pairs = [pair for pair in zip(self.lines, lines, strict=True) if pair[0] is not pair[1]]
        if not pairs:
            return company
        old, new = (jnp.sum(line_cumulants(side)[:, 0]) for side in zip(*pairs, strict=True))
        saved = (1 + self.reinsurance_loading) * (new - old)
        return with_fields(
            company,
            lines=lines,
            premium_earned=self.premium_earned + saved,
            premium_written=self.premium_written + saved,
        )

    def _with_retentions(self, retentions: Any) -> tuple[Line, ...]:
        shape = self.retentions.shape
        if np.shape(retentions) not in ((), shape) or shape == (0,):
            raise InputError(
                f"{shape[0]} lines have a retention to change, but retentions has shape "
                f"{np.shape(retentions)}"
            )
        require_positive(self, retentions=retentions)
        new = iter(jnp.broadcast_to(nan_outside(as_float(retentions)), shape))
        return tuple(
            line if line.retention is None else with_fields(line, retention=next(new))
            for line in self.lines
        )

    @property
    def _income(self) -> Array:
        """The technical result with no claims."""
        return self.premium_earned - self.expenses + self.reserve

    def _investment(self, values: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of the return on `values`."""
        mean, covariance = self.market.moments(self.periods)
        return values @ mean, root(jnp.maximum(values @ covariance @ values, 0.0))
