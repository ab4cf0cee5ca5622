"""Warnings for a figure that is allowed, but is far more likely to be a slip of its unit."""

from typing import Any

import numpy as np

from jaxact.errors import DataWarning, warn

# The figures that are shares, each with the size from which it looks like a number of per cent.
_PER_CENT_FROM = {
    "interest rate": 0.3,
    "rate of inflation": 1.5,
    "loss ratio": 5.0,
    "error of the loss ratio": 1.0,
    "tail factor": 20.0,
    "trend": 0.5,
    "factor on mortality": 10.0,
    "escalation": 0.5,
    "initial_share": 3.0,
    "rate of improvement": 0.15,
    "loading": 5.0,
    "reinstatement rate": 5.0,
    "volatility of interest": 0.1,
    "volatility": 3.0,
    "mean log return": 1.0,
}
_LEAST_TAIL = 0.5
_FASTEST_AGEING = 0.5


def check_share(name: str, values: Any) -> None:
    """Warn of concrete values that seem to be given in per cent."""
    values = np.ravel(np.asarray(values, float))
    suspect = values[np.abs(values) >= _PER_CENT_FROM[name]]
    if suspect.size:
        value = suspect[0]
        warn(
            f"the {name} {value:g} means {value:,.0%}; for {value:g}% write {value / 100:g}",
            DataWarning,
        )


def check_tail(factor: float) -> None:
    """Warn of a tail that seems to be given in per cent, or as the share that it adds."""
    check_share("tail factor", factor)
    if factor < _LEAST_TAIL:
        warn(
            f"the tail is a factor, so {factor:g} takes {1 - factor:.0%} off the ultimate; to add "
            f"{factor:.1%} write {1 + factor:g}",
            DataWarning,
        )


def check_ageing(gamma: float) -> None:
    """Warn of a γ in exp(γx) that seems to be the c of c^x."""
    if gamma > _FASTEST_AGEING:
        remedy = f"; for c = {gamma:g} in c^x write log c = {np.log(gamma):.6g}" * (gamma > 1)
        warn(
            f"gamma = {gamma:g} multiplies mortality by exp({gamma:g}) a year of age{remedy}",
            DataWarning,
        )
