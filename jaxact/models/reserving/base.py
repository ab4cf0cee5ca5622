"""Run-off triangles as arrays."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxact.errors import SegmentError
from jaxact.models.base import Model
from jaxact.numerics.tracing import array_library, on_device, on_host

Grid = Float[Array, "origin development"]
Links = Float[Array, " link"]


def running_total(amounts: Grid) -> Grid:
    """Sums along each row, in order.

    `cumsum` adds in a tree, which turns a zero increment into ±1e-13.
    """

    def add(total: Array, column: Array) -> tuple[Array, Array]:
        total = total + column
        return total, total

    _, totals = lax.scan(add, jnp.zeros(len(amounts)), amounts.T)
    return totals.T


class RunOff(eqx.Module):
    """Cumulative values by origin and development, with NaN for the future and an unknown cell.

    `elapsed` is the development, counted from 0, that each origin has reached. For an old origin it
    may lie beyond the last column. `last_months` is the length of a last diagonal that stops short
    of its period's end, and `basis` is "incurred" for values that include case reserves.
    `year_end` is the last month of the financial year by which the origins are named, unless that
    is December. All three are None otherwise.
    """

    cumulative: Grid
    elapsed: Int[Array, " origin"]
    origins: tuple[str, ...] = eqx.field(static=True)
    developments: tuple[str, ...] = eqx.field(static=True)
    periods_per_year: int = eqx.field(static=True)
    last_months: float | None = eqx.field(static=True, default=None)
    basis: str | None = eqx.field(static=True, default=None)
    year_end: int | None = eqx.field(static=True, default=None)

    @property
    def incremental(self) -> Grid:
        """The change in each development period; NaN next to an unknown cell."""
        return jnp.diff(self.cumulative, axis=-1, prepend=0.0)

    @property
    def latest(self) -> Float[Array, " origin"]:
        """Each origin's value on the latest diagonal."""
        cumulative, elapsed = on_host((self.cumulative, self.elapsed))
        library = array_library(cumulative, elapsed)
        column = library.minimum(elapsed, cumulative.shape[-1] - 1)
        return on_device(library.take_along_axis(cumulative, column[..., None], -1)[..., 0])

    @property
    def _last_share(self) -> float:
        """The share of its period that the last diagonal covers."""
        return 1.0 if self.last_months is None else self.last_months * self.periods_per_year / 12

    def _ahead(self, columns: int | None = None) -> Int[Array, "origin development"]:
        """How many periods each cell lies in the future; zero or less for the past."""
        return jnp.arange(columns or self.cumulative.shape[1])[None, :] - self.elapsed[:, None]

    def _payment_periods(self, columns: int) -> Any:
        """The period in which each future cell is paid: 0 for the rest of a short last diagonal.

        A tail has no development of its own, so an origin past the edge pays it at once.
        """
        elapsed = on_host(self.elapsed)
        ahead = np.arange(columns)[None, :] - elapsed[:, None]
        return array_library(elapsed).maximum(ahead, int(self.last_months is None))

    @property
    def _past(self) -> Bool[Array, "origin development"]:
        return self._ahead() <= 0

    @property
    def _amounts(self) -> Grid:
        """`incremental`, with zero for the future."""
        return jnp.where(self._past, self.incremental, 0.0)

    def _require_whole_diagonal(self) -> None:
        """For a method that cannot complete a short last diagonal."""
        if self.last_months is not None:
            raise SegmentError(
                f"this method needs a whole last diagonal, and this one covers "
                f"{self.last_months:.3g} months. End at an earlier period with --valuation, sum "
                "single claims over a shorter --period, or use the chain ladder or its bootstrap. "
                f"If the period is in fact whole, give --last-months {12 / self.periods_per_year:g}"
            )

    def _unlabelled(self) -> "RunOff":
        """For a program, which is then compiled once for all triangles of this shape."""
        return RunOff(
            self.cumulative, self.elapsed, (), (), self.periods_per_year, self.last_months
        )

    def _cell(self, row: int, column: int) -> str:
        return f"origin {self.origins[row]}, development {self.developments[column]}"


class ClaimsRunOff(eqx.Module):
    """Payments, reported claim counts and perhaps the number of payments, on one set of cells."""

    paid: RunOff
    counts: RunOff
    payments: RunOff | None

    def _require_whole_diagonal(self) -> None:
        for triangle in (self.paid, self.counts, self.payments):
            if triangle is not None:
                triangle._require_whole_diagonal()


class ReservingModel(Model):
    """A model of payments from which `reserve` can compute a `Reserve`.

    Its future may have parts. Each dict below has the key "total", and one for each part.
    """

    def _paid(self, data: Any) -> RunOff:
        """The triangle of payments within the data."""
        raise NotImplementedError

    def _futures(self, data: Any) -> dict[str, Grid]:
        """The expected future payments."""
        raise NotImplementedError

    def _process_variances(self, data: Any) -> dict[str, Array]:
        """The variance of the future payments at known parameters, by origin and in total."""
        raise NotImplementedError

    def _outcome(self, data: Any, key: Array) -> dict[str, Array]:
        """One draw of each origin's outstanding payments."""
        raise NotImplementedError

    def _details(self, data: Any) -> dict[str, Array]:
        """The `details` of its `Reserve`."""
        raise NotImplementedError

    def _averaged_details(self) -> dict[str, Array]:
        """The details for which a posterior reports its mean, and not its mode."""
        return {}


def origin_sums(future: Grid) -> Float[Array, " origin_and_total"]:
    """Each origin's sum, and then the total."""
    return jnp.append(jnp.sum(future, 1), jnp.sum(future))
