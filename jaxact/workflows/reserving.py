"""A reserving study as the command line runs it: one method on every segment."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxact.errors import FitError, FitWarning, warn
from jaxact.inference.draws import Draws
from jaxact.inference.fit import Fit, fit
from jaxact.inference.status import Status, worst
from jaxact.models.reserving.collective import CollectiveReserving
from jaxact.models.reserving.odp import OverdispersedPoisson
from jaxact.workflows import chain_ladder, uncertainty
from jaxact.workflows.bayes import bayes_reserve
from jaxact.workflows.prediction import reserve
from jaxact.workflows.reserve_backtest import ReserveBacktest
from jaxact.workflows.reserves import Reserve
from jaxact.workflows.uncertainty import Computed

_PREMIUM_METHODS: dict[str, Any] = {
    "bornhuetter-ferguson": chain_ladder.bornhuetter_ferguson,
    "cape-cod": chain_ladder.cape_cod,
}


@dataclasses.dataclass(frozen=True)
class Segment:
    """One triangle's outcome. `reserve` is None if the fit failed."""

    status: Status
    reserve: Reserve | None = None
    fit: Fit | None = None
    draws: Draws | None = None


@dataclasses.dataclass(frozen=True)
class Study:
    """`segments` has the one name "" unless the data was split with `--by`."""

    subject: str
    credit: str | None
    model: str
    engine: str | None
    interest: float | None
    segments: Mapping[str, Segment]

    @property
    def status(self) -> Status:
        return worst(segment.status for segment in self.segments.values())

    @property
    def reserves(self) -> dict[str, Reserve]:
        """The results of the segments that did not fail."""
        return {name: segment.reserve for name, segment in self.segments.items() if segment.reserve is not None}

    @property
    def usable(self) -> bool:
        return bool(self.reserves)

    @property
    def saved(self) -> dict[str, Any]:
        only = self.segments.get("")
        return uncertainty.to_save(only.fit, only.draws) if only and only.fit else {}


@dataclasses.dataclass(frozen=True)
class BacktestStudy(Computed):
    subject: str
    result: ReserveBacktest


def bayes_segments(data: Mapping[str, Any], premiums: Any, draws: int | None, key: Any) -> dict[str, Segment]:
    """Several segments are sampled in one batch."""
    options = {"key": key, "draws": draws, "progress": True}
    if "" in data:
        results = {"": bayes_reserve(data[""], premium=premiums and premiums.get("", {}), **options)}
    else:
        results = bayes_reserve(data, premium=premiums, **options)
    return {
        name: Segment(r.status, r if np.isfinite(np.asarray(r.future)).all() else None) for name, r in results.items()
    }


def _modelled(
    model: Any, data: Any, engine: str | None, draws: int | None, key: Any, options: dict[str, Any]
) -> Segment:
    fitted = fit(model, data, **options)
    if not fitted.ok:
        return Segment(fitted.status)
    if engine in (None, "laplace"):
        return Segment(fitted.status, reserve(fitted), fitted)
    engine_key, future_key = jax.random.split(key)
    source = uncertainty.draw(fitted, str(engine), engine_key, draws)
    return Segment(uncertainty.overall_status(fitted, source), reserve(source, key=future_key), fitted, source)


def run_segment(
    model: str, data: Any, engine: str | None, draws: int | None, key: Any, options: dict[str, Any]
) -> Segment:
    """Reserve one segment. A fit that fails becomes a status and a warning, so that it spoils no other."""
    try:
        if model == "crm":
            return _modelled(CollectiveReserving, data, engine, draws, key, options)
        if model == "odp" and engine != "bootstrap":
            return _modelled(OverdispersedPoisson, data, engine, draws, key, options)
        if engine == "bootstrap":
            shared = {name: value for name, value in options.items() if name != "last_sigma"}
            result = chain_ladder.odp_bootstrap(data, key=key, replicates=draws or 10_000, progress=True, **shared)
            if model == "chain-ladder":
                one_year = chain_ladder.chain_ladder(data, **options).one_year_standard_error
                result = dataclasses.replace(result, details=result.details | {"one_year_standard_error": one_year})
        else:
            result = _PREMIUM_METHODS.get(model, chain_ladder.chain_ladder)(data, **options)
    except FitError as error:
        warn(str(error), FitWarning)
        return Segment(Status.NOT_IDENTIFIED)
    return Segment(result.status, result if np.isfinite(np.asarray(result.future)).all() else None)
