"""What `jaxact aggregate` runs."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxact.data.losses.model_file import AggregateFile, groups_of, treaties_of
from jaxact.data.model_files import read_model_file
from jaxact.errors import FitWarning, InputError, about, warn
from jaxact.inference import chunks
from jaxact.inference.status import Status
from jaxact.models.base import as_float
from jaxact.models.losses.compound import AggregateClaims
from jaxact.models.losses.treaty import Cessions, Treaty, layers_with_terms, split
from jaxact.numerics.keys import fold_in, key_of
from jaxact.programs import program
from jaxact.studies.base import Computed
from jaxact.workflows.losses.aggregate import Aggregate, aggregate
from jaxact.workflows.losses.from_files import (
    FromFile,
    frequency_of,
    severity_of,
    warn_of_low_layer,
)
from jaxact.workflows.losses.programme import Programme, optimise_programme
from jaxact.workflows.losses.reinsure import Reinsured, reinsure
from jaxact.workflows.losses.treaty_prices import price_treaty

INTERVAL = 0.9
_ROUNDING = 1e-9
_DRAWS = 1000
_COSTLY_DRAWS = 100  # where each needs a joint law or a simulation
_MOST_FAILED = 0.02  # the share of draws whose lattice may be too coarse

Group = tuple[FromFile, FromFile]


@dataclasses.dataclass(frozen=True)
class AggregateStudy(Computed):
    """`result` is of the gross claims.

    `price_draws` holds `expected_ceded` and `premium` as draws x treaties, if anything was fitted.
    """

    subject: str
    claims: AggregateClaims
    names: list[str]
    result: Aggregate
    treaties: dict[str, Treaty] = dataclasses.field(default_factory=dict)
    reinsured: Reinsured | None = None
    price_draws: dict[str, np.ndarray] | None = None
    best: Programme | None = None
    file: AggregateFile | None = None
    key: Any = None

    @property
    def status(self) -> Status:
        return self.best.status if self.best else Status.CONVERGED


def _claims(groups: Sequence[tuple[Any, Any]]) -> AggregateClaims:
    first, *others = (AggregateClaims(*group) for group in groups)
    return sum(others, first)


@program
def _prices(treaties: Sequence[Treaty], key: Array, draws: Any) -> Any:
    def price(groups: Any) -> dict[str, Array]:
        found = price_treaty(_claims(groups), treaties, key=key, paths=10_000)
        return {"expected_ceded": found.expected_ceded, "premium": found.premium}

    return jax.lax.map(price, draws)


def _price_draws(groups: list[Group], treaties: list[Treaty], key: Array) -> Any:
    """The prices at draws of every fitted count and size, which are taken as independent."""
    if all(part.source is None for group in groups for part in group):
        return None
    before, after = split(treaties)
    count = _COSTLY_DRAWS if after and layers_with_terms(before) else _DRAWS
    draws = [
        [part.draws(fold_in(key, 2 * number + side), count) for side, part in enumerate(group)]
        for number, group in enumerate(groups)
    ]
    label = "Pricing the draws"
    found = chunks.map_chunks(lambda part: _prices(treaties, key, part), draws, count // 20, label)
    found = jax.device_get(found)
    is_known = ~np.isnan(found["premium"]).any(1)
    if np.mean(~is_known) > _MOST_FAILED:
        warn("the price has no interval: too many draws need a finer lattice", FitWarning)
        return None
    return {name: values[is_known] for name, values in found.items()}


def _best(file: AggregateFile, claims: AggregateClaims, treaties: list[Treaty], key: Array) -> Any:
    bounds = [section.choose for section in file.treaty_sections]
    if file.optimise is None:
        if any(bounds):
            raise InputError("a treaty's terms to choose need the table [optimise], with its limit")
        return None
    if not any(bounds):
        raise InputError(
            "optimise needs a treaty with terms to choose: choose = { share = [0, 1] }"
        )
    wish = file.optimise.model_dump()
    return optimise_programme(claims, treaties, bounds=bounds, key=key, paths=file.paths, **wish)


def _check_attachments(treaties: dict[str, Treaty], floor: float) -> None:
    """Warn of a layer that claims too small for the model would reach."""
    if not floor:
        return
    layers = Cessions.of(split(list(treaties.values()))[0]).layers
    for (name, treaty), layer in zip(treaties.items(), layers, strict=False):
        if treaty.attachment is not None and layer(as_float(floor)) > _ROUNDING * floor:
            warn_of_low_layer(name, floor)


def aggregate_study(source: str, method: str | None, seed: int) -> AggregateStudy:
    file, folder = read_model_file(source, AggregateFile)
    key = key_of(seed)
    with about(source):
        sections = groups_of(file)
        outer_covers = [file] if file.groups else []
        treaties = treaties_of(file)
        groups = [
            (frequency_of(prefix, folder, group), severity_of(prefix, folder, group, *outer_covers))
            for prefix, group in sections.items()
        ]
        claims = _claims([(count.value, size.value) for count, size in groups])
        names = [each.name or f"group {number}" for number, each in enumerate(sections.values(), 1)]
        known = (Path(source).name, claims, names)
        options = file.model_dump(include={"at", "levels", "nodes", "paths"})
        options |= {"method": method or file.method, "key": key, "progress": True}
        best = _best(file, claims, list(treaties.values()), key)
        if not treaties:
            return AggregateStudy(*known, aggregate(claims, order=file.order, **options))
        if best:
            treaties = dict(zip(treaties, best.treaties, strict=True))
        listed = list(treaties.values())
        _check_attachments(treaties, max(size.floor for _, size in groups))
        found = reinsure(claims, listed, **options)
        draws = _price_draws(groups, listed, key)
    return AggregateStudy(*known, found.gross, treaties, found, draws, best, file, key)
