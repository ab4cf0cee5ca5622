"""From a formula and a DataFrame to the matrix of a linear predictor.

formulaic parses the formula, and says which categories go without their reference level so that no
column repeats others. `expressions` gives the values.

Source: Wilkinson and Rogers (1973).
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxact.errors import InputError
from jaxact.frames import as_pandas
from jaxact.inference.covariates.expressions import (
    Categories,
    Evaluator,
    Offset,
    columns_in,
    label_of,
    some,
)
from jaxact.limits import COEFFICIENTS, KEPT_VALUES, require_within
from jaxact.numerics.design_matrix import DesignMatrix, DesignRows

INTERCEPT = "Intercept"
_BLOCK_CODES = 256  # two such blocks have a table of pairs that stays in the processor's cache

Product = tuple[tuple[int, bool], ...]  # factors, and whether each lacks its reference level


class Factor(NamedTuple):
    """A column or an expression, as it was in the fitted data.

    Attributes:
        levels: of a category; otherwise None.
        reference: the place of the level that has no coefficient.
        width: the number of columns of a factor that is numbers.
    """

    expression: str
    is_column: bool
    levels: tuple[str, ...] | None = None
    reference: int = 0
    width: int = 1

    def coding(self, reduced: bool) -> np.ndarray:
        """A category's columns at each level."""
        indicators = np.eye(len(self.levels or ()))
        return np.delete(indicators, self.reference, 1) if reduced else indicators

    def labels(self, reduced: bool) -> list[str]:
        name = self.expression
        if self.levels is None:
            return [name] if self.width == 1 else [f"{name}[{n + 1}]" for n in range(self.width)]
        if not reduced:
            return [f"{name}[{level}]" for level in self.levels]
        return [f"{name}[T.{level}]" for n, level in enumerate(self.levels) if n != self.reference]

    def count(self, reduced: bool) -> int:
        return self.width if self.levels is None else len(self.levels) - reduced


class Formula(NamedTuple):
    """All that makes the same columns from another frame. It can be hashed and saved.

    Attributes:
        products: the groups of columns, in order. The intercept is the product of no factors.
        learnt: that of the `Evaluator`.
    """

    text: str
    factors: tuple[Factor, ...]
    offsets: tuple[str, ...]
    products: tuple[Product, ...]
    learnt: tuple[tuple[str, str], ...]

    @property
    def labels(self) -> list[str]:
        """Of the coefficients. The first factor of a product changes fastest."""
        labels = []
        for product in self.products:
            parts = [self.factors[factor].labels(reduced) for factor, reduced in product]
            combinations = itertools.product(*reversed(parts))
            labels += [":".join(reversed(names)) or INTERCEPT for names in combinations]
        return labels

    def spans(self) -> Iterator[tuple[Product, slice]]:
        """Each product with the places of its columns."""
        first = 0
        for product in self.products:
            count = math.prod(self.factors[factor].count(reduced) for factor, reduced in product)
            yield product, slice(first, first + count)
            first += count

    @property
    def size(self) -> int:
        return max(span.stop for _, span in self.spans())

    def has_no_numbers(self, product: Product) -> bool:
        return all(self.factors[factor].levels is not None for factor, _ in product)

    def shape(self, factors: Sequence[int]) -> list[int]:
        """The numbers of levels of some categories."""
        return [len(self.factors[factor].levels or ()) for factor in factors]

    @property
    def blocks(self) -> list[list[int]]:
        """The categories of each block of the matrix. Every product of categories lies in one."""
        blocks: list[list[int]] = []
        for product in sorted(filter(self.has_no_numbers, self.products), key=len, reverse=True):
            own = [factor for factor, _ in product]
            for block in blocks:
                joined = list(dict.fromkeys([*block, *own]))
                if joined == block or math.prod(self.shape(joined)) <= _BLOCK_CODES:
                    block[:] = joined
                    break
            else:
                blocks += [own] if own else []
        return blocks

    def matrix(self, frame: Any) -> DesignMatrix:
        """For new rows."""
        evaluator = Evaluator(as_frame(frame), dict(self.learnt))
        values = [_as_fitted(factor, evaluator) for factor in self.factors]
        offsets: Any = [evaluator.factor(expression, False) for expression in self.offsets]
        return _matrix(self, values, offsets, len(evaluator.frame))


