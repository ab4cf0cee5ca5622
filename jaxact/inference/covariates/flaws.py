"""What a regression's data cannot tell: aliased columns, and levels with no events."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.inference.covariates.expressions import some
from jaxact.inference.covariates.formula import Formula
from jaxact.inference.covariates.regression import PEARSON_ERRORS, Regression, base_start
from jaxact.inference.covariates.rows import RegressionData
from jaxact.inference.covariates.scoring import observed, row_derivatives
from jaxact.models.base import data_status, flaw_in_words, parts_of
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, Diagnosis
from jaxact.numerics.linalg import LEAST_PIVOT, Cholesky
from jaxact.programs import program

_NO_INFORMATION = 1e-6  # a level's, per row, as a share of the whole data's
_ROUNDING = 1e-8
_observed = program(observed)


@program
def _grams(model: Regression, data: RegressionData) -> dict[str, Array]:
    """XᵀX over the rows that have an observation."""

    def of_chunk(chunk: RegressionData) -> dict[str, Array]:
        counted = 1.0 * jnp.any(observed(model, chunk).reshape(len(chunk), -1), 1)
        return {name: matrix.gram(counted) for name, matrix in chunk.matrices.items()}

    return data.total(of_chunk)


def _aliased(gram: np.ndarray) -> list[int]:
    """The columns of which the earlier ones leave nothing, by Gauss's elimination."""
    rest, found = gram.copy(), []
    for column in range(len(gram)):
        pivot = rest[column, column]
        if pivot > LEAST_PIVOT * gram[column, column]:
            later = rest[column, column:].copy()
            rest[column:, column:] -= np.outer(later, later) / pivot
        else:
            found.append(column)
    return found


def terms_and_slopes(model: Any, data: Any) -> tuple[Array, Array]:
    """The likelihood, and its change with the parameters, lest a start of zero hide a term."""
    values = model.parameters
    moves = {name: 1.0 + place + 0 * value for place, (name, value) in enumerate(values.items())}
    return jax.jvp(lambda own: model.replace(**own).log_likelihood(data), (values,), (moves,))


def differ(first: Any, second: Any) -> Array:
    """Whether two results of `terms_and_slopes` do, by more than rounding."""
    return ~jnp.allclose(jnp.stack(first), jnp.stack(second), _ROUNDING, _ROUNDING, equal_nan=True)


@program
def _reads_other_rows(model: Regression, data: RegressionData) -> Array:
    """Whether the base model's likelihood changes when it is given one row at a time."""
    if data.stacked or parts_of(model._template).layout.independent_rows:
        return jnp.array(False)
    start = base_start(model._recipe, data)
    apart = data.as_terms(data.each_row(partial(terms_and_slopes, start)))
    return differ(apart, terms_and_slopes(start, data.data))


@program
def _typical(model: Regression, data: RegressionData) -> Any:
    """The base model at the mean predictors."""
    predictors = model._predictors(data.matrices)
    return model._row_model({name: jnp.mean(values) for name, values in predictors.items()})


@program
def _row_information(model: Regression, data: RegressionData) -> tuple[Array, dict[str, Array]]:
    """Which rows have an observation, and the size of each one's curvature in each predictor."""
    _, _, curvatures = row_derivatives(model, data)
    counted = jnp.any(observed(model, data).reshape(len(data), -1), 1)
    return counted, {name: jnp.abs(curvatures[name][name]) for name in data.matrices}


def _has_one_response(model: Regression, data: RegressionData, rows: np.ndarray) -> bool:
    """Whether all observations in these rows are equal, as where there is no event."""
    response = model.response(data)
    if getattr(response, "shape", None) != data.mask.shape:
        return True
    return np.ptp(np.asarray(response)[rows][np.asarray(_observed(model, data))[rows]]) == 0


