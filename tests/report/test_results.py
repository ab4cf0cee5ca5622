"""Every result plots, and writes its report and its workbook."""

import inspect
import re

import jax
import numpy as np
import openpyxl
import pytest
from matplotlib import pyplot
from matplotlib.axes import Axes

import jaxact as ja
from jaxact.data.examples import path as example

LAW = ja.Makeham(0.00022, 2.7e-6, 0.1169)


def deaths(years=(2001, 2012)):
    return ja.read_mortality("denmark", sex="male", ages=(60, 79), years=years)


def triangle():
    return ja.read_triangle("taylor-ashe")


def lines():
    return ja.chain_ladder(ja.read_triangle("three-lines", column="paid", by="line"))


def claims():
    return ja.AggregateClaims(ja.Poisson(5.0), ja.Exponential(0.05))


def process():
    return ja.RiskProcess(ja.Exponential(1.0), loading=0.2)


def company():
    return ja.read_company(example("company"), key=0)


def samples():
    random = np.random.default_rng(0)
    return {name: random.lognormal(size=20) for name in ("north", "south", "east")}


def tariff():
    region = np.arange(300) % 3
    counts = np.random.default_rng(0).poisson(0.5 + region)
    return ja.regress(ja.Poisson, ja.Counts(counts), {"region": region}, mean="C(region)")


def cover():
    portfolio = ja.LifePortfolio([45, 70], [500, -100], LAW, counts=[5000, 400])
    return ja.stop_loss(portfolio, available=4000, loading=0.25)


def experience():
    own = ja.read_experience("pensioners", 2003, 2012, sex="male", ages=(62, 90))
    nation = ja.read_mortality("denmark", sex="male", ages=(60, 90))
    return ja.dus(nation, own, key=0, ages=(60, 90), years=(1990, 2012), until=2020)


def squares():
    paid = np.random.default_rng(0).gamma(50, 1 / np.arange(1, 6), (12, 5, 5))
    found = {
        str(n): ja.Triangle(incremental=own, elapsed=range(8, 3, -1)) for n, own in enumerate(paid)
    }
    return ja.reserve_backtest(found, key=0, model="chain-ladder")


LAYER = {"attachment": 20.0, "limit": 30.0}
QUICK = {
    "MortalityData": deaths,
    "Triangle": triangle,
    "Losses": lambda: ja.read_losses("simulated-claims"),
    "Reserve": lambda: ja.chain_ladder(triangle()),
    "Ruin": lambda: ja.ruin(process(), [1.0, 2.0, 3.0]),
    "Credibility": lambda: ja.credibility([[1, 2, 1.5], [3, 4, 3.2], [2, 1, 2.2]]),
}
OTHERS = {
    "Claims": lambda: ja.read_claims("vnj-motor"),
    "Counts": lambda: ja.Counts([3, 9, 1, 14], [1, 2, 1, 2]),
    "Totals": lambda: ja.Totals([0, 90, 0, 14], [1, 2, 1, 2]),
    "LifeTable": lambda: LAW.life_table(np.arange(20, 110)),
    "Fit": lambda: ja.fit(ja.LeeCarter, deaths()),
    "Fit of a law": lambda: ja.fit(ja.Gompertz, deaths(2012)),
    "Fit of sizes": lambda: ja.fit(ja.Lomax, ja.read_losses("simulated-claims")),
    "Fit of counts": lambda: ja.fit(ja.Poisson, ja.Counts([3, 9, 1, 14], [1, 2, 1, 2])),
    "Fit of reserves": lambda: ja.fit(ja.CollectiveReserving, ja.read_claims("vnj-motor")),
    "Fit of a tariff": tariff,
    "Fits": lambda: ja.fit_batch(ja.Lognormal, [np.arange(1.0, 9), np.arange(2.0, 30)]),
    "Draws": lambda: ja.laplace(ja.fit(ja.LeeCarter, deaths()), key=0, draws=50),
    "Posterior": lambda: ja.sample(ja.Lognormal, samples()["north"], key=0),
    "Pooled": lambda: ja.pool(ja.Lognormal, samples(), key=0, method="laplace", vary=["meanlog"]),
    "Estimate": lambda: ja.propagate(
        lambda law: law.hazard(70.0), ja.fit(ja.Gompertz, deaths(2012))
    ),
    "Forecast": lambda: ja.forecast(
        ja.laplace(ja.fit(ja.LeeCarter, deaths()), key=0, draws=50), 5, key=0
    ),
    "Backtest": lambda: ja.backtest(ja.LeeCarter, deaths((1995, 2012)), 3, key=0),
    "Dus": experience,
    "ActualOverExpected": lambda: ja.actual_over_expected(deaths(), LAW, by="age"),
    "Valuation": lambda: ja.value_contract(ja.Contract(65, 20, annuity=1), LAW, interest=0.03),
    "Valuation of many": lambda: ja.value_contract(
        ja.Contract([60, 65], 20, annuity=1), LAW, interest=0
    ),
    "CashFlows": lambda: ja.cash_flows(ja.Contract(65, annuity=1, frequency=12), LAW, interest=0),
    "StopLoss": cover,
    "Reserve by bootstrap": lambda: ja.odp_bootstrap(triangle(), key=0, replicates=200),
    "ReserveTotal": lambda: ja.total_reserve(lines(), 0.5, key=0),
    "ReserveBacktest": squares,
    "Portfolios": lambda: ja.simulate_claims([100, 100], key=0, portfolios=5),
    "Aggregate": lambda: ja.aggregate(claims(), levels=0.99),
    "Aggregate from jit": lambda: jax.jit(lambda c: ja.aggregate(c, levels=0.99, method="normal"))(
        claims()
    ),
    "Reinsured": lambda: ja.reinsure(claims(), ja.Treaty(**LAYER), levels=0.99),
    "TreatyPrice": lambda: ja.price_treaty(claims(), ja.Treaty(**LAYER)),
    "Programme": lambda: ja.Programme(
        [ja.Treaty(**LAYER)], 3.0, 200.0, 0.1, True, ja.Status.CONVERGED
    ),
    "RuinPaths": lambda: ja.simulate_ruin(process(), 2.0, key=0, horizon=5.0, paths=200),
    "Alm": lambda: ja.alm(company(), key=0, scenarios=20_000),
    "Allocation": lambda: ja.Allocation(
        None, {"bonds": 0.7, "shares": 0.3}, {}, 5.0, 9.0, 0.1, True, ja.Status.CONVERGED
    ),
    "BalanceSheets": lambda: ja.roll_forward(company(), years=3, key=0, paths=2000),
}


