"""Formulas give formulaic's own matrices, and are never run as code."""

import jax
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import jaxact as ja
from jaxact.inference.covariates.formula import fit_formula

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "a": RNG.choice(list("xyz"), 900),
        "b": pd.Categorical(RNG.choice(["low", "high"], 900), ["low", "high"]),
        "many": RNG.choice([f"m{n:03}" for n in range(100)], 900),
        "code": RNG.integers(1, 4, 900),
        "x": RNG.uniform(1, 9, 900),
        "sum insured": RNG.uniform(1, 9, 900),
    }
)


def dense(matrix):
    pairs = zip(matrix.rows.codes, matrix.tables, strict=True)
    return matrix.rows.numbers @ matrix.places + sum(table[codes] for codes, table in pairs)


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "a * b + x",
        "a:b",
        "0 + a + b",
        "a / x + many + C(code)",
        "(a + b + x) ** 2",
        "log(`sum insured`) + I(x**2 / 3) + np.sqrt(x) + center(x):b",
        "bs(x, df=5) + poly(`sum insured`, 2) + scale(code)",
    ],
)
def test_the_matrix_is_formulaics(text):
    formula, matrix = fit_formula(text, FRAME)
    theirs = model_matrix(text, FRAME)
    assert formula.labels == list(theirs.columns)
    np.testing.assert_allclose(dense(matrix), theirs, atol=1e-12)
    np.testing.assert_allclose(dense(formula.matrix(FRAME[5:7])), theirs[5:7], atol=1e-12)


def test_references_bands_comparisons_and_offsets():
    text = "C(a, 'y') + cut(x, [3, 6.5]) + I(b == 'low') + offset(log(x))"
    formula, matrix = fit_formula(text, FRAME)
    ends = [label.rpartition("[T.")[2] for label in formula.labels[1:]]
    assert ends == ["x]", "z]", "3-6.5]", "6.5+]", "True]"]
    x = FRAME.x
    expected = [x > 0, FRAME.a == "x", FRAME.a == "z", x.between(3, 6.5), x > 6.5, FRAME.b == "low"]
    np.testing.assert_array_equal(dense(matrix).T, expected)
    np.testing.assert_allclose(matrix.rows.offset, np.log(x))


def test_the_spellings_of_r():
    ours, plain = (
        fit_formula(text, FRAME)[1]
        for text in ("I(2 * x^2) + factor(code)", "I(2 * x**2) + C(code)")
    )
    np.testing.assert_array_equal(dense(ours), dense(plain))


def test_the_products_of_blocks_are_those_of_the_whole_matrix():
    (_, first), (_, second) = (fit_formula(text, FRAME) for text in ("a + many + x", "b + code"))
    assert len(first.tables) == 2
    x, y, w = dense(first), dense(second), RNG.normal(size=900)
    found = jax.jit(
        lambda first, second: (
            first.predictor(w[: x.shape[1]]),
            first.column_sums(w),
            first.gram(w),
            first.cross(w, second),
        )
    )(first, second)
    expected = (x @ w[: x.shape[1]], w @ x, x.T * w @ x, x.T * w @ y)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "{open('made', 'w')}",
        "I(__import__('pathlib').Path('made').touch())",
        "np.save('made', x)",
        "x.to_csv('made')",
        "C(a, open('made', 'w'))",
        "bs(x, df=open('made', 'w'))",
        "I([open('made', 'w') for _ in x])",
        "I((lambda: open('made', 'w'))())",
    ],
)
def test_a_formula_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ja.InputError):
        fit_formula(text, FRAME)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a +", "cannot be read"),
        ("x ~ a", "right side only"),
        ("0", "no coefficient"),
        ("log(a)", "needs numbers"),
        ("log(code - 1)", "not a finite number in row"),
        ("I(9**9**9**9 * x)", "not a finite number"),
        ("I(3)", "does not depend on a column"),
        ("C(a, 'w')", "no level 'w'"),
        ("a:offset(x)", "term of its own"),
        ("I(x > 0)", "in every row"),
        ("many:C(x)", "past the limit"),
    ],
)
def test_bad_formulas(text, cause):
    with pytest.raises(ja.InputError, match=cause):
        fit_formula(text, FRAME)
