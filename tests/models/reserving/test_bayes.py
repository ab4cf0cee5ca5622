import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest, multivariate_normal

import jaxact as ja
from jaxact.models.reserving.settlement import LogPaid, SettlementRate, TemperedEstimation


def test_the_marginal_likelihood_is_the_joint_normal_one(taylor_ashe):
    data = LogPaid.of(np.asarray(taylor_ashe.cumulative), np.asarray(taylor_ashe.elapsed), None)
    row, column = np.nonzero(data.seen)

    def joint(model):
        design = np.hstack(
            [np.eye(10)[row], np.eye(10)[column, :9] * (1 - float(model.gamma)) ** row[:, None]]
        )
        variances = np.cumsum(np.asarray(model.steps)[::-1])[::-1] + 1e-7
        return multivariate_normal(cov=10 * design @ design.T + np.diag(variances[column])).logpdf(
            data.values[row, column]
        )

    first, second = (
        SettlementRate(0.03, np.full(10, 0.01)),
        SettlementRate(-0.02, np.geomspace(0.1, 0.001, 10)),
    )
    ours = first.log_likelihood(data).sum() - second.log_likelihood(data).sum()
    assert ours == pytest.approx(joint(first) - joint(second), rel=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_meyers_200_squares(shared, key):
    squares, premium = ja.read_squares(shared / "data/triangles/meyers200_paid_full.csv")
    published = pd.read_csv(shared / "data/triangles/meyers200_published.csv")
    published = published.set_index(published["line"] + ", " + published["group"].astype(str)).loc[
        list(squares)
    ]
    found = ja.reserve_backtest(squares, model="csr", premium=premium, key=key)
    assert 0.86 <= found.coverage <= 0.94
    assert found.ks == pytest.approx(kstest(found.percentiles, "uniform").statistic)
    assert found.ks < 0.06
    assert np.median(np.abs(found.percentiles - published["CSR.Pct"] / 100)) < 0.02
    pooled = ja.reserve_backtest(squares, premium=premium, key=key)
    assert 0.86 <= pooled.coverage <= 0.94
    assert pooled.ks < 0.08
    assert pooled.typical_crps < 0.9 * found.typical_crps
    mack = ja.reserve_backtest(squares, model="chain-ladder", key=key)
    assert np.nanmedian(np.abs(mack.percentiles - published["Pct.Mack"] / 100)) < 0.001


def test_padding_leaves_the_posterior_as_it_is():
    rng = np.random.default_rng(0)
    cumulative = np.cumsum(rng.gamma(5.0, 1.0, (7, 5)), 1)
    cumulative[np.add.outer(range(7), range(5)) > 6] = np.nan
    data = LogPaid.of(cumulative, 6 - np.arange(7), None)
    steps = rng.uniform(0.001, 0.1, (2, 8))

    @jax.jit
    def figures(data, steps):
        models = SettlementRate(jax.numpy.array([0.02, -0.05]), steps)
        density = jax.vmap(TemperedEstimation().objective, (0, None))(models, data)
        residuals = jax.vmap(SettlementRate.standardised, (0, None))(models, data)
        return (
            density[0] - density[1],
            residuals[:, :7, -5:],
            SettlementRate.priors(data)["gamma"].scale,
        )

    pairs = zip(figures(data.enlarged(12, 8), steps), figures(data, steps[:, 3:]), strict=True)
    for padded, own in pairs:
        np.testing.assert_allclose(padded, own, rtol=1e-9)
