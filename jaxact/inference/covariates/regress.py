"""`regress`: a fit in which parameters depend on covariates."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.errors import DataWarning, FitWarning, InputError, require_choice, warn
from jaxact.inference import chunks, padding
from jaxact.inference.batch import members_of
from jaxact.inference.bounds import Bounds
from jaxact.inference.covariates.flaws import differ, terms_and_slopes
from jaxact.inference.covariates.formula import as_frame, fit_formula
from jaxact.inference.covariates.parts import regression_class
from jaxact.inference.covariates.regression import (
    DISPERSION,
    ERRORS,
    PEARSON_ERRORS,
    Recipe,
    Regression,
)
from jaxact.inference.covariates.rows import RegressionData
from jaxact.inference.covariates.scoring import moments, observed, pearson_terms
from jaxact.inference.fit import Fit, as_data, fit
from jaxact.inference.fixed import FixedValues
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.overdispersion import NOTABLE
from jaxact.inference.solve import Method
from jaxact.models.base import Model, defines, options_of, parts_of
from jaxact.models.parts import Layout
from jaxact.numerics.tracing import is_hidden, is_traced, on_device, without_gradient
from jaxact.programs import Effort, program

_SIGNIFICANT = 3.0  # standard errors of Pearson's dispersion


@program(static_argnums=0, effort=Effort.LEAST)
def _sees_padding(method: Method, data: Any, padded: Any) -> Array:
    start = method.interior_start(data)
    own = terms_and_slopes(start, data)
    return differ(own, [terms[: len(own[0])] for terms in terms_and_slopes(start, padded)])


def _require_harmless_padding(method: Method, members: list[Any], stack: padding.Stack) -> None:
    """By trial, on the data sets with the most padding and with the least."""
    if stack.weights is None or parts_of(method.model).layout.independent_rows:
        return
    sizes = np.array(list(map(chunks.size_of, members)))
    padded_rows = sorted(np.flatnonzero(sizes < sizes.max()), key=sizes.__getitem__)
    for row in {padded_rows[0], padded_rows[-1]}:
        if _sees_padding(method, members[row], chunks.take(stack.data, row)):
            raise InputError(
                f"the likelihood of {method.model.__name__} reads other rows than its own, so its "
                "data sets must be of one size. Work out a mean or a lag beforehand, as a column"
            )


@program(static_argnums=(0, 1), effort=Effort.LEAST)
def _settings(method: Method, names: tuple[str, ...], stacked: Any) -> dict[str, Array]:
    starts = jax.vmap(method.start)(stacked)
    return {name: getattr(starts, name) for name in names}


def _warn_of_unlike_settings(method: Method, start: Model, example: Any, stacked: Any) -> None:
    """All rows are one model, so they share what each data set would have set for itself."""
    estimation = method.estimation
    dispersions = jax.eval_shape(estimation.dispersions, start, example)
    exempt = {*start.parameters, *dispersions, *estimation.origins, *estimation.hidden}
    numbers = [name for name, value in vars(start).items() if getattr(value, "shape", None) == ()]
    names = tuple(name for name in numbers if name not in exempt)
    if not names or is_hidden(stacked):
        return
    for name, values in jax.device_get(_settings(method, names, without_gradient(stacked))).items():
        if not np.allclose(values, values[0], atol=0.0):
            warn(
                f"the data sets' own {name} runs from {values.min():g} to {values.max():g}, but "
                "all rows get the same, which can bias the other parameters. `pool` keeps each "
                "one's own",
                FitWarning,
            )


def _stacked(method: Method, datasets: list[Any]) -> padding.Stack:
    model = method.model
    members = members_of(model, datasets)
    layout = parts_of(model).layout
    if any(jax.eval_shape(layout.split, member) is not None for member in members):
        raise InputError(
            f"{model.__name__} is fitted to each year apart, so give one data set for each year "
            "and segment, or add up the years"
        )
    if is_traced(members):
        return padding.Stack(list(range(len(members))), chunks.stack(members))
    first, *others = padding.groups(model, members, masked=True, checked=True)
    if others:
        raise InputError(
            f"the data sets {first.rows[0]} and {others[0].rows[0]} differ in form, and "
            f"{model.__name__} cannot bring them to one"
        )
    _require_harmless_padding(method, members, first)
    return first


def _as_rows(method: Method, data: Any, frame: Any) -> tuple[Any, Any, bool]:
    """The data, the mask of any padding, and whether each row is a data set."""
    model = method.model
    if isinstance(data, Mapping) and len(data) == len(frame) and set(data) == set(frame.index):
        data = [data[name] for name in frame.index]
    if isinstance(data, Mapping) and any(isinstance(part, eqx.Module) for part in data.values()):
        raise InputError("a dict of data sets needs covariates whose index has the same names")
    if isinstance(data, list) and not all(map(np.isscalar, data)):
        stack = _stacked(method, data)
        return stack.data, stack.weights, True
    index: Any = getattr(data, "index", None)
    if hasattr(index, "equals") and len(index) == len(frame) and not index.equals(frame.index):
        warn(
            "the data and the covariates have different indexes, and their rows are paired by "
            "position",
            DataWarning,
        )
    data = as_data(model, data)
    parts = parts_of(model).layout.split(data)
    return (data, None, False) if parts is None else (parts, None, True)


def _require_scalars(method: Method, start: Model, example: Any, stacked: bool) -> None:
    name, estimation = method.model.__name__, method.estimation
    arrays = [parameter for parameter, value in start.parameters.items() if value.ndim]
    if arrays:
        raise InputError(
            f"{name} takes no covariates: its parameter {arrays[0]} is an array, and a formula "
            "gives one number for each row"
        )
    if estimation.closed_form:
        raise InputError(
            f"{name} takes no covariates: it estimates {estimation.closed_form[0]} in closed form, "
            "which no formula reaches. `pool` may serve"
        )
    if not stacked and (estimation.hidden or defines(estimation, "penalties")):
        raise InputError(
            f"{name} has a filter or a penalty that needs a whole data set. Give a list of data "
            "sets, with one for each row of the covariates"
        )
    dispersions = list(jax.eval_shape(estimation.dispersions, start, example))
    is_glm = jax.eval_shape(estimation.moments, start, example) is not None
    if dispersions and not (dispersions == [DISPERSION] and is_glm):
        raise InputError(
            f"{name} takes no covariates: its quasi-likelihood needs one field named "
            f"{DISPERSION}, and `Estimation.moments`"
        )


def _recipe(model: type[Model], formulas: Any, options: Any, errors: str, start: Model) -> Recipe:
    substitutes = parts_of(model).coordinates.substitutes(model)
    offered = [*start.parameters, *substitutes]
    if not formulas:
        raise InputError(
            f"give a formula for one of {', '.join(offered)}, such as {offered[-1]}='region + age'"
        )
    for name in formulas:
        require_choice(f"{model.__name__} parameter or option", name, offered)
        if name in substitutes and substitutes[name].replaces in formulas:
            raise InputError(f"give a formula for {name} or {substitutes[name].replaces}, not both")
    return Recipe(model, tuple(name for name in offered if name in formulas), options, errors)


def _require_settings(recipe: Recipe, bounds: Bounds | None, fixed: FixedValues | None) -> None:
    """One number would apply to every coefficient, which nobody means."""
    for name in recipe.names:
        if name in (bounds or ()) or (name in (fixed or ()) and not np.ndim((fixed or {})[name])):
            raise InputError(
                f"{name} has a formula, so it takes no bound, and can be fixed only at a list of "
                "all its coefficients. For one known term, use offset(...)"
            )


def _warn_of_double_exposure(layout: Layout, data: Any, matrices: list[Any]) -> None:
    exposure: Any = getattr(data, layout.exposure_field, None)
    for offset in (matrix.rows.offset for matrix in matrices):
        if offset is None or np.shape(exposure) != offset.shape or is_traced(exposure):
            continue
        with np.errstate(over="ignore"):
            if np.ptp(offset) > 0 and np.allclose(np.exp(offset), np.asarray(exposure)):
                warn("the offset is the data's own exposure, which so counts twice", DataWarning)


def _require_rows(layout: Layout, terms: Any, data: Any, rows: int) -> None:
    count = terms.shape[0] if terms.ndim else 1
    if count != rows or not terms.ndim:
        remedy = ""
        for field, what in layout.left_out.items():
            dropped = 0 if is_traced(data) else np.sum(getattr(data, field))
            if dropped:
                remedy += f". Its {dropped:,} {what} are left out: drop their rows too"
        raise InputError(f"the data has {count:,} rows, but the covariates have {rows:,}{remedy}")


def _excess_variance(data: RegressionData, model: Regression) -> Array:
    """Pearson's χ² over its degrees of freedom, if that is surely above 1; otherwise 1."""
    if model._is_quasi or moments(model, data) is None:
        return jnp.ones(())
    terms, freedom = pearson_terms(model, data)
    dispersion = jnp.sum(terms) / freedom
    squares = jnp.sum(jnp.where(observed(model, data), (terms - dispersion) ** 2, 0.0))
    is_sure = dispersion - 1 > _SIGNIFICANT * jnp.sqrt(squares) / freedom
    return jnp.where(is_sure & (dispersion > NOTABLE), dispersion, 1.0)


