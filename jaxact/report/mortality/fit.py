"""A mortality study as a JSON record, a summary and tables."""

from collections import Counter
from typing import Any

import numpy as np

from jaxact.data.mortality.mortality_data import age_label, describe, whole
from jaxact.inference.estimate import Estimate
from jaxact.registry import MORTALITY_MODELS
from jaxact.report.document import (
    Summary,
    TextTable,
    number,
    status_in_words,
    thinned,
    with_interval,
)
from jaxact.report.mortality import backtest_and_dus
from jaxact.report.uncertainty import (
    interval_figures,
    interval_header,
    median_column,
    median_figures,
    point_facts,
    point_name,
    uncertainty_facts,
    uncertainty_record,
)
from jaxact.studies.mortality_results import MortalityStudy
from jaxact.workflows.mortality.forecast import Forecast
from jaxact.workflows.mortality.life_tables import life_table

_ROWS = 9
_FORECAST_YEARS_SHOWN = 6
_PAST_YEARS_SHOWN = 5
_OLDEST_SHOWN = 90  # a short forecast follows only the very old to the end of life


def record(study: MortalityStudy) -> dict[str, Any]:
    """The keys of `--json`."""
    fit, data, forecast = study.fit, study.fit.data, study.forecast
    result: dict[str, Any] = {
        "model": study.model_name,
        "criterion": fit.criterion,
        "status": study.status,
        "message": fit.message,
        "loglik": np.sum(study.where_ok(fit.loglik)),
        "deviance": np.sum(study.where_ok(fit.deviance)),
        "parameters": dict(study.estimates),
        "ages": whole(data.ages),
        "years": whole(data.years),
        "fitted_years": whole(data.years),
    }
    for name, value in fit.model._constants.items():
        result["parameters"][name] = study.where_ok(value)
    result["parameters"] |= study.deaths
    result["overdispersion"] = fit.overdispersion if study.has_data else None
    if np.ndim(fit.loglik):
        result["by_year"] = {
            "status": fit.status,
            "loglik": study.where_ok(fit.loglik),
            "deviance": study.where_ok(fit.deviance),
        }
    if study.parameters:
        result["standard_errors"] = study.parameters.standard_error
        result["uncertainty"] = uncertainty_record(study.uncertainty, study.parameters, study.level)
        expectancy = study.life_expectancy._asdict()
        result["life_expectancy"] = {"ages": study.headline_ages, "years": study.years} | expectancy
    result |= {name: whole(labels) for name, labels in fit.model._labels().items()}
    result |= study.validity
    if forecast:
        result["ages"] = forecast.ages
        for name in ("drift", "sigma", "years", "median", "lower", "upper"):
            result[name] = getattr(forecast, name)
        result["monte_carlo_error"] = forecast.rates.monte_carlo_error
        passing = [shock for shock in forecast.shocks if shock.kind != "lasting"]
        result["shocks"] = [year for shock in passing for year in shock.years]
        result["shock_details"] = [shock._asdict() for shock in forecast.shocks]
        result["references"] = dict(forecast.references)
    if forecast and not study.backtest:
        ages, lives = study.cohort_life_expectancy
        result["cohort_life_expectancy"] = {
            "ages": ages,
            "year": forecast.years[0],
            **lives._asdict(),
        }
    return result | backtest_and_dus.record(study)


def _data_in_words(study: MortalityStudy, data: Any) -> str:
    if not study.has_data:
        return f"none: a new segment, at {describe(data)}"
    deaths = np.asarray(data.deaths)
    observed = np.isfinite(deaths) & (np.asarray(data.exposure) > 0)
    if data.rates_only:
        return f"{describe(data)}, rates alone in {observed.sum():,} cells"
    return f"{describe(data)}, {deaths[observed].sum():,.0f} deaths in {observed.sum():,} cells"


def _statuses(study: MortalityStudy) -> str:
    fit = study.fit
    if not np.ndim(fit.loglik):
        return status_in_words(study.status)
    counts = ", ".join(
        f"{count} {status_in_words(name, short=True)}"
        for name, count in Counter(fit.status).items()
    )
    return f"{status_in_words(study.status)} (one fit per {fit.data.column_name}: {counts})"


