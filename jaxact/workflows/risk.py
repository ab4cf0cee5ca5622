"""The studies of `jaxact aggregate` and `jaxact ruin`, from their model files."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxact.data import model_files
from jaxact.data.model_files import SEVERITIES, AggregateFile, RuinFile, covered, distribution, groups_of
from jaxact.errors import InputError, about
from jaxact.inference import chunks
from jaxact.inference.draws import Draws
from jaxact.inference.estimate import Estimate
from jaxact.inference.propagate import propagate
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.counts import Poisson
from jaxact.models.losses.severity import Severity
from jaxact.models.ruin.process import RiskProcess
from jaxact.workflows import ruin, ruin_targets, storage
from jaxact.workflows.aggregate import Aggregate, aggregate
from jaxact.workflows.ruin_paths import simulate_ruin
from jaxact.workflows.uncertainty import Computed

_MOST_DRAWS = 1000


def severity_of(key: str, table: dict[str, Any] | None, folder: Path) -> tuple[Severity, Any]:
    """A severity, and the saved fit or posterior behind it if it is given as `{ fit = "path" }`."""
    if not table or "fit" not in table:
        return distribution(f"{key}severity", table, SEVERITIES), None
    if len(table) > 1 or not isinstance(table["fit"], str):
        raise InputError(f"{key}severity.fit takes the path of a saved fit, and no other key beside it")
    saved = storage.load(folder / table["fit"])
    if not isinstance(saved.model, Severity) or getattr(saved, "_batched", False) or not getattr(saved, "ok", True):
        raise InputError(f"{table['fit']} does not hold one successful fit of claim sizes")
    return saved.model, saved


@dataclasses.dataclass(frozen=True)
class AggregateStudy(Computed):
    subject: str
    claims: AggregateClaims
    names: list[str]
    result: Aggregate


def aggregate_study(source: str, method: str | None, seed: int) -> AggregateStudy:
    file, folder = model_files.read_model_file(source, AggregateFile)
    with about(source):
        groups, outer = groups_of(file), [file] if file.groups else []
        parts = [
            AggregateClaims(
                model_files.frequency(key, group), covered(severity_of(key, group.severity, folder)[0], group, *outer)
            )
            for key, group in groups.items()
        ]
        claims = sum(parts[1:], parts[0])
        options: dict[str, Any] = {
            "nodes": file.nodes,
            "order": file.order,
            "paths": file.paths,
            "key": jax.random.key(seed),
        }
        result = aggregate(
            claims, at=file.at, levels=file.levels, method=method or file.method, progress=True, **options
        )
    names = [group.name or f"group {number}" for number, group in enumerate(groups.values(), 1)]
    return AggregateStudy(Path(source).name, claims, names, result)


@dataclasses.dataclass(frozen=True)
class RuinStudy(Computed):
    """`meaning` holds `horizon` and `dates`. `interval`, of the log probability, and
    `required_interval` come from a saved fit of the claim size."""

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
        return {None: "any-time", 1: "end-of-period"}.get(self.meaning["dates"], "accounting-dates")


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
    if (target := file.target) is None:
        return None
    options = meaning | {"nodes": file.nodes}
    if (target.solve == "retention") != (target.reinsurance_loading is not None):
        raise InputError("target.reinsurance_loading is needed to solve for the retention, and only then")
    if target.solve == "capital":
        return lambda process: ruin_targets.required_capital(process, [target.probability], **options)
    solve: Any = ruin_targets.required_loading
    if target.solve == "retention":
        solve, options = ruin_targets.required_retention, options | {"reinsurance_loading": target.reinsurance_loading}
    return lambda process: jax.numpy.stack([solve(process, target.probability, u, **options) for u in file.capital])


def ruin_study(source: str, seed: int) -> RuinStudy:
    file, folder = model_files.read_model_file(source, RuinFile)
    with about(source):
        groups, outer, meaning = groups_of(file), [file] if file.groups else [], _meaning(file)
        if not file.capital:
            raise InputError("capital needs at least one amount")
        severities, fits = zip(
            *(severity_of(key, group.severity, folder) for key, group in groups.items()), strict=True
        )

        def build(severities: Any) -> RiskProcess:
            parts = [
                AggregateClaims(Poisson(group.claim_rate), covered(severity, group, *outer))
                for group, severity in zip(groups.values(), severities, strict=True)
            ]
            count, severity = sum(parts[1:], parts[0]).merged()
            return RiskProcess(severity, count.mean, loading=file.loading, premium_rate=file.premium_rate)

        process, solve = build(severities), _solver(file, meaning)
        result: Any
        if file.method == "simulation":
            result = simulate_ruin(
                process, file.capital, key=jax.random.key(seed), paths=file.paths, progress=True, **meaning
            )
        else:
            result = ruin.ruin(process, file.capital, method=file.method, nodes=file.nodes, **meaning)
        required = None if solve is None else np.asarray(solve(process))
        intervals: list[Estimate | None] = [None, None]
        if len(fits) == 1 and fits[0] is not None:
            fitted = _thinned(fits[0])

            def log_probability(severity: Severity) -> Any:
                return jax.numpy.log(
                    ruin.ruin(build([severity]), file.capital, nodes=file.nodes, **meaning).probability
                )

            intervals[0] = propagate(log_probability, fitted)
            intervals[1] = None if solve is None else propagate(lambda severity: solve(build([severity])), fitted)
    figures = np.asarray(result.probability), np.asarray(result.error)
    return RuinStudy(
        Path(source).name, file, process, meaning, seed, figures[0], figures[1], required, intervals[0], intervals[1]
    )


def _thinned(source: Any) -> Any:
    """Each draw costs a whole ruin calculation, so a long posterior is thinned."""
    if not isinstance(source, Draws) or len(source) <= _MOST_DRAWS:
        return source
    return Draws(
        chunks.take(source.draws, np.arange(_MOST_DRAWS) * len(source) // _MOST_DRAWS),
        source.model,
        source.data,
        source.method,
    )
