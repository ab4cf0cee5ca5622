"""The value of one factor of a formula, such as `region` or `log(value)`.

An expression is parsed, and then worked out by the few rules here. It is never run as code.
"""

import ast
import difflib
import itertools
import json
import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxact.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne},
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    **{"minimum": np.minimum, "maximum": np.maximum, "I": np.positive},
}
_LEARNING = ("center", "scale", "poly", "bs")  # formulaic's, which keep what the fitted data gave
_OWN = ("C", "cut", "offset")
_AS_IN_R = {"factor": "C", "pmin": "minimum", "pmax": "maximum"}
_REFERENCES = ("Treatment", "contr.treatment")
_MOST_COLUMNS = 100  # of a polynomial or a spline
_SHOWN = 12


class Categories(NamedTuple):
    """Each row's place among the levels, and the level that the others are measured against."""

    codes: np.ndarray
    levels: tuple[str, ...]
    reference: str | None = None


class Offset(NamedTuple):
    values: np.ndarray


def label_of(value: Any) -> str:
    """1.0 and 1 are one level."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if is_whole else str(value)


def some(names: Any) -> str:
    names = list(map(str, names))
    return ", ".join(map(repr, names[:_SHOWN])) + ", ..." * (len(names) > _SHOWN)


def _categories(values: Any) -> Categories:
    """The levels that occur, in the order of a pandas Categorical, or else sorted."""
    import pandas as pd

    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        codes, levels = values.cat.codes.to_numpy(), values.cat.categories
        used = np.bincount(codes, minlength=len(levels)) > 0
        if not used.all():
            codes, levels = (np.cumsum(used) - 1)[codes], levels[used]
    else:
        codes, levels = pd.factorize(values, sort=True)
    labels = [label_of(level) for level in levels]
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    if len(places) < len(labels):  # as 1 and "1"
        codes = np.array([places[label] for label in labels])[codes]
    return Categories(codes, tuple(places))


def _tree(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """The parsed expression, and the columns behind the names that stand for `quoted ones`."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        name = f"_quoted_{len(quoted)}"
        quoted[name] = match[1]
        return name

    try:
        text = re.sub(r"`([^`]*)`", stand_in, expression)
        text = re.sub(r"""('.*?'|".*?")|\^""", lambda match: match[1] or "**", text)  # R's power
        return ast.parse(text, mode="eval").body, quoted
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"the formula's term {expression!r} cannot be read") from None


def _is_name(node: ast.AST) -> bool:
    """A name may have dots, as R's do."""
    return isinstance(node, ast.Name) or (isinstance(node, ast.Attribute) and _is_name(node.value))


def columns_in(expression: str) -> list[str]:
    tree, quoted = _tree(expression)

    def within(node: ast.AST) -> list[str]:
        if _is_name(node):
            return [quoted.get(ast.unparse(node), ast.unparse(node))]
        function = getattr(node, "func", None)
        if function is not None and not _is_name(function):
            raise InputError(f"the formula's term {expression!r} calls what is no function")
        parts = [part for part in ast.iter_child_nodes(node) if part is not function]
        return [name for part in parts for name in within(part)]

    return within(tree)


