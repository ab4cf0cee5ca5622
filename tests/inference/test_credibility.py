"""Bühlmann-Straub against the best linear estimate by matrices, and against actuar."""

import json
import shutil
import subprocess

import jax
import numpy as np
import pandas as pd
import pytest

import jaxact as ja

RNG = np.random.default_rng(0)
WEIGHTS = RNG.uniform(1, 50, (6, 5))
RATIOS = RNG.normal(1, 0.3, (6, 1)) + RNG.normal(size=(6, 5)) / np.sqrt(WEIGHTS)
RATIOS[1, 2:] = RATIOS[4] = np.nan
ACTUAR = """
library(actuar, warn.conflicts = FALSE)
fit <- cm(~state, hachemeister, ratios = ratio.1:ratio.12, weights = weight.1:weight.12)
cat(jsonlite::toJSON(list(hachemeister, fit$unbiased, fit$cred, predict(fit)), digits = NA))
"""


def test_the_premiums_and_their_errors_are_the_mixed_models():
    found = ja.credibility(RATIOS, WEIGHTS)
    rows, periods = np.nonzero(~np.isnan(RATIOS))
    y, w = RATIOS[rows, periods], WEIGHTS[rows, periods] / float(found.within)
    # Henderson's equations, for the collective and each segment's departure from it.
    x = np.column_stack([np.ones(len(y)), np.eye(6)[rows]])
    covariance = np.linalg.inv(x.T * w @ x + np.diag([0, *[1 / float(found.between)] * 6]))
    premiums = np.column_stack([np.ones(6), np.eye(6)])
    np.testing.assert_allclose(found.premiums, premiums @ covariance @ (x.T * w @ y))
    errors = np.sqrt(np.diag(premiums @ covariance @ premiums.T))
    np.testing.assert_allclose(found.standard_errors, errors)

    long = ja.credibility(y, WEIGHTS[rows, periods], by=pd.Series(rows).astype(str)).summary()
    np.testing.assert_allclose(long.premium, np.delete(found.premiums, 4))
    assert list(long.index) == list("01235")


def test_the_variances_are_unbiased():
    rng = np.random.default_rng(1)
    weights = rng.uniform(1, 20, (4000, 3))
    ratios = rng.normal(1, 0.3, (4000, 1)) + rng.normal(0, 2, (4000, 3)) / np.sqrt(weights)
    found = ja.credibility(ratios, weights)
    assert (found.within, found.between) == pytest.approx((4, 0.09), rel=0.1)


def test_hachemeister_as_in_actuar():
    run = shutil.which("Rscript") and subprocess.run(["Rscript", "-e", ACTUAR], capture_output=True)
    if not run or run.returncode:
        pytest.skip("R with actuar and jsonlite is not installed")
    table, variances, factors, premiums = map(np.array, json.loads(run.stdout))
    found = ja.credibility(table[:, 1:13], table[:, 13:])
    ours = np.hstack([found.between, found.within, found.factors, found.premiums])
    np.testing.assert_allclose(ours, np.hstack([variances, factors, premiums]), rtol=1e-12)


def test_no_spread_gives_the_weighted_mean_and_a_warning():
    with pytest.warns(ja.FitWarning, match="collective premium"):
        found = ja.credibility([[1.0, 3.0], [2.5, 1.0]], [[1, 1], [2, 4]])
    np.testing.assert_allclose(found.premiums, 13 / 8)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1.0, 2.0],), "segments x periods"),
        (([[1.0], [2.0]],), "one with two periods"),
        ((RATIOS, -WEIGHTS), "not negative"),
        ((RATIOS, WEIGHTS[1:]), "weights have the shape"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(ja.InputError, match=cause):
        ja.credibility(*arguments)


def test_weights_and_segments_are_paired_by_label():
    expected = ja.credibility(RATIOS, WEIGHTS).premiums
    ratios, weights = pd.DataFrame(RATIOS), pd.DataFrame(WEIGHTS)
    np.testing.assert_allclose(ja.credibility(ratios, weights.add_prefix("w")).premiums, expected)
    with pytest.warns(ja.DataWarning, match="paired by label"):
        np.testing.assert_allclose(ja.credibility(ratios, weights.iloc[:, ::-1]).premiums, expected)
    with pytest.warns(ja.DataWarning, match="paired by position"):
        ja.credibility(ratios, weights.set_axis(range(1, 6), axis=1))

    long = pd.DataFrame({"x": RATIOS.ravel(), "w": WEIGHTS.ravel(), "by": np.repeat(range(6), 5)})
    with pytest.warns(ja.DataWarning, match="paired by label"):
        found = ja.credibility(long.x, long.w.sort_values(), by=long.by[::-1])
    np.testing.assert_allclose(found.premiums, expected)


def test_under_jit_a_negative_weight_gives_nan():
    premiums = jax.jit(lambda weights: ja.credibility(RATIOS, weights).premiums)
    np.testing.assert_allclose(premiums(WEIGHTS), ja.credibility(RATIOS, WEIGHTS).premiums)
    assert np.isnan(premiums(WEIGHTS * [1, 1, 1, 1, -1])).all()
