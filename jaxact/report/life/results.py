"""The presentation of life contracts' results from Python."""

from typing import Any

import numpy as np

from jaxact.display import inputs_of
from jaxact.models.life.methods import METHODS
from jaxact.report.document import Drawings, Plot, amount
from jaxact.report.life import valuation_plots
from jaxact.report.life.valuation import with_methods_hidden
from jaxact.report.plots import BLUE, continuous, panels
from jaxact.report.presentation import Presentation, of_study
from jaxact.report.tables import dots, of_table, require_single
from jaxact.studies.stop_loss import study_of_call
from jaxact.workflows.life.cash_flows import CashFlows
from jaxact.workflows.life.result import Valuation
from jaxact.workflows.life.stop_loss import StopLoss

_BINS = 40


def _by_policy(title: str, values: Any) -> Plot:
    figure, (axis,) = panels()
    axis.hist(np.ravel(values), _BINS, color=BLUE)
    axis.set(xlabel=title, ylabel="Policies")
    continuous(axis)
    return Plot(f"{title} by policy", "The number of policies of each size.", figure)


def _of_valuation(found: Valuation) -> Presentation:
    premiums = {name: np.asarray(value) for name, value in found.premium.items()}
    require_single(premiums["low"].ndim <= (found.times is None), found)
    has_two_bases = not np.array_equal(premiums["low"], premiums["high"])
    totals = {name: amount(value.sum()) for name, value in premiums.items()}
    is_level = not np.array_equal(premiums["low"], found.policy_value["low"], equal_nan=True)
    kind, whose = "level" if is_level else "single", " of all policies" * (found.times is None)
    answer = f"The {kind} premium{whose} is {totals['zero_point']}{' a year' * is_level}"
    if has_two_bases:
        answer += f" by the zero-point method; the highest is {totals['highest']}, and split "
        answer += totals["split"]
    drawings: Drawings
    if found.times is None:
        drawings = {"premiums": lambda: _by_policy("Premium", premiums["zero_point"])}
    else:
        methods = METHODS if has_two_bases else METHODS[:1]
        drawings = {"reserve": lambda: valuation_plots.through_time(found, methods)}

    def frame() -> Any:
        return with_methods_hidden(found.to_frame(), has_two_bases)

    return of_table("Life contracts", lambda: f"{answer}.", frame, drawings)


def _of_cash_flows(found: CashFlows) -> Presentation:
    require_single(np.ndim(found.annuity) == 1, found)
    value, spread = map(float, (found.total_present_value, found.total_standard_deviation))
    answer = f"The present value is {amount(value)}, with a standard deviation of {amount(spread)}."
    drawings = {"cash_flow": lambda: valuation_plots.cash_flows(found)}
    if np.ndim(found.present_value):
        drawings["values"] = lambda: _by_policy("Present value", found.present_value)
    return of_table("Cash flows", lambda: answer, found.to_frame, drawings)


def _of_stop_loss(found: StopLoss) -> Presentation:
    inputs = inputs_of(found)
    if inputs:
        return of_study("life.stop_loss", study_of_call(found, **inputs))
    premiums = np.ravel(found.premium)
    drawings = {"premium": lambda: dots("Stop-loss premium", "", range(len(premiums)), premiums)}
    answer = f"The premium is {', '.join(map(amount, premiums[:5]))}."
    return of_table("Stop-loss cover", lambda: answer, found.to_frame, drawings)


PRESENTERS: dict[Any, Any] = {
    Valuation: _of_valuation,
    CashFlows: _of_cash_flows,
    StopLoss: _of_stop_loss,
}
