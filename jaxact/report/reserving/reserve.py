"""A reserving study as a summary. Its JSON record and its files have modules of their own."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxact.registry import RESERVING_METHODS
from jaxact.report import pooling
from jaxact.report.document import (
    Summary,
    TextTable,
    number,
    status_in_words,
    thinned,
)
from jaxact.report.reserving import selections
from jaxact.report.reserving.exhibits import exhibit_tables
from jaxact.report.reserving.frames import frames, origin_columns
from jaxact.report.reserving.record import SOLVENCY_LEVEL, discounted, percentiles, record
from jaxact.report.reserving.selections import texts
from jaxact.report.uncertainty import uncertainty_facts
from jaxact.studies.reserving import ReserveStudy
from jaxact.studies.reserving_review import MOST_SEGMENTS, largest
from jaxact.workflows.reserving.method import Segment
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.total import ReserveTotal

__all__ = ["frames", "page_summary", "record", "summary", "texts"]

PERIODS = {1: "year", 2: "half-year", 4: "quarter", 12: "month"}
_HEADINGS = {
    "rbns": "RBNS",
    "ibnr": "IBNR",
    "standard_error": "s.e.",
    "one_year_error": "one-year s.e.",
    "case_reserve": "case reserve",
    "incurred_ultimate": "ultimate",
}
_OF_INCURRED = ("incurred", "case_reserve", "ibnr", "unpaid", "incurred_ultimate")
_ROWS = 25
_WHOLE_UNITS_FROM = 1e4  # of the total paid


def _form(results: Any) -> str:
    """Whole units, unless the amounts are small."""
    totals = (np.abs(np.asarray(result.triangle.latest)).sum() for result in results)
    return ",.0f" if any(total >= _WHOLE_UNITS_FROM for total in totals) else ",.2f"


def _with_error(result: Reserve, form: str) -> str:
    error = f", standard error {number(result.standard_error, form)}"
    return number(result.reserve, form) + error * bool(np.isfinite(result.standard_error))


def _discounted_label(study: ReserveStudy) -> str:
    return "Discounted on the curve" if study.yield_curve else f"Discounted at {study.interest:.2%}"


def _one_year_facts(result: Reserve | ReserveTotal, form: str) -> dict[str, str]:
    point = result.one_year_quantile(SOLVENCY_LEVEL)
    above = number(point - float(result.reserve), form)
    return {
        "One-year standard error": number(result.one_year_standard_error, form),
        f"One-year {SOLVENCY_LEVEL:.1%} point": f"{number(point, form)}, or {above} more",
    }


def _monte_carlo_facts(result: Reserve | ReserveTotal, form: str) -> dict[str, str]:
    errors = result.monte_carlo_errors.items()
    parts = [f"{number(e, form)} in the {name.replace('_', ' ')}" for name, e in errors if e > 0]
    return {"Monte Carlo error": ", ".join(parts)} if parts else {}


def _tail(result: Reserve) -> str:
    error = result.details.get("tail_error")
    return number(result.tail, ".5f") + ("" if error is None else f" ± {number(error, '.2g')}")


def _pattern_facts(result: Reserve) -> dict[str, str]:
    facts, details = {}, result.details
    incurred = result.ibnr if "case_reserve" in details else None
    if "tail" in details and (result.tail != 1 or (incurred and incurred.tail != 1)):
        facts["Tail"] = _tail(result)
        if incurred:
            facts["Tail"] += f"; on incurred {_tail(incurred)} (else --incurred-tail)"
    if "munich_slope" in details:
        slopes = (result.munich_slope, result.ibnr.munich_slope)
        facts["Munich slopes"] = "{:.3f} for paid, {:.3f} for incurred".format(*slopes)
    if "loss_ratios" in details:
        low, high = (f"{end(np.asarray(result.loss_ratios)):.1%}" for end in (np.min, np.max))
        facts["Loss ratio"] = low if low == high else f"{low} to {high}"
        if "loss_ratio_error" in details:
            facts["Loss ratio"] += f", standard error {number(result.loss_ratio_error, '.1%')}"
    return facts


def _facts(study: ReserveStudy, segment: Segment, result: Reserve) -> dict[str, str]:
    form = _form([result])
    triangle = result.triangle
    period = PERIODS.get(triangle.periods_per_year, "period")
    origins = f"origins {triangle.origins[0]} to {triangle.origins[-1]}"
    facts = {
        "Data": f"{origins}, {len(triangle.developments)} development {period}s",
        "IBNR" if result._is_ibnr else "Reserve": number(result.reserve, form),
    }
    if study.is_discounted:
        facts[_discounted_label(study)] = number(discounted(study, result), form)
    if study.engine is not None:
        facts["Standard error"] = number(result.standard_error, form)
        facts |= _monte_carlo_facts(result, form)
    facts |= {name.upper(): _with_error(result.details[name], form) for name in result._parts}
    if "one_year_standard_error" in result.details:
        facts |= _one_year_facts(result, form)
    if "case_reserve" in result.details:
        facts["Case reserve"] = number(result.case_reserve, form)
        facts["IBNR, from incurred"] = _with_error(result.ibnr, form)
        facts["Unpaid, from incurred"] = number(result.unpaid, form)
    facts |= _pattern_facts(result)
    labels = {
        "dispersion": ("Dispersion", ",.6g"),
        "settlement_speedup": ("Faster settlement, by origin", ".1%"),
        "payment_mean": ("Mean payment", ",.6g"),
        "payment_variance": ("Variance of a payment", ",.6g"),
    }
    for name, (label, own_form) in labels.items():
        if name in result.details:
            facts[label] = number(result.details[name], own_form)
    if segment.fit is not None and segment.fit.message and not segment.fit._warning:
        facts["Note"] = segment.fit.message.partition(": ")[2]
    if segment.draws is not None:
        facts |= uncertainty_facts(segment.draws)
    elif "r_hat" in result.details:
        futures = len(result.draws)  # type: ignore[arg-type]
        diagnostics = f"R-hat {result.r_hat:.3f}, {result.divergences} divergences"
        facts["Uncertainty"] = f"NUTS, {futures:,} futures; {diagnostics}"
    elif result.draws is not None:
        is_resampled = "dispersion" in result.details and "factors" in result.details
        kind = "residual bootstrap" if is_resampled else "simulated"
        facts["Uncertainty"] = f"{kind}, {len(result.draws):,} draws"
    elif study.engine is not None:
        facts["Uncertainty"] = RESERVING_METHODS[study.model].formula
    return facts


def _origin_table(title: str, result: Reserve, columns: Mapping[str, np.ndarray]) -> TextTable:
    form = _form([result])
    origins = result.triangle.origins
    labels = [*origins, "total"]
    shown = thinned(len(origins), _ROWS)
    rows = [
        [labels[row], *(number(values[row], form) for values in columns.values())]
        for row in (*shown, len(origins))
    ]
    part = f" ({len(shown)} of {len(origins)})" if len(shown) < len(origins) else ""
    return TextTable(title + part, ["origin", *(_HEADINGS.get(n, n) for n in columns)], rows)


def _percentile_table(study: ReserveStudy, result: Reserve | ReserveTotal, form: str) -> TextTable:
    found = percentiles(study, result)
    names = {"values": "amount", "risk_adjustment": "risk adjustment"}
    if result.draws is None:
        shape = "lognormal" if float(result.reserve) > 0 else "normal"
    else:
        shape = "simulated"
        names["monte_carlo_error"] = "Monte Carlo error"
    rows = [[names[key], *(number(v, form) for v in found[key])] for key in names if key in found]
    header = ["", *(f"{100 * level:g}%" for level in found["levels"])]
    subject = "IBNR" if _is_ibnr(study) else "outstanding payments"
    whose = "total " * isinstance(result, ReserveTotal)
    return TextTable(f"Percentiles of the {whose}{subject} ({shape})", header, rows)


def _is_ibnr(study: ReserveStudy) -> bool:
    return any(result._is_ibnr for result in study.reserves.values())


def _tables(study: ReserveStudy, result: Reserve) -> list[TextTable]:
    columns = origin_columns(result)
    has_incurred = "case_reserve" in columns
    hidden = ["process_error", "estimation_error", *(_OF_INCURRED if has_incurred else ())]
    if study.engine is None:
        hidden.append("standard_error")
    own = {name: values for name, values in columns.items() if name not in hidden}
    tables = [_origin_table("By origin", result, own)]
    if has_incurred:
        of_incurred = {name: columns[name] for name in _OF_INCURRED}
        tables.append(_origin_table("By origin, from incurred", result, of_incurred))
    if study.engine is not None and np.isfinite(result.standard_error):
        tables.append(_percentile_table(study, result, _form([result])))
    return tables


def _segment_table(study: ReserveStudy) -> TextTable:
    """Amounts add up to the last row, but errors and percentiles only through `study.total`."""
    form, total = _form(study.reserves.values()) if study.usable else "", study.total
    columns: dict[str, list[str]] = {}

    def add(heading: str, figure: Any, adds_up: bool = True) -> None:
        results = [segment.reserve for segment in study.segments.values()]
        values = [float(figure(result)) if result else np.nan for result in results]
        last = number(sum(values), form) if adds_up else ""
        if total and not adds_up:
            last = number(figure(total), form)
        columns[heading] = [*(number(value, form) for value in values), last]

    heading = "IBNR" if _is_ibnr(study) else "reserve"
    if study.pool:
        heading = "pooled"
        alone = [study.alone.get(name, np.nan) for name in study.segments]
        columns["alone"] = [number(value, form) for value in (*alone, sum(alone))]
    add(heading, lambda r: r.reserve)
    if study.engine is not None:
        add("s.e.", lambda r: r.standard_error, adds_up=False)
    if total:
        columns["share of s.e."] = [number(share, ".1%") for share in (*total.shares, 1)]
    for level in study.levels or ():
        add(f"{100 * level:g}%", lambda r, level=level: r.quantile(level), adds_up=False)
    if study.is_discounted:
        add("discounted", lambda r: discounted(study, r))
    if any("case_reserve" in result.details for result in study.reserves.values()):
        add("case reserve", lambda r: r.case_reserve)
        add("IBNR", lambda r: r.ibnr.reserve)
        add("unpaid", lambda r: r.unpaid)
    statuses = [
        *(status_in_words(segment.status, short=True) for segment in study.segments.values()),
        "",
    ]
    rows = zip([*study.segments, "total"], statuses, *columns.values(), strict=True)
    return TextTable("By segment", ["segment", "status", *columns], list(rows))


def peer_facts(peers: Any) -> dict[str, str]:
    """From the number of other triangles that each has learnt from."""
    pooled = np.count_nonzero(peers)
    if not pooled:
        return {}
    return {
        "Pooled": f"{pooled:,} of {len(peers):,} triangles take their priors from up to "
        f"{max(peers)} like ones; --alone stops that"
    }


def _assumptions(study: ReserveStudy) -> dict[str, str]:
    facts, results = {}, study.reserves.values()
    if any(result.details.get("has_premium") is False for result in results):
        facts["Assumed"] = "a steady volume or growth (else --premium, which may be the same file)"
    if _is_ibnr(study):
        facts["Basis"] = "incurred claims, so the result is IBNR, without the case reserves"
    months = {result.triangle.last_months for result in results} - {None}
    if months:
        facts["Last diagonal"] = f"{min(months):.3g} months"  # type: ignore[type-var]
    shared, own = selections.shared_and_own(study)
    drops = any(one.get("drop_high") or one.get("drop_low") for one in study.options.values())
    if drops and study.engine is not None:
        facts["Dropped ratios"] = "taken not to recur, so the errors are too low if they can"
    if shared:
        facts["Selections"] = selections.in_words(shared)
    for name in list(own)[:MOST_SEGMENTS]:
        facts[f"For {name}"] = selections.in_words(own[name])
    if len(own) > MOST_SEGMENTS:
        facts["For others"] = f"{len(own) - MOST_SEGMENTS} more have selections of their own"
    return facts


def _total_facts(total: ReserveTotal) -> dict[str, str]:
    form = _form(total.segments.values())
    between = total.correlation[np.triu_indices(len(total.segments), 1)]
    facts = {"Total": f"{total.reserve:{form}}, standard error {total.standard_error:{form}}"}
    facts |= _monte_carlo_facts(total, form)
    if between.size:
        extent = " to ".join(dict.fromkeys(f"{end(between):.2f}" for end in (np.min, np.max)))
        facts["Correlation"] = extent + ", from resampling the same cells" * total._is_joint
    return facts | (_one_year_facts(total, form) if total.has_one_year_error else {})


def _answer(study: ReserveStudy) -> str:
    if not study.usable:
        return f"There is no reserve: the method {status_in_words(study.status)}."
    form, noun = _form(study.reserves.values()), "IBNR" if _is_ibnr(study) else "reserve"
    whole = study.total or study.reserves.get("")
    if whole is None:
        count = f"{len(study.reserves):,} of {len(study.segments):,} segments"
        total = sum(float(each.reserve) for each in study.reserves.values())
        return f"The {noun} of {count} adds up to {total:{form}}."
    answer = f"The {'total ' * (whole is study.total)}{noun} is {float(whole.reserve):{form}}"
    if study.engine is None or not np.isfinite(whole.standard_error):
        return f"{answer}."
    low, high = (number(end, form) for end in whole.quantile([0.05, 0.95]))
    return f"{answer}, and with a probability of 90% the outcome lies between {low} and {high}."


def _summary(study: ReserveStudy, with_exhibits: bool) -> Summary:
    facts = {"Source": study.credit} if study.credit else {}
    facts |= {"Status": status_in_words(study.status)} | _assumptions(study)
    only = study.segments.get("")
    if only is None:
        tables = [_segment_table(study)]
        reserves = [segment.reserve for segment in study.segments.values()]
        facts |= peer_facts([own.details.get("peers", 0) if own else 0 for own in reserves])
        if study.total:
            facts |= _total_facts(study.total)
            tables.append(_percentile_table(study, study.total, _form(study.reserves.values())))
        if study.pool:
            facts |= pooling.sampler_facts(study.pool)
            tables.append(pooling.population_table(study.pool, study.pool.population.index))
    elif only.reserve is None:
        tables = []
    else:
        facts |= _facts(study, only, only.reserve)
        tables = _tables(study, only.reserve)
    for name in largest(study.reserves) if with_exhibits else ():
        result, review = study.reserves[name], study.reviews.get(name)
        own = exhibit_tables(result, review, _form([result])) if review else []
        if name:
            own = [*_tables(study, result), *own]
            own = [dataclasses.replace(table, title=f"{name}: {table.title}") for table in own]
        tables += own
    title = f"{RESERVING_METHODS.title(study.model)}: {study.subject}"
    return Summary(title, facts, tables, _answer(study))


def summary(study: ReserveStudy) -> Summary:
    return _summary(study, study.shows_exhibits)


def page_summary(study: ReserveStudy) -> Summary:
    return _summary(study, with_exhibits=True)
