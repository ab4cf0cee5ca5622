"""Whole numbers as keys, progress in a notebook, and other packages' tables."""

import inspect
import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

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


@pytest.mark.parametrize("form", ["polars", "arrow"])
def test_a_local_midnight_keeps_its_day_and_nested_columns_are_passed_over(form):
    polars = pytest.importorskip("polars", reason="it comes with the extra `dev`")
    pytest.importorskip("pyarrow", reason="it comes with the extra `dev`")
    days = {"accident date": ["2020-01-01"] * 2 + ["2021-01-01"]}
    days["payment date"] = ["2020-12-31", "2021-01-01", "2021-12-31"]
    frame = polars.DataFrame(days | {"amount": [1.0, 2.0, 4.0]}).with_columns(
        polars.col(*days).str.to_datetime(time_zone="Asia/Tokyo"),
        notes=polars.concat_list("amount"),
        record=polars.struct("amount", other=1),
    )
    triangle = ja.read_triangle(frame if form == "polars" else frame.to_arrow())
    np.testing.assert_array_equal(triangle.cumulative, [[1, 3], [4, np.nan]])


@pytest.mark.parametrize("last", ["2022-01-01", "2022-10-01", "2022-12-01"])
def test_payments_that_are_dated_by_the_start_of_their_period(last):
    paid = pd.date_range("2020", last, freq={"01": "YS", "10": "QS", "12": "MS"}[last[5:7]])
    frame = pd.DataFrame({"accident date": paid[0], "payment date": paid, "amount": 1.0})
    triangle = ja.read_triangle(frame)
    assert triangle.last_months is None
    assert "the valuation is on 2022-12-31" in " ".join(str(triangle.reading).split())


def test_a_users_label_in_a_title_is_no_formula(taylor_ashe):
    name = "US$ 50% / C$ 50%"
    reserves = ja.chain_ladder({name: taylor_ashe, "other": taylor_ashe})
    total = ja.total_reserve(reserves, correlation=0.0, key=0)
    axis = total.plot(f"{name}: cash_flow", ax=Figure().subplots())
    axis.figure.draw_without_rendering()
    assert axis.get_title().startswith(name.replace("$", r"\$"))


def test_a_folder_of_parquet_parts_is_one_table(tmp_path):
    pytest.importorskip("pyarrow", reason="it comes with the extra `dev`")
    table = pd.read_csv(example("three-lines")).replace("motor", "motor/fleet")
    table.to_parquet(tmp_path, partition_cols=["line", "origin"], index=False)
    (tmp_path / "_SUCCESS").touch()
    found = ja.read_triangle(tmp_path, by="line")
    for name, own in ja.read_triangle(table, by="line").items():
        np.testing.assert_array_equal(found[name].cumulative, own.cumulative)
    for spoil, words in (
        (lambda: table[["paid"]].to_parquet(tmp_path / "z.parquet"), "must hold one table"),
        (lambda: (tmp_path / "a.csv").write_text("paid"), r"a\.csv is none"),
        ((tmp_path / "_delta_log").mkdir, "which parts of this table are current"),
    ):
        spoil()
        with pytest.raises(ja.InputError, match=words):
            ja.read_triangle(tmp_path, by="line")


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
    for given in (theirs, theirs.dev_to_val(), theirs.cum_to_incr()):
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_valuation_within_the_year_passes():
    chainladder = pytest.importorskip("chainladder", reason="it comes with the extra `dev`")
    theirs = chainladder.load_sample("quarterly")["paid"].grain("OYDY")  # at 3, 15, 27, ... months
    back = ja.read_triangle(theirs).to_chainladder()
    assert back.valuation_date.date() == theirs.valuation_date.date()
    pd.testing.assert_frame_equal(back.to_frame(), theirs.to_frame(), check_dtype=False)
    with pytest.warns(ja.DataWarning, match="finer grid"):
        september = ja.read_triangle("taylor-ashe", last_months=9).to_chainladder()
    assert str(september.valuation_date.date()) == "2010-09-30"
    again = ja.read_triangle(september)
    assert again.last_months == 9
    np.testing.assert_array_equal(again.cumulative, ja.read_triangle("taylor-ashe").cumulative)
    with pytest.raises(ja.InputError, match="at a month's end"):
        ja.read_triangle("taylor-ashe", last_months=8.5).to_chainladder()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("year_end", "period"), [(6, "year"), (6, "quarter"), (3, "half-year"), (5, "month")]
)
def test_a_financial_year_comes_back_from_chainladder(year_end, period):
    chainladder = pytest.importorskip("chainladder", reason="it comes with the extra `dev`")
    days = pd.date_range("2019-07-01", "2022-06-30")
    paid = days + pd.to_timedelta(np.arange(len(days)) * 37 % 400, "D")
    ledger = pd.DataFrame({"accident date": days, "payment date": paid, "amount": 1.0})
    ours = ja.read_triangle(ledger, year_end=year_end, period=period, valuation=2022)
    theirs = ours.to_chainladder()
    for back in (ja.read_triangle(theirs), ja.read_triangle(theirs, year_end=year_end)):
        assert (back.origins, back.year_end) == (ours.origins, year_end)
        np.testing.assert_array_equal(back.cumulative, ours.cumulative)
        assert "the financial year ends in" in str(back.reading)
    if period != "month":
        with pytest.raises(ja.InputError, match="origins end in"):
            ja.read_triangle(theirs, year_end=4)
    if period == "year":
        reserve = chainladder.Chainladder().fit(theirs).ibnr_.sum()
        assert ja.chain_ladder(back).reserve == pytest.approx(reserve, rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_financial_year_keeps_its_dates():
    pytest.importorskip("chainladder", reason="it comes with the extra `dev`")
    days = pd.date_range("2019-07-01", "2022-06-30").astype(str)
    ledger = pd.DataFrame({"accident date": days, "payment date": days, "amount": 1.0})
    triangles = [ja.read_triangle(ledger, year_end=6, period=p) for p in ("year", "quarter")]
    for origins in (
        ["2020", "2021", "2022"],
        ["2019/20", "2020/21", "2021/22"],
        ["2019-07-01", "2020-07-01", "2021-07-01"],
        ["2020-06-30", "2021-06-30", "2022-06-30"],
    ):
        wide = pd.DataFrame({"origin": origins, 12: 1, 24: [2, 2, None], 36: [3, None, None]})
        triangles.append(ja.read_triangle(wide, year_end=6, cumulative=True))
    for triangle in triangles:
        theirs = triangle.to_chainladder()
        assert str(theirs.origin[0].start_time.date()) == "2019-07-01"
        assert str(theirs.valuation_date.date()) == "2022-06-30"
    with pytest.warns(ja.DataWarning, match="with year_end"):
        ja.Triangle(cumulative=[[1, 2], [1]], origins=["2019/20", "2020/21"]).to_chainladder()
