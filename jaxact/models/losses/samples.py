"""Observed claim sizes, claim counts and totals of claims."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import DataWarning, InputError, warn
from jaxact.numerics.tracing import is_traced, on_device, on_host
from jaxact.reading import WasRead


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


class Losses(eqx.Module, WasRead):
    """Claim sizes, from the ground up.

    Claims of zero are dropped with a warning and counted in `zeros`. NaN marks an absent claim,
    which lets samples of unequal size share a batch.

    Args:
        amounts: the claims.
        truncation: the threshold below which a claim goes unrecorded: one number, or one for each
            claim.
        limit: likewise, the amount at which a claim is censored: one that reaches it is at least
            that large.
    """

    amounts: Array
    truncation: Array | None
    limit: Array | None
    zeros: Array

    def __init__(self, amounts: Any, *, truncation: Any = None, limit: Any = None) -> None:
        arrays = _arrays(amounts=amounts, truncation=truncation, limit=limit)
        sizes = arrays["amounts"]
        zeros = (sizes == 0).sum(-1)
        if not is_traced(arrays):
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

    @property
    def observed(self) -> Array:
        return on_device(on_host(self.amounts) > 0)

    def _sizes(self) -> Array:
        """The amounts, capped at the limit, with a harmless stand-in for those that are absent."""
        capped = self.amounts if self.limit is None else jnp.minimum(self.amounts, self.limit)
        largest = jnp.max(jnp.where(self.observed, capped, 0.0))
        least = 1.0 if self.truncation is None else 1.0 + self.truncation
        return jnp.where(self.observed, capped, jnp.where(largest > 0, largest, least))

    def _mean(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.observed, values, 0.0)) / jnp.sum(self.observed)

    def __repr__(self) -> str:
        return f"Losses(shape {np.shape(self.amounts)})"


class Counts(eqx.Module, WasRead):
    """Numbers of claims, each with its exposure.

    A row with no exposure, or a count of NaN, adds nothing.
    """

    counts: Array
    exposure: Array

    def __init__(self, counts: Any, exposure: Any = 1.0) -> None:
        arrays = _arrays(counts=counts, exposure=exposure)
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


class Totals(eqx.Module, WasRead):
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
