"""The engines by the names that `--uncertainty` gives them."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import inputs_of
from jaxact.errors import FitError, FitWarning, require_choice, warn
from jaxact.inference.bootstrap import bootstrap
from jaxact.inference.draws import Draws, Fitting
from jaxact.inference.fit import Fit, fit_at, fit_fields
from jaxact.inference.laplace import laplace, parameter_draws
from jaxact.inference.posterior import Posterior, sample
from jaxact.inference.solve import LIKELIHOOD, Method
from jaxact.inference.status import Status, worst
from jaxact.models.parts import NOT_IDENTIFIED, ON_BOUNDARY
from jaxact.programs import Effort

ENGINES = ("laplace", "bootstrap", "nuts", "svi")
_DRAWS = 1000
_DRAWS_PER_CHAIN = 2000
_SAME_ESTIMATE = 1e-5  # relative to its size


def draw(
    fit: Fit, method: str, key: Array, draws: int | None, progress: bool | None = True
) -> Draws:
    """Draws of the fitted model. For NUTS and SVI, `draws` counts one of four chains."""
    require_choice("uncertainty", method, ENGINES)
    if method == "laplace":
        return laplace(fit, key=key, draws=draws or _DRAWS)
    if method == "bootstrap":
        return bootstrap(fit, key=key, replicates=draws or _DRAWS, progress=progress)
    return sample(fit, key=key, method=method, draws=draws or _DRAWS_PER_CHAIN, progress=progress)


def draw_for_paths(
    fit: Fit, method: str, key: Array, draws: int | None, progress: bool | None = True
) -> Draws:
    """As `draw`, for a forecast. Each path draws any filtered state itself, so Laplace need not."""
    if method == "laplace":
        return parameter_draws(fit, key, draws or _DRAWS)
    return draw(fit, method, key, draws, progress)


def needs_priors(fit: Fit, method: str | None) -> bool:
    """Whether a posterior is asked for, of a likelihood that does not identify the model."""
    is_bayesian = method in ("nuts", "svi") and fit.criterion == LIKELIHOOD
    return is_bayesian and overall_status(fit, None) == Status.NOT_IDENTIFIED


def resting_on_priors(fit: Fit, source: Draws) -> tuple[Fit, Draws | None]:
    """For a fit that `needs_priors`: the posterior's mode in its place, if the posterior is sound.

    Otherwise the fit has still failed, and has the posterior only if some of its parts are usable.
    """
    if getattr(source, "status", None) != Status.CONVERGED:
        return fit, source if np.any(fit.ok) else None
    warn(
        f"the likelihood alone does not identify the {type(fit.model).__name__} model, so the "
        "figures are the posterior's and depend on its priors. `sample` takes others to compare",
        FitWarning,
    )
    return fit_behind(source), source


def draw_with_fit(fit: Fit, method: str, key: Array, draws: int | None) -> tuple[Fit, Draws | None]:
    """As `draw` for a fit that `needs_priors`, with the outcome of `resting_on_priors`."""
    try:
        return resting_on_priors(fit, draw(fit, method, key, draws))
    except FitError as error:
        if np.any(fit.ok):
            raise
        warn(str(error), FitWarning)
        return fit, None


def is_mode(fit: Fit, source: Fit | Draws | None) -> bool:
    """Whether a fit is that posterior's mode, and no estimate of the likelihood alone."""
    return isinstance(source, Posterior) and fit.model is source.model


def overall_status(fit: Fit, source: Fit | Draws | None) -> Status:
    """The worst status of a fit's parts and of its posterior."""
    statuses = list(np.ravel(np.array(fit.status, object)))
    if isinstance(source, Posterior):
        statuses.append(source.status)
    return worst(statuses)


def _recovered_fitting(draws: Draws) -> Fitting:
    """For draws that hold none, as in an older file.

    If a plain fit from their central model stays there, it has that fit's status. Otherwise it has
    the worse of the two that give draws.
    """
    model = draws.model
    method = Method(type(model), options=tuple(getattr(model, "_options", {}).items()))
    if draws._bayesian:
        return Fitting(method)
    again = fit_fields.at(Effort.LEAST)(method, draws.data, model)
    stays = all(
        np.allclose(getattr(again["model"], name), value, _SAME_ESTIMATE, 0.0, equal_nan=True)
        for name, value in model.parameters.items()
    )
    if stays and np.any(np.asarray(again["status_code"]) < NOT_IDENTIFIED):
        return Fitting(method, again["status_code"], again["iterations"])
    warn(
        "these draws do not record the status, criterion or bounds of their fit, and a plain fit "
        "gives another estimate. It is shown as on a boundary; fit it again to be sure",
        FitWarning,
    )
    return Fitting(method, jnp.full_like(again["status_code"], ON_BOUNDARY))


def fit_behind(draws: Draws) -> Fit:
    """The fit from which they come; for a posterior, its mode."""
    known = inputs_of(draws).get("fit")
    if isinstance(known, Fit):
        return known
    return fit_at(draws.model, draws.data, draws._fitting or _recovered_fitting(draws))
