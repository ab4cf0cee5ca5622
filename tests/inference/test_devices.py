import json
import os
import re
import runpy
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxact as ja
from jaxact import registry
from jaxact.data.mortality.related import WithCommonTrend
from jaxact.inference import chunks, nuts, svi
from jaxact.inference.bootstrap import _refit_chunk
from jaxact.inference.solve import Method
from jaxact.inference.target import locate
from jaxact.models.mortality.base import traits_of
from jaxact.models.reserving import odp_bootstrap
from jaxact.models.reserving.settlement import LogPaid, SettlementRate
from jaxact.numerics.linalg import solve_once
from jaxact.workflows.reserving.residual_bootstrap import _replicate_chunk
from jaxact.workflows.reserving.selections import selection_of

JOB = Path(__file__).with_name("sharded_job.py")


def launch(output, devices, *arguments):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    command = [sys.executable, JOB, *map(str, arguments)]
    with output.open("w") as file:
        return subprocess.Popen(command, stdout=file, env=os.environ | {"XLA_FLAGS": flags})


@pytest.mark.parametrize("hosts", [1, 2])
@pytest.mark.slow
def test_devices_and_hosts_give_the_results_of_one(hosts, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    jobs = (
        [launch(tmp_path / "0", 3)]
        if hosts == 1
        else [launch(tmp_path / str(rank), 1, port, rank) for rank in range(2)]
    )
    try:
        assert [job.wait(300) for job in jobs] == [0] * hosts
    finally:
        for job in jobs:
            job.kill()
    found = [
        json.loads((tmp_path / str(rank)).read_text().splitlines()[-1]) for rank in range(hosts)
    ]
    expected = runpy.run_path(str(JOB))["results"]()
    for one in found:
        assert (one["used"], one["devices"]) == ((3, 3) if hosts == 1 else (1, 2))
        assert one["results"] == expected


def lowers_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves))))
    text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    return not any(
        "custom_call" in line and ("callback" in line or "lapack" in line)
        for line in text.splitlines()
    )


MEMBERS = 37  # the length of no other axis
MORTALITY = {
    cls
    for model in registry.MORTALITY_MODELS.values()
    for cls in (model, registry.MORTALITY_MODELS.over_time(model))
}
RESERVING = {method.model for method in registry.RESERVING_METHODS.values()} - {None}
MODELS = sorted(
    {*MORTALITY, *registry.SIZE_FAMILIES.ranked(everything=True), *registry.COUNT_FAMILIES.values()}
    | RESERVING - {SettlementRate},  # which has a posterior and no point fit
    key=lambda model: model.__name__,
)


def module(traced, platform):
    return traced.lower(lowering_platforms=(platform,)).as_text()


def loops_over_members(text):
    return bool(re.search(rf"cond {{\s*%\w+ = stablehlo.constant dense<{MEMBERS}>", text))


def factorised_shapes(text):
    return set(re.findall(r"@(?:cusolver|lapack)_\w+.* : \(tensor<([\dx]+)xf64>", text))


@pytest.mark.stack
def test_factorisations_are_batched_on_a_gpu_and_looped_on_the_cpu():
    roots = np.random.default_rng(0).normal(size=(2, MEMBERS, 20, 30))
    matrices, vector = roots @ roots.swapaxes(2, 3), np.arange(20.0)
    solve = jax.jit(jax.vmap(jax.vmap(lambda matrix: solve_once(matrix, vector)[0])))
    on_gpu, on_cpu = (module(solve.trace(matrices), platform) for platform in ("cuda", "cpu"))
    assert (factorised_shapes(on_gpu), loops_over_members(on_gpu)) == ({"2x37x20x20"}, False)
    assert (factorised_shapes(on_cpu), loops_over_members(on_cpu)) == ({"20x20"}, True)
    np.testing.assert_allclose(solve(matrices), np.linalg.solve(matrices, vector), rtol=1e-8)


@pytest.mark.parametrize("on_cpu", [True, False])
def test_a_gpu_gets_every_chunk_before_any_is_fetched(monkeypatch, on_cpu):
    events = []

    class Result:
        def __init__(self, members):
            events.append("start")
            self.members, self.shape, self.dtype = members, members.shape, members.dtype

        def __array__(self, *_, **__):
            events.append("fetch")
            return 2 * self.members

    monkeypatch.setattr(chunks, "_on_cpu", lambda: on_cpu)
    assert chunks.map_chunks(Result, np.arange(7), 2).tolist() == list(range(0, 14, 2))
    assert (events == ["start"] * 4 + ["fetch"] * 4) != on_cpu


