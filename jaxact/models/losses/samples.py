"""Observed claim sizes, claim counts and totals of claims."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable
from jaxact.errors import DataWarning, InputError, warn
from jaxact.limits import TABLE_ROWS
from jaxact.models.base import with_fields
from jaxact.numerics.tracing import is_traced, on_device, on_host
from jaxact.reading import WasRead, with_reading

FEWEST_IN_TAIL = 5  # claims above a threshold


def _arrays(**values: Any) -> dict[str, Any]:
    """Float arrays. Each after the first is a scalar or has the first one's shape."""
    library: Any = jnp if is_traced(values) else np
    try:
        given = {name: value for name, value in values.items() if value is not None}
        arrays = {name: library.asarray(value, float) for name, value in given.items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"{' and '.join(values)} must be arrays of numbers: {error}") from None
    (first, main), *others = arrays.items()
    if not main.ndim or not main.size:
        raise InputError(f"{first} must be an array with at least one value")
    for name, array in others:
        if array.shape not in ((), main.shape):
            raise InputError(f"{name} has shape {array.shape}, but {first} has {main.shape}")
    return arrays


def _refuse(wrong: np.ndarray, values: np.ndarray, cause: str) -> None:
    if wrong.any():
        position = np.argmax(wrong)
        raise InputError(f"the value {values.flat[position]:g} at position {position} {cause}")


def _require_claims(sizes: np.ndarray, truncation: Any, limit: Any) -> None:
    _refuse((sizes < 0) | np.isinf(sizes), sizes, "is negative or infinite")
    ordered = np.greater_equal(truncation, 0) & np.greater(limit, truncation)
    if not np.all(ordered | np.isnan(sizes)):
        raise InputError("the truncation must not be negative, and the limit must lie above it")
    _refuse((sizes > 0) & (sizes < truncation), sizes, "is below its truncation")
    if not (sizes > 0).any():
        raise InputError("there is no claim above zero")


def _require_bands(lower: np.ndarray, upper: np.ndarray, truncation: Any) -> None:
    _refuse(
        ~((lower >= 0) & (lower < upper)), lower, "is negative, or not below its band's upper end"
    )
    _refuse(np.isinf(upper) & (lower == 0), lower, "begins a band that holds every claim")
    if truncation is not None:
        _refuse(lower < truncation, lower, "begins a band below the truncation")
    elif lower.min() > 0:
        warn(
            f"the first band begins at {lower.min():g}, so no claim is taken to be smaller. If "
            "smaller ones went unrecorded, give that as the truncation",
            DataWarning,
        )


def _require_weights(weights: np.ndarray, values: np.ndarray) -> None:
    if weights.shape != values.shape:
        raise InputError("there must be one weight for each row")
    wrong = ~((weights >= 0) & np.isfinite(weights)) & ~np.isnan(values)
    _refuse(wrong, weights, "is not a weight: it is negative, infinite or missing")
    if not np.any(weights[~np.isnan(values)] > 0):
        raise InputError("every weight is zero")


def repeated(weights: Any, *columns: Any) -> list[Any]:
    """Each row as often as its weight, which must be a whole number."""
    weights = np.asarray(weights, float)
    _require_weights(weights, np.asarray(columns[0], float))
    weights = np.nan_to_num(weights)
    _refuse(weights % 1 != 0, weights, "is not a whole number, as the weight of a count must be")
    if weights.sum() > TABLE_ROWS:
        raise InputError(
            f"the weights add up to {weights.sum():,.0f} rows, past the limit of {TABLE_ROWS:,}"
        )
    times = weights.astype(int)
    return [np.repeat(column, times) if np.ndim(column) else column for column in columns]


def _check_counts(counts: np.ndarray, exposure: np.ndarray) -> None:
    _refuse((counts < 0) | np.isinf(counts), counts, "is not a count: it is negative or infinite")
    _refuse(np.nan_to_num(counts) % 1 != 0, counts, "is not a whole number")
    _check_exposure(counts, exposure, "{:g} claim(s)")


def _check_exposure(claims: np.ndarray, exposure: np.ndarray, wording: str) -> None:
    """Refuse what is no exposure, and warn of claims that will be left out."""
    out_of_range = (exposure < 0) | np.isinf(exposure)
    _refuse(out_of_range, exposure, "is not an exposure: it is negative or infinite")
    lost = (claims > 0) & ~(exposure > 0)
    if lost.any():
        warn(
            f"{wording.format(claims[lost].sum())} in {lost.sum()} row(s) with no exposure are "
            "left out",
            DataWarning,
        )


