"""One entry to the four ways of measuring a fit's uncertainty, as `--uncertainty` names them."""

import numpy as np
from jax import Array

from jaxact.errors import InputError
from jaxact.inference.bootstrap import bootstrap
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.laplace import laplace
from jaxact.inference.posterior import Posterior, sample
from jaxact.inference.solve import LIKELIHOOD
from jaxact.inference.status import Status, worst


def draw(fit: Fit, method: str, key: Array, draws: int | None) -> Draws:
    """Draws of the fitted model. For NUTS and SVI, `draws` counts one of four chains."""
    if method == "laplace":
        return laplace(fit, key=key, draws=draws or 1000)
    if method == "bootstrap":
        return bootstrap(fit, key=key, replicates=draws or 1000, progress=True)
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
        progress=True,
        **dict(fit._method.options),
    )


def overall_status(fit: Fit, source: Fit | Draws | None) -> Status:
    """The worst status of a fit's parts and of its posterior."""
    return worst([*np.ravel(np.array(fit.status, object)), *([source.status] if isinstance(source, Posterior) else [])])


def to_save(fit: Fit, source: Fit | Draws | None) -> dict[str, Fit | Draws]:
    """What `--out` saves, by file name."""
    return {"fit.json": fit, "posterior.nc": source} if isinstance(source, Posterior) else {"fit.json": fit}
