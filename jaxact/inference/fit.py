"""Point fits."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.errors import FitError, FitWarning, InputError, listed, warn
from jaxact.frames import as_pandas
from jaxact.inference import chunks, padding
from jaxact.inference.bounds import (
    Bounds,
    breaks_bounds,
    normal_bounds,
    refusal,
    require_honoured,
    require_present,
)
from jaxact.inference.covariance import STATE_DRAWS, delta_method
from jaxact.inference.draws import Fitting
from jaxact.inference.estimate import Estimate, normal_estimate
from jaxact.inference.first_call import effort_for, may_pad
from jaxact.inference.fixed import FixedValues, normal_fixed
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.overdispersion import ParameterCount, PearsonTest, caution, overdispersion
from jaxact.inference.solve import LIKELIHOOD, Method, over_parts, solve
from jaxact.inference.status import ADVICE, in_words, named
from jaxact.inference.summary import parameter_table
from jaxact.models.base import (
    M,
    Model,
    data_status,
    defines,
    observed,
    parts_of,
    with_fields,
)
from jaxact.models.parts import NOT_CONVERGED, NOT_IDENTIFIED, ON_BOUNDARY
from jaxact.numerics.tracing import array_library, is_traced, on_device, on_host, without_gradient
from jaxact.programs import Bound, Effort, bind, for_function, program

if TYPE_CHECKING:
    import pandas as pd


class Fit(eqx.Module, Plottable, Generic[M]):
    """A fitted model with its data. It is a pytree, so it can be returned from `jit` and `vmap`.

    A batch, and a law fitted to several years, hold one value per member along leading axes.

    Attributes:
        model: the model at the estimate.
        data: what it was fitted to.
        loglik: the log-likelihood there, whichever criterion was used.
        deviance: the deviance, or None if the model defines no residuals.
        status_code: `status` as an integer from 0 to 3, for use under `jit`.
        iterations: the optimiser's steps.
    """

    model: M
    data: Any
    loglik: Array
    deviance: Array | None
    status_code: Array
    iterations: Array
    _method: Method = eqx.field(static=True)
    _batched: bool = eqx.field(static=True, default=False)

    @property
    def status(self) -> Any:
        """A `Status`, which equals its string, or an array of them."""
        return named(self.status_code)

    @property
    def ok(self) -> Array:
        """Whether the estimate is usable: converged, or on a boundary."""
        return on_device(on_host(self.status_code) < NOT_IDENTIFIED)

    @property
    def criterion(self) -> str:
        """The name of what was optimised."""
        return self._method.criterion

    @property
    def message(self) -> str:
        """The cause of the worst status and what to try; empty if every fit converged."""
        codes = np.asarray(self.status_code)
        if not codes.any():
            return ""
        worst = codes.max()
        is_worst = codes == worst
        if self._batched:
            members = np.flatnonzero(is_worst.reshape(len(codes), -1).any(1))
            return f"{listed('member', members)}: {self[int(members[0])].message}"
        model, data = self.model, self.data
        where = ""
        if codes.ndim:
            layout = parts_of(model).layout
            data, model = chunks.take((layout.split(data), model), int(codes.argmax()))
            axis, labels = layout.axis(None, self.data) or ("part", np.arange(len(codes)))
            where = f" for {listed(axis, np.asarray(labels)[is_worst])}"
        status = named(worst)
        broken = refusal(model, self._method.checks) if worst == NOT_CONVERGED else None
        explained = data_status(model, data) == worst or worst == ON_BOUNDARY
        diagnosis = parts_of(model).diagnosis
        flaw = diagnosis.cause(model, data) if explained else diagnosis.ridge(model, data)
        cause = broken or flaw or ADVICE[status]
        return f"the {type(model).__name__} fit is {in_words(status)}{where}: {cause}"

    @property
    def _warning(self) -> str:
        """The `message`, unless it tells only of a boundary that is usual for the model."""
        codes, diagnosis = np.asarray(self.status_code), parts_of(self.model).diagnosis
        is_on_boundary = codes.shape == () and codes == ON_BOUNDARY
        return "" if is_on_boundary and diagnosis.is_usual(self.model, self.data) else self.message

    @property
    def n_parameters(self) -> Array:
        """The number of free parameters, with the effective number in any filtered state."""
        return self._per_fit(ParameterCount(tuple(dict(self._method.fixed))))

    @property
    def overdispersion(self) -> Array:
        """The data's variance over a Poisson model's, if it is significantly larger; otherwise 1.

        Standard errors are too small by the root of this.
        """
        ok, found = on_host((self.ok, self._per_fit(overdispersion).ratio))
        return on_device(array_library(ok, found).where(ok, found, 1.0))

    @property
    def _pearson_test(self) -> PearsonTest:
        """The test behind `overdispersion`, of a concrete fit."""
        return self._per_fit(overdispersion).where(self.ok)

    @property
    def n_observations(self) -> Array:
        """The number of observations in the likelihood."""
        return self._per_fit(_count_observations)

    @property
    def aic(self) -> Array:
        """Akaike's information criterion."""
        parameters, loglik = on_host((self.n_parameters, self.loglik))
        return on_device(2 * parameters - 2 * loglik)

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion."""
        return jnp.log(self.n_observations) * self.n_parameters - 2 * self.loglik

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """Each parameter with its standard error and interval, by the delta method."""
        fields = [name for name in Estimate._fields if name != "monte_carlo_error"]
        found = self._parameter_estimates(level)
        return parameter_table(found, fields, self.model, self.data, self._batched)

    def to_frame(self) -> "pd.DataFrame":
        """`summary`, with its labels as columns."""
        return self.summary().reset_index()

    _repr_html_ = as_html

    def __getitem__(self, index: Any) -> "Fit[M]":
        """A member, or a selection of members, of the result of `fit_batch`."""
        if not self._batched:
            raise TypeError("only the result of fit_batch can be indexed")
        part = chunks.take(self, index)
        return Fit(
            model=part.model,
            data=part.data,
            loglik=part.loglik,
            deviance=part.deviance,
            status_code=part.status_code,
            iterations=part.iterations,
            _method=self._method,
            _batched=part.loglik.ndim == self.loglik.ndim,
        )

    def __repr__(self) -> str:
        name = self._method.model.__name__
        if is_traced(self.status_code):
            return f"Fit({name}, traced)"
        if self.loglik.ndim:
            tally = Counter(self.status.ravel())
            counts = ", ".join(f"{count} {status}" for status, count in tally.items())
            return f"Fit({name}, {self.loglik.size} fits: {counts})"
        parts = [name, self.status, f"loglik={float(self.loglik):.4f}"]
        for key, value in self.model.parameters.items():
            if not value.ndim:
                parts.append(f"{key}={float(value):.6g}")
        return f"Fit({', '.join(parts)})"

    def _propagate(
        self, function: Callable[[Any], Any], level: float, hidden: bool = True
    ) -> Estimate:
        """By the delta method. `hidden` says that the function may read a filtered state."""
        self._require_ok()
        hidden = hidden and bool(self._method.estimation.hidden)
        value, error = self._at_estimates(_delta_with_state if hidden else delta_method, function)
        return normal_estimate(value, error, level, STATE_DRAWS if hidden else None)

    def _at_estimates(self, job: Any, function: Callable[[Any], Any]) -> Any:
        """`job(function, method, data, model, ok)` for each member and part."""
        members = (self.data, self.model, self.ok)
        width = None
        if self._batched:
            width, _ = chunks.plan(chunks.size_of(self.data) // len(self.ok), None)
        elif may_pad(self._method, *members) and not padding.enlarges(self._method.model):
            members = (padding.with_room(self._method.model, self.data), *members[1:])
        run, function = for_function(_each_estimate, function)
        found = run(job, self._method, width, function, members)
        return found if is_traced(found) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], found)

    @property
    def _fitting(self) -> Fitting:
        return Fitting(self._method, self.status_code, self.iterations)

    def _parameter_estimates(self, level: float) -> Estimate:
        return self._propagate(bind(_parameters), level, hidden=False)

    def _per_fit(self, function: Any) -> Any:
        return _per_fit(function, self._method, self._batched, self.data, self.model)

    def _require_ok(self) -> None:
        """Raise unless at least one member is usable."""
        if is_traced(self.status_code):
            return
        if not np.any(np.asarray(self.status_code) < NOT_IDENTIFIED):
            raise FitError(self.message)

    def _require_single(self, job: str) -> None:
        if self._batched:
            raise InputError(f"{job} takes one fit; pick a member of the batch with fits[i]")
        self._require_ok()


def _parameters(model: Model) -> dict[str, Array]:
    return model.parameters


def _delta_with_state(*arguments: Any) -> Any:
    return delta_method(*arguments, hidden=True)  # type: ignore[misc]


@program(static_argnums=(0, 1, 2))
def _each_estimate(
    job: Any, method: Method, width: int | None, function: Bound, members: Any
) -> Any:
    """A batch has a `width`."""

    def one(member: Any) -> Any:
        return over_parts(method.model, partial(job, function, method), *member)

    return one(members) if width is None else chunks.map_members(one, members, width)


def _count_observations(data: Any, model: Model) -> Array:
    """Data whose rows each stand for several has its own count."""
    own = getattr(data, "_observations", None)
    return jnp.sum(observed(model, data)) if own is None else own


@program(static_argnums=(0, 1, 2))
def _map_fits(function: Any, cls: type[Model], batched: bool, data: Any, model: Model) -> Any:
    one = partial(over_parts, cls, function)
    return (jax.vmap(one) if batched else one)(data, model)


def _per_fit(
    function: Any,
    method: Method,
    batched: bool,
    data: Any,
    model: Model,
    effort: Effort = Effort.LEAST,
) -> Any:
    """`function(data, model)` for each member and part."""
    run = _map_fits.at(effort)
    if batched or effort == Effort.FULL or not may_pad(method, data, model):
        return run(function, method.model, batched, data, model)
    found = run(function, method.model, False, *padding.pair_with_room(model, data))
    return padding.without_room(method.model, found, data)


def _as_array(value: Any) -> Array:
    array = jnp.asarray(value if is_traced(value) else np.asarray(value))
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array


def as_data(model: type[Model], data: Any) -> Any:
    """Data as a pytree of arrays: a list becomes an array, and a DataFrame a dict of columns."""
    data = parts_of(model).layout.accept(model, as_pandas(data))
    if isinstance(data, eqx.Module):
        return data
    if hasattr(data, "columns"):
        data = {name: data[name] for name in data.select_dtypes(["number", "bool"]).columns}
    try:
        return jax.tree.map(_as_array, data, is_leaf=lambda node: isinstance(node, list))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"data must be arrays of numbers, or a dict or tuple of them: {error}"
        ) from None


def _goodness(data: Any, model: Model, weights: Array | None) -> tuple[Array, Array | None]:
    def total(terms: Array) -> Array:
        return jnp.sum(terms if weights is None else weights * terms)

    loglik = total(model.log_likelihood(data))
    deviance = total(model.residuals(data) ** 2) if defines(model, "residuals") else None
    return loglik, deviance


def _whole_start(given: Model, default: Model) -> Model:
    """The user's start in the shapes of the default one, which fills in what an option adds."""
    require_present(default, given.parameters, "a start value")
    lacking = [
        name
        for name, value in vars(default).items()
        if getattr(given, name) is None and value is not None
    ]
    given = with_fields(given, **{name: getattr(default, name) for name in lacking})
    return jax.tree.map(lambda value, like: jnp.broadcast_to(value, like.shape), given, default)


