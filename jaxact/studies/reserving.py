"""What `jaxact reserve fit` and `jaxact reserve backtest` run."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxact.data import examples
from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.reserving.reader import open_files, read_premiums, read_segments, read_squares
from jaxact.data.reserving.segments import usable
from jaxact.data.tables.source import ReadOptions
from jaxact.errors import FitWarning, InputError, require_choice
from jaxact.inference.status import Status, worst
from jaxact.models.base import parts_of
from jaxact.models.reserving.link_data import LEAST_PEERS
from jaxact.numerics.keys import fold_in, key_of
from jaxact.plausible import check_share
from jaxact.registry import RESERVING_METHODS
from jaxact.studies.base import Computed, flag, is_given, to_save
from jaxact.studies.pooling import PooledStudy, PoolRequest
from jaxact.workflows.reserving.backtest import ReserveBacktest, reserve_backtest
from jaxact.workflows.reserving.from_fit import reserve
from jaxact.workflows.reserving.method import Job, Segment
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.segments import each_segment

# The flags that only some methods take.
METHOD_FLAGS = (
    *("exclude", "select", "tail", "last_sigma"),
    *("counts", "payments", "delay", "unconstrained", "severity", "tail_from"),
    *("premium", "loss_ratio", "alone"),
)
_FUTURE_STREAM = 1 << 30  # apart from the streams of the chains
_FILE_FLAGS = ("counts", "payments", "premium")
_TABLE_FLAGS = ("columns", "where", "decimal", "sheet")
_TRIANGLE_FLAGS = ("cumulative", "period", "valuation", "day_first", "sum", "year_end", "ragged")


@dataclasses.dataclass(frozen=True)
class ReserveStudy:
    """`segments` has the one name "" unless the data was split with `--by`.

    With `--pool`, they are from the `pool`, and `alone` has each one's own reserve.
    """

    subject: str
    credit: str | None
    model: str
    engine: str | None
    interest: float | None
    segments: Mapping[str, Segment]
    pool: PooledStudy | None = None
    alone: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @property
    def status(self) -> Status:
        return worst(segment.status for segment in self.segments.values())

    @property
    def reserves(self) -> dict[str, Reserve]:
        """The results of the segments that did not fail."""
        return {
            name: segment.reserve
            for name, segment in self.segments.items()
            if segment.reserve is not None
        }

    @property
    def usable(self) -> bool:
        return bool(self.reserves)

    @property
    def saved(self) -> dict[str, Any]:
        if self.pool:
            return self.pool.saved
        only = self.segments.get("")
        return to_save(only.fit, only.draws) if only and only.fit else {}


@dataclasses.dataclass(frozen=True)
class ReserveBacktestStudy(Computed):
    subject: str
    result: ReserveBacktest


def _engine(name: str, wanted: str | None, given: Mapping[str, Any]) -> str | None:
    """Choose how to measure the uncertainty, and check the flags that were given against that."""
    method = RESERVING_METHODS[name]
    engine = method.default_engine if wanted is None else str(wanted)
    if engine not in method.engines:
        if method.default_engine:
            offered = f"it offers {' and '.join(method.engines)}"
        else:
            offered = "it has no prediction error"
        raise InputError(f"--uncertainty {engine} does not apply to --model {name}; {offered}")
    applicable = method.engines[engine]
    setting = f"--model {name}"
    if applicable != method.engines[method.default_engine]:
        setting += f" with --uncertainty {engine}"
    for option in METHOD_FLAGS:
        if option in given and option not in applicable:
            raise InputError(f"{flag(option)} does not apply to {setting}")
        if option in method.required and option not in given:
            same = ", which may be the same file" * (option == "premium")
            raise InputError(f"{setting} needs {flag(option)}{same}")
    return engine


def _options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The method's keyword arguments, from the flags that name no file."""
    options = {name: value for name, value in given.items() if name not in _FILE_FLAGS}
    if options.pop("unconstrained", False):
        options["nonnegative"] = False
    if "exclude" in given:
        options["exclude"] = [_excluded_link(text) for text in given["exclude"]]
    if "select" in given:
        options["select"] = dict(map(_selected_factor, given["select"]))
    return options


def _excluded_link(text: str) -> list[str]:
    if ":" not in text:
        raise InputError(f"--exclude takes ORIGIN:DEVELOPMENT, such as 2019:12, not {text!r}")
    return text.rsplit(":", 1)


def _selected_factor(text: str) -> tuple[str, float]:
    development, _, factor = text.partition("=")
    try:
        return development, float(factor)
    except ValueError:
        raise InputError(
            f"--select takes DEVELOPMENT=FACTOR, such as 12=1.5, not {text!r}"
        ) from None


