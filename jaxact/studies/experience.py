"""The study of `jaxact mortality experience`."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxact.data import model_files
from jaxact.data.life.model_file import LifeFile
from jaxact.data.life.reader import read_life_table
from jaxact.data.mortality.experience import Counted, count_records
from jaxact.data.mortality.exposure import Tally
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.vocabulary import SEXES, same_label, sex_name
from jaxact.data.tables.words import quoted
from jaxact.errors import InputError, about
from jaxact.numerics.keys import key_of
from jaxact.studies.base import Computed, parse_range
from jaxact.workflows.mortality.actual_over_expected import (
    ActualOverExpected,
    compared,
    table_forces,
)

LEVEL = 0.9
BAND = 5  # years of age


@dataclasses.dataclass(frozen=True)
class ExperienceStudy(Computed):
    """`forces` are the table's in each segment's cells, if there is a table."""

    subject: str
    counted: Counted
    amounts: str | None
    by: list[str]
    table: str | None
    forces: dict[str, np.ndarray]

    def _grids(self, segment: str) -> Any:
        """Actual deaths, with their mean and variance; by amounts, if they were asked for."""
        found, forces = self.counted.tallies[segment], self.forces[segment]
        deaths, exposure = weighed(found)
        squares = exposure if found.exposed_squares is None else found.exposed_squares
        return np.where(np.isnan(forces), 0.0, [deaths, forces * exposure, forces * squares])

    def ratios(self, segment: str, by: str | None = None) -> ActualOverExpected:
        """In total, by "age" or by "year"."""
        found = self.counted.tallies[segment]
        return compared(found.ages, found.years, self._grids(segment), by, BAND, LEVEL)

    @property
    def overall_ratio(self) -> ActualOverExpected:
        """Of all segments together."""
        sums: Any = sum(self._grids(name).sum((1, 2), keepdims=True) for name in self.forces)
        return compared(np.zeros(1), np.zeros(1), sums, None, BAND, LEVEL)


def weighed(found: Tally) -> tuple[np.ndarray, np.ndarray]:
    """The deaths and the exposure, by amounts if there are any."""
    if found.death_amounts is None or found.exposed_amounts is None:
        return found.deaths, found.exposure
    return found.death_amounts, found.exposed_amounts


def _table_for(table: str, labels: list[str], seed: int) -> Any:
    """A life table, or the mortality of a model file. One of `labels` may choose among several."""
    if Path(table).suffix != ".toml":
        sex = next((name for name in map(sex_name, labels) if name in SEXES), None)
        return read_life_table(table, sex=None if sex == "total" else sex)
    from jaxact.workflows.life.file_bases import bases_of

    file, folder = model_files.read_model_file(table, LifeFile)
    with about(table):
        if file.mortality is None:
            raise InputError("the key 'mortality' is missing")
        bases = bases_of("mortality", file.mortality, folder, key_of(seed))
        if len(bases) > 1:
            raise InputError("mortality must be one basis here, not a low and a high one")
        if not isinstance(bases[0], dict):
            return bases[0]
        wanted = set(map(same_label, labels))
        chosen = [basis for name, basis in bases[0].items() if same_label(name) in wanted]
        if len(chosen) != 1:
            raise InputError(f"its bases are for {quoted(bases[0])}; choose with --sex or --by")
        return chosen[0]


def experience_study(
    records: str,
    table: str | None,
    by: list[str] | None,
    ages: str | None,
    seed: int,
    columns: Any,
    where: Any,
    decimal: str | None,
    sheet: str | None,
    **choices: Any,
) -> ExperienceStudy:
    """`choices` are further arguments of `read_experience`."""
    options = ReadOptions(columns, where, decimal, sheet)
    counted = count_records(
        records, options, by=by or [], ages=parse_range("--ages", ages), **choices
    )
    forces = {}
    for name, found in counted.tallies.items() if table else ():
        labels = [choices["sex"] or "", name, *name.split(", ")]
        labels += [values[0] for values in (where or {}).values() if len(values) == 1]
        basis = _table_for(str(table), labels, seed)
        with about(table):
            forces[name] = table_forces(basis, found.ages, found.years, found.exposure)
    return ExperienceStudy(Path(records).name, counted, choices["amounts"], by or [], table, forces)