def _warn_of_excess_variance(result: Fit) -> None:
    if is_traced(result.status_code) or not result.ok or result.overdispersion > 1:
        return
    dispersion = float(result._per_fit(_excess_variance))
    if dispersion > 1:
        warn(
            f"the data varies {dispersion:.1f} times as much as the fitted "
            f"{result.model._recipe.base.__name__} says, so the coefficients' standard errors are "
            f"{np.sqrt(dispersion):.1f} times too small. errors='pearson' (--errors on the command "
            "line) allows for that, as R's glm does",
            FitWarning,
        )


@with_current_values
def regress(
    model: type[Model],
    data: Any,
    covariates: Any,
    *,
    errors: str = "likelihood",
    bounds: Bounds | None = None,
    fixed: FixedValues | None = None,
    max_iterations: int = 500,
    **formulas: Any,
) -> Fit[Any]:
    """Fit a model whose parameters follow formulas, such as `mean="region + age_band"`.

    A parameter's link follows from its constraint: the logarithm for a positive one, the logit for
    one in an interval, and else none. All rows share a parameter that has no formula. In the fitted
    model a parameter with a formula is its vector of coefficients, and `model.at(covariates)` gives
    the model of new rows. A formula is never run as code.

    Args:
        model: a subclass of `Model` whose parameters are numbers.
        data: what its likelihood takes, with an observation for each row of the covariates. Or a
            data set for each row: a list, a dict by the covariates' index, or the years of a law.
        covariates: a DataFrame, or a dict of columns.
        errors: "likelihood", or "pearson" for a GLM's standard errors, which trust only the mean
            and the form of the variance.
        bounds, fixed, max_iterations: as for `fit`.
        formulas: by parameter, and for a claim size also for its `mean`. Other keywords are the
            model's options.
    """
    require_choice("kind of errors", errors, ERRORS)
    own = options_of(Method(model).model)
    options = tuple(sorted((name, formulas.pop(name)) for name in own if name in formulas))
    method, frame = Method(model, options=options), as_frame(covariates)
    data, mask, stacked = _as_rows(method, data, frame)

    example = jax.eval_shape(lambda rows: chunks.take(rows, 0), data) if stacked else data
    start = jax.eval_shape(method.start, example)
    _require_scalars(method, start, example, stacked)
    recipe = _recipe(model, formulas, options, errors, start)
    _require_settings(recipe, bounds, fixed)
    terms = jax.eval_shape(model.log_likelihood, start, example)
    if stacked:
        terms = jax.ShapeDtypeStruct((chunks.length_of(data), *terms.shape), float)
    layout = parts_of(model).layout
    _require_rows(layout, terms, data, len(frame))
    if stacked:
        _warn_of_unlike_settings(method, start, example, data)
    if errors == PEARSON_ERRORS:
        is_glm = jax.eval_shape(method.estimation.moments, start, example) is not None
        if not is_glm or recipe.names != ("mean",):
            raise InputError(
                "errors='pearson' is for the family of a GLM, with a formula for its mean alone "
                "and with no truncation or limit"
            )

    fitted = {name: fit_formula(formulas[name], frame) for name in recipe.names}
    _warn_of_double_exposure(layout, data, [matrix for _, matrix in fitted.values()])
    by_row = tuple(np.shape(leaf)[:1] == (len(frame),) for leaf in jax.tree.leaves(data))
    rows = RegressionData(
        on_device(data),
        on_device({name: matrix for name, (_, matrix) in fitted.items()}),
        on_device(np.ones(terms.shape) if mask is None else mask),
        tuple((name, formula) for name, (formula, _) in fitted.items()),
        stacked,
        by_row,
    )
    del fitted  # the host's copy of the matrices
    settings: Any = {"bounds": bounds, "fixed": fixed, "max_iterations": max_iterations}
    result = fit(regression_class(recipe), rows, **settings)
    if errors != PEARSON_ERRORS:
        _warn_of_excess_variance(without_gradient(result))
    return result
