"""The uncertainty of anything computed from a model."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxact.errors import FitError, InputError
from jaxact.inference import chunks
from jaxact.inference.batch import Fits
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate, empirical_estimate, normal_estimate, tails
from jaxact.inference.fit import Fit
from jaxact.inference.laplace import delta_method
from jaxact.inference.padding import padded_stack
from jaxact.inference.solve import over_parts
from jaxact.numerics.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


def propagate(function: Callable[[Any], Any], source: Fit | Fits | Draws, *, level: float = 0.9) -> Estimate:
    """The estimate, standard error and central interval of `function(model)`.

    `function` is written in JAX for one model, and returns an array or a pytree of them. A `Fit` gives
    the delta method; draws, a posterior or a forecast give percentiles. Results for a batch, or for a law
    fitted to several years, have those axes first, with NaN for the members that failed.
    """
    tails(level)
    if isinstance(source, Fits):
        found = {row: propagate(function, fit, level=level) for row, fit in enumerate(source) if np.any(fit.ok)}
        if not found:
            raise FitError(source.message)
        blank = jax.tree.map(lambda leaf: np.nan * leaf, next(iter(found.values())))
        return padded_stack([found.get(row, blank) for row in range(len(source))])
    if not isinstance(source, Fit | Draws):
        raise InputError(f"propagate takes a fit, draws, a posterior or a forecast, not {type(source).__name__}")
    # Each call compiles anew: a cached program would miss a change in a variable that `function` reads.
    if isinstance(source, Fit):
        source._require_ok()
        method = source._method
        one = partial(over_parts, method.model, partial(delta_method, function, method))
        members = (source.data, source.model, source.ok)
        if not source._batched:
            result = jax.jit(one)(*members)
        else:
            width = chunks.plan(chunks.size_of(source.data) // len(source.ok), None)[0]
            result = jax.jit(lambda: chunks.map_members(lambda member: one(*member), members, width))()
        value, error = result if is_traced(result) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], result)
        return normal_estimate(value, error, level)
    split = jax.eval_shape(source.model._split, source.data) is not None
    evaluate = jax.vmap(function) if split else function
    centre = None if source._bayesian else jax.jit(lambda model: evaluate(model))(source.model)
    return empirical_estimate(source._map(lambda _, model: evaluate(model)), centre, level)


def parameter_estimates(source: Fit | Draws, level: float) -> Estimate:
    """`propagate` for the parameters themselves."""
    if isinstance(source, Fit):
        return propagate(lambda model: model.parameters, source, level=level)
    return empirical_estimate(source.draws.parameters, None if source._bayesian else source.model.parameters, level)


def parameter_axes(model: Any, data: Any, name: str, skip: int = 0) -> dict[str, np.ndarray]:
    """Names and labels for the axes of one parameter of one model, after its first `skip` axes."""
    shape, axis = getattr(model, name).shape[skip:], model._axis(name, data)
    if axis is not None and len(shape) == 1 and np.shape(axis[1]) == shape:
        labels = np.asarray(axis[1])
        return {axis[0]: labels.astype(int) if labels.dtype.kind == "f" and np.all(labels % 1 == 0) else labels}
    return {f"{name}_dim_{index}": np.arange(length) for index, length in enumerate(shape)}


def summarise(source: Fit | Draws, level: float) -> "pd.DataFrame":
    """A table with a row for each entry of each parameter, labelled as `name` or `name[label]`."""
    import pandas as pd

    result = parameter_estimates(source, level)
    batched = isinstance(source, Fit) and source._batched
    fields = Estimate._fields[:-1] if isinstance(source, Fit) else Estimate._fields
    tables = []
    for name in source.model.parameters:
        axes = parameter_axes(source.model, chunks.take(source.data, 0) if batched else source.data, name, batched)
        labels = list(axes.values())
        entries = [
            ", ".join(str(axis[i]) for axis, i in zip(labels, at, strict=True)) for at in np.ndindex(*map(len, labels))
        ]
        index = pd.Index([f"{name}[{entry}]" if entry else name for entry in entries], name="parameter")
        if batched:
            index = pd.MultiIndex.from_product([pd.RangeIndex(len(result.estimate[name]), name="member"), index])
        tables.append(pd.DataFrame({field: np.ravel(getattr(result, field)[name]) for field in fields}, index))
    table = pd.concat(tables)
    return table.sort_index(level="member", sort_remaining=False, kind="stable") if batched else table
