"""What a model declares in order to get every engine."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from jaxact.errors import InputError
from jaxact.models.parts import CONVERGED, NOT_IDENTIFIED, ON_BOUNDARY, Parts
from jaxact.numerics.exact_draws import exact_draw
from jaxact.numerics.keys import takes_seed
from jaxact.programs import is_staged

Module = TypeVar("Module", bound=eqx.Module)


def as_float(value: Any) -> Array:
    """A float64 array, so that integers can be differentiated too."""
    is_plain = type(value) in (int, float, np.float64, np.ndarray)
    if is_plain and np.asarray(value).dtype.kind in "fiu" and not is_staged():
        return jax.device_put(np.array(value, float))  # `asarray` would compile a program
    return jnp.asarray(value, dtype=float)


def with_fields(module: Module, **values: Any) -> Module:
    """A copy of a module with other values in some fields.

    It skips `__init__`, so the shapes may change.
    """
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    unknown = values.keys() - fields.keys()
    if unknown:
        name = type(module).__name__
        raise InputError(f"{name} has no field {min(unknown)!r}; it has {', '.join(fields)}")
    return build(type(module), fields | values)


def build(cls: type[Module], fields: Mapping[str, Any]) -> Module:
    """A module from the values of its fields, made as JAX remakes a pytree.

    A field whose default is None may be left out.
    """
    module = object.__new__(cls)
    for field in dataclasses.fields(cls):
        value = fields.get(field.name) if field.default is None else fields[field.name]
        object.__setattr__(module, field.name, value)
    return module


def parameter(constraint: Any = constraints.real) -> Any:
    """Declare a field of a `Model` as a parameter to estimate.

    `constraint` is one of `numpyro.distributions.constraints`, or a function of `(model, data)`
    that returns one. Such a function may read the parameters whose constraints are fixed. An
    estimate may lie exactly on a closed bound (`nonnegative`, `greater_than_eq`, `less_than_eq`),
    never on an open one. A parameter that `start` sets to None is not part of the fit.
    """
    return eqx.field(
        converter=lambda value: None if value is None else as_float(value),
        metadata={"constraint": constraint},
    )


def setting(**options: Any) -> Any:
    """Declare a number that no engine moves, such as a threshold."""
    return eqx.field(converter=as_float, **options)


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
    """The status code of an optimum: is its Hessian regular, and does it lie on a bound?"""
    return jnp.where(regular, jnp.where(on_bound, ON_BOUNDARY, CONVERGED), NOT_IDENTIFIED)


class Model(eqx.Module):
    """An immutable pytree of parameters, with the likelihood of its data.

    Declare the parameters with `parameter`, then write `start` and either `distribution` or
    `log_likelihood`. Data is any pytree of arrays. Every method must be traceable by JAX.

    A model with more structure names a `Layout`, `Coordinates`, `Diagnosis` or `Estimation` in its
    class statement: `class Own(Model, coordinates=OwnCoordinates())`. Subclasses inherit them.
    """

    _parts: ClassVar[Parts] = Parts()

    def __init_subclass__(cls, **keywords: Any) -> None:
        given = {name: keywords.pop(name) for name in Parts._fields if name in keywords}
        for name, part in given.items():
            kind = type(Parts._field_defaults[name])
            if not isinstance(part, kind):
                raise InputError(
                    f"the {name} of {cls.__name__} must be an instance of "
                    f"jaxact.{kind.__name__}, not {part!r}"
                )
        cls._parts = cls._parts._replace(**given)
        super().__init_subclass__(**keywords)

    @classmethod
    def start(cls, data: Any) -> Self:
        """A start value computed from the data, strictly inside the constraints.

        Keyword arguments that it declares are the model's options, which `fit` and `sample` pass
        on.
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
        raise NotImplementedError(
            f"{type(self).__name__} needs distribution(data) or log_likelihood(data)"
        )

    def log_likelihood(self, data: Any) -> Array:
        """The log-likelihood of each observation."""
        return self.distribution(data).log_prob(self.response(data))

    @takes_seed
    def simulate(self, key: Array, data: Any) -> Any:
        """`data` with its response drawn anew from the model."""
        response, law = self.response(data), self.distribution(data)
        law = law.expand(response.shape[: response.ndim - len(law.event_shape)])
        drawn = exact_draw(law, key)
        # Whole-number data must not round the draws of a continuous distribution.
        kind = jnp.result_type(drawn, response)
        return eqx.tree_at(self.response, data, drawn.astype(kind))

    def residuals(self, data: Any) -> Array:
        """Optional: signed residuals whose squares add up to the deviance."""
        raise NotImplementedError(f"{type(self).__name__} defines no residuals")

    def solver_step(self, data: Any, damping: Array) -> Step:
        """Optional: in place of the dense Newton step, one that exploits the model's structure.

        `damping` is to be added to the Hessian's diagonal, in proportion to that diagonal. The
        model is in its working form. Raise `NotImplementedError` where the step does not apply.
        """
        raise NotImplementedError

    @property
    def parameters(self) -> dict[str, Array]:
        """The parameters by name."""
        values = {name: getattr(self, name) for name in constraints_of(self)}
        return {name: value for name, value in values.items() if value is not None}

    def replace(self, **values: Any) -> Self:
        """A copy with some fields changed."""
        return with_fields(self, **{name: as_float(value) for name, value in values.items()})


