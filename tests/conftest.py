import json
import os
import sys
import time
import zlib
from collections import Counter
from pathlib import Path

import jax
import pytest

import jaxact as ja
from jaxact import programs
from jaxact.executables import Kept

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """CI takes every fourth slow case of a sampled test, and each test starts at its own model.

    The manual's examples come first, so that CI's deadline never leaves them out.
    """
    items.sort(key=lambda item: item.path.name != "test_docs.py")
    seen = Counter()
    for item in items:
        if item.get_closest_marker("sampled") and item.get_closest_marker("slow"):
            seen[item.originalname] += 1
            if (seen[item.originalname] + zlib.crc32(item.originalname.encode())) % 4:
                item.add_marker(pytest.mark.exhaustive)


def pytest_runtest_setup(item):
    """On a slow machine CI leaves out the last slow tests, and says so, to end within its hour."""
    if time.time() > float(os.environ.get("JAXACT_TESTS_DEADLINE", "inf")):
        pytest.skip("CI's time ran out before this slow test; run pytest -m slow")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory, worker_id):
    """Let the tests of one run share compiled programs."""
    base = tmp_path_factory.getbasetemp()
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    ja.use_cache(given or (base if worker_id == "master" else base.parent), max_bytes=10**10)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Each compiled program maps memory, and Linux ends a process that has about 65,000 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        Kept.forget_all()


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the real data and reference values in ../shared are not here")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return lambda area: json.loads((shared / "reference" / f"{area}.json").read_text())


@pytest.fixture(scope="session")
def denmark():
    return ja.read_mortality("denmark", sex="male", ages=(30, 90))


@pytest.fixture(scope="session")
def one_year(denmark):
    return denmark.select(years=2012)


@pytest.fixture(scope="session")
def small(denmark):
    """Ten ages and twelve years: enough for Lee-Carter, and quick to differentiate."""
    return denmark.select(ages=(70, 79), years=(2001, 2012))


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture(scope="session")
def taylor_ashe():
    return ja.read_triangle("taylor-ashe")


@pytest.fixture(scope="session")
def motor():
    return ja.read_claims("vnj-motor")


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs for longer than it compiles: its programs get their usual effort."""
    monkeypatch.setattr(programs, "_is_adjustable", lambda: True)
    monkeypatch.setattr(programs, "_options", lambda effort: {programs._LEVEL: int(effort)})
