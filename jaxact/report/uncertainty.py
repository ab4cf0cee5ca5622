"""How any command describes the source of its intervals."""

from typing import Any

from jaxact.inference.diagnostics import least_sample_size
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate
from jaxact.workflows.engines import is_mode

ENGINE_NAMES = {"laplace": "Laplace", "bootstrap": "bootstrap", "nuts": "NUTS", "svi": "SVI"}


def uncertainty_record(source: Any, parameters: Estimate, level: float) -> dict[str, Any]:
    """The method, the parameters' intervals and the engine's diagnostics."""
    record = {
        "method": getattr(source, "method", "laplace"),
        "level": level,
        "lower": parameters.lower,
        "upper": parameters.upper,
    }
    if isinstance(source, Draws):
        record |= {
            "draws": len(source),
            "failed": source.failed,
            "monte_carlo_error": parameters.monte_carlo_error,
        }
    return record | getattr(source, "diagnostics", {})


def interval_header(level: float) -> list[str]:
    """The headings of a standard error and of the two ends of an interval."""
    return ["s.e.", f"{(1 - level) / 2:.0%}", f"{(1 + level) / 2:.0%}"]


def interval_figures(parameters: Estimate, name: str) -> list[Any]:
    """One parameter's figures under `interval_header`."""
    return [parameters.standard_error[name], parameters.lower[name], parameters.upper[name]]


def uncertainty_facts(source: Any) -> dict[str, str]:
    if not isinstance(source, Draws):
        return {"Uncertainty": "Laplace (delta method)"}
    text = f"{ENGINE_NAMES[source.method]}, {len(source):,} draws"
    found = getattr(source, "diagnostics", {})
    if source.failed:
        text += f"; {source.failed} refits failed"
    if "r_hat" in found:
        least = least_sample_size(found)
        text += f"; R-hat {found['r_hat']:.3f}, effective sample size {least:,.0f}"
        text += f", {found['divergences']} divergences"
    if "pareto_k" in found:
        text += f"; Pareto's k {found['pareto_k']:.2f}"
    return {"Uncertainty": text} | prior_facts(source._fitting.priors if source._fitting else "")


def prior_facts(priors: str) -> dict[str, str]:
    return {"Priors": f"{priors}; otherwise the model's own"} if priors else {}


def _is_posterior(source: Any) -> bool:
    return isinstance(source, Draws) and source._bayesian


def point_name(study: Any) -> str:
    """The heading of a study's point estimates. Beside a posterior, "estimate" is its median."""
    if not _is_posterior(study.uncertainty):
        return "estimate"
    return "mode" if is_mode(study.fit, study.uncertainty) else "point fit"


def median_column(study: Any) -> list[str]:
    """The heading that goes with `median_figures`."""
    return ["median"] * _is_posterior(study.uncertainty)


def median_figures(study: Any, name: str) -> list[Any]:
    """A parameter's median, if the study has a posterior."""
    return [study.parameters.estimate[name]] if _is_posterior(study.uncertainty) else []


def point_facts(study: Any, figures: str, medians: str) -> dict[str, str]:
    """Beside a posterior, which `figures` are at a point, and which are its `medians`."""
    if not _is_posterior(study.uncertainty):
        return {}
    point = "At the mode" if is_mode(study.fit, study.uncertainty) else "At the point fit"
    return {point: figures, "Posterior medians": medians}
