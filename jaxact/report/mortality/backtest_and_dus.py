"""What a back-test or the DUS method adds to a mortality study's record, summary and tables."""

from typing import Any

import numpy as np

from jaxact.errors import spans
from jaxact.report.document import TextTable, number, thinned
from jaxact.studies.mortality_results import MortalityStudy
from jaxact.workflows.mortality.backtest import Backtest
from jaxact.workflows.mortality.dus import Dus

_ROWS = 8
_LAW_ROWS = 6
_BACKTEST_KEYS = (
    "ages",
    "years",
    "median",
    "lower",
    "upper",
    "monte_carlo_error",
    "observed",
    "log_error",
    "interval_score",
)


def _makeham(result: Any) -> dict[str, np.ndarray]:
    laws = result.makeham
    values = {
        name: np.atleast_1d(np.where(laws.ok, value, np.nan))
        for name, value in laws.model.parameters.items()
    }
    return {"year": result.forecast.years} | values


def record(study: MortalityStudy) -> dict[str, Any]:
    test, dus = study.backtest, study.dus
    if test:
        figures = {name: getattr(test, name) for name in _BACKTEST_KEYS}
        return figures | {"coverage90": test.coverage}
    if dus:
        figures = {name: getattr(dus, name) for name in ("deaths", "expected", "ratio")}
        return figures | {"smooth_ratio": dus.smooth_ratio._asdict(), "makeham": _makeham(dus)}
    return {}


def facts(study: MortalityStudy) -> dict[str, str]:
    test, dus = study.backtest, study.dus
    if test:
        return {
            "Held out": spans(test.years),
            "Coverage": f"{test.coverage:.1%} of the observed rates "
            f"are inside their {study.level:.0%} intervals",
            "Error": f"{test.log_error:.3f} in the log rate, on average; "
            f"interval score {test.interval_score:.3f}",
        }
    if dus:
        deaths = dus.deaths.sum()
        share = deaths / dus.expected.sum()
        return {
            "Insured": f"{deaths:,.0f} deaths, {share:.1%} of those expected at population rates"
        }
    return {}


def answer(test: Backtest) -> str:
    intervals = f"The forecast's {test.forecast.level:.0%} intervals"
    return f"{intervals} held {test.coverage:.1%} of the death rates of {spans(test.years)}."


def _backtest_table(test: Backtest) -> TextTable:
    inside = np.ma.masked_invalid(test.inside).mean(0).filled(np.nan)
    expected = np.nansum(test.median * np.asarray(test.held_out.exposure), 0)
    actual = np.nansum(test.held_out.deaths, 0) / expected
    rows = [
        [str(test.years[row]), number(inside[row], ".0%"), number(actual[row], ".1%")]
        for row in thinned(len(inside), _ROWS)
    ]
    return TextTable("By year", ["year", "inside", "deaths over forecast"], rows)


def _ratio_table(dus: Dus) -> TextTable:
    ratios = dus.to_frame().to_numpy()
    header = ["age", "deaths", "expected", "ratio used", "Bayesian", "lower", "upper"]
    forms = ("g", ",.0f", ",.1f", ".3f", ".3f", ".3f", ".3f")
    rows = [list(map(number, ratios[row], forms)) for row in thinned(len(ratios), _ROWS)]
    return TextTable("Ratio to the population", header, rows)


def _makeham_table(dus: Dus) -> TextTable:
    laws = np.column_stack(list(_makeham(dus).values()))
    rows = [list(map(number, laws[row])) for row in thinned(len(laws), _LAW_ROWS)]
    return TextTable("Makeham's law for the insured", ["year", "alpha", "beta", "gamma"], rows)


def tables(study: MortalityStudy) -> list[TextTable]:
    if study.backtest:
        return [_backtest_table(study.backtest)]
    if study.dus:
        return [_ratio_table(study.dus), _makeham_table(study.dus)]
    return []


def frames(study: MortalityStudy) -> dict[str, Any]:
    import pandas as pd

    if study.dus:
        return {"ratio": study.dus.to_frame(), "makeham": pd.DataFrame(_makeham(study.dus))}
    return {"backtest": study.backtest.to_frame()} if study.backtest else {}
