"""Many fits in one call."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from operator import itemgetter
from typing import TYPE_CHECKING, Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxact.display import Plottable, as_html
from jaxact.errors import FitError, InputError, listed
from jaxact.inference import chunks, padding
from jaxact.inference.bounds import Bounds, normal_bounds
from jaxact.inference.estimate import Estimate
from jaxact.inference.fit import Fit, as_data, fit_fields
from jaxact.inference.fixed import FixedValues, normal_fixed
from jaxact.inference.outside_values import with_current_values
from jaxact.inference.progress import label_if_wanted
from jaxact.inference.solve import LIKELIHOOD, Method
from jaxact.inference.status import named
from jaxact.models.base import M, Model, parts_of
from jaxact.models.parts import NOT_IDENTIFIED
from jaxact.numerics.tracing import is_traced
from jaxact.programs import is_staged, program

if TYPE_CHECKING:
    import pandas as pd


class Fits(Sequence[Fit[M]], Plottable):
    """The result of `fit_batch` for data sets of unequal shape.

    `fits[i]` is the `Fit` of one, at its own size. `model`, `loglik` and `deviance` have a first
    axis of members, and NaN where a member is smaller than another. `status`, `status_code` and
    `ok` give each member's worst.
    """

    def __init__(
        self, members: list[Any], groups: list[padding.Stack], fields: list[Any], method: Method
    ) -> None:
        self._members = members
        self._groups = groups
        self._fields = jax.device_get(fields)
        self._method = method
        self._places = {
            row: (group, place)
            for group, stack in enumerate(groups)
            for place, row in enumerate(stack.rows)
        }

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, index: int) -> Fit[M]: ...

    @overload
    def __getitem__(self, index: slice) -> list[Fit[M]]: ...

    def __getitem__(self, index: int | slice) -> Fit[M] | list[Fit[M]]:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        fields = jax.device_put(self._own[index])
        return Fit(**fields, data=self._members[index], _method=self._method)

    def __iter__(self) -> Iterator[Fit[M]]:
        return (self[row] for row in range(len(self)))

    @cached_property
    def _own(self) -> list[dict[str, Any]]:
        """The fields of each member's `Fit`, at its own size."""
        return [
            self._trimmed(row, jax.tree.map(itemgetter(place), self._fields[group]))
            for row, (group, place) in sorted(self._places.items())
        ]

    def _padded(self, row: int) -> tuple[Model, Any, Any]:
        """A member's model, data and weights as they were fitted, with their padding."""
        group, place = self._places[row]
        stack = self._groups[group]
        return chunks.take((self._fields[group]["model"], stack.data, stack.weights), place)

    def _trimmed(self, row: int, tree: Any, draws: bool = False) -> Any:
        """A member's results without their padding."""
        return parts_of(self._method.model).layout.trim(tree, self._members[row], draws)

    def _propagate(self, function: Callable[[Any], Any], level: float) -> Estimate:
        """By the delta method, with NaN for the members that failed."""
        found = {
            row: fit._propagate(function, level) for row, fit in enumerate(self) if np.any(fit.ok)
        }
        if not found:
            raise FitError(self.message)
        blank = jax.tree.map(lambda leaf: np.nan * leaf, next(iter(found.values())))
        return padding.padded_stack([found.get(row, blank) for row in range(len(self))])

    @cached_property
    def model(self) -> M:
        return padding.padded_stack([own["model"] for own in self._own])

    @property
    def loglik(self) -> np.ndarray:
        return padding.padded_stack([own["loglik"] for own in self._own])

    @property
    def deviance(self) -> np.ndarray | None:
        return padding.padded_stack([own["deviance"] for own in self._own])

    @cached_property
    def status_code(self) -> np.ndarray:
        return np.array([np.max(own["status_code"]) for own in self._own])

    @property
    def status(self) -> np.ndarray:
        return named(self.status_code)

    @property
    def ok(self) -> np.ndarray:
        return self.status_code < NOT_IDENTIFIED

    @property
    def overdispersion(self) -> np.ndarray:
        """Each member's largest. It compiles once for each distinct shape."""
        return np.array([np.max(fit.overdispersion) for fit in self])

    @property
    def message(self) -> str:
        """The cause of the worst status; empty if every fit converged."""
        if not self.status_code.any():
            return ""
        worst = np.flatnonzero(self.status_code == self.status_code.max())
        return f"{listed('member', worst)}: {self[int(worst[0])].message}"

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """That of each usable member. It compiles once for each distinct shape."""
        import pandas as pd

        tables = {row: fit.summary(level) for row, fit in enumerate(self) if np.any(fit.ok)}
        return pd.concat(tables, names=["member"])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each member, with its status and total log-likelihood."""
        import pandas as pd

        totals = [np.sum(own["loglik"]) for own in self._own]
        return pd.DataFrame({"member": range(len(self)), "status": self.status, "loglik": totals})

    _repr_html_ = as_html

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.status).items())
        return f"Fits({self._method.model.__name__}, {len(self)} fits: {counts})"


@program(static_argnums=(0, 1))
def _fit_chunk(
    width: int, method: Method, members: Any, count: Array | None = None
) -> dict[str, Any]:
    def fit_member(member: Any) -> dict[str, Any]:
        data, weights = member
        return fit_fields(method, data, None, weights)

    return chunks.map_members(fit_member, members, width, count)


def fit_stack(method: Method, stack: padding.Stack) -> dict[str, Any]:
    """The fields of the fits of concrete members."""
    size = chunks.size_of(stack.data) // len(stack.rows)
    return chunks.run_batch(_fit_chunk, (method,), (stack.data, stack.weights), size)


def members_of(model: type[Model], datasets: Any) -> list[Any]:
    """A list of data sets, from a list or from one pytree with a leading axis."""
    if isinstance(datasets, list):
        if not datasets:
            raise InputError("a batch needs at least one data set")
        return [as_data(model, data) for data in datasets]
    data = as_data(model, datasets)
    return [chunks.take(data, row) for row in range(_length(data))]


def _length(data: Any) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths <= {(), (0,)}:
        raise InputError(
            "fit_batch takes a list of data sets, or data whose arrays all have one leading axis"
        )
    return lengths.pop()[0]


def _shapes(data: Any) -> tuple[tuple[int, ...], ...]:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(data))


@with_current_values
def fit_batch(
    model: type[M],
    datasets: Any,
    *,
    criterion: str = LIKELIHOOD,
    solver: str = "newton",
    bounds: Bounds | None = None,
    fixed: FixedValues | None = None,
    max_iterations: int = 500,
    chunk_size: int | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit[M] | Fits[M]:
    """Fit a model to many data sets, with one compiled program and a status for each.

    `datasets` is a list, or one pytree with a leading axis on every array. The result is a `Fit`
    with that axis, or `Fits` if their shapes differ. A member that fails spoils no other and raises
    no warning: read `.status` or `.ok`. `chunk_size` caps the members in memory at once, and
    `memory_limit` the bytes that they work in. The other arguments are those of `fit`.
    """
    method = Method(
        model,
        criterion,
        solver,
        normal_bounds(bounds),
        max_iterations,
        options=tuple(sorted(options.items())),
        fixed=normal_fixed(fixed),
    )
    method.warn_of_unused_options()

    def run(data: Any, weights: Any = None) -> dict[str, Any]:
        size = chunks.size_of(data) // _length(data)
        if is_traced(data) or is_staged():
            job = (_fit_chunk, (method,), (data, weights))
            width, _ = chunks.plan_within(*job, size, chunk_size, memory_limit)
            return _fit_chunk(width, method, (data, weights))
        return chunks.run_batch(
            _fit_chunk,
            (method,),
            (data, weights),
            size,
            chunk_size=chunk_size,
            memory_limit=memory_limit,
            label=label_if_wanted("Fitting", progress),
        )

    if not isinstance(datasets, list):
        data = as_data(model, datasets)
    else:
        members = members_of(model, datasets)
        padding.warn_of_many_shapes(model, members)
        groups = padding.groups(model, members, masked=method.takes_padding)
        if len(groups) > 1 or len(set(map(_shapes, members))) > 1:
            fields = [run(group.data, group.weights) for group in groups]
            return Fits(members, groups, fields, method)
        data = jax.tree.map(jnp.asarray, groups[0].data)
    return Fit(**run(data), data=data, _method=method, _batched=True)
