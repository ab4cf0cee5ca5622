"""An experience study as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.data.mortality.experience import as_data
from jaxact.data.mortality.mortality_data import age_label
from jaxact.data.mortality.records import date_of
from jaxact.report.document import Summary, TextTable, amount, number, with_interval
from jaxact.studies.experience import BAND, LEVEL, ExperienceStudy, weighed
from jaxact.workflows.mortality.actual_over_expected import ActualOverExpected

_FIGURES = ("actual", "expected", "ratio", "lower", "upper")
_RATIO_HEADER = ["actual", "expected", "A/E", f"{LEVEL:.0%} from", "to"]
_MOST_IN_FULL = 4  # segments whose tables by age are printed


def _ratio_record(found: ActualOverExpected) -> dict[str, Any]:
    return {name: getattr(found, name) for name in ("labels", *_FIGURES)}


def _totals(study: ExperienceStudy, names: list[str]) -> dict[str, float]:
    tallies = [study.counted.tallies[name] for name in names]
    deaths, exposure = np.sum([[grid.sum() for grid in weighed(each)] for each in tallies], 0)
    return {
        "deaths": deaths,
        "exposure": exposure,
        "deaths_by_lives": sum(each.deaths.sum() for each in tallies),
        "exposure_by_lives": sum(each.exposure.sum() for each in tallies),
        "records": sum(study.counted.records[name] for name in names),
    }


def _segment_record(study: ExperienceStudy, name: str) -> dict[str, Any]:
    tally = study.counted.tallies[name]
    deaths, exposure = weighed(tally)
    found: dict[str, Any] = _totals(study, [name]) | {"ages": tally.ages, "years": tally.years}
    found["cells"] = {"deaths": deaths, "exposure": exposure}
    if study.table:
        total = _ratio_record(study.ratios(name))
        del total["labels"]
        parts = {f"by_{by}": _ratio_record(study.ratios(name, by)) for by in ("age", "year")}
        found["actual_over_expected"] = total | {"level": LEVEL} | parts
    return found


def record(study: ExperienceStudy) -> dict[str, Any]:
    names = list(study.counted.tallies)
    start, end = (str(date_of(day)) for day in study.counted.window)
    found: dict[str, Any] = {
        "status": study.status,
        "start": start,
        "end": end,
        "amounts": study.amounts,
    }
    if not study.by:
        return found | _segment_record(study, "")
    segments = {name: _segment_record(study, name) for name in names}
    if study.table:
        total = {name: getattr(study.overall_ratio, name) for name in (*_FIGURES, "level")}
        found["actual_over_expected"] = total
    return found | _totals(study, names) | {"segments": segments}


def _ratio_cells(found: ActualOverExpected, row: Any = ()) -> list[str]:
    actual, expected, *ratios = (np.asarray(getattr(found, name))[row] for name in _FIGURES)
    return [amount(actual), number(expected, ",.1f"), *(number(r, ".1%") for r in ratios)]


def _rate_cells(deaths: float, exposure: float) -> list[str]:
    return [amount(deaths), number(exposure, ",.1f"), number(deaths / exposure, ".5f")]


def by_band(study: ExperienceStudy, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first ages of the bands that have exposure, with their deaths and their exposure."""
    tally = study.counted.tallies[name]
    firsts, bands = np.unique(tally.ages // BAND * BAND, return_inverse=True)
    deaths, exposure = (np.bincount(bands, grid.sum(1)) for grid in weighed(tally))
    return firsts[exposure > 0], deaths[exposure > 0], exposure[exposure > 0]


def _tables_of(study: ExperienceStudy, name: str) -> list[TextTable]:
    whose = f": {name}" if name else ""
    if not study.table:
        bands = zip(*by_band(study, name), strict=True)
        rows = [[age_label(first, BAND), *_rate_cells(*figures)] for first, *figures in bands]
        return [TextTable(f"By age{whose}", ["age", "deaths", "exposure", "rate"], rows)]
    tables = []
    for by in ("age", "year"):
        found = study.ratios(name, by)
        rows = [[text, *_ratio_cells(found, row)] for row, text in enumerate(found.labels or ())]
        tables.append(TextTable(f"Actual over expected by {by}{whose}", [by, *_RATIO_HEADER], rows))
    return tables


def _segment_table(study: ExperienceStudy) -> TextTable:
    rows = []
    for name, tally in study.counted.tallies.items():
        cells = _rate_cells(*(grid.sum() for grid in weighed(tally)))
        rows.append([name, *cells, *(_ratio_cells(study.ratios(name))[1:] if study.table else ())])
    header = [", ".join(study.by), "deaths", "exposure", "rate"]
    return TextTable("By segment", header + _RATIO_HEADER[1:] * bool(study.table), rows)


def summary(study: ExperienceStudy) -> Summary:
    names = list(study.counted.tallies)
    totals = _totals(study, names)
    facts = {
        "Study": f"{study.counted.window}, {totals['records']:,} records",
        "Deaths": amount(totals["deaths_by_lives"]),
        "Exposure": f"{totals['exposure_by_lives']:,.1f} years",
    }
    if study.amounts:
        figures = f"deaths {amount(totals['deaths'])}, exposure {amount(totals['exposure'])}"
        facts[f"By {study.amounts}"] = f"{figures}; the tables below are by amounts"
    answer = f"There were {facts['Deaths']} deaths in {facts['Exposure']} of exposure."
    if study.table:
        found = study.overall_ratio
        share = with_interval((found.ratio, found.lower, found.upper), ".1%", LEVEL)
        answer = f"The deaths{' by amount' * bool(study.amounts)} are {share} of those expected."
        facts["Table"] = study.table
    tables = [_segment_table(study)] if study.by else []
    if len(names) <= _MOST_IN_FULL:
        tables += [table for name in names for table in _tables_of(study, name)]
    return Summary(f"Experience: {study.subject}", facts, tables, answer)


def _cells(study: ExperienceStudy, name: str) -> Any:
    """As `read_mortality` takes them."""
    tally = study.counted.tallies[name]
    frame = as_data(tally).to_frame()
    if study.amounts:
        for heading, grid in zip(("amount ceased", "amount exposed"), weighed(tally), strict=True):
            frame[heading] = grid.ravel("F")
    return frame


def _ratios(study: ExperienceStudy, name: str) -> Any:
    import pandas as pd

    parts = {by or "all": study.ratios(name, by).to_frame() for by in (None, "age", "year")}
    return pd.concat(parts, names=["by", None]).reset_index(0)


def frames(study: ExperienceStudy) -> dict[str, Any]:
    import pandas as pd

    makers = {"experience": _cells} | ({"actual_over_expected": _ratios} if study.table else {})
    if not study.by:
        return {file: make(study, "") for file, make in makers.items()}
    heading = study.by[0] if len(study.by) == 1 else "segment"
    return {
        file: pd.concat(
            {name: make(study, name) for name in study.counted.tallies}, names=[heading, None]
        ).reset_index(0)
        for file, make in makers.items()
    }
