"""A mortality study as a JSON record, a summary and tables."""

from collections import Counter
from typing import Any

import numpy as np

from jaxact.data.mortality import age_label, describe, whole
from jaxact.inference.status import in_words
from jaxact.report.document import Summary, Table, number, thinned
from jaxact.report.uncertainty import uncertainty_facts, uncertainty_record
from jaxact.workflows.life_tables import life_table
from jaxact.workflows.mortality import Study

_TITLES = {"makeham": "Makeham", "gompertz": "Gompertz", "lee-carter": "Lee-Carter"}
_ROWS = 9


def record(study: Study) -> dict[str, Any]:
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
    if study.model_name == "gompertz":
        result["parameters"]["alpha"] = 0 * study.estimates["beta"]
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
        result["life_expectancy"] = {"ages": study.headline_ages, "years": study.years, **expectancy}
    if forecast:
        result |= {name: getattr(forecast, name) for name in ("drift", "sigma", "years", "median", "lower", "upper")}
        result["monte_carlo_error"] = forecast.rates.monte_carlo_error
    return result


def _facts(study: Study) -> dict[str, str]:
    fit, data = study.fit, study.fit.data
    status = in_words(study.status)
    if np.ndim(fit.loglik):
        counts = ", ".join(f"{count} {in_words(name)}" for name, count in Counter(fit.status).items())
        status += f" (one fit per year: {counts})"
    deaths = np.asarray(data.deaths)
    observed = np.isfinite(deaths) & (np.asarray(data.exposure) > 0)
    facts = {"Data": f"{describe(data)}, {deaths[observed].sum():,.0f} deaths in {observed.sum():,} cells"}
    if study.credit:
        facts["Source"] = study.credit
    facts |= {
        "Criterion": "Poisson likelihood" if fit.criterion == "likelihood" else fit.criterion,
        "Status": status,
    }
    if np.all(fit.ok):
        facts["Log-likelihood"] = number(np.sum(np.asarray(fit.loglik)), ",.2f")
        facts["Deviance"] = number(np.sum(np.asarray(fit.deviance)), ",.2f")
    if study.parameters:
        freedom, deviance = (
            int(np.sum(fit.n_observations - fit.n_parameters)),
            np.sum(np.asarray(fit.deviance)),
        )
        if "Deviance" in facts:
            facts["Deviance"] += f" on {freedom:,} degrees of freedom"
            if freedom and deviance > 2 * freedom:
                facts["Dispersion"] = f"{deviance / freedom:.1f} times Poisson's, so the intervals are too narrow"
        facts |= uncertainty_facts(study.uncertainty)
    if study.forecast:
        facts["Drift of k"] = (
            f"{number(study.forecast.drift, '.4f')} a year, standard deviation {number(study.forecast.sigma, '.4f')}"
        )
    return facts


def _parameter_table(study: Study, along: str, labels: list[str], names: list[str]) -> Table:
    columns = {}
    for name in names:
        columns[name] = study.estimates[name]
        if study.parameters:
            columns[f"s.e. {name}"] = study.parameters.standard_error[name]
    shown = thinned(len(labels), _ROWS)
    rows = [
        [
            labels[row],
            *(number(values[row], ".2g" if " " in name else ".5g") for name, values in columns.items()),
        ]
        for row in shown
    ]
    part = f" ({len(shown)} of {len(labels)})" if len(shown) < len(labels) else ""
    return Table(f"Parameters by {along}{part}", [along, *columns], rows)


def _parameter_tables(study: Study) -> list[Table]:
    data = study.fit.data
    years = [str(year) for year in whole(data.years)]
    if not study.is_law:
        ages = list(map(age_label, np.asarray(data.ages), np.asarray(data.widths)))
        return [
            _parameter_table(study, "age", ages, ["ax", "bx"]),
            _parameter_table(study, "year", years, ["kt"]),
        ]
    if len(years) > 1:
        return [_parameter_table(study, "year", years, list(study.estimates))]
    errors = study.parameters[1:4] if study.parameters else ()
    rows = [[name, number(value), *(number(part[name]) for part in errors)] for name, value in study.estimates.items()]
    header = ["", "estimate", "s.e.", f"{(1 - study.level) / 2:.0%}", f"{(1 + study.level) / 2:.0%}"]
    return [Table("Parameters", header[: len(rows[0])], rows)]


def _life_expectancy_table(study: Study) -> Table:
    result, past = study.life_expectancy, len(study.fit.data.years)
    shown = [past - 1 + row for row in thinned(len(study.years) - past + 1, 6)] if study.forecast else thinned(past, 5)
    rows = []
    for row in shown:
        figures = zip(result.estimate[row], result.lower[row], result.upper[row], strict=True)
        cells = ["{} ({} to {})".format(*(number(value, ".2f") for value in three)) for three in figures]
        rows.append([str(study.years[row]), *cells])
    header = ["year", *(f"at age {age:g}" for age in study.headline_ages)]
    return Table(f"Period life expectancy, with {study.level:.0%} intervals", header, rows)


def summary(study: Study) -> Summary:
    tables = _parameter_tables(study) if study.usable else []
    if study.parameters:
        tables.append(_life_expectancy_table(study))
    job = "forecast" if study.forecast else "fit"
    return Summary(f"{_TITLES[study.model_name]} {job}: {study.subject}", _facts(study), tables)


def frames(study: Study) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name."""
    import pandas as pd

    cells = study.fit.data.to_frame().assign(**{name: np.ravel(values, "F") for name, values in study.cells.items()})
    index = pd.MultiIndex.from_product([study.years, study.headline_ages], names=["year", "age"])
    expectancy = pd.DataFrame(
        {name: np.ravel(values) for name, values in study.life_expectancy._asdict().items()}, index
    )
    fitted = whole(study.fit.data.years)[np.broadcast_to(study.fit.ok, study.fit.data.years.shape)]
    year = study.years[-1] if study.forecast else fitted[-1]
    table = life_table(study.source, year=year, level=study.level).reset_index()
    table.insert(0, "year", year)
    result = {
        "parameters": (study.fit if study.uncertainty is None else study.uncertainty)
        .summary(study.level)
        .reset_index(),
        "fitted": cells,
        "life_expectancy": expectancy.reset_index(),
        "life_table": table,
    }
    return result | ({"forecast": study.forecast.to_frame()} if study.forecast else {})
