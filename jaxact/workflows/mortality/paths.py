"""A mortality model carried past its data: once with no noise, and on many simulated paths."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.inference import chunks, padding
from jaxact.inference.draws import Draws
from jaxact.models.base import parts_of, with_fields
from jaxact.models.mortality.base import traits_of
from jaxact.programs import Effort, program

_PATHS_AT_ONCE = 64  # what follows from the data alone is computed once for so many


def _with_state(model: Any, estimate: Any, data: Any) -> Any:
    """A draw of the parameters, with any filtered state at its mean: each path draws its error."""
    estimation = parts_of(model).estimation
    return estimation.hidden_state(estimate, data)(model, None) if estimation.hidden else model


def _projected(model: Any, group: Any, horizon: int, key: Array | None) -> Any:
    return model.project(horizon, key) if group is None else group.project(model, horizon, key)


@program(static_argnums=(0, 1))
def _futures(
    width: int,
    horizon: int,
    estimate: Any,
    data: Any,
    group: Any,
    key: Array,
    members: Any,
    count: Array,
) -> Any:
    def future(member: Any) -> Any:
        number, model = member
        path_key = jax.random.fold_in(key, number)
        return _projected(_with_state(model, estimate, data), group, horizon, path_key)

    return chunks.map_members(future, members, width, count)


@program(static_argnums=0, effort=Effort.LEAST)
def _central(horizon: int, model: Any, group: Any) -> Any:
    return _projected(model, group, horizon, None)


def _with_room(model: Any) -> Any:
    return padding.model_with_room(model) if traits_of(model).pads_paths else model


def _trimmed(futures: Any, data: Any, horizon: int, draws: bool) -> Any:
    if not traits_of(futures).pads_paths:
        return futures
    longer = with_fields(data, years=np.zeros(len(data.years) + horizon))
    return parts_of(futures).layout.trim(jax.device_get(futures), longer, draws)


def central_projection(model: Any, data: Any, horizon: int, group: Any) -> Any:
    future = _central(horizon, _with_room(model), group)
    return jax.device_put(_trimmed(future, data, horizon, False))


def simulated_paths(draws: Draws, rows: np.ndarray, horizon: int, key: Array, group: Any) -> Any:
    """A stack of models, each from the draw in its entry of `rows`, and in any `group`."""
    estimate, models = _with_room(draws.model), jax.device_get(_with_room(draws.draws))
    data = draws.data
    if traits_of(estimate).pads_paths:
        data = padding.with_room(type(estimate), data)
    width, chunk = chunks.plan(1, None)
    width = max(width, _PATHS_AT_ONCE)
    # A padded program is compiled once for data of many shapes, which repays the full effort.
    run = _futures.at(Effort.FULL if traits_of(estimate).pads_paths else Effort.SOME)

    def on_chunk(numbers: np.ndarray, count: int) -> Any:
        members = (numbers, jax.tree.map(lambda leaf: leaf[rows[numbers]], models))
        futures = run(width, horizon, estimate, data, group, key, members, count)
        return _trimmed(futures, draws.data, horizon, True)

    return chunks.map_chunks(on_chunk, np.arange(len(rows)), chunk, width=width)