def test_every_core_gets_a_thread(monkeypatch):
    monkeypatch.setattr(chunks, "_cores", lambda: 24)
    all_running = threading.Barrier(24, timeout=60)
    assert sorted(chunks.in_threads(lambda _: all_running.wait(), range(24))) == list(range(24))


def test_the_check_sees_a_host_callback():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowers_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize("model", MODELS)
def test_every_bootstrap_lowers_for_cuda_as_one_batch(model, small, motor, key):
    """Its kernel simulates and fits, as that of `fit_batch` fits."""
    if model in RESERVING:
        data = motor if model is ja.CollectiveReserving else motor.paid
    elif traits_of(model).references == "common trend":
        data = WithCommonTrend(small, np.full(10, 0.1), np.linspace(1, -1, 12))
    elif model in MORTALITY:
        data = small
    else:
        is_size = model in registry.SIZE_FAMILIES.values()
        data = ja.Losses([1.0, 2, 5]) if is_size else ja.Counts([1, 5])

    def kernel(data, key):
        found = ja.fit(model, data).model
        members = (np.arange(MEMBERS), MEMBERS)
        refits = _refit_chunk(MEMBERS, Method(model), False, found, data, None, key, *members)
        return refits, found.project(2, key) if hasattr(found, "project") else None

    text = module(jax.jit(kernel).trace(data, key), "cuda")
    assert not re.search("custom_call.*(callback|lapack)", text)
    assert not loops_over_members(text)


@pytest.mark.parametrize("any_thin", [False, True])
@pytest.mark.slow
def test_the_chain_ladders_bootstrap_lowers_for_cuda_as_one_batch(taylor_ashe, key, any_thin):
    setup = odp_bootstrap.prepare(taylor_ashe, selection_of(taylor_ashe, (), None, 1.0))
    text = module(_replicate_chunk.trace(MEMBERS, any_thin, setup, key, np.arange(MEMBERS)), "cuda")
    assert not re.search("custom_call.*(callback|lapack)", text)
    assert not loops_over_members(text)


@pytest.mark.slow
def test_the_other_kernels_lower_for_cuda(taylor_ashe, one_year, key):
    claims, law = (
        ja.AggregateClaims(ja.Poisson(3.0), ja.Gamma(2.0, 1.0)),
        ja.Makeham(1e-3, 1e-5, 0.1),
    )
    process, budget = (
        ja.RiskProcess(ja.Gamma(2.0, 1.0), loading=0.2),
        {"premium_earned": 9, "expenses": 1, "capital": 5},
    )
    company = ja.Company(
        {"a": ja.Line(*claims.groups[0])}, {"b": 1.0}, ja.Market([0.0], [0.1]), **budget
    )
    paid = LogPaid.of(np.asarray(taylor_ashe.cumulative), np.asarray(taylor_ashe.elapsed), None)

    def posterior(data, key):
        target = locate(Method(SettlementRate), data, {})
        return (
            nuts.whole_chain(target, key, 5, 5, 0.8),
            svi.run(target, key, 5, 5),
            target.mode.outcome(key, data),
        )

    kernels = [
        (posterior, paid),
        (
            lambda data, key: ja.laplace(ja.fit(ja.Gompertz, data, solver="lbfgs"), key=key).draws,
            one_year,
        ),
        (lambda data, key: ja.chain_ladder(data), taylor_ashe),
        (
            lambda claims, key: (
                ja.aggregate(claims, levels=0.9),
                ja.simulate_aggregate(claims, key=key),
            ),
            claims,
        ),
        (
            lambda process, key: (
                ja.ruin(process, 5.0),
                ja.simulate_ruin(process, 5.0, key=key, horizon=3.0),
            ),
            process,
        ),
        (lambda model, key: ja.simulate_survival(model, 5, key=key), ja.Feller(0.01, 0.1, 0.01)),
        (
            lambda law, key: (
                ja.value_contract(ja.Contract(60, 5, annuity=1), law, law, interest=0.02).premium
            ),
            law,
        ),
        (
            lambda company, key: (ja.alm(company, key=key), ja.simulate_result(company, key=key)),
            company,
        ),
        (lambda _, key: ja.simulate_claims([100, 100], key=key), np.zeros(())),
    ]
    for function, argument in kernels:
        assert lowers_for_cuda(function, argument, key)
