"""The stated Monte Carlo errors, against the scatter between seeds."""

import numpy as np
import pytest

import jaxact as ja

pytestmark = pytest.mark.slow


def assert_stated_as_seen(results, figures):
    for figure in figures:
        seen = np.std([float(getattr(result, figure)) for result in results], ddof=1)
        stated = np.mean([result.monte_carlo_errors[figure] ** 2 for result in results]) ** 0.5
        assert stated == pytest.approx(seen, rel=3 / np.sqrt(2 * len(results)))


@pytest.mark.exhaustive
def test_a_bootstrap_and_its_total(taylor_ashe):
    twins = dict.fromkeys("ab", taylor_ashe)
    runs = [ja.odp_bootstrap(twins, key=seed, replicates=200) for seed in range(100)]
    assert_stated_as_seen([run["a"] for run in runs], ["standard_error"])
    assert_stated_as_seen([ja.total_reserve(run, 0.5) for run in runs], ["standard_error"])
    assert runs[0]["a"].monte_carlo_errors["reserve"] == 0
    assert ja.chain_ladder(taylor_ashe).monte_carlo_errors == {"reserve": 0, "standard_error": 0}


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", ["bayes", "csr"])
def test_a_bayesian_reserve(taylor_ashe, model):
    copies = dict.fromkeys(map(str, range(30)), taylor_ashe)
    found = ja.bayes_reserve(copies, key=0, model=model, pool=False, draws=250)
    assert_stated_as_seen(list(found.values()), ["reserve", "standard_error"])


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxact.FitWarning")
def test_a_posterior_of_a_fitted_model(taylor_ashe):
    fit = ja.fit(ja.OverdispersedPoisson, taylor_ashe)
    posteriors = [ja.sample(fit, key=seed, draws=130) for seed in range(20)]
    found = [ja.reserve(own, key=seed, paths=520) for seed, own in enumerate(posteriors)]
    assert_stated_as_seen(found, ["reserve", "standard_error"])