class Losses(eqx.Module, WasRead, Plottable):
    """Claim sizes, from the ground up.

    Claims of zero are dropped with a warning and counted in `zeros`. NaN marks an absent claim,
    which lets samples of unequal size share a batch.

    Args:
        amounts: the claims.
        truncation: the threshold below which a claim goes unrecorded: one number, or one for each
            claim.
        limit: likewise, the amount at which a claim is censored: one that reaches it is at least
            that large.
        weights: the number of claims that each row stands for. It need not be whole.
    """

    amounts: Array
    truncation: Array | None
    limit: Array | None
    zeros: Array
    weights: Array | None = None
    lower: Array | None = None  # of grouped claims, whose `amounts` are their bands' upper ends

    def __init__(
        self, amounts: Any, *, truncation: Any = None, limit: Any = None, weights: Any = None
    ) -> None:
        arrays = _arrays(amounts=amounts, truncation=truncation, limit=limit, weights=weights)
        sizes = arrays["amounts"]
        zeros = (sizes == 0).sum(-1)
        if not is_traced(arrays):
            if weights is not None:
                _require_weights(arrays["weights"], sizes)
            _require_claims(sizes, arrays.get("truncation", 0.0), arrays.get("limit", np.inf))
            if zeros.any():
                warn(f"{zeros.sum():,} claim(s) of zero are left out", DataWarning)
                if sizes.ndim == 1:
                    kept = sizes != 0
                    arrays = {
                        name: array[kept] if array.ndim else array for name, array in arrays.items()
                    }
        fields = (arrays["amounts"], arrays.get("truncation"), arrays.get("limit"), zeros)
        self.amounts, self.truncation, self.limit, self.zeros = jax.device_put(fields)
        self.weights, self.lower = jax.device_put(arrays.get("weights")), None

    @classmethod
    def grouped(cls, lower: Any, upper: Any, counts: Any, *, truncation: Any = None) -> "Losses":
        """The `counts` of claims in the bands lower < claim ≤ upper. An upper end may be infinite.

        Without a `truncation`, no claim is taken to have fallen below the first band.
        """
        arrays = _arrays(upper=upper, lower=lower, counts=counts, truncation=truncation)
        low, high = arrays["lower"], arrays["upper"]
        library: Any = jnp if is_traced(arrays) else np
        if library is np:
            _require_bands(np.broadcast_to(low, high.shape), high, truncation)
        is_open = library.isinf(high)
        amounts = library.where(is_open, low, high)
        limit = library.where(is_open, low, np.inf)
        if truncation is not None:  # an open band may begin at the truncation itself
            limit = library.maximum(limit, library.nextafter(arrays["truncation"], np.inf))
            amounts = library.where(is_open, limit, amounts)
        losses = cls(amounts, truncation=truncation, limit=limit, weights=arrays["counts"])
        return with_fields(losses, lower=jax.device_put(library.where(is_open, amounts, low)))

    def above(self, threshold: float) -> "Losses":
        """The claims above a threshold, which becomes their truncation."""
        if is_traced(self, threshold) or self.amounts.ndim != 1:
            raise InputError("above takes one sample of claims, outside jit, vmap and grad")
        if not 0 <= threshold < np.inf:
            raise InputError(f"the threshold must be zero or more, not {threshold}")
        own = on_host(self)
        sizes = own.amounts if own.limit is None else np.minimum(own.amounts, own.limit)
        kept = sizes > threshold
        if own.lower is not None:
            _refuse(kept & (own.lower < threshold), sizes, "ends a band that the threshold splits")
            kept |= own.lower >= threshold
        elif own.limit is not None and np.any(~kept & (sizes >= own.limit)):
            warn(
                f"{np.sum(~kept & (sizes >= own.limit)):,} claim(s) are censored below the "
                "threshold, and are left out",
                DataWarning,
            )
        count = np.sum(kept if own.weights is None else own.weights[kept])
        if count < FEWEST_IN_TAIL:
            raise InputError(
                f"too few claims above the threshold {threshold:g}: there are {count:g}, and a fit "
                f"needs {FEWEST_IN_TAIL}. The largest claim is {np.nanmax(sizes):g}"
            )
        own = jax.tree.map(lambda leaf: leaf[kept] if leaf.ndim else leaf, own)
        truncation = np.maximum(0.0 if own.truncation is None else own.truncation, threshold)
        tail = jax.device_put(with_fields(own, truncation=np.asarray(truncation, float)))
        return with_reading(tail, self.reading)

    @property
    def observed(self) -> Array:
        is_claim = on_host(self.amounts) > 0
        if self.weights is not None:
            is_claim &= on_host(self.weights) > 0
        return on_device(is_claim)

    def _counts(self) -> Array:
        """How many claims each row stands for."""
        return jnp.where(self.observed, 1.0 if self.weights is None else self.weights, 0.0)

    @property
    def _observations(self) -> Array | None:
        return None if self.weights is None else jnp.sum(self._counts())

    def _least_truncation(self) -> Array:
        if self.truncation is None:
            return jnp.zeros(())
        least = jnp.min(jnp.where(self.observed, self.truncation, jnp.inf))
        return jnp.where(jnp.isinf(least), jnp.nanmax(self.truncation), least)

    def _sizes(self) -> Array:
        """The amounts, capped at the limit, with a harmless stand-in for those that are absent.

        A band's is its middle.
        """
        amounts = self.amounts if self.lower is None else (self.lower + self.amounts) / 2
        capped = amounts if self.limit is None else jnp.minimum(amounts, self.limit)
        largest = jnp.max(jnp.where(self.observed, capped, 0.0))
        least = 1.0 if self.truncation is None else 1.0 + self.truncation
        return jnp.where(self.observed, capped, jnp.where(largest > 0, largest, least))

    def _mean(self, values: Array) -> Array:
        counts = self._counts()
        return jnp.sum(counts * jnp.where(self.observed, values, 0.0)) / jnp.sum(counts)

    def __repr__(self) -> str:
        return f"Losses(shape {np.shape(self.amounts)})"


