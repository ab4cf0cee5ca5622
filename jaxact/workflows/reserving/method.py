"""What the command line, the reports and the back-test need to know of a reserving method."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, NamedTuple, ParamSpec, Protocol, cast, overload

import numpy as np
from jax import Array

from jaxact.errors import FitError, FitWarning, warn
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.status import Status
from jaxact.models.reserving.base import ReservingModel, RunOff
from jaxact.numerics.keys import fold_in
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.segments import each_segment

P = ParamSpec("P")


@dataclasses.dataclass(frozen=True)
class Job:
    """One run of a method.

    Attributes:
        engine: how to measure the uncertainty, as `--uncertainty` names it.
        draws: how many to take; None for the method's own default.
        options: the method's keyword arguments. A `premium` is given by segment.
    """

    engine: str | None
    draws: int | None
    key: Array
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    progress: bool = False


class Segment(NamedTuple):
    """One triangle's outcome. `reserve` is None if the method failed."""

    status: Status
    reserve: Reserve | None = None
    fit: Fit | None = None
    draws: Draws | None = None

    @classmethod
    def of(cls, result: Reserve) -> "Segment":
        return cls(result.status, result if np.isfinite(np.asarray(result.future)).all() else None)


@dataclasses.dataclass(frozen=True)
class ReservingMethod:
    """An entry of the registry.

    Attributes:
        run: from the data by segment and a job, each segment's outcome. `one_by_one` makes one.
        engines: for each way to measure the uncertainty, the default first, the options that apply
            with it. The one key None says that the method has no prediction error.
        required: the options that it cannot do without.
        needs_counts: whether its data is `Claims`, and not a `Triangle`.
        formula: what reports call its prediction error where that is not simulated.
        model: the class of the fits that it makes, which `reserve`, `save` and `load` then take.
        extend: from its `Reserve` and the fit or draws behind it, one with further details.
        backtest_draws: for each square of a back-test, where its own default would be slow.
    """

    run: Callable[[Mapping[str, Any], Job], dict[str, Segment]]
    engines: Mapping[str | None, tuple[str, ...]]
    required: tuple[str, ...] = ()
    needs_counts: bool = False
    formula: str = "process variance and delta method"
    model: type[ReservingModel] | None = None
    extend: Callable[[Reserve, Any], Reserve] | None = None
    backtest_draws: int | None = None

    @property
    def default_engine(self) -> str | None:
        return next(iter(self.engines))

    def takes(self, option: str) -> bool:
        """Whether the option applies with its default engine."""
        return option in self.engines[self.default_engine]

    @property
    def can_backtest(self) -> bool:
        """Whether a triangle alone gives it a predicted distribution."""
        return self.default_engine is not None and not self.required and not self.needs_counts


def one_by_one(
    run: Callable[[Any, Job], Segment],
) -> Callable[[Mapping[str, Any], Job], dict[str, Segment]]:
    """A method's `run`, from a function of one segment.

    A fit that fails becomes a status and a warning, so that it spoils no other segment.
    """

    def run_all(segments: Mapping[str, Any], job: Job) -> dict[str, Segment]:
        numbers = {name: number for number, name in enumerate(segments)}

        def one(name: str, data: Any) -> Segment:
            options = dict(job.options)
            if options.get("premium") is not None:
                options["premium"] = options["premium"].get(name, {})
            key = fold_in(job.key, numbers[name])
            try:
                return run(data, dataclasses.replace(job, key=key, options=options))
            except FitError as error:
                warn(str(error), FitWarning)
                return Segment(Status.NOT_IDENTIFIED)

        return each_segment(one, segments)

    return run_all


class BySegment(Protocol[P]):
    """A function of one triangle that also takes a dict of them."""

    @overload
    def __call__(self, triangle: RunOff, *args: P.args, **kwargs: P.kwargs) -> Reserve: ...

    @overload
    def __call__(
        self, triangle: Mapping[str, RunOff], *args: P.args, **kwargs: P.kwargs
    ) -> dict[str, Reserve]: ...


def by_segment(method: Callable[Concatenate[RunOff, P], Reserve]) -> BySegment[P]:
    """Let a method take a dict of triangles.

    An argument that is a dict with the same keys goes by segment.
    """

    @functools.wraps(method)
    def wrapper(triangle: Any, *arguments: Any, **options: Any) -> Any:
        if not isinstance(triangle, Mapping):
            return method(triangle, *arguments, **options)

        def one(name: str, segment: RunOff) -> Reserve:
            def own(value: Any) -> Any:
                is_by_segment = isinstance(value, Mapping) and value.keys() >= triangle.keys()
                return value[name] if is_by_segment else value

            own_options = {key: own(value) for key, value in options.items()}
            return method(segment, *map(own, arguments), **own_options)

        return each_segment(one, triangle)

    return cast(BySegment[P], wrapper)
