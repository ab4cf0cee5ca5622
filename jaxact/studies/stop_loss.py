"""The study of `jaxact stop-loss`, from its model file."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.data import model_files
from jaxact.data.life.model_file import StopLossFile
from jaxact.data.life.policies import read_policies
from jaxact.data.tables.source import ReadOptions
from jaxact.errors import InputError, about, warn_of_no_effect
from jaxact.models.base import with_fields
from jaxact.models.life.basis import with_hazard
from jaxact.models.life.contract import Contract
from jaxact.models.life.portfolio import LifePortfolio
from jaxact.numerics.keys import key_of
from jaxact.plausible import check_share
from jaxact.studies.base import Computed
from jaxact.workflows.life.file_bases import bases_of, curve_of
from jaxact.workflows.life.stop_loss import METHODS, StopLoss, mean_discount, stop_loss
from jaxact.workflows.life.valuation import present_value
from jaxact.workflows.losses.aggregate import aggregate

FACTORS = (0.8, 0.9, 1.0, 1.1, 1.2)


@dataclasses.dataclass(frozen=True)
class StopLossStudy(Computed):
    """`by_method` and `by_mortality` hold None where there is no fixed point."""

    subject: str
    method: str
    period: float
    loading: float
    portfolio: LifePortfolio
    lives: float | None
    available: float
    result: StopLoss
    ruin_probability: float
    by_method: dict[str, StopLoss | None]
    by_mortality: dict[float, StopLoss | None]


def _one_basis(name: str, table: Any, folder: Path, key: Array) -> Any:
    bases = bases_of(name, table, folder, key)
    if isinstance(bases[0], dict):
        raise InputError(f"{name} must be one basis, not one for each of some labels")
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
        if file.available is not None and file.safety_fund is not None:
            warn_of_no_effect(
                "safety_fund", "because available is all the funds, so include it there"
            )
        if file.available is None and "sum_at_risk" in columns:
            warn_of_no_effect("the column sum_at_risk", "because the tariff gives the sums at risk")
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
    study = study_of_call(result, portfolio, available, method=file.method, **options)
    return dataclasses.replace(study, subject=Path(source).name, lives=columns["count"].sum())


def study_of_call(
    result: StopLoss, portfolio: LifePortfolio, available: Any, method: str, **options: Any
) -> StopLossStudy:
    """From the result and the arguments of `stop_loss`."""

    def variant(factor: float, method: str) -> StopLoss | None:
        with contextlib.suppress(InputError):
            scaled = with_fields(portfolio, death_rate=factor * portfolio.death_rate)
            return stop_loss(scaled, available, method=method, **options)
        return None

    claims = aggregate(portfolio.claims(options["period"]), at=available / result.discount)
    return StopLossStudy(
        subject="",
        method=method,
        period=float(options["period"]),
        loading=float(options["loading"]),
        portfolio=portfolio,
        lives=None,
        available=float(available),
        result=result,
        ruin_probability=1 - float(claims.cdf),
        by_method={name: variant(1.0, name) for name in METHODS},
        by_mortality={factor: variant(factor, method) for factor in FACTORS},
    )
