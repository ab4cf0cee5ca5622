"""The chain ladder and the methods built on its pattern. Each takes one triangle, or a dict of segments."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitError, FitWarning, InputError, require_choice, require_count, warn
from jaxact.inference import chunks
from jaxact.models.base import CONVERGED, NOT_IDENTIFIED, with_fields
from jaxact.models.reserving import odp_bootstrap as resampling
from jaxact.models.reserving.base import RunOff
from jaxact.models.reserving.chain_ladder import LAST_SIGMA, Selection, mack
from jaxact.numerics.special import ratio, root
from jaxact.numerics.tracing import is_traced
from jaxact.workflows.reserves import Reserve, analytic_errors, simulated_errors

Function = TypeVar("Function", bound=Callable[..., Any])
Excluded = Iterable[tuple[Any, Any]]
Selected = Mapping[Any, float] | None
MAX_REPLICATES = 10_000_000


def each_segment(job: Callable[[str, Any], Any], segments: Mapping[str, Any]) -> dict[str, Any]:
    """`job(name, segment)` for each segment, with the name put before its warnings and errors."""
    results = {}
    for name, segment in segments.items():
        prefix = f"segment {name}: " if name != "" else ""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results[name] = job(name, segment)
            except (InputError, FitError) as error:
                raise type(error)(f"{prefix}{error}") from None
        for warning in caught:
            warn(f"{prefix}{warning.message}", warning.category)
    return results


def _by_segment(method: Function) -> Function:
    """Let a method take a dict of triangles. An argument that is a dict with the same keys goes by segment."""

    @functools.wraps(method)
    def wrapper(triangle: Any, *arguments: Any, **options: Any) -> Any:
        if not isinstance(triangle, Mapping):
            return method(triangle, *arguments, **options)

        def one(name: str, segment: RunOff) -> Any:
            def own(value: Any) -> Any:
                return value[name] if isinstance(value, Mapping) and value.keys() >= triangle.keys() else value

            return method(segment, *map(own, arguments), **{key: own(value) for key, value in options.items()})

        return each_segment(one, triangle)

    return cast(Function, wrapper)


def _selection(triangle: RunOff, exclude: Excluded, select: Selected, tail: Any) -> Selection:
    if not isinstance(triangle, RunOff):
        raise InputError(f"expected a Triangle, not {type(triangle).__name__}; build it with read_triangle or Triangle")
    links = triangle.developments[:-1]
    if not links:
        raise FitError("too few points: the triangle has only one development, so there is no factor to estimate")

    def position(name: str, label: Any, labels: tuple[str, ...]) -> int:
        require_choice(name, str(label), labels)
        return labels.index(str(label))

    excluded, factors = np.zeros((len(triangle.origins), len(links)), bool), [np.nan] * len(links)
    for origin, development in exclude:
        row, column = (
            position("origin", origin, triangle.origins),
            position("development to link from", development, links),
        )
        if not is_traced(triangle.elapsed) and column >= np.asarray(triangle.elapsed)[row]:
            raise InputError(f"there is no link ratio to exclude at {triangle._cell(row, column)}")
        excluded[row, column] = True
    for development, factor in (select or {}).items():
        factors[position("development to link from", development, links)] = factor
    for value in (*(select or {}).values(), tail):
        if not is_traced(value) and not 0 < value < np.inf:
            raise InputError(f"a selected factor or a tail factor must be positive, not {value}")
    return Selection(excluded, (jnp if is_traced(factors) else np).array(factors, float), tail * 1.0)  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _mack(triangle: RunOff, selection: Selection, last_sigma: str, tailed: bool) -> tuple[Reserve, Array]:
    result = mack(triangle, selection, last_sigma)
    failed = jnp.any(result.undefined) | jnp.any(jnp.isnan(result.future))
    errors, details = analytic_errors(result.process, result.estimation)
    one_year = root(jnp.sum(result.run_off[: triangle.periods_per_year], 0))
    details |= {
        "factors": result.factors,
        "tail": jnp.asarray(selection.tail),
        "sigma": root(result.variance),
        "factor_errors": root(result.factor_variance),
        "one_year_errors": one_year,
        "one_year_standard_error": one_year[-1],
        "run_off_errors": root(result.run_off[:, -1]),
        "residuals": resampling.prepare(triangle, selection).residuals,
    }
    future, errors = (
        jnp.where(failed, jnp.nan, values) for values in (result.future if tailed else result.future[:, :-1], errors)
    )
    code = jnp.where(failed, NOT_IDENTIFIED, CONVERGED)
    return Reserve("chain-ladder", triangle, code, future, errors, None, details), result.undefined


def _point(triangle: RunOff, selection: Selection, last_sigma: str = "mack") -> Reserve:
    result, undefined = _mack(triangle, selection, last_sigma, is_traced(selection.tail) or bool(selection.tail != 1))
    if not is_traced(undefined) and np.any(undefined := np.asarray(undefined)):
        warn(
            f"the chain ladder is not identified: no origin has a usable, non-zero value at development "
            f"{triangle.developments[np.argmax(undefined)]} to link from. Select a factor for it",
            FitWarning,
        )
    return result


@_by_segment
def chain_ladder(
    triangle: Any, *, exclude: Excluded = (), select: Selected = None, tail: Any = 1.0, last_sigma: str = "mack"
) -> Any:
    """The chain ladder's `Reserve`, with Mack's prediction error and Merz and Wüthrich's one-year error.

    It works under `jit`, `vmap` and `grad`.

    Args:
        triangle: a `Triangle`, or a dict of them.
        exclude: link ratios to leave out, as labels `(origin, development that the link starts from)`.
        select: factors to use in place of the estimates, by the development that they start from.
        tail: the factor from the last development to ultimate. It is taken as known.
        last_sigma: "mack" or "log-linear": the rule for σ where there are fewer than two link ratios.

    >>> from jaxact import read_triangle
    >>> chain_ladder(read_triangle("taylor-ashe"))
    Reserve(chain-ladder, converged, 18,680,855.61, standard error 2,447,094.86)
    """
    require_choice("rule for the last sigma", last_sigma, LAST_SIGMA)
    result = _point(triangle, _selection(triangle, exclude, select, tail), last_sigma)
    if not is_traced(result.errors) and result.status == "converged" and np.isnan(np.asarray(result.errors)).any():
        warn("too few points for a standard error: no development has two link ratios", FitWarning)
    return result


_prepare = jax.jit(resampling.prepare)


@functools.partial(jax.jit, static_argnums=0)
def _replicate_chunk(width: int, setup: resampling.Resampling, key: Array, indices: Array) -> Array:
    return chunks.map_members(lambda index: resampling.replicate(setup, jax.random.fold_in(key, index)), indices, width)


@_by_segment
def odp_bootstrap(
    triangle: Any,
    *,
    key: Array,
    replicates: int = 10_000,
    exclude: Excluded = (),
    select: Selected = None,
    tail: float = 1.0,
    chunk_size: int | None = None,
    progress: bool = False,
) -> Any:
    """The chain ladder's `Reserve`, with England and Verrall's over-dispersed Poisson bootstrap as its draws.

    `exclude`, `select` and `tail` are those of `chain_ladder`, and apply in every replicate: a selected
    factor varies as its estimate does. Replicate i depends on the key and on i alone.
    """
    require_count("replicates", replicates, 2, MAX_REPLICATES)
    selection = _selection(triangle, exclude, select, tail)
    point, setup = _point(triangle, selection), _prepare(triangle, selection)
    details = {name: point.details[name] for name in ("factors", "tail", "residuals")} | {
        "dispersion": setup.dispersion
    }
    if point.status != "converged":
        return with_fields(point, method="odp", details=details)
    if np.isnan(setup.dispersion):
        raise FitError("too few points: the triangle has no more non-zero cells than the model has parameters")
    width, chunk = chunks.plan(setup.fitted.size, chunk_size)
    run = functools.partial(_replicate_chunk, width, setup, key)
    draws = chunks.map_chunks(run, np.arange(replicates), chunk_size or 4 * chunk, "Bootstrap" if progress else None)
    return Reserve(
        "odp", triangle, point.status_code, point.future, jax.device_put(simulated_errors(draws)), draws, details
    )


def premiums_of(triangle: RunOff, premium: Any) -> Array:
    if hasattr(premium, "items"):
        known = {str(origin): value for origin, value in premium.items()}
        if lacking := [origin for origin in triangle.origins if origin not in known]:
            raise InputError(f"there is no premium for origin {lacking[0]}")
        premium = [known[origin] for origin in triangle.origins]
    premium = jnp.asarray(premium, float)
    if premium.shape != (len(triangle.origins),):
        raise InputError(f"there are {len(triangle.origins)} origins, but the premiums have shape {premium.shape}")
    if not is_traced(premium) and not np.all(valid := np.asarray((premium >= 0) & jnp.isfinite(premium))):
        raise InputError(f"the premium of origin {triangle.origins[np.argmin(valid)]} is negative or missing")
    return premium


@functools.partial(jax.jit, static_argnums=0)
def _from_premium(method: str, point: Reserve, premium: Array, loss_ratio: Array | None) -> Reserve:
    """Pay the expected ultimate loss in the chain ladder's pattern."""
    triangle = point.triangle
    share = jnp.append(1 / jnp.cumprod(jnp.append(point.factors, point.tail)[::-1])[::-1], 1.0)
    reached = jnp.minimum(triangle.elapsed, len(share) - 2)
    if loss_ratio is None:
        loss_ratio = ratio(jnp.sum(triangle.latest), premium @ share[reached], jnp.nan)
    pattern = jnp.where(jnp.arange(len(share))[None, :] > reached[:, None], jnp.diff(share, prepend=0.0)[None, :], 0.0)
    future = jnp.where(point.status_code == CONVERGED, (loss_ratio * premium)[:, None] * pattern, jnp.nan)
    details = {name: point.details[name] for name in ("factors", "tail", "residuals")} | {"loss_ratio": loss_ratio}
    return Reserve(
        method, triangle, point.status_code, future[:, : point.future.shape[1]], jnp.nan * point.errors, None, details
    )


