"""Tariffs on real data against statsmodels, to 1e-6 in every coefficient and standard error."""

import numpy as np
import pandas as pd
import pytest

import jaxact as ja

pytestmark = pytest.mark.slow
TARIFF, SIZES = "C(District) + Group + Age", "STATE + CLASS + GENDER + AGE"


@pytest.fixture(scope="module")
def sm():
    return pytest.importorskip("statsmodels.api")


@pytest.fixture(scope="module")
def cells(shared):
    return pd.read_csv(shared / "data/losses/mass_insurance.csv")


@pytest.fixture(scope="module")
def claims(shared):
    return pd.read_csv(shared / "data/losses/auto_claims.csv")


def assert_agrees(fit, theirs):
    terms = [term for term in theirs.params.index if term != "alpha"]
    ours = fit.summary().loc[[f"mean[{term}]" for term in terms]]
    np.testing.assert_allclose(ours.estimate, theirs.params[terms], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(ours.standard_error, theirs.bse[terms], rtol=1e-6)


def glm(sm, formula, frame, family, scale=None, **options):
    model = sm.GLM.from_formula(formula, frame, family=family, **options)
    return model.fit(scale=scale, tol=1e-12, tol_criterion="params")


def test_poisson(sm, cells):
    fit = ja.regress(ja.Poisson, ja.Counts(cells.Claims, cells.Holders), cells, mean=TARIFF)
    theirs = glm(sm, f"Claims ~ {TARIFF}", cells, sm.families.Poisson(), exposure=cells.Holders)
    assert_agrees(fit, theirs)
    assert fit.loglik == pytest.approx(theirs.llf, rel=1e-10)


def test_negative_binomial(sm, cells):
    """Without Group, as with every factor the counts vary less than Poisson's."""
    formula = "C(District) + Age"
    fit = ja.regress(
        ja.NegativeBinomial, cells.Claims, cells, mean=f"{formula} + offset(log(Holders))"
    )
    model = sm.NegativeBinomial.from_formula(f"Claims ~ {formula}", cells, exposure=cells.Holders)
    start = model.fit(method="bfgs", maxiter=500, disp=False).params
    theirs = model.fit(start, method="newton", tol=1e-12, disp=False)
    assert_agrees(fit, theirs)
    assert 1 / fit.model.shape == pytest.approx(theirs.params["alpha"], rel=1e-6)


def test_gamma(sm, claims):
    family = sm.families.Gamma(sm.families.links.Log())
    fit = ja.regress(ja.Gamma, claims.PAID, claims, mean=SIZES, errors="pearson")
    theirs = glm(sm, f"PAID ~ {SIZES}", claims, family)
    assert_agrees(fit, theirs)

    with pytest.warns(ja.FitWarning, match="2.0 times as much"):
        fit = ja.regress(ja.Gamma, claims.PAID, claims, mean=SIZES)
    scale = 1 / float(fit.model.shape)
    assert_agrees(fit, theirs.model.fit(theirs.params, method="newton", scale=scale, disp=False))


def test_tweedie(sm, cells, claims):
    family, options = (
        sm.families.Tweedie(var_power=1.5),
        {"fixed": {"power": 1.5}, "errors": "pearson"},
    )
    fit = ja.regress(
        ja.Tweedie, ja.Totals(cells.Claims, cells.Holders), cells, mean=TARIFF, **options
    )
    formula = f"I(Claims / Holders) ~ {TARIFF}"
    assert_agrees(fit, glm(sm, formula, cells, family, var_weights=cells.Holders))
    fit = ja.regress(ja.Tweedie, claims.PAID, claims, mean=SIZES, **options)
    assert_agrees(fit, glm(sm, f"PAID ~ {SIZES}", claims, family))
