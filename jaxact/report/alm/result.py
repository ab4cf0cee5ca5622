"""An asset-liability study as a JSON record, a summary and tables."""

from collections.abc import Callable
from typing import Any

from jaxact.report.alm import several_risks
from jaxact.report.document import Summary, TextTable, number
from jaxact.studies.alm import AlmStudy

METHODS = {"exact": "exact", "normal-power": "normal power", "normal": "normal"}
# Columns of a study's allocations, by position.
EXPECTED_COLUMN, VAR_COLUMN, TVAR_COLUMN = 0, 2, 3
_SHOWN = 10
_UNITS = ((1e6, "millions"), (1e3, "thousands"))
_LEAST_PREMIUM_IN_UNITS = 20
_NEGLIGIBLE_PROBABILITY = 1e-5
_FEWEST_SEEN = 10  # scenarios, for their share to stand as a probability
_RESULT_KEYS = (
    "levels",
    "claims",
    "investment",
    "expected_result",
    "technical_result",
    "result",
    "tail_mean",
    "capital",
    "solvency_ratio",
    "insolvency_probability",
    "errors",
)

_Format = Callable[[Any], str]


def unit(study: AlmStudy) -> tuple[float, str]:
    premium = float(study.company.premium_written)
    for size, name in _UNITS:
        if premium >= _LEAST_PREMIUM_IN_UNITS * size:
            return size, name
    return 1.0, "units"


def once_in(study: AlmStudy) -> str:
    return f"1 year in {1 / study.level:,.0f}"


def record(study: AlmStudy) -> dict[str, Any]:
    found: dict[str, Any] = {"status": study.status, "method": study.method}
    found |= {name: getattr(study.result, name) for name in _RESULT_KEYS}
    found["by_method"] = {
        method: {"technical_result": result.technical_result, "result": result.result}
        for method, result in study.by_method.items()
    }
    found["risk_level"] = study.level
    found["shares"] = study.shares.reset_index().to_dict("records")
    found["allocations"] = study.allocations.reset_index().to_dict("records")
    found |= several_risks.record(study)
    if study.best:
        found["optimum"] = study.best._asdict()
        del found["optimum"]["company"]
    return found


def _parameters_in_words(study: AlmStudy) -> str:
    uncertain = []
    if any(line.draws is not None for line in study.company.lines):
        uncertain.append("claims")
    if study.company.market.observations is not None:
        uncertain.append("returns")
    if not uncertain:
        return "taken as known"
    return f"the error of those of {' and '.join(uncertain)} is included"


def _insolvency_in_words(study: AlmStudy) -> str:
    probability, scenarios = float(study.result.insolvency_probability), study.file.scenarios
    if study.company._is_joint and probability * scenarios < _FEWEST_SEEN:
        return f"in {probability * scenarios:.0f} of {scenarios:,} scenarios"
    if probability < _NEGLIGIBLE_PROBABILITY:
        return "less likely than 1 in 100,000"
    return f"a probability of {probability:.2g}"


def _facts(study: AlmStudy, money: _Format, units: str) -> dict[str, str]:
    result, shares = study.result, study.shares
    capital = money(study.company.capital)
    var, tvar = (study.allocations.iloc[0, column] for column in (VAR_COLUMN, TVAR_COLUMN))
    at_worst = f"the loss passes {money(var)}" if var >= 0 else f"the profit is below {money(-var)}"
    on_average = f"lose {money(tvar)}" if tvar >= 0 else f"gain {money(-tvar)}"
    from_assets = shares.loc["asset", "tvar"].sum() / (shares["tvar"].sum() or 1.0)
    others = "claims" if result.interest is None else "claims and interest on reserves"
    drawn = "" if study.method == "normal" else f", {study.file.scenarios:,} scenarios"
    facts = {
        "Amounts": f"in {units}" + ("" if study.by_year else ", for one year"),
        "Expected result": f"{money(result.expected_result)}, on a capital of {capital}",
        "A bad year": f"{once_in(study)}, {at_worst}; such years {on_average} on average",
        "Insolvency": _insolvency_in_words(study),
        "Source of risk": f"{from_assets:z.0%} investments, the rest {others}",
        "Method": METHODS[study.method] + drawn,
        "Parameters": _parameters_in_words(study),
    }
    facts |= several_risks.facts(study, money)
    best, optimise = study.best, study.file.optimise
    if best:
        show = "{:.2g}".format if optimise and optimise.measure == "insolvency" else money
        risk = f"{show(best.risk)} ± {show(best.risk_error)}"
        facts["Optimised"] = f"a risk of {risk} on fresh scenarios"
    return facts


