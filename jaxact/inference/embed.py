"""A jaxact model inside a user's own NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from jaxact.errors import InputError
from jaxact.inference.bounds import Bounds
from jaxact.inference.fit import as_data
from jaxact.inference.fixed import FixedValues
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.posterior import require_priors, sampling_method, target_of, unenforced
from jaxact.models.base import M, parts_of, require_sampling_error, working


@with_current_values
def embed(
    model: type[M],
    data: Any,
    *,
    likelihood: bool = True,
    priors: Mapping[str, dist.Distribution] | None = None,
    bounds: Bounds | None = None,
    fixed: FixedValues | None = None,
    **options: Any,
) -> Callable[[str], M]:
    """A function that draws the model at a named site of your own NumPyro model, and returns it.

    Call `embed` once, outside that model: it finds the posterior's mode and curvature for `data`.
    The site is then nearly a standard normal, whatever the parameters' scales and correlations.
    It adds the priors, and each parameter is recorded as "site.parameter". A dispersion is
    integrated out of the likelihood; it and any filtered state keep their value at the mode.

    Args:
        model, data, priors, bounds, fixed, options: as for `sample`.
        likelihood: whether the site also adds the likelihood of `data`. If not, the data only sets
            the scale, and your model must add a likelihood of its own.
    """
    method = sampling_method(model, bounds, fixed, priors, options)
    require_priors(model, priors)
    for name in (*method.checks, *unenforced(model, priors or {})):
        raise InputError(f"{model.__name__} derives {name}, so `embed` can hold it to no bound")
    data = as_data(model, data)
    require_sampling_error(data, "a posterior")
    if parts_of(model).layout.split(data) is not None:
        raise InputError(f"{model.__name__} is fitted to each year apart: embed one year at a time")
    target = target_of(method, data, priors or {})
    hidden = {name: getattr(target.mode, name) for name in method.estimation.hidden}

    def site(name: str) -> M:
        standard = dist.Normal(jnp.zeros(len(target.centre)), 1.0).to_event(1)
        z = numpyro.sample(name, standard.mask(False))
        drawn = target.model(z)
        density = -target.potential(z)
        if not likelihood:
            density -= target.density.log_likelihood(working(drawn, data))
        numpyro.factor(f"{name}.density", density)
        for parameter, value in drawn.parameters.items():
            numpyro.deterministic(f"{name}.{parameter}", value)
        return target.mode.replace(**drawn.parameters) if hidden else drawn  # type: ignore[return-value]

    return site
