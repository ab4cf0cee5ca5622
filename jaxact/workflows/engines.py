"""The engines by the names that `--uncertainty` gives them."""

import numpy as np
from jax import Array

from jaxact.display import inputs_of
from jaxact.errors import require_choice
from jaxact.inference.bootstrap import bootstrap
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit_at
from jaxact.inference.laplace import laplace, parameter_draws
from jaxact.inference.posterior import Posterior, sample
from jaxact.inference.status import Status, worst

ENGINES = ("laplace", "bootstrap", "nuts", "svi")
_DRAWS = 1000
_DRAWS_PER_CHAIN = 2000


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


def overall_status(fit: Fit, source: Fit | Draws | None) -> Status:
    """The worst status of a fit's parts and of its posterior."""
    statuses = list(np.ravel(np.array(fit.status, object)))
    if isinstance(source, Posterior):
        statuses.append(source.status)
    return worst(statuses)


def fit_behind(draws: Draws) -> Fit:
    """The fit from which they come, if it is still known, and else their own central model."""
    known = inputs_of(draws).get("fit")
    return known if isinstance(known, Fit) else fit_at(draws.model, draws.data)