def as_frame(covariates: Any) -> Any:
    import pandas as pd

    covariates = as_pandas(covariates)
    if hasattr(covariates, "to_pandas"):
        covariates = covariates.to_pandas()
    if isinstance(covariates, pd.Series):  # one row
        covariates = covariates.to_frame().T
    if isinstance(covariates, dict):
        is_one_row = all(np.ndim(value) == 0 for value in covariates.values())
        try:
            covariates = pd.DataFrame([covariates] if is_one_row else covariates)
        except ValueError as error:
            raise InputError(f"the covariates are not columns of one length: {error}") from None
    if not isinstance(covariates, pd.DataFrame):
        given = type(covariates).__name__
        raise InputError(f"covariates are a DataFrame or a dict of columns, not a {given}")
    if not len(covariates):
        raise InputError("the covariates have no rows")
    return covariates


def _terms(text: str) -> list[list[tuple[str, bool]]]:
    """For each term, its factors: the expression, and whether that is a column's name."""
    from formulaic import Formula as Parsed
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Parsed(text)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = re.sub(r"\s+", " ", str(error).split("\n\n")[0])
        hint = " Write a name with spaces between `backticks`" * bool(re.search(r"\w \w", text))
        raise InputError(f"the formula {text!r} cannot be read: {cause}{hint}") from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"a formula has a right side only, such as 'region + age', not {text!r}")
    terms = []
    for term in parsed:
        kinds = {factor.expr: factor.eval_method.name for factor in term.factors}
        if "LITERAL" in kinds.values() and list(kinds) != ["1"]:
            raise InputError(f"in the formula {text!r}, write a product with a number as I(2 * x)")
        terms.append([(name, kind == "LOOKUP") for name, kind in kinds.items() if name != "1"])
    return terms


def columns_of(text: str) -> list[tuple[str, bool]]:
    """The columns that a formula names, and whether each is a factor as it stands."""
    return [
        (name, is_column)
        for term in _terms(text)
        for expression, is_column in term
        for name in ([expression] if is_column else columns_in(expression))
    ]


def _products(terms: list[list[int]], factors: Sequence[Factor]) -> tuple[Product, ...]:
    """By formulaic's rules, which it applies here to stand-ins of the factors."""
    import pandas as pd
    from formulaic import model_matrix

    stand_ins = {
        f"f{place}": [0.0, 1.0] if factor.levels is None else pd.Categorical(["a", "b"])
        for place, factor in enumerate(factors)
    }
    written = [":".join(f"f{place}" for place in term) or "1" for term in terms]
    frame = pd.DataFrame(stand_ins, index=range(2))
    structure = model_matrix(" + ".join(["0", *written]), frame, context={}).model_spec.structure
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in structure
        for scoped in term.scoped_terms
    )


def _factor(expression: str, is_column: bool, found: np.ndarray | Categories) -> Factor:
    if not isinstance(found, Categories):
        return Factor(expression, is_column, width=found.shape[1])
    remedy = f"{expression!r} has a level for each value. Give it as numbers, or group them"
    require_within(len(found.levels), COEFFICIENTS, "levels", remedy)
    if len(found.levels) == 1:
        raise InputError(f"{expression!r} is {found.levels[0]!r} in every row; leave it out")
    if found.reference not in (None, *found.levels):
        raise InputError(
            f"{expression!r} has no level {found.reference!r}; its levels are {some(found.levels)}"
        )
    reference = 0 if found.reference is None else found.levels.index(found.reference)
    return Factor(expression, is_column, found.levels, reference)


