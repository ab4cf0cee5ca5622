"""The presentation of a company's results from Python."""

from typing import Any

import jax
import numpy as np

from jaxact.display import inputs_of
from jaxact.models.base import with_fields
from jaxact.report.alm import result_plots
from jaxact.report.document import amount, status_in_words
from jaxact.report.presentation import Presentation, of_study
from jaxact.report.tables import dots, of_table
from jaxact.studies.alm import study_of_call
from jaxact.workflows.alm.allocation import Allocation
from jaxact.workflows.alm.result import Alm
from jaxact.workflows.alm.roll_forward import BalanceSheets


def _of_year(found: Alm) -> Presentation:
    inputs = inputs_of(found)
    if inputs and inputs.get("weights") is None:
        return of_study("alm.result", study_of_call(found, inputs))
    table = found.to_frame()
    several = "allocation" in table
    labels = [
        f"allocation {row.allocation:g}, {row.level:.1%}" if several else f"{row.level:.1%}"
        for row in table.itertuples()
    ]
    drawings = {
        "distribution": lambda: dots("Percentiles of the result", "", labels, table["result"])
    }
    best = amount(np.max(found.expected_result))
    answer = f"The {'highest ' * several}expected result is {best}."
    return of_table("Assets and liabilities", lambda: answer, found.to_frame, drawings)


def _of_allocation(found: Allocation) -> Presentation:
    answer = (
        f"The best allocation expects a result of {amount(found.expected_result)}, at a risk of "
        f"{amount(found.risk)} ± {amount(found.risk_error)}."
    )
    names, weights = list(found.weights), list(found.weights.values())
    drawings = {
        "weights": lambda: dots("The best allocation", "Each asset's share.", names, weights)
    }
    facts = {"Status": status_in_words(found.status)}
    return of_table("Allocation", lambda: answer, found.to_frame, drawings, facts)


def _of_years(found: BalanceSheets) -> Presentation:
    by_strategy = {"": found}
    if np.ndim(found.expected_capital) > 1:
        shared = {"years": found.years, "levels": found.levels}
        own = with_fields(found, years=None, levels=None)
        by_strategy = {
            f"strategy {row}": with_fields(
                jax.tree.map(lambda leaf, at=row: leaf[at], own), **shared
            )
            for row in range(len(found.expected_capital))
        }
    first = next(iter(by_strategy.values()))
    subject = "first strategy" if len(by_strategy) > 1 else "company"
    chance = float(first.insolvency_probability[-1])
    insolvency = f"with a probability of {100 * chance:.3g}%" if chance else "on none of the paths"
    answer = (
        f"After {len(found.years)} years the {subject} "
        f"expects a capital of {amount(float(first.expected_capital[-1]))}, and has been insolvent "
        f"{insolvency}."
    )
    drawings = {"years": lambda: result_plots.years_ahead(by_strategy, None)}
    return of_table("The years ahead", lambda: answer, found.to_frame, drawings)


PRESENTERS: dict[Any, Any] = {Alm: _of_year, Allocation: _of_allocation, BalanceSheets: _of_years}
