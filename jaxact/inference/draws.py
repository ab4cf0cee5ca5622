"""Draws of a model: the common result of Laplace, the bootstrap, NUTS and SVI."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxact.display import as_html
from jaxact.errors import InputError, require_count
from jaxact.inference import chunks
from jaxact.models.base import Model

if TYPE_CHECKING:
    import pandas as pd


def can_simulate(model: type[Model]) -> bool:
    return model._defines("simulate") or model._defines("distribution")


class Draws(eqx.Module):
    """Draws that express the uncertainty of a fitted model.

    Attributes:
        draws: a model whose arrays have a leading axis of draws.
        model: the point estimate; for a posterior, its mode.
        data: what the model was fitted to.
        method: "laplace", "bootstrap", "nuts" or "svi".
        failed: the number of bootstrap refits that failed and were left out.
    """

    draws: Any
    model: Any
    data: Any
    method: str = eqx.field(static=True)
    failed: int = eqx.field(static=True, default=0, kw_only=True)

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.draws)[0])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({type(self.model).__name__}, {self.method}, {len(self)} draws)"

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """Each parameter with its standard error and percentile interval."""
        from jaxact.inference.propagate import summarise

        return summarise(self, level)

    def to_frame(self) -> "pd.DataFrame":
        """`summary`, with its labels as columns."""
        return self.summary().reset_index()

    _repr_html_ = as_html

    def predictive(self, key: Array, draws: int | None = None) -> Array:
        """Responses simulated anew, one for each draw or for `draws` evenly spaced ones."""
        if not can_simulate(type(self.model)):
            raise InputError(f"{type(self.model).__name__} needs distribution() or simulate() to draw data")
        count = len(self) if draws is None else draws
        require_count("draws", count)

        def simulate(index: Array, model: Model) -> Array:
            return model.response(model.simulate(jax.random.fold_in(key, index), self.data))

        return self._map(simulate, np.arange(count) * len(self) // count)

    @property
    def _bayesian(self) -> bool:
        return self.method in ("nuts", "svi")

    def _map(self, function: Callable[[Array, Any], Any], rows: np.ndarray | None = None) -> Any:
        """`function(index, model)` for the draws in `rows`, stacked."""
        rows = np.arange(len(self)) if rows is None else rows
        members = (np.arange(len(rows)), chunks.take(self.draws, rows))
        width, chunk = chunks.plan(chunks.size_of(self.model), None)
        run = jax.jit(lambda part: chunks.map_members(lambda member: function(*member), part, width))
        return chunks.map_chunks(run, members, chunk)