def _goodness_facts(study: MortalityStudy) -> dict[str, str]:
    fit = study.fit
    deviance = np.sum(np.asarray(fit.deviance))
    facts = {
        "Log-likelihood": number(np.sum(np.asarray(fit.loglik)), ",.2f"),
        "Deviance": number(deviance, ",.2f"),
    }
    if study.parameters and study.traits.likelihood == "Poisson":
        freedom = int(np.sum(fit.n_observations - fit.n_parameters))
        facts["Deviance"] += f" on {freedom:,} degrees of freedom"
    typical = " in a typical year" if np.ndim(fit.loglik) else ""
    variances = {
        "dispersion": "quasi-Poisson: the variance is {:.3g} times the mean",
        "contagion": "negative binomial: the variance is M + {:.3g} M² for a mean M",
    }
    for name, value in study.deaths.items():
        facts["Deaths"] = variances[name].format(np.median(value)) + typical
    times = np.median(np.asarray(fit.overdispersion))
    if times > 1:
        facts["Dispersion"] = (
            f"{times:.1f} times Poisson's{typical}, so the intervals are too narrow"
        )
    return facts


def _validity_facts(study: MortalityStudy) -> dict[str, str]:
    negative, turning = study.validity.values()
    probability = np.nanmax(negative)
    age = np.nanmin(turning)
    return {
        "Negative intensity": f"a probability of up to {probability:.2g} within the data's ages",
        "Survival falls": "at all ages" if np.isinf(age) else f"up to age {age:.1f}",
    }


def _forecast_facts(future: Forecast, has_k: bool) -> dict[str, str]:
    drift = (
        f"{number(future.drift, '.4f')} a year, standard deviation {number(future.sigma, '.4f')}"
    )
    facts = {"Drift of k" if has_k else "Drift of log rates": drift}
    if future.shocks:
        facts["Shocks"] = "; ".join(map(str, future.shocks))
    if future.references:
        facts["References"] = ", ".join(f"{name} ({years})" for name, years in future.references)
    return facts


def _facts(study: MortalityStudy) -> dict[str, str]:
    fit = study.fit
    facts = {"Data": _data_in_words(study, fit.data)}
    if study.credit:
        facts["Source"] = study.credit
    likelihood = "likelihood" if study.deaths else f"{study.traits.likelihood} likelihood"
    facts["Criterion"] = likelihood if fit.criterion == "likelihood" else fit.criterion
    facts["Status"] = _statuses(study)
    if study.has_data and np.asarray(fit.ok).all() and not fit.data.rates_only:
        facts |= _goodness_facts(study)
    if fit.data.rates_only:
        facts["Uncertainty"] = "unknown, as the rates have no exposure"
    elif study.parameters:
        facts |= uncertainty_facts(study.uncertainty)
        medians = "life expectancies, and the estimates in the parameters' file or sheet"
        at_point = "the likelihood, the fitted rates," if study.has_data else "the rates,"
        facts |= point_facts(study, f"{at_point} and parameters not marked as medians", medians)
    if study.traits.can_be_negative and study.usable:
        facts |= _validity_facts(study)
    if study.forecast:
        facts |= _forecast_facts(study.forecast, "kt" in fit.model.parameters)
    return facts | backtest_and_dus.facts(study)


def _parameter_table(
    study: MortalityStudy, along: str, labels: list[str], names: list[str]
) -> TextTable:
    columns = {}
    for name in names:
        columns[name] = (study.estimates[name], ".5g")
        if study.parameters:
            columns[f"s.e. {name}"] = (study.parameters.standard_error[name], ".2g")
    shown = thinned(len(labels), _ROWS)
    rows = [
        [labels[row], *(number(values[row], form) for values, form in columns.values())]
        for row in shown
    ]
    part = f" ({len(shown)} of {len(labels)})" if len(shown) < len(labels) else ""
    return TextTable(f"Parameters by {along}{part}", [along, *columns], rows)


def _scalar_table(study: MortalityStudy) -> TextTable:
    header = ["", point_name(study), *median_column(study)]
    if study.parameters:
        header += interval_header(study.level)
    rows = []
    for name, value in study.estimates.items():
        errors = interval_figures(study.parameters, name) if study.parameters else []
        rows.append([name, *map(number, [value, *median_figures(study, name), *errors])])
    return TextTable("Parameters", header, rows)


def _parameter_tables(study: MortalityStudy) -> list[TextTable]:
    """A table for each axis that parameters lie along."""
    if not any(value.ndim for value in study.estimates.values()):
        return [_scalar_table(study)]
    names: dict[str, list[str]] = {}
    labels = {}
    for name in study.estimates:
        along, positions = study.axis(name)
        names.setdefault(along, []).append(name)
        labels[along] = [f"{position:g}" for position in np.asarray(positions)]
    if "age" in labels:
        data = study.fit.data
        labels["age"] = list(map(age_label, np.asarray(data.ages), np.asarray(data.widths)))
    return [_parameter_table(study, along, labels[along], names[along]) for along in labels]


