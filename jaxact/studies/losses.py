"""What `jaxact losses fit` runs."""

import dataclasses
from collections import ChainMap
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxact.data import examples
from jaxact.data.losses.reader import open_column, read_counts, read_losses, read_totals
from jaxact.data.tables.source import ReadOptions
from jaxact.data.tables.table import Table
from jaxact.errors import (
    FitError,
    FitWarning,
    InputError,
    about,
    require_choice,
    warn,
    warn_of_no_effect,
)
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit
from jaxact.models.base import options_of
from jaxact.models.losses.samples import Losses
from jaxact.numerics.keys import key_of
from jaxact.registry import COUNT_FAMILIES, SIZE_FAMILIES, TOTAL_FAMILIES
from jaxact.studies.base import Fitted, flag
from jaxact.studies.pooling import PooledStudy, PoolRequest, pool_segments
from jaxact.studies.segments import SegmentStudy, fit_segments, read_each
from jaxact.workflows.engines import draw, draw_with_fit, needs_priors
from jaxact.workflows.losses.goodness import goodness_of_fit, tail_table
from jaxact.workflows.losses.ranking import fit_all

_MOST_REPLICATES, _FEWEST_REPLICATES = 999, 99
_MOST_SIMULATED = 10**7  # claims, for a test of the fit


@dataclasses.dataclass(frozen=True)
class LossStudy(Fitted):
    """What `losses fit` has computed: the fits, best first, and the uncertainty of the best."""

    subject: str
    credit: str | None
    fits: Mapping[str, Fit]
    uncertainty: Fit | Draws | None
    level: float = 0.9
    tests: Any = None  # from `goodness_of_fit`, or why there are none
    losses: Any = None  # before any threshold

    @property
    def family(self) -> str:
        return next(iter(self.fits))

    @property
    def fit(self) -> Fit:  # type: ignore[override]
        return self.fits[self.family]

    @cached_property
    def tail(self) -> Any:
        """The `tail_table` of all the claims; None for counts, bands or too few claims."""
        try:
            return tail_table(self.losses) if isinstance(self.losses, Losses) else None
        except InputError:
            return None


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
    family: str | None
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
    threshold: float | None = None
    weights: str | None = None
    lower: str | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        require_choice("family", self.family or "all", [*_families(), "all", "counts"])
        has_exposure = self.counting or self.family in TOTAL_FAMILIES
        of_sizes = ["truncation", "limit", "censored", "threshold", "lower"]
        unused = of_sizes if has_exposure else ["exposure"]
        if self.family in TOTAL_FAMILIES:
            unused.append("weights")
        if self.model is None:
            unused.append("fix")
        unused += [option for option in ("components", "size") if option not in self._offered]
        for option in unused:
            if getattr(self, option) is not None:
                subject = f"--family {self.family}" if self.family else "a ranking of sizes"
                raise InputError(f"{flag(option)} does not apply to {subject}")

    @property
    def _offered(self) -> list[str]:
        return [] if self.model is None else options_of(self.model)

    @property
    def counting(self) -> bool:
        return self.family in COUNT_FAMILIES or self.family == "counts"

    @property
    def model(self) -> Any:
        """The one family to fit; None if all are to be ranked."""
        return _families().get(self.family or "")

    @property
    def options(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in self._offered} | {"fixed": self.fix}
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
        return self.to_fit(self.read_whole(table), table)

    def read_whole(self, table: Table) -> Any:
        if self.counting:
            return read_counts(table, exposure=self.exposure, weights=self.weights)
        if self.family in TOTAL_FAMILIES:
            return read_totals(table, self.exposure)
        low, high = _number_or_column(self.truncation), _number_or_column(self.limit)
        columns: Any = {"censored": self.censored, "weights": self.weights, "lower": self.lower}
        return read_losses(table, truncation=low, limit=high, **columns)

    def to_fit(self, losses: Any, table: Table) -> Any:
        """Those above any threshold, unless the family is spliced there."""
        if self.threshold is None:
            return losses
        with about(table.source):
            tail = losses.above(self.threshold)
        return losses if "threshold" in self._offered else tail


def _tests(best: Fit, seed: int) -> Any:
    affordable = _MOST_SIMULATED // int(best.n_observations)
    replicates = min(max(affordable, _FEWEST_REPLICATES), _MOST_REPLICATES)
    try:
        return goodness_of_fit(best, key=key_of(seed), replicates=replicates, progress=True)
    except (InputError, FitError) as error:
        return str(error)


def _check_draws(method: str, draws: int | None) -> None:
    if draws is not None and method == "laplace":
        warn_of_no_effect("--draws", "because it is for --uncertainty bootstrap, nuts or svi")


def with_uncertainty(
    found: Fit, method: str, draws: int | None, seed: int
) -> tuple[Fit, Fit | Draws | None]:
    """The fit to show, and its intervals' source: for Laplace itself, and none if it failed."""
    _check_draws(method, draws)
    if needs_priors(found, method):
        return draw_with_fit(found, method, key_of(seed), draws)
    if not found.ok:
        return found, None
    return found, found if method == "laplace" else draw(found, method, key_of(seed), draws)


def loss_study(
    *, uncertainty: str, draws: int | None, seed: int, test: bool = False, **flags: Any
) -> LossStudy:
    request = LossRequest(**flags)
    table = request.open()
    whole = request.read_whole(table)
    data = request.to_fit(whole, table)
    model = request.model
    if model is None:
        fits = fit_all(data, "all" if request.family == "all" else None)
    else:
        only = fit(model, data, **request.options)
        fits = {str(request.family): only}
    best = next(iter(fits.values()))
    if model is None and best.message:
        warn(best.message, FitWarning)
    source = None
    if best.ok or model is not None:  # no posterior stands in for a whole ranking that failed
        shown, source = with_uncertainty(best, uncertainty, draws, seed)
        fits = {**fits, next(iter(fits)): shown}
    tests = None
    if test and source is not None and not request.counting:
        tests = _tests(best, seed) if best.ok else "they need a fit by the likelihood alone"
    credit = examples.credit(request.file)
    return LossStudy(request.subject, credit, fits, source, tests=tests, losses=whole)


def segment_study(
    *, uncertainty: str, draws: int | None, seed: int, by: list[str], **flags: Any
) -> SegmentStudy:
    request = LossRequest(**flags)
    if not request.family or request.model is None or uncertainty != "laplace":
        raise InputError("--by gives point fits of one --family, with no --uncertainty")
    _check_draws(uncertainty, draws)
    found = read_each(request.model, request.open().split(by), request.read)
    return fit_segments(request.subject, request.family, request.model, found, **request.options)


def pooled_study(*, by: list[str], **flags: Any) -> PooledStudy:
    pooling = PoolRequest(*(flags.pop(name) for name in PoolRequest._fields))
    pooling.check(by)
    request = LossRequest(**flags)
    if not request.family or request.model is None:
        raise InputError("--pool needs one --family")
    found = read_each(request.model, request.open().split(by), request.read)
    return pool_segments(
        request.subject, request.family, request.model, found, pooling, **request.options
    )
