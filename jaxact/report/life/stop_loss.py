"""A stop-loss study as a JSON record, a summary and a table."""

from typing import Any

import numpy as np

from jaxact.report.document import Summary, TextTable, amount, number
from jaxact.studies.stop_loss import StopLossStudy

_FIGURES = ("net_premium", "premium", "claim_probability")


def _figures(result: Any) -> dict[str, float]:
    if result is None:
        return dict.fromkeys(_FIGURES, np.nan)
    return {name: float(getattr(result, name)) for name in _FIGURES}


def _surplus(study: StopLossStudy) -> dict[str, float]:
    claims, discount = study.portfolio.claims(study.period), study.result.discount
    mean = study.available - discount * claims.mean - study.result.premium
    return {
        "mean": float(mean),
        "sd": float(discount * claims.sd),
        "skewness": -float(claims.skewness),
    }


def record(study: StopLossStudy) -> dict[str, Any]:
    sensitivity = [
        {"mortality": factor} | _figures(result) for factor, result in study.by_mortality.items()
    ]
    return {
        "status": study.status,
        "method": study.method,
        **study.result._asdict(),
        "available": study.available,
        "surplus": _surplus(study),
        "ruin_probability": study.ruin_probability,
        "by_method": {name: _figures(result) for name, result in study.by_method.items()},
        "sensitivity": sensitivity,
    }


def _row(name: str, result: Any) -> list[str]:
    return [name, *map(number, _figures(result).values(), (",.2f", ",.2f", ".3%"))]


def summary(study: StopLossStudy) -> Summary:
    surplus = _surplus(study)
    deaths = study.portfolio.death_rate * study.period
    expected = f"{deaths:,.1f} deaths expected in {study.period:g} year(s)"
    ruin = study.ruin_probability
    premium = study.result.premium
    facts = {
        "Portfolio": expected
        if study.lives is None
        else f"{study.lives:,.0f} lives, with {expected}",
        "Available": amount(study.available),
        "Surplus": f"mean {amount(surplus['mean'])}, standard deviation {amount(surplus['sd'])}",
        "Ruin without cover": f"a probability of {ruin:.3g} at the end of the period",
        "Premium": f"{premium:,.2f} by {study.method}, with a loading of {study.loading:.0%}",
    }
    header = ["net premium", "premium", "chance of a claim"]
    by_method = [_row(method, result) for method, result in study.by_method.items()]
    by_mortality = [_row(f"{factor:.0%}", result) for factor, result in study.by_mortality.items()]
    tables = [
        TextTable("By method", ["", *header], by_method),
        TextTable("If mortality differs", ["mortality", *header], by_mortality),
    ]
    chance = float(study.result.claim_probability)
    answer = f"The cover costs {premium:,.2f}, and pays with a probability of {100 * chance:.3g}%."
    return Summary(f"Stop-loss cover: {study.subject}", facts, tables, answer)


def frames(study: StopLossStudy) -> dict[str, Any]:
    import pandas as pd

    return {"sensitivity": pd.DataFrame(record(study)["sensitivity"])}
