"""The study of `jaxact life`, from its model file."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jaxact.data import model_files
from jaxact.data.life import terms
from jaxact.data.life.model_file import LifeFile
from jaxact.data.tables.table import Table
from jaxact.errors import InputError, PolicyError, about
from jaxact.models.life.contract import Contract
from jaxact.models.life.figures import is_paid, pays
from jaxact.models.life.labels import policies_named, warn_of
from jaxact.models.life.methods import NAMES, ZERO_POINTS_KEPT
from jaxact.models.life.spellings import CONTINUOUS
from jaxact.models.mortality.basis import LAST_AGE
from jaxact.numerics.keys import key_of
from jaxact.studies.base import Computed
from jaxact.workflows.life import one_life
from jaxact.workflows.life.cash_flows import CashFlows, cash_flows
from jaxact.workflows.life.file_bases import bases_of, curve_of, states_of
from jaxact.workflows.life.result import Valuation
from jaxact.workflows.life.sampled import LATEST_PENSION
from jaxact.workflows.life.valuation import value_contract

_BENEFITS = ("annuity", "death_benefit", "endowment", "lump_sums")
MOST_WITH_INTEGRALS = 20_000  # policies, whose cash flows are then projected only if asked for


@dataclasses.dataclass(frozen=True)
class LifeStudy(Computed):
    """`table` and `counts` are those of a file of policies.

    Of two bases, the `flows` are on the one that needs the larger premium, or for policies in
    force the larger reserve: `flows_basis`.
    """

    subject: str
    file: LifeFile
    contract: Contract
    bases: list[Any]
    has_two_bases: bool
    result: Valuation
    error: float
    table: Table | None
    counts: np.ndarray
    flows: CashFlows | None
    flows_basis: str
    figure_columns: tuple[int, ...]


def _warn_of_likely_slips(contract: Contract, level: bool) -> None:
    """A deferral is no age, and holds back the annuity alone: not the premiums, nor the cover."""
    deferred = contract.deferral > 0
    has_annuity = pays(contract.annuity) & (not contract._is_by_state)
    has_premiums = (contract.premium_term >= LAST_AGE) & (level | pays(contract.premium_rate))
    warn_of(
        deferred & has_annuity & has_premiums,
        "the premiums run on after the annuity has begun. To end them there, set premium_term to "
        "the deferral",
    )
    warn_of(
        deferred & pays(contract.death_benefit) & is_paid(contract.annuity),
        "the deferral applies to the annuity alone, and the death benefit is paid from the start. "
        "To defer it, give it by year, as in death_benefit = [0, 0, 1]",
    )
    begins = np.where(deferred & has_annuity, contract.age + contract.deferral, 0)
    is_late = begins > LATEST_PENSION
    warn_of(
        is_late,
        f"an annuity begins at age {begins.flat[np.argmax(is_late)]:g}: the deferral is in years "
        "from the start, and is not an age",
    )
    if contract.shape:
        is_newborn = has_annuity & ~deferred & (contract.age == 0)
        warn_of(is_newborn, "an annuity from an age of 0 is taken to be a newborn's")


def _bases(file: LifeFile, folder: Path, key: Array) -> tuple[list[Any], list[Any]]:
    """Of the first life, or the states; and of the second life if it has its own."""
    if file.mortality is None and file.transitions is None:
        raise InputError("the key 'mortality' is missing")
    if file.transitions is not None:
        if file.mortality or file.second_mortality:
            raise InputError('with transitions, mortality is a move such as "active -> dead"')
        return states_of(file.transitions, folder, key), []
    first = bases_of("mortality", file.mortality, folder, key)
    if file.second_mortality is None:
        return first, []
    return first, bases_of("second_mortality", file.second_mortality, folder, key)


def _terms(file: LifeFile, path: Any, first: list[Any], second: list[Any]) -> terms.Terms:
    by_role = {"sex": first, "second_sex": second or first}
    labels = {role: list(b) for role, own in by_role.items() for b in own if isinstance(b, dict)}
    for key, role in (("by", "sex"), ("second_by", "second_sex")):
        if getattr(file, key) and not (path and role in labels):
            raise InputError(f"{key} needs a file of policies, and a basis for each of its labels")
    if path:
        return terms.of_policies(path, file, labels)
    if file.columns or file.where:
        raise InputError("columns and where apply to a file of policies, and there is none")
    if file.age is None:
        raise InputError("the key 'age' is missing; or name a file of policies")
    return terms.of_model_file(file)


@contextlib.contextmanager
def _naming_rows(table: Table | None) -> Iterator[None]:
    if table is None:
        yield
        return
    try:
        with policies_named(lambda position: f"row {table.row_numbers[position]}"):
            yield
    except PolicyError as error:
        if error.position is None:
            raise
        raise table.error(error.position, error.cause) from None


def _of_present_values(flows: CashFlows) -> Valuation:
    """On one basis every method gives the present value, and there is no zero point."""
    values = dict.fromkeys(NAMES, np.asarray(flows.present_value))
    no_points = np.broadcast_to(np.nan, (len(values["low"]), ZERO_POINTS_KEPT))
    return Valuation(values, no_points, None, None, None, values)  # type: ignore[arg-type]


def _valued(
    file: LifeFile, contract: Contract, counts: np.ndarray, first: list[Any], second: list[Any]
) -> tuple[Valuation, CashFlows | None, str]:
    options: dict[str, Any] = {"interest": curve_of(file), "level": file.premium == "level"}
    is_exact = file.transitions is None and not np.any(contract._periods == CONTINUOUS)
    is_quick = is_exact or counts.size <= MOST_WITH_INTEGRALS
    with_flows = is_quick if file.cash_flows is None else file.cash_flows

    def flows_on(end: int) -> CashFlows:
        own = second[end] if second else None
        return cash_flows(contract, first[end], counts=counts, second_mortality=own, **options)

    is_one_basis = len(first) == 1 and len(second) <= 1
    needs_flows_alone = is_one_basis and is_exact and contract.shape and not options["level"]
    if with_flows and needs_flows_alone and not one_life.serves(contract, *first):
        flows = flows_on(0)
        return _of_present_values(flows), flows, "low"
    pair = tuple(second) if len(second) == 2 else next(iter(second), None)
    result = value_contract(contract, *first, second_mortality=pair, **options)
    by_basis = result.policy_value if is_paid(contract.elapsed) else result.premium
    low, high = (np.sum(counts * np.asarray(by_basis[name])) for name in ("low", "high"))
    flows = flows_on(-1 if high > low else 0) if with_flows else None  # type: ignore[assignment]
    return result, flows, "high" if high > low else "low"


def life_study(
    source: str, policies: str | None, seed: int, columns: Any = None, where: Any = None
) -> LifeStudy:
    """`columns` and `where` join those of the file."""
    file, folder = model_files.read_model_file(source, LifeFile)
    for name, given in (("columns", columns), ("where", where)):
        if given:
            file = file.model_copy(update={name: (getattr(file, name) or {}) | given})
    with about(source):
        first, second = _bases(file, folder, key_of(seed))
        path = policies or (file.policies and folder / file.policies)
        arguments, table, counts, figure_columns = _terms(file, path, first, second)
        if not any(is_paid(arguments[name]) for name in _BENEFITS):
            raise InputError(
                "there is no benefit: give an annuity, a death_benefit or an endowment"
            )
        with _naming_rows(table):
            contract = Contract(**arguments)
            _warn_of_likely_slips(contract, file.premium == "level")
            result, flows, flows_basis = _valued(file, contract, counts, first, second)
            error = float(np.sum(counts * np.asarray(result.error)))
    return LifeStudy(
        subject=Path(source).name,
        file=file,
        contract=contract,
        bases=first,
        has_two_bases=len(first) == 2 or len(second) == 2,
        result=result,
        error=error,
        table=table,
        counts=counts,
        flows=flows,
        flows_basis=flows_basis,
        figure_columns=figure_columns,
    )
