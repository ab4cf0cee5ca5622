"""The plots of a life report."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxact.models.life.basis import with_hazard
from jaxact.models.life.methods import METHODS
from jaxact.report.document import Drawings, Plot
from jaxact.report.life.valuation import NAMES, flows_by_kind, methods_shown
from jaxact.report.plots import BLUE, COLOURS, GREEN, GREY, ORANGE, amounts, panels, plain
from jaxact.studies.life import LifeStudy
from jaxact.workflows.life.cash_flows import CashFlows
from jaxact.workflows.life.result import Valuation


def through_time(result: Valuation, methods: Sequence[str]) -> Plot:
    if result.by_state is not None:
        return _by_state(result)
    frame = result.to_frame()
    titles = {"reserve": "Reserve", "sum_at_risk": "Sum at risk"}
    figure, axes = panels(2)
    for axis, (quantity, title) in zip(axes, titles.items(), strict=True):
        for colour, name in zip(COLOURS, methods, strict=False):
            values = frame[f"{quantity}_{name}"]
            line = "-" if name == METHODS[0] else "--"
            axis.plot(frame["time"], values, line, color=colour, label=NAMES[name])
        axis.set(xlabel="Years from the start", title=title)
        amounts(axis.yaxis)
    axes[1].axhline(0, color=GREY, linewidth=0.8)
    for time in np.asarray(result.zero_points):
        axes[1].axvline(time, color=GREY, linewidth=0.8, linestyle=":")
    if len(methods) > 1:
        axes[0].legend(frameon=False)
    caption = (
        "The sum at risk is the death benefit less the reserve. A dotted line is a zero point."
    )
    return Plot("Through time", caption, figure)


def _switching(study: LifeStudy) -> Plot:
    frame = study.result.to_frame().iloc[:-1]
    ages = study.contract.age + frame["time"].to_numpy()
    low, high = (with_hazard(basis, jnp.asarray(ages))[1] for basis in study.bases)
    used = np.where(frame["sum_at_risk_zero_point"] > 0, high, low)
    figure, (axis,) = panels()
    axis.plot(ages, used, color=BLUE, linewidth=3, label="used")
    for colour, name, rates in ((GREEN, "low", low), (ORANGE, "high", high)):
        axis.plot(ages, rates, color=colour, linewidth=1, label=name)
    axis.set(xlabel="Age", ylabel="Force of mortality", yscale="log")
    axis.legend(frameon=False)
    caption = "High mortality while a death costs money, and low while it saves money."
    return Plot("The switching basis", caption, figure)


def _by_age(study: LifeStudy) -> Plot:
    elapsed = study.contract.elapsed
    values = study.result.premium if elapsed is None else study.result.policy_value
    what = "premium" if elapsed is None else "policy value"
    now = study.contract.age if elapsed is None else study.contract.age + elapsed
    ages, rows = np.unique(np.floor(now), return_inverse=True)
    figure, (axis,) = panels()
    for colour, name in zip(COLOURS, methods_shown(study), strict=False):
        totals = np.bincount(rows, study.counts * np.asarray(values[name]))
        axis.plot(ages, totals, "o-", color=colour, markersize=3, label=NAMES[name])
    axis.set(xlabel="Age", ylabel=f"{what.capitalize()}s")
    amounts(axis.yaxis)
    if study.has_two_bases:
        axis.legend(frameon=False)
    return Plot("By age", f"The total {what} of the policies at each age.", figure)


def _by_state(result: Valuation) -> Plot:
    figure, axes = panels(2)
    parts = {"Reserve in each state": result.by_state, "Sum at risk of each move": result.at_risk}
    for axis, (title, lines) in zip(axes, parts.items(), strict=True):
        for colour, (name, values) in zip(itertools.cycle(COLOURS), (lines or {}).items()):
            axis.plot(result.times, values, color=colour, label=plain(name))
        axis.set(xlabel="Years from the start", title=title)
        axis.legend(frameon=False)
        amounts(axis.yaxis)
    caption = "A move's sum at risk is its lump sum and the reserve after it, less that before it."
    return Plot("Through time", caption, figure)


def cash_flows(flows: CashFlows, basis: str = "") -> Plot:
    figure, (axis,) = panels()
    outgo = 0.0
    for colour, (name, flow) in zip(COLOURS, flows_by_kind(flows).items(), strict=False):
        years = np.arange(len(flow)) + 1
        if name == "premiums":
            axis.bar(years, -flow, color=colour, label=name)
        else:
            axis.bar(years, flow, bottom=outgo, color=colour, label=name)
            outgo = outgo + flow
    axis.set(xlabel="Year from the valuation")
    axis.legend(frameon=False)
    amounts(axis.yaxis)
    caption = f"Expected payments in each year, undiscounted{basis}."
    caption += " Premiums lie below zero." * bool(np.any(np.asarray(flows.premiums)))
    return Plot("Cash flows", caption, figure)


def drawings(study: LifeStudy) -> Drawings:
    found: dict[str, Any] = {}
    if study.table is None:
        found["reserve"] = partial(through_time, study.result, methods_shown(study))
    if study.flows is not None:
        basis = f", on the {study.flows_basis} basis" * study.has_two_bases
        found["cash_flow"] = partial(cash_flows, study.flows, basis)
    by_age_alone = all(getattr(basis, "_by_age_alone", False) for basis in study.bases)
    if study.table is not None:
        found["ages"] = partial(_by_age, study)
    elif len(study.bases) > 1 and by_age_alone and study.result.by_state is None:
        found["switching"] = partial(_switching, study)
    return found
