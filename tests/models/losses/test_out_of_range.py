"""What a plain call refuses is NaN under `jit`, beside a right figure for a value in range."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxact as ja

pytestmark = pytest.mark.slow
SIZE = ja.Exponential(1.0)
SIMULATED = {"method": "simulation", "key": 0, "paths": 100}
TAIL = {"tail_shape": 0.5, "tail_scale": 1.0, "threshold": 2.0}


def total(mean=1.0, size=SIZE):
    return ja.AggregateClaims(ja.Poisson(mean), size)


def process(rate=1.0, claim_rate=1.0):
    return ja.RiskProcess(ja.Exponential(rate), claim_rate, premium_rate=2.0)


def company(log_sd=0.1, correlation=0.0, retention=2.0):
    market = ja.Market([0.0, 0.0], [log_sd, 0.1], [[1.0, correlation], [correlation, 1.0]])
    lines = {"only": ja.Line(ja.Poisson(5.0), SIZE, retention)}
    return ja.Company(lines, {"a": 1, "b": 1}, market, premium_earned=6, expenses=0, capital=3)


def result(insurer, level=0.1):
    return ja.alm(insurer, key=0, levels=level, method="normal", nodes=2**13).result


def simulated_ruin(rate=1.0, capital=1.0, **meaning):
    return ja.simulate_ruin(process(rate), capital, key=0, paths=50, **meaning).probability


# A figure, a value in range, and one that is not.
CASES = {
    "rate": (lambda x: ja.Exponential(x).survival(1.0), 2.0, -1.0),
    "shape": (lambda x: ja.Lomax(x, 1.0).mean, 2.0, -1.0),
    "sdlog": (lambda x: ja.Lognormal(0.0, x).mean, 2.0, -1.0),
    "sd": (lambda x: ja.Gamma.from_moments(1.0, x).mean, 2.0, -1.0),
    "body": (lambda x: ja.spliced(ja.Exponential)(x, tail_share=0.1, **TAIL).cdf(3.0), 1.0, -1.0),
    "weights": (lambda x: ja.Empirical([1.0, 2.0], [x, 2.0]).mean, 2.0, -1.0),
    "limit": (lambda x: SIZE.limited(x).survival(0.5), 2.0, -1.0),
    "prob": (lambda x: ja.Binomial(2.0, x).mean, 0.5, 1.5),
    "p0": (lambda x: ja.Poisson(1.0).zero_modified(x).mean, 0.5, 1.5),
    "exposure": (lambda x: ja.Poisson(1.0).scaled(x).mean, 2.0, -1.0),
    "count": (lambda x: ja.aggregate(total(x), at=1.0, **SIMULATED).cdf, 2.0, -1.0),
    "level": (lambda x: ja.aggregate(total(), levels=x, **SIMULATED).var, 0.5, 1.5),
    "share": (lambda x: ja.price_treaty(total(), ja.Treaty(share=x)).premium, 0.5, 1.5),
    "claim rate": (lambda x: ja.ruin(process(claim_rate=x), 1.0).probability, 1.0, -1.0),
    "paths": (lambda x: simulated_ruin(rate=x, horizon=1.0), 1.0, -1.0),
    "capital": (lambda x: simulated_ruin(capital=x), 1.0, np.inf),
    "volatility": (lambda x: result(company(log_sd=x)), 0.1, -0.1),
    "correlation": (lambda x: result(company(correlation=x)), 0.5, 1.5),
    "retention": (lambda x: result(company(retention=x)), 2.0, -1.0),
}


@pytest.mark.parametrize("name", CASES)
def test_what_is_refused_plain_is_nan_under_jit(name):
    figure, good, bad = CASES[name]
    with pytest.raises(ja.InputError):
        figure(bad)
    compiled = jax.jit(figure)
    assert np.isnan([compiled(bad), compiled(np.nan)]).all()
    assert compiled(good) == pytest.approx(float(figure(good)))


def test_arguments_outside_the_support():
    counts = np.array([2.0, 2.5, -0.5, -12.0])
    np.testing.assert_allclose(ja.Poisson(2.0).probability(counts), stats.poisson(2).pmf(counts))
    assert ja.Lomax(3.0, 1.0).stop_loss(-0.5) == pytest.approx(0.5 + 0.5)
    signed = ja.Mixture([ja.Empirical([-2.0, -0.25]), SIZE])
    assert signed.stop_loss(-0.5) == pytest.approx((0.25 / 2 + 1.5) / 2)
    sizes = (ja.Lognormal(0.0, 1.0), ja.Empirical([1.0, 2.0]))
    assert np.isnan([[size.survival(np.nan), size.limited_moment(np.nan)] for size in sizes]).all()


def test_too_coarse_a_table_of_an_approximation_is_nan():
    def technical(insurer):
        return ja.alm(insurer, key=0, levels=0.1, method="normal", nodes=256).technical_result

    with pytest.warns(ja.FitWarning, match="too coarse"):
        technical(company())
    assert np.isnan(jax.jit(technical)(company()))