class Evaluator:
    """Works out expressions on a DataFrame.

    Attributes:
        learnt: by call, as JSON, what it took from the fitted data, such as a spline's knots. A
            call that is not there yet learns from this frame.
    """

    def __init__(self, frame: Any, learnt: dict[str, str]) -> None:
        self.frame, self.learnt = frame, learnt
        self._expression = ""
        self._quoted: dict[str, str] = {}

    def row(self, wrong: np.ndarray) -> str:
        """The first of some rows, in words."""
        more = f" and {wrong.sum() - 1:,} more" if wrong.sum() > 1 else ""
        return f"row {self.frame.index[np.argmax(wrong)]}{more}"

    def column(self, name: str) -> np.ndarray | Categories:
        import pandas as pd

        headings = [str(heading) for heading in self.frame.columns]
        if headings.count(name) > 1:
            raise InputError(f"there is more than one column {name!r}")
        if name not in headings:
            like = difflib.get_close_matches(name, headings, 1)
            hint = f" (is it {like[0]!r}?)" if like else ""
            raise InputError(f"there is no column {name!r}{hint}; the columns are {some(headings)}")
        values = self.frame.iloc[:, headings.index(name)].infer_objects()
        if values.dtype.kind in "mM":
            raise InputError(f"{name!r} holds dates; give it as a number, such as the year")
        self._require_known(name, values.isna().to_numpy())
        if pd.api.types.is_numeric_dtype(values) and values.dtype.kind != "b":
            return values.to_numpy(float)
        found = _categories(values)
        for code, level in enumerate(found.levels):
            if not level.strip():
                self._require_known(name, found.codes == code)
        return found

    def _require_known(self, name: str, missing: np.ndarray) -> None:
        if missing.any():
            raise InputError(
                f"the covariate {name!r} is missing in {self.row(missing)}. Fill it in, give such "
                "rows a level of their own, or leave them out"
            )

    def factor(self, expression: str, is_column: bool) -> np.ndarray | Categories | Offset:
        """Numbers come as rows x columns."""
        self._expression = expression
        if is_column:
            found: Any = self.column(expression)
        else:
            tree, self._quoted = _tree(expression)
            with np.errstate(all="ignore"):
                found = self._value(tree)
        if isinstance(found, Categories):
            return found
        values = found.values if isinstance(found, Offset) else found
        if not isinstance(values, np.ndarray) or values.shape[:1] != (len(self.frame),):
            raise self._error("does not depend on a column")
        if values.dtype == bool:
            return _categories(values)
        values = values.reshape(len(values), -1)
        self._require_finite(values)
        return Offset(values[:, 0]) if isinstance(found, Offset) else values

    def _require_finite(self, values: np.ndarray) -> None:
        wrong = ~np.isfinite(values).reshape(len(values), -1).all(1)
        if wrong.any():
            raise self._error(f"is not a finite number in {self.row(wrong)}")

    def _error(self, cause: str) -> InputError:
        return InputError(f"the formula's term {self._expression!r} {cause}")

    def _refusal(self, node: ast.AST) -> InputError:
        functions = ", ".join([*_OWN, *_ELEMENTWISE, *_LEARNING])
        return self._error(
            f"has {ast.unparse(node)!r}, which a formula cannot. It takes columns, numbers, "
            f"arithmetic, comparisons and the functions {functions}"
        )

    def _value(self, node: ast.expr) -> Any:
        if _is_name(node):
            return self.column(self._quoted.get(ast.unparse(node), ast.unparse(node)))
        if isinstance(node, ast.Constant):
            return self._constant(node)
        if isinstance(node, ast.Call) and _is_name(node.func):
            return self._call(node)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](self._number(node.left), self._number(node.right))
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](self._number(node.operand))
        if isinstance(node, ast.Compare) and [type(op) in _OPERATORS for op in node.ops] == [True]:
            return self._comparison(node)
        raise self._refusal(node)

    def _constant(self, node: ast.expr) -> Any:
        try:
            return ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self._refusal(node) from None

    def _number(self, node: ast.expr) -> Any:
        value = self._value(node)
        if isinstance(value, Categories) and set(value.levels) <= {"False", "True"}:
            return 1.0 * (np.array(value.levels) == "True")[value.codes]
        if isinstance(value, Categories):
            raise self._error(f"needs numbers, but has labels such as {value.levels[-1]!r}")
        if not isinstance(value, np.ndarray | np.generic | int | float):
            raise self._refusal(node)
        return np.asarray(value, float)

    def _comparison(self, node: ast.Compare) -> Any:
        compare, (right,) = _OPERATORS[type(node.ops[0])], node.comparators
        left = self._value(node.left)
        if isinstance(left, Categories) and compare in (operator.eq, operator.ne):
            return compare(np.array(left.levels), label_of(self._constant(right)))[left.codes]
        return compare(self._number(node.left), self._number(right))

    def _call(self, node: ast.Call) -> Any:
        name = ast.unparse(node.func).removeprefix("np.")
        name = _AS_IN_R.get(name, name)
        if not node.args or name not in (*_OWN, *_ELEMENTWISE, *_LEARNING):
            raise self._refusal(node.func)
        first, *rest = node.args
        if name == "C":
            return self._as_categories(first, [*rest, *(word.value for word in node.keywords)])
        if name in _LEARNING:
            return self._learning(name, node)
        if name == "cut" and len(rest) == 1 and not node.keywords:
            return self._bands(self._number(first), self._constant(rest[0]))
        if name == "offset" and not rest and not node.keywords:
            return Offset(self._number(first))
        if name == "I" and not rest and not node.keywords:
            return self._value(first)
        if node.keywords or len(node.args) != getattr(_ELEMENTWISE.get(name), "nin", None):
            raise self._error(f"gives {name} the wrong arguments")
        return _ELEMENTWISE[name](*map(self._number, node.args))

    def _as_categories(self, first: ast.expr, references: list[ast.expr]) -> Categories:
        """C(x), or with its reference level: C(x, "north") or C(x, Treatment("north"))."""
        found = self._value(first)
        if not isinstance(found, Categories):
            values = self._number(first)
            if values.shape != (len(self.frame),):
                raise self._error("needs one column")
            self._require_finite(values)
            found = _categories(found)
        if not references:
            return found
        reference, *more = references
        if isinstance(reference, ast.Call) and ast.unparse(reference.func) in _REFERENCES:
            more += [*reference.args, *(word.value for word in reference.keywords)]
            reference = more.pop() if more else reference
        if more or not isinstance(reference, ast.Constant | ast.UnaryOp):
            raise self._error("takes a column and its reference level, as C(region, 'north') does")
        return found._replace(reference=label_of(self._constant(reference)))

    def _bands(self, values: np.ndarray, edges: Any) -> Categories:
        """cut(age, [25, 65]) has the levels <25, 25-65 and 65+. An edge begins its band."""
        is_list = isinstance(edges, list | tuple) and len(edges) > 0
        is_list = is_list and all(isinstance(edge, int | float) for edge in edges)
        if not is_list or np.any(np.diff(edges) <= 0) or values.shape != (len(self.frame),):
            raise self._error("needs a column and rising edges, as cut(age, [25, 65]) has")
        self._require_finite(values)
        ends = list(map(label_of, edges))
        middle = map("-".join, itertools.pairwise(ends))
        names = [f"<{ends[0]}", *middle, f"{ends[-1]}+"]
        found = _categories(np.searchsorted(edges, values, "right"))
        return Categories(found.codes, tuple(names[int(level)] for level in found.levels))

    def _learning(self, name: str, node: ast.Call) -> np.ndarray:
        from formulaic.transforms import TRANSFORMS

        values = self._number(node.args[0])
        if values.shape != (len(self.frame),):
            raise self._error("needs one column")
        self._require_finite(values)
        arguments = list(map(self._constant, node.args[1:]))
        options = {str(word.arg): self._constant(word.value) for word in node.keywords}
        sizes = [*arguments[:1], options.get("df"), options.get("degree")]
        is_large = any(isinstance(size, int) and size > _MOST_COLUMNS for size in sizes)
        if is_large or any(option.startswith("_") for option in options):
            raise self._error(f"gives {name} the wrong arguments, or over {_MOST_COLUMNS} columns")

        call = f"{ast.unparse(node)} {self._quoted}"
        state = json.loads(self.learnt.get(call, "{}"), object_hook=_with_whole_keys)
        try:
            found = TRANSFORMS[name](values, *arguments, **options, _state=state)
        except (TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise self._error(f"cannot be worked out: {error}") from None
        self.learnt.setdefault(call, json.dumps(state, default=lambda value: value.tolist()))
        found = getattr(found, "__wrapped__", found)
        columns = np.column_stack(list(found.values())) if isinstance(found, dict) else found
        return np.asarray(columns, float)


def _with_whole_keys(state: dict[str, Any]) -> dict[Any, Any]:
    """JSON turns a polynomial's degrees into text."""
    return {int(key) if key.isdigit() else key: value for key, value in state.items()}
