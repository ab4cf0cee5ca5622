"""What `jaxact losses fit` and `jaxact aggregate` run."""

import dataclasses
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxact.data import examples
from jaxact.data.losses.model_file import AggregateFile, covered, frequency, groups_of
from jaxact.data.losses.reader import open_column, read_counts, read_losses, read_totals
from jaxact.data.model_files import read_model_file
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.table import Table
from jaxact.errors import FitWarning, InputError, about, require_choice, warn
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit
from jaxact.models.base import options_of
from jaxact.models.losses.compound import AggregateClaims
from jaxact.numerics.keys import key_of
from jaxact.registry import COUNT_FAMILIES, SIZE_FAMILIES, TOTAL_FAMILIES
from jaxact.studies.base import Computed, Fitted, flag
from jaxact.studies.pooling import PooledStudy, PoolRequest, pool_segments
from jaxact.studies.segments import SegmentStudy, fit_segments, read_each
from jaxact.workflows.engines import draw
from jaxact.workflows.losses.aggregate import Aggregate, aggregate
from jaxact.workflows.losses.file_severity import severity_of
from jaxact.workflows.losses.ranking import fit_all


@dataclasses.dataclass(frozen=True)
class LossStudy(Fitted):
    """What `losses fit` has computed: the fits, best first, and the uncertainty of the best."""

    subject: str
    credit: str | None
    fits: Mapping[str, Fit]
    uncertainty: Fit | Draws | None
    level: float = 0.9

    @property
    def family(self) -> str:
        return next(iter(self.fits))

    @property
    def fit(self) -> Fit:  # type: ignore[override]
        return self.fits[self.family]


def _families() -> ChainMap[str, Any]:
    return ChainMap(TOTAL_FAMILIES, COUNT_FAMILIES, SIZE_FAMILIES)  # type: ignore[arg-type]


def _number_or_column(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@dataclasses.dataclass(frozen=True)
class LossRequest:
    """What to read and fit. Each field is named as its flag."""

    file: str
    column: str | None
    family: str
    truncation: str | None
    limit: str | None
    censored: str | None
    components: int | None
    exposure: str | None
    decimal: str | None
    sheet: str | None
    columns: dict[str, str] | None = None
    where: dict[str, list[str]] | None = None
    fix: dict[str, float] | None = None

    def __post_init__(self) -> None:
        require_choice("family", self.family, [*_families(), "all", "counts"])
        has_exposure = self.counting or self.family in TOTAL_FAMILIES
        unused = ["truncation", "limit", "censored"] if has_exposure else ["exposure"]
        if self.model is None:
            unused.append("fix")
        if self.model is None or "components" not in options_of(self.model):
            unused.append("components")
        for option in unused:
            if getattr(self, option) is not None:
                raise InputError(f"{flag(option)} does not apply to --family {self.family}")

    @property
    def counting(self) -> bool:
        return self.family in COUNT_FAMILIES or self.family == "counts"

    @property
    def model(self) -> Any:
        """The one family to fit; None if all are to be ranked."""
        return _families().get(self.family)

    @property
    def options(self) -> dict[str, Any]:
        given = {"components": self.components, "fixed": self.fix}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def role(self) -> str:
        return "counts" if self.counting else "amount"

    @property
    def subject(self) -> str:
        return ", ".join(filter(None, [Path(self.file).name, self.column]))

    def open(self) -> Table:
        options = ReadOptions(self.columns, self.where, self.decimal, self.sheet)
        table, column = open_column(self.file, self.column, self.role, options)
        return table.with_roles(**{self.role: column})

    def read(self, table: Table) -> Any:
        if self.counting:
            return read_counts(table, exposure=self.exposure)
        if self.family in TOTAL_FAMILIES:
            return read_totals(table, self.exposure)
        low, high = _number_or_column(self.truncation), _number_or_column(self.limit)
        return read_losses(table, truncation=low, limit=high, censored=self.censored)


def loss_study(*, uncertainty: str, draws: int | None, seed: int, **flags: Any) -> LossStudy:
    request = LossRequest(**flags)
    data = request.read(request.open())
    model = request.model
    if model is None:
        fits = fit_all(data)
    else:
        only = fit(model, data, **request.options)
        fits = {request.family: only}
    best = next(iter(fits.values()))
    if model is None and best.message:
        warn(best.message, FitWarning)
    source: Fit | Draws | None = None
    if best.ok and uncertainty == "laplace":
        source = best
    elif best.ok:
        source = draw(best, uncertainty, key_of(seed), draws)
    return LossStudy(request.subject, examples.credit(request.file), fits, source)


def segment_study(
    *, uncertainty: str, draws: int | None, seed: int, by: list[str], **flags: Any
) -> SegmentStudy:
    request = LossRequest(**flags)
    if request.model is None or uncertainty != "laplace":
        raise InputError("--by gives point fits of one --family, with no --uncertainty")
    found = read_each(request.model, request.open().split(by), request.read)
    return fit_segments(request.subject, request.family, request.model, found, **request.options)


def pooled_study(*, by: list[str], **flags: Any) -> PooledStudy:
    pooling = PoolRequest(*(flags.pop(name) for name in PoolRequest._fields))
    pooling.check(by)
    request = LossRequest(**flags)
    if request.model is None:
        raise InputError("--pool needs one --family")
    found = read_each(request.model, request.open().split(by), request.read)
    return pool_segments(
        request.subject, request.family, request.model, found, pooling, **request.options
    )


@dataclasses.dataclass(frozen=True)
class AggregateStudy(Computed):
    subject: str
    claims: AggregateClaims
    names: list[str]
    result: Aggregate


def aggregate_study(source: str, method: str | None, seed: int) -> AggregateStudy:
    file, folder = read_model_file(source, AggregateFile)
    with about(source):
        groups = groups_of(file)
        outer_covers = [file] if file.groups else []
        parts = []
        for prefix, group in groups.items():
            count = frequency(prefix, group)
            severity, _ = severity_of(prefix, group.severity, folder)
            parts.append(AggregateClaims(count, covered(severity, group, *outer_covers)))
        claims = sum(parts[1:], parts[0])
        result = aggregate(
            claims,
            at=file.at,
            levels=file.levels,
            method=method or file.method,
            nodes=file.nodes,
            order=file.order,
            paths=file.paths,
            key=key_of(seed),
            progress=True,
        )
    names = [group.name or f"group {number}" for number, group in enumerate(groups.values(), 1)]
    return AggregateStudy(Path(source).name, claims, names, result)
