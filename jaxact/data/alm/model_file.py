"""The keys of a company file."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import Field

from jaxact.data.losses.model_file import Cover, DataFile, Reinsurance
from jaxact.data.model_files import Numbers, Pair, Positive, Section, TableKeys

Amounts = Annotated[list[float], Field(min_length=1, max_length=1200)]


class LineSection(Cover, Reinsurance):
    name: str
    frequency: dict[str, Any]
    severity: dict[str, Any]
    exposure: Positive | None = None
    payments: Amounts | None = None


class Catastrophe(Cover, Reinsurance):
    return_period: Positive
    payments: Amounts | None = None
    severity: dict[str, Any]


class RunOffSection(TableKeys):
    """Beside a `triangle` stand the options of `read_triangle`."""

    triangle: str | None = None
    reserve: Positive | None = None
    standard_error: Positive | None = None
    cash_flows: Amounts | None = None
    times: Amounts | None = None
    cumulative: bool | None = None
    column: str | None = None
    period: str | None = None
    valuation: str | int | datetime.date | None = None
    day_first: bool | None = None
    sum: bool = False
    year_end: int | None = None
    ragged: bool = False


class Asset(Section):
    name: str
    value: float | None = None
    weight: float | None = None
    log_mean: float | None = None
    log_sd: Annotated[float, Field(ge=0)] | None = None
    cash_flows: Amounts | None = None
    times: Amounts | None = None
    duration: Positive | None = None

    @property
    def is_bond(self) -> bool:
        return any(key is not None for key in (self.cash_flows, self.times, self.duration))


class InterestSection(Section):
    """A `yield_curve` is one rate, spot rates by term, or a file of them."""

    model: Literal["hull-white", "vasicek"] = "hull-white"
    speed: Annotated[float, Field(ge=0)]
    volatility: Annotated[float, Field(ge=0)]
    yield_curve: Any = None
    rate: float | None = None
    mean: float | None = None


class DependenceSection(Section):
    """The arguments of `Dependence`."""

    copula: str
    members: list[str] | None = None
    correlation: Any = None
    rank_correlation: Any = None
    kendall_tau: Any = None
    theta: float | None = None
    tail_dependence: float | None = None
    degrees_of_freedom: float | None = None
    factor_sd: float | None = None


class NamedWeights(Section):
    name: str
    weights: Any


class Optimise(Section):
    limit: float
    measure: Literal["var", "tvar", "insolvency"] = "var"
    retentions: Pair | None = None


class CompanyFile(Section):
    premium_earned: float
    premium_written: Positive | None = None
    expenses: float
    capital: float
    retention: Positive | None = None
    reinsurance_loading: Annotated[float, Field(ge=0)] | None = None
    lines: Annotated[list[LineSection], Field(min_length=1, max_length=500)]
    catastrophe: Catastrophe | None = None
    run_off: RunOffSection | None = None

    dependence: DependenceSection | None = None
    interest: InterestSection | None = None

    assets: list[Asset] = Field(default=[], max_length=200)
    invested: Positive | None = None
    periods: Positive = 1.0
    correlation: list[list[float]] | None = None
    prices: DataFile | None = None
    observations: int | None = None
    returns: Literal["lognormal", "additive"] = "lognormal"
    parameter_uncertainty: bool = True

    levels: Numbers = Field(default=[0.005, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
    risk_level: float = 0.005
    method: str = "exact"
    scenarios: int = 1_000_000
    nodes: int | None = None
    risk_free_rate: float | None = None
    allocations: list[NamedWeights] = Field(default=[], max_length=100)
    bounds: dict[str, Pair] = Field(default={})
    optimise: Optimise | None = None

    years: int | None = None
    inflation: float = 0.0
    premium_growth: float | None = None
    dividend_share: float = 0.0
    capital_ceiling: float | None = None
    rebalance: bool = True
    paths: int = 100_000


OF_SEVERAL_YEARS = {
    "inflation",
    "premium_growth",
    "dividend_share",
    "capital_ceiling",
    "rebalance",
    "paths",
}
