"""What `jaxact reserve fit` and `jaxact reserve backtest` run."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxact.data import examples
from jaxact.data.reserving.basis import open_incurred
from jaxact.data.reserving.columns import TriangleOptions
from jaxact.data.reserving.economy import read_yield_curve
from jaxact.data.reserving.premiums import premiums_in
from jaxact.data.reserving.reader import open_files, read_incurred, read_segments, read_squares
from jaxact.data.reserving.segments import usable
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.words import quoted
from jaxact.errors import (
    FitWarning,
    InputError,
    require_choice,
    warn,
    warn_of_no_effect,
)
from jaxact.inference.status import Status, worst
from jaxact.models.base import parts_of
from jaxact.models.reserving.link_data import LEAST_PEERS
from jaxact.numerics.keys import fold_in, key_of
from jaxact.plausible import check_share
from jaxact.registry import RESERVING_METHODS
from jaxact.studies.base import Computed, flag, is_given, to_save
from jaxact.studies.pooling import PooledStudy, PoolRequest
from jaxact.studies.reserving_options import (
    FILE_FLAGS,
    METHOD_FLAGS,
    ON_PREMIUMS,
    check_flags,
    engine_of,
    keywords_of,
    levels_of,
    loss_ratios_of,
    number_or_text,
)
from jaxact.studies.reserving_review import Review, reviews_of
from jaxact.workflows.reserving.backtest import ReserveBacktest, reserve_backtest
from jaxact.workflows.reserving.from_fit import reserve
from jaxact.workflows.reserving.method import BY_FORMULA, Job, Segment
from jaxact.workflows.reserving.residual_bootstrap import require_same_shape
from jaxact.workflows.reserving.result import Reserve
from jaxact.workflows.reserving.segment_options import (
    filed_selections,
    keys_to_file,
    options_by_segment,
)
from jaxact.workflows.reserving.total import ReserveTotal, correlation_matrix, total_reserve
from jaxact.workflows.segments import each_segment

_FUTURE_STREAM = 1 << 30  # apart from the streams of the chains
_TABLE_FLAGS = ("columns", "where", "decimal", "sheet")
_TRIANGLE_FLAGS = (
    "cumulative",
    "period",
    "valuation",
    "day_first",
    "sum",
    "year_end",
    "ragged",
    "last_months",
    "basis",
)


@dataclasses.dataclass(frozen=True)
class ReserveStudy:
    """`segments` has the one name "" unless the data was split with `--by`.

    With `--pool`, they are from the `pool`, and `alone` has each one's own reserve. `options` are
    each segment's keywords, and `refusal` says why a correlation could not be used.
    """

    subject: str
    credit: str | None
    model: str
    engine: str | None
    interest: float | None
    segments: Mapping[str, Segment]
    pool: PooledStudy | None = None
    alone: Mapping[str, float] = dataclasses.field(default_factory=dict)
    yield_curve: Mapping[float, float] | None = None
    levels: tuple[float, ...] | None = None
    options: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    total: ReserveTotal | None = None
    refusal: str | None = None
    reviews: Mapping[str, Review] = dataclasses.field(default_factory=dict)
    shows_exhibits: bool = False

    @property
    def is_discounted(self) -> bool:
        return self.interest is not None or self.yield_curve is not None

    @property
    def status(self) -> Status:
        return worst(segment.status for segment in self.segments.values())

    @functools.cached_property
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


def _read(
    paid: str, needs_counts: bool, options: dict[str, Any], flags: Mapping[str, Any]
) -> dict[str, Any]:
    """The data by segment. The premiums, loss ratios and incurred triangles go into `options`."""
    sources = {"amount": paid} | {role: flags[role] for role in FILE_FLAGS}
    reading = ReadOptions(**{name: flags[name] for name in _TABLE_FLAGS})
    layout = TriangleOptions(**{name: flags[name] for name in _TRIANGLE_FLAGS})
    tables = open_files(sources, flags["column"], reading)
    incurred = flags["incurred"] and open_incurred(
        tables["amount"], paid, flags["incurred"], reading
    )
    data = read_segments(tables, flags["by"], layout, needs_counts)
    if incurred:
        options["incurred"] = read_incurred(incurred, flags["by"], layout)
    if flags["premium"]:
        options["premium"] = premiums_in(tables["premium"], flags["by"], with_total=True)
    if isinstance(options.get("loss_ratio"), str):
        text = options["loss_ratio"]
        options["loss_ratio"] = loss_ratios_of(text, tables.get("premium"), flags["by"], reading)
    return data


def _yield_curve(interest: float | None, source: str | None) -> dict[float, float] | None:
    if interest is not None and source is not None:
        raise InputError("give either --interest or --yield-curve, not both")
    if interest is not None and not -1 < interest < math.inf:
        raise InputError(f"--interest must be above -1, such as 0.03 for 3%, not {interest}")
    check_share("interest rate", interest or 0.0)
    return None if source is None else read_yield_curve(source)


def _check_total(model: str, engine: str | None, flags: Mapping[str, Any]) -> None:
    for option in ("levels", "correlation"):
        if is_given(flags[option]) and engine is None:
            raise InputError(
                f"{flag(option)} needs a prediction error, and --model {model} has none"
            )
    for option in ("correlation", "same_cells"):
        if is_given(flags[option]) and not flags["by"]:
            raise InputError(f"{flag(option)} is for the total of several segments; give --by")
    if is_given(flags["correlation"]) and flags["same_cells"]:
        raise InputError("give either --correlation or --same-cells, not both")


def _warn_of_idle_draws(model: str) -> None:
    simulating = [each for each in RESERVING_METHODS[model].engines if each not in BY_FORMULA]
    remedy = f"; it needs --uncertainty {simulating[0]}" if simulating else ""
    warn_of_no_effect("--draws", f"because this reserve is by formula{remedy}")


def _with_total(study: ReserveStudy, correlation: Any, key: Any) -> ReserveStudy:
    """The segments keep their results whatever is wrong with the total."""
    try:
        matrix = (
            None if correlation is None else correlation_matrix(correlation, list(study.segments))
        )
    except InputError as error:
        return dataclasses.replace(study, refusal=str(error))
    errors = {name: float(own.standard_error) for name, own in study.reserves.items()}
    lacking = [name for name in study.segments if math.isnan(errors.get(name, math.nan))]
    if lacking:
        warn(
            f"the total has no error, as the segment(s) {quoted(lacking, 4)} have none. Leave them "
            "out with --where, or mend their selections",
            FitWarning,
        )
        return study
    return dataclasses.replace(study, total=total_reserve(study.reserves, matrix, key=key))


def reserve_study(
    paid: str,
    *,
    model: str,
    uncertainty: str | None,
    draws: int | None,
    seed: int,
    interest: float | None,
    pool: bool = False,
    for_report: bool = False,
    **flags: Any,
) -> ReserveStudy:
    """One method on every segment. `flags` say how to read the files, or belong to the method."""
    require_choice("model", model, RESERVING_METHODS)
    method = RESERVING_METHODS[model]
    given = {name: flags[name] for name in (*METHOD_FLAGS, "selections") if is_given(flags[name])}
    pooling = PoolRequest(None, uncertainty, draws, seed)
    if pool and flags["alone"]:
        raise InputError("give either --pool or --alone, not both")
    if pool:
        pooling.check(flags["by"])
    insists_on_peers = pool and method.takes("alone")  # such a method pools by itself
    pool = pool and not insists_on_peers
    if pool:
        _require_poolable(model)
    engine = engine_of(model, None if pool else uncertainty)
    is_reviewed = for_report or flags["exhibits"]
    beside = ON_PREMIUMS if is_reviewed and "premium" in given else ()  # for the other methods
    check_flags(model, engine, given, beside)
    _check_total(model, engine, flags)
    if draws is not None and engine in BY_FORMULA and not pool:
        _warn_of_idle_draws(model)
    levels = levels_of(flags["levels"]) if flags["levels"] else None
    yield_curve = _yield_curve(interest, flags["yield_curve"])

    options = keywords_of(given)
    data = _read(paid, method.needs_counts, options, flags)
    if flags["same_cells"]:
        require_same_shape(usable(data))
    accepted = keys_to_file((*method.engines[engine], *beside), options)
    filed = filed_selections(flags["selections"], data, accepted)
    by_segment = options_by_segment(usable(data), options, filed)
    idle = set(beside) - set(method.engines[engine])
    own = {name: _without(each, idle) for name, each in by_segment.items()}
    _require_options(model, own)

    job = Job(
        engine,
        draws,
        key_of(seed),
        _without(options, idle),
        progress=True,
        own=own,
        with_residuals=for_report,
    )
    with warnings.catch_warnings():
        if pool:  # that a segment is thin alone is no fault then
            warnings.filterwarnings("ignore", ".*the .* fit is ", FitWarning)
        results = method.run(usable(data), job)
    segments = {name: results.get(name, Segment(Status.NOT_IDENTIFIED)) for name in data}
    study = ReserveStudy(
        *(Path(paid).name, examples.credit(paid), model, engine, interest, segments),
        yield_curve=yield_curve,
        levels=levels,
        options=by_segment,
        shows_exhibits=flags["exhibits"],
    )
    if insists_on_peers and not any(own.peers for own in study.reserves.values()):
        raise InputError(
            f"--pool with --model {model} needs {LEAST_PEERS + 1} segments or more with the same "
            "developments and valuation, each with a link at every development"
        )
    if pool:
        study = _pooled(study, usable(data), job, pooling)
    if is_given(flags["correlation"]) or flags["same_cells"]:
        study = _with_total(study, number_or_text(flags["correlation"]), job.key)
    if is_reviewed:
        reviews = reviews_of(model, engine, data, study.reserves, by_segment, pool)
        study = dataclasses.replace(study, reviews=reviews)
    return study


def _without(options: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in names}


def _require_options(model: str, options: Mapping[str, Mapping[str, Any]]) -> None:
    """Those that a file of selections might have given."""
    for option in RESERVING_METHODS[model].required:
        lacking = [name for name, own in options.items() if option not in own]
        if lacking:
            where = f" for the segment(s) {quoted(lacking, 4)}" if lacking != [""] else ""
            raise InputError(
                f"--model {model} needs {flag(option)}, or {option} in the selections{where}"
            )


def backtest_study(
    squares: str, *, model: str, draws: int | None, seed: int, alone: bool = False, **reading: Any
) -> ReserveBacktestStudy:
    if alone and model in RESERVING_METHODS and not RESERVING_METHODS[model].takes("alone"):
        raise InputError(f"--alone does not apply to --model {model}, which never pools")
    data, premium = read_squares(squares, **reading)
    if model in RESERVING_METHODS and not RESERVING_METHODS[model].takes("premium"):
        premium = None  # a column of the file, and no option
    key = key_of(seed)
    result = reserve_backtest(
        data, key=key, model=model, premium=premium, draws=draws, progress=True, pool=not alone
    )
    return ReserveBacktestStudy(Path(squares).name, result)
