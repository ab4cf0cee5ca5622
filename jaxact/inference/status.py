"""How a fit ended."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Any

import numpy as np

from jaxact.numerics.tracing import is_traced


class Status(StrEnum):
    """How a fit ended, from best to worst. A member's position is its `status_code`."""

    CONVERGED = "converged"
    ON_BOUNDARY = "on_boundary"
    NOT_IDENTIFIED = "not_identified"
    NOT_CONVERGED = "not_converged"

    @property
    def code(self) -> int:
        """The status as an integer from 0 to 3, as traced code must give it."""
        return list(Status).index(self)

    def __repr__(self) -> str:
        return repr(self.value)


ADVICE = {
    Status.ON_BOUNDARY: (
        "a parameter is at the edge of its range, or the fit still improves as one goes to "
        "infinity. Standard errors understate the uncertainty there: use the bootstrap or NUTS, "
        "or a simpler model"
    ),
    Status.NOT_IDENTIFIED: (
        "the data does not determine every parameter: there are too few points, or different "
        "parameters give the same fit. Use more data or a simpler model, or let priors help "
        "with NUTS"
    ),
    Status.NOT_CONVERGED: (
        "the optimiser found no optimum. The data may be too sparse for the model, or hold a value "
        "that the model cannot give: try another selection or a simpler model, or else raise "
        "max_iterations or give a start value"
    ),
}


def worst(statuses: Iterable[Status]) -> Status:
    return Status(max(statuses, key=lambda status: Status(status).code))


def in_words(status: Status) -> str:
    return "on a boundary" if status == Status.ON_BOUNDARY else status.replace("_", " ")


def named(code: Any) -> Any:
    """A `Status` for a code, or an array of them for an array of codes."""
    if is_traced(code):
        raise TypeError(
            "a status has no name inside jit, vmap or grad; use .status_code or .ok there"
        )
    return np.array(list(Status), dtype=object)[np.asarray(code)]
