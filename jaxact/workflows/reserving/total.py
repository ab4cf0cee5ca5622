"""The total of several segments' reserves, whose errors are correlated."""

import contextlib
import dataclasses
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.reserving.economy import read_correlation
from jaxact.data.tables.words import quoted
from jaxact.display import Plottable
from jaxact.errors import DataWarning, InputError, about, warn
from jaxact.models.validation import is_correlation, require_correlation
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.tracing import array_library, is_traced, nan_unless, on_host
from jaxact.workflows.reserving.cautions import keeps_warnings
from jaxact.workflows.reserving.percentiles import (
    checked_levels,
    error_of_deviation,
    error_of_quantile,
    normal_scores,
    with_moments,
)
from jaxact.workflows.reserving.result import Reserve

if TYPE_CHECKING:
    import pandas as pd

_MOST_DRAWS, _LEAST_DRAWS = 400_000, 20_000
_VALUES = 8_000_000  # draws x segments, within those bounds
_BLOCK = 10_000  # draws that are held at once


@dataclasses.dataclass(frozen=True, repr=False)
class ReserveTotal(Plottable):
    """The sum of several reserves, with its prediction error and percentiles.

    Attributes:
        segments: each `Reserve` by name.
        correlation: of their errors, in that order.
    """

    segments: Mapping[str, Reserve]
    correlation: Any
    _key: Array | None = None
    _is_joint: bool = False

    def _by_segment(self, figure: str) -> Any:
        values = on_host([getattr(own, figure) for own in self.segments.values()])
        return array_library(values).array(values)

    @property
    def reserve(self) -> Any:
        """The sum of the reserves."""
        return self._by_segment("reserve").sum()

    def _covariances(self, figure: str = "standard_error") -> Any:
        """Of each segment with the total."""
        errors = self._by_segment(figure)
        return errors * (self.correlation @ errors)

    @property
    def standard_error(self) -> Any:
        """√(Σ ρ(a, b) e(a) e(b)), for the segments' errors e."""
        return abs(self._covariances().sum()) ** 0.5

    @property
    def has_one_year_error(self) -> bool:
        """Whether every segment has one."""
        return all("one_year_standard_error" in own.details for own in self.segments.values())

    @property
    def one_year_standard_error(self) -> Any:
        """Likewise from the segments' one-year errors, with the same correlation."""
        return abs(self._covariances("one_year_standard_error").sum()) ** 0.5

    def one_year_quantile(self, probability: Any = 0.995) -> np.ndarray:
        """As for a `Reserve`: of the lognormal with the one-year error."""
        error = float(self.one_year_standard_error)
        return with_moments(float(self.reserve), error, normal_scores(probability))

    @property
    def shares(self) -> Any:
        """Each segment's share of the error: its covariance with the total, over the variance."""
        covariances = self._covariances()
        with np.errstate(invalid="ignore", divide="ignore"):
            return covariances / covariances.sum()

    @cached_property
    def draws(self) -> np.ndarray:
        """Simulated totals: of a joint bootstrap, or of each distribution by a Gaussian copula."""
        results = list(self.segments.values())
        if self._is_joint:
            return np.sum([np.sum(np.asarray(own.draws), 1) for own in results], 0)
        values, vectors = np.linalg.eigh(self.correlation)
        factor = vectors * np.sqrt(np.maximum(values, 0))
        seed = 0 if self._key is None else np.asarray(jax.random.key_data(self._key))
        random = np.random.default_rng(seed)
        from_scores = [own._from_normal_scores() for own in results]
        blocks = []
        for _ in range(np.clip(_VALUES // len(results), _LEAST_DRAWS, _MOST_DRAWS) // _BLOCK):
            scores = factor @ random.standard_normal((len(results), _BLOCK))
            blocks.append(sum(own(z) for own, z in zip(from_scores, scores, strict=True)))
        return np.concatenate(blocks)

    def quantile(self, probability: Any) -> np.ndarray:
        """Percentiles of the total outstanding payments, from `draws`."""
        return np.quantile(self.draws, checked_levels(probability))

    def quantile_error(self, probability: float) -> float:
        """The Monte Carlo standard error of a percentile."""
        return error_of_quantile(self.draws, probability)

    @property
    def _is_simulated(self) -> bool:
        """Whether its standard error rests on draws."""
        return any(own.draws is not None for own in self.segments.values())

    @property
    def monte_carlo_errors(self) -> dict[str, float]:
        """As for a `Reserve`. But for a joint bootstrap, the segments' are taken as independent."""
        own = [result.monte_carlo_errors for result in self.segments.values()]
        of_reserve = float(np.linalg.norm([errors["reserve"] for errors in own]))
        if self._is_joint:
            return {"reserve": of_reserve, "standard_error": error_of_deviation(self.draws)}
        total = float(self.standard_error) or np.inf
        slopes = self.correlation @ self._by_segment("standard_error") / total
        effects = slopes * np.array([errors["standard_error"] for errors in own])
        return {"reserve": of_reserve, "standard_error": float(np.linalg.norm(effects))}

    def risk_adjustment(self, level: Any) -> np.ndarray:
        """The percentile at a confidence level, less the reserve."""
        return self.quantile(level) - float(self.reserve)

    def summary(self) -> "pd.DataFrame":
        """A row for each segment and one for the total."""
        import pandas as pd

        columns = {
            "reserve": np.append(self._by_segment("reserve"), self.reserve),
            "standard_error": np.append(self._by_segment("standard_error"), self.standard_error),
            "share": np.append(self.shares, 1.0),
        }
        return pd.DataFrame(columns, pd.Index([*self.segments, "total"], name="segment"))

    def to_frame(self) -> "pd.DataFrame":
        """`summary`, with its labels as columns."""
        return self.summary().reset_index()

    def __repr__(self) -> str:
        if is_traced(self.segments, self.correlation):
            return f"ReserveTotal({len(self.segments)} segments)"
        return (
            f"ReserveTotal({len(self.segments)} segments, {self.reserve:,.2f}, "
            f"standard error {self.standard_error:,.2f})"
        )

    def _repr_html_(self) -> str:
        amount = "{:,.0f}".format
        return self.summary().to_html(formatters=[amount, amount, "{:.1%}".format])


def _from_names(given: Any, names: list[str]) -> list[list[Any]]:
    rows = {str(name): {str(k): v for k, v in row.items()} for name, row in given.items()}
    lacking = [name for name in names if not rows.get(name, {}).keys() >= set(names)]
    if lacking:
        absent = [name for name in names if name not in rows] or lacking
        raise InputError(
            f"the correlation matrix lacks the segment(s) {quoted(absent)}; it has {quoted(rows)}"
        )
    return [[rows[one][other] for other in names] for one in names]


def correlation_matrix(given: Any, names: list[str]) -> Any:
    """From one number for every pair, a matrix in this order or by name, or a file."""
    count = len(names)
    if isinstance(given, str | PathLike):
        table = read_correlation(given)
        with about(f"{given} (with the segments in the order {quoted(names)})"):
            return correlation_matrix(table, names)
    if hasattr(given, "items"):
        given = _from_names(given, names)
    elif not isinstance(given, list | tuple) and np.ndim(given) == 0:
        least = -1 / max(count - 1, 1)
        if not is_traced(given) and not least <= given <= 1:
            raise InputError(
                f"one correlation for {count} segments must lie from {least:.3g} to 1, not {given}"
            )
        given = given + (1 - given) * np.eye(count)
    if not is_traced(given):
        require_correlation(given, count, "segments")
        return np.asarray(given, float)
    matrix = jnp.asarray(given, float)
    if matrix.shape != (count, count):
        require_correlation(np.zeros(matrix.shape), count, "segments")
    return nan_unless(is_correlation(matrix), matrix)


def _depends_on_order(given: Any, count: int) -> bool:
    """Whether a correlation is a matrix with no names, whose pairs may differ."""
    if count < 3 or isinstance(given, str | PathLike) or hasattr(given, "items"):
        return False
    if not isinstance(given, list | tuple) and np.ndim(given) == 0:
        return False
    return is_traced(given) or np.ptp(np.asarray(given)[np.triu_indices(count, 1)]) > 0


def _is_sorted(reserves: Mapping[str, Reserve]) -> bool:
    with contextlib.suppress(TypeError):  # names of several types
        return list(reserves) == sorted(reserves)
    return False


def _check_order(reserves: Mapping[str, Reserve], correlation: Any) -> None:
    """A dict that is an argument of `jit`, `vmap` or `grad` arrives sorted, with its order lost.

    Nothing shows whether it was in that order before, so the matrix is taken as it stands.
    """
    if not (is_traced(reserves) and _is_sorted(reserves)):
        return
    if not _depends_on_order(correlation, len(reserves)):
        return
    order = ", ".join(map(str, reserves))
    warn(
        f"the correlation matrix has no names, and is taken in the order {order}. "
        "jit, vmap and grad sort a dict by its keys, so that may not be the order in which you "
        "wrote the segments. Name its rows and columns, as in pandas.DataFrame(matrix, names, "
        "names), or give a dict of dicts",
        DataWarning,
    )


def _of_joint_draws(reserves: Mapping[str, Reserve]) -> ReserveTotal:
    if not all("same_cells" in own.details for own in reserves.values()):
        raise InputError(
            "the total needs a correlation, or reserves from one bootstrap with same_cells=True"
        )
    if is_traced(reserves):
        raise InputError("add up the reserves of a joint bootstrap outside jit, vmap and grad")
    totals = np.array([np.sum(np.asarray(own.draws), 1) for own in reserves.values()])
    with np.errstate(invalid="ignore", divide="ignore"):  # a segment may have no scatter
        correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(totals)))
    np.fill_diagonal(correlation, 1.0)
    return ReserveTotal(reserves, correlation, _is_joint=True)


