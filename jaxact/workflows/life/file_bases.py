"""The mortality bases and the interest that a model file describes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jaxact.data.life.model_file import FittedBasis, Interest, TableBasis
from jaxact.data.life.reader import CLOSING_JUMP, read_life_table
from jaxact.data.model_files import checked, distribution
from jaxact.errors import InputError, spans
from jaxact.models.life.interest import YieldCurve
from jaxact.models.mortality.base import MortalityModel, traits_of
from jaxact.models.mortality.life_table import CERTAIN_DEATH, LifeTable
from jaxact.registry import MORTALITY_MODELS
from jaxact.workflows import storage
from jaxact.workflows.life.bases import central_low_high
from jaxact.workflows.mortality.forecast import forecast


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


def _fitted(section: FittedBasis, folder: Path, key: Array) -> list[Any]:
    source = storage.load(folder / section.fit)
    if isinstance(source, Mapping):
        raise InputError(f"{section.fit} holds pooled segments; save one of them, and name that")
    if isinstance(source.model, MortalityModel):
        ahead = _years_ahead(section, source)
        if ahead > 0:
            source = forecast(source, ahead, key=key)
    level = section.interval or 0.9
    central, low, high = central_low_high(source, section.year, section.cohort, level)
    return [central] if section.interval is None else [low, high]


def bases_of(name: str, table: Any, folder: Path, key: Array) -> list[Any]:
    """One basis, or a low and a high one, from a file's table of that name."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table of keys, not {table!r}")
    if table.keys() & {"low", "high"}:
        if table.keys() != {"low", "high"}:
            raise InputError(
                f"{name} needs both {name}.low and {name}.high, and nothing beside them"
            )
        low = bases_of(f"{name}.low", table["low"], folder, key)[0]
        high = bases_of(f"{name}.high", table["high"], folder, key)[-1]
        return [low, high]
    if "fit" in table:
        return _fitted(checked(FittedBasis, table, f"{name}."), folder, key)
    if "table" not in table:
        return [distribution(name, table, _curves_over_age(), "model")]
    section = checked(TableBasis, table, f"{name}.")
    found = read_life_table(
        folder / section.table,
        section.column,
        per=section.per,
        sex=section.sex,
        **section.table_keys,
    )
    return [_extended(found) if section.extend else found]


def _extended(table: LifeTable) -> LifeTable:
    """Continued to the end of life. A last q of 1 that only closes the table gives way."""
    ages, rates = np.asarray(table.ages), np.asarray(table.rates)
    if len(rates) > 2 and rates[-1] >= CERTAIN_DEATH and -np.expm1(-rates[-2]) < CLOSING_JUMP:
        table = LifeTable(ages[:-1], rates[:-1])
    return table.extended()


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
