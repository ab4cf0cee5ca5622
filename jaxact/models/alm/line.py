"""A line of business."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import InputError
from jaxact.models.alm import tabulated
from jaxact.models.base import as_float, with_fields
from jaxact.models.losses.broken_line import ClaimPart
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.families.lognormal import Lognormal
from jaxact.models.losses.frequency import Frequency
from jaxact.models.losses.joint import JointGrid
from jaxact.models.losses.severity import Severity
from jaxact.models.losses.treaty import Cessions, Treaty, as_treaties, split
from jaxact.models.validation import mark, mark_outside, require, require_positive
from jaxact.programs import Effort, program

_SHARE_ROUNDING = 1e-6


class Line(eqx.Module):
    """One line of business: a count N of claims X, each net of a `retention` M.

    Its total is Σ min(X, M) over the N claims. `draws` is a pair of the same two distributions with
    a leading axis of draws, such as the `.draws` of two bootstraps of equal length. The line's
    claims are then mixed over them.

    Any `treaties` cover the claims that the retention leaves. `payments` are the shares of a year's
    claims that are paid at its end, a year later and so on; by default all is paid at once.

    Source: ALM thesis (undated), section 2.
    """

    frequency: Frequency | None
    severity: Severity
    retention: Array | None
    draws: Any
    treaties: tuple[Treaty, ...]
    payments: Array | None

    def __init__(
        self,
        frequency: Frequency,
        severity: Severity,
        retention: ArrayLike | None = None,
        *,
        draws: Any = None,
        treaties: Treaty | Sequence[Treaty] = (),
        payments: Any = None,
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
        self.treaties = as_treaties(treaties) if treaties else ()
        self.payments = None if payments is None else as_float(payments).reshape(-1)
        if self.payments is not None:

            def is_whole(shares: np.ndarray) -> bool:
                return abs(shares.sum() - 1) < _SHARE_ROUNDING

            require(self, "payments", self.payments, is_whole, "shares that add up to 1")
            mark(self, "payments", is_whole)
        mark_outside(self, "retention")

    @property
    def _is_tabulated(self) -> bool:
        """Whether its total is no sum of independent net claims, and needs `_summed`."""
        return any(treaty._has_aggregate_terms for treaty in self.treaties)

    def _retained(self, severity: Severity) -> Severity:
        return severity if self.retention is None else severity.limited(self.retention)

    def _net(self, severity: Severity) -> Severity:
        """One claim after the retention and the treaties, were there no aggregate terms."""
        before, _ = split(self.treaties)
        retained = self._retained(severity)
        return ClaimPart(retained, Cessions.of(before).net) if before else retained

    def _as_claims(self) -> "Line":
        """Without what has no bearing on its total, so that more lines share a compiled loop."""
        return with_fields(self, payments=None)

    def _as_one(self, total: Severity) -> "Line":
        """A line of one claim. `Line` refuses to be built without a count."""
        plain = {"frequency": None, "retention": None, "draws": None, "treaties": ()}
        return with_fields(self, severity=total, **plain)

    def _summed(self, grid: JointGrid) -> tuple["Line", Array]:
        """The line in a form that lattices take, and the error of any table that this needed."""
        if not self._is_tabulated:
            return self, jnp.zeros(())
        groups = jax.tree.map(lambda leaf: leaf[None], (self.frequency, self.severity))
        if self.draws is not None:
            count = len(jax.tree.leaves(self.draws)[0])
            rows = np.unique(np.arange(tabulated.DRAWS) * count // tabulated.DRAWS)
            groups = jax.tree.map(
                lambda a, b: jnp.concatenate([a, b[rows]]), groups, tuple(self.draws)
            )
        groups = (groups[0], jax.vmap(self._retained)(groups[1]))
        total, error = tabulated.net_table(groups, self.treaties, grid)
        return self._as_one(total), error

    def _with_counts_times(self, factor: Array) -> "Line":
        """With a factor on a Poisson mean. Any other line stays as it is."""
        if self.frequency is None or not self.frequency._is_poisson:
            return self

        def scaled(count: Any) -> Any:
            return count.replace(mean=count.mean * factor)

        draws = self.draws and (scaled(self.draws[0]), self.draws[1])
        return with_fields(self, frequency=scaled(self.frequency), draws=draws)

    def _variance_of_mean(self) -> Array:
        """Over the draws of its parameters, before any aggregate terms."""
        if self.draws is None:
            return jnp.zeros(())

        def powers(frequency: Frequency, claim: Severity) -> Array:
            return (frequency.mean * claim._moment(1)) ** jnp.array([1, 2])

        mean, square = self._average(powers)
        return jnp.maximum(square - mean**2, 0.0)

    def _reach_variance(self, cumulants: Array) -> Array:
        """A variance by which its total can fall below its mean, as a Poisson one does by its own.

        A count of another kind, or a table, may be steadier than that and yet reach zero.
        """
        mean, variance, _ = cumulants
        if self.frequency is None:
            is_regular = not isinstance(self.severity, tabulated.Histogram)
        else:
            is_regular = self.frequency._is_poisson
        return variance if is_regular else variance + mean**2

    def _average(self, function: Callable[[Any, Severity], Any]) -> Any:
        """The mean over the draws of a function of the count and the net claim."""

        def of_net(distributions: Any) -> Any:
            frequency, severity = distributions
            return function(frequency, self._net(severity))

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
        if self._is_tabulated:
            return self._summed(tabulated.GRIDS[0])[0]._cumulants()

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


def run_off_line(reserve: Array, standard_error: Array, template: Line) -> Line:
    """One lognormal claim with this mean and standard deviation."""
    log_variance = jnp.log1p((standard_error / reserve) ** 2)
    outcome = Lognormal(jnp.log(reserve) - log_variance / 2, jnp.sqrt(log_variance))
    return template._as_one(outcome)._as_claims()


@program(effort=Effort.LEAST)
def line_cumulants(lines: Sequence[Line]) -> Array:
    """The mean, variance and third cumulant of each line's claims, as lines x 3."""
    return over_lines(Line._cumulants, [line._as_claims() for line in lines])
