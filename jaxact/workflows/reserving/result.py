"""The result of every reserving method."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxact.errors import InputError
from jaxact.inference.status import named
from jaxact.models.reserving.base import RunOff
from jaxact.numerics.special import root
from jaxact.numerics.tracing import array_library, is_traced, on_device, on_host
from jaxact.plausible import check_share

if TYPE_CHECKING:
    import pandas as pd


T = TypeVar("T")
_SECTIONS = 10  # into which the draws are cut for the error of a percentile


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


class Reserve(eqx.Module):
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
    rbns = Detail["Reserve"]("The part for claims that are reported.")
    ibnr = Detail["Reserve"]("The part for claims that are not yet reported.")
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
    r_hat = Detail[float]("The worst R-hat of the chains.")
    ess_bulk = Detail[float]("The least bulk effective sample size.")
    ess_tail = Detail[float]("The least tail effective sample size.")
    divergences = Detail[int]("The number of divergent transitions.")
    truncated = Detail[int]("The number of trajectories that were cut short.")

    @property
    def status(self) -> Any:
        return named(self.status_code)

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
        """The expected payments by calendar period, from the next one on."""
        future, elapsed = on_host((self.future, self.triangle.elapsed))
        library, columns = array_library(future, elapsed), future.shape[1]
        # The chain ladder's tail has no development of its own, so an origin past the edge pays it
        # at once.
        period = library.maximum(np.arange(columns)[None, :] - elapsed[:, None], 1)
        if library is np:
            return on_device(np.bincount(period.ravel(), future.ravel(), columns)[1:], self.future)
        return jnp.zeros(columns).at[period].add(future)[1:]

    def present_value(self, interest: ArrayLike) -> Array:
        """The reserve discounted at an effective yearly rate, or at a spot rate for each period.

        The periods are those of `cash_flow`, and payments fall in the middle of theirs.
        """
        if not is_traced(interest):
            check_share("interest rate", interest)
        return jnp.sum(self.cash_flow * self._discount(interest))

    def _discount(self, interest: ArrayLike) -> Array:
        """(1 + rate)^-t, with t the years to the middle of each period."""
        periods = self.future.shape[1] - 1
        rates = jnp.asarray(interest, float)
        if rates.ndim and len(rates) < periods:
            raise InputError(f"there are {len(rates)} spot rates for {periods} periods of payments")
        if not is_traced(rates) and not np.all(np.asarray(rates) > -1):
            raise InputError(
                f"an interest rate must be above -1, such as 0.03 for 3%, not {interest}"
            )
        if rates.ndim:
            rates = rates[:periods]
        years = (np.arange(periods) + 0.5) / self.triangle.periods_per_year
        return (1 + rates) ** -years

    def quantile(self, probability: Any) -> np.ndarray:
        """Percentiles of the total outstanding payments.

        Without draws they are of the lognormal with the reserve's mean and prediction error, or of
        the normal if the reserve is not positive.
        """
        probability = np.asarray(probability, float)
        if not np.all((probability > 0) & (probability < 1)):
            raise InputError(f"a probability must lie between 0 and 1, not {probability}")
        if self.draws is not None:
            return np.quantile(np.sum(np.asarray(self.draws), 1), probability)
        z = np.reshape([NormalDist().inv_cdf(each) for each in probability.flat], probability.shape)
        mean = float(self.reserve)
        error = float(self.standard_error)
        if not mean > 0:
            return mean + z * error
        log_sd = np.sqrt(np.log1p((error / mean) ** 2))
        return mean * np.exp(log_sd * z - log_sd**2 / 2)

    def quantile_error(self, probability: float) -> float:
        """The Monte Carlo standard error of a percentile; zero without draws."""
        if self.draws is None:
            return 0.0
        totals = np.sum(np.asarray(self.draws), 1)
        sections = np.array_split(totals, min(_SECTIONS, len(totals)))
        quantiles = [np.quantile(section, probability) for section in sections]
        return float(np.std(quantiles, ddof=1) / np.sqrt(len(quantiles)))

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
        for part in ("rbns", "ibnr"):
            if part in self.details:
                columns[part] = totalled(self.details[part].by_origin)
        columns["reserve"] = totalled(self.by_origin)
        columns["ultimate"] = columns["paid"] + columns["reserve"]
        columns["standard_error"] = np.asarray(self.errors)
        for kind in ("process", "estimation", "one_year"):
            if f"{kind}_errors" in self.details:
                columns[f"{kind}_error"] = np.asarray(self.details[f"{kind}_errors"])
        return columns

    def __repr__(self) -> str:
        if is_traced(self.future) or self.future.ndim != 2:
            return f"Reserve({self.method}, shape {self.future.shape})"
        return (
            f"Reserve({self.method}, {self.status}, {self.reserve:,.2f}, "
            f"standard error {self.standard_error:,.2f})"
        )

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:,.0f}".format, na_rep="")


def analytic_errors(process: Array, estimation: Array) -> tuple[Array, dict[str, Array]]:
    """The prediction errors from their two variances, and those parts as details."""
    details = {"process_errors": root(process), "estimation_errors": root(estimation)}
    return root(process + estimation), details


def simulated_errors(draws: Any) -> np.ndarray:
    """The standard deviations of draws by origin and in total."""
    draws = np.asarray(draws)
    return np.append(np.std(draws, 0, ddof=1), np.std(draws.sum(1), ddof=1))
