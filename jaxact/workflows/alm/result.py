"""The distribution of a company's result, and each line's and asset's share of its risk."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html, keeps_inputs
from jaxact.errors import FitWarning, InputError, require_choice, require_count, warn
from jaxact.inference import chunks
from jaxact.models.alm import claims
from jaxact.models.alm.company import Company, require_weights
from jaxact.models.alm.figures import AllocationFigures, of_allocations, scenarios_of
from jaxact.models.alm.line import line_cumulants
from jaxact.models.alm.result import Outcomes, euler_parts
from jaxact.models.base import as_float, with_fields
from jaxact.models.losses.table import ClaimsTable, quantile_of
from jaxact.numerics import samplers
from jaxact.numerics.keys import takes_seed
from jaxact.numerics.padding import pad
from jaxact.numerics.tracing import (
    array_library,
    is_traced,
    nan_outside,
    nan_unless,
    nan_with,
    on_device,
    on_host,
    without_gradient,
)
from jaxact.programs import Effort, program
from jaxact.workflows.alm import scenarios as joint
from jaxact.workflows.alm.checks import (
    FEWEST_SCENARIOS,
    MAX_VALUES,
    require_company,
    require_levels,
    tail_level,
)
from jaxact.workflows.alm.lattices import NODES, Rung, climb, exact_tables, for_lattices, ladder
from jaxact.workflows.alm.scenarios import FirstYear

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("exact", "normal-power", "normal")
LEVELS = (0.005, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
_COARSE = 0.01  # the error of an approximation's table that draws a warning, in standard deviations


class Alm(eqx.Module, Plottable):
    """One year's figures.

    Percentiles have a value for each of `levels`; several allocations add a first axis.

    Attributes:
        claims, investment: `mean` and `sd`, and for claims `skewness`.
        technical_result, result, capital, solvency_ratio: percentiles. The ratio is capital over
            written premium.
        tail_mean: the mean of the results below each percentile.
        insolvency_probability: that the capital ends below zero.
        errors: the lattice's for `technical_result`; Monte Carlo standard errors for `result`,
            `tail_mean` and `insolvency_probability`. They leave out the error of an approximate
            method. With a dependence or a short rate, all are standard errors, and there are also
            `claims_sd`, `claims_skewness` and `investment_sd`; with a short rate, `interest_sd`.
        interest: with a short rate, the `mean` cost of the reserves' interest, and the `sd` of the
            bonds' return less that cost; the discounted `reserve`, the `reserve_duration` and
            `asset_duration`; and the `duration_gap`, the assets' less the reserve's for each unit
            of assets.
    """

    method: str = eqx.field(static=True)
    levels: Array
    claims: dict[str, Array]
    investment: dict[str, Array]
    expected_result: Array
    technical_result: Array
    result: Array
    tail_mean: Array
    capital: Array
    solvency_ratio: Array
    insolvency_probability: Array
    errors: dict[str, Array]
    interest: dict[str, Array] | None = None

    @property
    def var(self) -> Array:
        """The value at risk: the loss at each percentile of the result."""
        return on_device(-on_host(self.result))

    @property
    def tvar(self) -> Array:
        """The tail value at risk: the mean loss beyond `var`."""
        return on_device(-on_host(self.tail_mean))

    _repr_html_ = as_html

    def to_frame(self) -> "pd.DataFrame":
        """A row for each level, and allocation if there are several."""
        import pandas as pd

        columns: dict[str, Any] = {}
        if self.result.ndim > self.levels.ndim:
            level_axes = (1,) * self.levels.ndim
            columns["allocation"] = np.arange(len(self.result)).reshape(-1, *level_axes)
        columns["level"] = self.levels
        for name in ("technical_result", "result", "tail_mean", "capital", "solvency_ratio"):
            columns[name] = getattr(self, name)
        columns["result_error"] = self.errors["result"]
        shape = self.result.shape
        return pd.DataFrame(
            {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
        )

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Alm({self.method}, traced)"
        return self.to_frame().to_string(index=False)


_normal_power = program(claims.normal_power, static_argnames="nodes")


def claims_tables(
    lines: Any, method: str, nodes: int | None
) -> tuple[ClaimsTable, ClaimsTable, Array | float]:
    """The total claims on a lattice and on one of twice its step; and 1, or NaN if unusable."""
    if method == "exact":
        tables, one_or_nan = exact_tables(lines, nodes)
        return tables.fine, tables.coarse, one_or_nan
    total = on_host(line_cumulants(lines)).sum(0)
    if method == "normal":
        total = array_library(total).append(total[:2], 0.0)  # no skewness
    nodes = nodes or NODES
    return _normal_power(total, nodes), _normal_power(total, nodes // 2), 1.0


@program(static_argnums=(0, 1), effort=Effort.LEAST)
def _labelled(
    method: str,
    shape: tuple[int, ...],
    company: Company,
    cumulants: Array,
    tables: tuple[ClaimsTable, ClaimsTable],
    levels: Array,
    figures: AllocationFigures,
    one_or_nan: Array | float,
) -> Alm:
    """An `Alm` whose allocations have the given shape.

    The lattice's error falls with the square of its step, so the technical result is extrapolated
    from the two tables as fine + (fine - coarse)/3.
    """

    def unstacked(pairs: Array) -> Array:
        return jnp.moveaxis(one_or_nan * pairs, -1, 0).reshape(2, *shape, *levels.shape)

    figures = jax.tree.map(lambda rows: rows.reshape(shape + rows.shape[1:]), figures)
    result, tail_mean = unstacked(figures.tail)
    result_error, tail_mean_error = unstacked(figures.tail_errors)
    claims_mean, claims_variance, claims_third = jnp.sum(cumulants, 0)
    fine, coarse = (
        one_or_nan * (company._income - quantile_of(table, 1 - levels)) for table in tables
    )
    capital = company.capital + result
    return Alm(
        method=method,
        levels=levels,
        claims={
            "mean": claims_mean - company.reserve,
            "sd": jnp.sqrt(claims_variance),
            "skewness": claims_third / claims_variance**1.5,
        },
        investment={"mean": figures.mean, "sd": figures.sd},
        expected_result=company._income - claims_mean + figures.mean,
        technical_result=fine + (fine - coarse) / 3,
        result=result,
        tail_mean=tail_mean,
        capital=capital,
        solvency_ratio=capital / company.premium_written,
        insolvency_probability=one_or_nan * figures.insolvency,
        errors={
            "technical_result": jnp.abs(fine - coarse),
            "result": result_error,
            "tail_mean": tail_mean_error,
            "insolvency_probability": one_or_nan * figures.insolvency_error,
        },
    )


def weights_of(company: Company, weights: Any) -> Array:
    if weights is None:
        return company.weights
    require_weights(weights, len(company.values))
    return as_float(weights)


def _figures(method: str, inputs: tuple[Any, ...], levels: Array, rows: Array) -> AllocationFigures:
    """`of_allocations`. A plain call has one program for any allocations and nearly any levels."""
    if is_traced(inputs, levels, rows) or not len(levels):
        return of_allocations(method, *inputs, levels, rows)
    padded = pad(levels, [math.ceil(len(levels) / len(LEVELS)) * len(LEVELS)])
    found = on_host(chunks.map_chunks(partial(of_allocations, method, *inputs, padded), rows, 1))
    kept = np.s_[:, : len(levels)]
    return found._replace(tail=found.tail[kept], tail_errors=found.tail_errors[kept])


def _judged(result: Alm) -> Alm:
    """Warn if an approximation's table is too coarse. Where nothing can warn, it gives NaN."""
    error, sd = on_host(without_gradient((result.errors["technical_result"], result.claims["sd"])))
    is_coarse = error.max(initial=0) > _COARSE * sd
    if not is_traced(is_coarse):
        if is_coarse:
            warn("the lattice is too coarse for these claims. Use more nodes", FitWarning)
        return result
    from_table = ["technical_result"]
    if result.method != "normal":  # whose other figures have a closed form
        from_table += ["result", "tail_mean", "capital", "solvency_ratio", "insolvency_probability"]
    marked = {name: nan_unless(~is_coarse, getattr(result, name)) for name in from_table}
    return with_fields(result, **marked)


