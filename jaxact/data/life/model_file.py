"""The keys of contract and stop-loss files."""

from typing import Annotated, Any, Literal

from pydantic import Field, WrapValidator, field_validator

from jaxact.data.model_files import Numbers, Positive, Section, TableKeys

Amount = Annotated[float, Field(ge=0)]


def _or_by_state(given: Any, check: Any) -> Any:
    if isinstance(given, dict):
        return {state: check(amount) for state, amount in given.items()}
    return check(given)


# A number or a list by policy year; with transitions, a table of those by state.
Amounts = Annotated[Numbers, Field(min_length=1), WrapValidator(_or_by_state)]


class Curve(Section):
    maturities: Numbers
    rates: Numbers
    compounding: Literal["effective", "continuous", "simple"] = "effective"


class Interest(Section):
    interest: float | None = None
    force_of_interest: float | None = None
    yield_curve: Curve | None = None


class TableFile(TableKeys):
    table: str
    column: str | None = None
    per: Positive | None = None
    sex: str | None = None


class TableBasis(TableFile):
    extend: bool = False
    select: bool | None = None


class Adjustments(Section):
    """The keys that may stand beside those of any basis."""

    factor: Positive | None = None
    improvement: Any = None
    base_year: int | None = None
    valuation_year: float | None = None


class FittedBasis(Section):
    fit: str
    year: int | None = None
    cohort: int | None = None
    interval: Annotated[float, Field(gt=0, lt=1)] | None = None


class Expenses(Section):
    initial: Amount | None = None
    renewal: Amount | None = None
    claim: Amount | None = None
    initial_share: Amount | None = None
    renewal_share: Amount | None = None


class PolicyKeys(Interest, TableKeys):
    policies: str | None = None


class LifeFile(PolicyKeys):
    mortality: dict[str, Any] | None = None
    second_mortality: dict[str, Any] | None = None
    transitions: dict[str, Any] | None = None
    age: Amount | None = None
    term: Positive | None = None
    annuity: Amounts = Field(default=[0.0])
    death_benefit: Amounts = Field(default=[0.0])
    premium_rate: Amounts = Field(default=[0.0])
    endowment: Annotated[Amount, WrapValidator(_or_by_state)] = 0.0
    lump_sums: dict[str, Numbers] | None = None
    deferral: Amount = 0.0
    premium_term: Amount | None = None
    premium: Literal["single", "level"] = "single"
    yearly: bool = False
    frequency: Any = None
    timing: str | None = None
    fractional: str | None = None
    escalation: float | None = None
    guarantee: Amount | None = None
    second_age: Amount | None = None
    lives: str | None = None
    share: Amount | None = None
    elapsed: Amount | None = None
    expenses: Expenses | None = None
    sex: str | None = None
    second_sex: str | None = None
    state: str | None = None
    by: str | None = None
    second_by: str | None = None
    cash_flows: bool | None = None

    @field_validator("columns", mode="before")
    @classmethod
    def _with_dotted_roles(cls, columns: Any) -> Any:
        """Without quotes, TOML takes the role annuity.disabled for a table."""
        if not isinstance(columns, dict):
            return columns
        flat = {role: heading for role, heading in columns.items() if not isinstance(heading, dict)}
        for amount in [role for role in columns if role not in flat]:
            flat |= {f"{amount}.{place}": heading for place, heading in columns[amount].items()}
        return flat


class Tariff(Interest):
    mortality: dict[str, Any]
    loading: Amount = 0.0


class StopLossFile(PolicyKeys):
    mortality: dict[str, Any]
    period: Positive = 1.0
    loading: float
    available: float | None = None
    safety_fund: float | None = None
    tariff: Tariff | None = None
    method: str = "fft"