def _as_fitted(factor: Factor, evaluator: Evaluator) -> np.ndarray:
    """A factor's numbers in another frame, or the codes of its levels as the fit knows them."""
    found: Any = evaluator.factor(factor.expression, factor.is_column)
    if factor.levels is None:
        if isinstance(found, Categories):
            raise InputError(
                f"{factor.expression!r} was fitted as a number, but now has labels such as "
                f"{found.levels[-1]!r}"
            )
        return found
    if not isinstance(found, Categories):
        values, codes = np.unique(found[:, 0], return_inverse=True)
        found = Categories(codes, tuple(map(label_of, values)))
    for code, level in enumerate(found.levels):
        if level not in factor.levels:
            raise InputError(
                f"{factor.expression!r} has the level {level!r} in "
                f"{evaluator.row(found.codes == code)}, which the fit has not seen; it knows "
                f"{some(factor.levels)}"
            )
    return np.array([factor.levels.index(level) for level in found.levels])[found.codes]


def _columns(formula: Formula, product: Product, values: Any, rows: int) -> np.ndarray:
    """A product's columns, from each factor's numbers or codes."""
    columns = np.ones((rows, 1))
    for place, reduced in product:
        factor = formula.factors[place]
        own = values[place] if factor.levels is None else factor.coding(reduced)[values[place]]
        columns = (own[:, :, None] * columns[:, None, :]).reshape(rows, -1)
    return columns


def _matrix(formula: Formula, values: list[Any], offsets: list[Offset], rows: int) -> DesignMatrix:
    left = dict(formula.spans())
    codes, tables = [], []
    for block in formula.blocks:
        shape = formula.shape(block)
        grid = dict(zip(block, np.indices(shape).reshape(len(block), -1), strict=True))
        table = np.zeros((math.prod(shape), formula.size))
        for product in [each for each in left if {factor for factor, _ in each} <= set(block)]:
            table[:, left.pop(product)] = _columns(formula, product, grid, len(table))
        code = np.zeros(rows, np.int32)
        for factor, count in zip(block, shape, strict=True):
            code = code * count + values[factor].astype(np.int32)
        codes.append(code)
        tables.append(table)

    places = [place for span in left.values() for place in range(span.start, span.stop)]
    require_within(rows * len(places), KEPT_VALUES, "numbers in the columns", "use fewer terms")
    numbers = np.empty((rows, len(places)))
    for product, span in left.items():
        first = places.index(span.start)
        numbers[:, first : first + span.stop - span.start] = _columns(
            formula, product, values, rows
        )
    offset = sum(each.values for each in offsets) if offsets else None
    by_row: Any = (tuple(codes), numbers, offset)
    parts: Any = (tuple(tables), np.eye(formula.size)[places])
    return DesignMatrix(DesignRows(*by_row), *parts)


def fit_formula(text: Any, frame: Any) -> tuple[Formula, DesignMatrix]:
    """The formula with what it learns from the frame, and the frame's matrix, on the host."""
    if not isinstance(text, str):
        raise InputError(f"a formula is text, such as 'region + age', not {text!r}")
    evaluator = Evaluator(frame, {})
    terms = _terms(text)
    named = dict.fromkeys(factor for term in terms for factor in term)
    found = {factor: evaluator.factor(*factor) for factor in named}
    offsets = {name: value for name, value in found.items() if isinstance(value, Offset)}
    others: Any = {name: value for name, value in found.items() if name not in offsets}
    terms = [term for term in terms if len(term) != 1 or term[0] not in offsets]
    if any(factor in offsets for term in terms for factor in term):
        raise InputError(f"in the formula {text!r}, an offset must be a term of its own")
    if not terms:
        raise InputError(f"the formula {text!r} has no coefficient")

    factors = tuple(_factor(name, is_column, value) for (name, is_column), value in others.items())
    products = _products([list(map(list(others).index, term)) for term in terms], factors)
    learnt = tuple(evaluator.learnt.items())
    formula = Formula(text, factors, tuple(name for name, _ in offsets), products, learnt)
    require_within(formula.size, COEFFICIENTS, "coefficients", "use fewer terms or levels")
    values = [value.codes if isinstance(value, Categories) else value for value in others.values()]
    return formula, _matrix(formula, values, list(offsets.values()), len(frame))
