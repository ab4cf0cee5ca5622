"""How a single fit is compiled: for a quick first answer, until it has been asked for often."""

from collections import Counter
from typing import Any

import jax
import numpy as np

from jaxact.inference.solve import Method
from jaxact.models.base import parts_of
from jaxact.numerics.tracing import is_traced
from jaxact.programs import Effort, is_staged

QUICK_CALLS = 100  # of one kind of fit, after which a full compilation has a chance to pay
_MOST_PADDED = 200_000  # values; with more, the padding costs more than a compilation saves
_MOST_KINDS = 1000  # that are counted

_calls: Counter[int] = Counter()


def effort_for(method: Method, data: Any) -> Effort:
    """Count a call. A filter over the years is too slow to run with the least effort."""
    if len(_calls) > _MOST_KINDS:
        _calls.clear()
    kind = hash((method, *map(np.shape, jax.tree.leaves(data))))
    _calls[kind] += 1
    if _calls[kind] > QUICK_CALLS:
        return Effort.FULL
    return Effort.SOME if method.estimation.hidden else Effort.LEAST


def may_pad(method: Method, *values: Any) -> bool:
    """Whether gaps in the data, the first of the `values`, would leave the fit as it is."""
    if not parts_of(method.model).layout.pads_every_axis or not method.takes_padding:
        return False
    is_small = sum(map(np.size, jax.tree.leaves(values[0]))) <= _MOST_PADDED
    return is_small and not is_traced(values) and not is_staged()
