"""The plots of a mortality report."""

from functools import partial
from typing import Any

import numpy as np

from jaxact.data.mortality.mortality_data import age_label, whole
from jaxact.inference.estimate import empirical_estimate
from jaxact.models.mortality.base import central_ages
from jaxact.models.mortality.life_table import LifeTable
from jaxact.report.document import Drawings, Plot, thinned
from jaxact.report.plots import BLUE, COLOURS, GREY, ORANGE, band, heat_map, panels, positive
from jaxact.studies.mortality_results import MortalityStudy
from jaxact.workflows.mortality.backtest import Backtest
from jaxact.workflows.mortality.dus import Dus
from jaxact.workflows.mortality.forecast import Forecast, path_rates

_SYMBOLS = {"ax": "a(x)", "bx": "b(x)", "kt": "k(t)", "alpha": "α", "beta": "β", "gamma": "γ"}
_SYMBOLS |= {"kt2": "k2(t)", "kt3": "k3(t)", "gc": "g(t - x)", "mu0": "μ0", "sigma": "σ"}
_ON_LOG_SCALE = ("beta", "mu0", "A")
_YEARS_SHOWN = 3
_AGES_SHOWN = 5
_ENOUGH_DEATHS_A_YEAR = 5


def _fit(study: MortalityStudy) -> Plot:
    data, cells = study.fit.data, study.cells
    ages = np.asarray(central_ages(data.ages, data.widths))
    years = whole(data.years)
    observed = positive(cells["observed_rate"])
    is_gap = np.isnan(cells["observed_rate"]) & study.has_data
    fitted = positive(np.where(is_gap, np.nan, cells["fitted_rate"]))
    figure, (axis,) = panels(height=4.4)
    for colour, column in zip(COLOURS, thinned(len(years), _YEARS_SHOWN), strict=False):
        axis.plot(ages, observed[:, column], "o", color=colour, markersize=3, alpha=0.6)
        axis.plot(ages, fitted[:, column], color=colour, linewidth=1.4, label=str(years[column]))
    axis.set(yscale="log", xlabel="Age", ylabel="Deaths per person-year")
    axis.legend(frameon=False)
    if not study.has_data:
        return Plot("Rates", "The model's rates for a new segment, which has no data.", figure)
    bottom, _ = axis.get_ylim()
    axis.set_ylim(bottom=max(bottom, np.nanmin(observed) / 10))
    caption = (
        "Observed rates (points) and fitted rates (lines). A cell with no deaths has no point."
    )
    return Plot("Fit", caption, figure)


def _residuals(study: MortalityStudy) -> Plot:
    data, residuals = study.fit.data, study.cells["residual"]
    ages, years, widths = map(np.asarray, (data.ages, data.years, data.widths))
    figure, (axis,) = panels(height=4.6 if len(years) > 1 else 3.0)
    caption = (
        "Deviance residuals. If the model holds, they show no pattern and about 95% lie within ±2."
    )
    if len(years) == 1:
        axis.axhspan(-2, 2, color=BLUE, alpha=0.1, linewidth=0)
        axis.plot(ages, residuals[:, 0], "o", color=BLUE, markersize=4)
        axis.set(xlabel="Age", ylabel="Deviance residual")
        return Plot("Residuals", caption, figure)
    every_year = np.arange(years[0], years[-1] + 2)
    grid = np.full((len(ages), len(every_year) - 1), np.nan)
    grid[:, (years - years[0]).astype(int)] = residuals
    top = ages[-1] + (1 if np.isinf(widths[-1]) else widths[-1])
    age_edges = np.append(ages, top) - 0.5
    heat_map(axis, every_year - 0.5, age_edges, grid, "Deviance residual")
    axis.set(xlabel=data.column_name.capitalize(), ylabel="Age")
    caption += " Red is more deaths than fitted; a diagonal stripe is a cohort effect."
    return Plot("Residuals", caption, figure)


def _parameters(study: MortalityStudy) -> Plot:
    estimates = study.estimates
    figure, axes = panels(len(estimates), height=3.0)
    for axis, (name, values) in zip(axes, estimates.items(), strict=True):
        along, labels = study.axis(name)
        lower = upper = values
        if study.parameters:
            lower, upper = study.parameters.lower[name], study.parameters.upper[name]
        if name in _ON_LOG_SCALE and np.nanmin(values) > 0:
            axis.set_yscale("log")
            lower = np.maximum(lower, values / 10)
        if study.traits.by_year and study.forecast:
            trend = study.forecast.model
            axis.plot(trend.times, getattr(trend, name), color=ORANGE, linewidth=1.2)
        estimated = study.fit.model._estimated(name)
        values, lower, upper = (
            np.where(estimated, part, np.nan) for part in (values, lower, upper)
        )
        band(axis, np.asarray(labels), values, lower, upper)
        axis.set(xlabel=along.capitalize(), title=_SYMBOLS.get(name, name))
    caption = f"Estimates with {study.level:.0%} intervals."
    if study.traits.by_year and study.forecast:
        caption += " Orange is the smoothed trend."
    return Plot("Parameters", caption, figure)


