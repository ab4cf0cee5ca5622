"""The package and the command in a process of their own."""

import os
import subprocess
import sys

import pytest

import jaxact as ja


def python(*arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")} | variables
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment, check=True)


def test_help_loads_no_jax():
    result = python("-X", "importtime", "-m", "jaxact", "mortality", "fit", "--help")
    assert "--exposure" in result.stdout
    assert not {"jax", "numpy", "pandas"} & {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


@pytest.mark.parametrize("imports", ["jax, jaxact", "jaxact, jax"])
def test_float64_is_on_in_either_order_of_import(imports):
    assert python("-c", f"import {imports}; print(jax.numpy.ones(1).dtype)").stdout.strip() == "float64"


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set through XDG_CACHE_HOME")
def test_the_command_caches_its_programs(tmp_path):
    line = ["mortality", "fit", "denmark", "--sex", "male", "--model", "lee-carter"]
    result = python("-m", "jaxact", *line, XDG_CACHE_HOME=str(tmp_path))
    assert ("converged" in result.stdout, result.stderr) == (True, "")
    assert any((tmp_path / "jaxact" / "jax").iterdir())


def test_every_public_name_loads_and_is_documented():
    assert [name for name in ja.__all__ if not getattr(ja, name).__doc__] == []
