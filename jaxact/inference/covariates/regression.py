"""A model whose parameters follow formulas: link(θ(i)) = x(i)ᵀβ for the row i.

It is an ordinary `Model`, so every engine takes it. Its parameters have the names of the base
model's: a vector β for one that has a formula, and a number for one that all rows share.
"""

import copy
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Normal, biject_to, constraints

from jaxact.errors import InputError
from jaxact.inference import newton
from jaxact.inference.chart import Chart, limits_of
from jaxact.inference.covariates.formula import Formula
from jaxact.inference.covariates.rows import RegressionData
from jaxact.inference.solve import Method
from jaxact.models.base import Model, build, constraints_of, parts_of, reported, with_fields
from jaxact.models.parts import Substitute
from jaxact.numerics.design_matrix import DesignMatrix
from jaxact.numerics.linalg import solve_scaled
from jaxact.programs import program

LIKELIHOOD_ERRORS, PEARSON_ERRORS = ERRORS = ("likelihood", "pearson")
DISPERSION = "dispersion"  # the field of a quasi-likelihood's φ
_TRIED_STARTS = 16  # of stacked data
_FIRST_STEPS, _SHARE_OF_THE_WAY = 25, 0.999
_RIDGE = 1e-9  # lets aliased columns have a start value
# Standard deviations of the default priors, where the link is a logarithm or a logit.
_COEFFICIENT_SD, _INTERCEPT_SD = 5.0, 1e4


class Recipe(NamedTuple):
    """What makes a class of regression.

    Attributes:
        names: of the parameters, or their substitutes, that have a formula.
        options: of the base model's `start`.
    """

    base: type[Model]
    names: tuple[str, ...]
    options: tuple[tuple[str, Any], ...]
    errors: str

    @property
    def method(self) -> Method:
        return Method(self.base, options=self.options)

    @property
    def substitutes(self) -> dict[str, Substitute]:
        offered = parts_of(self.base).coordinates.substitutes(self.base)
        return {name: offered[name] for name in self.names if name in offered}

    @property
    def rules(self) -> dict[str, Any]:
        """The constraint of each quantity that a row has: those with a formula first."""
        rules = constraints_of(self.base)
        for name, substitute in self.substitutes.items():
            del rules[substitute.replaces]
            rules[name] = substitute.constraint
        return {name: rules[name] for name in (*self.names, *rules)}

    @property
    def moving(self) -> tuple[str, ...]:
        """The shared parameters whose constraints depend on the others, or on the data."""
        shared = [name for name in self.rules if name not in self.names]
        return tuple(
            name for name in shared if not isinstance(self.rules[name], constraints.Constraint)
        )

    def link(self, name: str) -> Any:
        """From the predictor to the value. A bound that moves is left to the likelihood."""
        rule = self.rules[name]
        return biject_to(rule if isinstance(rule, constraints.Constraint) else constraints.real)

    def link_name(self, name: str) -> str:
        with jax.ensure_compile_time_eval():  # a shifted bound is computed
            lower, upper = limits_of(self.link(name).codomain)
            is_from_zero = lower is not None and bool(lower == 0)
        if lower is None and upper is None:
            return "identity"
        if upper is None:
            return "log" if is_from_zero else "shifted log"
        return "reflected log" if lower is None else "logit"


