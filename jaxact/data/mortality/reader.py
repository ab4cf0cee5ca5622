"""From files of deaths and of exposures, rates or populations to `MortalityData`."""

import dataclasses
import re
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from jaxact.data.mortality import grids, labels, units
from jaxact.data.mortality.cells import MortalityCells
from jaxact.data.mortality.grids import AgeYearValues, grid_of
from jaxact.data.mortality.layouts import MORTALITY, read_cells
from jaxact.data.mortality.mortality_data import Cohorts, MortalityData, Range
from jaxact.data.tables.record import readings
from jaxact.data.tables.source import Columns, ReadOptions, Where, open_one_of
from jaxact.data.tables.table import Table
from jaxact.data.tables.vocabulary import is_year_of_birth, sex_in, sex_name
from jaxact.data.tables.words import quoted, simplify
from jaxact.errors import DataWarning, InputError, about, require_choice, warn
from jaxact.models.base import with_fields
from jaxact.reading import with_reading

_HMD_TITLE = re.compile(r"([^,\n]+),.*Last modified", re.IGNORECASE)
_BY_COHORT = re.compile(r"\bcohort \d+x\d+")
_FIRST = ("deaths", "rate", "q")
_OLD_AGE = 90  # below which no population has a death rate of 1
_LEAST_DEATHS = 20  # at one age, to judge its rate


def open_files(
    sources: Mapping[str, Any], options: ReadOptions, without_sheet: Container[str] = ()
) -> dict[str, Table]:
    """The tables of those that are not None. The sheet that is named is not for `without_sheet`."""
    tables = {
        name: open_one_of(source, MORTALITY, options, use_sheet=name not in without_sheet)
        for name, source in sources.items()
        if source is not None
    }
    options.require_met(list(tables.values()), MORTALITY.roles)
    return tables


def _is_by_cohort(table: Table) -> bool:
    years = [table.header[column] for column in table.candidates("year")]
    return bool(_BY_COHORT.search(simplify(table.title))) or any(map(is_year_of_birth, years))


def _with_sex(cells: MortalityCells) -> MortalityCells:
    """With the sex that the title names, if no column does."""
    named = None if cells.sex[0] else sex_in(cells.table.title)
    return dataclasses.replace(cells, sex=np.full(len(cells.sex), named)) if named else cells


def _choose_sex(files: list[MortalityCells], sex: str | None) -> str | None:
    present = sorted({str(name) for cells in files for name in np.unique(cells.sex)} - {""})
    if sex is None and len(present) > 1:
        source = next(cells.table.source for cells in files if cells.sex[0])
        raise InputError(
            f"{source}: there is more than one sex ({', '.join(present)}); choose one with --sex"
        )
    chosen = sex_name(str(sex)) if sex is not None else next(iter(present), None)
    for cells in files:
        if chosen and not cells.sex[0] and not cells.table.record.has("segment"):
            cells.table.record.assume(f"the file names no sex, and is taken as {chosen}")
    return chosen


def _pick(
    found: dict[str, MortalityCells], accepted: tuple[str, ...], remedy: str
) -> MortalityCells:
    for quantity in accepted:
        if quantity in found:
            return found[quantity]
    held = next(iter(found.values()))
    if held.heading:
        remedy += f", or name the column with {held.table.map_advice(accepted[0])}"
    raise InputError(
        f"{held.table.source}: the file holds {' and '.join(found)}, not {accepted[0]}; {remedy}"
    )


