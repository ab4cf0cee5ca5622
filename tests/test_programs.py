"""Programs with a quick first call, and the executables that a later process finds."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxact as ja
from jaxact import cache, executables, programs
from jaxact.inference import first_call
from jaxact.inference.solve import Method
from jaxact.numerics.padding import roomy
from jaxact.programs import Effort, program

JOB = """
import json, sys
import jax, numpy as np, jaxact as ja
ja.use_cache(sys.argv[1])
steps = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: steps.append((event.rpartition("/")[2], fun_name))
)
claims = np.random.default_rng(0).gamma(2, 1e3, int(sys.argv[2]))
fit = ja.fit(ja.Exponential, claims)
error = fit._parameter_estimates(0.9).standard_error["rate"]  # which calls LAPACK
assert np.allclose([fit.model.rate, error], np.array([1, len(claims) ** -0.5]) / claims.mean())
print(json.dumps(sorted({step for step, name in steps if "fit_fields" in name})))
"""
TRACED, COMPILED = "jaxpr_trace_duration", "backend_compile_duration"


@pytest.mark.stack
@pytest.mark.slow
def test_a_later_process_neither_traces_nor_compiles(tmp_path):
    code = tmp_path / "code"
    shutil.copytree(Path(ja.__file__).parent, code / "jaxact")

    def steps(claims):
        variables = {name: value for name, value in os.environ.items() if name[:3] not in "JAX XLA"}
        command = [sys.executable, "-W", "error::UserWarning", "-c", JOB, tmp_path, str(claims)]
        return json.loads(subprocess.check_output(command, env=variables, cwd=code))

    assert COMPILED in steps(1000)
    assert steps(900) == []  # another size, padded to the same

    with open(code / "jaxact" / "limits.py", "a") as file:
        file.write("# changed\n")
    after_change = steps(1000)
    assert (TRACED in after_change, COMPILED in after_change) == (True, False)

    for entry in (tmp_path / "jax").glob("program-*"):
        entry.write_bytes(cache.zlib.compress(b"whole, but no executable"))
    assert COMPILED in steps(1000)
    assert steps(1000) == []


@pytest.mark.stack
@pytest.mark.parametrize("effort", Effort)
def test_a_program_is_a_jitted_function_at_any_effort(effort, monkeypatch):
    monkeypatch.setattr(programs, "_is_adjustable", lambda: True)

    @program(static_argnames="power", effort=effort)
    def total(values, power, *, scale=1.0):
        return scale * jnp.sum(values**power)

    values = np.arange(4.0)
    assert [total(values, 2), total(values, power=3, scale=2)] == [14, 72]
    assert jax.jit(lambda: total(values, 2))() == 14
    assert jax.grad(lambda x: x * total(values, 2) + total(x * values, 2))(1.0) == 42
    assert jax.vmap(total, (0, None))(values, 2).tolist() == [0, 1, 4, 9]


@pytest.mark.stack
def test_only_the_packages_own_code_has_a_signature():
    class Own(ja.Exponential):
        pass

    structure = jax.tree.structure(ja.Exponential(1.0))
    assert executables._unpickled(executables._pickled(structure)) == structure
    for foreign in (Method(Own), jax.tree.structure(Own(1.0)), json.loads, lambda: 0):
        assert executables._pickled(foreign) is None


@pytest.mark.stack
def test_triangles_that_differ_in_their_labels_keep_them():
    values = [[100, 150, 160, 161], [110, 170, 180], [120, 175], [130]]
    for first in (2000, 2010):
        triangle = ja.Triangle(cumulative=values, origins=range(first, first + 4))
        result = ja.reserve(ja.fit(ja.OverdispersedPoisson, triangle))
        assert result.triangle.origins[0] == str(first)


def test_other_figures_reuse_every_program_so_none_holds_data():
    def study(seed):
        fit = ja.fit(ja.Exponential, np.random.default_rng(seed).gamma(2, 1e3, 200))
        fit.summary()
        ja.laplace(fit, key=jax.random.key(seed), draws=20).predictive(jax.random.key(seed))

    study(0)
    compiled = []

    def note(event, _, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    study(1)
    jax.monitoring.unregister_event_duration_listener(note)
    assert compiled == []


def test_a_fit_is_compiled_in_full_once_it_is_called_often():
    method, data = Method(ja.Gamma, max_iterations=77), jnp.ones(5)
    efforts = [first_call.effort_for(method, data) for _ in range(first_call.QUICK_CALLS + 1)]
    assert efforts == [Effort.LEAST] * first_call.QUICK_CALLS + [Effort.FULL]


def test_padded_sizes_are_few_and_waste_a_third_at_most():
    sizes = np.arange(16, 100_000)
    padded = np.array(list(map(roomy, sizes)))
    assert np.all((sizes <= padded) & (padded <= 1.5 * sizes))
    assert len(set(padded)) < 30


def test_a_padded_batch_of_chain_ladders_equals_each_unpadded_one():
    random = np.random.default_rng(0)
    triangles = {}
    for origins, developments in ((3, 3), (9, 5), (16, 16), (5, 7), (2, 2), (17, 4)):
        steps = random.gamma(2, 100, (origins, developments)) * (random.random(developments) > 0.1)
        elapsed = np.arange(origins)[::-1] + max(developments - origins, 0)
        rows = [list(row[: last + 1] + 1) for row, last in zip(steps, elapsed, strict=True)]
        triangles[f"{origins} x {developments}"] = ja.Triangle(incremental=rows)
    options = {"tail": 1.05, "last_sigma": "log-linear"}
    with pytest.warns(ja.FitWarning, match="segment 2 x 2: too few points"):
        batch = ja.chain_ladder(triangles, **options)
    for name in ("9 x 5", "5 x 7", "16 x 16"):
        alone = jax.jit(lambda triangle: ja.chain_ladder(triangle, **options))(triangles[name])
        assert jax.tree.structure(alone) == jax.tree.structure(batch[name])
        for ours, theirs in zip(*map(jax.tree.leaves, (batch[name], alone)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-9)


def test_a_command_does_without_most_of_scipy():
    check = (
        "import sys; from jaxact.cli.later_imports import import_numpyro; import_numpyro();"
        "assert 'scipy.fft' not in sys.modules; import numpy, numpyro.diagnostics as d;"
        "assert d.autocorrelation(numpy.arange(9.0))[0] == 1; import scipy.sparse.linalg as s; s.cg"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


POSTERIOR = """
import sys, jax, numpyro.distributions as dist, jaxact as ja
from jaxact.inference.posterior import target_of
from jaxact.inference.solve import Method
ja.use_cache(sys.argv[1])
data = ja.Losses([1.0, 2.0, 7.0])
for priors in ({}, {"meanlog": dist.Normal(3.0, 0.5)}):
    target = target_of(Method(ja.Lognormal), data, priors)
    print(round(float(jax.jit(lambda own: own.potential(own.centre))(target)), 8))
print(dist.Normal.gather_pytree_data_fields()[0])
"""


@pytest.mark.slow
def test_priors_keep_their_fields_in_a_process_that_orders_them_otherwise(tmp_path):
    printed = {}
    for seed in range(20):
        variables = os.environ | {"PYTHONHASHSEED": str(seed)}
        command = [sys.executable, "-c", POSTERIOR, tmp_path]
        *densities, first = subprocess.check_output(command, env=variables, text=True).split()
        printed[first] = densities
        if len(printed) == 2:
            break
    assert printed["loc"] == printed["scale"]
