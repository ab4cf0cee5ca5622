"""The studies of `jaxact life` and `jaxact stop-loss`, from their model files."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.data import model_files
from jaxact.data.life.model_file import LifeFile, StopLossFile
from jaxact.data.life.policies import read_policies
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.table import Table
from jaxact.errors import DataWarning, InputError, about, warn
from jaxact.models.base import with_fields
from jaxact.models.life.basis import with_hazard
from jaxact.models.life.contract import AMOUNTS, Contract, Yearly
from jaxact.models.life.portfolio import LifePortfolio
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.keys import key_of
from jaxact.plausible import check_share
from jaxact.studies.base import Computed
from jaxact.workflows.life.file_bases import bases_of, curve_of
from jaxact.workflows.life.stop_loss import METHODS, StopLoss, mean_discount, stop_loss
from jaxact.workflows.life.valuation import Valuation, present_value, value_contract
from jaxact.workflows.losses.aggregate import aggregate

FACTORS = (0.8, 0.9, 1.0, 1.1, 1.2)
_BENEFITS = ("annuity", "death_benefit", "endowment")
# The columns of a file of policies, with what an empty cell stands for.
_POLICY_COLUMNS: dict[str, float | None] = {
    **dict.fromkeys((*AMOUNTS, "endowment", "deferral"), 0.0),
    "term": np.inf,
    "premium_term": LAST_AGE,
    "age": None,
    "count": None,
}


@dataclasses.dataclass(frozen=True)
class LifeStudy(Computed):
    """`table` and `counts` are those of a file of policies."""

    subject: str
    file: LifeFile
    contract: Contract
    bases: list[Any]
    result: Valuation
    error: float
    table: Table | None
    counts: np.ndarray


def _file_terms(file: LifeFile) -> dict[str, Any]:
    """The contract's terms as the model file gives them. A list of amounts is by policy year."""
    names = ("age", "term", "endowment", "deferral", "premium_term")
    terms = {name: getattr(file, name) for name in names}
    for name in AMOUNTS:
        amounts = getattr(file, name)
        terms[name] = Yearly(amounts) if len(amounts) > 1 else amounts[0]
    return terms


def _policy_terms(path: str | Path, file: LifeFile) -> tuple[dict[str, np.ndarray], Table]:
    """The terms that a file of policies gives. One with no term runs to the last age."""
    columns, table = read_policies(
        path, _POLICY_COLUMNS, ReadOptions(**file.table_keys), file.model_fields_set
    )
    if "term" in columns:
        whole_life = np.ceil(LAST_AGE - columns["age"])
        columns["term"] = np.where(np.isinf(columns["term"]), whole_life, columns["term"])
    return columns, table


def _warn_of_likely_slips(terms: dict[str, Any], level: bool) -> None:
    """A deferral holds back the annuity alone: it neither ends premiums nor delays the cover."""

    def is_paid(name: str) -> Any:
        return True if callable(terms[name]) else np.asarray(terms[name]) > 0

    deferred = np.asarray(terms["deferral"]) > 0
    no_end = terms["premium_term"] is None or np.asarray(terms["premium_term"]) >= LAST_AGE
    if np.any(deferred & is_paid("annuity") & no_end & (level | is_paid("premium_rate"))):
        warn(
            "the premiums run on after the annuity has begun. To end them there, set premium_term "
            "to the deferral",
            DataWarning,
        )
    if np.any(deferred & is_paid("death_benefit")):
        warn(
            "the deferral applies to the annuity alone, and the death benefit is paid from the "
            "start. To defer it, give it by year, as in death_benefit = [0, 0, 1]",
            DataWarning,
        )


def life_study(
    source: str, policies: str | None, seed: int, columns: Any = None, where: Any = None
) -> LifeStudy:
    """`columns` and `where` join those of the file."""
    file, folder = model_files.read_model_file(source, LifeFile)
    for name, given in (("columns", columns), ("where", where)):
        if given:
            file = file.model_copy(update={name: (getattr(file, name) or {}) | given})
    with about(source):
        terms = _file_terms(file)
        table = None
        counts = np.ones(())
        path = policies or (file.policies and folder / file.policies)
        if path:
            own, table = _policy_terms(path, file)
            counts = own.pop("count", np.ones(len(table)))
            terms |= own
        elif file.columns or file.where:
            raise InputError("columns and where apply to a file of policies, and there is none")
        if terms["age"] is None:
            raise InputError("the key 'age' is missing; or name a file of policies")
        if not any(callable(terms[name]) or np.any(terms[name]) for name in _BENEFITS):
            raise InputError(
                "there is no benefit: give an annuity, a death_benefit or an endowment"
            )
        _warn_of_likely_slips(terms, file.premium == "level")
        contract = Contract(**terms, yearly=file.yearly)
        bases = bases_of("mortality", file.mortality, folder, key_of(seed))
        level = file.premium == "level"
        result = value_contract(contract, *bases, interest=curve_of(file), level=level)
    error = float(np.sum(counts * result.error))
    return LifeStudy(Path(source).name, file, contract, bases, result, error, table, counts)


