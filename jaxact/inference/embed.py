"""A jaxact model inside a user's own NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from jaxact.errors import FitWarning, InputError, warn
from jaxact.inference.bounds import Bounds
from jaxact.inference.fit import as_data
from jaxact.inference.fixed import FixedValues
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.posterior import require_priors, sampling_method, target_of, unenforced
from jaxact.inference.prior_draws import can_draw_prior, prior_draw
from jaxact.models.base import M, Model, parts_of, require_sampling_error, working


class _SiteDistribution(dist.Independent):
    """A standard normal, whose single draws come from `forwards` unless that gives None.

    NumPyro asks for a single draw only to run a model forwards. Its strategies for start values
    ask for a batch, even of one, and so stay near the mode however wide the priors are.
    """

    pytree_aux_fields = ("forwards",)

    def __init__(self, size: int, forwards: Callable[[Array], Array | None]) -> None:
        self.forwards = forwards
        super().__init__(dist.Normal(jnp.zeros(size), 1.0), 1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        z = None if sample_shape else self.forwards(key)
        return jax.random.normal(key, self.shape(sample_shape)) if z is None else z


class _Watcher(Messenger):
    """Tells whether `block` hides a sample site, as it does from one guide of several."""

    def process_message(self, msg: dict[str, Any]) -> None:
        self._message = msg

    @property
    def is_hidden(self) -> bool:
        return bool(self._message.get("stop"))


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

    Run forwards, as by `Predictive` with no posterior samples, the site draws from the priors
    alone. Where they cannot be drawn from, as when a parameter has none, it warns.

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

    has_prior_draws = bool(can_draw_prior(target))

    def sampled(name: str) -> tuple[Array, Model]:
        from_prior: list[tuple[Array, Model]] = []
        watcher, is_predictive = _Watcher(), numpyro.get_mask() is False

        def forwards(key: Array) -> Array | None:
            if watcher.is_hidden and not is_predictive:  # a guide is looking for its start
                return None
            if has_prior_draws:
                from_prior.append(prior_draw(target, key))
                return from_prior[-1][0]
            warn(
                f"the site {name!r} is run forwards, but its draws are not from the prior: they "
                f"lie around the {model.__name__} fit to the data given to `embed`. Prior draws "
                "need a proper prior on each parameter, with mass inside the bounds, and no "
                "parameter that is normalised or held. With `likelihood=False`, NUTS samples any "
                "proper prior",
                FitWarning,
            )
            return None

        with watcher:
            z = numpyro.sample(name, _SiteDistribution(len(target.centre), forwards).mask(False))
        return next((own for own in from_prior if own[0] is z), None) or (z, target.model(z))

    def site(name: str) -> M:
        z, drawn = sampled(name)
        density = -target.potential(z)
        if not likelihood:
            density -= target.density.log_likelihood(working(drawn, data))
        numpyro.factor(f"{name}.density", density)
        for parameter, value in drawn.parameters.items():
            numpyro.deterministic(f"{name}.{parameter}", value)
        return target.mode.replace(**drawn.parameters) if hidden else drawn  # type: ignore[return-value]

    return site