class Counts(eqx.Module, WasRead, Plottable):
    """Numbers of claims, each with its exposure.

    A row with no exposure, or a count of NaN, adds nothing. With `weights`, as in a table of
    frequencies, each row is repeated that often.
    """

    counts: Array
    exposure: Array

    def __init__(self, counts: Any, exposure: Any = 1.0, *, weights: Any = None) -> None:
        arrays = _arrays(counts=counts, exposure=exposure)
        if weights is not None:
            arrays = dict(zip(arrays, repeated(weights, *arrays.values()), strict=True))
        counts = arrays["counts"]
        exposure = jnp.broadcast_to(arrays["exposure"], counts.shape)
        if not is_traced(counts, exposure):
            _check_counts(counts, np.asarray(exposure))
        self.counts, self.exposure = jax.device_put((counts, exposure))

    @property
    def observed(self) -> Array:
        return (self.exposure > 0) & ~jnp.isnan(self.counts)

    def _values(self) -> tuple[Array, Array]:
        """Counts and exposures, both zero in the rows that add nothing."""
        counts = jnp.where(self.observed, self.counts, 0.0)
        exposure = jnp.where(self.observed, self.exposure, 0.0)
        return counts, exposure

    def __repr__(self) -> str:
        return f"Counts(shape {np.shape(self.counts)})"


class Totals(eqx.Module, WasRead, Plottable):
    """The total claims of each policy or cell, zeros included, each with its exposure.

    A row with no exposure, or an amount of NaN, adds nothing.
    """

    amounts: Array
    exposure: Array

    def __init__(self, amounts: Any, exposure: Any = 1.0) -> None:
        arrays = _arrays(amounts=amounts, exposure=exposure)
        amounts = arrays["amounts"]
        exposure = jnp.broadcast_to(arrays["exposure"], amounts.shape)
        if not is_traced(amounts, exposure):
            _refuse((amounts < 0) | np.isinf(amounts), amounts, "is negative or infinite")
            _check_exposure(amounts, np.asarray(exposure), "claims of {:g}")
        self.amounts, self.exposure = jax.device_put((amounts, exposure))

    @property
    def observed(self) -> Array:
        return (self.exposure > 0) & ~jnp.isnan(self.amounts)

    def _values(self) -> tuple[Array, Array]:
        """Amounts and exposures, both zero in the rows that add nothing."""
        observed = self.observed
        return jnp.where(observed, self.amounts, 0.0), jnp.where(observed, self.exposure, 0.0)

    def __repr__(self) -> str:
        return f"Totals(shape {np.shape(self.amounts)})"
