"""Data sets of unequal size, brought to one shape so that one compiled program serves them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions.constraints import Constraint

from jaxact.errors import FitWarning, warn
from jaxact.inference import chunks
from jaxact.models.base import Model, constraints_of, defines, parts_of
from jaxact.numerics.padding import pad, roomy
from jaxact.numerics.tracing import on_device, on_host

_MANY_SHAPES = 20  # whose compilations take long enough to warn of
# By part, the methods that get the whole data, and no weights that would mask its padding.
_READ_ALL_ROWS = {
    "coordinates": ("working", "held"),
    "diagnosis": ("of_data", "of_estimate"),
    "estimation": ("objective", "complete", "dispersions"),
}


class Stack(NamedTuple):
    """The members at `rows`, stacked. `weights` mask the padding of plain arrays."""

    rows: list[int]
    data: Any
    weights: np.ndarray | None = None


def padded_stack(trees: Sequence[Any]) -> Any:
    """Results of unequal shape along a new first axis, with NaN where a member has none."""

    def join(*leaves: Any) -> np.ndarray:
        scalar_shape = (1,) * max(map(np.ndim, leaves))
        arrays = [np.reshape(leaf, np.shape(leaf) or scalar_shape) for leaf in leaves]
        shape = np.max([array.shape for array in arrays], 0)
        return np.stack([pad(array, shape, np.nan) for array in arrays])

    return jax.tree.map(join, *trees)


def _roomy_shape(leaf: Any) -> tuple[int, ...]:
    return tuple(map(roomy, np.shape(leaf)))


def with_room(model: type[Model], data: Any) -> Any:
    """Concrete data at the next of a few sizes, for a layout that `pads_every_axis`."""
    return parts_of(model).layout.pad(data, jax.tree.map(_roomy_shape, data))


def enlarges(model: Any) -> bool:
    """Whether a model's own arrays grow with the padding of its data."""
    return defines(parts_of(model).layout, "trim")


def model_with_room(model: Any) -> Any:
    """A fitted model, to go with that data."""
    return parts_of(model).layout.pad_model(model, roomy) if enlarges(model) else model


def pair_with_room(model: Any, data: Any) -> tuple[Any, Any]:
    """The data, and the model that was fitted to it, at the next of a few sizes."""
    return with_room(type(model), data), model_with_room(model)


def without_room(model: type[Model], results: Any, data: Any, draws: bool = False) -> Any:
    """Results from data `with_room`, cut to those for `data`."""
    return on_device(parts_of(model).layout.trim(on_host(results), data, draws))


def _shapes(data: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(data)]


def _largest(members: Sequence[Any]) -> list[tuple[int, ...]]:
    """For each leaf, the least shape that holds it in every member."""
    by_leaf = zip(*map(_shapes, members), strict=True)
    return [tuple(map(max, zip(*shapes, strict=True))) for shapes in by_leaf]


def _only_likelihood_reads_data(model: type[Model]) -> bool:
    """Whether nothing else but a start value does: no setting, constraint or method of a part."""
    parts, rules = parts_of(model), constraints_of(model)
    others = [field for field in dataclasses.fields(model) if field.name not in rules]
    has_settings = any(not field.metadata.get("static") for field in others)
    has_moving_rules = not all(isinstance(rule, Constraint) for rule in rules.values())
    has_readers = any(
        defines(getattr(parts, part), method)
        for part, methods in _READ_ALL_ROWS.items()
        for method in methods
    )
    return not (has_settings or has_moving_rules or has_readers or parts.estimation.closed_form)


def takes_repeats(model: type[Model]) -> bool:
    """Whether rows that are repeated with a weight of zero are sure to change no estimate."""
    return parts_of(model).layout.independent_rows and _only_likelihood_reads_data(model)