@dataclasses.dataclass(frozen=True)
class StopLossStudy(Computed):
    """`by_method` and `by_mortality` hold None where there is no fixed point."""

    subject: str
    file: StopLossFile
    portfolio: LifePortfolio
    lives: float
    available: float
    result: StopLoss
    ruin_probability: float
    by_method: dict[str, StopLoss | None]
    by_mortality: dict[float, StopLoss | None]


def _one_basis(name: str, table: Any, folder: Path, key: Array) -> Any:
    bases = bases_of(name, table, folder, key)
    if len(bases) > 1:
        raise InputError(f"{name} must be one basis, not a low and a high one")
    return bases[0]


def _from_tariff(
    file: StopLossFile, columns: dict[str, Any], folder: Path, key: Array
) -> tuple[Any, float]:
    """The sums at risk of whole-life policies with level premiums, and the tariff's funds.

    With annuity a and assurance A, a policy for the sum S issued at age x and now aged y has
    the premium rate P = A(x) / a(x) and the sum at risk R = S (1 - A(y) + P a(y)). Each year it
    provides μ(y) R + loading P S. The funds are the safety fund and the period's discounted income.
    """
    assert file.tariff
    if file.safety_fund is None or not columns.keys() >= {"issue_age", "sum_insured"}:
        raise InputError(
            "a tariff needs the key 'safety_fund', "
            "and policies with the columns issue_age and sum_insured"
        )
    wrong = columns["issue_age"] > columns["age"]
    if wrong.any():
        raise InputError(f"policy {np.argmax(wrong) + 1} is issued at an age above its present one")
    basis = _one_basis("tariff.mortality", file.tariff.mortality, folder, key)
    curve = curve_of(file.tariff)

    def whole_life(age: np.ndarray) -> tuple[Array, Array]:
        annuity = Contract(age, annuity=1.0, death_benefit=0.0)
        assurance = Contract(age, annuity=0.0, death_benefit=1.0)
        return (
            present_value(annuity, basis, interest=curve),
            present_value(assurance, basis, interest=curve),
        )

    annuity, assurance = whole_life(columns["issue_age"])
    annuity_now, assurance_now = whole_life(columns["age"])
    premium = assurance / annuity
    at_risk = columns["sum_insured"] * (1 - assurance_now + premium * annuity_now)
    _, force_of_mortality = with_hazard(basis, jax.numpy.asarray(columns["age"]))
    yearly = force_of_mortality * at_risk + file.tariff.loading * premium * columns["sum_insured"]
    factor = file.period * mean_discount(curve_of(file), file.period)
    return np.asarray(at_risk), float(file.safety_fund + factor * np.sum(columns["count"] * yearly))


def stop_loss_study(source: str, method: str | None, seed: int) -> StopLossStudy:
    file, folder = model_files.read_model_file(source, StopLossFile)
    file = file.model_copy(update={"method": method or file.method})
    key = key_of(seed)
    with about(source):
        if file.policies is None:
            raise InputError("the key 'policies' is missing")
        if (file.available is None) == (file.tariff is None):
            raise InputError(
                "give either the key 'available', or a tariff and a safety_fund to derive it from"
            )
        roles = dict.fromkeys(("age", "sum_at_risk", "count", "issue_age", "sum_insured"))
        columns, table = read_policies(
            folder / file.policies, roles, ReadOptions(**file.table_keys)
        )
        columns.setdefault("count", np.ones(len(table)))
        check_share("loading", file.loading)
        if file.available is None:
            columns["sum_at_risk"], available = _from_tariff(file, columns, folder, key)
        elif "sum_at_risk" not in columns:
            raise table.lacks("sum_at_risk")
        else:
            available = file.available
        basis = _one_basis("mortality", file.mortality, folder, key)
        portfolio = LifePortfolio(columns["age"], columns["sum_at_risk"], basis, columns["count"])
        options = {"loading": file.loading, "interest": curve_of(file), "period": file.period}
        result = stop_loss(portfolio, available, method=file.method, **options)

    def variant(factor: float, method: str) -> StopLoss | None:
        with contextlib.suppress(InputError):
            scaled = with_fields(portfolio, death_rate=factor * portfolio.death_rate)
            return stop_loss(scaled, available, method=method, **options)
        return None

    claims = aggregate(portfolio.claims(file.period), at=available / result.discount)
    return StopLossStudy(
        subject=Path(source).name,
        file=file,
        portfolio=portfolio,
        lives=columns["count"].sum(),
        available=available,
        result=result,
        ruin_probability=1 - float(claims.cdf),
        by_method={name: variant(1.0, name) for name in METHODS},
        by_mortality={factor: variant(factor, file.method) for factor in FACTORS},
    )
