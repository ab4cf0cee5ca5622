"""The four optional parts of a model, and the order in which the engines use them.

A model has a *reported* form, which users see, and perhaps an equivalent *working* form, which is
easier to optimise or sample. Every engine takes the same steps:

    data   = layout.accept(data)
    model  = Model.start(data)                 reported
    diagnosis.of_data(model, data)             a status of not_identified ends the fit here
    model  = coordinates.working(model, data)  working
    ... the engine moves every entry that is not `coordinates.held` ...
    diagnosis.of_estimate(model, data)         working; point fits by likelihood only
    model  = coordinates.reported(model)       reported
    model  = estimation.complete(model, data)  reported; point fits only
    model  = estimation.hidden_state(...)      reported; each draw, if there is such a state

Every default leaves the model as it is. docs/own-model.md writes Lee-Carter with these parts.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions

from jaxact.numerics.padding import pad

# Status codes, from best to worst. `jaxact.Status` names them.
CONVERGED, ON_BOUNDARY, NOT_IDENTIFIED, NOT_CONVERGED = range(4)
LEAST_DISPERSION = 1e-12  # of a quasi-likelihood that fits exactly


class Layout:
    """How a model's data is arranged. By default it is any pytree of arrays, with no gaps.

    Attributes:
        pads_every_axis: `pad` takes any larger shapes, and if there is a `trim`, `pad_model` undoes
            it. Single fits of nearly equal size then share a compiled program.
        pads_for_own_step_only: the dense step cannot take padded data, so a fit with bounds,
            options or another solver gets none.
        independent_rows: the likelihood of a row of the data reads no other row, nor their number.
            Plain arrays of unequal length then share one compiled program in `fit_batch` and
            `pool`, and the bootstrap may reorder rows. Without this promise, `regress` checks it.
        exposure_field: the data's field of exposures, if it has one. `regress` warns of an offset
            that repeats it.
        left_out: by a field of the data that counts rows which it has dropped, what they were.
    """

    pads_every_axis: ClassVar[bool] = False
    pads_for_own_step_only: ClassVar[bool] = False
    independent_rows: ClassVar[bool] = False
    exposure_field: ClassVar[str] = "exposure"
    left_out: ClassVar[Mapping[str, str]] = {}

    def accept(self, model: type, data: Any) -> Any:
        """The data in the model's own container. Raise `InputError` for data of the wrong kind."""
        return data

    def observed(self, model: Any, data: Any) -> Array:
        """Which entries of `log_likelihood` are observations, and not gaps."""
        return jnp.ones(model.log_likelihood(data).shape, bool)

    def axis(self, name: str | None, data: Any) -> tuple[str, Any] | None:
        """The name and labels of a parameter's axis; for `name=None`, of the axis of `split`."""
        return None

    def split(self, data: Any) -> Any:
        """The data stacked along a new first axis, if it calls for several fits; else None.

        The fitted models, stacked likewise, must be one valid model of the whole data.
        """
        return None

    def pad(self, data: Any, shapes: Any) -> Any:
        """Optional: the data, enlarged to `shapes` with gaps that change no estimate.

        `shapes` is the data's own pytree with a shape for each array. Data sets of unequal size
        then share one compiled program in `fit_batch`.
        """
        raise NotImplementedError

    def blank(self, like: Any) -> Any:
        """Optional: data of that form with no observation, for an empty segment of `pool`."""
        raise NotImplementedError

    def pad_model(self, model: Any, enlarged: Callable[[int], int]) -> Any:
        """A fitted model, for data whose axes of length n now have the length `enlarged(n)`.

        By default every array repeats its last entries.
        """
        return jax.tree.map(lambda leaf: pad(leaf, tuple(map(enlarged, leaf.shape))), model)

    def trim(self, results: Any, data: Any, draws: bool) -> Any:
        """A pytree of results for padded data, cut to those for `data`.

        With `draws`, every array has a first axis of draws.
        """
        return results


