"""In words, the scales on which a population is normal, and on which its spreads are."""

from typing import Any

import jax
import numpy as np

from jaxact.inference.chart import constraint_of, limits_of
from jaxact.inference.pooling.segments import Frame, moving_constraints
from jaxact.programs import Effort, program


@program(effort=Effort.LEAST)
def _ranges(frame: Frame) -> dict[str, Any]:
    """By parameter: the ends of its values, and its constraint's if they move with the others.

    None for one that is constrained as a whole.
    """
    chart = frame.chart
    model = chart.model(chart.origin)
    moving = moving_constraints(model, frame.data)
    found: dict[str, Any] = {}
    for name in frame.varying:
        constraint = constraint_of(model, frame.data, name)
        is_whole = getattr(constraint, "base_constraint", constraint).event_dim > 0
        own = limits_of(constraint) if name in moving else None
        found[name] = None if is_whole else (chart.range(name, chart.origin), own)
    return found


def _in_words(name: str, known: str | None, ends: Any, moving: Any) -> str:
    """`known` is the model's own name for the scale above its moving lower bound."""
    lower, upper = ends
    if lower is None and upper is None:
        return name
    if lower is not None and upper is not None:
        return f"logit of {name} within its bounds"
    if upper is not None:
        return f"log(upper bound - {name})"
    if moving is not None and np.array_equal(lower, moving[0]) and known:
        return known
    return f"log({name} - lower bound)" if np.any(lower) else f"log({name})"


def scales_of(frame: Frame) -> dict[str, str]:
    """For the parameters that vary."""
    ranges = jax.device_get(_ranges(frame))
    known = getattr(frame.start, "_scales", {})
    return {
        name: f"{name}, unconstrained"
        if ranges[name] is None
        else _in_words(name, known.get(name), *ranges[name])
        for name in frame.varying
    }
