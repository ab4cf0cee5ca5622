"""A regression as a JSON record, a summary and tables."""

from typing import Any

import numpy as np

from jaxact.inference.covariates.regression import PEARSON_ERRORS
from jaxact.report.document import (
    Summary,
    TextTable,
    amount,
    number,
    status_in_words,
    with_interval,
)
from jaxact.report.losses.fit import data_in_words
from jaxact.report.uncertainty import (
    interval_header,
    point_facts,
    uncertainty_facts,
    uncertainty_record,
)
from jaxact.studies.regression import RegressionStudy, Term

_ROWS = 80
_ENDS = ("estimate", "lower", "upper")


def _references(study: RegressionStudy) -> dict[str, str]:
    """The level that each category's others are measured against."""
    return {
        formula.factors[place].expression: formula.factors[place].levels[
            formula.factors[place].reference
        ]
        for formula in study.formulas.values()
        for product in formula.products
        for place, is_reduced in product
        if is_reduced
    }


def record(study: RegressionStudy) -> dict[str, Any]:
    """The keys of `--json`."""
    fit, terms = study.fit, study.terms

    def by_label(field: str) -> dict[str, float]:
        return {term.label: getattr(term, field) for term in terms}

    result = {
        "family": study.family,
        "status": study.status,
        "message": fit.message,
        "loglik": fit.loglik if study.usable else None,
        "aic": fit.aic if study.usable else None,
        "observations": fit.n_observations,
        "formulas": {name: formula.text for name, formula in study.formulas.items()},
        "links": {term.parameter: term.link for term in terms if term.link},
        "references": _references(study),
        "errors": fit.model._recipe.errors,
        "coefficients": {term.label: term.estimate for term in terms if term.link},
        "parameters": by_label("estimate"),
        "standard_errors": by_label("standard_error"),
        "relativities": {
            term.label: dict(zip(_ENDS, term.relativity, strict=True))
            for term in terms
            if term.relativity
        },
    }
    if study.parameters:
        found = uncertainty_record(study.uncertainty, study.parameters, study.level)
        result["uncertainty"] = found | {end: by_label(end) for end in ("lower", "upper")}
    return result


def _coefficient_row(term: Term, has_relativities: bool) -> list[str]:
    """With relativities the interval is theirs, and otherwise the coefficient's."""
    ends = term.relativity or (np.nan, term.lower, term.upper)
    cells = [term.estimate, term.standard_error, *(ends if has_relativities else ends[1:])]
    return [term.label, *map(number, cells)]


def _tables(study: RegressionStudy) -> list[TextTable]:
    error, *interval = interval_header(study.level)
    tables = []
    for name in study.formulas:
        terms = [term for term in study.terms if term.parameter == name]
        is_log = terms[0].relativity is not None
        title = f"Coefficients of {name} ({terms[0].link} link)"
        if len(terms) > _ROWS:
            title += f": the first {_ROWS}; --out has all"
        header = ["", "coefficient", error, *["relativity"] * is_log, *interval]
        tables.append(
            TextTable(title, header, [_coefficient_row(t, is_log) for t in terms[:_ROWS]])
        )
    shared = [[term.label, *map(amount, term[3:])] for term in study.terms if not term.link]
    if shared:
        tables.append(TextTable("Shared parameters", ["", "estimate", error, *interval], shared))
    return tables


def _answer(study: RegressionStudy) -> str:
    if not study.usable:
        return f"The fit {status_in_words(study.status)}."
    if not study.effects:
        first = study.terms[0]
        figures = first.relativity or (first.estimate, first.lower, first.upper)
        name = first.parameter if first.relativity else first.label
        return f"With no covariates, the {name} is {with_interval(figures, '.4g', study.level)}."
    term = max(
        study.effects,
        key=lambda each: np.nan_to_num(abs(each.estimate) / (each.standard_error or np.inf)),
    )
    figures = term.relativity or (term.estimate, term.lower, term.upper)
    kind = "factor" if term.relativity else "coefficient"
    size = with_interval(figures, ".4g", study.level)
    return f"The clearest effect is that of {term.label}: a {kind} of {size}."


def summary(study: RegressionStudy) -> Summary:
    fit = study.fit
    facts = {"Data": data_in_words(fit.data.data)}
    if study.credit:
        facts["Source"] = study.credit
    facts["Family"] = study.family
    facts["Formula"] = "; ".join(f"{name} ~ {each.text}" for name, each in study.formulas.items())
    references = _references(study)
    if references:
        facts["Against"] = ", ".join(f"{name} = {level}" for name, level in references.items())
    facts["Status"] = status_in_words(study.status)
    if study.usable:
        facts["Log-likelihood"] = number(fit.loglik, ",.2f")
        facts["AIC"] = number(fit.aic, ",.2f")
        facts |= uncertainty_facts(study.uncertainty)
        facts |= point_facts(
            study,
            "the coefficients and the likelihood",
            "the estimates of the posterior's summary()",
        )
        if fit.model._recipe.errors == PEARSON_ERRORS and study.uncertainty is fit:
            facts["Uncertainty"] = "expected information, with Pearson's dispersion"
    tables = _tables(study) if study.usable else []
    return Summary(f"Regression: {study.subject}", facts, tables, _answer(study))


def frames(study: RegressionStudy) -> dict[str, Any]:
    """The CSV tables of `--out`, by file name."""
    import pandas as pd

    table = pd.DataFrame(study.terms)
    headings = ["relativity", "relativity_lower", "relativity_upper"]
    table[headings] = [term.relativity or (np.nan,) * 3 for term in study.terms]
    return {"coefficients": table.rename(columns={"label": "term"})}
