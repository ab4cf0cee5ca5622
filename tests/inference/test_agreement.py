"""On Denmark, the engines agree with one another."""

import jax
import numpy as np
import pytest

import jaxact as ja


def assert_close(table, base, *, shift, spread):
    """Interval midpoints within `shift` standard errors, and standard errors within a share of
    `spread`.
    """
    np.testing.assert_array_less(
        abs((table["lower"] + table["upper"]) / 2 - base["estimate"]) / base["standard_error"],
        shift,
    )
    np.testing.assert_allclose(table["standard_error"], base["standard_error"], rtol=spread)


@pytest.mark.slow
@pytest.mark.parametrize("model", [ja.Makeham, ja.LeeCarter])
@pytest.mark.usefixtures("optimised")
def test_nuts_laplace_bootstrap_and_svi(denmark, one_year, key, model):
    data = one_year if model is ja.Makeham else denmark
    fit, posterior = ja.fit(model, data), ja.sample(model, data, key=key)
    assert posterior.diagnostics["r_hat"] < 1.01
    assert posterior.diagnostics["divergences"] == 0
    base, expectancy = fit.summary(), ja.propagate(lambda m: m.life_expectancy(65.0), fit)
    bootstrap = ja.bootstrap(fit, key=key, replicates=2000)
    for draws in (
        posterior,
        bootstrap,
        ja.laplace(fit, key=key, draws=4000),
        ja.sample(model, data, key=key, method="svi"),
    ):
        assert_close(draws.summary(), base, shift=0.3, spread=0.1)
        result = ja.propagate(lambda m: m.life_expectancy(65.0), draws)
        np.testing.assert_allclose(
            result[2:4], expectancy[2:4], atol=0.25 * expectancy.standard_error
        )
    if model is ja.LeeCarter:
        np.testing.assert_allclose(posterior.draws.bx.sum(1), 1, rtol=1e-12)
        np.testing.assert_allclose(posterior.draws.kt.sum(1), 0, atol=1e-10)
        assert posterior.to_arviz(log_likelihood=False)["posterior"]["kt"].sel(year=2012).shape == (
            4,
            2000,
        )


@pytest.mark.parametrize(
    ("model", "criterion"), [(ja.Makeham, "least-squares"), (ja.LeeCarter, "svd")]
)
@pytest.mark.slow
def test_standard_errors_of_other_criteria_match_the_bootstrap(
    one_year, small, key, model, criterion
):
    data = one_year if model is ja.Makeham else small
    # Exact deaths, so that the bootstrap's model and the delta method's linearisation coincide.
    exact = data.replace(
        deaths=100 * data.exposure * ja.fit(model, data).model.rates(data),
        exposure=100 * data.exposure,
    )
    fit = ja.fit(model, exact, criterion=criterion)
    assert_close(
        ja.bootstrap(fit, key=key, replicates=2000).summary(), fit.summary(), shift=0.2, spread=0.07
    )


@pytest.mark.slow
def test_a_law_over_several_years_gets_every_engine(denmark, key):
    data = denmark.select(years=(2010, 2012))
    fit, posterior = ja.fit(ja.Makeham, data), ja.sample(ja.Makeham, data, key=key)
    base = fit.summary()
    assert list(base.index[:3]) == ["alpha[2010]", "alpha[2011]", "alpha[2012]"]
    for draws in (posterior, ja.bootstrap(fit, key=key), ja.laplace(fit, key=key)):
        assert_close(draws.summary(), base, shift=0.3, spread=0.1)
    result = ja.propagate(lambda law: law.hazard(np.array([60.0, 70.0])), posterior)
    np.testing.assert_allclose(
        result.estimate, fit.model.hazard(np.array([60.0, 70.0])).T, rtol=0.003
    )
    np.testing.assert_allclose(
        posterior.predictive(key).mean(0), data.exposure * fit.model.rates(data), rtol=0.03
    )
    assert posterior.to_arviz()["log_likelihood"]["y"].shape == (4, 2000, 183)


def test_failed_replicates_are_counted_and_left_out(one_year, key):
    thin = one_year.replace(deaths=np.isin(one_year.ages, [70, 80, 85]))
    with pytest.warns(ja.FitWarning, match="bootstrap refits failed"):
        draws = ja.bootstrap(ja.fit(ja.Gompertz, thin), key=key, replicates=300)
    # Fewer than two deaths, of three expected, has probability 0.2.
    assert 40 < draws.failed < 90
    assert len(draws) == 300 - draws.failed
    assert np.isfinite(jax.tree.leaves(draws.draws)).all()
