"""A function under `jit` may use models and arrays that were made outside it."""

import jax
import jax.numpy as jnp
import pytest

import jaxact as ja

pytestmark = pytest.mark.slow


def test_concrete_arguments_are_checked_without_being_traced(taylor_ashe, key):
    one, size = jnp.array(1.0), ja.InverseGaussian(1.0, 2.0)
    process, law = ja.RiskProcess(size, 10.0, loading=0.1), ja.Makeham(1e-3, 1e-5, 0.1)
    claims = ja.AggregateClaims(ja.Poisson(3.0), size)
    contract = ja.Contract(60, 5, death_benefit=1, premium_rate=0.01, premium_term=3)
    company, tail = ja.read_company("company"), jnp.array(1.05)
    figures = [
        lambda x: ja.ruin(process, x, horizon=one).probability,
        lambda x: ja.ruin(process, x, horizon=one, dates=2).probability,
        lambda x: ja.ruin(ja.RiskProcess(size, loading=x), one).probability,
        lambda x: ja.required_capital(process, x, horizon=1.0),
        lambda x: ja.required_loading(process, x, one),
        lambda x: ja.simulate_ruin(process, x, horizon=one, key=key).probability,
        lambda x: ja.aggregate(claims, levels=x).var,
        lambda x: x * ja.chain_ladder(taylor_ashe, tail=tail).reserve,
        lambda x: ja.value_contract(contract, law, law, interest=x).premium,
        lambda x: ja.alm(company, key=key, weights=x * company.weights).result,
    ]
    for figure in figures:
        assert jax.tree.leaves(jax.eval_shape(figure, 0.1))[0].dtype == float
