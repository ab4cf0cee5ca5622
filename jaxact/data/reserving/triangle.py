"""The containers for run-off triangles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxact.data.reserving.columns import BASES
from jaxact.data.reserving.exchange import as_chainladder
from jaxact.display import Plottable
from jaxact.errors import InputError, require_choice, require_count
from jaxact.frames import as_pandas, is_table
from jaxact.models.base import with_fields
from jaxact.models.reserving.base import ClaimsRunOff, RunOff, running_total
from jaxact.numerics.tracing import is_traced
from jaxact.reading import WasRead

if TYPE_CHECKING:
    import pandas as pd


def _grid(values: Any) -> np.ndarray:
    """Rows, which may be of unequal length, as an array with NaN for what is absent."""
    if is_table(values):
        values = as_pandas(values).to_numpy()
    if type(values) is np.ndarray and values.dtype == float and values.ndim == 2 and values.size:
        return values.copy()
    rows = [list(row) if np.iterable(row) else [] for row in values]
    if not rows or not all(rows):
        raise InputError("a triangle is a table, or a list with a row of values for each origin")
    grid = np.full((len(rows), max(map(len, rows))), np.nan)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            try:
                grid[i, j] = np.nan if value is None else value
            except (TypeError, ValueError):
                cell = f"row {i + 1}, column {j + 1} of the triangle"
                raise InputError(f"{cell} is {value!r}, which is not a number") from None
    return grid


def _labels(given: Sequence[Any] | None, size: int) -> tuple[str, ...]:
    return tuple(map(str, range(1, size + 1) if given is None else given))


def last_known(grid: np.ndarray) -> np.ndarray:
    """The column of each row's last value, or 0 if it has none."""
    known = ~np.isnan(grid)
    from_the_right = np.argmax(known[:, ::-1], 1)
    return np.where(known.any(1), grid.shape[1] - 1 - from_the_right, 0)


def _elapsed(last: np.ndarray, columns: int) -> np.ndarray:
    """The development that each origin has reached. One in the last column may be beyond it."""
    steps = -np.diff(last[last < columns - 1])
    step = int(np.median(steps)) if len(steps) else 1
    elapsed = last.copy()
    for row in reversed(range(len(last) - 1)):
        elapsed[row] = max(last[row], elapsed[row + 1] + max(step, 1))
    return elapsed


def _short_months(months: float | None, periods_per_year: int) -> float | None:
    """The months of the last diagonal, or None if they are a whole period."""
    whole = 12 / periods_per_year
    if months is not None and not 0 < months <= whole:
        raise InputError(
            f"the last diagonal must cover over 0 and up to {whole:g} months, not {months}"
        )
    return None if months is None or months == whole else float(months)


