"""What `jaxact losses fit --formula` runs."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxact.data import examples
from jaxact.data.losses.covariates import covariates_of, take_covariates
from jaxact.data.tables.words import squeezed
from jaxact.errors import InputError, about
from jaxact.inference.covariates.formula import INTERCEPT, columns_of
from jaxact.inference.covariates.regress import regress
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.models.base import constraints_of
from jaxact.programs import program
from jaxact.studies.base import Fitted
from jaxact.studies.losses import LossRequest, with_uncertainty


class Term(NamedTuple):
    """A coefficient, or a parameter that all rows share, which has no `link`."""

    label: str
    parameter: str
    link: str | None
    estimate: float
    standard_error: float
    lower: float
    upper: float

    @property
    def relativity(self) -> tuple[float, float, float] | None:
        """exp of the estimate and of its interval, where that is a factor on the parameter."""
        if self.link != "log":
            return None
        with np.errstate(over="ignore"):
            return tuple(np.exp([self.estimate, self.lower, self.upper]))


@program
def _means(model: Any, data: Any) -> Any:
    return model._row_model(model._predictors(data.matrices)).mean


@dataclasses.dataclass(frozen=True)
class RegressionStudy(Fitted):
    subject: str
    credit: str | None
    family: str
    fit: Fit
    uncertainty: Fit | Draws | None
    level: float = 0.9

    @property
    def formulas(self) -> dict[str, Any]:
        return dict(self.fit.data.formulas)

    @cached_property
    def terms(self) -> list[Term]:
        """With several formulas, a label begins with its parameter. A failed fit has NaN."""
        terms = []
        for name, value in self.fit.model.parameters.items():
            labels, link = [name], None
            if name in self.formulas:
                prefix = f"{name}: " * (len(self.formulas) > 1)
                labels = [prefix + label for label in self.formulas[name].labels]
                link = self.fit.model._recipe.link_name(name)
            figures = np.full((4, len(labels)), np.nan)
            if self.parameters:
                found = [value, *(part[name] for part in self.parameters[1:4])]
                figures = np.array(list(map(np.ravel, found)))
            terms += [
                Term(label, name, link, *own) for label, own in zip(labels, figures.T, strict=True)
            ]
        return terms

    @property
    def effects(self) -> list[Term]:
        """The coefficients, but for the intercepts."""
        return [term for term in self.terms if term.link and not term.label.endswith(INTERCEPT)]

    @cached_property
    def fitted(self) -> np.ndarray:
        """Each row's mean, from the ground up and for a unit of exposure."""
        return np.asarray(_means(self.fit.model, self.fit.data))


def _formulas(texts: list[str], request: LossRequest, heading: str) -> dict[str, str]:
    """By parameter. One with no left side, or with the fitted column there, is for the mean."""
    formulas: dict[str, str] = {}
    for text in texts:
        name, _, right = (part.strip() for part in text.rpartition("~"))
        if name not in constraints_of(request.model):
            if squeezed(name) not in ("", "mean", squeezed(heading)):
                offered = ", ".join(dict.fromkeys(["mean", *constraints_of(request.model)]))
                raise InputError(
                    f"--formula has {name!r} before its ~; leave that out, or name one of {offered}"
                )
            name = "mean"
        if name in formulas:
            raise InputError(f"--formula is given twice for {name}; join the terms with +")
        if not right:
            raise InputError("--formula is empty; give terms such as 'region + age'")
        formulas[name] = right
    return formulas


def regression_study(
    *, formula: list[str], errors: str, uncertainty: str, draws: int | None, seed: int, **flags: Any
) -> RegressionStudy:
    request = LossRequest(**flags)
    if not request.family or request.model is None:
        raise InputError("--formula needs one --family, such as poisson, gamma or tweedie")
    table = request.open()
    response = table.header[table.mapped[request.role]]
    formulas: dict[str, Any] = _formulas(formula, request, response)
    named = [column for text in formulas.values() for column in columns_of(text)]
    names = list(dict.fromkeys(name for name, _ in named))
    take_covariates(table, names)
    if any(table.header[table.column(name)] == response for name in names):
        raise InputError(f"--formula names {response!r}, which is the column to fit")
    data = request.read(table)
    frame = covariates_of(table, names, [name for name, is_bare in named if is_bare])
    with about(table.source):
        fit = regress(request.model, data, frame, errors=errors, **request.options, **formulas)
    fit, source = with_uncertainty(fit, uncertainty, draws, seed)
    return RegressionStudy(
        request.subject, examples.credit(request.file), request.family, fit, source
    )
