"""A company whose risks are drawn together: its tables of lines, and its first year."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxact.errors import require_count
from jaxact.inference import chunks
from jaxact.inference.progress import progress_bar
from jaxact.models.alm import marginals, years
from jaxact.models.alm.company import Company
from jaxact.models.alm.marginals import Marginals
from jaxact.numerics import percentiles
from jaxact.numerics.tracing import (
    array_library,
    is_hidden,
    is_traced,
    nan_unless,
    on_host,
    without_gradient,
)
from jaxact.programs import Effort, program
from jaxact.workflows.alm.checks import FEWEST_SCENARIOS, MAX_VALUES
from jaxact.workflows.alm.lattices import TOLERANCE, ByValue, warn_of_coarse

LANES = 4096  # paths at once, whose rows stay in a processor's cache
_NODES = (2**16, 2**18, 2**20)
_FACTOR_NODES = (2**14, 2**17, 2**19)  # where each line has a table for each value of a factor

_of_lines = program(marginals.of_lines, static_argnums=(1, 3))
_first_year = program(years.first_year, effort=Effort.FULL)


@lru_cache(4)
def _recent(arguments: ByValue, nodes: int) -> Marginals:
    lines, members, factor_sd = arguments.tree
    return _of_lines(lines, tuple(map(bool, members)), factor_sd, nodes)


def marginals_of(company: Company, nodes: int | None) -> Marginals:
    """From the first lattice that is fine enough.

    Under `jit` or `vmap` it cannot grow, and where it would have to the totals are NaN.
    """
    inputs = marginals.inputs_of(company)
    sizes = (nodes,) if nodes else _NODES if inputs[2] is None else _FACTOR_NODES
    known = jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, bool) else without_gradient(leaf), inputs
    )
    if is_traced(known):
        found = _of_lines(*inputs, sizes[0])
        return found._replace(quantiles=nan_unless(found.error <= TOLERANCE, found.quantiles))
    with jax.core.eval_context():  # or an outer `jit` would make the error abstract
        for size in sizes:
            found = _recent(ByValue(known), size)
            if found.error <= TOLERANCE:
                break
        else:
            warn_of_coarse(size, float(found.error))
    return _of_lines(*inputs, size) if is_traced(inputs) else found


def in_blocks(
    run: Callable[[Array], Any], count: int, traced: bool, label: str | None = None
) -> Any:
    """`run(path numbers)` for all paths, joined along the last axis. Plain results are NumPy's.

    A result whose last axis has the length 1 is a block's sum, and stays one for each block.
    """
    numbers = np.arange(-(-count // LANES) * LANES).reshape(-1, LANES)
    if traced:
        blocks = lax.map(jax.checkpoint(run), numbers)
        joined = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2), blocks)
        return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-2], -1)[..., :count], joined)

    def room(leaf: Array) -> np.ndarray:
        return np.empty((*leaf.shape[:-1], min(len(numbers) * leaf.shape[-1], count)))

    first = run(numbers[0])
    results = jax.tree.map(room, first)
    with progress_bar(label, len(numbers)) as advance:

        def fill(block: int) -> None:
            found = run(numbers[block]) if block else first
            for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
                place = whole[..., block * part.shape[-1] : (block + 1) * part.shape[-1]]
                place[...] = np.asarray(part)[..., : place.shape[-1]]
            advance(1)

        chunks.in_threads(fill, range(len(numbers)))
    return results


class FirstYear(NamedTuple):
    """Scenarios of the year, as in `CompanyYear`; and the means of the claims."""

    claims: Any
    interest: Any
    returns: Any
    claim_means: Any

    @classmethod
    def of(cls, company: Company, key: Array, scenarios: int, nodes: int | None) -> "FirstYear":
        rows = len(company.lines) + len(company.values)
        require_count("scenarios", scenarios, FEWEST_SCENARIOS, MAX_VALUES // rows)
        tables = marginals_of(company, nodes)
        traced = is_traced(company, key) or is_hidden(key)
        claims, interest, returns = in_blocks(
            partial(_first_year, years.outline(company), tables, key), scenarios, traced
        )
        is_run_off = np.arange(len(company.lines)) == len(company.lines) - company._has_run_off
        means, reserve = on_host((tables.means, company.reserve))
        return cls(claims, interest, returns, means - is_run_off * reserve)

    def before_returns(self, company: Company) -> tuple[Any, Any]:
        """The result without the return on the assets, and its mean."""
        income = on_host(company.premium_earned) - on_host(company.expenses)
        mean = income - self.claim_means.sum() - self.interest.mean()
        return income - self.claims.sum(0) - self.interest, mean

    def mean_returns(self, company: Company) -> Any:
        """The market's own, and a bond's from the scenarios."""
        of_market = on_host(company.market.moments(company.periods)[0])
        return of_market + company._is_bond * self.returns.mean(1)


def _bonds_less_interest(company: Company, year: FirstYear, values: Any) -> Any:
    return (values * company._is_bond) @ year.returns - year.interest


def _interest(company: Company, year: FirstYear, values: Any) -> dict[str, Any]:
    """What the reserves cost in interest, the risk that the bonds leave, and the durations."""
    rate, bonds = company.short_rate, company.bonds
    library = array_library(company, year, values)
    durations = [
        bonds[name].duration(rate) if name in bonds else 0.0 for name in company.asset_names
    ]
    of_assets = values @ library.array(on_host(durations)) / values.sum()
    reserve = duration = np.zeros(())
    if company.reserve_payments is not None:
        flows = company.reserve_payments
        reserve, duration = on_host((flows.value(rate), flows.duration(rate)))
    return {
        "mean": year.interest.mean(),
        "sd": _bonds_less_interest(company, year, values).std(),
        "reserve": reserve,
        "reserve_duration": duration,
        "asset_duration": of_assets,
        "duration_gap": of_assets - duration * reserve / values.sum(),
    }


def figures(company: Company, year: FirstYear, levels: Any, weights: Any) -> dict[str, Any]:
    """The fields of an `Alm`, less its method and levels."""
    company, levels, weights = on_host((company, levels, weights))
    library, flat = array_library(company, year, levels, weights), levels.ravel()
    before, before_mean = year.before_returns(company)
    mean_returns, claims = year.mean_returns(company), year.claims.sum(0)

    def of_allocation(row: Any) -> dict[str, Any]:
        values = row * company.values.sum()
        earned = values @ year.returns
        ordered = percentiles.in_order(before + earned)
        result, result_error = percentiles.percentiles(ordered, flat)
        tail_mean, tail_error = percentiles.means_below(ordered, flat)
        insolvency, error = percentiles.share_below(ordered, -company.capital)
        sd_errors = {"investment_sd": percentiles.deviation_error(earned)}
        if company.short_rate is not None:
            net = _bonds_less_interest(company, year, values)
            sd_errors["interest_sd"] = percentiles.deviation_error(net)
        return {
            "investment": {"mean": values @ mean_returns, "sd": earned.std()},
            "interest": company.short_rate and _interest(company, year, values),
            "expected_result": before_mean + values @ mean_returns,
            "result": result.reshape(levels.shape),
            "tail_mean": tail_mean.reshape(levels.shape),
            "insolvency_probability": insolvency,
            "errors": {
                "result": result_error.reshape(levels.shape),
                "tail_mean": tail_error.reshape(levels.shape),
                "insolvency_probability": error,
                **sd_errors,
            },
        }

    def stacked(*leaves: Any) -> Any:
        return library.stack(leaves).reshape(weights.shape[:-1] + np.shape(leaves[0]))

    rows = weights.reshape(-1, weights.shape[-1])
    if library is np:
        found = jax.tree.map(stacked, *chunks.in_threads(of_allocation, rows))
    else:
        found = lax.map(of_allocation, rows)
        found = jax.tree.map(lambda leaf: leaf.reshape(weights.shape[:-1] + leaf.shape[1:]), found)
    income = company.premium_earned - company.expenses
    technical, technical_error = percentiles.percentiles(
        percentiles.in_order(income - claims), flat
    )
    found["errors"]["technical_result"] = technical_error.reshape(levels.shape)
    deviations, sd = claims - claims.mean(), claims.std()
    skewness = (deviations * deviations * deviations).mean() / library.where(
        sd > 0, sd, np.nan
    ) ** 3
    z = percentiles.standardised(claims)
    effects_on_skewness = z * (z * z - 3 - 1.5 * skewness * z)
    found["errors"]["claims_sd"] = percentiles.deviation_error(claims)
    found["errors"]["claims_skewness"] = percentiles.mean_error(effects_on_skewness)
    capital = company.capital + found["result"]
    return found | {
        "claims": {"mean": year.claim_means.sum(), "sd": sd, "skewness": skewness},
        "technical_result": technical.reshape(levels.shape),
        "capital": capital,
        "solvency_ratio": capital / company.premium_written,
    }


def _errors_of_shares(
    losses: np.ndarray,
    totals: np.ndarray,
    weights: percentiles.RankWeights,
    level: float,
    count: int,
) -> tuple[float, float]:
    """Of a loss's means at and beyond a percentile of the total, from the worst scenarios in order.

    Around the percentile the loss is noise, plus a line in the total that carries the percentile's
    own error. So few scenarios say little of that line's slope, so it is taken over the whole tail.
    """
    near = weights.ranks
    losses, totals = (each - weights.triangle @ each[near] for each in (losses, totals))
    beyond = slice(near.start + np.count_nonzero(weights.below))
    excess = losses[beyond].sum()
    slope = excess / (totals[beyond].sum() or 1.0)
    noise = np.linalg.norm(weights.triangle * (losses - slope * totals)[near])
    at_percentile = np.hypot(noise, slope * (totals[near] @ weights.error))
    squares = losses[beyond] @ losses[beyond] - excess**2 / count
    return at_percentile, np.sqrt(max(squares, 0.0)) / (level * count)


def shares(company: Company, year: FirstYear, level: float) -> np.ndarray:
    """The columns of `risk_shares`, with each loss's capital at risk alone and its shares' errors.

    The rows are the lines, the reserves' interest if there is a rate, and the assets.
    """
    values = np.asarray(company.values)
    interest = [year.interest] * (company.short_rate is not None)
    losses = [
        *year.claims,
        *interest,
        *(-v * row for v, row in zip(values, year.returns, strict=True)),
    ]
    expected = [*year.claim_means, *map(np.mean, interest), *(-values * year.mean_returns(company))]
    total, levels = np.sum(losses, 0), np.array([level])
    weights = percentiles.rank_weights(level, len(total))
    worst_first = np.argsort(-total)[: weights.ranks.stop]
    at_percentile = weights.percentile(-total[worst_first][weights.ranks])
    standard = percentiles.standardised(total)

    def of_loss(row: int) -> list[Any]:
        loss, mean = losses[row], expected[row]
        before, near = np.split(loss[worst_first], [weights.ranks.start])
        in_tail = (before.sum() + near @ weights.below) / (level * len(total))
        alone = np.sort(-loss)
        alone_var = -percentiles.percentiles(alone, levels)[0][0]
        alone_tvar = -percentiles.means_below(alone, levels)[0][0]
        at_risk = np.array([near @ at_percentile, in_tail, alone_var, alone_tvar]) - mean
        errors = _errors_of_shares(
            loss[worst_first], total[worst_first], weights, level, len(total)
        )
        sd = np.mean(loss * standard)
        sd_error = percentiles.mean_error((loss - loss.mean() - sd * standard / 2) * standard)
        return [mean, sd, *at_risk, *errors, sd_error]

    return np.array(chunks.in_threads(of_loss, range(len(losses))))
