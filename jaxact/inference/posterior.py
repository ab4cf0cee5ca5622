"""Bayesian fits: sampling, diagnostics and ArviZ output."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jaxact.errors import (
    FitError,
    FitWarning,
    InputError,
    require_choice,
    require_count,
    warn,
    warn_of_no_effect,
)
from jaxact.inference import chunks, nuts, svi
from jaxact.inference.bounds import Bounds, derived, normal_bounds, refusal
from jaxact.inference.convergence import convergence
from jaxact.inference.diagnostics import diagnose_nuts, diagnose_svi, doubt, posterior_status
from jaxact.inference.draws import Draws, Fitting
from jaxact.inference.fit import Fit, as_data, warn_if_overdispersed
from jaxact.inference.fixed import FixedValues, normal_fixed
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.prior_words import priors_in_words
from jaxact.inference.progress import label_if_wanted, progress_bar
from jaxact.inference.solve import LIKELIHOOD, Method
from jaxact.inference.status import Status, in_words
from jaxact.inference.summary import parameter_axes
from jaxact.inference.target import Target, locate, supports_of
from jaxact.limits import require_draws
from jaxact.models.base import (
    M,
    Model,
    constraints_of,
    data_status,
    flaw_in_words,
    observed,
    parts_of,
    require_sampling_error,
)
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED
from jaxact.numerics.keys import fold_in, takes_seed
from jaxact.programs import Effort, bind, program

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


_LEAST_DRAWS = 8
_WARMUP = 500
_METHOD_OF = {"warmup": "nuts", "target_accept": "nuts", "steps": "svi"}


class Posterior(Draws[M]):
    """Draws from a posterior, chain after chain.

    Attributes:
        chains: the number of chains; 1 for SVI.
        diagnostics: for NUTS, the worst `r_hat`, `ess_bulk` and `ess_tail`, and the numbers of
            `divergences` and of `truncated` trajectories. For SVI, `pareto_k`.
        status: `converged`, `not_converged`, or `not_identified` if only the priors make it proper.
    """

    _statistics: dict[str, Any]
    chains: int = eqx.field(static=True)
    status: Status = eqx.field(static=True)
    _diagnostics: tuple[tuple[str, float], ...] = eqx.field(static=True)

    @property
    def diagnostics(self) -> dict[str, float]:
        return dict(self._diagnostics)

    @property
    def _bayesian(self) -> bool:
        return True

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """Each parameter's median, standard deviation and interval.

        For NUTS, also its R-hat and sample sizes.
        """
        table = super().summary(level)
        if self.method == "nuts":
            table = table.assign(**convergence_of(self, self.chains))
        return table

    def to_arviz(self, *, log_likelihood: bool = True, predictive_key: Array | None = None) -> Any:
        """An `InferenceData` with ArviZ 0.x, a `DataTree` with 1.x.

        Observations lie along one axis, without the gaps. A key adds posterior predictive draws.
        A pool's new segment has no observations, and so no log-likelihood.
        """
        from jaxact.inference import arviz_adapter

        groups = self._groups()
        seen = np.asarray(observed(self.model, self.data))

        def by_observation(values: Any) -> "xr.Dataset":
            axes = {"y": {"observation": None}}
            return _dataset({"y": np.asarray(values)[:, seen]}, self.chains, axes)

        if log_likelihood and self._is_new_segment:
            warn(
                "a new segment has no data, so its log-likelihood and observed data are left out. "
                "Pass log_likelihood=False",
                FitWarning,
            )
        elif log_likelihood:
            pointwise = self._map(bind(_log_likelihood, self.data))
            groups["log_likelihood"] = by_observation(pointwise)
        if predictive_key is not None:
            groups["posterior_predictive"] = by_observation(self.predictive(predictive_key))
        response = self.model.response(self.data)
        if getattr(response, "shape", None) == seen.shape and not self._is_new_segment:
            import xarray as xr

            groups["observed_data"] = xr.Dataset({"y": ("observation", np.asarray(response)[seen])})
        return arviz_adapter.inference_data(groups)

    @property
    def _doubt(self) -> str:
        """The warning of poor diagnostics, if they are."""
        return doubt(type(self.model).__name__, self.diagnostics, self._statistics, self.chains)

    def _warn_if_failed(self) -> None:
        if self.status == Status.CONVERGED:
            return
        doubts = {
            Status.NOT_CONVERGED: "its draws may not represent it: see its diagnostics",
            Status.NOT_IDENTIFIED: "it rests on the priors, and not on the data",
        }
        warn(
            f"this result comes from a posterior that is {in_words(self.status)}, so "
            f"{doubts[self.status]}",
            FitWarning,
        )

    def _groups(self) -> dict[str, "xr.Dataset"]:
        return {
            "posterior": parameter_dataset(self, self.chains),
            "sample_stats": _dataset(self._statistics, self.chains, {}),
        }


def _log_likelihood(data: Any, _: Array, model: Model) -> Array:
    return model.log_likelihood(data)


def _dataset(
    values: Mapping[str, Any], chains: int, axes: Mapping[str, Mapping[str, Any]]
) -> "xr.Dataset":
    """Arrays of draws as a dataset with `chain` and `draw` axes. An unnamed axis is `part`."""
    import xarray as xr

    variables = {}
    labels: dict[str, Any] = {}
    for name, value in values.items():
        value = np.asarray(value).reshape(chains, -1, *np.shape(value)[1:])
        named = axes.get(name, {"part": None} if value.ndim > 2 else {})
        variables[name] = (["chain", "draw", *named], value)
        labels |= {"chain": np.arange(chains), "draw": np.arange(value.shape[1])}
        labels |= {axis: label for axis, label in named.items() if label is not None}
    return xr.Dataset(variables, labels)


def parameter_dataset(draws: Draws, chains: int) -> "xr.Dataset":
    axes = {name: parameter_axes(draws.model, draws.data, name) for name in draws.model.parameters}
    return _dataset(draws.draws.parameters, chains, axes)


def convergence_of(draws: Draws, chains: int) -> dict[str, np.ndarray]:
    """R-hat and the sample sizes of each entry of the parameters."""
    columns = [
        np.asarray(value).reshape(len(draws), -1) for value in draws.draws.parameters.values()
    ]
    return convergence(np.hstack(columns).reshape(chains, len(draws) // chains, -1))


def unenforced(model: type[Model], priors: Mapping[str, Distribution]) -> Bounds:
    """The supports of the priors that no sampler can hold a parameter to."""
    return {name: ends for name, ends in supports_of(priors).items() if name in derived(model)}


def passed_bound(method: Method, priors: Mapping[str, Distribution], draws: Model) -> str | None:
    """In words, the bound or bounded prior of a derived parameter that some draw has passed."""
    supports = unenforced(method.model, priors)
    return refusal(draws, method.checks) or refusal(draws, supports, "bounded prior")


def require_draws_in_bounds(
    method: Method, priors: Mapping[str, Distribution], draws: Model
) -> None:
    cause = passed_bound(method, priors, draws)
    if cause:
        raise InputError(cause)


def target_of(method: Method, data: Any, priors: Mapping[str, Distribution]) -> Target:
    target = locate(method, data, dict(priors))
    require_draws_in_bounds(method, priors, target.mode)
    if int(target.status_code) == CONVERGED:
        return target
    name = method.model.__name__
    for parameter in unenforced(method.model, priors):
        raise InputError(
            f"{name} derives {parameter} by a normalisation or in closed form, so no engine can "
            "hold it inside its bounded prior. Use a smooth prior that reaches the data"
        )
    cause = (
        flaw_in_words(target.mode, data)
        or "the data may be too thin for the priors, or a prior may lie outside the bounds. Give "
        "tighter priors or more data"
    )
    raise FitError(f"the {name} posterior has no clear mode: {cause}")


@program(effort=Effort.LEAST)
def status_of_data(model: Model, data: Any) -> Array:
    return data_status(model, data)


def sampling_method(
    model: Any, bounds: Bounds | None, fixed: FixedValues | None, priors: Any, options: Any
) -> Method:
    for name in fixed or ():
        if name in (priors or ()):
            raise InputError(f"{name} is fixed, so it takes no prior")
    chosen = tuple(sorted(options.items()))
    method = Method(model, bounds=normal_bounds(bounds), options=chosen, fixed=normal_fixed(fixed))
    method.warn_of_unused_options()
    return method


def require_priors(model: type[Model], priors: Any) -> None:
    for name, prior in (priors or {}).items():
        require_choice(f"{model.__name__} parameter", name, constraints_of(model))
        if not isinstance(prior, Distribution):
            raise InputError(f"the prior of {name} must be a NumPyro distribution, not {prior!r}")


class Tuning(NamedTuple):
    """The settings that only one of the methods has."""

    warmup: int
    target_accept: float
    steps: int = 2000

    def with_given(self, method: str, **settings: Any) -> "Tuning":
        """With those that are not None. It refuses a bad one, and warns of another method's."""
        given = {name: value for name, value in settings.items() if value is not None}
        tuning = self._replace(**given)
        require_count("warmup", tuning.warmup, 1)
        require_count("steps", tuning.steps, 1)
        if not 0 < tuning.target_accept < 1:
            raise InputError(
                f"target_accept must lie between 0 and 1, not {tuning.target_accept!r}"
            )
        for name in given:
            if _METHOD_OF[name] != method:
                why = f"on {method!r}: it is for method={_METHOD_OF[name]!r}"
                warn_of_no_effect(name, why, FitWarning)
        return tuning


