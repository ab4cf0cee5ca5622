"""One entry to the four ways of measuring a fit's uncertainty, as `--uncertainty` names them."""

from jax import Array

from jaxact.errors import InputError
from jaxact.inference.bootstrap import bootstrap
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.laplace import laplace
from jaxact.inference.solve import LIKELIHOOD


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
    from jaxact.inference.posterior import sample

    return sample(
        type(fit.model),
        fit.data,
        key=key,
        method=method,
        draws=draws or 2000,
        progress=True,
        **dict(fit._method.options),
    )
