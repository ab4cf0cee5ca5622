"""Whole numbers as keys, progress in a notebook, and other packages' tables."""

import inspect
import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest

import jaxact as ja
from jaxact.data.examples import path as example


def test_a_whole_number_serves_as_a_key():
    size = ja.Exponential(1.0)
    expected = size.sample(jax.random.key(7), (3,))
    for key in (7, np.int64(7), np.array(7)):
        np.testing.assert_array_equal(size.sample(key, (3,)), expected)
    np.testing.assert_array_equal(jax.jit(lambda key: size.sample(key, (3,)))(7), expected)
    for wrong in (1.5, True, -1):
        with pytest.raises(ja.InputError, match="key must be a whole number"):
            size.sample(wrong, (3,))


def test_everything_with_a_key_takes_one():
    def members(name):
        thing = getattr(ja, name)
        owners = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("jaxact")]
        yield from [thing] * inspect.isfunction(thing)
        for owner in owners:
            public = (member for own, member in vars(owner).items() if not own.startswith("_"))
            yield from filter(inspect.isfunction, (getattr(m, "method", m) for m in public))

    functions = [function for name in ja.__all__ for function in members(name)]
    keyed = [each for each in functions if "key" in inspect.signature(each).parameters]
    assert len(keyed) > 50
    assert [each.__qualname__ for each in keyed if each.__code__.co_name != "with_key"] == []


def test_a_long_call_shows_progress_in_a_notebook_and_clears_it(monkeypatch, taylor_ashe):
    shown = []

    def display(content, **_):
        shown.append(content["text/html"])
        return types.SimpleNamespace(update=display)

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    ja.odp_bootstrap(taylor_ashe, key=0, replicates=100, progress=False)
    assert shown == []
    ja.odp_bootstrap(taylor_ashe, key=0, replicates=100)
    assert shown[0].startswith('Bootstrap <progress value="0"')
    assert shown[-1] == ""


@pytest.mark.parametrize("form", ["polars", "lazy", "arrow", "parquet"])
def test_other_packages_tables(form, tmp_path):
    polars = pytest.importorskip("polars", reason="it comes with the extra `dev`")
    pytest.importorskip("pyarrow", reason="it comes with the extra `dev`")

    def table(name):
        frame = polars.read_csv(example(name), try_parse_dates=True, infer_schema_length=None)
        frame.write_parquet(tmp_path / "table.parquet")
        forms = {"polars": frame, "lazy": frame.lazy(), "arrow": frame.to_arrow()}
        return forms.get(form, tmp_path / "table.parquet")

    reads = {
        "taylor-ashe": lambda source: ja.read_triangle(source).cumulative,
        "denmark": lambda source: ja.read_mortality(source, sex="male").exposure,
        "simulated-claims": lambda source: ja.read_losses(source).amounts,
        "pensioners": lambda source: ja.read_experience(source, 2005, 2012).exposure,
    }
    for name, read in reads.items():
        np.testing.assert_allclose(read(table(name)), read(name), rtol=1e-14)


def test_a_broken_parquet_file(tmp_path):
    (tmp_path / "cut.parquet").write_bytes(b"PAR1\0\0\0")
    with pytest.raises(ja.InputError, match=r"cut\.parquet: .*Parquet"):
        ja.read_losses(tmp_path / "cut.parquet")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sample", ["raa", "genins", "quarterly", "ukmotor"])
def test_triangles_pass_to_and_from_chainladder(sample):
    chainladder = pytest.importorskip("chainladder", reason="it comes with the extra `dev`")
    theirs = chainladder.load_sample(sample)
    theirs = theirs[theirs.columns[-1]]
    for given in (theirs, theirs.cum_to_incr()):
        ours = ja.read_triangle(given)
        np.testing.assert_allclose(
            np.nan_to_num(ours.cumulative), np.nan_to_num(theirs.values[0, 0])
        )
    back = ours.to_chainladder()
    pd.testing.assert_frame_equal(back.to_frame(), theirs.to_frame(), check_dtype=False)
    reserve = chainladder.Chainladder().fit(back).ibnr_.sum()
    assert ja.chain_ladder(ours).reserve == pytest.approx(reserve, rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_segments_and_plain_origins_pass_too(taylor_ashe):
    chainladder = pytest.importorskip("chainladder", reason="it comes with the extra `dev`")
    theirs = chainladder.load_sample("clrd").groupby("LOB").sum()
    ours = ja.read_triangle(theirs, column="CumPaidLoss", by="LOB")
    np.testing.assert_allclose(
        ours["medmal"].cumulative, theirs.loc["medmal"]["CumPaidLoss"].values[0, 0]
    )
    again = ja.read_triangle(taylor_ashe.to_chainladder(first_year=1990))
    np.testing.assert_array_equal(again.cumulative, taylor_ashe.cumulative)
    assert again.origins[0] == "1990"
