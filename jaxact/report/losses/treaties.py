"""What treaties add to the record, the summary and the tables of aggregate claims."""

from typing import Any

import numpy as np

from jaxact.display import inputs_of
from jaxact.models.losses.treaty import TERMS, Treaty
from jaxact.report.document import TextTable, amount, number, with_interval
from jaxact.studies.aggregate import INTERVAL, PRICES, AggregateStudy, with_total
from jaxact.workflows.losses.programme import Programme
from jaxact.workflows.losses.reinsure import SIDES, Reinsured
from jaxact.workflows.losses.term_search import MEASURE_NAMES


def terms_in_words(treaty: Treaty) -> str:
    """As a slip would state them."""

    def layer(attachment: Any, limit: Any) -> str:
        cover = "unlimited" if limit is None else amount(float(limit))
        return f"{cover} xs {amount(0.0 if attachment is None else float(attachment))}"

    words = [f"{100 * float(treaty.share):.4g}%"]
    if treaty._is_layer:
        words.append(f"{layer(treaty.attachment, treaty.limit)} a claim")
    if treaty.aggregate_deductible is not None or treaty.aggregate_limit is not None:
        words.append(f"{layer(treaty.aggregate_deductible, treaty._cover)} in all")
    text = " of ".join(words) if len(words) > 1 else f"{words[0]} quota share"
    if len(words) > 2:
        text = f"{words[0]} of {words[1]}, {words[2]}"
    if treaty.reinstatements is not None:
        rates = ", ".join(f"{rate:.0%}" for rate in np.asarray(treaty.reinstatements))
        text += f", reinstated at {rates}" if rates else ", not reinstated"
    return text


def risk_in_words(best: Programme) -> str:
    """With its measure and level, where the call that gave the programme is known."""
    asked = inputs_of(best)
    if not asked:
        return f"a risk of {amount(best.risk)}"
    measure = MEASURE_NAMES[asked["measure"]]
    return f"a net {measure} at {100 * asked['level']:g}% of {amount(best.risk)}"


def _prices(study: AggregateStudy, found: Reinsured) -> list[dict[str, Any]]:
    """A row for each treaty and one for the total: its prices, and any `lower` and `upper` ends."""

    columns: dict[str, Any] = {name: with_total(getattr(found.price, name)) for name in PRICES}
    groups = {"errors": {name: with_total(found.price.errors[name]) for name in PRICES}}
    if study.interval:
        groups |= study.interval.ends
    return [
        {name: values[row] for name, values in columns.items()}
        | {group: {name: of[name][row] for name in PRICES} for group, of in groups.items()}
        for row in range(len(study.treaties) + 1)
    ]


def _side(found: Reinsured, side: str) -> dict[str, Any]:
    result = getattr(found, side)
    figures = {"mean": found.mean[side], "sd": found.sd[side], "sd_error": found.sd_error[side]}
    figures |= {name: getattr(result, name) for name in ("cdf", "stop_loss", "var", "tvar")}
    infinite = [name for name, value in figures.items() if np.isinf(np.asarray(value)).any()]
    return {"method": result.method, **figures, "errors": result.errors, "infinite": infinite}


def record(study: AggregateStudy, found: Reinsured) -> dict[str, Any]:
    """The key `treaty` of `--json`."""
    *each, total = _prices(study, found)
    treaties = [
        {
            "name": name,
            **{term: getattr(treaty, term) for term in (*TERMS, "reinstatements")},
            **row,
        }
        for (name, treaty), row in zip(study.treaties.items(), each, strict=True)
    ]
    result: dict[str, Any] = (
        total | {"treaties": treaties} | {side: _side(found, side) for side in SIDES}
    )
    if study.interval:
        result["level"] = INTERVAL
        result |= {"draws": study.interval.draws, "failed_draws": study.interval.failed_draws}
    if study.best:
        result["optimum"] = study.best._asdict()
        del result["optimum"]["treaties"]
    return result


def answer(study: AggregateStudy, found: Reinsured) -> str:
    total = _prices(study, found)[-1]
    ends = (total[end]["premium"] if end in total else np.nan for end in ("lower", "upper"))
    return f"The pure premium is {with_interval((total['premium'], *ends), level=INTERVAL)}."


def facts(study: AggregateStudy, found: Reinsured) -> dict[str, str]:
    lines = {name.capitalize(): terms_in_words(treaty) for name, treaty in study.treaties.items()}
    simulated = [side for side in SIDES if getattr(found, side).method == "simulation"]
    if simulated:
        paths = f", on {study.file.paths:,} paths" if study.file else ""
        lines["Simulated"] = f"{' and '.join(simulated)} claims{paths}"
        methods = (f"{getattr(found, side).method} for {side}" for side in SIDES)
        lines["Method"] = ", ".join(methods)
    if any(treaty.reinstatements is not None for treaty in study.treaties.values()):
        lines["Net claims"] = "leave out the reinstatement premiums"
    if study.best and study.file and study.file.optimise:
        lines["Optimised"] = (
            f"{risk_in_words(study.best)} within {amount(study.file.optimise.limit)}, "
            f"for a loading of {amount(study.best.cost)}"
        )
    return lines


def _price_table(study: AggregateStudy, found: Reinsured) -> TextTable:
    header = ["", "expected ceded", "pure premium", "error"]
    if study.interval:
        header += [f"{(1 - INTERVAL) / 2:.0%}", "s.e.", f"{(1 + INTERVAL) / 2:.0%}", "s.e."]
    rows = []
    for name, row in zip((*study.treaties, "total"), _prices(study, found), strict=True):
        ends = []
        for end in ("lower", "upper") if study.interval else ():
            ends += [amount(row[end]["premium"]), number(row[f"{end}_error"]["premium"], ".1e")]
        error = number(row["errors"]["premium"], ".1e")
        rows.append([name, *(amount(row[price]) for price in PRICES), error, *ends])
    title = "Prices, with the premium's interval from the fit" if study.interval else "Prices"
    return TextTable(title, header, rows if len(rows) > 2 else rows[:1])


def tables(study: AggregateStudy, found: Reinsured) -> list[TextTable]:
    """The prices, and the three totals side by side."""
    rows = [
        [label, *(amount(float(moments[side])) for side in SIDES), ""]
        for label, moments in (("Mean", found.mean), ("Standard deviation", found.sd))
    ]
    sd_error = max(map(float, found.sd_error.values()))
    if sd_error > 0:
        rows[-1][-1] = number(sd_error, ".1e")
    levels = [f"{100 * level:.9g}%" for level in np.asarray(found.gross.levels)]
    amounts = [amount(total) for total in np.asarray(found.gross.at)]
    for name, form, labels in (
        ("var", "VaR at {}", levels),
        ("tvar", "TVaR at {}", levels),
        ("cdf", "P(S ≤ {})", amounts),
        ("stop_loss", "Stop-loss premium at {}", amounts),
    ):
        values = np.array([getattr(getattr(found, side), name) for side in SIDES]).T
        errors = np.max([getattr(found, side).errors[name] for side in SIDES], 0)
        for label, row, error in zip(labels, values, errors, strict=True):
            rows.append([form.format(label), *map(amount, row), number(error, ".1e")])
    header = ["", *SIDES, "largest error"]
    return [_price_table(study, found), TextTable("Gross, ceded and net claims", header, rows)]


def frames(study: AggregateStudy, found: Reinsured) -> dict[str, Any]:
    import pandas as pd

    prices = pd.json_normalize(record(study, found)["treaties"], sep="_")
    return {
        "treaties": prices.map(lambda cell: np.asarray(cell).tolist()),
        "totals": found.to_frame(),
    }