@takes_seed
@keeps_warnings
def total_reserve(
    reserves: Mapping[str, Reserve], correlation: Any = None, *, key: Array | None = None
) -> ReserveTotal:
    """The `ReserveTotal` of a dict of reserves.

    Its standard error is by formula, and works under `jit` and `grad`. Its percentiles are
    simulated: each segment keeps its own distribution, and a Gaussian copula joins them.

    Args:
        reserves: by segment. Each needs a prediction error.
        correlation: of their errors: one number for every pair, a matrix in the segments' order, or
            one with names as a DataFrame or a file. Leave it out for a bootstrap with `same_cells`.
            JAX sorts a dict that passes through `jit`, and a bare matrix is then in that order.
        key: for the percentiles. Without it the seed is fixed.

    >>> from jaxact import chain_ladder, read_triangle
    >>> reserves = chain_ladder(read_triangle("three-lines", by="line"))
    >>> errors = [own.standard_error for own in reserves.values()]
    >>> round(float(total_reserve(reserves, 1.0).standard_error / sum(errors)), 9)
    1.0
    """
    if not isinstance(reserves, Mapping) or not reserves:
        raise InputError("total_reserve takes a dict of reserves by segment")
    matrix = None
    if correlation is not None:
        matrix = correlation_matrix(correlation, list(map(str, reserves)))
        _check_order(reserves, correlation)
    if not is_traced(reserves):
        lacking = [name for name, own in reserves.items() if np.isnan(np.asarray(own.errors)[-1])]
        if lacking:
            raise InputError(
                f"the segment(s) {quoted(lacking)} have no prediction error, so the total has none"
            )
    incurred = [name for name, own in reserves.items() if own.triangle.basis is not None]
    if 0 < len(incurred) < len(reserves):
        warn(
            f"the segment(s) {quoted(incurred)} are of incurred claims, so the total has their "
            "IBNR and lacks their case reserves",
            DataWarning,
        )
    return _of_joint_draws(reserves) if matrix is None else ReserveTotal(reserves, matrix, key)