class Substitute(NamedTuple):
    """A quantity that can take a formula in place of a parameter, as a mean does for a scale.

    Attributes:
        replaces: the parameter that then follows from the others.
        constraint: the quantity's, which gives its link.
        start: from a start value, one at which the quantity exists, and the quantity there.
        applied: from a model and a value of the quantity, the model that has this value.
    """

    replaces: str
    constraint: Any
    start: Callable[[Any], tuple[Any, Array]]
    applied: Callable[[Any, Array], Any]


class Coordinates:
    """The form in which engines move a model's parameters. By default it is the reported one.

    Both forms must give the same likelihood. `working` and `reported` must each accept either form.
    """

    def working(self, model: Any, data: Any, boxed: bool) -> Any:
        """The working form.

        `boxed` says that the engine may rest on a closed bound, where a variance is a better
        coordinate than a standard deviation. Most models ignore it. Such a change must be an
        increasing map of one parameter, so that a bound carries over.
        """
        return model

    def reported(self, model: Any) -> Any:
        """The reported form, normalised as the model's documentation says."""
        return model

    def changed(self, model: Any) -> tuple[str, ...]:
        """The parameters whose values can differ between the two forms, given the model's class.

        No engine can hold these to a user's bound, so a bound on one is checked, and refused if it
        is active. By default it is all of them if there are two forms.
        """
        return tuple(field.name for field in dataclasses.fields(model)) if self._two_forms else ()

    @property
    def _two_forms(self) -> bool:
        own = type(self)
        return own.working is not Coordinates.working or own.reported is not Coordinates.reported

    def held(self, model: Any, data: Any) -> dict[str, Array]:
        """By parameter, a mask of the entries of the working form that no engine moves.

        Hold what has no data, and one entry for each way to leave the likelihood unchanged.
        """
        return {}

    def substitutes(self, model: Any) -> dict[str, Substitute]:
        """By name, what `regress` takes beside the parameters, given the model's class."""
        return {}

    def interior(self, model: Any, data: Any) -> Any:
        """Optional: a reported estimate, moved off its bounds.

        Samplers then start from there, and not from the model's `start`.
        """
        raise NotImplementedError


class Diagnosis:
    """Flaws that no optimiser sees. A fit gets the worst of these status codes and its own.

    Attributes:
        overdispersion_remedy: what to do if the data rejects the Poisson distribution.
    """

    overdispersion_remedy: ClassVar[str] = "Use a distribution with a variance of its own"

    def of_data(self, model: Any, data: Any) -> Array:
        """The best status code that the data allows, given a model in its reported form."""
        return jnp.array(CONVERGED)

    def of_estimate(self, model: Any, data: Any) -> Array:
        """The best status code that this maximum of the likelihood allows, in its working form."""
        return jnp.array(CONVERGED)

    def is_usual(self, model: Any, data: Any) -> bool:
        """Whether an estimate on a boundary is to be expected, and so needs no warning."""
        return False

    def cause(self, model: Any, data: Any) -> str | None:
        """In words, the cause and remedy of a flaw in the data or of an estimate on a boundary.

        Its arguments are never traced. None leaves the engine's general advice.
        """
        return None

    def ridge(self, model: Any, data: Any) -> str | None:
        """Likewise, for a search that failed although `of_data` found no flaw."""
        return None

    def poisson_means(self, model: Any, data: Any) -> Array | None:
        """The mean of each entry of the response, if the model takes it as Poisson; else None.

        The engines then test whether the data varies more than that. By default the model's
        `distribution` tells.
        """
        try:
            law = model.distribution(data)
        except NotImplementedError:
            return None
        return law.mean if type(law) is distributions.Poisson else None


class Criterion(NamedTuple):
    """A way to fit other than by maximum likelihood. Its functions take `(model, data)`.

    Attributes:
        loss: what is minimised, by observation, on the scale of a negative log-likelihood.
        residuals: for Levenberg-Marquardt: half their squares are the loss.
        start: improves the model's start value.
        complete: sets in closed form the parameters that are not `searched`.
        searched: the parameters that the optimiser moves; all of them by default.
        replicas: from the data and the model's options, stacked data sets whose estimates are
            averaged.
    """

    loss: Callable[[Any, Any], Array]
    residuals: Callable[[Any, Any], Array] | None = None
    start: Callable[[Any, Any], Any] | None = None
    complete: Callable[[Any, Any], Any] | None = None
    searched: tuple[str, ...] | None = None
    replicas: Callable[..., Any] | None = None


