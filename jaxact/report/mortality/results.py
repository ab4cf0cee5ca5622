"""The presentation of mortality data and results from Python."""

from typing import Any

import numpy as np

from jaxact.data.mortality.mortality_data import MortalityData, describe, whole
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.models.mortality.life_table import LifeTable
from jaxact.report.document import Plot, thinned
from jaxact.report.mortality import fit as fit_report
from jaxact.report.mortality import fit_plots
from jaxact.report.plots import BLUE, COLOURS, amounts, panels, positive
from jaxact.report.presentation import Presentation, of_study
from jaxact.report.tables import dots, of_table, require_single
from jaxact.studies.mortality_results import MortalityStudy
from jaxact.workflows.mortality.actual_over_expected import ActualOverExpected
from jaxact.workflows.mortality.backtest import Backtest
from jaxact.workflows.mortality.dus import Dus
from jaxact.workflows.mortality.forecast import Forecast

_LINES = 5


def _of_study(fit: Fit, **parts: Any) -> Presentation:
    level = parts["forecast"].level if "forecast" in parts else 0.9
    return of_study("mortality.fit", MortalityStudy("", None, fit, level=level, **parts))


def of_fit(source: Fit | Draws, fit: Fit) -> Presentation:
    return _of_study(fit, uncertainty=None if fit.data.rates_only else source)


def _of_forecast(future: Forecast) -> Presentation:
    """The diagnostics are in the report of its fit, which a forecast does not hold."""
    study = MortalityStudy("", None, None, forecast=future, level=future.level)  # type: ignore[arg-type]
    return Presentation(
        lambda: fit_report.forecast_summary(study),
        lambda: fit_plots.of_the_future(study),
        lambda: {"forecast": future.to_frame(), "life_expectancy": fit_report.expectancies(study)},
    )


def _of_backtest(test: Backtest) -> Presentation:
    return _of_study(test.fit, forecast=test.forecast, backtest=test)


def _of_dus(found: Dus) -> Presentation:
    return _of_study(found.fit, forecast=found.forecast, dus=found)


def _observed_rates(data: MortalityData, by_age: bool) -> Plot:
    rates = positive(np.asarray(data.deaths) / positive(np.asarray(data.exposure)))
    ages, years = whole(data.ages), whole(data.years)
    x, labels, lines = (ages, years, rates.T) if by_age else (years, ages, rates)
    figure, (axis,) = panels(height=4.4)
    for colour, row in zip(COLOURS, thinned(len(labels), _LINES), strict=False):
        name = f"{labels[row]:g}" if by_age else f"Age {labels[row]:g}"
        axis.plot(x, lines[row], ".-", color=colour, linewidth=1, markersize=3, label=name)
    along = "Age" if by_age else data.column_name.capitalize()
    axis.set(xlabel=along, ylabel="Deaths per person-year")
    axis.set_yscale("log" if np.any(rates > 0) else "linear")
    axis.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), reverse=not by_age)
    return Plot(f"Death rates by {along.lower()}", "A cell with no deaths has no point.", figure)


def _curve(title: str, ages: Any, values: Any, scale: str = "linear") -> Plot:
    figure, (axis,) = panels()
    axis.plot(ages, values, color=BLUE)
    axis.set(xlabel="Age", ylabel=title, yscale=scale)
    if scale == "linear":
        amounts(axis.yaxis)
    return Plot(title, "By age.", figure)


def _of_data(data: MortalityData) -> Presentation:
    require_single(np.ndim(data.deaths) == 2, data)
    deaths, exposure = np.nansum(data.deaths), np.nansum(data.exposure, 1)
    answer = f"{deaths:,.0f} deaths in {exposure.sum():,.0f} years lived, at {describe(data)}."
    drawings = {
        "rates": lambda: _observed_rates(data, by_age=True),
        "trends": lambda: _observed_rates(data, by_age=False),
        "exposure": lambda: _curve("Exposure", data.ages, exposure),
    }
    if data.rates_only:
        answer = f"Death rates alone, at {describe(data)}."
        del drawings["exposure"]
    return of_table("Mortality data", lambda: answer, data.to_frame, drawings)


def _of_life_table(table: LifeTable) -> Presentation:
    require_single(table._is_single, table)

    def frame() -> Any:
        import pandas as pd

        columns = {"age": whole(table.ages), "rate": table.rates, "q": table.q}
        columns |= {"survival": table.survival, "life_expectancy": table.life_expectancy()}
        return pd.DataFrame({name: np.asarray(each) for name, each in columns.items()}).dropna()

    def answer() -> str:
        first = frame().iloc[0]
        return f"Life expectancy at age {first['age']:g} is {first['life_expectancy']:.2f} years."

    drawings = {
        "rates": lambda: _curve("Death rate", table.ages, positive(np.asarray(table.rates)), "log"),
        "survival": lambda: _curve("Survival", table.ages, table.survival),
    }
    return of_table("Life table", answer, frame, drawings)


def _of_ratios(found: ActualOverExpected) -> Presentation:
    table = found.to_frame()
    interval = f"{found.level:.0%} interval"

    def draw() -> Plot:
        figures = (table[name].to_numpy() for name in ("ratio", "lower", "upper"))
        return dots("Actual over expected", f"With {interval}s.", list(table["group"]), *figures)

    share = table["actual"].sum() / table["expected"].sum()
    ends = f" ({interval} {table['lower'][0]:.1%} to {table['upper'][0]:.1%})" * (len(table) == 1)
    answer = f"The deaths are {share:.1%} of those expected{ends}."
    return of_table("Actual over expected", lambda: answer, found.to_frame, {"ratio": draw})


PRESENTERS: dict[Any, Any] = {
    Forecast: _of_forecast,
    Backtest: _of_backtest,
    Dus: _of_dus,
    MortalityData: _of_data,
    LifeTable: _of_life_table,
    ActualOverExpected: _of_ratios,
}
