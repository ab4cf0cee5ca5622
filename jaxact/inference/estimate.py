"""A quantity with its uncertainty."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxact.display import as_html
from jaxact.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_SECTIONS = 10


class Estimate(NamedTuple):
    """A quantity, its standard error and a central interval. Each has the structure of the quantity.

    Attributes:
        estimate: the value at the fitted model, or the median over a posterior.
        standard_error: by the delta method, or the standard deviation over the draws.
        lower, upper: the ends of the interval.
        monte_carlo_error: the standard error that the finite number of draws gives the less certain end;
            zero for the delta method.
    """

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    monte_carlo_error: Any

    def to_frame(self) -> "pd.DataFrame":
        """A row for each number in the quantity, named by its place."""
        import pandas as pd

        leaves = jax.tree_util.tree_leaves_with_path(self.estimate)
        names = [
            jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(at)) if at else "")
            for path, leaf in leaves
            for at in np.ndindex(np.shape(leaf))
        ]
        columns = {
            name: np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(part)]) for name, part in self._asdict().items()
        }
        return pd.DataFrame({"quantity": names} | columns)

    def _repr_html_(self) -> str | None:
        return as_html(self)


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")
    return (1 - level) / 2, (1 + level) / 2


def normal_estimate(value: Any, error: Any, level: float) -> Estimate:
    """The interval of a normal distribution."""
    z = NormalDist().inv_cdf(tails(level)[1])
    lower, upper = (jax.tree.map(lambda v, e, z=z: v + z * e, value, error) for z in (-z, z))
    return Estimate(value, error, lower, upper, jax.tree.map(lambda e: 0 * e, error))


def _quantiles(values: np.ndarray, probabilities: tuple[float, ...]) -> list[np.ndarray]:
    """Quantiles over the last axis that pass over NaN; much faster than `np.nanquantile`."""
    ordered = np.sort(values, -1)
    last = np.maximum(np.sum(~np.isnan(ordered), -1, keepdims=True) - 1, 0)
    results = []
    for probability in probabilities:
        position = probability * last
        below, above = (np.take_along_axis(ordered, f(position).astype(int), -1) for f in (np.floor, np.ceil))
        results.append(np.where(above == below, below, below + (position % 1) * (above - below))[..., 0])
    return results


def _describe(draws: Any, centre: Any, level: float) -> Estimate:
    values = np.ascontiguousarray(np.moveaxis(np.asarray(draws, float), 0, -1))
    with np.errstate(all="ignore"):
        lower, median, upper = _quantiles(values, (tails(level)[0], 0.5, tails(level)[1]))
        known = ~np.isnan(values)
        count = np.sum(known, -1)
        mean = np.sum(values, -1, where=known) / count
        spread = np.sqrt(np.sum((values - mean[..., None]) ** 2, -1, where=known) / (count - 1))
        # Consecutive sections, so that the autocorrelation of a chain counts.
        sections = min(_SECTIONS, values.shape[-1])
        length = values.shape[-1] // sections
        parts = values[..., : sections * length].reshape((*values.shape[:-1], sections, length))
        variance = np.max([np.var(end, -1) for end in _quantiles(parts, tails(level))], 0) / (sections - 1)
    figures = (
        median if centre is None else centre,
        np.where(count > 1, spread, np.nan),
        lower,
        upper,
        np.sqrt(variance),
    )
    return Estimate(*(np.asarray(figure)[()] for figure in figures))


def empirical_estimate(draws: Any, centre: Any, level: float) -> Estimate:
    """The percentile interval of draws along the first axis. Without a `centre`, the estimate is the median."""
    leaves, structure = jax.tree.flatten(draws)
    centres = [None] * len(leaves) if centre is None else jax.tree.leaves(centre)
    described = [_describe(leaf, value, level) for leaf, value in zip(leaves, centres, strict=True)]
    return Estimate(*(jax.tree.unflatten(structure, column) for column in zip(*described, strict=True)))
