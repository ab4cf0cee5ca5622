"""Mortality bases and interest, from fitted models and from model files."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.data.life_files import FittedBasis, Interest, TableBasis, read_life_table
from jaxact.data.model_files import checked, distribution
from jaxact.errors import InputError, spans
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.propagate import propagate
from jaxact.models.life.basis import LAST_AGE
from jaxact.models.life.interest import YieldCurve
from jaxact.models.mortality.affine import Affine, Feller, HullWhite, OrnsteinUhlenbeck
from jaxact.models.mortality.base import MortalityModel
from jaxact.models.mortality.curve import AgeCurve
from jaxact.models.mortality.laws import Gompertz, Law, Makeham
from jaxact.models.mortality.life_table import LifeTable
from jaxact.workflows import storage
from jaxact.workflows.forecast import forecast
from jaxact.workflows.life_tables import require_covered

_CURVES = {
    "makeham": Makeham,
    "gompertz": Gompertz,
    "ornstein-uhlenbeck": OrnsteinUhlenbeck,
    "feller": Feller,
    "hull-white": HullWhite,
}


def _table(model: Any, year: float | None, cohort: float | None, first: float) -> LifeTable:
    """By exact age, to the end of life. A law fitted to ages last birthday is half a year ahead of it."""
    if isinstance(model, Law):
        return model.shift(-0.5).life_table(np.arange(first, LAST_AGE + 1)).extended()
    table = (
        model.life_table(np.arange(first, 101.0))
        if isinstance(model, Affine)
        else model.life_table(year, cohort=cohort)
    )
    return table.extended()


def _bases(source: Fit | Draws, year: float | None, cohort: float | None, level: float) -> list[LifeTable]:
    if not isinstance(source, Fit | Draws) or not isinstance(source.model, MortalityModel):
        raise InputError("expected a mortality fit, draws, a posterior or a forecast")
    if isinstance(source, Fit):
        source._require_single("a mortality basis")
    require_covered(source, year, cohort)
    first = float(source.data.ages[0])
    found = propagate(lambda model: jnp.log(_table(model, year, cohort, first).rates), source, level=level)
    like = _table(
        jax.tree.map(lambda leaf: leaf.ravel()[0], source.model)
        if isinstance(source.model, AgeCurve)
        else source.model,
        year,
        cohort,
        first,
    )
    row = -1 if year is None else int(np.argmax(source.data.years == year))
    logs = [values[row] if np.ndim(values) == 2 else values for values in (found.estimate, found.lower, found.upper)]
    return [LifeTable(like.ages, np.exp(values), like.widths) for values in logs]


def mortality_bases(
    source: Fit | Draws, *, level: float = 0.9, year: float | None = None, cohort: float | None = None
) -> tuple[LifeTable, LifeTable]:
    """A low and a high basis: at each age, the ends of the central interval of the death rate.

    `year` and `cohort` choose the table, as for `life_table`. It is continued to the end of life.
    """
    _, low, high = _bases(source, year, cohort, level)
    return low, high


def _fitted(section: FittedBasis, folder: Path, key: Array) -> list[Any]:
    source = storage.load(folder / section.fit)
    if section.cohort is not None and isinstance(source.model, MortalityModel):
        if isinstance(source.model, Affine):
            raise InputError(f"{section.fit} holds fits over age for {spans(source.data.years)}, which give no cohort")
        last = section.cohort + float(source.data.ages[-1] + np.nan_to_num(source.data.widths[-1], posinf=1.0))
    else:
        last = section.year or 0
    if isinstance(source.model, MortalityModel) and (ahead := int(last - source.data.years[-1])) > 0:
        source = forecast(source, ahead, key=key)
    central, low, high = _bases(source, section.year, section.cohort, section.interval or 0.9)
    return [central] if section.interval is None else [low, high]


def bases_of(name: str, table: Any, folder: Path, key: Array) -> list[Any]:
    """One basis, or a low and a high one, from a file's table of that name."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table of keys, not {table!r}")
    if table.keys() & {"low", "high"}:
        if table.keys() != {"low", "high"}:
            raise InputError(f"{name} needs both {name}.low and {name}.high, and nothing beside them")
        return [bases_of(f"{name}.{side}", table[side], folder, key)[end] for side, end in (("low", 0), ("high", -1))]
    if "fit" in table:
        return _fitted(checked(FittedBasis, table, f"{name}."), folder, key)
    if "table" not in table:
        return [distribution(name, table, _CURVES, "model")]
    section = checked(TableBasis, table, f"{name}.")
    found = read_life_table(folder / section.table, section.column, decimal=section.decimal, sheet=section.sheet)
    return [found.extended() if section.extend else found]


def curve_of(section: Interest) -> YieldCurve:
    if sum(value is not None for value in (section.interest, section.force_of_interest, section.yield_curve)) != 1:
        raise InputError("give one of the keys interest (effective, a year), force_of_interest and yield_curve")
    if curve := section.yield_curve:
        return YieldCurve(curve.maturities, curve.rates, curve.compounding)
    if section.interest is not None:
        return YieldCurve.flat(section.interest)
    return YieldCurve.flat(section.force_of_interest or 0.0, "continuous")