@takes_seed
@keeps_inputs
def alm(
    company: Company,
    *,
    key: Array,
    levels: Any = LEVELS,
    weights: Any = None,
    method: str = "exact",
    scenarios: int = 1_000_000,
    nodes: int | None = None,
) -> Alm:
    """Percentiles of a company's result for the year. It works under `jit`, `vmap` and `grad`.

    With claims S and a result G before them, P(result < x) is the mean of P(S > G - x) over
    scenarios of the assets. Wilkinson's approximation takes the portfolio's final value as one
    lognormal with its mean m and variance v, so that its log has the variance log(1 + v/m²). With a
    dependence or a short rate the claims are drawn too, each line from its own exact distribution.

    Source: ALM thesis (undated), section 4.1, for "normal-power" and "normal". The "exact" method
    is this project's own; it builds on the same model.

    Args:
        company: the model.
        key: a JAX random key. Calls with one key share their scenarios.
        levels: the probabilities of the percentiles; 0.005 is the result that is undercut one year
            in 200.
        weights: an allocation in place of the company's, or allocations x assets for many at once.
        method: "exact" for claims by FFT and joint draws of the assets; "normal-power" for normal
            power claims and Wilkinson's lognormal portfolio; or "normal".
        scenarios: the draws of the assets.
        nodes: the size of the claims' lattices, a power of two. By default it grows from 2^17 until
            they are fine enough. It cannot grow if the lines are traced by `jit` or `vmap`: figures
            from too coarse a lattice are then NaN, where a plain call would refine or warn.
    """
    require_choice("method", method, METHODS)
    require_company(company, scenarios, nodes)
    require_levels(levels)
    levels = nan_outside(as_float(levels), most=1.0)
    weights = weights_of(company, weights)
    if company._is_joint:
        if method != "exact":
            raise InputError(f"the method {method} has no dependence and no interest; use exact")
        year = FirstYear.of(company, key, scenarios, nodes)
        found = nan_with((company, levels), joint.figures(company, year, levels, weights))
        return Alm(method, levels, **on_device(found))
    company = for_lattices(company)
    cumulants = line_cumulants(company.lines)
    if (
        method == "normal-power"
        and not is_traced(cumulants)
        and not np.isfinite(on_host(cumulants)).all()
    ):
        raise InputError(
            "the normal power approximation needs a finite skewness; use exact, or set a retention"
        )

    fine, coarse, one_or_nan = claims_tables(company.lines, method, nodes)
    drawn = scenarios_of(company, key, method, scenarios)
    rows = on_host(weights).reshape(-1, weights.shape[-1])
    figures = _figures(method, (company, cumulants, fine, drawn), on_host(levels).ravel(), rows)
    shape = weights.shape[:-1]
    result = _labelled(
        method, shape, company, cumulants, (fine, coarse), levels, figures, one_or_nan
    )

    if method != "exact":
        result = _judged(result)
    return with_fields(nan_with((company, levels), result), levels=levels)