def _require_poolable(name: str) -> None:
    def has_pooled_arrays(method: Any) -> bool:
        return method.model is not None and bool(parts_of(method.model).estimation.pooled_arrays)

    if not has_pooled_arrays(RESERVING_METHODS[name]):
        offered = [
            other
            for other, each in RESERVING_METHODS.items()
            if has_pooled_arrays(each) or each.takes("alone")
        ]
        raise InputError(
            f"--pool does not apply to --model {name}, whose parameters belong to each segment's "
            f"own origins; use --model {' or '.join(offered)}"
        )


def _pooled(study: ReserveStudy, data: Any, job: Job, request: PoolRequest) -> ReserveStudy:
    """The study of the segments alone, with pooled reserves in place of their own."""
    pooled = request.run(RESERVING_METHODS[study.model].model, data, **job.options)
    numbers = {name: number for number, name in enumerate(data)}

    def one(name: str, _: Any) -> Segment:
        posterior = pooled[name]
        with warnings.catch_warnings():  # the pool has warned once, for all
            warnings.filterwarnings("ignore", "this result comes from a posterior")
            result = reserve(posterior, key=fold_in(job.key, _FUTURE_STREAM + numbers[name]))
        return Segment.of(result)._replace(draws=posterior)

    return dataclasses.replace(
        study,
        engine=pooled.method,
        segments={**study.segments, **each_segment(one, data)},
        pool=PooledStudy(study.subject, study.model, pooled, {}),
        alone={name: float(own.reserve) for name, own in study.reserves.items()},
    )


def reserve_study(
    paid: str,
    *,
    model: str,
    uncertainty: str | None,
    draws: int | None,
    seed: int,
    interest: float | None,
    pool: bool = False,
    **flags: Any,
) -> ReserveStudy:
    """One method on every segment. `flags` say how to read the files, or belong to the method."""
    require_choice("model", model, RESERVING_METHODS)
    method = RESERVING_METHODS[model]
    given = {name: flags[name] for name in METHOD_FLAGS if is_given(flags[name])}
    pooling = PoolRequest(None, uncertainty, draws, seed)
    if pool and flags["alone"]:
        raise InputError("give either --pool or --alone, not both")
    if pool:
        pooling.check(flags["by"])
    insists_on_peers = pool and method.takes("alone")  # such a method pools by itself
    pool = pool and not insists_on_peers
    if pool:
        _require_poolable(model)
    engine = _engine(model, None if pool else uncertainty, given)
    options = _options(given)
    if interest is not None and not -1 < interest < math.inf:
        raise InputError(f"--interest must be above -1, such as 0.03 for 3%, not {interest}")
    check_share("interest rate", interest or 0.0)

    sources = {"amount": paid} | {role: flags[role] for role in _FILE_FLAGS}
    reading = ReadOptions(**{name: flags[name] for name in _TABLE_FLAGS})
    layout = TriangleOptions(**{name: flags[name] for name in _TRIANGLE_FLAGS})
    tables = open_files(sources, flags["column"], reading)
    data = read_segments(tables, flags["by"], layout, method.needs_counts)
    if flags["premium"]:
        options["premium"] = read_premiums(tables["premium"], flags["by"], with_total=True)
    job = Job(engine, draws, key_of(seed), options, progress=True)
    with warnings.catch_warnings():
        if pool:  # that a segment is thin alone is no fault then
            warnings.filterwarnings("ignore", ".*the .* fit is ", FitWarning)
        results = method.run(usable(data), job)
    segments = {name: results.get(name, Segment(Status.NOT_IDENTIFIED)) for name in data}
    study = ReserveStudy(Path(paid).name, examples.credit(paid), model, engine, interest, segments)
    if insists_on_peers and not any(own.peers for own in study.reserves.values()):
        raise InputError(
            f"--pool with --model {model} needs {LEAST_PEERS + 1} segments or more with the same "
            "developments and valuation, each with a link at every development"
        )
    return _pooled(study, usable(data), job, pooling) if pool else study


def backtest_study(
    squares: str, *, model: str, draws: int | None, seed: int, alone: bool = False, **reading: Any
) -> ReserveBacktestStudy:
    if alone and model in RESERVING_METHODS and not RESERVING_METHODS[model].takes("alone"):
        raise InputError(f"--alone does not apply to --model {model}, which never pools")
    data, premium = read_squares(squares, **reading)
    key = key_of(seed)
    result = reserve_backtest(
        data, key=key, model=model, premium=premium, draws=draws, progress=True, pool=not alone
    )
    return ReserveBacktestStudy(Path(squares).name, result)
