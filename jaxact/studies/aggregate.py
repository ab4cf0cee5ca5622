"""What `jaxact aggregate` runs."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxact.data.losses.model_file import AggregateFile, groups_of, treaties_of
from jaxact.data.model_files import read_model_file
from jaxact.errors import FitWarning, InputError, about, warn, warn_of_no_effect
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
PRICES = ("expected_ceded", "premium")
_ROUNDING = 1e-9
_DRAWS = 1000
_COSTLY_DRAWS = 100  # where each needs a joint law or a simulation
_PATHS_PER_DRAW = 10_000  # unless the file says how many
_MOST_FAILED = 0.02  # the share of draws whose lattice may be too coarse

Group = tuple[FromFile, FromFile]
ByPrice = dict[str, np.ndarray]


class PriceInterval(NamedTuple):
    """What the error of the fitted parameters does to the prices.

    Attributes:
        ends: `lower` and `upper`, and their standard errors `lower_error` and `upper_error`. Each
            has a value for each treaty, and then for their total.
        draws, failed_draws: how many were made, and how many of them have no price.
    """

    ends: dict[str, ByPrice]
    draws: int
    failed_draws: int


@dataclasses.dataclass(frozen=True)
class AggregateStudy(Computed):
    """`result` is of the gross claims. The prices have an `interval` if anything was fitted."""

    subject: str
    claims: AggregateClaims
    names: list[str]
    result: Aggregate
    treaties: dict[str, Treaty] = dataclasses.field(default_factory=dict)
    reinsured: Reinsured | None = None
    interval: PriceInterval | None = None
    best: Programme | None = None
    file: AggregateFile | None = None
    key: Any = None

    @property
    def status(self) -> Status:
        """A figure that is NaN is a failure."""
        found = self.reinsured
        totals = (found.gross, found.ceded, found.net) if found else (self.result,)
        figures: list[Any] = [(each.cdf, each.stop_loss, each.var, each.tvar) for each in totals]
        if found:
            figures += [found.mean, found.sd, [getattr(found.price, name) for name in PRICES]]
        if any(np.isnan(np.asarray(figure)).any() for figure in jax.tree.leaves(figures)):
            return Status.NOT_CONVERGED
        return self.best.status if self.best else Status.CONVERGED


def _claims(groups: Sequence[tuple[Any, Any]]) -> AggregateClaims:
    first, *others = (AggregateClaims(*group) for group in groups)
    return sum(others, first)


@program(static_argnums=0)
def _prices(paths: int, treaties: Sequence[Treaty], key: Array, draws: Any) -> Any:
    """The prices by name, and their errors, as draws x treaties."""

    def price(groups: Any) -> tuple[dict[str, Array], dict[str, Array]]:
        found = price_treaty(_claims(groups), treaties, key=key, paths=paths)
        return {name: getattr(found, name) for name in PRICES}, found.errors

    return jax.lax.map(price, draws)


def with_total(values: Any) -> np.ndarray:
    """The treaties' values along the last axis, and then their sum."""
    return np.concatenate([values, np.sum(np.asarray(values), -1, keepdims=True)], -1)


def _end(draws: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """A percentile of each column of the draws, and its standard error.

    A draw that failed counts as lying beyond it. The error joins that of the rank, from two
    binomial standard errors either side, to that of the one draw which it is.
    """
    draws = np.where(np.isnan(draws), -np.inf if level < 0.5 else np.inf, draws)
    order, columns = np.argsort(draws, 0), np.arange(draws.shape[1])

    def rows(at: float) -> np.ndarray:
        return order[round(np.clip(at, 0, 1) * (len(draws) - 1))]

    spread = 2 * np.sqrt(level * (1 - level) / len(draws))
    low, end, high = (draws[rows(level + move), columns] for move in (-spread, 0, spread))
    with np.errstate(invalid="ignore"):  # a price may be infinite
        return end, np.hypot((high - low) / 4, errors[rows(level), columns])


def price_interval(prices: ByPrice, errors: ByPrice) -> PriceInterval | None:
    """From the prices at draws of the parameters, and their errors, as draws x treaties."""
    count, failed = len(prices["premium"]), int(np.isnan(prices["premium"]).any(1).sum())
    if failed > _MOST_FAILED * count:
        warn("the price has no interval: too many draws need a finer lattice", FitWarning)
        return None
    if failed:
        warn(
            f"{failed} of {count:,} draws need a finer lattice. They count as lying outside the "
            "price's interval, which may make it too wide",
            FitWarning,
        )
    ends: dict[str, ByPrice] = defaultdict(dict)
    for end, level in (("lower", (1 - INTERVAL) / 2), ("upper", (1 + INTERVAL) / 2)):
        for name in PRICES:
            found = _end(with_total(prices[name]), with_total(errors[name]), level)
            ends[end][name], ends[f"{end}_error"][name] = found
    return PriceInterval(dict(ends), count, failed)


def _interval(
    file: AggregateFile, groups: list[Group], treaties: list[Treaty], key: Array
) -> PriceInterval | None:
    """From draws of every fitted count and size, which are taken as independent."""
    if all(part.source is None for group in groups for part in group):
        return None
    before, after = split(treaties)
    count = _COSTLY_DRAWS if after and layers_with_terms(before) else _DRAWS
    draws = [
        [part.draws(fold_in(key, 2 * number + side), count) for side, part in enumerate(group)]
        for number, group in enumerate(groups)
    ]
    paths = file.paths if "paths" in file.model_fields_set else _PATHS_PER_DRAW
    run = partial(_prices, paths, treaties, key)
    found = chunks.map_chunks(run, draws, count // 20, "Pricing the draws")
    return price_interval(*jax.device_get(found))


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
        if "order" in file.model_fields_set:
            warn_of_no_effect("order", "because no series applies to a treaty")
        if best:
            treaties = dict(zip(treaties, best.treaties, strict=True))
        listed = list(treaties.values())
        _check_attachments(treaties, max(size.floor for _, size in groups))
        found = reinsure(claims, listed, **options)
        interval = _interval(file, groups, listed, key)
    return AggregateStudy(*known, found.gross, treaties, found, interval, best, file, key)
