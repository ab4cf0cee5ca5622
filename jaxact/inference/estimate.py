"""A quantity with its uncertainty."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxact.display import Plottable, as_html
from jaxact.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SECTIONS = 10


class Estimate(NamedTuple):
    """A quantity, its standard error and a central interval, each structured as the quantity is.

    Attributes:
        estimate: the value at the fitted model, or the median over a posterior.
        standard_error: by the delta method, or the standard deviation over the draws.
        lower, upper: the ends of the interval.
        monte_carlo_error: the standard error that the finite number of draws gives the less certain
            end; zero for the delta method, unless a filtered state is simulated.
    """

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    monte_carlo_error: Any

    def to_frame(self) -> "pd.DataFrame":
        """A row for each number in the quantity, named by its place."""
        import pandas as pd

        names = []
        for path, leaf in jax.tree_util.tree_leaves_with_path(self.estimate):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            names += [f"{name}{list(at)}" if at else name for at in np.ndindex(np.shape(leaf))]
        columns = {
            name: np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(part)])
            for name, part in self._asdict().items()
        }
        return pd.DataFrame({"quantity": names} | columns)

    def plot(self, kind: str | None = None, ax: Any = None) -> "Axes":
        """As for every result."""
        return Plottable.plot(self, kind, ax)

    def _repr_html_(self) -> str | None:
        return as_html(self)


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")
    return (1 - level) / 2, (1 + level) / 2


def normal_estimate(value: Any, error: Any, level: float, draws: int | None = None) -> Estimate:
    """The interval of a normal distribution, whose `error` may come from so many `draws`."""
    z = NormalDist().inv_cdf(tails(level)[1])
    noise = 0.0 if draws is None else z / np.sqrt(2 * draws)
    lower = jax.tree.map(lambda centre, spread: centre - z * spread, value, error)
    upper = jax.tree.map(lambda centre, spread: centre + z * spread, value, error)
    return Estimate(value, error, lower, upper, jax.tree.map(lambda spread: noise * spread, error))


def _quantiles(values: np.ndarray, probabilities: tuple[float, ...]) -> list[np.ndarray]:
    """Quantiles over the last axis that pass over NaN; much faster than `np.nanquantile`."""
    ordered = np.sort(values, -1)
    last = np.maximum(np.sum(~np.isnan(ordered), -1, keepdims=True) - 1, 0)
    results = []
    for probability in probabilities:
        position = probability * last
        below = np.take_along_axis(ordered, np.floor(position).astype(int), -1)
        above = np.take_along_axis(ordered, np.ceil(position).astype(int), -1)
        between = below + (position % 1) * (above - below)
        results.append(np.where(above == below, below, between)[..., 0])
    return results


def _standard_deviation(values: np.ndarray) -> np.ndarray:
    """Over the last axis, passing over NaN."""
    known = ~np.isnan(values)
    count = np.sum(known, -1)
    mean = np.sum(values, -1, where=known) / count
    squares = np.sum((values - mean[..., None]) ** 2, -1, where=known)
    return np.where(count > 1, np.sqrt(squares / (count - 1)), np.nan)


def _monte_carlo_error(values: np.ndarray, level: float) -> np.ndarray:
    """The standard error of the less certain end, from its spread over sections of the draws.

    The sections are consecutive, so that the autocorrelation of a chain counts.
    """
    sections = min(_SECTIONS, values.shape[-1])
    length = values.shape[-1] // sections
    parts = values[..., : sections * length].reshape((*values.shape[:-1], sections, length))
    variances = [np.var(end, -1) for end in _quantiles(parts, tails(level))]
    return np.sqrt(np.max(variances, 0) / (sections - 1))


def _describe(draws: Any, centre: Any, level: float) -> Estimate:
    values = np.ascontiguousarray(np.moveaxis(np.asarray(draws, float), 0, -1))
    low, high = tails(level)
    with np.errstate(all="ignore"):
        lower, median, upper = _quantiles(values, (low, 0.5, high))
        spread = _standard_deviation(values)
        error = _monte_carlo_error(values, level)
    figures = (median if centre is None else centre, spread, lower, upper, error)
    return Estimate(*(np.asarray(figure)[()] for figure in figures))


def empirical_estimate(draws: Any, centre: Any, level: float) -> Estimate:
    """The percentile interval of draws along the first axis, about `centre` or else the median."""
    leaves, structure = jax.tree.flatten(draws)
    centres = [None] * len(leaves) if centre is None else jax.tree.leaves(centre)
    described = [_describe(leaf, value, level) for leaf, value in zip(leaves, centres, strict=True)]
    columns = zip(*described, strict=True)
    return Estimate(*(jax.tree.unflatten(structure, column) for column in columns))