def _with_interval(result: Estimate, at: Any) -> str:
    parts = (result.estimate, result.lower, result.upper)
    estimate, lower, upper = (number(part[at], ".2f") for part in parts)
    return f"{estimate} ({lower} to {upper})"


def _life_expectancy_table(study: MortalityStudy) -> tuple[TextTable, str]:
    """With its last figure as a sentence."""
    past = len(study.source.data.years)
    if study.forecast:
        last = past - 1
        shown = [last + row for row in thinned(len(study.years) - last, _FORECAST_YEARS_SHOWN)]
    else:
        shown = thinned(past, _PAST_YEARS_SHOWN)
    columns = range(len(study.headline_ages))
    rows = []
    expectancy = study.life_expectancy_in(list(shown))
    for place, row in enumerate(shown):
        cells = [_with_interval(expectancy, (place, column)) for column in columns]
        rows.append([str(study.years[row]), *cells])
    along = study.source.data.column_name
    header = [along, *(f"at age {age:g}" for age in study.headline_ages)]
    kind = "Period" if along == "year" else "Cohort"
    table = TextTable(f"{kind} life expectancy, with {study.level:.0%} intervals", header, rows)
    known = np.flatnonzero(np.isfinite(expectancy.estimate[:, -1]))
    if not known.size:
        return table, ""
    figures = (
        part[known[-1], -1] for part in (expectancy.estimate, expectancy.lower, expectancy.upper)
    )
    year = study.years[shown[known[-1]]]
    when = f"for those born in {year}" if kind == "Cohort" else f"at the rates of {year}"
    subject = f"Life expectancy at age {study.headline_ages[-1]:g}{f', {when},' * bool(year)}"
    verb = "is forecast at" if study.forecast else "is"
    years = with_interval(figures, ".2f", study.level).replace(" ", " years ", 1)
    return table, f"{subject} {verb} {years}."


def _job(study: MortalityStudy) -> str:
    if study.backtest:
        return "back-test"
    if study.dus:
        return "DUS forecast"
    return "forecast" if study.forecast else "fit"


def _of_life_expectancy(study: MortalityStudy) -> tuple[list[TextTable], str]:
    period, answer = _life_expectancy_table(study)
    if study.forecast:
        ages, result = study.cohort_life_expectancy
        if ages[0] <= _OLDEST_SHOWN:
            header = [f"age in {study.forecast.years[0]}", "years left"]
            rows = [[f"{age:g}", _with_interval(result, row)] for row, age in enumerate(ages)]
            return [period, TextTable("Cohort life expectancy", header, rows)], answer
    return [period], answer


def summary(study: MortalityStudy) -> Summary:
    tables: list[TextTable] = []
    answer = "" if study.usable else f"The fit {status_in_words(study.status)}."
    if study.backtest:
        answer = backtest_and_dus.answer(study.backtest)
    elif study.parameters or study.forecast:
        tables, answer = _of_life_expectancy(study)
    tables += backtest_and_dus.tables(study) or (_parameter_tables(study) if study.usable else [])
    title = f"{MORTALITY_MODELS.title(study.model_name)} {_job(study)}: {study.subject}"
    return Summary(title, _facts(study), tables, answer)


def forecast_summary(study: MortalityStudy) -> Summary:
    """Of a study that has a forecast and no fit."""
    future = study.forecast
    assert future
    facts = {"Data": _data_in_words(study, future.data)} | uncertainty_facts(future)
    facts |= _forecast_facts(future, "kt" in getattr(future.model, "base", future.model).parameters)
    return Summary("Mortality forecast", facts, *_of_life_expectancy(study))


def expectancies(study: MortalityStudy) -> Any:
    import pandas as pd

    index = pd.MultiIndex.from_product([study.years, study.headline_ages], names=["year", "age"])
    lives = {name: np.ravel(values) for name, values in study.life_expectancy._asdict().items()}
    return pd.DataFrame(lives, index).reset_index()


def frames(study: MortalityStudy) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name."""

    data = study.fit.data
    cells = {name: np.ravel(values, "F") for name, values in study.cells.items()}

    fitted_years = whole(data.years)[np.broadcast_to(study.fit.ok, data.years.shape)]
    year = study.years[-1] if study.forecast else fitted_years[-1]
    table = life_table(study.source, year=year, level=study.level).reset_index()
    table.insert(0, "year", year)

    source = study.fit if study.uncertainty is None else study.uncertainty
    result = {
        "parameters": source.summary(study.level).reset_index(),
        "fitted": data.to_frame().assign(**cells),
        "life_expectancy": expectancies(study),
        "life_table": table,
    }
    if study.forecast:
        result["forecast"] = study.forecast.to_frame()
    return result | backtest_and_dus.frames(study)
