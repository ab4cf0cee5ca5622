"""What `jaxact ruin` runs."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxact.data import model_files
from jaxact.data.losses.model_file import groups_of
from jaxact.data.ruin.model_file import RuinFile
from jaxact.errors import InputError, about, warn_of_no_effect
from jaxact.inference import chunks
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate
from jaxact.inference.propagate import propagate
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.families.poisson import Poisson
from jaxact.models.losses.severity import Severity
from jaxact.models.ruin.process import RiskProcess
from jaxact.numerics.keys import key_of
from jaxact.plausible import check_share
from jaxact.studies.base import Computed
from jaxact.workflows.losses.from_files import FromFile, severity_of
from jaxact.workflows.ruin import targets
from jaxact.workflows.ruin.probability import ruin
from jaxact.workflows.ruin.simulation import simulate_ruin

_MOST_DRAWS = 1000


@dataclasses.dataclass(frozen=True)
class RuinStudy(Computed):
    """What `jaxact ruin` has computed.

    `meaning` holds `horizon` and `dates`. `interval`, of the log probability, and
    `required_interval` come from a saved fit of the claim size.
    """

    subject: str
    file: RuinFile
    process: RiskProcess
    meaning: dict[str, Any]
    seed: int
    probability: np.ndarray
    error: np.ndarray
    required: np.ndarray | None
    interval: Estimate | None
    required_interval: Estimate | None

    @property
    def definition(self) -> str:
        dates = self.meaning["dates"]
        if dates is None:
            return "any-time"
        return "end-of-period" if dates == 1 else "accounting-dates"


def _meaning(file: RuinFile) -> dict[str, Any]:
    if file.definition == "accounting-dates" and file.dates is None:
        raise InputError("the definition accounting-dates needs the key 'dates', their number")
    if file.definition not in (None, "accounting-dates") and file.dates is not None:
        raise InputError(f"the key 'dates' does not apply to the definition {file.definition}")
    dates = 1 if file.definition == "end-of-period" else file.dates
    if dates is not None and file.horizon is None:
        raise InputError("ruin at the end of a period or on dates needs the key 'horizon'")
    return {"horizon": file.horizon, "dates": dates}


def _solver(file: RuinFile, meaning: dict[str, Any]) -> Callable[[RiskProcess], Any] | None:
    """What the target asks for: one capital, or a loading or a retention for each capital."""
    target = file.target
    if target is None:
        return None
    options = meaning | {"nodes": file.nodes}
    if (target.solve == "retention") != (target.reinsurance_loading is not None):
        raise InputError(
            "target.reinsurance_loading is needed to solve for the retention, and only then"
        )
    if target.solve == "capital":
        return lambda process: targets.required_capital(process, [target.probability], **options)
    solve: Any = targets.required_loading
    if target.solve == "retention":
        solve = targets.required_retention
        options["reinsurance_loading"] = target.reinsurance_loading

    def for_each_capital(process: RiskProcess) -> jax.Array:
        found = [solve(process, target.probability, capital, **options) for capital in file.capital]
        return jax.numpy.stack(found)

    return for_each_capital


def _process(file: RuinFile, severities: Sequence[Severity]) -> RiskProcess:
    """The file's risk process, given each group's claim size after its cover."""
    parts = [
        AggregateClaims(Poisson(group.claim_rate), severity)
        for group, severity in zip(groups_of(file).values(), severities, strict=True)
    ]
    count, severity = sum(parts[1:], parts[0]).merged()
    check_share("loading", file.loading or 0.0)
    return RiskProcess(severity, count.mean, loading=file.loading, premium_rate=file.premium_rate)


def _intervals(
    file: RuinFile,
    meaning: dict[str, Any],
    solve: Callable[[RiskProcess], Any] | None,
    size: FromFile,
) -> tuple[Estimate, Estimate | None]:
    """Of the log probability of ruin and of the target's solution, from the claim size's fit."""

    fitted = _thinned(size.source)

    def process(severity: Severity) -> RiskProcess:
        return _process(file, [size.adjusted(severity)])

    def log_probability(severity: Severity) -> Any:
        result = ruin(process(severity), file.capital, nodes=file.nodes, **meaning)
        return jax.numpy.log(result.probability)

    interval = propagate(log_probability, fitted)
    if solve is None:
        return interval, None
    return interval, propagate(lambda severity: solve(process(severity)), fitted)


def _check_options(file: RuinFile, has_grid: bool) -> None:
    """A target and an interval come from a grid, even where the probability is simulated."""
    is_simulated = file.method == "simulation"
    if "paths" in file.model_fields_set and not is_simulated:
        warn_of_no_effect("paths", 'because it is for method = "simulation"')
    if file.nodes is not None and is_simulated and not has_grid:
        warn_of_no_effect("nodes", "because a simulation has no grid")


def ruin_study(source: str, seed: int) -> RuinStudy:
    file, folder = model_files.read_model_file(source, RuinFile)
    with about(source):
        groups = groups_of(file)
        meaning = _meaning(file)
        if not file.capital:
            raise InputError("capital needs at least one amount")
        outer_covers = [file] if file.groups else []
        sizes = [severity_of(key, folder, group, *outer_covers) for key, group in groups.items()]
        process = _process(file, [size.value for size in sizes])
        solve = _solver(file, meaning)
        result: Any
        if file.method == "simulation":
            key = key_of(seed)
            result = simulate_ruin(
                process, file.capital, key=key, paths=file.paths, progress=True, **meaning
            )
        else:
            result = ruin(process, file.capital, method=file.method, nodes=file.nodes, **meaning)
        required = None if solve is None else np.asarray(solve(process))
        interval = required_interval = None
        if len(sizes) == 1 and sizes[0].source is not None:
            interval, required_interval = _intervals(file, meaning, solve, sizes[0])
        _check_options(file, has_grid=solve is not None or interval is not None)
    return RuinStudy(
        subject=Path(source).name,
        file=file,
        process=process,
        meaning=meaning,
        seed=seed,
        probability=np.asarray(result.probability),
        error=np.asarray(result.error),
        required=required,
        interval=interval,
        required_interval=required_interval,
    )


def _thinned(source: Any) -> Any:
    """Each draw costs a whole ruin calculation, so a long posterior is thinned."""
    if not isinstance(source, Draws) or len(source) <= _MOST_DRAWS:
        return source
    evenly_spaced = np.arange(_MOST_DRAWS) * len(source) // _MOST_DRAWS
    return Draws(chunks.take(source.draws, evenly_spaced), source.model, source.data, source.method)


def study_of_call(result: Any, inputs: dict[str, Any]) -> RuinStudy:
    """From the result and the arguments of `ruin` or `simulate_ruin`."""
    horizon = None if inputs["horizon"] is None else float(inputs["horizon"])
    meaning: dict[str, Any] = {"horizon": horizon, "dates": inputs["dates"]}
    file = RuinFile.model_construct(
        capital=np.ravel(inputs["capital"]).astype(float).tolist(),
        method="simulation" if "paths" in inputs else None,
        **meaning,
    )
    figures = np.ravel(result.probability), np.ravel(result.error)
    return RuinStudy("", file, inputs["process"], meaning, 0, *figures, None, None, None)