def _quantities(
    tables: Mapping[str, Table], add_up: bool, grouped: bool | None, per: float | None
) -> list[MortalityCells]:
    """Deaths or rates, and any quantity that completes them, from the same file or a second."""
    completing = ("exposure", "rate", "q", "population")
    wanted = (_FIRST,) if len(tables) > 1 else (_FIRST, completing)
    role = "rate" if per is not None and len(tables) == 1 else "deaths"
    found = read_cells(tables["source"], role, wanted, add_up, grouped)
    first = _pick(found, _FIRST, "give the file of deaths first")
    if "population" in tables:
        found = read_cells(tables["population"], "population", (("population",),), add_up, grouped)
        return [first, _pick(found, ("population",), "give it with --exposure")]
    if "exposure" in tables:
        accepted = (
            ("exposure", "rate", "q") if first.quantity == "deaths" else ("exposure", "deaths")
        )
        found = read_cells(tables["exposure"], "exposure", (accepted,), add_up, grouped)
        return [first, _pick(found, accepted, "populations go with --population")]
    if len(found) == 1 and first.quantity == "deaths":
        raise InputError(
            f"{first.table.source}: there is no exposure among {quoted(first.table.header)}: "
            f"name its column with {first.table.map_advice('exposure')}, or give a file with "
            "--exposure or --population. If the values are death rates, give --per"
        )
    return [first, *(cells for cells in found.values() if cells is not first)]


def _as_rates(cells: MortalityCells, per: float | None) -> MortalityCells:
    """Per person, and for a probability q over n years the rate -log(1 - q)/n."""
    middle = cells.age + (cells.width - 1) / 2
    value = units.per_person(cells.table, cells.heading, middle, cells.value, per)
    too_high = (value > 1) & ((cells.age < _OLD_AGE) | (cells.quantity == "q"))
    advice = "If the values are per 1,000, give --per 1000"
    if too_high.any():
        worst = int(np.argmax(too_high))
        cause = f"a {cells.quantity} of {value[worst]:.3g} at {cells.describe(worst)}"
        if cells.quantity == "q":
            raise cells.table.error(cells.row[worst], f"{cause} is no probability. {advice}")
        if too_high.sum() > 0.05 * np.sum(cells.age < _OLD_AGE):
            warn(f"{cells.table.source}: {cause} is not plausible. {advice}", DataWarning)
    if cells.quantity == "q":
        cells.table.record.assume("the death rate is constant within each age: -log(1 - q)")
        usable = (value < 1) & np.isfinite(cells.width)
        value = -np.log1p(-np.where(usable, value, np.nan)) / cells.width
    return dataclasses.replace(cells, quantity="rate", value=value)


def _in_one_year(files: list[MortalityCells], years: Range) -> list[MortalityCells]:
    """Files with no years are of the one that is asked for, or that another file or a title has."""
    dated = np.unique(
        [year for cells in files if cells.has_years for year in np.unique(cells.year)]
    )
    asked = np.unique(years) if years is not None else dated
    result = []
    for cells in files:
        if not cells.has_years:
            if len(asked) > 1:
                raise cells.table.lacks("year", ", or choose one year")
            titled = labels.year_in_title(cells.table.title)
            year = titled or (asked[0] if len(asked) else 0)
            if years is not None and year != asked[0]:
                year = asked[0]
                warn(
                    f"{cells.table.source}: its title names {titled}, but it is taken as of "
                    f"{year:g}, as asked",
                    DataWarning,
                )
            named = f"the year {year:g}" if year else "one year, numbered 0"
            cells.table.record.assume(f"with no column of years, the data is of {named}", "--years")
            cells = dataclasses.replace(cells, year=np.full(len(cells.year), year))
        result.append(cells)
    return result if all(cells.has_years for cells in files) else _as_of_single_years(result)


def _as_of_single_years(files: list[MortalityCells]) -> list[MortalityCells]:
    """A title leaves it in doubt whether values are a period's sums or its yearly means."""
    spans = [
        int(cells.span.max()) if cells.has_years else labels.span_in_title(cells.table.title)
        for cells in files
    ]
    is_dated = [cells.has_years or labels.year_in_title(cells.table.title) for cells in files]
    are_counts = all(cells.quantity != "rate" for cells in files)
    if spans[0] != spans[-1] and all(is_dated) and are_counts:
        warn(
            f"{files[0].table.source} is of {spans[0]} year(s) and {files[-1].table.source} of "
            f"{spans[-1]}. They are taken as they stand, which is right only for a yearly mean",
            DataWarning,
        )
    return [dataclasses.replace(cells, span=np.ones_like(cells.span)) for cells in files]