class Regression(Model):
    """The base of the classes that `regress` makes.

    Unless a parameter has that name, `dispersion` is the φ of a quasi-likelihood, or None.
    """

    _template: Any  # the base model without its parameters
    _formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    _recipe: ClassVar[Recipe]

    def at(self, covariates: Any) -> Any:
        """The base model, with an entry in each parameter for each row of a DataFrame.

        A state that the base model filters from data is NaN.
        """
        matrices = {name: formula.matrix(covariates) for name, formula in self._formulas}
        return _at(self, matrices)

    @property
    def _is_quasi(self) -> bool:
        return DISPERSION not in self._recipe.rules and getattr(self, DISPERSION) is not None

    def _predictors(self, matrices: dict[str, DesignMatrix]) -> dict[str, Array]:
        """By row: the linear predictor of a parameter with a formula, and the value of another."""
        rows = len(next(iter(matrices.values())).rows.numbers)
        return {
            name: matrices[name].predictor(value) if name in matrices else jnp.full(rows, value)
            for name, value in self.parameters.items()
        }

    def _row_model(self, predictors: dict[str, Array]) -> Any:
        recipe = self._recipe
        values = predictors | {name: recipe.link(name)(predictors[name]) for name in recipe.names}
        given = {name: values.pop(name) for name in recipe.substitutes}
        if self._is_quasi:
            rows = jnp.shape(predictors[recipe.names[0]])
            values[DISPERSION] = jnp.full(rows, getattr(self, DISPERSION))
        model = with_fields(self._template, **values)
        for name, value in given.items():
            model = recipe.substitutes[name].applied(model, value)
        return model

    def _on_row(self, predictors: dict[str, Array], row: Any) -> Any:
        """The base model of a row. One that filters a state has the shape of the row's own data."""
        model = self._row_model(predictors)
        if not self._recipe.method.estimation.hidden:
            return model
        return with_fields(self._recipe.method.start(row), **model.parameters)

    def _each_row(self, function: Any, data: RegressionData, *by_row: Any) -> Any:
        """`function(base model, data, *entries)` for every row, with any state filtered."""
        estimation = self._recipe.method.estimation

        def one(row: Any, predictors: dict[str, Array], *entries: Any) -> Any:
            model = self._on_row(predictors, row)
            model = estimation.complete(model, row) if estimation.hidden else model
            return function(model, row, *entries)

        return data.each_row(one, self._predictors(data.matrices), *by_row)

    def _terms(self, function: Any, data: RegressionData) -> Array:
        return data.mask * data.as_terms(self._each_row(function, data))

    @classmethod
    def start(cls, data: RegressionData) -> Self:
        """The base model's start value in every row, moved on if a constraint moves."""
        level = cls._level_start(data)
        return _past_the_ties(level, data) if cls._recipe.moving else level

    @classmethod
    def _level_start(cls, data: RegressionData) -> Self:
        recipe, model = cls._recipe, base_start(cls._recipe, data)
        substituted = {}
        for name, substitute in recipe.substitutes.items():
            model, substituted[name] = substitute.start(model)
        values = {
            name: getattr(model, name, None) for name in recipe.rules if name not in substituted
        }
        values |= substituted
        for name, formula in data.formulas:
            level = recipe.link(name).inv(values[name])
            values[name] = _constant(formula, data.matrices[name], level, recipe.link_name(name))
        estimation = recipe.method.estimation
        if estimation.dispersions(model, _example(data)):
            values[DISPERSION] = getattr(model, DISPERSION)
        unknown = {name: jnp.nan * getattr(model, name) for name in estimation.hidden}
        template = with_fields(model, **dict.fromkeys(model.parameters), **unknown)
        return build(cls, values | {"_template": template, "_formulas": data.formulas})

    @classmethod
    def priors(cls, data: RegressionData) -> dict[str, Distribution]:
        """The base model's for a shared parameter. Coefficients are flat, unless there is a link.

        They are then normal, and a level or a standard deviation moves the predictor by about 5.
        """
        recipe = cls._recipe
        if recipe.errors == PEARSON_ERRORS:
            raise InputError(
                "a posterior needs the likelihood's errors, not errors='pearson'; use laplace or "
                "the bootstrap, or a family that fits the variance"
            )
        example = data.data
        if data.stacked:
            example = data.one_row([leaf[best_start(recipe, data)[1]] for leaf in data.leaves])
        own = recipe.base.priors(example)
        priors = {name: own[name] for name in own if name in recipe.rules}
        start = cls._level_start(data)
        for name in recipe.names:
            priors.pop(name, None)
            if recipe.link_name(name) != "identity":
                priors[name] = Normal(getattr(start, name), _prior_sds(data, name))
        return priors

    @classmethod
    def response(cls, data: RegressionData) -> Array:  # type: ignore[override]
        return cls._recipe.base.response(data.data)

    def log_likelihood(self, data: RegressionData) -> Array:
        return self._terms(self._recipe.base.log_likelihood, data)


@program
def _at(model: Regression, matrices: dict[str, DesignMatrix]) -> Any:
    return model._row_model(model._predictors(matrices))


def _example(data: RegressionData) -> Any:
    return data.one_row([leaf[0] for leaf in data.leaves]) if data.stacked else data.data


def row_objective(model: Model, row: Any) -> Array:
    """The base model's. Each row bears its penalties, as it would in a fit of its own."""
    estimation = parts_of(model).estimation
    terms = estimation.objective(model, row)
    return terms - sum(estimation.penalties(model).values()) / terms.size


