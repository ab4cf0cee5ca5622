"""The result of every reserving method."""

import dataclasses
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.display import Plottable
from jaxact.errors import DataWarning, warn
from jaxact.inference.status import named
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.special import root
from jaxact.numerics.tracing import is_traced, on_device, on_host
from jaxact.reading import Reading, Readings
from jaxact.workflows.reserving.discounting import discount_factors, payment_times
from jaxact.workflows.reserving.percentiles import (
    checked_levels,
    error_of_deviation,
    error_of_quantile,
    normal_scores,
    with_moments,
)

if TYPE_CHECKING:
    import pandas as pd


T = TypeVar("T")


class Detail(Generic[T]):
    """A field of `Reserve` that only some methods fill. Reading it from another is an error."""

    def __init__(self, meaning: str) -> None:
        self.__doc__ = meaning

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Any, owner: type | None = None) -> T:
        if result is None:
            return self  # type: ignore[return-value]
        if self._name not in result.details:
            offered = ", ".join(result.details) or "none"
            raise AttributeError(f"this Reserve has no {self._name!r}; its details are {offered}")
        return result.details[self._name]


class Reserve(eqx.Module, Plottable):
    """Outstanding payments with their prediction error.

    It is a pytree, so it passes through `jit` and `vmap`. Arrays of errors have an entry for each
    origin, and a last one for the total. They are NaN where the method gives none.

    Attributes:
        method: the name of the method.
        triangle: the payments so far.
        future: the expected payments by origin and development, which may run past the triangle's
            edge.
        errors: the prediction errors.
        draws: simulated outstanding payments as draws x origins, or None.
        details: the fields that only some methods give, by name.
    """

    method: str = eqx.field(static=True)
    triangle: RunOff
    status_code: Array
    future: Array
    errors: Array
    draws: Array | None
    details: dict[str, Any]

    factors = Detail[Array]("The development factors in use, without the tail.")
    tail = Detail[Array]("The factor from the last development to ultimate.")
    tail_factors = Detail[Array]("A fitted tail's factor for each period after the last.")
    tail_error = Detail[Array]("The standard error of a fitted tail factor.")
    sigma = Detail[Array]("Mack's σ for each link.")
    factor_errors = Detail[Array]("The standard error of each factor.")
    process_errors = Detail[Array]("The part of `errors` that known parameters would leave.")
    estimation_errors = Detail[Array]("The part of `errors` that comes from the parameters.")
    one_year_errors = Detail[Array]("Merz and Wüthrich's errors of next year's result.")
    one_year_standard_error = Detail[Array]("The total of `one_year_errors`.")
    run_off_errors = Detail[Array]("The error of each future period's result.")
    residuals = Detail[Array]("The residual of each past cell; NaN where it has none.")
    dispersion = Detail[Array]("φ: the variance of a payment over its mean.")
    loss_ratio = Detail[Array]("The expected ultimate loss over the premium.")
    loss_ratios = Detail[Array]("Each origin's loss ratio, with any trend.")
    loss_ratio_error = Detail[Array]("The standard error that the origins' loss ratios share.")
    origin_spread = Detail[Array]("The relative scatter of the origins' true loss ratios.")
    case_reserve = Detail[Array]("Incurred less paid, on the latest diagonal.")
    unpaid = Detail[Array]("The case reserve plus IBNR: the incurred ultimate less paid.")
    munich_slope = Detail[Array]("λ: how link ratios follow the ratio of paid to incurred.")
    same_cells = Detail[bool]("Present if its draws are joint with other segments'.")
    rbns = Detail["Reserve"]("The part for claims that are reported.")
    ibnr = Detail["Reserve"]("The part for unreported claims, or the incurred triangle's result.")
    psi = Detail[Array]("A claim's expected payment at each delay.")
    count_dispersion = Detail[Array]("The dispersion of the reported counts.")
    ibnr_count = Detail[Array]("The expected number of unreported claims.")
    origin_trend = Detail[Array]("The trend in payments per claim, in standard errors.")
    payment_rates = Detail[Array]("A claim's expected number of payments at each delay.")
    payment_mean = Detail[float]("The mean of one payment.")
    payment_variance = Detail[float]("The variance of one payment.")
    settlement_speedup = Detail[float]("γ: how much faster each origin settles than the last.")
    peers = Detail[int]("The number of other triangles from which its priors come.")
    has_premium = Detail[bool]("Whether the origins were compared by their premiums.")
    error_of_mean = Detail[float]("The Monte Carlo error of a reserve that is a posterior mean.")
    r_hat = Detail[float]("The worst R-hat of the chains.")
    ess_bulk = Detail[float]("The least bulk effective sample size.")
    ess_tail = Detail[float]("The least tail effective sample size.")
    divergences = Detail[int]("The number of divergent transitions.")
    truncated = Detail[int]("The number of trajectories that were cut short.")

    @property
    def status(self) -> Any:
        return named(self.status_code)

    @property
    def reading(self) -> Readings:
        """How the files of its triangle, and of any incurred one, were read."""
        parts = [self, self.ibnr] if "case_reserve" in self.details else [self]
        found = [each for part in parts for each in getattr(part.triangle, "reading", ())]
        return Readings(_beside_others(each, found) for each in found)

    @property
    def by_origin(self) -> Array:
        """Each origin's reserve."""
        return on_device(on_host(self.future).sum(-1), self.future)

    @property
    def reserve(self) -> Array:
        """The total reserve."""
        return on_device(on_host(self.future).sum((-2, -1)), self.future)

    @property
    def standard_error(self) -> Array:
        """The total's prediction error: process and estimation error together."""
        return on_device(on_host(self.errors)[..., -1], self.errors)

    @property
    def cash_flow(self) -> Array:
        """The expected payments by calendar period, from the next one on.

        After a short last diagonal, the first entry is for the rest of its period.
        """
        future, columns = on_host(self.future), self.future.shape[1]
        period, first = self.triangle._payment_periods(columns), self.triangle.last_months is None
        if is_traced(future, period):
            return jnp.zeros(columns).at[period].add(future)[int(first) :]
        flow = np.bincount(period.ravel(), future.ravel(), columns)
        return on_device(flow[int(first) :], self.future)

    def present_value(self, interest: ArrayLike | None = None, *, yield_curve: Any = None) -> Array:
        """The reserve discounted at an effective yearly rate, or at a spot rate for each period.

        The periods are those of `cash_flow`, and payments fall in the middle of theirs. A
        `yield_curve` is a file or a mapping of spot rates by their term in years. Incurred claims
        show no times of payment, so theirs is NaN.
        """
        flow = on_host(self.cash_flow)
        return on_device((flow * self._discount(interest, yield_curve)).sum(), self.future)

    def _discount(self, interest: ArrayLike | None, yield_curve: Any = None) -> Any:
        years = payment_times(self.triangle, len(self.cash_flow))
        factors = discount_factors(years, interest, yield_curve)
        if self.triangle.basis is None:
            return factors
        warn(
            "an incurred triangle shows when claims are recognised, and not when they are paid, so "
            "its IBNR is not discounted. Give the paid triangle, with this one as --incurred",
            DataWarning,
        )
        return factors * np.nan

    def quantile(self, probability: Any) -> np.ndarray:
        """Percentiles of the total outstanding payments.

        Without draws they are of the lognormal with the reserve's mean and prediction error, or of
        the normal if the reserve is not positive.
        """
        if self.draws is not None:
            return np.quantile(np.sum(np.asarray(self.draws), 1), checked_levels(probability))
        return self._from_normal_scores()(normal_scores(probability))

    def _from_normal_scores(self) -> Callable[[np.ndarray], np.ndarray]:
        """The percentile that lies as far out as a standard normal value."""
        if self.draws is None:
            return partial(with_moments, float(self.reserve), float(self.standard_error))
        totals = np.sort(np.sum(np.asarray(self.draws), 1))
        scores = normal_scores((np.arange(len(totals)) + 0.5) / len(totals))
        return lambda z: np.interp(z, scores, totals)

    def quantile_error(self, probability: float) -> float:
        """The Monte Carlo standard error of a percentile; zero without draws."""
        if self.draws is None:
            return 0.0
        return error_of_quantile(np.sum(np.asarray(self.draws), 1), probability)

    @property
    def monte_carlo_errors(self) -> dict[str, float]:
        """The Monte Carlo standard errors of "reserve" and "standard_error"; zero by formula."""
        errors = {"reserve": float(self.details.get("error_of_mean", 0.0)), "standard_error": 0.0}
        if self.draws is not None:
            errors["standard_error"] = error_of_deviation(np.sum(np.asarray(self.draws), 1))
        return errors

    def risk_adjustment(self, level: Any) -> np.ndarray:
        """The percentile at a confidence level, less the reserve. It is not discounted."""
        return self.quantile(level) - float(self.reserve)

    def one_year_quantile(self, probability: Any = 0.995) -> np.ndarray:
        """A percentile of next year's payments plus the reserve that then remains.

        It is of the lognormal with the reserve as its mean and the one-year error.
        """
        error = float(self.one_year_standard_error)
        return with_moments(float(self.reserve), error, normal_scores(probability))

    def summary(self) -> "pd.DataFrame":
        """A row for each origin and one for the total."""
        import pandas as pd

        index = pd.Index([*self.triangle.origins, "total"], name="origin")
        return pd.DataFrame(self._columns(), index)

    def to_frame(self) -> "pd.DataFrame":
        """`summary`, with its labels as columns."""
        return self.summary().reset_index()

    def _columns(self) -> dict[str, np.ndarray]:
        def totalled(values: Any) -> np.ndarray:
            return np.append(values, np.sum(np.asarray(values)))

        columns = {"paid": totalled(self.triangle.latest)}
        for part in self._parts:
            columns[part] = totalled(self.details[part].by_origin)
        columns["reserve"] = totalled(self.by_origin)
        columns["ultimate"] = columns["paid"] + columns["reserve"]
        columns["standard_error"] = np.asarray(self.errors)
        for kind in ("process", "estimation", "one_year"):
            if f"{kind}_errors" in self.details:
                columns[f"{kind}_error"] = np.asarray(self.details[f"{kind}_errors"])
        if self._is_ibnr:
            columns |= {"incurred": columns["paid"], "ibnr": columns["reserve"]}
        if "case_reserve" in self.details:
            columns["incurred"] = totalled(self.ibnr.triangle.latest)
            columns["case_reserve"] = columns["incurred"] - columns["paid"]
            columns["ibnr"] = totalled(self.ibnr.by_origin)
            columns["unpaid"] = columns["case_reserve"] + columns["ibnr"]
            columns["incurred_ultimate"] = columns["incurred"] + columns["ibnr"]
        return columns

    @property
    def _parts(self) -> tuple[str, ...]:
        """The details that add up to the reserve."""
        return ("rbns", "ibnr") if "rbns" in self.details else ()

    @property
    def _is_ibnr(self) -> bool:
        """Whether it is the projection of an incurred triangle."""
        return self.triangle.basis is not None and not self._parts

    def __repr__(self) -> str:
        if is_traced(self.future) or self.future.ndim != 2:
            return f"Reserve({self.method}, shape {self.future.shape})"
        return (
            f"Reserve({self.method}, {self.status}, {'IBNR ' * self._is_ibnr}{self.reserve:,.2f}, "
            f"standard error {self.standard_error:,.2f})"
        )

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:,.0f}".format, na_rep="")


def _beside_others(reading: Reading, every: list[Reading]) -> Reading:
    """A column is not unused if another reading of the same table took it."""
    table = attrgetter("file", "sheet", "rows")
    same = [other for other in every if table(other) == table(reading)]
    taken = {heading for other in same for heading in other.columns.values()}
    return dataclasses.replace(reading, unused=[h for h in reading.unused if h not in taken])


def analytic_errors(process: Array, estimation: Array) -> tuple[Array, dict[str, Array]]:
    """The prediction errors from their two variances, and those parts as details."""
    details = {"process_errors": root(process), "estimation_errors": root(estimation)}
    return root(process + estimation), details


def simulated_errors(draws: Any) -> np.ndarray:
    """The standard deviations of draws by origin and in total."""
    draws = np.asarray(draws)
    return np.append(np.std(draws, 0, ddof=1), np.std(draws.sum(1), ddof=1))


def failed_reserve(method: str, triangle: RunOff) -> Reserve:
    """The result of a segment that could not be run."""
    future = np.full(triangle.cumulative.shape, np.nan)
    figures = on_device((np.array(NOT_IDENTIFIED), future, np.full(len(future) + 1, np.nan)))
    return Reserve(method, triangle, *figures, draws=None, details={})  # type: ignore[misc]
