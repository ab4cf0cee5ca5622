"""The distribution of aggregate claims, by any method."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.display import Plottable, as_html, as_text, keeps_inputs
from jaxact.errors import (
    FitWarning,
    InputError,
    require_choice,
    require_count,
    warn,
    warn_of_no_effect,
)
from jaxact.inference import chunks
from jaxact.inference.progress import label_if_wanted
from jaxact.models.base import as_float
from jaxact.models.losses import approximations
from jaxact.models.losses.compound import AggregateClaims
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.tracing import is_traced, jumping_with, nan_unless, nan_with
from jaxact.programs import Effort, program
from jaxact.workflows.losses.on_lattice import LATTICES, on_lattice

if TYPE_CHECKING:
    import pandas as pd

METHODS = (*LATTICES, *approximations.METHODS, "simulation")
MAX_PATHS, MAX_CLAIMS = 10**8, 1e11
PATHS, LANES = 100_000, 1024
_SKEWNESS_LIMIT = 1.2
_HIGHEST_LEVEL = 1 - 1e-9
_FIGURES = ("cdf", "stop_loss", "var", "tvar")
_MOMENT_NAMES = ("mean", "variance", "third moment", "fourth moment", "fifth moment")

# Values and their errors. Each has a row for each argument, and two columns: `cdf` and `stop_loss`
# for amounts, or `var` and `tvar` for levels. Every method gives those by amount, then by level.
Figures = tuple[Any, Any]


class Aggregate(eqx.Module, Plottable):
    """Figures of the total S of claims.

    Attributes:
        cdf, stop_loss: P(S ≤ x) and E max(S - x, 0), for each x in `at`.
        var, tvar: the quantile and the mean of the quantiles above it, for each of `levels`.
        errors: by those four names, the estimated error of a lattice or the standard error of a
            simulation. An approximation from cumulants has none, and gives NaN.
    """

    method: str = eqx.field(static=True)
    at: Array
    levels: Array
    cdf: Array
    stop_loss: Array
    var: Array
    tvar: Array
    errors: dict[str, Array]

    def to_frame(self) -> "pd.DataFrame":
        """The same as `summary`."""
        return self.summary()

    _repr_html_ = as_html

    def __repr__(self) -> str:
        return as_text(self)

    def summary(self) -> "pd.DataFrame":
        """A row for each figure, with its argument, value and error."""
        import pandas as pd

        arguments = (self.at, self.at, self.levels, self.levels)
        parts = [
            pd.DataFrame(
                {
                    "figure": name,
                    "argument": np.ravel(where),
                    "value": np.ravel(getattr(self, name)),
                    "error": np.ravel(self.errors[name]),
                }
            )
            for name, where in zip(_FIGURES, arguments, strict=True)
        ]
        return pd.concat(parts, ignore_index=True)


@program(static_argnums=(0, 1))
def _from_cumulants(
    method: str, order: float, cumulants: Array, at: Array, levels: Array
) -> list[Figures]:
    """The figures of the standardised total, scaled back. They have no estimate of error."""
    law = approximations.approximation(method, order, cumulants)
    mean, sd = cumulants[0], jnp.sqrt(cumulants[1])
    y = (at - mean) / sd
    by_amount = jnp.stack([law.cdf(y), sd * law.stop_loss(y)], 1)
    var = jax.vmap(law.quantile)(levels)
    tvar = var + law.stop_loss(var) / (1 - levels)
    by_level = mean + sd * jnp.stack([var, tvar], 1)
    return [(values, jnp.full_like(values, jnp.nan)) for values in (by_amount, by_level)]


def _check_cumulants(claims: AggregateClaims, method: str, cumulants: Array) -> None:
    """Refuse an infinite cumulant, and warn of a skewness that the normal power cannot follow."""
    endless = np.isinf(np.asarray(cumulants))
    if endless.any():
        raise InputError(
            f"the {method} approximation needs the {_MOMENT_NAMES[np.argmax(endless)]}, "
            "which is infinite; use fft, or set a retention"
        )
    if method == "normal-power":
        skewness = float(claims.skewness)
        if abs(skewness) > _SKEWNESS_LIMIT:
            warn(
                f"the skewness is {skewness:.2f}, "
                f"and the normal power approximation is poor beyond {_SKEWNESS_LIMIT}",
                FitWarning,
            )


def _approximated(
    claims: AggregateClaims, at: Array, levels: Array, method: str, order: float
) -> list[Figures]:
    if order not in approximations.ORDERS:
        raise InputError(f"order must be 0.5, 1 or 1.5, not {order!r}")
    cumulants = claims.cumulants(approximations.cumulants_needed(method, order))
    if not is_traced(cumulants):
        _check_cumulants(claims, method, cumulants)
    return _from_cumulants(method, order, cumulants, at, levels)


def over_paths(
    run: Callable[[Array], Any], paths: int, traced: bool, label: str | None, lanes: int = LANES
) -> Any:
    """Apply a compiled function of path numbers to all paths, `lanes` at a time."""
    if not traced:
        return chunks.map_chunks(run, np.arange(paths), lanes, label)
    block_count = (paths + lanes - 1) // lanes
    blocks = lax.map(run, jnp.arange(block_count * lanes).reshape(-1, lanes))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:paths], blocks)


@program(effort=Effort.FULL)
def _totals(claims: AggregateClaims, key: Array, paths: Array) -> Array:
    return claims._draw(samplers.seed_of(key), paths)


def require_claims_in_limit(count: float, remedy: str) -> None:
    """Refuse a simulation that is expected to draw too many claims."""
    if count > MAX_CLAIMS:
        raise InputError(
            f"the simulation would draw {count:.1e} claims, "
            f"past the limit of {MAX_CLAIMS:.0e}; {remedy}"
        )


@takes_seed
def simulate_aggregate(
    claims: AggregateClaims, *, key: Array, paths: int = PATHS, progress: bool | None = None
) -> Array:
    """Simulated totals, claim by claim.

    Path i depends on the key and on i alone. It works under `jit` and `vmap`. Its derivative in a
    count or in weights is NaN.
    """
    require_count("paths", paths, 2, MAX_PATHS)
    traced = is_traced(claims, key)
    if not traced:
        claims_per_path = sum(float(frequency.mean) for frequency, _ in claims.groups)
        require_claims_in_limit(max(paths, LANES) * claims_per_path, "use fft")
    label = label_if_wanted("Simulating", progress)
    totals = over_paths(partial(_totals, claims, key), paths, traced, label)
    discrete = [(frequency, severity._weights_within) for frequency, severity in claims.groups]
    return nan_with(claims, jumping_with(discrete, totals))


@program
def _from_totals(totals: Array, mean: Array, at: Array, levels: Array) -> list[Figures]:
    """The figures of a sample. Within, each is an array of a value and its standard error."""
    count = len(totals)
    ordered = jnp.sort(totals)

    def average(values: Array) -> Array:
        return jnp.stack([jnp.mean(values), jnp.std(values, ddof=1) / np.sqrt(count)])

    def quantile(level: Array) -> Array:
        rank = jnp.ceil(level * count - 1e-9).astype(int)
        return ordered[jnp.clip(rank - 1, 0, count - 1)]

    def stop_loss(x: Array) -> Array:
        return jnp.where(jnp.isinf(mean), jnp.inf, average(jnp.maximum(totals - x, 0.0)))

    def by_amount(x: Array) -> Array:
        return jnp.stack([average(1.0 * (totals <= x)), stop_loss(x)], 1)

    def by_level(level: Array) -> Array:
        """VaR's error is a quarter of the range over two binomial standard errors either side."""
        var = quantile(level)
        spread = 2 * jnp.sqrt(level * (1 - level) / count)
        error = (quantile(level + spread) - quantile(level - spread)) / 4
        tvar = (stop_loss(var) / (1 - level)).at[0].add(var)
        return jnp.stack([jnp.stack([var, error]), tvar], 1)

    parts = (lax.map(by_amount, at), lax.map(by_level, levels))
    return [(part[:, 0], part[:, 1]) for part in parts]