def require_settings(model: type[Model], method: str, priors: Any, draws: int, chains: int) -> None:
    require_choice("method", method, ("nuts", "svi"))
    require_count("draws", draws, _LEAST_DRAWS)
    require_count("chains", chains, 1)
    require_priors(model, priors)


def _judged(
    name: str, draws: Draws, statistics: dict[str, Any], chains: int, targets: list[Target]
) -> Posterior:
    """The posterior with its diagnostics and status. It warns of any fault."""
    if draws.method == "nuts":
        found, faults, unusable = diagnose_nuts(convergence_of(draws, chains), statistics, chains)
    else:
        found, faults, unusable = diagnose_svi(statistics)
    thin = [
        target
        for target in targets
        if int(status_of_data(target.mode, target.data)) == NOT_IDENTIFIED
    ]
    if thin:
        flaw = flaw_in_words(thin[0].mode, thin[0].data)
        faults.append(": ".join(filter(None, ["it rests on the priors", flaw])))
    if faults:
        warn(f"the {name} posterior may be unreliable: {'; '.join(faults)}", FitWarning)

    status = posterior_status(unusable, bool(thin))
    common = (draws.draws, draws.model, draws.data, draws.method)
    return Posterior(
        *common, statistics, chains, status, tuple(found.items()), _fitting=draws._fitting
    )


