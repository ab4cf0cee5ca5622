"""The mortality bases and the interest that a model file describes."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jaxact.data.life.improvement import read_improvement
from jaxact.data.life.model_file import Adjustments, FittedBasis, Interest, TableBasis, TableFile
from jaxact.data.life.reader import CLOSING_JUMP, read_life_table
from jaxact.data.model_files import checked, distribution, require_numbers
from jaxact.errors import InputError, spans
from jaxact.models.base import as_float, with_fields
from jaxact.models.life.contract import Yearly
from jaxact.models.life.figures import states_in
from jaxact.models.life.interest import YieldCurve
from jaxact.models.life.states import States
from jaxact.models.mortality.base import MortalityModel, traits_of
from jaxact.models.mortality.cells import CERTAIN_DEATH
from jaxact.models.mortality.generational import GenerationalTable, ImprovementScale, require_year
from jaxact.models.mortality.life_table import LifeTable
from jaxact.registry import MORTALITY_MODELS
from jaxact.workflows import storage
from jaxact.workflows.life.bases import central_low_high, generational_low_high
from jaxact.workflows.mortality.forecast import forecast

_OF_A_BASIS = {"fit", "table", "model", "low", "high", *Adjustments.model_fields}


def _curves_over_age() -> dict[str, Any]:
    """The models that a file can give by their parameters."""
    return {name: model for name, model in MORTALITY_MODELS.items() if traits_of(model).by_year}


def _years_ahead(section: FittedBasis, source: Any) -> int:
    """How far past its data a fit must be forecast, to give the table that a section asks for."""
    data = source.data
    if section.cohort is None:
        last_year: float = section.year or 0
    else:
        if traits_of(source.model).trend is None:
            raise InputError(
                f"{section.fit} holds fits over age for {spans(data.years)}, which give no cohort"
            )
        last_age = float(data.ages[-1] + np.nan_to_num(data.widths[-1], posinf=1.0))
        last_year = section.cohort + last_age
    return int(last_year - data.years[-1])


def _fitted(section: FittedBasis, valuation: float | None, folder: Path, key: Array) -> list[Any]:
    """With the year of a `valuation`, each life has its own cohort's rates."""
    source = storage.load(folder / section.fit)
    if isinstance(source, Mapping):
        raise InputError(f"{section.fit} holds pooled segments; save one of them, and name that")
    level = section.interval or 0.9
    is_mortality = isinstance(source.model, MortalityModel)
    tables: list[Any]
    if valuation is None:
        ahead = _years_ahead(section, source) if is_mortality else 0
        if ahead > 0:
            source = forecast(source, ahead, key=key)
        tables = central_low_high(source, section.year, section.cohort, level)
    else:
        if section.year or section.cohort:
            raise InputError("give one of the keys year, cohort and valuation_year")
        if not is_mortality or traits_of(source.model).trend is None:
            raise InputError(f"a valuation_year needs a model over time, and {section.fit} is none")
        ages, years = source.data.ages, source.data.years
        ahead = max(int(valuation + ages[-1] - ages[0] + 2 - years[-1]), 1)
        tables = generational_low_high(forecast(source, ahead, key=key), valuation, level)
    central, low, high = tables
    return [central] if section.interval is None else [low, high]


def _from_table(section: TableBasis, folder: Path) -> LifeTable:
    options = {name: getattr(section, name) for name in ("per", "sex", "select")}
    found = read_life_table(folder / section.table, section.column, **options, **section.table_keys)
    return _extended(found) if section.extend else found


def _extended(table: LifeTable) -> LifeTable:
    """Continued to the end of life. A last q of 1 that only closes the table gives way."""
    ages, rates = np.asarray(table.ages), np.asarray(table.rates)
    if len(rates) > 2 and rates[-1] >= CERTAIN_DEATH and -np.expm1(-rates[-2]) < CLOSING_JUMP:
        table = with_fields(table, ages=ages[:-1], rates=rates[:-1], widths=table.widths[:-1])
    return table.extended()


def _scale(name: str, given: Any, folder: Path) -> ImprovementScale:
    """From one rate for all ages, a file's name, or a table of keys that names a file."""
    if type(given) in (int, float):
        return ImprovementScale(np.zeros(1), np.full(1, given))
    if not isinstance(given, str | dict):
        raise InputError(f"{name} must be a rate, a file's name or a table of keys, not {given!r}")
    section = checked(TableFile, {"table": given} if isinstance(given, str) else given, f"{name}.")
    options = {"per": section.per, "sex": section.sex, **section.table_keys}
    return read_improvement(folder / section.table, section.column, **options)