def _fan(study: MortalityStudy, forecast: Forecast) -> Plot:
    data, years, test = forecast.data, forecast.years, study.backtest
    past = whole(data.years)
    deaths = np.nansum(np.asarray(data.deaths), 1)
    # Ages with few deaths would fill the chart with noise.
    solid = np.flatnonzero(deaths >= min(_ENOUGH_DEATHS_A_YEAR * len(past), np.median(deaths)))
    figure, (axis,) = panels(height=5.0)
    for colour, row in zip(COLOURS, solid[thinned(len(solid), _AGES_SHOWN)], strict=False):
        observed = positive(study.history["observed_rate"][row])
        axis.plot(past, observed, "o", color=colour, markersize=2.5, alpha=0.6)
        axis.plot(past, study.history["fitted_rate"][row], color=colour, linewidth=1)

        label = f"Age {age_label(float(data.ages[row]), float(data.widths[row]))}"
        curves = (forecast.median[row], forecast.lower[row], forecast.upper[row])
        band(axis, years, *curves, colour, label)
        inner = empirical_estimate(path_rates(forecast.draws, row, len(years)), None, level=0.5)
        axis.fill_between(years, inner.lower, inner.upper, color=colour, alpha=0.25, linewidth=0)
        if test:
            axis.plot(test.years, positive(test.observed[row]), "x", color=colour, markersize=4)
    axis.set(yscale="log", xlabel="Year", ylabel="Deaths per person-year")
    axis.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    before = "Observed and fitted rates" if study.has_data else "The model's past rates"
    caption = f"{before}, then the forecast with its 50% and {forecast.level:.0%} intervals."
    if study.backtest:
        caption += " Crosses are the rates that came; the bands leave out their Poisson noise."
    if study.dus:
        caption += " The points are the population's; the lines are the insured's."
    return Plot("Forecast", caption, figure)


def _life_expectancy(study: MortalityStudy) -> Plot:
    data, result, ages = study.source.data, study.life_expectancy, study.headline_ages
    cells = study.history
    crude = np.where(np.isnan(cells["observed_rate"]), cells["fitted_rate"], cells["observed_rate"])
    crude_table = LifeTable(data.ages, crude, data.widths)
    observed = np.asarray(crude_table.life_expectancy(ages))
    past = whole(data.years)
    label = "Population" if study.dus else "Observed rates"
    figure, axes = panels(len(ages))
    for column, axis in enumerate(axes):
        middle, lower, upper = (
            part[:, column] for part in (result.estimate, result.lower, result.upper)
        )
        band(axis, study.years, middle, lower, upper, label="Model")
        if study.has_data:
            axis.plot(past, observed[column], "o", color=ORANGE, markersize=3, label=label)
        title = f"At age {ages[column]:g}"
        axis.set(xlabel=data.column_name.capitalize(), ylabel="Years", title=title)
    axes[0].legend(frameon=False)
    caption = f"Remaining life expectancy at each year's rates, with {study.level:.0%} intervals."
    if np.isfinite(np.asarray(data.widths)[-1]):
        oldest = float(data.ages[-1] + data.widths[-1] - 1)
        caption += f" Rates above age {oldest:g} are extrapolated by Gompertz's law."
    return Plot("Life expectancy", caption, figure)


def _coverage(test: Backtest) -> Plot:
    inside = np.ma.masked_invalid(test.inside)
    views = (("Year", test.years, inside.mean(0)), ("Age", test.ages, inside.mean(1)))
    figure, axes = panels(2, height=3.2)
    for axis, (name, labels, shares) in zip(axes, views, strict=True):
        axis.plot(labels, shares, "o-", color=BLUE, markersize=3)
        axis.axhline(test.forecast.level, color=ORANGE, linewidth=1)
        axis.set(xlabel=name, ylabel="Share inside", ylim=(-0.02, 1.02))
    caption = "The share of held-out rates inside their intervals. Orange is what they promise."
    return Plot("Coverage", caption, figure)


def _ratio(result: Dus) -> Plot:
    ages, smooth = result.forecast.ages, result.smooth_ratio
    figure, (axis,) = panels()
    band(axis, ages, smooth.estimate, smooth.lower, smooth.upper, label="Bayesian smooth")
    axis.plot(ages, result.ratio, color=ORANGE, label="Used in the forecast")
    observed = result.deaths / positive(result.expected)
    axis.plot(ages, observed, "o", color=GREY, markersize=3, label="Observed")
    top = 1.5 * max(1.0, result.ratio.max())
    axis.set(xlabel="Age", ylabel="Insured over population", ylim=(0, top))
    axis.legend(frameon=False)
    return Plot("Ratio", "Insured deaths over those expected at population rates.", figure)


def of_the_future(study: MortalityStudy) -> Drawings:
    """The fan of any forecast, and life expectancy."""
    fan = {"forecast": partial(_fan, study, study.forecast)} if study.forecast else {}
    return {**fan, "life_expectancy": partial(_life_expectancy, study)}


def drawings(study: MortalityStudy) -> Drawings:
    found: dict[str, Any] = {} if study.forecast else {"fit": partial(_fit, study)}
    found |= of_the_future(study)
    if study.backtest:
        found["coverage"] = partial(_coverage, study.backtest)
    if study.dus:
        found["ratio"] = partial(_ratio, study.dus)
    found["fit"] = partial(_fit, study)
    if study.has_data:
        found["residuals"] = partial(_residuals, study)
    if any(value.ndim for value in study.estimates.values()):
        found["parameters"] = partial(_parameters, study)
    return found
