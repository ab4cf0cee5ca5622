"""What the engines must know of a regression, and the class that holds it for each base model."""

import copyreg
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from jaxact.errors import InputError
from jaxact.inference.covariates import regression
from jaxact.inference.covariates.flaws import RegressionDiagnosis
from jaxact.inference.covariates.regression import DISPERSION, PEARSON_ERRORS, Recipe, Regression
from jaxact.inference.covariates.rows import RegressionData
from jaxact.inference.covariates.scoring import (
    information,
    observed,
    pearson_terms,
    summed_derivatives,
)
from jaxact.inference.draws import can_simulate
from jaxact.models.base import Model, defines, free_parameters, parts_of, with_fields
from jaxact.models.parts import LEAST_DISPERSION, Coordinates, Estimation, Layout
from jaxact.numerics.padding import pad


class RegressionLayout(Layout):
    pads_every_axis: ClassVar[bool] = True

    def accept(self, model: type, data: Any) -> RegressionData:
        if not isinstance(data, RegressionData):
            raise InputError(f"{model.__name__} takes the `data` of a fit from `regress`")
        return data

    def observed(self, model: Regression, data: RegressionData) -> Array:
        return observed(model, data)

    def axis(self, name: str | None, data: RegressionData) -> tuple[str, Any] | None:
        formula = dict(data.formulas).get(str(name))
        return None if formula is None else (f"{name}_term", np.array(formula.labels))

    def pad(self, data: RegressionData, shapes: Any) -> RegressionData:
        """Only the rows grow. The new ones repeat the last, under a mask of zero."""
        rows = shapes.mask[0]
        longer = data.map_rows(lambda values: pad(values, (rows, *values.shape[1:])))
        return with_fields(longer, mask=pad(data.mask, longer.mask.shape, 0.0))


def _through_base(model: Regression, data: RegressionData | None, change: Any) -> Regression:
    """A change of the base model's form, unless it would touch a parameter with a formula."""
    names = model._recipe.names
    values = {name: jnp.ones(()) if name in names else v for name, v in model.parameters.items()}
    before = model._row_model(values)
    after = change(before, data and data.one_row([leaf[0] for leaf in data.leaves]))
    changed = {name: v for name, v in after.parameters.items() if v is not getattr(before, name)}
    if after is before or type(after) is not type(before):
        return model
    if not changed.keys() <= values.keys() - set(names):
        return model
    template = with_fields(after, **dict.fromkeys(after.parameters))
    return with_fields(model, _template=template, **changed)


class RegressionCoordinates(Coordinates):
    """Shared parameters keep a working form that the base model gives each of them alone."""

    def changed(self, model: Any) -> tuple[str, ...]:
        return ()

    def working(self, model: Regression, data: RegressionData, boxed: bool) -> Regression:
        own, base = parts_of(model._template).coordinates, model._recipe.base
        if own.changed(base) or not defines(own, "working"):
            return model
        return _through_base(model, data, lambda row_model, row: own.working(row_model, row, boxed))

    def reported(self, model: Regression) -> Regression:
        own, base = parts_of(model._template).coordinates, model._recipe.base
        if own.changed(base) or not defines(own, "reported"):
            return model
        return _through_base(model, None, lambda row_model, _: own.reported(row_model))


class RegressionEstimation(Estimation):
    """Newton's steps from each row's own derivatives: see `scoring`."""

    target_accept: ClassVar[float] = 0.9

    def objective(self, model: Regression, data: RegressionData) -> Array:
        return model._terms(regression.row_objective, data)

    def complete(self, model: Regression, data: RegressionData) -> Regression:
        """A quasi-likelihood's φ is Pearson's χ² of all rows over its degrees of freedom."""
        if not model._is_quasi:
            return model
        terms, _ = pearson_terms(model.replace(dispersion=1.0), data)
        _, freedom, _ = self.dispersions(model, data)[DISPERSION]
        dispersion = jnp.maximum(jnp.sum(terms) / freedom, LEAST_DISPERSION)
        return model.replace(dispersion=jnp.where(freedom > 0, dispersion, 1.0))

    def dispersions(self, model: Regression, data: RegressionData) -> dict[str, Any]:
        if not model._is_quasi:
            return {}
        parameters = free_parameters(model, data)
        return {DISPERSION: (True, jnp.sum(observed(model, data)) - parameters, parameters)}

    def hidden_parameters(self, model: Regression, data: RegressionData) -> Array | int:
        own = parts_of(model._template).estimation
        if not own.hidden:
            return 0
        is_real = jnp.any(data.mask.reshape(len(data), -1) > 0, 1)
        return jnp.sum(is_real * model._each_row(own.hidden_parameters, data))

    def derivatives(
        self, model: Regression, data: RegressionData, weights: Any
    ) -> tuple[Array, ...]:
        if weights is not None:
            data = with_fields(data, mask=data.mask * weights)
        value, gradient, hessian = summed_derivatives(model, data)
        if not data.expected:
            return value, gradient, hessian
        # The mean's coefficients come first, and are orthogonal to the other parameters.
        own = information(model, data)
        others = hessian[len(own) :, len(own) :]
        return value, gradient, jax.scipy.linalg.block_diag(-own, others)

    def information_data(self, model: Regression, data: RegressionData) -> RegressionData:
        return with_fields(data, expected=model._recipe.errors == PEARSON_ERRORS)


class _MadeFromRecipe(type(Model)):  # type: ignore[misc]
    """A class of regression is pickled as its recipe, which also names its programs on disk."""


@functools.cache
def regression_class(recipe: Recipe) -> type[Regression]:
    namespace: dict[str, Any] = {"__module__": __name__, "__annotations__": {}}
    for name, rule in recipe.rules.items():
        if name in recipe.names:
            rule = constraints.real
        elif not isinstance(rule, constraints.Constraint):
            rule = regression.in_every_row(name)
        namespace["__annotations__"][name] = Any
        namespace[name] = eqx.field(kw_only=True, metadata={"constraint": rule})
    if DISPERSION not in recipe.rules:
        namespace["__annotations__"][DISPERSION] = Any
        namespace[DISPERSION] = eqx.field(default=None, kw_only=True)
    # Pearson's errors doubt the distribution, so their bootstrap resamples rows.
    if can_simulate(recipe.base) and recipe.errors != PEARSON_ERRORS:
        namespace["simulate"] = regression.simulate
    if defines(recipe.base, "residuals"):
        namespace["residuals"] = regression.residuals
    return _MadeFromRecipe(
        f"{recipe.base.__name__}Regression",
        (Regression,),
        namespace | {"_recipe": recipe},
        layout=RegressionLayout(),
        coordinates=RegressionCoordinates(),
        diagnosis=RegressionDiagnosis(),
        estimation=RegressionEstimation(),
    )


def _as_recipe(cls: Any) -> Any:
    return regression_class, (cls._recipe,)


copyreg.pickle(_MadeFromRecipe, _as_recipe)
