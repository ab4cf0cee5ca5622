"""What a model declares in order to get every engine."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxact.errors import InputError

Module = TypeVar("Module", bound=eqx.Module)

# Status codes, from best to worst. `jaxact.Status` names them.
CONVERGED, ON_BOUNDARY, NOT_IDENTIFIED, NOT_CONVERGED = range(4)


def as_float(value: Any) -> Array:
    """A float64 array, so that integers can be differentiated too."""
    return jnp.asarray(value, dtype=float)


def with_fields(module: Module, **values: Any) -> Module:
    """A copy of a module with other values in some fields. It skips `__init__`, so the shapes may change."""
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    if unknown := values.keys() - fields.keys():
        raise InputError(f"{type(module).__name__} has no field {min(unknown)!r}; it has {', '.join(fields)}")
    return build(type(module), fields | values)


def build(cls: type[Module], fields: Mapping[str, Any]) -> Module:
    """A module from the values of its fields, made as JAX remakes a pytree."""
    module = object.__new__(cls)
    for field in dataclasses.fields(cls):
        object.__setattr__(module, field.name, fields[field.name])
    return module


def parameter(constraint: Any = constraints.real) -> Any:
    """Declare a field of a `Model` as a parameter to estimate.

    `constraint` is one of `numpyro.distributions.constraints`, or a function of `(model, data)` that
    returns one. Such a function may read the parameters whose constraints are fixed. An estimate may lie
    exactly on a closed bound (`nonnegative`, `greater_than_eq`, `less_than_eq`), never on an open one.
    A parameter that `start` sets to None is not part of the fit.
    """
    return eqx.field(
        converter=lambda value: None if value is None else as_float(value), metadata={"constraint": constraint}
    )


class Step(NamedTuple):
    """One proposal of a damped Newton method.

    Attributes:
        candidate: the point after the step.
        gain: the rise in log-likelihood from the current point to the candidate.
        decrement: gᵀH⁻¹g for the damped Hessian H; NaN where H is not positive definite.
        status_code: the status that the fit gets if it ends here; 0 for converged.
    """

    candidate: Any
    gain: Array
    decrement: Array
    status_code: Array


def step_status(regular: Array, on_bound: Array) -> Array:
    """The status code of an optimum, given whether its Hessian is regular and whether it lies on a bound."""
    return jnp.where(regular, jnp.where(on_bound, ON_BOUNDARY, CONVERGED), NOT_IDENTIFIED)


class Criterion(NamedTuple):
    """A way to fit other than by maximum likelihood. Its functions take `(model, data)`.

    Attributes:
        loss: what is minimised, by observation, on the scale of a negative log-likelihood.
        residuals: for Levenberg-Marquardt: half their squares are the loss.
        start: improves the model's start value.
        complete: sets in closed form the parameters that are not `searched`.
        searched: the parameters that the optimiser moves; all of them by default.
        replicas: from the data and the model's options, stacked data sets whose estimates are averaged.
    """

    loss: Callable[[Any, Any], Array]
    residuals: Callable[[Any, Any], Array] | None = None
    start: Callable[[Any, Any], Any] | None = None
    complete: Callable[[Any, Any], Any] | None = None
    searched: tuple[str, ...] | None = None
    replicas: Callable[..., Any] | None = None


class Model(eqx.Module):
    """An immutable pytree of parameters, with the likelihood of its data.

    Declare the parameters with `parameter`, then write `start` and either `distribution` or
    `log_likelihood`. Data is any pytree of arrays. Every method must be traceable by JAX.
    """

    @classmethod
    def start(cls, data: Any) -> Self:
        """A start value computed from the data, strictly inside the constraints.

        Keyword arguments that it declares are the model's options, which `fit` and `sample` pass on.
        """
        raise NotImplementedError(f"{cls.__name__} needs a classmethod start(data)")

    @classmethod
    def priors(cls, data: Any) -> dict[str, Distribution]:
        """Default priors by parameter name. A parameter left out has a flat prior."""
        return {}

    @staticmethod
    def response(data: Any) -> Array:
        """The array in `data` that `distribution` describes; by default, the data itself."""
        return data

    def distribution(self, data: Any) -> Distribution:
        """The NumPyro distribution of the response."""
        raise NotImplementedError(f"{type(self).__name__} needs distribution(data) or log_likelihood(data)")

    def log_likelihood(self, data: Any) -> Array:
        """The log-likelihood of each observation."""
        return self.distribution(data).log_prob(self.response(data))

    def simulate(self, key: Array, data: Any) -> Any:
        """`data` with its response drawn anew from the model."""
        response, law = self.response(data), self.distribution(data)
        law = law.expand(response.shape[: response.ndim - len(law.event_shape)])
        return eqx.tree_at(self.response, data, law.sample(key).astype(response.dtype))

    def residuals(self, data: Any) -> Array:
        """Optional: signed residuals whose squares add up to the deviance."""
        raise NotImplementedError(f"{type(self).__name__} defines no residuals")

    def solver_step(self, data: Any, damping: Array) -> Step:
        """Optional: a damped Newton step that exploits the model's structure, in place of the dense one.

        `damping` is to be added to the Hessian's diagonal, in proportion to that diagonal.
        """
        raise NotImplementedError

    @property
    def parameters(self) -> dict[str, Array]:
        """The parameters by name."""
        return {name: value for name in self._constraints() if (value := getattr(self, name)) is not None}

    def replace(self, **values: Any) -> Self:
        """A copy with some fields changed."""
        return with_fields(self, **{name: as_float(value) for name, value in values.items()})

    # The rest is between the engines and the built-in models, and no part of the public API.

    _criteria: ClassVar[Mapping[str, Criterion]] = {}
    _closed_form: ClassVar[tuple[str, ...]] = ()  # parameters that `_finish` estimates, and no optimiser
    _target_accept: ClassVar[float] = 0.85
    _masks_padding: ClassVar[bool] = False  # whether data that its container's `_padded` has enlarged fits the same

    @classmethod
    def _constraints(cls) -> dict[str, Any]:
        fields = dataclasses.fields(cls)
        return {field.name: field.metadata["constraint"] for field in fields if "constraint" in field.metadata}

    @classmethod
    def _defines(cls, method: str) -> bool:
        return getattr(cls, method) is not getattr(Model, method)

    @classmethod
    def _validate(cls, data: Any) -> None:
        """Raise `InputError` for data of the wrong kind."""

    @classmethod
    def _prepare(cls, data: Any) -> Any:
        """The data in the model's own container, where plain arrays are accepted too."""
        return data

    @classmethod
    def _split(cls, data: Any) -> Any:
        """The data stacked along a new first axis, if it calls for several separate fits; else None.

        The fitted models, stacked likewise, must be one valid model of the whole data.
        """
        return None

    @classmethod
    def _without_padding(cls, results: Any, data: Any, draws: bool) -> Any:
        """Results for padded data, cut to those for `data`. With `draws`, they have a first axis of draws."""
        return results

    def _check(self, data: Any) -> Array:
        """The best status code that the data allows."""
        return jnp.array(CONVERGED)

    def _assess(self, data: Any) -> Array:
        """The best status code that this maximum of the likelihood allows, for a flaw that no optimiser sees."""
        return jnp.array(CONVERGED)

    def _blocks(self, data: Any) -> Any:
        """The model and the data stacked along a new first axis, if its parts are independent; else None.

        Each part is optimised alone, and `_from_blocks` makes one model of them.
        """
        return None

    def _from_blocks(self, parts: Self) -> Self:
        return self.replace(**{name: value.reshape(-1) for name, value in parts.parameters.items()})

    def _explain(self, data: Any) -> str | None:
        """The cause and remedy behind `_check`, or behind a parameter on a bound, for concrete data."""
        return None

    def _held(self, data: Any) -> dict[str, Array]:
        """Masks of the entries that stay at their start value."""
        return {}

    @property
    def _structured(self) -> bool:
        """Whether `solver_step` applies."""
        return self._defines("solver_step")

    def _finish(self, data: Any) -> Self:
        """The estimate, with what follows from it in closed form, such as a quasi-likelihood's dispersion."""
        return self

    def _information_data(self, data: Any) -> Any:
        """The data whose likelihood's curvature gives standard errors. Fitted values give the expected one."""
        return data

    def _interior(self, data: Any) -> Self:
        """An estimate moved off its bounds. A model that defines this is sampled from there, not from `start`."""
        return self

    def _working(self, data: Any) -> Self:
        """The equivalent parameters that the engines move, where those differ from the reported ones."""
        return self

    def _boxed(self, data: Any) -> Self:
        """The working form for an optimiser that may rest on a bound, such as a variance in place of σ."""
        return self

    def _reported(self) -> Self:
        """The inverse of `_working` and of `_boxed`."""
        return self

    def _log_kernel(self, data: Any) -> Array:
        """`log_likelihood`, less any costly term that is free of the parameters."""
        return self.log_likelihood(data)

    def _observed(self, data: Any) -> Array:
        """Which entries of `log_likelihood` are observations and not gaps."""
        return jnp.ones(self.log_likelihood(data).shape, bool)

    def _variance(self, data: Any) -> Array:
        """The variance of the response, which gives the other criteria their standard errors."""
        return self.distribution(data).variance

    @classmethod
    def _axis(cls, name: str | None, data: Any) -> tuple[str, Array] | None:
        """The name and labels of a parameter's axis; for `name=None`, of the axis of `_split`."""
        return None