def _amount_text(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00")


class Triangle(RunOff, WasRead, Plottable):
    """A run-off triangle, with a row for each origin from the oldest on.

    Give either `cumulative` or `incremental` values, as an array with NaN for the future or as rows
    of unequal length. A zero is a value. An early cumulative value may be unknown.

    >>> Triangle(cumulative=[[100, 150], [110]], origins=[2020, 2021]).incremental.tolist()
    [[100.0, 50.0], [110.0, nan]]
    """

    def __init__(
        self,
        *,
        cumulative: Any = None,
        incremental: Any = None,
        origins: Sequence[Any] | None = None,
        developments: Sequence[Any] | None = None,
        periods_per_year: int = 1,
        elapsed: Sequence[int] | None = None,
        last_months: float | None = None,
        basis: str = "paid",
        year_end: int | None = None,
    ) -> None:
        """`periods_per_year` counts development periods. Only skipped origins need `elapsed`.

        `last_months` is 9 for a September diagonal after year-ends. `basis` may be "incurred".
        `year_end` is 6 if the origin 2020, or 2019/20, runs from July 2019 to June 2020.
        """
        if (cumulative is None) == (incremental is None):
            raise InputError("give either cumulative or incremental values")
        if is_traced(cumulative, incremental):
            raise InputError(
                "build the triangle outside jit or grad, "
                "and change its values there with .replace()"
            )
        require_count("periods_per_year", periods_per_year)
        grid = _grid(incremental if cumulative is None else cumulative)
        rows, columns = grid.shape
        self.origins = _labels(origins, rows)
        self.developments = _labels(developments, columns)
        for labels, size in ((self.origins, rows), (self.developments, columns)):
            if not len(labels) == len(set(labels)) == size:
                raise InputError(
                    f"a triangle of shape {grid.shape} needs as many distinct origins "
                    "and developments"
                )
        if elapsed is None:
            reached = _elapsed(last_known(grid), columns)
        else:
            reached = np.asarray(elapsed, int)
        self._require_cells(grid, reached, incremental=cumulative is None)
        totals = np.cumsum(grid, 1) if cumulative is None else grid
        self.cumulative, self.elapsed = jax.device_put((totals, reached))
        self.periods_per_year = int(periods_per_year)
        self.last_months = _short_months(last_months, self.periods_per_year)
        require_choice("basis", basis, BASES)
        self.basis = None if basis == "paid" else basis
        if year_end is not None:
            require_count("year_end", year_end, 1, 12)
        self.year_end = None if year_end is None or year_end == 12 else int(year_end)

    def _described(self, last_months: float | None, basis: str) -> "Triangle":
        """With these two arguments in place of its own; no `last_months` leaves its own."""
        if last_months is None and basis == "paid":
            return self
        months = self.last_months if last_months is None else last_months
        short = _short_months(months, self.periods_per_year)
        return with_fields(self, last_months=short, basis=None if basis == "paid" else basis)

    def _require_cells(self, grid: np.ndarray, reached: np.ndarray, incremental: bool) -> None:
        """Refuse values that do not fill the triangle up to its latest diagonal, or pass it."""
        known = ~np.isnan(grid)
        last_column = grid.shape[1] - 1
        development = np.arange(grid.shape[1])[None, :]
        past = development <= reached[:, None]
        if incremental:
            needed = past
            lacking = "has no value. Write 0 if nothing was paid"
        else:
            needed = development == np.minimum(reached, last_column)[:, None]
            lacking = "is on the latest diagonal, and has no value"
        for wrong, cause in (
            (np.isinf(grid), "is not finite"),
            (needed & ~known, lacking),
            (known & ~past, "has a value, but lies beyond the latest diagonal"),
        ):
            if wrong.any():
                raise InputError(f"the cell at {self._cell(*np.argwhere(wrong)[0])} {cause}")
        if reached.max() < last_column:
            unreached = self.developments[reached.max() + 1]
            raise InputError(f"no origin has reached development {unreached}")

    def replace(self, *, cumulative: Any = None, incremental: Any = None) -> "Triangle":
        """A copy with other values in its past cells. It works under `grad`, its main use."""
        if (cumulative is None) == (incremental is None):
            raise InputError("give either cumulative or incremental values")
        values = jnp.asarray(incremental if cumulative is None else cumulative, float)
        if values.shape != self.cumulative.shape:
            raise InputError(
                f"the values have shape {values.shape}, "
                f"but the triangle has {self.cumulative.shape}"
            )
        if cumulative is None:
            values = running_total(jnp.where(self._past, values, 0.0))
        return with_fields(self, cumulative=jnp.where(self._past, values, jnp.nan))

    def to_frame(self, *, cumulative: bool = True) -> "pd.DataFrame":
        """The triangle as a wide table."""
        import pandas as pd

        values = np.asarray(self.cumulative if cumulative else self.incremental)
        origins = pd.Index(self.origins, name="origin")
        developments = pd.Index(self.developments, name="development")
        return pd.DataFrame(values, origins, developments)

    def to_chainladder(self, first_year: int | None = None) -> Any:
        """As a triangle of the package chainladder, whose own triangles `read_triangle` takes.

        That package needs dates. Origins that are plain numbers become periods from the start of
        `first_year`, which is 2001 by default. It holds a short last diagonal on a finer grid, with
        gaps between the valuations.
        """
        return as_chainladder(self, first_year)

    def _shown(self, method: str) -> Any:
        if is_traced(self) or np.ndim(self.cumulative) != 2:
            return None
        render = getattr(self.to_frame(), method)
        return render(na_rep="", float_format=_amount_text, max_rows=40, max_cols=20)

    def __repr__(self) -> str:
        kind = "cumulative" if self.basis is None else f"cumulative {self.basis}"
        heading = f"Triangle of shape {np.shape(self.cumulative)}, {kind}"
        return f"{heading}\n{self._shown('to_string') or ''}".strip()

    def _repr_html_(self) -> str | None:
        return self._shown("to_html")


class Claims(ClaimsRunOff, WasRead, Plottable):
    """The triangles of the collective reserving model.

    Args:
        paid: the amounts paid.
        counts: the claims reported, in the same cells.
        payments: the number of payments, if it is known.
    """

    def __init__(self, paid: Triangle, counts: Triangle, payments: Triangle | None = None) -> None:
        self.paid, self.counts, self.payments = paid, counts, payments
        given = {"paid": paid, "counts": counts}
        if payments is not None:
            given["payments"] = payments
        for name, triangle in given.items():
            if not isinstance(triangle, RunOff):
                raise InputError(f"{name} must be a Triangle, not {type(triangle).__name__}")
        if is_traced(given):
            return
        amounts = {
            name: np.diff(np.asarray(triangle.cumulative), axis=1, prepend=0.0)
            for name, triangle in given.items()
        }
        for name, triangle in given.items():
            require_same_cells(paid, triangle, name)
            past = np.arange(len(paid.developments))[None, :] <= np.asarray(paid.elapsed)[:, None]
            _refuse(triangle, past & np.isnan(amounts[name]), f"{name}: the value is unknown")
            if name != "paid":
                _refuse(triangle, amounts[name] < 0, f"{name}: the count is negative")
        unreported = np.asarray(counts.cumulative) == 0
        paid_early = unreported & (amounts["paid"] != 0)
        _refuse(paid, paid_early, "there is a payment, but no claim is reported by then")
        if payments is not None:
            counted_early = unreported & (amounts["payments"] != 0)
            _refuse(paid, counted_early, "payments are counted, but no claim is reported by then")
            uncounted = (amounts["payments"] == 0) & (amounts["paid"] > 0)
            _refuse(paid, uncounted, "an amount is paid, but the number of payments is 0")

    def __repr__(self) -> str:
        return f"Claims(triangles of shape {np.shape(self.paid.cumulative)})"


def _refuse(triangle: RunOff, wrong: np.ndarray, cause: str) -> None:
    if wrong.any():
        raise InputError(f"at {triangle._cell(*np.argwhere(wrong)[0])}, {cause}")


def require_same_cells(paid: RunOff, other: RunOff, name: str) -> None:
    def cells(triangle: RunOff) -> dict[tuple[str, int], str]:
        reached = np.minimum(np.asarray(triangle.elapsed), len(triangle.developments) - 1)
        return {
            (origin, j): triangle._cell(i, j)
            for i, origin in enumerate(triangle.origins)
            for j in range(reached[i] + 1)
        }

    ours, theirs = cells(paid), cells(other)
    for first, second, has, lacks in ((ours, theirs, "paid", name), (theirs, ours, name, "paid")):
        extra = [cell for key, cell in first.items() if key not in second]
        if extra:
            raise InputError(
                f"the triangles do not match: {extra[0]} is in {has} but not in {lacks}"
            )
    if paid.periods_per_year != other.periods_per_year:
        raise InputError(
            f"the triangles do not match: paid and {name} have development periods "
            "of different lengths"
        )