def warn_of_many_shapes(model: type[Model], members: Sequence[Any]) -> None:
    """Where `independent_rows` is all that they lack to share one program."""
    layout = parts_of(model).layout
    if layout.independent_rows or defines(layout, "pad") or isinstance(members[0], eqx.Module):
        return
    count = len({tuple(_shapes(member)) for member in members})
    if count >= _MANY_SHAPES and _only_likelihood_reads_data(model):
        warn(
            f"{model.__name__} is compiled for each of {count} sizes of data, which is slow. If "
            "the likelihood of a row reads no other row, give it a Layout with "
            "independent_rows = True",
            FitWarning,
        )


def _is_plain(model: type[Model], members: Sequence[Any]) -> bool:
    """Whether these are plain arrays with a row per observation, for a model of fixed size."""
    if isinstance(members[0], eqx.Module) or defines(model, "solver_step"):
        return False
    if not _same_but_for_rows(members):
        return False
    small = min(members, key=chunks.size_of)
    large = max(members, key=chunks.size_of)
    small_start = jax.eval_shape(model.start, small)
    large_start = jax.eval_shape(model.start, large)

    def has_row_per_observation(start: Model, member: Any, other: Any) -> bool:
        terms = jax.eval_shape(model.log_likelihood, start, member)
        pairs = zip(_shapes(member), _shapes(other), strict=True)
        varying_lengths = {own[:1] for own, theirs in pairs if own != theirs}
        return varying_lengths == {terms.shape[:1]}

    return (
        jax.tree.leaves(small_start) == jax.tree.leaves(large_start)
        and has_row_per_observation(small_start, small, large)
        and has_row_per_observation(large_start, large, small)
    )


def _same_but_for_rows(members: Sequence[Any]) -> bool:
    row_shapes = {tuple(shape[1:] for shape in _shapes(member)) for member in members}
    return len(row_shapes) == 1


def _with_weights(model: type[Model], rows: list[int], members: Sequence[Any]) -> Stack:
    """The members with their last row repeated, and a weight of zero for each repeat."""
    largest = _largest(members)
    structure = jax.tree.structure(members[0])
    padded = [
        jax.tree.unflatten(structure, list(map(pad, jax.tree.leaves(member), largest)))
        for member in members
    ]
    shapes_by_leaf = zip(*map(_shapes, members), strict=True)
    varying = next(shapes for shapes in shapes_by_leaf if len(set(shapes)) > 1)
    lengths = np.array([shape[0] for shape in varying])

    terms = jax.eval_shape(lambda data: model.start(data).log_likelihood(data), padded[0])
    real = np.arange(terms.shape[0]) < lengths[:, None]
    real = real.reshape(real.shape + (1,) * (terms.ndim - 1))
    weights = np.broadcast_to(real, (len(members), *terms.shape))
    return Stack(rows, chunks.stack(padded), weights.astype(float))


def groups(
    model: type[Model], members: Sequence[Any], *, masked: bool, checked: bool = False
) -> list[Stack]:
    """One stack if padding is to be `masked` and the model can do that; else one for each shape.

    `checked` says that the caller will see for itself whether repeated rows do any harm.
    """

    def kinds(rows: Sequence[int], describe: Any) -> list[list[int]]:
        found: dict[Any, list[int]] = {}
        for row in rows:
            leaves, structure = jax.tree.flatten(members[row])
            found.setdefault((structure, *map(describe, leaves)), []).append(row)
        return list(found.values())

    layout = parts_of(model).layout
    result = []
    for rows in kinds(range(len(members)), np.ndim):
        alike = [members[row] for row in rows]
        by_shape = kinds(rows, np.shape)
        to_pad = masked and len(by_shape) > 1
        if to_pad and defines(layout, "pad"):
            shapes = jax.tree.unflatten(jax.tree.structure(alike[0]), _largest(alike))
            padded = [layout.pad(member, shapes) for member in alike]
            result.append(Stack(rows, chunks.stack(padded)))
        elif to_pad and (checked or takes_repeats(model)) and _is_plain(model, alike):
            result.append(_with_weights(model, rows, alike))
        else:
            for same in by_shape:
                result.append(Stack(same, chunks.stack([members[row] for row in same])))
    return result