def _require_one_country(first: Table, second: Table) -> None:
    titles = (_HMD_TITLE.match(table.title) for table in (first, second))
    countries = {match[1].strip() for match in titles if match}
    if len(countries) > 1:
        files = f"{first.source} and {second.source}"
        raise InputError(f"{files} are of different countries: {' and '.join(sorted(countries))}")


def _deaths_and_exposure(known: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From any two of the three in deaths = rates x exposure."""
    if "deaths" not in known:
        exposure = known["exposure"]
        return np.where(exposure == 0, 0.0, known["rate"] * exposure), exposure
    if "exposure" not in known:
        deaths = known["deaths"]
        return deaths, deaths / np.where(known["rate"] > 0, known["rate"], np.nan)
    return known["deaths"], known["exposure"]


def _warn_of_high_rates(source: str, data: MortalityData) -> None:
    """Such as exposures in thousands give."""
    deaths, exposure = (np.nansum(np.asarray(grid), 1) for grid in (data.deaths, data.exposure))
    ages = np.asarray(data.ages)
    too_high = (deaths > np.maximum(exposure, _LEAST_DEATHS)) & (ages < _OLD_AGE)
    if too_high.any():
        row = np.argmax(too_high)
        warn(
            f"{source}: a death rate of {deaths[row] / exposure[row]:.3g} at age {ages[row]:g} is "
            "not plausible. Is the exposure in thousands, or are the columns swapped?",
            DataWarning,
        )


def _second_grid(
    second: MortalityCells,
    sex: str | None,
    grid: AgeYearValues,
    age_reached: bool,
    census: str | None,
) -> dict[str, np.ndarray]:
    """The completing quantity on the first one's ages and years."""
    if second.quantity == "population":
        quantity, values = "exposure", grids.from_population(second, sex, grid, age_reached, census)
    else:
        quantity, additive = second.quantity, second.quantity != "rate"
        aligned = grid_of(second, sex).in_periods(grid, additive=additive)
        values = aligned.in_groups(grid, additive=additive)
    if np.isnan(values).all():
        remedy = ". If it is that of mid-year, give --census middle" * (
            second.quantity == "population"
        )
        raise InputError(
            f"{second.table.source}: it gives no {second.quantity} "
            f"for the ages and years of {grid.source}{remedy}"
        )
    return {quantity: values}


def _require_applicable(
    files: list[MortalityCells], per: Any, census: Any, age_reached: bool
) -> None:
    quantities = {cells.quantity for cells in files}
    if age_reached and "population" not in quantities:
        raise InputError("the age definition only affects exposure computed from a --population")
    if census is not None and "population" not in quantities:
        raise InputError("--census applies to a population, and the data has none")
    if per is not None and not quantities & {"rate", "q"}:
        raise InputError("--per applies to rates, and the data has none")
    if len({_is_by_cohort(cells.table) for cells in files}) > 1:
        names = " and ".join(cells.table.source for cells in files)
        raise InputError(f"of {names}, one is by birth cohort and one by calendar year")


def read_mortality(
    source: Any,
    *,
    exposure: Any = None,
    population: Any = None,
    sex: str | None = None,
    ages: Range = None,
    years: Range = None,
    age_definition: str = "at-death",
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Columns = None,
    where: Where = None,
    sum: bool = False,
    census: str | None = None,
    per: float | None = None,
    age_groups: bool | None = None,
) -> MortalityData:
    """Read deaths and exposures from tidy tables, matrices, life tables or a statistics office.

    Its `reading` says how each file was read.

    Args:
        source: the deaths (or death rates), perhaps with exposures: a path, a DataFrame or
            "denmark". Rates alone give point fits, and no sampling error.
        exposure: a file of exposures, or of death rates from which they follow.
        population: a file of populations.
        sex: "female", "male" or "total". It is needed if the data has more than one.
        ages, years: one value or a range `(first, last)`, both ends included.
        age_definition: with `population`, whether deaths are by age "at-death", or by the age
            "reached" during the year.
        decimal: "." or ",", for a file whose numbers leave it in doubt.
        sheet: the sheet to read, for a workbook with several tables.
        columns: headings by role, such as `{"deaths": "Actual"}`.
        where: by heading, the value or the list of values of the rows to keep.
        sum: add up the rows of one cell, which are otherwise refused.
        census: when in the year the population is counted: "start", "middle" or "end". By default
            as the file says, and else at the end.
        per: what rates are per, such as 1000.
        age_groups: whether ages such as 0, 1, 5 and 10 begin groups, or are single years.

    >>> read_mortality("denmark", sex="female", ages=(60, 99), years=2012)
    MortalityData(ages 60-99+, years 2012, 24,100 deaths)
    """
    require_choice("age definition", age_definition, ("at-death", "reached"))
    if census is not None:
        require_choice("census", census, grids.CENSUS)
    if exposure is not None and population is not None:
        raise InputError("give either --exposure or --population, not both")
    age_reached = age_definition == "reached"
    sources = {"source": source, "exposure": exposure, "population": population}
    tables = open_files(sources, ReadOptions(columns, where, decimal, sheet))
    files = _quantities(tables, sum, age_groups, per)
    _require_applicable(files, per, census, age_reached)
    _require_one_country(files[0].table, files[-1].table)
    for cells in files:
        if cells.quantity not in ("rate", "q"):
            units.warn_if_scaled(cells.table, cells.heading)
    has_rates = any(cells.quantity in ("rate", "q") for cells in files)
    files = [_as_rates(cells, per) if cells.quantity in ("rate", "q") else cells for cells in files]
    files = _in_one_year(list(map(_with_sex, files)), years)
    sex = _choose_sex(files, sex)

    grid = grid_of(files[0], sex)
    known = {files[0].quantity: grid.values}
    if len(files) > 1:
        known |= _second_grid(files[1], sex, grid, age_reached, census)
    else:
        known["exposure"] = grids.stationary_exposure(grid)
        note = "rates alone are weighed as in their own life table, and have no sampling error"
        files[0].table.record.assume(note, "--exposure")
        warn(
            f"{grid.source}: there are rates and no exposure, so a fit has no standard errors, "
            "and its deviance tests nothing",
            DataWarning,
        )
    by_cohort = _is_by_cohort(files[0].table)
    if by_cohort:
        files[0].table.record.assume("the years are those of birth, as the file says")
    with about(grid.source):
        container = Cohorts if by_cohort else MortalityData
        data = container(*_deaths_and_exposure(known), grid.ages, grid.years, grid.widths)
        data = with_fields(data, rates_only=len(files) == 1 or None).select(ages=ages, years=years)
    if not has_rates:
        _warn_of_high_rates(grid.source, data)
    _record_selection(files, data, sex)
    return with_reading(data, readings(table.record for table in tables.values()))


def _record_selection(files: list[MortalityCells], data: MortalityData, sex: str | None) -> None:
    """The columns and rows that were chosen, the deaths in the first file, and the exposure."""
    observed = np.isfinite(np.asarray(data.deaths)) & (np.asarray(data.exposure) > 0)
    for cells in reversed(files):
        table = cells.table
        of_sex = cells.sex == sex if sex in cells.sex else np.ones(len(cells.sex), bool)
        if not cells.heading:
            by_sex = [heading for heading in table.header if sex_name(heading) in cells.sex[of_sex]]
            table.record.take_also(cells.quantity, *by_sex)
        if cells is files[0]:
            chosen = of_sex & np.isin(cells.age, data.ages) & np.isin(cells.year, data.years)
            others = np.setdiff1d(table.row_numbers, table.row_numbers[cells.row[chosen]])
            if len(cells.row) >= len(table):  # rows that were added up have lost their numbers
                table.record.leave_out("another sex, age or year", others)
        if not data.rates_only:
            what = "deaths" if cells is files[0] or cells.quantity == "deaths" else "exposure"
            total = np.sum(np.asarray(getattr(data, what))[observed])
            segment = (sex, files[0].table.row_numbers[0])
            table.record.add_total(f"the {what} in the cells chosen", total, segment)