class Estimation:
    """What the engines optimise, and what they need not. By default: the whole likelihood.

    Attributes:
        criteria: the model's other ways to fit, by name.
        likelihood_only: the options, as (name, value), that no other criterion can honour.
        closed_form: the parameters that `complete` estimates, and no optimiser moves.
        hidden: the fields of a `hidden_state`.
        pooled_arrays: the parameters that are arrays, and yet mean the same in every segment, so
            that `pool` takes them.
        origins: the fields that only say where a scale starts, as an age from which time runs.
            `pool` gives every segment the least. Any other setting stays each segment's own.
        target_accept: the acceptance rate that NUTS aims at, unless the user gives one.
    """

    criteria: ClassVar[Mapping[str, Criterion]] = {}
    likelihood_only: ClassVar[tuple[tuple[str, Any], ...]] = ()
    closed_form: ClassVar[tuple[str, ...]] = ()
    hidden: ClassVar[tuple[str, ...]] = ()
    pooled_arrays: ClassVar[tuple[str, ...]] = ()
    origins: ClassVar[tuple[str, ...]] = ()
    target_accept: ClassVar[float] = 0.85

    def objective(self, model: Any, data: Any) -> Array:
        """What fits maximise and posteriors start from, by observation.

        It is `log_likelihood`, less any costly term that is free of the parameters.
        """
        return model.log_likelihood(data)

    def derivatives(self, model: Any, data: Any, weights: Array | None) -> tuple[Array, ...]:
        """Optional: the value, gradient and Hessian of Σ weights x objective, from its structure.

        They are by the entries of `model.parameters`, in order. It must then have no `penalties`.
        """
        raise NotImplementedError

    def moments(self, model: Any, data: Any) -> tuple[Array, Array] | None:
        """The mean and variance of the response, if its family is that of a GLM; else None."""
        return None

    def penalties(self, model: Any) -> dict[str, Array]:
        """By parameter, what is taken from the objective. A user's prior replaces its penalty."""
        return {}

    def complete(self, model: Any, data: Any) -> Any:
        """The estimate with what follows from it in closed form, such as a dispersion."""
        return model

    def dispersions(self, model: Any, data: Any) -> dict[str, tuple[Array | bool, Array, Array]]:
        """The fields that `complete` estimates and that divide the objective, as φ does.

        Each has the mask of the terms that it divides, its degrees of freedom, and the number of
        parameters in those terms. A posterior then carries its uncertainty.
        """
        return {}

    def hidden_state(self, estimate: Any, data: Any) -> Callable[[Any, Array | None], Any]:
        """Optional, where `complete` filters a state from the data: a function of `(model, key)`.

        It gives a draw of the parameters its `hidden` fields: a draw of them, or with no key their
        mean. Every engine then includes their error.
        """
        raise NotImplementedError

    def hidden_parameters(self, model: Any, data: Any) -> Array | int:
        """The effective number of parameters that a filtered state adds to `log_likelihood`."""
        return 0

    def blocks(self, model: Any, data: Any) -> Any:
        """The model and the data stacked along a new first axis, if its blocks are independent.

        Each block is then optimised alone, and each parameter's entries are joined in order.
        """
        return None

    def information_data(self, model: Any, data: Any) -> Any:
        """The data at which the likelihood's curvature gives standard errors.

        The fitted values give the expected information, in place of the observed one.
        """
        return data

    def variance(self, model: Any, data: Any) -> Array:
        """The variance of the response, which gives the other `criteria` their standard errors."""
        return model.distribution(data).variance


class Parts(NamedTuple):
    layout: Layout = Layout()
    coordinates: Coordinates = Coordinates()
    diagnosis: Diagnosis = Diagnosis()
    estimation: Estimation = Estimation()