def warn_if_overdispersed(
    model: Model, data: Any, ok: Any = True, effort: Effort = Effort.LEAST
) -> None:
    """For one concrete fit, or a posterior's mode."""
    found = _per_fit(overdispersion, Method(type(model)), False, data, model, effort)
    message = caution(model, [found.where(ok)])
    if message:
        warn(message, FitWarning)


@program(static_argnums=0)
def fit_fields(
    method: Method, data: Any, start: Model | None = None, weights: Array | None = None
) -> dict[str, Any]:
    if start is not None:
        start = _whole_start(start, over_parts(method.model, method.start, data))
    model, code, iterations = solve(method, data, start, weights)
    if method.checks:
        broken = over_parts(
            method.model, lambda _, one: breaks_bounds(one, method.checks), data, model
        )
        code = jnp.where(broken & (code < NOT_IDENTIFIED), NOT_CONVERGED, code)
    loglik, deviance = over_parts(method.model, _goodness, data, model, weights)
    return {
        "model": model,
        "loglik": loglik,
        "deviance": deviance,
        "status_code": code,
        "iterations": iterations,
    }


def fit_at(model: Model, data: Any, fitting: Fitting) -> Fit:
    """A model as it stands, with its log-likelihood. A posterior's mode counts as converged."""
    loglik, deviance = over_parts(type(model), _goodness, data, model, None)
    zeros = jnp.zeros(loglik.shape, int)
    codes = zeros if fitting.status_code is None else fitting.status_code
    iterations = zeros if fitting.iterations is None else fitting.iterations
    return Fit(model, data, loglik, deviance, codes, iterations, fitting.method)