def kinds_of(result):
    with pytest.raises(ja.InputError, match="unknown kind of plot") as error:
        result.plot("no such kind")
    return str(error.value).partition("choose from ")[2].split(", ")


@pytest.mark.sampled
@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_a_result_plots_and_reports(name, tmp_path):
    result = (QUICK | OTHERS)[name]()
    assert type(result).__name__ == name.split()[0]
    figure, own = pyplot.subplots()
    assert result.plot(ax=own) is own
    assert own.has_data()
    assert pyplot.get_fignums() == [figure.number]
    assert isinstance(result.plot(kind=kinds_of(result)[-1]), Axes)

    page = ja.write_report(result, tmp_path / "report")
    text = page.read_text(encoding="utf-8")
    answer = re.search(r'</h1>\s*<p class="answer">(.*)</p>', text)[1]
    assert answer.endswith(".")
    assert not re.search(r"\bnan\b", re.sub(r'src="[^"]*"', "", text))
    assert text.count("<img") == len(kinds_of(result))
    book = openpyxl.load_workbook(ja.write_report(result, tmp_path / "report.xlsx"))
    assert len(book.sheetnames) == 2 + len(list(page.parent.glob("*.csv")))


def test_every_class_with_a_table_plots_and_is_tried():
    classes = {name: cls for name in ja.__all__ if inspect.isclass(cls := getattr(ja, name))}
    with_tables = {name for name, cls in classes.items() if hasattr(cls, "to_frame")}
    assert with_tables <= {name for name, cls in classes.items() if hasattr(cls, "plot")}
    assert with_tables <= {*QUICK, *OTHERS}


def test_a_plot_shows_the_results_own_figures(taylor_ashe):
    result = ja.chain_ladder(taylor_ashe)
    heights = [bar.get_height() for bar in result.plot("cash_flow").patches]
    np.testing.assert_allclose(heights, result.cash_flow)
    _, pair = pyplot.subplots(1, 2)
    assert result.plot("residuals", pair) is pair[0]
    assert pair[1].has_data()
    with pytest.raises(ja.InputError, match="has 1 panel"):
        result.plot("cash_flow", pair)


def test_what_has_no_report(tmp_path):
    with pytest.raises(ja.InputError, match="no report of a list"):
        ja.write_report([1.0], tmp_path)


def test_reserves_by_segment(tmp_path):
    assert "of 3 segments adds up to" in ja.write_report(lines(), tmp_path).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("level", "words"), [(False, "single premium"), (True, "level premium")])
def test_a_report_names_the_kind_of_premium(level, words, tmp_path):
    contract = ja.Contract(40, term=10, death_benefit=1000)
    result = ja.value_contract(contract, LAW, interest=0.03, level=level)
    assert f"The {words} is" in ja.write_report(result, tmp_path).read_text("utf-8")
