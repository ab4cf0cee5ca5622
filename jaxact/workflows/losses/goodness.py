"""Whether a fitted claim size fits, and from which threshold a tail is generalised Pareto."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import FitError, InputError, require_count
from jaxact.inference import chunks
from jaxact.inference.batch import fit_batch
from jaxact.inference.fit import Fit
from jaxact.inference.progress import label_if_wanted
from jaxact.inference.solve import Method, solve
from jaxact.models.base import with_fields
from jaxact.models.losses.families.pareto import GeneralisedPareto
from jaxact.models.losses.samples import Losses, repeated
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.padding import pad, roomy
from jaxact.numerics.tracing import on_host
from jaxact.programs import program

if TYPE_CHECKING:
    import pandas as pd

_TESTS = ("Kolmogorov-Smirnov", "Anderson-Darling")
_LEAST_EXPECTED = 5.0  # claims in a band, for the chi-square distribution to hold
_ON_TRUNCATION = 1e-14
_THRESHOLDS = 24
_FEWEST_ABOVE, _MOST_ABOVE = 15, 20_000  # claims, at the highest threshold and at the lowest


@program
def _statistics(model: Any, data: Losses, key: Array) -> Array:
    """D = max |Fn - F| and A² = -n - Σ (2i - 1)(log u(i) + log(1 - u(n + 1 - i)))/n.

    Here u is each claim's probability of a smaller one, given its truncation, in order. A censored
    claim gets a random u above that of its limit.
    """
    sizes, seen = data._sizes(), data.observed
    survival = model.survival(sizes)
    if data.limit is not None:
        survival *= jnp.where(sizes >= data.limit, samplers.uniform(key, sizes.shape), 1.0)
    if data.truncation is not None:
        survival /= model.survival(data.truncation)
    count, rank = jnp.sum(seen), jnp.arange(1, len(sizes) + 1)
    u = jnp.sort(jnp.where(seen, jnp.minimum(1 - survival, 1 - 1e-16), jnp.inf))
    is_claim = rank <= count
    # Claims that were rounded onto the truncation would give a logarithm of zero.
    u = jnp.where(is_claim, jnp.where(u > _ON_TRUNCATION, u, (rank - 0.5) / count), 0.5)
    distance = jnp.max(is_claim * jnp.maximum(rank / count - u, u - (rank - 1) / count))
    terms = (2 * rank - 1) * jnp.log(u) + (2 * (count - rank) + 1) * jnp.log1p(-u)
    return jnp.stack([distance, -count - jnp.sum(is_claim * terms) / count])


@program(static_argnums=(0, 1))
def _refitted_statistics(
    width: int, method: Method, model: Any, data: Losses, key: Array, indices: Array, count: Array
) -> Array:
    def replicate(index: Array) -> Array:
        claims_key, censoring_key = jax.random.split(jax.random.fold_in(key, index))
        simulated = model.simulate(claims_key, data)
        refit = solve(method, simulated, model if method.from_start else None, None)
        found = _statistics(refit.model, simulated, censoring_key)
        return jnp.where(refit.status_code < NOT_IDENTIFIED, found, jnp.nan)

    return chunks.map_members(replicate, indices, width, count)


def _one_row_a_claim(data: Losses) -> Losses:
    if data.weights is None:
        return data
    own = on_host(data)
    if np.any(np.nan_to_num(own.weights) % 1):
        raise InputError("a test of the fit needs weights that are whole numbers")
    amounts, truncation, limit = repeated(own.weights, own.amounts, own.truncation, own.limit)
    return Losses(amounts, truncation=truncation, limit=limit)


def _chi_square(fit: Fit) -> tuple[float, float]:
    """Pearson's statistic and its p-value. Bands join their neighbours until they expect five."""
    from scipy.stats import chi2

    data = on_host(fit.data)
    order = np.argsort(data.lower)
    starts, counts = data.lower[order], data.weights[order]
    ends = np.where(data.amounts >= data.limit, np.inf, data.amounts)[order]
    if np.ndim(data.truncation) or np.any(starts[1:] < ends[:-1]):
        raise InputError(
            "a test of grouped claims needs one truncation, and bands that do not overlap"
        )
    floor = 0.0 if data.truncation is None else data.truncation
    survival = np.asarray(fit.model.survival(np.append(floor, starts[1:])))
    expected = -counts.sum() * np.diff(survival / survival[0], append=0.0)
    cells = [np.zeros(2)]
    for band in np.column_stack([counts, expected]):
        if cells[-1][1] >= _LEAST_EXPECTED:
            cells.append(np.zeros(2))
        cells[-1] += band
    if len(cells) > 1 and cells[-1][1] < _LEAST_EXPECTED:
        cells[-2:] = [cells[-2] + cells[-1]]
    freedom = len(cells) - 1 - int(fit.n_parameters)
    if freedom < 1:
        raise InputError("there are too few well-filled bands to test the fit")
    statistic = sum((seen - due) ** 2 / due for seen, due in cells)
    return statistic, chi2.sf(statistic, freedom)