def _single_fit_fields(
    method: Method, data: Any, start: Model | None, effort: Effort
) -> dict[str, Any]:
    run = fit_fields.at(effort)
    if effort == Effort.FULL or start is not None or not may_pad(method, data):
        return run(method, data, start)
    fields = run(method, padding.with_room(method.model, data), None)
    return padding.without_room(method.model, fields, data)


def _report(result: Fit, effort: Effort) -> None:
    """Raise or warn of what is wrong with a concrete fit."""
    codes = np.asarray(result.status_code)
    if np.any(codes == NOT_CONVERGED):
        require_honoured(result.model, result._method.checks)
    message = result._warning
    if message:
        warn(message, FitWarning)
    warn_if_overdispersed(result.model, result.data, codes < NOT_IDENTIFIED, effort)


@with_current_values
def fit(
    model: type[M],
    data: Any,
    *,
    criterion: str = LIKELIHOOD,
    solver: str = "newton",
    bounds: Bounds | None = None,
    fixed: FixedValues | None = None,
    start: Model | None = None,
    max_iterations: int = 500,
    **options: Any,
) -> Fit[M]:
    """Fit a model class to data, by maximum likelihood unless another `criterion` is named.

    It works under `jit`, `vmap` and `grad`; the gradient with respect to the data comes from the
    implicit function theorem. Outside them, any status but `converged` gives a `FitWarning` with
    the cause, but for a boundary that is usual for the model.

    Args:
        model: a subclass of `Model`.
        data: what the model's likelihood takes.
        criterion: "likelihood", or one that the model offers.
        solver: "newton", or jaxopt's "lbfgs", "lbfgsb" or "levenberg-marquardt".
        bounds: `(lower, upper)` by parameter name, with None for no bound. No fit needs them.
            An active bound on a parameter that is normalised or has a closed form is refused.
        fixed: values by parameter name, which are then known and not estimated.
        start: a model to start from. No fit needs one.
        max_iterations: the most steps that the solver takes.
        options: the model's own, which its `start` declares.
    """
    method = Method(
        model,
        criterion,
        solver,
        normal_bounds(bounds),
        max_iterations,
        from_start=start is not None,
        options=tuple(sorted(options.items())),
        fixed=normal_fixed(fixed),
    )
    method.warn_of_unused_options()
    if start is not None and type(start) is not model:
        raise InputError(f"start must be a {model.__name__}, not {type(start).__name__}")
    return _fit_by(method, data, start)


def _fit_by(method: Method, data: Any, start: Model | None) -> Fit:
    data = as_data(method.model, data)
    effort = effort_for(method, data)
    result = Fit(**_single_fit_fields(method, data, start, effort), data=data, _method=method)
    if not is_traced(result.status_code):
        _report(without_gradient(result), effort)
    return result


def refitted(earlier: Fit[M], data: Any) -> Fit[M]:
    """The same model and settings on other data, from the model's own start."""
    return _fit_by(dataclasses.replace(earlier._method, from_start=False), data, None)
