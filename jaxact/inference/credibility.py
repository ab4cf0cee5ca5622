"""Bühlmann and Straub's credibility: pooling where the estimate is a weighted mean."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html, as_text
from jaxact.errors import DataWarning, FitWarning, InputError, warn
from jaxact.frames import as_pandas
from jaxact.numerics.tracing import array_library, is_traced, nan_unless, on_device

if TYPE_CHECKING:
    import pandas as pd


class Credibility(eqx.Module, Plottable):
    """The premium Z x `individual` + (1 - Z) x `collective` of each segment.

    Attributes:
        segments: their names.
        weights, individual: each segment's total weight, and its weighted mean; NaN without data.
        factors: Z = weight/(weight + `within`/`between`).
        premiums: for a unit of weight.
        standard_errors: the root mean square error of each premium, if the variances are right.
        collective: the mean of the segments, weighted by Z.
        within: the variance of an observation of weight 1 about its segment's true mean.
        between: the variance of the segments' true means.
    """

    segments: tuple[Any, ...] = eqx.field(static=True)
    weights: Array
    individual: Array
    factors: Array
    premiums: Array
    standard_errors: Array
    collective: Array
    within: Array
    between: Array

    def summary(self) -> "pd.DataFrame":
        """A row for each segment."""
        import pandas as pd

        columns = {
            "weight": self.weights,
            "individual": self.individual,
            "credibility": self.factors,
            "premium": self.premiums,
            "standard_error": self.standard_errors,
        }
        index = pd.Index(self.segments, name="segment", tupleize_cols=False)
        return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()}, index)

    def to_frame(self) -> "pd.DataFrame":
        """`summary`, with its labels as a column."""
        return self.summary().reset_index()

    _repr_html_ = as_html

    def __repr__(self) -> str:
        return as_text(self)


def _floats(name: str, values: Any) -> Any:
    try:
        return array_library(values).asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} must be an array of numbers: {error}") from None


def _order(what: str, labels: Any, wanted: Any, may_differ: bool = False) -> Any:
    """The positions that pair pandas' labels with those `wanted`, with a warning of any doubt.

    With `may_differ`, labels that have nothing in common, as ratio.1 and weight.1, raise none.
    """
    as_given = slice(None)
    if labels.equals(wanted) or len(labels) != len(wanted):
        return as_given
    is_shared = labels.isin(wanted)
    if labels.is_unique and is_shared.all():
        warn(f"the {what} are in another order, and are paired by label", DataWarning)
        return labels.get_indexer(wanted)
    if is_shared.any() or not may_differ:
        warn(f"the {what} have other labels, and are paired by position", DataWarning)
    return as_given


def _aligned(ratios: Any, weights: Any, by: Any) -> tuple[Any, Any]:
    """The weights and `by`, in the order of the first of the three that has pandas' labels."""
    if hasattr(ratios, "columns") and hasattr(weights, "columns"):
        if not ratios.index.equals(weights.index):
            raise InputError("the ratios and the weights must have the same segments, in one order")
        periods = _order("weights' columns", weights.columns, ratios.columns, may_differ=True)
        return weights.iloc[:, periods], by

    def is_series(values: Any) -> bool:
        return hasattr(values, "iloc") and values.ndim == 1

    if is_series(ratios) and is_series(weights):
        weights = weights.iloc[_order("weights' rows", weights.index, ratios.index)]
    first = ratios if is_series(ratios) else weights
    if is_series(first) and is_series(by):
        by = by.iloc[_order("rows of `by`", by.index, first.index)]
    return weights, by


def _segments(ratios: Any, shape: tuple[int, ...], by: Any) -> tuple[tuple[Any, ...], np.ndarray]:
    """Their names, and each observation's place among them."""
    if by is None:
        if len(shape) != 2:
            raise InputError(
                "give the ratios as segments x periods, or name their segments in `by`"
            )
        names = ratios.index.tolist() if hasattr(ratios, "columns") else range(shape[0])
        return tuple(names), np.repeat(np.arange(shape[0]), shape[1])
    import pandas as pd

    if np.shape(by) != shape or len(shape) != 1:
        raise InputError(f"`by` has the shape {np.shape(by)}, but the ratios have {shape}")
    codes, names = pd.factorize(pd.Series(by))
    if np.any(codes < 0):
        raise InputError(f"the ratio at position {np.argmin(codes)} has no segment")
    return tuple(names.tolist()), codes