def require_arguments(at: Any, levels: Any) -> None:
    if not is_traced(at) and not np.isfinite(np.asarray(at, float)).all():
        raise InputError(f"the amounts in `at` must be finite, not {at}")
    if not is_traced(levels):
        values = np.asarray(levels)
        if not np.all((values > 0) & (values <= _HIGHEST_LEVEL)):
            raise InputError(f"levels must lie between 0 and 1 - 1e-9, such as 0.995, not {levels}")


def check_options(method: str, nodes: int | None, order: float = 1, paths: int = PATHS) -> None:
    """Warn of those that are changed from their defaults, and belong to another method."""
    if nodes is not None and method not in LATTICES:
        warn_of_no_effect("nodes", f"because the method {method} has no lattice")
    if order != 1 and method not in approximations.SERIES:
        warn_of_no_effect("order", f"because the method {method} is no series")
    if paths != PATHS and method != "simulation":
        warn_of_no_effect("paths", f"because the method {method} simulates nothing")


@takes_seed
@keeps_inputs
def aggregate(
    claims: AggregateClaims,
    *,
    at: Any = (),
    levels: Any = (),
    method: str = "fft",
    nodes: int | None = None,
    order: float = 1,
    key: Array | None = None,
    paths: int = PATHS,
    progress: bool | None = None,
) -> Aggregate:
    """The distribution function, stop-loss premiums, VaR and TVaR of aggregate claims.

    It works under `jit`, `vmap` and `grad`, except that simulation has no reverse-mode gradient.
    Where a plain call warns that its lattice is too coarse, `jit` and `vmap` give NaN.

    Source: Grübel and Hermesmeier (1999) for the tilted FFT; Panjer (1981) for the recursion;
    Daykin, Pentikäinen and Pesonen (1994) for the normal power; Sverdrup (1969) for the three
    series.

    Args:
        claims: the model.
        at: the amount or amounts for `cdf` and `stop_loss`.
        levels: the probability or probabilities for `var` and `tvar`.
        method: "fft", "panjer", "convolution", "normal", "normal-power", "gram-charlier",
            "edgeworth" or "simulation".
        nodes: the size of the lattice, a power of two. By default it grows until the errors are
            below 1e-4 of the figures.
        order: 0.5, 1 or 1.5: how far the series of Gram-Charlier and Edgeworth go.
        key, paths, progress: for simulation.

    >>> from jaxact import Gamma, Poisson
    >>> round(1 - float(aggregate(AggregateClaims(Poisson(0.5), Gamma(2, 0.5)), at=7).cdf), 7)
    0.0944414
    """
    if not isinstance(claims, AggregateClaims):
        given = type(claims).__name__
        raise InputError(f"aggregate takes AggregateClaims(frequency, severity), not {given}")
    claims._require_single()
    require_choice("method", method, METHODS)
    require_arguments(at, levels)
    check_options(method, nodes, order, paths)
    at, levels = as_float(at), as_float(levels)
    if method in LATTICES:
        parts = on_lattice(claims, at.ravel(), levels.ravel(), method, nodes)
    elif method != "simulation":
        parts = _approximated(claims, at.ravel(), levels.ravel(), method, order)
    elif key is None:
        raise InputError("simulation needs a key")
    else:
        totals = simulate_aggregate(claims, key=key, paths=paths, progress=progress)
        parts = _from_totals(totals, claims.mean, at.ravel(), levels.ravel())
        found = labelled(method, at, levels, nan_with(claims, parts))
        return dataclasses.replace(found, cdf=jumping_with((claims, at), found.cdf))
    return labelled(method, at, levels, nan_with(claims, parts))


@program(static_argnums=0)
def labelled(method: str, at: Array, levels: Array, parts: list[Figures]) -> Aggregate:
    """The figures by name. Those at an amount or a level that a plain call refuses are NaN."""

    def named(by_amount: Array, by_level: Array) -> dict[str, Array]:
        by_amount = nan_unless(jnp.isfinite(at).reshape(-1, 1), by_amount)
        by_level = nan_unless(((levels > 0) & (levels < 1)).reshape(-1, 1), by_level)
        return {
            "cdf": by_amount[:, 0].reshape(at.shape),
            "stop_loss": by_amount[:, 1].reshape(at.shape),
            "var": by_level[:, 0].reshape(levels.shape),
            "tvar": by_level[:, 1].reshape(levels.shape),
        }

    (amount_values, amount_errors), (level_values, level_errors) = parts
    values = named(amount_values, level_values)
    return Aggregate(method, at, levels, **values, errors=named(amount_errors, level_errors))