@program(effort=Effort.FULL)
def _joint_draws(
    company: Company,
    table: ClaimsTable,
    one_or_nan: Array | float,
    returns: Array,
    key: Array,
    weights: Array,
) -> Array:
    """Each scenario of the assets, with claims drawn by inverting their table."""
    technical = company._income - quantile_of(table, samplers.uniform(key, returns.shape[1:]))

    def result(allocation: Array) -> Array:
        values = allocation * jnp.sum(company.values)
        return one_or_nan * (technical + values @ returns)

    return jnp.vectorize(result, signature="(asset)->(scenario)")(weights)


@takes_seed
def simulate_result(
    company: Company,
    *,
    key: Array,
    scenarios: int = 100_000,
    weights: Any = None,
    nodes: int | None = None,
) -> Array:
    """Draws of the result; for several allocations, allocations x scenarios on common scenarios."""
    require_company(company, scenarios, nodes)
    weights = weights_of(company, weights)
    most = MAX_VALUES * weights.shape[-1] // weights.size
    require_count("scenarios", scenarios, FEWEST_SCENARIOS, most)
    if company._is_joint:
        year = FirstYear.of(company, key, scenarios, nodes)
        earned = (on_host(weights) * on_host(company.values).sum()) @ year.returns
        before = year.before_returns(company)[0]
        results = earned + before.reshape((1,) * (earned.ndim - 1) + (-1,))
        return nan_with(company, as_float(results))
    company = for_lattices(company)
    tables, one_or_nan = exact_tables(company.lines, nodes)
    returns = scenarios_of(company, key, "exact", scenarios)
    claims_key = jax.random.fold_in(key, 1)
    results = _joint_draws(company, tables.fine, one_or_nan, returns, claims_key, weights)
    return nan_with(company, results)