@_by_segment
def bornhuetter_ferguson(
    triangle: Any, premium: Any, loss_ratio: Any, *, exclude: Excluded = (), select: Selected = None, tail: Any = 1.0
) -> Any:
    """The `Reserve` that pays premium x loss ratio in the chain ladder's pattern. It has no prediction error.

    `premium` is a sequence or a mapping by origin, and `loss_ratio` one number or one for each origin.
    """
    point, ratios = _point(triangle, _selection(triangle, exclude, select, tail)), jnp.asarray(loss_ratio, float)
    if ratios.shape not in ((), (len(triangle.origins),)) or not (is_traced(ratios) or np.all(np.asarray(ratios) >= 0)):
        raise InputError(f"the loss ratio must be one number, or one for each origin, and not negative: {loss_ratio}")
    return _from_premium("bornhuetter-ferguson", point, premiums_of(triangle, premium), ratios)


@_by_segment
def cape_cod(triangle: Any, premium: Any, *, exclude: Excluded = (), select: Selected = None, tail: Any = 1.0) -> Any:
    """Bornhuetter-Ferguson with the loss ratio estimated as all payments over the premium used up so far."""
    point = _point(triangle, _selection(triangle, exclude, select, tail))
    return _from_premium("cape-cod", point, premiums_of(triangle, premium), None)