def _require_likelihood_fit(fit: Fit, method: str, data: Any) -> None:
    if data is not None or fit._batched:
        raise InputError("sample takes one fit, which has its own data")
    if fit.criterion != LIKELIHOOD:
        raise InputError(
            f"{method} works on the likelihood; "
            f"with the criterion {fit.criterion} use laplace or bootstrap"
        )


@takes_seed
@with_current_values
def sample(
    model: type[M] | Fit[M],
    data: Any = None,
    *,
    key: Array,
    method: str = "nuts",
    priors: Mapping[str, Distribution] | None = None,
    bounds: Bounds | None = None,
    fixed: FixedValues | None = None,
    draws: int = 2000,
    chains: int = 4,
    warmup: int | None = None,
    target_accept: float | None = None,
    steps: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Posterior[M]:
    """Sample a model's posterior with NumPyro.

    Poor diagnostics give a `FitWarning` that says what to try.

    Source: Hoffman and Gelman (2014) for NUTS, and Vehtari et al. (2021) for its diagnostics;
    Roeder, Wu and Duvenaud (2017) for SVI's gradient, and Yao et al. (2018) for its diagnostic.

    Args:
        model: a subclass of `Model`. Or a `Fit`, which brings its data, bounds, fixed values and
            options.
        data: what the model's likelihood takes.
        key: a JAX random key.
        method: "nuts", or "svi" for a full-rank normal approximation.
        priors: NumPyro distributions by parameter name, in place of the model's defaults. They
            apply to the parameters as they are reported.
        bounds, fixed: as for `fit`. Bounds cut off the priors.
        draws, chains: the result has `draws` for each chain. SVI gives as many, as one chain.
        warmup, target_accept: the iterations that tune NUTS (500), and the acceptance rate they
            aim at (0.85 unless the model asks for more). With SVI they give a warning.
        steps: the optimisation steps of SVI (2,000). With NUTS they give a warning.
        progress: whether to show a bar on a terminal.
        options: the model's own, as for `fit`.
    """
    if isinstance(model, Fit):
        _require_likelihood_fit(model, method, data)
        given = model._method
        bounds = {name: (lower, upper) for name, lower, upper in given.bounds} | dict(bounds or {})
        fixed, options = dict(given.fixed) | dict(fixed or {}), dict(given.options) | options
        data, model = model.data, type(model.model)
    elif data is None:
        raise InputError("sample takes a model class and its data, or a fit")
    setup = sampling_method(model, bounds, fixed, priors, options)
    require_settings(model, method, priors, draws, chains)
    warmup, target_accept, steps = Tuning(_WARMUP, setup.estimation.target_accept).with_given(
        method, warmup=warmup, target_accept=target_accept, steps=steps
    )
    data = as_data(model, data)
    require_sampling_error(data, "a posterior")
    split = parts_of(model).layout.split(data)
    if split is None:
        parts = [data]
    else:
        parts = [chunks.take(split, index) for index in range(chunks.length_of(split))]
    targets = [target_of(setup, part, priors or {}) for part in parts]
    require_draws(draws * chains, chunks.size_of([target.mode for target in targets]))

    if method == "svi":
        draws, chains = draws * chains, 1
    jobs = [
        (target, fold_in(key, part * chains + chain))
        for part, target in enumerate(targets)
        for chain in range(chains)
    ]
    total = len(jobs) * (nuts.segments(warmup, draws) if method == "nuts" else 1)
    with progress_bar(label_if_wanted(method.upper(), progress), total) as advance:

        def run(job: tuple[Target, Array]) -> Any:
            target, own_key = chunks.for_this_thread(*job)
            if method == "nuts":
                models, statistics = nuts.run_chain(
                    target, own_key, warmup, draws, target_accept, advance
                )
            else:
                models, statistics = jax.device_get(svi.run(target, own_key, steps, draws))
                advance(1)
            return jax.device_get((target.finished(models, own_key), statistics))

        runs = chunks.in_threads(run, jobs)

    def join(*leaves: np.ndarray) -> np.ndarray:
        by_part = np.stack(leaves).reshape(len(parts), chains * draws, *leaves[0].shape[1:])
        return by_part[0] if split is None else np.moveaxis(by_part, 0, 1)

    models, statistics = jax.tree.map(join, *runs)
    mode = targets[0].mode if split is None else chunks.stack([target.mode for target in targets])
    fitting = Fitting(setup, priors=priors_in_words(priors))
    plain = Draws(jax.device_put(models), jax.device_put(mode), data, method, _fitting=fitting)
    require_draws_in_bounds(setup, priors or {}, models)
    warn_if_overdispersed(plain.model, data)
    return _judged(model.__name__, plain, statistics, chains, targets)