def _adjusted(name: str, basis: Any, keys: Adjustments, folder: Path) -> Any:
    if keys.improvement is not None:
        if keys.base_year is None or keys.valuation_year is None:
            raise InputError(
                f"{name}.improvement needs the base_year of the table's rates, and the "
                "valuation_year"
            )
        scale = _scale(f"{name}.improvement", keys.improvement, folder)
        basis = scale.project(basis, base_year=keys.base_year, year=keys.valuation_year)
    elif keys.base_year or (keys.valuation_year and not isinstance(basis, GenerationalTable)):
        raise InputError(f"{name} has no improvement, to which its years would apply")
    if keys.factor is None:
        return basis
    if not hasattr(basis, "scaled"):
        raise InputError(f"{name}.factor applies to a table or a fit; change a law's parameters")
    return basis.scaled(keys.factor)


def _of_one_kind(name: str, table: dict[str, Any], folder: Path, key: Array) -> list[Any]:
    further = {each: value for each, value in table.items() if each in Adjustments.model_fields}
    keys = checked(Adjustments, further, f"{name}.")
    if keys.valuation_year is not None:
        require_year(f"{name}.valuation_year", keys.valuation_year)
    own = {each: value for each, value in table.items() if each not in further}
    if "fit" in own:
        valuation = keys.valuation_year if keys.improvement is None else None
        bases = _fitted(checked(FittedBasis, own, f"{name}."), valuation, folder, key)
    elif "table" in own:
        bases = [_from_table(checked(TableBasis, own, f"{name}."), folder)]
    else:
        bases = [distribution(name, own, _curves_over_age(), "model")]
    return [_adjusted(name, basis, keys, folder) for basis in bases]


def _low_and_high(parts: Mapping[Any, list[Any]]) -> list[dict[Any, Any]]:
    """From one or two bases for each label, to one or two dicts of them."""
    ends = (0, -1)[: max(map(len, parts.values()))]
    return [{label: bases[end] for label, bases in parts.items()} for end in ends]


def _pair(name: str, table: dict[str, Any], read: Callable[[str, Any], list[Any]]) -> list[Any]:
    if table.keys() != {"low", "high"}:
        raise InputError(f"{name} needs both {name}.low and {name}.high, and nothing beside them")
    return [read(f"{name}.low", table["low"])[0], read(f"{name}.high", table["high"])[-1]]


def bases_of(name: str, table: Any, folder: Path, key: Array) -> list[Any]:
    """One basis, or a low and a high one, from a file's table of that name.

    A table of tables, such as `male` and `female`, gives a dict by label in the place of each.
    """
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table of keys, not {table!r}")
    read = partial(bases_of, folder=folder, key=key)
    if table.keys() & {"low", "high"}:
        return _pair(name, table, read)
    is_by_label = table and all(isinstance(part, dict) for part in table.values())
    if not is_by_label or table.keys() & _OF_A_BASIS:
        return _of_one_kind(name, table, folder, key)
    parts = {label: read(f"{name}.{label}", part) for label, part in table.items()}
    if any(isinstance(bases[0], dict) for bases in parts.values()):
        raise InputError(f'{name} takes one level of labels, such as {name}."male smoker"')
    return _low_and_high(parts)


def states_of(transitions: Mapping[str, Any], folder: Path, key: Array) -> list[States]:
    """From a force for each move "from -> to": a number, a list by policy year, or a basis."""

    def read(name: str, given: Any) -> list[Any]:
        if isinstance(given, dict) and given.keys() & {"low", "high"}:
            return _pair(name, given, read)
        if isinstance(given, dict):
            return _of_one_kind(name, given, folder, key)
        require_numbers(name, "rates", given, lists=["rates"])
        return [Yearly(as_float(given)) if isinstance(given, list) else float(given)]

    forces = {}
    for move, given in transitions.items():
        states = states_in(move)
        if len(states) != 2 or not all(states):
            raise InputError(f'a transition is written "active -> disabled", not {move!r}')
        forces[states] = read(f'transitions."{move}"', given)
    if not forces:
        raise InputError('transitions needs a move, such as "active -> disabled" = 0.02')
    return list(map(States, _low_and_high(forces)))


def curve_of(section: Interest) -> YieldCurve:
    choices = (section.interest, section.force_of_interest, section.yield_curve)
    if sum(value is not None for value in choices) != 1:
        raise InputError(
            "give one of the keys interest (effective, a year), force_of_interest and yield_curve"
        )
    curve = section.yield_curve
    if curve:
        return YieldCurve(curve.maturities, curve.rates, curve.compounding)
    if section.interest is not None:
        return YieldCurve.flat(section.interest)
    return YieldCurve.flat(section.force_of_interest or 0.0, "continuous")
