"""A valuation of life contracts as a JSON record, a summary and tables."""

import re
from typing import Any

import numpy as np

from jaxact.data.tables.words import label
from jaxact.models.life.figures import is_paid, states_in
from jaxact.models.life.flows import FLOWS
from jaxact.models.life.methods import METHODS
from jaxact.models.life.spellings import CONTINUOUS
from jaxact.report.document import Summary, TextTable, amount, number, thinned
from jaxact.studies.life import LifeStudy
from jaxact.workflows.life.cash_flows import CashFlows

NAMES = {
    "zero_point": "zero point",
    "highest": "highest",
    "split": "split",
    "low": "low basis alone",
    "high": "high basis alone",
}
_PERIODS = {CONTINUOUS: "continuous", 1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_OF_TWO_BASES = re.compile(
    r"(premium|policy_value|reserve|sum_at_risk)_(highest|split|low|high)|zero_point_\d"
)
_ROWS = 7
_DECIMALS = 10  # so that a reserve of zero does not show its rounding error
_FLOW_BANDS = (0, 1, 2, 5, 10, 20, 30, 200)  # years
_NEGLIGIBLE = 1e-4  # the share of all the flows that is left when a plot of them ends


def methods_shown(study: LifeStudy) -> tuple[str, ...]:
    """The safe-side methods, of which one is enough on a single basis."""
    return METHODS if study.has_two_bases else METHODS[:1]


def _totals(study: LifeStudy, by_method: dict[str, Any]) -> dict[str, float]:
    return {name: float(np.sum(study.counts * np.asarray(by_method[name]))) for name in NAMES}


def flows_by_kind(found: CashFlows) -> dict[str, np.ndarray]:
    """Those kinds that occur, until nearly nothing is left."""
    flows = {name: np.asarray(getattr(found, name)) for name in FLOWS}
    left = np.cumsum(sum(flows.values())[::-1])[::-1]  # type: ignore[index]
    years = max(np.count_nonzero(left > _NEGLIGIBLE * left[0]), 1)
    return {name.replace("_", " "): flow[:years] for name, flow in flows.items() if flow.any()}


def _flows_record(study: LifeStudy) -> dict[str, Any]:
    if study.flows is None:
        return {"standard_deviation": None, "cash_flows": None}
    by_year = {name: np.asarray(getattr(study.flows, name)) for name in (*FLOWS, "net")}
    return {
        "standard_deviation": study.flows.total_standard_deviation,
        "cash_flows": {"year": np.arange(len(by_year["net"])) + 1, **by_year},
        "cash_flows_basis": study.flows_basis if study.has_two_bases else None,
    }


def _zero_points_by_policy(study: LifeStudy) -> Any:
    points = np.asarray(study.result.zero_points)
    if np.isnan(points[:, 0]).all():
        return np.zeros((len(points), 0))
    counts = np.sum(~np.isnan(points), 1).tolist()
    return [row[:count] for row, count in zip(points.tolist(), counts, strict=True)]


def record(study: LifeStudy) -> dict[str, Any]:
    result = study.result
    found: dict[str, Any] = {
        "status": study.status,
        "premium": _totals(study, result.premium),
        "policy_value": _totals(study, result.policy_value),
        "error": study.error,
        **_flows_record(study),
    }
    if study.table is None:
        through_time = ("zero_points", "times", "reserve", "by_state", "at_risk")
        return found | {name: getattr(result, name) for name in through_time}
    return found | {
        "zero_points": _zero_points_by_policy(study),
        "by_policy": result.premium,
        "policy_values": result.policy_value["zero_point"],
    }


def _contract_in_words(study: LifeStudy) -> str:
    contract, file = study.contract, study.file
    ages = f"age {contract.age:g}"
    if contract._on_two_lives:
        share = f" at {file.share:.4g}" if contract._has("lives", "reversionary") else ""
        ages = (
            f"ages {contract.age:g} and {contract.second_age:g}, {contract.lives.names[0]}{share}"
        )
    words = [f"from {ages}", "for life" if file.term is None else f"for {file.term:g} years"]
    if file.guarantee:
        words.append(f"guaranteed for {file.guarantee:g} years")
    if file.escalation:
        words.append(f"rising by {100 * file.escalation:g}% a year")
    if file.elapsed:
        words.append(f"valued after {file.elapsed:g} years, at age {contract.age + file.elapsed:g}")
    return ", ".join(words)


def _payments_in_words(study: LifeStudy) -> str:
    contract = study.contract
    periods = np.unique(contract._periods)
    words = " or ".join(_PERIODS[int(period)] for period in periods)
    if contract.frequency is not None and periods.any() and is_paid(contract.annuity):
        timings = contract.timing.names if contract.timing else ["advance"]
        words += f", the annuity in {' or '.join(timings)}"
    return words


def _facts(study: LifeStudy) -> dict[str, str]:
    zero_points = np.asarray(study.result.zero_points)
    if study.table is None:
        facts = {"Contract": _contract_in_words(study)}
        if study.has_two_bases:
            points = ", ".join(f"{time:.4f}" for time in zero_points)
            facts["Zero points"] = f"at {points} years" if points else "none"
    else:
        facts = {"Policies": f"{study.counts.sum():,.0f} in {len(study.counts):,} rows"}
        if study.has_two_bases:
            switching = np.sum(study.counts[~np.isnan(zero_points[:, 0])])
            facts["Policies"] += f"; {switching:,.0f} have a zero point"
    if study.file.transitions:
        first = states_in(next(iter(study.file.transitions)))[0]
        given = study.contract.state.names if study.contract.state else [None]
        facts["State"] = " or ".join(name or f"{first}, the first named" for name in given)
    facts["Payments"] = _payments_in_words(study)
    if study.flows is None:
        facts["Cash flows"] = "not projected; for them, add cash_flows = true"
    else:
        spread = amount(float(study.flows.total_standard_deviation))
        basis = f", on the {study.flows_basis} basis" * study.has_two_bases
        facts["Standard deviation"] = f"{spread}, of the present value by chance alone{basis}"
    facts["Numerical error"] = number(study.error, ".1g")
    return facts


def _premium_table(study: LifeStudy) -> TextTable:
    is_level, is_in_force = study.file.premium == "level", is_paid(study.contract.elapsed)
    columns = {"premium": study.result.premium} if is_level or not is_in_force else {}
    columns |= {"policy value": study.result.policy_value} if is_in_force else {}
    totals = [_totals(study, by_method) for by_method in columns.values()]
    one_basis = {"low": "gross" if is_paid(study.contract.expenses) else "net"}
    names = NAMES if study.has_two_bases else one_basis
    rows = [[text, *(amount(total[name]) for total in totals)] for name, text in names.items()]
    title = "Policy value" if is_in_force else "Single premium"
    if is_level:
        title = "Level premium, a year"
    if study.table is not None:
        title += ", all policies"
    return TextTable(title, ["method", *columns], rows)


def _reserve_table(study: LifeStudy) -> TextTable:
    frame = study.result.to_frame()
    times = frame["time"]
    frame = frame[(times % 1 == 0) | (times == times.max()) | (times == times.min())]
    methods = methods_shown(study)
    if study.result.by_state is None:
        headings = {
            f"reserve_{name}": NAMES[name] if methods[1:] else "reserve" for name in methods
        }
        headings["sum_at_risk_zero_point"] = "sum at risk"
    else:
        headings = {f"reserve in {name}": name for name in study.result.by_state}
    values = frame[["time", *headings]].to_numpy()
    rows = [
        [amount(round(value, _DECIMALS) + 0.0) for value in values[row]]
        for row in thinned(len(values), _ROWS)
    ]
    title = "Reserve" if study.result.by_state is None else "Reserve in each state"
    return TextTable(title, ["time", *headings.values()], rows)


def _flows_table(study: LifeStudy) -> TextTable:
    flows = {name: np.asarray(getattr(study.flows, name)) for name in FLOWS}
    flows = {name.replace("_", " "): flow for name, flow in flows.items() if flow.any()}
    years = len(np.asarray(study.flows.annuity)) if study.flows else 0
    rows = []
    for first, last in zip(_FLOW_BANDS, np.minimum(_FLOW_BANDS[1:], years), strict=False):
        if first < last:
            span = f"{last}" if last == first + 1 else f"{first + 1}-{last}"
            rows.append([span, *(amount(flow[first:last].sum()) for flow in flows.values())])
    basis = f", on the {study.flows_basis} basis" * study.has_two_bases
    return TextTable(f"Expected cash flows{basis}", ["years", *flows], rows)


def _answer(study: LifeStudy) -> str:
    premium = amount(_totals(study, study.result.premium)["zero_point"])
    value = amount(_totals(study, study.result.policy_value)["zero_point"])
    whose, is_in_force = (
        " of all policies" * (study.table is not None),
        is_paid(study.contract.elapsed),
    )
    if study.file.premium == "level":
        answer = f"The level premium{whose} is {premium} a year"
        answer += f", and the policy value {value}" * is_in_force
    else:
        answer = f"The {'policy value' if is_in_force else 'single premium'}{whose} is {value}"
    if study.has_two_bases:
        answer += " by the zero-point method"
    elif study.flows is not None:
        spread = amount(float(study.flows.total_standard_deviation))
        answer += f"; chance gives the present value a standard deviation of {spread}"
    return f"{answer}."


def summary(study: LifeStudy) -> Summary:
    tables = [_premium_table(study)]
    if study.result.reserve is not None:
        tables.append(_reserve_table(study))
    if study.flows is not None:
        tables.append(_flows_table(study))
    title = "Life contract" if study.table is None else "Life contracts"
    return Summary(f"{title}: {study.subject}", _facts(study), tables, _answer(study))


def with_methods_hidden(frame: Any, has_two_bases: bool) -> Any:
    """On one basis the methods agree and there is no zero point, so a workbook shows only one."""
    if not has_two_bases:
        frame.attrs["hidden"] = [name for name in frame if _OF_TWO_BASES.fullmatch(str(name))]
    return frame


def frames(study: LifeStudy) -> dict[str, Any]:
    import pandas as pd

    flows = {} if study.flows is None else {"cash_flows": study.flows.to_frame()}
    if study.table is None:
        return {
            "reserves": with_methods_hidden(study.result.to_frame(), study.has_two_bases)
        } | flows
    given = pd.DataFrame({c: list(map(label, cells)) for c, cells in enumerate(study.table.cells)})
    for column in study.figure_columns:
        given[column] = study.table.numbers([column])[:, 0]
    found = study.result.to_frame()
    if study.flows is not None:
        found["standard_deviation"] = np.asarray(study.flows.standard_deviation)
    premiums = pd.concat([given.set_axis(study.table.header, axis=1), found], axis=1)
    return {"premiums": with_methods_hidden(premiums, study.has_two_bases)} | flows
