"""The derivatives of a regression's likelihood, from those of each row.

The likelihood l of a row depends on a few predictors η(a) = x(a)ᵀβ(a), where a shared parameter has
the one column 1. So the gradient is Xᵀ ∂l/∂η(a), and a block of the Hessian is X(a)ᵀ W X(b), with
the diagonal W = ∂²l/∂η(a)∂η(b).

Source: McCullagh and Nelder (1989).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxact.inference.covariates.regression import Regression, row_objective
from jaxact.inference.covariates.rows import RegressionData
from jaxact.models import base
from jaxact.models.base import parts_of
from jaxact.numerics.design_matrix import DesignMatrix
from jaxact.numerics.special import ratio


def observed(model: Regression, data: RegressionData) -> Array:
    return data.as_terms(model._each_row(base.observed, data)) & (data.mask > 0)


def row_derivatives(model: Regression, data: RegressionData) -> tuple[Array, Any, Any]:
    """By row: l, and as dicts by parameter, ∂l/∂η and ∂²l/∂η∂η."""

    def of_row(row: Any, predictors: dict[str, Array], mask: Array) -> Any:
        def likelihood(predictors: dict[str, Array]) -> Array:
            terms = row_objective(model._on_row(predictors, row), row)
            return jnp.sum(mask.reshape(terms.shape) * terms)

        (value, slopes), linear = jax.linearize(jax.value_and_grad(likelihood), predictors)
        directions = {a: {b: 1.0 * (a == b) for b in predictors} for a in predictors}
        return value, slopes, {name: linear(move)[1] for name, move in directions.items()}

    return data.each_row(of_row, model._predictors(data.matrices), data.mask)


def summed_derivatives(model: Regression, data: RegressionData) -> tuple[Array, Array, Array]:
    """The likelihood with its gradient and Hessian."""
    names = list(model.parameters)

    def of_chunk(chunk: RegressionData) -> tuple[Array, Array, Array]:
        # Unless they are stored, XLA works out a row's derivatives again for each sum.
        values, slopes, curvatures = jax.lax.optimization_barrier(row_derivatives(model, chunk))
        matrices = {
            name: chunk.matrices.get(name, DesignMatrix.of_ones(len(chunk))) for name in names
        }
        blocks = {}
        for place, a in enumerate(names):
            blocks[a, a] = matrices[a].gram(curvatures[a][a])
            for b in names[:place]:
                blocks[a, b] = matrices[a].cross(curvatures[a][b], matrices[b])
                blocks[b, a] = blocks[a, b].T
        gradient = jnp.concatenate([matrices[a].column_sums(slopes[a]) for a in names])
        return jnp.sum(values), gradient, jnp.block([[blocks[a, b] for b in names] for a in names])

    return data.total(of_chunk)


def moments(model: Regression, data: RegressionData) -> Any:
    """The mean m and variance V of each observation; None but for the family of a GLM."""
    return data.as_terms(model._each_row(parts_of(model._template).estimation.moments, data))


def pearson_terms(model: Regression, data: RegressionData) -> tuple[Array, Array]:
    """Each observation's (y - m)²/V, and the degrees of freedom that the coefficients leave."""
    mean, variance = moments(model, data)
    seen = observed(model, data)
    residuals = jnp.where(seen, model.response(data), mean) - mean
    coefficients = sum(formula.size for _, formula in data.formulas)
    return data.mask * ratio(residuals**2, variance), jnp.sum(data.mask * seen) - coefficients


def information(model: Regression, data: RegressionData) -> Array:
    """XᵀWX/φ for the mean's coefficients, with W = (∂m/∂η)²/V and Pearson's φ = χ²/(n - p)."""
    estimation = parts_of(model._template).estimation

    def of_row(row: Any, predictors: dict[str, Array]) -> Array:
        def moments_at(predictor: Array) -> Any:
            return estimation.moments(model._on_row(predictors | {"mean": predictor}, row), row)

        (_, variance), (slope, _) = jax.jvp(moments_at, (predictors["mean"],), (jnp.ones(()),))
        return ratio(slope**2, variance)

    each = data.as_terms(data.each_row(of_row, model._predictors(data.matrices)))
    weights = jnp.where(observed(model, data), data.mask * each, 0.0)
    terms, freedom = pearson_terms(model, data)
    by_row = jnp.sum(weights.reshape(len(data), -1), 1)
    return data.matrices["mean"].gram(by_row) * freedom / jnp.sum(terms)
