"""A study of ruin as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.report.document import Summary, TextTable, amount, number, with_interval
from jaxact.studies.ruin import RuinStudy

_WHEN = {"any-time": "at any time", "end-of-period": "at the end of the period"}
_HEADINGS = {
    "lower": "5%",
    "upper": "95%",
    "lundberg_bound": "Lundberg's bound",
    "cramer_approximation": "Cramér's limit",
}


def _columns(study: RuinStudy) -> dict[str, np.ndarray]:
    capital = np.array(study.file.capital)
    columns = {"capital": capital, "probability": study.probability, "error": study.error}
    if study.interval:
        columns["lower"] = np.minimum(np.exp(study.interval.lower), 1.0)
        columns["upper"] = np.minimum(np.exp(study.interval.upper), 1.0)
    if np.isfinite(study.process.adjustment_coefficient):
        columns["lundberg_bound"] = np.asarray(study.process.lundberg_bound(capital))
        if study.file.horizon is None and study.process.severity._negative_part() is None:
            approximation = study.process.cramer_approximation(capital)
            columns["cramer_approximation"] = np.asarray(approximation)
    return columns


def _target(study: RuinStudy) -> dict[str, Any]:
    ends = study.required_interval
    return {"value": study.required} | ({"lower": ends.lower, "upper": ends.upper} if ends else {})


def record(study: RuinStudy) -> dict[str, Any]:
    """The keys of `--json`."""
    process, target = study.process, study.file.target
    result = {"status": study.status, "definition": study.definition, **study.meaning}
    result |= _columns(study)
    for name in ("adjustment_coefficient", "premium_rate", "loading"):
        result[name] = getattr(process, name)
    if target:
        asked = {"probability": target.probability, "solve": target.solve}
        result["target"] = asked | _target(study)
    return result


def _facts(study: RuinStudy) -> dict[str, str]:
    process, file = study.process, study.file
    when = _WHEN.get(study.definition, f"on {file.dates} dates")
    horizon = "no horizon" if file.horizon is None else f"the horizon {file.horizon:g}"
    mean_claim = amount(process.severity.mean)
    loading = number(process.loading, ".2%")
    coefficient = float(process.adjustment_coefficient)
    return {
        "Ruin": f"{when}, with {horizon}",
        "Claims": f"{amount(process.claim_rate)} per unit of time, of mean {mean_claim}",
        "Premium rate": f"{amount(float(process.premium_rate))}, a loading of {loading}",
        "Adjustment coefficient": "none" if np.isnan(coefficient) else amount(coefficient),
    }


def _probability_table(study: RuinStudy) -> TextTable:
    def cell(name: str, value: Any) -> str:
        return number(value, ".1e") if name == "error" else amount(value)

    columns = _columns(study)
    rows = [
        [cell(name, values[row]) for name, values in columns.items()]
        for row in range(len(study.file.capital))
    ]
    headings = _HEADINGS | {"error": "s.e." if study.file.method == "simulation" else "error"}
    return TextTable("Probability of ruin", [headings.get(name, name) for name in columns], rows)


def _target_table(study: RuinStudy, solve: str, probability: float) -> TextTable:
    found = _target(study)
    if solve == "capital":
        labels = ["required"]
    else:
        labels = [f"capital {amount(capital)}" for capital in study.file.capital]
    rows = [
        [label, *(amount(values[row]) for values in found.values())]
        for row, label in enumerate(labels)
    ]
    header = ["", *(_HEADINGS.get(name, solve) for name in found)]
    return TextTable(f"The {solve} for a probability of {probability:g}", header, rows)


def _answer(study: RuinStudy) -> str:
    """What the target needs; without one, the probability at the least and the most capital."""
    capital, target = study.file.capital, study.file.target

    def figure(columns: dict[str, Any], name: str, row: int, form: str = "") -> str:
        figures = (columns[k][row] if k in columns else np.nan for k in (name, "lower", "upper"))
        return with_interval(figures, form)

    if target:
        needed = f"A probability of ruin of {target.probability:g} needs a {target.solve} of "
        given = f", with a capital of {amount(capital[0])}" * (target.solve != "capital")
        if study.required is not None and np.isfinite(study.required[0]):
            return f"{needed}{figure(_target(study), 'value', 0)}{given}."
    rows = dict.fromkeys([int(np.argmin(capital)), int(np.argmax(capital))])
    by_capital = _columns(study)
    chances = (
        f"{figure(by_capital, 'probability', row, '.4g')} with a capital of {amount(capital[row])}"
        for row in rows
    )
    return f"The probability of ruin is {', and '.join(chances)}."


def summary(study: RuinStudy) -> Summary:
    facts = _facts(study)
    tables = [_probability_table(study)]
    target = study.file.target
    if target:
        tables.append(_target_table(study, target.solve, target.probability))
    return Summary(f"Ruin: {study.subject}", facts, tables, _answer(study))


def frames(study: RuinStudy) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name."""
    import pandas as pd

    return {"ruin": pd.DataFrame(_columns(study))}