M = TypeVar("M", bound=Model)


def parts_of(model: Any) -> Parts:
    """The parts of a model or of its class."""
    return model._parts


def constraints_of(model: Any) -> dict[str, Any]:
    """The constraint that each parameter of a model, or of its class, was declared with."""
    declared = [field for field in dataclasses.fields(model) if "constraint" in field.metadata]
    return {field.name: field.metadata["constraint"] for field in declared}


def options_of(model: type[Model]) -> list[str]:
    """The keyword arguments of `start`."""
    return list(inspect.signature(model.start).parameters)[1:]


def no_sampling_error(data: Any) -> str:
    """Why the data tells nothing of its own sampling error, or "" if it does."""
    return getattr(data, "_no_sampling_error", "")


def require_sampling_error(data: Any, job: str) -> None:
    if no_sampling_error(data):
        raise InputError(f"{job} is not possible: {no_sampling_error(data)}")


def defines(subject: Any, method: str) -> bool:
    """Whether a model, its class or one of its parts has its own version of an optional method."""
    cls = subject if isinstance(subject, type) else type(subject)
    return sum(method in vars(base) for base in cls.__mro__) > 1


# A model's own parts, applied to it. A working form may be of another class, with other parts.


def working(model: Model, data: Any, boxed: bool = False) -> Any:
    return parts_of(model).coordinates.working(model, data, boxed)


def reported(model: Model) -> Any:
    return parts_of(model).coordinates.reported(model)


def held(model: Model, data: Any) -> dict[str, Array]:
    return parts_of(model).coordinates.held(model, data)


def completed(model: Model, data: Any) -> Any:
    """The estimate that a user sees, from the working form at which an optimiser ended."""
    model = reported(model)
    return parts_of(model).estimation.complete(model, data)


def observed(model: Model, data: Any) -> Array:
    return parts_of(model).layout.observed(model, data)


def free_parameters(model: Model, data: Any, fixed: tuple[str, ...] = ()) -> Array:
    """The number of entries that an engine moves, if those parameters are `fixed`."""
    model = working(model, data)
    rules, count = constraints_of(model), jnp.array(0)
    for name, value in model.parameters.items():
        if name in fixed:
            continue
        rule = rules[name]
        constraint = rule if isinstance(rule, constraints.Constraint) else rule(model, data)
        shape = biject_to(constraint).inverse_shape(value.shape)
        count += jnp.sum(~jnp.broadcast_to(held(model, data).get(name, False), shape))
    return count


def data_status(model: Model, data: Any) -> Array:
    return parts_of(model).diagnosis.of_data(model, data)


def flaw_in_words(model: Model, data: Any) -> str | None:
    return parts_of(model).diagnosis.cause(model, data)
