"""The package and the command in a process of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxact as ja

pytestmark = pytest.mark.stack


def python(*arguments, **variables):
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("JAX_")
    } | variables
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=environment, check=True
    )


def test_help_loads_no_jax():
    result = python("-X", "importtime", "-m", "jaxact", "mortality", "fit", "--help")
    assert "--exposure" in result.stdout
    assert not {"jax", "numpy", "pandas"} & {
        line.split("|")[-1].strip() for line in result.stderr.splitlines()
    }


@pytest.mark.parametrize("imports", ["jax, jaxact", "jaxact, jax"])
def test_float64_is_on_in_either_order_of_import(imports):
    assert (
        python("-c", f"import {imports}; print(jax.numpy.ones(1).dtype)").stdout.strip()
        == "float64"
    )


@pytest.mark.skipif(
    sys.platform != "linux", reason="the cache folder is set through XDG_CACHE_HOME"
)
def test_the_command_caches_its_programs(tmp_path):
    line = ["mortality", "fit", "denmark", "--sex", "male", "--model", "lee-carter"]
    line += ["--deaths", "quasi-poisson"]
    result = python("-m", "jaxact", *line, XDG_CACHE_HOME=str(tmp_path))
    assert ("succeeded" in result.stdout, result.stderr) == (True, "")
    assert any((tmp_path / "jaxact" / "jax").iterdir())


def test_every_public_name_loads_and_is_documented():
    assert [name for name in ja.__all__ if not getattr(ja, name).__doc__] == []


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize("name", ["SIGINT", pytest.param("SIGTERM", marks=pytest.mark.slow)])
def test_an_interrupted_run_leaves_the_old_file_and_no_other(tmp_path, name):
    (tmp_path / "by_origin.csv").write_text("old")
    script = f"""import os, signal, sys
from jaxact.cli.main import run
signal.signal(signal.SIGINT, signal.default_int_handler)
os.fsync = lambda _: signal.raise_signal(signal.{name})
sys.argv = ["jaxact", "reserve", "fit", "taylor-ashe", "--out", {str(tmp_path)!r}]
run()"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode in (130, 143)
    assert "Traceback" not in result.stderr
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("by_origin.csv", "old")
    ]


@pytest.mark.slow
def test_the_demo_links_a_report_of_every_area(jaxact):
    assert "Statistics Denmark" in jaxact("demo --out d").stdout
    pages = list(Path("d").rglob("*.html"))
    assert len(pages) == 9
    for page in pages:
        text = page.read_text(encoding="utf-8")
        links = [page.parent / link for link in re.findall(r'href="([^"]+)"', text)]
        assert {link.resolve() for link in links} >= {
            other.resolve() for other in pages if other != page
        }
        assert all(link.exists() for link in links)
        assert ('src="data:image/png' in text) == (page.name != "index.html")
    expectancy = pd.read_csv("d/life_expectancy.csv").set_index(["year", "age"])["estimate"]
    assert 81.5 < expectancy[2012, 0] < 82.5 < expectancy[2042, 0]