def _past_the_ties(level: Any, data: RegressionData) -> Any:
    """Newton's steps in which a moving constraint is only a wall.

    The engines measure a parameter from its tightest bound. That has a kink wherever two rows tie,
    as all do at a level start, and a search can stick there.
    """
    method, moving = Method(type(level)), level._recipe.moving
    chart = Chart(level, data, unconstrained=moving)

    def loss(x: Array) -> Array:
        model = chart.model(x)
        rules = constraints_of(model)
        inside = [rules[name](model, data).check(getattr(model, name)) for name in moving]
        return jnp.where(jnp.all(jnp.array(inside)), method.loss(chart, x, data), jnp.nan)

    step = newton.dense_step(loss, chart, partial(method.derivatives, chart))
    found = newton.minimise(step, chart.origin, _FIRST_STEPS, thorough=False).point
    # Short of the end, which may lie on a bound, or far out for a level with no events.
    return reported(chart.model(chart.origin + _SHARE_OF_THE_WAY * (found - chart.origin)))


def best_start(recipe: Recipe, data: RegressionData) -> tuple[Any, Array]:
    """Of some of the stacked data sets' start values, the likeliest for all, and its row."""
    rows = np.unique(np.linspace(0, len(data) - 1, _TRIED_STARTS).astype(int))

    def tried(leaves: list[Array]) -> tuple[Any, Array]:
        start = recipe.method.interior_start(data.one_row(leaves))
        total = jnp.sum(data.mask * data.each_row(partial(row_objective, start)))
        return start, jnp.where(jnp.isnan(total), -jnp.inf, total)

    starts, totals = jax.lax.map(tried, [leaf[rows] for leaf in data.leaves])
    best = jnp.argmax(totals)
    return jax.tree.map(lambda leaf: leaf[best], starts), jnp.asarray(rows)[best]


def base_start(recipe: Recipe, data: RegressionData) -> Any:
    return best_start(recipe, data)[0] if data.stacked else recipe.method.interior_start(data.data)


def _constant(formula: Formula, matrix: DesignMatrix, level: Array, link: str) -> Array:
    """The coefficients whose predictor is nearest to `level` in every row."""
    offset = matrix.rows.offset
    if offset is not None:
        log_mean = jax.nn.logsumexp(offset) - np.log(len(offset))
        level -= log_mean if link == "log" else jnp.mean(offset)
    if formula.products[0] == ():
        return jnp.zeros(formula.size).at[0].set(level)
    ones = jnp.ones(len(matrix.rows.numbers))
    nothing_held = jnp.zeros(formula.size, bool)
    sums = matrix.column_sums(level * ones)
    return solve_scaled(matrix.gram(ones), sums, nothing_held, jnp.array(_RIDGE))[0]


def _prior_sds(data: RegressionData, name: str) -> Array:
    formula, numbers = dict(data.formulas)[name], data.matrices[name].rows.numbers
    places = data.matrices[name].places
    spreads = jnp.where(jnp.sum(places, 0) > 0, jnp.std(numbers, 0) @ places, 1.0)
    sds = _COEFFICIENT_SD / jnp.where(spreads > 0, spreads, 1.0)
    return sds.at[0].set(_INTERCEPT_SD) if formula.products[0] == () else sds


def in_every_row(name: str) -> Any:
    """For a shared parameter whose constraint moves: the tightest of the rows' constraints."""

    def rule(model: Regression, data: RegressionData) -> Any:
        by_row = copy.copy(model._each_row(model._recipe.rules[name], data))
        for side, tightest in (("lower_bound", jnp.max), ("upper_bound", jnp.min)):
            if side in vars(by_row):
                setattr(by_row, side, tightest(getattr(by_row, side)))
        return by_row

    return rule


def simulate(model: Regression, key: Array, data: RegressionData) -> RegressionData:
    def drawn(base: Model, row: Any, own_key: Array) -> list[Array]:
        return with_fields(data, data=base.simulate(own_key, row)).leaves

    by_row = model._each_row(drawn, data, jax.random.split(key, len(data)))
    leaves = [new.reshape(old.shape) for new, old in zip(by_row, data.leaves, strict=True)]
    return with_fields(data, data=data.with_leaves(leaves))


def residuals(model: Regression, data: RegressionData) -> Array:
    return model._terms(model._recipe.base.residuals, data)
