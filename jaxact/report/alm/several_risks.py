"""What dependence, interest and several years add to the record and the summary of a company."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxact.models.alm.dependence import Dependence
from jaxact.report.document import TextTable
from jaxact.studies.alm import AlmStudy
from jaxact.workflows.alm.roll_forward import BalanceSheets

_MOST_NAMED = 6  # members
_BY_YEAR = (
    "capital",
    "solvency_ratio",
    "expected_capital",
    "expected_dividend",
    "insolvency_probability",
)
_MEASURES = {
    "rank_correlation": "rank correlation",
    "tail_dependence": "tail dependence",
    "factor_sd": "standard deviation",
}


def _by_year(sheets: BalanceSheets) -> dict[str, Any]:
    return {name: getattr(sheets, name) for name in ("years", "levels", *_BY_YEAR, "errors")}


def record(study: AlmStudy) -> dict[str, Any]:
    found: dict[str, Any] = {}
    dependence = study.company.dependence
    if dependence is not None:
        found["dependence"] = {
            "copula": dependence.copula,
            "members": dependence.members,
            "degrees_of_freedom": dependence.degrees_of_freedom,
            **dependence.measures(),
        }
    if study.company._is_joint:
        found["diversification"] = study.diversification
    if study.result.interest is not None:
        found["interest"] = study.result.interest
    if study.by_year:
        each = {name: _by_year(sheets) for name, sheets in study.by_year.items()}
        found["by_year"] = each.pop("current") | {"allocations": each}
    return found


def _dependence_in_words(dependence: Dependence) -> str:
    members = dependence.members or ()
    named = ", ".join(members) if len(members) <= _MOST_NAMED else f"{len(members)} risks"
    kind = (
        "a common factor on the counts"
        if dependence._is_on_counts
        else f"a {dependence.copula} copula"
    )
    words = [f"{kind} of {named}"]
    for name, values in dependence.measures().items():
        if name in _MEASURES:
            pairs = values[np.triu_indices(len(values), 1)] if values.ndim else values
            least, most = (f"{value + 0:.2f}" for value in (pairs.min(), pairs.max()))
            words.append(f"{_MEASURES[name]} {least}" + f" to {most}" * (least != most))
    return "; ".join(words)


def facts(study: AlmStudy, money: Callable[[Any], str]) -> dict[str, str]:
    lines = {}
    if study.company.dependence is not None:
        lines["Dependence"] = _dependence_in_words(study.company.dependence)
    if study.company._is_joint:
        alone, together, benefit = study.diversification["var"].values()
        lines["Diversification"] = (
            f"saves {money(benefit)} of the {money(alone)} that the risks need alone, which leaves "
            f"{money(together)}"
        )
    interest = study.result.interest
    if interest is not None:
        lines["Interest"] = (
            f"durations of {interest['asset_duration']:.1f} years for the assets and "
            f"{interest['reserve_duration']:.1f} for the reserve leave a gap of "
            f"{interest['duration_gap']:.1f}, and an s.d. of {money(interest['sd'])}"
        )
    if any(t.reinstatements is not None for line in study.company.lines for t in line.treaties):
        lines["Reinstatements"] = "their expected cost is taken to be deducted from the premium"
    return lines


def tables(study: AlmStudy, money: Callable[[Any], str]) -> list[TextTable]:
    if not study.by_year:
        return []
    sheets, levels = study.by_year["current"], np.array(study.file.levels)
    shown = sorted({int(np.argmin(np.abs(levels - near))) for near in (study.level, 0.05, 0.5)})
    header = ["year", "mean capital", *(f"capital at {100 * levels[k]:g}%" for k in shown[:1])]
    header += [*(f"ratio at {100 * levels[k]:g}%" for k in shown), "insolvent by then", "s.e."]
    rows = []
    for year, capital in enumerate(np.asarray(sheets.capital)):
        ratios = [f"{ratio:.0%}" for ratio in np.asarray(sheets.solvency_ratio)[year, shown]]
        insolvency = (sheets.insolvency_probability, sheets.errors["insolvency_probability"])
        amounts = (np.asarray(sheets.expected_capital)[year], capital[shown[0]])
        chances = [f"{np.asarray(each)[year]:.3%}" for each in insolvency]
        rows.append([str(year + 1), *map(money, amounts), *ratios, *chances])
    found = [
        TextTable(
            f"Capital and solvency ratio by year, on {study.file.paths:,} paths", header, rows
        )
    ]
    if len(study.by_year) > 1:
        last = [
            [
                name,
                money(np.asarray(s.expected_capital)[-1]),
                f"{np.asarray(s.insolvency_probability)[-1]:.3%}",
            ]
            for name, s in study.by_year.items()
        ]
        title = f"Allocations after {study.file.years} year(s)"
        found.append(TextTable(title, ["", "mean capital", "insolvent by then"], last))
    return found


def frames(study: AlmStudy) -> dict[str, Any]:
    import pandas as pd

    if not study.by_year:
        return {}
    each = {name: sheets.to_frame() for name, sheets in study.by_year.items()}
    return {"by_year": pd.concat(each, names=["allocation"]).reset_index("allocation")}
