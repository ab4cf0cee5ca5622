"""An embedded model run forwards, against its priors in SciPy; and under NumPyro's engines."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, infer
from numpyro.infer import autoguide
from scipy import stats

import jaxact as ja

KEY = jax.random.key(0)
CLAIMS = ja.Losses(np.random.default_rng(1).gamma(1.5, 2000, 500))
PRIORS = {"shape": dist.LogNormal(0.0, 0.5), "rate": dist.LogNormal(-8.0, 0.5)}
COUNTS = ja.Counts([30, 50], [100.0, 200.0])
FLAT = {"mean": dist.ImproperUniform(dist.constraints.positive, (), ())}


def forwards(site):
    return infer.Predictive(lambda: site("own"), num_samples=3000)(KEY)


@pytest.mark.slow
def test_run_forwards_it_draws_from_the_priors():
    site = ja.embed(ja.Gamma, CLAIMS, priors=PRIORS, likelihood=False)
    drawn = forwards(site)
    assert stats.kstest(np.log(drawn["own.shape"]), stats.norm(0, 0.5).cdf).pvalue > 0.001
    assert stats.kstest(np.log(drawn["own.rate"]), stats.norm(-8, 0.5).cdf).pvalue > 0.001
    again = infer.Predictive(lambda: site("own"), posterior_samples={"own": drawn["own"]})(KEY)
    np.testing.assert_allclose(again["own.shape"], drawn["own.shape"], rtol=1e-10)


@pytest.mark.slow
def test_constraints_and_bounds_cut_off_the_prior_draws():
    priors = {"mean": dist.Normal(0.2, 0.5)}
    drawn = forwards(ja.embed(ja.Poisson, COUNTS, priors=priors, bounds={"mean": (None, 0.7)}))
    law = stats.truncnorm(-0.4, 1.0, 0.2, 0.5)
    assert stats.kstest(drawn["own.mean"], law.cdf).pvalue > 0.001


@pytest.mark.slow
def test_it_warns_of_a_prior_that_it_cannot_draw_from_and_only_when_run_forwards():
    site = ja.embed(ja.Poisson, COUNTS, priors=FLAT)
    with pytest.warns(ja.FitWarning, match="not from the prior"):
        handlers.seed(site, 0)("own")

    def model():
        site("own")
        numpyro.sample("other", dist.Normal())

    for strategy in (infer.init_to_median, infer.init_to_sample, infer.init_to_mean):
        infer.util.initialize_model(KEY, model, init_strategy=strategy)
    both = autoguide.AutoGuideList(model)
    for name in ("own", "other"):
        rest = handlers.block(handlers.seed(model, 0), hide=[name, "own.mean"])
        both.append(autoguide.AutoNormal(rest, prefix=f"not_{name}"))
    for guide in (both, autoguide.AutoMultivariateNormal(model)):
        svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO())
        fitted = svi.get_params(svi.init(KEY))
    infer.Predictive(model, guide=guide, params=fitted, num_samples=3)(KEY)

    sampler = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False)
    sampler.run(KEY)
    drawn = sampler.get_samples()
    np.testing.assert_allclose(np.mean(drawn["own.mean"]), 81 / 300, rtol=0.02)
    again = infer.Predictive(model, posterior_samples=drawn)(KEY)
    np.testing.assert_allclose(again["own.mean"], drawn["own.mean"])