def _in_range(ratios: Any, weights: Any) -> Any:
    has_bad_ratio = (abs(ratios) == np.inf) & (weights > 0)
    return ~(has_bad_ratio | (weights < 0) | (weights == np.inf)).any()


def _check(ratios: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> None:
    if not _in_range(ratios, weights):
        raise InputError("the ratios must be finite, and the weights finite and not negative")
    unweighted = np.isfinite(ratios) & np.isnan(weights)
    if unweighted.any():
        warn(f"{unweighted.sum()} ratio(s) with no weight are left out", DataWarning)
    periods = np.bincount(codes, ~np.isnan(ratios) & (weights > 0))
    if np.count_nonzero(periods) < 2 or periods.max() < 2:
        raise InputError("credibility needs two segments with data, and one with two periods")


def credibility(ratios: Any, weights: Any = None, *, by: Any = None) -> Credibility:
    """Credibility premiums from each segment's ratios X, such as loss ratios, and their weights w.

    With the segments' weighted means X(i), their mean X, I segments and n(i) periods,

        within = Σ w (X - X(i))²/Σ (n(i) - 1),
        between = (Σ w(i) (X(i) - X)² - (I - 1) within)/(Σ w(i) - Σ w(i)²/Σ w(i)), or else 0.

    It works under `jit` and `grad`, where data that a plain call refuses gives NaN.

    Source: Bühlmann and Gisler (2005).

    Args:
        ratios: segments x periods, as an array or a DataFrame. NaN is no observation.
        weights: of the same shape. Without them this is Bühlmann's model.
        by: for ratios in one column, the segment of each. It and the weights are paired with the
            ratios by pandas' labels where those are the same, and else by position.
    """
    ratios, weights = as_pandas(ratios), as_pandas(weights)
    weights, by = _aligned(ratios, weights, by)
    x = _floats("ratios", ratios)
    w = np.ones(x.shape) if weights is None else _floats("weights", weights)
    if w.shape != x.shape:
        raise InputError(f"the weights have the shape {w.shape}, but the ratios have {x.shape}")
    names, codes = _segments(ratios, x.shape, by)
    x, w, library = x.ravel(), w.ravel(), array_library(x, w)
    if library is np:
        _check(x, w, codes)

    def by_segment(values: Any) -> Any:
        size = {"minlength" if library is np else "length": len(names)}
        return library.bincount(codes, values, **size)

    in_range = _in_range(x, w)
    seen = ~library.isnan(x) & (w > 0)
    x, w = library.where(seen, x, 0.0), library.where(seen, w, 0.0)
    own_weights = by_segment(w)
    has_data = own_weights > 0
    means = by_segment(w * x) / library.where(has_data, own_weights, 1.0)
    total, count = own_weights.sum(), has_data.sum()

    # The two variances
    within = w @ (x - means[codes]) ** 2 / (seen.sum() - count)
    squares = own_weights @ (means - own_weights @ means / total) ** 2
    unbiased = (squares - (count - 1) * within) / (total - own_weights @ own_weights / total)
    between = library.maximum(unbiased, 0.0)
    if not is_traced(between) and unbiased <= 0:
        warn(
            "the segments differ no more than chance explains, so all get the collective premium",
            FitWarning,
        )

    # Each mean has the variance between + within/w(i) about the collective.
    spread = between * own_weights + within
    precisions = own_weights / library.where(spread > 0, spread, 1.0)
    factors = between * precisions
    collective = precisions @ means / precisions.sum()
    premiums = factors * means + (1 - factors) * collective
    of_collective = library.where(within + between > 0, 1 / precisions.sum(), 0.0)
    errors = library.sqrt((1 - factors) * between + (1 - factors) ** 2 * of_collective)
    individual = library.where(has_data, means, np.nan)
    figures = (own_weights, individual, factors, premiums, errors, collective, within, between)
    if library is not np:
        is_valid = in_range & (count > 1) & (seen.sum() > count)
        figures = jax.tree.map(lambda figure: nan_unless(is_valid, figure), figures)
    return Credibility(names, *on_device(figures))