@takes_seed
def goodness_of_fit(
    fit: Fit, *, key: Array, replicates: int = 999, progress: bool | None = None
) -> "pd.DataFrame":
    """The Kolmogorov-Smirnov and Anderson-Darling tests of a fitted claim size.

    Their tables do not hold for estimated parameters. So each `p_value` is the share of simulated
    samples, fitted anew, that lie as far from their own fit, with a Monte Carlo standard error.
    `replicates` counts those that could be fitted. Grouped claims get Pearson's χ².

    Source: Klugman, Panjer and Willmot (2012).
    """
    import pandas as pd

    if not isinstance(fit, Fit) or not isinstance(fit.data, Losses):
        raise InputError("goodness_of_fit takes a fit of claim sizes")
    fit._require_single("goodness_of_fit")
    require_count("replicates", replicates, 19, 10**6)
    columns = ["statistic", "p_value", "replicates", "p_value_error"]
    if fit.data.lower is not None:
        return pd.DataFrame(
            [[*_chi_square(fit), 0, 0.0]], pd.Index(["Chi-square"], name="test"), columns
        )
    data = _one_row_a_claim(fit.data)
    observed = np.asarray(_statistics(fit.model, data, key))
    arguments = (fit._method, fit.model, data, key)
    label = label_if_wanted("Testing the fit", progress)
    simulated = np.asarray(
        chunks.run_batch(
            _refitted_statistics,
            arguments,
            np.arange(replicates),
            chunks.size_of(data),
            label=label,
        )
    )
    simulated = simulated[np.isfinite(simulated).all(1)]
    if len(simulated) < replicates / 2:
        raise FitError("most of the simulated samples could not be fitted, so there is no test")
    p_values = (1 + np.sum(simulated >= observed, 0)) / (1 + len(simulated))
    errors = np.sqrt(p_values * (1 - p_values) / len(simulated))
    table = dict(zip(columns, (observed, p_values, len(simulated), errors), strict=True))
    return pd.DataFrame(table, pd.Index(_TESTS, name="test"))


def _default_thresholds(sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From the median up, with a number of claims above them that falls by equal factors."""
    order = np.argsort(-sizes)
    above = np.cumsum(weights[order])
    most = min(above[-1] / 2, above[:_MOST_ABOVE][-1])
    if most <= _FEWEST_ABOVE:
        raise InputError(f"too few claims to study their tail: it needs over {2 * _FEWEST_ABOVE}")
    places = np.searchsorted(above, np.geomspace(most, _FEWEST_ABOVE, _THRESHOLDS)) + 1
    thresholds = np.unique(sizes[order][np.minimum(places, len(sizes) - 1)])
    return thresholds[thresholds < sizes.max()]


def tail_table(losses: Any, thresholds: Any = None) -> "pd.DataFrame":
    """By threshold: the claims above it, their mean excess, and two estimates of the tail's shape.

    `hill` is the mean of log(claim/threshold), and `shape` and `scale` are the generalised
    Pareto's. Each figure has an `_error`. Where that distribution holds, the mean excess follows a
    line and `shape` is level. A censored claim adds to the sums behind the means, and not to their
    count. A fit that fails gives NaN.

    Source: Embrechts, Klüppelberg and Mikosch (1997); Hill (1975).
    """
    import pandas as pd

    data = on_host(losses if isinstance(losses, Losses) else Losses(losses))
    if data.lower is not None or data.amounts.ndim != 1:
        raise InputError("tail_table takes one sample of single claims, and not bands")
    seen = data.amounts > 0
    entry, limit, weights = (
        np.broadcast_to(default if given is None else given, seen.shape)[seen]
        for given, default in ((data.truncation, 0.0), (data.limit, np.inf), (data.weights, 1.0))
    )
    sizes = np.minimum(data.amounts[seen], limit)
    if thresholds is None:
        thresholds = _default_thresholds(sizes, weights)
    points = np.atleast_1d(np.asarray(thresholds, float))
    if not len(points) or not np.all((points > 0) & (points < sizes.max())):
        raise InputError(f"thresholds must lie between 0 and the largest claim, {sizes.max():g}")

    kept = sizes > points.min()
    sizes, entry, limit, weights = (each[kept] for each in (sizes, entry, limit, weights))
    starts = np.maximum(points[:, None], entry)
    counts = weights * (sizes > points[:, None])
    table = {"threshold": points, "claims": counts.sum(1)}
    whole = counts @ (sizes < limit)
    whole = np.where(whole > 0, whole, np.nan)
    for name, terms in (("mean_excess", sizes - starts), ("hill", np.log(sizes / starts))):
        mean = np.sum(counts * terms, 1) / whole
        spread = np.sum(counts * (terms - mean[:, None] * (sizes < limit)) ** 2, 1)
        table |= {name: mean, f"{name}_error": np.sqrt(spread) / whole}

    room = (len(points), roomy(len(sizes)))
    fields = {"amounts": np.where(counts > 0, sizes, np.nan), "truncation": starts}
    fields |= {"limit": np.broadcast_to(limit, starts.shape), "weights": counts}
    fields = {
        name: pad(rows, room, np.nan if name == "amounts" else None)
        for name, rows in fields.items()
    }
    fits: Any = fit_batch(
        GeneralisedPareto, with_fields(data, **fields, zeros=np.zeros(room[0], int))
    )
    found = fits._parameter_estimates(0.9) if np.any(fits.ok) else None
    for name in ("shape", "scale"):
        table[name] = found.estimate[name] if found else np.nan
        table[f"{name}_error"] = found.standard_error[name] if found else np.nan
    return pd.DataFrame(table)