def _empty_levels(
    formula: Formula, codes: Any, counted: Any, sizes: Any
) -> Iterator[tuple[str, np.ndarray]]:
    """The levels, or their combinations, that have lost all information; and their rows."""
    by_factor: dict[int, np.ndarray] = {}
    for block, code in zip(formula.blocks, codes, strict=True):
        levels = np.unravel_index(np.asarray(code)[counted], formula.shape(block))
        by_factor |= dict(zip(block, levels, strict=True))
    sizes = np.asarray(sizes)[counted]
    named = np.zeros(len(sizes), bool)
    products = filter(formula.has_no_numbers, formula.products)
    for factors in dict.fromkeys(tuple(factor for factor, _ in each) for each in products if each):
        shape = formula.shape(factors)
        cells = np.ravel_multi_index([by_factor[factor] for factor in factors], shape)
        least = _NO_INFORMATION * np.mean(sizes) * np.bincount(cells)
        for cell in np.flatnonzero(np.bincount(cells, sizes) < least):
            if not named[cells == cell].all():
                named |= cells == cell
                chosen = zip(factors, np.unravel_index(cell, shape), strict=True)
                parts = [(formula.factors[factor], level) for factor, level in chosen]
                label = ":".join(part.labels(False)[level] for part, level in parts)
                yield label, np.flatnonzero(counted)[cells == cell]


class RegressionDiagnosis(Diagnosis):
    overdispersion_remedy: ClassVar[str] = (
        "Use the negative binomial distribution, or for counts errors='pearson' (--errors on the "
        "command line)"
    )

    def of_data(self, model: Regression, data: RegressionData) -> Array:
        grams = _grams(model, data).values()
        regular = [Cholesky.of(gram, jnp.zeros(len(gram), bool)).regular for gram in grams]
        is_sound = jnp.all(jnp.array(regular)) & ~_reads_other_rows(model, data)
        code = jnp.where(is_sound, CONVERGED, NOT_IDENTIFIED)
        if data.stacked:
            return code
        return jnp.maximum(code, data_status(_typical(model, data), data.data))

    def cause(self, model: Regression, data: RegressionData) -> str | None:
        if _reads_other_rows(model, data):
            return (
                f"the likelihood of {model._recipe.base.__name__} reads other rows than its own, "
                "as a mean or a lag of a column does. Work that out beforehand, as a column"
            )
        for name, gram in _grams(model, data).items():
            labels = dict(data.formulas)[name].labels
            aliased = [labels[column] for column in _aliased(np.asarray(gram))]
            if aliased:
                return (
                    f"in the formula of {name}, the data cannot tell {some(aliased)} from the "
                    "terms before: each is a combination of them, or has no observed row. Leave "
                    "out a term or merge levels. For the powers of a number that lies far from "
                    "zero, as a year does, write poly(year, 2)"
                )
        found = self._empty(model, data)
        return found if found or data.stacked else flaw_in_words(_typical(model, data), data.data)

    def ridge(self, model: Regression, data: RegressionData) -> str | None:
        found = self._empty(model, data)
        if found or data.stacked:
            return found
        return parts_of(model._template).diagnosis.ridge(_typical(model, data), data.data)

    def _empty(self, model: Regression, data: RegressionData) -> str | None:
        counted, sizes = _row_information(model, data)
        for name, formula in data.formulas:
            codes = data.matrices[name].rows.codes
            levels = _empty_levels(formula, codes, np.asarray(counted), sizes[name])
            empty = [label for label, rows in levels if _has_one_response(model, data, rows)]
            if empty:
                return (
                    f"there are no claims or other events at {some(empty)}, so {name} runs to the "
                    "end of its range there, and that standard error means nothing. Merge such a "
                    "level with another, or use `sample` or `pool`"
                )
        return None

    def poisson_means(self, model: Regression, data: RegressionData) -> Array | None:
        if model._recipe.errors == PEARSON_ERRORS:
            return None
        own = parts_of(model._template).diagnosis

        def means(row_model: Any, row: Any) -> Array | None:
            found = own.poisson_means(row_model, row)
            return None if found is None else jnp.broadcast_to(found, row_model.response(row).shape)

        return data.as_terms(model._each_row(means, data))