@program(static_argnums=0)
def _shares(
    lattice: Rung,
    company: Company,
    cumulants: Array,
    table: ClaimsTable,
    returns: Array,
    level: Array,
) -> Array:
    """The columns of `risk_shares`, with a row for each line and then each asset."""
    line_means, line_variances, _ = cumulants.T
    mean, covariance = company.market.moments(company.periods)
    expected = jnp.append(line_means, -company.values * mean)
    covariances = jnp.append(line_variances, company.values * (covariance @ company.values))
    sd_shares = covariances / jnp.sqrt(jnp.sum(covariances))

    gross = company._income + company.values @ returns
    asset_returns = company.values[:, None] * returns
    parts = lattice.line_parts(company.lines, cumulants)
    in_tail, errors = euler_parts(asset_returns, parts, Outcomes.of(gross, table), gross, level)
    # A line's part below the quantile is its whole mean, less what the table holds above it.
    in_tail = in_tail.at[: len(line_means), 1].add(line_means / level)
    return jnp.column_stack(
        [expected, sd_shares, in_tail - expected[:, None], errors, jnp.zeros_like(sd_shares)]
    )


@takes_seed
def risk_shares(
    company: Company,
    *,
    key: Array,
    level: float = 0.005,
    scenarios: int = 1_000_000,
    nodes: int | None = None,
) -> "pd.DataFrame":
    """Euler's allocation of the risk to each line and asset.

    For a loss L within the total loss T, `expected` is E L, `sd` is Cov(L, T)/sd(T), `var` is
    E[L | T = VaR] - E L, and `tvar` is E[L | T > VaR] - E L. So `sd` adds up to the result's
    standard deviation. `var` and `tvar` add up to the capital at risk: the expected result plus the
    value at risk, or plus the tail value at risk. With a dependence or a short rate, `var_alone`
    and `tvar_alone` are each loss's own capital at risk. Their sums less those of `var` and `tvar`
    are the benefit of diversification. `var_error`, `tvar_error` and `sd_error` are the shares'
    Monte Carlo standard errors; the last is zero unless a dependence or a short rate has the claims
    drawn too.

    Source: Tasche (2008).
    """
    import pandas as pd

    require_company(company, scenarios, nodes)
    level = tail_level(level)
    labels = [("line", name) for name in company.line_names]
    labels += [("interest", "reserves")] * (company.short_rate is not None)
    labels += [("asset", name) for name in company.asset_names]
    index = pd.MultiIndex.from_tuples(labels, names=["kind", "name"])
    columns, errors = ["expected", "sd", "var", "tvar"], ["var_error", "tvar_error", "sd_error"]
    if company._is_joint:
        found = joint.shares(company, FirstYear.of(company, key, scenarios, nodes), level)
        return pd.DataFrame(found, index, [*columns, "var_alone", "tvar_alone", *errors])
    company = for_lattices(company)
    lattice, tables = climb(ladder(company.lines, nodes), company.lines)
    returns = scenarios_of(company, key, "exact", scenarios)
    cumulants = line_cumulants(company.lines)
    shares = np.array(_shares(lattice, company, cumulants, tables.fine, returns, level))
    # Any run-off is the last line, and the reserve pays for its expected claims.
    shares[len(company.lines) - 1, 0] -= float(company.reserve)
    return pd.DataFrame(shares, index, columns + errors)
