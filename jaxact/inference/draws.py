"""Draws of a model: the common result of Laplace, the bootstrap, NUTS and SVI."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.errors import FitWarning, InputError, require_count, warn
from jaxact.inference import chunks, padding
from jaxact.inference.covariance import in_floats
from jaxact.inference.estimate import Estimate, empirical_estimate, tails
from jaxact.inference.solve import Method
from jaxact.inference.summary import parameter_table
from jaxact.models.base import M, Model, defines, parts_of
from jaxact.numerics.keys import fold_in, takes_seed
from jaxact.programs import Bound, bind, for_function, program

if TYPE_CHECKING:
    import pandas as pd

NAN_ADVICE = (
    "Check that it is defined for all likely parameters; "
    "a figure from a lattice is NaN where it needs more `nodes`"
)
_STATE_BATCH = 50
_STATE_STREAM = 1 << 31  # apart from the streams of the draws


def can_simulate(model: type[Model]) -> bool:
    return defines(model, "simulate") or defines(model, "distribution")


def _without_lost_draws(
    values: Any, usable: np.ndarray, centre: Any, level: float, gaps_expected: bool
) -> Estimate:
    """Percentiles of a function's values, with a warning if it gave NaN for some usable draws.

    Those are often the extreme ones. If they are over a fifth of one tail, the interval is NaN.
    With `gaps_expected`, a figure that no draw has, as outside a table's years, gives no warning.
    """

    def lost_share(leaf: Any) -> np.ndarray:
        counted = usable.reshape(usable.shape + (1,) * (leaf.ndim - usable.ndim))
        lost = np.sum(np.isnan(np.asarray(leaf, float)) & counted, 0)
        return lost / np.maximum(np.sum(counted, 0), 1)

    found = empirical_estimate(values, centre, level)
    shares = jax.tree.map(lost_share, values)
    every = np.concatenate([[0.0], *map(np.ravel, jax.tree.leaves(shares))])
    worst = np.max(every[every < 1] if gaps_expected else every)
    if worst == 0:
        return found
    tolerated = tails(level)[0] / 5
    outcome = "so it has no interval" if worst > tolerated else "which are left out"
    warn(f"the function is NaN for {worst:.2%} of the draws, {outcome}. {NAN_ADVICE}", FitWarning)

    def blanked(figures: Any) -> Any:
        return jax.tree.map(
            lambda figure, share: np.where(share > tolerated, np.nan, figure)[()], figures, shares
        )

    estimate = blanked(found.estimate) if centre is None else found.estimate
    return Estimate(estimate, *map(blanked, found[1:]))


class Fitting(eqx.Module):
    """How the central model of some draws was found. A posterior's mode has no status.

    Attributes:
        priors: the user's, in words.
        is_new_segment: whether the draws are of `Pooled.new`, whose data is another segment's.
    """

    method: Method = eqx.field(static=True)
    status_code: Array | None = None
    iterations: Array | None = None
    priors: str = eqx.field(static=True, default="")
    is_new_segment: bool = eqx.field(static=True, default=False)


class Draws(eqx.Module, Plottable, Generic[M]):
    """Draws that express the uncertainty of a fitted model.

    Attributes:
        draws: a model whose arrays have a leading axis of draws.
        model: the point estimate; for a posterior, its mode.
        data: what the model was fitted to.
        method: "laplace", "bootstrap", "nuts" or "svi".
        failed: the number of bootstrap refits that failed and were left out.
    """

    draws: M
    model: M
    data: Any
    method: str = eqx.field(static=True)
    failed: int = eqx.field(static=True, default=0, kw_only=True)
    _fitting: Fitting | None = eqx.field(default=None, kw_only=True)  # None where it is not known

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.draws)[0])

    def __repr__(self) -> str:
        model = type(self.model).__name__
        return f"{type(self).__name__}({model}, {self.method}, {len(self)} draws)"

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """Each parameter with its standard error and percentile interval."""
        found = self._parameter_estimates(level)
        return parameter_table(found, Estimate._fields, self.model, self.data)

    def to_frame(self) -> "pd.DataFrame":
        """`summary`, with its labels as columns."""
        return self.summary().reset_index()

    _repr_html_ = as_html

    @takes_seed
    def predictive(self, key: Array, draws: int | None = None) -> Array:
        """Responses simulated anew, one for each draw or for `draws` evenly spaced ones."""
        if not can_simulate(type(self.model)):
            raise InputError(
                f"{type(self.model).__name__} needs distribution() or simulate() to draw data"
            )
        self._warn_if_failed()
        count = len(self) if draws is None else draws
        require_count("draws", count)
        if self._is_new_segment:
            warn(
                "a new segment has no data, so its responses are simulated at the size and "
                "exposure of the pool's largest segment. For another exposure, use its `draws`",
                FitWarning,
            )
        return self._map(bind(_response, key, self.data), np.arange(count) * len(self) // count)

    @property
    def _bayesian(self) -> bool:
        return self.method in ("nuts", "svi")

    @property
    def _is_new_segment(self) -> bool:
        return self._fitting is not None and self._fitting.is_new_segment

    def _propagate(
        self,
        function: Callable[[Any], Any],
        level: float,
        gaps_expected: bool = True,
        padded: bool = False,
    ) -> Estimate:
        """By percentiles. With `padded`, the function gets models at the next of a few sizes."""
        self._warn_if_failed()
        split = jax.eval_shape(parts_of(self.model).layout.split, self.data) is not None
        run, function = for_function(_map_chunk, function)
        evaluate = bind(_of_each_part if split else _of_model, function)
        values = _mapped(run, evaluate, self.draws, padded)
        centre = None
        if not self._bayesian:  # as a stack of one, so that the same program serves
            centre = chunks.take(_mapped(run, evaluate, chunks.stack([self.model]), padded), 0)
        return _without_lost_draws(values, self._usable(split), centre, level, gaps_expected)

    def _usable(self, split: bool) -> np.ndarray:
        """By draw, and by part if the data is `split`: whether the parameters are numbers."""
        values = [np.asarray(value) for value in self.draws.parameters.values()]
        axes = 2 if split else 1
        if not values:  # a model that scales another has no parameters of its own
            return np.ones(len(self), bool)
        known = [~np.isnan(value).reshape(*value.shape[:axes], -1).any(-1) for value in values]
        return np.all(known, 0)

    def _warn_if_failed(self) -> None:
        """A posterior warns whenever a result is asked of draws that cannot be trusted."""

    def _parameter_estimates(self, level: float) -> Estimate:
        centre = None if self._bayesian else self.model.parameters
        return empirical_estimate(self.draws.parameters, centre, level)

    def _map(self, function: Bound, rows: np.ndarray | None = None) -> Any:
        """`function(index, model)` for the draws in `rows`, stacked."""
        draws = self.draws if rows is None else chunks.take(self.draws, rows)
        return _mapped(_map_chunk, function, draws)


def _response(key: Array, data: Any, index: Array, model: Model) -> Array:
    return model.response(model.simulate(jax.random.fold_in(key, index), data))


def _of_model(function: Bound, _: Array, model: Model) -> Any:
    return in_floats(function)(model)


def _of_each_part(function: Bound, _: Array, model: Model) -> Any:
    return jax.vmap(in_floats(function))(model)


@program(static_argnums=0)
def _map_chunk(width: int, function: Bound, members: Any, count: Array) -> Any:
    return chunks.map_members(lambda member: function(*member), members, width, count)


def _mapped(run: Any, function: Bound, draws: Any, padded: bool = False) -> Any:
    def prepared(models: Any) -> Any:
        return padding.model_with_room(models) if padded else models

    def on_chunk(members: Any, count: int) -> Any:
        numbers, models = members
        return run(width, function, (numbers, prepared(models)), count)

    first = jax.tree.map(lambda leaf: np.asarray(leaf)[:1], draws)
    width, chunk = chunks.plan(chunks.size_of(prepared(first)), None)
    members = (np.arange(chunks.length_of(draws)), draws)
    return chunks.map_chunks(on_chunk, members, chunk, width=width)


@program
def _states_drawn(models: Model, estimate: Model, data: Any, key: Array) -> Model:
    draw = parts_of(estimate).estimation.hidden_state(estimate, data)

    def one(member: tuple[Array, Model]) -> Model:
        number, model = member
        return draw(model, jax.random.fold_in(key, number))

    numbers = jnp.arange(chunks.length_of(models))
    return jax.lax.map(
        one,
        (numbers, models),
        batch_size=_STATE_BATCH if len(numbers) % _STATE_BATCH == 0 else None,
    )


def with_hidden_states(models: Any, estimate: Model, data: Any, key: Array) -> Any:
    """Draws of the parameters, each with a draw of the state that the model filters, if it does."""
    if not parts_of(estimate).estimation.hidden:
        return models
    return _states_drawn(models, estimate, data, fold_in(key, _STATE_STREAM))
