"""What the commands' studies share: the engines as `--uncertainty` names them, a status, and what to save."""

from typing import Any

import numpy as np
from jax import Array

from jaxact.errors import InputError, require_choice
from jaxact.inference.bootstrap import bootstrap
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.laplace import laplace
from jaxact.inference.posterior import Posterior, sample
from jaxact.inference.solve import LIKELIHOOD
from jaxact.inference.status import Status, worst


def draw(fit: Fit, method: str, key: Array, draws: int | None, progress: bool = True) -> Draws:
    """Draws of the fitted model. For NUTS and SVI, `draws` counts one of four chains."""
    require_choice("uncertainty", method, ("laplace", "bootstrap", "nuts", "svi"))
    if method == "laplace":
        return laplace(fit, key=key, draws=draws or 1000)
    if method == "bootstrap":
        return bootstrap(fit, key=key, replicates=draws or 1000, progress=progress)
    if fit.criterion != LIKELIHOOD:
        raise InputError(
            f"{method} works on the likelihood; with the criterion {fit.criterion} use laplace or bootstrap"
        )
    return sample(
        type(fit.model),
        fit.data,
        key=key,
        method=method,
        draws=draws or 2000,
        progress=progress,
        **dict(fit._method.options),
    )


def overall_status(fit: Fit, source: Fit | Draws | None) -> Status:
    """The worst status of a fit's parts and of its posterior."""
    return worst([*np.ravel(np.array(fit.status, object)), *([source.status] if isinstance(source, Posterior) else [])])


def to_save(fit: Fit, source: Fit | Draws | None) -> dict[str, Fit | Draws]:
    """What `--out` saves, by file name."""
    return {"fit.json": fit, "posterior.nc": source} if isinstance(source, Posterior) else {"fit.json": fit}


class Computed:
    """A study with no fit: it has succeeded if it exists."""

    usable = True

    @property
    def status(self) -> Status:
        return Status.CONVERGED

    @property
    def saved(self) -> dict[str, Any]:
        return {}