def _income_table(study: AlmStudy, money: _Format) -> TextTable:
    company, result = study.company, study.result
    claims, invested = result.claims, result.investment
    interest = 0.0 if result.interest is None else result.interest["mean"]
    technical = result.expected_result - invested["mean"] + interest
    rows = [
        ["Earned premium", money(company.premium_earned), ""],
        ["Claims", money(-claims["mean"]), money(claims["sd"])],
        ["Expenses", money(-company.expenses), ""],
        ["Technical result", money(technical), money(claims["sd"])],
        ["Investment return", money(invested["mean"]), money(invested["sd"])],
        ["Result", money(result.expected_result), money(study.shares["sd"].sum())],
    ]
    if result.interest is not None:
        rows.insert(-1, ["Interest on reserves", money(-interest), ""])
    return TextTable("Income statement", ["", "expected", "s.d."], rows)


def _level_in_words(level: float) -> str:
    if level == 0.5:
        return "50%, the median"
    side = "bad" if level < 0.5 else "good"
    return f"{100 * level:g}%, {side} 1 in {1 / min(level, 1 - level):,.4g}"


def _percentile_table(study: AlmStudy, money: _Format) -> TextTable:
    result = study.result
    columns = {
        "technical": result.technical_result,
        "result": result.result,
        "s.e.": result.errors["result"],
    }
    for method, other in study.by_method.items():
        if method != study.method:
            columns[f"by {METHODS[method]}"] = other.result
    by_level = zip(study.file.levels, result.solvency_ratio, *columns.values(), strict=True)
    rows = [
        [_level_in_words(level), *map(money, figures), f"{solvency:.0%}"]
        for level, solvency, *figures in by_level
    ]
    return TextTable("Percentiles of the result", ["", *columns, "solvency ratio"], rows)


def _risk_table(study: AlmStudy, money: _Format) -> TextTable:
    largest = study.shares.sort_values("tvar", ascending=False)
    parts = [(f"{name} ({kind})", row) for (kind, name), row in largest.iloc[:_SHOWN].iterrows()]
    if len(largest) > _SHOWN:
        parts.append(("All others", largest.iloc[_SHOWN:].sum()))
    parts.append(("Total", largest.sum()))
    total = study.shares["tvar"].sum() or 1.0
    rows = [
        [name, money(row["var"]), money(row["tvar"]), f"{row['tvar'] / total:z.1%}"]
        for name, row in parts
    ]
    header = ["", "at VaR", "at TVaR", "share"]
    if study.company._is_joint:
        header.append("alone, at VaR")
        rows = [
            [*cells, money(row["var_alone"])] for cells, (_, row) in zip(rows, parts, strict=True)
        ]
    return TextTable(f"Capital at risk, {once_in(study)}", header, rows)


def _allocation_table(study: AlmStudy, money: _Format) -> TextTable:
    lines: list[tuple[str, _Format]] = [
        ("Expected result", money),
        ("S.d. of return", money),
        ("VaR", money),
        ("TVaR", money),
        ("Solvency ratio at VaR", "{:.0%}".format),
        ("Insolvency", "{:.3%}".format),
        *((asset, "{:.1%}".format) for asset in study.company.asset_names),
    ]
    figures = study.allocations.to_numpy().T
    rows = [[label, *map(form, row)] for (label, form), row in zip(lines, figures, strict=True)]
    title = f"Allocations, with the loss of {once_in(study)}"
    return TextTable(title, ["", *study.allocations.index], rows)


def summary(study: AlmStudy) -> Summary:
    size, units = unit(study)

    def money(value: Any) -> str:
        return number(value / size, "z,.1f")

    facts = _facts(study, money, units)
    tables = [
        _income_table(study, money),
        _percentile_table(study, money),
        _risk_table(study, money),
        _allocation_table(study, money),
        *several_risks.tables(study, money),
    ]
    if study.best and study.file.optimise and study.file.optimise.retentions:
        rows = [[name, f"{value:,.0f}"] for name, value in study.best.retentions.items()]
        tables.append(TextTable("Optimised retentions, in full", ["line", "retention"], rows))
    answer = (
        f"The year's result is expected to be {money(study.result.expected_result)}, and "
        f"{once_in(study)} it is below {money(-study.allocations.iloc[0, VAR_COLUMN])}"
        f"{f' (in {units})' * (size > 1)}."
    )
    return Summary(f"Assets and liabilities: {study.subject}", facts, tables, answer)


def frames(study: AlmStudy) -> dict[str, Any]:
    import pandas as pd

    by_method = {name: result.to_frame() for name, result in study.by_method.items()}
    methods = pd.concat(by_method, names=["method"])
    return {
        "percentiles": methods.reset_index("method"),
        "shares": study.shares.reset_index(),
        "allocations": study.allocations.reset_index(),
        "frontier": study.frontier,
        **several_risks.frames(study),
    }
