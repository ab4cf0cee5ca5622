"""What the command line, the reports and the back-test need to know of a reserving method."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxact.errors import FitError, FitWarning, warn
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit
from jaxact.inference.status import Status
from jaxact.models.reserving.base import ReservingModel
from jaxact.numerics.keys import fold_in
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.segment_options import each_or_failed

BY_FORMULA = (None, "laplace")  # the engines that draw nothing


@dataclasses.dataclass(frozen=True)
class Job:
    """One run of a method.

    Attributes:
        engine: how to measure the uncertainty, as `--uncertainty` names it.
        draws: how many to take; None for the method's own default.
        options: the method's keyword arguments. A `premium` is given by segment.
        own: by segment, the keyword arguments that take the place of `options`.
        shared_key: the key that all segments of the run have in common.
        with_residuals: False if the results may lack them.
    """

    engine: str | None
    draws: int | None
    key: Array
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    progress: bool | None = None
    own: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    shared_key: Array | None = None
    with_residuals: bool = True

    def options_of(self, segment: str) -> Mapping[str, Any]:
        return self.own.get(segment, self.options)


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
        point: its `Reserve` from one segment's data and options, if that has a gradient.
        standardised: what its `residuals` are of, if they come in standard deviations. Otherwise
            they are Pearson's, of the increments.
    """

    run: Callable[[Mapping[str, Any], Job], dict[str, Segment]]
    engines: Mapping[str | None, tuple[str, ...]]
    required: tuple[str, ...] = ()
    needs_counts: bool = False
    formula: str = "process variance and delta method"
    model: type[ReservingModel] | None = None
    extend: Callable[[Reserve, Any], Reserve] | None = None
    backtest_draws: int | None = None
    point: Callable[..., Reserve] | None = None
    standardised: str | None = None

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
            key, options = fold_in(job.key, numbers[name]), job.options_of(name)
            own = dataclasses.replace(job, key=key, shared_key=job.key, options=options)
            try:
                return run(data, own)
            except FitError as error:
                warn(str(error), FitWarning)
                return Segment(Status.NOT_IDENTIFIED)

        return each_or_failed(one, segments, lambda _: Segment(Status.NOT_IDENTIFIED))

    return run_all


def of_function(
    function: Callable[..., Reserve],
) -> Callable[[Mapping[str, Any], Job], dict[str, Segment]]:
    """A method's `run`, from a function of a triangle and the options."""
    return one_by_one(lambda triangle, job: Segment.of(function(triangle, **job.options)))
